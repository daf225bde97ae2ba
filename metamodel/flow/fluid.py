"""Lots as a fluid that moves from cell to cell, slowed by the queues of shared stations.

A cell holds lots for its own time plus the waits at the stations that it visits. A station's wait
grows while more than its capacity passes through it and shrinks otherwise, so that no station is
overloaded for long. The last axis of every array runs over independent paths, which the compiler
turns into vector instructions.
"""

from typing import Any, NamedTuple

import numpy as np

from fabsim.runtime.compiling import kernel
from metamodel.flow.events import NO_EVENTS, RESUME, STRAIN, WORK, Events
from metamodel.flow.network import Floats, FluidNet, Indices

# No reordering of sums, so a path has the same values in any lane of any block.
VECTORISED: dict[str, Any] = {"_nrt": False, "fastmath": {"contract", "nnan", "nsz"}}
INLINED = {**VECTORISED, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_SETTLING_STEPS = 24
_ZERO, _ONE, _TWO = np.float32(0), np.float32(1), np.float32(2)
_KNEE = np.float32(0.25)
_FEW_LOTS = np.float32(0.25)
_TRACE = np.float32(1e-9)  # keeps an emptying fab clear of slow subnormal numbers
_LONGEST_WAIT = np.float32(1e6)
_STOPPED = np.float32(20)  # the strain above which a station counts as stopped


class Fluid(NamedTuple):
    """The fluid at each instant, and in more detail at some. Times are in intervals.

    Attributes:
        inflow: Shape (products, intervals, paths).
        finished, scrapped: The lots that leave, likewise.
        wip: Shape (products, instants, paths).
        queueing: The waits along the whole route, shape (products, instants, paths).
        zone_wip: Shape (products, zones, rows, paths).
        waits, variances: Of the wait at each watched station, shape (stations, rows, paths).
    """

    inflow: Floats
    finished: Floats
    scrapped: Floats
    wip: Floats
    queueing: Floats
    zone_wip: Floats
    waits: Floats
    variances: Floats


class _State(NamedTuple):
    content: Floats  # by cell
    waits: Floats  # by station
    variances: Floats  # by watched station
    usage: Floats  # by station
    strain: Floats  # by station, usual over present capacity; last, 1 over the fab's open share
    flow: Floats
    queueing: Floats


def run_fluid(
    network: FluidNet,
    zones: int,
    content: Floats,
    inflow: Floats,
    rows: slice,
    events: Events = NO_EVENTS,
) -> Fluid:
    """Run the fluid.

    Args:
        content: Lots at the start, shape (cells, paths).
        inflow: Shape (products, intervals, paths).
        rows: The instants that get the detail.
        events: Changes of capacity, and lots that come off hold.
    """
    products, intervals, paths = inflow.shape
    stations = len(network.light)
    detailed = np.arange(intervals + 1)[rows]
    row_of = np.full(intervals + 1, -1)
    row_of[detailed] = np.arange(len(detailed))

    def zeros(*shape: int) -> Floats:
        return np.zeros((*shape, paths), np.float32)

    fluid = Fluid(
        inflow=inflow,
        finished=zeros(products, intervals),
        scrapped=zeros(products, intervals),
        wip=zeros(products, intervals + 1),
        zone_wip=zeros(products, zones, len(detailed)),
        queueing=zeros(products, intervals + 1),
        waits=zeros(len(network.watched), len(detailed)),
        variances=zeros(len(network.watched), len(detailed)),
    )
    waits, usage = zeros(2, stations)
    variances, strain = zeros(len(network.watched)), zeros(stations + 1) + _ONE
    state = _State(content.copy(), waits, variances, usage, strain, zeros(), zeros())
    _run(network, events, row_of, state, fluid)
    return fluid


@kernel(**VECTORISED)
def _run(network: FluidNet, events: Events, row_of: Indices, state: _State, fluid: Fluid) -> None:
    """Steps up to 0 move no lot: they find the waits that go with the starting content."""
    paths, event = len(state.flow), 0
    for instant in range(1 - _SETTLING_STEPS, fluid.wip.shape[1]):
        while event < len(events.value) and events.interval[event] < instant:
            _apply_event(events, event, state, fluid.inflow)
            event += 1
        at = (instant, row_of[instant] if instant >= 0 else -1)
        if paths == 1:  # as a constant, it lets the compiler drop every innermost loop
            _step(network, state, fluid, at, np.int64(1))  # type: ignore[arg-type]
        else:
            _step(network, state, fluid, at, paths)


@kernel(**INLINED)
def _apply_event(events: Events, event: int, state: _State, inflow: Floats) -> None:
    """Change the state as `Events` describes, in one path or in all."""
    kind, place, value = events.kind[event], events.place[event], events.value[event]
    own = events.path[event]
    for path in range(max(own, 0), own + 1 if own >= 0 else len(state.flow)):
        if kind == RESUME:
            state.content[place, path] += value
        elif kind == STRAIN:
            if place < len(state.waits):  # the queue's work stays, and takes longer or shorter
                wait = state.waits[place, path] * value / state.strain[place, path]
                state.waits[place, path] = max(wait, _least_wait(value))
            state.strain[place, path] = value
        else:
            lots = _ONE if kind == WORK else inflow[kind, events.interval[event], path]
            state.waits[place, path] += value * lots * state.strain[place, path]


@kernel(**INLINED)
def _step(network: FluidNet, state: _State, fluid: Fluid, at: tuple[int, int], paths: int) -> None:
    """One interval: move lots along each route, add up each station's load, update its wait."""
    content, waits, variances, usage, strain, flow, queueing = state
    instant, row = at
    for product in range(len(fluid.wip)):
        if instant > 0:
            for path in range(paths):
                flow[path] = fluid.inflow[product, instant - 1, path] + _TRACE
        for cell in range(network.first_cell[product], network.first_cell[product + 1]):
            _sum_waits(network, cell, waits, queueing, paths)
            time, batch = network.time[cell], network.batch[cell]
            if instant > 0:
                _pass_cell(time, batch, queueing, strain[-1], content[cell], flow, paths)
            else:
                _steady_flow(time, batch, queueing, content[cell], flow)
            for visit in range(network.first_visit[cell], network.first_visit[cell + 1]):
                if network.load[visit] > 0:
                    add_scaled(usage[network.station[visit]], network.load[visit], flow, paths)
            if instant > 0 and network.scrap[cell] > 0:
                add_scaled(fluid.scrapped[product, instant - 1], network.scrap[cell], flow, paths)
                for path in range(paths):
                    flow[path] *= _ONE - network.scrap[cell]
            if instant >= 0:
                wip, waited = fluid.wip[product, instant], fluid.queueing[product, instant]
                add_scaled(wip, _ONE, content[cell], paths)
                add_scaled(waited, _ONE, queueing, paths)
            if row >= 0:
                add_scaled(
                    fluid.zone_wip[product, network.zone[cell], row], _ONE, content[cell], paths
                )
        if instant > 0:
            add_scaled(fluid.finished[product, instant - 1], _ONE, flow, paths)
    for rank, station in enumerate(network.watched):
        _adjust_variance(network, state, station, variances[rank], paths)
    for station in range(len(waits)):
        _adjust_wait(network, state, station, paths)
    if row >= 0:
        for rank, station in enumerate(network.watched):
            add_scaled(fluid.waits[rank, row], _ONE, waits[station], paths)
            add_scaled(fluid.variances[rank, row], _ONE, variances[rank], paths)


@kernel(**INLINED)
def _sum_waits(network: FluidNet, cell: int, waits: Floats, queueing: Floats, paths: int) -> None:
    """The cell's queueing time: Σ over its visits of (times queued) · (the station's wait)."""
    first = network.first_visit[cell]  # every cell has a visit
    weight, wait = network.queues[first], waits[network.station[first]]
    for path in range(paths):
        queueing[path] = weight * wait[path]
    for visit in range(first + 1, network.first_visit[cell + 1]):
        add_scaled(queueing, network.queues[visit], waits[network.station[visit]], paths)


@kernel(**INLINED)
def _stay(time: np.float32, batch: np.float32, lots: np.float32) -> np.float32:
    """A cell's time, which is longer while it has few lots to fill its batches."""
    return time + batch * (_ONE + time) / (lots + _FEW_LOTS) if batch > 0 else time


@kernel(**INLINED)
def _pass_cell(
    time: np.float32,
    batch: np.float32,
    queueing: Floats,
    stretch: Floats,
    content: Floats,
    flow: Floats,
    paths: int,
) -> None:
    """Turn the flow into a cell into the flow out of it, with a mean delay of the cell's time s.

    out = content / max(s, 1) + in · max(1 − s, 0), where s is longer by the factor `stretch` in an
    interval for part of which the fab is closed.
    """
    for path in range(paths):
        held, arriving = content[path], flow[path]
        stay = stretch[path] * _stay(time + queueing[path], batch, held + arriving)
        leaving = held / max(stay, _ONE) + arriving * max(_ONE - stay, _ZERO)
        content[path] = max(held + arriving - leaving, _ZERO)
        flow[path] = leaving


@kernel(**INLINED)
def _steady_flow(
    time: np.float32, batch: np.float32, queueing: Floats, content: Floats, flow: Floats
) -> None:
    """The flow out of a cell by Little's law: its content over its time."""
    for path in range(len(flow)):
        flow[path] = content[path] / _stay(time + queueing[path], batch, content[path])


@kernel(**INLINED)
def _settling(network: FluidNet, station: int, used: np.float32) -> np.float32:
    """c = a u + b u⁵, the station's settled wait times 1 − u."""
    u = min(used, _ONE)
    return np.float32(u * (network.light[station] + network.heavy[station] * (u * u) * (u * u)))


@kernel(**INLINED)
def _least_wait(strain: np.float32) -> np.float32:
    """A station that has stopped holds up even the first lot that comes."""
    return np.float32(0.25) * (strain - _STOPPED)


@kernel(**INLINED)
def _adjust_wait(network: FluidNet, state: _State, station: int, paths: int) -> None:
    """Move the wait towards k c / (1 − u), faster while it is short, and clear the usage.

    w ← (w + g k c) (1 + g (u − 1)⁺) / (1 + g (1 − u)⁺), where k is the station's strain, u its
    utilisation of the capacity that it has now, and g = 1 + h / (1 + 2 h w) for its gain h.
    """
    usage, waits, gain = state.usage[station], state.waits[station], network.gain[station]
    strain, stretch = state.strain[station], state.strain[-1]
    for path in range(paths):
        used, wait = usage[path] * strain[path] * stretch[path], waits[path]
        step = (_ONE + gain / (_ONE + _TWO * gain * wait)) / stretch[path]
        over, under = max(used - _ONE, _ZERO), max(_ONE - used, _ZERO)
        wait += step * strain[path] * _settling(network, station, used)
        wait *= (_ONE + step * over) / (_ONE + step * under)
        waits[path] = min(max(wait + _TRACE, _least_wait(strain[path])), _LONGEST_WAIT)
        usage[path] = _ZERO


@kernel(**INLINED)
def _adjust_variance(
    network: FluidNet, state: _State, station: int, variances: Floats, paths: int
) -> None:
    """Follow the variance of the wait w between replications, for the correction network.

    As in reflected Brownian motion, it grows by 2 c an interval while the queue is hardly ever
    empty, and settles at w².
    """
    usage, waits = state.usage[station], state.waits[station]
    for path in range(paths):
        variance, square = variances[path], waits[path] * waits[path] + _TRACE
        growth = _TWO * _settling(network, station, usage[path]) + _TRACE
        emptying = (_ONE + _KNEE) * variance / (variance + _KNEE * square)
        variances[path] = (variance + growth) * (square / (square + growth * emptying))


@kernel(**INLINED)
def add_scaled(total: Floats, weight: np.float32, values: Floats, paths: int) -> None:
    """total += weight · values."""
    for path in range(paths):
        total[path] += weight * values[path]
