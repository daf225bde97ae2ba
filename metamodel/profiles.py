"""Random plans and WIP snapshots for the flow model to learn from."""

import math

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.fab import routes
from fabsim.fab.capacity import Capacity
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.fab.snapshot import Snapshot, WipLot
from fabsim.sampling import Plan

_MOST_LOTS = 20_000


def random_plan(
    capacity: Capacity, weeks: int, band: tuple[float, float], rng: np.random.Generator
) -> Plan:
    """A plan whose mix wanders, and whose bottleneck's utilisation stays within `band`."""
    low, high = band
    # Drawn a little past the band and cut back, so that its ends occur too.
    level = np.clip(1.1 * _wander(weeks, rng) - 0.05, 0, 1) * (high - low) + low
    mixes = _random_mixes(capacity, weeks, rng)
    lots = mixes * (level / (mixes @ capacity.load.T).max(axis=1).clip(min=1e-12))[:, None]
    lots = lots.clip(max=limits.MAX_LOTS_PER_WEEK).round(3)
    return Plan(dict(zip(capacity.products, lots.T, strict=True)))


def _wander(weeks: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Steps or ramps between 0 and 1 that last from a week to most of the horizon."""
    hold = (0.7 * weeks) ** rng.random()
    knots = np.cumsum(np.append(0, rng.random(weeks - 1) < 1 / hold))
    series = rng.random(weeks)[knots]
    if rng.random() < 0.3:
        changes = np.flatnonzero(np.diff(knots, prepend=-1))
        series = np.interp(np.arange(weeks), changes, series[changes])
    jitter = rng.choice([0.0, 0.0, 0.1, 0.3])
    return np.asarray((1 - jitter) * series + jitter * rng.random(weeks))


def _random_mixes(capacity: Capacity, weeks: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Weights by week and product. A fab with release streams is planned near their mix."""
    products = len(capacity.products)
    usual = np.maximum(capacity.mix, 0.2 / products)
    spread = rng.choice([0.3, 0.6, 1.0, 2.0] if capacity.own_rates.any() else [1.0, 2.0, 3.0, 5.0])
    swings = np.column_stack([_wander(weeks, rng) - 0.5 for _ in range(products)])
    mixes = usual * np.exp(spread * swings)
    if products > 1 and rng.random() < 0.15:
        first, last = np.sort(rng.integers(0, weeks + 1, 2))
        mixes[first:last, rng.integers(products)] = 0
    return np.asarray(mixes)


def random_snapshot(fab: Fab, capacity: Capacity, rng: np.random.Generator) -> Snapshot:
    """Lots spread over the routes as in a running fab, some of them queued at the bottleneck."""
    rates = capacity.capacity_per_week * np.array(capacity.mix).clip(min=0.2 / len(fab.products))
    crowding = rng.uniform(0.6, 2.2)
    queued = rng.choice([0.0, 0.3, 1.0]) * rng.random()
    # A fast fab's queue can be many times its other WIP; a slow fab's hardly ever is.
    queued *= 8.0 if max(capacity.raw_process_hours.values()) < 84 else 0.5
    places = []
    for product, rate in zip(fab.products, rates, strict=True):
        minutes = [routes.lot_minutes(fab, step, product.wafers) for step in product.route]
        lots = np.multiply(minutes, routes.visits(product.route)) * rate / MINUTES_PER_WEEK
        waits = np.array([step.station == capacity.bottleneck for step in product.route])
        lots = crowding * lots + queued * lots.sum() * waits / max(waits.sum(), 1)
        places.append(lots * _tilt(len(lots), rng))
    shrink = min(1.0, _MOST_LOTS / (sum(lots.sum() for lots in places) + 1))
    found = [
        (product.name, int(step) + 1)
        for product, lots in zip(fab.products, places, strict=True)
        for step in np.repeat(np.arange(len(lots)), rng.poisson(shrink * lots))
    ]
    return Snapshot(
        lots=tuple(
            WipLot(lot=f"L{number}", product=product, step=step)
            for number, (product, step) in enumerate(found, 1)
        )
    )


def varied_snapshot(fab: Fab, snapshot: Snapshot, rng: np.random.Generator) -> Snapshot:
    """`snapshot` with more lots in some stretches of each route and fewer in others."""
    level = rng.uniform(0.75, 1.15)
    tilts = {product.name: level * _tilt(len(product.route), rng) for product in fab.products}
    lots: list[WipLot] = []
    for lot in snapshot.lots:
        for _ in range(math.floor(tilts[lot.product][lot.step - 1] + rng.random())):
            lots.append(lot.model_copy(update={"lot": f"L{len(lots) + 1}", "remaining": None}))
    return Snapshot(lots=tuple(lots[: limits.MAX_LOTS_IN_PROCESS]))


def _tilt(steps: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Factors near 1 that change smoothly along a route."""
    return np.interp(np.linspace(0, 5, steps), np.arange(6), rng.uniform(0.6, 1.4, 6))
