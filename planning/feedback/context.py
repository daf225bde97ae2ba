"""What all the policies of one problem share."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fabsim.fab.routes import expected_supply
from fabsim.limits import MAX_REPLICATIONS, check_count
from fabsim.runtime.threads import check_jobs
from fabsim.sampling import Sampler, has_capability
from fabsim.simulation.simulator import Simulator
from metamodel.model import Model
from planning.evaluation.monte_carlo import choose_sampler
from planning.evaluation.workload import workloads
from planning.problem.accounting import DAYS_PER_WEEK, Accounts
from planning.problem.costs import Costs
from planning.problem.problem import PlanningProblem
from planning.problem.terminal import demand_ahead
from planning.problem.values import Lots
from planning.search.budget import Budget, choose_effort
from planning.search.context import SolverContext, check_solvable
from planning.search.pilot import PilotEstimates, run_pilot
from planning.search.space import PlanSpace
from planning.search.stages import quietly

_LEAST_INSTANTS = 4  # a week
_VALUES = 80_000  # paths × instants × products
_PATHS_A_REPLICATION, _LEAST_PATHS, _MOST_PATHS = 20, 64, 1_000


@dataclass(frozen=True, eq=False, kw_only=True)
class PolicyContext(SolverContext):
    """A problem as policies see it. Arrays have the shape (weeks, products) or (products,).

    Attributes:
        accounts: The problem's, for the planned products alone and with few intervals a week.
        good_wip: The good lots to expect of the initial WIP.
        need: The forecast a lead time after each week.
        pipeline: The forecast for the lead time that starts with each week.
        noise: The standard deviation of the stock that the first week's releases go into.
        terminal: The weeks that may hand on no backlog; none if the end is open.
        idle: With an open end, the weeks whose releases would come too late.
        lots_are_alike: Every lot in process is worth its product's line yield.
        paths: Of the metamodel, to search and to tune on.
    """

    space: PlanSpace
    accounts: Accounts
    lead_weeks: Lots
    good_wip: Lots
    pilot: PilotEstimates
    need: Lots
    pipeline: Lots
    noise: Lots
    terminal: NDArray[np.bool_]
    idle: NDArray[np.bool_]
    lots_are_alike: bool
    paths: int

    @property
    def instants(self) -> Lots:
        """Of `accounts`, in weeks."""
        span = self.accounts.intervals_per_week
        return np.arange(self.problem.forecast.weeks * span + 1) / span

    @property
    def frozen_weeks(self) -> int:
        """How many weeks ahead releases are decided."""
        frozen = self.problem.frozen or {}
        return min(len(frozen.get(name, ())) for name in self.problem.forecast.products)


def policy_context(
    problem: PlanningProblem,
    model: Model | Sampler | None,
    method: str | None,
    jobs: int | None,
    replications: int | None = None,
) -> PolicyContext:
    """Ask the model, or else the simulator, for lead times and noise.

    Few simulated `replications` ask for a quick answer, and so get few paths of the metamodel too.
    """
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
    deliveries = min(forecast.deliveries_per_week, DAYS_PER_WEEK)
    rates = problem.costs.rates(forecast.weeks, forecast.products).items()
    with quietly():
        pilot = run_pilot(context)
        accounts = Accounts(
            forecast.products,
            deliveries * math.ceil(_LEAST_INSTANTS / deliveries),
            forecast,
            Costs(
                **{
                    term: dict(zip(forecast.products, table.T, strict=True))
                    for term, table in rates
                }
            ),
            problem.stock,
            last_release=problem.last_release,
            elapsed=problem.accounts.elapsed,
        )
    space = PlanSpace(context, pilot)
    ahead = demand_ahead(forecast, pilot.lead_weeks, pilot.following)
    need, pipeline = np.diff(ahead, axis=0), ahead[:-1] - forecast.mean.cumsum(0) + forecast.mean
    late = np.arange(forecast.weeks)[:, None] + pilot.lead_weeks >= forecast.weeks
    lead_weeks = pilot.lead_weeks.copy()
    # Every run of every policy is handed views of these.
    need.flags.writeable = lead_weeks.flags.writeable = False
    scrap = any(step.scrap for product in problem.fab.products for step in product.route)
    good_wip, wip = pilot.supply, pilot.wip
    if snapshot := problem.start.wip:
        lots = Counter(lot.product for lot in snapshot.lots)
        wip = np.array([lots[name] for name in forecast.products], dtype=np.float64)
        good_wip = expected_supply(problem.fab, snapshot)[problem.accounts.columns]
    paths = min(_VALUES // (need.size * accounts.intervals_per_week), _MOST_PATHS)
    if replications is not None:
        asked = check_count("replications", replications, 2, MAX_REPLICATIONS)
        paths = min(paths, _PATHS_A_REPLICATION * asked)
    return PolicyContext(
        **vars(context),
        space=space,
        accounts=accounts,
        lead_weeks=lead_weeks,
        good_wip=good_wip,
        pilot=pilot,
        need=need,
        pipeline=pipeline,
        noise=space.scale.min(0) * problem.line_yield,
        terminal=np.zeros_like(late) if space.terminal is None else space.terminal.weeks,
        idle=late & problem.open_end,
        lots_are_alike=not scrap and np.allclose(good_wip, wip * problem.line_yield),
        paths=max(paths, _LEAST_PATHS),
    )
