"""The safety-stock line search: more or less safety stock on one plan, to meet a fill rate."""

import math

import numpy as np

from planning.problem.values import Lots
from planning.search.evaluators import MetamodelEvaluator, Score
from planning.search.space import PlanSpace

_FIRST_STEP = 0.125
_DOUBLINGS = 16
_HALVINGS = 7
_BALANCE_LEVELS = 4.0
_BALANCE_HALVINGS = 11


class SafetyStockLine:
    """Level 0 is the plan itself, and each level adds one `PlanSpace.scale` of safety stock."""

    def __init__(self, plan: Lots, space: PlanSpace, evaluator: MetamodelEvaluator) -> None:
        self._plan, self._space, self._evaluator = plan, space, evaluator

    def plan(self, level: float) -> Lots:
        return np.asarray(self._space.with_safety(self._plan, np.array([level]))[0])

    def score(self, level: float) -> Score:
        return self._evaluator.score(self.plan(level))

    def level_for(
        self, fill_rate: float, near: float = 0.0, low: float = -math.inf, high: float = math.inf
    ) -> float | None:
        """The lowest level from `low` to `high` whose score meets `fill_rate`, if any."""
        meets = self.score(near).fill_rate >= fill_rate
        inner = near
        for doubling in range(_DOUBLINGS):
            step = _FIRST_STEP * 2**doubling
            outer = max(near - step, low) if meets else min(near + step, high)
            if (self.score(outer).fill_rate >= fill_rate) != meets:
                break
            inner = outer
        else:
            return inner if meets else None
        below, above = sorted((inner, outer))
        for _ in range(_HALVINGS):
            middle = (below + above) / 2
            if self.score(middle).fill_rate >= fill_rate:
                above = middle
            else:
                below = middle
        return above


def balanced(
    plan: Lots, space: PlanSpace, evaluator: MetamodelEvaluator, fill_rate: float | Lots
) -> Lots:
    """`plan` with each product's own safety stock set for `fill_rate`, if each has that target.

    Products affect each other little, so all are bisected at once.
    """
    count = evaluator.fill_rates(plan[None]).shape[1]
    if count == 1:
        return plan
    low, high = np.full(count, -_BALANCE_LEVELS), np.full(count, _BALANCE_LEVELS)
    for _ in range(_BALANCE_HALVINGS):
        middle = (low + high) / 2
        meets = evaluator.fill_rates(space.with_safety(plan, middle[None]))[0] >= fill_rate
        low, high = np.where(meets, low, middle), np.where(meets, middle, high)
    return np.asarray(space.with_safety(plan, high[None])[0])
