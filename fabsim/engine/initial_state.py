"""Where a run begins: its weeks of warm-up, or a snapshot's lots put on machines."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fabsim import limits
from fabsim.engine.availability import MachineCalendar, machine_calendar
from fabsim.engine.clock import FOREVER, WEEK, ticks
from fabsim.engine.rules import batch_group, first_machines
from fabsim.engine.schedule import Schedule, schedule_releases
from fabsim.engine.start import warm_up_lots, warm_up_weeks
from fabsim.errors import InputError
from fabsim.fab.checks import check_snapshot
from fabsim.fab.model import Fab
from fabsim.fab.routes import cascade_minutes, cascades, lot_minutes
from fabsim.fab.snapshot import Snapshot
from fabsim.sampling import Start


class InitialLot(NamedTuple):
    """A snapshot's lot, in ticks. `step` counts from 0; `remaining` is None if the lot waits."""

    name: str
    product: int
    step: int
    wafers: int
    priority: int
    released: float  # NaN if unknown
    due: float  # inf if none
    remaining: int | None
    hold: int  # until it may go on; FOREVER if it never does


@dataclass
class InitialJob:
    """Lots that keep a machine for `busy` ticks, and leave it `tail` ticks after that."""

    lots: list[int]
    busy: int
    tail: int


@dataclass(frozen=True, eq=False)
class InitialState:
    """The state at tick 0. Machines are numbered as in `rules.machines_of`.

    Attributes:
        warm_up: The weeks before time zero.
        elapsed: Ticks of the first week that are over at time zero; see `clock.engine_tick`.
        calendar: When machines may start jobs.
        scraps, has_supply: Whether the counts need `scrapped`, and `supply`.
        jobs: By machine. A running lot that is in no job has left its machine free already.
        down: Ticks until each machine that is down comes back.
    """

    warm_up: Schedule
    elapsed: int
    calendar: MachineCalendar
    scraps: bool
    has_supply: bool
    lots: list[InitialLot] = field(default_factory=list)
    jobs: dict[int, InitialJob] = field(default_factory=dict)
    down: dict[int, int] = field(default_factory=dict)

    @property
    def zero(self) -> int:
        """The tick of time zero."""
        return len(self.warm_up.whole) * WEEK


def initial_state(fab: Fab, start: Start) -> InitialState:
    """The initial state of a start that `resolve_start` has made explicit."""
    rates = warm_up_lots(fab, start)
    if rates.sum() > limits.MAX_LOTS_PER_WEEK:
        raise InputError(
            f"a warm-up at utilisation {start.warm_up:g} takes {rates.sum():.3g} lots a week, more "
            f"than the limit of {limits.MAX_LOTS_PER_WEEK:,}: check the fab's times or start empty"
        )
    weeks = warm_up_weeks(fab) if rates.any() else 0
    warm_up = schedule_releases(np.tile(rates, (weeks, 1)), 1)
    elapsed = min(ticks(start.elapsed), WEEK - 1)
    calendar = machine_calendar(fab, start.calendar, weeks * WEEK, elapsed)
    scraps = any(step.scrap for product in fab.products for step in product.route)
    common = warm_up, elapsed, calendar, scraps, _has_supply(fab, start.wip)
    if start.wip is None:
        return InitialState(*common)
    check_snapshot(fab, start.wip)
    first = first_machines(fab)
    down = {first[d.station] + d.machine - 1: ticks(d.remaining) for d in start.wip.down}
    lots = _initial_lots(fab, start.wip)
    jobs: dict[int, InitialJob] = {}
    running = _running_jobs(fab, lots)
    for station in fab.stations:
        machines = range(first[station.name], first[station.name] + station.machines)
        up_first = sorted(machines, key=down.__contains__)
        longest_first = sorted(running[station.name], key=lambda job: -job.busy)
        jobs.update(zip(up_first, longest_first, strict=False))
    return InitialState(*common, lots, jobs, down)


def _has_supply(fab: Fab, snapshot: Snapshot | None) -> bool:
    """Whether a finished lot can supply anything but one full lot."""
    sizes = {product.name: product.wafers for product in fab.products}
    given: list[tuple[str, int | None]]
    given = [(product, wafers) for product, own in fab.lot_sizes.items() for wafers in own]
    given += [(lot.product, lot.wafers) for lot in snapshot.lots] if snapshot else []
    odd_lots = any(wafers not in (None, sizes[product]) for product, wafers in given)
    return odd_lots or any(product.mean_yield < 1 for product in fab.products)


def _initial_lots(fab: Fab, snapshot: Snapshot) -> list[InitialLot]:
    index = {name: number for number, name in enumerate(fab.product_names)}
    lots = []
    for lot in snapshot.lots:
        product = fab.products[index[lot.product]]
        released = np.nan if lot.age is None else -ticks(lot.age)
        due = np.inf
        if lot.due is not None:
            due = ticks(lot.due) if lot.due >= 0 else -ticks(-lot.due)
        elif lot.age is not None and product.due_in is not None:
            due = released + ticks(product.due_in)
        lots.append(
            InitialLot(
                name=lot.lot,
                product=index[lot.product],
                step=lot.step - 1,
                wafers=lot.wafers or product.wafers,
                priority=product.priority if lot.priority is None else lot.priority,
                released=released,
                due=due,
                remaining=None if lot.remaining is None else ticks(lot.remaining),
                hold=FOREVER if lot.held_for_good else ticks(lot.hold or 0),
            )
        )
    return lots


def _running_jobs(fab: Fab, lots: list[InitialLot]) -> dict[str, list[InitialJob]]:
    """By station. Lots that may share a batch and have the same time left are one job."""
    jobs = defaultdict(list)
    batches: dict[Hashable, tuple[InitialJob, int]] = {}
    for number, lot in enumerate(lots):
        step, tail = fab.products[lot.product].route[lot.step], 0
        if cascades(step) and fab.station_of(step).slots != 1:
            tail = ticks(
                lot_minutes(fab, step, lot.wafers) - cascade_minutes(fab, step, lot.wafers)
            )
        if lot.remaining is None or lot.remaining <= tail:
            continue
        job = InitialJob([], lot.remaining - tail, tail)
        if batch := fab.batch_of(step):
            key = batch_group(fab, lot.product, lot.step), lot.remaining
            size = lot.wafers if batch.unit == "wafers" else 1
            open_job, filled = batches.get(key, (job, 0))
            job, filled = (open_job, filled) if filled + size <= batch.max else (job, 0)
            batches[key] = job, filled + size
        if not job.lots:
            jobs[step.station].append(job)
        job.lots.append(number)
    return jobs
