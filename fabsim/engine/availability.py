"""Weekly closed hours and a dated calendar, as changes in each station's machines in service.

Machines whose number is above that count start no job. They finish the one under way, and their
failures and maintenance go on by the clock.
"""

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from fabsim.engine.clock import FOREVER, WEEK, engine_tick, ticks
from fabsim.fab.calendar import Calendar, check_calendar
from fabsim.fab.model import Fab
from fabsim.fab.stations import Station

_ALL = 2**20  # more machines than any station has, so closings can overlap with other changes


class CalendarEvent(NamedTuple):
    """At tick `time`, and again after each `every`, a station's count changes by `change`.

    Machines with a number above `kept` have then left for good.
    """

    time: int
    every: int
    station: int
    change: int
    kept: int = _ALL


class MachineCalendar(NamedTuple):
    """The `events`, in their order within an instant, and by station the most machines `added`."""

    events: tuple[CalendarEvent, ...]
    added: tuple[int, ...]


def machine_calendar(
    fab: Fab, calendar: Calendar | None, zero: int, elapsed: int
) -> MachineCalendar:
    """For a run whose time zero is tick `zero`, and lies `elapsed` ticks into its week."""
    events: list[CalendarEvent] = []
    added = [0] * len(fab.stations)
    if calendar:
        check_calendar(fab, calendar)
    for index, station in enumerate(fab.stations):
        events += _weekly(fab.closed_of(station), index, elapsed)
        if calendar:
            events += _dated(calendar, station, index, zero, elapsed)
            added[index] = max(0, *(n - station.machines for _, n in calendar.machines(station)))
    # Losses go first, so that no machine opens for an instant between two closings.
    return MachineCalendar(tuple(sorted(events, key=lambda e: e.change > 0)), tuple(added))


def _weekly(spans: list[tuple[float, float]], index: int, elapsed: int) -> Iterator[CalendarEvent]:
    for start, end in spans:
        closes = (ticks(start) - elapsed) % WEEK
        opens = closes + ticks(end) - ticks(start)
        if opens > WEEK:  # the run begins within these hours
            opens -= WEEK
            yield CalendarEvent(0, FOREVER, index, -_ALL)
        yield CalendarEvent(closes, WEEK, index, -_ALL)
        yield CalendarEvent(opens, WEEK, index, _ALL)


def _dated(
    calendar: Calendar, station: Station, index: int, zero: int, elapsed: int
) -> Iterator[CalendarEvent]:
    def tick(minutes: float) -> int:
        return min(engine_tick(zero + ticks(minutes), zero, elapsed), FOREVER)

    for start, end in calendar.closed(station):
        yield CalendarEvent(tick(start), FOREVER, index, -_ALL)
        if end < math.inf:
            yield CalendarEvent(tick(end), FOREVER, index, _ALL)
    counts = {tick(time): count for time, count in calendar.machines(station)}
    most_to_come = list(accumulate(reversed(counts.values()), max))[::-1]
    before = station.machines
    for (time, count), kept in zip(counts.items(), most_to_come, strict=True):
        if count != before:
            yield CalendarEvent(time, FOREVER, index, count - before, kept)
        before = count
