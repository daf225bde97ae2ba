"""A plan's releases, week by week.

An even week releases the whole lots of its plan and of the fraction carried over. Lot j of n,
from 0, is released when the share (j + phase) / n of the week's plan has gone by: at equal gaps,
if the rate is constant. Of the A products that release a lot in the week, number r from 0 has the
phase r / A, so that products take turns. A Poisson lot is released whenever the planned lots have
grown by another exponential variate, so the rate is followed exactly across any step. A first
week that is partly over is squeezed into the time that is left.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabsim.fab.schema import MINUTES_PER_WEEK

# Fractions are carried in whole parts of a lot, so that any cut into runs of weeks adds up alike.
_PARTS = 10**9
_ROUNDING = 10**4  # parts to start with, so that three weeks of a third make one lot


class Schedule(NamedTuple):
    """Releases for some weeks.

    Attributes:
        planned: Lots planned from the week's start to each boundary of its periods, shape
            (weeks, products, periods + 1).
        whole: Lots that an even week releases, shape (weeks, products).
        carried: The parts of a lot left after the last week, shape (products,).
    """

    planned: NDArray[np.float64]
    whole: NDArray[np.int64]
    carried: NDArray[np.int64]

    def after(self, warm_up: "Schedule") -> "Schedule":
        """These weeks behind a warm-up, whose weeks have one period and repeat their total."""
        padded = warm_up.planned[:, :, np.minimum(np.arange(self.planned.shape[2]), 1)]
        planned = np.ascontiguousarray(np.concatenate([padded, self.planned]))
        return Schedule(planned, np.concatenate([warm_up.whole, self.whole]), self.carried)


def schedule_releases(
    lots: NDArray[np.float64], periods_per_week: int, carried: NDArray[np.int64] | None = None
) -> Schedule:
    """Lay out `lots`, of shape (periods, products), after weeks that left `carried`."""
    products = lots.shape[1]
    by_week = lots.reshape(-1, periods_per_week, products).transpose(0, 2, 1)
    planned = np.zeros((len(by_week), products, periods_per_week + 1))
    np.cumsum(by_week, axis=2, out=planned[:, :, 1:])
    parts = np.rint(planned[:, :, -1] * _PARTS).astype(np.int64)
    initial = np.full(products, _ROUNDING) if carried is None else carried
    so_far = np.cumsum(np.concatenate([initial[None], parts]), axis=0)
    whole = so_far // _PARTS
    return Schedule(planned, np.subtract(whole[1:], whole[:-1], order="C"), so_far[-1] % _PARTS)


def release_phases(whole: NDArray[np.int64]) -> NDArray[np.float64]:
    """Each product's phase, from 0 to below 1, given whole lots of shape (..., products)."""
    active = whole > 0
    ranks = (np.cumsum(active, axis=-1) - 1) * active
    phases: NDArray[np.float64] = ranks / np.maximum(active.sum(axis=-1, keepdims=True), 1)
    return phases


def shorten_first_week(
    rates: NDArray[np.float64], intervals_per_week: int, elapsed: float
) -> NDArray[np.float64]:
    """`Plan.per_interval`'s rates, with week 1 squeezed in after its first `elapsed` minutes."""
    if not elapsed:
        return rates
    edges, over = np.linspace(0, 1, intervals_per_week + 1), elapsed / MINUTES_PER_WEEK
    shortened = rates.copy()
    for column in shortened[:intervals_per_week].T:
        planned = np.append(0, np.cumsum(column))
        column[:] = np.diff(np.interp((edges - over) / (1 - over), edges, planned))
    return shortened


def even_releases(
    rates: NDArray[np.float64], intervals_per_week: int, elapsed: float = 0.0
) -> NDArray[np.int32]:
    """The lots that even release puts into each interval, given `Plan.per_interval`'s rates."""
    rates = shorten_first_week(rates, intervals_per_week, elapsed)
    planned, whole, _ = schedule_releases(rates, intervals_per_week)
    total = planned[:, :, -1:]
    share = np.divide(planned, total, out=np.zeros_like(planned), where=total > 0)
    phases = release_phases(whole)[:, :, None]
    before = np.ceil(share * whole[:, :, None] - phases - 1e-9).astype(np.int32)
    counts: NDArray[np.int32] = np.diff(before, axis=2)
    return counts.transpose(0, 2, 1).reshape(rates.shape)
