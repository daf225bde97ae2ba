"""A machine between jobs: idle, closed, failed or under maintenance, one outage at a time."""

import math

from fabsim.engine.clock import FOREVER
from fabsim.engine.compiled.draws import draw_ticks
from fabsim.engine.compiled.events import set_clock, set_job_timer
from fabsim.engine.compiled.layout import BUSY, CLOSED, DOWN, IDLE, NONE, SERVICED, Record, Sim
from fabsim.engine.compiled.queues import dedication, link, unlink, wake
from fabsim.engine.compiled.reference import called, inlined
from fabsim.engine.compiled.routing import trace_outage
from fabsim.engine.records import MAINTENANCE_ROW, REPAIR_ROW


@inlined
def must_stop(machine: Record) -> bool:
    return bool(machine.broken | machine.absent | (machine.owed > 0))


@inlined
def become_free(sim: Sim, index: int, now: int) -> None:
    """A machine's job or stop has ended: it takes the next stop that is due, or it goes idle."""
    machine = sim.machines[index]
    place = machine.station
    station = sim.stations[place]
    if must_stop(machine):
        _stop(sim, index, now)
    else:
        machine.state, machine.idle_since = IDLE, now
        station.idle += 1
        wake(sim, place)
        link(sim.machines, index, station.ring)


@inlined
def end_idleness(sim: Sim, station: Record, index: int, now: int) -> None:
    machine = sim.machines[index]
    # A cascading tool that could take another lot is still busy while it holds one.
    if machine.empty_at > machine.idle_since:
        station.busy += min(now, machine.empty_at) - machine.idle_since
    station.idle -= 1
    unlink(sim.machines, index)


@inlined
def _end_closure(station: Record, machine: Record, now: int) -> None:
    emptying = max(min(now, machine.empty_at) - machine.idle_since, 0)
    station.busy += emptying
    station.closed += now - machine.idle_since - emptying


@called
def _stop(sim: Sim, index: int, now: int) -> None:
    """Begin the repair that is due, or else the maintenance, or else the closure."""
    machine = sim.machines[index]
    station = sim.stations[machine.station]
    if machine.state == IDLE:
        end_idleness(sim, station, index, now)
    elif machine.state == CLOSED:
        _end_closure(station, machine, now)
    if machine.broken:
        repair = draw_ticks(sim.clocks[machine.failure_clock], station.time_to_repair)
        machine.state, machine.broken, machine.repaired_at = DOWN, False, now + repair
        machine.lost += repair
        station.down += repair
        if machine.empty_at > now:
            machine.empty_at += repair
        if machine.job != NONE:
            machine.until += repair
            set_job_timer(sim, index, machine.until)
        set_clock(sim, machine.failure_clock, machine.repaired_at)
        if sim.task.tracing:
            trace_outage(sim, machine, REPAIR_ROW, now, machine.repaired_at)
    elif machine.owed:
        station.maintenance += machine.owed
        machine.state, machine.until, machine.owed = SERVICED, now + machine.owed, 0
        set_job_timer(sim, index, machine.until)
        if sim.task.tracing:
            trace_outage(sim, machine, MAINTENANCE_ROW, now, machine.until)
    else:
        machine.state, machine.idle_since = CLOSED, now


@called
def ring_calendar(sim: Sim, index: int, now: int) -> None:
    """A station's number of machines in service changes."""
    clock = sim.clocks[index]
    station = sim.stations[clock.owner]
    station.in_service += int(clock.due)
    set_clock(sim, index, now + int(clock.every))
    row = station.first_machine
    while row != NONE:
        machine = sim.machines[row]
        machine.absent = machine.number > station.in_service
        machine.retired |= machine.number > clock.position
        if machine.absent and machine.state == IDLE:
            _stop(sim, row, now)
        elif not machine.absent and machine.state == CLOSED:
            _end_closure(station, machine, now)
            become_free(sim, row, now)
        row = machine.next_in_station
    row = sim.lots[clock.owner].next
    while station.dedicates and row != clock.owner:
        lot = sim.lots[row]
        lot.dedicated = dedication(sim, row, sim.steps[lot.step])
        row = lot.next
    wake(sim, clock.owner)


@inlined
def ring_failure(sim: Sim, clock: Record, now: int) -> None:
    """A machine fails, or its repair ends."""
    machine = sim.machines[clock.owner]
    station = sim.stations[machine.station]
    up_time = FOREVER
    if machine.state == DOWN and station.fails:
        up_time = max(draw_ticks(clock, station.time_to_failure), 1)
    set_clock(sim, machine.failure_clock, now + up_time)
    if machine.state != DOWN:
        machine.broken = True
        if machine.state != SERVICED:
            _stop(sim, clock.owner, now)
    elif machine.job == NONE:
        become_free(sim, clock.owner, now)
    else:
        machine.state = BUSY


@inlined
def _fall_due(machine: Record, clock: Record) -> None:
    machine.owed = min(machine.owed + draw_ticks(clock, clock.distribution), FOREVER)
    clock.due += clock.every


@inlined
def ring_maintenance(sim: Sim, index: int, now: int) -> None:
    clock = sim.clocks[index]
    machine = sim.machines[clock.owner]
    _fall_due(machine, clock)
    set_clock(sim, index, int(clock.due))
    if (machine.state == IDLE) | (machine.state == CLOSED) and machine.owed:
        _stop(sim, clock.owner, now)


@called
def read_counters(sim: Sim, machine: Record) -> None:
    """Note the maintenance that the machine's count of wafers has made due."""
    machine.service_at = math.inf
    for index in range(machine.first_counter, machine.first_counter + machine.counters):
        counter = sim.clocks[index]
        while counter.due <= machine.wafers:
            _fall_due(machine, counter)
        machine.service_at = min(machine.service_at, counter.due)
