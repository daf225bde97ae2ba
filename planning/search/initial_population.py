"""The initial population: a factorial design, and the demand shifted by the lead time."""

from itertools import combinations, count

import numpy as np
from numpy.typing import NDArray

from planning.problem.values import Lots
from planning.search.context import SolverContext
from planning.search.evaluators import DIVERGED, MetamodelEvaluator
from planning.search.pilot import PilotEstimates
from planning.search.safety_stock import SafetyStockLine, balanced
from planning.search.space import PlanSpace, ahead

# Section 7.3 of Li (2015) has its two levels at 55% and 95% utilisation.
_LOW_LEVEL = 55 / 95
_SAFETY_LEVELS = np.outer([0.25, 0.5, 1, 1.5, 0.75, 2, 0.125, 0.375, 1.25, 3], [1, -1]).ravel()
_WEEKS_BEHIND = np.array([0.1, 0.25, 0.5])
_CORRECTIONS = 2


def designed_plans(context: SolverContext, space: PlanSpace, rng: np.random.Generator) -> Lots:
    """A resolution V fraction, and a Latin hypercube for the rest of the population.

    With more weeks than the population has room for as factors, neighbouring weeks share one.
    Products move together, in the proportions of their demand.
    """
    size, weeks = context.effort.population, space.shape[0]
    fraction = resolution_five(weeks, size)
    factors, rest = fraction.shape[1], size - len(fraction)
    strata = rng.permuted(np.tile(np.arange(rest), (factors, 1)), axis=1).T
    filling = (strata + rng.random(strata.shape)) / max(rest, 1)
    levels = np.vstack([np.where(fraction, 1, _LOW_LEVEL), filling])
    by_week = levels[:, np.arange(weeks) * factors // weeks]
    return space.plans((by_week[..., None] * _most(context)).cumsum(1))


def fullest_plan(context: SolverContext, space: PlanSpace) -> Lots:
    """The most that may be released, in every week."""
    return np.asarray(space.plans(_most(context)[None].cumsum(1))[0])


def shifted_demand(
    context: SolverContext, space: PlanSpace, pilot: PilotEstimates, evaluator: MetamodelEvaluator
) -> Lots:
    """The demand shifted by the lead time, with the safety stock that the target takes.

    The lead time is not fixed: it grows with the load, and the starting WIP comes out in waves.
    So the plan is corrected by where the metamodel's output is ahead of a fixed lead time, or
    behind it, and the best version is kept.
    """
    target, week = context.problem.fill_rate, context.metamodel.intervals_per_week
    weeks, good = np.arange(space.shape[0] + 1), context.problem.line_yield
    evaluator.score(fullest_plan(context, space))
    lateness = np.zeros(space.shape)
    for _ in range(1 + _CORRECTIONS):
        plan = space.plans((space.needed + space.scale + lateness)[None])[0]
        line = SafetyStockLine(
            balanced(plan, space, evaluator, evaluator.within_reach(target)), space, evaluator
        )
        level = line.level_for(evaluator.within_reach(target)).level
        if line.score(level) == DIVERGED:
            break
        plan = line.plan(level)
        supplied = pilot.supply + good * np.vstack([np.zeros_like(plan[0]), plan.cumsum(0)])
        output = evaluator.mean_paths(plan)[1][::week]
        for p, lead in enumerate(pilot.lead_weeks):
            due = np.interp(weeks - lead, weeks, supplied[:, p])
            lateness[:, p] = np.where(weeks >= lead, due - output[:, p], 0)[1:]
        lateness = ahead(lateness / good, np.ceil(pilot.lead_weeks - 0.5))
    return evaluator.cheapest(evaluator.within_reach(target))


def graded_plans(context: SolverContext, space: PlanSpace, plan: Lots) -> Lots:
    """`plan` with more and less safety stock, and a few plain plans."""
    demand = context.problem.forecast.mean / context.problem.line_yield
    behind = plan.cumsum(0) - _WEEKS_BEHIND[:, None, None] * demand.mean(0)
    level = np.broadcast_to(plan.mean(0), space.shape)
    return np.concatenate(
        [
            [plan, fullest_plan(context, space)],
            space.with_safety(plan, _SAFETY_LEVELS[: max(context.effort.population // 2, 4)]),
            space.plans(np.concatenate([behind, [demand.cumsum(0), level.cumsum(0)]])),
        ]
    )


def _most(context: SolverContext) -> Lots:
    problem = context.problem
    mix = problem.forecast.mix / problem.line_yield
    return np.array(
        [problem.limits.at(week).largest(mix) for week in range(problem.forecast.weeks)]
    )


def resolution_five(factors: int, most_runs: int) -> NDArray[np.bool_]:
    """A two-level fractional factorial for as many `factors` as fit in `most_runs`; True is high.

    No main effect or two-factor interaction is aliased with another. Eight factors take 64 runs,
    the 2^(8-2) design of Li (2015), section 7.3.

    Each column is a Walsh function, and the product of two is the one whose index is the XOR of
    theirs. So each new index is the least that is not the XOR of three or fewer earlier ones.
    """
    indices: list[int] = []
    while len(indices) < factors:
        taken = {a ^ b ^ c for a, b, c in combinations([0, 0, *indices], 3)}
        index = next(index for index in count(1) if index not in taken)
        if 2 ** index.bit_length() > most_runs:
            break
        indices.append(index)
    runs = np.arange(2 ** max(indices).bit_length())
    return np.asarray(np.bitwise_count(runs[:, None] & np.array(indices)) % 2 == 1)
