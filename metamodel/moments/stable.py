"""Difference equations (4.1) of Li (2015) in a form that cannot diverge.

Mean WIP follows from the identity (D.1). Mean departures and the change in the variance of WIP are
polynomials of bounded variables, and they alone feed back. The rest of the vector (3.1) is
polynomials of the same variables: the dispersion of departures, and correlations through tanh.
"""

import math
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fabsim.campaign.design import MAX_LAG
from fabsim.fab.schema import Frozen
from metamodel.moments import recursion
from metamodel.moments.observed import History, Observed, latest
from metamodel.moments.polynomials import MAX_DEGREE, Table, check_table, expand, monomials, written
from metamodel.moments.recursion import CENTRE, ROUNDING, System
from metamodel.moments.series.moments import Floats, OutputMoments, SeriesMoments, from_partial

WINDOWS = (0.0, 1.0, 2.0, 5.0)
"""The edges, in raw process times back from the end of the interval, of the smoothed rates."""
VARIABLES = ("w", "q", "s", "c", "d", "b", *(f"x{number}" for number in range(1, len(WINDOWS))))
MAX_CORRELATION = 0.9999

Positive = Annotated[float, Field(gt=1e-9, le=1e9)]
Order = Annotated[int, Field(ge=0, le=MAX_LAG)]


class StableEquations(Frozen):
    """The fitted equations of one release mode.

    Attributes:
        capacity, lead: Lots an interval, and the raw process time in intervals.
        wip_scale, spread_scale: The mean and the deviation of WIP that count as middling.
        core: Mean departures and the change in the variance of WIP.
        rest: The dispersion of departures, the partial autocorrelations of WIP and then of
            departures, and the correlation of the two.
        ranges: The least and the most that each of `rest` may give.
    """

    form: Literal["stable"] = "stable"
    degree: Annotated[int, Field(ge=1, le=MAX_DEGREE)]
    wip_order: Order
    departure_order: Order
    capacity: Positive
    lead: Annotated[float, Field(ge=1, le=1e6)]
    wip_scale: Positive
    spread_scale: Positive
    core: Table
    rest: Table
    ranges: tuple[tuple[float, float], ...]

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        outputs = self.wip_order + self.departure_order + 2
        check_table("core", self.core, 2, len(VARIABLES), self.degree)
        check_table("rest", self.rest, outputs, len(VARIABLES), self.degree)
        if len(self.ranges) != outputs:
            raise ValueError(f"ranges must hold {outputs} pairs")
        return self

    def free_run(self, releases: Floats, history: History, warm_up: int = 0) -> OutputMoments:
        """The moments in each interval of `releases` but the first `warm_up`, from them alone."""
        system = self._arrays[0]
        states = np.zeros((len(releases) + 1, 3))
        states[0] = first_state(history, self.lead)
        inputs = inputs_of(releases, history, self.capacity, self.lead)
        variables = recursion.run(system, inputs, states)
        return self._moments(states[warm_up:], variables[warm_up:])

    def one_step(self, observed: Observed) -> OutputMoments:
        """Each interval's moments from the observed ones just before it."""
        states = observed_states(observed, self.lead)
        inputs = inputs_of(observed.releases, observed.history, self.capacity, self.lead)
        return self._moments(states, recursion.run(self._arrays[0], inputs, states, horizon=1))

    def lines(self) -> list[str]:
        """The equations as text, after the definitions of their variables."""
        wip, spread, rate = (f"{v:.4g}" for v in (self.wip_scale, self.spread_scale, self.capacity))
        edges = [f"{edge * self.lead:.3g}" for edge in WINDOWS]
        lines = [
            f"m(t): mean WIP; S(t)^2: its variance + {ROUNDING}",
            "D(t): mean departures; x(t): releases",
            f"w = m(t)/(m(t) + {wip}) - 0.5",
            f"q = a/(|a| + {self.wip_scale / 2:.4g}) - 0.5, "
            f"a = m(t) + x(t) - releases of the last {edges[1]} intervals",
            f"s = S(t)/(S(t) + {spread}) - 0.5",
            "c = 2 S(t)/(S(t) + m(t) + 1) - 0.5",
            f"d = D(t-1)/{rate} - {CENTRE}",
            f"b = B/(B + {wip}), with the backlog B(t+1) = max(B(t) + x(t) - {rate}, 0)",
            *(
                f"x{number} = (mean releases {edges[number - 1]} to {edges[number]} intervals "
                f"before t+1)/{rate} - {CENTRE}"
                for number in range(1, len(edges))
            ),
            "m(t+1) = m(t) + x(t) - D(t), with D(t) >= 0 and m(t+1) >= B(t+1); an idle fab empties",
        ]
        lefts = [
            f"D(t)/{rate}",
            f"(S(t+1)^2 - S(t)^2)/({rate} (1 + S(t)/{spread}))",
            "variance/mean of departures",
            *(f"atanh(WIP pacf {lag + 1})" for lag in range(self.wip_order)),
            *(f"atanh(departure pacf {lag + 1})" for lag in range(self.departure_order)),
            "atanh(correlation of WIP and departures)",
        ]
        for left, row in zip(lefts, self.core + self.rest, strict=True):
            lines += written(left, row, VARIABLES, self.degree)
        return lines

    @property
    def term_counts(self) -> list[int]:
        """The terms that each equation kept."""
        return [int(np.count_nonzero(row)) for row in self.core + self.rest]

    @cached_property
    def _arrays(self) -> tuple[System, Floats, Floats]:
        factors = monomials(len(VARIABLES), self.degree)
        scales = self.capacity, self.wip_scale, self.spread_scale
        return (
            System(factors, np.array(self.core), *scales),
            np.array(self.rest),
            np.array(self.ranges),
        )

    def _moments(self, states: Floats, variables: Floats) -> OutputMoments:
        system, coefficients, ranges = self._arrays
        rest = np.clip(expand(variables, system.factors) @ coefficients.T, *ranges.T)
        correlations = np.tanh(rest[:, 1:])
        wip_variance, departures = states[:-1, 1], states[1:, 2]
        variance = np.maximum(rest[:, 0], 0) * departures
        return OutputMoments(
            SeriesMoments(
                states[:-1, 0], from_partial(wip_variance, correlations[:, : self.wip_order])
            ),
            SeriesMoments(departures, from_partial(variance, correlations[:, self.wip_order : -1])),
            correlations[:, -1] * np.sqrt(wip_variance * variance),
        )


def inputs_of(releases: Floats, history: History, capacity: float, lead: float) -> Floats:
    """What `recursion.run` needs of the releases, which follow those of `history`."""
    reach = math.ceil(WINDOWS[-1] * lead)
    past = np.full(reach, _recent_rate(history.releases, lead))
    total = np.cumsum(np.concatenate([[0.0], past, releases]))
    instants = np.arange(len(total), dtype=np.float64)
    edges = lead * np.array(WINDOWS)
    windows = -np.diff(np.interp(instants[reach + 1 :, None] - edges, instants, total), axis=1)
    rates = windows / (np.diff(edges) * capacity) - CENTRE
    # Lots are half done on average, and a usual amount of WIP is no backlog.
    critical = max(capacity * lead, 1.0)
    first = max(history.wip[-1] - 2 * history.wip_std - 2 * critical, 0.0) / 2
    net_input = first + np.cumsum(releases - capacity)
    backlog = net_input - np.minimum.accumulate(np.minimum(net_input, 0))
    saturated = backlog / (backlog + critical)
    # An idle fab must empty: a polynomial alone would leave a remainder there for good.
    draining = (windows.sum(axis=1) < 1e-9) / (2 * lead)
    recent = windows[:, 0] - releases
    return np.column_stack([releases, recent, backlog, draining, saturated, rates])


def first_state(history: History, lead: float) -> tuple[float, float, float]:
    """The state at time zero."""
    return history.wip[-1], history.wip_std**2, _recent_rate(history.departures, lead)


def _recent_rate(counts: Floats, lead: float) -> float:
    """An observed past enters as its average: the equations were fitted to means, not to counts."""
    return float(latest(counts, math.ceil(WINDOWS[-1] * lead)).mean())


def observed_states(observed: Observed, lead: float) -> Floats:
    """The simulator's states, shape (T + 1, 3). The last row repeats the variance before it."""
    wip, departures = observed.moments.wip, observed.moments.departures
    states = np.empty((len(wip.mean) + 1, 3))
    states[:, 0] = *wip.mean, wip.mean[-1] + observed.releases[-1] - departures.mean[-1]
    states[:, 1] = np.append(wip.deviation, wip.deviation[-1]) ** 2
    states[:, 2] = first_state(observed.history, lead)[2], *departures.mean
    return np.maximum(states, 0)
