"""Release policies in closed loop with the simulated fab, each tuned to the same fill rate."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fabsim import limits
from fabsim.campaign.status import in_words
from fabsim.errors import InputError, suggest
from fabsim.fab.messages import quoted
from fabsim.sampling import Plan, Progress, Sampler
from metamodel.model import Model
from planning.feedback.comparison_result import Comparison
from planning.feedback.context import PolicyContext, policy_context
from planning.feedback.decision import first_rule
from planning.feedback.loop import Loop
from planning.feedback.policy import Policy
from planning.feedback.rolling_lp import RollingLp, rolling_seconds
from planning.feedback.rule import FeedbackRule, FixedPlan
from planning.feedback.scoring import score
from planning.feedback.tuning import choose_replications, tune_safety
from planning.policies import DdgpcPolicy, ImcPolicy, MpcPolicy, ReplenishPolicy, mrp
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.search.stages import quick_plan, search

SUMMARIES = {
    "fixed": "The plan that the search finds at the start, never revised.",
    "replan": "An optimised plan, with damped feedback on the inventory position.",
    "mrp": "Net requirements at a fixed lead time, with a constant safety stock.",
    "imc": "Internal model control: the forecast fed forward, and surprises filtered.",
    "mpc": "Model predictive control, which looks six weeks ahead.",
    "replenish": "The replenishment rule, which closes part of the gaps in stock and WIP.",
    "ddgpc": "Predictive smoothing, which spreads each surprise over several weeks.",
    "lp": "The LP with fractional lead times, solved again each week.",
}
DEFAULT_POLICIES = tuple(name for name in SUMMARIES if name != "lp")  # which is slow
MAX_POLICIES = 50

_RULE_SECONDS = 3

# The policies that need no optimised plan, each made for one problem.
_BUILT_IN: dict[str, Callable[[PolicyContext], Policy]] = {
    "mrp": lambda context: mrp,
    "imc": lambda context: ImcPolicy(),
    "mpc": lambda context: MpcPolicy(),
    "replenish": lambda context: ReplenishPolicy(),
    "ddgpc": lambda context: DdgpcPolicy(),
    "lp": RollingLp,
}


def compare_policies(
    problem: PlanningProblem,
    model: Model | Sampler | None = None,
    *,
    policies: Sequence[str] = DEFAULT_POLICIES,
    own: Mapping[str, Policy] | None = None,
    plan: Plan | None = None,
    frozen: int = 0,
    method: str | None = None,
    replications: int | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
    announce: Callable[[str], None] | None = None,
) -> Comparison:
    """Tune each policy's safety stock to the target, then score all on common random numbers.

    Args:
        problem: What all the policies face.
        model: Gives the lead times, and guides `fixed` and `replan`. Without one the simulator
            does, which is slower.
        policies: The built-in policies to run.
        own: Further policies, by name.
        plan: Stands for `fixed` in place of a search. Its safety stock is tuned like the others'.
        frozen: Releases are decided this many weeks ahead, and the first are those of `fixed`.
        replications: On which each policy is scored. By default 1,000, or fewer for a large fab.
        method, jobs, progress, announce: As for `solve`.

    Returns:
        Each policy's cost, fill rate and bullwhip, on replications that did not tune it, and its
        cost at exactly the target.
    """
    chosen = _check_policies(policies, own or {}, plan)
    context = policy_context(problem, model, method, jobs, replications)
    effort = choose_replications(context, replications)
    frozen = limits.check_count("the number of frozen weeks", frozen, 0, problem.forecast.weeks)
    lots = None if plan is None else _given_plan(plan, problem)
    searching = "fixed" in chosen and lots is None
    if announce:
        seconds = len(chosen) * effort.seconds + _RULE_SECONDS * ("replan" in chosen)
        seconds += searching * context.effort.seconds(context.work)
        runs = effort.scoring + 2 * effort.tuning + min(600, 18 * effort.tuning)
        seconds += ("lp" in chosen) * runs * rolling_seconds(problem)
        announce(f"The comparison will take about {in_words(seconds)}.")
    if searching:
        lots = search(context, None, None).best.plan.lots
    if frozen:
        first = (quick_plan(context) if lots is None else lots)[:frozen].T.round().tolist()
        problem = replace(problem, frozen=dict(zip(problem.forecast.products, first, strict=True)))
        context = policy_context(problem, context.metamodel, None, jobs, replications)

    results = {}
    for name in chosen:
        summary, tuning = SUMMARIES.get(name), None
        policy: Policy | FeedbackRule | FixedPlan
        if name == "fixed" and lots is not None:
            policy = FixedPlan(lots)
            summary = summary if plan is None else "The given plan, never revised."
        elif name == "replan":
            found, tuning = first_rule(context, effort.tuning)
            policy = found.rule
        else:
            policy = (own or {}).get(name) or _BUILT_IN[name](context)
        loop = Loop(context, name, policy)
        tuning = tuning or tune_safety(loop, effort.tuning)
        results[name] = score(loop, tuning, effort.scoring, summary or _first_line(policy))
        if progress:
            progress(len(results), len(chosen))
    return Comparison(
        policies={name: results[name] for name in (*policies, *(own or {}))},
        method=context.metamodel.name,
        lead_weeks=dict(
            zip(context.problem.forecast.products, context.lead_weeks.tolist(), strict=True)
        ),
        replications=effort.scoring,
        tuning_replications=effort.tuning,
        problem=context.problem,
    )


def _check_policies(
    names: Sequence[str], own: Mapping[str, Policy], plan: Plan | None
) -> list[str]:
    """All the names, with the user's first, so that a fault in one of them shows at once."""
    if isinstance(names, str) or not isinstance(own, Mapping):
        raise InputError("give policies as a list of names, and your own as own={'name': function}")
    for name in names:
        if not isinstance(name, str) or name not in SUMMARIES:
            remedy = suggest(name, SUMMARIES) if isinstance(name, str) else "give your own as own="
            raise InputError(f"there is no built-in policy {quoted(name)}; {remedy}")
    for name, policy in own.items():
        if name in SUMMARIES or not isinstance(name, str):
            raise InputError(f"your policy is named {name!r}: use a name that is not built in")
        if not callable(policy):
            raise InputError(f"policy {name!r} is {quoted(policy)}: give a function")
    if plan is not None and "fixed" not in names:
        raise InputError("a plan is given, but the policy 'fixed' is left out: add it")
    chosen = list(dict.fromkeys([*own, *names]))
    limits.check_count("the number of policies", len(chosen), 1, MAX_POLICIES)
    return chosen


def _given_plan(plan: Plan, problem: PlanningProblem) -> Lots:
    from fabsim.files.weeks.order import match_weeks

    forecast = problem.forecast
    if not isinstance(plan, Plan) or set(plan.products) != set(forecast.products):
        raise InputError(f"the plan must have the forecast's products, {quoted(forecast.products)}")
    plan = problem.remaining(plan)
    weeks = match_weeks(plan.labels, forecast.labels, names=("the plan", "the forecast"))
    return np.asarray(problem.accounts.planned(plan)[weeks])


def _first_line(policy: object) -> str:
    return (inspect.getdoc(policy) or "Your own policy.").splitlines()[0]
