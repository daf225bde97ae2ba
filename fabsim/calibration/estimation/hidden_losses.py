"""Capacity that no record explains: the gaps in which a machine stood idle beside a queue.

A machine that ends a job while a lot waits for it should start again at once. Whether a lot waits
does not depend on whether the machine is about to stop, so these moments are a fair sample of all
ends of jobs, and the share of them that are followed by a stop holds for the others too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fabsim.calibration.history import TOLERANCE, Flags, Floats, Ints

_MIN_OCCASIONS = 20
_THINNINGS = 4


class JobTimeline(NamedTuple):
    """A station's jobs, by machine and then by start, on a clock that stops while it is closed.

    Attributes:
        ready: By when enough of its lots were surely waiting; no later than `start`.
        free: When its machine could have started the next.
        dedicated: Whether only its own machine could have done it.
        in_run: Whether its machine could have started only lots of its own setup.
        single: Whether it is one lot, so that it is lost with one row.
    """

    machine: Ints
    ready: Floats
    start: Floats
    free: Floats
    dedicated: Flags
    in_run: Flags
    single: Flags


Logged = Callable[[Ints, Floats, Floats], Floats]
"""The logged outage time of machines between two instants each."""


@dataclass(frozen=True)
class HiddenLosses:
    """Losses in minutes.

    Attributes:
        delay: The mean of the short gaps, over all jobs.
        stop_chance: The chance that a long stop follows a job.
        stop_mean, stop_std: Of those stops.
        occasions: The ends of jobs with a lot waiting, on which all this rests.
    """

    delay: float = 0.0
    stop_chance: float = 0.0
    stop_mean: float = 0.0
    stop_std: float = 0.0
    occasions: int = 0


def estimate_hidden_losses(jobs: JobTimeline, logged: Logged, missing_share: float) -> HiddenLosses:
    """A missing row looks like a stop. So more jobs are dropped at the same rate, and each moment
    is extrapolated back to none missing: 2 m(observed) − m(thinned) (SIMEX; Cook and Stefanski).
    """
    gaps = _gaps_beside_a_queue(jobs, logged)
    if len(gaps) < _MIN_OCCASIONS:
        return HiddenLosses(occasions=len(gaps))
    long = float(np.clip(1.5 * np.quantile(jobs.free - jobs.start, 0.95), 15, 240))
    moments = _moments(gaps, long)
    if missing_share > 1e-4:
        random, thinned = np.random.default_rng(0), []
        for _ in range(_THINNINGS):
            kept = ~jobs.single | (random.random(len(jobs.start)) >= missing_share)
            fewer = JobTimeline._make(column[kept] for column in jobs)
            thinned.append(_moments(_gaps_beside_a_queue(fewer, logged), long))
        added = (np.mean(thinned, axis=0) - moments).clip(0)
        noise = added * np.sqrt(2 / max(missing_share * len(gaps), 1.0))
        moments = np.where(moments - added > 2 * noise, moments - added, 0.0)
    delay, chance, total, squares = moments.tolist()
    if total <= 0:
        return HiddenLosses(delay, occasions=len(gaps))
    # Queues respond to the sum and the sum of squares, so the noisy count gives way to them.
    weighted_mean = max(squares / total, long)
    mean = min(max(total / chance, long), weighted_mean) if chance else weighted_mean
    std = (mean * (weighted_mean - mean)) ** 0.5
    return HiddenLosses(delay, total / mean, mean, std, len(gaps))


def _moments(gaps: Floats, long: float) -> Floats:
    """Per gap: the short gaps' sum, and the long ones' count, sum and sum of squares."""
    stops = gaps[gaps > long]
    sums = np.array([gaps[gaps <= long].sum(), len(stops), stops.sum(), stops @ stops])
    return np.asarray(sums / max(len(gaps), 1))


def _gaps_beside_a_queue(jobs: JobTimeline, logged: Logged) -> Floats:
    """For each end of a job at which a lot was waiting, the unexplained time to the next start."""
    after = np.flatnonzero((np.diff(jobs.machine) == 0) & ~jobs.in_run[1:]) + 1
    free, start = jobs.free[after - 1], jobs.start[after]
    gap = np.where(start - free > TOLERANCE, start - free, 0.0)
    own = np.minimum(_earliest_dedicated(jobs)[after], jobs.ready[after])
    shared = _SharedQueue(jobs)
    # A lot that another machine took at the same instant was not left waiting.
    waiting = np.minimum(own, shared.earliest_ready(free + TOLERANCE)) < free - TOLERANCE
    to_the_end = np.minimum(own, shared.earliest_ready(start + TOLERANCE)) < start - TOLERANCE
    # Where the queue emptied first, the stop ended between then and the machine's next start.
    seen = np.where(to_the_end, gap, (shared.last_start_before(start) - free).clip(0, gap))
    idle = gap[~waiting & (gap > 0)]
    unseen = (gap - seen - (np.median(idle) if len(idle) else 0.0)).clip(0)
    machine, free, start = jobs.machine[after][waiting], free[waiting], start[waiting]
    seen, unseen = seen[waiting], unseen[waiting]
    explained = logged(machine, free, start) > TOLERANCE
    lost = np.where(explained, seen - logged(machine, free, free + seen), seen + unseen)
    return np.where(lost > TOLERANCE, lost, 0.0)


def _earliest_dedicated(jobs: JobTimeline) -> Floats:
    """For each job, the earliest `ready` of the dedicated jobs from it on, on its machine."""
    if not jobs.dedicated.any():
        return jobs.start
    offset = jobs.machine * (np.ptp(jobs.start) + np.ptp(jobs.ready) + 1)
    ready = np.where(jobs.dedicated, jobs.ready, jobs.start) + offset
    earliest: Floats = np.minimum.accumulate(ready[::-1])[::-1] - offset
    return earliest


class _SharedQueue:
    """The jobs that waited, and that any machine could have taken."""

    def __init__(self, jobs: JobTimeline) -> None:
        waited = np.flatnonzero(~jobs.dedicated & (jobs.ready < jobs.start - TOLERANCE))
        waited = waited[np.argsort(jobs.start[waited])]
        self._starts = jobs.start[waited]
        self._earliest = np.minimum.accumulate(np.append(jobs.ready[waited], np.inf)[::-1])[::-1]

    def earliest_ready(self, moments: Floats) -> Floats:
        """Of the jobs that had not started at each moment."""
        return self._earliest[np.searchsorted(self._starts, moments)]

    def last_start_before(self, moments: Floats) -> Floats:
        return np.append(-np.inf, self._starts)[np.searchsorted(self._starts, moments)]
