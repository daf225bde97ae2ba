"""The replanning rule: a plan, and damped feedback on how the fab and the demand leave it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from planning.feedback.context import PolicyContext
from planning.problem.values import Lots


class State(NamedTuple):
    """What is known at the start of a week, by replication and product.

    Attributes:
        wip: Lots in process.
        good_wip: The good lots to expect of them.
        stock: Finished lots less the backlog.
        error: The latest delivery less its forecast.
    """

    wip: Lots
    good_wip: Lots
    stock: Lots
    error: Lots

    @property
    def position(self) -> Lots:
        """The inventory position."""
        return self.good_wip + self.stock


@dataclass(frozen=True, eq=False, kw_only=True)
class FeedbackRule:
    """A proportional order-up-to rule around a plan. Week t releases

        plan[t] + gain[t] · (position[t] − P + wip_weight · (Q − wip[t]) + carry_over · e) / yield

    for an inventory position P, good WIP Q and last forecast error e. With no gain it is the fixed
    plan, and with a gain of 1 and no weights a base-stock policy. Arrays have the shape
    (weeks, products) or (products,).

    Attributes:
        plan: The releases if all goes as expected, before the limits.
        position, wip: What is expected at the start of each week, and in a last row at the end.
        gain: The share of the gap that a week closes.
        wip_weight: The share of any excess WIP that is taken to stay in the queues.
        carry_over: Lots of demand to expect for each lot of the last error.
    """

    plan: Lots
    position: Lots
    wip: Lots
    gain: Lots
    wip_weight: Lots
    carry_over: Lots
    line_yield: Lots

    def gap(self, week: int, state: State) -> Lots:
        """The good lots that are lacking."""
        queued = self.wip_weight * (state.good_wip - self.wip[week])
        return np.asarray(
            self.position[week] - state.position + queued + self.carry_over * state.error
        )

    def releases(self, week: int, state: State) -> Lots:
        """Before rounding and the limits."""
        correction = self.gain[week] * self.gap(week, state) / self.line_yield
        return np.asarray(self.plan[week] + correction)

    def shifted(self, cumulative: Lots) -> "FeedbackRule":
        """The rule with this change in its cumulative releases, and so in what it expects."""
        change = np.pad(cumulative, ((1, 0), (0, 0)))
        return replace(
            self,
            plan=self.plan + np.diff(change, axis=0),
            position=self.position + self.line_yield * change,
        )

    def with_safety(self, safety: Lots) -> "FeedbackRule":
        """With these good lots added at the start, and a plan of whole lots."""
        planned = self.plan.cumsum(0)
        rule = self.shifted(_staggered(planned + safety / self.line_yield).round() - planned)
        idle = (self.gain == 0) & (self.plan < 0.5)
        return replace(rule, plan=np.where(idle, 0, rule.plan.round()))


@dataclass(frozen=True, eq=False)
class FixedPlan:
    """Releases, shape (weeks, products), that heed nothing. Safety stock is added at the start."""

    lots: Lots

    def with_safety(self, context: PolicyContext, safety: Lots) -> Lots:
        wanted = _staggered(self.lots.cumsum(0) + safety / context.problem.line_yield)
        return np.asarray(context.space.plans(wanted[None])[0])


def _staggered(cumulative: Lots) -> Lots:
    """Weeks then round up one after another, so that tuning has steps finer than a lot."""
    weeks = len(cumulative)
    return cumulative + (np.arange(weeks)[:, None] + 0.5) / weeks - 0.5


def carry_over(context: PolicyContext) -> Lots:
    """The demand that a lot of error foretells, until the lots decided on now have come out."""
    return context.problem.forecast.carry_over(1 + context.frozen_weeks + context.lead_weeks)
