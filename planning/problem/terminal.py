"""The terminal condition: what a plan must leave for the demand that follows the horizon.

Lots that are released within a lead time L of the end cost money and serve none of the forecast,
so a search would release none. The condition is on each product's inventory position (WIP + stock
− backlog) less the mean demand over the coming lead time. After week w that is

    s(w) = initial WIP + initial stock + releases up to w − mean demand up to w + L,

the net stock to expect once those lots are finished. In the last L weeks, s must be the safety
stock that the target takes. Nor may it fall below its value before them, unless that is excess.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from planning.problem.forecast import Forecast, normal_loss
from planning.problem.values import Lots

# Safety stock beyond this many deviations is excess, which the terminal weeks may use up.
USEFUL_SAFETY = 2.5


def following_demand(forecast: Forecast, lead_weeks: ArrayLike) -> Lots:
    """Each product's weekly demand after the horizon: its mean over the last lead time."""
    leads = np.broadcast_to(lead_weeks, len(forecast.products))
    return np.array(
        [forecast.mean[-max(math.ceil(lead), 1) :, p].mean() for p, lead in enumerate(leads)]
    )


def demand_ahead(forecast: Forecast, lead_weeks: Lots, following: Lots) -> Lots:
    """Mean demand up to a lead time after weeks 0, 1, ...: shape (weeks + 1, products)."""
    weeks = np.arange(forecast.weeks + 1)
    total = np.vstack([np.zeros_like(following), forecast.mean.cumsum(0)])
    ahead = weeks[:, None] + lead_weeks
    within = [np.interp(ahead[:, p], weeks, total[:, p]) for p in range(len(following))]
    return np.asarray(np.transpose(within) + np.maximum(ahead - forecast.weeks, 0) * following)


def safety_stock(noise: Lots, delivery: Lots, fill_rate: float) -> Lots:
    """The mean stock that fills this share of a `delivery` under normal `noise`; not negative."""
    levels = np.linspace(USEFUL_SAFETY, 0, 101)
    allowed = (1 - fill_rate) * delivery / np.maximum(noise, 1e-9)
    return np.asarray(noise * np.interp(allowed, normal_loss(levels), levels) * (delivery > 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class TerminalCondition:
    """The condition, as floors on cumulative releases. Arrays have a last axis of products.

    Attributes:
        needed: The cumulative releases by weeks 0, 1, ... that leave s = 0.
        first_week: The index of each product's first terminal week.
        least_safety, most_safety: The s that must be left, and the most worth keeping.
    """

    needed: Lots
    first_week: NDArray[np.int64]
    least_safety: Lots
    most_safety: Lots

    @property
    def weeks(self) -> NDArray[np.bool_]:
        """Which weeks are terminal weeks, shape (weeks, products)."""
        return np.arange(len(self.needed) - 1)[:, None] >= self.first_week

    def least(self) -> Lots:
        """The cumulative releases, shape (weeks, products), that leave `least_safety`."""
        return np.where(self.weeks, self.needed[1:] + self.least_safety, 0)

    def floor(self, released: Lots) -> Lots:
        """The cumulative releases that a plan with these, shape (..., weeks, products), must reach.

        Only the releases before the terminal weeks are read.
        """
        kept = np.clip(self.position(released), self.least_safety, self.most_safety)
        return np.where(self.weeks, self.needed[1:] + kept[..., None, :], 0)

    def position(self, released: Lots) -> Lots:
        """s when the terminal weeks begin, by product."""
        products = np.arange(len(self.first_week))
        before = np.where(self.first_week > 0, released[..., self.first_week - 1, products], 0)
        return np.asarray(before - self.needed[self.first_week, products])
