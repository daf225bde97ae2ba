"""Fixed-lead-time MRP, and the three controllers of `planning.control`, as release policies.

The papers' plants have a fixed lead time, no limits and, but for IMC, no forecast. On a fab each
controller gets the same help: it releases the forecast a lead time ahead, sets up its safety
stock at once, and counts WIP. What is left to it is how to answer surprises. It
works in good lots, which the line yield turns into lots to release.
"""

import functools
from dataclasses import dataclass, field

import numpy as np

from fabsim.limits import MAX_LOTS_PER_WEEK, check_count, check_number
from planning.control.ddgpc import Ddgpc
from planning.control.imc import MAX_LAMBDA, Imc, ImcController
from planning.control.mpc import Mpc
from planning.control.network import MAX_VARIABLES, Network
from planning.control.replenishment import Replenishment
from planning.feedback.policy import Observation
from planning.problem.values import Lots


def mrp(now: Observation) -> Lots:
    """Net requirements at a fixed lead time, with a constant safety stock."""
    return np.asarray((now.need[0] + now.safety - now.surplus) / now.line_yield)


@dataclass(frozen=True, kw_only=True)
class ImcPolicy:
    """Internal model control, with the forecast trusted and surprises filtered.

    The controller sees the stock that there would be if lots took their whole weeks of lead
    time exactly. Its model is then right however congested the fab is, so it cannot go unstable.

    Attributes:
        lambda_d: The feedback's time constant, in lead times (the week of release included).
    """

    lambda_d: float = 1.2

    def __post_init__(self) -> None:
        check_number("lambda_d", self.lambda_d, 0, 100)

    def __call__(self, now: Observation) -> Lots:
        if not now.memory:
            lead = min(int(now.lead_weeks.mean()), 365)
            lambda_d = min(self.lambda_d * (lead + 1), MAX_LAMBDA)
            imc = Imc(lead_time=lead, forecast_horizon=lead, lambda_d=lambda_d, lambda_r=0)
            now.memory.update(controller=ImcController(imc), on_the_way=[0.0] * lead)
        need, on_the_way, good = now.need[0], now.memory["on_the_way"], now.line_yield
        extra = now.memory["controller"].step(
            now.surplus - sum(on_the_way),
            [0.0],
            target=now.safety,
            limit=lambda wanted: good * now.limits.clip((need + wanted) / good) - need,
        )
        now.memory["on_the_way"] = [*on_the_way, extra][1:]
        return np.asarray((need + extra) / good)


@dataclass(frozen=True, kw_only=True)
class MpcPolicy:
    """Model predictive control of the surplus, which sees weeks above capacity coming.

    Each product is a node. The tuned safety stock takes the place of the demand interval's
    radius, and the products share each week's capacity in proportion to their need.

    Attributes:
        horizon: The weeks that it looks ahead.
        flow_weight: R, against a weight of 1 on the stock.
    """

    horizon: int = 6
    flow_weight: float = 0.001

    def __post_init__(self) -> None:
        check_count("the horizon", self.horizon, 1, MAX_VARIABLES)
        check_number("the flow weight", self.flow_weight, 0, 1e6)

    def __call__(self, now: Observation) -> Lots:
        products = len(now.products)
        horizon = min(self.horizon, len(now.need), MAX_VARIABLES // products)
        need, state = now.need[:horizon], now.surplus - now.safety
        mix = need + 1e-3
        mix[0] = np.maximum(need[0] - state, 0) + 0.1 * mix.mean(0)
        mix /= now.line_yield
        wishes = mix * (MAX_LOTS_PER_WEEK / mix.max(1, keepdims=True))
        most = now.limits.clip(wishes)
        for week, limits in enumerate(now.later_limits[: horizon - 1], 1):
            if limits is not now.limits:
                most[week] = limits.clip(wishes[week])
        mpc = _mpc(products, horizon, self.flow_weight)
        return mpc.move(state, (need, need), most * now.line_yield).flows / now.line_yield


@functools.lru_cache(maxsize=32)
def _mpc(products: int, horizon: int, flow_weight: float) -> Mpc:
    identity, zero, unlimited = np.eye(products), np.zeros(products), np.full(products, np.inf)
    network = Network(
        flows=identity,
        demands=-identity,
        max_stock=unlimited,
        max_flow=unlimited,
        demand_low=zero,
        demand_high=zero,
        horizon=horizon,
        stock_weight=identity,
        shortfall_weight=zero,
        flow_weight=flow_weight * identity,
        target=zero,
        start=zero,
    )
    return Mpc(network)


@dataclass(frozen=True)
class ReplenishPolicy:
    """The replenishment rule, which closes part of the gaps in stock and WIP each week.

    It smooths the forecast's error, not the demand. The fab's lead time replaces the rule's `tp`.
    """

    rule: Replenishment = field(default_factory=lambda: Replenishment(alpha=0.3, tn=1.5, tw=1.5))

    def __call__(self, now: Observation) -> Lots:
        if not len(now.past_demand):
            return mrp(now)
        bias = now.memory.get("bias", 0.0)
        latest = now.past_demand[-1] - now.past_forecast[-1]
        bias = now.memory["bias"] = bias + self.rule.alpha * (latest - bias)
        wip_gap = now.stock - now.surplus + now.lead_weeks * bias
        order = self.rule.order(now.need[0] + bias, now.safety + bias - now.stock, wip_gap)
        return np.asarray(order / now.line_yield)


def _printed_ddgpc() -> Ddgpc:
    return Ddgpc(Replenishment(alpha=0.854, tn=6.1707, tw=4.5889))


@dataclass(frozen=True)
class DdgpcPolicy:
    """DDGPC, which spreads each week's surprise over the weeks that follow.

    Its input is the unexpected fall in the surplus, whether from demand, from random releases or
    from a limit. Its orders add up to that input, so here, unlike in the paper, stock recovers.
    """

    controller: Ddgpc = field(default_factory=_printed_ddgpc)

    def __call__(self, now: Observation) -> Lots:
        if not now.memory:
            now.memory["orders"] = [self.controller.begin() for _ in now.products]
            now.memory["expected"] = now.safety
            return mrp(now)
        surprises = zip(now.memory["orders"], now.memory["expected"] - now.surplus, strict=True)
        extra = np.array([order(float(surprise)) for order, surprise in surprises])
        now.memory["expected"] = now.surplus + extra
        return np.asarray((now.need[0] + extra) / now.line_yield)
