"""The weekly routine and MRP, replayed on the simulated fab against recorded demand."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.errors import InputError
from fabsim.fab.routes import expected_supply
from fabsim.limits import MAX_SEARCH_WEEKS, check_count
from fabsim.sampling import Paths, Progress, Sampler, Start
from fabsim.simulation.simulator import Simulator
from metamodel.model import Model
from planning.feedback.backtest_result import Backtest, Replay
from planning.feedback.backtest_weeks import (
    MIN_SCORED_WEEKS,
    KnownWeek,
    RecordedWeeks,
    require_history,
)
from planning.feedback.decision import Decision, decide
from planning.problem.forecast import Forecast
from planning.problem.forecast_history import ForecastHistory
from planning.problem.problem import PlanningProblem, require_problem
from planning.problem.terminal import demand_ahead, following_demand, safety_stock
from planning.problem.values import Lots
from planning.search.stages import quietly

_LEAST_HORIZON = 8


def backtest(
    problem: PlanningProblem,
    history: ForecastHistory,
    model: Model | Sampler | None = None,
    *,
    horizon: int | None = None,
    forecast_lead: int | None = None,
    method: str | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Backtest:
    """Replan every recorded week, release the lots in the simulator, and meet the actual demand.

    Each week the errors are estimated again from the weeks before it. MRP runs beside the routine
    on the same random numbers, with the corrected forecast and with the forecast as it was given.

    Args:
        problem: With the weeks of `replayed_forecast`. Its fill rate is the promise.
        history: The forecasts and the actual demands.
        model: Guides the routine. Without one the simulator does, which is far slower.
        horizon: The weeks that each plan covers. By default three lead times, and at least 8.
        forecast_lead: How many weeks of the recorded forecasts were known at a week's start, its
            own included. By default, the whole horizon's.
        method, jobs, progress: As for `solve`.

    Returns:
        Each policy's fill rate, cost and bullwhip after a run-in, and its weeks one by one.
    """
    weeks, horizon, run_in = prepare(problem, history, horizon, forecast_lead)
    fabs = {name: _Fab(problem, weeks) for name in ("replan", "mrp", "mrp-uncorrected")}
    decision: Decision | None = None
    seen: list[tuple[KnownWeek, float]] = []
    for week in range(problem.forecast.weeks):
        known = weeks.known(week)
        # The simulator judges these plans, so the metamodel's doubts about each add nothing.
        with quietly():
            now = fabs["replan"].problem(known.corrected)
            decision = decide(
                now, model, previous=decision, simulate=False, quick=True, method=method, jobs=jobs
            )
            if not week:
                lead = decision.lead_weeks
            fabs["replan"].advance(np.array([decision.starts[p] for p in now.forecast.products]))
            fabs["mrp"].advance_by(_mrp(known.corrected, known.corrected.spread(), lead))
            fabs["mrp-uncorrected"].advance_by(_mrp(known.given, _independent(known), lead))
        seen.append((known, decision.fill_rate))
        if progress:
            progress(week + 1, problem.forecast.weeks)
    return Backtest(
        policies={name: fab.replay(run_in) for name, fab in fabs.items()},
        forecast=np.array([known.given.mean[0] for known, _ in seen]),
        corrected=np.array([known.corrected.mean[0] for known, _ in seen]),
        outlook=np.array([fill_rate for _, fill_rate in seen]),
        errors=seen[-1][0].corrected.errors,
        run_in=run_in,
        horizon=horizon,
        forecast_lead=min(forecast_lead or horizon, horizon),
        lead_weeks=dict(zip(problem.forecast.products, lead.tolist(), strict=True)),
        problem=problem,
    )


def prepare(
    problem: PlanningProblem,
    history: ForecastHistory,
    horizon: int | None,
    forecast_lead: int | None,
) -> tuple[RecordedWeeks, int, int]:
    """Check all that needs no model. Also returns the horizon and the weeks of the run-in."""
    require_problem(problem)
    require_history(history)
    if problem.frozen or problem.start.elapsed:
        raise InputError(
            "a backtest replays whole weeks: give no frozen weeks, and a snapshot of a week's "
            "start or one without a time"
        )
    lead = float(problem.lead_weeks.max())
    if horizon is None:
        horizon = min(max(math.ceil(3 * lead), _LEAST_HORIZON), MAX_SEARCH_WEEKS)
    horizon = check_count("the horizon", horizon, math.ceil(lead) + 2, MAX_SEARCH_WEEKS)
    known = horizon if forecast_lead is None else forecast_lead
    check_count("the forecast's lead", known, 1, MAX_SEARCH_WEEKS)
    # The start is arbitrary. It takes one lead time to leave the fab, and another to correct.
    run_in, count = math.ceil(2 * lead) + 2, problem.forecast.weeks
    if count < run_in + MIN_SCORED_WEEKS:
        raise InputError(
            f"{history.source}: is too short for a backtest of this fab: {count} weeks are to be "
            f"replayed, but a run-in of {run_in} and at least {MIN_SCORED_WEEKS} to score are "
            "needed; add weeks, or learn from fewer"
        )
    return RecordedWeeks(problem, history, horizon, known, lead), horizon, run_in


def _mrp(forecast: Forecast, spread: Lots, lead: Lots) -> Callable[[float], Lots]:
    """The order-up-to level for a fill rate: the demand over a lead time and a week, plus the
    safety stock that the normal loss function asks for the `spread` of that demand."""
    covered = demand_ahead(forecast, lead, following_demand(forecast, lead))
    weeks = np.arange(1, forecast.weeks + 1)
    noise = np.array([np.interp(1 + lead[p], weeks, spread[:, p]) for p in range(len(lead))])
    delivery = (covered[1] - covered[0]) / forecast.deliveries_per_week
    return lambda fill_rate: covered[1] + safety_stock(noise, delivery, fill_rate)


def _independent(known: KnownWeek) -> Lots:
    """The spread of cumulative demand if each week's error were independent of the others'."""
    weekly = known.corrected.std * known.corrected.deliveries_per_week
    return np.asarray(np.sqrt((weekly**2).cumsum(0)))


class _Fab:
    """One policy's simulated fab and its books."""

    def __init__(self, problem: PlanningProblem, weeks: RecordedWeeks) -> None:
        self._problem, self._weeks = problem, weeks
        forecast, simulator = problem.forecast, Simulator(problem.fab, release=problem.release)
        self._run = simulator.begin(problem.start, seed=problem.seed, products=forecast.products)
        self._demand = weeks.demand.reshape(forecast.weeks, -1, len(forecast.products)).sum(1)
        self._stock = problem.accounts.stock.copy()
        self._releases: list[Lots] = []
        self._wip = [self._run.wip[None]]
        self._finished: list[NDArray[Any]] = []
        self._good: list[NDArray[Any]] = []

    def problem(self, forecast: Forecast) -> PlanningProblem:
        """Today's, from a snapshot as a planner would export it."""
        last = self._releases[-1] if self._releases else None
        start = Start(wip=self._run.snapshot())
        return self._weeks.problem_at(len(self._releases), forecast, start, self._stock, last)

    def advance_by(self, level: Callable[[float], Lots]) -> None:
        """Order up to a level of stock plus the good lots in process, within the limits."""
        problem = self._problem
        coming = expected_supply(problem.fab, self._run.snapshot())[problem.accounts.columns]
        wanted = (level(problem.fill_rate) - self._stock - coming) / problem.line_yield
        self.advance(problem.limits.at(len(self._releases)).whole(wanted))

    def advance(self, lots: Lots) -> None:
        products, columns = self._problem.forecast.products, self._problem.accounts.columns
        counts = self._run.advance(dict(zip(products, lots.tolist(), strict=True)))
        output = counts.good.sum(0, dtype=np.float64)[columns]
        self._stock = self._stock + output - self._demand[len(self._releases)]
        self._releases.append(lots.astype(np.float64))
        self._wip.append(counts.wip[1:])
        self._finished.append(counts.departures)
        self._good.append(counts.good)

    def replay(self, run_in: int) -> Replay:
        wip, finished, good = (
            np.concatenate(weeks, dtype=np.float32)[None]
            for weeks in (self._wip, self._finished, self._good)
        )
        releases = np.array(self._releases)
        paths = Paths(wip, finished, supply=good)
        books = self._problem.accounts.settle(paths, self._weeks.demand, releases)
        return Replay(
            demand=self._demand.astype(np.float64),
            releases=releases,
            output=books.output[0],
            wip=books.wip[0],
            stock=books.net_stock()[0, 0],
            short=books.short[0, 0],
            cost=books.weekly_cost,
            run_in=run_in,
        )
