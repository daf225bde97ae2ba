"""A station's rows as jobs: the lots that one machine processed together."""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabsim.calibration.estimation.routes import RouteEstimates
from fabsim.calibration.estimation.statistics import quantiles
from fabsim.calibration.history import TOLERANCE, Flags, Floats, Ints

_LOADING = 5.0  # minutes over which the lots of one batch may be tracked in or out


@dataclass(frozen=True, eq=False)
class StationJobs:
    """The jobs of a station, by machine and then by start. A visit is one lot's part in a job.

    Attributes:
        operations: The history's codes of the station's operations, which `operation` and
            `visit_operation` index.
        machine: The history's codes.
        operation: Of the job's lots, the one that takes longest.
        lots, wafers: In the job.
        mixed: Whether its lots are at different operations.
        visit_row, visit_job: Each visit's row of the history, and its job.
        visit_left, visit_origin: When the lot left the step before this one in its route, and
            that step's station. NaN and -1 if that row is skipped, missing or faulty.
        missing_share: Of all visits, those that are missing or have no usable times.
    """

    operations: Ints
    machine: Ints
    operation: Ints
    start: Floats
    end: Floats
    lots: Ints
    wafers: Floats
    mixed: Flags
    visit_row: Ints
    visit_job: Ints
    visit_operation: Ints
    visit_left: Floats
    visit_origin: Ints
    missing_share: float

    def __len__(self) -> int:
        return len(self.start)

    @cached_property
    def follows(self) -> Flags:
        """Whether the job before each, in these arrays, ran on the same machine."""
        follows: Flags = np.diff(self.machine, prepend=-1) == 0
        return follows

    @cached_property
    def previous_end(self) -> Floats:
        """Of the machine's job before; infinite for its first."""
        return np.where(self.follows, np.roll(self.end, 1), np.inf)

    @cached_property
    def overlaps(self) -> Flags:
        """Whether each job began before the one ahead of it on its machine had ended."""
        return self.follows & (self.start < self.previous_end - TOLERANCE)

    @property
    def is_batching(self) -> bool:
        """Whether lots share jobs more often than slips of the clock or a cascade explain."""
        return bool((self.lots > 1).sum() >= max(3, 0.01 * len(self), self.overlaps.sum()))


def station_jobs(routes: RouteEstimates, station: int, most: int) -> StationJobs:
    """The jobs in the station's latest `most` rows that were over when the window ends."""
    history, moves = routes.moves.history, routes.moves
    operations = np.flatnonzero(history.operation_station == station)
    rows = history.station_rows[station]
    rows = rows[history.track_out[rows] <= moves.until]
    if len(rows) > most:
        rows = rows[np.argpartition(history.track_in[rows], -most)[-most:]]
    # An export may cut off the jobs that were under way when its window opened.
    rows = rows[history.track_in[rows] > history.start - TOLERANCE]
    usable = history.machine[rows] >= 0
    absent = routes.missing[operations].sum()
    missing_share = absent / max(moves.visits[operations].sum() + absent, 1)
    missing_share += (~usable).sum() / max(len(rows), 1)
    rows = rows[usable]
    rows = rows[np.argsort(history.track_in[rows], kind="stable")]
    start, end, machine = history.track_in[rows], history.track_out[rows], history.machine[rows]
    if not history.machine_names:
        machine = _assign_machines(start, end).astype(np.int32)
    order = np.argsort(machine, kind="stable")
    rows, start, end, machine = rows[order], start[order], end[order], machine[order]

    slack = np.minimum(0.05 * (end - start), _LOADING) + TOLERANCE
    leads = np.diff(machine, prepend=-1) != 0
    leads |= (np.diff(start, prepend=0) > slack) | (np.abs(np.diff(end, prepend=0)) > slack)
    job, first = np.cumsum(leads) - 1, np.flatnonzero(leads)
    operation = np.searchsorted(operations, history.operation[rows])
    mixed = np.bincount(job, operation != operation[first][job], len(first)) > 0
    before = np.maximum(rows - 1, 0)
    here, there = (routes.position[history.operation[at]] for at in (rows, before))
    known = (history.lot[before] == history.lot[rows]) & (history.machine[before] >= 0)
    known &= (there >= 0) & (here == there + 1) & (history.track_out[before] <= start + TOLERANCE)
    return StationJobs(
        operations=operations,
        machine=machine[first].astype(np.int64),
        operation=_longest(operation, end - start, job, first, mixed),
        start=start[first],
        end=np.maximum.reduceat(end, first) if len(first) else end,
        lots=np.bincount(job, minlength=len(first)),
        wafers=np.bincount(job, history.wafers[rows], len(first)).astype(np.float64),
        mixed=mixed,
        visit_row=rows.astype(np.int64),
        visit_job=job,
        visit_operation=operation,
        visit_left=np.where(known, history.track_out[before], np.nan),
        visit_origin=np.where(known, history.operation_station[history.operation[before]], -1),
        missing_share=float(min(missing_share, 0.4)),
    )


def _longest(operation: Ints, time: Floats, job: Ints, first: Ints, mixed: Flags) -> Ints:
    """Each job's operation with the longest time, which unmixed jobs show."""
    if not mixed.any():
        return operation[first]
    count, pure = int(operation.max()) + 1, ~mixed[job]
    own = quantiles(operation[pure], time[pure], count, 0.5)[0]
    own = np.where(np.isnan(own), quantiles(operation, time, count, 0.1)[0], own)
    return operation[np.lexsort((-own[operation], job))[first]]


def _assign_machines(start: Floats, end: Floats) -> Ints:
    """The fewest machines that hold the rows, given by start. Rows with equal times share one."""
    free_at: list[tuple[float, int]] = []
    machines: dict[tuple[float, float], int] = {}
    spans = list(zip(start.tolist(), end.tolist(), strict=True))
    for span in dict.fromkeys(spans):
        idle = free_at and free_at[0][0] <= span[0] + TOLERANCE
        machines[span] = heapq.heappop(free_at)[1] if idle else len(free_at)
        heapq.heappush(free_at, (span[1], machines[span]))
    return np.array([machines[span] for span in spans], np.int64)
