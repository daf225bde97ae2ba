"""A WIP snapshot as the fluid takes it, and the lots that cannot have left the fab yet."""

from dataclasses import dataclass

import numpy as np

from fabsim.fab.model import Fab
from fabsim.fab.snapshot import Snapshot
from fabsim.runtime.compiling import kernel
from metamodel.flow.network import CellLayout, Doubles, Floats, FluidNet, Indices


@dataclass(frozen=True, eq=False)
class FluidStart:
    """The lots in the fab when the fluid starts.

    Attributes:
        content: Lots by cell, without those on hold.
        product, cell: By lot, its product and the first cell of its step.
        remaining: By lot, the share of its raw time that it still needs.
        hold: By lot, the intervals from time zero for which it is on hold; 0 if it is not.
        survival, size: By lot, the chance that it is not scrapped, and its share of a full lot.
    """

    content: Floats
    product: Indices
    cell: Indices
    remaining: Doubles
    hold: Doubles
    survival: Doubles
    size: Doubles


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
    hold = np.array([lot.hold or 0 for lot in snapshot.lots], np.float64) / fab.interval
    share = (hold == 0) / (last - first + 1)
    wafers = np.array([one.wafers for one in fab.products])[product]
    kept = np.append(0, np.cumsum(np.log1p(-network.scrap.astype(np.float64).clip(max=1 - 1e-9))))
    changes = np.bincount(first, share, cells + 1) - np.bincount(last + 1, share, cells + 1)
    begins, ends = passed[network.first_cell[product]], passed[network.first_cell[product + 1]]
    return FluidStart(
        content=np.cumsum(changes[:-1]).clip(min=0).astype(np.float32),
        product=product,
        remaining=(ends - passed[last + 1]) / (ends - begins).clip(min=1e-12),
        cell=first,
        hold=hold,
        survival=np.exp(kept[network.first_cell[product + 1]] - kept[first]),
        size=np.array([lot.wafers or n for lot, n in zip(snapshot.lots, wafers, strict=True)])
        / wafers,
    )


def wip_floor(earliest: Indices, initial: FluidStart, enters: Indices, releases: Floats) -> Floats:
    """The fluid's lots that cannot have left yet, shape (products, instants, paths).

    Args:
        enters: By lot, the interval in which it comes off hold; −1 if it is not on hold.
    """
    products, intervals, paths = releases.shape
    floor = np.empty((products, intervals + 1, paths), np.float32)
    for product, lag in enumerate(earliest):
        _sum_recent(releases[product], lag, floor[product])
        own = initial.product == product
        leaves = enters[own].clip(min=0) + (lag * initial.remaining[own]).astype(np.int64) + 1
        came, went = (
            np.bincount(at.clip(max=intervals + 1), minlength=intervals + 2)
            for at in (enters[own] + 1, leaves)
        )
        floor[product] += np.cumsum(came - went)[:-1, None]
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
