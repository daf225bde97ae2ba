"""Setups, from jobs that take longer after some steps than after their own."""

from dataclasses import dataclass

import numpy as np

from fabsim.calibration.estimation.batches import linked
from fabsim.calibration.estimation.jobs import StationJobs
from fabsim.calibration.estimation.statistics import quantiles
from fabsim.calibration.history import TOLERANCE, Flags, Floats, Ints

_MIN_PAIRS = 5
_STANDARD_ERRORS = 5.0


@dataclass(frozen=True, eq=False)
class SetupEstimates:
    """The setups of a station.

    Attributes:
        state, time: By operation, the state that it needs (-1 for none) and the change to it.
        before: By job, its machine's state when it began; -1 if unknown.
        changed: By job, whether it began with a setup.
        in_run: By job, whether a minimum run then bound its machine to its state.
        min_run: Lots; 0 if there is no minimum.
    """

    state: Ints
    time: Floats
    before: Ints
    changed: Flags
    in_run: Flags
    min_run: int


def estimate_setups(jobs: StationJobs, duration: Floats) -> SetupEstimates:
    """`duration` is each job's, less the repairs that are known."""
    count, operation = len(jobs.operations), jobs.operation
    quartile = quantiles(operation, duration, count, 0.25)[0]
    previous = np.where(jobs.follows, np.roll(operation, 1), -1)
    origin, target, size, middle, spread = _by_pair(previous, operation, duration, count)
    sure = size >= _MIN_PAIRS
    base, base_size = np.full(count, np.inf), np.full(count, _MIN_PAIRS)
    np.minimum.at(base, target[sure], middle[sure])
    repeat = sure & (origin == target)
    base[target[repeat]], base_size[target[repeat]] = middle[repeat], size[repeat]
    # The quartiles of a normal lie 1.35 σ apart, and its median has a standard error of 1.25 σ/√n.
    sigma = quantiles(np.repeat(target, size), np.repeat(spread, size), count, 0.5)[0] / 1.35
    error = 1.25 * sigma[target] * np.sqrt(1 / size + 1 / base_size[target])
    excess = middle - base[target]
    longer = sure & (excess > _STANDARD_ERRORS * error + 0.02 * middle + TOLERANCE)
    weights = size[longer]
    typical = quantiles(
        np.repeat(target[longer], weights), np.repeat(excess[longer], weights), count, 0.5
    )
    time = np.nan_to_num(typical[0])
    _add_rare_steps(time, base, quartile, np.bincount(operation, minlength=count), target[repeat])

    last = _last_of_kind(jobs, time[operation] > 0)
    previous = np.where((last >= 0) & (time[operation] > 0), operation[last], -1)
    origin, target, size, middle, _ = _by_pair(previous, operation, duration, count)
    shared = (size >= _MIN_PAIRS) & (middle - base[target] < time[target] / 2)
    state = np.where(time > 0, linked(origin[shared], target[shared], count), -1)
    if len(np.unique(state[state >= 0])) < 2:
        state, time = np.full(count, -1), np.zeros(count)
    before = np.where(last >= 0, state[operation[last]], -1)
    changed = (state[operation] >= 0) & (state[operation] != before)
    min_run, in_run = _minimum_run(jobs, changed)
    return SetupEstimates(state, time, before, changed, in_run, min_run)


def _by_pair(
    previous: Ints, operation: Ints, duration: Floats, count: int
) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    """Each pair of successive operations, and its jobs' number, median and interquartile range."""
    known = previous >= 0
    pairs, pair, size = np.unique(
        (previous * count + operation)[known], return_inverse=True, return_counts=True
    )
    low, middle, high = quantiles(pair, duration[known], len(pairs), 0.25, 0.5, 0.75)
    return pairs // count, pairs % count, size, middle, high - low


def _add_rare_steps(time: Floats, base: Floats, low: Floats, jobs: Ints, repeated: Ints) -> None:
    """A step that hardly ever follows itself hides its setup. Give it that of most other steps."""
    if 2 * jobs[time > 0].sum() > jobs[repeated].sum() > 0:
        usual = np.median(time[time > 0])
        hidden = (time == 0) & (low > usual)
        hidden[repeated] = False
        time[hidden], base[hidden] = usual, low[hidden] - usual


def _last_of_kind(jobs: StationJobs, chosen: Flags) -> Ints:
    """For each job, the last of the `chosen` jobs before it on its machine; -1 if none."""
    latest = np.maximum.accumulate(np.where(chosen, np.arange(len(jobs)), -1))
    last = np.roll(latest, 1)
    known = jobs.follows & (last >= 0) & (jobs.machine[last] == jobs.machine)
    return np.where(known, last, -1)


def _minimum_run(jobs: StationJobs, changed: Flags) -> tuple[int, Flags]:
    """A length at which runs pile up and below which there are few, and the jobs bound by it."""
    last, total = _last_of_kind(jobs, changed), np.cumsum(jobs.lots) - jobs.lots
    lots_so_far = np.where(last >= 0, total - total[last], 0)
    runs = np.bincount(lots_so_far[changed & (last >= 0)], minlength=2)
    least = int(runs.argmax())
    slips = 0.05 + 2 * least * jobs.missing_share
    if least < 2 or runs[least] < 10 or runs[:least].sum() > min(slips, 0.3) * runs.sum():
        return 0, np.zeros(len(jobs), bool)
    return least, (last >= 0) & (lots_so_far < least)


def prefers_setup(jobs: StationJobs, setups: SetupEstimates, ready: Floats) -> bool:
    """Whether machines seldom changed state while a lot for their old state was waiting."""
    state, needless = setups.state[jobs.operation], 0
    for old in np.unique(setups.before[setups.changed]).tolist():
        waited = (state == old) & (ready < jobs.start)
        moment = jobs.start[setups.changed & (setups.before == old)]
        came = np.searchsorted(np.sort(ready[waited]), moment - TOLERANCE)
        needless += (came > np.searchsorted(np.sort(jobs.start[waited]), moment + TOLERANCE)).sum()
    return bool(needless <= 0.2 * setups.changed.sum())


def wakes_longest_idle(jobs: StationJobs, free: Floats) -> bool:
    """Whether idle machines were given work in the order in which they had become `free`."""
    idle_since = np.where(jobs.follows, np.roll(free, 1), np.inf)
    woken = np.flatnonzero(idle_since < jobs.start - TOLERANCE)
    order = woken[np.lexsort((idle_since[woken], jobs.start[woken]))]
    out_of_turn = np.diff(idle_since[order]) < 0
    return bool(out_of_turn.sum() <= 0.1 * len(woken))
