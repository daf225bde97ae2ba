"""Lots as a fluid that moves from cell to cell, slowed by the queues of shared stations.

A cell holds lots for its own time plus the waits at the stations that it visits. A station's wait
grows while more than its capacity passes through it and shrinks otherwise, so that no station is
overloaded for long. The last axis of every array runs over independent paths, which the compiler
turns into vector instructions.
"""

from typing import NamedTuple

import numpy as np

from fabsim.compiling import kernel
from metamodel.flow.network import Floats, Network

_SETTLING_STEPS = 24
_ZERO, _ONE, _TWO = np.float32(0), np.float32(1), np.float32(2)
_FEW_LOTS = np.float32(0.25)
_TRACE = np.float32(1e-9)  # keeps an emptying fab clear of slow subnormal numbers
_LONGEST_WAIT = np.float32(1e6)
_OPTIONS = {"_nrt": False, "fastmath": {"contract", "nnan", "nsz"}}
_INNER = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class Fluid(NamedTuple):
    """The fluid at each instant. Times are in intervals.

    Attributes:
        wip: Shape (products, zones, instants, paths).
        queueing: The waits along the whole route, shape (products, instants, paths).
        waits: At the watched stations, shape (stations, instants, paths).
    """

    wip: Floats
    queueing: Floats
    waits: Floats


def run_fluid(
    network: Network, zones: int, content: Floats, releases: Floats, outages: Floats | None = None
) -> Fluid:
    """Run the fluid.

    Args:
        content: Lots at the start, shape (cells, paths).
        releases: Shape (products, intervals, paths).
        outages: The share of each station's machines that is down in the first intervals, shape
            (intervals, stations).
    """
    products, intervals, paths = releases.shape
    stations = len(network.light)
    if outages is None:
        outages = np.zeros((0, stations), np.float32)
    fluid = Fluid(
        np.zeros((products, zones, intervals + 1, paths), np.float32),
        np.zeros((products, intervals + 1, paths), np.float32),
        np.zeros((len(network.watched), intervals + 1, paths), np.float32),
    )
    waits, usage = np.zeros((2, stations, paths), np.float32)
    scratch = np.zeros((2, paths), np.float32)
    _run(network, content.copy(), releases, outages, waits, usage, scratch, fluid)
    return fluid


@kernel(**_OPTIONS)
def _run(
    network: Network,
    content: Floats,
    releases: Floats,
    outages: Floats,
    waits: Floats,
    usage: Floats,
    scratch: Floats,
    fluid: Fluid,
) -> None:
    """Steps up to 0 move no lot: they find the waits that go with the starting content."""
    flow, queueing = scratch[0], scratch[1]
    paths = len(flow)
    for instant in range(1 - _SETTLING_STEPS, releases.shape[1] + 1):
        for product in range(len(releases)):
            if instant > 0:
                for path in range(paths):
                    flow[path] = releases[product, instant - 1, path] + _TRACE
            for cell in range(network.first_cell[product], network.first_cell[product + 1]):
                _sum_waits(network, cell, waits, queueing)
                time, batch = network.time[cell], network.batch[cell]
                if instant > 0:
                    _pass_cell(time, batch, queueing, content[cell], flow)
                else:
                    _steady_flow(time, batch, queueing, content[cell], flow)
                for visit in range(network.first_visit[cell], network.first_visit[cell + 1]):
                    if network.load[visit] > 0:
                        _add(usage[network.station[visit]], network.load[visit], flow)
                if instant >= 0:
                    _add(fluid.wip[product, network.zone[cell], instant], _ONE, content[cell])
                    _add(fluid.queueing[product, instant], _ONE, queueing)
        for station in range(len(waits)):
            down = outages[instant - 1, station] if 0 < instant <= len(outages) else _ZERO
            _adjust_wait(network, station, _ONE / (_ONE - down), usage[station], waits[station])
        if instant >= 0:
            for rank in range(len(network.watched)):
                _add(fluid.waits[rank, instant], _ONE, waits[network.watched[rank]])


@kernel(**_INNER, forceinline=True)
def _add(total: Floats, weight: np.float32, values: Floats) -> None:
    for path in range(len(total)):
        total[path] += weight * values[path]


@kernel(**_INNER, forceinline=True)
def _sum_waits(network: Network, cell: int, waits: Floats, queueing: Floats) -> None:
    first = network.first_visit[cell]  # every cell has a visit
    weight, wait = network.queues[first], waits[network.station[first]]
    for path in range(len(queueing)):
        queueing[path] = weight * wait[path]
    for visit in range(first + 1, network.first_visit[cell + 1]):
        _add(queueing, network.queues[visit], waits[network.station[visit]])


@kernel(**_INNER, forceinline=True)
def _stay(time: np.float32, batch: np.float32, lots: np.float32) -> np.float32:
    """A cell's time, which is longer while it has few lots to fill its batches."""
    return time * (_ONE + batch / (lots + _FEW_LOTS))


@kernel(**_INNER, forceinline=True)
def _pass_cell(
    time: np.float32, batch: np.float32, queueing: Floats, content: Floats, flow: Floats
) -> None:
    """Turn the flow into a cell into the flow out of it, with a mean delay of the cell's time."""
    for path in range(len(flow)):
        held, arriving = content[path], flow[path]
        stay = _stay(time + queueing[path], batch, held + arriving)
        leaving = held / max(stay, _ONE) + arriving * max(_ONE - stay, _ZERO)
        content[path] = max(held + arriving - leaving, _ZERO)
        flow[path] = leaving


@kernel(**_INNER, forceinline=True)
def _steady_flow(
    time: np.float32, batch: np.float32, queueing: Floats, content: Floats, flow: Floats
) -> None:
    """Little's law."""
    for path in range(len(flow)):
        flow[path] = content[path] / _stay(time + queueing[path], batch, content[path])


@kernel(**_INNER, forceinline=True)
def _adjust_wait(
    network: Network, station: int, strain: np.float32, usage: Floats, waits: Floats
) -> None:
    """One step of w ← u w + a u + b u⁵, which is hastened while w is short; clears `usage`."""
    light, heavy, haste = network.light[station], network.heavy[station], network.haste[station]
    for path in range(len(waits)):
        used, wait = usage[path] * strain, waits[path]
        gain = _ONE + haste / (_ONE + _TWO * haste * wait)
        excess = gain * (used - _ONE)
        growth = excess + np.sqrt(_ONE + excess * excess)  # about 1 + excess, but positive
        capped = min(used, _ONE)
        square = capped * capped
        fresh = gain * capped * (light + heavy * square * square)
        waits[path] = min(growth * wait + fresh + _TRACE, _LONGEST_WAIT)
        usage[path] = _ZERO
