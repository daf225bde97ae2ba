"""Random times, in ticks, for both engines. Each takes one position of its stream."""

import math

from fabsim.compiling import kernel
from fabsim.streams import exponential, normal, substream, uniform

CONSTANT, UNIFORM, LOGNORMAL, EXPONENTIAL, TRIANGULAR, NORMAL, GAMMA, WEIBULL = range(8)


@kernel(_nrt=False, forceinline=True)
def variate(family: int, a: float, b: float, key: int, position: int) -> float:
    """A draw from the law that `fabsim.engine.laws.law_of` describes by (family, a, b)."""
    if family == LOGNORMAL:
        return math.exp(a + b * normal(key, position))
    if family <= UNIFORM:
        return a + b * uniform(key, position)
    return _rarer_variate(family, a, b, key, position)


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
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


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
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
