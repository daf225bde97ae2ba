"""A local search for the cheapest plan at one fill rate.

NSGA-II spreads its effort along the whole front. This spends more on the one point that
will be recommended: a pattern search on an augmented Lagrangian, with shrinking moves.
"""

import numpy as np
from numpy.typing import NDArray

from planning.search.judge import Judge, Score
from planning.search.ladder import Ladder
from planning.search.problem import Lots, Problem
from planning.search.space import PlanSpace

_FIRST_SIZE, _LAST_SIZE = 0.3, 0.08
_JOINT_COUNTS = (1, 2, 4, 8, 16, 64)


def refine(
    problem: Problem, space: PlanSpace, judge: Judge, fill_rate: float, rng: np.random.Generator
) -> Lots:
    """The cheapest plan found whose score meets `fill_rate`."""
    plan, _ = judge.cheapest(fill_rate)
    price = _price(Ladder(plan, space, judge))
    # The price doubles when the fill rate is this much too low.
    leeway = max((judge.highest_fill_rate - fill_rate) / 2, 0.001)

    def merits(scores: list[Score]) -> NDArray[np.float64]:
        cost, filled, _ = np.array(scores).T
        pressure = np.maximum(1 + (fill_rate - filled) / leeway, 0)
        return np.asarray(cost + price * leeway / 2 * pressure**2)

    for size in np.geomspace(_FIRST_SIZE, _LAST_SIZE, problem.effort.sweeps):
        moves = space.moves(problem.effort.population // 2, size, rng)
        if not len(moves):
            break
        moves = np.stack([moves, -moves])
        singles = space.plans(plan.cumsum(0) + moves.reshape(-1, *space.shape))
        gains = merits([judge.score(plan)]) - merits(judge.scores(singles)).reshape(2, -1)
        joint = space.plans(plan.cumsum(0) + _joint_moves(moves, gains))
        options = np.concatenate([[plan], singles, joint])
        plan = options[merits(judge.scores(options)).argmin()]
        price *= float(np.clip(1 + (fill_rate - judge.score(plan).fill_rate) / leeway, 0.5, 2))
    Ladder(plan, space, judge).level_for(fill_rate)
    return judge.cheapest(fill_rate)[0]


def _price(ladder: Ladder) -> float:
    """What a whole unit of fill rate costs at the margin."""
    less, here, more = (ladder.score(level) for level in (-0.25, 0, 0.25))
    cost, filled = more.mean_cost - less.mean_cost, more.fill_rate - less.fill_rate
    return cost / filled if 0 < cost < np.inf and filled > 0 else here.mean_cost + 1


def _joint_moves(moves: Lots, gains: NDArray[np.float64]) -> Lots:
    """Sums of the few best moves, each in its better direction; also halved and doubled."""
    better = moves[gains.argmax(0), np.arange(moves.shape[1])]
    best_first = np.argsort(-gains.max(0), kind="stable")[: max((gains.max(0) > 0).sum(), 1)]
    sums = np.stack([better[best_first[:count]].sum(0) for count in _JOINT_COUNTS])
    return np.concatenate([sums, sums / 2, 2 * sums[:2]])
