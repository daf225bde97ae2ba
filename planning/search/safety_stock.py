"""The safety-stock line search: the level of safety stock at which a fill rate is just met.

A level counts in standard deviations of the stock. The search and the tuning of policies both
use this one solver, on the metamodel and on the simulator.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy.optimize import minimize_scalar

from planning.problem.values import Lots
from planning.search.evaluators import MetamodelEvaluator, Score
from planning.search.space import PlanSpace

# Over so short a step the fill rate is as good as straight.
_LAST_STEP = 0.2
_RESOLUTION = 1 / 256
_FLAT = 2e-4
_NEARLY_BEST = 1e-3
_BOUND, _BALANCE_BOUND = 10_000.0, 4.0


class Trial(NamedTuple):
    """A level, and what it gave."""

    level: float
    fill_rate: float
    halfwidth: float = 0.0
    cost: float = 0.0


@dataclass(frozen=True)
class SafetyLevel:
    """The level found.

    Attributes:
        reached: False if no level gives the target; `level` is then the cheapest of the best.
        halfwidth: The sampling error of the fill rate that it was found by.
        slope: Fill rate per unit of level there; 0 where the level makes no difference.
    """

    level: float
    reached: bool
    halfwidth: float = 0.0
    slope: float = 0.0


def find_level(
    measure: Callable[[float], Trial],
    target: float,
    bound: float = _BOUND,
    guess: SafetyLevel | None = None,
    *,
    exact: bool = False,
    tries: int = 12,
) -> SafetyLevel:
    """The level from −`bound` to `bound` whose fill rate is `target`.

    Steps widen until they bracket the target. Dear, noisy runs then get secant steps, and the last
    is extrapolated: a general root finder would spend them on digits that noise swamps. With
    `exact`, for cheap runs, bisection ends on a level that was seen to meet the target.
    """
    search = _search(target, bound, guess or SafetyLevel(0.0, False), exact, tries)
    found: float | SafetyLevel = next(search)
    while not isinstance(found, SafetyLevel):
        found = _advance(search, measure(found))
    return found


def find_levels(spare: Callable[[Lots], Lots], count: int) -> Lots:
    """`find_level` for `count` products at once, since they affect each other little.

    Args:
        spare: From their levels to their fill rates less their targets.
    """
    guess = SafetyLevel(0.0, False)
    searches = {p: _search(0, _BALANCE_BOUND, guess, True, 12) for p in range(count)}
    levels = np.array([next(search) for search in searches.values()])
    while searches:
        measured = spare(levels.copy())
        for p, search in list(searches.items()):
            found = _advance(search, Trial(levels[p], measured[p], cost=levels[p]))
            if isinstance(found, SafetyLevel):
                found = found.level
                del searches[p]
            levels[p] = found
    return levels


def _advance(search: Generator[float, Trial, SafetyLevel], trial: Trial) -> float | SafetyLevel:
    try:
        return search.send(trial)
    except StopIteration as end:
        return cast(SafetyLevel, end.value)


def _search(
    target: float, bound: float, guess: SafetyLevel, exact: bool, tries: int
) -> Generator[float, Trial, SafetyLevel]:
    """Yields each level to try, so that several searches can share their runs."""
    level, slope, trials = guess.level, guess.slope, []
    for _ in range(2 * tries if exact else tries):
        trials.append(trial := (yield level))
        gap, span = target - trial.fill_rate, 0.0
        across = [each for each in trials if (each.fill_rate < target) != (gap > 0)]
        if others := across or trials[:-1]:
            other = min(others, key=lambda each: abs(each.level - trial.level))
            span = abs(other.level - level)
            slope = max((trial.fill_rate - other.fill_rate) / (level - other.level), 0)
        step = gap / slope if slope and not exact else math.inf if gap > 0 else -math.inf
        if across and span <= (_RESOLUTION if exact else _LAST_STEP):
            level = level + step if math.isfinite(step) else max(level, other.level)
            return SafetyLevel(level, True, trial.halfwidth, slope)
        # A slope from levels far apart holds for a shorter step.
        if abs(step) * max(span, 1) <= _LAST_STEP:
            return SafetyLevel(level + step, True, trial.halfwidth, slope)
        if across:
            share = 0.5 if exact else float(np.clip(step / (other.level - level), 0.1, 0.9))
            level += (other.level - level) * share
            continue
        reach = max(1, 2 * abs(level - guess.level))
        level = float(np.clip(level + np.clip(step, -reach, reach), -bound, bound))
        if (span >= 2 and slope < _FLAT and gap > 0) or level == trial.level:
            break
    best = max(trial.fill_rate for trial in trials)
    enough = [
        t for t in trials if t.fill_rate >= (target if best >= target else best - _NEARLY_BEST)
    ]
    chosen = min(enough, key=lambda each: (each.cost, abs(each.level)))
    return SafetyLevel(chosen.level, best >= target, chosen.halfwidth)


class SafetyStockLine:
    """Level 0 is the plan itself, and each level adds one `PlanSpace.scale` of safety stock."""

    def __init__(self, plan: Lots, space: PlanSpace, evaluator: MetamodelEvaluator) -> None:
        self._plan, self._space, self._evaluator = plan, space, evaluator

    def plan(self, level: float) -> Lots:
        return np.asarray(self._space.with_safety(self._plan, np.array([level]))[0])

    def score(self, level: float) -> Score:
        return self._evaluator.score(self.plan(level))

    def fill_rates(self, level: float) -> Lots:
        return np.asarray(self._evaluator.fill_rates(self.plan(level)[None])[0])

    def level_for(self, goals: Lots, near: float = 0.0) -> SafetyLevel:
        """The lowest level that meets all these fill rates."""

        def measure(level: float) -> Trial:
            spare = float((self.fill_rates(level) - goals).min())
            return Trial(level, spare, cost=self.score(level).mean_cost)

        return find_level(measure, 0, guess=SafetyLevel(near, False), exact=True)

    def cheapest_level(self, goals: Lots) -> float:
        """Of the levels that meet `goals`. A backlog cost can make a higher one cheaper."""
        lowest = self.level_for(goals).level if goals.any() else -_BALANCE_BOUND
        if "backlog" not in self._evaluator.context.problem.accounts.rates:
            return lowest
        found = minimize_scalar(
            lambda level: self.score(level).mean_cost,
            bounds=(lowest, max(lowest, 0) + _BALANCE_BOUND),
            options={"xatol": 0.02},
        )
        return float(found.x) if found.fun < self.score(lowest).mean_cost else lowest

    def slopes(self) -> tuple[float, float]:
        """The cost and the fill rate that one level adds, by central differences at level 0."""
        less, more = self.score(-0.25), self.score(0.25)
        return 2 * (more.mean_cost - less.mean_cost), 2 * (more.fill_rate - less.fill_rate)


def balanced(plan: Lots, space: PlanSpace, evaluator: MetamodelEvaluator, goals: Lots) -> Lots:
    """`plan` with each product's own safety stock set for its `goals`, if each has its own."""
    if goals.shape[1] == 1:
        return plan

    def spare(levels: Lots) -> Lots:
        filled = evaluator.fill_rates(space.with_safety(plan, levels[None]))[0]
        return np.asarray((filled - goals).min(0))

    return np.asarray(space.with_safety(plan, find_levels(spare, goals.shape[1])[None])[0])
