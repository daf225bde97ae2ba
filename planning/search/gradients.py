"""A local model of the metamodel around one plan: how its means answer a change in releases."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from planning.problem.accounting import DAYS_PER_WEEK
from planning.problem.values import Lots
from planning.search.budget import MOST_GROUPS
from planning.search.evaluators import MetamodelEvaluator

_STEP_SHARE = 0.06
_INSTANTS_A_WEEK = 12
_LEAD_SPREAD = np.linspace(0.85, 1.15, 5)
_SHIFTS = np.array([-1.5, -0.7, -0.3, -0.1, 0, 0.1, 0.3, 0.7, 1.5])


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The change in three weekly means, as ``own @ c + shared @ (loads @ c)``.

    c is the change in cumulative releases. The means, stacked, are the supply over the week, the
    supply at its deliveries, and WIP in lot-days. Each is flattened from (weeks, products).

    Attributes:
        own: Each product's lots come out a lead time later.
        shared: What finite differences show beyond that, which is congestion, by group and week.
        loads: From c to the load of each group and week.
    """

    own: sparse.csr_array
    shared: sparse.csr_array
    loads: sparse.csr_array


def jacobian(evaluator: MetamodelEvaluator, plan: Lots, lead_weeks: Lots) -> Jacobian:
    """By central differences on common random numbers, for each week and group of products.

    Up to three products are a group each. More are one group, so that the work does not grow with
    their number: they congest the fab by their load, and all feel it by their share of demand.
    """
    problem = evaluator.context.problem
    forecast, (weeks, products) = problem.forecast, plan.shape
    own = _fixed_lead_time(evaluator, lead_weeks)
    wanted = _STEP_SHARE * forecast.mean.mean(0)
    if pooled := products > MOST_GROUPS:
        lots = wanted.cumsum() * max(2 / max(wanted.sum(), 1e-9), 1)
        steps, weights = (
            np.diff(lots.round(), prepend=0)[None],
            _congestion_weights(evaluator)[None],
        )
    else:
        steps, weights = np.diag(np.maximum(wanted.round(), 2)), np.eye(products)

    def congestion(index: int) -> Lots:
        group, week = divmod(index, weeks)
        more, less = plan.copy(), plan.copy()
        more[week] += steps[group]
        less[week] = np.maximum(less[week] - steps[group], 0)
        up, down = (_weekly(*evaluator.mean_paths(each), evaluator) for each in (more, less))
        step = more[week] - less[week]
        rest = (up - down - own[week] * step) / max(weights[group] @ step, 1e-9)
        rest = rest.sum(-1, keepdims=True) * forecast.mix if pooled else rest
        return np.where(np.isfinite(rest), rest, 0)

    shared = np.reshape(
        evaluator.map(congestion, range(len(steps) * weeks)), (len(steps), weeks, -1)
    )
    # A lot more in a week's cumulative releases is one more in that week and one less in the next.
    shared, own = -np.diff(shared, axis=1, append=0), -np.diff(own, axis=0, append=0)
    week, mean, later, product = at = np.nonzero(np.abs(own) > 1e-9)
    places = (mean * weeks + later) * products + product, week * products + product
    return Jacobian(
        own=sparse.csr_array((own[at], places), shape=(3 * plan.size, plan.size)),
        shared=sparse.csr_array(shared.reshape(len(steps) * weeks, -1).T),
        loads=sparse.csr_array(
            sparse.vstack([sparse.kron(sparse.eye_array(weeks), w[None]) for w in weights])
        ),
    )


def _congestion_weights(evaluator: MetamodelEvaluator) -> Lots:
    """Each product's marginal effect on Σ 1 / (1 − u) over the stations, scaled to a mean of 1."""
    problem = evaluator.context.problem
    loads, products = problem.limits.station_loads, len(problem.forecast.products)
    busy = np.minimum(loads(problem.forecast.mean.mean(0) / problem.line_yield), 0.95)
    weights = (loads(np.eye(products)) - loads(np.zeros(products))) @ (1 - busy) ** -2
    return np.asarray(weights / max(weights.mean(), 1e-12))


def _fixed_lead_time(evaluator: MetamodelEvaluator, lead_weeks: Lots) -> Lots:
    """The weekly means of one more lot in each week, shape (weeks, 3, weeks, products)."""
    problem = evaluator.context.problem
    weeks = problem.forecast.weeks
    instants = np.linspace(0, weeks, weeks * _INSTANTS_A_WEEK + 1)[:, None]
    responses = []
    for week in range(weeks):
        begin = week or problem.accounts.elapsed
        since = (instants - begin) / (week + 1 - begin)
        delays = np.multiply.outer(_LEAD_SPREAD, lead_weeks)[:, None] / (week + 1 - begin)
        finished = np.clip(since - delays, 0, 1).mean(0)
        wip = np.clip(since, 0, 1) - finished
        responses.append(_weekly(wip, finished * problem.line_yield, evaluator))
    return np.array(responses)


def _weekly(wip: Lots, supply: Lots, evaluator: MetamodelEvaluator) -> Lots:
    """From paths of shape (instants, products) to the `Jacobian`'s three means."""
    forecast = evaluator.context.problem.forecast
    by_week = forecast.weeks, -1, wip.shape[1]
    due = np.linspace(0, len(wip) - 1, forecast.weeks * forecast.deliveries_per_week + 1)[1:]
    at_due = np.stack([np.interp(due, np.arange(len(wip)), each) for each in supply.T], -1)
    parts = supply[1:], at_due, DAYS_PER_WEEK * wip[1:]
    return np.stack([part.reshape(by_week).mean(1) for part in parts])


@dataclass(frozen=True, eq=False)
class SupplyCurves:
    """Each week's expected cost and shortage as convex, piecewise-linear functions of more supply.

    Attributes:
        widths: Of the pieces in lots, shape (pieces, products); negative for less supply.
        cost, short: The slopes, shape (pieces, weeks, products).
        demanded: Shape (weeks, products).
    """

    widths: Lots
    cost: Lots
    short: Lots
    demanded: Lots


def supply_curves(evaluator: MetamodelEvaluator, plan: Lots, reach: Lots) -> SupplyCurves:
    """Settle the plan's own paths with more and less starting stock, by about `reach` lots."""
    paths, shifts = evaluator.sample(plan), np.multiply.outer(_SHIFTS, reach)

    def settled(shift: Lots) -> Lots:
        outcomes = evaluator.settle(plan, paths, shift)
        return np.array(
            [outcomes.weekly_cost, outcomes.short.mean((0, 1)), outcomes.mean_demand.mean(0)]
        )

    cost, short, demanded = np.stack(evaluator.map(settled, list(shifts)), 1)
    widths = np.diff(shifts, axis=0)
    cost, short = (_convex(np.diff(values, axis=0) / widths[:, None]) for values in (cost, short))
    signs = np.sign(_SHIFTS[1:] + _SHIFTS[:-1])[:, None]
    return SupplyCurves(widths * signs, cost, short, demanded[0])


def _convex(slopes: Lots) -> Lots:
    """Make slopes rise. A shortage levels off where all is short, which a linear program cannot."""
    middle = len(slopes) // 2
    mean = slopes[middle - 1 : middle + 1].mean(0)
    below = np.minimum.accumulate(np.minimum(slopes[:middle][::-1], mean))[::-1]
    return np.concatenate([below, np.maximum.accumulate(np.maximum(slopes[middle:], mean))])
