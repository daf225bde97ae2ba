"""The linear program of production planning, around any linear model of the fab's output.

With releases R, good output Y and mean demand D in each period t (the time between deliveries):

    minimise    the cost of WIP, stock I, backlog B and changes + M · (lots below the safety stock
                + lots below zero)
    subject to  I[t] − B[t] = I[t−1] − B[t−1] + Y[t] − D[t], the release limits,
                the terminal condition, and the model's rows, which tie Y to R.

Demand and output are taken as certain. All that the program knows of risk is its safety stock.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from fabsim.errors import InputError
from planning.problem.accounting import DAYS_PER_WEEK
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.search.evaluators import MetamodelEvaluator, change_penalty
from planning.search.linear_program import LinearProgram, Matrix, Span, differences
from planning.search.safety_stock import SafetyStockLine, balanced
from planning.search.space import PlanSpace

# To keep a lot of safety stock for one week, it pays to hold a lot for this many weeks.
_WEEKS_AHEAD = 20
_HIGHEST_LEVEL = 5.0
_SETTLED = 0.1


class GoodOutput(NamedTuple):
    """Good lots finished by period and product: Σ matrix @ variables + `constant`."""

    terms: dict[Span, Matrix]
    constant: Lots


class ProductionModel(Protocol):
    def add_to(self, program: LinearProgram, releases: Span, price: float) -> GoodOutput:
        """Add capacity rows and the cost of WIP. `price` is the highest M for a week."""


def period_edges(problem: PlanningProblem) -> Lots:
    """In weeks. Deliveries that are closer than a day share a period."""
    count = min(problem.forecast.deliveries_per_week, DAYS_PER_WEEK)
    return np.arange(problem.forecast.weeks * count + 1) / count


def cost_rates(problem: PlanningProblem, term: str) -> Lots:
    """Shape (weeks, products), also for a term that is not charged."""
    return problem.accounts.rates.get(term, np.zeros(problem.forecast.mean.shape))


class ReleaseProgram:
    """Built once, and solved for any safety stock and for any weeks that are already past.

    Attributes:
        demand: The mean lots due at the end of each period, shape (periods, products).
        output: As the model of production gave it.
    """

    def __init__(self, problem: PlanningProblem, space: PlanSpace, model: ProductionModel) -> None:
        self._problem, self._space, self._program = problem, space, LinearProgram()
        forecast = problem.forecast
        self.per_week = count = (len(period_edges(problem)) - 1) // forecast.weeks
        self.demand = np.repeat(forecast.mean / count, count, axis=0)
        past = int(problem.accounts.elapsed * count)
        self.demand[:count] *= (np.arange(count) >= past)[:, None] * count / (count - past)

        wip, stock, backlog, change = (
            cost_rates(problem, term).max(0) for term in ("wip", "stock", "backlog", "change")
        )
        price = DAYS_PER_WEEK * (_WEEKS_AHEAD * stock + 2 * wip * space.lead_weeks + backlog)
        price = (price + 2 * change) / problem.line_yield
        price = np.maximum(price, 1e-3 * price.max() or 1)
        self._releases = self._add_releases()
        self.output = model.add_to(self._program, self._releases, float(price.max()))
        self._add_stock(np.broadcast_to(price / count, self.demand.shape))
        self._add_terminal_condition(price)

    def solve(
        self,
        safety: Lots,
        *,
        terminal_safety: Lots | None = None,
        released: Lots | None = None,
        surprise: Lots | float = 0.0,
    ) -> Lots:
        """Fractional releases, shape (weeks, products).

        Args:
            safety: Good lots, by product or by week and product.
            terminal_safety: The good lots to leave, by product; by default the problem's.
            released: The releases of the weeks that are past.
            surprise: Good lots that the model does not expect, by period and product.
        """
        shape, terminal, good = self._space.shape, self._space.terminal, self._problem.line_yield
        safety = np.repeat(np.broadcast_to(safety, shape), self.per_week, axis=0)
        given = {self._floors: np.stack([safety, safety.clip(max=0)]), self._surprise: surprise}
        if terminal is not None:
            left = terminal.least_safety if terminal_safety is None else terminal_safety / good
            given[self._left] = left
        if released is not None:
            given[Span(self._releases.start, self._releases.start + released.size)] = released
        if (solution := self._program.solve(given)) is None:
            raise InputError(
                "the linear program has no solution that HiGHS can find: bring the cost rates "
                "closer together, or use the solver nsga2"
            )
        return self._releases.of(solution.values).reshape(shape)

    def _add_releases(self) -> Span:
        problem, program, (weeks, products) = self._problem, self._program, self._space.shape
        limits = [problem.limits.at(week) for week in range(weeks)]
        low, high = np.array([(week.low, week.high) for week in limits]).transpose(1, 0, 2)
        releases = program.variables(low.size, low=low, high=high)
        shared: Matrix = sparse.block_diag([week.weights for week in limits])
        program.rows({releases: shared}, high=np.concatenate([week.room for week in limits]))
        totals = sparse.kron(sparse.eye_array(weeks), np.ones((1, products)))
        program.rows({releases: totals}, low=[week.total_low for week in limits])
        add_changes(program, releases, sparse.eye_array(low.size), 0 * low, problem)
        return releases

    def _add_stock(self, price: Lots) -> None:
        problem, program, size = self._problem, self._program, self.demand.size
        held, late = (
            np.repeat(cost_rates(problem, term), self.per_week, 0) * DAYS_PER_WEEK / self.per_week
            for term in ("stock", "backlog")
        )
        stock, backlog = (program.variables(size, cost=cost) for cost in (held, late))
        for variables, matrix in self.output.terms.items():  # output waits half a period
            program.cost(variables, held.ravel() / 2 @ matrix)
        self._surprise = program.variables(size)
        step, one = differences(*self.demand.shape), sparse.eye_array(size)
        owed = self.demand - self.output.constant
        owed[0] -= problem.accounts.stock
        terms = {stock: -step, backlog: step, self._surprise: one}
        program.rows(terms | self.output.terms, owed, owed)

        self._floors = program.variables(2 * size)
        lacking = program.variables(2 * size, cost=[price, price])
        twice, each = sparse.vstack([one, one]), sparse.eye_array(2 * size)
        program.rows({stock: twice, backlog: -twice, lacking: each, self._floors: -each}, low=0)

    def _add_terminal_condition(self, price: Lots) -> None:
        """It has a price instead of a bound, since the limits come first."""
        if (terminal := self._space.terminal) is None:
            return
        (weeks, products), program = self._space.shape, self._program
        at = terminal.weeks.ravel()
        totals = sparse.kron(np.tri(weeks), sparse.eye_array(products), format="csr")[at]
        own: Matrix = sparse.vstack([sparse.eye_array(products)] * weeks, format="csr")[at]
        self._left = program.variables(products)
        lacking = program.variables(at.sum(), cost=own @ price)
        terms = {self._releases: totals, self._left: -own, lacking: sparse.eye_array(at.sum())}
        program.rows(terms, low=terminal.needed[1:].ravel()[at])


def add_changes(
    program: LinearProgram, variables: Span, added: Matrix, plan: Lots, problem: PlanningProblem
) -> None:
    """Charge |x[t] − x[t−1]| of the releases x = `plan` + `added` @ `variables`."""
    accounts, per_week = problem.accounts, np.ones(plan.shape)
    per_week[0] /= 1 - accounts.elapsed
    prices = cost_rates(problem, "change") + change_penalty(problem)
    prices[0] *= ~np.isnan(accounts.last_release)
    difference = differences(*plan.shape) @ sparse.diags_array(per_week.ravel())
    now = difference @ plan.ravel()
    now[: plan.shape[1]] -= np.nan_to_num(accounts.last_release)
    up, down = (program.variables(plan.size, cost=prices) for _ in range(2))
    identity = sparse.eye_array(plan.size)
    program.rows({variables: difference @ added, up: -identity, down: identity}, -now, -now)


def tuned_plan(
    program: ReleaseProgram,
    space: PlanSpace,
    evaluator: MetamodelEvaluator,
    goals: Lots,
    solves: int = 3,
    level: float = 1.0,
) -> Lots:
    """The program's plan in whole lots, with the cheapest safety factor that meets `goals`.

    The safety stock is that factor times `PlanSpace.noise`. A line search from each solution gives
    the factor for the next, and the last few lots.
    """
    for _ in range(solves):
        plan = space.plans(program.solve(level * space.noise).cumsum(0)[None])[0]
        line = SafetyStockLine(plan, space, evaluator)
        extra = line.cheapest_level(goals)
        level = float(np.clip(level + extra, -_HIGHEST_LEVEL, _HIGHEST_LEVEL))
        if abs(extra) < _SETTLED:
            break
    if goals.shape[1] > 1:
        line = SafetyStockLine(balanced(plan, space, evaluator, goals), space, evaluator)
        extra = line.cheapest_level(goals)
    return line.plan(extra)
