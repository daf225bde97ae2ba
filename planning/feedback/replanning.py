"""The planner's weekly routine: today's WIP, stock and forecast in, this week's starts out."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from fabsim.errors import InputError, warn
from fabsim.sampling import Progress, Sampler
from metamodel.model import Model
from planning.evaluation.result import Band
from planning.feedback.comparison_result import PolicyResult
from planning.feedback.context import PolicyContext, policy_context
from planning.feedback.loop import Loop
from planning.feedback.previous import Change, Previous, changes_since, read_previous
from planning.feedback.replanning_result import Replanning
from planning.feedback.rule import calibrate, foreseen_fill_rates
from planning.feedback.scoring import score
from planning.feedback.tuning import choose_replications, tune_safety
from planning.problem.problem import PlanningProblem
from planning.search.result import Optimization
from planning.search.safety_stock import SafetyLevel

# How far off the metamodel's safety levels are expected to be, in deviations of the stock.
_METAMODEL_ERROR = 0.3
_OUT_OF_REACH = 0.005


def replan_week(
    problem: PlanningProblem,
    model: Model | Sampler | None = None,
    *,
    previous: str | Path | Optimization | Replanning | Previous | None = None,
    weeks_passed: int | None = None,
    method: str | None = None,
    replications: int | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Replanning:
    """Decide this week's starts, allowing for the corrections that later weeks will make.

    Args:
        problem: Today's WIP and stock, and the forecast from this week on.
        model: Sets the order-up-to levels, which the simulator then checks. Without one the
            simulator does both, which is slower.
        previous: Last week's result of `solve` or `replan_week`, or its folder.
        weeks_passed: Since the first week of `previous`; by default, as the weeks' labels say.
        replications: Of the simulator, for the outlook. By default they suit the fab's size.
        method, jobs, progress: As for `solve`.

    Returns:
        The lots to start, what has changed since `previous`, and the outlook.
    """
    last = None if previous is None else read_previous(previous)
    if last is None and weeks_passed is not None:
        raise InputError("the weeks passed are given, but no previous result: give that too")
    context = policy_context(problem, model, method, jobs)
    passed = last.weeks_passed(problem.forecast, weeks_passed) if last else 0
    if last and last.inputs.fab != problem.fab.name:
        warn(f"the previous result is for fab {last.inputs.fab!r}, not {problem.fab.name!r}")
    if (
        last
        and passed
        and problem.wip_digest
        and problem.wip_digest == last.inputs.start.wip_digest
    ):
        warn("the WIP snapshot is the same as the previous result's: export today's")

    result = _simulate_rule(context, replications, progress or (lambda done, total: None))
    mean = np.array(list(result.mean_releases.values())).T
    lots = problem.limits.whole(np.diff(mean.cumsum(0).round(), axis=0, prepend=0))
    plan = context.problem.plan(lots)
    state: dict[str, Mapping[str, float]] = {"stock": problem.stock_by_product}
    if problem.start.wip is not None:
        state = {"wip": Counter(lot.product for lot in problem.start.wip.lots), **state}
    changes = tuple(changes_since(last, passed, problem.forecast, plan, state)) if last else ()
    return Replanning(
        plan=plan,
        release_range=Band(*map(tuple, result.releases.tolist())),
        outlook=result.evaluation,
        reached=result.reached,
        changes=changes,
        notes=tuple(_notes(context, result, changes if last else None)),
        method=context.metamodel.name,
        problem=problem,
    )


def _simulate_rule(
    context: PolicyContext, replications: int | None, progress: Progress
) -> PolicyResult:
    effort = choose_replications(context, replications)
    rule = calibrate(context)
    loop = Loop(context, "replan", rule)
    progress(1, 3)
    # Chasing a target that is out of reach would only pile up stock in the other weeks.
    tuning = SafetyLevel(0.0, reached=False, halfwidth=0.0, slope=0.0)
    if rule.fill_rate >= context.problem.fill_rate - _OUT_OF_REACH:
        foreseen = foreseen_fill_rates(context, rule)
        tuning = tune_safety(loop, effort.tuning, lambda: foreseen)
        # A few dear replications say less than the metamodel does: weigh the two by their errors.
        error = tuning.halfwidth / 2 / tuning.slope if tuning.slope else np.inf
        tuning = replace(tuning, level=tuning.level / (1 + (error / _METAMODEL_ERROR) ** 2))
    progress(2, 3)
    result = score(loop, tuning, effort.scoring, "")
    progress(3, 3)
    return result


def _notes(
    context: PolicyContext, result: PolicyResult, changes: tuple[Change, ...] | None
) -> Iterator[str]:
    problem = context.problem
    if not result.reached:
        chances = result.evaluation.weekly.shortage_chance
        week = problem.forecast.labels[int(np.argmax(chances))]
        yield (
            f"The fill rate of {100 * problem.fill_rate:g}% is not reached: the outlook fills "
            f"{result.fill_rate:.1%}, and a shortage is most likely in week {week}. Releases are "
            f"limited to {problem.limits.describe()}."
        )
    lead = context.lead_weeks.max()
    if lead + 1 > problem.forecast.weeks > 1 or lead >= problem.forecast.weeks:
        yield (
            f"Lots take about {lead:.1f} weeks, so this week's starts finish after the forecast "
            "ends: give a longer forecast."
        )
    if changes == ():
        yield "The previous result shares no week or product with this forecast."
