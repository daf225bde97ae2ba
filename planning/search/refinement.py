"""A local search for the cheapest plan at one fill rate.

NSGA-II spreads its effort along the whole front. This spends more on the one point that
will be recommended: a pattern search on an augmented Lagrangian, with shrinking moves.
"""

import numpy as np
from numpy.typing import NDArray

from planning.problem.values import Lots
from planning.search.context import SolverContext
from planning.search.evaluators import MetamodelEvaluator
from planning.search.safety_stock import SafetyStockLine, balanced
from planning.search.space import PlanSpace

_FIRST_SIZE, _LAST_SIZE = 0.3, 0.08
_JOINT_COUNTS = (1, 2, 4, 8, 16, 64)


def refine(
    context: SolverContext,
    space: PlanSpace,
    evaluator: MetamodelEvaluator,
    fill_rate: float,
    rng: np.random.Generator,
) -> Lots:
    """The cheapest plan found whose score meets `fill_rate`."""
    plan = balanced(evaluator.cheapest(fill_rate)[0], space, evaluator, fill_rate)
    shares = context.problem.forecast.mix if context.problem.each_product else np.ones(1)
    prices = _price(SafetyStockLine(plan, space, evaluator)) * shares
    # A price doubles when its fill rate is this much too low.
    leeway = max((evaluator.highest_fill_rate - fill_rate) / 2, 0.001)

    def pressures(plans: Lots) -> NDArray[np.float64]:
        return np.maximum(1 + (fill_rate - evaluator.fill_rates(plans)) / leeway, 0)

    def merits(plans: Lots) -> NDArray[np.float64]:
        costs = [score.mean_cost for score in evaluator.scores(plans)]
        return np.asarray(costs + (prices * leeway / 2 * pressures(plans) ** 2).sum(1))

    for size in np.geomspace(_FIRST_SIZE, _LAST_SIZE, context.effort.sweeps):
        moves = space.moves(context.effort.population // 2, size, rng)
        if not len(moves):
            break
        moves = np.stack([moves, -moves])
        singles = space.plans(plan.cumsum(0) + moves.reshape(-1, *space.shape))
        gains = merits(plan[None]) - merits(singles).reshape(2, -1)
        joint = space.plans(plan.cumsum(0) + _joint_moves(moves, gains))
        options = np.concatenate([[plan], singles, joint])
        plan = options[merits(options).argmin()]
        prices *= np.clip(pressures(plan[None])[0], 0.5, 2)
    SafetyStockLine(balanced(plan, space, evaluator, fill_rate), space, evaluator).level_for(
        fill_rate
    )
    return evaluator.cheapest(fill_rate)[0]


def _price(line: SafetyStockLine) -> float:
    """What a whole unit of fill rate costs at the margin."""
    cost, filled = line.slopes()
    return cost / filled if 0 < cost < np.inf and filled > 0 else line.score(0).mean_cost + 1


def _joint_moves(moves: Lots, gains: NDArray[np.float64]) -> Lots:
    """Sums of the few best moves, each in its better direction; also halved and doubled."""
    better = moves[gains.argmax(0), np.arange(moves.shape[1])]
    best_first = np.argsort(-gains.max(0), kind="stable")[: max((gains.max(0) > 0).sum(), 1)]
    sums = np.stack([better[best_first[:count]].sum(0) for count in _JOINT_COUNTS])
    return np.concatenate([sums, sums / 2, 2 * sums[:2]])
