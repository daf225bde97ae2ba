"""Tuning a policy's safety stock towards a fill rate, on streams that it is not scored on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fabsim.estimates import estimate
from fabsim.limits import MAX_REPLICATIONS, check_count
from planning.evaluation.control_variates import controlled_mean
from planning.feedback.context import PolicyContext
from planning.feedback.loop import FixedPlan, Loop, run_seconds
from planning.problem.values import Lots
from planning.search.context import Stream
from planning.search.safety_stock import SafetyLevel, Trial, find_level

_SCORING_SECONDS = 2.5
_MAX_ORDERS = 20_000_000  # replications × weeks × products, which scoring keeps
_PILOT_SHARE = 10
# Paths of a fixed plan are cheap, and its fill rate is the noisiest.
_FIXED_PATHS, _FIXED_DRAWS = 8, 30


def tune_safety(loop: Loop, replications: int, foreseen: Callable[[], Lots]) -> SafetyLevel:
    """Find the level roughly on a few replications, then exactly on all of them.

    Args:
        foreseen: Gives `foreseen_fill_rates`, which serve a feedback policy as a control variate.
    """
    context = loop.context
    forecast, draws = context.problem.forecast, 1
    pilot = min(max(replications // _PILOT_SHARE, 4), replications)
    if fixed := isinstance(loop.policy, FixedPlan):
        replications *= _FIXED_PATHS
        draws = context.work.simulator.draws(_FIXED_DRAWS) if forecast.std.any() else 1

    def measure(level: float, count: int) -> Trial:
        chunks = loop.run(level * context.noise, Stream.TUNING, count, draws)
        both = [(t.outcomes.fill_rate.mean(1), t.outcomes.cost.mean(1)) for t in chunks]
        filled, costs = map(np.concatenate, zip(*both, strict=True))
        fill_rate = estimate(filled) if fixed else controlled_mean(filled, foreseen())
        return Trial(level, min(fill_rate.mean, 1), fill_rate.halfwidth, float(costs.mean()))

    target = context.problem.fill_rate
    # Beyond this, safety stock outweighs all demand: a policy releases its most or its least.
    lots = forecast.mean.sum(0) + np.abs(context.problem.accounts.stock)
    bound = 10 + float((lots / np.maximum(context.noise, 0.5)).max())
    rough = find_level(lambda level: measure(level, pilot), target, bound)
    if rough.reached and not rough.slope:
        return rough
    return find_level(lambda level: measure(level, replications), target, bound, rough)


class Replications(NamedTuple):
    """For one policy, and roughly the CPU time that they take."""

    tuning: int
    scoring: int
    seconds: float


def choose_replications(context: PolicyContext, scoring: int | None) -> Replications:
    """As many as are asked for, or as suit the fab's size. Tuning is not skimped on."""
    each = run_seconds(context)
    usual = min(max(round(_SCORING_SECONDS / each), 16), 1_000)
    most = min(_MAX_ORDERS // context.need.size, MAX_REPLICATIONS)
    scoring = min(usual, most) if scoring is None else check_count("replications", scoring, 2, most)
    tuning = max(2 * scoring // 5, min(usual, 300, max(3 * scoring, 30)))
    return Replications(tuning, scoring, each * (1.5 * tuning + scoring + 20))
