"""The control-variate estimator: mean(y) − b · (mean(c) − E[c]), with b by least squares."""

import math

import numpy as np
from numpy.typing import NDArray

from fabsim.estimates import Estimate, estimate, t_quantile
from fabsim.sampling import Plan, Sampler, has_capability
from planning.problem.accounting import Outcomes
from planning.problem.forecast import Forecast

Floats = NDArray[np.float64]

# Too few replications for each control, or too few lots, and the regression adds noise of its own.
_REPLICATIONS_PER_CONTROL = 12
_LEAST_LOTS = 10
_MOST_CONTROLS = 256


class ControlVariates:
    """Running sums for the regression of values y on controls c − E[c].

    Attributes:
        slopes: b, shape (controls, values), once `estimate` has succeeded.
    """

    def __init__(self, controls: int) -> None:
        self._known = controls + 1
        self._products: Floats = np.zeros((1, 1))

    def add(self, controls: Floats, values: Floats) -> None:
        """Both have a row for each replication."""
        rows = np.column_stack([np.ones(len(values)), controls, values.reshape(len(values), -1)])
        self._products = self._products + np.einsum("ri,rj->ij", rows, rows)

    def estimate(self) -> tuple[Floats, Floats] | None:
        """The values' means, and the variances that stand for one replication's in an interval."""
        products, known = self._products, self._known
        if (count := products[0, 0]) < _REPLICATIONS_PER_CONTROL * max(known - 1, 1):
            return None
        inverse = np.linalg.pinv(products[:known, :known], rcond=1e-10, hermitian=True)
        fitted = inverse @ products[:known, known:]
        residual = np.diag(products)[known:] - (fitted * products[:known, known:]).sum(0)
        self.slopes = fitted[1:]
        return fitted[0], np.maximum(residual, 0) / (count - known) * inverse[0, 0] * count


def controlled_mean(values: Floats, control: Floats) -> Estimate:
    """The mean of `values`, paired with the start of a far longer `control` that gives E[c]."""
    count, regression = len(values), ControlVariates(1)
    if count <= len(control) / 2 and np.ptp(control[:count]):
        regression.add((control[:count] - control.mean()) / control.std(), values)
    if (found := regression.estimate()) is None:
        return estimate(values)
    error = t_quantile(count) * math.sqrt(found[1][0] / count)
    of_control = regression.slopes[0, 0] * estimate(control).halfwidth / control.std()
    return Estimate(float(found[0][0]), math.hypot(error, of_control))


class ReleaseControls(ControlVariates):
    """Under Poisson releases most of the noise comes from how many lots happened to be released.

    The controls are z and z² − 1 of each week's standardised cumulative releases z.
    """

    def __init__(self, expected: Floats) -> None:
        """`expected` holds the mean cumulative releases, shape (weeks, products)."""
        self._expected, self._used = expected, expected >= _LEAST_LOTS
        super().__init__(2 * int(self._used.sum()))

    def add_outcomes(self, outcomes: Outcomes, values: Floats) -> None:
        released = outcomes.wip + outcomes.removed.cumsum(1) - outcomes.initial_wip[:, None]
        z = (released - self._expected)[:, self._used] / np.sqrt(self._expected[self._used])
        self.add(np.column_stack([z, z**2 - 1]), values)


def release_controls(sampler: Sampler, plan: Plan, forecast: Forecast) -> ReleaseControls | None:
    """None unless the releases are Poisson, and can be read off paths that conserve lots."""
    poisson = getattr(sampler, "release", None) == "poisson"
    planned = set(forecast.products) <= set(plan.products)
    if not (
        poisson
        and has_capability(sampler, "lot_balance")
        and planned
        and 2 * forecast.mean.size <= _MOST_CONTROLS
    ):
        return None
    lots = plan.lots[:, [plan.products.index(name) for name in forecast.products]].cumsum(0)
    return ReleaseControls(lots[plan.periods_per_week - 1 :: plan.periods_per_week])
