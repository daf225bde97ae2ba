"""What all the policies of one problem share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fabsim.runtime.threads import check_jobs
from fabsim.sampling import Sampler, has_capability
from fabsim.simulation.simulator import Simulator
from metamodel.model import Model
from planning.evaluation.monte_carlo import choose_sampler
from planning.evaluation.workload import workloads
from planning.problem.problem import PlanningProblem
from planning.problem.terminal import demand_ahead
from planning.problem.values import Lots
from planning.search.budget import Budget, choose_effort
from planning.search.context import SolverContext, check_solvable
from planning.search.pilot import run_pilot
from planning.search.space import PlanSpace


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyContext(SolverContext):
    """A problem as policies see it. Arrays have the shape (weeks, products) or (products,).

    Attributes:
        need: The forecast a lead time after each week.
        pipeline: The forecast for the lead time that starts with each week.
        noise: The standard deviation of the stock that the first week's releases go into.
        terminal: The weeks that may hand on no backlog; none if the end is open.
        idle: With an open end, the weeks whose releases would come too late.
    """

    space: PlanSpace
    lead_weeks: Lots
    need: Lots
    pipeline: Lots
    noise: Lots
    terminal: NDArray[np.bool_]
    idle: NDArray[np.bool_]

    def with_terminal_condition(self, lots: Lots, surplus: Lots, week: int) -> Lots:
        """A policy's releases under the terminal condition, before the limits."""
        lots = np.where(self.terminal[week], np.maximum(lots, self.need[week] - surplus), lots)
        return np.where(self.idle[week], 0.0, lots)


def policy_context(
    problem: PlanningProblem, model: Model | Sampler | None, method: str | None, jobs: int | None
) -> PolicyContext:
    """Ask the model, or else the simulator, for lead times and noise."""
    check_solvable(problem)
    forecast, sampler = problem.forecast, choose_sampler(problem, model, method)
    work = workloads(problem.fab, forecast)
    if has_capability(sampler, "discrete_event"):
        work = work._replace(metamodel=work.simulator)
    context = SolverContext(
        problem=problem,
        effort=choose_effort(forecast, work, Budget(finalists=1)),
        work=work,
        metamodel=sampler,
        simulator=Simulator(problem.fab, release=problem.release),
        jobs=check_jobs(jobs),
    )
    found = run_pilot(context)
    space = PlanSpace(context, found)
    ahead = demand_ahead(forecast, found.lead_weeks, found.following)
    need, pipeline = np.diff(ahead, axis=0), ahead[:-1] - forecast.mean.cumsum(0) + forecast.mean
    late = np.arange(forecast.weeks)[:, None] + found.lead_weeks >= forecast.weeks
    lead_weeks = found.lead_weeks.copy()
    # Every run of every policy is handed views of these.
    need.flags.writeable = lead_weeks.flags.writeable = False
    return PolicyContext(
        **vars(context),
        space=space,
        lead_weeks=lead_weeks,
        need=need,
        pipeline=pipeline,
        noise=space.scale.min(0),
        terminal=np.zeros_like(late) if space.terminal is None else space.terminal.weeks,
        idle=late & context.problem.open_end,
    )
