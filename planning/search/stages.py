"""The stages of a search, in order."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from fabsim.errors import FabplanWarning, InputError, warn
from fabsim.runtime.memory import release_memory
from fabsim.runtime.reporting import begin_stage
from fabsim.sampling import Progress
from planning.evaluation.result import Evaluation
from planning.problem.values import Lots
from planning.search import initial_population, notes
from planning.search.binding import machine_values
from planning.search.checkpoint import Checkpoint, open_checkpoint
from planning.search.confirmation import (
    confirm,
    describe,
    simulate_finalists,
    spread_out,
    with_prediction,
)
from planning.search.context import SolverContext, Stream
from planning.search.evaluators import (
    DIVERGED,
    NEAR_THE_TOP,
    MetamodelEvaluator,
    Score,
    SimulationEvaluator,
    Spend,
)
from planning.search.fixed_lead_times import FixedLeadTimes
from planning.search.nsga2 import evolve, non_dominated
from planning.search.pilot import PilotEstimates, run_pilot
from planning.search.refinement import refine
from planning.search.release_program import ReleaseProgram, tuned_plan
from planning.search.result import Optimization
from planning.search.safety_stock import SafetyStockLine
from planning.search.space import PlanSpace


def search(
    context: SolverContext,
    path: Path | None,
    progress: Progress | None,
    *,
    initial: Lots | None = None,
    value_machines: bool = False,
) -> Optimization:
    """Run the pilot, search on the metamodel, and confirm the finalists in the simulator.

    Args:
        path: Of the checkpoint, if one is to be kept.
        initial: A plan to start from besides the search's own, shape (weeks, products).
    """
    problem = context.problem
    spend = meter(context, progress)
    bottleneck = problem.limits.bottleneck(problem.forecast.mean)
    begin_stage(progress, "Searching")
    with quietly():
        pilot = run_pilot(context)
    space = PlanSpace(context, pilot)
    with open_checkpoint(path, identity(context, pilot)) as checkpoint, quietly():
        evaluator = MetamodelEvaluator(context, checkpoint, spend)
        simulation = SimulationEvaluator(context, checkpoint, spend)
        found, goals = _find(space, pilot, evaluator, simulation, initial)
        front = _front(evaluator, problem.spread)
        begin_stage(progress, "Simulating the finalists")
        simulated = simulate_front(SafetyStockLine(found, space, evaluator), evaluator, simulation)
        behind = notes.shortfall(context, space, evaluator)
        unreachable = notes.unreachable_demand(context, space, behind)
        finalists = (describe(problem, *each, bottleneck, unreachable) for each in simulated)
        plans = tuple(with_prediction(context, each) for each in finalists)
        begin_stage(progress, "Valuing more machines" if value_machines else "Summing up")
        values = machine_values(evaluator, pilot, found, goals) if value_machines else ()

    result = Optimization(
        plans=plans,
        method=context.metamodel.name,
        bottleneck=bottleneck,
        notes=(),
        front=tuple(score for _, score in front),
        problem=problem,
        effort=context.effort,
        machine_values=values,
    )
    remarks = notes.supply_notes(context, pilot, behind)
    remarks += notes.plan_notes(context, space, result.best)
    remarks += _warnings_about(context, result)
    spend(np.inf)
    release_memory()
    return with_notes(result, remarks)


def with_notes(result: Optimization, remarks: list[str]) -> Optimization:
    """Warn of each remark, and keep it in the result."""
    for remark in remarks:
        warn(remark)
    return replace(result, notes=tuple(f"{remark[0].upper()}{remark[1:]}." for remark in remarks))


def quick_plan(
    context: SolverContext, initial: Lots | None = None, steps: int | None = None
) -> Lots:
    """The plan at the target on the metamodel alone: no front, and no run of the simulator."""
    with quietly():
        pilot = run_pilot(context)
        space = PlanSpace(context, pilot)
        evaluator = MetamodelEvaluator(context, Checkpoint(), lambda seconds: None)
        _first_plan(space, pilot, evaluator, initial)
        goals = evaluator.within_reach(context.problem.fill_rate)
        return refine(space, evaluator, goals, context.effort.steps if steps is None else steps)


def _first_plan(
    space: PlanSpace, pilot: PilotEstimates, evaluator: MetamodelEvaluator, initial: Lots | None
) -> Lots:
    context = evaluator.context
    plan = initial_population.shifted_demand(context, space, pilot, evaluator)
    if evaluator.score(plan) == DIVERGED:
        raise InputError(
            f"the {context.metamodel.name} metamodel diverges on every plan near the demand: use "
            "another method, or fit it to a range of loads that covers the forecast"
        )
    goals = evaluator.within_reach(context.problem.fill_rate)
    level = np.broadcast_to(space.needed[-1] / len(plan), plan.shape)
    for other in (initial, level if "change" in context.problem.accounts.rates else None):
        if other is not None:
            SafetyStockLine(other, space, evaluator).level_for(goals)
    return evaluator.cheapest(goals)


def _find(
    space: PlanSpace,
    pilot: PilotEstimates,
    evaluator: MetamodelEvaluator,
    simulation: SimulationEvaluator,
    initial: Lots | None,
) -> tuple[Lots, Lots]:
    """The best plan near the target, and the metamodel's fill rates that stand for the target."""
    context = evaluator.context
    problem, effort = context.problem, context.effort

    def goals_by(plan: Lots, simulated: Evaluation) -> Lots:
        bias = evaluator.fill_rates(plan[None])[0] - problem.services(simulated)[0]
        top = max(problem.fill_rate, 1 - NEAR_THE_TOP)
        return np.asarray(np.clip(problem.fill_rate + bias, 0, top) * (problem.fill_rate > 0))

    _first_plan(space, pilot, evaluator, initial)
    goals = evaluator.within_reach(problem.fill_rate)
    with suppress(InputError):  # the search can do without the linear program's plan
        model = FixedLeadTimes(problem, pilot.lead_weeks, pilot.supply)
        tuned_plan(ReleaseProgram(problem, space, model), space, evaluator, goals, solves=2)
    plan = evaluator.cheapest(goals)
    simulated = simulation.run(plan, Stream.PILOT, effort.pilot_replications)
    evaluator.correct(plan, simulated)
    goals = goals_by(plan, simulated)
    evaluator.scores(initial_population.graded_plans(context, space, plan))
    plan = refine(space, evaluator, evaluator.within_reach(goals), effort.steps)

    rng = np.random.default_rng(context.seed(Stream.MOVES))
    graded = initial_population.graded_plans(context, space, plan)
    designed = initial_population.designed_plans(context, space, rng)
    evolve(context, space, evaluator, np.concatenate([graded, designed]), rng)
    if goals.size > 1:
        # The line search moves all products and weeks alike, so their own biases must go first.
        goals = goals_by(plan, simulation.run(plan, Stream.PILOT, effort.replications))
    return refine(space, evaluator, evaluator.within_reach(goals), effort.steps // 3, 0.15), goals


def _front(evaluator: MetamodelEvaluator, spread: bool) -> list[tuple[Lots, Score]]:
    tried = list(evaluator.tried.values())
    return [tried[index] for index in non_dominated([score for _, score in tried], spread)]


def simulate_front(
    line: SafetyStockLine, evaluator: MetamodelEvaluator, simulation: SimulationEvaluator
) -> list[tuple[Lots, Evaluation]]:
    """The plan of `line` at the target, and others from the front of all that were tried."""
    context = evaluator.context
    front = _front(evaluator, context.problem.spread)
    confirmed = confirm(context, line, simulation)
    taken = [score for plan, _ in confirmed if (score := evaluator.score(plan)) != DIVERGED]
    others = spread_out(context, front, taken or [line.score(0)])
    return simulate_finalists(context, simulation, confirmed, others, evaluator.penalties)


@contextmanager
def quietly() -> Iterator[None]:
    """A search tries wild plans on purpose; what the samplers say of those helps nobody."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FabplanWarning)
        yield


def _warnings_about(context: SolverContext, result: Optimization) -> list[str]:
    """What the metamodel has to say of the one plan that matters."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FabplanWarning)
        if result.best.predicted is not None:
            context.metamodel.sample(
                result.best.plan, context.problem.start, seed=0, replications=1
            )
    said = (str(each.message) for each in caught if each.category is FabplanWarning)
    return list(dict.fromkeys(said))


def identity(context: SolverContext, pilot: PilotEstimates) -> object:
    """All that a checkpoint's values depend on. The pilot run stands for the metamodel."""
    return [
        version("fabplan"),
        context.problem.as_dict(),
        asdict(context.effort),
        context.metamodel.name,
        [values.tolist() for values in asdict(pilot).values()],
    ]


def meter(context: SolverContext, progress: Progress | None) -> Spend:
    """Report the nominal time that has been spent, in thousandths of the estimate."""
    total = context.effort.seconds(context.work)
    spent = 0.0

    def spend(seconds: float) -> None:
        nonlocal spent
        spent += seconds
        if progress:
            progress(1_000 if spent == np.inf else min(int(1_000 * spent / total), 990), 1_000)

    return spend
