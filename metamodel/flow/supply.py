"""Which of the lots that leave the fab are scrap, and how many good wafers the others supply.

The WIP paths say how many lots leave in each interval. Lot n of a product to leave is scrap with
the probability G(n) − G(n − 1), where G(x) is the fluid's scrap by the time that x lots have left
it. So the expected scrap is the fluid's, however early or late a path runs, and lots are conserved.
"""

from dataclasses import dataclass

import numpy as np

from fabsim.fab.capacity import stream_rate
from fabsim.fab.model import Fab
from fabsim.runtime.compiling import kernel
from fabsim.runtime.streams import METAMODEL, stream_key, substream
from fabsim.sampling import Paths
from metamodel.flow.fluid import Fluid
from metamodel.flow.network import CellLayout, Doubles, Floats
from metamodel.flow.starts import FluidStart
from metamodel.flow.timeline import OpenTime

_FLOW_FACTOR = 2  # a usual cycle time over the raw process time; it only ranks lots on hold
_QUANTILES = 256
_CHANCE_BITS = 24


@dataclass(frozen=True, eq=False)
class LotSizes:
    """One product's lots in the order in which they should finish, as shares of a full lot.

    Attributes:
        finished, supplied: Running totals from 0 over a snapshot's lots: of the chance that each
            finishes, and of that chance times its size.
        later: The mean size of the lots that are released.
    """

    finished: Doubles
    supplied: Doubles
    later: float

    @property
    def full(self) -> bool:
        return self.later == 1 and np.array_equal(self.finished, self.supplied)

    def total(self, finished: Doubles) -> Doubles:
        """The size of the first so many lots to finish."""
        released = np.maximum(finished - self.finished[-1], 0)
        return np.asarray(np.interp(finished, self.finished, self.supplied) + self.later * released)


def lot_sizes(
    fab: Fab, layout: CellLayout, initial: FluidStart, time: OpenTime, planned: tuple[str, ...]
) -> list[LotSizes]:
    """By product. One that is not `planned` gets the lots of its own release streams."""
    sizes = []
    for number, product in enumerate(fab.products):
        own = np.flatnonzero((initial.product == number) & (time.enters < len(time.kept)))
        due = (
            time.enters[own].clip(min=0)
            + _FLOW_FACTOR * layout.lead[number] * initial.remaining[own]
        )
        order = own[np.argsort(due, kind="stable")]
        survival, later = np.append(0, initial.survival[order]), 1.0
        streams = [one for one in fab.streams if one.product == product.name]
        if product.name not in planned and any(one.wafers or one.listed for one in streams):
            wafers = [one.mean_wafers(product.wafers) for one in streams]
            later = np.average(wafers, weights=list(map(stream_rate, streams))) / product.wafers
        supplied = survival * np.append(0, initial.size[order])
        sizes.append(LotSizes(survival.cumsum(), supplied.cumsum(), float(later)))
    return sizes


def yield_quantiles(fab: Fab) -> Floats:
    """Equally likely yields of a lot, with the product's mean; shape (products, 256)."""
    table = np.array([[product.mean_yield] * _QUANTILES for product in fab.products])
    for row, product in zip(table, fab.products, strict=True):
        if product.yield_ and product.yield_.std:
            from scipy.special import betainc, betaincinv  # slow to import

            # The mean of a beta variate within each of its quantile ranges.
            a, b = product.yield_.shapes
            edges = betaincinv(a, b, np.linspace(0, 1, _QUANTILES + 1))
            row *= _QUANTILES * np.diff(betainc(a + 1, b, edges))
    return table.clip(0, 1).astype(np.float32)


def split_exits(
    paths: Paths, fluid: Fluid, sizes: list[LotSizes], yields: Floats, seed: int, first: int
) -> Paths:
    """`paths`, whose departures are all the lots that leave, with scrap and supply set apart.

    The fluid has one path for each replication or one for all, and may begin earlier than they do.
    """
    exits = paths.departures
    _, intervals, products = exits.shape
    scrapped, supply = np.zeros((2, *exits.shape), np.float32)
    for product, size in enumerate(sizes):
        ranks = np.arange(exits[:, :, product].sum(axis=1, dtype=np.float64).max() + 1)
        flows = fluid.scrapped[product, -intervals:].T, fluid.finished[product, -intervals:].T
        finished = ranks - np.array([_scrap_by(ranks, *one) for one in zip(*flows, strict=True)])
        survival = np.diff(finished)
        tables = np.stack([1 - survival, np.diff(size.total(finished)) / survival.clip(min=1e-9)])
        address = (seed, first, product, products + product)
        _split(exits, tables.astype(np.float32), yields[product], address, scrapped, supply)
    return Paths(paths.wip, exits - scrapped, scrapped=scrapped, supply=supply)


def _scrap_by(ranks: Doubles, scrapped: Floats, finished: Floats) -> Doubles:
    """G(x) at x = `ranks`. Past the fluid's end it goes on at the last interval's slope."""
    if not scrapped.any():
        return np.zeros_like(ranks)
    scrap, left = (
        np.append(0, a.cumsum(dtype=np.float64)) for a in (scrapped, scrapped + finished)
    )
    slope = scrapped[-1] / (scrapped[-1] + finished[-1] + 1e-30)
    return np.asarray(np.interp(ranks, left, scrap) + slope * np.maximum(ranks - left[-1], 0))


@kernel(_nrt=False)
def _split(
    exits: Floats,
    tables: Floats,
    yields: Floats,
    address: tuple[int, int, int, int],
    scrapped: Floats,
    supply: Floats,
) -> None:
    """Draw the fate of each lot of one product: scrap, or its size times a random yield.

    Args:
        tables: Each lot's chance of scrap, and its size; shape (2, replications or 1, lots).
        address: The seed, the first replication, the product, and the index of its stream.
    """
    seed, first, product, stream = address
    for replication in range(len(exits)):
        key = stream_key(seed, first + replication, METAMODEL, stream)
        row, done = replication % tables.shape[1], 0
        chances, sizes = tables[0, row], tables[1, row]
        for interval in range(exits.shape[1]):
            count, lost, good = int(exits[replication, interval, product]), 0, np.float32(0)
            for lot in range(done, done + count):
                bits = substream(key, lot)
                draw = ((bits >> 8) & (2**_CHANCE_BITS - 1)) + 0.5
                if draw < chances[lot] * 2**_CHANCE_BITS:
                    lost += 1
                else:
                    good += sizes[lot] * yields[bits & (_QUANTILES - 1)]
            done += count
            scrapped[replication, interval, product] = lost
            supply[replication, interval, product] = good
