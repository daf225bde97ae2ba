"""The order in which a machine would take the lots of its queue, and users' own rules."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fabsim.engine.clock import MINUTE
from fabsim.errors import InputError
from fabsim.fab.routes import lot_minutes

if TYPE_CHECKING:
    from fabsim.engine.readable.lot import Lot
    from fabsim.engine.readable.machine import MachineProcess


@dataclass(frozen=True)
class WaitingLot:
    """What a dispatching rule sees: a lot that an idle machine could take. Times are in minutes.

    Attributes:
        number: Counts lots in their order of release.
        step, machine: From 1, in the route and in the station.
        now, released, arrived, due: From time zero. `released` is NaN if the lot's age is
            unknown, and `due` is inf if it has no due date.
        process_time: The mean time of this step for this lot.
        setup_time: What this machine would need first, on average.
        work_left: The expected processing time from this step to the end of the route.
    """

    number: int
    product: str
    step: int
    station: str
    machine: int
    priority: int
    wafers: int
    now: float
    released: float
    arrived: float
    due: float
    process_time: float
    setup_time: float
    work_left: float


Rule = Callable[[WaitingLot], Any]
"""Gives a number or a tuple of numbers. The least goes first; the lot's number breaks ties."""

_KEYS: dict[str, Callable[[Lot, int], float]] = {
    "priority": lambda lot, setup: -lot.priority,
    "setup": lambda lot, setup: setup,
    "fifo": lambda lot, setup: lot.arrived,
    "critical_ratio": lambda lot, setup: (lot.due - lot.fab.now) / lot.work_left,
    "earliest_due_date": lambda lot, setup: lot.due,
}


def rank(lot: Lot, machine: MachineProcess, setup: int) -> tuple[Any, ...]:
    """The least rank goes first."""
    if lot.fab.rule is None:
        return *(_KEYS[key](lot, setup) for key in machine.station.spec.dispatch), lot.number
    answer = lot.fab.rule(_as_seen_by_rule(lot, machine, setup))
    parts = answer if isinstance(answer, tuple) else (answer,)
    try:
        usable = not any(map(math.isnan, parts))
    except TypeError:
        usable = False
    if not usable:
        raise InputError(
            f"the dispatching rule gave {answer!r} for lot {lot.number} at "
            f"{machine.station.spec.name!r}: return a number or a tuple of numbers, none NaN"
        )
    return parts, lot.number


def _as_seen_by_rule(lot: Lot, machine: MachineProcess, setup: int) -> WaitingLot:
    fab = lot.fab
    return WaitingLot(
        number=lot.number,
        product=fab.spec.products[lot.current.product].name,
        step=lot.index + 1,
        station=machine.station.spec.name,
        machine=machine.number,
        priority=lot.priority,
        wafers=lot.wafers,
        now=fab.minutes(fab.now),
        released=fab.minutes(lot.released),
        arrived=fab.minutes(lot.arrived),
        due=fab.minutes(lot.due),
        process_time=lot_minutes(fab.spec, lot.current.step, lot.wafers),
        setup_time=setup / MINUTE,
        work_left=lot.work_left / MINUTE,
    )
