"""Failures and maintenance from a log of tool states."""

import numpy as np

from fabsim.calibration.estimation.jobs import StationJobs
from fabsim.calibration.estimation.statistics import fit_time, rounded, time_of
from fabsim.calibration.history import Floats, Ints
from fabsim.calibration.reading.tool_states import StateLog
from fabsim.fab.distributions import Distribution
from fabsim.fab.stations import Maintenance

_MIN_CLUSTER = 4
_CLUSTER_GAP = 1.15  # the ratio of neighbouring durations at which another kind of stop begins
_MAX_PLANS = 4


def time_stopped(log: StateLog, machine: Ints, start: Floats, end: Floats) -> Floats:
    """The logged outage time of each `machine` between its `start` and `end`."""
    if not (len(log.start) and len(start)):
        return np.zeros(len(start))
    # Laid end to end, the machines' time lines need only one cumulative sum.
    low, high = min(start.min(), end.min()), max(start.max(), end.max())

    def laid(machines: Ints, times: Floats) -> Floats:
        return np.asarray(machines * (high - low + 1) + times.clip(low, high) - low)

    stopped = log.machine.astype(np.int64)
    knots = np.column_stack([laid(stopped, log.start), laid(stopped, log.end)])
    total = np.cumsum(knots[:, 1] - knots[:, 0])
    sums = np.column_stack([np.append(0, total[:-1]), total]).ravel()
    before, after = (np.interp(laid(machine, t), knots.ravel(), sums) for t in (start, end))
    return np.asarray(after - before).clip(0)


def failure_times(
    log: StateLog, machines: int, until: float, unlogged: Floats, working: float
) -> tuple[Distribution, Distribution] | None:
    """The times to failure and to repair; None if no machine failed.

    Args:
        unlogged: Repairs that the log lacks, seen in `working` minutes of jobs.
    """
    until = min(until, log.until)
    log = log.take(~log.planned & (log.start < until))
    repairs = (log.end - log.start)[(log.start > log.since) & (log.end <= until)]
    down = (np.minimum(log.end, until) - np.maximum(log.start, log.since)).clip(0).sum()
    up = max(machines * (until - log.since) - down, 1.0)
    if len(repairs):  # so that repairs under way at either end of the window count too
        repairs = repairs * down / repairs.sum()
    rates = np.repeat([1 / up, 1 / max(working, 1.0)], [len(repairs), len(unlogged)])
    if not len(rates):
        return None
    if len(repairs) and len(unlogged):
        both = np.concatenate([repairs, unlogged])
        mean = np.average(both, weights=rates)
        repair = time_of(mean, np.sqrt(np.average((both - mean) ** 2, weights=rates)))
    else:
        repair = fit_time(repairs if len(repairs) else unlogged)
    mean = 1 / rates.sum()
    between = (log.start[1:] - log.end[:-1])[np.diff(log.machine) == 0]
    # The window cuts long up times short, so only a clear departure from chance is believed.
    if len(between) >= 30 and not 0.75 < (variation := between.std() / between.mean()) < 1.3:
        return time_of(mean, variation * mean), repair
    return time_of(mean, mean, "exponential"), repair


def logged_maintenance(
    log: StateLog, jobs: StationJobs, wafers: Floats, machines: int, until: float
) -> list[Maintenance]:
    """A plan for each cluster of durations. `wafers` are each job's.

    Plans go by the count of wafers if that is steadier from stop to stop than the time is.
    """
    until = min(until, log.until)
    log = log.take(log.planned & (log.start > log.since) & (log.end <= until))
    if not len(log.start):
        return []
    duration, cluster = log.end - log.start, _clusters(log.end - log.start)
    span, done = np.ptp(np.append(jobs.start, log.start)) + 1, np.append(0, np.cumsum(wafers))
    job = np.searchsorted(jobs.machine * span + jobs.start, log.machine * span + log.start)
    commonest = cluster == np.bincount(cluster).argmax()
    again = np.diff(log.machine[commonest]) == 0
    by_time, by_count = (np.diff(x[commonest])[again] for x in (log.start, done[job]))
    counted = again.sum() >= _MIN_CLUSTER and _unsteadiness(by_count) < _unsteadiness(by_time)
    wafers_a_minute = wafers.sum() / max(np.ptp(jobs.start), 1.0) if len(jobs) else 0.0
    plans = []
    for kind in np.unique(cluster).tolist():
        own = duration[cluster == kind]
        stops_a_minute = len(own) / (until - log.since)
        if counted:
            every = rounded(max(wafers_a_minute / stops_a_minute, 1.0))
            plans.append(Maintenance(duration=fit_time(own), every_wafers=every))
        else:
            every = rounded(machines / stops_a_minute)
            plans.append(Maintenance(duration=fit_time(own), every=every))
    return plans


def _clusters(duration: Floats) -> Ints:
    """Cut the sorted durations at their widest relative gaps."""
    ordered = np.sort(duration)
    ratios = ordered[1:] / ordered[:-1]
    cuts = [0, len(ordered)]
    for gap in np.argsort(-ratios)[: (ratios > _CLUSTER_GAP).sum()].tolist():
        if len(cuts) <= _MAX_PLANS and min(abs(gap + 1 - cut) for cut in cuts) >= _MIN_CLUSTER:
            cuts.append(gap + 1)
    return np.searchsorted(ordered[sorted(cuts)[1:-1]], duration, side="right")


def _unsteadiness(intervals: Floats) -> float:
    """The median absolute deviation over the median."""
    median = np.median(intervals)
    return float(np.median(np.abs(intervals - median)) / median) if median > 0 else np.inf
