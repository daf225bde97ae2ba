"""A station: a queue, idle machines, and the choice of which takes what."""

from __future__ import annotations

import itertools
from collections import Counter
from typing import TYPE_CHECKING

from fabsim.engine.availability import CalendarEvent
from fabsim.engine.clock import ticks
from fabsim.engine.readable.ranking import rank
from fabsim.engine.readable.timeline import Alarm, Process, Turn
from fabsim.fab import stations

if TYPE_CHECKING:
    from fabsim.engine.readable.fab import SimPyFab
    from fabsim.engine.readable.lot import Lot
    from fabsim.engine.readable.machine import MachineProcess


class StationQueue:
    """`idle` holds the machines that are up and free, the one idle longest first."""

    def __init__(self, fab: SimPyFab, index: int, spec: stations.Station) -> None:
        self.fab, self.index, self.spec = fab, index, spec
        self.queue: list[Lot] = []
        self.idle: list[MachineProcess] = []
        self.machines: list[MachineProcess] = []
        self._in_service = spec.machines
        self.sums: Counter[str] = Counter()

    def admit(self, lot: Lot) -> None:
        lot.state, lot.arrived, lot.alone = "waiting", self.fab.now, False
        self.queue.append(lot)
        self.wake()
        batch = lot.current.batch
        if batch and batch.max_wait is not None:
            overdue = Alarm(self.fab.env, self.fab.now + ticks(batch.max_wait), Turn.RELEASE)
            overdue.callbacks.append(lambda _: self.wake())

    def follow(self, event: CalendarEvent, order: int) -> Process:
        """Change the number of machines in service, each time that `event` comes round."""
        for time in itertools.count(event.time, event.every):
            yield Alarm(self.fab.env, time, Turn.CALENDAR, order)
            self._in_service += event.change
            for machine in self.machines:
                machine.retired |= machine.number > event.kept
                machine.set_absent(machine.number > self._in_service)
            self.wake()

    def wake(self) -> None:
        self.fab.dispatch_soon(self)

    def dispatch(self) -> None:
        """Start every job that can be started."""
        while choice := self._choose():
            machine, lead = choice
            lots = (
                self._fill_batch(machine, lead, lead.current.batch)
                if lead.current.batch
                else [lead]
            )
            for lot in lots:
                self.queue.remove(lot)
                self.sums["waited"] += self.fab.now - lot.arrived
            machine.start(lots)

    def _choose(self) -> tuple[MachineProcess, Lot] | None:
        """The machine idle longest that can start a job, and the best lot to lead it."""
        for machine in self.idle:
            ranks = {
                lot: rank(lot, machine, machine.setup_time(lot.current.step))
                for lot in self.queue
                if self._can_lead(lot, machine)
            }
            if ranks:
                lead = min(ranks, key=ranks.__getitem__)
                return self._machine_for(lead, machine), lead
        return None

    def _machine_for(self, lot: Lot, longest_idle: MachineProcess) -> MachineProcess:
        if self.spec.wake == "longest_idle":
            return longest_idle
        able = (machine for machine in self.idle if self._can_lead(lot, machine))
        return min(able, key=lambda machine: machine.setup_time(lot.current.step))

    def _can_lead(self, lot: Lot, machine: MachineProcess) -> bool:
        if not lot.may_use(machine) or (
            machine.run_left and machine.changes_setup(lot.current.step)
        ):
            return False
        batch = lot.current.batch
        if batch is None or lot.alone:
            return True
        if batch.max_wait is not None and self.fab.now - lot.arrived >= ticks(batch.max_wait):
            return True
        return _size(batch, self._partners(lot, machine)) >= batch.min

    def _partners(self, lead: Lot, machine: MachineProcess) -> list[Lot]:
        """The waiting lots that could be in a batch with `lead`, itself included."""
        group = lead.current.group
        return [lot for lot in self.queue if lot.current.group is group and lot.may_use(machine)]

    def _fill_batch(self, machine: MachineProcess, lead: Lot, batch: stations.Batch) -> list[Lot]:
        partners, lots = self._partners(lead, machine), [lead]
        self.sums["short_batches"] += lead.alone and _size(batch, partners) < batch.min
        for lot in sorted(partners, key=lambda lot: rank(lot, machine, 0)):
            if lot is not lead and _size(batch, [*lots, lot]) <= batch.max:
                lots.append(lot)
        return lots


def _size(batch: stations.Batch, lots: list[Lot]) -> int:
    return sum(lot.wafers for lot in lots) if batch.unit == "wafers" else len(lots)
