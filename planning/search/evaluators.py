"""Evaluators of plans: a quick one on the metamodel, and a trusted one on the simulator."""

import copy
import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from fabsim.errors import InputError
from fabsim.runtime.threads import map_threads
from fabsim.sampling import Paths
from planning.evaluation.result import Evaluation
from planning.problem.accounting import DAYS_PER_WEEK, Outcomes
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.search.checkpoint import Checkpoint
from planning.search.context import SolverContext, Stream

Spend = Callable[[float], None]
"""Called with the nominal seconds of each piece of work that is done."""

# Where the target is out of reach, fill rates this close to the highest count as the highest.
NEAR_THE_TOP = 0.002

# A lot of change between weeks weighs this share of what a lot costs on its way through. But on
# the demand's own changes the penalty stays within a share of the whole cost that is hardly felt.
_STEADINESS, _MOST_PENALTY = 0.07, 0.003

_Value = TypeVar("_Value")
_EVALUATION = TypeAdapter(Evaluation)


class Score(NamedTuple):
    """Estimates on the search's random numbers. The fill rate is `PlanningProblem.service`."""

    mean_cost: float
    fill_rate: float
    std_cost: float


DIVERGED = Score(math.inf, -1.0, math.inf)


class MetamodelEvaluator:
    """The metamodel on common random numbers: a sample-average approximation of the problem.

    Attributes:
        tried: Every plan that it has scored since it was last corrected.
        change_penalty: By product, what a lot of change between weeks adds to a plan's `merit`.
    """

    def __init__(
        self, context: SolverContext, checkpoint: Checkpoint, spend: Spend, name: str = "raw"
    ) -> None:
        self.tried: dict[str, tuple[Lots, Score]] = {}
        self.context, self._checkpoint, self._spend, self._name = context, checkpoint, spend, name
        self._seed, self._count = context.seed(Stream.SEARCH), context.effort.search_replications
        accounts, zero = context.problem.accounts, np.zeros_like(context.problem.forecast.mean)
        self._demand = accounts.demand(
            seed=self._seed, replications=self._count, draws=context.effort.search_draws
        )
        self._seconds = context.effort.plan_seconds(context.work)
        self._shape = context.problem.pooled(zero).shape
        self._offsets: Paths | None = None
        self.change_penalty = change_penalty(context.problem)

    def for_problem(self, problem: PlanningProblem, name: str) -> "MetamodelEvaluator":
        """The same random numbers and bias correction on a variation of the problem."""
        other = copy.copy(self)
        other.context, other._name, other.tried = replace(self.context, problem=problem), name, {}
        return other

    def scores(self, plans: Lots) -> list[Score]:
        """The score of each plan, or `DIVERGED`."""
        keys = [_key(self._name, plan) for plan in plans]
        new = {key: plan for key, plan in zip(keys, plans, strict=True) if key not in self.tried}
        unknown = [key for key in new if key not in self._checkpoint]
        for key, values in zip(
            unknown, self.map(self._score, [new[k] for k in unknown]), strict=True
        ):
            self._checkpoint[key] = values
        for key, plan in new.items():
            cost, std, *fill_rates = self._checkpoint[key]
            self.tried[key] = plan, Score(cost, min(fill_rates), std)
        self._spend(len(new) * self._seconds)
        return [self.tried[key][1] for key in keys]

    def score(self, plan: Lots) -> Score:
        return self.scores(plan[None])[0]

    def map(self, function: Callable[[Any], _Value], items: Sequence[Any]) -> list[_Value]:
        # Starting threads costs more than they save on a plan or two.
        return list(map_threads(function, items, jobs=self.context.jobs if len(items) > 2 else 1))

    def remembered(self, what: str, plan: Lots, compute: Callable[[], Any], samples: int) -> Any:
        """JSON values that `compute` works out from about so many `samples`, once for each key."""
        key = _key(f"{self._name} {what}", plan)
        if key not in self._checkpoint:
            self._checkpoint[key] = compute()
        self._spend(samples * self._seconds)
        return self._checkpoint[key]

    def fill_rates(self, plans: Lots) -> Lots:
        """Each plan's `PlanningProblem.fill_rates`."""
        self.scores(plans)
        rates = [self._checkpoint[_key(self._name, plan)][2:] for plan in plans]
        return np.reshape(rates, (len(plans), *self._shape))

    def penalties(self, plans: Lots) -> Lots:
        """What makes the steadiest win among plans of nearly equal cost. It is never reported."""
        changes = self.context.problem.accounts.release_changes(plans)
        return np.asarray(changes.sum(1) @ self.change_penalty)

    def merits(self, plans: Lots) -> Lots:
        """Mean cost plus `penalties`."""
        return np.asarray([score.mean_cost for score in self.scores(plans)] + self.penalties(plans))

    def cheapest(self, goals: Lots) -> Lots:
        """Of the plans so far that meet these fill rates, or else come nearest, the least merit."""
        plans = np.array([plan for plan, _ in self.tried.values()])
        lacking = np.maximum(goals - self.fill_rates(plans), 0).max((1, 2))
        return np.asarray(plans[np.lexsort((self.merits(plans), lacking))[0]])

    def within_reach(self, goals: Lots | float) -> Lots:
        """Each of these fill rates, or just under the highest so far if no plan has met it."""
        top = self.fill_rates(np.array([plan for plan, _ in self.tried.values()])).max(0)
        return np.where(goals <= top, goals, top - NEAR_THE_TOP / 2)

    def mean_paths(self, plan: Lots) -> tuple[Lots, Lots]:
        """Mean WIP and mean cumulative good output of the forecast's products, at every instant."""
        paths, columns = self.sample(plan), self.context.problem.accounts.columns
        output = paths.good.mean(0, dtype=np.float64)[:, columns].cumsum(0)
        wip = paths.wip.mean(0, dtype=np.float64)[:, columns]
        return wip, np.vstack([np.zeros_like(output[0]), output])

    def correct(self, plan: Lots, simulated: Evaluation) -> None:
        """From now on, add to every path what the metamodel's mean lacks on `plan`, week by week.

        Near that plan this removes the bias in the mean, and most of the error that comes of
        having few replications.
        """
        context = self.context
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
        self._name = "corrected"

    def sample(self, plan: Lots) -> Paths:
        problem = self.context.problem
        paths = self.context.metamodel.sample(
            problem.plan(plan), problem.start, seed=self._seed, replications=self._count
        )
        if self._offsets is None:
            return paths
        return Paths(paths.wip + self._offsets.wip, paths.good + self._offsets.departures)

    def settle(self, plan: Lots, paths: Paths, extra_stock: Lots | float = 0.0) -> Outcomes:
        return self.context.problem.accounts.settle(paths, self._demand, plan, extra_stock)

    def _score(self, plan: Lots) -> list[float]:
        """The cost's mean and spread, then the fill rates."""
        diverged = [math.inf, math.inf] + [DIVERGED.fill_rate] * math.prod(self._shape)
        try:
            outcomes = self.settle(plan, self.sample(plan))
        except InputError:
            # Bad input would have stopped the pilot run, so it is this plan that the model refuses.
            return diverged
        if not outcomes.finite:
            return diverged
        cost, filled = outcomes.cost, self.context.problem.fill_rates(outcomes)
        return [float(cost.mean()), float(cost.std()), *filled.ravel().tolist()]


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


def change_penalty(problem: PlanningProblem) -> Lots:
    """By product, what a lot of change between weeks weighs beside the cost."""
    demand, rates = problem.forecast.mean, problem.accounts.rates
    wip, stock = (rates.get(term, 0 * demand).mean(0) for term in ("wip", "stock"))
    per_lot = DAYS_PER_WEEK * (wip * problem.lead_weeks + stock)
    changes = float(np.abs(np.diff(demand, axis=0)).sum(0) @ per_lot)
    return np.asarray(
        per_lot * min(_STEADINESS, _MOST_PENALTY * (demand.sum(0) @ per_lot) / max(changes, 1e-9))
    )


def _key(stage: str, plan: Lots) -> str:
    return f"{stage} {hashlib.sha256(plan.astype('<i8').tobytes()).hexdigest()[:24]}"
