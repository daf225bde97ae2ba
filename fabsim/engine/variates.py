"""Random times, in ticks, for both engines. Each takes one position of its stream."""

import math

import numpy as np

from fabsim.runtime.compiling import kernel
from fabsim.runtime.streams import exponential, normal, substream, uniform

CONSTANT, UNIFORM, LOGNORMAL, EXPONENTIAL, TRIANGULAR, NORMAL, GAMMA, WEIBULL = range(8)
# An asymmetric triangle has a third parameter, its mode's place from 0 to 1. To keep the engine's
# records small, its family is SKEWED + place * MODE_STEPS.
SKEWED, MODE_STEPS = 8, 2**40

# Positions of a lot's stream, past any that it reads, whose bits are the keys of further streams.
SCRAP_STREAM, YIELD_STREAM = 2**41, 2**41 + 1
SETUP_STREAM = 2**41  # likewise, of a machine's stream of process times
SUPPLY_PARTS = 2**30  # of a lot: supply is added up in whole parts, so the order does not matter

_TAYLOR = tuple(1 / math.factorial(power) for power in reversed(range(12)))


@kernel(_nrt=False, forceinline=True)
def lognormal(a: float, b: float, standard_normal: float) -> float:
    """exp(a + b z) within 1e-13, in plain arithmetic, so that a loop of them is vectorised."""
    exponent = max(min((a + b * standard_normal) * (1 / math.log(2)), 1000.0), -1000.0)
    whole = np.rint(exponent)
    rest, value = (exponent - whole) * math.log(2), 0.0
    for coefficient in _TAYLOR:
        value = value * rest + coefficient
    return value * float(np.int64((np.int64(whole) + 1023) << 52).view(np.float64))


@kernel(_nrt=False, forceinline=True)
def variate(family: int, a: float, b: float, key: int, position: int) -> float:
    """A draw from what `distributions.distribution_of` describes by (family, a, b)."""
    if family == LOGNORMAL:
        return lognormal(a, b, normal(key, position))
    if family <= UNIFORM:
        return a + b * uniform(key, position)
    return _rarer_variate(family, a, b, key, position)


@kernel(_nrt=False, forceinline=False)
def _rarer_variate(family: int, a: float, b: float, key: int, position: int) -> float:
    if family == EXPONENTIAL:
        return a * exponential(key, position)
    if family == WEIBULL:
        return math.exp(a + b * math.log(exponential(key, position)))
    if family == NORMAL:
        return max(a + b * normal(key, position), 0.0)
    if family == TRIANGULAR:
        return a + b * (uniform(key, position) + uniform(~key, position))
    if family >= SKEWED:
        return a + b * _triangular((family - SKEWED) / MODE_STEPS, uniform(key, position))
    return a * _gamma(b, substream(key, position))


@kernel(_nrt=False, forceinline=True)
def _triangular(mode: float, level: float) -> float:
    """The quantile of a triangular distribution from 0 to 1."""
    return math.sqrt(level * mode) if level < mode else 1 - math.sqrt((1 - level) * (1 - mode))


@kernel(_nrt=False, forceinline=False)
def good_parts(size: float, mean: float, concentration: float, lot_key: int) -> int:
    """The supply of a finished lot of `size` full lots, in `SUPPLY_PARTS`.

    Its yield is Beta(c * mean, c * (1 - mean)) with c = `concentration`, or `mean` if c is 0.
    """
    share = mean
    if concentration > 0:
        key = substream(lot_key, YIELD_STREAM)
        good = _gamma(concentration * mean, substream(key, 1))
        both = good + _gamma(concentration * (1 - mean), substream(key, 2))
        # Both underflow only near the widest spread, where a lot is all good or all bad.
        share = good / both if both > 0 else 1.0 * (uniform(key, 3) < mean)
    return int(size * share * SUPPLY_PARTS + 0.5)


@kernel(_nrt=False, forceinline=False)
def _gamma(shape: float, key: int) -> float:
    """Marsaglia and Tsang's method, on a stream of its own."""
    position, boost = 1, 1.0
    if shape < 1:
        boost = math.exp(-exponential(key, position - 1) / shape)
        shape += 1
    mode = shape - 1 / 3
    while True:
        x = normal(key, position)
        root = 1 + x / math.sqrt(9 * mode)
        cube = root * root * root
        if root > 0:
            rejection = mode * (cube - 1 - math.log(cube)) - x * x / 2
            if exponential(key, position + 1) > rejection:
                return boost * mode * cube
        position += 2
