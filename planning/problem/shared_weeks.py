"""A plan and a forecast of different length, cut to the weeks that both have."""

from collections.abc import Sequence
from dataclasses import replace

from fabsim.errors import warn
from fabsim.files.weeks.order import match_weeks
from fabsim.sampling import Plan
from planning.problem.problem import PlanningProblem
from planning.problem.weekly_limits import limits_during


def on_shared_weeks(problem: PlanningProblem, plan: Plan) -> tuple[PlanningProblem, Plan]:
    """From the forecast's first week until either ends, with a warning of what is left out."""
    plan, forecast = problem.remaining(plan), problem.forecast
    # Once weeks are over, a plan's week 1 could be the forecast's first or the present one.
    if plan.weeks == forecast.weeks or (problem.weeks_over and plan.labels[0] == "1"):
        return problem, plan
    kept = match_weeks(plan.labels, forecast.labels, ("the plan", "the forecast"), partly=True)
    weeks, periods = kept.stop - kept.start, plan.periods_per_week
    left_out = [
        f"the {owner}'s {_span(labels)}"
        for owner, labels in (
            ("plan", plan.labels[: kept.start]),
            ("plan", plan.labels[kept.stop :]),
            ("forecast", forecast.labels[weeks:]),
        )
        if labels
    ]
    warn(
        f"the plan has {plan.weeks} weeks and the forecast {forecast.weeks}, so the result covers "
        f"only {_span(forecast.labels[:weeks])}, and leaves out {' and '.join(left_out)}"
    )
    lots = plan.lots[kept.start * periods : kept.stop * periods]
    plan = Plan(
        dict(zip(plan.products, lots.T, strict=True)),
        labels=forecast.labels[:weeks],
        periods_per_week=periods,
    )
    if weeks < forecast.weeks:
        limits = problem.weekly_limits
        problem = replace(
            problem,
            forecast=forecast.first(weeks),
            costs=problem.costs.during(slice(weeks)),
            weekly_limits=limits and limits_during(limits, slice(weeks)),
        )
    return problem, plan


def _span(labels: Sequence[str]) -> str:
    return f"weeks {labels[0]} to {labels[-1]}" if len(labels) > 1 else f"week {labels[0]}"
