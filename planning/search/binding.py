"""Why a plan is as it is: what binds in each week, and what one more machine would save."""

from dataclasses import dataclass, replace

import numpy as np

from fabsim.fab.calendar import Calendar, CapacityChange
from fabsim.sampling import has_capability
from planning.problem.problem import PlanningProblem
from planning.problem.release_limits import ReleaseLimits
from planning.problem.values import Lots
from planning.search.budget import VALUING_STEPS
from planning.search.evaluators import DIVERGED, MetamodelEvaluator
from planning.search.initial_population import shifted_demand
from planning.search.pilot import PilotEstimates
from planning.search.refinement import refine
from planning.search.space import PlanSpace

# A station whose load is further below the tightest one's is not worth a machine.
_LOAD_RANGE = 0.15


@dataclass(frozen=True, kw_only=True)
class Binding:
    """What holds one week back.

    Attributes:
        station, load: The station that the week's releases load most, and their share of its
            capacity at the time that they reach it.
        limit: In words, the limit that one lot more or less would break; None if there is none.
        unreachable: The mean lots of the week's demand that no release can supply in time.
    """

    week: str
    station: str
    load: float
    limit: str | None
    unreachable: float

    def __str__(self) -> str:
        late = f"{self.unreachable:,.0f} lots of demand are out of reach" * bool(self.unreachable)
        return "; ".join(filter(None, (self.limit, late)))


@dataclass(frozen=True, kw_only=True)
class MachineValue:
    """What the metamodel expects of one more machine over the horizon, once the plan is adapted.

    Attributes:
        load: The station's mean utilisation under the plan, without that machine.
        saving: The fall in mean cost.
        fill_rate_gain: The rise in fill rate; nil unless the target was out of reach.
    """

    station: str
    load: float
    saving: float
    fill_rate_gain: float


def binding_constraints(
    problem: PlanningProblem, plan: Lots, unreachable: Lots
) -> tuple[Binding, ...]:
    frozen = max(map(len, (problem.frozen or {}).values()), default=0)
    one_lot, rows = np.eye(plan.shape[1]), []
    for week, (label, lots) in enumerate(zip(problem.forecast.labels, plan, strict=True)):
        limits = problem.limits.at(week)
        near = [*(lots + one_lot[problem.forecast.mean.any(0)]), *(lots - one_lot[lots > 0])]
        limit = "frozen" if week < frozen else next(filter(None, map(limits.broken, near)), None)
        loads = limits.station_loads(lots)
        rows.append(
            Binding(
                week=label,
                station=limits.stations[int(loads.argmax())],
                load=float(loads.max()),
                limit=limit,
                unreachable=float(unreachable[week]),
            )
        )
    return tuple(rows)


def machine_values(
    evaluator: MetamodelEvaluator, pilot: PilotEstimates, plan: Lots, goals: Lots
) -> tuple[MachineValue, ...]:
    """Refine `plan` towards `goals` again, with a machine more at each tight station."""
    problem = evaluator.context.problem
    if not has_capability(evaluator.context.metamodel, "calendar"):
        return ()
    loads = np.minimum(problem.limits.by_week(ReleaseLimits.station_loads, plan), 2)
    tightness = (loads.mean(0) + loads.max(0)) / 2
    before, values = evaluator.score(plan), []
    for index in np.argsort(-tightness, kind="stable")[: evaluator.context.effort.valued_stations]:
        if tightness[index] <= max(tightness.max() - _LOAD_RANGE, 0):
            break
        station = problem.limits.stations[index]
        other = evaluator.for_problem(_with_a_machine(problem, station), f"with {station}")
        space = PlanSpace(other.context, pilot)
        if other.score(plan) == DIVERGED:
            continue
        shifted_demand(other.context, space, pilot, other)  # which lays the new capacity out afresh
        after = other.score(refine(space, other, other.within_reach(goals), VALUING_STEPS, 0.5))
        missed = before.fill_rate < goals.min()
        values.append(
            MachineValue(
                station=station,
                load=float(loads[:, index].mean()),
                saving=before.mean_cost - after.mean_cost,
                fill_rate_gain=(after.fill_rate - before.fill_rate) * bool(missed),
            )
        )
    return tuple(values)


def _with_a_machine(problem: PlanningProblem, station: str) -> PlanningProblem:
    start = problem.start
    added = CapacityChange(station=station, start=0, end=None, machines=1)
    calendar = Calendar(changes=(*(start.calendar.changes if start.calendar else ()), added))
    return replace(problem, start=replace(start, calendar=calendar))
