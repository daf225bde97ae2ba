"""A start state and a plan as the fluid takes them: lots by cell, and releases by interval."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.schedule import even_releases
from fabsim.model import Fab
from fabsim.sampling import Plan, Release
from fabsim.snapshot import Snapshot
from metamodel.flow.network import Floats, Layout, Network

_LEAST_UP = 0.02
_LONGEST_OUTAGE = 100_000  # intervals


@dataclass(frozen=True, eq=False)
class Opening:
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


def open_snapshot(fab: Fab, network: Network, layout: Layout, snapshot: Snapshot) -> Opening:
    """Put each lot into its step's cells: all of them if it waits, the last if it is under way."""
    numbers = {name: number for number, name in enumerate(fab.product_names)}
    first_step = np.cumsum([0, *(len(product.route) for product in fab.products)])
    product = np.array([numbers[lot.product] for lot in snapshot.lots], np.int64)
    step = first_step[product] + np.array([lot.step - 1 for lot in snapshot.lots], np.int64)
    under_way = np.array([lot.remaining is not None for lot in snapshot.lots], bool)
    first, last = layout.step_cells[step].T
    first = np.where(under_way, last, first)
    share, cells = 1 / (last - first + 1), len(network.time)
    changes = np.bincount(first, share, cells + 1) - np.bincount(last + 1, share, cells + 1)
    passed = np.append(0, np.cumsum(network.time, dtype=np.float64))
    begins, ends = passed[network.first_cell[product]], passed[network.first_cell[product + 1]]
    return Opening(
        content=np.cumsum(changes[:-1]).clip(min=0).astype(np.float32),
        product=product,
        remaining=(ends - passed[last + 1]) / (ends - begins),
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


def own_releases(fab: Fab, plan: Plan) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Lots of the streams that `plan` leaves running, both of shape (intervals, products).

    Returns:
        The lots of regular streams, as if their gaps were constant, and the expected lots of
        streams so irregular that they are taken as Poisson.
    """
    instants = fab.interval * np.arange(plan.weeks * fab.intervals_per_week + 1)
    regular, irregular = np.zeros((2, len(instants) - 1, len(fab.products)))
    for stream in fab.streams:
        if stream.product not in plan.products:
            gaps = np.maximum(instants - stream.start, 0) / max(stream.gap.mean, 1e-9)
            at_random = stream.gap.std > 0.7 * stream.gap.mean and stream.count is None
            due = gaps if at_random else np.ceil(gaps).clip(0, stream.count)
            column = fab.product_names.index(stream.product)
            (irregular if at_random else regular)[:, column] += stream.lots * np.diff(due)
    return regular, irregular


def warm_up_releases(
    fab: Fab, weeks: int, lots: NDArray[np.float64], release: Release
) -> NDArray[np.float64]:
    """The expected releases of `lots` a week by product, shape (intervals, products)."""
    per_week = fab.intervals_per_week
    rates = np.tile(lots / per_week, (weeks * per_week, 1))
    return rates if release == "poisson" else even_releases(rates, per_week).astype(np.float64)
