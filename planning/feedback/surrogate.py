"""The replanning rule in closed loop with a metamodel's paths, with exact gradients.

A metamodel samples fixed plans only. So its paths under a nominal plan carry the congestion and
the noise, and each week's correction to that plan is laid over them as a fluid that comes out a
lead time later. Arrays run over (paths, weeks or instants, products).
"""

import math
from typing import NamedTuple

import numpy as np

from fabsim.errors import InputError
from planning.feedback.context import PolicyContext
from planning.problem.accounting import DAYS_PER_WEEK
from planning.problem.values import Lots
from planning.search.context import Stream

_INSTANTS_A_WEEK = 4
_VALUES = 300_000  # paths × instants × products
_SAMPLING_SECONDS = 1.0
_NUDGE = 1e-3


class Score(NamedTuple):
    """Means over the paths, and their slopes in the levels, which have shape (weeks, products).

    `fill_rates` are those of the single paths.
    """

    cost: float
    unfilled: float
    cost_slope: Lots
    unfilled_slope: Lots
    orders: Lots
    fill_rates: Lots


def carry_over(context: PolicyContext) -> Lots:
    """The demand to expect over the coming week and a lead time, for each lot of the last error."""
    forecast = context.problem.forecast
    deliveries = (1 + context.lead_weeks) * forecast.deliveries_per_week
    ahead = np.arange(math.ceil(deliveries.max()) + 1)
    return np.asarray(np.interp(deliveries, ahead, np.cumsum(forecast.ar**ahead) - 1))


class Surrogate:
    """Scores weekly safety levels on one batch of the metamodel's paths under `nominal`."""

    def __init__(
        self, context: PolicyContext, nominal: Lots, stream: Stream = Stream.RULE, batch: int = 0
    ) -> None:
        forecast, accounts = context.problem.forecast, context.problem.accounts
        self._context, self._nominal = context, nominal
        weeks, deliveries = forecast.weeks, forecast.deliveries_per_week
        self._stride = math.ceil(_INSTANTS_A_WEEK / deliveries)
        per_week = deliveries * self._stride
        instants = np.arange(weeks * per_week + 1) / per_week
        count = int(np.clip(_VALUES // (len(instants) * len(forecast.products)), 50, 2_000))
        seed, runs = context.seed(stream), range(batch * count, (batch + 1) * count)
        wip, self._supply = _sample(context, nominal, instants, seed, runs)

        demand = accounts.demand(seed=seed, replications=count, first=runs.start)
        self._demand = demand[:, 0].astype(np.float64)
        self._owed = self._demand.cumsum(1)
        before = self._owed - self._demand
        self._owed_meanwhile = np.repeat(before, self._stride, axis=1)
        self._weights = 1 / np.maximum(self._demand.sum((1, 2)), 1)[:, None, None] / count
        position = (wip + self._supply)[:, :-1:per_week] - before[:, ::deliveries]
        self._surplus = position - context.pipeline
        errors = self._demand[:, deliveries - 1 :: deliveries] - forecast.mean / deliveries
        self._expected = np.pad(errors[:, :-1], ((0, 0), (1, 0), (0, 0))) * carry_over(context)

        # The share of a week's extra lots that is released, and finished, by each instant.
        since = instants - np.arange(weeks)[:, None]
        self._finished = np.clip(since - context.lead_weeks[:, None, None], 0, 1)
        wip_rates, self._stock_rates = (
            np.repeat(table, per_week, axis=0) * DAYS_PER_WEEK / per_week
            for table in accounts.costs.tables(weeks, forecast.products)
        )
        if context.problem.open_end:
            in_process = (np.clip(since, 0, 1) - self._finished)[..., 1:]
            self._wip_slope = np.einsum("pwi,ip->wp", in_process, wip_rates)
            self._terminal_rate = np.zeros(len(forecast.products))
        else:
            # A lot that is put off must still be made, so only the week's rate matters, and stock
            # that is handed on is held until the next releases have made room for it.
            whole_stay = wip_rates[::per_week] * per_week * context.lead_weeks
            self._wip_slope = whole_stay - whole_stay[-1]
            self._terminal_rate = self._stock_rates[-1] * per_week / 2

    def score(self, levels: Lots) -> Score:
        """The cost, up to a constant, and the share of the demand that is not met on time."""
        orders, responses = self._orders(levels)
        extra = orders - self._nominal
        supply = self._supply + (extra.transpose(2, 0, 1) @ self._finished).transpose(1, 2, 0)
        count, due = len(supply), slice(self._stride, None, self._stride)

        held = (supply[:, 1:] + supply[:, :-1]) / 2 - self._owed_meanwhile
        rates = (held > 0) * (self._stock_rates / count)
        left = supply[:, -1] - self._owed[:, -1]
        terminal = (left > 0) * (self._terminal_rate / count)
        cost = (
            np.vdot(rates, held) + np.vdot(terminal, left) + np.vdot(extra.mean(0), self._wip_slope)
        )
        by_supply = np.zeros((2, *supply.shape))
        by_supply[0, :, 1:] = rates / 2
        by_supply[0, :, :-1] += rates / 2
        by_supply[0, :, -1] += terminal

        lacking = self._owed - supply[:, due]
        unfilled = (lacking.clip(0, self._demand) * self._weights).sum((1, 2))
        by_supply[1, :, due] = -self._weights * ((lacking > 0) & (lacking < self._demand))

        by_order = (by_supply.transpose(0, 3, 1, 2) @ self._finished.mT).transpose(0, 2, 3, 1)
        by_order[0] += self._wip_slope / count
        cost_slope, unfilled_slope = _back_through_the_weeks(by_order, responses)
        means = float(cost), float(unfilled.sum()), cost_slope, unfilled_slope, orders.mean(0)
        return Score(*means, fill_rates=1 - count * unfilled)

    def _orders(self, levels: Lots) -> tuple[Lots, list[tuple[Lots, Lots]]]:
        """The rule's releases. For each week also where its level counts, and the Jacobian of
        the limits: how one lot more wanted of each product changes all that are released."""
        context, limits = self._context, self._context.problem.limits
        orders, responses = np.empty_like(self._surplus), []
        corrected = np.zeros_like(orders[:, 0])
        nudges = _NUDGE * np.eye(levels.shape[1] + 1)[:, None, 1:]
        for week, level in enumerate(levels):
            surplus = self._surplus[:, week] + corrected
            free = context.need[week] + level + self._expected[:, week] - surplus
            wanted = context.with_terminal_condition(free, surplus, week)
            allowed = limits.clip(wanted + nudges)
            jacobian = (allowed[1:] - allowed[0]) / _NUDGE * ~context.idle[week, :, None, None]
            responses.append((wanted == free, jacobian))
            orders[:, week] = allowed[0]
            corrected += allowed[0] - self._nominal[week]
        return orders, responses


def _back_through_the_weeks(by_order: Lots, responses: list[tuple[Lots, Lots]]) -> Lots:
    """From slopes in single orders to slopes in the levels: a lot more now is one less later."""
    slopes = np.empty((2, *by_order.shape[2:]))
    later = np.zeros_like(by_order[:, :, 0])
    for week in reversed(range(len(responses))):
        counts, jacobian = responses[week]
        by_wanted = np.einsum("qmp,kmp->kmq", jacobian, by_order[:, :, week] + later)
        slopes[:, week] = (by_wanted * counts).sum(1)
        later -= by_wanted
    return slopes


def _sample(
    context: PolicyContext, nominal: Lots, instants: Lots, seed: int, runs: range
) -> tuple[Lots, Lots]:
    """WIP, and starting stock plus output, at `instants`. Dear paths are used more than once."""
    sampler, columns = context.metamodel, context.problem.accounts.columns
    work = context.work.metamodel
    drawn, size = work.replications_in(_SAMPLING_SECONDS, 8, len(runs)), work.chunk(1)
    whole, part = np.divmod(instants * sampler.intervals_per_week, 1)
    low = whole.astype(np.int64)
    high, part = np.minimum(low + 1, low[-1]), part[:, None]
    chunks = []
    for first in range(0, drawn, size):
        paths = sampler.sample(
            context.problem.plan(nominal),
            context.problem.start,
            seed=seed,
            replications=min(size, drawn - first),
            first=runs.start + first,
        )
        output = paths.departures[:, :, columns].cumsum(1, dtype=np.float64)
        supply = context.problem.accounts.stock + np.pad(output, ((0, 0), (1, 0), (0, 0)))
        both = np.stack([paths.wip[:, :, columns], supply])
        chunks.append(both[:, :, low] * (1 - part) + both[:, :, high] * part)
    wip, supply = np.concatenate(chunks, axis=1)[:, np.arange(len(runs)) % drawn]
    if not np.isfinite(wip + supply).all():
        raise InputError(f"the {sampler.name} metamodel diverges on this forecast: use another")
    return wip, supply
