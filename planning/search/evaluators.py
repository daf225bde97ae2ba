"""Evaluators of plans: a quick one on the metamodel, and a trusted one on the simulator."""

import hashlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from fabsim.errors import InputError
from fabsim.runtime.threads import map_threads
from fabsim.sampling import Paths
from planning.evaluation.result import Evaluation
from planning.problem.values import Lots
from planning.search.checkpoint import Checkpoint
from planning.search.context import SolverContext, Stream

Spend = Callable[[float], None]
"""Called with the nominal seconds of each piece of work that is done."""

# Where the target is out of reach, fill rates this close to the highest count as the highest.
NEAR_THE_TOP = 0.002

_EVALUATION = TypeAdapter(Evaluation)


class Score(NamedTuple):
    """Estimates on the search's random numbers. The fill rate is `PlanningProblem.service`."""

    mean_cost: float
    fill_rate: float
    std_cost: float


DIVERGED = Score(math.inf, -1.0, math.inf)


class MetamodelEvaluator:
    """The metamodel on common random numbers: a sample-average approximation.

    Attributes:
        tried: Every plan that it has scored since it was last corrected.
    """

    def __init__(self, context: SolverContext, checkpoint: Checkpoint, spend: Spend) -> None:
        self.tried: dict[str, tuple[Lots, Score]] = {}
        self._context, self._checkpoint, self._spend = context, checkpoint, spend
        self._seed, self._count = context.seed(Stream.SEARCH), context.effort.search_replications
        self._demand = context.problem.accounts.demand(
            seed=self._seed, replications=self._count, draws=context.effort.search_draws
        )
        self._seconds = self._count * context.work.metamodel.seconds
        self._offsets: Paths | None = None

    def scores(self, plans: Lots) -> list[Score]:
        """The score of each plan, or `DIVERGED`."""
        keys = list(map(self._key, plans))
        new = {key: plan for key, plan in zip(keys, plans, strict=True) if key not in self.tried}
        unknown = [key for key in new if key not in self._checkpoint]
        # Starting threads costs more than they save on a plan or two.
        jobs = self._context.jobs if len(unknown) > 2 else 1
        found = map_threads(self._score, [new[key] for key in unknown], jobs=jobs)
        for key, values in zip(unknown, found, strict=True):
            self._checkpoint[key] = values
        for key, plan in new.items():
            cost, std, *fill_rates = self._checkpoint[key]
            self.tried[key] = plan, Score(cost, min(fill_rates), std)
        self._spend(len(new) * self._seconds)
        return [self.tried[key][1] for key in keys]

    def score(self, plan: Lots) -> Score:
        return self.scores(plan[None])[0]

    def fill_rates(self, plans: Lots) -> NDArray[np.float64]:
        """A row for each plan, with the fill rates that must meet the target."""
        self.scores(plans)
        return np.array([self._checkpoint[self._key(plan)][2:] for plan in plans])

    def cheapest(self, fill_rate: float) -> tuple[Lots, Score]:
        """The cheapest plan so far that meets `fill_rate`, or else the one that comes nearest."""
        return min(
            self.tried.values(),
            key=lambda entry: (max(fill_rate - entry[1].fill_rate, 0), entry[1].mean_cost),
        )

    @property
    def highest_fill_rate(self) -> float:
        return max(score.fill_rate for _, score in self.tried.values())

    def within_reach(self, fill_rate: float) -> float:
        """`fill_rate`, or just under the highest so far if no plan has met it."""
        top = self.highest_fill_rate
        return fill_rate if fill_rate <= top else top - NEAR_THE_TOP / 2

    def mean_paths(self, plan: Lots) -> tuple[Lots, Lots]:
        """Mean WIP and mean cumulative output of the forecast's products, at every instant."""
        paths, columns = self._sample(plan), self._context.problem.accounts.columns
        output = paths.departures.mean(0, dtype=np.float64)[:, columns].cumsum(0)
        wip = paths.wip.mean(0, dtype=np.float64)[:, columns]
        return wip, np.vstack([np.zeros_like(output[0]), output])

    def correct(self, plan: Lots, simulated: Evaluation) -> None:
        """From now on, add to every path what the metamodel's mean lacks on `plan`, week by week.

        Near that plan this removes the bias in the mean, and most of the error that comes of
        having few replications.
        """
        context = self._context
        week = context.metamodel.intervals_per_week
        wip, output = self.mean_paths(plan)
        weekly = [product.weekly for product in simulated.products.values()]
        wip_gap = np.transpose([each.wip.mean for each in weekly]) - wip[week::week]
        output_gap = np.transpose([each.output for each in weekly]) - np.diff(
            output[::week], axis=0
        )

        def by_interval(gap: Lots) -> NDArray[np.float32]:
            spread = np.zeros((len(gap) * week, len(context.metamodel.products)), np.float32)
            spread[:, context.problem.accounts.columns] = np.repeat(gap / week, week, axis=0)
            return spread

        growth = by_interval(np.diff(wip_gap, axis=0, prepend=0))
        self._offsets = Paths(
            wip=np.vstack([np.zeros_like(growth[0]), growth.cumsum(0)]),
            departures=by_interval(output_gap),
        )
        self.tried.clear()

    def _sample(self, plan: Lots) -> Paths:
        context = self._context
        paths = context.metamodel.sample(
            context.problem.plan(plan),
            context.problem.start,
            seed=self._seed,
            replications=self._count,
        )
        if self._offsets is None:
            return paths
        return Paths(paths.wip + self._offsets.wip, paths.departures + self._offsets.departures)

    def _key(self, plan: Lots) -> str:
        return _key("raw" if self._offsets is None else "corrected", plan)

    def _score(self, plan: Lots) -> list[float]:
        """The cost's mean and spread, then the fill rates."""
        each_product = self._context.problem.each_product
        diverged = [math.inf, math.inf] + [DIVERGED.fill_rate] * (
            plan.shape[1] if each_product else 1
        )
        try:
            paths = self._sample(plan)
        except InputError:
            # Bad input would have stopped the pilot run, so it is this plan that the model refuses.
            return diverged
        outcomes = self._context.problem.accounts.settle(paths, self._demand)
        if not outcomes.finite:
            return diverged
        if each_product:
            short, demanded = outcomes.totals
            filled = 1 - short / np.maximum(demanded, 1)
        else:
            filled = outcomes.fill_rate[..., None]
        cost = outcomes.cost
        return [float(cost.mean()), float(cost.std()), *filled.mean((0, 1)).tolist()]


class SimulationEvaluator:
    """The simulator, on the random numbers of a given `Stream`."""

    def __init__(self, context: SolverContext, checkpoint: Checkpoint, spend: Spend) -> None:
        self._context, self._checkpoint, self._spend = context, checkpoint, spend
        self._seconds = context.work.simulator.seconds

    def run(self, plan: Lots, stream: int, replications: int) -> Evaluation:
        context = self._context
        key = _key(f"simulated {stream:d} {replications}", plan)
        done = 0

        def advance(now: int, _: int) -> None:
            nonlocal done
            self._spend((now - done) * self._seconds)
            done = now

        if key not in self._checkpoint:
            run = context.monte_carlo(context.simulator, context.problem.plan(plan), stream)
            run.extend(replications, advance)
            self._checkpoint[key] = run.summary.evaluation().as_dict()
        advance(replications, replications)
        return _EVALUATION.validate_python(self._checkpoint[key])


def _key(stage: str, plan: Lots) -> str:
    return f"{stage} {hashlib.sha256(plan.astype('<i8').tobytes()).hexdigest()[:24]}"
