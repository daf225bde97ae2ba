"""The stages of a search, in order."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from fabsim.errors import FabplanWarning, InputError, warn
from fabsim.sampling import Progress
from planning.evaluation.result import Evaluation
from planning.problem.values import Lots
from planning.search import initial_population, notes
from planning.search.checkpoint import open_checkpoint
from planning.search.confirmation import confirm, describe, simulate_finalists, spread_out
from planning.search.context import SolverContext, Stream
from planning.search.evaluators import (
    DIVERGED,
    NEAR_THE_TOP,
    MetamodelEvaluator,
    Score,
    SimulationEvaluator,
    Spend,
)
from planning.search.nsga2 import evolve, non_dominated
from planning.search.pilot import PilotEstimates, run_pilot
from planning.search.refinement import refine
from planning.search.result import Optimization
from planning.search.safety_stock import SafetyStockLine, balanced
from planning.search.space import PlanSpace


def search(context: SolverContext, path: Path | None, progress: Progress | None) -> Optimization:
    """Run the pilot, search on the metamodel, and confirm the finalists in the simulator."""
    problem = context.problem
    spend = _meter(context, progress)
    bottleneck = problem.limits.bottleneck(problem.forecast.mean)
    with _quietly():
        pilot = run_pilot(context)
    space = PlanSpace(context, pilot)
    with open_checkpoint(path, _identity(context, pilot)) as checkpoint, _quietly():
        evaluator, simulation = (
            MetamodelEvaluator(context, checkpoint, spend),
            SimulationEvaluator(context, checkpoint, spend),
        )
        found = _find(context, space, pilot, evaluator, simulation)
        front = _front(evaluator, problem.spread)
        simulated = _simulate(
            context, SafetyStockLine(found, space, evaluator), front, evaluator, simulation
        )
        remarks = notes.supply_notes(context, space, pilot, evaluator)
        plans = tuple(describe(context, *each, bottleneck) for each in simulated)

    result = Optimization(
        plans=plans,
        method=context.metamodel.name,
        bottleneck=bottleneck,
        notes=(),
        front=tuple(score for _, score in front),
        problem=problem,
        effort=context.effort,
    )
    remarks += notes.plan_notes(context, space, result.best)
    remarks += _warnings_about(context, result)
    for remark in remarks:
        warn(remark)
    spend(np.inf)
    return replace(result, notes=tuple(f"{remark[0].upper()}{remark[1:]}." for remark in remarks))


def _find(
    context: SolverContext,
    space: PlanSpace,
    pilot: PilotEstimates,
    evaluator: MetamodelEvaluator,
    simulation: SimulationEvaluator,
) -> Lots:
    """Explore the front, and return the best plan near the target."""
    rng = np.random.default_rng(context.seed(Stream.MOVES))
    seed = initial_population.shifted_demand(context, space, pilot, evaluator)
    if evaluator.score(seed) == DIVERGED:
        raise InputError(
            f"the {context.metamodel.name} metamodel diverges on every plan near the demand: use "
            "another method, or fit it to a range of loads that covers the forecast"
        )
    simulated = simulation.run(seed, Stream.PILOT, context.effort.pilot_replications)
    evaluator.correct(seed, simulated)
    bias = evaluator.score(seed).fill_rate - context.problem.service(simulated).mean

    first = [
        initial_population.graded_plans(context, space, seed),
        initial_population.designed_plans(context, space, rng),
    ]
    evolve(context, space, evaluator, np.concatenate(first), rng)
    goal = evaluator.within_reach(min(context.problem.fill_rate + bias, 1))
    plan = refine(context, space, evaluator, goal, rng)
    # What the refinement has learnt improves the rest of the front too.
    evaluator.scores(initial_population.graded_plans(context, space, plan))
    if not context.problem.each_product or plan.shape[1] == 1:
        return plan
    # The line search moves all products alike, so each one's own bias has to go first.
    check = simulation.run(plan, Stream.PILOT, context.effort.replications)
    filled = [product.fill_rate for product in check.products.values()]
    goals = evaluator.fill_rates(plan[None])[0] - filled + (goal - bias)
    return balanced(plan, space, evaluator, np.minimum(goals, max(goal, 1 - NEAR_THE_TOP)))


def _front(evaluator: MetamodelEvaluator, spread: bool) -> list[tuple[Lots, Score]]:
    tried = list(evaluator.tried.values())
    return [tried[index] for index in non_dominated([score for _, score in tried], spread)]


def _simulate(
    context: SolverContext,
    line: SafetyStockLine,
    front: list[tuple[Lots, Score]],
    evaluator: MetamodelEvaluator,
    simulation: SimulationEvaluator,
) -> list[tuple[Lots, Evaluation]]:
    confirmed = confirm(context, line, simulation)
    taken = [score for plan, _ in confirmed if (score := evaluator.score(plan)) != DIVERGED]
    others = spread_out(context, front, taken or [line.score(0)])
    return simulate_finalists(context, simulation, confirmed, others)


@contextmanager
def _quietly() -> Iterator[None]:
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


def _identity(context: SolverContext, pilot: PilotEstimates) -> object:
    """All that a checkpoint's values depend on. The pilot run stands for the metamodel."""
    return [
        version("fabplan"),
        context.problem.as_dict(),
        asdict(context.effort),
        context.metamodel.name,
        [values.tolist() for values in asdict(pilot).values()],
    ]


def _meter(context: SolverContext, progress: Progress | None) -> Spend:
    """Report the nominal time that has been spent, in thousandths of the estimate."""
    total = context.effort.seconds(context.work)
    spent = 0.0

    def spend(seconds: float) -> None:
        nonlocal spent
        spent += seconds
        if progress:
            progress(1_000 if spent == np.inf else min(int(1_000 * spent / total), 990), 1_000)

    return spend
