"""What both engines must read from a fab in the same way."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import accumulate

import numpy as np

from fabsim.engine.clock import MINUTE, ticks
from fabsim.engine.zones import expected_minutes
from fabsim.fab.model import Fab
from fabsim.fab.products import Product, ReleaseStream, Step
from fabsim.fab.stations import Maintenance, Station

WARM_UP_POSITION = 2**40  # the warm-up reads its own stretch of each source's streams


def machines_of(fab: Fab, added: Sequence[int] = ()) -> Iterator[tuple[int, Station, int]]:
    """(station's index, station, number from 1) of each machine, in the engines' order.

    Those that a calendar has `added`, by station, come last, so the others keep their streams.
    """
    for index, station in enumerate(fab.stations):
        for number in range(1, station.machines + 1):
            yield index, station, number
    for index, (station, count) in enumerate(zip(fab.stations, added, strict=False)):
        for number in range(station.machines + 1, station.machines + count + 1):
            yield index, station, number


def first_machines(fab: Fab) -> dict[str, int]:
    """The place of each station's first machine in `machines_of`."""
    offsets = accumulate((station.machines for station in fab.stations), initial=0)
    return dict(zip((station.name for station in fab.stations), offsets, strict=False))


def source_products(fab: Fab) -> tuple[int, ...]:
    """The product of each source of lots: each product's plan, then the fab's own streams."""
    index = {name: number for number, name in enumerate(fab.product_names)}
    return (*index.values(), *(index[stream.product] for stream in fab.streams))


def lot_terms(product: Product, stream: ReleaseStream | None) -> tuple[int, int, float]:
    """A released lot's wafers, priority, and ticks to its due date (inf if it has none)."""
    wafers, priority, due_in = product.wafers, product.priority, product.due_in
    if stream is not None:
        wafers = stream.wafers or wafers
        priority = priority if stream.priority is None else stream.priority
        due_in = due_in if stream.due_in is None else stream.due_in
    return wafers, priority, np.inf if due_in is None else ticks(due_in)


def listed_lots(product: Product, stream: ReleaseStream) -> list[tuple[float, int, int, float]]:
    """Of each lot that a stream lists, the ticks from time zero to its release, and `lot_terms`."""
    wafers, priority, due_in = lot_terms(product, stream)
    return [
        (
            lot.at * MINUTE,
            lot.wafers or wafers,
            priority if lot.priority is None else lot.priority,
            due_in if lot.due_in is None else ticks(lot.due_in),
        )
        for lot in stream.listed
    ]


def yield_terms(product: Product) -> tuple[float, float]:
    """The mean yield, and the sum of its beta distribution's shapes, or 0 if it is fixed."""
    given = product.yield_
    return product.mean_yield, float(sum(given.shapes)) if given and given.std else 0.0


def batch_group(fab: Fab, product: int, index: int) -> Hashable | None:
    """Equal for the steps whose lots may share a batch; None if step `index` takes single lots."""
    step = fab.products[product].route[index]
    batch = fab.batch_of(step)
    if batch is None:
        return None
    mixed = mixes_steps(fab, step)
    return (step.station, step.setup, step.batch_family) if mixed else (product, index)


def mixes_steps(fab: Fab, step: Step) -> bool:
    """Whether lots of other steps may share a batch with this one's."""
    batch = fab.batch_of(step)
    return batch is not None and (batch.mix_steps or step.batch_family is not None)


def needs_partners(fab: Fab, step: Step) -> bool:
    """Whether a lot would wait here for ever if no other lot came."""
    batch = fab.batch_of(step)
    return batch is not None and batch.min > 1 and batch.max_wait is None


def is_gate(fab: Fab, step: Step) -> bool:
    """Whether a batch minimum or a minimum run can keep a lot from an idle machine for ever."""
    bound_by_runs = step.setup is not None and bool(fab.station_of(step).min_runs)
    return step.sampling > 0 and (bound_by_runs or needs_partners(fab, step))


def next_gates(fab: Fab, product: Product) -> list[int | None]:
    """For each index into the route, and one past its end, the first gate from there on."""
    gates: list[int | None] = [None]
    for index in reversed(range(len(product.route))):
        gates.append(index if is_gate(fab, product.route[index]) else gates[-1])
    return gates[::-1]


def work_left(fab: Fab, product: Product) -> list[tuple[float, float]]:
    """The critical ratio's expected ticks of processing from each step to the end.

    For a lot of n wafers it is a + (n − 1) b, with a at least 1. These are the pairs (a, b).
    """
    sizes = (1, 2) if fab.work_left == "own_size" else (product.wafers,) * 2
    one, two = (np.cumsum(expected_minutes(fab, product, n)[::-1])[::-1] * MINUTE for n in sizes)
    return list(zip(np.maximum(one, 1.0).tolist(), np.maximum(two - one, 0).tolist(), strict=True))


def queue_time_handling(fab: Fab, opening: Step, closing: Step) -> int:
    """The ticks of unloading and loading that count against a queue-time limit."""
    if fab.queue_time == "between_jobs":
        return 0
    return ticks(fab.station_of(opening).unload + fab.station_of(closing).load)


def first_maintenance(plan: Maintenance, number: int, machines: int, zero: int) -> float:
    """When machine `number` first stops for `plan`: a count of wafers, or else an instant.

    A calendar is laid from time zero, at tick `zero`, and runs back through the warm-up.
    """
    if plan.every is None:
        first = plan.every_wafers if plan.first_wafers is None else plan.first_wafers
        return (first or 0.0) * number / machines
    every = ticks(plan.every)
    offset = ticks((plan.every if plan.first is None else plan.first) * number / machines)
    return (zero + offset) % every if zero and offset <= every else zero + offset
