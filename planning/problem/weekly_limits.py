"""What sets single weeks' release limits apart: commitments, frozen weeks and the calendar."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fabsim.errors import InputError
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.files.limit_tables import WeeklyLimits
from fabsim.limits import MAX_LOTS_PER_WEEK
from fabsim.sampling import Start
from planning.problem.forecast import Forecast
from planning.problem.lead_times import capacity_on_arrival
from planning.problem.release_limits import WeekBounds
from planning.problem.values import check_products, checked_numbers

_TABLES = ("min", "max", "total_min", "total_max")


def week_bounds(
    fab: Fab,
    forecast: Forecast,
    start: Start,
    given: WeeklyLimits | None,
    frozen: Mapping[str, Sequence[float]] | None,
) -> list[WeekBounds]:
    """One for each week; none if all weeks are alike. A frozen week overrides its other limits."""
    if given is None and not frozen and start.calendar is None and not start.elapsed:
        return []
    low, high = np.full((2, forecast.weeks, len(forecast.products) + 1), np.nan)
    if given is not None:
        _check_limits(given, fab, forecast)
        columns = [fab.product_names.index(name) for name in forecast.products]
        low[:] = np.column_stack([given.min[:, columns], given.total_min])
        high[:] = np.column_stack([given.max[:, columns], given.total_max])
    for name, lots in (frozen or {}).items():
        column = forecast.products.index(name)
        low[: len(lots), column] = high[: len(lots), column] = lots
    if frozen and len(frozen) == len(forecast.products):
        weeks = min(map(len, frozen.values()))
        low[:weeks, -1] = high[:weeks, -1] = low[:weeks, :-1].sum(1)
    capacity = capacity_on_arrival(fab, forecast, start)
    weeks_ = map(WeekBounds, forecast.labels, low, high, capacity)
    return [next(weeks_)._replace(length=1 - start.elapsed / MINUTES_PER_WEEK), *weeks_]


def checked_frozen(
    frozen: Mapping[str, Sequence[float]] | None, forecast: Forecast
) -> dict[str, list[float]] | None:
    if frozen is None:
        return None
    if not isinstance(frozen, Mapping):
        raise InputError("give the frozen weeks as lots by product, as in {'A': [80, 95]}")
    check_products("the frozen plan", frozen, forecast.products)
    checked = {
        name: np.atleast_1d(
            checked_numbers(f"the frozen plan of {name!r}", lots, 0, MAX_LOTS_PER_WEEK)
        )
        for name, lots in frozen.items()
    }
    if (weeks := max(map(len, checked.values()), default=0)) > forecast.weeks:
        raise InputError(
            f"{weeks} weeks are frozen, but the forecast has {forecast.weeks}: freeze fewer"
        )
    return {name: lots.tolist() for name, lots in checked.items()}


def limits_after(limits: WeeklyLimits, weeks: int) -> WeeklyLimits:
    """The same limits without the first `weeks`."""
    return limits_during(limits, slice(weeks, None))


def limits_during(limits: WeeklyLimits, weeks: slice) -> WeeklyLimits:
    return replace(limits, **{name: getattr(limits, name)[weeks] for name in _TABLES})


def limits_as_dict(limits: WeeklyLimits) -> dict[str, Any]:
    """By week, and by the fab's products; None where the default holds."""
    tables = {name: getattr(limits, name) for name in _TABLES}
    empty: Any = None
    return {name: np.where(np.isnan(t), empty, t).tolist() for name, t in tables.items()}


def _check_limits(limits: WeeklyLimits, fab: Fab, forecast: Forecast) -> None:
    if not isinstance(limits, WeeklyLimits) or limits.min.shape != (
        forecast.weeks,
        len(fab.products),
    ):
        raise InputError(
            "the weekly limits do not fit: read them with read_limits(path, fab, forecast.labels)"
        )
    for name, low, high in zip(fab.product_names, limits.min.T, limits.max.T, strict=True):
        if name not in forecast.products and not np.isnan([low, high]).all():
            raise InputError(
                f"the limits name {name!r}, which is not planned: add it to the forecast, or "
                "delete its limits"
            )
