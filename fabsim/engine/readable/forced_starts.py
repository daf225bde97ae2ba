"""Ending a wait for partners once none can still come: short batches and short minimum runs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

if TYPE_CHECKING:
    from fabsim.engine.readable.fab import SimPyFab
    from fabsim.engine.readable.lot import Lot
    from fabsim.engine.readable.machine import MachineProcess
    from fabsim.engine.readable.route_steps import RouteStep


class ForcedStarts:
    """Reviews the idle machines that stand beside waiting lots."""

    def __init__(self, fab: SimPyFab) -> None:
        self._fab = fab
        visits = [visit for route in fab.routes for visit in route]
        may_force = (s.station for s in visits if s.needs_partners or s.station.spec.min_runs)
        self._stations = list(dict.fromkeys(may_force))
        self._awaited: WeakKeyDictionary[Lot | MachineProcess, int] = WeakKeyDictionary()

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
                if lot.current.needs_partners and not (lot.alone or self._batch_can_grow(lot)):
                    lot.alone = True
                    station.wake()

    def _any_lot(self, waiter: Lot | MachineProcess, is_coming: Callable[[Lot], bool]) -> bool:
        """Search the fab, but first ask the lot that was coming last time."""
        lots = self._fab.in_process
        if (last := lots.get(self._awaited.get(waiter, -1))) and is_coming(last):
            return True
        found = next(filter(is_coming, lots.values()), None)
        if found:
            self._awaited[waiter] = found.number
        return found is not None

    def _run_can_go_on(self, machine: MachineProcess) -> bool:
        for route, releasing in zip(self._fab.routes, self._fab.releasing, strict=True):
            gate = route[0].gate
            if releasing and gate is not None and _continues_run(route[gate], machine):
                return True
        return self._any_lot(machine, partial(_comes_to_run, machine))

    def _batch_can_grow(self, lot: Lot) -> bool:
        group = lot.current.group
        if any(visit.step.sampling and self._fab.releasing[visit.product] for visit in group):
            return True
        return self._any_lot(lot, partial(_comes_to_batch, lot.current))


def _continues_run(visit: RouteStep, machine: MachineProcess) -> bool:
    return visit.station is machine.station and visit.step.setup == machine.setup


def _comes_to_run(machine: MachineProcess, lot: Lot) -> bool:
    """A lot with another gate to pass does not count: this very machine may be holding it up."""
    ahead = lot.index + (lot.state == "running")
    gate = lot.route[ahead].gate if ahead < len(lot.route) else None
    # Only a snapshot puts a lot at a step that is never sampled, and so is no gate.
    held = lot.state == "waiting" and (gate == lot.index or not lot.current.step.sampling)
    if gate is None or held or lot.held_for_good:
        return False
    return _continues_run(lot.route[gate], machine) and lot.may_use(machine, gate)


def _comes_to_batch(waiting_at: RouteStep, lot: Lot) -> bool:
    """Batches that mix steps could wait for each other, so they count on no lot that is held."""
    here = lot.current
    held = lot.state == "waiting" and here.needs_partners and here.station.idle
    if lot.held_for_good or (held and waiting_at.mixes):
        return False
    ahead = lot.index + (lot.state != "travelling")
    return any(
        visit.product == here.product and visit.index >= ahead and visit.step.sampling
        for visit in waiting_at.group
    )
