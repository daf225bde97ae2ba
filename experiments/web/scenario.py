"""A scenario: what the planner has changed on the page, and the problem that it stands for."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, StrictFloat, StrictStr, ValidationError

from fabsim.campaign.records import checksum
from fabsim.errors import InputError
from fabsim.fab.calendar import Calendar, CapacityChange, check_calendar
from fabsim.files.limit_tables import WeeklyLimits
from fabsim.files.tables import headers
from fabsim.files.tables.grid import Grid, TableRow, trim
from fabsim.files.tables.numerals import Numbers
from fabsim.files.tables.table import Cell, Table, shown
from fabsim.limits import MAX_LOTS_PER_WEEK
from planning import PlanningProblem
from planning.problem.problem import check_fill_rate
from planning.problem.values import Lots
from planning.stored_problem import forecast_from

_NO_ROW = TableRow(0, [])
# A spreadsheet's clipboard is separated by tabs, so cells are read as those of such a file are.
_CLIPBOARD = Table(Grid("", [], "\t"), [], _NO_ROW, [])


class FieldErrors(InputError):
    """Bad input, with a message for each field of the page, such as ``starts-3-0``."""

    def __init__(self, fields: dict[str, str]) -> None:
        super().__init__(next(iter(fields.values())))
        self.fields = fields


class Scenario(BaseModel):
    """A checked scenario. Tables have a row for each week and a column for each product.

    Attributes:
        starts, demand: Lots. The demand is before any correction from a forecast history.
        locked: The week and the product, from 0, of each start that a search must keep.
        calendar: The problem's own changes of capacity, and the planner's.
        target: The fill rate, in percent.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    starts: list[list[float]]
    demand: list[list[float]]
    locked: list[tuple[int, int]]
    calendar: list[CapacityChange]
    target: float

    def key(self, *fields: str) -> str:
        """A digest of these fields; by default, of all that cost and fill rate depend on."""
        included = set(fields or ("starts", "demand", "calendar"))
        return checksum(self.model_dump(mode="json", include=included))


class _Typed(BaseModel):
    """A scenario as the page sends it, where a cell may still be text."""

    model_config = ConfigDict(extra="forbid")

    starts: list[list[StrictFloat | StrictStr]]
    demand: list[list[StrictFloat | StrictStr]]
    locked: list[tuple[int, int]]
    calendar: list[dict[str, Any]]
    target: StrictFloat | StrictStr


def recommended_scenario(problem: PlanningProblem, starts: Lots) -> Scenario:
    """The scenario that changes nothing. Frozen weeks are its locked cells."""
    forecast, calendar = problem.forecast, problem.start.calendar
    frozen = (problem.frozen or {}).items()
    return Scenario(
        starts=starts.tolist(),
        demand=forecast.uncorrected.tolist(),
        locked=sorted(
            (week, forecast.products.index(name))
            for name, lots in frozen
            for week in range(len(lots))
        ),
        calendar=list(calendar.changes) if calendar else [],
        target=round(100 * problem.fill_rate, 10),
    )


def read_scenario(content: object, problem: PlanningProblem) -> Scenario:
    """Check what the page has sent. `FieldErrors` names every bad field at once."""
    shape = problem.forecast.mean.shape
    try:
        typed = _Typed.model_validate(content)
    except ValidationError:
        raise InputError("that is no scenario; reload the page") from None
    tables = {"starts": typed.starts, "demand": typed.demand}
    if any([*map(len, rows)] != [shape[1]] * shape[0] for rows in tables.values()) or not all(
        0 <= week < shape[0] and 0 <= product < shape[1] for week, product in typed.locked
    ):
        raise InputError("the scenario has other weeks or products than the plan; reload the page")

    errors: dict[str, str] = {}
    checked: dict[str, Any] = {"locked": sorted(set(typed.locked))}
    for name, rows in tables.items():
        checked[name] = _read_table(name, rows, problem, errors)
    for name, read in (("target", _read_target), ("calendar", _read_calendar)):
        try:
            checked[name] = read(getattr(typed, name), problem)
        except InputError as error:
            errors[name] = str(error)
    if errors:
        raise FieldErrors(errors)
    return Scenario(**checked)


def _read_table(
    name: str, rows: list[list[float | str]], problem: PlanningProblem, errors: dict[str, str]
) -> list[list[float]]:
    """A bad cell adds its message to `errors`."""
    forecast = problem.forecast
    lots = np.zeros(forecast.mean.shape)
    for week, row in enumerate(rows):
        for column, cell in enumerate(row):
            try:
                lots[week, column] = _read_lots(cell)
            except InputError as error:
                place = f"{name}, week {forecast.labels[week]}, {shown(forecast.products[column])}"
                errors[f"{name}-{week}-{column}"] = f"{place}: {error}"
    return [row.tolist() for row in lots]


def _read_number(cell: float | str) -> tuple[float, str]:
    if not isinstance(cell, str):
        return cell, ""
    try:
        return Numbers(_CLIPBOARD, ()).read(Cell(trim(cell), 0, ""))
    except InputError as error:
        raise InputError(str(error).partition(": ")[2]) from None


def _read_lots(cell: float | str) -> float:
    lots, unit = _read_number(cell)
    text = shown(cell if isinstance(cell, str) else f"{cell:.15g}")
    if unit and headers.LOT_UNITS.get(headers.key(unit)) != "lots":
        raise InputError(f"cannot use the unit {shown(unit)}; give lots a week")
    if lots < 0:
        raise InputError(f"{text} is negative; use a number of 0 or more")
    if not lots <= MAX_LOTS_PER_WEEK:
        raise InputError(f"{text} is too many; use from 0 to {MAX_LOTS_PER_WEEK:,} lots")
    return lots


def _read_target(cell: float | str, problem: PlanningProblem) -> float:
    percent, unit = _read_number(cell)
    if unit not in ("", "%") or not (percent == 0 or 1 < percent <= 100):
        raise InputError(
            f"the target is {shown(f'{percent:g}{unit}')}: use a percentage above 1 and up to "
            "100, as in 95"
        )
    check_fill_rate(percent / 100, "backlog" in problem.accounts.rates)
    return percent


def _read_calendar(rows: list[dict[str, Any]], problem: PlanningProblem) -> list[CapacityChange]:
    calendar = Calendar(changes=tuple(map(CapacityChange.model_validate, rows)))
    check_calendar(problem.fab, calendar)
    return list(calendar.changes)


def varied_problem(problem: PlanningProblem, scenario: Scenario) -> PlanningProblem:
    """`problem` with the scenario's demand, calendar and target. Locks take over frozen weeks."""
    forecast, demand = problem.forecast, np.array(scenario.demand)
    edited = dict(zip(forecast.products, demand.T, strict=True))
    # As in `evaluate`, a warm start takes its mix of products from the first week's demand.
    mix = problem.start.mix if np.array_equal(demand[0], forecast.uncorrected[0]) else None
    return replace(
        problem,
        forecast=forecast_from(forecast.as_dict() | {"uncorrected": edited}),
        start=replace(problem.start, mix=mix, calendar=Calendar(changes=tuple(scenario.calendar))),
        fill_rate=round(scenario.target / 100, 12),
        frozen=None,
    )


def with_locks(problem: PlanningProblem, scenario: Scenario) -> PlanningProblem:
    """`problem`, with weekly limits that fix each locked cell at its starts."""
    if not scenario.locked:
        return problem
    forecast, names = problem.forecast, problem.fab.product_names
    low, high = np.full((2, forecast.weeks, len(names)), np.nan)
    total_low, total_high = np.full((2, forecast.weeks), np.nan)
    if given := problem.weekly_limits:
        low[:], high[:] = given.min, given.max
        total_low[:], total_high[:] = given.total_min, given.total_max
    locked = np.zeros(forecast.mean.shape, dtype=bool)
    for week, product in scenario.locked:
        lots, column = scenario.starts[week][product], problem.accounts.columns[product]
        if not lots.is_integer():
            message = f"week {forecast.labels[week]} is locked at {lots:g} lots; lock whole lots"
            raise FieldErrors({f"starts-{week}-{product}": message})
        low[week, column] = high[week, column] = lots
        locked[week, product] = True
    whole = locked.all(1)
    total_low[whole] = total_high[whole] = np.array(scenario.starts)[whole].sum(1)
    return replace(problem, weekly_limits=WeeklyLimits(total_low, total_high, low, high))
