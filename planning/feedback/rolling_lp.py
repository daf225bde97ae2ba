"""The linear program with fractional lead times, solved again each week."""

import numpy as np

from planning.feedback.context import PolicyContext
from planning.feedback.policy import Observation
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.search.fixed_lead_times import FixedLeadTimes
from planning.search.release_program import ReleaseProgram, period_edges


def rolling_seconds(problem: PlanningProblem) -> float:
    """Roughly, the CPU time of one replication's linear programs."""
    weeks, products = problem.forecast.mean.shape
    return float(weeks * (3e-3 + 2e-5 * weeks * (len(problem.fab.stations) + 5 * products)))


class RollingLp:
    """The LP with fractional lead times, solved each week from the stock and WIP at hand.

    Lots in process are taken to be where their lead time has brought them. What the stock differs
    from that counts at once, and what the WIP differs comes out evenly over a lead time.
    """

    def __init__(self, context: PolicyContext) -> None:
        problem, self._context = context.problem, context
        self._lead_weeks = context.lead_weeks
        model = FixedLeadTimes(problem, self._lead_weeks, context.good_wip)
        self._program = ReleaseProgram(problem, context.space, model)
        self._edges = period_edges(problem)[:, None]

    def __call__(self, now: Observation) -> Lots:
        context, program = self._context, self._program
        planned = now.memory.setdefault("planned", np.zeros(context.space.shape))
        period = now.week * program.per_week
        (matrix,) = program.output.terms.values()
        output = program.output.constant + (matrix @ planned.ravel()).reshape(-1, planned.shape[1])
        finished = output[:period].sum(0)
        stock = context.problem.accounts.stock + finished - program.demand[:period].sum(0)
        wip = context.good_wip + now.line_yield * planned.sum(0) - finished
        stock_gap = now.stock - stock
        wip_gap = now.surplus + context.pipeline[now.week] - now.stock - wip

        out = np.clip((self._edges - now.week) / self._lead_weeks, 0, 1)
        surprise = wip_gap * np.diff(out, axis=0)
        surprise[period] += stock_gap
        planned[now.week] = program.solve(
            now.safety,
            terminal_safety=now.safety - stock_gap - wip_gap,
            released=planned[: now.week],
            surprise=surprise,
        )[now.week]
        return np.array(planned[now.week])
