"""Which idle machine takes which lots."""

from fabsim.engine.clock import FOREVER
from fabsim.engine.compiled.events import set_clock
from fabsim.engine.compiled.jobs import changes_setup, load, setup_time, start_job
from fabsim.engine.compiled.layout import NONE, Record, Sim
from fabsim.engine.compiled.outages import become_free, end_idleness, must_stop
from fabsim.engine.compiled.queues import join_queue, leave_queue, outranks
from fabsim.engine.compiled.reference import called, inlined


@inlined
def arrive(sim: Sim, index: int, row: int, now: int, instant_is_over: bool) -> None:
    """A lot reaches a station. If its machine is certain already, it skips the queue."""
    station = sim.stations[index]
    if station.idle & station.singly and instant_is_over and not station.waiting:
        machine = sim.machines[station.ring].next
        sim.lots[row].arrived = now
        end_idleness(sim, station, machine, now)
        load(sim, machine, row, now)
        start_job(sim, station, machine, row, now)
    else:
        join_queue(sim, index, row, now)


@inlined
def carry_on(sim: Sim, machine: int, now: int, instant_is_over: bool) -> None:
    """A machine is free. If its next lot is certain already, it skips the ring of idle ones."""
    index = sim.machines[machine].station
    station = sim.stations[index]
    certain = station.waiting & station.singly != 0 and instant_is_over and not station.idle
    if certain and not must_stop(sim.machines[machine]):
        row = sim.lots[index].next
        _take(sim, station, machine, row, now)
        start_job(sim, station, machine, row, now)
    else:
        become_free(sim, machine, now)


@inlined
def _take(sim: Sim, station: Record, machine: int, row: int, now: int) -> None:
    leave_queue(sim, station, row, now)
    load(sim, machine, row, now)


@inlined
def dispatch(sim: Sim, index: int, now: int) -> None:
    """Start every job that a station can start."""
    station = sim.stations[index]
    station.woken = False
    while (station.waiting >= station.quorum) & (station.idle > 0):
        if station.capacity:
            machine, row = _load_in_order(sim, index, now)
        else:
            machine, row = _load_best(sim, index, now)
            if row == NONE:
                return
        end_idleness(sim, station, machine, now)
        start_job(sim, station, machine, row, now)


@inlined
def _load_in_order(sim: Sim, index: int, now: int) -> tuple[int, int]:
    """Load the machine idle longest from the front of the queue. Return it and the lead lot."""
    station = sim.stations[index]
    machine = int(sim.machines[station.ring].next)
    lead = last = int(sim.lots[index].next)
    for _ in range(min(station.waiting, station.capacity)):
        row = sim.lots[index].next
        _take(sim, station, machine, row, now)
        sim.lots[last].next, last = row, row
    sim.lots[last].next = NONE
    return machine, lead


@called
def _load_best(sim: Sim, index: int, now: int) -> tuple[int, int]:
    """Like `_load_in_order`, where a lot's rank or fitness depends on the machine or the time."""
    station = sim.stations[index]
    machine = sim.machines[station.ring].next
    while machine != station.ring:
        row = _best_lead(sim, index, machine, now)
        if row != NONE:
            lead = sim.lots[row]
            if station.least_setup:
                machine = _least_setup(sim, station, machine, lead, now)
            if sim.steps[lead.step].batched:
                _load_batch(sim, index, machine, row, now)
            else:
                _take(sim, station, machine, row, now)
            return machine, row
        if not station.dedicates | station.has_min_runs:
            break  # the other machines would find nothing either
        machine = sim.machines[machine].next
    if station.clock != NONE:
        _await_overdue_lot(sim, index, now)
    return NONE, NONE


@inlined
def _allowed(lot: Record, machine: int) -> bool:
    return bool((lot.dedicated == NONE) | (lot.dedicated == machine))


@inlined
def _can_lead(sim: Sim, station: Record, machine: int, lot: Record, now: int) -> bool:
    """Whether dedication, a minimum run and a batch minimum let `machine` start `lot`."""
    step = sim.steps[lot.step]
    if not _allowed(lot, machine):
        return False
    if sim.machines[machine].run_left and changes_setup(sim.machines[machine], step):
        return False
    if not step.batched:
        return True
    filled = _batch_size(sim, station, machine, step) >= step.batch_min
    return bool(filled | lot.alone | (lot.overdue <= now))


@inlined
def _batch_size(sim: Sim, station: Record, machine: int, step: Record) -> int:
    """The lots or wafers that wait to share a batch of `step` on `machine`."""
    if station.dedicates:
        return _dedicated_batch_size(sim, machine, step)
    group = sim.steps[step.group]
    return int(group.group_wafers if step.by_wafers else group.group_lots)


@called
def _dedicated_batch_size(sim: Sim, machine: int, step: Record) -> int:
    size, row = 0, sim.lots[step.station].next
    while row != step.station:
        lot = sim.lots[row]
        if sim.steps[lot.step].group == step.group and _allowed(lot, machine):
            size += lot.wafers if step.by_wafers else 1
        row = lot.next
    return size


@inlined
def _best_lead(sim: Sim, index: int, machine: int, now: int) -> int:
    station = sim.stations[index]
    best, best_setup, row = NONE, 0, sim.lots[index].next
    while row != index:
        lot = sim.lots[row]
        if _can_lead(sim, station, machine, lot, now):
            setup = 0
            if station.by_setup:
                setup = setup_time(sim, sim.machines[machine], sim.steps[lot.step])
            if best == NONE or outranks(
                sim, station.keys, lot, sim.lots[best], setup - best_setup, now
            ):
                best, best_setup = row, setup
            if setup == 0 and not station.by_ratio:
                break  # the queue is in order of the other keys
        row = lot.next
    return best


@called
def _least_setup(sim: Sim, station: Record, best: int, lot: Record, now: int) -> int:
    """The idle machine, from `best` on, that can start `lot` with the least setup."""
    step = sim.steps[lot.step]
    least, machine = setup_time(sim, sim.machines[best], step), sim.machines[best].next
    while least and machine != station.ring:
        setup = setup_time(sim, sim.machines[machine], step)
        if setup < least and _can_lead(sim, station, machine, lot, now):
            best, least = machine, setup
        machine = sim.machines[machine].next
    return best


@inlined
def _load_batch(sim: Sim, index: int, machine: int, row: int, now: int) -> None:
    """Load the lead lot in `row`, and then partners in rank order while they fit."""
    station, lead = sim.stations[index], sim.lots[row]
    step = sim.steps[lead.step]
    if lead.alone:
        station.short_batches += _batch_size(sim, station, machine, step) < step.batch_min
    room = step.batch_max
    while row != NONE:
        _take(sim, station, machine, row, now)
        lot = sim.lots[row]
        room -= lot.wafers if step.by_wafers else 1
        if (room <= 0) | (sim.steps[step.group].group_lots == 0):
            return
        row = lot.next = _best_partner(sim, machine, step, room, now)


@inlined
def _best_partner(sim: Sim, machine: int, step: Record, room: int, now: int) -> int:
    station = sim.stations[step.station]
    best, row = NONE, sim.lots[step.station].next
    while row != step.station:
        lot = sim.lots[row]
        fits = (lot.wafers <= room) | (not step.by_wafers)
        if fits & _allowed(lot, machine) & (sim.steps[lot.step].group == step.group):
            if not station.by_ratio:
                return int(row)
            if best == NONE or outranks(sim, station.keys, lot, sim.lots[best], 0, now):
                best = row
        row = lot.next
    return best


@called
def _await_overdue_lot(sim: Sim, index: int, now: int) -> None:
    """Wake the station when the next of its lots has waited its longest."""
    soonest, row = FOREVER, sim.lots[index].next
    while row != index:
        if sim.lots[row].overdue > now:
            soonest = min(soonest, sim.lots[row].overdue)
        row = sim.lots[row].next
    set_clock(sim, sim.stations[index].clock, soonest)
