"""Last week's result, from `optimize` or `replan`, and what has changed since."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NaiveDatetime, ValidationError

from fabsim.errors import InputError, warn
from fabsim.fab.calendar import Calendar, CapacityChange
from fabsim.fab.messages import explain, quoted
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.files.limit_tables import WeeklyLimits
from fabsim.files.text import read_text
from fabsim.files.weeks.order import week_offset
from fabsim.limits import MAX_WEEKS, check_count
from fabsim.sampling import Plan
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.problem import PlanningProblem
from planning.result_folder import RESULT_FILE

_SETTINGS = {
    "release",
    "fill_rate",
    "each_product",
    "each_week",
    "min_release",
    "max_release",
    "open_end",
}

_Weekly = list[float]
_ByProduct = float | dict[str, float]


class _Record(BaseModel):
    """The part of a result that replanning reads; the rest is ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class _Band(_Record):
    mean: _Weekly


class _Course(_Record):
    wip: _Band
    stock: _Band


class _Product(_Record):
    weekly: _Course


class _Outlook(_Record):
    releases: dict[str, _Weekly]
    products: dict[str, _Product]


class _Forecast(_Record):
    demand: dict[str, _Weekly]
    deliveries_per_week: int
    ar: float
    arch: float
    garch: float
    errors: dict[str, Any] | None = None


class _Start(_Record):
    wip_digest: str | None = None
    time: NaiveDatetime | None = None


class _WeeklyLimits(_Record):
    min: list[list[float | None]]
    max: list[list[float | None]]
    total_min: list[float | None]
    total_max: list[float | None]


class _Inputs(_Record):
    fab: str
    start: _Start
    forecast: _Forecast
    costs: dict[str, float | _Weekly | dict[str, float | _Weekly]]
    release: Literal["even", "poisson"]
    fill_rate: float
    min_release: _ByProduct
    max_release: _ByProduct | None
    open_end: bool
    each_product: bool = False
    each_week: bool = False
    last_release: dict[str, float] | None = None
    frozen: dict[str, _Weekly] | None = None
    elapsed_minutes: float = Field(default=0, ge=0, lt=MINUTES_PER_WEEK)
    calendar: tuple[CapacityChange, ...] | None = None
    weekly_limits: _WeeklyLimits | None = None


class RuleRecord(_Record):
    """A `FeedbackRule` as result.json has it under ``rule``, with what a revision starts from.

    Attributes:
        demand: The forecast that it was made for.
        spread, reached, price: See `FoundRule`.
        bias: By how much the metamodel's fill rate exceeded the simulator's in the first week.
        elapsed: The share of the first week that was over.
        signatures: For each week, a digest of its forecast, costs, limits and capacity.
    """

    WEEKLY: ClassVar = ("plan", "gain", "demand", "position", "wip", "spread")

    products: list[str]
    plan: list[list[float]]
    gain: list[list[Annotated[float, Field(ge=0, le=1)]]]
    demand: list[list[Annotated[float, Field(ge=0)]]]
    position: list[list[float]]
    wip: list[list[float]]
    spread: list[list[Annotated[float, Field(ge=0)]]]
    wip_weight: list[Annotated[float, Field(ge=0, le=1)]]
    reached: bool
    price: float = Field(ge=0)
    bias: float = Field(ge=-1, le=1)
    elapsed: float = Field(ge=0, lt=1)
    signatures: list[str]

    def fits(self, weeks: int) -> bool:
        """Whether the tables have their shapes. The last three have a row for the end."""
        tables = [getattr(self, name) for name in self.WEEKLY]
        widths = {len(row) for table in (*tables, [self.wip_weight]) for row in table}
        heights = [len(self.signatures), *map(len, tables)]
        return widths == {len(self.products)} and heights == [weeks] * 4 + [weeks + 1] * 3


class Previous(_Record):
    """A result's weeks, its settings, and the plan that was taken with its expected course."""

    format_version: Literal[1]
    weeks: list[str]
    inputs: _Inputs
    best: _Outlook
    rule: RuleRecord | None = None

    def weeks_passed(self, forecast: Forecast, given: int | None = None) -> int:
        """How many weeks after this result's first week the new forecast starts."""
        if given is not None:
            return check_count("the number of weeks passed", given, 0, MAX_WEEKS)
        names = ("the previous result", "the forecast")
        if (
            forecast.labels[0] == "1"
            and forecast.as_dict()["demand"] != self.inputs.forecast.demand
        ):
            warn(
                "the forecast counts its weeks from 1, so it is taken to start a week after the "
                "previous result; number the weeks on, or give the weeks passed"
            )
            return 1
        passed = week_offset(self.weeks, forecast.labels, names)
        if passed < 0:
            raise InputError(
                f"the forecast starts in week {forecast.labels[0]}, before the previous result, "
                f"which starts in week {self.weeks[0]}: give this week's forecast"
            )
        return passed

    def carry_over(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """`given` arguments of a problem, with this result's settings for those that are None.

        Today's WIP and stock cannot be carried over, so their absence is pointed out.
        """
        start = given.get("start")
        if start is None or (getattr(start, "wip", 0) is None and start.warm_up is None):
            warn("no WIP snapshot is given, so the starts do not allow for today's WIP")
        if given.get("stock") is None:
            warn("no stock is given, so it is taken to be 0")
        settings = self.inputs.model_dump(include=_SETTINGS)
        if given.get("costs") is None:
            settings["costs"] = Costs(**{kind: self.cost(kind) for kind in self.inputs.costs})
        return settings | {name: value for name, value in given.items() if value is not None}

    def continued(
        self, problem: PlanningProblem, passed: int, frozen: int | None
    ) -> PlanningProblem:
        """`problem` with what this result says of its weeks, unless it has that of its own.

        That is the last release, the calendar, the limits by week and the `frozen` weeks, whose
        number is by default the same as then.
        """
        inputs, forecast, changes = self.inputs, problem.forecast, dict[str, Any]()
        shared = [name for name in forecast.products if name in self.best.releases]
        rates = np.array([self.best.releases[name] for name in shared]).reshape(-1, len(self.weeks))
        rates[:, 0] /= 1 - inputs.elapsed_minutes / MINUTES_PER_WEEK
        if problem.last_release is None and passed <= len(self.weeks):
            last = dict(zip(shared, rates[:, passed - 1].tolist(), strict=True))
            if not passed:
                last = {n: lots for n, lots in (inputs.last_release or {}).items() if n in shared}
            changes["last_release"] = last
        if problem.start.calendar is None and inputs.calendar:
            calendar = Calendar(changes=inputs.calendar).shifted(passed)
            changes["start"] = replace(
                problem.start, calendar=calendar if calendar.changes else None
            )
        if problem.weekly_limits is None and inputs.weekly_limits:
            tables = {n: _rolled(rows, passed, forecast.weeks) for n, rows in inputs.weekly_limits}
            if not all(np.isnan(table).all() for table in tables.values()):
                changes["weekly_limits"] = WeeklyLimits(**tables)
        if frozen is None and problem.frozen is None:
            frozen = max(map(len, (inputs.frozen or {}).values()), default=0)
            frozen = max(min(frozen, len(self.weeks) - passed, forecast.weeks), 0)
        if frozen:
            if frozen > len(self.weeks) - passed:
                raise InputError(
                    f"{frozen} weeks are frozen, but the previous plan ends with week "
                    f"{self.weeks[-1]}: freeze at most {max(len(self.weeks) - passed, 0)}"
                )
            lots = rates[:, passed : passed + frozen].copy()
            lots[:, 0] *= 1 - problem.accounts.elapsed
            changes["frozen"] = dict(zip(shared, lots.round().tolist(), strict=True))
        return replace(problem, **changes)

    def check_against(self, problem: PlanningProblem, passed: int) -> None:
        """Point out a fab, a forecast or a snapshot that does not follow on from this result's."""
        then, snapshot = self.inputs.start, problem.start.wip
        if self.inputs.fab != problem.fab.name:
            warn(f"the previous result is for fab {self.inputs.fab!r}, not {problem.fab.name!r}")
        if self.inputs.forecast.errors and not problem.forecast.errors:
            warn(
                "the previous result had a forecast history, and this week has none: give it again"
            )
        if snapshot and snapshot.time and then.time and snapshot.time < then.time:
            warn(
                f"the WIP snapshot, of {snapshot.time:%Y-%m-%d %H:%M}, is older than the previous "
                f"result's, of {then.time:%Y-%m-%d %H:%M}: export today's"
            )
        elif passed and snapshot and problem.wip_digest == then.wip_digest:
            warn("the WIP snapshot is the same as the previous result's: export today's")

    def cost(self, kind: str) -> _ByProduct:
        """A cost to carry over. One that varied by week does not fit the new weeks."""
        cost = self.inputs.costs[kind]
        flat = {}
        for name, rates in (cost if isinstance(cost, dict) else {"": cost}).items():
            distinct = set(rates) if isinstance(rates, list) else {rates}
            if len(distinct) != 1:
                raise InputError(f"the previous {kind} cost varied by week: give the costs again")
            flat[name] = float(distinct.pop())
        return flat if isinstance(cost, dict) else flat[""]


def _rolled(rows: list[Any], passed: int, weeks: int) -> Any:
    """A table by week from week `passed` on, with NaN for the weeks that it lacks."""
    try:
        old = np.array(rows, dtype=np.float64)[passed : passed + weeks]
    except ValueError:
        raise InputError("the previous result's limits are damaged: give them again") from None
    return np.concatenate([old, np.full((weeks - len(old), *old.shape[1:]), np.nan)])


def read_previous(source: Any) -> Previous:
    """From a folder that `optimize` or `replan` wrote, its result.json, or the result itself."""
    if isinstance(source, Previous):
        return source
    if isinstance(source, str | Path):
        place = Path(source) / RESULT_FILE if Path(source).is_dir() else Path(source)
        text = read_text(place)
        try:
            data = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{place}: is not a result of optimize or replan, or is damaged (not JSON: "
                f"{error}); name the folder of one"
            ) from None
    else:
        place, data = Path("the previous result"), getattr(source, "as_dict", dict)()
    if not isinstance(data, dict) or not {"best", "starts"} & set(data):
        raise InputError(f"{place}: is not a result of optimize or replan; name the folder of one")
    if data.get("format_version") != 1:
        found = quoted(data.get("format_version"))
        raise InputError(f"{place}: format_version is {found}, but this fabplan reads only 1")
    data = {"best": data, **data}
    try:
        previous = Previous.model_validate(data)
    except ValidationError as error:
        raise explain(error, data, str(place)) from None
    best, demand = previous.best, previous.inputs.forecast.demand
    series = [*best.releases.values(), *demand.values()]
    series += [band.mean for p in best.products.values() for band in (p.weekly.wip, p.weekly.stock)]
    same_products = set(best.releases) == set(best.products) == set(demand)
    weeks = len(previous.weeks)
    rule_fits = previous.rule is None or previous.rule.fits(weeks)
    if not (same_products and rule_fits and {len(values) for values in series} == {weeks}):
        raise InputError(f"{place}: its weeks and products do not agree; run last week's again")
    return previous


@dataclass(frozen=True)
class Change:
    """What last week's result had for a product, and what there is now.

    Attributes:
        what: ``wip`` or ``stock`` at the start of `week`; or ``demand`` or ``releases`` in it.
    """

    what: str
    product: str
    week: str
    before: float
    now: float

    @property
    def change(self) -> float:
        return self.now - self.before


def changes_since(
    previous: Previous,
    passed: int,
    forecast: Forecast,
    plan: Plan,
    state: Mapping[str, Mapping[str, float]],
) -> Iterator[Change]:
    """`state` has today's ``wip`` and ``stock`` by product. Weeks that are new have no entry."""
    demand, releases = forecast.as_dict()["demand"], plan.by_product()
    for product in forecast.products:
        if product not in previous.best.releases:
            continue
        for what, lots in state.items():
            expected = getattr(previous.best.products[product].weekly, what).mean
            if 0 < passed <= len(expected):
                yield Change(what, product, plan.labels[0], expected[passed - 1], lots[product])
        for what, before, now in (
            ("demand", previous.inputs.forecast.demand, demand),
            ("releases", previous.best.releases, releases),
        ):
            for row in zip(plan.labels, before[product][passed:], now[product], strict=False):
                yield Change(what, product, *row)
