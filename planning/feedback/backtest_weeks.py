"""The weeks that a backtest replays, and what a planner knew in each of them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fabsim.errors import InputError, warn
from fabsim.files.tables.table import shown
from fabsim.limits import MAX_WEEKS, check_count
from fabsim.sampling import Start
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.forecast_errors import MIN_WEEKS, moving_average
from planning.problem.forecast_history import ForecastHistory
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots

MIN_SCORED_WEEKS = 8

_USUAL_LEARNING = 52


def replayed_forecast(
    history: ForecastHistory,
    *,
    learn: int | None = None,
    weeks: int | None = None,
    deliveries_per_week: int = 1,
) -> Forecast:
    """The forecast of the weeks to replay, from which to make the problem for `backtest`.

    Args:
        history: From `read_forecast_history`.
        learn: Its first weeks, which only teach the errors. By default half, but at most 52.
        weeks: How many to replay after them; all by default.
        deliveries_per_week: Each week's actual falls due in so many equal parts.

    Returns:
        The recorded forecasts, corrected by the weeks before the first.
    """
    require_history(history)
    recorded = history.recorded_weeks
    if learn is None:
        learn = min(max(recorded // 2, MIN_WEEKS), _USUAL_LEARNING)
    learn = check_count("the number of weeks to learn from", learn, MIN_WEEKS, MAX_WEEKS)
    if recorded < learn + MIN_SCORED_WEEKS:
        raise InputError(
            f"{history.source}: is too short for a backtest: it has {recorded} weeks, but the "
            f"first {learn} only teach the errors, and a run-in and at least {MIN_SCORED_WEEKS} "
            "more must follow; add weeks, best two years of them"
        )
    count = recorded - learn
    if weeks is not None:
        count = check_count("the number of weeks to replay", weeks, 1, count)
    return Forecast(
        dict(zip(history.products, _filled(history)[learn : learn + count].T, strict=True)),
        labels=history.labels[learn : learn + count],
        deliveries_per_week=deliveries_per_week,
        errors=history.estimate(history.products, learn),
    )


def require_history(history: object) -> None:
    if not isinstance(history, ForecastHistory):
        raise InputError("give a ForecastHistory, as read_forecast_history(path, fab) returns")


@dataclass(frozen=True, eq=False)
class KnownWeek:
    """The forecast over one week's horizon: as it was `given`, and `corrected` by the past."""

    given: Forecast
    corrected: Forecast


class RecordedWeeks:
    """A history, seen from the weeks of `problem`.

    Attributes:
        demand: Whole lots, shape (1, deliveries, products), as `Accounts.settle` takes them.
    """

    def __init__(
        self,
        problem: PlanningProblem,
        history: ForecastHistory,
        horizon: int,
        forecast_lead: int,
        lead_weeks: float,
    ) -> None:
        forecast = problem.forecast
        self._problem, self._horizon, self._forecast_lead = problem, horizon, forecast_lead
        self._first = first = _position(forecast, history)
        columns = [history.products.index(name) for name in forecast.products]
        replayed = slice(first, first + forecast.weeks)
        _check_gaps(history, replayed, columns)
        self.demand = self._forecast(np.nan_to_num(history.actual[replayed, columns])).sample(
            seed=0, replications=1
        )
        self._given = _filled(history)[:, columns]
        self._average = _averages(self._given) * _alive(history)[:, columns]
        self._history, self._known_weeks = history, forecast_lead
        if (lag := math.ceil(lead_weeks) + 1 - forecast_lead) > 0:
            # Lots are started before their weeks' forecasts are made. So the plan rests on the
            # average of the forecasts known by then, and the errors to learn are those of that.
            earlier = np.maximum(np.arange(len(self._given)) - lag, 0)
            self._given, self._known_weeks = self._average[earlier], forecast_lead + lag
            sides = self._given, history.actual[:, columns]
            by_product = (dict(zip(forecast.products, side.T, strict=True)) for side in sides)
            self._history = ForecastHistory(*by_product, source=history.source)

    def known(self, week: int) -> KnownWeek:
        """At the start of `week`, counted from the first that is replayed."""
        now = self._first + week
        latest = self._average[min(now + self._forecast_lead, len(self._average)) - 1]
        lots = np.tile(latest, (self._horizon, 1))
        recorded = self._given[now : now + min(self._known_weeks, self._horizon)]
        lots[: len(recorded)] = recorded
        given = self._forecast(lots)
        return KnownWeek(given, given.with_errors(self._history.estimate(given.products, now)))

    def problem_at(
        self, week: int, forecast: Forecast, start: Start, stock: Lots, last_release: Lots | None
    ) -> PlanningProblem:
        """The whole replay's problem, cut to the horizon that begins with `week`."""
        problem, products = self._problem, forecast.products
        weeks = np.minimum(np.arange(week, week + self._horizon), problem.forecast.weeks - 1)

        def named(lots: Lots) -> dict[str, float]:
            return dict(zip(products, lots.T.tolist(), strict=True))

        rates = problem.costs.rates(problem.forecast.weeks, products)
        limits, calendar = problem.weekly_limits, problem.start.calendar
        if limits is not None:
            tables = {name: table[weeks] for name, table in vars(limits).items()}
            for table in tables.values():
                table[problem.forecast.weeks - week :] = np.nan
            limits = replace(limits, **tables)
        return replace(
            problem,
            forecast=forecast,
            start=replace(start, calendar=calendar and calendar.shifted(week)),
            stock=named(stock),
            costs=Costs(**{term: named(table[weeks]) for term, table in rates.items()}),
            last_release=problem.last_release if last_release is None else named(last_release),
            weekly_limits=limits,
        )

    def _forecast(self, lots: Lots) -> Forecast:
        whole = self._problem.forecast
        return Forecast(
            dict(zip(whole.products, lots.T, strict=True)),
            deliveries_per_week=whole.deliveries_per_week,
        )


def _position(forecast: Forecast, history: ForecastHistory) -> int:
    labels = history.labels[: history.recorded_weeks]
    first = labels.index(forecast.labels[0]) if forecast.labels[0] in labels else 0
    if (
        not first
        or labels[first : first + forecast.weeks] != forecast.labels
        or not set(forecast.products) <= set(history.products)
    ):
        raise InputError(
            "the problem's weeks and products are not among the history's later ones: make its "
            "forecast with replayed_forecast(history)"
        )
    return first


def _alive(history: ForecastHistory) -> np.typing.NDArray[np.bool_]:
    """From each product's first row to its last. Before and after, it has no demand."""
    given = np.isfinite(history.forecast) | np.isfinite(history.actual)
    return np.asarray((given.cumsum(0) > 0) & (given[::-1].cumsum(0)[::-1] > 0))


def _averages(forecast: Lots) -> Lots:
    """Each product's moving average, which is 0 until its first forecast."""
    averages = np.zeros(forecast.shape)
    for column, lots in enumerate(forecast.T):
        for first in np.flatnonzero(lots > 0)[:1]:
            averages[first:, column] = moving_average(lots[first:], lots[first])
    return averages


def _filled(history: ForecastHistory) -> Lots:
    """A week that no one made a forecast for gets the average of the earlier forecasts."""
    average = _averages(history.forecast) * _alive(history)
    return np.where(np.isnan(history.forecast), average, history.forecast)


def _check_gaps(history: ForecastHistory, weeks: slice, columns: list[int]) -> None:
    alive, labels = _alive(history)[weeks, columns], history.labels[weeks]
    forecast, actual = history.forecast[weeks, columns], history.actual[weeks, columns]
    for week, column in np.argwhere(alive & np.isnan(actual))[:1]:
        raise InputError(
            f"{history.source}: week {shown(labels[week])} has no actual for "
            f"{shown(history.products[columns[column]])}, so it cannot be replayed; fill it in, "
            "with 0 if there was no demand, or pass it by with --learn or --weeks"
        )
    for gaps, what, remedy in (
        (alive & np.isnan(forecast), "no forecast", "the earlier ones' average stands in"),
        (
            (forecast == 0) & (actual > 0),
            "demand but a forecast of 0",
            "nothing is planned for them, so empty those cells if no forecast was made",
        ),
    ):
        if count := int(gaps.any(1).sum()):
            first = shown(labels[gaps.any(1).argmax()])
            warn(f"{history.source}: weeks with {what}: {count} (first {first}); {remedy}")
