"""Stretches of each route of about equal expected raw time, in which WIP can be counted."""

import numpy as np
from numpy.typing import NDArray

from fabsim.fab.model import Fab
from fabsim.fab.products import Product
from fabsim.fab.routes import lot_minutes

MAX_ZONES = 1_000


def expected_minutes(fab: Fab, product: Product, wafers: int | None = None) -> NDArray[np.float64]:
    """Each step's `lot_minutes` times the chance that it is done, on a pass without rework."""
    wafers = wafers or product.wafers
    return np.array([s.sampling * lot_minutes(fab, s, wafers) for s in product.route])


def step_zones(fab: Fab, zones: int) -> tuple[NDArray[np.int64], ...]:
    """For each product, the zone (from 0) of each step: ``step_zones(fab, 4)[product][step - 1]``.

    A step lies in the zone that holds its midpoint, so a long step can leave a zone empty. A lot
    counts at the step that it travels to, waits for or is in.
    """
    by_product = []
    for product in fab.products:
        minutes = expected_minutes(fab, product)
        if not minutes.any():
            minutes = np.ones_like(minutes)
        midpoints = (np.cumsum(minutes) - minutes / 2) / minutes.sum()
        by_product.append(np.minimum((midpoints * zones).astype(np.int64), max(zones - 1, 0)))
    return tuple(by_product)
