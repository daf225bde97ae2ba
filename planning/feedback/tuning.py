"""Tuning a policy's safety stock: on the metamodel first, and then in the simulator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from fabsim.estimates import Estimate
from fabsim.limits import MAX_REPLICATIONS, check_count
from fabsim.sampling import has_capability
from planning.evaluation.control_variates import controlled_mean
from planning.feedback.context import PolicyContext
from planning.feedback.linearised import LinearisedFab, Response
from planning.feedback.loop import Loop, Trials, run_seconds
from planning.feedback.rule import FeedbackRule, FixedPlan
from planning.feedback.rule_search import FoundRule
from planning.feedback.terminal_condition import TerminalFloor, least_surplus
from planning.problem.problem import PlanningProblem
from planning.problem.release_limits import ReleaseLimits
from planning.problem.values import Lots
from planning.search.context import Stream
from planning.search.safety_stock import SafetyLevel, Trial, find_level, find_levels

_SCORING_SECONDS = 2.5
_MAX_ORDERS = 10_000_000  # replications × weeks × products, which scoring keeps
_CONTROLS_A_RUN, _MOST_CONTROLS, _CONTROL_VALUES = 150, 6_000, 1_500_000
# Paths of the metamodel for a policy that is asked one replication at a time.
_FEW_PATHS = 100
_STEP = 0.25
# With fewer, the simulator's fill rate is too noisy to give a slope.
_MANY_REPLICATIONS = 100
_CORRECTIONS, _TRUSTED_STEP = 4, 0.75
_MARGIN_STEPS, _MARGIN_TOLERANCE = 5, 0.25  # lots
# Of the cost, for each level: enough to choose among levels that the limits make alike.
_TIE_BREAK = 1e-6


class Replications(NamedTuple):
    """For one policy, and roughly the CPU time that they take."""

    tuning: int
    scoring: int
    seconds: float


def choose_replications(context: PolicyContext, scoring: int | None) -> Replications:
    """As many as are asked for, or as suit the fab's size."""
    each = run_seconds(context)
    usual = min(max(round(_SCORING_SECONDS / each), 24), 1_000)
    most = min(_MAX_ORDERS // context.need.size, MAX_REPLICATIONS)
    scoring = min(usual, most) if scoring is None else check_count("replications", scoring, 2, most)
    tuning = max(2 * scoring // 5, min(2 * usual // 3, 300, max(2 * scoring, 16)))
    return Replications(tuning, scoring, each * (1.5 * tuning + scoring) + 1)


class ControlLoop:
    """A linear rule on the metamodel. It meets the simulator's demand, and then far more.

    Its cost and fill rate so show how lucky the simulated replications were. The metamodel's own
    noise would only blur that, unless it comes from Poisson releases, which the two share.
    """

    def __init__(self, loop: Loop, safety: Lots, response: Response, nominal: Lots) -> None:
        self._loop, self._safety, self.response, self._nominal = loop, safety, response, nominal

    def trials(self, stream: Stream, replications: int) -> Trials:
        """For a simulation of so many `replications`."""
        context = self._loop.context
        room = _CONTROL_VALUES // (len(context.instants) * len(self._safety))
        count = min(_CONTROLS_A_RUN * replications, _MOST_CONTROLS, room)
        shared = context.problem.release == "poisson"
        fab = LinearisedFab(
            context,
            self.response,
            self._nominal,
            context.seed(stream),
            count,
            noise=shared and not has_capability(context.metamodel, "discrete_event"),
        )
        return self._loop.run(fab, self._safety)[1]

    def outlook(self, count: int) -> Trials:
        """On so many of the metamodel's paths, with all its noise."""
        context = self._loop.context
        seed = context.seed(Stream.RULE)
        fab = LinearisedFab(context, self.response, self._nominal, seed, count)
        return self._loop.run(fab, self._safety)[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedSafety:
    """A policy's safety stock, and what tuning has learnt of it.

    Attributes:
        safety: Good lots, by product.
        price: What a whole unit of fill rate costs at the margin; 0 if the target does not bind.
        bias: By how much the metamodel's fill rate exceeds the simulator's.
        margin: The `Loop`'s, with which the policy keeps the terminal condition.
    """

    safety: Lots
    found: SafetyLevel
    control: ControlLoop
    price: float = 0.0
    bias: float = 0.0
    margin: Lots | float = 0.0


def fill_rates(problem: PlanningProblem, trials: Trials) -> Lots:
    """Each replication's part in `PlanningProblem.fill_rates`, with a column for each of those."""
    short, demand = problem.pooled(trials.short), problem.pooled(trials.demand)
    demand = np.maximum(demand.mean(0), 1e-9) if problem.each_week else np.maximum(demand, 1)
    return np.asarray(1 - short / demand).reshape(len(short), -1)


def lowest_fill_rate(values: Lots, controls: Lots) -> tuple[int, Estimate]:
    """Which column of `fill_rates` has the lowest controlled mean, and that mean."""
    estimates = map(controlled_mean, values.T, controls.T)
    return min(enumerate(estimates), key=lambda each: each[1].mean)


def untuned(context: PolicyContext, found: FoundRule) -> TunedSafety:
    """For a rule that is to run as it is."""
    loop = Loop(context, "replan", found.rule)
    nominal, safety = _nominal(loop), np.zeros_like(context.noise)
    control = ControlLoop(loop, safety, found.response or Response(context, nominal), nominal)
    return TunedSafety(safety=safety, found=SafetyLevel(0.0, found.reached), control=control)


def tune_safety(
    loop: Loop, replications: int, response: Response | None = None, least: float | None = None
) -> TunedSafety:
    """The safety stock that just meets the target, or more if a backlog cost makes that cheaper.

    Args:
        least: The lowest level to consider, in units of the context's `noise`.
    """
    context, problem = loop.context, loop.context.problem
    linear, nominal = isinstance(loop.policy, FeedbackRule | FixedPlan), _nominal(loop)
    response = response or Response(context, nominal)
    paths = partial(LinearisedFab, context, response, nominal, context.seed(Stream.TUNING))
    fab = paths(context.paths if linear else min(_FEW_PATHS, 3 * replications))
    line = _SafetyLine(loop, fab, least)
    if not linear and context.space.terminal is not None:
        # Lots that are built ahead are held for weeks, and z is then as noisy as the stock.
        builds_ahead = (least_surplus(context, 0.0) > 0).any()
        margin = line.terminal_margin(paths(context.paths) if builds_ahead else fab)
        if margin is not None:
            line = _SafetyLine(loop := replace(loop, margin=margin), fab, least)
    found = line.rough
    control = ControlLoop(loop, line.safety(found.level), response, nominal)
    if not linear:
        twin = Loop(context, loop.name, _nearest_rule(problem, line.run(found.level)[1]))
        control = ControlLoop(twin, 0 * context.noise, response, nominal)
    tuned = TunedSafety(
        safety=line.safety(found.level), found=found, control=control, margin=loop.margin
    )
    if not problem.fill_rate and line.least is not None:
        return tuned

    controls = fill_rates(problem, control.trials(Stream.TUNING, replications))

    @cache
    def measure(level: float) -> Trial:
        runs = loop.simulate(line.safety(level), Stream.TUNING, replications)
        trials = Trials.joined(each for _, each in runs)
        filled = lowest_fill_rate(fill_rates(problem, trials), controls)[1]
        return Trial(level, min(filled.mean, 1), filled.halfwidth, float(trials.cost.sum(1).mean()))

    if found.level == line.least and measure(found.level).fill_rate >= problem.fill_rate:
        return tuned
    if replications < _MANY_REPLICATIONS:
        found = _corrected_level(measure, line.predict, problem.fill_rate, line.bound, found.level)
    else:
        found = find_level(measure, problem.fill_rate, line.bound, found)
    if line.least is not None and found.reached and found.level < line.least:
        found = SafetyLevel(line.least, True, found.halfwidth)
    if linear:
        control = ControlLoop(loop, line.safety(found.level), response, nominal)
    less, more = line.predict(found.level - _STEP), line.predict(found.level + _STEP)
    gain = (more.fill_rate - less.fill_rate) * bool(found.slope)
    return replace(
        tuned,
        safety=line.safety(found.level),
        found=found,
        control=control,
        price=max((more.cost - less.cost) / gain, 0) if gain > 0 else 0.0,
        bias=(line.predict(found.level).fill_rate - problem.fill_rate) * (gain > 0),
    )


class _SafetyLine:
    """A policy on the metamodel as its safety stock varies, in levels of the context's `noise`.

    Attributes:
        least: The level below which none is cheaper; None if less is always cheaper.
        bound: Beyond it, safety stock outweighs all demand: a policy releases its most or least.
        rough: The cheapest level that meets the target on the metamodel.
    """

    def __init__(self, loop: Loop, fab: LinearisedFab, least: float | None) -> None:
        context, problem = loop.context, loop.context.problem
        self._loop, self._fab, self._own = loop, fab, np.zeros_like(context.noise)
        self.run = cache(lambda level: loop.run(fab, self.safety(level)))
        linear = isinstance(loop.policy, FeedbackRule | FixedPlan)
        if problem.each_product and len(self._own) > 1 and not linear:
            self._own = find_levels(self._spare, len(self._own))
        lots = problem.forecast.mean.sum(0) + np.abs(problem.accounts.stock)
        self.bound = 10 + float((lots / np.maximum(context.noise, 0.5)).max())
        self.least = self._cheapest() if least is None else least
        if self.least is None or self.predict(self.least).fill_rate < problem.fill_rate:
            self.rough = find_level(self.predict, problem.fill_rate, self.bound)
        else:
            self.rough = SafetyLevel(self.least, True)

    def safety(self, level: float) -> Lots:
        """Good lots, by product."""
        return (self._own + level) * self._loop.context.noise

    def predict(self, level: float) -> Trial:
        trials = self.run(level)[1]
        filled = float(fill_rates(self._loop.context.problem, trials).mean(0).min())
        return Trial(level, filled, cost=float(trials.cost.sum(1).mean()))

    def terminal_margin(self, fab: LinearisedFab) -> Lots | None:
        """The `Loop.margin` that leaves just the safety stock S; None if it changes nothing."""
        context, level = self._loop.context, self.rough.level
        first = self.run(level) if fab is self._fab else self._loop.run(fab, self.safety(level))
        outcomes, trials = first
        margin = np.zeros_like(self._own)
        for _ in range(_MARGIN_STEPS):
            floor = TerminalFloor(context, trials.orders, trials.position)
            lacking = floor.below_safety(trials.orders, outcomes)
            if np.abs(lacking).max() <= _MARGIN_TOLERANCE:
                break
            margin, before = margin + lacking * context.problem.line_yield, trials.orders
            loop = replace(self._loop, margin=margin)
            outcomes, trials = loop.run(fab, self.safety(level))
            if (trials.orders == before).all():
                break
        return None if (trials.orders == first[1].orders).all() else margin

    def _spare(self, levels: Lots) -> Lots:
        context, problem = self._loop.context, self._loop.context.problem
        filled = fill_rates(problem, self._loop.run(self._fab, levels * context.noise)[1]).mean(0)
        return np.asarray(filled.reshape(-1, len(levels)).min(0) - problem.fill_rate)

    def _cheapest(self) -> float | None:
        if "backlog" not in self._loop.context.problem.accounts.rates:
            return None
        found = minimize_scalar(
            lambda level: self.predict(level).cost * (1 + _TIE_BREAK * abs(level)),
            bounds=(-4, 8),
            options={"xatol": 0.05},
        )
        return float(found.x)


def _corrected_level(
    measure: Callable[[float], Trial],
    predict: Callable[[float], Trial],
    target: float,
    bound: float,
    level: float,
) -> SafetyLevel:
    """The level on the metamodel, once its error at a simulated level nearby is taken off."""
    for _ in range(_CORRECTIONS):
        trial = measure(level)
        goal = target + predict(level).fill_rate - trial.fill_rate
        found = find_level(predict, goal, bound, SafetyLevel(level, False))
        if abs(found.level - level) <= _TRUSTED_STEP:
            break
        level = found.level
    return replace(found, halfwidth=trial.halfwidth)


def _nominal(loop: Loop) -> Lots:
    """Releases near the policy's mean ones."""
    context, policy = loop.context, loop.policy
    if isinstance(policy, FeedbackRule):
        return context.problem.limits.by_week(ReleaseLimits.clip, policy.plan)
    if isinstance(policy, FixedPlan):
        return policy.with_safety(context, 0 * context.noise)
    return np.asarray(context.space.plans((context.space.needed + context.noise / 2)[None])[0])


def _nearest_rule(problem: PlanningProblem, trials: Trials) -> FeedbackRule:
    """The least-squares fit of a policy's releases to its inventory position."""
    orders, position = trials.orders.mean(0), trials.position.mean(0)
    gaps = (position - trials.position) / problem.line_yield
    gain = (gaps * (trials.orders - orders)).sum(0) / np.maximum((gaps**2).sum(0), 1e-9)
    position, none = np.vstack([position, position[-1]]), np.zeros(len(problem.line_yield))
    return FeedbackRule(
        plan=orders,
        position=position,
        wip=np.zeros_like(position),
        gain=gain.clip(0, 1.5),
        wip_weight=none,
        carry_over=none,
        line_yield=problem.line_yield,
    )
