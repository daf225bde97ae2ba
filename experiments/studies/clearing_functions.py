"""Allocated clearing functions (Asmundsson, Rardin and Uzsoy 2006), a rival model of production.

A station's output in a week is a concave function of its load: opening WIP plus arrivals, both as
work. Step j takes a per lot and has the share Z of its station. With its WIP W, its output Y and
the last step's output A, for each piece of the function with intercept u and slope v:

    W[j, t] = W[j, t−1] + A[j, t] − Y[j, t]
    a Y[j, t] ≤ u Z[j, t] + v a (A[j, t] + W[j, t−1])
    Σ Z[j, t] = the station's capacity in week t, over its steps

All but the three busiest stations have one piece, through the origin, which holds as an equation:
that keeps the program quick to solve. Only the lots that a step samples wait for it.
Holds and a short first week are not modelled.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fabsim.fab import routes
from fabsim.fab.schema import MINUTES_PER_WEEK
from planning.problem.accounting import DAYS_PER_WEEK
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.search.context import SolverContext, Stream
from planning.search.fixed_lead_times import timed_routes, weekly_capacity
from planning.search.linear_program import LinearProgram, Matrix, Span, differences
from planning.search.release_program import GoodOutput, cost_rates, period_edges

# The simulated releases, as multiples of those for the mean demand, each for so many weeks.
_LEVELS, _WEEKS_A_LEVEL = (1, 0.8, 0.6, 0.9, 1.1, 1.25, 1), 4
# A trace has finished steps only, so the load of its last weeks is incomplete.
_UNFINISHED_WEEKS = 2
_RUNS = 4
_BUSIEST = 3


def fit_pieces(load: Lots, output: Lots) -> Lots:
    """Rows of intercept and slope, for one station's weeks. Both count in its weekly capacity.

    A ray through the mean of the lighter half of the weeks, the least-squares line of the heavier
    half if that keeps the function concave, and the capacity.
    """
    light = load <= np.median(load)
    first = output[light].sum() / load[light].sum() if load[light].any() else 1.0
    pieces = [(0.0, first), (1.0, 0.0)]
    if len(np.unique(load[~light])) > 2:
        slope, intercept = np.polyfit(load[~light], output[~light], 1)
        if 0 < slope < first and intercept > 0:
            pieces.insert(1, (intercept, slope))
    return np.array(pieces)


class ClearingFunctions:
    """A `ProductionModel`. Flows count in released lots, so that scrap does not change them.

    Args:
        supply: The good lots to expect of the initial WIP, by product.

    Attributes:
        pieces: Each station's, from `fit_pieces`.
    """

    def __init__(self, problem: PlanningProblem, supply: Lots) -> None:
        timed, products = timed_routes(problem, problem.lead_weeks, supply), problem.fab.products
        self._problem, counts = problem, [len(route.work) for route in timed]
        self._product = np.repeat(np.arange(len(timed)), counts)
        self._first = np.cumsum([0, *counts[:-1]])
        self._station, self._work, self._reached = (
            np.concatenate([getattr(route, name) for route in timed])
            for name in ("station", "work", "reached")
        )
        visits = [routes.visits(products[column].route) for column in problem.accounts.columns]
        self._visits = np.maximum(np.concatenate(visits), 1e-9)
        self._wip = np.concatenate([np.bincount(r.step, r.good, len(r.work)) for r in timed])
        self._wip = self._wip / problem.line_yield[self._product]
        self.pieces = [np.array([(0.0, 1.0), (1.0, 0.0)])] * len(problem.fab.stations)

    def fit(self, context: SolverContext) -> "ClearingFunctions":
        """To the simulator's weekly load and output, at releases around those for the demand."""
        problem, seed = self._problem, context.seed(Stream.PILOT)
        rates = problem.forecast.mean.mean(0) / problem.line_yield
        plan = problem.plan(np.outer(np.repeat(_LEVELS, _WEEKS_A_LEVEL), rates))
        start, weeks = replace(problem.start, calendar=None), plan.weeks - _UNFINISHED_WEEKS
        runs = (
            context.simulator.run(plan, start, seed=seed, replication=run, trace=True)
            for run in range(_RUNS)
        )
        load, output = np.concatenate([self._weekly(run.trace, weeks) for run in runs], axis=1)
        busiest = np.argsort(output.mean(0))[-_BUSIEST:]
        slopes = (output.sum(0) + 1e-12) / (load.sum(0) + 1e-12)
        self.pieces = [
            fit_pieces(load[:, k], output[:, k]) if k in busiest else np.array([(0, slope)])
            for k, slope in enumerate(slopes)
        ]
        return self

    def _weekly(self, trace: Any, weeks: int) -> Lots:
        """Load and output from the second week on, shape (2, weeks − 1, stations)."""
        rows = trace[np.argsort(trace["lot"], kind="stable")]
        follows = np.diff(rows["lot"], prepend=-1) == 0
        arrived = np.where(follows, np.roll(rows["finished"], 1), rows["arrived"])
        step = self._first[self._problem.accounts.columns.searchsorted(rows["product"])]
        work = (self._work / self._visits)[step + rows["step"] - 1]
        done = np.zeros((2, weeks + 1, len(self.pieces)))
        for by_week, minutes in zip(done, (arrived, rows["finished"]), strict=True):
            week = np.clip(minutes // MINUTES_PER_WEEK, 0, weeks).astype(np.int64)
            np.add.at(by_week, (week, rows["station"]), work)
        come, gone = done.cumsum(1)
        return np.array([come - gone + done[1], done[1]])[:, 1:weeks]

    def cycle_weeks(self, releases: Lots) -> Lots:
        """Each product's cycle time that the functions imply at these steady weekly releases.

        A station that puts out y needs the load max (y − u) / v over its pieces. By Little's law a
        visit then takes load / y − 1 weeks: (1 − v) / v on the first piece.
        """
        outputs = np.bincount(self._station, self._work * releases[self._product], len(self.pieces))
        delays = np.array(
            [
                max((y - u) / (v * y) for u, v in pieces if v) - 1 if y <= 1 else math.inf
                for y, pieces in zip(np.maximum(outputs, 1e-12), self.pieces, strict=True)
            ]
        )
        return np.add.reduceat(delays[self._station] * self._visits / self._reached, self._first)

    def add_to(self, program: LinearProgram, releases: Span, price: float) -> GoodOutput:
        problem, weeks, steps = self._problem, self._problem.forecast.weeks, len(self._work)

        def weekly(matrix: Matrix) -> Matrix:
            return sparse.kron(sparse.eye_array(weeks), matrix, format="csr")

        rates = cost_rates(problem, "wip")[:, self._product] * self._reached
        wip = program.variables(weeks * steps, cost=DAYS_PER_WEEK * rates)
        output, shares = (program.variables(weeks * steps) for _ in range(2))
        entry = _ones(self._first, np.arange(len(self._first)), steps, len(self._first))
        later = np.setdiff1d(np.arange(steps), self._first)
        moves = _ones(later, later - 1, steps, steps) - sparse.eye_array(steps)
        opening = np.pad(self._wip, (0, (weeks - 1) * steps))
        terms = {wip: differences(weeks, steps), output: -weekly(moves), releases: -weekly(entry)}
        program.rows(terms, opening, opening)

        # With A + W[t−1] = Y + W[t], and over a: (1 − v) Y ≤ u Z / a + v W. Z is kept as Z / a.
        at = np.concatenate([np.full(len(self.pieces[k]), j) for j, k in enumerate(self._station)])
        u, v = np.concatenate([self.pieces[k] for k in self._station]).T
        own = _ones(np.arange(len(at)), at, len(at), steps)
        factors = {output: 1 - v, shares: -u, wip: -v * (self._reached / self._visits)[at]}
        terms = {each: weekly(sparse.diags_array(factor) @ own) for each, factor in factors.items()}
        program.rows(terms, np.tile(np.where(np.bincount(at)[at] > 1, -np.inf, 0), weeks), 0)
        served = _ones(self._station, np.arange(steps), len(self.pieces), steps)
        terms = {shares: weekly(served @ sparse.diags_array(self._work))}
        program.rows(terms, high=weekly_capacity(problem))

        count = (len(period_edges(problem)) - 1) // weeks
        ends = np.append(self._first[1:], steps) - 1
        last = _ones(np.arange(len(ends)), ends, len(ends), steps)
        good = sparse.vstack([sparse.diags_array(problem.line_yield / count) @ last] * count)
        return GoodOutput({output: weekly(good)}, np.zeros((weeks * count, len(self._first))))


def _ones(rows: NDArray[np.int64], columns: NDArray[np.int64], height: int, width: int) -> Matrix:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(height, width))
