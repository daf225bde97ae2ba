"""The event calendar: one timer for each machine, lot and clock, in three tournament trees.

A timer's key is its tick and its slot packed into one integer, so the least key is the next event
with ties already broken. Setting a timer replays its matches up to the root, with no branch that
depends on the data.
"""

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.clock import FOREVER
from fabsim.engine.compiled.layout import Sim
from fabsim.engine.compiled.reference import inlined

SLOT_BITS = 21
FIRST_LOT_SLOT = 2**17
FIRST_CLOCK_SLOT = FIRST_LOT_SLOT + 2**20
MAX_CLOCKS = 2**SLOT_BITS - FIRST_CLOCK_SLOT
NEVER = 2**63 - 1


def new_timers(size: int, keys: NDArray[np.int64]) -> NDArray[np.int64]:
    """A tree of at least `size` timers, the first of which have `keys`. Node 1 is the root."""
    levels = [np.full(1 << (size - 1).bit_length(), NEVER)]
    levels[0][: len(keys)] = keys
    while len(levels[-1]) > 1:
        levels.append(levels[-1].reshape(-1, 2).min(axis=1))
    return np.concatenate([[NEVER], *reversed(levels)])


@inlined
def key_of(time: int, slot: int) -> int:
    return min(time, FOREVER) << SLOT_BITS | slot


@inlined
def next_key(sim: Sim) -> int:
    key: int = min(sim.job_timers[1], sim.lot_timers[1], sim.clock_timers[1])
    return key


@inlined
def _set(timers: NDArray[np.int64], leaf: int, key: int) -> None:
    node = (len(timers) >> 1) + leaf
    timers[node] = key
    while node > 1:
        key = min(key, timers[node ^ 1])
        node >>= 1
        timers[node] = key


@inlined
def set_job_timer(sim: Sim, machine: int, time: int) -> None:
    _set(sim.job_timers, machine, key_of(time, machine))


@inlined
def set_lot_timer(sim: Sim, lot: int, time: int) -> None:
    _set(sim.lot_timers, lot, key_of(time, FIRST_LOT_SLOT + lot))


@inlined
def set_clock(sim: Sim, clock: int, time: int) -> None:
    _set(sim.clock_timers, clock, key_of(time, FIRST_CLOCK_SLOT + clock))
