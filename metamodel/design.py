"""The default campaign. Its loads, horizon, starts, mixes and first size follow from the fab."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fabsim import limits
from fabsim.campaign.design import Design, Profile, check_release
from fabsim.errors import InputError
from fabsim.fab.capacity import Capacity, analyse_capacity, check_snapshot
from fabsim.fab.model import Fab
from fabsim.fab.snapshot import Snapshot
from fabsim.runtime.threads import check_jobs, map_threads
from fabsim.sampling import Plan, Release, Start
from fabsim.simulation.simulator import Simulator
from metamodel.moments.design import MAX_LAG, check_load, step_profiles
from metamodel.profiles import random_calendar, random_plan, random_snapshot, reached_snapshots

TAG = "flow"
ZONES = 6
_RAW_PATHS, _POISSON_PATHS = 24, 60
_DEAR_STEPS = 330_000  # lot-steps of a replication
# The first round takes about as long as its fit, since a look at the error after less saves little.
_FIRST_STEPS, _MOST_FIRST_TURNS = 2.5e8, 30
_FEWEST_TURNS = 2  # with one path of a plan, the model's error would pass for the fab's noise

# Parts of the load range that successive plans keep to. Most lie near capacity (0.8 of the
# default range), where WIP responds most sharply.
_BANDS = (
    (0.3, 0.95), (0.6, 0.85), (0.0, 1.0), (0.45, 0.8), (0.7, 1.0), (0.4, 0.95),
    (0.55, 0.9), (0.05, 0.6), (0.65, 0.82), (0.0, 1.0), (0.3, 0.75),
)  # fmt: skip
_HELD_OUT_BANDS = ((0.4, 0.8), (0.45, 0.92), (0.6, 0.85), (0.35, 0.95))
_SNAPSHOT_BANDS = ((0.55, 0.85), (0.65, 0.9), (0.4, 0.8), (0.6, 0.8))

# The starts that successive plans take: an Empty fab, the user's Own snapshot, a Made-up one, or
# one that the simulator Reaches, with a Long horizon or not. Lower case has a calendar too.
_STARTS_WITH_A_SNAPSHOT = "ORlROErROLrMORrR"
# A large fab has few replications, and its user's own snapshot needs half of them.
_STARTS_OF_A_LARGE_FAB = "ORlOOErOOOLrMORO"
_STARTS_WITHOUT = "ERlREErRELrMERrR"
# Warm starts are learnt from the plans from empty alone. A small fab can afford more of those, and
# of made-up snapshots. Some from empty have a Wide range of mixes, which overload other stations.
_STARTS_OF_A_SMALL_FAB = "ERlWMEMWWrMWEMWLrEMWWREMrR"

_SNAPSHOTS_PER_RUN, _RUNS_AT_ONCE = 6, 4
_SNAPSHOT_LOTS = 100_000  # in all the snapshots that plans are fitted from; more are slow to store


@dataclass(frozen=True)
class _Effort:
    """The profiles, and their replications in a turn. Pairs are for even and Poisson releases.

    Attributes:
        plans, weights: The flow model's profiles; more plans if their starts rotate in over 16.
        steps, step_weights: The moment equations' profiles, for a fab with one product.
    """

    plans: tuple[int, int]
    weights: tuple[int, int]
    held_out: tuple[int, int]
    held_out_weight: int
    steps: tuple[int, int]
    step_weights: tuple[int, int]


def default_design(
    fab: Fab,
    *,
    release: Release | None = None,
    replications: int | None = None,
    start: Start | None = None,
    load: tuple[float, float] | None = None,
    seed: int = 0,
    jobs: int | None = None,
) -> Design:
    """A campaign from which both metamodels can be fitted and judged.

    Args:
        fab: The fab to simulate.
        release: The mode that gets more of the effort; even by default. Both modes get some.
        replications: In all. By default the first round of `ensure_model`, which doubles it if
            need be: from some 360, where a replication takes a second, to some 30,000.
        start: The state from which plans will be made; the fab's own WIP by default. Some plans
            begin there, and most from snapshots that the simulator reaches from it.
        load: The lowest and highest utilisation of the bottleneck: 0 and 1.25 by default, or 1.15
            where lots take over half a week.
        seed: Draws the plans, the calendars and the runs that lead to the snapshots.
        jobs: The cores for those runs; all by default. The result does not depend on them.

    Returns:
        The design, for `fabsim.run_campaign`.

    Example:
        >>> from fabsim import load_fab
        >>> design = default_design(load_fab("nine-station"), replications=1_000)
        >>> design.replications, sum(profile.held_out for profile in design.profiles)
        (1000, 16)
    """
    if release is not None:
        check_release(release)
    rng = np.random.default_rng(limits.check_count("seed", seed, 0, limits.MAX_SEED))
    if not isinstance(start, Start | None):
        raise InputError("the start must be a Start, as in Start(warm_up=0.8)")
    # A kept model must serve next week's calendar and clock as well as this week's.
    start = replace(start or Start(), elapsed=0.0, calendar=None)
    load = None if load is None else check_load(load)
    if start.wip is not None:
        check_snapshot(fab, start.wip)
    generator = _ProfileGenerator(fab, analyse_capacity(fab), start, load, rng, check_jobs(jobs))
    effort = _effort(generator.lot_steps, favour_poisson=release == "poisson")

    kinds: list[list[Profile]] = []
    modes: tuple[Release, Release] = ("even", "poisson")
    for side, mode in enumerate(modes):
        weight = effort.weights[side]
        # Even replications count through their sums, but Poisson ones only as raw paths.
        kept = _POISSON_PATHS if mode == "poisson" else None
        numbers = range(effort.plans[side] // 16 * len(generator.starts))
        kinds.append([generator.training(mode, n, weight, kept) for n in numbers])
        weight = effort.held_out_weight
        kinds.append([generator.held_out(mode, n, weight) for n in range(effort.held_out[side])])
        if len(fab.products) == 1:
            count, weight = effort.steps[side], effort.step_weights[side]
            kinds.append(
                step_profiles(
                    fab,
                    release=mode,
                    count=count,
                    held_out=0,
                    load=load,
                    weight=weight,
                    seed=int(rng.integers(limits.MAX_SEED)),
                )
            )
    # Interleaved, so that even a very small campaign has profiles of every kind.
    profiles = [each for row in itertools.zip_longest(*kinds) for each in row if each is not None]
    if replications is None:
        turn = sum(profile.weight for profile in profiles)
        turns = round(_FIRST_STEPS / (turn * generator.lot_steps))
        replications = turn * min(max(turns, _FEWEST_TURNS), _MOST_FIRST_TURNS)
    max_lag = MAX_LAG if len(fab.products) == 1 else 0
    return Design(profiles, replications, max_lag=max_lag, zones=ZONES, raw_paths=_RAW_PATHS)


def _effort(lot_steps: float, *, favour_poisson: bool) -> _Effort:
    """Where a replication is dear there are fewer plans, and most are of the favoured mode."""
    if lot_steps <= _DEAR_STEPS:
        plans = (144, 224) if favour_poisson else (192, 128)
        return _Effort(plans, (2, 1), (8, 8), 8, (24, 24), (4, 16))
    if favour_poisson:
        return _Effort((48, 112), (1, 1), (2, 8), 2, (6, 12), (2, 6))
    return _Effort((128, 32), (1, 1), (8, 2), 2, (12, 6), (3, 6))


class _ProfileGenerator:
    """Draws profiles for one fab."""

    def __init__(
        self,
        fab: Fab,
        capacity: Capacity,
        start: Start,
        load: tuple[float, float] | None,
        rng: np.random.Generator,
        jobs: int,
    ) -> None:
        self.fab, self.capacity, self.start, self.rng = fab, capacity, start, rng
        self.lead_weeks = max(capacity.raw_process_hours.values()) / 168
        slow = self.lead_weeks > 0.5
        self.load = load or (0.0, 1.15 if slow else 1.25)
        # In a slow fab, plans must keep nearer to its usual load for as long as lots stay.
        self.skew = 0.6 if slow and load is None else 1.0
        self.weeks = min(max(12, round(6.7 * self.lead_weeks)), limits.MAX_WEEKS // 2)
        self.snapshot = start.wip or (fab.wip if start.warm_up is None else None)
        # Plans from many states need not be long to cover them all.
        self.short_weeks = min(max(12, round(4 * self.lead_weeks)), self.weeks)
        small = self.lot_steps <= _DEAR_STEPS
        self.starts = _STARTS_WITH_A_SNAPSHOT if small else _STARTS_OF_A_LARGE_FAB
        if not self.snapshot:
            self.starts = _STARTS_OF_A_SMALL_FAB if small else _STARTS_WITHOUT
        self._simulator = Simulator(fab)
        fitted, unseen = rng.spawn(2)
        reached = self._reached(fitted, min(jobs, _RUNS_AT_ONCE))
        self._fitted_snapshots = itertools.cycle(_within(_SNAPSHOT_LOTS, reached))
        self._held_out_snapshots = self._reached(unseen, 1)

    @property
    def lot_steps(self) -> float:
        """Roughly the work of one replication, with a share for recording it."""
        lengths = [len(product.route) for product in self.fab.products]
        weekly = 0.8 * self.capacity.capacity_per_week * float(np.dot(self.capacity.mix, lengths))
        return self.weeks * max(weekly, 2.0 * self.fab.intervals_per_week * len(lengths))

    def training(self, release: Release, number: int, weight: int, kept: int | None) -> Profile:
        """No start is warm: a plan from an empty fab holds its own warm-up, and it is recorded."""
        weeks, kind = self.weeks, self.starts[number % len(self.starts)]
        if kind in "EW":
            start = Start(warm_up=0.0)
            weeks += math.floor(2 * self.lead_weeks)
        elif kind == "O":
            start = self.start
            weeks *= 2 if number % 32 == 8 else 1
        elif kind == "M":
            start = Start(wip=random_snapshot(self.fab, self.capacity, self.rng))
            weeks = self.short_weeks
        else:
            start = Start(wip=next(self._fitted_snapshots))
            weeks = weeks if kind in "Ll" else self.short_weeks
        band = self._band(_BANDS, number)
        plan = random_plan(self.capacity, weeks, band, self.rng, any_mix=kind == "W")
        if kind.islower():
            calendar = random_calendar(self.fab, self.capacity, weeks, self.rng)
            start = replace(start, calendar=calendar)
        return Profile(plan, start, release, weight=weight, tag=TAG, raw_paths=kept)

    def held_out(self, release: Release, number: int, weight: int) -> Profile:
        """Every other one is from a snapshot that no plan is fitted from."""
        start, weeks = self.start, min(max(8, round(6.7 * self.lead_weeks)), self.weeks)
        if number % 2:
            start, weeks = Start(wip=next(self._held_out_snapshots)), min(weeks, self.short_weeks)
        band = self._band(_HELD_OUT_BANDS, number // 2 + number % 2)
        plan = random_plan(self.capacity, weeks, band, self.rng)
        return Profile(plan, start, release, held_out=True, weight=weight, tag=TAG, raw_paths=500)

    def _reached(self, rng: np.random.Generator, jobs: int) -> Iterator[Snapshot]:
        """Snapshots without end, from runs of the simulator under varied loads and mixes."""
        gap = math.ceil(0.7 * self.lead_weeks)
        start, first = (self.start, gap) if self.snapshot else (Start(warm_up=0.0), 4 * gap)
        weeks = min(first + gap * (_SNAPSHOTS_PER_RUN - 1), limits.MAX_WEEKS)

        def draw(number: int) -> tuple[Plan, int]:
            plan = random_plan(self.capacity, weeks, self._band(_SNAPSHOT_BANDS, number), rng)
            return plan, int(rng.integers(limits.MAX_SEED))

        def run(drawn: tuple[Plan, int]) -> list[Snapshot]:
            plan, seed = drawn
            return [*reached_snapshots(self._simulator, start, plan, min(first, weeks), gap, seed)]

        runs = map(draw, itertools.count())
        while True:
            wave = list(map_threads(run, list(itertools.islice(runs, jobs)), jobs=jobs))
            yield from itertools.chain(*wave)

    def _band(self, bands: tuple[tuple[float, float], ...], number: int) -> tuple[float, float]:
        low, high = self.load
        first, last = bands[number % len(bands)]
        return low + (high - low) * first**self.skew, low + (high - low) * last**self.skew


def _within(lots: int, snapshots: Iterator[Snapshot]) -> Iterator[Snapshot]:
    """The first of `snapshots`, until they hold so many lots."""
    while lots > 0:
        yield (snapshot := next(snapshots))
        lots -= len(snapshot.lots)
