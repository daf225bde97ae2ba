"""One series' coefficients and innovation moments at each time: (F.19) to (F.21) of Li (2015).

Where the family cannot have a coefficient or a variance, the nearest one that it can have is taken
and the mean is kept. Later times build on the moments that were reached, not on those that were
asked for, so one such step does not shift the rest.
"""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from fabsim.errors import InputError, suggest
from fabsim.runtime.compiling import kernel
from metamodel.moments.series.moments import Floats, SeriesMoments

Family = Literal["ar", "inar", "sinar"]
FAMILIES: tuple[Family, ...] = get_args(Family)
AR, INAR, SINAR = range(3)
"""The families' places in `FAMILIES`, by which kernels know them."""

MAX_COUNT = 20_000
"""The largest mean of an integer series. Thinning takes time in proportion to it."""
MAX_DISPERSION = 100.0
"""The largest ratio of variance to mean of an integer innovation; it bounds the tables' width."""
_TINY = 1e-9
_SWEEPS = 100


def check_family(name: str, family: str) -> Family:
    """Return `family`, or raise `InputError` for the option `name`."""
    if family not in FAMILIES:
        raise InputError(f"{name} is {family!r}; {suggest(str(family), FAMILIES)}")
    return family


def title(family: Family, order: int) -> str:
    """The dissertation's name, as in ``N-INAR(2)``."""
    return f"N-{family.upper()}({order})"


@dataclass(frozen=True, eq=False)
class Autoregression:
    """Z(t) = Σ R(α_j(t), Z(t - j)) + ε(t), equation (5.1). Z(0) is its innovation alone.

    Attributes:
        coefficients: α_j(t) at [t, j - 1], shape (T, order).
        innovation_mean, innovation_variance: Of ε(t), shape (T,).
        moments: Those of the series, which are the ones asked for wherever they can be.
        moved_coefficients, moved_variances: Times at which the nearest feasible value was taken.
    """

    family: Family
    coefficients: Floats
    innovation_mean: Floats
    innovation_variance: Floats
    moments: SeriesMoments
    moved_coefficients: int
    moved_variances: int


def fit_autoregression(target: SeriesMoments, family: Family) -> Autoregression:
    """The member of `family` with the moments `target`, or the nearest to them."""
    mean = np.array(target.mean, dtype=np.float64)
    if family != "ar":
        if mean.max() > MAX_COUNT:
            raise InputError(
                f"the family {family!r} is for means up to {MAX_COUNT:,} lots, and one is "
                f"{mean.max():,.0f}: use the family 'ar'"
            )
        mean = np.maximum(mean, 0.0)
    reached = np.array(target.covariances, dtype=np.float64, order="C")
    coefficients, innovations = np.zeros((len(mean), target.order)), np.zeros((3, len(mean)))
    scratch = np.zeros((2, target.order, target.order))
    moved = _fit(FAMILIES.index(family), mean, reached, coefficients, innovations, scratch)
    moments = SeriesMoments(mean, reached)
    return Autoregression(family, coefficients, innovations[0], innovations[1], moments, *moved)


@kernel(_nrt=False)
def _fit(
    family: int,
    mean: Floats,
    covariances: Floats,
    coefficients: Floats,
    innovations: Floats,
    scratch: Floats,
) -> tuple[int, int]:
    """Turn `covariances` from asked into reached, and count the two kinds of moves.

    The rows of `innovations` get their means, their variances and the series' E|Z|.
    """
    times, order = coefficients.shape
    past, factor, sizes = scratch[0], scratch[1], innovations[2]
    moved_coefficients = moved_variances = 0
    for t in range(times):
        lags, alpha, asked = min(order, t), coefficients[t], covariances[t]
        for i in range(lags):
            for j in range(i + 1):
                past[i, j] = past[j, i] = covariances[t - 1 - j, i - j]
        _solve(past, asked, lags, factor, alpha)
        moved = family != AR and _confine(past, asked, lags, 0.0 if family == INAR else -1.0, alpha)

        variance, carried, explained = max(asked[0], 0.0), 0.0, 0.0
        for i in range(order):
            asked[i + 1] = 0.0
        for i in range(lags):
            for j in range(lags):
                asked[i + 1] += past[i, j] * alpha[j]
            carried += alpha[i] * mean[t - 1 - i]
            explained += alpha[i] * asked[i + 1]
        # The past may explain no more than the whole variance, nor carry over more than the mean.
        shrink = math.sqrt(variance / explained) if explained > variance + _TINY else 1.0
        if family != AR and carried > mean[t] + _TINY:
            shrink = min(shrink, mean[t] / carried)
        explained *= shrink**2
        for i in range(lags):
            alpha[i] *= shrink
            asked[i + 1] *= shrink
            explained += _thinning_variance(family, alpha[i]) * sizes[t - 1 - i]

        level, wanted = mean[t] - shrink * carried, variance - explained
        spread = max(wanted, 0.0)
        if family != AR:
            level = max(level, 0.0)
            spread = min(max(spread, (level % 1) * (1 - level % 1)), MAX_DISPERSION * level)
        innovations[0, t], innovations[1, t], asked[0] = level, spread, explained + spread
        sizes[t] = (
            _mean_size(mean[t], asked[0], level, spread) if family == SINAR and t else mean[t]
        )
        moved_coefficients += moved or shrink < 1
        moved_variances += abs(spread - wanted) > 1e-6 * (1 + variance)
    return moved_coefficients, moved_variances


@kernel(inline="always")
def _thinning_variance(family: int, alpha: float) -> float:
    """The variance that thinning adds for each unit thinned: f of (F.4), over E|Z|."""
    if family == INAR:
        return alpha * (1 - alpha)
    return (1 - alpha**2) / 2 if family == SINAR else 0.0


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _solve(past: Floats, asked: Floats, lags: int, factor: Floats, alpha: Floats) -> None:
    """(F.19) by Cholesky. A lag that is known, or fixed by the later ones, gets no weight."""
    for i in range(lags):
        pivot, total = past[i, i], asked[i + 1]
        for j in range(i):
            entry = past[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = entry * factor[j, j]
            pivot -= factor[i, j] ** 2
            total -= factor[i, j] * alpha[j]
        # The diagonal is stored inverted.
        factor[i, i] = 1 / math.sqrt(pivot) if pivot > _TINY * (1 + past[i, i]) else 0.0
        alpha[i] = total * factor[i, i]
    for i in range(lags - 1, -1, -1):
        for k in range(i + 1, lags):
            alpha[i] -= factor[k, i] * alpha[k]
        alpha[i] *= factor[i, i]


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _confine(past: Floats, asked: Floats, lags: int, lowest: float, alpha: Floats) -> bool:
    """Make `alpha` the best predictor within [lowest, 1], by coordinate descent, if it is not."""
    excess = 0.0
    for i in range(lags):
        excess = max(excess, lowest - alpha[i], alpha[i] - 1)
        alpha[i] = min(max(alpha[i], lowest), 1.0)
    for _ in range(_SWEEPS if excess > _TINY else 0):
        largest = 0.0
        for i in range(lags):
            gap = asked[i + 1]
            for j in range(lags):
                gap -= past[i, j] * alpha[j]
            if past[i, i] > _TINY:
                best = min(max(alpha[i] + gap / past[i, i], lowest), 1.0)
                largest, alpha[i] = max(largest, abs(best - alpha[i])), best
        if largest < 1e-6:
            break
    return excess > _TINY


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _mean_size(mean: float, variance: float, level: float, spread: float) -> float:
    """E|Z| of a signed series, whose innovation has mean `level` and variance `spread`.

    Two moments do not fix it. This is the folded normal, corrected for whole numbers
    (Euler-Maclaurin) and for the innovation's skew (Edgeworth).
    """
    if variance < _TINY:
        return mean
    density = math.exp(-(mean**2) / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    folded = 2 * variance * density + mean * math.erf(mean / math.sqrt(2 * variance))
    dispersion = spread / level if level > _TINY else 0.0
    third = spread * (3 * dispersion - 2 * math.sqrt(dispersion))
    return max(folded - density * (1 / 6 + third * mean / (3 * variance)), mean)
