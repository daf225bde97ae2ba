"""A lot's way between machines: rework, sampling, transport, and its departure from the fab."""

import math

import numpy as np

from fabsim.engine.clock import FOREVER, MINUTE, WEEK
from fabsim.engine.compiled.calendar import set_lot_timer
from fabsim.engine.compiled.draws import draw, happens, rounded
from fabsim.engine.compiled.layout import FREE, LEAVING, NONE, TRAVELLING, Record, Sim
from fabsim.engine.compiled.queues import join_queue
from fabsim.engine.compiled.reference import called, inlined
from fabsim.engine.records import BINS_PER_OCTAVE, CYCLE_TIME_BINS, FIRST_OCTAVE

# A float's exponent and leading bits count the histogram's bins, which saves a logarithm.
_BIN_WIDTH = 2**52 // BINS_PER_OCTAVE
_FIRST_BIN = (1023 + FIRST_OCTAVE) * BINS_PER_OCTAVE


@inlined
def finish_step(sim: Sim, row: int, now: int) -> None:
    """A lot leaves its machine."""
    lot = sim.lots[row]
    step = sim.steps[lot.step]
    sim.stations[step.station].lot_steps += 1
    if step.plain_end & (not lot.watched) & (not sim.task.tracing):
        lot.step += 1
        join_queue(sim, row, now)
    else:
        _move_on(sim, row, now)


@called
def _move_on(sim: Sim, row: int, now: int) -> None:
    lot = sim.lots[row]
    step = sim.steps[lot.step]
    sim.head.review |= lot.watched
    lot.watched = False
    if step.window_note != NONE:
        sim.notes[row, step.window_note] = now + step.queue_limit
    reworked = step.rework > 0 and happens(lot, step.rework)
    lot.step = step.rework_to if reworked else lot.step + 1
    send(sim, row, step.location, now)
    if sim.task.tracing:
        _trace(sim, lot, step, now)


@inlined
def send(sim: Sim, row: int, origin: int, now: int) -> None:
    """Take a lot from location `origin` to the first step, from its own on, that it does."""
    lot = sim.lots[row]
    step = sim.steps[lot.step]
    while step.sampling < 1 and not happens(lot, step.sampling):
        lot.step += 1
        step = sim.steps[lot.step]
    if step.station == NONE:
        _depart(sim, row, now)
    elif sim.transports[origin, step.location].family == NONE:
        _join_queue(sim, row, now)
    else:
        lot.state = TRAVELLING
        set_lot_timer(sim, row, now + rounded(draw(lot, sim.transports[origin, step.location])))


@called
def _join_queue(sim: Sim, row: int, now: int) -> None:
    """`join_queue`, compiled once for the callers that are off the plain path."""
    join_queue(sim, row, now)


@called
def ring_lot(sim: Sim, row: int, now: int) -> None:
    """A lot's timer rings: it arrives, or it leaves a cascading tool unless a failure delays it."""
    lot = sim.lots[row]
    delay = 0
    if lot.state == LEAVING and lot.machine != NONE:
        delay = sim.machines[lot.machine].lost - lot.lost
        lot.lost += delay
    set_lot_timer(sim, row, now + delay if delay else FOREVER)
    if lot.state == TRAVELLING:
        _join_queue(sim, row, now)
    elif not delay:
        sim.stations[sim.steps[lot.step].station].lot_steps += 1
        _move_on(sim, row, now)


@called
def _depart(sim: Sim, row: int, now: int) -> None:
    head, lot = sim.head, sim.lots[row]
    source = sim.sources[lot.source]
    product = sim.products[source.product]
    product.wip -= 1
    product.departed += 1
    product.area += now
    source.completed += 1
    if lot.due < math.inf:
        source.dated += 1
        source.on_time += now <= lot.due
    if not math.isnan(lot.released):
        cycle = now - lot.released
        source.timed += 1
        source.cycle_sum += cycle
        source.cycle_squares += cycle * cycle
        source.shortest, source.longest = min(source.shortest, cycle), max(source.longest, cycle)
        place = int(np.float64(cycle).view(np.int64)) // _BIN_WIDTH - _FIRST_BIN
        sim.histogram[lot.source, min(max(place, 0), CYCLE_TIME_BINS - 1)] += 1
    lot.state, lot.next, head.free_row = FREE, head.free_row, row
    head.lots_in_process -= 1


@called
def _trace(sim: Sim, lot: Record, step: Record, now: int) -> None:
    entry, zero = sim.trace[sim.task.traced], sim.head.warm_up_weeks * WEEK
    sim.task.traced += 1
    entry.lot, entry.product, entry.stream = lot.number, step.product, lot.source
    entry.step, entry.station, entry.last = step.number, step.station, lot.state == FREE
    entry.machine = 0 if lot.machine == NONE else sim.machines[lot.machine].number
    entry.released = (lot.released - zero) / MINUTE
    entry.arrived = (lot.queued - zero) / MINUTE
    entry.started = (lot.started - zero) / MINUTE
    entry.finished = (now - zero) / MINUTE
