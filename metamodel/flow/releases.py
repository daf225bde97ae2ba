"""A plan's releases by interval, as the simulator makes them and as the fluid takes them in."""

from dataclasses import dataclass

import numpy as np

from fabsim.engine.rules import WARM_UP_POSITION
from fabsim.engine.schedule import even_releases, release_phases, shorten_first_week
from fabsim.fab.capacity import Capacity
from fabsim.fab.model import Fab
from fabsim.runtime.compiling import kernel
from fabsim.runtime.streams import RELEASES, exponential, stream_key, uniform
from fabsim.sampling import Plan, Release
from metamodel.flow.network import Doubles, Floats, Indices

_MOST_PREPARED = 8_192  # random numbers of one path


@dataclass(frozen=True, eq=False)
class Releases:
    """Lots by interval. Each array has shape (intervals, products).

    Attributes:
        certain: Whole lots.
        random: The means of further, Poisson lots.
        ahead: The fluid knows no times within an interval, so it shares an evenly released lot
            between the two nearest. This is by how much its total is then ahead of the lots' at
            each interval's end.
    """

    certain: Doubles
    random: Doubles
    ahead: Doubles

    def then(self, later: "Releases") -> "Releases":
        names = ("certain", "random", "ahead")
        return Releases(*(np.concatenate([getattr(self, n), getattr(later, n)]) for n in names))

    def inflow_ahead(self) -> Floats:
        """`ahead` at every instant, without any negative inflow; shape (products, instants)."""
        total = np.cumsum(self.certain, axis=0)
        ahead = np.zeros((total.shape[1], len(total) + 1), np.float32)
        ahead[:, 1:] = (np.maximum.accumulate(total + self.ahead, axis=0) - total).T
        return ahead

    def draw(self, warm_up: int, seed: int, first: int, paths: int) -> Floats:
        """Whole lots, shape (products, intervals, paths), of replications `first` and on.

        Poisson lots are the simulator's own for the same seed and replication, so comparisons
        with it have little noise. The first `warm_up` intervals come before time zero.
        """
        lots = np.repeat(self.certain.T.astype(np.float32)[:, :, None], paths, axis=2)
        for product, means in enumerate(np.ascontiguousarray(self.random.T)):
            for part, position in ((np.s_[:warm_up], WARM_UP_POSITION), (np.s_[warm_up:], 0)):
                if means[part].any():
                    _add_poisson(lots[product, part], means[part], (seed, first, product), position)
        return lots


def planned_releases(rates: Doubles, intervals_per_week: int, release: Release) -> Releases:
    """The releases for the expected lots of each interval."""
    none = np.zeros_like(rates)
    if release == "poisson":
        return Releases(none, rates, none)
    lots = even_releases(rates, intervals_per_week).astype(np.float64)
    shape = (-1, intervals_per_week, rates.shape[1])
    weekly, weekly_rates = lots.reshape(shape), rates.reshape(shape)
    # Lot j of a week comes when `steady` has risen to j. Average the staircase over an interval.
    scale = weekly.sum(axis=1, keepdims=True) / weekly_rates.sum(axis=1, keepdims=True).clip(1e-12)
    width = weekly_rates * scale
    steady = width.cumsum(axis=1) - release_phases(weekly.sum(axis=1, dtype=np.int64))[:, None]
    area = _staircase_area(steady + width / 2) - _staircase_area(steady - width / 2)
    ahead = np.where(width > 1e-4, area / width.clip(1e-4) - weekly.cumsum(axis=1), 0)
    return Releases(lots, none, ahead.reshape(rates.shape))


def _staircase_area(x: Doubles) -> Doubles:
    """The integral of the ceiling function from 0 to x."""
    steps = np.ceil(x)
    return np.asarray(steps * (x - (steps - 1) / 2))


def releases_of(fab: Fab, plan: Plan, release: Release, elapsed: float = 0.0) -> Releases:
    """The plan's releases, and those of the streams of the products that it leaves out.

    A stream's gaps are taken as constant, or as exponential if they are very irregular.
    `elapsed` is `Start.elapsed`: the first week's lots all come after it.
    """
    rates = plan.per_interval(fab.product_names, fab.intervals_per_week)
    week = fab.intervals_per_week
    instants = fab.interval * np.arange(len(rates) + 1) - elapsed
    planned = planned_releases(shorten_first_week(rates, week, elapsed), week, release)
    certain, random = planned.certain.copy(), planned.random.copy()
    for stream in fab.streams:
        if stream.product in plan.products:
            continue
        column = fab.product_names.index(stream.product)
        if stream.gap is None:
            before = np.searchsorted([lot.at for lot in stream.listed], instants)
            certain[:, column] += np.diff(before)
        else:
            gaps = np.maximum(instants - stream.start, 0) / max(stream.gap.mean, 1e-9)
            irregular = stream.gap.std > 0.7 * stream.gap.mean and stream.count is None
            due = gaps if irregular else np.ceil(gaps).clip(0, stream.count)
            (random if irregular else certain)[:, column] += stream.lots * np.diff(due)
    return Releases(certain, random, planned.ahead)


def warm_up_releases(fab: Fab, weeks: int, lots: Doubles, release: Release) -> Releases:
    """`weeks` of `lots` a week, by product."""
    per_week = fab.intervals_per_week
    return planned_releases(np.tile(lots / per_week, (weeks * per_week, 1)), per_week, release)


def weekly_load(capacity: Capacity, lots: Doubles, intervals_per_week: int) -> Doubles:
    """The utilisation that each week's lots ask of its busiest station; `lots` are by interval."""
    weekly = lots.reshape(-1, intervals_per_week, lots.shape[1]).sum(axis=1)
    return np.asarray((weekly @ capacity.load.T).max(axis=1))


def _add_poisson(lots: Floats, means: Doubles, source: tuple[int, int, int], offset: int) -> None:
    """`source` is (seed, first replication, product), and `offset` the place in its streams."""
    keys = np.empty(lots.shape[1], np.int64)
    likely = means.sum() + 2 * np.sqrt(means.sum()) + 2
    # numpy's logarithm of a whole array is several times as fast as a kernel's.
    logarithms = np.empty((len(keys), int(min(likely, _MOST_PREPARED))))
    _prepare(source, offset + 1, keys, logarithms)
    np.log(logarithms, out=logarithms)
    begins = np.flatnonzero(np.diff(means, prepend=-1, append=-1))
    _arrive(means, begins, keys, offset + 1, logarithms, lots)


@kernel(_nrt=False)
def _prepare(source: tuple[int, int, int], position: int, keys: Indices, uniforms: Doubles) -> None:
    """Each path's stream key, and its uniform variates from `position` on."""
    seed, first, product = source
    for path in range(len(keys)):
        keys[path] = key = stream_key(seed, first + path, RELEASES, product)
        row = uniforms[path]
        for lot in range(len(row)):
            row[lot] = uniform(key, position + lot)


@kernel(_nrt=False)
def _arrive(
    means: Doubles, begins: Indices, keys: Indices, position: int, logarithms: Doubles, lots: Floats
) -> None:
    """A lot comes whenever the expected lots have grown by another exponential variate.

    `begins` are the boundaries of the runs of intervals with one mean.
    """
    for path in range(len(keys)):
        lot, due = 0, -logarithms[path, 0]
        for run in range(len(begins) - 1):
            begin, end = begins[run], begins[run + 1]
            expected, pace = means[begin] * (end - begin), 1 / means[begin]
            while due < expected:
                lots[min(begin + int(due * pace), end - 1), path] += 1
                lot += 1
                if lot < logarithms.shape[1]:
                    due -= logarithms[path, lot]
                else:
                    due += exponential(keys[path], position + lot)
            due -= expected
