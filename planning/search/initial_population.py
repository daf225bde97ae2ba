"""The plans that a search starts from."""

import numpy as np

from planning.search.context import Lots, Problem
from planning.search.evaluators import DIVERGED, Judge
from planning.search.factorial import resolution_five
from planning.search.pilot import Survey
from planning.search.safety_stock import Ladder, balanced
from planning.search.space import PlanSpace, ahead

# Section 7.3 of Li (2015) has its two levels at 55% and 95% utilisation.
_LOW_LEVEL = 55 / 95
_SAFETY_LEVELS = np.outer([0.25, 0.5, 1, 1.5, 0.75, 2, 0.125, 0.375, 1.25, 3], [1, -1]).ravel()
_WEEKS_BEHIND = np.array([0.1, 0.25, 0.5])
_CORRECTIONS = 2


def designed_plans(problem: Problem, space: PlanSpace, rng: np.random.Generator) -> Lots:
    """A resolution V fraction, and a Latin hypercube for the rest of the population.

    With more weeks than the population has room for as factors, neighbouring weeks share one.
    Products move together, in the proportions of their demand.
    """
    size, weeks = problem.effort.population, space.shape[0]
    fraction = resolution_five(weeks, size)
    factors, rest = fraction.shape[1], size - len(fraction)
    strata = rng.permuted(np.tile(np.arange(rest), (factors, 1)), axis=1).T
    filling = (strata + rng.random(strata.shape)) / max(rest, 1)
    levels = np.vstack([np.where(fraction, 1, _LOW_LEVEL), filling])
    by_week = levels[:, np.arange(weeks) * factors // weeks]
    return space.plans((by_week[..., None] * _most(problem)).cumsum(1))


def fullest_plan(problem: Problem, space: PlanSpace) -> Lots:
    """The most that may be released, in every week."""
    return np.asarray(space.plans(np.broadcast_to(_most(problem), (1, *space.shape)).cumsum(1))[0])


def shifted_demand(problem: Problem, space: PlanSpace, survey: Survey, judge: Judge) -> Lots:
    """The demand shifted by the lead time, with the safety stock that the target takes.

    The lead time is not fixed: it grows with the load, and the starting WIP comes out in waves.
    So the plan is corrected by where the metamodel's output is ahead of a fixed lead time, or
    behind it, and the best version is kept.
    """
    target, week = problem.inputs.fill_rate, problem.metamodel.intervals_per_week
    weeks = np.arange(space.shape[0] + 1)
    judge.score(fullest_plan(problem, space))
    lateness = np.zeros(space.shape)
    for _ in range(1 + _CORRECTIONS):
        plan = space.plans((space.needed + space.scale + lateness)[None])[0]
        ladder = Ladder(balanced(plan, space, judge, judge.within_reach(target)), space, judge)
        level = ladder.level_for(judge.within_reach(target)) or 0.0
        if ladder.score(level) == DIVERGED:
            break
        plan = ladder.plan(level)
        supplied = survey.wip + np.vstack([np.zeros_like(plan[0]), plan.cumsum(0)])
        output = judge.mean_paths(plan)[1][::week]
        for p, lead in enumerate(survey.lead_weeks):
            due = np.interp(weeks - lead, weeks, supplied[:, p])
            lateness[:, p] = np.where(weeks >= lead, due - output[:, p], 0)[1:]
        lateness = ahead(lateness, np.ceil(survey.lead_weeks - 0.5))
    return judge.cheapest(judge.within_reach(target))[0]


def graded_plans(problem: Problem, space: PlanSpace, plan: Lots) -> Lots:
    """`plan` with more and less safety stock, and a few plain plans."""
    demand = problem.inputs.forecast.mean
    behind = plan.cumsum(0) - _WEEKS_BEHIND[:, None, None] * demand.mean(0)
    level = np.broadcast_to(plan.mean(0), space.shape)
    return np.concatenate(
        [
            [plan, fullest_plan(problem, space)],
            space.with_safety(plan, _SAFETY_LEVELS[: max(problem.effort.population // 2, 4)]),
            space.plans(np.concatenate([behind, [demand.cumsum(0), level.cumsum(0)]])),
        ]
    )


def _most(problem: Problem) -> Lots:
    return problem.inputs.limits.largest(problem.inputs.forecast.mix)
