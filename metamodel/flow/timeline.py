"""The fluid's own time axis, and what a start's calendar, downs and holds do along it.

The fluid runs only in the intervals in which the fab is open. In the others, those that are over
at time zero among them, no lot moves or leaves, and released lots wait for the next open one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.fab.calendar import Calendar, capacity_shares, open_shares
from fabsim.fab.model import Fab
from fabsim.sampling import Paths, Start
from metamodel.flow.events import RESUME, STRAIN, WORK, Events, make_events, merge_events
from metamodel.flow.network import Doubles, Floats, FluidNet, Indices
from metamodel.flow.starts import FluidStart

_LEAST_SHARE = 0.01  # of its capacity, that the fluid leaves a station; below it, a fab is closed


@dataclass(frozen=True, eq=False)
class OpenTime:
    """The open intervals of a warm-up and a plan.

    Attributes:
        shares: For every interval of both, the share of it in which the fab is open.
        warm_up: How many of them come before the plan.
        kept: Those that the fluid runs. The other attributes count in these.
        enters: By lot of the snapshot, the interval in which its hold ends; −1 if it has none.
        on_hold: The lots on hold, shape (products, instants, 1).
    """

    shares: Doubles
    warm_up: int
    kept: Indices
    events: Events
    enters: Indices
    on_hold: NDArray[Any]

    @cached_property
    def zero(self) -> int:
        """The fluid's instant at which the plan begins."""
        return int(np.searchsorted(self.kept, self.warm_up))

    @cached_property
    def changes_nothing(self) -> bool:
        """Whether the fluid's paths are the fab's as they stand."""
        return len(self.kept) == len(self.shares) and not self.on_hold.any()

    def inflow(self, lots: Floats) -> Floats:
        """Releases of shape (products, intervals, ...), each moved to the next open interval."""
        if len(self.kept) == len(self.shares):
            return lots
        firsts = np.append(0, self.kept[:-1] + 1)
        return np.ascontiguousarray(np.add.reduceat(lots[:, : self.kept[-1] + 1], firsts, axis=1))

    def at_ends(self, values: Floats) -> Floats:
        """Of values by instant (the second axis): the first, and those that end open intervals."""
        return values[:, np.append(0, self.kept + 1)]

    def waiting(self, lots: Floats) -> Floats:
        """The releases that wait for the fab to open, shape (products, all instants, paths)."""
        total = np.pad(lots.cumsum(axis=1, dtype=np.float64), ((0, 0), (1, 0), (0, 0)))
        return np.asarray(total - self.at_ends(total)[:, self._instants], np.float32)

    def to_clock(self, paths: Paths, lots: Floats) -> Paths:
        """The fluid's `paths` over all of the plan's intervals, with the lots outside the fluid.

        Args:
            lots: The releases that they follow from, shape (products, all intervals, paths).
        """
        if self.changes_nothing:
            return paths
        instants = self._instants[self.warm_up :]
        outside = self.waiting(lots)[:, self.warm_up :] + self.on_hold[:, instants]

        def spread(flow: Floats) -> Floats:
            whole = np.zeros((len(flow), len(instants) - 1, flow.shape[2]), np.float32)
            whole[:, self.kept[self.zero :] - self.warm_up] = flow
            return whole

        return Paths(
            paths.wip[:, instants - self.zero] + outside.T,
            spread(paths.departures),
            scrapped=None if paths.scrapped is None else spread(paths.scrapped),
            supply=None if paths.supply is None else spread(paths.supply),
        )

    @cached_property
    def _instants(self) -> Indices:
        """For every instant, the fluid's."""
        return np.searchsorted(self.kept, np.arange(len(self.shares) + 1))


def open_time(
    fab: Fab, network: FluidNet, start: Start, initial: FluidStart, warm_up: int, intervals: int
) -> OpenTime:
    """Lay out `warm_up` intervals and a plan's `intervals` from a resolved `start`."""
    opened, capacity = _shares(fab, start, warm_up, intervals)
    shares = opened.max(axis=1)
    runs = shares >= _LEAST_SHARE
    runs[-1] |= not runs[warm_up:].any()  # the fluid needs one interval, however short
    kept = np.flatnonzero(runs)
    pace = shares[kept, None].clip(min=1e-6)
    strain = 1 / np.c_[(capacity[kept] / pace).clip(min=_LEAST_SHARE), pace].astype(np.float32)
    when, where = np.nonzero(np.abs(np.diff(strain, axis=0, prepend=1)) > 1e-5)
    events = [make_events(when, STRAIN, where, strain[when, where])]

    # Lots that have piled up reach their station together, which its wait would learn too late.
    skipped = np.diff(kept, prepend=-1) - 1
    skipped[np.searchsorted(kept, warm_up)] -= int(start.elapsed // fab.interval)
    reopened = np.flatnonzero(skipped > 0)[:, None]
    station, work = _first_station(network, network.first_cell[:-1])
    piled = skipped[reopened] / (skipped[reopened] + 1)
    events.append(make_events(reopened, np.arange(len(work)), station, piled * work))

    held = np.flatnonzero(initial.hold > 0)
    enters = np.full(len(initial.hold), -1)
    until = warm_up + np.rint(initial.hold[held] + start.elapsed / fab.interval)
    enters[held] = np.searchsorted(kept, until)
    station, work = _first_station(network, initial.cell[held])
    events.append(make_events(enters[held], RESUME, initial.cell[held], 1))
    events.append(make_events(enters[held], WORK, station, work))
    ends = np.zeros((len(fab.products), len(kept) + 1, 1), np.float32)
    np.add.at(ends, (initial.product[held], enters[held]), 1)
    on_hold: NDArray[Any] = ends[:, ::-1].cumsum(axis=1)[:, ::-1]
    if not len(held):
        on_hold = on_hold.astype(np.int8)  # a fit keeps one for each plan
    return OpenTime(shares, warm_up, kept, merge_events(events), enters, on_hold)


def _shares(fab: Fab, start: Start, warm_up: int, intervals: int) -> tuple[Doubles, Doubles]:
    """By interval and station: the share of time that it is open, and of its usual capacity."""
    weekly = open_shares(fab, fab.intervals_per_week, fab.interval)
    opened = np.tile(weekly, ((warm_up + intervals) // len(weekly), 1))
    usual = weekly.mean(axis=0)
    capacity = opened * (usual.max() / usual)
    if start.calendar is not None:
        closings = Calendar(changes=[c for c in start.calendar.changes if c.machines == "closed"])
        opened[warm_up:] *= capacity_shares(fab, closings, intervals, fab.interval)
        capacity[warm_up:] *= capacity_shares(fab, start.calendar, intervals, fab.interval)
    # Minutes from time zero to each instant, and the part of each interval that comes after it.
    edges = np.maximum(fab.interval * np.arange(intervals + 1) - start.elapsed, 0)
    after = np.diff(edges)[:, None] / fab.interval
    up = np.tile(after, len(fab.stations))
    numbers = {station.name: number for number, station in enumerate(fab.stations)}
    for machine in start.wip.down if start.wip else ():
        number = numbers[machine.station]
        down = np.diff(np.minimum(edges, machine.remaining)) / fab.interval
        up[:, number] -= down / fab.stations[number].machines
    opened[warm_up:] *= after
    capacity[warm_up:] *= up
    return opened, capacity


def _first_station(network: FluidNet, cells: Indices) -> tuple[Indices, Floats]:
    """For lots that enter each cell, the station that they first load most, and by how much."""
    loaded = np.append(np.flatnonzero(network.load > 0), len(network.load) - 1)
    first = loaded[np.searchsorted(loaded[:-1], network.first_visit[cells])]
    stops = network.first_visit[np.searchsorted(network.first_visit, first, side="right")]
    visits = [at + network.load[at:stop].argmax() for at, stop in zip(first, stops, strict=True)]
    return network.station[visits], network.load[visits]
