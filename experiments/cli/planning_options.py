"""The demand, cost and release-limit options that the planning commands share."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, is_dataclass
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import planning
from fabsim.errors import InputError

if TYPE_CHECKING:
    from fabsim import Fab
    from planning import Costs, Forecast

DemandFile = Annotated[Path, Parameter(help="The forecast: a table of week, demand and std.")]
FillRate = Annotated[
    float, Parameter(help="The share of demand to meet when it falls due, as in 0.95.")
]
# Text, since a value may be given by product; a backlog starts with a minus sign.
_ByProduct = Annotated[str, Parameter(allow_leading_hyphen=True)]


@Parameter(name="*", group="Demand")
@dataclass(frozen=True, kw_only=True)
class DemandOptions:
    """When demand falls due, and the law of the forecast's error.

    Attributes:
        deliveries_per_week: Demand falls due at the end of each such part of a week.
        demand_ar: The share of a delivery's forecast error that carries over to the next.
        demand_arch: The ARCH coefficient of the error's variance.
        demand_garch: The GARCH coefficient of the error's variance.
    """

    deliveries_per_week: int = 1
    demand_ar: float = 0.0
    demand_arch: float = 0.0
    demand_garch: float = 0.0

    def read(self, path: Path, fab: "Fab") -> "Forecast":
        return planning.read_forecast(
            path,
            fab,
            deliveries_per_week=self.deliveries_per_week,
            ar=self.demand_ar,
            arch=self.demand_arch,
            garch=self.demand_garch,
        )


@Parameter(name="*", group="Costs and stock")
@dataclass(frozen=True, kw_only=True)
class CostOptions:
    """Holding costs and the starting stock. Each number may be given by product: A=12,B=15.

    Attributes:
        wip_cost: Of a lot in process, per day; or by product, as in A=12,B=15.
        stock_cost: Of a finished lot, per day; or by product.
        costs: A table of week, wip_cost and stock_cost, for costs that vary by week. Its columns
            take the place of the two options.
        stock: Finished lots at the start, negative for a backlog; or by product.
    """

    wip_cost: _ByProduct = "12"
    stock_cost: _ByProduct = "24"
    costs: Path | None = None
    stock: _ByProduct = "0"

    def read(self, fab: "Fab", forecast: "Forecast") -> "Costs":
        values: dict[str, Any] = {
            "wip_cost": by_product("--wip-cost", self.wip_cost),
            "stock_cost": by_product("--stock-cost", self.stock_cost),
        }
        if self.costs is not None:
            from fabsim.files.weeks.order import match_weeks
            from fabsim.files.weeks.weekly import read_weekly

            table = read_weekly(self.costs, columns=tuple(values), products=fab.product_names)
            weeks = match_weeks(
                table.labels, forecast.labels, names=(str(self.costs), "the forecast")
            )
            for column, rates in table.values.items():
                values[column] = dict(zip(table.products, rates[weeks].T, strict=True))
        return planning.Costs(wip=values["wip_cost"], stock=values["stock_cost"])

    def starting_stock(self) -> float | dict[str, float]:
        return by_product("--stock", self.stock)


@Parameter(name="*", group="Limits")
@dataclass(frozen=True, kw_only=True)
class LimitOptions:
    """What a plan may release, and what it must leave behind.

    Attributes:
        min_release: Lots a week, in all or by product, as in A=20,B=10.
        max_release: Lots a week, in all or by product. By default, 95% of capacity, or the fab's
            own rate if that is higher.
        open_end: Ask nothing of the closing WIP and stock.
    """

    min_release: _ByProduct = "0"
    max_release: str | None = None
    open_end: bool = False

    def read(self) -> dict[str, Any]:
        """The keyword arguments of `planning.optimize` and its like."""
        most = self.max_release
        return {
            "min_release": by_product("--min-release", self.min_release),
            "max_release": None if most is None else by_product("--max-release", most),
            "open_end": self.open_end,
        }


def by_product(option: str, text: str) -> float | dict[str, float]:
    """Read ``12`` or ``A=12,B=15``."""
    try:
        if "=" not in text:
            return float(text)
        pairs = [part.rsplit("=", 1) for part in text.split(",") if part.strip()]
        values = {name.strip(): float(number) for name, number in pairs}
    except ValueError:
        raise InputError(
            f"{option} is {text[:80]!r}: use a number such as 12.5, or numbers by product such "
            "as A=12,B=15"
        ) from None
    if len(values) < len(pairs):
        raise InputError(f"{option} is {text[:80]!r}: give each product once")
    return values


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
            values, defaults = asdict(given[name]), asdict(parameter.default)
        for key, value in values.items():
            if value != defaults[key]:
                yield f"--{key.replace('_', '-')}"
                if value is not True:
                    yield str(value)


DEFAULT_DEMAND = DemandOptions()
DEFAULT_COSTS = CostOptions()
DEFAULT_LIMITS = LimitOptions()
