"""Sequential linear programming on the metamodel, for the cheapest plan at one fill rate.

NSGA-II spreads its effort along the whole front. This works on the one point that will be
recommended. Each step solves, for the change c in cumulative releases,

    minimise    holding and backlog cost(J c) + (change cost + steadiness) · Σ |x[t] − x[t−1]|
    subject to  shortage(J c) ≤ what the fill rates allow, the release limits,
                the terminal condition, and |c| ≤ a trust region,

with J and the curves from `gradients`. The metamodel itself then accepts or rejects the step.
"""

import numpy as np
from scipy import sparse

from fabsim.errors import InputError
from planning.problem.accounting import DAYS_PER_WEEK
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.search.evaluators import MetamodelEvaluator
from planning.search.gradients import Jacobian, SupplyCurves, jacobian, supply_curves
from planning.search.linear_program import LinearProgram, Matrix, Span, differences
from planning.search.release_program import add_changes, cost_rates
from planning.search.safety_stock import SafetyStockLine, balanced
from planning.search.space import PlanSpace

_STEP_LENGTHS = np.array([1, 0.6, 0.3])
_LEAST_RADIUS = 0.03
# The cosine between two full steps beyond which the trust region is too small.
_ALIGNED = 0.8
_MOST_WIDENINGS = 6
# A fill rate that is missed altogether is priced at this many times the plan's cost.
_MISS_PRICE = 1_000


def refine(
    space: PlanSpace, evaluator: MetamodelEvaluator, goals: Lots, steps: int, radius: float = 1.0
) -> Lots:
    """Improve the cheapest plan so far that meets `goals`, which are fill rates."""
    plan = evaluator.cheapest(goals)
    last, counted = np.zeros_like(plan), 0
    for _ in range(steps + _MOST_WIDENINGS):

        def propose(plan: Lots = plan, radius: float = radius) -> list[list[float]] | None:
            return _step(space, evaluator, plan, goals, radius)

        what = f"step {radius} {hash(tuple(goals.flat))}"
        found = evaluator.remembered(
            what, plan, propose, evaluator.context.effort.gradient_plans + 9
        )
        if found is None:
            break
        change, prices = np.reshape(found[0], plan.shape), np.reshape(found[1], goals.shape)
        tried = space.plans(plan.cumsum(0) + np.multiply.outer(_STEP_LENGTHS, change))
        options = np.concatenate([[plan], tried])
        lacking = goals - evaluator.fill_rates(options)
        best = int((evaluator.merits(options) + (prices * lacking).sum((1, 2))).argmin())
        plan = options[best]
        onward = np.vdot(change, last) > _ALIGNED * np.linalg.norm(change) * np.linalg.norm(last)
        radius *= (0.25, 2.0 if onward else 1.0, 0.6, 0.4)[best]
        last = change
        # Steps that only widen the trust region are free: the plan is still far from its optimum.
        counted += not (onward and best == 1)
        if radius < _LEAST_RADIUS or counted >= steps:
            break
    SafetyStockLine(balanced(plan, space, evaluator, goals), space, evaluator).level_for(goals)
    return evaluator.cheapest(goals)


def _step(
    space: PlanSpace, evaluator: MetamodelEvaluator, plan: Lots, goals: Lots, radius: float
) -> list[list[float]] | None:
    """c, and the price of each fill rate; None if the metamodel or the program fails here."""
    problem, score = evaluator.context.problem, evaluator.score(plan)
    reach = np.maximum(radius * np.maximum(space.scale, 0.1 * problem.forecast.mean.mean(0)), 1)
    try:
        slopes = jacobian(evaluator, plan, space.lead_weeks)
    except InputError:
        return None
    curves = supply_curves(evaluator, plan, reach.max(0))
    if not np.isfinite(score.mean_cost):
        return None
    program = LinearProgram()
    change = program.variables(plan.size, low=-reach, high=reach)
    extra = differences(*plan.shape)
    short = _add_costs(program, change, slopes, curves, problem)
    spare = evaluator.fill_rates(plan[None])[0] - goals
    service = _add_service(
        program, short, curves, problem, spare, _MISS_PRICE * (score.mean_cost + 1)
    )
    add_changes(program, change, extra, plan, problem)
    _add_limits(program, change, extra, plan, space)
    _add_terminal_condition(program, change, plan, space, problem)
    if (solution := program.solve()) is None:
        return None
    return [change.of(solution.values).tolist(), (-service.of(solution.duals)).tolist()]


def _add_costs(
    program: LinearProgram,
    change: Span,
    slopes: Jacobian,
    curves: SupplyCurves,
    problem: PlanningProblem,
) -> Span:
    """Tie the pieces of both curves to c. Returns the variables of the shortage's pieces."""
    size = curves.demanded.size
    wip_rates = cost_rates(problem, "wip").ravel()
    loads = program.variables(
        slopes.loads.shape[0], cost=wip_rates @ slopes.shared[2 * size :], low=-np.inf
    )
    program.cost(change, wip_rates @ slopes.own[2 * size :])
    program.rows({change: slopes.loads, loads: -sparse.eye_array(slopes.loads.shape[0])}, 0, 0)
    widths = np.broadcast_to(curves.widths[:, None], curves.cost.shape).copy()
    widths[[0, -1]] *= np.inf
    total = sparse.hstack([sparse.eye_array(size)] * len(widths))
    for part, cost in ((slice(size), curves.cost), (slice(size, 2 * size), 0)):
        pieces = program.variables(
            widths.size, cost=cost, low=widths.clip(max=0), high=widths.clip(0)
        )
        program.rows({change: slopes.own[part], loads: slopes.shared[part], pieces: -total}, 0, 0)
    return pieces


def _add_service(
    program: LinearProgram,
    pieces: Span,
    curves: SupplyCurves,
    problem: PlanningProblem,
    spare: Lots,
    price: float,
) -> Span:
    """Each fill rate may fall by its `spare`, or by more at a `price`. Returns the rows."""
    demanded = problem.pooled(curves.demanded)
    row = np.broadcast_to(np.arange(spare.size).reshape(spare.shape), curves.short.shape)
    fall = curves.short * (demanded > 0) / np.maximum(demanded, 1)
    matrix = sparse.csr_array((fall.ravel(), (row.ravel(), np.arange(row.size))))
    missed = program.variables(spare.size, cost=price * (demanded + 1) / (demanded + 1).sum())
    return program.rows({pieces: matrix, missed: -sparse.eye_array(spare.size)}, high=spare)


def _add_limits(
    program: LinearProgram, change: Span, extra: Matrix, plan: Lots, space: PlanSpace
) -> None:
    """No limit is asked to be kept better than the plan keeps it, so c = 0 is feasible.

    `extra` maps c to the change in each week's releases.
    """
    weeks = [space.limits.at(week) for week in range(len(plan))]
    low, high = np.array([(week.low, week.high) for week in weeks]).transpose(1, 0, 2) - plan
    program.rows({change: extra}, low.clip(max=0), high.clip(0) * ~space.idle)
    shared: Matrix = sparse.block_diag([week.weights for week in weeks], format="csr")
    room = np.concatenate([week.room for week in weeks]) - shared @ plan.ravel()
    program.rows({change: shared @ extra}, high=room.clip(0))
    totals = sparse.kron(sparse.eye_array(len(plan)), np.ones((1, plan.shape[1])))
    least = np.array([week.total_low for week in weeks]) - plan.sum(1)
    program.rows({change: totals @ extra}, low=least.clip(max=0))


def _add_terminal_condition(
    program: LinearProgram, change: Span, plan: Lots, space: PlanSpace, problem: PlanningProblem
) -> None:
    """Keeping the earlier position has a price instead of a bound, since the limits come first."""
    if (terminal := space.terminal) is None:
        return
    released, (weeks, products) = plan.cumsum(0), np.nonzero(terminal.weeks)
    rows = sparse.eye_array(plan.size, format="csr")
    own = rows[weeks * plan.shape[1] + products]
    program.rows({change: own}, low=(terminal.least() - released)[weeks, products].clip(max=0))
    position, first = terminal.position(released), terminal.first_week
    follows = ((position < terminal.most_safety) & (first > 0))[products]
    before = (
        sparse.diags_array(1.0 * follows)
        @ rows[(first[products] - 1).clip(0) * plan.shape[1] + products]
    )
    floor = terminal.needed[1:] + np.minimum(position, terminal.most_safety) - released
    held = cost_rates(problem, "wip") + cost_rates(problem, "stock")
    lacking = program.variables(len(weeks), cost=2 * DAYS_PER_WEEK * held[weeks, products])
    program.rows(
        {change: own - before, lacking: sparse.eye_array(len(weeks))}, low=floor[weeks, products]
    )
