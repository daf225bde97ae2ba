"""Expected visits and times along a route, by calculation. Times are in minutes."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fabsim.fab.description import FabDescription
from fabsim.fab.distributions import mean_of
from fabsim.fab.products import Product, Step, passes
from fabsim.fab.snapshot import Snapshot
from fabsim.fab.stations import Batch

_INTERVALS = (60.0, 120.0, 240.0, 360.0, 720.0)


def cascades(step: Step) -> bool:
    """Whether the machine may start its next lot before this one leaves."""
    return step.wafer_gap is not None or step.lot_gap is not None


def lots_per_batch(batch: Batch | None, wafers: int) -> int:
    """The lots of this size that fill a machine."""
    if batch is None:
        return 1
    return batch.max if batch.unit == "lots" else max(batch.max // wafers, 1)


def visits(route: Sequence[Step]) -> list[float]:
    """How often each step is expected to be done on a released lot: sampling, rework and scrap."""
    counts = _passes_with_scrap(route) if any(step.scrap for step in route) else passes(route)
    return [count * step.sampling for count, step in zip(counts, route, strict=True)]


def _transitions(route: Sequence[Step]) -> NDArray[np.float64]:
    """I − P, where P[i, j] is the chance to go from step i to j. The last state is "finished"."""
    matrix = np.eye(len(route) + 1)
    for index, step in enumerate(route):
        back = step.sampling * (1 - step.scrap) * step.rework.probability if step.rework else 0.0
        matrix[index, index + 1] -= 1 - step.sampling * step.scrap - back
        if step.rework:
            matrix[index, step.rework.to_step - 1] -= back
    return matrix


def _passes_with_scrap(route: Sequence[Step]) -> list[float]:
    return list(np.linalg.solve(_transitions(route).T, np.eye(1, len(route) + 1)[0])[:-1].tolist())


def survival(route: Sequence[Step]) -> NDArray[np.float64]:
    """The chance that a lot which reaches each step is finished and not scrapped."""
    if not any(step.scrap for step in route):
        return np.ones(len(route))
    return np.asarray(
        np.linalg.solve(_transitions(route), np.eye(1, len(route) + 1, len(route))[0])[:-1]
    )


def line_yield(product: Product) -> float:
    """The expected good share of a released lot, after scrap and yield."""
    return float(survival(product.route)[0]) * product.mean_yield


def expected_supply(fab: FabDescription, snapshot: Snapshot) -> NDArray[np.float64]:
    """The good lots to expect from a snapshot, by product. A partial lot counts by its wafers."""
    columns = {name: column for column, name in enumerate(fab.product_names)}
    good = [survival(product.route) * product.mean_yield for product in fab.products]
    supply = np.zeros(len(columns))
    for lot in snapshot.lots:
        if not lot.held_for_good:
            column = columns[lot.product]
            size = lot.wafers / fab.products[column].wafers if lot.wafers else 1
            supply[column] += size * good[column][lot.step - 1]
    return supply


def lot_states(snapshot: Snapshot) -> dict[str, int]:
    """How many of a snapshot's lots do not simply go on. Those held for good are also ``held``."""
    return {
        "held": sum(lot.hold is not None for lot in snapshot.lots),
        "held_for_good": sum(lot.held_for_good for lot in snapshot.lots),
        "scrapped": snapshot.left_out.scrapped,
        "shipped": snapshot.left_out.shipped,
    }


def lot_minutes(fab: FabDescription, step: Step, wafers: int) -> float:
    """The mean time for which a machine holds a lot, with load and unload."""
    station, process = fab.station_of(step), fab.process_of(step).mean
    if step.wafer_gap is not None:
        process += (wafers - 1) * step.wafer_gap
    elif step.per == "wafer":
        process *= wafers
    return station.load + process + station.unload


def machine_minutes(fab: FabDescription, step: Step, wafers: int) -> float:
    """The mean machine time that a lot uses up when batches are full and cascades fed.

    Of the setups, only one that is made for every job counts.
    """
    station, held = fab.station_of(step), lot_minutes(fab, step, wafers)
    setup = _certain_setup(fab, step)
    if not cascades(step):
        return (setup + held) / lots_per_batch(fab.batch_of(step), wafers)
    gap = cascade_minutes(fab, step, wafers) + (0 if station.overlap_setups else setup)
    return max(gap, (setup + held) / station.slots) if station.slots else gap


def cascade_minutes(fab: FabDescription, step: Step, wafers: int) -> float:
    """The mean time after a lot's start at which a cascading machine could start the next."""
    gap = wafers * (step.wafer_gap or 0.0) + (step.lot_gap or 0.0)
    return min(gap, lot_minutes(fab, step, wafers))


def _certain_setup(fab: FabDescription, step: Step) -> float:
    """The least mean time of a setup that is made for every job, whatever state it comes from."""
    if not step.setup_always:
        return 0.0
    if step.setup_time is not None:
        return mean_of(step.setup_time)
    times = {row.origin: mean_of(row.time) for row in fab.setups if row.target == step.setup}
    return min([times.get(None, 0.0), *times.values()])


def raw_process_minutes(fab: FabDescription, product: Product) -> float:
    """The expected time through an empty fab, without setups, stops or waiting for a batch."""
    done = [n * step.sampling for n, step in zip(passes(product.route), product.route, strict=True)]
    processing = sum(
        count * lot_minutes(fab, step, product.wafers)
        for count, step in zip(done, product.route, strict=True)
    )
    return processing + (_transport_minutes(fab, product.route, done) if fab.transports else 0.0)


def _transport_minutes(fab: FabDescription, route: Sequence[Step], done: Sequence[float]) -> float:
    """Follow where lots come from: a skipped step leaves a lot where it last was."""
    times: dict[tuple[str | None, str | None], float]
    times = {(move.origin, move.target): move.time.mean for move in fab.transports}
    returns = defaultdict(list)
    for count, step in zip(done, route, strict=True):
        if step.rework:
            origin = fab.station_of(step).location
            returns[step.rework.to_step].append((origin, count * step.rework.probability))
    total = 0.0
    origins: dict[str | None, float] = {None: 1.0}
    for number, (count, step) in enumerate(zip(done, route, strict=True), 1):
        for origin, lots in returns[number]:
            origins[origin] = origins.get(origin, 0.0) + lots
        here, skipped = fab.station_of(step).location, 1 - step.sampling
        total += step.sampling * sum(n * times.get((at, here), 0.0) for at, n in origins.items())
        origins = {at: n * skipped for at, n in origins.items() if skipped}
        kept = 1 - step.rework.probability if step.rework else 1.0
        origins[here] = origins.get(here, 0.0) + count * kept
    return total


def default_interval(fab: FabDescription) -> float:
    """The longest of 1, 2, 4, 6 and 12 hours that fits six times into the mean raw process time."""
    mean = sum(raw_process_minutes(fab, product) for product in fab.products) / len(fab.products)
    return max((interval for interval in _INTERVALS if 6 * interval <= mean), default=_INTERVALS[0])
