"""One station from its jobs: machines, batches, setups, times, outages and hidden losses."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fabsim.calibration.estimation import closed_hours, outages
from fabsim.calibration.estimation.batches import estimate_batches
from fabsim.calibration.estimation.hidden_losses import JobTimeline, estimate_hidden_losses
from fabsim.calibration.estimation.jobs import station_jobs
from fabsim.calibration.estimation.process_times import estimate_process_times
from fabsim.calibration.estimation.queue_rules import find_dedications, find_holds
from fabsim.calibration.estimation.routes import RouteEstimates
from fabsim.calibration.estimation.setups import estimate_setups, prefers_setup, wakes_longest_idle
from fabsim.calibration.estimation.statistics import rounded, time_of
from fabsim.calibration.estimation.transport import TransportEstimates
from fabsim.calibration.findings import Findings, listing
from fabsim.calibration.history import TOLERANCE, Flags, Floats, Ints
from fabsim.calibration.reading.tool_states import StateLog
from fabsim.fab.distributions import Distribution
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.fab.stations import Maintenance, MinRun, Station

MAX_ROWS = 400_000  # of one station; its latest are used
_MOST_DOWN = 0.9


@dataclass(frozen=True, eq=False)
class FabContext:
    """What is known of the whole fab before its stations are estimated.

    Attributes:
        closed: The fab's closed half hours of the week.
        wafers: By product, the usual lot size.
    """

    routes: RouteEstimates
    transport: TransportEstimates
    log: StateLog
    closed: Flags
    wafers: Ints
    findings: Findings


@dataclass(frozen=True, eq=False)
class StationEstimates:
    """A station, the fields of each of its operations' `Step`, and a comment for the fab file.

    Attributes:
        machines: The history's codes of those that count, in the order of their numbers.
        hold_minutes: Spent by lots on hold before it.
    """

    station: Station
    steps: dict[int, dict[str, Any]]
    machines: list[int]
    comment: str
    hold_minutes: float


def estimate_station(context: FabContext, station: int) -> StationEstimates:
    return _StationFit(context, station).estimates()


class _StationFit:
    def __init__(self, context: FabContext, station: int) -> None:
        self._context, self._index, self._findings = context, station, context.findings
        self._history = history = context.routes.moves.history
        self._until, self._name = context.routes.moves.until, history.stations[station]
        self._jobs = jobs = station_jobs(context.routes, station, MAX_ROWS)
        self._machines = self._machines_in_use()
        self._log = context.log.take(np.isin(context.log.machine, self._machines))
        arrived = jobs.visit_left + context.transport.longest
        self._closed = context.closed | self._own_closed_hours(arrived)
        self._later = find_dedications(jobs, context.routes)
        self._dedicated = np.isin(np.arange(len(jobs.operations)), self._later)
        came, started = self._open(arrived), self._open(jobs.start)[jobs.visit_job]
        self._held = find_holds(jobs, came, started, self._dedicated)
        self._hold_minutes = float((started - came)[self._held].sum())
        arrived[self._held] = np.nan
        self._batches = estimate_batches(jobs, arrived)
        self._ready = self._ready_times(arrived)
        failures = self._log.take(~self._log.planned)
        repairs = outages.time_stopped(failures, jobs.machine, jobs.start, jobs.end)
        duration = (jobs.end - jobs.start - repairs).clip(0)
        self._setups = estimate_setups(jobs, duration)
        self._times = estimate_process_times(jobs, duration, self._setups, self._ready)
        self._sizes = context.wafers[history.operation_product[jobs.operations]]
        self._wafers = np.where(jobs.wafers, jobs.wafers, jobs.lots * self._sizes[jobs.operation])

    def _open(self, times: Floats) -> Floats:
        return closed_hours.open_time(times, self._closed)

    def _machines_in_use(self) -> list[int]:
        """Leave out a name with next to no jobs, and a machine that has long been silent."""
        jobs, names = self._jobs, self._history.machine_names
        codes, first, counts = np.unique(jobs.machine, return_index=True, return_counts=True)
        if len(codes) < 2 or not names:
            return list(codes.tolist())
        began, ended = jobs.start[first], jobs.end[first + counts - 1]
        silent = ended.max() - ended
        due = counts * silent / np.maximum(ended - began, MINUTES_PER_WEEK)
        retired = (silent > max(0.2 * np.ptp(jobs.start), 2 * MINUTES_PER_WEEK)) & (due > 30)
        unused = retired | (counts < 0.02 * np.median(counts))
        examples = listing(f"{names[code]} of {self._name}" for code in codes[unused])
        self._findings.count("unused_machines", unused.sum(), examples)
        return sorted(codes[~unused].tolist(), key=lambda code: (len(names[code]), names[code]))

    def _own_closed_hours(self, arrived: Floats) -> Flags:
        """Hours without starts count only if lots came in them, and no logged stop explains it."""
        jobs, log = self._jobs, self._log
        weeks = np.ptp(jobs.start) / MINUTES_PER_WEEK if len(jobs) else 0.0
        closed = closed_hours.find_closed([jobs.start], weeks)
        waited = arrived < jobs.start[jobs.visit_job] - closed_hours.SLOT
        came, stops = map(closed_hours.slot_of, (arrived[waited], log.start[log.planned]))
        for slots in closed_hours.stretches(closed):
            own = slots[~self._context.closed[slots]]
            planned = np.isin(stops, np.append(own, own[:1] - 1)).sum() > weeks / 2
            closed[slots] = len(own) > 2 and np.isin(came, own).sum() >= weeks and not planned
        return closed

    def _ready_times(self, arrived: Floats) -> Floats:
        """By job, when as many of its lots had surely come as its batch needs."""
        jobs = self._jobs
        came: Floats = np.fmin(arrived, jobs.start[jobs.visit_job])
        if not jobs.is_batching:
            return came.take(np.cumsum(jobs.lots) - jobs.lots)
        least = np.array([batch.min if batch else 1 for batch in self._batches.limits])
        needed, came = least[jobs.operation], came[np.lexsort((came, jobs.visit_job))]
        enough = came[np.cumsum(jobs.lots) - jobs.lots + np.minimum(needed, jobs.lots) - 1]
        return np.where(jobs.lots >= needed, enough, jobs.start)

    def estimates(self) -> StationEstimates:
        jobs, times, machines = self._jobs, self._times, max(len(self._machines), 1)
        timeline = JobTimeline(
            jobs.machine,
            ready=self._open(self._ready),
            start=self._open(jobs.start),
            free=self._open(times.free),
            dedicated=self._dedicated[jobs.operation],
            in_run=self._setups.in_run,
            single=jobs.lots == 1,
        )
        log = self._log.on_clock(self._open)
        losses = estimate_hidden_losses(
            timeline, partial(outages.time_stopped, log), jobs.missing_share
        )
        fields: dict[str, Any] = self._dispatching()
        failures = outages.failure_times(
            self._log, machines, self._until, times.repairs, times.working
        )
        if failures:
            fields |= {"time_to_failure": failures[0], "time_to_repair": failures[1]}
        plans = outages.logged_maintenance(self._log, jobs, self._wafers, machines, self._until)
        notes = [f"{len(jobs):,} jobs"]
        if jobs.is_batching:
            notes.append(f"{jobs.lots.mean():.2f} lots in a batch")
        if len(self._log.start):
            notes.append(f"{len(self._log.start):,} outages in the log of states")
        if len(times.repairs):
            notes.append(f"{len(times.repairs):,} failures inferred from unusually long jobs")
        if losses.stop_chance:
            # A failure that falls due in a stop prolongs it, in the simulator as in the history.
            alone = 1 / (1 + times.repairs.sum() / max(times.working, 1.0))
            duration = time_of(losses.stop_mean * alone, losses.stop_std * alone)
            every = rounded(max(self._wafers.mean() / losses.stop_chance, 1.0))
            plans.append(Maintenance(duration=duration, every_wafers=every))
            notes.append("the last maintenance plan stands for long idle gaps beside a queue")
        delay = rounded(losses.delay, 3) if losses.delay > TOLERANCE else 0.0
        if delay:
            notes.append("load stands for short idle gaps beside a queue")
        if (self._closed & ~self._context.closed).any():
            fields["closed"] = closed_hours.as_text(self._closed)
        station = Station(
            name=self._name,
            machines=machines,
            maintenance=_within_capacity(plans, failures),
            load=delay,
            slots=times.cascade.slots,
            overlap_setups=times.cascade.overlap_setups,
            location=self._context.transport.location(self._index),
            **fields,
        )
        self._report(losses.occasions, bool(delay or losses.stop_chance))
        comment = "; ".join(notes) + "."
        return StationEstimates(
            station, self._steps(delay), self._machines, comment, self._hold_minutes
        )

    def _dispatching(self) -> dict[str, Any]:
        jobs, setups = self._jobs, self._setups
        fields: dict[str, Any] = {}
        if not setups.changed.any():
            return fields
        if not prefers_setup(jobs, setups, self._ready):
            fields["dispatch"] = ("priority", "fifo")
        if not wakes_longest_idle(jobs, self._times.free):
            fields["wake"] = "least_setup"
        if setups.min_run:
            on_route = self._context.routes.position[jobs.operations] >= 0
            states = np.unique(setups.state[(setups.state >= 0) & on_route]).tolist()
            fields["min_runs"] = [MinRun(setup=self._label(s), lots=setups.min_run) for s in states]
        return fields

    def _label(self, group: int) -> str:
        return f"{self._name} #{group + 1}"

    def _steps(self, delay: float) -> dict[int, dict[str, Any]]:
        jobs, batches, setups = self._jobs, self._batches, self._setups
        position = self._context.routes.position[jobs.operations]
        shared = np.bincount(batches.family[position >= 0], minlength=len(position)) > 1
        steps = {}
        for own in np.flatnonzero(position >= 0).tolist():
            step = {"station": self._name, **self._step_times(own, delay)}
            if batch := batches.limits[own]:
                step["batch"] = batch
                if shared[batches.family[own]]:
                    step["batch_family"] = self._label(batches.family[own])
            if setups.state[own] >= 0:
                step["setup"] = self._label(setups.state[own])
                step["setup_time"] = rounded(setups.time[own], 3)
            if self._later[own] >= 0:
                step["dedicate_step"] = int(position[self._later[own]]) + 1
            steps[int(jobs.operations[own])] = step
        return steps

    def _step_times(self, own: int, delay: float) -> dict[str, Any]:
        process, size = self._times.process[own], self._sizes[own]
        gap = self._times.cascade.gap[own]
        if process is None:
            step = self._history.describe(self._jobs.operations[own])
            self._findings.assume("No job shows the time of these, so it is their station's", step)
            usual = np.median(self._jobs.end - self._jobs.start) if len(self._jobs) else 0.0
            return {"process": time_of(usual, 0.0)}
        if not self._times.per_wafer[own]:
            cascade = {} if np.isnan(gap) else {"lot_gap": rounded(gap + delay, 5)}
            return {"process": process, **cascade}
        if np.isnan(gap):
            return {"process": process, "per": "wafer"}
        first = time_of(size * process.mean - (size - 1) * gap, size * process.std)
        return {"process": first, "per": "wafer", "wafer_gap": rounded(gap + delay / size, 5)}

    def _report(self, occasions: int, has_losses: bool) -> None:
        findings, jobs = self._findings, self._jobs
        if self._held.any() or self._times.left_on_machine:
            holds = self._held.sum() + self._times.left_on_machine
            findings.count("holds", holds, f"first at {self._name}")
        for applies, text in (
            (len(self._times.repairs), "Unusually long jobs were interrupted by failures at"),
            (has_losses, "Idle gaps beside a queue are losses that grow with the work at"),
            (occasions < 20, "Too few queues formed to show hidden losses, so there are none at"),
            (self._batches.never_full, "Some batches never filled, so the largest is the limit at"),
            (
                jobs.is_batching and jobs.overlaps.mean() > 0.05,
                "Batches that overlap on a machine are modelled as one after another at",
            ),
        ):
            if applies:
                findings.assume(text, self._name)


def _within_capacity(
    plans: list[Maintenance], failures: tuple[Distribution, Distribution] | None
) -> tuple[Maintenance, ...]:
    """Space calendar stops out if, with the failures, they would leave the station no time."""
    down = failures[1].mean / (failures[0].mean + failures[1].mean) if failures else 0.0
    planned = sum(plan.duration.mean / plan.every for plan in plans if plan.every)
    stretch = planned / (_MOST_DOWN * (1 - down))
    return tuple(
        plan.model_copy(update={"every": rounded(plan.every * stretch)})
        if plan.every and stretch > 1
        else plan
        for plan in plans
    )
