"""What a campaign simulates: release profiles, and how the replications are shared among them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import get_args

import numpy as np

from fabsim import limits
from fabsim.errors import InputError, suggest
from fabsim.sampling import Plan, Release, Start

MAX_PROFILES = 10_000
MAX_WEIGHT = 1_000
MAX_LAG = 200
MAX_ZONES = 1_000


@dataclass(frozen=True, eq=False)
class Profile:
    """One plan to replicate, from one start.

    Attributes:
        plan: The lots to release, by product and week.
        start: The initial state: a warm-up or a WIP snapshot.
        release: How a period's lots are spread over it, such as ``even`` or ``poisson``.
        held_out: Kept out of the fits, as their test set.
        weight: Its replications in each turn of the design's rotation.
        tag: A word by which a fit finds the profiles that were made for it.
        raw_paths: The replications to keep whole, in place of the design's number.
    """

    plan: Plan
    start: Start
    release: Release
    held_out: bool = False
    weight: int = 1
    tag: str = ""
    raw_paths: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.plan, Plan) and isinstance(self.start, Start)):
            raise InputError("a profile takes a Plan and a Start")
        check_release(self.release)
        limits.check_count("a profile's weight", self.weight, 1, MAX_WEIGHT)
        if self.raw_paths is not None:
            limits.check_count("raw_paths", self.raw_paths, 0, limits.MAX_REPLICATIONS)


@dataclass(frozen=True, eq=False)
class Design:
    """The profiles of a campaign, and what is kept of their replications.

    Replications go to the profiles in a fixed rotation: first one each, in order, and from then on
    in proportion to their weights. So a campaign of any size is the beginning of every larger one.

    Attributes:
        profiles: The plans to replicate, each with its initial state.
        replications: In all, over the profiles.
        max_lag: Products of WIP, and of departures, are summed up to this many intervals apart.
        zones: Raw paths also count the WIP in this many stretches of each route.
        raw_paths: The first so many replications of each profile are kept whole.

    Example:
        >>> low = Profile(Plan({"A": [60, 60]}), Start(warm_up=0), "even")
        >>> high = Profile(Plan({"A": [110, 110]}), Start(warm_up=0), "even", weight=3)
        >>> Design([low, high], replications=100).counts()
        [25, 75]
    """

    profiles: Sequence[Profile]
    replications: int
    _: KW_ONLY
    max_lag: int = 2
    zones: int = 0
    raw_paths: int = 100

    def __post_init__(self) -> None:
        object.__setattr__(self, "profiles", tuple(self.profiles))
        limits.check_count("the number of profiles", len(self.profiles), 1, MAX_PROFILES)
        if not all(isinstance(profile, Profile) for profile in self.profiles):
            raise InputError("a design takes a list of Profile objects")
        limits.check_count("replications", self.replications, 1, limits.MAX_REPLICATIONS)
        limits.check_count("max_lag", self.max_lag, 0, MAX_LAG)
        limits.check_count("zones", self.zones, 0, MAX_ZONES)
        limits.check_count("raw_paths", self.raw_paths, 0, limits.MAX_REPLICATIONS)

    def counts(self) -> list[int]:
        """Each profile's share of the replications."""
        weights = np.array([profile.weight for profile in self.profiles])
        turns, rest = divmod(self.replications, int(weights.sum()))
        # Within a turn, a profile's k-th replication falls at k / weight; ties go by profile.
        places = np.concatenate([np.arange(weight) / weight for weight in weights])
        owners = np.repeat(np.arange(len(weights)), weights)[np.argsort(places, kind="stable")]
        counts = turns * weights + np.bincount(owners[:rest], minlength=len(weights))
        return [int(count) for count in counts]

    def size_for(self, counts: Sequence[int]) -> int:
        """The fewest replications in all that give each profile at least its entry of `counts`."""
        weights = [profile.weight for profile in self.profiles]
        wanted = [index for index, count in enumerate(counts) if count > 0]
        if not wanted:
            return 0
        last = max(wanted, key=lambda index: ((counts[index] - 1) / weights[index], index))
        size = 0
        for index, weight in enumerate(weights):
            before, gap = divmod((counts[last] - 1) * weight, weights[last])
            size += before + (gap > 0 or index <= last)
        return size

    def raw_bound(self, index: int) -> int:
        """The most raw paths that are kept of profile number `index`."""
        own = self.profiles[index].raw_paths
        return self.raw_paths if own is None else own


def check_release(release: str) -> None:
    """Refuse an unknown release mode."""
    modes = get_args(Release)
    if release not in modes:
        raise InputError(f"unknown release mode {release!r}; {suggest(str(release), modes)}")
