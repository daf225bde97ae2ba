"""The routes cut into cells, through which lots flow as a fluid. Times are in intervals."""

from collections import Counter
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.rules import batch_group
from fabsim.engine.zones import step_zones
from fabsim.fab import routes
from fabsim.fab.capacity import Capacity, analyse_capacity
from fabsim.fab.model import Fab
from fabsim.fab.products import Product

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.int64]

WATCHED = 3
"""The busiest stations, whose queues the correction network sees."""

_HEAVY_LOAD = 0.97
_LEAST_WIP = 1e-4
_CELLS = (16, 160)  # of one route


class FluidNet(NamedTuple):
    """What the fluid's kernel reads. A visit is one cell's use of one station.

    Attributes:
        first_cell: By product, and the number of cells at the end.
        zone: By cell, its stretch of the route.
        time: By cell, the time that does not depend on queues.
        batch: By cell, about how many lots wait there for a batch to fill.
        scrap: By cell, the share of the lots that leave it which are scrapped.
        first_visit: By cell, and the number of visits at the end.
        station: By visit.
        queues: By visit, how many times a lot waits out that station's queue.
        load: By visit, the share of the station's interval that a lot takes.
        light, heavy: By station, a and b of its settled wait (a u + b u⁵) / (1 − u) at
            utilisation u.
        gain: By station, how much faster than one step an interval a short wait adjusts.
        watched: The `WATCHED` busiest stations.
    """

    first_cell: Indices
    zone: Indices
    time: Floats
    batch: Floats
    scrap: Floats
    first_visit: Indices
    station: Indices
    queues: Floats
    load: Floats
    light: Floats
    heavy: Floats
    gain: Floats
    watched: Indices


@dataclass(frozen=True, eq=False)
class CellLayout:
    """What relates a fab to its cells, and the fab's own scales.

    Attributes:
        zones: The stretches of each route.
        step_cells: Shape (steps of all routes, 2): the first and last cell of each step's queue.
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
        return np.asarray(np.sqrt(np.maximum(self.rate * self.lead, 1)), np.float32)

    def fullness(self, wip: Floats) -> Floats:
        """From 0 to 1 as the root of `wip`, whose first axis is the products.

        It scales the bias and the noise, so that a fab that runs empty has neither.
        """
        lots = wip.clip(min=_LEAST_WIP)
        return np.asarray(np.sqrt(lots / (lots + self.noise_scale[:, None, None] ** 2)))


def rank_stations(capacity: Capacity) -> Indices:
    """Stations from the busiest down, in the usual mix or in one that leans to any product."""
    usual = np.array(capacity.mix)
    utilisation = capacity.load @ (0.75 * usual[:, None] + 0.25 * np.eye(len(usual)))
    busiest = (utilisation / utilisation.max(axis=0)).max(axis=1) + 1e-3 * utilisation.mean(axis=1)
    return np.argsort(-busiest, kind="stable")


def lay_out(fab: Fab, zones: int) -> tuple[FluidNet, CellLayout]:
    """Cut the routes into cells, with queueing theory's guess at every time.

    A cell holds a lot for about one interval in a busy fab, which smears out a wave of lots least.
    """
    capacity = analyse_capacity(fab)
    ranked = rank_stations(capacity)
    machines = np.array([station.machines for station in fab.stations])
    opened = np.array([fab.open_share(station) for station in fab.stations])
    load = capacity.load * fab.intervals_per_week * opened.max()  # of an interval that is open
    products = len(fab.products)
    mix = np.maximum(capacity.mix, 0.2 / products)
    rate = mix / (load @ mix).max()
    groups = [
        [batch_group(fab, number, index) for index in range(len(product.route))]
        for number, product in enumerate(fab.products)
    ]
    members = Counter(chain(*groups))
    steps = [
        _Steps(fab, product, [members[group] for group in own])
        for product, own in zip(fab.products, groups, strict=True)
    ]

    # Kingman's formula for fairly steady arrivals, with the repairs counted into the work.
    arrivals = sum(
        r * route.per_station(route.reached * route.visits)
        for r, route in zip(rate, steps, strict=True)
    )
    repairs = [s.time_to_repair.mean if s.time_to_repair else 0.0 for s in fab.stations]
    wait = 0.3 * (load @ rate) / np.maximum(arrivals, 1e-12)
    wait += (1 - capacity.availability / opened) * repairs / fab.interval / machines + 1e-4
    light, heavy = wait / machines, wait * (1 - 0.7 / machines)
    busy = _HEAVY_LOAD * (load @ rate)
    busy_wait = (light * busy + heavy * busy**5) / (1 - busy)

    cut = [
        _cut_route(route, zone, busy_wait, load[:, number])
        for number, (route, zone) in enumerate(zip(steps, step_zones(fab, zones), strict=True))
    ]
    first_cell = np.cumsum([0, *(len(route.zone) for route in cut)])
    visit_cells = [route.visit_cell + first for route, first in zip(cut, first_cell, strict=False)]
    step_cells = [route.step_cells + first for route, first in zip(cut, first_cell, strict=False)]
    joined = _Cells(*map(np.concatenate, zip(*cut, strict=True)))
    network = FluidNet(
        first_cell=first_cell,
        zone=joined.zone,
        time=joined.time.clip(min=1e-4).astype(np.float32),
        batch=joined.batch.astype(np.float32),
        scrap=joined.scrap.astype(np.float32),
        first_visit=np.searchsorted(np.concatenate(visit_cells), np.arange(first_cell[-1] + 1)),
        station=joined.station,
        queues=joined.queues.astype(np.float32),
        load=joined.load.astype(np.float32),
        light=light.astype(np.float32),
        heavy=heavy.astype(np.float32),
        gain=np.ones(len(machines), np.float32),
        watched=np.resize(ranked, WATCHED),
    )
    hours = np.array(list(capacity.raw_process_hours.values()))
    layout = CellLayout(
        zones=zones,
        step_cells=np.concatenate(step_cells),
        lead=np.maximum(60 * hours / fab.interval, 1e-3).astype(np.float32),
        rate=rate.astype(np.float32),
        bottleneck_load=load[(load @ rate).argmax()].astype(np.float32),
    )
    return network, layout


class _Steps:
    """What a lot that reaches it expects of each step of one route.

    Args:
        sharing: By step, the number of steps in the fab whose lots fill the same batches.
    """

    def __init__(self, fab: Fab, product: Product, sharing: list[int]) -> None:
        numbers = {station.name: number for number, station in enumerate(fab.stations)}
        route, wafers = product.route, product.wafers
        self.stations = len(numbers)
        self.station = np.array([numbers[step.station] for step in route])
        finishing = np.append(routes.survival(route), 1).clip(min=1e-12)
        self.reached, self.kept = finishing[0] / finishing[:-1], finishing[:-1] / finishing[1:]
        self.visits = np.array(routes.visits(route)) / self.reached
        self.work = self.visits * [routes.machine_minutes(fab, step, wafers) for step in route]
        held = self.visits * [routes.lot_minutes(fab, step, wafers) for step in route]
        transport = max(routes.raw_process_minutes(fab, product) - held.sum(), 0)
        self.time = (held + transport * self.visits / max(self.visits.sum(), 1)) / fab.interval
        fewest = [
            batch.min / (1 if batch.unit == "lots" else wafers) if batch else 1
            for batch in map(fab.batch_of, route)
        ]
        self.batch = np.minimum(self.visits, 1) * (np.ceil(fewest) - 1) / 2 / sharing

    def per_station(self, by_step: Doubles) -> Doubles:
        return np.bincount(self.station, by_step, self.stations).astype(np.float64)


class _Cells(NamedTuple):
    """One route's part of a `FluidNet`, with its cells numbered from 0."""

    zone: Indices
    time: Doubles
    batch: Doubles
    scrap: Doubles
    visit_cell: Indices
    station: Indices
    queues: Doubles
    load: Doubles
    step_cells: Indices


def _cut_route(route: _Steps, zone: Indices, waits: Doubles, load: Doubles) -> _Cells:
    """Each step is a queue and then a job. `waits` and one lot's `load` are by station."""
    times = np.column_stack([route.visits * waits[route.station], route.time]).ravel()
    cell, stage, share = _cut(times, np.repeat(zone, 2))
    step, in_queue = stage // 2, stage % 2 == 0
    head = in_queue & (np.diff(stage, append=len(times)) > 0)  # where the machines take lots
    tail = in_queue & (np.diff(stage, prepend=-1) > 0)
    done = ~in_queue & (np.diff(stage, append=len(times)) > 0)
    work = route.per_station(route.reached * route.work).clip(min=1e-12)
    step_load = route.work * (load / work)[route.station]
    visits, visit = np.unique(np.c_[cell, route.station[step]], axis=0, return_inverse=True)
    return _Cells(
        zone=zone[step[np.unique(cell, return_index=True)[1]]],
        time=_add_up(cell, ~in_queue * share * route.time[step]),
        batch=_add_up(cell, head * route.batch[step]),
        scrap=-np.expm1(_add_up(cell, done * np.log(route.kept[step]))).clip(max=0),
        visit_cell=visits[:, 0],
        station=visits[:, 1].copy(),
        queues=_add_up(visit, in_queue * share * route.visits[step]),
        load=_add_up(visit, head * step_load[step]),
        step_cells=np.c_[cell[tail], cell[head]],
    )


def _add_up(groups: Indices, values: Doubles) -> Doubles:
    return np.bincount(groups, values).astype(np.float64)


def _cut(times: Doubles, zone: Indices) -> tuple[Indices, Indices, Doubles]:
    """Cut each zone into cells of equal time; return each piece's cell, stage and share of it."""
    times = times + 1e-6 * (times.sum() + 1e-3)
    stage_edges = np.append(0, np.cumsum(times))
    length = stage_edges[-1] / np.clip(stage_edges[-1], *_CELLS)
    zone_edges = stage_edges[np.flatnonzero(np.diff(zone, prepend=-1, append=-1))]
    cell_starts = np.concatenate(
        [
            np.linspace(first, last, max(round((last - first) / length), 1), endpoint=False)
            for first, last in pairwise(zone_edges)
        ]
    )
    edges = np.union1d(stage_edges, cell_starts)
    cell = np.searchsorted(cell_starts, edges[:-1], side="right") - 1
    stage = np.searchsorted(stage_edges, edges[:-1], side="right") - 1
    return cell, stage, np.diff(edges) / times[stage]
