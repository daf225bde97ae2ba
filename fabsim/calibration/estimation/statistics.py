"""Robust statistics by group, and the choice of a distribution for a sample of times."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import bdtrc

from fabsim.calibration.history import TOLERANCE, Flags, Floats
from fabsim.fab.distributions import Distribution

Groups = NDArray[np.integer[Any]]
SIGNIFICANCE = 1e-4  # strict, because thousands of steps are tested


def quantiles(groups: Groups, values: Floats, count: int, *levels: float) -> Floats:
    """Each group's quantiles, shape (levels, count); NaN for an empty group."""
    sizes = np.bincount(groups, minlength=count)
    if not len(values):
        return np.full((len(levels), count), np.nan)
    # One sort of a joint key is several times faster than a sort by two keys.
    span = 2.0 ** math.ceil(math.log2(np.ptp(values) + 1))
    ordered = np.sort(groups * span + values)
    ranks = np.cumsum(sizes) - sizes + np.outer(levels, sizes - 1).astype(np.int64)
    found = ordered[ranks.clip(0, len(values) - 1)] - np.arange(count) * span
    return np.where(sizes > 0, found, np.nan)


def pooled_rates(rates: Floats, trials: Floats) -> Floats:
    """Each rate of events, moved towards the mean m as far as chance explains their differences.

    m + τ² / (τ² + m / trials) · (rate − m), with the variance τ² of the true rates by
    DerSimonian and Laird's method of moments.
    """
    mean = float(np.average(rates, weights=trials))
    if len(rates) < 2 or mean == 0:
        return rates
    weights = trials / mean
    excess = weights @ (rates - mean) ** 2 - (len(rates) - 1)
    between = max(excess / (weights.sum() - weights @ weights / weights.sum()), 0)
    return np.asarray(mean + between / (between + 1 / weights) * (rates - mean))


def members(groups: Groups, count: int) -> list[NDArray[np.int64]]:
    """The positions of each group's members, in order."""
    ends = np.cumsum(np.bincount(groups, minlength=count))
    keys = groups.astype(np.uint16) if len(ends) < 2**16 else groups  # for a radix sort
    return np.split(np.argsort(keys, kind="stable"), ends[:-1])


def upper_fence(lower_quartile: Floats, median: Floats) -> Floats:
    """The longest usual time: median · (median / quartile)⁶, which is 4σ for a lognormal.

    Only the lower half of the sample is used, since outages spoil the upper one.
    """
    ratio = (median + TOLERANCE) / (lower_quartile + TOLERANCE)
    fence: Floats = median * np.maximum(ratio**6, 1.02) + TOLERANCE
    return fence


def too_many(events: ArrayLike, trials: ArrayLike, chance: ArrayLike) -> Flags:
    """Whether so many events are significantly more than a binomial `chance` would give."""
    events, trials = np.asarray(events, np.int64), np.asarray(trials, np.int64)
    tail = bdtrc(events - 1, np.maximum(trials, events), np.asarray(chance, np.float64))
    return np.asarray((events > 0) & (tail < SIGNIFICANCE))


def rounded(value: float, digits: int = 4) -> float:
    """To so many significant digits, for a file that people read."""
    return float(f"{value:.{digits}g}")


def time_of(mean: float, std: float, shape: str = "gamma") -> Distribution:
    """A distribution of this `shape`, or a constant if the spread is negligible."""
    if std <= 0.002 * mean or mean <= 0:
        return Distribution(distribution="constant", mean=rounded(max(mean, 0.0), 5))
    if shape == "exponential":
        return Distribution(distribution="exponential", mean=rounded(mean))
    spread = rounded(min(std, 10 * mean), 3)
    return Distribution.model_validate(
        {"distribution": shape, "mean": rounded(mean, 5), "std": spread}
    )


def fit_time(times: Floats) -> Distribution:
    """Match the mean and variance, with the shape that skewness and kurtosis suggest."""
    mean, count = float(times.mean()), len(times)
    std = float(times.std(ddof=1)) if count > 1 else 0.0
    if std <= 0.002 * mean or mean <= 0:
        return time_of(mean, 0.0)
    variation, scores = std / mean, (times - mean) / std
    skewness, kurtosis = (scores**3).mean(), (scores**2 * scores**2).mean()
    if abs(variation - 1) < min(2 / math.sqrt(count), 0.25):  # its standard error is 1 / √n
        return time_of(mean, std, "exponential")
    if count >= 30 and kurtosis < 2.2 and variation < 0.57:
        return time_of(mean, std, "uniform")
    # A gamma's skewness is twice its coefficient of variation, a lognormal's over three times.
    return time_of(mean, std, "lognormal" if skewness > 2.5 * variation else "gamma")
