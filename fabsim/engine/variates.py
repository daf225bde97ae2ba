"""Random times, in ticks, for both engines. Each takes one position of its stream."""

import math

import numpy as np

from fabsim.runtime.compiling import kernel
from fabsim.runtime.streams import exponential, normal, substream, uniform

CONSTANT, UNIFORM, LOGNORMAL, EXPONENTIAL, TRIANGULAR, NORMAL, GAMMA, WEIBULL = range(8)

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
    """A draw from the law that `fabsim.engine.laws.law_of` describes by (family, a, b)."""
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
    return a * _gamma(b, substream(key, position))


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
