"""Whole lots: Poisson releases, and WIP paths that scatter about their mean and conserve lots."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabsim.compiling import kernel
from fabsim.engine.rules import WARM_UP_POSITION
from fabsim.sampling import Paths
from fabsim.streams import METAMODEL, RELEASES, exponential, normal, stream_key
from metamodel.flow.network import Floats, Indices
from metamodel.flow.readout import (
    LOG_DECAY,
    LOG_VARIANCE,
    MOST_SKEW,
    SHIFT,
    SKEW,
    SLOW_LOGIT,
)
from metamodel.flow.starts import Opening


class Noise(NamedTuple):
    """What does not change with the fab's state.

    Attributes:
        fast_memory: The fast part's correlation from one interval to the next.
        slow_mixing, fast_mixing: Cholesky factors of each part's correlation between products.
    """

    fast_memory: float
    slow_mixing: NDArray[np.float64]
    fast_mixing: NDArray[np.float64]


class Law(NamedTuple):
    """The law of WIP less the fluid's. Shapes are (products, instants, paths).

    With z a mixture of a slow and a fast standard normal autoregression, and u = z − skew, it is
    ``shift + spread * (u + skew * u² + skew² * u³ / 3)``: Wilson and Hilferty's gamma variate.

    Attributes:
        slow, fast: The parts' weights in z; their squares add up to 1.
        memory, renewal: The slow part's weights on its last value and on a new shock.
    """

    shift: Floats
    spread: Floats
    skew: Floats
    slow: Floats
    fast: Floats
    memory: Floats
    renewal: Floats


def slow_share(logit: Floats) -> Floats:
    return np.asarray(0.5 + 0.5 * np.tanh(0.5 * logit))


def decay_rate(logarithm: Floats) -> Floats:
    return np.exp(logarithm.clip(-12, 3))


def law_of(outputs: Floats) -> Law:
    """The law for the readout's `outputs`, of shape (products, outputs, instants, paths)."""
    share = slow_share(outputs[:, SLOW_LOGIT])
    memory = np.exp(-decay_rate(outputs[:, LOG_DECAY]))
    return Law(
        shift=np.ascontiguousarray(outputs[:, SHIFT]),
        spread=np.exp(0.5 * outputs[:, LOG_VARIANCE].clip(-20, 20)),
        skew=outputs[:, SKEW].clip(-MOST_SKEW, MOST_SKEW),
        slow=np.sqrt(share),
        fast=np.sqrt(1 - share),
        memory=memory,
        renewal=np.sqrt(1 - memory * memory),
    )


def lots_held(earliest: Indices, opening: Opening, releases: Floats) -> Floats:
    """The lots that cannot have left yet, shape (products, instants, paths)."""
    products, intervals, paths = releases.shape
    held = np.empty((products, intervals + 1, paths), np.float32)
    for product, lag in enumerate(earliest):
        _sum_recent(releases[product], lag, held[product])
        leaves = (lag * opening.remaining[opening.product == product]).astype(np.int64)
        staying = np.cumsum(np.bincount(leaves.clip(max=intervals))[::-1])[::-1]
        held[product, : len(staying)] += staying[:, None]
    return held


@kernel(_nrt=False)
def _sum_recent(releases: Floats, lag: int, out: Floats) -> None:
    """At each instant, the releases of the `lag` intervals before it."""
    paths = releases.shape[1]
    for path in range(paths):
        out[0, path] = 0
    for interval in range(len(releases)):
        for path in range(paths):
            out[interval + 1, path] = out[interval, path] + releases[interval, path]
        if interval >= lag:
            for path in range(paths):
                out[interval + 1, path] -= releases[interval - lag, path]


@kernel(_nrt=False)
def add_poisson(
    means: NDArray[np.float64], warm_up: int, seed: int, first: int, releases: Floats
) -> None:
    """Add Poisson lots to `releases`, of shape (products, intervals, replications).

    They are the simulator's own for the same seed, so comparisons with it have little noise.

    Args:
        means: Shape (intervals, products).
        warm_up: The intervals that come before time zero.
    """
    products, intervals, replications = releases.shape
    for product in range(products):
        for replication in range(replications):
            key = stream_key(seed, first + replication, RELEASES, product)
            lots = releases[product, :, replication]
            _arrive(means[:warm_up, product], key, WARM_UP_POSITION + 1, lots[:warm_up])
            _arrive(means[warm_up:, product], key, np.int64(1), lots[warm_up:])


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _arrive(means: NDArray[np.float64], key: int, position: int, lots: Floats) -> None:
    """A lot comes whenever the expected lots have grown by another exponential variate."""
    due, begin = exponential(key, position), 0
    while begin < len(lots):
        mean, end = means[begin], begin + 1
        while end < len(lots) and means[end] == mean:
            end += 1
        expected, pace = mean * (end - begin), 1 / mean
        while due < expected:
            lots[min(begin + int(due * pace), end - 1)] += 1
            position += 1
            due += exponential(key, position)
        due, begin = due - expected, end


class Frame(NamedTuple):
    """What bounds and centres the paths. Shapes are (products, instants or intervals, paths).

    Attributes:
        fluid: The fluid's WIP.
        held: The lots that cannot have left yet.
    """

    fluid: Floats
    held: Floats
    releases: Floats


def draw_paths(
    out: Paths,
    frame: Frame,
    law: Law,
    noise: Noise,
    *,
    stride: int = 1,
    seed: int,
    first: int,
) -> None:
    """Fill `out`. The frame and the law have one path for each replication, or one for all.

    A frame that is longer than `out` begins before time zero, in a warm-up. Otherwise WIP at time
    zero is exactly the fluid's.

    Args:
        stride: The instants that each row of `law` serves.
    """
    products = len(frame.fluid)
    frame = Frame(*map(np.ascontiguousarray, frame))
    scratch = np.empty((2, products), np.int64), np.empty((5, products))
    _draw(out.wip, out.departures, frame, law, noise, stride, seed, first, *scratch)


@kernel(_nrt=False, fastmath={"contract"})
def _draw(
    wip: Floats,
    departures: Floats,
    frame: Frame,
    law: Law,
    noise: Noise,
    stride: int,
    seed: int,
    first: int,
    keys: NDArray[np.int64],
    state: NDArray[np.float64],
) -> None:
    fluid, held, releases = frame
    products, instants, paths = fluid.shape
    early = instants - wip.shape[1]
    slow, fast, slow_shocks, fast_shocks, lots = state[0], state[1], state[2], state[3], state[4]
    fast_renewal = math.sqrt(1 - noise.fast_memory**2)
    for replication in range(len(wip)):
        path = replication if paths > 1 else 0
        for product in range(products):
            keys[0, product] = stream_key(seed, first + replication, METAMODEL, 2 * product)
            keys[1, product] = stream_key(seed, first + replication, METAMODEL, 2 * product + 1)
        row = served = 0
        for instant in range(instants):
            if served == stride:
                row, served = row + 1, 0
            served += 1
            time = instant - early
            for product in range(products):
                slow_shocks[product] = normal(keys[0, product], time)
                fast_shocks[product] = normal(keys[1, product], time)
                slow_now = _mix(noise.slow_mixing, product, slow_shocks)
                fast_now = _mix(noise.fast_mixing, product, fast_shocks)
                at, most = (product, row, path), np.inf
                if instant > 0:
                    slow_now = law.memory[at] * slow[product] + law.renewal[at] * slow_now
                    fast_now = noise.fast_memory * fast[product] + fast_renewal * fast_now
                    most = lots[product] + releases[product, instant - 1, path]
                slow[product], fast[product] = slow_now, fast_now
                level = np.float64(fluid[product, instant, path])
                if instant > 0 or early > 0:
                    level += _deviation(law, at, slow_now, fast_now)
                lots[product] = min(max(np.rint(level), held[product, instant, path]), most)
                if time >= 0:
                    wip[replication, time, product] = lots[product]
                if time > 0:
                    departures[replication, time - 1, product] = most - lots[product]


@kernel(_nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _deviation(law: Law, at: tuple[int, int, int], slow: float, fast: float) -> float:
    skew = law.skew[at]
    u = law.slow[at] * slow + law.fast[at] * fast - skew
    return float(law.shift[at] + law.spread[at] * u * (1 + skew * u * (1 + skew * u * (1 / 3))))


@kernel(_nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _mix(factor: NDArray[np.float64], product: int, shocks: NDArray[np.float64]) -> float:
    total = 0.0
    for other in range(product + 1):
        total += factor[product, other] * shocks[other]
    return total
