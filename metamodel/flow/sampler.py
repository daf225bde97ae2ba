"""The flow model behind the sampler interface."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.campaign.design import check_release
from fabsim.engine.start import first_week_lots, resolve_start, warm_up_lots, warm_up_weeks
from fabsim.errors import InputError, warn
from fabsim.fab.calendar import check_calendar
from fabsim.fab.capacity import analyse_capacity, check_snapshot
from fabsim.fab.model import Fab
from fabsim.fab.snapshot import Snapshot
from fabsim.sampling import Paths, Plan, Release, Start
from fabsim.simulation.simulator import MAX_COUNTS
from metamodel.flow.correction import BIAS, state_features
from metamodel.flow.fluid import run_fluid
from metamodel.flow.network import Floats
from metamodel.flow.noise import PathBounds, draw_paths, residual_distribution
from metamodel.flow.parameters import Parameters, scale_waits
from metamodel.flow.releases import Releases, releases_of, warm_up_releases, weekly_load
from metamodel.flow.starts import FluidStart, fluid_start, wip_floor
from metamodel.flow.supply import LotSizes, lot_sizes, split_exits, yield_quantiles
from metamodel.flow.timeline import OpenTime, open_time

_BLOCK_PATHS = 64
_BLOCK_CELLS = 2**18
_RUN_IN = 12
_LONGEST_STRIDE = 8
_NO_LOTS = Snapshot()


@dataclass(frozen=True, eq=False)
class _PreparedStart:
    """The work that all plans of one length from one start share. `sizes` are by product."""

    snapshot: Snapshot
    key: tuple[object, ...]
    initial: FluidStart
    time: OpenTime
    sizes: list[LotSizes]


class FlowSampler:
    """Draws paths of whole lots. Get one from `FlowModel.sampler`.

    With even releases all replications share one run of the fluid, so few large calls cost less
    than many small ones.
    """

    name = "flow"
    capabilities = frozenset({"lot_balance", "calendar", "short_first_week"})

    def __init__(self, fab: Fab, parameters: Parameters, release: Release) -> None:
        check_release(release)
        self.fab, self.release = fab, release
        self.products, self.intervals_per_week = fab.product_names, fab.intervals_per_week
        self._fitted, self._poisson = parameters, release == "poisson"
        factor = parameters.poisson_waits if self._poisson else 1.0
        self._network = scale_waits(parameters.network, factor)
        # Where each path needs a correction of its own, one can serve for up to a raw process time.
        self._stride = int(np.clip(parameters.layout.lead.min() * 0.95, 1, _LONGEST_STRIDE))
        self._correction = parameters.poisson if self._poisson else parameters.even
        self._capacity = analyse_capacity(fab)
        self._warm_up_weeks = warm_up_weeks(fab)
        self._yields = yield_quantiles(fab)
        self._last: _PreparedStart | None = None
        self._warm_up = functools.lru_cache(maxsize=8)(self._warm_up)  # type: ignore[method-assign]
        if release not in parameters.coverage.releases:
            warn(f"the flow model's campaign had no {release} releases; check it with validate")

    def sample(
        self, plan: Plan, start: Start, *, seed: int, replications: int, first: int = 0
    ) -> Paths:
        """Replications `first` to ``first + replications - 1`` of `plan`; see `Sampler`."""
        seed = limits.check_count("seed", seed, 0, limits.MAX_SEED)
        limits.check_count("replications", replications, 1, limits.MAX_REPLICATIONS)
        first = limits.check_count("first", first, 0, limits.MAX_SEED - replications)
        if not isinstance(plan, Plan) or not isinstance(start, Start):
            raise InputError("sample takes a Plan and a Start, as in Plan({'A': [80]}), Start()")
        releases = releases_of(self.fab, plan, self.release, start.elapsed)
        self._check_load(releases.certain + releases.random)
        intervals, products = releases.certain.shape
        if replications * intervals * products > MAX_COUNTS:
            raise InputError(
                f"{replications:,} replications of {plan.weeks:,} weeks are over the limit of "
                f"{MAX_COUNTS:,} counts in one call: sample fewer at a time"
            )
        start = resolve_start(self.fab, start, first_week_lots(self.fab, plan))
        if start.warm_up:
            releases = self._warm_up(start.warm_up, start.mix).then(releases)
        warm_up = len(releases.random) - intervals
        prepared = self._prepare(start, plan.products, warm_up, intervals)

        shared = not releases.random.any()
        ahead = prepared.time.at_ends(releases.inflow_ahead())[:, :, None]
        size = min(max(_BLOCK_CELLS // releases.random.size, 1), _BLOCK_PATHS)
        size, stride = (replications, 1) if shared else (size, self._stride)
        blocks = []
        for at in range(first, first + replications, size):
            count = min(size, first + replications - at)
            lots = releases.draw(warm_up, seed, at, 1 if shared else count)
            paths = self._draw(prepared, lots, ahead, stride, seed, range(at, at + count))
            blocks.append(prepared.time.to_clock(paths, lots))
        return _join(blocks)

    def _warm_up(self, utilisation: float, mix: tuple[float, ...] | None) -> Releases:
        lots = warm_up_lots(self.fab, Start(warm_up=utilisation, mix=mix))
        return warm_up_releases(self.fab, self._warm_up_weeks, lots, self.release)

    def _prepare(
        self, start: Start, planned: tuple[str, ...], warm_up: int, intervals: int
    ) -> _PreparedStart:
        """A search passes the same start again and again."""
        snapshot, last = start.wip or _NO_LOTS, self._last
        key = start.calendar, start.elapsed, planned, warm_up, intervals
        if last is not None and last.snapshot is snapshot:
            if last.key == key:
                return last
            initial = last.initial
        else:
            check_snapshot(self.fab, snapshot)
            initial = fluid_start(self.fab, self._network, self._fitted.layout, snapshot)
        if start.calendar is not None:
            check_calendar(self.fab, start.calendar)
        time = open_time(self.fab, self._network, start, initial, warm_up, intervals)
        sizes = lot_sizes(self.fab, self._fitted.layout, initial, time, planned)
        self._last = prepared = _PreparedStart(snapshot, key, initial, time, sizes)
        return prepared

    def _draw(
        self,
        prepared: _PreparedStart,
        lots: Floats,
        ahead: Floats,
        stride: int,
        seed: int,
        numbers: range,
    ) -> Paths:
        """The replications with these `numbers`, over the open intervals of the plan."""
        fitted, initial, time = self._fitted, prepared.initial, prepared.time
        lots = time.inflow(lots)
        products, intervals, count = lots.shape
        content = np.repeat(initial.content[:, None], count, axis=1)
        inflow = lots + np.diff(ahead, axis=1)
        # The bounds shape a path's distribution, so they must act for a while before time zero.
        begin = max(time.zero - _RUN_IN, 0)
        rows, zones = slice(begin, None, stride), fitted.layout.zones
        fluid = run_fluid(self._network, zones, content, inflow, rows, time.events)
        from_snapshot = np.array([len(initial.product) > 0])
        features = state_features(
            fitted.layout, fluid, rows, poisson=self._poisson, from_snapshot=from_snapshot
        )
        floor = wip_floor(fitted.earliest, initial, time.enters, lots)
        entering = lots - np.diff(time.on_hold, axis=1)
        bounds = PathBounds(*(a[:, begin:] for a in (fluid.wip - ahead, floor, entering)))
        if (own := fitted.snapshot_residual) and np.array_equal(initial.content, own.content):
            waves = own.wip[:, : intervals + 1, None]
            bounds.fluid[:, : waves.shape[1]] += waves
        self._check_wip(bounds.fluid)
        level = bounds.fluid[:, ::stride]
        room = level - bounds.floor[:, ::stride]
        outputs = self._correction.predict(features)
        if from_snapshot[0]:
            outputs[:, BIAS] += fitted.start_bias_at(intervals + 1)[:, ::stride]
        dist = residual_distribution(outputs, fitted.layout.fullness(level), room)
        paths = Paths(
            np.empty((len(numbers), intervals - time.zero + 1, products), np.float32),
            np.empty((len(numbers), intervals - time.zero, products), np.float32),
        )
        draw_paths(paths, bounds, dist, fitted.noise, stride=stride, seed=seed, first=numbers.start)
        scraps = self._network.scrap.any()
        if not scraps and (self._yields == 1).all() and all(size.full for size in prepared.sizes):
            return paths
        paths = split_exits(paths, fluid, prepared.sizes, self._yields, seed, numbers.start)
        return paths if scraps else replace(paths, scrapped=None)

    def _check_load(self, lots: NDArray[np.float64]) -> None:
        low, high = self._fitted.coverage.load
        weekly = weekly_load(self._capacity, lots, self.intervals_per_week)
        if weekly.min() < low - 0.15 or weekly.max() > high + 0.15:
            warn(
                f"the plan loads the bottleneck outside the {low:.0%} to {high:.0%} that the flow "
                "model was fitted to; check the result with the simulator"
            )

    def _check_wip(self, wip: Floats) -> None:
        most = self._fitted.coverage.most_wip
        if (wip[:, :, 0].max(axis=1) > 1.5 * most + 10).any():
            warn(
                "WIP rises well above any that the flow model was fitted to; check the result "
                "with the simulator"
            )


def _join(blocks: list[Paths]) -> Paths:
    if len(blocks) == 1:
        return blocks[0]
    names = [name for name, array in vars(blocks[0]).items() if array is not None]
    return Paths(**{name: np.concatenate([vars(one)[name] for one in blocks]) for name in names})
