"""The planner's weekly routine: today's WIP, stock and forecast in, this week's starts out."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from fabsim.errors import InputError
from fabsim.limits import MAX_WEEKS, check_count
from fabsim.sampling import Progress, Sampler
from metamodel.model import Model
from planning.evaluation.result import Band
from planning.feedback.comparison_result import PolicyResult
from planning.feedback.context import PolicyContext, policy_context
from planning.feedback.decision import Decision, first_decision, next_decision, overlaps
from planning.feedback.loop import Loop
from planning.feedback.previous import Change, Previous, changes_since, read_previous
from planning.feedback.replanning_result import Replanning
from planning.feedback.scoring import score
from planning.feedback.tuning import choose_replications
from planning.problem.problem import PlanningProblem, require_problem
from planning.search.result import Optimization


def replan_week(
    problem: PlanningProblem,
    model: Model | Sampler | None = None,
    *,
    previous: str | Path | Optimization | Replanning | Previous | None = None,
    weeks_passed: int | None = None,
    frozen: int | None = None,
    restart: bool = False,
    method: str | None = None,
    replications: int | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Replanning:
    """Decide this week's starts, allowing for the corrections that later weeks will make.

    Args:
        problem: Today's WIP and stock, and the forecast from this week on.
        model: Guides the search for the rule, which the simulator then checks. Without one the
            simulator does both, which is slower.
        previous: Last week's result of `solve` or `replan_week`, or its folder. Its plan and its
            rule are this week's start. Its calendar, limits by week and last release hold unless
            `problem` has its own.
        weeks_passed: Since the first week of `previous`; by default, as the weeks' labels say.
        frozen: Keep the previous plan for this many weeks; by default as many as last week.
        restart: Plan for the target from today's state, and drop the previous rule.
        replications: Of the simulator, for the outlook. By default they suit the fab's size.
        method, jobs, progress: As for `solve`.

    Returns:
        The lots to start, what has changed since `previous`, and the outlook.
    """
    require_problem(problem)
    last, passed = None if previous is None else read_previous(previous), 0
    if frozen is not None:
        check_count("the number of frozen weeks", frozen, 0, MAX_WEEKS)
    if last:
        passed = last.weeks_passed(problem.forecast, weeks_passed)
        last.check_against(problem, passed)
        problem = last.continued(problem, passed, frozen)
    elif weeks_passed is not None or frozen:
        given = "frozen weeks" if frozen else "the weeks passed"
        raise InputError(f"{given} are given, but no previous result: give that too")
    progress = progress or (lambda done, total: None)
    progress(0, 2)
    context = policy_context(problem, model, method, jobs, replications)
    effort = choose_replications(context, replications)
    if last and last.rule and not restart and overlaps(context, last.rule, passed):
        decision = next_decision(context, last.rule, passed)
    else:
        decision = first_decision(context, effort.tuning, last, passed)
    progress(1, 2)
    result = score(Loop(context, "replan", decision.rule), decision.tuning, effort.scoring, "")
    progress(2, 2)

    plan = decision.plan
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
        notes=tuple(_notes(context, decision, result, changes if last else None)),
        basis=decision.basis,
        gap=decision.gap,
        rule=decision.record,
        method=context.metamodel.name,
        problem=problem,
    )


def _notes(
    context: PolicyContext,
    decision: Decision,
    result: PolicyResult,
    changes: tuple[Change, ...] | None,
) -> Iterator[str]:
    problem = context.problem
    if not result.reached:
        chances = result.evaluation.weekly.shortage_chance
        week = problem.forecast.labels[int(np.argmax(chances))]
        doubt = "is not reached" if result.resolved else "may not be reached"
        cause = f"Releases are limited to {problem.limits.describe()}."
        if decision.record.reached and decision.basis != "new":
            cause = (
                "The rule makes up for a shortfall step by step, and not with extra stock later; "
                "a restart plans for the target from today's state."
            )
        elif not result.resolved:
            cause = "More replications would tell."
        yield (
            f"The fill rate of {100 * problem.fill_rate:g}% {doubt}: the outlook fills "
            f"{result.service:.1%}, and a shortage is most likely in week {week}. {cause}"
        )
    lead = context.lead_weeks.max()
    if lead + 1 > problem.forecast.weeks > 1 or lead >= problem.forecast.weeks:
        yield (
            f"Lots take about {lead:.1f} weeks, so this week's starts finish after the forecast "
            "ends: give a longer forecast."
        )
    if changes == ():
        yield "The previous result shares no week or product with this forecast."
