"""From a distribution's mean and standard deviation to the parameters of its sampler."""

import functools
import math
from typing import NamedTuple

from fabsim.engine import variates
from fabsim.engine.clock import MINUTE, ticks
from fabsim.fab.distributions import Distribution

_NEGLIGIBLE_SPREAD = 1e-7


class TimeDistribution(NamedTuple):
    """The first three arguments of `variates.variate`."""

    family: int
    a: float
    b: float


NO_TIME = TimeDistribution(variates.CONSTANT, 0.0, 0.0)


class SetupDuration(NamedTuple):
    """A setup's `mean` in ticks, by which lots and machines are ranked, and its `distribution`."""

    mean: int
    distribution: TimeDistribution


def setup_duration(time: float | Distribution) -> SetupDuration:
    if isinstance(time, Distribution):
        return SetupDuration(ticks(time.mean), distribution_of(time))
    return SetupDuration(ticks(time), TimeDistribution(variates.CONSTANT, time * MINUTE, 0.0))


def distribution_of(time: Distribution | None) -> TimeDistribution:
    """The distribution of a time in ticks; no distribution means no time."""
    if time is None or time.mean == 0:
        return NO_TIME
    mean, spread = time.mean * MINUTE, time.std / time.mean
    match time.distribution if spread > _NEGLIGIBLE_SPREAD else "constant":
        case "exponential":
            return TimeDistribution(variates.EXPONENTIAL, mean, 0.0)
        case "uniform":
            half_width = mean * min(spread * math.sqrt(3), 1)
            return TimeDistribution(variates.UNIFORM, mean - half_width, 2 * half_width)
        case "triangular" if time.mode is not None:
            low, high = max(time.range[0], 0.0), time.range[1]
            place = min(max((time.mode - low) / (high - low), 0), 1)
            family = variates.SKEWED + round(place * variates.MODE_STEPS)
            return TimeDistribution(family, low * MINUTE, (high - low) * MINUTE)
        case "triangular":
            half_width = mean * min(spread * math.sqrt(6), 1)
            return TimeDistribution(variates.TRIANGULAR, mean - half_width, half_width)
        case "normal":
            return TimeDistribution(variates.NORMAL, mean, mean * spread)
        case "lognormal":
            variance = math.log1p(spread**2)
            return TimeDistribution(
                variates.LOGNORMAL, math.log(mean) - variance / 2, math.sqrt(variance)
            )
        case "gamma":
            return TimeDistribution(variates.GAMMA, mean * spread**2, spread**-2)
        case "weibull":
            power = _weibull_power(spread)
            return TimeDistribution(
                variates.WEIBULL, math.log(mean) - math.lgamma(1 + power), power
            )
    return TimeDistribution(variates.CONSTANT, mean, 0.0)


@functools.lru_cache(maxsize=1024)
def _weibull_power(spread: float) -> float:
    """One over the shape, by bisection: importing SciPy would slow every start."""
    low, high = 0.0, 50.0
    for _ in range(70):
        power = (low + high) / 2
        if math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) < math.log1p(spread**2):
            low = power
        else:
            high = power
    return power
