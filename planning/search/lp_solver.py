"""The solver ``lp``: fractional lead times, with no campaign and no fitted model."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fabsim.runtime.reporting import begin_stage
from fabsim.sampling import Paths, Plan, Progress, Start
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.search import notes
from planning.search.checkpoint import open_checkpoint
from planning.search.confirmation import describe
from planning.search.context import SolverContext
from planning.search.evaluators import MetamodelEvaluator, SimulationEvaluator
from planning.search.fixed_lead_times import FixedLeadTimes, released_by
from planning.search.initial_population import fullest_plan
from planning.search.pilot import chase_demand, run_pilot
from planning.search.release_program import ReleaseProgram, tuned_plan
from planning.search.result import Optimization
from planning.search.safety_stock import SafetyStockLine
from planning.search.space import PlanSpace
from planning.search.stages import identity, meter, quietly, simulate_front, with_notes

_OTHER_LEVELS = np.array([-1.5, -1, -0.5, -0.25, 0.25, 0.5, 1, 1.5])


def solve_lp(context: SolverContext, path: Path | None, progress: Progress | None) -> Optimization:
    """`context.metamodel` is the simulator, whose pilot run gives the lead times and the noise."""
    problem = context.problem
    spend = meter(context, progress)
    bottleneck = problem.limits.bottleneck(problem.forecast.mean)
    begin_stage(progress, "Solving the linear program")
    with quietly():
        chase = chase_demand(context)
        pilot = run_pilot(context, chase)
    space = PlanSpace(context, pilot)
    program = ReleaseProgram(
        problem, space, FixedLeadTimes(problem, pilot.lead_weeks, pilot.supply)
    )
    context = replace(context, metamodel=ShiftedPaths(problem, *chase, pilot.lead_weeks))
    with open_checkpoint(path, identity(context, pilot)) as checkpoint, quietly():
        evaluator = MetamodelEvaluator(context, checkpoint, spend)
        simulation = SimulationEvaluator(context, checkpoint, spend)
        evaluator.score(fullest_plan(context, space))
        plan = tuned_plan(program, space, evaluator, evaluator.within_reach(problem.fill_rate))
        evaluator.tried.clear()
        evaluator.scores(space.with_safety(plan, _OTHER_LEVELS))
        begin_stage(progress, "Simulating the finalists")
        simulated = simulate_front(SafetyStockLine(plan, space, evaluator), evaluator, simulation)
        behind = notes.shortfall(context, space, evaluator)
        unreachable = notes.unreachable_demand(context, space, behind)
    result = Optimization(
        plans=tuple(describe(problem, *each, bottleneck, unreachable) for each in simulated),
        solver="lp",
        method="lp",
        bottleneck=bottleneck,
        notes=(),
        front=(),
        problem=problem,
        effort=context.effort,
    )
    spend(np.inf)
    remarks = notes.supply_notes(context, pilot, behind)
    return with_notes(result, remarks + notes.plan_notes(context, space, result.best))


class ShiftedPaths:
    """Simulated `paths` of the plan `lots`, on which any other lots come out a lead time later.

    As a `Sampler` of this one problem, it gives the simulator a safety stock to start from.
    """

    name = "lp"

    def __init__(self, problem: PlanningProblem, lots: Lots, paths: Paths, lead: Lots) -> None:
        self.products = problem.fab.product_names
        self.intervals_per_week = week = problem.fab.intervals_per_week
        self._problem, self._lots, self._paths = problem, lots, paths
        self._instants, self._lead_weeks = np.arange(len(lots) * week + 1) / week, lead

    def sample(
        self, plan: Plan, start: Start, *, seed: int, replications: int, first: int = 0
    ) -> Paths:
        problem, more = self._problem, plan.lots - self._lots
        wip, finished = np.zeros((2, len(self._instants), len(self.products)), np.float32)
        released = released_by(problem, self._instants) @ more
        for p, column in enumerate(problem.accounts.columns):
            out = np.interp(self._instants - self._lead_weeks[p], self._instants, released[:, p])
            wip[:, column], finished[:, column] = released[:, p] - out, out * problem.line_yield[p]
        rows = np.arange(first, first + replications) % len(self._paths.wip)
        return Paths(
            self._paths.wip[rows] + wip, self._paths.good[rows] + np.diff(finished, axis=0)
        )
