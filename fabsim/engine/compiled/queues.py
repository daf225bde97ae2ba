"""Stations' queues and idle machines, and the order of lots."""

from typing import Any

from fabsim.engine.compiled.layout import (
    CRITICAL_RATIO,
    FIFO,
    NONE,
    PRIORITY,
    SETUP,
    WAITING,
    Record,
    Sim,
)
from fabsim.engine.compiled.reference import called, inlined


@inlined
def link(table: Any, row: int, before: int) -> None:
    """Put `row` into a ring, ahead of the row `before`. Ahead of the spare row is at the back."""
    previous = table[before].previous
    table[row].previous, table[row].next = previous, before
    table[previous].next = table[before].previous = row


@inlined
def unlink(table: Any, row: int) -> None:
    previous, following = table[row].previous, table[row].next
    table[previous].next, table[following].previous = following, previous


@inlined
def wake(sim: Sim, index: int) -> None:
    """Have a station dispatched at the end of this instant, if it has lots and idle machines."""
    head, station = sim.head, sim.stations[index]
    head.review |= station.has_gates
    if min(station.waiting - station.quorum, station.idle - 1) >= 0 and not station.woken:
        sim.woken[head.woken] = index
        head.woken += 1
        station.woken = True


@inlined
def _critical_ratio(sim: Sim, lot: Record, now: int) -> float:
    step = sim.steps[lot.step]
    return float((lot.due - now) / (step.work_left + (lot.wafers - 1) * step.wafer_work_left))


@inlined
def outranks(sim: Sim, keys: int, lot: Record, rival: Record, extra_setup: int, now: int) -> bool:
    """Whether `lot` goes before `rival`, when it needs `extra_setup` more ticks of setup."""
    while keys:
        key, keys = keys & 7, keys >> 3
        if key == PRIORITY:
            ours, theirs = float(rival.priority), float(lot.priority)
        elif key == SETUP:
            ours, theirs = float(extra_setup), 0.0
        elif key == FIFO:
            ours, theirs = float(lot.arrived), float(rival.arrived)
        elif key == CRITICAL_RATIO:
            ours, theirs = _critical_ratio(sim, lot, now), _critical_ratio(sim, rival, now)
        else:
            ours, theirs = lot.due, rival.due
        if ours != theirs:
            return ours < theirs
    return bool(lot.number < rival.number)


@called
def _place_in_queue(sim: Sim, index: int, lot: Record, now: int) -> int:
    """The row that `lot` goes ahead of, by the keys that cannot change while it waits."""
    keys, ahead = sim.stations[index].fixed_keys, sim.lots[index].previous
    while ahead != index and outranks(sim, keys, lot, sim.lots[ahead], 0, now):
        ahead = sim.lots[ahead].previous
    return int(sim.lots[ahead].next)


@inlined
def join_queue(sim: Sim, index: int, row: int, now: int) -> None:
    """A lot arrives at station `index`."""
    station, lot, last = sim.stations[index], sim.lots[row], sim.lots[sim.lots[index].previous]
    later = (last.arrived < now) | (last.number < lot.number)
    goes_last = station.by_arrival & later & (last.priority >= lot.priority)
    lot.state, lot.arrived, lot.alone = WAITING, now, False
    link(sim.lots, row, index if goes_last else _place_in_queue(sim, index, lot, now))
    station.waiting += 1
    if not station.capacity:
        enter_in_books(sim, row)
    wake(sim, index)


@inlined
def dedication(sim: Sim, row: int, step: Record) -> int:
    """The only machine that may do a lot's `step`, or NONE. It lapses if the machine retires."""
    machine = NONE if step.dedicated_note == NONE else sim.notes[row, step.dedicated_note]
    return NONE if machine == NONE or sim.machines[machine].retired else int(machine)


@inlined
def enter_in_books(sim: Sim, row: int) -> None:
    lot = sim.lots[row]
    step = sim.steps[lot.step]
    lot.overdue = lot.arrived + step.max_wait
    lot.dedicated = dedication(sim, row, step)
    sim.steps[step.group].group_lots += 1
    sim.steps[step.group].group_wafers += lot.wafers


@inlined
def leave_queue(sim: Sim, station: Record, row: int, now: int) -> None:
    lot = sim.lots[row]
    station.waiting -= 1
    station.waited += now - lot.arrived
    unlink(sim.lots, row)
    if not station.capacity:
        group = sim.steps[sim.steps[lot.step].group]
        group.group_lots -= 1
        group.group_wafers -= lot.wafers
