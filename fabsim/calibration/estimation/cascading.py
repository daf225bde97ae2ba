"""Cascading tools, which start a lot before the last one has left."""

from dataclasses import dataclass

import numpy as np

from fabsim.calibration.estimation.jobs import StationJobs
from fabsim.calibration.estimation.statistics import quantiles
from fabsim.calibration.history import TOLERANCE, Flags, Floats

_MIN_EVENTS = 3


@dataclass(frozen=True, eq=False)
class CascadeEstimates:
    """How lots follow each other into a station's machines. Times are in minutes.

    Attributes:
        gap: By operation, the time between starts, a lot or a wafer; NaN if it does not cascade.
        slots, overlap_setups: As in `Station`.
        free: By job, when the next could have followed it; NaN if it does not cascade.
    """

    gap: Floats
    slots: int | None
    overlap_setups: bool
    free: Floats


def estimate_cascade(
    jobs: StationJobs, began: Floats, setup: Floats, scale: Floats, median: Floats, ready: Floats
) -> CascadeEstimates:
    """From the times between a job's start and that of a lot that was waiting.

    Args:
        began, setup: By job, when its work began, and the length of the setup before that.
        scale: By job, its wafers if its time is by the wafer, and else 1.
        median: By operation, its usual time in that unit.
        ready: By job, by when its lots were surely there.
    """
    count, operation = len(jobs.operations), jobs.operation
    overlapped = np.roll(jobs.overlaps, -1)
    if jobs.is_batching or overlapped.sum() < max(_MIN_EVENTS, 0.01 * len(jobs)):
        return CascadeEstimates(np.full(count, np.nan), None, False, np.full(len(jobs), np.nan))
    following = np.where(np.roll(jobs.follows, -1), np.roll(jobs.start, -1), np.inf)
    room = _second_last_exit(jobs)
    at_exit = np.abs(following - room) <= TOLERANCE
    two_slots = at_exit.sum() >= max(_MIN_EVENTS, 10 * (following < room - TOLERANCE).sum())
    # A lot that waited for a slot says nothing of the gap.
    waited = np.roll(jobs.follows & (ready < jobs.start - TOLERANCE), -1) & ~(at_exit & two_slots)
    overlap = _setups_overlap(jobs, following - began, setup, scale, waited)
    began = began - setup * overlap

    interval = (following - began).clip(0) / scale
    usual = quantiles(operation[waited], interval[waited], count, 0.5)[0]
    least = quantiles(operation[overlapped], interval[overlapped], count, 0.1)[0]
    gap = np.where(np.bincount(operation[waited], minlength=count) >= _MIN_EVENTS, usual, least)
    ratio = gap / np.maximum(median, TOLERANCE)
    gap = np.where(np.isnan(gap), np.nanmedian(ratio) * median, gap)
    gap = np.where(gap < 0.97 * median, gap, np.nan)
    free = np.maximum(began + gap[operation] * scale, room if two_slots else -np.inf)
    return CascadeEstimates(gap, 2 if two_slots else None, overlap, free)


def _second_last_exit(jobs: StationJobs) -> Floats:
    """By job, when at most one is left of it and of those before it on its machine."""
    offset = jobs.machine * (jobs.end.max() - jobs.start.min() + 1)
    last_before = np.append(-np.inf, np.maximum.accumulate(jobs.end + offset)[:-1])
    return np.asarray(np.maximum.accumulate(np.minimum(jobs.end + offset, last_before)) - offset)


def _setups_overlap(
    jobs: StationJobs, interval: Floats, setup: Floats, scale: Floats, waited: Flags
) -> bool:
    """Whether the `interval` after a job's work began is shorter by its setup, if it had one."""
    plain = waited & (setup <= TOLERANCE)
    gap = quantiles(jobs.operation[plain], (interval / scale)[plain], len(jobs.operations), 0.5)[0]
    early = gap[jobs.operation] * scale - interval
    known = waited & ~plain & ~np.isnan(early)
    return bool(known.sum() >= _MIN_EVENTS and np.median(early[known] / setup[known]) > 0.5)
