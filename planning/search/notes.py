"""What a planner should know about a problem, whichever plan they choose."""

import numpy as np

from planning.problem.accounting import DAYS_PER_WEEK
from planning.problem.values import Lots
from planning.search.context import SolverContext
from planning.search.evaluators import DIVERGED, MetamodelEvaluator
from planning.search.initial_population import fullest_plan
from planning.search.pilot import PilotEstimates
from planning.search.result import Finalist
from planning.search.space import PlanSpace

# A shortfall is worth a note from one lot and this share of a week's demand.
_NOTABLE = 0.03
_NOTABLE_GAP = 0.02


def shortfall(context: SolverContext, space: PlanSpace, evaluator: MetamodelEvaluator) -> Lots:
    """Mean demand less mean supply at each delivery, if the most is released in every week."""
    forecast, fullest = context.problem.forecast, fullest_plan(context, space)
    per_week = forecast.deliveries_per_week
    demand = np.repeat(forecast.mean / per_week, per_week, axis=0)
    if evaluator.score(fullest) == DIVERGED:
        return 0 * demand
    output = evaluator.mean_paths(fullest)[1]
    due, instants = (
        np.arange(1, len(demand) + 1) / per_week,
        np.linspace(0, forecast.weeks, len(output)),
    )
    supply = np.stack([np.interp(due, instants, column) for column in output.T], -1)
    behind = demand.cumsum(0) - supply - context.problem.accounts.stock
    return np.asarray(behind * (due > context.problem.accounts.elapsed)[:, None])


def unreachable_demand(context: SolverContext, space: PlanSpace, behind: Lots) -> Lots:
    """By week, the mean lots that no release can supply in time. Products share capacity."""
    forecast = context.problem.forecast
    due = np.arange(1, len(behind) + 1)[:, None] / forecast.deliveries_per_week
    early = due <= space.lead_weeks + context.problem.accounts.elapsed
    lots = np.maximum((behind.clip(0) * early).sum(1), behind.sum(1))
    lots = np.minimum(lots.reshape(forecast.weeks, -1).max(1), forecast.mean.sum(1))
    return np.asarray(lots * (lots >= max(_NOTABLE * forecast.mean.sum(1).mean(), 1)))


def supply_notes(context: SolverContext, pilot: PilotEstimates, behind: Lots) -> list[str]:
    """Where the `shortfall` is worth a sentence."""
    forecast = context.problem.forecast
    per_week = forecast.deliveries_per_week
    due = np.arange(1, len(behind) + 1) / per_week - context.problem.accounts.elapsed
    demand = np.repeat(forecast.mean, per_week, axis=0)
    notable = np.maximum(_NOTABLE * forecast.mean.mean(0), 1)

    def weeks_of(short: Lots) -> str:
        first, last = (forecast.labels[k // per_week] for k in np.flatnonzero(short)[[0, -1]])
        return f"week {first}" if first == last else f"weeks {first} to {last}"

    notes = []
    for p, (name, lead) in enumerate(zip(forecast.products, pilot.lead_weeks, strict=True)):
        early = (due <= lead) & (behind[:, p] >= notable[p]) & (demand[:, p] > 0)
        if early.any():
            notes.append(
                f"demand for {name!r} in {weeks_of(early)} cannot be met in full by any release: "
                f"the lead time is about {lead * DAYS_PER_WEEK:.1f} days, and the stock and WIP "
                f"at hand fall up to {behind[early, p].max():,.0f} lots short"
            )
    later = (due > pilot.lead_weeks.max()) & (behind.sum(1) >= notable.sum())
    if later.any():
        notes.append(
            f"even with the most released in every week ({context.problem.limits.describe()}), "
            f"output is up to {behind.sum(1)[later].max():,.0f} lots behind demand in "
            f"{weeks_of(later)}"
        )
    return notes


def plan_notes(context: SolverContext, space: PlanSpace, best: Finalist) -> list[str]:
    """What the chosen plan leaves undone."""
    forecast, fab = context.problem.forecast, context.problem.fab
    notes = []
    if space.terminal is not None:
        lacking = np.maximum(space.terminal.needed[-1] - best.plan.lots.sum(0), 0).sum()
        if lacking >= max(_NOTABLE * forecast.mean.mean(0).sum(), 1):
            notes.append(
                f"the release limits leave the last WIP and stock {lacking:,.0f} lots short of "
                "the demand that follows the horizon"
            )
    name, worst = min(best.simulated.products.items(), key=lambda item: item[1].fill_rate)
    if (
        worst.fill_rate + _NOTABLE_GAP < context.problem.fill_rate <= best.fill_rate
        and not context.problem.each_product
    ):
        notes.append(
            f"the plan meets the target overall, but fills only {worst.fill_rate:.1%} of the "
            f"demand for {name!r}; --each-product holds every product to the target"
        )
    if left_out := [name for name in fab.product_names if name not in forecast.products]:
        shown = ", ".join(map(repr, left_out[:10])) + ", ..." * (len(left_out) > 10)
        notes.append(
            f"the forecast leaves out {shown}: the fab's own releases of them, if any, go on and "
            "load it, but are not counted in cost or fill rate"
        )
    return notes
