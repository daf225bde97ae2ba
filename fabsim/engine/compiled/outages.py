"""A machine between jobs: idle, failed or under maintenance. Stops are served one at a time."""

import math

from fabsim.engine.clock import FOREVER
from fabsim.engine.compiled.draws import draw_ticks
from fabsim.engine.compiled.events import set_clock, set_job_timer
from fabsim.engine.compiled.layout import BUSY, DOWN, IDLE, NONE, SERVICED, Record, Sim
from fabsim.engine.compiled.queues import link, unlink, wake
from fabsim.engine.compiled.reference import called, inlined


@inlined
def must_stop(machine: Record) -> bool:
    return bool(machine.broken | (machine.owed > 0))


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


@called
def _stop(sim: Sim, index: int, now: int) -> None:
    """Begin the repair or, failing that, the maintenance that is due."""
    machine = sim.machines[index]
    station = sim.stations[machine.station]
    if machine.state == IDLE:
        end_idleness(sim, station, index, now)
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
    else:
        station.maintenance += machine.owed
        machine.state, machine.until, machine.owed = SERVICED, now + machine.owed, 0
        set_job_timer(sim, index, machine.until)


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
    machine.owed = min(machine.owed + draw_ticks(clock, clock.law), FOREVER)
    clock.due += clock.every


@inlined
def ring_maintenance(sim: Sim, index: int, now: int) -> None:
    clock = sim.clocks[index]
    machine = sim.machines[clock.owner]
    _fall_due(machine, clock)
    set_clock(sim, index, int(clock.due))
    if machine.state == IDLE and machine.owed:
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
