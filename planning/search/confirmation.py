"""Confirmation in the simulator: one plan just above the target, and others along the front.

The plan's safety stock is set on one set of random numbers and its fill rate measured on another,
so that luck does not choose it. It is set a margin above the target, so that it most likely meets
the target in truth and is seen to.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fabsim.errors import InputError
from fabsim.estimates import Estimate
from planning.evaluation.result import Evaluation
from planning.problem.problem import PlanningProblem
from planning.problem.release_limits import ReleaseLimits
from planning.problem.values import Lots
from planning.search.binding import binding_constraints
from planning.search.context import SolverContext, Stream
from planning.search.evaluators import NEAR_THE_TOP, Score, SimulationEvaluator
from planning.search.nsga2 import non_dominated
from planning.search.result import Finalist
from planning.search.safety_stock import SafetyLevel, SafetyStockLine, Trial, find_level

_CALIBRATIONS = 6
_ATTEMPTS = 3
_LEAST_DISTANCE = 0.04
# One standard error of the difference between two runs, in half-widths of one run.
_MARGIN = math.sqrt(2) / 1.96


def confirm(
    context: SolverContext, line: SafetyStockLine, simulation: SimulationEvaluator
) -> list[tuple[Lots, Evaluation]]:
    """Plans, evaluated on fresh random numbers. Each but the last has missed the target."""
    problem, count = context.problem, context.effort.replications
    target = problem.fill_rate

    def margin(filled: Estimate) -> float:
        return min(_MARGIN * float(np.nan_to_num(filled.halfwidth)), (1 - target) / 2)

    def measure(level: float) -> Trial:
        evaluation = simulation.run(line.plan(level), Stream.CALIBRATION, count)
        filled = problem.service(evaluation)
        return Trial(level, filled.mean - margin(filled), cost=evaluation.mean_cost)

    guess = SafetyLevel(0.0, False, slope=max(line.slopes()[1], 0))
    # With a backlog cost, less safety stock may be dearer, and the target is then not binding.
    cheapest = (
        "backlog" in problem.accounts.rates
        and line.score(-0.25).mean_cost >= line.score(0).mean_cost
    )
    if cheapest and measure(0).fill_rate >= target:
        found = SafetyLevel(0.0, True)
    else:
        found = find_level(measure, target, guess=guess, tries=_CALIBRATIONS)
    level = found.level
    finalists: list[tuple[Lots, Evaluation]] = []
    for attempt in range(_ATTEMPTS):
        plan = line.plan(level)
        if any(np.array_equal(plan, earlier) for earlier, _ in finalists):
            break
        finalists.append((plan, simulation.run(plan, Stream.FINAL + attempt, count)))
        filled = problem.service(finalists[-1][1])
        if filled.mean >= target or not found.reached:
            break
        # Over so short a step the metamodel's differences are as good as the simulator's.
        lacking = target + margin(filled) - problem.services(finalists[-1][1])[0]
        higher = line.level_for(line.fill_rates(level) + lacking, level)
        level = higher.level if higher.reached else level + 0.5
    return finalists


def spread_out(
    context: SolverContext, front: list[tuple[Lots, Score]], taken: list[Score]
) -> list[Lots]:
    """Plans of `front` that are as far as can be from each other and from those `taken`.

    The ends are left out: fill rates far below the target, and dear plans that gain next to
    nothing on the highest.
    """
    scores = np.array([*taken, *(score for _, score in front)])
    cost, filled, std = scores.T
    top = filled.max()
    useful = (filled >= min(0.7 * top, context.problem.fill_rate - 0.1)) & (
        cost <= cost[filled >= top - NEAR_THE_TOP].min()
    )
    useful[: len(taken)] = True
    columns = [np.log(top - filled + 2 * NEAR_THE_TOP), cost, std][: 2 + context.problem.spread]
    places = np.column_stack(columns)
    places /= np.maximum(np.ptp(places[useful], axis=0), 1e-12)

    chosen = list(range(len(taken)))
    while len(chosen) < context.effort.finalists:
        distance = np.linalg.norm(places[:, None] - places[chosen], axis=-1).min(1) * useful
        if not distance.max() >= _LEAST_DISTANCE:
            break
        chosen.append(int(distance.argmax()))
    return [front[index - len(taken)][0] for index in chosen[len(taken) :]]


def simulate_finalists(
    context: SolverContext,
    simulation: SimulationEvaluator,
    confirmed: list[tuple[Lots, Evaluation]],
    others: list[Lots],
    penalties: Callable[[Lots], Lots],
) -> list[tuple[Lots, Evaluation]]:
    """`confirmed` and `others`, evaluated, by rising cost, less those that are dominated."""
    effort, target = context.effort, context.problem.fill_rate

    def score(evaluation: Evaluation) -> Score:
        return Score(
            evaluation.mean_cost, context.problem.service(evaluation).mean, evaluation.std_cost
        )

    confirmed_plan = score(confirmed[-1][1])
    finalists = list(confirmed)
    for plan in others:
        evaluation = simulation.run(plan, Stream.FINAL, effort.outer_replications)
        if confirmed_plan.fill_rate >= target:
            rival = (
                score(evaluation).fill_rate >= target
                and evaluation.mean_cost < confirmed_plan.mean_cost
            )
        else:
            rival = score(evaluation).fill_rate >= confirmed_plan.fill_rate
        if rival:
            # A short run is not enough to take the confirmed plan's place.
            evaluation = simulation.run(plan, Stream.RIVAL, effort.replications)
            saving = confirmed_plan.mean_cost - evaluation.mean_cost
            if 0 < saving <= np.diff(penalties(np.array([confirmed[-1][0], plan])))[0]:
                continue  # nor is a saving that is bought with less steady releases
        finalists.append((plan, evaluation))
    scores = [score(evaluation) for _, evaluation in finalists]
    return [finalists[index] for index in non_dominated(scores, context.problem.spread)]


def describe(
    problem: PlanningProblem, plan: Lots, simulated: Evaluation, bottleneck: str, unreachable: Lots
) -> Finalist:
    stations = [station.name for station in problem.fab.stations]
    load = problem.limits.by_week(ReleaseLimits.station_loads, plan)[:, stations.index(bottleneck)]
    return Finalist(
        plan=problem.plan(plan),
        simulated=simulated,
        predicted=None,
        bottleneck_load=tuple(load.tolist()),
        binding=binding_constraints(problem, plan, unreachable),
    )


def with_prediction(context: SolverContext, finalist: Finalist) -> Finalist:
    """The metamodel's own, uncorrected estimates beside the simulator's.

    They share the finalists' draws of demand, so that a difference is the metamodel's error more
    than noise.
    """
    run = context.monte_carlo(context.metamodel, finalist.plan, Stream.FINAL)
    try:
        run.extend(finalist.simulated.replications)
    except InputError:
        return finalist
    return replace(finalist, predicted=run.summary.evaluation())
