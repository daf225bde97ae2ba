"""pymoo's NSGA-II, with operators that work on cumulative releases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.crossover import Crossover
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from planning.problem.values import Lots
from planning.search.context import SolverContext
from planning.search.evaluators import DIVERGED, MetamodelEvaluator, Score
from planning.search.space import PlanSpace

_INFEASIBLE = 1e30
# Tries to breed plans that are new; tight limits may leave few to find.
_MATINGS = 5


def evolve(
    context: SolverContext,
    space: PlanSpace,
    evaluator: MetamodelEvaluator,
    plans: Lots,
    rng: np.random.Generator,
) -> None:
    """Breed from `plans`. The evaluator keeps all that is tried."""
    algorithm = NSGA2(
        pop_size=context.effort.population,
        n_offsprings=context.effort.population // 2,
        sampling=plans.reshape(len(plans), -1),
        crossover=_Blend(space),
        mutation=_Shift(space),
    )
    algorithm.mating.n_max_iterations = _MATINGS
    algorithm.setup(
        _Objectives(space, evaluator, context.problem.spread),
        termination=("n_gen", context.effort.generations),
        seed=int(rng.integers(2**32)),
    )
    algorithm.run()


def objectives(scores: list[Score], spread: bool) -> NDArray[np.float64]:
    """To minimise. The logarithm keeps the front, but crowds it where fill rates are high."""
    cost, fill_rate, std = np.array(scores).T
    columns = [cost, np.log(1.005 - fill_rate), std]
    values: NDArray[np.float64] = np.column_stack(columns[: 2 + spread])
    return np.nan_to_num(values, nan=0.0, posinf=_INFEASIBLE)


def non_dominated(scores: list[Score], spread: bool) -> list[int]:
    """The positions of the scores that no other beats, by rising cost; of equals, the first."""
    values, first = np.unique(objectives(scores, spread), axis=0, return_index=True)
    front = NonDominatedSorting(method="efficient_non_dominated_sort").do(
        values, only_non_dominated_front=True
    )
    return [int(i) for i in first[np.sort(front)] if scores[i] != DIVERGED]


class _Objectives(Problem):  # type: ignore[misc]
    def __init__(self, space: PlanSpace, evaluator: MetamodelEvaluator, spread: bool) -> None:
        super().__init__(n_var=int(np.prod(space.shape)), n_obj=2 + spread, n_ieq_constr=1)
        self._shape, self._evaluator, self._spread = space.shape, evaluator, spread

    def _evaluate(self, lots: Lots, out: dict[str, Any], *_: object, **__: object) -> None:
        scores = self._evaluator.scores(lots.reshape(-1, *self._shape))
        out["F"] = objectives(scores, self._spread)
        out["G"] = np.array([[float(score == DIVERGED)] for score in scores])


class _Blend(Crossover):  # type: ignore[misc]
    """Mix two parents' cumulative releases, in shares that change at one week."""

    def __init__(self, space: PlanSpace) -> None:
        super().__init__(n_parents=2, n_offsprings=2)
        self._shape = space.shape

    def _do(
        self, problem: object, parents: Lots, *, random_state: np.random.Generator, **_: object
    ) -> Lots:
        weeks, products = self._shape
        first, second = parents.reshape(2, -1, weeks, products).cumsum(2)
        early, late = random_state.uniform(-0.25, 1.25, (2, len(first), 1, products))
        change = random_state.integers(weeks, size=(len(first), 1, 1))
        step = np.where(np.arange(weeks)[:, None] < change, early, late) * (second - first)
        children = np.stack([first + step, second - step])
        return np.diff(children, axis=2, prepend=0).reshape(parents.shape)


class _Shift(Mutation):  # type: ignore[misc]
    """Move lots between weeks, change the safety stock or smooth the load; then repair."""

    def __init__(self, space: PlanSpace) -> None:
        super().__init__()
        self._space = space

    def _do(
        self, problem: object, lots: Lots, *, random_state: np.random.Generator, **_: object
    ) -> Lots:
        space, rng, count = self._space, random_state, len(lots)
        weekly = lots.reshape(count, *space.shape)
        padded = np.pad(weekly, ((0, 0), (1, 1), (0, 0)), mode="edge")
        neighbours = (padded[:, :-2] + padded[:, 2:]) / 2

        def sometimes(sizes: Lots) -> Lots:
            return (sizes * (rng.random(count) < 0.25))[:, None, None]

        weekly = weekly + sometimes(rng.uniform(0, 0.6, count)) * (neighbours - weekly)
        cumulative = weekly.cumsum(1) + sometimes(rng.normal(0, 0.3, count)) * space.scale
        moves = space.moves(2 * count, 0.25, rng)
        if len(moves):
            chosen = moves[rng.integers(len(moves), size=(2, count))]
            cumulative += (rng.normal(size=(2, count, 1, 1)) * chosen).sum(0)
        return space.plans(cumulative).reshape(lots.shape)
