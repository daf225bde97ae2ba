"""The difference equations as Li (2015) prints them: (C.2), in the raw moments (3.1).

They are fitted by one-step least squares with backward elimination. Nothing bounds them, and they
often diverge in free run; that raises `DivergenceError`.
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fabsim.errors import InputError
from fabsim.fab.schema import Frozen
from metamodel.moments.observed import History, Observed, latest
from metamodel.moments.polynomials import (
    MAX_DEGREE,
    MAX_TERMS,
    Table,
    check_table,
    expand,
    monomials,
    regress,
    term_count,
    to_table,
    written,
)
from metamodel.moments.scales import Scales
from metamodel.moments.series.moments import Floats, OutputMoments, from_raw, raw_names
from metamodel.moments.stable import Order, Positive

_RIDGE = 1e-20  # only enough to keep collinear terms solvable
_EXCESS = 3.0


class DivergenceError(InputError):
    """The difference equations left the range of possible moments.

    Attributes:
        step: The interval at which they did; negative within the warm-up.
    """

    def __init__(self, step: int, detail: str) -> None:
        super().__init__(step, detail)
        self.step, self.detail = step, detail

    def __str__(self) -> str:
        when = f"step {self.step}" + (" (in the warm-up)" if self.step < 0 else "")
        return (
            f"the raw-moment equations diverged at {when}, where {self.detail}: "
            "fit the stable form instead"
        )


class RawEquations(Frozen):
    """y(t) as polynomials of y(t - 1) and x(t - 1). Mean WIP follows the identity (D.1).

    Attributes:
        capacity, critical_wip: The fab's scales, against which divergence is judged.
        coefficients: For every component of (3.1) but the first.
    """

    form: Literal["raw"] = "raw"
    degree: Annotated[int, Field(ge=1, le=MAX_DEGREE)]
    wip_order: Order
    departure_order: Order
    capacity: Positive
    critical_wip: Positive
    coefficients: Table

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        size = len(self.names)
        check_table("coefficients", self.coefficients, size - 1, size + 1, self.degree)
        return self

    @property
    def names(self) -> list[str]:
        return raw_names(self.wip_order, self.departure_order)

    @property
    def term_counts(self) -> list[int]:
        """The terms that each equation kept."""
        return [int(np.count_nonzero(row)) for row in self.coefficients]

    def free_run(self, releases: Floats, history: History, warm_up: int = 0) -> OutputMoments:
        """The moments in each interval of `releases` but the first `warm_up`, from them alone."""
        coefficients, factors = (
            np.array(self.coefficients),
            monomials(len(self.names) + 1, self.degree),
        )
        values = np.array([1.0, *self._seed(history), history.releases[-1]])
        vectors = np.empty((len(releases), len(self.names)))
        wip = history.wip[-1]
        # No fab holds more than it had and was given.
        most = history.wip.max() + history.wip_std + np.cumsum(releases) + self.critical_wip
        for t, released in enumerate(releases):
            vectors[t, 0] = wip
            with np.errstate(over="ignore", invalid="ignore"):
                vectors[t, 1:] = coefficients @ values[factors].prod(axis=1)
            self._check(vectors[t], most[t], t - warm_up)
            values[1:-1], values[-1] = vectors[t], released
            wip += released - vectors[t, 2]
        return from_raw(vectors[warm_up:], self.wip_order)

    def one_step(self, observed: Observed) -> OutputMoments:
        """Each interval's moments from the observed ones just before it."""
        vectors = _vectors(observed)
        before = np.vstack([self._seed(observed.history), vectors[:-1]])
        values = np.column_stack([before, [observed.history.releases[-1], *observed.releases[:-1]]])
        terms = expand(values, monomials(values.shape[1], self.degree))
        vectors[:, 1:] = terms @ np.array(self.coefficients).T
        return from_raw(vectors, self.wip_order)

    def lines(self) -> list[str]:
        """The equations as text."""
        lines = [
            "On the right, every variable is that of t-1; x is the releases",
            "m1(t) = m1 - d1 + x",
        ]
        for name, row in zip(self.names[1:], self.coefficients, strict=True):
            lines += written(f"{name}(t)", row, [*self.names, "x"], self.degree)
        return lines

    def _seed(self, history: History) -> Floats:
        """y(-1), taking the history's values as known."""
        wip = latest(history.wip[:-1], self.wip_order + 1)[::-1]
        departed = latest(history.departures, self.departure_order + 1)[::-1]
        products, repeats = wip[0] * wip + history.wip_std**2, departed[0] * departed
        first = wip[0], products[0], departed[0], repeats[0]
        return np.array([*first, *products[1:], *repeats[1:], wip[0] * departed[0]])

    def _check(self, vector: Floats, most_wip: float, step: int) -> None:
        """Raise if a moment is far from any that this fab could have."""
        wip, departures = _EXCESS * most_wip, _EXCESS * (self.capacity + 1)
        slack = self.critical_wip, self.capacity + 1
        bounds = [(-slack[0], wip), (-(slack[0] ** 2), wip**2)]
        bounds += [(-slack[1], departures), (-(slack[1] ** 2), departures**2)]
        bounds += bounds[1:2] * self.wip_order + bounds[3:4] * self.departure_order
        bounds.append((-slack[0] * slack[1], wip * departures))
        for place, (low, high) in enumerate(bounds):
            if not low <= vector[place] <= high:
                raise DivergenceError(step, f"{self.names[place]} is {vector[place]:.3g}")
        variance = vector[1] - vector[0] ** 2
        if variance < -self.critical_wip:
            raise DivergenceError(step, f"the variance of WIP is {variance:.3g}")


def fit_raw(
    profiles: list[Observed], scales: Scales, *, degree: int, significance: float
) -> RawEquations:
    """Equations for `profiles`, which all have one release mode and the same orders."""
    orders = profiles[0].moments.wip.order, profiles[0].moments.departures.order
    variables = len(raw_names(*orders)) + 1
    terms, rows = term_count(variables, degree), sum(len(one.releases) - 1 for one in profiles)
    if terms > min(MAX_TERMS, rows // 2):
        raise InputError(
            f"raw equations of degree {degree} and orders {orders[0]} and {orders[1]} have "
            f"{terms:,} terms, and {min(MAX_TERMS, rows // 2)} is the most for this campaign: "
            "lower the degree or the orders"
        )
    factors = monomials(variables, degree)
    regressors, targets = [], []
    for profile in profiles:
        vectors, weight = _vectors(profile), np.sqrt(profile.replications)
        values = np.column_stack([vectors, profile.releases])
        # The time before zero was not observed, unless the fab was empty and all was zero.
        if profile.history.wip.any():
            values = values[max(orders) :]
        else:
            values = np.vstack([np.zeros(variables), values])
        regressors.append(weight * expand(values[:-1], factors))
        targets.append(weight * values[1:, 1:-1])
    coefficients = regress(
        np.vstack(regressors), np.vstack(targets), significance=significance, ridge=_RIDGE
    )
    return RawEquations(
        degree=degree,
        wip_order=orders[0],
        departure_order=orders[1],
        capacity=scales.capacity,
        critical_wip=scales.critical_wip,
        coefficients=to_table(coefficients),
    )


def _vectors(observed: Observed) -> Floats:
    """The raw first and second moments of WIP and departures, shape (T, components).

    A lag before time zero counts as time zero.
    """
    moments = observed.moments
    vectors = np.column_stack(list(moments.raw().values()))
    if observed.history.wip.any():
        for t in range(1, min(max(moments.wip.order, moments.departures.order), len(vectors)) + 1):
            missing = np.isnan(vectors[t - 1])
            squares = np.where(np.arange(len(missing)) < 4 + moments.wip.order, 1, 3)
            vectors[t - 1, missing] = vectors[t - 1, squares[missing]]
    return np.nan_to_num(vectors)
