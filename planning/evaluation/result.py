"""A plan's evaluation. Half-widths are those of 95% intervals, and NaN for one replication."""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Band:
    """Lots at each week's end: the 5% quantile, the mean and the 95% quantile."""

    low: tuple[float, ...]
    mean: tuple[float, ...]
    high: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Weekly:
    """A plan's WIP, stock and service, week by week.

    Attributes:
        stock: Finished lots after the week's last delivery; negative for a backlog.
        output: The mean number of good lots finished.
        shortage_chance: The probability that some delivery of the week falls short.
        fill_rate: 1 − E[lots short] / E[lots demanded] of the week.
    """

    wip: Band
    stock: Band
    output: tuple[float, ...]
    shortage_chance: tuple[float, ...]
    fill_rate: tuple[float, ...] = ()
    fill_rate_halfwidth: tuple[float, ...] = ()


@dataclass(frozen=True, kw_only=True)
class ProductEvaluation:
    """One product's part of the cost, and its own fill rate."""

    mean_cost: float
    mean_cost_halfwidth: float
    fill_rate: float
    fill_rate_halfwidth: float
    weekly: Weekly = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The cost and service of a plan over its horizon.

    Attributes:
        method: The sampler's name: ``des`` for the simulator, else the metamodel's.
        replications: Paths of the fab.
        demand_draws: Draws of the demand for each path.
        std_cost: The standard deviation of the cost that one future may bring.
        fill_rate: The expected share of the demand that is met when it falls due.
        costs: The parts of `mean_cost`, by the terms of `Costs`.
        wip_cost, stock_cost: Two of those.
        weekly: Of all products together.
    """

    method: str
    replications: int
    demand_draws: int
    mean_cost: float
    mean_cost_halfwidth: float
    std_cost: float
    std_cost_halfwidth: float
    fill_rate: float
    fill_rate_halfwidth: float
    wip_cost: float
    stock_cost: float
    costs: dict[str, float] = field(default_factory=dict, repr=False)
    products: dict[str, ProductEvaluation] = field(repr=False)
    weekly: Weekly = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)
