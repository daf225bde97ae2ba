"""What the difference equations are given: a fab's recent past, and a campaign's moments.

`History` seeds a recursion (Li 2015, section 4.4); `Observed` is the estimation data (eq. 4.2).
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim import limits
from fabsim.campaign.store import Campaign
from fabsim.engine.start import first_week_lots, resolve_start
from fabsim.errors import InputError
from metamodel.moments.scales import Scales
from metamodel.moments.series.moments import Floats, OutputMoments, SeriesMoments

# A fab of unknown past is taken to have run at the rate that gives its WIP by Little's law, with
# a cycle time of this many raw process times, but not above this load.
_FLOW_FACTOR = 1.5
_HIGHEST_LOAD = 0.95
MIN_REPLICATIONS = 10
"""A profile with fewer says too little about second moments."""

_SETTLING_LEADS = 4
_STEADY_LOADS = (0.3, 0.95)


@dataclass(frozen=True, eq=False, init=False)
class History:
    """What was observed in the last n intervals before time zero, oldest first, in lots.

    The time before that is taken to have been like their average.

    Attributes:
        wip: At the n + 1 instants, of which the last is time zero.
        releases, departures: In the n intervals.
        wip_std: How uncertain the WIP at time zero is; 0 if it was counted.

    Example:
        >>> History(wip=[30, 32, 31], releases=[3, 1], departures=[1, 2]).wip.tolist()
        [30.0, 32.0, 31.0]
    """

    wip: Floats
    releases: Floats
    departures: Floats
    wip_std: float

    def __init__(
        self, *, wip: ArrayLike, releases: ArrayLike, departures: ArrayLike, wip_std: float = 0.0
    ) -> None:
        for name, values in (("wip", wip), ("releases", releases), ("departures", departures)):
            object.__setattr__(self, name, checked_lots(f"the history's {name}", values))
        if not len(self.releases) == len(self.departures) == len(self.wip) - 1:
            raise InputError(
                f"the history has {len(self.wip)} values of WIP, {len(self.releases)} of releases "
                f"and {len(self.departures)} of departures: give one more of WIP than of the others"
            )
        spread = limits.check_number("wip_std", wip_std, 0, limits.MAX_LOTS_IN_PROCESS)
        object.__setattr__(self, "wip_std", spread)

    @classmethod
    def steady(cls, wip: float, rate: float, wip_std: float = 0.0) -> "History":
        """A fab that has been holding `wip` lots, at `rate` lots an interval."""
        return cls(wip=[wip, wip], releases=[rate], departures=[rate], wip_std=wip_std)

    @classmethod
    def from_count(cls, wip: float, scales: Scales) -> "History":
        """A fab of which only today's number of lots is known."""
        rate = min(wip / (_FLOW_FACTOR * scales.lead), _HIGHEST_LOAD * scales.capacity)
        return cls.steady(wip, rate)


def latest(values: Floats, count: int) -> Floats:
    """The last `count` values of a history, with their mean for any that are missing."""
    missing = np.full(max(count - len(values), 0), values.mean())
    return np.concatenate([missing, values[max(len(values) - count, 0) :]])


def checked_lots(name: str, values: ArrayLike) -> Floats:
    """`values` as a vector of lots, or else `InputError`."""
    try:
        lots = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        lots = np.empty(0)
    if lots.ndim != 1 or not lots.size:
        raise InputError(f"{name} must be a list of one or more numbers")
    bad = ~((lots >= 0) & (lots <= limits.MAX_LOTS_IN_PROCESS))
    if bad.any():
        raise InputError(
            f"{name} holds {lots[bad][0]:g}: use numbers from 0 to {limits.MAX_LOTS_IN_PROCESS:,}"
        )
    return lots


@dataclass(frozen=True, eq=False)
class Observed:
    """The simulator's moments over the T intervals of one profile.

    Attributes:
        releases: The mean of the releases that were really made, shape (T,).
        history: The state at time zero.
    """

    replications: int
    releases: Floats
    history: History
    moments: OutputMoments


def observe(
    campaign: Campaign, index: int, scales: Scales, wip_order: int, departure_order: int
) -> Observed:
    """Profile number `index`, with lags up to the given orders."""
    profile, means = campaign.design.profiles[index], campaign.moments(index)
    unbiased = means.count / max(means.count - 1, 1)

    def series(mean: Floats, lagged: Floats, order: int) -> SeriesMoments:
        times = len(means.departures)
        raw = SeriesMoments(mean[:times, 0], lagged[: order + 1, :times, 0].T)
        return SeriesMoments(
            raw.mean, np.nan_to_num(raw.covariances - raw.lagged_means()) * unbiased
        )

    wip = series(means.wip, means.wip_lagged, wip_order)
    departures = series(means.departures, means.departures_lagged, departure_order)
    cross = (means.wip_departures[:, 0] - wip.mean * departures.mean) * unbiased

    start = resolve_start(campaign.fab, profile.start, first_week_lots(campaign.fab, profile.plan))
    if start.warm_up is None:
        history = History.from_count(wip.mean[0], scales)
    else:
        history = History.steady(wip.mean[0], start.warm_up * scales.capacity, wip.deviation[0])
    moments = OutputMoments(wip, departures, cross)
    return Observed(means.count, means.releases[:, 0], history, moments)


def steady_stretches(
    campaign: Campaign, indexes: list[int], scales: Scales
) -> tuple[list[NDArray[Any]], list[NDArray[Any]]]:
    """Raw WIP and departures from where a rate below capacity has held for some time."""
    wip, departures = [], []
    for index in indexes:
        plan = campaign.design.profiles[index].plan
        loads = plan.per_interval(campaign.fab.product_names, scales.intervals_per_week)[:, 0]
        loads /= scales.capacity
        edges = [0, *(np.flatnonzero(np.diff(loads)) + 1), len(loads)]
        spans, overloaded = [], False
        for begin, end in itertools.pairwise(edges):
            settled = begin + int(min(_SETTLING_LEADS * scales.lead, (end - begin) / 2))
            # The queue of an overload outlasts it.
            if _STEADY_LOADS[0] <= loads[begin] <= _STEADY_LOADS[1] and not overloaded:
                spans.append(slice(max(settled, (begin + end) // 2 if begin == 0 else 0), end))
            overloaded = loads[begin] > _STEADY_LOADS[1]
        paths = campaign.paths(index) if spans else None
        if paths is not None and len(paths.wip) > 1:
            wip += [paths.wip[:, span, 0] for span in spans]
            departures += [paths.departures[:, span, 0] for span in spans]
    return wip, departures
