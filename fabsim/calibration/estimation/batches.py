"""Batch limits, and the steps that share batches."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fabsim.calibration.estimation.jobs import StationJobs
from fabsim.calibration.estimation.statistics import members, rounded, too_many
from fabsim.calibration.history import TOLERANCE, Flags, Floats, Ints
from fabsim.fab.stations import Batch

_MIN_EVENTS = 3


@dataclass(frozen=True, eq=False)
class BatchEstimates:
    """By operation of a station.

    Attributes:
        limits: None if its lots run alone.
        family: Equal for operations whose lots share batches.
        never_full: Whether some `max` is only the largest batch seen, with no lot left behind.
    """

    limits: list[Batch | None]
    family: Ints
    never_full: bool


def linked(first: Ints, second: Ints, count: int) -> Ints:
    """The connected groups of `count` items, in which each `first` is linked to its `second`."""
    graph = coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def estimate_batches(jobs: StationJobs, arrived: Floats) -> BatchEstimates:
    """`arrived` is the time by which each visit's lot was surely there; NaN if unknown."""
    count = len(jobs.operations)
    if not jobs.is_batching:
        return BatchEstimates([None] * count, np.arange(count), False)
    pairs, times = np.unique(
        jobs.operation[jobs.visit_job] * count + jobs.visit_operation, return_counts=True
    )
    family = linked(*np.divmod(pairs[times > 1], count), count)
    groups = int(family.max()) + 1
    found = [
        _Batches(jobs, own, visits, arrived)
        for own, visits in zip(
            members(family[jobs.operation], groups),
            members(family[jobs.visit_operation], groups),
            strict=True,
        )
    ]
    # A rule that seldom binds shows at few steps, so the others take the station's if they agree.
    minima = [batches.least for batches in found if batches.least]
    waits = [batches.max_wait for batches in found if batches.max_wait]
    usual_least = min(minima, default=1)
    usual_wait = rounded(float(np.median(waits)), 3) if waits else None
    limits = [batches.limits(usual_least, usual_wait) for batches in found]
    never_full = any(batches.largest is None and len(batches.sizes) for batches in found)
    return BatchEstimates([limits[group] for group in family], family, never_full)


class _Batches:
    """The jobs `own` of one batch family, and the limits that they show: None where they do not.

    Where an idle machine let a lot wait and then started as another came, the minimum was just
    met. Where it started a smaller batch with no lot coming, the longest wait had run out.
    """

    def __init__(self, jobs: StationJobs, own: Ints, visits: Ints, arrived: Floats) -> None:
        self._jobs, self.sizes, self._start = jobs, jobs.lots[own], jobs.start[own]
        job, came = np.searchsorted(own, jobs.visit_job[visits]), arrived[visits]
        inside = np.append(own, -1)[job] == jobs.visit_job[visits]
        job, came = job[inside], came[inside]
        self._first, last = np.full(len(own), np.inf), np.full(len(own), -np.inf)
        np.fmin.at(self._first, job, came)
        np.fmax.at(last, job, came)
        self._idle_since = jobs.previous_end[own]
        self._idle = self._idle_since < self._start - TOLERANCE
        self._on_arrival = self._idle & (last >= self._start - TOLERANCE)
        self.least = self._least(np.bincount(job, np.isnan(came), len(own)) > 0)
        self.max_wait = self._max_wait(self.least or 1)
        self.largest = self._largest(came, self._start[job])

    def limits(self, usual_least: int, usual_wait: float | None) -> Batch | None:
        largest = self.largest or int(self._jobs.lots.max())
        least, max_wait = self.least, self.max_wait
        if least is None:
            max_wait = self._max_wait(usual_least)
            least = usual_least if max_wait or not self._often_below(usual_least) else 1
        if least > 1 and max_wait is None and usual_wait is not None:
            overdue = np.maximum(self._first + 1.05 * usual_wait, self._idle_since) < self._start
            max_wait = None if too_many(overdue.sum(), len(overdue), 0.02) else usual_wait
        batch = Batch(min=min(least, largest), max=largest, max_wait=max_wait)
        return batch if largest > 1 else None

    def _least(self, unknown: Flags) -> int | None:
        """`unknown` marks the jobs with a lot whose arrival is not known."""
        on_arrival, may_be = self._on_arrival, self._on_arrival | (self._idle & unknown)
        held_back = may_be & (self._first < self._start - TOLERANCE)
        if np.isinf(self._first).all():  # the route's first step, where arrivals are not seen
            on_arrival = held_back = self._idle
        if held_back.sum() < max(_MIN_EVENTS, 0.05 * may_be.sum()):
            return None
        counts = np.bincount(self.sizes[on_arrival | held_back])
        # A batch of k lots lacks a row k times as often as a single lot does.
        slips = 0.05 + 2 * self._jobs.missing_share * np.arange(1, len(counts) + 1)
        return int(np.argmax(counts.cumsum() > np.minimum(slips, 0.5) * counts.sum()))

    def _often_below(self, least: int) -> bool:
        by_slips = min(0.002 + 1.5 * least * self._jobs.missing_share, 1.0)
        return bool(too_many((self.sizes < least).sum(), len(self.sizes), by_slips))

    def _max_wait(self, least: int) -> float | None:
        short = (self.sizes < least) & self._idle
        timed_out = short & ~self._on_arrival & np.isfinite(self._first)
        waits = (self._start - self._first)[timed_out]
        if len(waits) < _MIN_EVENTS:
            return None
        # Lost rows make batches look short too, but after waits of any length.
        median = float(np.median(waits))
        alike = (np.abs(waits - median) <= 0.01 * median).sum() >= max(_MIN_EVENTS, len(waits) / 2)
        believed = alike and (self._start - self._first > 1.05 * median)[self._idle].mean() < 0.1
        if self._often_below(least):
            believed = timed_out.sum() > short.sum() / 2
        return rounded(median, 3) if believed else None

    def _largest(self, arrived: Floats, started: Floats) -> int | None:
        """Batches leave lots behind at their limit, or pile up at it."""
        if not len(self.sizes):
            return None
        waited = arrived < started
        came = np.searchsorted(np.sort(arrived[waited]), self._start - TOLERANCE)
        full = self.sizes[came > np.searchsorted(np.sort(started[waited]), self._start + TOLERANCE)]
        counts, most = np.bincount(self.sizes), int(self.sizes.max())
        if len(full):
            usual = int(np.bincount(full).argmax())
            if len(full) >= _MIN_EVENTS or usual == most:
                return usual if counts[usual + 1 :].sum() < 0.01 * len(self.sizes) else most
        piled_up = most > (self.least or 1) and counts[-1] >= max(counts[-2], 10)
        return most if piled_up else None
