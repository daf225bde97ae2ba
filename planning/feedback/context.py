"""What all the policies of one problem share."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.fab.model import Fab
from fabsim.runtime.threads import check_jobs
from fabsim.sampling import Sampler
from fabsim.simulation.simulator import Simulator
from metamodel.model import Model
from planning.evaluation.workload import workloads
from planning.feedback.policy import Lots
from planning.problem.forecast import Forecast
from planning.problem.problem import choose_sampler, pose
from planning.problem.terminal import demand_ahead
from planning.search.budget import choose_effort
from planning.search.context import Problem
from planning.search.pilot import survey
from planning.search.space import PlanSpace


class Stream(IntEnum):
    """Stages that must share no random numbers, with each other or with the search."""

    CALIBRATION, TUNING, SCORING = range(1_000, 1_003)


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """A problem as policies see it. Arrays have the shape (weeks, products) or (products,).

    Attributes:
        need: The forecast a lead time after each week.
        pipeline: The forecast for the lead time that starts with each week.
        noise: The standard deviation of the stock that the first week's releases go into.
        closing: The weeks that may hand on no backlog; none if the end is open.
        idle: With an open end, the weeks whose releases would come too late.
    """

    problem: Problem
    space: PlanSpace
    lead_weeks: Lots
    need: Lots
    pipeline: Lots
    noise: Lots
    closing: NDArray[np.bool_]
    idle: NDArray[np.bool_]

    def at_the_end(self, lots: Lots, surplus: Lots, week: int) -> Lots:
        """A policy's releases under the rule for the end of the horizon, before the limits."""
        lots = np.where(self.closing[week], np.maximum(lots, self.need[week] - surplus), lots)
        return np.where(self.idle[week], 0.0, lots)


def prepare(
    fab: Fab,
    forecast: Forecast,
    model: Model | Sampler | None,
    *,
    method: str | None,
    jobs: int | None,
    **options: Any,
) -> Setting:
    """Check the inputs, and ask the model for lead times and noise. `options` go to `pose`."""
    inputs, accounts = pose(fab, forecast, **options)
    forecast, simulator = inputs.forecast, Simulator(fab, release=inputs.release)
    work = workloads(fab, forecast)
    sampler = choose_sampler(fab, model or simulator, method, inputs.release)
    if sampler.name == "des":
        work = work._replace(metamodel=work.simulator)
    problem = Problem(
        inputs=inputs,
        effort=choose_effort(forecast, work, finalists=1),
        work=work,
        accounts=accounts,
        metamodel=sampler,
        simulator=simulator,
        jobs=check_jobs(jobs),
    )
    found = survey(problem)
    space = PlanSpace(problem, found)
    ahead = demand_ahead(forecast, found.lead_weeks, found.following)
    need, pipeline = np.diff(ahead, axis=0), ahead[:-1] - forecast.mean.cumsum(0) + forecast.mean
    late = np.arange(forecast.weeks)[:, None] + found.lead_weeks >= forecast.weeks
    lead_weeks = found.lead_weeks.copy()
    # Every run of every policy is handed views of these.
    need.flags.writeable = lead_weeks.flags.writeable = False
    return Setting(
        problem=problem,
        space=space,
        lead_weeks=lead_weeks,
        need=need,
        pipeline=pipeline,
        noise=space.scale.min(0),
        closing=np.zeros_like(late) if space.closing is None else space.closing.weeks,
        idle=late & problem.inputs.open_end,
    )
