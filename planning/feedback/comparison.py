"""Release policies in closed loop with the simulated fab, each tuned to the same fill rate."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence

from fabsim import limits
from fabsim.campaign.status import in_words
from fabsim.errors import InputError, suggest
from fabsim.fab.messages import quoted
from fabsim.sampling import Plan, Progress, Sampler
from metamodel.model import Model
from planning.feedback.comparison_result import Comparison
from planning.feedback.context import PolicyContext, policy_context
from planning.feedback.loop import FixedPlan, Loop
from planning.feedback.policy import Policy
from planning.feedback.rule import calibrate, foreseen_fill_rates
from planning.feedback.scoring import score
from planning.feedback.tuning import choose_replications, tune_safety
from planning.policies import DdgpcPolicy, ImcPolicy, MpcPolicy, ReplenishPolicy, mrp
from planning.problem.problem import PlanningProblem
from planning.search.stages import search

SUMMARIES = {
    "fixed": "The plan that NSGA-II finds at the start, never revised.",
    "replan": "Orders up to weekly levels that the metamodel sets, allowing for later corrections.",
    "mrp": "Net requirements at a fixed lead time, with a constant safety stock.",
    "imc": "Internal model control: the forecast fed forward, and surprises filtered.",
    "mpc": "Model predictive control, which looks six weeks ahead.",
    "replenish": "The replenishment rule, which closes part of the gaps in stock and WIP.",
    "ddgpc": "Predictive smoothing, which spreads each surprise over several weeks.",
}
MAX_POLICIES = 50

_CALIBRATION_SECONDS = 3

_READY: dict[str, Policy] = {
    "mrp": mrp,
    "imc": ImcPolicy(),
    "mpc": MpcPolicy(),
    "replenish": ReplenishPolicy(),
    "ddgpc": DdgpcPolicy(),
}


def compare_policies(
    problem: PlanningProblem,
    model: Model | Sampler | None = None,
    *,
    policies: Sequence[str] = tuple(SUMMARIES),
    own: Mapping[str, Policy] | None = None,
    plan: Plan | None = None,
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
        replications: On which each policy is scored. By default 1,000, or fewer for a large fab.
        method, jobs, progress, announce: As for `solve`.

    Returns:
        Each policy's cost, fill rate and bullwhip, on replications that did not tune it.
    """
    chosen = _check_policies(policies, own or {}, plan)
    context = policy_context(problem, model, method, jobs)
    effort = choose_replications(context, replications)
    given = None if plan is None else _given_plan(plan, context)
    if announce:
        searching = "fixed" in chosen and plan is None
        seconds = len(chosen) * effort.seconds + searching * context.effort.seconds(context.work)
        announce(f"The comparison will take about {in_words(seconds + _CALIBRATION_SECONDS)}.")

    rule = functools.cache(lambda: calibrate(context))
    foreseen = functools.cache(lambda: foreseen_fill_rates(context, rule()))
    results = {}
    for name in chosen:
        policy = (own or {}).get(name) or _built_in(name, context, given, rule)
        summary = SUMMARIES.get(name) or _first_line(policy)
        if name == "fixed" and given:
            summary = "The given plan, never revised."
        loop = Loop(context, name, policy)
        tuning = tune_safety(loop, effort.tuning, foreseen)
        results[name] = score(loop, tuning, effort.scoring, summary)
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


def _built_in(
    name: str, context: PolicyContext, given: FixedPlan | None, rule: Callable[[], Policy]
) -> Policy | FixedPlan:
    if name == "fixed":
        return given or FixedPlan(search(context, None, None).best.plan.lots)
    return rule() if name == "replan" else _READY[name]


def _given_plan(plan: Plan, context: PolicyContext) -> FixedPlan:
    from fabsim.files.weeks.order import match_weeks

    forecast = context.problem.forecast
    if not isinstance(plan, Plan) or set(plan.products) != set(forecast.products):
        raise InputError(f"the plan must have the forecast's products, {quoted(forecast.products)}")
    weeks = match_weeks(plan.labels, forecast.labels, names=("the plan", "the forecast"))
    lots = plan.lots.reshape(plan.weeks, plan.periods_per_week, -1).sum(1)[weeks]
    return FixedPlan(lots[:, [plan.products.index(name) for name in forecast.products]])


def _first_line(policy: object) -> str:
    return (inspect.getdoc(policy) or "Your own policy.").splitlines()[0]
