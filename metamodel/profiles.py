"""Random plans, calendars and WIP snapshots for the flow model to learn from."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.fab import routes
from fabsim.fab.calendar import Calendar, CapacityChange
from fabsim.fab.capacity import Capacity
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.fab.snapshot import Snapshot, WipLot
from fabsim.sampling import Plan, Start
from fabsim.simulation.simulator import Simulator
from metamodel.flow.network import rank_stations

_MOST_LOTS = 20_000


def random_plan(
    capacity: Capacity,
    weeks: int,
    band: tuple[float, float],
    rng: np.random.Generator,
    *,
    any_mix: bool = False,
) -> Plan:
    """A plan whose mix wanders, and whose bottleneck's utilisation stays within `band`.

    A fab with release streams is planned near their mix, unless `any_mix` is asked for.
    """
    low, high = band
    # Drawn a little past the band and cut back, so that its ends occur too.
    level = np.clip(1.1 * _wander(weeks, rng) - 0.05, 0, 1) * (high - low) + low
    mixes = _random_mixes(capacity, weeks, rng, any_mix or not capacity.own_rates.any())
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


def _random_mixes(
    capacity: Capacity, weeks: int, rng: np.random.Generator, wide: bool
) -> NDArray[np.float64]:
    """Weights by week and product."""
    products = len(capacity.products)
    usual = np.maximum(capacity.mix, 0.2 / products)
    spread = rng.choice([1.0, 2.0, 3.0, 5.0] if wide else [0.3, 0.6, 1.0, 2.0])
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


def reached_snapshots(
    simulator: Simulator, start: Start, plan: Plan, first: int, gap: int, seed: int
) -> Iterator[Snapshot]:
    """The fab's state after `first` weeks of `plan` from `start`, and every `gap` weeks on."""
    run = simulator.begin(start, seed=seed)
    for week, lots in enumerate(plan.lots, 1):
        run.advance(lots)
        if week >= first and (week - first) % gap == 0:
            yield run.snapshot()


def random_calendar(fab: Fab, capacity: Capacity, weeks: int, rng: np.random.Generator) -> Calendar:
    """One change within `weeks`: a shutdown, or a busy station with fewer or more machines."""
    begin = MINUTES_PER_WEEK * int(rng.integers(max(2 * weeks // 3, 1)))
    kind = rng.random()
    if kind < 0.25:
        days = int(rng.choice([2, 4, 7, 7]))
        return _calendar(None, begin, days / 7, "closed")
    busiest = rank_stations(capacity)
    station = fab.stations[busiest[min(rng.geometric(0.5), len(busiest)) - 1]]
    machines = math.ceil(station.machines * rng.uniform(0.01, 0.25))
    if kind < 0.5:
        return _calendar(station.name, begin, int(rng.integers(1, weeks + 1)), machines)
    # A loss of at most about half a week's capacity in all, which plans can work off.
    length = min(int(rng.integers(1, 4)), 0.6 * station.machines / machines)
    return _calendar(station.name, begin, length, -machines)


def _calendar(
    station: str | None, begin: float, weeks: float, machines: int | Literal["closed"]
) -> Calendar:
    end = begin + round(weeks * MINUTES_PER_WEEK)
    change = CapacityChange(station=station, start=begin, end=end, machines=machines)
    return Calendar(changes=(change,))


def _tilt(steps: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Factors near 1 that change smoothly along a route."""
    return np.interp(np.linspace(0, 5, steps), np.arange(6), rng.uniform(0.6, 1.4, 6))
