"""Means over independent replications, with the half-widths of their 95% confidence intervals.

A half-width is NaN when there is a single replication.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class Estimate:
    """A mean and the half-width of its 95% confidence interval."""

    mean: float
    halfwidth: float

    def __float__(self) -> float:
        return self.mean

    def __format__(self, spec: str) -> str:
        """``f"{estimate:.1f}"`` gives ``12.3 ± 0.4``, leaving out what is unknown."""
        spec = spec or ".4g"
        if math.isnan(self.mean):
            return "-"
        if math.isnan(self.halfwidth):
            return format(self.mean, spec)
        return f"{self.mean:{spec}} ± {self.halfwidth:{spec}}"

    def __str__(self) -> str:
        return format(self)

    def as_dict(self, key: str) -> dict[str, float]:
        """The mean under `key`, and the half-width under ``key_halfwidth``."""
        return {key: self.mean, f"{key}_halfwidth": self.halfwidth}


@cache
def t_quantile(replications: int) -> float:
    """The standard errors in a 95% half-width: Student's t."""
    if replications < 2:
        return math.nan
    from scipy.special import stdtrit

    return float(stdtrit(replications - 1, 0.975))


def halfwidth(values: ArrayLike) -> NDArray[np.float64]:
    """The half-width of the mean along the first axis, which counts replications."""
    sample = np.asarray(values, dtype=np.float64)
    if len(sample) < 2:
        return np.full(sample.shape[1:], np.nan)
    return np.asarray(t_quantile(len(sample)) * sample.std(0, ddof=1) / math.sqrt(len(sample)))


def estimate(values: ArrayLike) -> Estimate:
    """The mean of one value for each replication."""
    return Estimate(float(np.mean(np.asarray(values, dtype=np.float64))), float(halfwidth(values)))


def estimate_ratio(numerators: ArrayLike, denominators: ArrayLike) -> Estimate:
    """The ratio of two totals, such as lots filled over lots demanded; NaN if the second is 0.

    The half-width is by the delta method.
    """
    top, bottom = (np.asarray(side, dtype=np.float64) for side in (numerators, denominators))
    if not bottom.sum():
        return Estimate(math.nan, math.nan)
    ratio = top.sum() / bottom.sum()
    return Estimate(float(ratio), float(halfwidth(top - ratio * bottom) / abs(bottom.mean())))


class Tally:
    """`estimate_ratio` of arrays, element by element, a few replications at a time in fixed memory.

    Without denominators it is the plain mean. Sums of squares are kept about the means.
    """

    def __init__(self) -> None:
        self.count = 0
        self._top: Any = 0.0
        self._bottom: Any = 0.0
        self._top_top: Any = 0.0
        self._top_bottom: Any = 0.0
        self._bottom_bottom: Any = 0.0

    def extend(self, numerators: ArrayLike, denominators: ArrayLike | None = None) -> None:
        """Add several replications, which are the first axis."""
        top = np.ascontiguousarray(numerators, dtype=np.float64)  # the order decides the rounding
        count = len(top)
        bottom = np.ones(count) if denominators is None else np.ascontiguousarray(denominators)
        bottom = bottom.reshape(count, *[1] * (top.ndim - bottom.ndim), *bottom.shape[1:])
        # Totals rather than running means, so that the mean of whole numbers is exact.
        top_total, bottom_total = top.sum(axis=0), bottom.sum(axis=0, dtype=np.float64)
        top, bottom = top - top_total / count, bottom - bottom_total / count
        before, weight = max(self.count, 1), self.count * count / (self.count + count)
        top_gap = top_total / count - self._top / before
        bottom_gap = bottom_total / count - self._bottom / before
        self._top, self._bottom = self._top + top_total, self._bottom + bottom_total
        self.count += count
        self._top_top = self._top_top + (top * top).sum(axis=0) + weight * top_gap**2
        self._top_bottom = self._top_bottom + (top * bottom).sum(0) + weight * top_gap * bottom_gap
        self._bottom_bottom = self._bottom_bottom + (bottom**2).sum(0) + weight * bottom_gap**2

    @property
    def mean(self) -> NDArray[np.float64]:
        return np.asarray(self._top / self._divisor)

    @property
    def halfwidth(self) -> NDArray[np.float64]:
        ratio = self.mean
        squares = self._top_top - 2 * ratio * self._top_bottom + ratio**2 * self._bottom_bottom
        error = np.sqrt(np.maximum(squares, 0) / max(self.count * (self.count - 1), 1))
        return np.asarray(t_quantile(self.count) * error * self.count / np.abs(self._divisor))

    def estimates(self) -> list[Estimate]:
        """One for each element, flattened."""
        return list(map(Estimate, self.mean.ravel().tolist(), self.halfwidth.ravel().tolist()))

    @property
    def _divisor(self) -> NDArray[np.float64]:
        return np.where(self._bottom == 0, np.nan, self._bottom)
