"""A tuned policy's figures, on replications that played no part in its tuning."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fabsim.estimates import Estimate, estimate_ratio
from planning.evaluation.control_variates import controlled_mean
from planning.evaluation.estimators import Summary
from planning.evaluation.result import Evaluation
from planning.feedback.comparison_result import Controlled, PolicyResult, Samples
from planning.feedback.loop import Loop, Trials
from planning.feedback.tuning import TunedSafety, fill_rates, lowest_fill_rate
from planning.problem.values import Lots
from planning.search.context import Stream
from planning.search.safety_stock import SafetyLevel

# Three standard errors of tuning and scoring together: chance alone should not fail a policy.
_HALFWIDTHS_OF_DOUBT = 1.5
# A fill rate that is on target lacks at most this, and at most this share of the allowed shortage.
_TOLERANCE, _TOLERATED_SHARE, _LEAST_TOLERANCE = 0.01, 0.25, 0.001


def score(loop: Loop, tuning: TunedSafety, replications: int, summary: str) -> PolicyResult:
    """Run `loop` with its tuned safety stock on the streams that all policies are scored on."""
    context, problem = loop.context, loop.context.problem
    loop = replace(loop, margin=tuning.margin)
    totals, parts = Summary(problem.accounts, context.simulator.name), []
    for outcomes, part in loop.simulate(tuning.safety, Stream.SCORING, replications):
        totals.add(outcomes)
        parts.append(part)
    trials = Trials.joined(parts)
    both = trials, tuning.control.trials(Stream.SCORING, replications)
    rates = [fill_rates(problem, each) for each in both]
    lowest, service = lowest_fill_rate(*rates)
    costs = [each.cost.sum(1) for each in both]
    at_target = (
        cost + tuning.price * (problem.fill_rate - filled[:, lowest])
        for cost, filled in zip(costs, rates, strict=True)
    )
    counted = ~context.idle
    counted[0] &= not problem.accounts.elapsed
    samples = Samples(
        cost=Controlled(*costs),
        cost_at_target=Controlled(*at_target),
        fill_rate=Controlled(*(_filled(each, np.s_[:]) for each in both)),
        orders=trials.orders,
        order_scatter=_scatter(trials.orders, counted),
        demand_scatter=_scatter(trials.demand, counted),
    )
    reached, resolved, note = verdict(service, tuning.found, problem.fill_rate)
    evaluation, total = _controlled(totals.evaluation(), samples, both), trials.orders.sum(-1)
    low, high = np.quantile(total, [0.05, 0.95], axis=0)
    cost = samples.cost_at_target.estimate
    # Kept as a difference, since two regressions would not give one cost where the price is 0.
    cost = replace(
        cost, mean=evaluation.mean_cost + tuning.price * (problem.fill_rate - service.mean)
    )
    if resolved and not reached:
        cost = Estimate(math.nan, math.nan)
    mean_releases = trials.orders.mean(0).T.tolist()
    return PolicyResult(
        name=loop.name,
        summary=summary,
        reached=reached,
        resolved=resolved,
        note=note,
        safety=float(tuning.safety.sum()),
        **service.as_dict("service"),
        **cost.as_dict("cost_at_target"),
        **estimate_ratio(samples.order_scatter, samples.demand_scatter).as_dict("bullwhip"),
        evaluation=evaluation,
        releases=np.array([low, total.mean(0), high]),
        mean_releases=dict(zip(problem.forecast.products, mean_releases, strict=True)),
        samples=samples,
    )


def _filled(trials: Trials, products: slice) -> Lots:
    short, demand = (lots[..., products].sum((1, 2)) for lots in (trials.short, trials.demand))
    return np.asarray(1 - short / np.maximum(demand, 1))


def _controlled(plain: Evaluation, samples: Samples, both: tuple[Trials, Trials]) -> Evaluation:
    """`plain` with the control-variate estimates of mean cost and fill rate."""

    def figures(cost: Estimate, filled: Estimate) -> dict[str, float]:
        filled = replace(filled, mean=min(filled.mean, 1))
        return cost.as_dict("mean_cost") | filled.as_dict("fill_rate")

    products = {}
    for p, (name, product) in enumerate(plain.products.items()):
        cost = controlled_mean(*(each.cost[:, p] for each in both))
        filled = controlled_mean(*(_filled(each, np.s_[p : p + 1]) for each in both))
        products[name] = replace(product, **figures(cost, filled))  # type: ignore[arg-type]
    total = figures(samples.cost.estimate, samples.fill_rate.estimate)
    share = total["mean_cost"] / (plain.mean_cost or 1)
    terms = {term: cost * share for term, cost in plain.costs.items()}
    total |= {"wip_cost": terms["wip"], "stock_cost": terms["stock"]}
    return replace(plain, costs=terms, products=products, **total)  # type: ignore[arg-type]


def _scatter(lots: Lots, counted: NDArray[np.bool_]) -> Lots:
    """Each replication's squared deviations from the products' means, in the weeks `counted`."""
    mean = (lots.mean(0, dtype=np.float64) * counted).sum(0) / np.maximum(counted.sum(0), 1)
    return np.asarray(((lots - mean) ** 2 * counted).sum((1, 2)))


def verdict(service: Estimate, tuning: SafetyLevel, target: float) -> tuple[bool, bool, str]:
    """Whether the target is reached, whether the replications can tell, and a note."""
    filled, wanted = service.mean, f"{100 * target:g}%"
    tolerance = max(min(_TOLERANCE, _TOLERATED_SHARE * (1 - target)), _LEAST_TOLERANCE)
    halfwidth, of_tuning = np.nan_to_num([service.halfwidth, tuning.halfwidth]).tolist()
    margin = max(_HALFWIDTHS_OF_DOUBT * math.hypot(halfwidth, of_tuning), tolerance)
    if not tuning.reached and filled < target:
        note = f"It cannot reach {wanted}: more safety stock gives no more than {filled:.1%}."
        return False, True, note
    if filled < target - margin:
        note = f"It was tuned to {wanted}, but fills {filled:.1%}: try more replications."
        return False, True, note
    if filled < target - tolerance or filled - halfwidth < target - 2 * tolerance:
        note = f"It fills {service:.1%}, which cannot tell whether it meets {wanted}"
        return filled >= target - tolerance, False, f"{note}: run more replications."
    if filled > target + margin and not tuning.slope and target:
        return True, True, f"It fills more than {wanted}, and less safety stock would save nothing."
    return True, True, ""
