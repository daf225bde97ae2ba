"""Generalised Poisson innovations with a given mean and variance.

P(k) = θ (θ + λk)^(k-1) exp(-θ - λk) / k! has mean θ / (1 - λ) and variance θ / (1 - λ)³ only if
λ ≥ 0. Below that it ends where θ + λk reaches zero, and once it is rescaled to sum to one those
formulas are wrong at small means. So we write it as P(k) ∝ (1 + ck)^(k-1) w^k / k!, with shape
c = λ/θ, and solve for the c and w at which the distribution that is really sampled has the two
moments. That reaches every variance down to the least that whole numbers allow.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from fabsim.runtime.compiling import kernel
from metamodel.moments.series.moments import Floats

_TOLERANCE = 1e-6
_RARE = 1e-9


@dataclass(frozen=True, eq=False)
class CountTable:
    """A distribution of whole numbers for each of T times, as a function of a standard normal u.

    The value F⁻¹(Φ(u)) of Appendix G is ``lowest[t]`` plus the number of thresholds below u.

    Attributes:
        thresholds: Rising along each row, shape (T, width); infinite beyond ``lengths[t]``.
    """

    lowest: Floats
    thresholds: Floats
    lengths: NDArray[np.int64]


def tabulate(mean: Floats, variance: Floats) -> CountTable:
    """The tables for moments that whole numbers from zero up can have, each of shape (T,)."""
    lowest, probabilities = generalised_poisson(mean, variance)
    below = np.cumsum(probabilities[:, :-1], axis=1)
    needed = below < 1 - _RARE
    thresholds = np.full(below.shape, np.inf)
    thresholds[needed] = ndtri(np.maximum(below[needed], _RARE**2))
    return CountTable(lowest, thresholds, needed.sum(axis=1, dtype=np.int64))


def generalised_poisson(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The lowest value (T,), and the probabilities (T, width) of it and of the next ones."""
    deviation = np.sqrt(variance)
    dispersion = np.divide(variance, mean, out=np.zeros_like(mean), where=mean > 0)
    lowest = np.maximum(np.floor(mean - 7 * deviation - 1), 0)
    # An over-dispersed tail is geometric, with a length that grows with the dispersion.
    widths = np.ceil(mean + 7 * deviation + 5 + 40 * np.maximum(dispersion - 0.9, 0) - lowest)
    probabilities = np.zeros((len(mean), int(widths.max(initial=2))))
    _fill(mean, variance, lowest, widths, probabilities)
    return lowest, probabilities


@kernel(_nrt=False)
def _fill(
    mean: Floats, variance: Floats, lowest: Floats, widths: Floats, probabilities: Floats
) -> None:
    """Each time's generalised Poisson probabilities, matched to its mean and variance."""
    for t in range(len(mean)):
        row, part = probabilities[t, : int(widths[t])], mean[t] % 1
        if variance[t] <= part * (1 - part) * (1 + _TOLERANCE) + _RARE:
            place = int(mean[t] - lowest[t])
            row[place], row[place + 1] = 1 - part, part
        else:
            _match(mean[t], variance[t], lowest[t], row)


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _match(mean: float, variance: float, lowest: float, row: Floats) -> None:
    """Find the shape by secants within a bracket, from the textbook's value."""
    slack, below = math.sqrt(mean / variance), float(math.floor(mean))
    shape, log_w = (1 - slack) / (mean * slack), math.log(mean * slack) - (1 - slack)
    # At the bracket's low end only the two values around the mean are left.
    low, high = -1 / max(below + 1, 2.0), 0.0
    if shape <= low:
        shape = low / 2
    last, last_error = high, mean - variance
    for attempt in range(150):
        if shape < 0:  # start with the peak at the mean, so that nothing near it underflows
            log_w = math.log(mean) + _log_shape(shape, below) - _log_shape(shape, below + 1)
        _weigh(shape, log_w, lowest, row)
        error = _tilt(mean - lowest, row) - variance
        if variance >= mean or abs(error) <= _TOLERANCE * variance:
            break
        low, high = (low, shape) if error > 0 else (shape, high)
        step = error * (shape - last) / (last_error - error)
        last, last_error = shape, error
        # Secants crawl where the variance flattens out, so every fourth step halves the bracket.
        useful = low < shape + step < high and attempt % 4 < 3
        shape = shape + step if useful else (low + high) / 2


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _log_shape(shape: float, k: float) -> float:
    base = 1 + shape * k
    return 0.0 if k < 2 else (k - 1) * math.log(base) if base > 0 else -math.inf


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _weigh(shape: float, log_w: float, lowest: float, row: Floats) -> None:
    """Fill `row` in proportion to the probabilities."""
    log_factorial, peak = 0.0, -math.inf
    for place in range(len(row)):
        log_factorial += math.log(lowest + place) if place else 0.0
        row[place] = _log_shape(shape, lowest + place) + place * log_w - log_factorial
        peak = max(peak, row[place])
    for place in range(len(row)):
        row[place] = math.exp(row[place] - peak)


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _tilt(centre: float, row: Floats) -> float:
    """Move w, by Newton's method, until `row` has its mean at `centre`; return its variance."""
    variance, step, limit = 0.0, 0.0, min(1.0, 300 / len(row))
    for _ in range(200):
        total = first = second = 0.0
        weight, ratio = 1.0, math.exp(step)
        for place in range(len(row)):
            row[place] *= weight
            weight *= ratio
            total += row[place]
            first += row[place] * (place - centre)
            second += row[place] * (place - centre) ** 2
        for place in range(len(row)):
            row[place] *= 1 / total
        variance = second / total - (first / total) ** 2
        if abs(first / total) <= _RARE * (1 + centre):
            break
        step = min(max(-first / total / max(variance, _RARE), -limit), limit)
    return variance
