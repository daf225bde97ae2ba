"""Process times, and the repairs that stand out from them."""

from dataclasses import dataclass

import numpy as np

from fabsim.calibration.estimation.cascading import CascadeEstimates, estimate_cascade
from fabsim.calibration.estimation.jobs import StationJobs
from fabsim.calibration.estimation.setups import SetupEstimates
from fabsim.calibration.estimation.statistics import fit_time, members, quantiles, upper_fence
from fabsim.calibration.history import TOLERANCE, Flags, Floats
from fabsim.fab.distributions import Distribution

_MIN_SAMPLE = 8  # below it, no job counts as unusually long
_MIN_EVENTS = 3


@dataclass(frozen=True, eq=False)
class ProcessEstimates:
    """The times of a station, in minutes.

    Attributes:
        process, per_wafer: By operation: its time (None if no job shows it), and whether that is
            for one wafer.
        repairs: What failures added to the jobs that they interrupted.
        working: The time of all jobs without repairs, in which a failure would have shown.
        free: By job, when its machine could have started the next.
        left_on_machine: Lots tracked out long after their machine had gone on to other work.
    """

    process: list[Distribution | None]
    per_wafer: Flags
    cascade: CascadeEstimates
    repairs: Floats
    working: float
    free: Floats
    left_on_machine: int


def estimate_process_times(
    jobs: StationJobs, duration: Floats, setups: SetupEstimates, ready: Floats
) -> ProcessEstimates:
    """`duration` is each job's, less known repairs; by `ready` its lots were surely there."""
    count, operation, changed = len(jobs.operations), jobs.operation, setups.changed
    # A missing row can hide a change of state, so a setup never leaves less than the shortest job.
    shortest = quantiles(operation[~changed], duration[~changed], count, 0.01)[0]
    floor = np.minimum(np.nan_to_num(shortest)[operation], duration)
    natural = np.where(changed, np.maximum(duration - setups.time[operation], floor), duration)
    per_wafer = _is_per_wafer(jobs, natural)
    sized = jobs.wafers > 0
    sizes = quantiles(operation[sized], jobs.wafers[sized], count, 0.5)[0]
    scale = np.where(per_wafer[operation], np.where(sized, jobs.wafers, sizes[operation]), 1)
    time = natural / scale
    quartile, median = quantiles(operation, time, count, 0.25, 0.5)
    resolution = 1.0 if np.allclose(duration, np.round(duration), atol=1e-4) else 0.0
    fence = upper_fence(quartile, median)[operation] * scale + resolution
    # Likewise it can hide a setup, which is no failure.
    hidden = ~changed & (natural > fence) & (natural <= fence + setups.time[operation])
    natural = np.where(hidden, np.maximum(natural - setups.time[operation], floor), natural)
    time = natural / scale
    long = (natural > fence) & (np.bincount(operation)[operation] >= _MIN_SAMPLE)
    excess = np.where(long, natural - median[operation] * scale, 0.0)
    forgotten = long & _ran_another(jobs, jobs.end - excess)

    samples = [time[own[~long[own]]] for own in members(operation, count)]
    for other in np.flatnonzero(np.isnan(median)).tolist():  # only ever in mixed batches
        samples[other] = time[jobs.visit_job[jobs.visit_operation == other]]
    work_began = jobs.end - natural + np.where(forgotten, 0.0, excess)
    cascade = estimate_cascade(jobs, work_began, duration - natural, scale, median, ready)
    return ProcessEstimates(
        process=[fit_time(sample) if len(sample) else None for sample in samples],
        per_wafer=per_wafer,
        cascade=cascade,
        repairs=excess[long & ~forgotten],
        working=float((duration - excess).sum()),
        free=np.fmin(cascade.free, work_began + natural - excess),
        left_on_machine=int(jobs.lots[forgotten].sum()),
    )


def _ran_another(jobs: StationJobs, due: Floats) -> Flags:
    """Whether each job's machine did a whole other job between `due` and its end."""
    if not len(jobs):
        return np.zeros(0, bool)
    offset = jobs.machine * (jobs.end.max() - jobs.start.min() + 1)
    other = np.searchsorted(jobs.start + offset, due + offset).clip(0, len(jobs) - 1)
    within = (jobs.start[other] >= due) & (jobs.end[other] < jobs.end - TOLERANCE)
    ran: Flags = within & (jobs.machine[other] == jobs.machine)
    return ran


def _is_per_wafer(jobs: StationJobs, time: Floats) -> Flags:
    """By operation, whether lots of unusual sizes are nearer the usual time a wafer than a lot."""
    count, known = len(jobs.operations), jobs.wafers > 0
    if jobs.is_batching or not known.any() or not np.ptp(jobs.wafers[known]):
        return np.zeros(count, bool)
    operation, wafers, time = jobs.operation[known], jobs.wafers[known], time[known]
    size, by_lot, by_wafer = (
        quantiles(operation, values, count, 0.5)[0][operation]
        for values in (wafers, time, time / wafers)
    )
    odd = np.abs(wafers - size) > 0.1 * size
    nearer = np.abs(time - by_wafer * wafers) < np.abs(time - by_lot)
    votes = np.bincount(operation[odd], np.where(nearer, 1, -1)[odd], count)
    per_wafer: Flags = votes >= _MIN_EVENTS
    return per_wafer
