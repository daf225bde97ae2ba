"""Release policies in closed loop with the simulated fab, each tuned to the same fill rate."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fabsim import limits
from fabsim.campaign.status import in_words
from fabsim.errors import InputError, suggest
from fabsim.fab.messages import quoted
from fabsim.fab.model import Fab
from fabsim.sampling import Plan, Progress, Release, Sampler, Start
from metamodel.model import Model
from planning.feedback.comparison_result import Comparison
from planning.feedback.context import Setting, prepare
from planning.feedback.loop import FixedPlan, Loop
from planning.feedback.policy import Policy
from planning.feedback.rule import calibrate, foreseen_fill_rates
from planning.feedback.scoring import score
from planning.feedback.tuning import choose_replications, tune_safety
from planning.policies import DdgpcPolicy, ImcPolicy, MpcPolicy, ReplenishPolicy, mrp
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.values import ByProduct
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


def compare(
    fab: Fab,
    forecast: Forecast,
    model: Model | Sampler | None = None,
    *,
    policies: Sequence[str] = tuple(SUMMARIES),
    own: Mapping[str, Policy] | None = None,
    plan: Plan | None = None,
    fill_rate: float = 0.95,
    release: Release = "even",
    method: str | None = None,
    start: Start | None = None,
    costs: Costs | None = None,
    stock: ByProduct = 0,
    min_release: ByProduct = 0,
    max_release: ByProduct | None = None,
    open_end: bool = False,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
    announce: Callable[[str], None] | None = None,
) -> Comparison:
    """Tune each policy's safety stock towards `fill_rate`, then score all on fresh replications.

    The arguments that describe the problem are those of `optimize`.

    Args:
        model: Gives the lead times, and guides `fixed` and `replan`. Without one the simulator
            does, which is slower.
        policies: The built-in policies to run.
        own: Further policies, by name.
        plan: Stands for `fixed` in place of a search. Its safety stock is tuned like the others'.
        replications: On which each policy is scored. By default 1,000, or fewer for a large fab.
    """
    chosen = _check_policies(policies, own or {}, plan)
    options: dict[str, Any] = {
        "fill_rate": fill_rate,
        "release": release,
        "start": start,
        "costs": costs,
        "stock": stock,
        "min_release": min_release,
        "max_release": max_release,
        "open_end": open_end,
        "seed": seed,
    }
    setting = prepare(fab, forecast, model, method=method, jobs=jobs, **options)
    problem = setting.problem
    effort = choose_replications(setting, replications)
    given = None if plan is None else _given_plan(plan, setting)
    if announce:
        searching = "fixed" in chosen and plan is None
        seconds = len(chosen) * effort.seconds + searching * problem.effort.seconds(problem.work)
        announce(f"The comparison will take about {in_words(seconds + _CALIBRATION_SECONDS)}.")

    rule = functools.cache(lambda: calibrate(setting))
    foreseen = functools.cache(lambda: foreseen_fill_rates(setting, rule()))
    results = {}
    for name in chosen:
        policy = (own or {}).get(name) or _built_in(name, setting, given, rule)
        summary = SUMMARIES.get(name) or _first_line(policy)
        if name == "fixed" and given:
            summary = "The given plan, never revised."
        loop = Loop(setting, name, policy)
        tuning = tune_safety(loop, effort.tuning, foreseen)
        results[name] = score(loop, tuning, effort.scoring, summary)
        if progress:
            progress(len(results), len(chosen))
    return Comparison(
        policies={name: results[name] for name in (*policies, *(own or {}))},
        method=problem.metamodel.name,
        lead_weeks=dict(
            zip(problem.inputs.forecast.products, setting.lead_weeks.tolist(), strict=True)
        ),
        replications=effort.scoring,
        tuning_replications=effort.tuning,
        inputs=problem.inputs,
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
    name: str, setting: Setting, given: FixedPlan | None, rule: Callable[[], Policy]
) -> Policy | FixedPlan:
    if name == "fixed":
        return given or FixedPlan(search(setting.problem, None, None).best.plan.lots)
    return rule() if name == "replan" else _READY[name]


def _given_plan(plan: Plan, setting: Setting) -> FixedPlan:
    from fabsim.files.weeks.order import match_weeks

    forecast = setting.problem.inputs.forecast
    if not isinstance(plan, Plan) or set(plan.products) != set(forecast.products):
        raise InputError(f"the plan must have the forecast's products, {quoted(forecast.products)}")
    weeks = match_weeks(plan.labels, forecast.labels, names=("the plan", "the forecast"))
    lots = plan.lots.reshape(plan.weeks, plan.periods_per_week, -1).sum(1)[weeks]
    return FixedPlan(lots[:, [plan.products.index(name) for name in forecast.products]])


def _first_line(policy: object) -> str:
    return (inspect.getdoc(policy) or "Your own policy.").splitlines()[0]
