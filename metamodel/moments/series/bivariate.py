"""The bivariate time series (5.8) and (5.9) of Li (2015), fitted to moments and sampled."""

from dataclasses import dataclass, field

import numpy as np

from fabsim import limits
from fabsim.errors import InputError
from metamodel.moments.series.autoregression import Autoregression, fit_autoregression
from metamodel.moments.series.copula import match_copula
from metamodel.moments.series.families import FAMILIES, Family, check_family
from metamodel.moments.series.innovations import CountTable, tabulate
from metamodel.moments.series.moments import Floats, OutputMoments
from metamodel.moments.series.paths import SeriesArrays, Singles, draw_paths

_LARGEST = 1e7  # float32 holds every count up to here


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
