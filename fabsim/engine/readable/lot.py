"""A lot, as a process that follows its route."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import simpy

from fabsim.engine import rules
from fabsim.engine.clock import FOREVER, ticks
from fabsim.engine.readable.timeline import Alarm, Draws, Process, Turn
from fabsim.engine.variates import SCRAP_STREAM
from fabsim.runtime.streams import substream

if TYPE_CHECKING:
    from fabsim.engine.readable.fab import SimPyFab
    from fabsim.engine.readable.machine import MachineProcess
    from fabsim.engine.readable.route_steps import RouteStep


@dataclass(eq=False)
class Lot:
    """Times are in ticks.

    Attributes:
        route: Its product's steps; `index` is the one that it travels to, waits for or is in.
        key: Of its random stream.
        hold: It may not go on before then.
        alone: It may start a short batch, because no partner can still come.
        leaves_at: When it will be out of a cascading tool that is free of it already.
        dedications: By index of a later step, the only machine that may do it.
        deadlines: By index of a later step, and of the step that opened each window.
    """

    fab: SimPyFab
    number: int
    source: int
    route: list[RouteStep]
    wafers: int
    priority: int
    released: float
    due: float
    key: int
    index: int = 0
    hold: int = 0
    scrapped: bool = False
    state: Literal["travelling", "waiting", "running"] = "travelling"
    machine: MachineProcess | None = None
    arrived: int = 0
    started: int = 0
    leaves_at: int = 0
    alone: bool = False
    dedications: dict[int, MachineProcess] = field(default_factory=dict)
    deadlines: dict[int, dict[int, int]] = field(default_factory=dict)
    processed: simpy.Event = field(init=False)

    def __post_init__(self) -> None:
        self.processed = self.fab.env.event()
        self.draws, self._scrap_draws = Draws(self.key), Draws(substream(self.key, SCRAP_STREAM))

    @property
    def held_for_good(self) -> bool:
        return self.hold == FOREVER

    @property
    def current(self) -> RouteStep:
        return self.route[self.index]

    @property
    def work_left(self) -> float:
        first_wafer, each_further = self.current.work_left
        return first_wafer + (self.wafers - 1) * each_further

    def may_use(self, machine: MachineProcess, index: int | None = None) -> bool:
        """Whether dedication allows `machine` for the present step, or for step `index`."""
        dedicated = self.dedications.get(self.index if index is None else index, machine)
        return dedicated is machine or dedicated.retired

    def remaining(self) -> int | None:
        """The time that it still needs on its machine, repairs aside."""
        if self.state != "running":
            return None
        if self.machine is None:
            return self.leaves_at - self.fab.now
        job, resumes = self.machine.job, max(self.fab.now, self.machine.repaired_at)
        return (job.until + job.tail if job and self in job.lots else self.leaves_at) - resumes

    def live(self, *, from_snapshot: bool = False) -> Process:
        """A snapshot's lot is at its step already: it is not sampled for it or moved to it."""
        origin = None
        if not from_snapshot:
            self._skip_unsampled_steps()
        if self.hold:
            yield Alarm(self.fab.env, self.hold, Turn.LOT)
        while self.index < len(self.route) and not self.scrapped:
            visit = self.current
            if self.state != "running":
                yield from self._travel(origin)
                visit.station.admit(self)
            yield self.processed
            yield from self._leave_machine()
            self._finish_step()
            origin = visit.station.spec.location
        self.fab.depart(self)

    def _skip_unsampled_steps(self) -> None:
        while self.index < len(self.route):
            sampling = self.current.step.sampling
            if sampling == 1 or self.draws.happens(sampling):
                return
            self.index += 1

    def _travel(self, origin: str | None) -> Process:
        if distribution := self.fab.transports.get((origin, self.current.station.spec.location)):
            yield Alarm(self.fab.env, self.fab.now + self.draws.ticks(distribution), Turn.LOT)

    def _leave_machine(self) -> Process:
        while self.fab.now < self.leaves_at:  # a failure moves `leaves_at` on
            yield Alarm(self.fab.env, self.leaves_at, Turn.LOT)
        if self.machine:
            self.machine.let_go(self)

    def _finish_step(self) -> None:
        visit, step = self.current, self.current.step
        if step.scrap and self._scrap_draws.happens(step.scrap):
            self.scrapped = True
            self.fab.count_step(self, visit)
            return
        if limit := step.queue_limit:
            windows = self.deadlines.setdefault(limit.to_step - 1, {})
            windows[self.index] = self.fab.now + ticks(limit.limit)
        rework = step.rework
        if rework and rework.probability and self.draws.happens(rework.probability):
            self.index = rework.to_step - 1
        else:
            self.index += 1
        self._skip_unsampled_steps()
        self.state, self.processed = "travelling", self.fab.env.event()
        self.fab.count_step(self, visit)

    def start_on(self, machine: MachineProcess, setup: int) -> None:
        """Record the machine for a later step, and close the queue-time windows that end here."""
        now, sums = self.fab.now, self.current.station.sums
        self.state, self.machine, self.started = "running", machine, now
        if later := self.current.step.dedicate_step:
            self.dedications[later - 1] = machine
        spec, closing = self.fab.spec, self.current.step
        for opened, deadline in self.deadlines.pop(self.index, {}).items():
            extra = rules.queue_time_handling(spec, self.route[opened].step, closing)
            extra += setup if spec.queue_time == "between_processing" else 0
            sums["queue_limits"] += 1
            sums["violations"] += now + extra > deadline
