"""Two autoregressions, WIP and departures, fitted to moments and sampled (Li 2015, eq. 5.8, 5.9).

The normal copula that joins the two innovations: (F.25) to (F.28) and Appendix G of Li (2015).

Each innovation is a function g of a standard normal. If h_k are g's coefficients in the orthonormal
Hermite polynomials, then at copula correlation φ the covariance is Σ h_k h'_k φ^k (Mehler's
formula). A normal innovation has h_1 alone, so with one of them the sum is linear in φ and exact.
Two discrete ones need the series, but none of the bivariate normal integrals of Appendix G.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from fabsim import limits
from fabsim.errors import InputError
from fabsim.runtime.compiling import kernel
from metamodel.moments.series.autoregression import (
    FAMILIES,
    Autoregression,
    Family,
    check_family,
    fit_autoregression,
)
from metamodel.moments.series.innovations import CountTable, tabulate
from metamodel.moments.series.moments import Floats, OutputMoments
from metamodel.moments.series.paths import SeriesArrays, Singles, draw_paths

_LARGEST = 1e7  # float32 holds every count up to here
_TERMS = 64
_DISCRETE_LIMIT = 0.97  # of |φ|: beyond it the series would need more terms


@dataclass(frozen=True, eq=False)
class BivariateSeries:
    """WIP and departures as two autoregressions whose innovations share a normal copula.

    Attributes:
        moments: Those that the paths have: the ones asked for, wherever they are feasible.
        correlation: The copula's φ(t), shape (T,).
        moved_correlations: Times at which the cross-covariance asked for was out of reach.
    """

    wip: Autoregression
    departures: Autoregression
    moments: OutputMoments
    correlation: Floats
    moved_correlations: int
    _arrays: tuple[SeriesArrays, SeriesArrays] = field(repr=False)

    @property
    def moved(self) -> dict[str, int]:
        """The number of times at which the nearest feasible value was taken, by quantity."""
        return {
            "wip_coefficients": self.wip.moved_coefficients,
            "wip_variances": self.wip.moved_variances,
            "departure_coefficients": self.departures.moved_coefficients,
            "departure_variances": self.departures.moved_variances,
            "cross_covariances": self.moved_correlations,
        }

    def sample(self, *, seed: int, replications: int, first: int = 0) -> tuple[Singles, Singles]:
        """WIP at the T instants and departures in the T - 1 intervals between them.

        Each has a row for each replication, which depends on `seed` and its own number only.
        """
        limits.check_count("seed", seed, 0, limits.MAX_SEED)
        limits.check_count("replications", replications, 1, limits.MAX_REPLICATIONS)
        limits.check_count("the first replication", first, 0, limits.MAX_SEED - replications)
        times = len(self.correlation)
        wip = np.empty((replications, times), dtype=np.float32)
        departures = np.empty((replications, times - 1), dtype=np.float32)
        draw_paths(self._arrays, (wip, departures), seed, first)
        return wip, departures


def fit_series(
    target: OutputMoments, wip_family: Family, departure_family: Family
) -> BivariateSeries:
    """Appendices F and G: the two families' members that have the moments `target`."""
    _check(target)
    wip = fit_autoregression(target.wip, check_family("wip_family", wip_family))
    departures = fit_autoregression(
        target.departures, check_family("departure_family", departure_family)
    )
    tables = _table(wip), _table(departures)
    phi, cross, moved = match_copula(wip, departures, tables, target.cross)
    # Departures drive the stock, so they take a normal of their own: plans then share it exactly.
    arrays = (
        _arrays(wip, tables[0], np.column_stack([phi, np.sqrt(1 - phi**2)])),
        _arrays(departures, tables[1], np.column_stack([np.ones_like(phi), np.zeros_like(phi)])),
    )
    reached = OutputMoments(wip.moments, departures.moments, cross)
    return BivariateSeries(wip, departures, reached, phi, moved, arrays)


def _check(target: OutputMoments) -> None:
    times = len(target.cross)
    for name, series in (("WIP", target.wip), ("departures", target.departures)):
        mean, covariances = series.mean, series.covariances
        if not (
            times
            and mean.shape == target.cross.shape == (times,)
            and covariances.ndim == 2
            and covariances.shape[0] == times
            and covariances.shape[1] >= 1
        ):
            raise InputError(f"the moments of {name} do not all cover the same {times} times")
        sizes = np.abs(mean).max(), np.sqrt(np.abs(covariances).max()), np.abs(target.cross).max()
        if not (sizes[0] <= _LARGEST and sizes[1] <= _LARGEST and np.isfinite(sizes[2])):
            raise InputError(
                f"the moments of {name} must be finite and within {_LARGEST:,.0f} lots"
            )


def _table(fit: Autoregression) -> CountTable | None:
    return None if fit.family == "ar" else tabulate(fit.innovation_mean, fit.innovation_variance)


def _arrays(fit: Autoregression, table: CountTable | None, loadings: Floats) -> SeriesArrays:
    if table is None:
        loadings = loadings * np.sqrt(fit.innovation_variance)[:, None]
        table = CountTable(fit.innovation_mean, np.empty((0, 0)), np.empty(0, dtype=np.int64))
    coefficients, loadings32, base, thresholds = (
        np.ascontiguousarray(array, dtype=np.float32)
        for array in (fit.coefficients, loadings, table.lowest, table.thresholds)
    )
    family = FAMILIES.index(fit.family)
    return SeriesArrays(family, coefficients, loadings32, base, thresholds, table.lengths)


def match_copula(
    wip: Autoregression,
    departures: Autoregression,
    tables: tuple[CountTable | None, CountTable | None],
    cross: Floats,
) -> tuple[Floats, Floats, int]:
    """φ(t) for Cov(Q(t), D(t)) = `cross`, the covariance reached, and the times it fell short.

    `tables` holds each series' innovations; None stands for a normal one.
    """
    terms = 1 if None in tables else _TERMS
    series = _hermite(wip, tables[0], terms) * _hermite(departures, tables[1], terms)
    reached, correlation = np.array(cross, dtype=np.float64), np.zeros(len(cross))
    limit = 1.0 if terms == 1 else _DISCRETE_LIMIT
    lagged = np.zeros((wip.moments.order + 1, departures.moments.order + 1))
    moved = _recur(
        wip.coefficients, departures.coefficients, series, limit, reached, correlation, lagged
    )
    return correlation, reached, moved


def _hermite(fit: Autoregression, table: CountTable | None, terms: int) -> Floats:
    """h_1 to h_terms at each time, shape (T, terms)."""
    if table is None:
        return np.sqrt(fit.innovation_variance)[:, None]
    # A unit step at z has h_k = pdf(z) He_(k-1)(z) / sqrt(k!).
    times, places = np.nonzero(np.isfinite(table.thresholds))
    steps = table.thresholds[times, places]
    coefficients = np.empty((len(table.lowest), terms))
    before, term = np.zeros_like(steps), np.exp(-(steps**2) / 2) / math.sqrt(2 * math.pi)
    for k in range(1, terms + 1):
        coefficients[:, k - 1] = np.bincount(times, term, len(coefficients)) / math.sqrt(k)
        before, term = term, (steps * term - math.sqrt(k - 1) * before) / math.sqrt(k)
    return coefficients


@kernel(_nrt=False)
def _recur(
    wip: Floats,
    departures: Floats,
    series: Floats,
    limit: float,
    cross: Floats,
    correlation: Floats,
    lagged: Floats,
) -> int:
    """Turn `cross` from asked into reached, fill `correlation`, and count the shortfalls."""
    rows, columns = wip.shape[1], departures.shape[1]
    # `lagged` holds Cov(Q(t - i), D(t - j)) at [i, j]. The printed (F.25) stops both lags at the
    # lower order, which drops terms when the orders differ.
    moved = 0
    for t in range(len(cross)):
        for i in range(rows, 0, -1):
            for j in range(columns, 0, -1):
                lagged[i, j] = lagged[i - 1, j - 1]
        carried = 0.0
        for j in range(1, columns + 1):
            lagged[0, j] = 0.0
        for i in range(1, rows + 1):
            lagged[i, 0] = 0.0
            for j in range(1, columns + 1):
                lagged[0, j] += wip[t, i - 1] * lagged[i, j]
                lagged[i, 0] += departures[t, j - 1] * lagged[i, j]
            carried += wip[t, i - 1] * lagged[i, 0]
        correlation[t], added = _invert(series[t], cross[t] - carried, limit)
        moved += abs(carried + added - cross[t]) > 1e-6 * (1 + abs(cross[t]))
        lagged[0, 0] = cross[t] = carried + added
    return moved


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _invert(series: Floats, covariance: float, limit: float) -> tuple[float, float]:
    """The φ within ±limit that comes nearest to `covariance`, by Newton's method in a bracket."""
    if series[0] < 1e-12:
        return 0.0, 0.0
    low, high = -limit, limit
    phi, value = min(max(covariance / series[0], low), high), 0.0
    for _ in range(50):
        value = slope = 0.0
        for k in range(len(series), 0, -1):
            slope = slope * phi + k * series[k - 1]
            value = (value + series[k - 1]) * phi
        low, high = (low, phi) if value > covariance else (phi, high)
        if abs(value - covariance) < 1e-9 or high - low < 1e-9:
            break
        step = phi + (covariance - value) / slope
        phi = step if low < step < high else (low + high) / 2
    return phi, value
