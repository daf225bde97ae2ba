"""A machine: one process lives its life, and others make it fail and fall due for maintenance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import simpy

from fabsim.engine import rules
from fabsim.engine.clock import FOREVER, MINUTE, ticks
from fabsim.engine.distributions import SetupDuration, distribution_of, setup_duration
from fabsim.engine.readable.timeline import Alarm, Draws, Process, Turn, rounded
from fabsim.engine.records import MAINTENANCE_ROW, REPAIR_ROW
from fabsim.engine.variates import SETUP_STREAM
from fabsim.fab.products import Step
from fabsim.fab.routes import cascades
from fabsim.fab.stations import Maintenance
from fabsim.runtime.streams import OUTAGES, PROCESS, substream

if TYPE_CHECKING:
    from fabsim.engine.readable.lot import Lot
    from fabsim.engine.readable.station import StationQueue

_NO_SETUP = setup_duration(0)


@dataclass
class Job:
    """Keeps its machine `until` then, the last `work` ticks after the setup. Lots add `tail`."""

    lots: list[Lot]
    until: int
    work: int
    tail: int


@dataclass
class _Counter:
    plan: Maintenance
    draws: Draws
    due: float


class MachineProcess:
    """Machine `number` of its station, and `index` in the fab. Times are in ticks.

    Attributes:
        run_left: Lots that it must still run before it may change its setup.
        absent: It is closed or taken away, and starts no job. If for good, it is `retired`.
        stopped_until: The end of its latest repair or maintenance.
    """

    def __init__(
        self, station: StationQueue, index: int, number: int, down_for: int | None
    ) -> None:
        self.station, self.index, self.number = station, index, number
        self._fab, self._env = station.fab, station.fab.env
        self.state, self._since = "idle" if down_for is None else "down", 0
        self.stopped_until = self.repaired_at = down_for or 0
        self.job: Job | None = None
        self.setup: str | None = None
        self.run_left = self._owed = self._wafers = 0
        self._failed = self.retired = False
        self.absent = number > station.spec.machines
        station.machines.append(self)
        self._leaving: list[Lot] = []
        self._called, self._repaired = self._env.event(), self._env.event()
        self._process_times = Draws(self._fab.key(PROCESS, index))
        self._setup_times = Draws(substream(self._fab.key(PROCESS, index), SETUP_STREAM))
        outages = self._fab.key(OUTAGES, index)
        self._failures = Draws(substream(outages, 0))
        self._life = self._env.process(self._live())
        if station.spec.time_to_failure:
            self._env.process(self._fail())
        self._counters = []
        for position, plan in enumerate(station.spec.maintenance, 1):
            draws = Draws(substream(outages, position))
            due = rules.first_maintenance(plan, number, station.spec.machines, self._fab.zero)
            if plan.every is None:
                self._counters.append(_Counter(plan, draws, due))
            else:
                self._env.process(self._follow_calendar(plan, draws, int(due), position))

    def _live(self) -> Process:
        """Outages that coincide are served one after another, a failure first."""
        if self.state == "down":
            yield from self._be_down()
        while True:
            if self._failed:
                yield from self._repair()
            elif self.job:
                yield from self._work(self.job)
            elif self._owed:
                self.enter("maintenance")
                self.stopped_until, self._owed = self._fab.now + self._owed, 0
                self._fab.trace_outage(self, MAINTENANCE_ROW)
                yield Alarm(self._env, self.stopped_until, Turn.MACHINE, self.index)
            elif self.absent:
                self.enter("closed")
                self._called = self._env.event()
                yield self._called
            else:
                self.enter("idle")
                self._called = self._env.event()
                self.station.idle.append(self)
                self.station.wake()
                yield self._called

    def enter(self, state: str) -> None:
        """Book the time since the last change. A tool is busy while it holds any lot."""
        booked = "busy" if self._is_free and self._leaving else self.state
        self.station.sums[booked] += self._fab.now - self._since
        self.state, self._since = state, self._fab.now

    @property
    def _is_free(self) -> bool:
        return self.state in ("idle", "closed")

    def set_absent(self, absent: bool) -> None:
        changed, self.absent = absent != self.absent, absent
        if changed and self._is_free:
            self._call()

    def _call(self) -> None:
        if self.state == "idle":
            self.station.idle.remove(self)
        self._called.succeed()

    def changes_setup(self, step: Step) -> bool:
        return step.setup is not None and step.setup != self.setup

    def setup_time(self, step: Step) -> int:
        """The mean time of the setup that `step` needs now."""
        return self._setup_for(step).mean

    def _setup_for(self, step: Step) -> SetupDuration:
        if not (self.changes_setup(step) or step.setup_always):
            return _NO_SETUP
        if step.setup_time is not None:
            return setup_duration(step.setup_time)
        table = self._fab.setups
        return table.get((self.setup, step.setup), table.get((None, step.setup), _NO_SETUP))

    def start(self, lots: list[Lot]) -> None:
        """Take a job. The first lot's step gives its setup, and the longest step its time."""
        step = lots[0].current.step
        setup = self._setup_times.ticks(self._setup_for(step).distribution)
        gap, held = self._times(max(lots, key=lambda lot: lot.current.mean_time))
        if self.changes_setup(step):
            runs = {run.setup: run.lots for run in self.station.spec.min_runs}
            self.setup, self.run_left = step.setup, runs.get(step.setup or "", 0)
        self.run_left = max(self.run_left - len(lots), 0)
        now, spec = self._fab.now, self.station.spec
        begins = now if spec.overlap_setups and cascades(step) else now + setup
        leaves = now + setup + held
        until = max(begins + gap, self._slot_is_free(leaves))
        self.job = Job(lots, until, until - begins, leaves - until)
        for lot in lots:
            lot.start_on(self, setup)
        self._count_wafers(sum(lot.wafers for lot in lots))
        self._call()

    def _slot_is_free(self, leaves: int) -> int:
        """When there is room for another lot, if the one that starts now `leaves` then."""
        slots = self.station.spec.slots
        exits = sorted([leaves, *(lot.leaves_at for lot in self._leaving)])
        return exits[-slots] if slots and len(exits) >= slots else 0

    def _times(self, lot: Lot) -> tuple[int, int]:
        """From the start of loading until the next lot may follow, and until this one leaves."""
        step, spec = lot.current.step, self.station.spec
        process = self._process_times.span(lot.current.process)
        wafer_gap, lot_gap = (step.wafer_gap or 0.0) * MINUTE, (step.lot_gap or 0.0) * MINUTE
        if step.wafer_gap is not None:
            process += (lot.wafers - 1) * wafer_gap
        elif step.per == "wafer":
            process *= lot.wafers
        held = rounded(process + (spec.load + spec.unload) * MINUTE)
        free = rounded(lot.wafers * wafer_gap + lot_gap) if cascades(step) else held
        return min(free, held), held

    def _work(self, job: Job) -> Process:
        while True:
            try:
                if self._fab.now < job.until - job.work:
                    self.enter("setup")
                    yield Alarm(self._env, job.until - job.work, Turn.MACHINE, self.index)
                self.enter("busy")
                yield Alarm(self._env, job.until, Turn.MACHINE, self.index)
                break
            except simpy.Interrupt:
                yield from self._repair()
        self.job = None
        for lot in job.lots:
            self._leaving.append(lot)
            lot.leaves_at = self._fab.now + job.tail
            lot.processed.succeed()

    def let_go(self, lot: Lot) -> None:
        self.enter(self.state)
        self._leaving.remove(lot)

    def _fail(self) -> Process:
        """Failures follow the clock, busy or idle. A new up time starts when a repair ends."""
        spec = self.station.spec
        later = distribution_of(spec.time_to_failure)
        if self.state == "down":
            yield self._repaired
            up_time = max(self._failures.ticks(later), 1)
        else:
            up_time = self._failures.ticks(
                distribution_of(spec.first_failure or spec.time_to_failure)
            )
        while True:
            yield Alarm(self._env, self._fab.now + up_time, Turn.FAILURE, self.index)
            self._failed = True
            if self._is_free:
                self._call()
            elif self.state != "maintenance":
                self._life.interrupt()
            yield self._repaired
            up_time = max(self._failures.ticks(later), 1)

    def _repair(self) -> Process:
        """Everything in the machine pauses, and resumes afterwards."""
        repair = self._failures.ticks(distribution_of(self.station.spec.time_to_repair))
        self._failed = False
        self.stopped_until = self.repaired_at = self._fab.now + repair
        self._fab.trace_outage(self, REPAIR_ROW)
        if self.job:
            self.job.until += repair
        for lot in self._leaving:
            if lot.leaves_at > self._fab.now:
                lot.leaves_at += repair
        yield from self._be_down()

    def _be_down(self) -> Process:
        self.enter("down")
        yield Alarm(self._env, self.repaired_at, Turn.FAILURE, self.index)
        self._repaired.succeed()
        self._repaired = self._env.event()

    def _follow_calendar(self, plan: Maintenance, draws: Draws, due: int, position: int) -> Process:
        while True:
            yield Alarm(self._env, due, Turn.MAINTENANCE, self.index << 32 | position)
            self._owe(plan, draws)
            if self._is_free and self._owed:
                self._call()
            due += ticks(plan.every or 0)

    def _count_wafers(self, wafers: int) -> None:
        self._wafers += wafers
        for counter in self._counters:
            while counter.due <= self._wafers:
                self._owe(counter.plan, counter.draws)
                counter.due += counter.plan.every_wafers or FOREVER

    def _owe(self, plan: Maintenance, draws: Draws) -> None:
        self._owed = min(self._owed + draws.ticks(distribution_of(plan.duration)), FOREVER)
