"""Control variates that take the noise of Poisson releases out of a mean.

Most of the scatter between replications then comes from how many lots happened to be released,
whose distribution is known. Regressing on that leaves the mean as it is and narrows its interval.
"""

import numpy as np
from numpy.typing import NDArray

from fabsim.sampling import Plan, Sampler, has_capability
from planning.problem.accounting import Outcomes
from planning.problem.forecast import Forecast

Floats = NDArray[np.float64]

# Too few replications for each control, or too few lots, and the regression adds noise of its own.
_REPLICATIONS_PER_CONTROL = 12
_LEAST_LOTS = 10
_MOST_CONTROLS = 256


class ReleaseNoise:
    """Running sums for that regression.

    The controls are each week's standardised cumulative releases, and their squares less one.
    """

    def __init__(self, expected: Floats) -> None:
        """`expected` holds the mean cumulative releases, shape (weeks, products)."""
        self._expected = expected
        self._used = expected >= _LEAST_LOTS
        self._controls = 2 * int(self._used.sum())
        self._products: Floats | None = None

    def add(self, outcomes: Outcomes, values: Floats) -> None:
        """`values` has a row for each replication of `outcomes`."""
        released = outcomes.wip + outcomes.output.cumsum(1) - outcomes.initial_wip[:, None]
        z = (released - self._expected)[:, self._used] / np.sqrt(self._expected[self._used])
        rows = np.column_stack([np.ones(len(z)), z, z**2 - 1, values.reshape(len(z), -1)])
        products = np.einsum("ri,rj->ij", rows, rows)
        self._products = products if self._products is None else self._products + products

    def adjusted(self) -> tuple[Floats, Floats] | None:
        """The values' means, and the variances that stand for one replication's in an interval."""
        controls, products = self._controls, self._products
        if products is None or products[0, 0] < _REPLICATIONS_PER_CONTROL * (controls + 1):
            return None
        count, known = products[0, 0], controls + 1
        inverse = np.linalg.pinv(products[:known, :known], rcond=1e-10, hermitian=True)
        slopes = inverse @ products[:known, known:]
        residual = np.diag(products)[known:] - (slopes * products[:known, known:]).sum(0)
        return slopes[0], np.maximum(residual, 0) / (count - known) * inverse[0, 0] * count


def release_noise(sampler: Sampler, plan: Plan, forecast: Forecast) -> ReleaseNoise | None:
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
    return ReleaseNoise(lots[plan.periods_per_week - 1 :: plan.periods_per_week])
