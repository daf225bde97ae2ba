"""A series' order and family, from steady-state paths: sections 4.3 and 5.1.2 of Li (2015).

A campaign holds so many observations that any test rejects, so each decision asks for an effect
that is large enough to matter as well as significant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.linalg import toeplitz
from scipy.special import ndtr, ndtri

from fabsim import limits
from fabsim.campaign.design import MAX_LAG
from fabsim.fab.schema import Frozen
from metamodel.moments.series.autoregression import (
    MAX_COUNT,
    Family,
    check_family,
    fit_autoregression,
    title,
)
from metamodel.moments.series.moments import Floats, SeriesMoments, to_partial

NORMAL_DISTANCE = 0.1
"""The largest Kolmogorov-Smirnov distance that passes for normal: a Poisson mean of about 7."""
NEGLIGIBLE = 0.01
"""A partial autocorrelation or a coefficient smaller than this is taken for zero."""
SIGNIFICANCE = 0.001
VARIANCE_EXCESS = 0.05
"""A family is dropped if the least variance that it can have is too high by this share."""


class Choice(Frozen):
    """The time-series model of one series, and why."""

    family: Family
    order: Annotated[int, Field(ge=0, le=MAX_LAG)]
    reasons: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return title(self.family, self.order)


@dataclass(frozen=True, eq=False)
class _Evidence:
    """Averages over the steady stretches, weighted by their sizes. `pairs` counts by lag."""

    pairs: Floats
    mean: float
    variance: float
    correlations: Floats
    distance: float

    def stationary(self, order: int, times: int) -> SeriesMoments:
        row = self.variance * self.correlations[: order + 1]
        return SeriesMoments(np.full(times, self.mean), np.tile(row, (times, 1)))


def choose_model(
    stretches: Sequence[NDArray[Any]],
    *,
    max_order: int,
    order: int | None = None,
    family: Family | None = None,
) -> Choice:
    """Choose whichever of `order` and `family` is not given.

    Args:
        stretches: Paths in steady state, each of shape (replications, times). They may be at
            different loads.
    """
    if order is not None:
        limits.check_count("the order", order, 0, max_order)
    evidence = _gather(stretches, max_order)
    if order is None:
        order, why_order = _choose_order(evidence, max_order)
    else:
        why_order = f"order {order} was asked for"
    if family is None:
        family, why_family = _choose_family(evidence, order)
    else:
        why_family = [f"{title(check_family('the family', family), order)} was asked for"]
    return Choice(family=family, order=order, reasons=(why_order, *why_family))


def yule_walker(correlations: Floats, observations: int) -> tuple[Floats, Floats]:
    """Appendix E: the coefficients, and their standard errors, from correlations at lags 0 to J."""
    inverse = np.linalg.pinv(toeplitz(correlations[:-1]))
    coefficients = inverse @ correlations[1:]
    unexplained = max(1 - float(coefficients @ correlations[1:]), 0.0)
    return coefficients, np.sqrt(np.maximum(unexplained * np.diag(inverse), 0) / observations)


def distance_from_normal(values: NDArray[Any]) -> float:
    """The Kolmogorov-Smirnov distance to the normal with the same mean and variance."""
    levels, counts = np.unique(values, return_counts=True)
    above = np.cumsum(counts) / values.size
    normal = ndtr((levels - values.mean()) / values.std())
    return float(np.maximum(above - normal, normal - above + counts / values.size).max())


def _gather(stretches: Sequence[NDArray[Any]], max_order: int) -> _Evidence:
    rows, sizes = [], []
    products, pairs = np.zeros(max_order + 1), np.zeros(max_order + 1)
    for stretch in stretches:
        values = np.asarray(stretch, dtype=np.float64)
        if values.size < 2:
            continue
        # Centring by time takes out what is left of a transient, and the rhythm of even releases.
        centred = values - (values.mean(axis=0) if len(values) > 1 else values.mean())
        times, square = values.shape[1], float((centred**2).mean())
        if square == 0:
            continue
        for lag in range(min(max_order + 1, times)):
            later, earlier = centred[:, lag:], centred[:, : times - lag]
            products[lag] += np.einsum("rt,rt->", later, earlier) / square
            pairs[lag] += later.size
        variance = square * len(values) / max(len(values) - 1, 1)
        rows.append([values.mean(), variance, distance_from_normal(values)])
        sizes.append(values.size)
    if not rows:
        return _Evidence(pairs, 0.0, 0.0, products, 0.0)
    mean, variance, distance = np.average(rows, axis=0, weights=sizes)
    return _Evidence(pairs, mean, variance, products / np.maximum(pairs, 1), distance)


def _choose_order(evidence: _Evidence, max_order: int) -> tuple[int, str]:
    if not evidence.pairs[0]:
        return min(2, max_order), "no steady stretch of raw paths varies, so the order is a default"
    # A lag that few pairs span is not judged.
    lags = int((evidence.pairs >= evidence.pairs[0] / 4).sum()) - 1
    partial = to_partial(evidence.stationary(lags, lags + 1).covariances)[-1]
    bound = max(NEGLIGIBLE, -ndtri(SIGNIFICANCE / 2) / np.sqrt(evidence.pairs[lags]))
    order = int(max(np.flatnonzero(np.abs(partial) > bound) + 1, default=0))
    shown = " ".join(f"{value:.3f}" for value in partial)
    return order, (
        f"order {order} is the last of {lags} lags with a partial autocorrelation beyond "
        f"±{bound:.3f} ({shown})"
    )


def _choose_family(evidence: _Evidence, order: int) -> tuple[Family, list[str]]:
    if not evidence.pairs[0]:
        return "ar", ["N-AR is the default family"]
    distance = f"its Kolmogorov-Smirnov distance from the normal is {evidence.distance:.3f}"
    if evidence.mean > MAX_COUNT:
        return "ar", [f"a mean of {evidence.mean:,.0f} lots is too large to thin"]
    if evidence.distance <= NORMAL_DISTANCE:
        return "ar", [f"{distance}, within {NORMAL_DISTANCE}: N-AR will do"]
    reasons = [f"{distance}, above {NORMAL_DISTANCE}: it calls for whole numbers"]

    family: Family = "inar"
    negative = _negative_coefficient(evidence, order)
    if negative:
        family = "sinar"
        reasons.append(f"{negative}, which N-INAR cannot have and N-SINAR can")
    else:
        reasons.append("no Yule-Walker coefficient is clearly negative: N-INAR before N-SINAR")

    fit = fit_autoregression(evidence.stationary(order, 20 * (order + 1)), family)
    least = fit.moments.covariances[-1, 0]
    if least <= (1 + VARIANCE_EXCESS) * evidence.variance:
        return family, reasons
    reasons.append(
        f"but thinning gives {title(family, order)} a variance of {least:.3g} where the data have "
        f"{evidence.variance:.3g}, so only N-AR has these moments"
    )
    return "ar", reasons


def _negative_coefficient(evidence: _Evidence, order: int) -> str:
    """A one-sided z-test for a negative AR coefficient (Li 2015, eq. 5.7); words if it rejects."""
    if order == 0:
        return ""
    observations = max(int(evidence.pairs[order]), 1)
    coefficients, errors = yule_walker(evidence.correlations[: order + 1], observations)
    rejected = coefficients < np.minimum(-NEGLIGIBLE, ndtri(SIGNIFICANCE) * errors)
    if not rejected.any():
        return ""
    lag = int(np.argmin(np.where(rejected, coefficients, 0)))
    return (
        f"the Yule-Walker coefficient of lag {lag + 1} is {coefficients[lag]:.3f} "
        f"(standard error {errors[lag]:.3f})"
    )
