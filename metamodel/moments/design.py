"""Release profiles for fitting the difference equations.

The design of Li (2015), in `metamodel.moments.li2015_design`, never overloads the fab, and
equations fitted to it fail on plans that do. These random steps cover idling to overload.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.campaign.design import Profile
from fabsim.errors import InputError
from fabsim.fab.model import Fab
from fabsim.fab.snapshot import Snapshot, WipLot
from fabsim.sampling import Plan, Release, Start
from metamodel.moments.scales import Scales, scales_of

TAG = "steps"
MAX_LAG = 12
"""The lags that a campaign should keep, so that the data can choose the orders."""
LOAD = (0.0, 1.2)
MAX_LOAD = 2.0

_STEPS = 8
# Parts of the load range that successive profiles draw from. Most lie near capacity, where WIP
# responds most sharply and plans spend their time.
_BANDS = ((1 / 3, 0.96), (0.0, 1.0), (0.6, 0.9), (0.4, 0.8))


def step_profiles(
    fab: Fab,
    *,
    release: Release,
    count: int = 24,
    held_out: int = 4,
    load: tuple[float, float] | None = None,
    weight: int = 1,
    seed: int = 0,
) -> list[Profile]:
    """Profiles of eight random release rates each, from empty, warm and snapshot starts.

    A rate lasts a week, or twice the raw process time if that is longer.

    Args:
        count: Profiles to fit to.
        held_out: Further profiles that are kept out of the fit; they are spread over the list.
        load: The lowest and highest utilisation; 0 and 1.2 by default.
        weight: Each profile's replications in a turn of the design's rotation.
    """
    scales = scales_of(fab)
    limits.check_count("the number of profiles", count, 1, 1_000)
    limits.check_count("the number of held-out profiles", held_out, 0, 1_000)
    low, high = check_load(LOAD if load is None else load)
    rng = np.random.default_rng(limits.check_count("seed", seed, 0, limits.MAX_SEED))
    weeks_per_step = min(math.ceil(2 * scales.lead_weeks), limits.MAX_WEEKS // _STEPS)

    def profile(shares: NDArray[np.float64], start: Start, *, unseen: bool) -> Profile:
        lots = np.repeat(low + (high - low) * shares, weeks_per_step) * scales.capacity_per_week
        plan = Plan({fab.products[0].name: lots})
        return Profile(plan, start, release, held_out=unseen, weight=weight, tag=TAG)

    profiles = []
    for number in range(count):
        shares = _surge(rng) if number % 8 == 7 else _shares(_BANDS[number % len(_BANDS)], rng)
        profiles.append(profile(shares, _start(fab, scales, number, rng), unseen=False))
    for number in range(held_out):
        start = Start(warm_up=min(low + (high - low) * rng.uniform(0.4, 0.75), 0.9))
        unseen = profile(rng.uniform(*_BANDS[0], _STEPS), start, unseen=True)
        profiles.insert(number + (number + 1) * count // held_out, unseen)
    return profiles


def check_load(load: tuple[float, float]) -> tuple[float, float]:
    """Return a range of utilisations, or raise `InputError`."""
    if len(load) != 2:
        raise InputError(f"the load range is {load}: give its lowest and highest utilisation")
    low, high = (limits.check_number("a load", end, 0, MAX_LOAD) for end in load)
    if low >= high:
        raise InputError(f"the load range is {low:g} to {high:g}: give the lower end first")
    return low, high


def _shares(band: tuple[float, float], rng: np.random.Generator) -> NDArray[np.float64]:
    """Levels that spread over `band` in random order; those of the full range reach its ends."""
    levels = (rng.permutation(_STEPS) + rng.random(_STEPS)) / _STEPS
    if band == (0.0, 1.0):
        levels = (levels - levels.min()) / np.ptp(levels)
    elif rng.random() < 0.5:
        # Runs of high and of low load, which build long queues and then drain them.
        ordered = np.sort(levels)
        levels = np.roll(np.concatenate([ordered[::2], ordered[::-2]]), rng.integers(_STEPS))
    return band[0] + (band[1] - band[0]) * levels


def _surge(rng: np.random.Generator) -> NDArray[np.float64]:
    """The top of the range for most of the profile, and then low rates that drain the queue."""
    high = rng.integers(_STEPS // 2, _STEPS - 1)
    return np.concatenate([rng.uniform(0.92, 1, high), rng.uniform(0, 0.5, _STEPS - high)])


def _start(fab: Fab, scales: Scales, number: int, rng: np.random.Generator) -> Start:
    if number % 3 == 0:
        return Start(warm_up=0.0 if number % 2 else rng.uniform(0.5, 0.92))
    if number % 3 == 1:
        return Start(warm_up=0.0)
    # Snapshots teach the equations how a WIP that is known exactly spreads out.
    product = fab.products[0]
    size = min(scales.critical_wip * 2 ** rng.uniform(-0.7, 2.3), limits.MAX_LOTS_IN_PROCESS)
    steps = rng.integers(1, len(product.route) + 1, math.ceil(size))
    lots = (
        WipLot(lot=f"L{index + 1}", product=product.name, step=int(step))
        for index, step in enumerate(steps)
    )
    return Start(wip=Snapshot(lots=tuple(lots)))
