"""``fabplan replan``."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import fabsim
import metamodel
import planning
from experiments.cli.options import DEFAULT_START, AsJson, FabSource, Jobs, Seed, StartOptions
from experiments.cli.output import progress_bar, say, say_json, say_table
from experiments.cli.planning_options import (
    CostOptions,
    DemandFile,
    DemandOptions,
    by_product,
    check_folder,
)
from fabsim.errors import InputError

if TYPE_CHECKING:
    from fabsim import Fab
    from planning import Costs, Forecast
    from planning.feedback.previous import Previous
    from planning.feedback.replanning_result import Replanning


@Parameter(name="*", group="Settings, by default last week's")
@dataclass(frozen=True, kw_only=True)
class Settings:
    """As for `fabplan optimize`, whose defaults hold if there is no previous result.

    Attributes:
        fill_rate: The share of demand to meet when it falls due, as in 0.95.
        release: Space a week's lots evenly, or release them at random.
        deliveries_per_week: Demand falls due at the end of each such part of a week.
        demand_ar: The share of a delivery's forecast error that carries over to the next.
        demand_arch: The ARCH coefficient of the error's variance.
        demand_garch: The GARCH coefficient of the error's variance.
        wip_cost: Of a lot in process, per day; or by product, as in A=12,B=15.
        stock_cost: Of a finished lot, per day; or by product.
        costs: A table of costs by week, in place of those two. It is not carried over.
        min_release: Lots a week, in all or by product.
        max_release: Lots a week, in all or by product.
        open_end: Ask nothing of the closing WIP and stock.
    """

    fill_rate: float | None = None
    release: Literal["even", "poisson"] | None = None
    deliveries_per_week: int | None = None
    demand_ar: float | None = None
    demand_arch: float | None = None
    demand_garch: float | None = None
    wip_cost: str | None = None
    stock_cost: str | None = None
    costs: Path | None = None
    min_release: str | None = None
    max_release: str | None = None
    open_end: Annotated[bool | None, Parameter(negative="--closed-end")] = None

    def _given(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def read_forecast(self, path: Path, fab: "Fab", last: "Previous | None") -> "Forecast":
        names = {"deliveries_per_week": "deliveries_per_week"}
        names |= {f"demand_{key}": key for key in ("ar", "arch", "garch")}
        law = {n: getattr(last.inputs.forecast, key) for n, key in names.items()} if last else {}
        return DemandOptions(**law | self._given(*names)).read(path, fab)

    def read_costs(self, fab: "Fab", forecast: "Forecast", last: "Previous | None") -> "Costs":
        given = self._given("wip_cost", "stock_cost", "costs")
        costs = CostOptions(**given).read(fab, forecast)
        if last is None:
            return costs
        # Only a table gives a list of costs by week.
        wip, stock = (
            cost if f"{kind}_cost" in given or isinstance(cost, dict | list) else last.cost(kind)
            for kind, cost in zip(_KINDS, (costs.wip, costs.stock), strict=True)
        )
        return planning.Costs(wip=wip, stock=stock)

    def read(self) -> dict[str, Any]:
        limits = self._given("min_release", "max_release").items()
        options = {name: by_product(f"--{name.replace('_', '-')}", text) for name, text in limits}
        return options | self._given("fill_rate", "release", "open_end")


_KINDS: tuple[Literal["wip", "stock"], ...] = ("wip", "stock")
_LAST_WEEKS = Settings()


def replan(
    fab: FabSource,
    *,
    demand: DemandFile,
    previous: Path | None = None,
    start: StartOptions = DEFAULT_START,
    stock: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    out: Path | None = None,
    model: Path | None = None,
    method: Literal["moments", "flow"] | None = None,
    weeks_passed: int | None = None,
    settings: Settings = _LAST_WEEKS,
    replications: int | None = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Decide this week's starts from today's WIP, stock and forecast, and say what has changed.

    Args:
        previous: The folder that `fabplan optimize` or `fabplan replan` wrote last week.
        stock: Today's finished lots, negative for a backlog; or by product, as in A=12,B=-3.
        out: A new folder for the results, which serves as next week's --previous.
        model: A model from `fabplan fit`. By default the one kept in --previous; without any,
            the simulator stands in, which is slower.
        method: Which metamodel sets the safety levels; by default the better.
        weeks_passed: Since the previous result; by default, as the weeks' labels say.
        replications: Of the simulator, for the outlook. By default they suit the fab's size.
    """
    from metamodel.model import MODEL_FILE
    from planning.feedback.previous import read_previous
    from planning.feedback.replanning_result import RESULT_FILES

    loaded, last = fabsim.load_fab(fab), None
    if previous is not None:
        last, folder = read_previous(previous), previous if previous.is_dir() else previous.parent
        if out is not None and out.resolve() == folder.resolve():
            raise InputError(f"{out}: holds last week's result; choose a new folder for --out")
        if model is None and (folder / MODEL_FILE).is_file():
            model = folder / MODEL_FILE
    if out is not None:
        check_folder(out, (*RESULT_FILES, "report.html"), demand, model, start.wip, settings.costs)
    forecast = settings.read_forecast(demand, loaded, last)
    fitted = None if model is None else metamodel.load_model(model, loaded)
    with progress_bar("Replanning") as progress:
        result = planning.replan(
            loaded,
            forecast,
            fitted,
            previous=last,
            weeks_passed=weeks_passed,
            start=start.read(loaded),
            stock=None if stock is None else by_product("--stock", stock),
            costs=settings.read_costs(loaded, forecast, last),
            **settings.read(),
            method=method,
            replications=replications,
            seed=seed,
            jobs=jobs,
            progress=progress,
        )
    files = []
    if out is not None:
        from experiments.report.replanning import write_replanning_report

        files = [*result.write(out), write_replanning_report(result, out / "report.html")]
        if fitted is not None and not (out / MODEL_FILE).exists():
            fitted.save(out / MODEL_FILE)
            files.append(out / MODEL_FILE)
    if json:
        say_json({**result.as_dict(), "files": list(map(str, files))})
    else:
        _show(result)
        if files:
            say(f"\nWrote {', '.join(file.name for file in files)} to {out}")


def _show(result: "Replanning") -> None:
    from experiments.report.replanning_tables import changes_table, outlook_table, verdict

    for table in (changes_table(result), outlook_table(result)):
        if len(table) > 1:
            say_table(table[0], table[1:])
            say()
    for sentence in (*result.notes, *verdict(result)):
        say(sentence)
