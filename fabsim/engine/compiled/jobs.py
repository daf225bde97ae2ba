"""A job from start to end: its setup, its times, and what its lots must remember."""

from fabsim.engine.clock import FOREVER
from fabsim.engine.compiled.draws import draw, draw_setup, rounded, work_drawn_ahead
from fabsim.engine.compiled.events import set_job_timer, set_lot_timer
from fabsim.engine.compiled.layout import BUSY, LEAVING, NO_SETUP, NONE, RUNNING, Record, Sim
from fabsim.engine.compiled.outages import read_counters
from fabsim.engine.compiled.queues import join_queue
from fabsim.engine.compiled.reference import called, inlined
from fabsim.engine.compiled.routing import finish_step, trace_step
from fabsim.engine.variates import CONSTANT


@inlined
def changes_setup(machine: Record, step: Record) -> bool:
    return bool((step.setup != NO_SETUP) & (step.setup != machine.setup))


@inlined
def _setup_row(sim: Sim, machine: Record, step: Record) -> int:
    """The row of `setup_times` for the setup that `step` needs now."""
    if not changes_setup(machine, step) | step.setup_always:
        return 0
    return int(sim.setups[machine.setup, step.setup] if step.setup_time < 0 else step.setup_time)


@inlined
def setup_time(sim: Sim, machine: Record, step: Record) -> int:
    """The mean time of that setup."""
    return int(sim.setup_times[_setup_row(sim, machine, step)].mean)


@inlined
def load(sim: Sim, index: int, row: int, now: int) -> None:
    """Put a lot on machine `index`. The caller links it into the job."""
    lot = sim.lots[row]
    sim.machines[index].wafers += lot.wafers
    lot.state, lot.machine, lot.next = RUNNING, index, NONE
    lot.queued, lot.started = lot.arrived, now


@inlined
def start_job(sim: Sim, station: Record, index: int, row: int, now: int) -> None:
    """Start the loaded lots, which are linked from `row`. That lot's step gives the setup."""
    machine, lead = sim.machines[index], sim.lots[row]
    step = sim.steps[lead.step]
    machine.state, machine.job = BUSY, row
    machine.bound_for = step.bound_for if lead.next == NONE else NONE
    if station.one_time:
        machine.work = work_drawn_ahead(sim, index, step)
        machine.until = now + machine.work
    else:
        _time_job(sim, index, lead, now)
    station.busy += machine.work
    set_job_timer(sim, index, machine.until)
    if machine.wafers >= machine.service_at:
        read_counters(sim, machine)


@called
def _time_job(sim: Sim, index: int, lead: Record, now: int) -> None:
    machine, step = sim.machines[index], sim.steps[lead.step]
    timed = sim.steps[_longest_step(sim, lead) if step.mixes else lead.step]
    process = draw(machine, timed.process)
    setup = 0 if step.plain_start else _prepare(sim, machine, step, now)
    if step.per_wafer:
        process *= lead.wafers
    held = machine.work = rounded(process + (lead.wafers - 1) * step.wafer_gap + step.handling)
    machine.until = leaves = now + setup + held
    if step.cascades:
        begins = now if step.overlaps_setup else now + setup
        gap = min(rounded(lead.wafers * step.wafer_gap + step.lot_gap), held)
        if step.slots != 1:
            # Of two slots, one is free once this lot or the last of those before it has left.
            machine.until = max(begins + gap, min(leaves, machine.empty_at) if step.slots else 0)
        machine.work, machine.tail = machine.until - begins, leaves - machine.until
        machine.empty_at = max(machine.empty_at, leaves)


@inlined
def _longest_step(sim: Sim, lead: Record) -> int:
    """The step with the longest mean time in a batch; of equals, the first loaded."""
    longest, row = lead.step, lead.next
    while row != NONE:
        lot = sim.lots[row]
        if sim.steps[lot.step].time_rank > sim.steps[longest].time_rank:
            longest = lot.step
        row = lot.next
    return int(longest)


@inlined
def _prepare(sim: Sim, machine: Record, step: Record, now: int) -> int:
    """Set the machine up and keep its lots' notes. Return the time of the setup."""
    station, duration = sim.stations[step.station], sim.setup_times[_setup_row(sim, machine, step)]
    setup = int(duration.mean)
    if duration.distribution.family != CONSTANT:
        setup = draw_setup(machine, duration.distribution)
    station.setup += 0 if step.overlaps_setup else setup
    if changes_setup(machine, step):
        machine.setup, machine.run_left = step.setup, step.min_run
    row = machine.job
    while row != NONE:
        machine.run_left = max(machine.run_left - 1, 0)
        _keep_notes(sim, station, row, now + (setup if step.setup_in_window else 0))
        row = sim.lots[row].next
    return setup


@inlined
def _keep_notes(sim: Sim, station: Record, row: int, closes: int) -> None:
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
            station.violations += closes + sim.steps[window].window_handling > sim.notes[row, note]
            sim.notes[row, note] = NONE
        window = sim.steps[window].next_window


@inlined
def end_job(sim: Sim, index: int, now: int) -> tuple[int, int]:
    """A machine's job or maintenance ends. Return a lot that has yet to arrive, and where."""
    machine = sim.machines[index]
    row, station = int(machine.job), int(machine.bound_for)
    set_job_timer(sim, index, FOREVER)
    machine.job = machine.bound_for = NONE
    if station == NONE or sim.lots[row].watched:
        return _unload(sim, machine, row, now)
    _step_on(sim, machine, sim.lots[row], now)
    return row, station


@inlined
def _step_on(sim: Sim, machine: Record, lot: Record, now: int) -> None:
    """All that is left of `finish_step` for a lot whose step is `bound_for` a station."""
    if sim.task.tracing:
        trace_step(sim, lot, sim.steps[lot.step], now)
    lot.step += 1
    sim.stations[machine.station].lot_steps += 1


@inlined
def _unload(sim: Sim, machine: Record, row: int, now: int) -> tuple[int, int]:
    if machine.tail:
        sim.lots[row].state, sim.lots[row].lost = LEAVING, machine.lost
        set_lot_timer(sim, row, now + machine.tail)
        machine.tail, row = 0, NONE
    while row != NONE:
        lot = sim.lots[row]
        following, station = lot.next, sim.steps[lot.step].bound_for
        if station == NONE or lot.watched:
            station = finish_step(sim, row, now)
        else:
            _step_on(sim, machine, lot, now)
        if following == NONE:
            return row, station
        if station != NONE:
            join_queue(sim, station, row, now)
        row = following
    return NONE, NONE
