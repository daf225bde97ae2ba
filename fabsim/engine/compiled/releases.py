"""New lots, from the plan and from the fab's own streams."""

import math

from fabsim.engine.clock import FOREVER, WEEK
from fabsim.engine.compiled.draws import draw, rounded
from fabsim.engine.compiled.events import set_clock, tick_in_week
from fabsim.engine.compiled.layout import NONE, PLAN, Record, Sim
from fabsim.engine.compiled.queues import join_queue
from fabsim.engine.compiled.reference import called, inlined
from fabsim.engine.compiled.routing import send
from fabsim.runtime.streams import exponential, substream


@called
def open_week(sim: Sim) -> None:
    """Set each product's first planned release of the week that begins."""
    head, week = sim.head, sim.task.week
    active = rank = 0
    for product in range(len(sim.products)):
        active += sim.whole[week, product] > 0
    for product in range(len(sim.products)):
        source = sim.sources[product]
        clock = sim.clocks[source.clock]
        if head.week == head.warm_up_weeks:  # the plan's draws do not depend on the warm-up's
            clock.draws = source.serial = 0
        if head.week == 0 or head.week == head.warm_up_weeks:
            source.mark, source.total = _poisson_gap(clock), 0.0
        source.mark -= source.total
        source.total = sim.planned[week, product, sim.planned.shape[2] - 1]
        source.period, source.left = 0, sim.whole[week, product]
        source.phase = rank / max(active, 1)
        rank += source.left > 0
        _set_planned_release(sim, product)
    _note_releasing(sim)
    set_clock(sim, head.wake_up_clock, tick_in_week(sim, 0))


@inlined
def _poisson_gap(clock: Record) -> float:
    clock.draws += 1
    return exponential(clock.key, clock.draws)


@inlined
def _set_planned_release(sim: Sim, product: int) -> None:
    source, week = sim.sources[product], sim.task.week
    if not sim.task.poisson:
        whole = sim.whole[week, product]
        place = whole - source.left + source.phase
        source.mark = source.total * place / whole if source.left else math.inf
    time = FOREVER
    if source.mark < source.total:
        while sim.planned[week, product, source.period + 1] <= source.mark:
            source.period += 1
        before = sim.planned[week, product, source.period]
        share = (source.mark - before) / (sim.planned[week, product, source.period + 1] - before)
        periods = 1 if sim.head.week < sim.head.warm_up_weeks else sim.planned.shape[2] - 1
        start = tick_in_week(sim, 0)
        length = tick_in_week(sim, WEEK) - start
        offset = (source.period + share) * (length / periods)
        time = start + min(int(offset + 1e-3), length - 1)
    set_clock(sim, source.clock, time)


@called
def _note_releasing(sim: Sim) -> None:
    """Which products can still send partners to a batch or a minimum run."""
    head, products = sim.head, len(sim.products)
    for index in range(products):
        sim.products[index].releasing = sim.sources[index].total > 0
    for index in range(products, len(sim.sources)):
        if sim.sources[index].left and head.week >= head.warm_up_weeks:
            sim.products[sim.sources[index].product].releasing = True
    head.review, head.draining = True, False
    for index in range(products):
        head.draining |= not sim.products[index].releasing
    head.may_force = head.draining | head.has_min_runs


@inlined
def ring_source(sim: Sim, clock: Record, now: int) -> tuple[int, int]:
    """Release lots. Return the last, which has yet to arrive, and its station or NONE."""
    source, row, station = sim.sources[clock.owner], NONE, NONE
    if source.listed != NONE:
        terms = sim.listed[source.listed]
        source.wafers, source.priority, source.due_in = terms.wafers, terms.priority, terms.due_in
    for _ in range(clock.lots):
        if station != NONE:
            join_queue(sim, station, row, now)
        row = _new_lot(sim, clock.owner, now)
        station = send(sim, row, 0, now)
    source.left -= 1
    if clock.kind == PLAN:
        if sim.task.poisson:
            source.mark += _poisson_gap(clock)
        _set_planned_release(sim, clock.owner)
    else:
        clock.due += draw(clock, clock.distribution)  # not rounded, so that the rate does not drift
        if (source.listed != NONE) & (source.left > 0):
            source.listed += 1
            clock.due = sim.listed[source.listed].at
        time = sim.head.warm_up_weeks * WEEK + rounded(clock.due)
        set_clock(sim, source.clock, time if source.left else FOREVER)
        if not source.left:
            _note_releasing(sim)
    return row, station


@inlined
def _new_lot(sim: Sim, index: int, now: int) -> int:
    head, source = sim.head, sim.sources[index]
    product, row = sim.products[source.product], head.free_row
    if row == NONE:
        row = head.rows_used
        head.rows_used += 1
    else:
        head.free_row = sim.lots[row].next
    lot = sim.lots[row]
    lot.number, lot.source, lot.step = head.lots_made, index, product.first_step
    lot.wafers, lot.priority = source.wafers, source.priority
    lot.released, lot.due = now, now + source.due_in
    lot.key, lot.draws = substream(source.lot_key, source.serial), 0
    lot.scrap_draws = 0
    for note in range(sim.notes.shape[1]):
        sim.notes[row, note] = NONE
    source.serial += 1
    head.lots_made += 1
    head.lots_in_process += 1
    product.wip += 1
    product.released += 1
    product.area -= now
    return int(row)
