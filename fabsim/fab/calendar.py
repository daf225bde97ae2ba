"""Dated changes of capacity. Times are in minutes from the start of the plan's first week."""

import math
from collections import defaultdict
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from fabsim import limits
from fabsim.errors import InputError, suggest
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK, NUMBER, Frozen, Minutes, Name
from fabsim.fab.stations import Station
from fabsim.fab.weekly_hours import Spans, merged

MAX_CHANGES = 10_000


class CapacityChange(Frozen):
    """Machines that a station loses or gains, or its closing, from `start` up to `end`.

    Attributes:
        station: None closes the whole fab.
        end: None is for good.
        machines: The change in their number, or ``"closed"``, when no job starts. A machine that
            leaves finishes its job first.
    """

    station: Name | None = None
    start: Minutes
    end: Minutes | None = None
    machines: (
        Annotated[int, Field(ge=-limits.MAX_MACHINES, le=limits.MAX_MACHINES), NUMBER]
        | Literal["closed"]
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise InputError("it ends before it begins; give a later end, or none for good")
        if self.station is None and self.machines != "closed":
            raise InputError("a change of machines needs its station; name it, or write closed")
        return self

    @property
    def span(self) -> tuple[float, float]:
        return self.start, math.inf if self.end is None else self.end


class Calendar(Frozen):
    """Planned downs, added tools and shutdowns. Changes that overlap add up.

    Example:
        >>> down = CapacityChange(station="etch", start=10_080, end=30_240, machines=-1)
        >>> Calendar(changes=[down]).shifted(2).changes[0].span
        (0.0, 10080.0)
    """

    changes: tuple[CapacityChange, ...] = Field(default=(), max_length=MAX_CHANGES)

    def shifted(self, weeks: int) -> "Calendar":
        """The same calendar for a plan that starts so many weeks later."""
        past = weeks * MINUTES_PER_WEEK
        return Calendar(
            changes=tuple(
                each.model_copy(
                    update={"start": max(each.start - past, 0), "end": each.end and each.end - past}
                )
                for each in self.changes
                if each.span[1] > past
            )
        )

    def machines(self, station: Station) -> list[tuple[float, int]]:
        """(time, machines from then on), beginning at time 0."""
        steps = defaultdict(int, {0.0: station.machines})
        for change in self.changes:
            if change.station == station.name and change.machines != "closed":
                steps[change.start] += change.machines
                steps[change.span[1]] -= change.machines
        times = sorted(time for time in steps if time < math.inf)
        return list(zip(times, np.cumsum([steps[time] for time in times]).tolist(), strict=True))

    def closed(self, station: Station) -> Spans:
        return merged(
            change.span
            for change in self.changes
            if change.machines == "closed" and change.station in (None, station.name)
        )


def check_calendar(fab: Fab, calendar: Calendar) -> None:
    """Raise `InputError` unless `calendar` is one that `fab` can follow."""
    stations = {station.name: station for station in fab.stations}
    added = 0
    for name in dict.fromkeys(change.station for change in calendar.changes if change.station):
        if name not in stations:
            raise InputError(
                f"the calendar has unknown station {name!r}; {suggest(name, stations)}"
            )
        counts, usual = calendar.machines(stations[name]), stations[name].machines
        added += max(max(count for _, count in counts) - usual, 0)
        for time, count in counts:
            if count < 0:
                raise InputError(
                    f"the calendar takes {usual - count} machines from {name!r} on day "
                    f"{time // MINUTES_PER_DAY + 1:.0f}, but it has {usual}; take fewer away"
                )
    total = added + sum(station.machines for station in fab.stations)
    limits.check_count("the number of machines with the calendar's", total, 1, limits.MAX_MACHINES)


def capacity_shares(
    fab: Fab, calendar: Calendar | None, periods: int, period_minutes: float
) -> NDArray[np.float64]:
    """Each station's machine time under `calendar` as a share of its usual one.

    Shape (periods, stations). Weekly closed hours are part of the usual: see `open_shares`.
    """
    edges = np.arange(periods + 1) * period_minutes
    shares = np.ones((periods, len(fab.stations)))
    named = {change.station for change in calendar.changes} if calendar else set()
    for column, station in enumerate(fab.stations):
        if calendar and named & {None, station.name}:
            closed, (times, counts) = (
                calendar.closed(station),
                zip(*calendar.machines(station), strict=True),
            )
            knots = np.unique(np.clip([*edges, *times, *np.ravel(closed)], 0, edges[-1]))
            machines = np.array(counts)[np.searchsorted(times, knots[:-1], "right") - 1]
            shut = np.searchsorted(np.ravel(closed), knots[:-1], "right") % 2 == 1
            worked = np.append(0, np.cumsum(np.diff(knots) * machines * ~shut / station.machines))
            shares[:, column] = np.diff(np.interp(edges, knots, worked)) / period_minutes
    return shares


def open_shares(fab: Fab, periods: int, period_minutes: float) -> NDArray[np.float64]:
    """The share of each period that lies outside each station's weekly closed hours.

    Shape (periods, stations). The first period begins on a Monday at 00:00.
    """
    weeks, minutes = np.divmod(np.arange(periods + 1) * period_minutes, MINUTES_PER_WEEK)
    closed = np.zeros((periods + 1, len(fab.stations)))
    for column, station in enumerate(fab.stations):
        for start, end in fab.closed_of(station):
            closed[:, column] += weeks * (end - start) + np.clip(minutes - start, 0, end - start)
    return np.asarray(1 - np.diff(closed, axis=0) / period_minutes)
