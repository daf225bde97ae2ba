"""From paths of a fab and draws of demand to cost and fill rate (Li 2015, section 6.1)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fabsim.errors import InputError, warn
from fabsim.limits import MAX_LOTS_IN_PROCESS
from fabsim.sampling import Paths
from planning.problem import accounting_kernel
from planning.problem.costs import LABELS, QUANTITIES, Costs
from planning.problem.forecast import Forecast
from planning.problem.values import ByProduct, Lots, check_products, checked_number

DAYS_PER_WEEK = 7

_NOTABLE_EXCESS = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcomes:
    """What came of each path against each of its draws of demand, in money and lots.

    Arrays have the shape (replications, draws, weeks, products), with one draw where demand plays
    no part, unless said otherwise.

    Attributes:
        wip_days, stock_days, backlog_days: Lots times days.
        short: The demand that was not met when it fell due.
        initial_wip: Shape (replications, products).
        wip, output: At each week's end and in each week, shape (replications, weeks, products).
        demand: Shape (replications, draws, deliveries, products).
        stock: At the start, by product.
        rates: Of each cost term that is charged, shape (weeks, products).
    """

    wip_days: Lots
    stock_days: Lots
    backlog_days: Lots
    short: Lots
    initial_wip: Lots
    wip: Lots
    output: Lots
    demand: NDArray[np.float32]
    stock: Lots
    rates: Mapping[str, NDArray[np.float64]]

    @cached_property
    def costs(self) -> dict[str, NDArray[np.float64]]:
        """Each term's Σ rate · quantity, shape (replications, draws or 1, products)."""
        return {
            term: np.einsum("rdwp,wp->rdp", QUANTITIES[term](self), rates)
            for term, rates in self.rates.items()
        }

    @property
    def product_cost(self) -> NDArray[np.float64]:
        """The sum of all terms (Li 2015, eq. 6.6), shape (replications, draws, products)."""
        return sum(self.costs.values(), np.zeros_like(self.short[:, :, 0]))

    @property
    def cost(self) -> NDArray[np.float64]:
        """Of all products, shape (replications, draws)."""
        return np.asarray(self.product_cost.sum(-1))

    @cached_property
    def totals(self) -> tuple[Lots, Lots]:
        """Lots short and lots demanded over all weeks, shape (replications, draws, products)."""
        return np.einsum("rdwp->rdp", self.short), self.demand.sum(2, dtype=np.float64)

    @property
    def fill_rate(self) -> NDArray[np.float64]:
        """1 − lots short / lots demanded (Li 2015, eq. 6.7), shape (replications, draws)."""
        short, demanded = self.totals
        return np.asarray(1 - short.sum(-1) / np.maximum(demanded.sum(-1), 1))

    @property
    def finite(self) -> bool:
        """False if a metamodel's paths have diverged."""
        return bool(np.isfinite(self.wip_days).all() and np.isfinite(self.output).all())

    def net_stock(self) -> NDArray[np.float64]:
        """Stock less backlog at each week's end, shape (replications, draws, weeks, products)."""
        per_week = self.demand.shape[2] // self.output.shape[1]
        owed = self.demand.cumsum(2, dtype=np.float64)[:, :, per_week - 1 :: per_week]
        return np.asarray(self.stock + self.output.cumsum(1)[:, None] - owed)


class Accounts:
    """The cost and service accounting of one planning problem, for any paths of its fab.

    WIP and stock are counted at the end of each interval, after any delivery that is due then.
    A delivery that is due within an interval may draw on that share of the interval's output.
    A backlog is served first. Products that the forecast leaves out load the fab, but they are
    neither charged nor counted.

    Attributes:
        forecast: With its products in the fab's order, as every array here has them.
        columns: Where those products are among the fab's.
        stock: Finished lots at the start, by product; negative for a backlog.
    """

    def __init__(
        self,
        products: Sequence[str],
        intervals_per_week: int,
        forecast: Forecast,
        costs: Costs | None = None,
        stock: ByProduct = 0,
    ) -> None:
        if not isinstance(forecast, Forecast):
            raise InputError("the forecast must be a Forecast, as in Forecast({'A': [80, 95]})")
        if not isinstance(costs, Costs | None):
            raise InputError("the costs must be Costs, as in Costs(wip=12, stock=24)")
        self.forecast = forecast.ordered_as(products)
        _check_cut_off(self.forecast)
        self.costs = costs or Costs()
        self.columns = np.array([products.index(name) for name in self.forecast.products])
        self.stock = _starting_stock(stock, self.forecast)
        self.intervals_per_week = intervals_per_week
        self._shape = (forecast.weeks * intervals_per_week, len(products))
        for term, cost in self.costs.as_dict().items():
            if isinstance(cost, Mapping):
                check_products(f"the {LABELS[term]} cost", cost, products)
        rates = self.costs.rates(forecast.weeks, self.forecast.products)
        self.rates = {term: table for term, table in rates.items() if table.any()}

    def demand(
        self, *, seed: int, replications: int, first: int = 0, draws: int = 1
    ) -> NDArray[np.float32]:
        """Each replication's own draws, shape (replications, draws, deliveries, products)."""
        lots = self.forecast.sample(
            seed=seed, replications=replications * draws, first=first * draws
        )
        return lots.reshape(replications, draws, *lots.shape[1:])

    def settle(self, paths: Paths, demand: NDArray[np.float32]) -> Outcomes:
        """Meet `demand` from the paths' output. Without an axis of draws, each path has one."""
        demand = np.require(demand[:, None] if demand.ndim == 3 else demand, np.float32, ("C", "W"))
        self._check_shapes(paths, demand)
        count, draws, _, products = demand.shape
        weeks, week = self.forecast.weeks, self.intervals_per_week
        supply = np.zeros((count, products, weeks * week + 1))
        supply[..., 1:] = paths.departures.transpose(0, 2, 1)[:, self.columns]
        supply[..., 0] = self.stock
        np.cumsum(supply, axis=-1, out=supply)
        stock, backlog, short = np.zeros((3, count, draws, weeks, products))
        accounting_kernel.meet_demand(supply, demand, 0, stock, backlog, short, np.empty(draws))
        wip = np.asarray(paths.wip.transpose(0, 2, 1)[:, self.columns], np.float64)
        in_process = wip[..., 1:].reshape(count, 1, products, weeks, week).sum(-1).mT
        days = DAYS_PER_WEEK / week
        return Outcomes(
            wip_days=in_process * days,
            stock_days=np.multiply(stock, days, out=stock),
            backlog_days=np.multiply(backlog, days, out=backlog),
            short=short,
            initial_wip=wip[..., 0],
            wip=wip[..., week::week].mT,
            output=np.diff(supply[..., ::week]).mT,
            demand=demand,
            stock=self.stock,
            rates=self.rates,
        )

    def _check_shapes(self, paths: Paths, demand: NDArray[np.float32]) -> None:
        """The kernel trusts these, and a sampler may be the user's own."""
        intervals, products = self._shape
        deliveries = self.forecast.weeks * self.forecast.deliveries_per_week
        count = len(demand)
        for name, found, needed in (
            ("demand", demand.shape[2:], (deliveries, len(self.columns))),
            ("paths' WIP", paths.wip.shape, (count, intervals + 1, products)),
            ("paths' departures", paths.departures.shape, (count, intervals, products)),
        ):
            if found != needed:
                raise InputError(f"the shape of the {name} is {found}, but {needed} is needed")


def _check_cut_off(forecast: Forecast) -> None:
    """The usual cause is a week's deviation given for each of several deliveries."""
    totals = forecast.mean.sum(0)
    for name, total, excess in zip(forecast.products, totals, forecast.excess(), strict=True):
        if excess > max(_NOTABLE_EXCESS * total, 1):
            warn(
                f"the std of {name!r} is so large beside one delivery's mean that demand, which "
                f"cannot be negative, averages {total + excess:,.0f} lots instead of {total:,.0f}; "
                "std is for one delivery, so divide a week's by √(deliveries a week)"
            )


def _starting_stock(stock: ByProduct, forecast: Forecast) -> NDArray[np.float64]:
    bounds = -MAX_LOTS_IN_PROCESS, MAX_LOTS_IN_PROCESS
    if isinstance(stock, Mapping):
        check_products("the starting stock", stock, forecast.products)
        return np.array(
            [
                checked_number(f"the starting stock of {name!r}", stock.get(name, 0), *bounds)
                for name in forecast.products
            ]
        )
    total = checked_number("the starting stock", stock, *bounds)
    if total and len(forecast.products) > 1:
        warn(
            f"the starting stock of {total:g} lots is shared among the products in proportion "
            "to their demand; give it by product to say otherwise"
        )
    return total * forecast.mix
