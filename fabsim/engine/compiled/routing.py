"""A lot's way between machines: scrap, rework, sampling, transport and departure."""

import math

import numpy as np

from fabsim.engine.clock import FOREVER, MINUTE, WEEK
from fabsim.engine.compiled.draws import draw, happens, rounded
from fabsim.engine.compiled.events import look_ahead, set_lot_timer
from fabsim.engine.compiled.layout import FREE, NONE, TRAVELLING, Record, Sim
from fabsim.engine.compiled.reference import called, inlined
from fabsim.engine.records import BINS_PER_OCTAVE, CYCLE_TIME_BINS, FIRST_OCTAVE
from fabsim.engine.variates import SCRAP_STREAM, SUPPLY_PARTS, good_parts
from fabsim.runtime.streams import substream, uniform

# A float's exponent and leading bits count the histogram's bins, which saves a logarithm.
_BIN_WIDTH = 2**52 // BINS_PER_OCTAVE
_FIRST_BIN = (1023 + FIRST_OCTAVE) * BINS_PER_OCTAVE


@called
def finish_step(sim: Sim, row: int, now: int) -> int:
    """A lot leaves its machine. Return the station that it reaches at once, or NONE."""
    look_ahead(sim)
    lot = sim.lots[row]
    step = sim.steps[lot.step]
    sim.stations[step.station].lot_steps += 1
    sim.head.review |= lot.watched
    lot.watched = False
    if step.scraps and _scrap(sim, row, now):
        return NONE
    if step.window_note != NONE:
        sim.notes[row, step.window_note] = now + step.queue_limit
    reworked = step.rework > 0 and happens(lot, step.rework)
    lot.step = step.rework_to if reworked else lot.step + 1
    station = send(sim, row, step.location, now)
    if sim.task.tracing:
        trace_step(sim, lot, step, now)
    return station


@called
def _scrap(sim: Sim, row: int, now: int) -> bool:
    """Draw whether a lot is lost after its step, and if so take it out of the fab."""
    lot = sim.lots[row]
    lot.scrap_draws += 1
    if uniform(substream(lot.key, SCRAP_STREAM), lot.scrap_draws) >= sim.scrap_chances[lot.step]:
        return False
    step = sim.steps[lot.step]
    sim.products[step.product].scrapped += 1
    _remove(sim, sim.products[step.product], row, now)
    if sim.task.tracing:
        trace_step(sim, lot, step, now)
        entry = sim.trace[sim.task.traced - 1]
        entry.wafers, entry.scrapped = lot.wafers, True
    return True


@inlined
def send(sim: Sim, row: int, origin: int, now: int) -> int:
    """Take a lot from location `origin` to the first step, from its own on, that it does.

    Return that step's station if the lot is there at once, or else NONE.
    """
    lot = sim.lots[row]
    step = sim.steps[lot.step]
    while step.sampling < 1 and not happens(lot, step.sampling):
        lot.step += 1
        step = sim.steps[lot.step]
    if step.station == NONE:
        _depart(sim, row, now)
    elif sim.transports[origin, step.location].family == NONE:
        return int(step.station)
    else:
        lot.state = TRAVELLING
        set_lot_timer(sim, row, now + rounded(draw(lot, sim.transports[origin, step.location])))
    return NONE


@inlined
def ring_lot(sim: Sim, row: int, now: int) -> int:
    """A lot ends its transport or leaves a cascading tool. Return the station that it reaches."""
    lot = sim.lots[row]
    if lot.state == TRAVELLING:
        set_lot_timer(sim, row, FOREVER)
        return int(sim.steps[lot.step].station)
    return _leave_cascade(sim, row, now)


@called
def _leave_cascade(sim: Sim, row: int, now: int) -> int:
    lot = sim.lots[row]
    if lot.machine != NONE:
        machine = sim.machines[lot.machine]
        delay = machine.lost - lot.lost
        # Repairs since it began to leave hold it up, but not one that starts at this very instant.
        if delay and machine.repaired_at != now + delay:
            lot.lost += delay
            set_lot_timer(sim, row, now + delay)
            return NONE
    station = finish_step(sim, row, now)
    if lot.state != TRAVELLING:
        set_lot_timer(sim, row, FOREVER)
    return station


@inlined
def _depart(sim: Sim, row: int, now: int) -> None:
    lot = sim.lots[row]
    source = sim.sources[lot.source]
    product = sim.products[source.product]
    product.departed += 1
    if len(sim.supply):
        product.supplied += _good_parts(product, lot, lot.wafers / product.wafers)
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
    _remove(sim, product, row, now)


@inlined
def _good_parts(product: Record, lot: Record, size: float) -> int:
    return good_parts(size, product.yield_mean, product.yield_concentration, lot.key)


@inlined
def _remove(sim: Sim, product: Record, row: int, now: int) -> None:
    head, lot = sim.head, sim.lots[row]
    product.wip -= 1
    product.area += now
    lot.state, lot.next, head.free_row = FREE, head.free_row, row
    head.lots_in_process -= 1


@called
def trace_step(sim: Sim, lot: Record, step: Record, now: int) -> None:
    entry, zero = sim.trace[sim.task.traced], sim.head.warm_up_weeks * WEEK
    sim.task.traced += 1
    entry.lot, entry.product, entry.stream = lot.number, step.product, lot.source
    entry.step, entry.station, entry.last = step.number, step.station, lot.state == FREE
    entry.machine = 0 if lot.machine == NONE else sim.machines[lot.machine].number
    entry.released = (lot.released - zero) / MINUTE
    entry.arrived = (lot.queued - zero) / MINUTE
    entry.started = (lot.started - zero) / MINUTE
    entry.finished = (now - zero) / MINUTE
    entry.wafers, entry.priority, entry.scrapped = lot.wafers, lot.priority, False
    if entry.last:
        entry.wafers = _good_parts(sim.products[step.product], lot, entry.wafers) / SUPPLY_PARTS


@called
def trace_outage(sim: Sim, machine: Record, kind: int, now: int, end: int) -> None:
    entry, zero = sim.trace[sim.task.traced], sim.head.warm_up_weeks * WEEK
    sim.task.traced += 1
    entry.lot, entry.station, entry.machine = kind, machine.station, machine.number
    entry.started, entry.finished = (now - zero) / MINUTE, (end - zero) / MINUTE
    entry.product = entry.stream = entry.step = entry.wafers = entry.priority = 0
    entry.released = entry.arrived = 0.0
    entry.last = entry.scrapped = False
