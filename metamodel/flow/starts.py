"""A WIP snapshot as the fluid takes it, and the lots that cannot have left the fab yet."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fabsim.fab.model import Fab
from fabsim.fab.snapshot import Snapshot
from fabsim.runtime.compiling import kernel
from metamodel.flow.network import CellLayout, Floats, FluidNet, Indices

_LEAST_UP = 0.02
_LONGEST_OUTAGE = 100_000  # intervals


@dataclass(frozen=True, eq=False)
class FluidStart:
    """The lots in the fab when the fluid starts.

    Attributes:
        content: Lots by cell.
        product, remaining: Each lot's product, and the share of its raw time that it still needs.
        outages: The share of each station's machines that is down, shape (intervals, stations).
    """

    content: Floats
    product: NDArray[np.int64]
    remaining: NDArray[np.float64]
    outages: Floats


def fluid_start(fab: Fab, network: FluidNet, layout: CellLayout, snapshot: Snapshot) -> FluidStart:
    """Spread a lot that waits over its queue's cells, and put one under way by its time left."""
    numbers = {name: number for number, name in enumerate(fab.product_names)}
    first_step = np.cumsum([0, *(len(product.route) for product in fab.products)])
    product = np.array([numbers[lot.product] for lot in snapshot.lots], np.int64)
    step = first_step[product] + np.array([lot.step - 1 for lot in snapshot.lots], np.int64)
    left = np.array([lot.remaining for lot in snapshot.lots], np.float64) / fab.interval
    tail, head = layout.step_cells[step].T
    job_ends = np.append(layout.step_cells[1:, 0], 0)
    job_ends[first_step[1:] - 1] = network.first_cell[1:] - 1
    end, cells = job_ends[step], len(network.time)
    passed = np.append(0, np.cumsum(network.time, dtype=np.float64))
    reached = np.searchsorted(passed, passed[end + 1] - np.nan_to_num(left)) - 1
    first, last = (np.where(np.isnan(left), at, reached.clip(head, end)) for at in (tail, head))
    share = 1 / (last - first + 1)
    changes = np.bincount(first, share, cells + 1) - np.bincount(last + 1, share, cells + 1)
    begins, ends = passed[network.first_cell[product]], passed[network.first_cell[product + 1]]
    return FluidStart(
        content=np.cumsum(changes[:-1]).clip(min=0).astype(np.float32),
        product=product,
        remaining=(ends - passed[last + 1]) / (ends - begins).clip(min=1e-12),
        outages=_outages(fab, snapshot),
    )


def _outages(fab: Fab, snapshot: Snapshot) -> Floats:
    longest = max((machine.remaining for machine in snapshot.down), default=0.0)
    intervals = np.arange(min(math.ceil(longest / fab.interval), _LONGEST_OUTAGE))
    shares = np.zeros((len(intervals), len(fab.stations)), np.float32)
    numbers = {station.name: number for number, station in enumerate(fab.stations)}
    for machine in snapshot.down:
        number = numbers[machine.station]
        down = np.clip(machine.remaining / fab.interval - intervals, 0, 1)
        shares[:, number] += down / fab.stations[number].machines
    return shares.clip(max=1 - _LEAST_UP)


def wip_floor(earliest: Indices, initial: FluidStart, releases: Floats) -> Floats:
    """The lots that cannot have left yet, shape (products, instants, paths)."""
    products, intervals, paths = releases.shape
    floor = np.empty((products, intervals + 1, paths), np.float32)
    for product, lag in enumerate(earliest):
        _sum_recent(releases[product], lag, floor[product])
        leaves = (lag * initial.remaining[initial.product == product]).astype(np.int64)
        staying = np.cumsum(np.bincount(leaves.clip(max=intervals))[::-1])[::-1]
        floor[product, : len(staying)] += staying[:, None]
    return floor


@kernel(_nrt=False)
def _sum_recent(releases: Floats, lag: int, out: Floats) -> None:
    """At each instant, the releases of the `lag` intervals before it."""
    paths = releases.shape[1]
    for path in range(paths):
        out[0, path] = 0
    for interval in range(len(releases)):
        for path in range(paths):
            out[interval + 1, path] = out[interval, path] + releases[interval, path]
        if interval >= lag:
            for path in range(paths):
                out[interval + 1, path] -= releases[interval - lag, path]
