"""A job from start to end: its setup, its times, and what its lots must remember."""

from fabsim.engine.clock import FOREVER
from fabsim.engine.compiled.calendar import set_job_timer, set_lot_timer
from fabsim.engine.compiled.draws import draw, rounded
from fabsim.engine.compiled.layout import BUSY, LEAVING, NO_SETUP, NONE, RUNNING, Record, Sim
from fabsim.engine.compiled.outages import become_free, end_idleness, read_counters
from fabsim.engine.compiled.queues import leave_queue
from fabsim.engine.compiled.reference import called, inlined
from fabsim.engine.compiled.routing import finish_step


@inlined
def changes_setup(machine: Record, step: Record) -> bool:
    return bool((step.setup != NO_SETUP) & (step.setup != machine.setup))


@inlined
def setup_time(sim: Sim, machine: Record, step: Record) -> int:
    if not changes_setup(machine, step):
        return 0
    return int(sim.setups[machine.setup, step.setup] if step.setup_time < 0 else step.setup_time)


@inlined
def load(sim: Sim, station: Record, index: int, row: int, now: int) -> None:
    """Move a lot from the queue into the job that machine `index` is about to start."""
    machine, lot = sim.machines[index], sim.lots[row]
    leave_queue(sim, station, row, now)
    lot.state, lot.machine, lot.queued, lot.started = RUNNING, index, lot.arrived, now
    lot.next, machine.job = machine.job, row
    machine.wafers += lot.wafers


@inlined
def start_job(sim: Sim, station: Record, index: int, lead: Record, now: int) -> None:
    """Start the loaded lots. The step of the `lead` lot gives the times."""
    machine, step = sim.machines[index], sim.steps[lead.step]
    end_idleness(sim, station, index, now)
    process = draw(machine, step.process)
    if step.plain_start:
        machine.work = rounded(process + step.handling)
        machine.until = now + machine.work
    else:
        _time_job(sim, index, lead, process, now)
    machine.state = BUSY
    station.busy += machine.work
    set_job_timer(sim, index, machine.until)
    if machine.wafers >= machine.service_at:
        read_counters(sim, machine)


@called
def _time_job(sim: Sim, index: int, lead: Record, process: float, now: int) -> None:
    machine, step = sim.machines[index], sim.steps[lead.step]
    station = sim.stations[step.station]
    setup = setup_time(sim, machine, step)
    station.setup += setup
    if changes_setup(machine, step):
        machine.setup, machine.run_left = step.setup, step.min_run
    row = machine.job
    while row != NONE:
        machine.run_left = max(machine.run_left - 1, 0)
        _keep_notes(sim, station, row, now)
        row = sim.lots[row].next
    if step.per_wafer:
        process *= lead.wafers
    held = machine.work = rounded(process + (lead.wafers - 1) * step.wafer_gap + step.handling)
    if step.cascades:
        machine.work = min(rounded(lead.wafers * step.wafer_gap + step.lot_gap), held)
        machine.tail = held - machine.work
        machine.empty_at = max(machine.empty_at, now + setup + held)
    machine.until = now + setup + machine.work


@inlined
def _keep_notes(sim: Sim, station: Record, row: int, now: int) -> None:
    """Record the machine for a later step, and close the queue-time windows that end here."""
    lot = sim.lots[row]
    step = sim.steps[lot.step]
    if step.dedicating_note != NONE:
        sim.notes[row, step.dedicating_note] = lot.machine
        sim.head.review |= lot.watched
    window = step.first_window
    while window != NONE:
        note = sim.steps[window].window_note
        if sim.notes[row, note] != NONE:
            station.queue_limits += 1
            station.violations += now > sim.notes[row, note]
            sim.notes[row, note] = NONE
        window = sim.steps[window].next_window


@inlined
def ring_machine(sim: Sim, index: int, now: int) -> None:
    """A machine's job or maintenance ends."""
    machine = sim.machines[index]
    set_job_timer(sim, index, FOREVER)
    row, machine.job = machine.job, NONE
    if machine.tail:
        sim.lots[row].state, sim.lots[row].lost = LEAVING, machine.lost
        set_lot_timer(sim, row, now + machine.tail)
        machine.tail = 0
    else:
        while row != NONE:
            following = sim.lots[row].next
            finish_step(sim, row, now)
            row = following
    become_free(sim, index, now)
