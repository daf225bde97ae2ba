"""Tuning a policy's safety stock towards a fill rate, on streams that it is not scored on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fabsim.estimates import Estimate, estimate
from fabsim.limits import MAX_REPLICATIONS, check_count
from planning.feedback.context import PolicyContext
from planning.feedback.loop import FixedPlan, Loop, run_seconds
from planning.problem.values import Lots
from planning.search.context import Stream

_SCORING_SECONDS = 2.5
_MAX_ORDERS = 20_000_000  # replications × weeks × products, which scoring keeps
_PILOT_SHARE = 10
_LEAST_CONTROLLED = 12
_MAX_TRIES = 12
# In standard deviations of the stock. Over so short a step the fill rate is as good as straight.
_LAST_STEP = 0.2
_FLAT = 2e-4
_NEARLY_BEST = 1e-3
# Paths of a fixed plan are cheap, and its fill rate is the noisiest.
_FIXED_PATHS, _FIXED_DRAWS = 8, 30


class Point(NamedTuple):
    """A safety level, in standard deviations of the stock, and what it gave."""

    level: float
    fill_rate: float
    halfwidth: float
    cost: float


@dataclass(frozen=True)
class Tuning:
    """The level found.

    Attributes:
        reached: False if no level gives the target; `level` is then the cheapest of the best.
        halfwidth: The sampling error of the fill rate that it was tuned by.
        slope: Fill rate per unit of level there; 0 where the level makes no difference.
    """

    level: float
    reached: bool
    halfwidth: float
    slope: float


def tune_safety(loop: Loop, replications: int, foreseen: Callable[[], Lots]) -> Tuning:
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

    def measure(level: float, count: int) -> Point:
        chunks = loop.run(level * context.noise, Stream.TUNING, count, draws)
        both = [(t.outcomes.fill_rate.mean(1), t.outcomes.cost.mean(1)) for t in chunks]
        filled, costs = map(np.concatenate, zip(*both, strict=True))
        fill_rate = estimate(filled) if fixed else controlled_mean(filled, foreseen())
        return Point(level, fill_rate.mean, fill_rate.halfwidth, float(costs.mean()))

    target = context.problem.fill_rate
    # Beyond this, safety stock outweighs all demand: a policy releases its most or its least.
    lots = forecast.mean.sum(0) + np.abs(context.problem.accounts.stock)
    bound = 10 + float((lots / np.maximum(context.noise, 0.5)).max())
    rough = find_level(lambda level: measure(level, pilot), target, bound)
    if rough.reached and not rough.slope:
        return rough
    return find_level(lambda level: measure(level, replications), target, bound, rough)


def controlled_mean(values: Lots, control: Lots) -> Estimate:
    """The mean of `values`, less the luck that the start of the far longer `control` shows."""
    paired = control[: len(values)]
    if not _LEAST_CONTROLLED <= len(values) <= len(control) / 2 or not np.ptp(paired):
        return estimate(values)
    # Policies' fill rates move together, so a weight outside this range is noise.
    weight = float(np.clip(np.polyfit(paired - paired.mean(), values, 1)[0], 0, 2))
    rest, known = estimate(values - weight * paired), estimate(weight * control)
    return Estimate(min(rest.mean + known.mean, 1), math.hypot(rest.halfwidth, known.halfwidth))


def find_level(
    measure: Callable[[float], Point], target: float, bound: float, guess: Tuning | None = None
) -> Tuning:
    """Secant steps that widen until they bracket `target`, and then stay within the bracket.

    A general root finder would spend dear runs on a bracket and on digits that noise swamps.
    """
    first, slope = (guess.level, guess.slope) if guess else (0.0, 0.0)
    level, points = first, []
    for _ in range(_MAX_TRIES):
        points.append(point := measure(level))
        gap = target - point.fill_rate
        across = [p for p in points if (p.fill_rate < target) != (point.fill_rate < target)]
        others = across or points[:-1]
        span = 0.0
        if others:
            other = min(others, key=lambda p: abs(p.level - point.level))
            span = abs(other.level - level)
            slope = max((point.fill_rate - other.fill_rate) / (level - other.level), 0)
        step = gap / slope if slope else math.inf if gap > 0 else -math.inf
        # A slope from points far apart holds for a shorter step.
        if abs(step) * max(span, 1) <= _LAST_STEP or (across and span <= _LAST_STEP):
            step = step if slope else 0.0
            return Tuning(level + step, True, point.halfwidth, slope)
        if across:
            level += (other.level - level) * float(np.clip(step / (other.level - level), 0.1, 0.9))
            continue
        flat = span >= 2 and slope < _FLAT
        reach = max(1, 2 * abs(level - first))
        level = float(np.clip(level + np.clip(step, -reach, reach), -bound, bound))
        if (flat and gap > 0) or level == point.level:
            break
    best = max(point.fill_rate for point in points)
    enough = target if best >= target else best - _NEARLY_BEST
    chosen = min((p for p in points if p.fill_rate >= enough), key=lambda p: (p.cost, abs(p.level)))
    return Tuning(chosen.level, best >= target, chosen.halfwidth, 0.0)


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
