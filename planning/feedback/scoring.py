"""A tuned policy's figures, on replications that played no part in its tuning."""

import math

import numpy as np

from fabsim.estimates import estimate_ratio
from planning.evaluation.estimators import Summary
from planning.evaluation.result import Evaluation
from planning.feedback.comparison_result import PolicyResult, Samples
from planning.feedback.loop import Loop
from planning.problem.values import Lots
from planning.search.context import Stream
from planning.search.safety_stock import SafetyLevel

# Three standard errors of tuning and scoring together: chance alone should not fail a policy.
_HALFWIDTHS_OF_DOUBT = 1.5


def score(loop: Loop, tuning: SafetyLevel, replications: int, summary: str) -> PolicyResult:
    """Run `loop` at its tuned level on the streams that all policies are scored on."""
    context, problem = loop.context, loop.context.problem
    safety, totals = (
        tuning.level * context.noise,
        Summary(context.problem.accounts, context.simulator.name),
    )
    parts = []
    for trials in loop.run(safety, Stream.SCORING, replications):
        outcomes = trials.outcomes
        totals.add(outcomes)
        weekly = outcomes.demand.reshape(*trials.orders.shape[:2], -1, len(safety)).sum(2)
        parts.append((outcomes.cost[:, 0], outcomes.fill_rate[:, 0], trials.orders, weekly))
    cost, fill_rate, orders, demand = map(np.concatenate, zip(*parts, strict=True))
    samples = Samples(
        cost=cost,
        fill_rate=fill_rate,
        order_scatter=_scatter(orders, ~context.idle),
        demand_scatter=_scatter(demand, ~context.idle),
    )
    bullwhip = estimate_ratio(samples.order_scatter, samples.demand_scatter)
    evaluation, total = totals.evaluation(), orders.sum(-1)
    low, high = np.quantile(total, [0.05, 0.95], axis=0)
    reached, note = _verdict(evaluation, tuning, problem.fill_rate)
    return PolicyResult(
        name=loop.name,
        summary=summary,
        reached=reached,
        note=note,
        safety=float(safety.sum()),
        bullwhip=bullwhip.mean,
        bullwhip_halfwidth=bullwhip.halfwidth,
        evaluation=evaluation,
        releases=np.array([low, total.mean(0), high]),
        mean_releases=dict(zip(problem.forecast.products, orders.mean(0).T.tolist(), strict=True)),
        samples=samples,
    )


def _scatter(lots: Lots, counted: np.typing.NDArray[np.bool_]) -> Lots:
    """Each replication's squared deviations from the products' means, in the weeks `counted`."""
    mean = (lots.mean(0, dtype=np.float64) * counted).sum(0) / np.maximum(counted.sum(0), 1)
    return np.asarray(((lots - mean) ** 2 * counted).sum((1, 2)))


def _verdict(evaluation: Evaluation, tuning: SafetyLevel, target: float) -> tuple[bool, str]:
    filled, wanted = evaluation.fill_rate, f"{100 * target:g}%"
    margin = math.hypot(*np.nan_to_num([evaluation.fill_rate_halfwidth, tuning.halfwidth]))
    margin = max(_HALFWIDTHS_OF_DOUBT * margin, 1e-3)
    if not tuning.reached and filled < target:
        return (
            False,
            f"It cannot reach {wanted}: more safety stock gives no more than {filled:.1%}.",
        )
    if filled < target - margin:
        return False, f"It was tuned to {wanted}, but fills {filled:.1%}: try more replications."
    if filled > target + margin and not tuning.slope:
        return True, f"It fills more than {wanted} whatever its safety stock."
    return True, ""
