"""Samples Z(t) = Σ α_j ∘ Z(t − j) + ε(t) for many replications at once (Li 2015, eq. 5.11, 5.12).

Replications advance side by side in lanes, so that each inner loop is a few vector instructions.
A replication takes 64 random bits an interval, addressed by its own key: 16 pick each of the two
normal variates from a table, and 32 seed the thinning. Its path is the same in any lane.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from fabsim.runtime.compiling import kernel
from fabsim.runtime.streams import METAMODEL, stream_key, substream
from metamodel.moments.series.autoregression import AR, SINAR

Singles = NDArray[np.float32]
Words = NDArray[np.uint32]
Integers = NDArray[np.int64]

_LANES = 128
_ROW = _LANES + 16  # a power of two would put a lane's values in the same few cache sets
_QUANTILES = 1 << 16
_MULTIPLIER = np.uint32(0x915F77F5)  # of the congruential generator that makes the trials


class SeriesArrays(NamedTuple):
    """One series at T times, as the kernel reads it.

    Attributes:
        family: Its place in `FAMILIES`.
        coefficients: Shape (T, order).
        loadings: The weights of two independent normals in this series' copula variate, shape
            (T, 2). For a normal innovation they include its deviation.
        base: The mean of a normal innovation, or the lowest value of a discrete one, shape (T,).
        thresholds, lengths: Those of a `CountTable`; not read for a normal innovation.
    """

    family: int
    coefficients: Singles
    loadings: Singles
    base: Singles
    thresholds: Singles
    lengths: Integers


def draw_paths(
    series: tuple[SeriesArrays, SeriesArrays],
    outputs: tuple[Singles, Singles],
    seed: int,
    first: int,
) -> None:
    """Fill `outputs`, each of shape (replications, at most T), from replication `first` on."""
    order = max(one.coefficients.shape[1] for one in series)
    # The latest values of each series, by time modulo a power of two.
    rings = np.empty((2, max(64, 1 << order.bit_length()), _ROW), dtype=np.float32)
    keys = np.empty((2, _LANES), dtype=np.int64)
    normals, words = np.empty((3, _LANES), np.float32), np.empty((4, _LANES), np.uint32)
    _draw(series, outputs, int(seed), int(first), _normal_table(), rings, keys, normals, words)


@functools.cache
def _normal_table() -> Singles:
    """Evenly spaced quantiles of the standard normal, scaled to a variance of exactly 1."""
    quantiles = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    table: Singles = (quantiles / quantiles.std()).astype(np.float32)
    return table


@kernel(_nrt=False)
def _draw(
    series: tuple[SeriesArrays, SeriesArrays],
    outputs: tuple[Singles, Singles],
    seed: int,
    first: int,
    table: Singles,
    rings: Singles,
    keys: Integers,
    normals: Singles,
    words: Words,
) -> None:
    """Advance both series through time, a block of replications at once, into `outputs`."""
    replications, times, depth = len(outputs[0]), len(series[0].base), rings.shape[1]
    for block in range(0, replications, _LANES):
        lanes = min(_LANES, replications - block)
        for lane in range(lanes):
            keys[0, lane] = stream_key(seed, first + block + lane, METAMODEL, 0)
        for t in range(times):
            _randomise(keys[0], t, lanes, table, keys[1], normals, words[0])
            for which in range(2):
                _advance(series[which], which, t, lanes, rings[which], normals, words)
                if (t + 1) % depth == 0 or t + 1 == times:
                    _store(rings[which], outputs[which], block, lanes, t - t % depth)


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _randomise(
    keys: Integers,
    t: int,
    lanes: int,
    table: Singles,
    bits: Integers,
    normals: Singles,
    seeds: Words,
) -> None:
    for lane in range(lanes):
        bits[lane] = substream(keys[lane], t)
        seeds[lane] = bits[lane] >> 32
    for lane in range(lanes):
        normals[0, lane] = table[bits[lane] & 0xFFFF]
        normals[1, lane] = table[(bits[lane] >> 16) & 0xFFFF]


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _advance(
    one: SeriesArrays, which: int, t: int, lanes: int, ring: Singles, normals: Singles, words: Words
) -> None:
    """Put the series' value at time `t` into its ring: the innovation, then each lag's part."""
    now, variate = ring[t % len(ring)], normals[2]
    base, own, other = one.base[t], one.loadings[t, 0], one.loadings[t, 1]
    if one.family == AR:
        for lane in range(lanes):
            now[lane] = base + own * normals[0, lane] + other * normals[1, lane]
    else:
        for lane in range(lanes):
            now[lane], variate[lane] = base, own * normals[0, lane] + other * normals[1, lane]
        for threshold in one.thresholds[t, : one.lengths[t]]:
            for lane in range(lanes):
                now[lane] += np.float32(variate[lane] > threshold)
    for lag in range(1, min(one.coefficients.shape[1], t) + 1):
        alpha, before = one.coefficients[t, lag - 1], ring[(t - lag) & (len(ring) - 1)]
        if one.family == AR:
            for lane in range(lanes):
                now[lane] += alpha * before[lane]
        elif alpha > 0 or one.family == SINAR:
            _thin(before, alpha, one.family == SINAR, 2 * lag + which, lanes, words, now)


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _thin(
    values: Singles,
    alpha: float,
    signed: bool,
    source: int,
    lanes: int,
    words: Words,
    total: Singles,
) -> None:
    """Add the thinning of `values` to `total`.

    A term of the signed thinning (5.6) is the sum of two trials with chance (1 + α)/2, less one.
    So both operators count successes.
    """
    seeds, states, trials, successes = words[0], words[1], words[2], words[3]
    chance = np.uint32(((1 + alpha) / 2 if signed else alpha) * 2.0**31)
    each, most = np.float32(2 if signed else 1), np.uint32(0)
    offset = np.uint32(source * 0x9E3779B9)
    for lane in range(lanes):
        states[lane] = _scramble(np.uint32(seeds[lane] + offset))
        trials[lane], successes[lane] = np.int32(each * abs(values[lane])), 0
        most = max(most, trials[lane])
    for trial in range(most):
        for lane in range(lanes):
            state = np.uint32(states[lane] * _MULTIPLIER + np.uint32(1))
            states[lane] = state
            successes[lane] += (np.uint32(state >> 1) < chance) & (np.uint32(trial) < trials[lane])
    for lane in range(lanes):
        count, value = np.float32(np.int32(successes[lane])), values[lane]
        total[lane] += ((-count if value < 0 else count) - value) if signed else count


@kernel(inline="always")
def _scramble(word: np.uint32) -> np.uint32:
    """The 32-bit finaliser of MurmurHash3."""
    word = np.uint32(np.uint32(word ^ (word >> np.uint32(16))) * np.uint32(0x85EBCA6B))
    word = np.uint32(np.uint32(word ^ (word >> np.uint32(13))) * np.uint32(0xC2B2AE35))
    return np.uint32(word ^ (word >> np.uint32(16)))


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _store(ring: Singles, output: Singles, block: int, lanes: int, start: int) -> None:
    """Copy the ring, whose first row is time `start`, into the lanes' rows of `output`."""
    for lane in range(lanes):
        row = output[block + lane, start : start + len(ring)]
        for place in range(len(row)):
            row[place] = ring[place, lane]
