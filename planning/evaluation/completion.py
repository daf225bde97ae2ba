"""When orders and today's lots are out in one replication. Times are in days from time zero."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.clock import MINUTE, WEEK, ticks
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK
from fabsim.sampling import Plan, Start
from fabsim.simulation.simulator import Simulator
from planning.evaluation.orders import Order

Afterwards = Literal["mean", "last", "nothing"]
RUN_OUT_WEEKS = 52
"""How long after the plan's end a replication may go on, for the lots that are still in process."""
_ROUNDING = 1e-6  # lots: ten lots at a yield of 0.9 must cover an order for nine


class Completion(NamedTuple):
    """One replication. What is never out has infinite days.

    Attributes:
        short_lots: The part of each order that is never supplied.
        cut_off: Whether lots that were waited for are still in process after `RUN_OUT_WEEKS`.
    """

    order_days: NDArray[np.float64]
    short_lots: NDArray[np.float64]
    lot_days: NDArray[np.float64]
    scrapped: NDArray[np.bool_]
    cut_off: bool


class CompletionSampler:
    """Runs a plan week by week until all is out that can be. Only lots that leave are kept.

    An order is out at the first t with stock + S(t) ≥ D. S is its product's cumulative good
    output, and D the quantity of this order and of those of its product that are due before it.
    Lots released after the plan's end compete for machines, but are not in S.
    """

    def __init__(
        self,
        simulator: Simulator,
        plan: Plan,
        start: Start,
        orders: Sequence[Order],
        stock: Mapping[str, float],
        afterwards: Afterwards,
    ) -> None:
        """`start` is resolved, and `plan` has no weeks that are over."""
        fab, periods = simulator.fab, plan.periods_per_week
        self._simulator, self._start, self._planned = simulator, start, plan.products
        self._weeks = plan.per_interval(fab.product_names, periods).reshape(plan.weeks, periods, -1)
        later = {
            "mean": self._weeks.mean(0),
            "last": self._weeks[-1],
            "nothing": 0 * self._weeks[0],
        }
        self._later = later[afterwards]
        self._end = (plan.weeks * WEEK - ticks(start.elapsed) - 0.5) / MINUTE
        self._wafers = np.array([product.wafers for product in fab.products])
        lots = start.wip.lots if start.wip else ()
        limit = self._end + RUN_OUT_WEEKS * MINUTES_PER_WEEK  # a longer hold is not waited for
        self._moving = np.array([(lot.hold or 0) < limit for lot in lots], dtype=bool)
        self._quantities = np.array([order.lots for order in orders])
        due = np.array([np.inf if order.due_days is None else order.due_days for order in orders])
        products = np.array([fab.product_names.index(order.product) for order in orders])
        self._needs = np.zeros(len(orders))  # D − stock
        self._queues: dict[int, NDArray[np.intp]] = {}
        self._totals = np.zeros(len(fab.products))
        sequence = np.argsort(due, kind="stable")
        for product in np.unique(products).tolist():
            queue = self._queues[product] = sequence[products[sequence] == product]
            at_hand = stock.get(fab.product_names[product], 0)
            self._needs[queue] = self._quantities[queue].cumsum() - at_hand
            self._totals[product] = self._needs[queue[-1]]

    def sample(self, seed: int, replication: int) -> Completion:
        """The same lots at the same times as `Simulator.run` gives at this address."""
        run = self._simulator.begin(
            self._start, seed=seed, replication=replication, products=self._planned
        )
        weeks, held = len(self._weeks), int((~self._moving).sum())
        lot_days, scrapped = np.full(len(self._moving), np.inf), np.zeros_like(self._moving)
        blocks, supplied, to_come = [], np.zeros_like(self._totals), np.inf
        for week in range(weeks + RUN_OUT_WEEKS):
            rows = run.exits(self._weeks[week] if week < weeks else self._later)
            rows = rows[~(rows["released"] > self._end)]  # a snapshot's lot may have no age
            to_come = run.wip.sum() - held if week == weeks - 1 else to_come - len(rows)
            given = rows[rows["lot"] < len(lot_days)]
            lot_days[given["lot"]] = np.where(given["scrapped"], np.inf, given["finished"])
            scrapped[given["lot"]] = given["scrapped"]
            blocks.append(good := rows[~rows["scrapped"]])
            supplied += np.bincount(good["product"], good["wafers"], len(supplied)) / self._wafers
            waiting = (self._moving & np.isinf(lot_days) & ~scrapped).any()
            if done := not to_come or not (waiting or (supplied < self._totals - _ROUNDING).any()):
                break
        output = np.concatenate(blocks)
        order_days, short = np.zeros((2, len(self._needs)))
        for product, queue in self._queues.items():
            rows, needs = output[output["product"] == product], self._needs[queue]
            supply = np.append(0, rows["wafers"].cumsum() / self._wafers[product])
            times = np.concatenate([[0], rows["finished"], [np.inf]])
            order_days[queue] = times[np.searchsorted(supply, needs - _ROUNDING)]
            short[queue] = np.minimum(needs - supply[-1], self._quantities[queue])
        short[np.isfinite(order_days)] = 0
        return Completion(
            order_days / MINUTES_PER_DAY, short, lot_days / MINUTES_PER_DAY, scrapped, not done
        )
