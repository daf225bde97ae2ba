"""Last week's result, from `optimize` or `replan`, and what has changed since."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from fabsim.errors import InputError, warn
from fabsim.fab.messages import explain, quoted
from fabsim.files.text import read_text
from fabsim.files.weeks.order import week_offset
from fabsim.limits import MAX_WEEKS, check_count
from fabsim.sampling import Plan
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.result_folder import RESULT_FILE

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


class _Start(_Record):
    wip_digest: str | None = None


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


class Previous(_Record):
    """A result's weeks, its settings, and the plan that was taken with its expected course."""

    format_version: Literal[1]
    weeks: list[str]
    inputs: _Inputs
    best: _Outlook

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
        settings = self.inputs.model_dump(exclude={"fab", "start", "forecast", "costs"})
        if given.get("costs") is None:
            settings["costs"] = Costs(**{kind: self.cost(kind) for kind in self.inputs.costs})
        return settings | {name: value for name, value in given.items() if value is not None}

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
    if not same_products or {len(values) for values in series} != {len(previous.weeks)}:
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
