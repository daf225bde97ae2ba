"""Ending a wait for partners once none can still come: short batches and short minimum runs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

if TYPE_CHECKING:
    from fabsim.engine.readable.fab import SimPyFab
    from fabsim.engine.readable.lot import Lot
    from fabsim.engine.readable.machine import Machine
    from fabsim.engine.readable.route_steps import Stop


class Holds:
    """Reviews the idle machines that stand beside waiting lots."""

    def __init__(self, fab: SimPyFab) -> None:
        self._fab = fab
        stops = [stop for route in fab.routes for stop in route]
        holding = (s.station for s in stops if s.needs_partners or s.station.spec.min_runs)
        self._stations = list(dict.fromkeys(holding))
        self._awaited: WeakKeyDictionary[Lot | Machine, int] = WeakKeyDictionary()

    def review(self) -> None:
        for station in self._stations:
            if not (station.queue and station.idle):
                continue
            for machine in station.idle:
                if machine.run_left and not self._run_can_go_on(machine):
                    machine.run_left = 0
                    station.wake()
            if all(self._fab.releasing):
                continue
            for lot in station.queue:
                if lot.stop.needs_partners and not (lot.alone or self._batch_can_grow(lot)):
                    lot.alone = True
                    station.wake()

    def _any_lot(self, waiter: Lot | Machine, is_coming: Callable[[Lot], bool]) -> bool:
        """Search the fab, but first ask the lot that was coming last time."""
        lots = self._fab.in_process
        if (last := lots.get(self._awaited.get(waiter, -1))) and is_coming(last):
            return True
        found = next(filter(is_coming, lots.values()), None)
        if found:
            self._awaited[waiter] = found.number
        return found is not None

    def _run_can_go_on(self, machine: Machine) -> bool:
        for route, releasing in zip(self._fab.routes, self._fab.releasing, strict=True):
            gate = route[0].gate
            if releasing and gate is not None and _continues_run(route[gate], machine):
                return True
        return self._any_lot(machine, partial(_comes_to_run, machine))

    def _batch_can_grow(self, lot: Lot) -> bool:
        group = lot.stop.group
        if any(stop.step.sampling and self._fab.releasing[stop.product] for stop in group):
            return True
        return self._any_lot(lot, partial(_comes_to_batch, lot.stop))


def _continues_run(stop: Stop, machine: Machine) -> bool:
    return stop.station is machine.station and stop.step.setup == machine.setup


def _comes_to_run(machine: Machine, lot: Lot) -> bool:
    """A lot with another gate to pass does not count: this very machine may be holding it up."""
    ahead = lot.index + (lot.state == "running")
    gate = lot.route[ahead].gate if ahead < len(lot.route) else None
    # Only a snapshot puts a lot at a step that is never sampled, and so is no gate.
    held = lot.state == "waiting" and (gate == lot.index or not lot.stop.step.sampling)
    if gate is None or held:
        return False
    return _continues_run(lot.route[gate], machine) and lot.may_use(machine, gate)


def _comes_to_batch(waiting_at: Stop, lot: Lot) -> bool:
    """Batches that mix steps could wait for each other, so they count on no lot that is held."""
    here = lot.stop
    held = lot.state == "waiting" and here.needs_partners and here.station.idle
    if held and waiting_at.batch and waiting_at.batch.mix_steps:
        return False
    ahead = lot.index + (lot.state != "travelling")
    return any(
        stop.product == here.product and stop.index >= ahead and stop.step.sampling
        for stop in waiting_at.group
    )
