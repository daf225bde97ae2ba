"""What every stage of a solver works with: the problem, its two samplers and its budget."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fabsim.limits import MAX_SEARCH_WEEKS, check_count
from fabsim.sampling import Plan, Sampler
from fabsim.simulation.simulator import Simulator
from planning.evaluation.monte_carlo import MonteCarlo
from planning.evaluation.workload import Workloads
from planning.problem.problem import PlanningProblem, require_problem
from planning.search.budget import Effort


class Stream(IntEnum):
    """Stages that must not share random numbers. Each attempt at `FINAL` adds one."""

    MOVES, SEARCH, PILOT, CALIBRATION, RIVAL, FINAL = range(6)
    RULE, TUNING, SCORING = range(1_000, 1_003)


@dataclass(frozen=True, eq=False, kw_only=True)
class SolverContext:
    problem: PlanningProblem
    effort: Effort
    work: Workloads
    metamodel: Sampler
    simulator: Simulator
    jobs: int

    def seed(self, stream: int) -> int:
        state = np.random.SeedSequence([self.problem.seed, stream]).generate_state(1, np.uint64)
        return int(state[0]) >> 1

    def monte_carlo(self, sampler: Sampler, plan: Plan, stream: int) -> MonteCarlo:
        """Replications of `plan`, each against the budget's draws of demand."""
        problem = self.problem
        options = {"seed": self.seed(stream), "draws": self.effort.draws, "jobs": self.jobs}
        return MonteCarlo(
            sampler, plan, problem.start, problem.accounts, control_variates=True, **options
        )


def check_solvable(problem: PlanningProblem) -> None:
    require_problem(problem)
    check_count("the number of weeks to plan", problem.forecast.weeks, 1, MAX_SEARCH_WEEKS)
