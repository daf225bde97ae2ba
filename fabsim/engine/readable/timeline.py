"""SimPy's clock with a fixed order for simultaneous events, and streams of random times."""

import enum
from collections.abc import Generator

import simpy
from simpy.events import EventPriority

from fabsim.engine.clock import FOREVER
from fabsim.engine.distributions import TimeDistribution
from fabsim.engine.variates import variate
from fabsim.runtime.streams import exponential, uniform

Process = Generator[simpy.Event, object, None]


class Turn(enum.IntEnum):
    """The order of the events of one instant. Within a turn, the lower number goes first."""

    MACHINE = 1  # a job or maintenance ends
    LOT = 2  # a lot ends its transport or leaves a cascading tool
    FAILURE = 3  # or the end of a repair
    MAINTENANCE = 4  # falls due
    RELEASE = 5
    CALENDAR = 6  # machines come, go, open or close
    DISPATCH = 7  # so machines choose among all the lots of the instant
    REVIEW = 8  # of batches and minimum runs that wait for partners


class Alarm(simpy.Event):
    """A timeout that rings at tick `time`, in its turn, after SimPy's own hand-overs."""

    def __init__(self, env: simpy.Environment, time: float, turn: Turn, number: int = 0) -> None:
        super().__init__(env)
        self._ok, self._value = True, None
        env.schedule(self, EventPriority(turn << 64 | number), time - env.now)


class Draws:
    """Reads one random stream, position by position."""

    def __init__(self, key: int, position: int = 0) -> None:
        self._key, self._position = key, position

    def _next(self) -> tuple[int, int]:
        self._position += 1
        return self._key, self._position

    def span(self, distribution: TimeDistribution) -> float:
        """A random time in ticks, not rounded."""
        return variate(*distribution, *self._next())

    def ticks(self, distribution: TimeDistribution) -> int:
        return rounded(self.span(distribution))

    def happens(self, chance: float) -> bool:
        return uniform(*self._next()) < chance

    def exponential(self) -> float:
        return exponential(*self._next())


def rounded(span: float) -> int:
    return int(min(span, FOREVER) + 0.5)
