"""The search for the replanning rule, by L-BFGS on the linearised metamodel.

The variables are the change in the plan's cumulative releases, the gains and the WIP weights. The
fill rates and the terminal condition enter by an augmented Lagrangian. The slopes of the cost are
finite differences of `Accounts`, so a new term needs nothing here; they are then carried back
through the weeks exactly. Costs count in weeks that one lot is held.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from planning.feedback.context import PolicyContext
from planning.feedback.linearised import LinearisedFab, Response, Series
from planning.feedback.loop import close_loop
from planning.feedback.rule import FeedbackRule, State, carry_over
from planning.feedback.terminal_condition import TerminalFloor
from planning.problem.accounting import DAYS_PER_WEEK, Outcomes
from planning.problem.costs import QUANTITIES
from planning.problem.release_limits import ReleaseLimits
from planning.problem.values import Lots
from planning.search.context import Stream

_ITERATIONS = 8  # of L-BFGS, between two updates of the prices
_MOST_WIP_WEIGHT = 0.7
# A lot short is priced at no more than this many weeks in stock, over the share that may be
# short. A target that is out of reach would otherwise call for unbounded stock.
_HIGHEST_PRICE = 5.0
_OUT_OF_REACH = 0.005
# Releases that change by their mean in every week weigh as much as this share of the cost, for
# each week of lead time: a long line smears out sharp changes, and they buy less.
_SMOOTHING = 0.12
_NUDGE = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class RuleProblem:
    """What sets one search apart from the planning problem.

    Attributes:
        fill_rate: The target on the metamodel.
        counted: The weeks and products whose demand the target is for. Shortages in the others
            are charged the same price, so that the last week to leave it is not neglected.
        gap, spread: The mean and the deviation of a normal lot count that is added to the stock.
    """

    fill_rate: float
    counted: Lots | float = 1.0
    gap: Lots | float = 0.0
    spread: Lots | float = 0.0


class FoundRule(NamedTuple):
    """The result of a search.

    Attributes:
        reached: False if the target is out of reach on the metamodel.
        price: Of a lot short.
        spread: The standard deviation of the inventory position, shaped as the rule's `position`.
    """

    rule: FeedbackRule
    reached: bool
    price: float
    spread: Lots
    response: Response | None = None


def search_rule(
    context: PolicyContext,
    goal: RuleProblem,
    plan: Lots,
    *,
    gain: Lots | float = 0.4,
    wip_weight: Lots | float = 0.0,
    price: float = 3.0,
    rounds: int = 3,
    updates: int = 3,
    response: Response | None = None,
) -> FoundRule:
    """Start from `plan`. Each round samples new paths under the last one's mean releases.

    Args:
        gain, wip_weight, price: First guesses.
        updates: Of the prices, in each round.
        response: By default each round measures it.
    """
    search, given = _Search(context, goal, price), response
    ones = np.ones(plan.shape[1])
    rule, gains = replace(search.first_rule(plan), wip_weight=wip_weight * ones), gain * ones
    for index in range(rounds):
        response = given or Response(context, plan)
        seed, count = context.seed(Stream.RULE) + index, context.paths
        normal = np.random.default_rng(seed).standard_normal((count, len(ones)))
        stock = goal.gap + goal.spread * (normal - normal.mean(0))
        search.fab = LinearisedFab(context, response, plan, seed, count, extra_stock=stock)
        rule = search.centred(rule)[0]
        for _ in range(updates):
            rule, gains = search.descend(rule, gains)
        rule, plan = search.centred(rule)
    return FoundRule(rule, search.reached, float(search.prices.mean()), search.spread, response)


class _Search:
    """The augmented Lagrangian and its multipliers.

    Attributes:
        prices: Of a lot short, for each of the problem's fill rates.
    """

    fab: LinearisedFab
    spread: Lots

    def __init__(self, context: PolicyContext, goal: RuleProblem, price: float) -> None:
        problem, self._context, self.reached = context.problem, context, True
        demand, self._pooled = problem.forecast.mean, problem.pooled
        rates = [table.mean() for table in problem.accounts.rates.values()]
        holding = np.mean(problem.costs.tables(len(demand), problem.forecast.products), (1, 2))
        self._week_held = DAYS_PER_WEEK * float(holding.max() or max(rates, default=1))
        self._counted = goal.counted * np.ones_like(demand)
        self._lots = np.maximum(self._pooled(self._counted * demand), 1)
        self._allowed = 1 - goal.fill_rate
        self._highest = _HIGHEST_PRICE / max(self._allowed, 1e-4)
        self.prices = np.full_like(self._lots, price * (goal.fill_rate > 0))
        self._terminal_prices = np.zeros_like(demand)
        self._unit = np.maximum(context.noise, 0.5)
        # Lots beyond the terminal condition would otherwise cost nothing once they are finished.
        late = np.arange(len(demand))[:, None] + context.lead_weeks >= len(demand)
        self._handed_on = 0.5 * (late & context.terminal)
        # Stands for rounding to whole lots, and takes the kinks out of the limits.
        errors = np.random.default_rng(problem.seed).uniform(
            -0.5, 0.5, (context.paths, *demand.shape)
        )
        self._rounding = errors - errors.mean(0)
        # A limit of 119.7 lots is one of 119, which adds up over weeks at capacity.
        weekly = map(problem.limits.at, range(len(demand)))
        self._most = np.array([_most_whole(limits) for limits in weekly])
        # With an open end, lots that finish too late correct nothing.
        self.shares = 1.0 * ~context.idle
        self.shares[0] *= 1 - problem.accounts.elapsed

    def first_rule(self, plan: Lots) -> FeedbackRule:
        """`plan` without feedback."""
        context, zeros = self._context, np.zeros((len(plan) + 1, plan.shape[1]))
        return FeedbackRule(
            plan=plan,
            position=zeros,
            wip=zeros,
            gain=zeros[1:],
            wip_weight=zeros[0],
            carry_over=carry_over(context),
            line_yield=context.problem.line_yield,
        )

    def centred(self, rule: FeedbackRule) -> tuple[FeedbackRule, Lots]:
        """The same rule in terms of its mean course on these paths, and its mean releases."""
        orders, states, wanted = self._run(rule)
        self.spread = states.position.std(0)
        means = {"position": states.position.mean(0), "wip": states.good_wip.mean(0)}
        return replace(rule, plan=wanted.mean(0), **means), orders.mean(0)

    def descend(self, rule: FeedbackRule, gains: Lots) -> tuple[FeedbackRule, Lots]:
        """Some steps at today's prices, which are then updated."""
        weeks, products = rule.plan.shape
        # In these units the objective is about equally curved in all directions.
        units = np.sqrt(self._unit) * np.ones((weeks + 2, 1))
        units[weeks:] = 2 / np.sqrt(weeks * self._unit)
        low, high = np.full((2, weeks + 2, products), [[[-np.inf]], [[np.inf]]])
        low[weeks:], high[weeks], high[-1] = 0, 1, _MOST_WIP_WEIGHT

        def rule_at(flat: Lots) -> FeedbackRule:
            point = flat.reshape(units.shape) * units
            moved = rule.shifted(point[:weeks])
            return replace(moved, gain=self.shares * point[weeks], wip_weight=point[-1])

        values: list[float] = []

        def objective(flat: Lots) -> tuple[float, Lots]:
            value, slopes = self.lagrangian(rule_at(flat))
            values.append(value)
            # From the first value, so that the stopping rule is blind to costs that cannot change.
            return value - values[0], (slopes * units).ravel()

        start = (np.vstack([np.zeros_like(rule.plan), gains, rule.wip_weight]) / units).ravel()
        self.prepare(rule_at(start))
        found = minimize(
            objective,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((low / units).ravel(), (high / units).ravel()),
            options={"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 2e-3, "maxls": 10},
        ).x
        best = rule_at(found)
        orders = self._run(best)[0]
        outcomes = self.fab.settle(orders)
        self.prices = self._shortage_charge(outcomes)[1]
        self._terminal_prices = self._terminal_charge(orders, outcomes)[1]
        self.reached = bool(self._unfilled(outcomes).max() <= self._allowed + _OUT_OF_REACH)
        self.reached |= bool(self.prices.max() < self._highest / 2)
        return best, (found.reshape(units.shape) * units)[weeks]

    def _run(self, rule: FeedbackRule) -> tuple[Lots, State, Lots]:
        wanted = []

        def decide(week: int, state: State) -> Lots:
            wanted.append(rule.releases(week, state) + self._rounding[:, week])
            return np.asarray(np.minimum(wanted[-1], self._most[week]))

        orders, states = close_loop(self._context, self.fab, decide, ReleaseLimits.clip)
        return orders, states, np.stack(wanted, axis=1)

    def prepare(self, rule: FeedbackRule) -> None:
        """Fix what changes little during a descent."""
        context, fab = self._context, self.fab
        orders, states, _ = self._run(rule)
        wip, supply = (fab.series(orders - fab.nominal, s) for s in (Series.WIP, Series.SUPPLY))
        outcomes = fab.outcomes(wip, supply, orders)
        costs, span = self._weekly_costs(outcomes), context.accounts.intervals_per_week
        by_wip = np.zeros_like(wip)
        more = self._weekly_costs(fab.outcomes(wip + _NUDGE, supply, orders))
        by_wip[:, 1:] = np.repeat((more - costs) / _NUDGE / span, span, axis=1)
        self._through_wip = fab.response.transposed(by_wip, Series.WIP)
        jagged = orders + np.arange(orders.shape[1])[:, None] % 2
        self._orders_cost = (self._weekly_costs(fab.outcomes(wip, supply, jagged)) != costs).any()

        demanded = self._pooled(self._counted * outcomes.mean_demand)
        self._weights = 1 / np.maximum(
            demanded.mean(0) if context.problem.each_week else demanded, 1
        )
        self._floor = TerminalFloor(context, orders, states.position[:, :-1])
        usual = np.maximum(context.need.mean(0), 1)
        scale = _SMOOTHING * context.lead_weeks * costs.mean((0, 1)) / usual
        self._trust = scale / usual
        self._smoothing = scale / usual * (self.shares[1:] * self.shares[:-1] == 1)

    def _weekly_costs(self, outcomes: Outcomes) -> Lots:
        terms = (QUANTITIES[term](outcomes)[:, 0] * rate for term, rate in outcomes.rates.items())
        return sum(terms, np.zeros_like(outcomes.output)) / self._week_held

    def _unfilled(self, outcomes: Outcomes) -> Lots:
        short = self._pooled(self._counted * outcomes.short[:, 0])
        return np.asarray((short * self._weights).mean(0))

    def _shortage_charge(self, outcomes: Outcomes) -> tuple[float, Lots]:
        excess = (self._unfilled(outcomes) - self._allowed) * self._lots
        stiffness = 4 * np.maximum(self.prices, 1) / (max(self._allowed, 1e-3) * self._lots)
        return _augmented(excess, self.prices, stiffness, self._highest)

    def _terminal_charge(self, orders: Lots, outcomes: Outcomes) -> tuple[float, Lots]:
        lacking = self._floor.lacking(orders, outcomes)
        return _augmented(lacking, self._terminal_prices, 8 / self._unit, 4 * len(lacking))

    def lagrangian(self, rule: FeedbackRule) -> tuple[float, Lots]:
        """Its value, and its slopes in the weeks' cumulative releases, the gain and the weight."""
        fab, span = self.fab, self._context.accounts.intervals_per_week
        orders, states, wanted = self._run(rule)
        wip, supply = (fab.series(orders - fab.nominal, s) for s in (Series.WIP, Series.SUPPLY))
        outcomes = fab.outcomes(wip, supply, orders)
        shortage, prices = self._shortage_charge(outcomes)
        terminal, terminal_prices = self._terminal_charge(orders, outcomes)
        uncounted = (1 - self._counted) * self.prices
        per_lot_short = self._counted * prices * self._lots * self._weights + uncounted
        changes = np.diff(wanted, axis=1)
        paid = self._weekly_costs(outcomes) + uncounted * outcomes.short[:, 0]
        # The linearisation holds near the nominal plan only.
        away = orders.mean(0) - fab.nominal
        paid += self._handed_on * orders.cumsum(1) + self._trust * away**2
        value = (paid.sum() + (self._smoothing * changes**2).sum()) / len(orders)

        def charged(outcomes: Outcomes) -> Lots:
            return np.asarray(self._weekly_costs(outcomes) + per_lot_short * outcomes.short[:, 0])

        # A week's charge depends on its own instants only, so all weeks are nudged at once.
        base, by_supply = charged(outcomes), np.zeros_like(supply)
        for instant in range(1, span + 1):
            more = supply.copy()
            more[:, instant::span] += _NUDGE
            by_supply[:, instant::span] = (charged(fab.outcomes(wip, more, orders)) - base) / _NUDGE
        by_released, by_last_stock = self._floor.slopes(orders, outcomes, terminal_prices)
        by_supply[:, -1] += by_last_stock
        by_order = self._through_wip + fab.response.transposed(by_supply, Series.SUPPLY)
        by_order += (self._handed_on + by_released)[::-1].cumsum(0)[::-1]
        by_order += 2 * self._trust * away
        if self._orders_cost:
            by_order += _by_release(
                lambda lots: charged(fab.outcomes(wip, supply, lots)) - base, orders
            )
        by_wanted = -np.diff(2 * self._smoothing * changes, axis=1, prepend=0, append=0)
        slopes = self._backwards(rule, states, wanted, orders, by_order, by_wanted)
        return float(value) + shortage + terminal, slopes / len(orders)

    def _backwards(
        self,
        rule: FeedbackRule,
        states: State,
        wanted: Lots,
        orders: Lots,
        by_order: Lots,
        by_wanted: Lots,
    ) -> Lots:
        """The chain rule, from the last week: a lot more now is a smaller gap in later weeks."""
        fab, limits, weeks = self.fab, self._context.problem.limits, len(rule.plan)
        slopes, later = np.zeros((weeks + 3, orders.shape[2])), np.zeros_like(orders[:, 0])
        for week in reversed(range(weeks)):
            capped = np.minimum(wanted[:, week], self._most[week])
            slope = by_wanted[:, week] + (capped == wanted[:, week]) * _through_limits(
                limits.at(week), capped, orders[:, week], by_order[:, week] + later
            )
            state = State(*(each[:, week] for each in states))
            by_gap = slope * rule.gain[week] / rule.line_yield
            later -= by_gap * (1 - rule.wip_weight) * rule.line_yield
            by_stock = -(by_gap * rule.wip_weight)[:, None]
            by_order += fab.response.transposed(by_stock, Series.SUPPLY, fab.instant(week))
            slopes[week + 1] += slope.sum(0)
            slopes[week] -= (slope * (1 - rule.gain[week])).sum(0)
            slopes[-2] += (
                self.shares[week] * (slope * rule.gap(week, state)).sum(0) / rule.line_yield
            )
            slopes[-1] += (by_gap * (state.good_wip - rule.wip[week])).sum(0)
        return slopes[1:]


def _augmented(excess: Lots, prices: Lots, stiffness: Lots, most: float) -> tuple[float, Lots]:
    """The charge for constraints `excess` ≤ 0, and its slopes: new prices, from 0 to `most`."""
    new = np.clip(prices + stiffness * excess, 0, most)
    return float((new * excess - (new - prices) ** 2 / (2 * stiffness)).sum()), new


def _by_release(extra_charge: Callable[[Lots], Lots], orders: Lots) -> Lots:
    """Slopes of weekly charges that depend on a week's releases and on the week before's."""
    slopes = np.zeros_like(orders)
    for weeks in (np.s_[:, ::2], np.s_[:, 1::2]):
        more = orders.copy()
        more[weeks] += _NUDGE
        charge = extra_charge(more) / _NUDGE
        charge[:, :-1] += charge[:, 1:].copy()
        slopes[weeks] = charge[weeks]
    return slopes


def _most_whole(limits: ReleaseLimits) -> Lots:
    """The most whole lots that the shared limits leave each product on its own."""
    each = np.divide(
        limits.room[:, None],
        limits.weights,
        out=np.full(limits.weights.shape, np.inf),
        where=limits.weights > 0,
    )
    return np.asarray(np.floor(each.min(0, initial=np.inf) + 1e-6))


def _through_limits(limits: ReleaseLimits, wanted: Lots, allowed: Lots, slopes: Lots) -> Lots:
    """From slopes in the lots that are released to slopes in those that were wanted."""
    if (cut := (np.abs(wanted - allowed) > 1e-9).any(1)).any():
        nudged = limits.clip(wanted[cut] + 1e-6 * np.eye(wanted.shape[1])[:, None])
        slopes[cut] = np.einsum("qrp,rp->rq", (nudged - allowed[cut]) / 1e-6, slopes[cut])
    return slopes
