"""The event loop, and its pauses to count lots at the end of each interval."""

from fabsim.engine.clock import FOREVER, WEEK
from fabsim.engine.compiled.dispatch import arrive, carry_on, dispatch
from fabsim.engine.compiled.draws import draw_ticks
from fabsim.engine.compiled.events import (
    FIRST_CLOCK_SLOT,
    FIRST_LOT_SLOT,
    SLOT_BITS,
    SLOT_MASK,
    instant_is_over,
    look_ahead,
    next_key,
    set_clock,
    tick_in_week,
)
from fabsim.engine.compiled.forced_starts import review_waits
from fabsim.engine.compiled.jobs import end_job
from fabsim.engine.compiled.layout import (
    CALENDAR,
    DONE,
    DOWN,
    FAILURE,
    FREE,
    LOTS_FULL,
    MAINTENANCE,
    NONE,
    PAUSED,
    TRACE_FULL,
    Sim,
    Tables,
)
from fabsim.engine.compiled.outages import ring_calendar, ring_failure, ring_maintenance
from fabsim.engine.compiled.queues import wake
from fabsim.engine.compiled.reference import by_reference, called, inlined
from fabsim.engine.compiled.releases import open_week, ring_source
from fabsim.engine.compiled.routing import ring_lot
from fabsim.engine.variates import SUPPLY_PARTS
from fabsim.limits import MAX_LOTS_IN_PROCESS
from fabsim.runtime.compiling import kernel
from fabsim.runtime.streams import LOTS, OUTAGES, PROCESS, RELEASES, stream_key, substream

_EVENTS_PER_CALL = 1_000_000  # then Python gets a chance to see Ctrl-C


@kernel(_nrt=False)
def run_task(tables: Tables) -> int:
    """Simulate until the task is `DONE`. After any other answer, serve it and call again."""
    sim = by_reference(tables)
    head, tracing = sim.head, sim.task.tracing
    for _ in range(_EVENTS_PER_CALL):
        key = next_key(sim)
        now, slot = key >> SLOT_BITS, key & SLOT_MASK
        if key >= head.stop:
            if not _next_interval(sim):
                return DONE
            continue
        if tracing and sim.task.traced + len(sim.lots) > len(sim.trace):
            return TRACE_FULL
        if slot < FIRST_LOT_SLOT:
            lot, station = end_job(sim, slot, now)
        elif slot < FIRST_CLOCK_SLOT:
            lot = slot - FIRST_LOT_SLOT
            station = ring_lot(sim, lot, now)
            look_ahead(sim)
        elif _has_room(sim, slot - FIRST_CLOCK_SLOT):
            lot, station = _ring_clock(sim, slot - FIRST_CLOCK_SLOT, now)
        else:
            return LOTS_FULL
        # Machines choose only once every event of the instant has happened.
        over = instant_is_over(sim, now)
        if station != NONE:
            arrive(sim, station, lot, now, over)
        if slot < FIRST_LOT_SLOT:
            carry_on(sim, slot, now, over)
        while over:
            while head.woken:
                head.woken -= 1
                dispatch(sim, sim.woken[head.woken], now)
            over = head.may_force and head.review and instant_is_over(sim, now)
            if over:
                review_waits(sim)
    return PAUSED


@inlined
def _has_room(sim: Sim, index: int) -> bool:
    """Whether there is room for the lots, if any, that a clock will release."""
    room = min(len(sim.lots) - len(sim.stations), MAX_LOTS_IN_PROCESS)
    return bool(sim.head.lots_in_process + sim.clocks[index].lots <= room)


@called
def _ring_clock(sim: Sim, index: int, now: int) -> tuple[int, int]:
    """Serve a clock. Return a lot that has yet to arrive, and where."""
    clock = sim.clocks[index]
    if clock.lots:
        return ring_source(sim, clock, now)
    if clock.kind == FAILURE:
        ring_failure(sim, clock, now)
    elif clock.kind == MAINTENANCE:
        ring_maintenance(sim, index, now)
    elif clock.kind == CALENDAR:
        ring_calendar(sim, index, now)
    else:
        set_clock(sim, index, FOREVER)
        if clock.owner != NONE:
            wake(sim, clock.owner)
    return NONE, NONE


@called
def _next_interval(sim: Sim) -> bool:
    """Count the lots, and begin the next interval or replication if the task has one."""
    head, task = sim.head, sim.task
    if task.row >= 0:
        _count_lots(sim)
    if task.row < 0 or task.instant == sim.releases.shape[1]:
        if task.row + 1 == len(sim.wip):
            return False
        task.row += 1
        task.instant, task.week = task.first_instant, -1
        _restart(sim)
        return True
    if head.interval == task.intervals_per_week:
        head.interval = 0
        head.week += 1
        task.week += 1
        open_week(sim)
    head.interval += 1
    task.instant += 1
    head.stop = tick_in_week(sim, head.interval * WEEK // task.intervals_per_week) << SLOT_BITS
    return True


@inlined
def _count_lots(sim: Sim) -> None:
    row, instant = sim.task.row, sim.task.instant
    for index in range(len(sim.products)):
        product = sim.products[index]
        if instant >= 0:
            sim.wip[row, instant, index] = product.wip
        if instant > 0:
            sim.releases[row, instant - 1, index] = product.released
            sim.departures[row, instant - 1, index] = product.departed
            if len(sim.scrapped):
                sim.scrapped[row, instant - 1, index] = product.scrapped
            if len(sim.supply):
                sim.supply[row, instant - 1, index] = product.supplied / SUPPLY_PARTS
        product.released = product.departed = product.scrapped = product.supplied = 0
    if instant >= 0 and sim.zone_wip.shape[3]:
        for index in range(len(sim.stations), sim.head.rows_used):
            lot = sim.lots[index]
            product, zone = sim.steps[lot.step].product, sim.zones[lot.step]
            sim.zone_wip[row, instant, product, zone] += lot.state != FREE


@inlined
def _restart(sim: Sim) -> None:
    """Go back to tick 0, with the streams of the task's next replication."""
    memory, initial = sim.memory, sim.initial
    for word in range(len(memory)):
        memory[word] = initial[word]
    seed, replication = sim.task.seed, sim.task.first + sim.task.row
    for index in range(len(sim.machines)):
        sim.machines[index].key = _key(seed, replication, PROCESS, index)
    for index in range(len(sim.sources)):
        sim.sources[index].lot_key = _key(seed, replication, LOTS, index)
        sim.clocks[sim.sources[index].clock].key = _key(seed, replication, RELEASES, index)
    for index in range(len(sim.stations), sim.head.rows_used):
        lot = sim.lots[index]
        lot.key = _key(seed, replication, LOTS, ~lot.number)
    for index in range(sim.sources[0].clock):
        clock = sim.clocks[index]
        machine = sim.machines[clock.owner]
        clock.key = substream(_key(seed, replication, OUTAGES, clock.owner), clock.position)
        if clock.kind == FAILURE and machine.state != DOWN:
            set_clock(sim, index, draw_ticks(clock, sim.stations[machine.station].first_failure))


@called
def _key(seed: int, replication: int, kind: int, index: int) -> int:
    """`stream_key`, compiled once instead of once for each kind."""
    return stream_key(seed, replication, kind, index)
