"""Compiles the kernels of a fit and a search in a second process, while the engine compiles.

Run as a module, it calls each of them on a tiny example, which leaves its code in the disk cache.
"""

from contextlib import AbstractContextManager
from typing import get_args

import numpy as np

from fabsim.files.fabs import load_fab
from fabsim.runtime.compiling import compiling_beside
from fabsim.sampling import Plan, Release, Start
from metamodel.flow import noise
from metamodel.flow.model import unfitted_flow
from planning.problem.accounting import Accounts
from planning.problem.forecast import Forecast


def kernels_compiling(*, wanted: bool) -> AbstractContextManager[None]:
    """Within this block a spare core compiles them, unless that has been done."""
    return compiling_beside(__name__, noise._draw, wanted=wanted)


def rehearse() -> None:
    """In the order in which they will be needed."""
    fab = load_fab("nine-station")
    forecast = Forecast({"A": [50.0]}, std=5)
    accounts = Accounts(fab.product_names, fab.intervals_per_week, forecast)
    for release in get_args(Release):
        sampler = unfitted_flow(fab).sampler(release)
        paths = sampler.sample(Plan({"A": [50]}), Start(), seed=0, replications=2)
    accounts.settle(paths, accounts.demand(seed=0, replications=2, draws=2))
    _rehearse_moments()


def _rehearse_moments() -> None:
    from metamodel.moments import recursion
    from metamodel.moments.series.bivariate import fit_series
    from metamodel.moments.series.moments import OutputMoments, SeriesMoments

    system = recursion.System(np.zeros((1, 1), np.int64), np.zeros((2, 1)), 1.0, 1.0, 1.0)
    recursion.run(system, np.zeros((1, recursion.PLAIN_INPUTS)), np.zeros((2, 3)))
    series = SeriesMoments(np.ones(3), np.tile([1.0, 0.1], (3, 1)))
    fitted = fit_series(OutputMoments(series, series, np.zeros(3)), "ar", "inar")
    fitted.sample(seed=0, replications=1)


if __name__ == "__main__":
    rehearse()
