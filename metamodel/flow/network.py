"""The routes cut into cells, through which lots flow as a fluid. Times are in intervals."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabsim import routes
from fabsim.capacity import Capacity, analyse_capacity
from fabsim.engine.zones import step_zones
from fabsim.model import Fab, Product

Floats = NDArray[np.float32]
Indices = NDArray[np.int64]

WATCHED = 3
"""The busiest stations, whose queues the readout sees."""

_HEAVY_LOAD = 0.97
_CELLS = (16, 160)  # of one route


class Network(NamedTuple):
    """What the fluid's kernel reads. A visit is one cell's use of one station.

    Attributes:
        first_cell: By product, and the number of cells at the end.
        zone: By cell, its stretch of the route.
        time: By cell, the time that does not depend on queues.
        batch: By cell, about how many lots wait there for a batch to fill.
        first_visit: By cell, and the number of visits at the end.
        station: By visit.
        queues: By visit, how many times a lot waits out that station's queue.
        load: By visit, the share of the station's interval that a lot takes.
        light, heavy: By station, a and b of its settled wait (a u + b u⁵) / (1 − u) at
            utilisation u.
        haste: By station, how much faster than one step an interval a short wait adjusts.
        watched: The `WATCHED` busiest stations.
    """

    first_cell: Indices
    zone: Indices
    time: Floats
    batch: Floats
    first_visit: Indices
    station: Indices
    queues: Floats
    load: Floats
    light: Floats
    heavy: Floats
    haste: Floats
    watched: Indices


@dataclass(frozen=True, eq=False)
class Layout:
    """What relates a fab to its cells, and the fab's own scales.

    Attributes:
        zones: The stretches of each route.
        step_cells: Shape (steps of all routes, 2): each step's first and last cell.
        lead: By product, the raw process time.
        rate: By product, lots an interval at capacity in the usual mix.
        bottleneck_load: By product, the share of the bottleneck's interval that a lot takes.
    """

    zones: int
    step_cells: Indices
    lead: Floats
    rate: Floats
    bottleneck_load: Floats

    @property
    def noise_scale(self) -> Floats:
        """By product, the root of its critical WIP: the order of size of WIP's noise."""
        return np.sqrt(np.maximum(self.rate * self.lead, 1), dtype=np.float32)


def rank_stations(capacity: Capacity) -> Indices:
    """Stations from the busiest down, in the usual mix or in one that leans to any product."""
    usual = np.array(capacity.mix)
    utilisation = capacity.load @ (0.75 * usual[:, None] + 0.25 * np.eye(len(usual)))
    busiest = (utilisation / utilisation.max(axis=0)).max(axis=1) + 1e-3 * utilisation.mean(axis=1)
    return np.argsort(-busiest, kind="stable")


def lay_out(fab: Fab, zones: int) -> tuple[Network, Layout]:
    """Cut the routes into cells, with queueing theory's guess at every time.

    A cell holds a lot for about one interval in a busy fab, which smears out a wave of lots least.
    """
    capacity = analyse_capacity(fab)
    ranked = rank_stations(capacity)
    machines = np.array([station.machines for station in fab.stations])
    load = capacity.load * fab.intervals_per_week
    products = len(fab.products)
    mix = np.maximum(capacity.mix, 0.2 / products)
    rate = mix / (load @ mix).max()
    steps = [_Steps(fab, product) for product in fab.products]

    # Kingman's formula for fairly steady arrivals, with the repairs counted into the work.
    arrivals = sum(
        r * route.per_station(route.visits) for r, route in zip(rate, steps, strict=True)
    )
    repairs = [s.time_to_repair.mean if s.time_to_repair else 0.0 for s in fab.stations]
    wait = 0.3 * (load @ rate) / np.maximum(arrivals, 1e-12)
    wait += (1 - capacity.availability) * repairs / fab.interval / machines + 1e-4
    light, heavy = wait / machines, wait * (1 - 0.7 / machines)
    busy = _HEAVY_LOAD * (load @ rate)
    busy_wait = (light * busy + heavy * busy**5) / (1 - busy)

    cells: list[tuple[int, float, float]] = []
    visits: list[tuple[int, int, float, float]] = []
    first_cell, step_cells = [0], []
    for number, (route, zone) in enumerate(zip(steps, step_zones(fab, zones), strict=True)):
        cell, step, share = _cut(route.time + route.visits * busy_wait[route.station], zone)
        ends = np.diff(step, append=len(zone)) > 0
        lot_load = load[:, number] / np.maximum(route.per_station(route.work), 1e-12)
        step_load = route.work * lot_load[route.station]
        pairs, pair = np.unique(np.c_[cell, route.station[step]], axis=0, return_inverse=True)
        visits += zip(
            pairs[:, 0] + len(cells),
            pairs[:, 1],
            np.bincount(pair, share * route.visits[step]),
            np.bincount(pair, ends * step_load[step]),  # machines are at the head of their queue
            strict=True,
        )
        step_cells.append(len(cells) + np.c_[cell[np.roll(ends, 1)], cell[ends]])
        cells += zip(
            zone[step[np.unique(cell, return_index=True)[1]]],
            np.bincount(cell, share * route.time[step]),
            np.bincount(cell, share * route.batch[step]),
            strict=True,
        )
        first_cell.append(len(cells))

    by_cell, by_visit = np.array(cells).T, np.array(visits).T
    network = Network(
        first_cell=np.array(first_cell),
        zone=by_cell[0].astype(np.int64),
        time=by_cell[1].clip(min=1e-4).astype(np.float32),
        batch=by_cell[2].astype(np.float32),
        first_visit=np.searchsorted(by_visit[0], np.arange(len(cells) + 1)),
        station=by_visit[1].astype(np.int64),
        queues=by_visit[2].astype(np.float32),
        load=by_visit[3].astype(np.float32),
        light=light.astype(np.float32),
        heavy=heavy.astype(np.float32),
        haste=np.ones(len(machines), np.float32),
        watched=np.resize(ranked, WATCHED),
    )
    hours = np.array(list(capacity.raw_process_hours.values()))
    layout = Layout(
        zones=zones,
        step_cells=np.concatenate(step_cells),
        lead=np.maximum(60 * hours / fab.interval, 1e-3).astype(np.float32),
        rate=rate.astype(np.float32),
        bottleneck_load=load[(load @ rate).argmax()].astype(np.float32),
    )
    return network, layout


class _Steps:
    """What a lot expects of each step of one route."""

    def __init__(self, fab: Fab, product: Product) -> None:
        numbers = {station.name: number for number, station in enumerate(fab.stations)}
        route, wafers = product.route, product.wafers
        self.stations = len(numbers)
        self.station = np.array([numbers[step.station] for step in route])
        self.visits = np.array(routes.visits(route))
        self.work = self.visits * [routes.machine_minutes(fab, step, wafers) for step in route]
        held = self.visits * [routes.lot_minutes(fab, step, wafers) for step in route]
        transport = max(routes.raw_process_minutes(fab, product) - held.sum(), 0)
        self.time = (held + transport * self.visits / max(self.visits.sum(), 1)) / fab.interval
        fewest = [
            batch.min / (1 if batch.unit == "lots" else wafers) if batch else 1
            for batch in map(fab.batch_of, route)
        ]
        self.batch = np.minimum(self.visits, 1) * (np.ceil(fewest) - 1) / 2

    def per_station(self, by_step: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.bincount(self.station, by_step, self.stations).astype(np.float64)


def _cut(times: NDArray[np.float64], zone: Indices) -> tuple[Indices, Indices, NDArray[np.float64]]:
    """Cut each zone into cells of equal time; return each piece's cell, step and share of it."""
    times = times + 1e-6 * (times.sum() + 1e-3)
    step_edges = np.append(0, np.cumsum(times))
    length = step_edges[-1] / np.clip(step_edges[-1], *_CELLS)
    zone_edges = step_edges[np.flatnonzero(np.diff(zone, prepend=-1, append=-1))]
    cell_starts = np.concatenate(
        [
            np.linspace(first, last, max(round((last - first) / length), 1), endpoint=False)
            for first, last in pairwise(zone_edges)
        ]
    )
    edges = np.union1d(step_edges, cell_starts)
    cell = np.searchsorted(cell_starts, edges[:-1], side="right") - 1
    step = np.searchsorted(step_edges, edges[:-1], side="right") - 1
    return cell, step, np.diff(edges) / times[step]
