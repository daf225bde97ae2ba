"""One week's decision: last week's rule if it still holds, and else that rule revised."""

import copy
import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from fabsim.fab.calendar import capacity_shares
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.limits import MAX_WEEKS, check_count
from fabsim.sampling import Plan, Sampler, has_capability
from metamodel.model import Model
from planning.feedback.context import PolicyContext, policy_context
from planning.feedback.linearised import Response
from planning.feedback.loop import Loop
from planning.feedback.previous import Previous, RuleRecord
from planning.feedback.rule import FeedbackRule, State, carry_over
from planning.feedback.rule_search import FoundRule, RuleProblem, search_rule
from planning.feedback.tuning import (
    TunedSafety,
    choose_replications,
    fill_rates,
    tune_safety,
    untuned,
)
from planning.problem.forecast import Forecast
from planning.problem.problem import PlanningProblem
from planning.problem.release_limits import ReleaseLimits
from planning.problem.terminal import demand_ahead, following_demand
from planning.problem.values import Lots
from planning.search.stages import quick_plan

# A gap of more deviations than this is no noise: the plan is revised for the excess.
_USUAL_DEVIATIONS = 4
_QUICK_REPLICATIONS, _RESPONSE_WEEKS = 8, 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Decision:
    """This week's starts, and the rule that next week goes on with.

    Attributes:
        plan: This week's starts, then the mean releases of the later weeks.
        basis: ``new``, or what became of last week's rule: ``kept`` or ``revised``.
        gap: By product, the good lots by which the inventory position is below the expected one.
        fill_rate: What the metamodel expects over the horizon, from today's state.
        lead_weeks: By product.
        record: All that next week needs.
        response_age: The weeks since the metamodel's `Response` was measured.
    """

    plan: Plan
    basis: str
    gap: dict[str, float]
    fill_rate: float
    lead_weeks: Lots
    rule: FeedbackRule = field(repr=False)
    record: RuleRecord = field(repr=False)
    tuning: TunedSafety = field(repr=False)
    response_age: int = field(default=0, repr=False)

    @property
    def starts(self) -> dict[str, int]:
        """The lots to release this week, by product."""
        return {name: round(lots[0]) for name, lots in self.plan.by_product().items()}


def decide(
    problem: PlanningProblem,
    model: Model | Sampler | None = None,
    *,
    previous: Decision | None = None,
    weeks_passed: int = 1,
    simulate: bool = True,
    quick: bool = False,
    method: str | None = None,
    jobs: int | None = None,
) -> Decision:
    """The starts of `replan_week` without its outlook, for replaying many weeks quickly.

    Args:
        problem: Today's WIP and stock, and the forecast from this week on.
        previous: The last decision. With one, only the metamodel is run.
        weeks_passed: Since `previous`.
        simulate: Whether the simulator corrects a first week's rule, as in `replan_week`.
        quick: Use fewer paths and steps, and measure the metamodel's response every four weeks.
        model, method, jobs: As for `replan_week`.
    """
    context = policy_context(problem, model, method, jobs, _QUICK_REPLICATIONS if quick else None)
    passed = check_count("the number of weeks passed", weeks_passed, 0, MAX_WEEKS)
    if previous is not None and overlaps(context, previous.record, passed):
        if not quick:
            return next_decision(context, previous.record, passed)
        response, age = previous.tuning.control.response, previous.response_age + passed
        start, record = problem.start, previous.record
        alike = len(record.plan) == problem.forecast.weeks and not (record.elapsed or start.elapsed)
        keep = alike and start.calendar is None and age < _RESPONSE_WEEKS
        decision = next_decision(context, record, passed, 1, 2, response if keep else None)
        return replace(decision, response_age=age * keep)
    return first_decision(context, choose_replications(context, None).tuning * simulate)


def first_rule(
    context: PolicyContext, replications: int, initial: Lots | None = None
) -> tuple[FoundRule, TunedSafety]:
    """The rule around the search's plan, and its safety stock by so many simulated runs.

    Args:
        initial: A plan for the search to start from, besides its own.
    """
    if has_capability(context.metamodel, "discrete_event"):
        # With the simulator in the metamodel's place, a search would take far longer than the rest.
        plan = context.space.plans((context.space.needed + context.noise / 2)[None])[0]
    else:
        plan = quick_plan(context, initial)
    found = search_rule(context, RuleProblem(fill_rate=context.problem.fill_rate), plan)
    # Chasing a target that is out of reach would only pile up stock in the other weeks.
    if found.reached and replications:
        # If the target has no price, less safety stock would break the terminal condition.
        loop, least = Loop(context, "replan", found.rule), None if found.price else 0.0
        return found, tune_safety(loop, replications, found.response, least)
    return found, untuned(context, found)


def first_decision(
    context: PolicyContext, replications: int, last: Previous | None = None, passed: int = 0
) -> Decision:
    """A new rule. The search starts from the `last` plan too, if that is of use."""
    products, initial = context.problem.forecast.products, None
    if last and set(last.best.releases) == set(products) and passed < len(last.weeks):
        tables = last.best.releases, last.inputs.forecast.demand
        releases, demand = (np.transpose([table[name] for name in products]) for table in tables)
        initial = _rolled_forward(context, releases[passed:], demand[passed:])
    found, tuning = first_rule(context, replications, initial)
    found = found._replace(rule=found.rule.with_safety(tuning.safety))
    return _decision(context, found, tuning.bias, "new", 0 * context.noise, tuning)


def overlaps(context: PolicyContext, last: RuleRecord, passed: int) -> bool:
    """Whether the `last` rule is for these products and reaches the first week that is free."""
    same = tuple(last.products) == context.problem.forecast.products
    return same and passed + context.frozen_weeks < len(last.signatures)


def next_decision(
    context: PolicyContext,
    last: RuleRecord,
    passed: int,
    rounds: int = 2,
    updates: int = 3,
    response: Response | None = None,
) -> Decision:
    """Go on with the `last` rule, which is `passed` weeks old.

    A revision plans for the inventory position that the rule expected, and not for today's. The
    gap between them is left to the feedback, which would otherwise lose its damping. The last
    arguments are those of `search_rule`.
    """
    problem = context.problem
    arrays = {name: np.array(getattr(last, name))[passed:] for name in last.WEEKLY}
    spread, demand = arrays.pop("spread"), arrays.pop("demand")
    rule = FeedbackRule(
        **arrays,
        wip_weight=np.array(last.wip_weight),
        carry_over=carry_over(context),
        line_yield=problem.line_yield,
    )
    releases = (np.diff(rule.position, axis=0) + demand) / problem.line_yield
    before, now = last.elapsed * (not passed), problem.accounts.elapsed
    count, frozen = problem.forecast.deliveries_per_week, context.frozen_weeks
    releases[0] *= min((1 - now) / (1 - before), 1)
    demand[0] *= min((count - int(now * count)) / (count - int(before * count)), 1)
    expected = rule.position[1] + demand[0] - problem.line_yield * releases[0]
    gap = expected - context.good_wip - problem.accounts.stock
    # Frozen weeks already hold the corrections that were decided for them.
    committed = problem.limits.by_week(ReleaseLimits.clip, 0 * problem.forecast.mean)[:frozen]
    left = gap - problem.line_yield * (committed - releases[:frozen]).sum(0)
    usual = _USUAL_DEVIATIONS * spread[frozen] + 0.02 * demand.mean(0) + 1
    damped = left.clip(-usual, usual)
    if last.signatures[passed:] == _signatures(context) and (damped == left).all():
        found = FoundRule(rule, last.reached, last.price, spread)
        return _decision(context, found, last.bias, "kept", gap)

    ends = np.arange(1, problem.forecast.weeks + 1)[:, None] - now
    reachable = ends >= context.lead_weeks + frozen + 0.5
    goal = RuleProblem(
        fill_rate=problem.fill_rate and min(problem.fill_rate + last.bias, 1),
        counted=(reachable | ~reachable.any(0) | problem.each_week).astype(np.float64),
        gap=damped,
        spread=spread[frozen],
    )
    found = search_rule(
        context,
        goal,
        _rolled_forward(context, releases, demand, left - damped),
        gain=np.array(last.gain).max(0),
        wip_weight=rule.wip_weight,
        price=last.price,
        rounds=rounds,
        updates=updates,
        response=response,
    )
    found = found._replace(rule=found.rule.with_safety(0 * gap))
    return _decision(context, found, last.bias, "revised", gap)


def _rolled_forward(
    context: PolicyContext, releases: Lots, demand: Lots, extra: Lots | float = 0.0
) -> Lots:
    """`releases` that were planned for `demand`, moved by the change in the forecast.

    Where the forecast has grown, the weeks that were its end release just what is needed.
    """
    forecast, lead, good = context.problem.forecast, context.lead_weeks, context.problem.line_yield
    old = Forecast(dict(zip(forecast.products, demand.T, strict=True)))
    then, now = (
        demand_ahead(each, lead, following_demand(each, lead) * (not context.problem.open_end))[1:]
        for each in (old, forecast)
    )
    shared = np.minimum(old.weeks - np.ceil(lead) * (forecast.weeks > old.weeks), forecast.weeks)
    rows = np.minimum(np.arange(forecast.weeks)[:, None], np.maximum(shared - 1, 0)).astype(int)
    beyond_need = np.take_along_axis(releases.cumsum(0) - then / good, rows, 0)
    # The fixed plan's terminal condition asks for more safety stock than feedback needs.
    space = copy.copy(context.space)
    space.terminal = None
    return np.asarray(space.plans(((now + extra) / good + beyond_need)[None])[0])


def _decision(
    context: PolicyContext,
    found: FoundRule,
    bias: float,
    basis: str,
    gap: Lots,
    tuning: TunedSafety | None = None,
) -> Decision:
    problem, rule = context.problem, found.rule
    tuning = tuning or untuned(context, found)
    outlook = tuning.control.outlook(context.paths)
    lots = np.diff(outlook.orders.mean(0).cumsum(0).round(), axis=0, prepend=0)
    today = State(context.good_wip, context.good_wip, problem.accounts.stock, 0 * gap)
    lots[0] = rule.releases(0, today)
    weekly = vars(rule) | {"spread": found.spread, "demand": problem.forecast.mean}
    return Decision(
        plan=problem.plan(problem.limits.by_week(ReleaseLimits.whole, lots)),
        basis=basis,
        gap=dict(zip(problem.forecast.products, gap.tolist(), strict=True)),
        fill_rate=float(fill_rates(problem, outlook).mean(0).min()) - bias,
        lead_weeks=context.lead_weeks,
        rule=rule,
        record=RuleRecord(
            products=list(problem.forecast.products),
            **{name: weekly[name].tolist() for name in (*RuleRecord.WEEKLY, "wip_weight")},
            reached=found.reached,
            price=found.price,
            bias=bias,
            elapsed=problem.accounts.elapsed,
            signatures=_signatures(context),
        ),
        tuning=replace(tuning, safety=0 * gap, price=0.0),
    )


def _signatures(context: PolicyContext) -> list[str]:
    """For each week, a digest of all that its part of the rule depends on but the state."""
    problem, forecast = context.problem, context.problem.forecast
    flags = "fill_rate", "each_product", "each_week", "release", "open_end"
    settings = [
        problem.fab.fingerprint,
        context.metamodel.name,
        *(getattr(problem, f) for f in flags),
    ]
    settings += forecast.deliveries_per_week, forecast.ar, forecast.arch, forecast.garch
    settings.append(forecast.describe_errors())
    capacity = capacity_shares(
        problem.fab, problem.start.calendar, forecast.weeks, MINUTES_PER_WEEK
    )
    rates, digests = problem.costs.rates(forecast.weeks, forecast.products), []
    for week in range(forecast.weeks):
        limits = problem.limits.at(week)
        parts = [table[week] for table in (forecast.mean, forecast.std, capacity, *rates.values())]
        parts += [limits.low, limits.largest(np.ones(len(limits.low))), limits.high]
        values = np.hstack([*parts, limits.total_low, problem.accounts.elapsed * (not week)])
        text = repr([settings, values.round(6).tolist()])
        digests.append(hashlib.sha256(text.encode()).hexdigest()[:12])
    return digests
