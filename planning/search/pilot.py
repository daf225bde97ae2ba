"""The pilot run on the metamodel: estimates of lead times, initial WIP and the stock's noise."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from fabsim import limits
from fabsim.engine.zones import expected_minutes
from fabsim.errors import InputError
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.routes import expected_supply
from fabsim.sampling import Paths, Start
from planning.problem.problem import PlanningProblem
from planning.problem.release_limits import ReleaseLimits
from planning.problem.terminal import following_demand
from planning.problem.values import Lots
from planning.search.context import SolverContext, Stream

_HOURS_PER_WEEK = 168
_RAW_TIMES_TO_SETTLE = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class PilotEstimates:
    """By product, on the last axis.

    Attributes:
        wip: The mean number of lots in process at the start.
        supply: The good lots to expect from them.
        raw_weeks: From release to finish through an empty fab.
        lead_weeks: From release to finish, at the forecast's mean rates.
        following: Weekly demand after the horizon.
        terminal_lead_weeks: The lead time at those rates.
        noise: The standard deviation of the net stock at each week's end, shape (weeks, products).
    """

    wip: Lots
    supply: Lots
    raw_weeks: Lots
    lead_weeks: Lots
    following: Lots
    terminal_lead_weeks: Lots
    noise: Lots


def chase_demand(context: SolverContext) -> tuple[Lots, Paths]:
    """The plan that releases each week's demand in that week, and its paths."""
    problem = context.problem
    lots = problem.limits.by_week(ReleaseLimits.clip, problem.forecast.mean / problem.line_yield)
    return lots, _sample(context, lots, problem.start)


def run_pilot(context: SolverContext, chased: tuple[Lots, Paths] | None = None) -> PilotEstimates:
    """Run three simple plans: that of `chase_demand` unless it is given, and two level ones."""
    forecast, columns = context.problem.forecast, context.problem.accounts.columns
    hours = analyse_capacity(context.problem.fab).raw_process_hours
    raw_weeks = np.array([hours[name] for name in forecast.products]) / _HOURS_PER_WEEK
    lead_weeks = _lead_weeks(context, forecast.mean.mean(0), raw_weeks)
    following = following_demand(forecast, lead_weeks)

    problem, (_, chase) = context.problem, chased or chase_demand(context)
    week = context.metamodel.intervals_per_week
    output = chase.good[:, :, columns].cumsum(1, dtype=np.float64)[:, week - 1 :: week]
    wip = chase.wip[:, 0, columns].mean(0, dtype=np.float64)
    return PilotEstimates(
        wip=wip,
        supply=wip * _yield_to_come(problem),
        raw_weeks=raw_weeks,
        lead_weeks=lead_weeks,
        following=following,
        terminal_lead_weeks=_lead_weeks(context, following, raw_weeks),
        noise=np.hypot(output.std(0), forecast.spread()),
    )


def _lead_weeks(context: SolverContext, demand: Lots, raw_weeks: Lots) -> Lots:
    """By Little's law, lead time = WIP / throughput, late in a level plan."""
    problem = context.problem
    rates = problem.limits.clip(demand / problem.line_yield)
    weeks = max(math.ceil(_RAW_TIMES_TO_SETTLE * raw_weeks.max()), 4)
    paths = _sample(
        context,
        np.tile(rates, (min(weeks, limits.MAX_SEARCH_WEEKS), 1)),
        replace(problem.start, elapsed=0.0, calendar=None),
    )
    late = paths.wip[:, -max(paths.wip.shape[1] // 4, 1) :, context.problem.accounts.columns]
    lots = problem.start.wip.lots if problem.start.wip else ()
    held = Counter(lot.product for lot in lots if lot.held_for_good)
    wip = late.mean((0, 1), dtype=np.float64) - [held[name] for name in problem.forecast.products]
    wip = np.maximum(wip, 0) / _mean_survival(problem)
    # A product with hardly any lots says too little: stretch its raw time as the others' are.
    busy = rates >= 1
    stretch = wip[busy].sum() / max((rates * raw_weeks)[busy].sum(), 1e-12)
    lead = np.where(busy, wip / np.maximum(rates, 1), stretch * raw_weeks)
    return np.asarray(np.maximum(lead, np.maximum(raw_weeks, 1e-6)))


def _mean_survival(problem: PlanningProblem) -> Lots:
    """The share of its lots that a product still has, averaged over the time along its route."""
    shares = []
    for column in problem.accounts.columns:
        product = problem.fab.products[column]
        alive = np.cumprod([1, *(1 - step.scrap * step.sampling for step in product.route[:-1])])
        shares.append(np.average(alive, weights=expected_minutes(problem.fab, product) + 1e-9))
    return np.array(shares)


def _yield_to_come(problem: PlanningProblem) -> Lots:
    """The good lots to expect from each lot of the initial WIP."""
    if (snapshot := problem.start.wip) is None:
        return problem.line_yield / _mean_survival(problem)
    lots = Counter(lot.product for lot in snapshot.lots)
    counts = np.array([lots[name] for name in problem.forecast.products])
    supply = expected_supply(problem.fab, snapshot)[problem.accounts.columns]
    return np.asarray(np.where(counts, supply / np.maximum(counts, 1), 1))


def _sample(context: SolverContext, lots: Lots, start: Start) -> Paths:
    paths = context.metamodel.sample(
        context.problem.plan(lots),
        start,
        seed=context.seed(Stream.SEARCH),
        replications=context.effort.search_replications,
    )
    if not (np.isfinite(paths.wip).all() and np.isfinite(paths.departures).all()):
        raise InputError(
            f"the {context.metamodel.name} metamodel diverges on plans that just follow the "
            "demand: use another method, or fit it to a range of loads that covers the forecast"
        )
    return paths
