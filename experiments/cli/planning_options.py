"""The one set of options that describes a planning problem, for all the planning commands."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import fabsim
import planning
from experiments.cli.arguments import by_product
from experiments.cli.options import DEFAULT_TABLES, StartOptions, TableOptions
from experiments.cli.output import note
from fabsim.errors import InputError

if TYPE_CHECKING:
    from fabsim import Fab
    from planning import Costs, Forecast, PlanningProblem
    from planning.feedback.previous import Previous

DemandFile = Annotated[Path, Parameter(help="The forecast: a table of week, demand and std.")]
# Text, since a value may be given by product; a backlog starts with a minus sign.
_ByProduct = Annotated[str | None, Parameter(allow_leading_hyphen=True)]
_ERROR_PROCESS = ("ar", "arch", "garch")
_NEGATIVES = {
    "each_product": "--all-products",
    "each_week": "--all-weeks",
    "open_end": "--closed-end",
}


@Parameter(name="*", group="Problem")
@dataclass(frozen=True, kw_only=True)
class ProblemOptions:
    """None stands for the default of `PlanningProblem`, or in `replan` for last week's value.

    Attributes:
        fill_rate: The share of demand to meet when it falls due; 0.95 by default.
        each_product: Every product must meet the fill rate, not only all of them together.
        each_week: Every week that a release can still reach must meet the fill rate.
        release: Space a week's lots evenly, as a fab does and by default, or at random.
        stock: Finished lots at the start, negative for a backlog; or by product, as in A=12,B=-3.
        wip_cost: Of a lot in process, per day; or by product. 12 by default.
        stock_cost: Of a finished lot, per day; or by product. 24 by default.
        backlog_cost: Of a lot that is late, per day; or by product. With it, --fill-rate 0 asks
            for the cheapest plan outright.
        change_cost: Per lot of change from one week's releases to the next; or by product.
        last_release: Last week's releases, for --change-cost; or by product.
        costs: A table of week and any of wip_cost, stock_cost, backlog_cost and change_cost, for
            costs that vary by week. Its columns take the place of those options.
        min_release: Lots a week, in all or by product.
        max_release: Lots a week, in all or by product. By default, 95% of capacity, or the fab's
            own rate if that is higher.
        limits: A table of week, min and max, with product if need be. An empty cell keeps the
            default, and equal values fix the week.
        open_end: Ask nothing of the WIP and stock at the end of the horizon.
        deliveries_per_week: Demand falls due at the end of each such part of a week; 1 by default.
        forecast_history: A table of week, forecast and actual, from which the forecast's bias and
            errors are estimated.
        demand_ar: The share of a delivery's forecast error that carries over to the next.
        demand_arch: The ARCH coefficient of the error's variance.
        demand_garch: The GARCH coefficient of the error's variance.
        seed: The same seed gives the same result.
    """

    fill_rate: float | None = None
    each_product: Annotated[bool | None, Parameter(negative=_NEGATIVES["each_product"])] = None
    each_week: Annotated[bool | None, Parameter(negative=_NEGATIVES["each_week"])] = None
    release: Literal["even", "poisson"] | None = None
    stock: _ByProduct = None
    wip_cost: _ByProduct = None
    stock_cost: _ByProduct = None
    backlog_cost: _ByProduct = None
    change_cost: _ByProduct = None
    last_release: _ByProduct = None
    costs: Path | None = None
    min_release: _ByProduct = None
    max_release: _ByProduct = None
    limits: Path | None = None
    open_end: Annotated[bool | None, Parameter(negative=_NEGATIVES["open_end"])] = None
    deliveries_per_week: int | None = None
    forecast_history: Path | None = None
    demand_ar: float | None = None
    demand_arch: float | None = None
    demand_garch: float | None = None
    tables: TableOptions = DEFAULT_TABLES
    seed: int = 0

    def read(
        self,
        source: str,
        demand: "Path | Callable[[Fab], Forecast]",
        start: StartOptions,
        last: "Previous | None" = None,
        **more: Any,
    ) -> "PlanningProblem":
        """Read the fab and the tables. `more` are further arguments of the problem.

        `demand` is the forecast's file, or a function that makes the forecast for the fab.
        """
        from planning.problem.problem import problem_from

        given = {
            name: by_product(f"--{name.replace('_', '-')}", value)
            if isinstance(value, str) and name != "release"
            else value
            for name, value in vars(self).items()
            if value is not None
        }
        fab = fabsim.load_fab(source)
        forecast = demand(fab) if callable(demand) else self._read_forecast(demand, fab, last)
        costs = _read_costs(given, fab, forecast, last)
        given |= {
            "fab": fab,
            "forecast": forecast,
            "start": start.read(fab, forecast.labels),
            "weekly_limits": self.limits and fabsim.read_limits(self.limits, fab, forecast.labels),
            "costs": costs,
            **more,
        }
        return problem_from(last.carry_over(given) if last else given)

    def _read_forecast(self, path: Path, fab: "Fab", last: "Previous | None") -> "Forecast":
        """A history takes the place of last week's AR-GARCH coefficients."""
        given = {name: getattr(self, f"demand_{name}") for name in _ERROR_PROCESS}
        given["deliveries_per_week"] = self.deliveries_per_week
        kept = {"deliveries_per_week"} if self.forecast_history else set(given)
        options = last.inputs.forecast.model_dump(include=kept) if last else {}
        options |= {name: value for name, value in given.items() if value is not None}
        forecast = planning.read_forecast(path, fab, **options, **self.tables.keywords())
        if self.forecast_history:
            period = self.tables.period
            history = planning.read_forecast_history(self.forecast_history, fab, period=period)
            forecast = history.correct(forecast)
            for line in forecast.describe_errors():
                note(f"From the history, {line}")
        return forecast


def _read_costs(
    given: Mapping[str, Any], fab: "Fab", forecast: "Forecast", last: "Previous | None"
) -> "Costs":
    """Each term's column of the table, or else its option, or else last week's rate."""
    from fabsim.files.weeks.order import match_weeks
    from fabsim.files.weeks.weekly import read_weekly

    terms = {f"{term.name}_cost": term.name for term in fields(planning.Costs)}
    rates = {term: given[option] for option, term in terms.items() if option in given}
    if path := given.get("costs"):
        table = read_weekly(path, columns=tuple(terms), products=fab.product_names)
        weeks = match_weeks(table.labels, forecast.labels, names=(str(path), "the forecast"))
        for column, values in table.values.items():
            rates[terms[column]] = dict(zip(table.products, values[weeks].T, strict=True))
    if last:
        rates |= {term: last.cost(term) for term in last.inputs.costs if term not in rates}
    return planning.Costs(**rates)


def check_folder(out: Path, results: Iterable[str], *inputs: Path | None) -> None:
    """Before any long work: the files named `results` need a folder, and must spare the inputs."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; name a folder for the results")
    written = {(out / name).resolve() for name in results}
    for path in inputs:
        if path is not None and path.resolve() in written:
            raise InputError(f"{path}: the results would replace this input; choose another --out")


def command_options(command: Callable[..., object], given: Mapping[str, Any]) -> Iterator[str]:
    """The words that repeat a command: its options, of those `given`, that are not defaults."""
    for name, parameter in signature(command).parameters.items():
        if name in ("fab", "restart", "jobs", "json"):
            continue
        values, defaults = {name: given[name]}, {name: parameter.default}
        if is_dataclass(given[name]):
            values, defaults = _flattened(given[name]), _flattened(parameter.default)
        for key, value in values.items():
            if value != defaults[key]:
                yield _NEGATIVES[key] if value is False else f"--{key.replace('_', '-')}"
                if not isinstance(value, bool):
                    yield str(value)


def _flattened(options: Any) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in vars(options).items():
        flat |= _flattened(value) if is_dataclass(value) else {name: value}
    return flat


DEFAULT_PROBLEM = ProblemOptions()
