"""Where a recursion starts: the recent past of the fab, as in section 4.4 of Li (2015)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fabsim import limits
from fabsim.errors import InputError
from metamodel.moments.scales import Scales
from metamodel.moments.series.moments import Floats

# A fab of unknown past is taken to have run at the rate that gives its WIP by Little's law, with
# a cycle time of this many raw process times, but not above this load.
_FLOW_FACTOR = 1.5
_HIGHEST_LOAD = 0.95


@dataclass(frozen=True, eq=False, init=False)
class History:
    """What was observed in the last n intervals before time zero, oldest first, in lots.

    The time before that is taken to have been like their average.

    Attributes:
        wip: At the n + 1 instants, of which the last is time zero.
        releases, departures: In the n intervals.
        wip_std: How uncertain the WIP at time zero is; 0 if it was counted.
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
