"""From a distribution's mean and standard deviation to the parameters of its sampler."""

import functools
import math
from typing import NamedTuple

from fabsim.engine import variates
from fabsim.engine.clock import MINUTE
from fabsim.fab.distributions import Distribution

_NEGLIGIBLE_SPREAD = 1e-7


class Law(NamedTuple):
    """The first three arguments of `variates.variate`."""

    family: int
    a: float
    b: float


NO_TIME = Law(variates.CONSTANT, 0.0, 0.0)


def law_of(time: Distribution | None) -> Law:
    """The law of a time in ticks; no distribution means no time."""
    if time is None or time.mean == 0:
        return NO_TIME
    mean, spread = time.mean * MINUTE, time.std / time.mean
    match time.distribution if spread > _NEGLIGIBLE_SPREAD else "constant":
        case "exponential":
            return Law(variates.EXPONENTIAL, mean, 0.0)
        case "uniform":
            half_width = mean * min(spread * math.sqrt(3), 1)
            return Law(variates.UNIFORM, mean - half_width, 2 * half_width)
        case "triangular":
            half_width = mean * min(spread * math.sqrt(6), 1)
            return Law(variates.TRIANGULAR, mean - half_width, half_width)
        case "normal":
            return Law(variates.NORMAL, mean, mean * spread)
        case "lognormal":
            variance = math.log1p(spread**2)
            return Law(variates.LOGNORMAL, math.log(mean) - variance / 2, math.sqrt(variance))
        case "gamma":
            return Law(variates.GAMMA, mean * spread**2, spread**-2)
        case "weibull":
            power = _weibull_power(spread)
            return Law(variates.WEIBULL, math.log(mean) - math.lgamma(1 + power), power)
    return Law(variates.CONSTANT, mean, 0.0)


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
