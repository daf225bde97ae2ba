"""From paths of a fab and draws of demand to cost and fill rate (Li 2015, section 6.1)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fabsim.errors import InputError, warn
from fabsim.limits import MAX_LOTS_IN_PROCESS
from fabsim.sampling import Paths, Plan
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
        release_changes: |x[t] − x[t−1]| of the planned releases x.
        short: The demand that was not met when it fell due.
        initial_wip: Shape (replications, products).
        wip, output, removed: Lots in process at each week's end, good lots finished in it, and
            lots finished or scrapped in it; shape (replications, weeks, products).
        demand: Shape (replications, draws, deliveries, products).
        stock: At the start, by product.
        rates: Of each cost term that is charged, shape (weeks, products).
    """

    wip_days: Lots
    stock_days: Lots
    backlog_days: Lots
    release_changes: Lots
    short: Lots
    initial_wip: Lots
    wip: Lots
    output: Lots
    removed: Lots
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
    def weekly_cost(self) -> NDArray[np.float64]:
        """The mean over replications and draws, shape (weeks, products)."""
        terms = (QUANTITIES[term](self).mean((0, 1)) * rates for term, rates in self.rates.items())
        return sum(terms, np.zeros(self.short.shape[2:]))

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
    def mean_demand(self) -> Lots:
        """Over the draws, shape (replications, weeks, products)."""
        lots = self.demand.mean(1, dtype=np.float64)
        return np.asarray(lots.reshape(*self.output.shape[:2], -1, lots.shape[-1]).sum(2))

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
        last_release: Last week's releases by product; NaN where unknown.
        elapsed: The share of the first week that is over. Nothing is charged or due in it.
    """

    def __init__(
        self,
        products: Sequence[str],
        intervals_per_week: int,
        forecast: Forecast,
        costs: Costs | None = None,
        stock: ByProduct = 0,
        *,
        last_release: ByProduct | None = None,
        elapsed: float = 0.0,
    ) -> None:
        check_kinds(forecast, costs)
        self.forecast = forecast.ordered_as(products)
        _check_cut_off(self.forecast)
        self.costs = costs or Costs()
        self.columns = np.array([products.index(name) for name in self.forecast.products])
        self.stock = _by_product(
            "the starting stock", stock, self.forecast, -MAX_LOTS_IN_PROCESS, 0
        )
        last = {} if last_release is None else last_release
        self.last_release = _by_product("the last release", last, self.forecast, 0, np.nan)
        self.elapsed = elapsed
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
        count = self.forecast.deliveries_per_week
        if past := int(self.elapsed * count):
            # The first week's demand is what is still open, so the later deliveries share it.
            owed = lots[:, :count].cumsum(1)
            shared = np.ceil(np.arange(1, count - past + 1) * count / (count - past)).astype(int)
            lots[:, :past] = 0
            lots[:, past:count] = np.diff(owed[:, shared - 1], axis=1, prepend=0)
        return lots.reshape(replications, draws, *lots.shape[1:])

    def planned(self, plan: Plan) -> Lots:
        """The plan's lots, shape (weeks, products); 0 for a product that it leaves out."""
        weekly = plan.lots.reshape(plan.weeks, plan.periods_per_week, -1).sum(1)
        columns = dict(zip(plan.products, weekly.T, strict=True))
        return np.stack(
            [columns.get(name, 0 * weekly[:, 0]) for name in self.forecast.products], -1
        )

    def settle(
        self,
        paths: Paths,
        demand: NDArray[np.float32],
        releases: Lots | None = None,
        extra_stock: Lots | float = 0.0,
    ) -> Outcomes:
        """Meet `demand` from the paths' good output. Without an axis of draws, each path has one.

        Args:
            releases: As planned, shape (weeks, products) or (replications, weeks, products). Only
                a cost of changing them needs them.
            extra_stock: Added to the starting stock.
        """
        demand = np.require(demand[:, None] if demand.ndim == 3 else demand, np.float32, ("C", "W"))
        self._check_shapes(paths, demand)
        count, draws, _, products = demand.shape
        weeks, week = self.forecast.weeks, self.intervals_per_week
        supply = np.zeros((count, products, weeks * week + 1))
        supply[..., 1:] = paths.good.transpose(0, 2, 1)[:, self.columns]
        supply[..., 0] = self.stock + extra_stock
        np.cumsum(supply, axis=-1, out=supply)
        stock, backlog, short = np.zeros((3, count, draws, weeks, products))
        over = min(round(self.elapsed * week), week - 1)
        accounting_kernel.meet_demand(supply, demand, over, stock, backlog, short, np.empty(draws))
        wip = np.asarray(paths.wip.transpose(0, 2, 1)[:, self.columns], np.float64)
        in_process = wip[..., 1:].reshape(count, 1, products, weeks, week).sum(-1).mT
        in_process[:, 0, 0] -= wip[..., 1 : over + 1].sum(-1)
        removed = output = np.diff(supply[..., ::week]).mT
        if paths.supply is not None or paths.scrapped is not None:
            gone = paths.departures if paths.scrapped is None else paths.departures + paths.scrapped
            removed = gone.reshape(count, weeks, week, -1).sum(2, dtype=np.float64)[
                ..., self.columns
            ]
        days = DAYS_PER_WEEK / week
        return Outcomes(
            wip_days=in_process * days,
            stock_days=np.multiply(stock, days, out=stock),
            backlog_days=np.multiply(backlog, days, out=backlog),
            release_changes=np.broadcast_to(self._changes(releases), in_process.shape),
            short=short,
            initial_wip=wip[..., 0],
            wip=wip[..., week::week].mT,
            output=output,
            removed=removed,
            demand=demand,
            stock=self.stock + extra_stock,
            rates=self.rates,
        )

    def _changes(self, releases: Lots | None) -> Lots:
        if "change" not in self.rates:
            return np.zeros(1)
        if releases is None:
            raise ValueError("a cost of changing releases needs the releases")
        return self.release_changes(releases)[:, None]

    def release_changes(self, releases: Lots) -> Lots:
        """|x[t] − x[t−1]|, shape (plans, weeks, products). A short week counts at its rate."""
        rates = np.array(releases, dtype=np.float64, ndmin=3)
        rates[:, 0] /= 1 - self.elapsed
        before = np.where(np.isnan(self.last_release), rates[:, :1], self.last_release)
        return np.asarray(np.abs(np.diff(rates, axis=1, prepend=before)))

    def _check_shapes(self, paths: Paths, demand: NDArray[np.float32]) -> None:
        """The kernel trusts these, and a sampler may be the user's own."""
        intervals, products = self._shape
        deliveries = self.forecast.weeks * self.forecast.deliveries_per_week
        count = len(demand)
        for name, found, needed in (
            ("demand", demand.shape[2:], (deliveries, len(self.columns))),
            ("paths' WIP", paths.wip.shape, (count, intervals + 1, products)),
            ("paths' departures", paths.departures.shape, (count, intervals, products)),
            ("paths' supply", paths.good.shape, (count, intervals, products)),
        ):
            if found != needed:
                raise InputError(f"the shape of the {name} is {found}, but {needed} is needed")


def check_kinds(forecast: object, costs: object) -> None:
    if not isinstance(forecast, Forecast):
        raise InputError("the forecast must be a Forecast, as in Forecast({'A': [80, 95]})")
    if not isinstance(costs, Costs | None):
        raise InputError("the costs must be Costs, as in Costs(wip=12, stock=24)")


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


def _by_product(
    name: str, lots: ByProduct, forecast: Forecast, least: float, absent: float
) -> Lots:
    """A total is shared in proportion to demand."""
    bounds = least, MAX_LOTS_IN_PROCESS
    if isinstance(lots, Mapping):
        check_products(name, lots, forecast.products)
        return np.array(
            [
                checked_number(f"{name} of {each!r}", lots[each], *bounds)
                if each in lots
                else absent
                for each in forecast.products
            ],
            dtype=np.float64,
        )
    total = checked_number(name, lots, *bounds)
    if total and len(forecast.products) > 1:
        warn(
            f"{name} of {total:g} lots is shared among the products in proportion "
            "to their demand; give it by product to say otherwise"
        )
    return total * forecast.mix
