"""The smoothing replenishment rule, as a simulation and as a transfer function.

Gomma, "GA and derivative derived generalized predictive control in reducing bullwhip effect",
equations (9) to (13).
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fabsim.errors import InputError
from fabsim.limits import check_count, check_number
from planning.control.arrays import MAX_PERIODS, Floats, as_series, delayed
from planning.control.transfer import Transfer, largest_root

MAX_LEAD_TIME = 200
MIN_ADJUSTMENT_TIME = 0.01
RECOVERY_BAND = 0.02
# Rounding can put a pole that lies on the unit circle just inside it.
STABLE_BELOW = 1 - 1e-10


@dataclass(frozen=True, eq=False)
class OrderRun:
    """Each period's demand, the order placed at its end, and the net stock then."""

    demand: Floats
    orders: Floats
    stock: Floats

    @property
    def variance_ratio(self) -> float:
        """The variance of these orders over that of this demand; NaN if demand is constant."""
        return float(self.orders.var() / self.demand.var()) if np.ptp(self.demand) else np.nan

    @property
    def recovery(self) -> int | None:
        """After a unit step: the period from which the stock stays near its target, if any."""
        off = np.flatnonzero(np.abs(self.stock - 1) > RECOVERY_BAND)
        first = int(off[-1]) + 1 if len(off) else 0
        return first if first < len(self.stock) else None


def describe_orders(
    transfer: Transfer, step: OrderRun, history: OrderRun | None = None
) -> dict[str, Any]:
    """A rule's bullwhip and step response, and what it does with a history, ready for JSON."""
    result: dict[str, Any] = {
        "variance_ratio": transfer.variance_ratio(),
        "area": transfer.area(),
        "squared_area": transfer.area(squared=True),
        "largest_pole": transfer.largest_pole,
        "recovery": step.recovery,
        "numerator": transfer.numerator.tolist(),
        "denominator": transfer.denominator.tolist(),
        "step_orders": step.orders.tolist(),
        "step_stock": step.stock.tolist(),
    }
    if history is not None:
        result["history_variance_ratio"] = history.variance_ratio
        result["history_orders"] = history.orders.tolist()
        result["history_stock"] = history.stock.tolist()
    return result


def book_orders(demand: Floats, orders: Floats, lead_time: int, rate: float = 0.0) -> OrderRun:
    """The run in which `orders` meet `demand`, after a steady state at `rate`."""
    stock = rate + np.cumsum(delayed(orders - rate, lead_time + 1) - (demand - rate))
    return OrderRun(demand, orders, stock)


def run_orders(
    order: Callable[[float], float], demand: ArrayLike, lead_time: int, rate: float | None
) -> OrderRun:
    """Feed `order` each period's deviation from `rate`, by default the first demand."""
    series = as_series("the demand", demand)
    level = float(series[0]) if rate is None else check_number("the rate", rate, 0, np.inf)
    orders = level + np.array([order(value - level) for value in series.tolist()])
    return book_orders(series, orders, lead_time, level)


def unit_step(periods: int) -> Floats:
    """A demand of 1 in periods 0 to `periods`."""
    return np.ones(check_count("periods", periods, 1, MAX_PERIODS - 1) + 1)


@dataclass(frozen=True, kw_only=True)
class Replenishment:
    """Order the forecast, plus 1/`tn` of the gap in stock, plus 1/`tw` of the gap in WIP.

    With F the exponentially smoothed demand, the order in units is
    ``F + (F − net stock)/tn + (tp·F − WIP)/tw`` (Gomma 2006, eq. 9 and 10).

    Attributes:
        alpha: The weight of the latest demand in the smoothed forecast.
        tn, tw: Periods over which to close the gaps in net stock and in WIP.
        tp: The production lead time. An order arrives ``tp + 1`` periods after it is placed.

    Example:
        >>> Replenishment(alpha=0.5, tn=4, tw=4).simulate([10, 10, 14]).orders.tolist()
        [10.0, 10.0, 14.0]
    """

    alpha: float
    tn: float
    tw: float
    tp: int = 1

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, 1e-4, 1)
        check_number("tn", self.tn, MIN_ADJUSTMENT_TIME, 1e6)
        check_number("tw", self.tw, MIN_ADJUSTMENT_TIME, 1e6)
        check_count("tp", self.tp, 0, MAX_LEAD_TIME)

    def order(self, forecast: float, stock_gap: float, wip_gap: float) -> float:
        """``forecast + stock_gap/tn + wip_gap/tw``. A gap is the target less what there is."""
        return forecast + stock_gap / self.tn + wip_gap / self.tw

    @property
    def _characteristic(self) -> Floats:
        """c(z) / (Tn·Tw), which holds every pole but the forecast's."""
        polynomial = np.zeros(self.tp + 2)
        polynomial[:2] = 1, 1 / self.tw - 1
        polynomial[-1] += 1 / self.tn - 1 / self.tw
        return polynomial

    @property
    def transfer(self) -> Transfer:
        """From demand to orders, with a static gain of 1 (the paper's eq. 11, corrected)."""
        chase = self.alpha * (1 + self.tp / self.tw)
        numerator = np.array([chase + (1 + self.alpha) / self.tn, -chase - 1 / self.tn])
        return Transfer(numerator, np.convolve([1, self.alpha - 1], self._characteristic))

    @property
    def largest_root(self) -> float:
        """Of the feedback loop; the forecast adds a pole at 1 − alpha, which is always stable."""
        return largest_root(self._characteristic)

    @property
    def stable(self) -> bool:
        """Whether every pole lies inside the unit circle."""
        return self.largest_root < STABLE_BELOW

    @property
    def meets_theorem_1(self) -> bool:
        """``tn·tw > |tn − tn·tw| + |tw − tn|``: enough for stability, but not necessary."""
        return self.tn * self.tw > abs(self.tn - self.tn * self.tw) + abs(self.tw - self.tn)

    def check_stable(self) -> None:
        """Raise `InputError`, with a remedy, unless the rule is `stable`."""
        if not self.stable:
            raise InputError(
                f"tn = {self.tn:g} and tw = {self.tw:g} are unstable with tp = {self.tp} (largest "
                f"pole {self.largest_root:.4f}): use tw of 1 or more and tn above tw/2"
            )

    def begin(self) -> Callable[[float], float]:
        """The rule at rest, as a function from each period's demand to its order."""
        pipeline = deque([0.0] * (self.tp + 1))
        stock = forecast = 0.0

        def step(demand: float) -> float:
            nonlocal stock, forecast
            stock += pipeline.popleft() - demand
            forecast += self.alpha * (demand - forecast)
            wip_gap = self.tp * forecast - sum(pipeline)
            pipeline.append(self.order(forecast, forecast - stock, wip_gap))
            return pipeline[-1]

        return step

    def simulate(self, demand: ArrayLike, *, rate: float | None = None) -> OrderRun:
        """Run the rule period by period.

        Args:
            demand: Units in each period.
            rate: The steady demand before the first period; by default the first demand.

        Returns:
            Each period's demand, order and net stock, in units.
        """
        self.check_stable()
        return run_orders(self.begin(), demand, self.tp, rate)

    def step_response(self, periods: int = 100) -> OrderRun:
        """`simulate` a demand that rises from 0 to 1 in period 0, up to period `periods`."""
        return self.simulate(unit_step(periods), rate=0.0)
