"""A campaign's paths, arranged in blocks that the fluid runs side by side."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.campaign.store import Campaign
from fabsim.engine.start import first_week_lots, resolve_start, warm_up_lots, warm_up_weeks
from fabsim.errors import InputError
from fabsim.fab.snapshot import Snapshot
from metamodel.flow.events import Events, side_by_side
from metamodel.flow.fluid import Fluid, run_fluid
from metamodel.flow.network import CellLayout, Floats, FluidNet
from metamodel.flow.parameters import scale_waits
from metamodel.flow.releases import releases_of, warm_up_releases
from metamodel.flow.starts import FluidStart, fluid_start
from metamodel.flow.timeline import OpenTime, open_time

_BLOCK_SERIES = 64  # the compiler's vector loops are fastest on multiples of this
_BLOCK_CELLS = 300_000  # instants times products times series; each takes some 200 bytes
_ZONED_SERIES = 256  # only the fluid's fit reads zones, and of no more series than this
_FEWEST_PATHS = 20
_MOST_CELLS = 6_000_000  # instants times products, of the series that have a path of their own


@dataclass(frozen=True, eq=False)
class PathSeries:
    """The replications that share one sequence of releases, from the warm-up on.

    Only the intervals in which the fab is open count, and only the lots that are in the fluid.

    Attributes:
        releases: Shape (products, intervals).
        ahead: See `Releases.inflow_ahead`.
        wip: The raw paths from time zero, shape (products, instants, replications).
        mean: WIP from time zero over all `count` replications, shape (products, instants).
        zones: Mean WIP of the raw paths by zone, shape (products, zones, instants); or None.
        known_from: The first instant at which the releases tell the fab's state well enough.
    """

    profile: int
    poisson: bool
    initial: FluidStart
    time: OpenTime
    releases: NDArray[Any]
    ahead: Floats
    wip: NDArray[Any]
    mean: Floats
    zones: Floats | None
    count: int
    known_from: int

    @property
    def warm_up(self) -> int:
        return int(self.releases.shape[1] + 1 - self.mean.shape[1])


@dataclass(frozen=True, eq=False)
class Block:
    """Series of one release mode, padded to one length. They are the arrays' last axis.

    The large arrays are made anew each time, since all blocks' together would double the memory.
    """

    series: tuple[PathSeries, ...]

    @property
    def poisson(self) -> bool:
        return self.series[0].poisson

    @cached_property
    def instants(self) -> int:
        return 1 + max(int(one.releases.shape[1]) for one in self.series)

    @cached_property
    def counts(self) -> Floats:
        return np.array([one.count for one in self.series], np.float32)

    @cached_property
    def from_snapshot(self) -> NDArray[np.bool_]:
        return np.array([len(one.initial.product) > 0 for one in self.series])

    @cached_property
    def content(self) -> Floats:
        return np.stack([one.initial.content for one in self.series], axis=-1)

    @property
    def releases(self) -> Floats:
        return _pad(
            [one.releases for one in self.series], [0] * len(self.series), self.instants - 1
        )

    @property
    def ahead(self) -> Floats:
        return _pad([one.ahead for one in self.series], [0] * len(self.series), self.instants)

    @property
    def inflow(self) -> Floats:
        return (self.releases + np.diff(self.ahead, axis=1)).clip(min=0)

    @property
    def mean(self) -> Floats:
        return self.stack([one.mean for one in self.series])

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """Shape (instants, series)."""
        instants = np.arange(self.instants)[:, None]
        after = instants >= [one.known_from for one in self.series]
        return np.asarray(after & (instants <= [one.releases.shape[1] for one in self.series]))

    def stack(self, arrays: list[Floats]) -> Floats:
        """Put arrays whose last axis is the instants from time zero on the block's time axis."""
        return _pad(arrays, [one.warm_up for one in self.series], self.instants)

    @cached_property
    def events(self) -> Events:
        return side_by_side([one.time.events for one in self.series])

    @property
    def entering(self) -> Floats:
        """The releases, and the lots that come off hold."""
        resumed = [-np.diff(one.time.on_hold[:, :, 0]) for one in self.series]
        return self.releases + _pad(resumed, [0] * len(resumed), self.instants - 1)

    def runner(self, zones: int, rows: slice) -> Callable[[FluidNet, float], Fluid]:
        """Runs the fluid, given a network and the factor on its waits under Poisson releases."""
        inflow = self.inflow

        def run(network: FluidNet, poisson_waits: float) -> Fluid:
            network = scale_waits(network, poisson_waits if self.poisson else 1.0)
            return run_fluid(network, zones, self.content, inflow, rows, self.events)

        return run


def _pad(arrays: list[Floats], offsets: list[int], length: int) -> Floats:
    """Stack along a new last axis, each array with zeros before and after it along its own."""
    stacked = np.zeros((*arrays[0].shape[:-1], length, len(arrays)), np.float32)
    for number, (array, offset) in enumerate(zip(arrays, offsets, strict=True)):
        stacked[..., offset : offset + array.shape[-1], number] = array
    return stacked


def make_blocks(series: list[PathSeries]) -> list[Block]:
    """Series share a block if they have the same release mode. Many products make it smaller."""
    blocks = []
    for poisson in (False, True):
        alike = [one for one in series if one.poisson == poisson]
        alike.sort(key=lambda one: one.releases.shape[1])
        while alike:
            longest = alike[:_BLOCK_SERIES][-1].releases.size
            size = int(np.clip(_BLOCK_CELLS // longest // 8 * 8, 8, _BLOCK_SERIES))
            blocks.append(Block(tuple(alike[:size])))
            del alike[:size]
    return blocks


def read_series(
    campaign: Campaign, network: FluidNet, layout: CellLayout, zoned: int
) -> list[PathSeries]:
    """The series of the profiles that are not held out; those of one profile come far apart.

    Args:
        zoned: Only about the first so many of each release mode get their `PathSeries.zones`.
    """
    profiles = campaign.design.profiles
    chosen = [
        index
        for index, profile in enumerate(profiles)
        if not profile.held_out and campaign.counts[index] and campaign.design.raw_bound(index)
    ]
    paths = sum(min(campaign.counts[index], campaign.design.raw_bound(index)) for index in chosen)
    if paths < _FEWEST_PATHS:
        raise InputError(
            f"the flow model needs at least {_FEWEST_PATHS} raw paths to fit to, and the campaign "
            f"has {paths}: run more replications"
        )
    fab = campaign.fab
    per_week = fab.intervals_per_week * len(fab.products)
    cells = per_week * sum(profiles[i].plan.weeks for i in chosen if profiles[i].release != "even")
    most = max(_MOST_CELLS // max(cells, 1), 1)
    found: list[tuple[int, PathSeries]] = []
    earlier: Counter[str] = Counter()
    for index in chosen:
        mode = profiles[index].release
        ranks = math.ceil(_ZONED_SERIES / len(chosen)) if earlier[mode] < zoned else 0
        found += enumerate(_series_of(campaign, index, network, layout, most, ranks))
        earlier[mode] += 1
    series = [one for _, one in sorted(found, key=lambda pair: pair[0])]
    if not any(one.wip.any() or one.releases.any() for one in series):
        raise InputError("the campaign's plans release no lots, so the flow model cannot be fitted")
    return series


def _series_of(
    campaign: Campaign, index: int, network: FluidNet, layout: CellLayout, most: int, zoned: int
) -> Iterator[PathSeries]:
    """Up to `most` series, of which the first `zoned` have their zones."""
    fab, profile, paths = campaign.fab, campaign.design.profiles[index], campaign.paths(index)
    start = resolve_start(fab, profile.start, first_week_lots(fab, profile.plan))
    initial = fluid_start(fab, network, layout, start.wip or Snapshot())
    poisson = profile.release == "poisson"
    releases = releases_of(fab, profile.plan, profile.release, start.elapsed)
    before = np.zeros((0, len(fab.products)))
    if start.warm_up:
        lots = warm_up_lots(fab, start)
        warm_up = warm_up_releases(fab, warm_up_weeks(fab), lots, profile.release)
        releases, before = warm_up.then(releases), warm_up.certain + warm_up.random
    time = open_time(fab, network, start, initial, len(before), paths.releases.shape[1])
    known_from = 0
    if start.warm_up:
        # A Poisson warm-up's own releases are not recorded, and their effect must first die away.
        fading = min(time.zero, len(time.kept) - time.zero + 1) // 2
        known_from = time.zero + (fading if poisson else 0)
    instants = np.append(time.kept[time.zero :], len(time.shares))
    recorded, ahead = instants - len(before), time.at_ends(releases.inflow_ahead())

    def series(kept: slice, mean: NDArray[np.floating] | None, count: int) -> PathSeries:
        lots = np.concatenate([before, paths.releases[kept][0]], dtype=np.float32).T
        waiting = time.waiting(lots[:, :, None])[:, instants]
        outside = waiting + time.on_hold[:, time.zero :]
        zones = None
        if campaign.design.zones == layout.zones and kept.start < zoned:
            zones = paths.zone_wip[kept].mean(axis=0, dtype=np.float32)[recorded].transpose(1, 2, 0)
            zones[np.arange(len(lots)), network.zone[network.first_cell[:-1]]] -= waiting[:, :, 0]
            for lot in np.flatnonzero(time.enters >= 0):
                zone = network.zone[initial.cell[lot]]
                zones[initial.product[lot], zone, : time.enters[lot] + 1] -= 1
        wip = paths.wip[kept].T[:, recorded].astype(np.float32) - outside
        if mean is None:  # a lone path is its own mean
            own_mean = wip[:, :, 0]
        else:
            wip, own_mean = _narrowed(wip), mean.T[:, recorded].astype("f4") - outside[:, :, 0]
        return PathSeries(
            profile=index,
            poisson=poisson,
            initial=initial,
            time=time,
            releases=_narrowed(time.inflow(lots)),
            ahead=ahead,
            wip=wip,
            mean=own_mean,
            zones=zones,
            count=count,
            known_from=known_from,
        )

    if not poisson and (paths.releases == paths.releases[0]).all():
        moments = campaign.moments(index)
        yield series(slice(0, None), moments.wip, moments.count)
    else:
        for path in range(min(len(paths.wip), most)):
            yield series(slice(path, path + 1), None, 1)


def _narrowed(lots: Floats) -> NDArray[Any]:
    """The same numbers in less memory, if they are whole and small."""
    for kind in (np.int8, np.int16):
        if np.abs(lots).max(initial=0) <= np.iinfo(kind).max:
            return narrow if ((narrow := lots.astype(kind)) == lots).all() else lots
    return lots
