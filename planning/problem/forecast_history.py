"""Past forecasts beside the demand that came, and a forecast that is corrected by them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fabsim import limits
from fabsim.errors import InputError, warn
from fabsim.fab.model import Fab, require_fab
from fabsim.files.tables.table import shown
from fabsim.files.weeks.labels import week_number
from fabsim.files.weeks.order import week_offset
from fabsim.files.weeks.weekly import Period, read_weekly
from planning.problem.forecast import Forecast
from planning.problem.forecast_errors import (
    MIN_WEEKS,
    ForecastErrors,
    estimate_errors,
    usable_weeks,
)
from planning.problem.values import Lots

_COLUMNS = ("forecast", "actual")
_EXAMPLE = "'week,forecast,actual'"
_ROUGH_WEEKS = 26
_STALE_WEEKS = 4
# Two tables that differ by more than this factor are probably in different units.
_SUSPECT_FACTOR = 8
# Enough labels to settle the order of a date's parts, and too few to meet the same week last year.
_LABELS_COMPARED = 4


@dataclass(frozen=True, eq=False, init=False)
class ForecastHistory:
    """What was forecast for each past week, and what was demanded.

    Attributes:
        forecast, actual: Lots, shape (weeks, products), read-only. NaN is not recorded.
        labels: One per week, earliest first; 1, 2, ... by default.
        source: What messages call it.

    Example:
        >>> history = ForecastHistory({"A": [100] * 20}, {"A": [70, 90, 85, 75] * 5})
        >>> history.correct(Forecast({"A": [100, 150]})).mean.round(-1).tolist()
        [[80.0], [120.0]]
    """

    forecast: Lots
    actual: Lots
    products: tuple[str, ...]
    labels: tuple[str, ...]
    source: str

    def __init__(
        self,
        forecast: Mapping[str, ArrayLike],
        actual: Mapping[str, ArrayLike],
        *,
        labels: Sequence[str] = (),
        source: str = "the forecast history",
    ) -> None:
        """Take each product's forecasts and actual demands, by week."""
        both = _checked(forecast, actual)
        weeks = both.shape[1]
        if len(labels) not in (0, weeks):
            raise InputError(f"{source} has {weeks} weeks but {len(labels)} week labels")
        fields = {
            "forecast": both[0],
            "actual": both[1],
            "products": tuple(forecast),
            "labels": tuple(map(str, list(labels) or range(1, weeks + 1))),
            "source": source,
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def recorded_weeks(self) -> int:
        """Up to the last actual. Any later rows are forecasts of weeks still to come."""
        return int(np.flatnonzero(np.isfinite(self.actual).any(1)).max(initial=-1)) + 1

    def correct(self, forecast: Forecast) -> Forecast:
        """Estimate each product's bias and errors from the weeks before `forecast`.

        Args:
            forecast: As the planner made it. A product with too little history keeps its `std`.

        Returns:
            The forecast with the bias taken out, and the estimates in its `errors`.
        """
        if not isinstance(forecast, Forecast) or forecast.errors:
            raise InputError("give a Forecast that no history has corrected yet")
        before = self._weeks_before(forecast.labels)
        errors = self.estimate(forecast.products, before)
        if len(errors) == len(forecast.products) and (
            forecast.ar or forecast.arch or forecast.garch
        ):
            raise InputError(
                f"{self.source} gives the errors' persistence and tails, and so do the AR, ARCH "
                "and GARCH coefficients; leave out --demand-ar, --demand-arch and --demand-garch"
            )
        for column, name in enumerate(forecast.products):
            self._check_product(name, forecast, column, errors.get(name), before)
        return forecast.with_errors(errors)

    def estimate(self, products: Sequence[str], before: int) -> dict[str, ForecastErrors]:
        """From the first `before` weeks, for those of `products` that have enough of them."""
        series = {name: self._series(name, before) for name in products}
        weeks = {name: int(usable_weeks(*both).sum()) for name, both in series.items()}
        if not set(products) & set(self.products):
            raise InputError(
                f"{self.source}: has none of the forecast's products, such as "
                f"{shown(products[0])}; add their weeks"
            )
        if (most := max(weeks.values())) < MIN_WEEKS:
            raise InputError(
                f"{self.source}: is too short: {most} of the weeks before the forecast have both "
                f"a forecast above 0 and an actual, but {MIN_WEEKS} are needed and 52 are better; "
                "add earlier weeks, or do without it and give the forecast a column 'std'"
            )
        return {name: estimate_errors(*series[name]) for name in weeks if weeks[name] >= MIN_WEEKS}

    def _series(self, product: str, weeks: int) -> tuple[Lots, Lots]:
        """Cut or padded to `weeks`."""
        both = np.full((2, max(weeks, 0)), np.nan)
        if product in self.products:
            column, kept = self.products.index(product), min(both.shape[1], len(self.labels))
            both[:, :kept] = self.forecast[:kept, column], self.actual[:kept, column]
        return both[0], both[1]

    def _weeks_before(self, labels: Sequence[str]) -> int:
        """From the history's first week to the first of `labels`."""
        recorded = self.recorded_weeks
        counts = [week_number(side[0]) for side in (self.labels, labels)]
        # A count from 1 says nothing of the calendar, so the forecast is taken to follow on.
        if not recorded or counts[1] == 1 or counts == [1, None]:
            return recorded
        first = max(recorded - _LABELS_COMPARED, 0)
        names = (f"the end of {self.source}", "the forecast")
        before = first + week_offset(self.labels[first:recorded], labels[:_LABELS_COMPARED], names)
        last, begins = shown(self.labels[recorded - 1]), shown(labels[0])
        if before < recorded:
            warn(
                f"{self.source}: runs to week {last}, but the forecast starts in week {begins}; "
                "only the earlier weeks are used"
            )
        elif before - recorded >= _STALE_WEEKS:
            warn(
                f"{self.source}: ends in week {last}, {before - recorded} weeks before the "
                "forecast starts, so today's bias is less certain; add the latest weeks"
            )
        return min(before, limits.MAX_WEEKS)

    def _check_product(
        self, name: str, forecast: Forecast, column: int, errors: ForecastErrors | None, before: int
    ) -> None:
        past, actual = self._series(name, before)
        coming, has_std = forecast.mean[:, column], forecast.std[:, column].any()
        place = f"{self.source}: {shown(name)}"
        if errors is None:
            if coming.any():
                instead = "keeps its std" if has_std else "is taken as firm: give it a std"
                warn(
                    f"{place} has {usable_weeks(past, actual).sum()} weeks with a forecast and an "
                    f"actual, of the {MIN_WEEKS} needed, so its forecast {instead}"
                )
            return
        if has_std:
            warn(f"{place} takes its errors from this history, so its std is not used")
        if errors.weeks < _ROUGH_WEEKS:
            warn(f"{place} has only {errors.weeks} weeks, so its errors are roughly known")
        if (unforeseen := (past == 0) & (actual > 0)).any():
            warn(
                f"{place} had {actual[unforeseen].sum() / np.nansum(actual):.1%} of its demand in "
                f"weeks with a forecast of 0 (first in {shown(self.labels[unforeseen.argmax()])}); "
                "they are left out, and the plan expects no demand in such weeks"
            )
        repeats = (np.diff(past) == 0) & (np.diff(actual) == 0) & (actual[1:] % 1 > 0)
        if errors.size and repeats.sum() > errors.weeks / 3:
            warn(
                f"{place} repeats its figures from week to week, as months that are spread over "
                "weeks do, so a week's error is understated; give the actuals by week"
            )
        level = coming[coming > 0].mean() if coming.any() else errors.average
        for factor, what in (
            (errors.ratio, "actuals are {:.2g} times its forecasts"),
            (errors.average / level, "latest forecasts are {:.2g} times the coming ones"),
        ):
            if not 1 / _SUSPECT_FACTOR < factor < _SUSPECT_FACTOR:
                warn(f"{place}: its {what.format(factor)}; check that all are in lots")


def read_forecast_history(
    path: str | Path, fab: Fab, *, period: Period | None = None
) -> ForecastHistory:
    """Read ``week,forecast,actual``, with a ``product`` column if the fab has several.

    Args:
        path: A CSV, TSV, xlsx or Parquet file. An empty cell or an absent week is not recorded,
            which is not the same as 0.
        fab: Gives the products' names, and their lot sizes for a table in wafers.
        period: "week": that ``2026-03`` is one, where the header does not say.

    Returns:
        The history, in lots a week.
    """
    require_fab(fab)
    wafers = {product.name: product.wafers for product in fab.products}
    table = read_weekly(
        path,
        _COLUMNS,
        products=list(wafers),
        wafers=wafers,
        kind="forecast history",
        blank_is_nan=True,
        period=period,
    )
    for name in _COLUMNS:
        if name not in table.values:
            raise InputError(f"{path}: no column {name!r}; add one, as in {_EXAMPLE}")
    if not table.by_product and len(wafers) > 1:
        raise InputError(
            f"{path}: the fab has {len(wafers)} products but the forecast history names none; "
            "add a column 'product'"
        )
    return ForecastHistory(*map(table.column, _COLUMNS), labels=table.labels, source=str(path))


def _checked(forecast: Mapping[str, ArrayLike], actual: Mapping[str, ArrayLike]) -> Lots:
    """Both, in shape (2, weeks, products)."""
    try:
        same = set(forecast) == set(actual) and all(isinstance(name, str) for name in forecast)
        both = np.array([[side[name] for name in forecast] for side in (forecast, actual)], float)
    except (TypeError, ValueError, LookupError, OverflowError):
        same = False
    if not same or both.ndim != 3 or not both.size:
        raise InputError(
            "a forecast history maps the same products to equally many forecasts and actuals, "
            "as in ForecastHistory({'A': [80, 95]}, {'A': [71, 90]})"
        )
    limits.check_count("the forecast history's number of weeks", both.shape[2], 1, limits.MAX_WEEKS)
    for side, product, week in np.argwhere((both < 0) | (both > limits.MAX_LOTS_PER_WEEK))[:1]:
        raise InputError(
            f"the {_COLUMNS[side]} of {list(forecast)[product]!r} is {both[side, product, week]:g} "
            f"in week {week + 1}: use a number from 0 to {limits.MAX_LOTS_PER_WEEK:,}"
        )
    both.flags.writeable = False
    return both.mT
