"""The compiled recursion of the stable form, and its derivatives by the coefficients.

The state at step t is mean WIP m(t), its variance v(t), and the mean departures d(t - 1) of the
interval before. The polynomials see the state through bounded variables only, so no run diverges.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabsim.runtime.compiling import kernel
from metamodel.moments.series.moments import Floats

STATE_VARIABLES = 5
PLAIN_INPUTS = 4
CENTRE = 0.75
"""The load about which rates are expanded."""
ROUNDING = 0.05
"""Added to the variance of WIP under its square root, which is otherwise vertical at zero."""
_NUDGE = 1e-6
# A re-entrant fab that drains a queue finishes lots faster than its capacity for a while.
_SURGE = 2.5


class System(NamedTuple):
    """The two polynomials that feed back, and the scales of their variables.

    Attributes:
        factors: From `monomials`.
        coefficients: Of mean departures and of the change in variance, shape (2, terms).
        capacity: Lots an interval.
        wip_scale, spread_scale: The mean and the deviation of WIP that count as middling.
    """

    factors: NDArray[np.int64]
    coefficients: Floats
    capacity: float
    wip_scale: float
    spread_scale: float


def run(system: System, inputs: Floats, states: Floats, *, horizon: int = 0) -> Floats:
    """Advance `states` (T + 1, 3) in place from its first row; return the variables (T, count).

    Args:
        inputs: At each step the releases, the recent releases in all, the bottleneck's backlog
            after it, the least share of WIP that leaves, and then the variables that depend on
            releases alone; shape (T, any).
        horizon: If not 0, go back to the values found in `states` after every so many steps.
    """
    return _call(system, inputs, states, horizon, np.empty((0, 3, 0)))


def differentiate(system: System, inputs: Floats, states: Floats, *, horizon: int = 0) -> Floats:
    """Like `run`, but return the states' derivatives by the coefficients, (T + 1, 3, 2 * terms)."""
    slopes = np.zeros((len(states), 3, system.coefficients.size))
    _call(system, inputs, states, horizon, slopes)
    return slopes


def _call(system: System, inputs: Floats, states: Floats, horizon: int, slopes: Floats) -> Floats:
    variables = np.empty((len(inputs), 1 + STATE_VARIABLES + inputs.shape[1] - PLAIN_INPUTS))
    terms = np.empty(len(system.factors))
    _run(system, inputs, states.copy(), horizon, states, variables, terms, np.empty((5, 3)), slopes)
    return variables[:, 1:]


@kernel(_nrt=False)
def _run(
    system: System,
    inputs: Floats,
    given: Floats,
    horizon: int,
    states: Floats,
    variables: Floats,
    terms: Floats,
    scratch: Floats,
    slopes: Floats,
) -> None:
    """Iterate `_step`. With `slopes`, also carry ∂state/∂coefficients by the chain rule."""
    for t in range(len(inputs)):
        fresh = horizon > 0 and t % horizon == 0
        state = given[t] if fresh else states[t]
        # Rows 0 to 2 of scratch: the next state if that part of this one were a little larger.
        for part in range(3 if len(slopes) and not fresh else 0):
            for other in range(3):
                scratch[3, other] = state[other] + (_NUDGE if other == part else 0.0)
            _step(system, scratch[3], inputs[t], variables[t], terms, scratch[part])
        gains = _step(system, state, inputs[t], variables[t], terms, states[t + 1])
        if len(slopes):
            for part in range(0 if fresh else 3):
                for result in range(3):
                    link = (scratch[part, result] - states[t + 1, result]) / _NUDGE
                    _add(slopes[t + 1, result], 0, link, slopes[t, part])
            _add(slopes[t + 1, 0], 0, -gains[0], terms)
            _add(slopes[t + 1, 1], len(terms), gains[1], terms)
            _add(slopes[t + 1, 2], 0, gains[0], terms)


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _add(total: Floats, offset: int, weight: float, values: Floats) -> None:
    part = total[offset:]
    for place in range(len(values)):
        part[place] += weight * values[place]


@kernel(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _step(
    system: System, state: Floats, inputs: Floats, variables: Floats, terms: Floats, after: Floats
) -> tuple[float, float]:
    """One interval of mean WIP m, its variance v and mean departures d, written into `after`.

    With polynomials p₀ and p₁ of the bounded variables: ``d = capacity·p₀``,
    ``m′ = m + releases − d`` and ``v′ = v + gain·p₁``, with d and v′ clipped to what is possible.
    Returns ∂d/∂p₀ and ∂v′/∂p₁, which are 0 where clipped.
    """
    wip, variance, departed = state[0], state[1], state[2]
    spread = math.sqrt(variance + ROUNDING)
    queued = (wip - inputs[1]) / system.wip_scale
    variables[0] = 1.0
    variables[1] = wip / (wip + system.wip_scale) - 0.5
    variables[2] = queued / (abs(queued) + 0.5) - 0.5
    variables[3] = spread / (spread + system.spread_scale) - 0.5
    variables[4] = 2 * spread / (spread + wip + 1) - 0.5
    variables[5] = departed / system.capacity - CENTRE
    for place in range(PLAIN_INPUTS, len(inputs)):
        variables[1 + STATE_VARIABLES + place - PLAIN_INPUTS] = inputs[place]

    rate = change = 0.0
    for term in range(len(terms)):
        value = 1.0
        for factor in range(system.factors.shape[1]):
            value *= variables[system.factors[term, factor]]
        terms[term] = value
        rate += system.coefficients[0, term] * value
        change += system.coefficients[1, term] * value

    free = system.capacity * rate
    # WIP cannot fall below the backlog, which holds the output to capacity in the long run.
    most = min(_SURGE * system.capacity, wip + inputs[0] - inputs[2])
    least = min(inputs[3] * wip, system.capacity / 2)
    after[2] = max(min(max(free, least), most), 0.0)
    after[0] = wip + inputs[0] - after[2]
    gain = system.capacity * (1 + spread / system.spread_scale)
    spread_out = variance + gain * change
    after[1] = min(max(spread_out, 0.0), 4 * after[0] * (after[0] + 1))
    return system.capacity * (after[2] == free), gain * (after[1] == spread_out)
