"""The event calendar: one timer for each machine, lot and clock, in three tournament trees.

A timer's key is its tick and its slot packed into one integer, so the least key is the next event
with ties already broken. Setting a timer replays its matches up to the root, with no branch that
depends on the data.
"""

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.clock import FOREVER, WEEK, engine_tick
from fabsim.engine.compiled.layout import Sim
from fabsim.engine.compiled.reference import inlined, prefetch

SLOT_BITS = 21
SLOT_MASK = 2**SLOT_BITS - 1
FIRST_LOT_SLOT = 2**17
FIRST_CLOCK_SLOT = FIRST_LOT_SLOT + 2**20
MAX_CLOCKS = 2**SLOT_BITS - FIRST_CLOCK_SLOT
NEVER = 2**63 - 1

_engine_tick = inlined(engine_tick)


def new_timers(size: int, keys: NDArray[np.int64]) -> NDArray[np.int64]:
    """A tree of at least `size` timers, the first of which have `keys`.

    Node 1 is the root, node n has the children 4n to 4n + 3, and the second half are the leaves.
    """
    width = 4 ** max(((size - 1).bit_length() + 1) // 2, 2)
    timers = np.full(2 * width, NEVER)
    timers[width : width + len(keys)] = keys
    while width > 1:
        timers[width // 4 : width // 2] = timers[width : 2 * width].reshape(-1, 4).min(axis=1)
        width //= 4
    return timers


@inlined
def key_of(time: int, slot: int) -> int:
    return min(time, FOREVER) << SLOT_BITS | slot


@inlined
def tick_in_week(sim: Sim, offset: int) -> int:
    """The clock at `offset` ticks after the present week's Monday 00:00."""
    head = sim.head
    return _engine_tick(head.week * WEEK + offset, head.warm_up_weeks * WEEK, head.elapsed)


@inlined
def next_key(sim: Sim) -> int:
    key: int = min(sim.job_timers[1], sim.lot_timers[1], sim.clock_timers[1])
    return key


@inlined
def instant_is_over(sim: Sim, now: int) -> bool:
    return next_key(sim) >> SLOT_BITS > now


@inlined
def look_ahead(sim: Sim) -> None:
    """A large fab outgrows the processor's cache: fetch the next machine and lot early."""
    prefetch(sim.machines[sim.job_timers[1] & SLOT_MASK])
    prefetch(sim.lots[(sim.lot_timers[1] & SLOT_MASK) - FIRST_LOT_SLOT])


@inlined
def _play(timers: NDArray[np.int64], node: int, key: int) -> tuple[int, int]:
    """Match a node's key against its three siblings'. Return the winner and their parent."""
    key = min(min(timers[node ^ 1], timers[node ^ 2], timers[node ^ 3]), key)
    timers[node >> 2] = key
    return key, node >> 2


@inlined
def _set(timers: NDArray[np.int64], leaf: int, key: int) -> None:
    node = (len(timers) >> 1) + leaf
    timers[node] = key
    key, node = _play(timers, node, key)  # every tree has two rounds, and a small fab's no more
    key, node = _play(timers, node, key)
    while node > 1:
        key, node = _play(timers, node, key)


@inlined
def set_job_timer(sim: Sim, machine: int, time: int) -> None:
    _set(sim.job_timers, machine, key_of(time, machine))


@inlined
def set_lot_timer(sim: Sim, lot: int, time: int) -> None:
    _set(sim.lot_timers, lot, key_of(time, FIRST_LOT_SLOT + lot))


@inlined
def set_clock(sim: Sim, clock: int, time: int) -> None:
    _set(sim.clock_timers, clock, key_of(time, FIRST_CLOCK_SLOT + clock))
