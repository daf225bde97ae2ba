"""Puts a table's weeks in order, and lines up the weeks of two tables."""

from collections.abc import Sequence
from datetime import date
from itertools import pairwise

from fabsim.errors import InputError, warn
from fabsim.files.tables.table import shown
from fabsim.files.weeks.labels import Week, meanings, monday_of, weeks_in

_FORMS = "write weeks as 5, WW05, 2026-W05 or 2026-01-26, all in the same way"


class WeekError(InputError):
    """A fault in the label at `position`, for the caller to place in its file."""

    def __init__(self, position: int, message: str) -> None:
        super().__init__(message)
        self.position = position


def order_weeks(labels: Sequence[str], spacings: Sequence[int] = (7,)) -> dict[int, Week]:
    """Each label's position and meaning, earliest first. The weeks must follow one another.

    Whether 03/04/2026 is in March or April is settled by the other labels, of which only one
    reading is a week apart. `spacings` are the days that dates may be apart, the usual one first.
    """
    found: dict[str, dict[int, Week]] = {}
    faults: list[tuple[float, WeekError]] = []
    for name, read in meanings(labels):
        if found and not name:
            break
        weeks = [week for week in read if week]
        if len(weeks) < len(labels):
            position = read.index(None)
            error = WeekError(position, f"{shown(labels[position])} is not a week; {_FORMS}")
            faults.append((len(weeks) / len(labels) - 1, error))
            continue
        tries = [(order, days) for days in spacings for order in _orders(weeks)]
        order, days = min(tries, key=lambda attempt: len(_breaks(weeks, *attempt)))
        if breaks := _breaks(weeks, order, days):
            faults.append((1 / len(breaks), _break_error(labels, weeks, *breaks[0], days)))
        elif (ordered := {position: weeks[position] for position in order}) not in found.values():
            found[name] = ordered
    if len(found) > 1:
        dates = " or ".join(str(weeks[0].day) for weeks in found.values())
        raise WeekError(0, f"{shown(labels[0])} could be {dates}; write it in that form")
    if not found:
        raise max(faults, key=lambda fault: fault[0])[1]
    return next(iter(found.values()))


def _orders(weeks: Sequence[Week]) -> list[list[int]]:
    """Weeks without a year can pass New Year only in the file's own order, or its reverse."""
    positions = list(range(len(weeks)))
    by_value = sorted(
        positions, key=lambda i: (weeks[i].day or date.min, weeks[i].year or 0, weeks[i].number)
    )
    return [positions, positions[::-1], by_value]


def _breaks(weeks: Sequence[Week], order: Sequence[int], days: int) -> list[tuple[int, int]]:
    return [(a, b) for a, b in pairwise(order) if not _follows(weeks[a], weeks[b], days)]


def _follows(before: Week, after: Week, days: int) -> bool:
    if before.day and after.day:
        return (after.day - before.day).days == days
    if after.number == before.number + 1:
        return before.year == after.year or None in (before.year, after.year)
    if before.year is None or after.year is None:
        return before.number in (52, 53) and after.number == 1
    last = (weeks_in(before.year),) if before.iso else (52, 53)
    return before.number in last and (after.year, after.number) == (before.year + 1, 1)


def _break_error(
    labels: Sequence[str], weeks: Sequence[Week], a: int, b: int, spacing: int
) -> WeekError:
    before, after, pair = weeks[a], weeks[b], f"{shown(labels[a])} and {shown(labels[b])}"
    if before == after:
        return WeekError(b, f"{pair} are the same week; write each week in one way, once")
    if before.day and after.day and (days := abs((after.day - before.day).days)) % spacing:
        apart = "1 day" if days == 1 else f"{days} days"
        return WeekError(b, f"{pair} are {apart} apart; give one date a week, 7 days apart")
    missing = f"a {'week' if spacing == 7 else 'day'} is missing"
    if not before.day and before.year == after.year and after.number > before.number:
        missing = f"week {before.number + 1} is missing"
    return WeekError(b, f"{missing} between {pair}; add it, with 0 if there is nothing in it")


def week_offset(
    labels: Sequence[str], others: Sequence[str], names: tuple[str, str] = ("one table", "another")
) -> int:
    """How many weeks after the first of `labels` the first of `others` is.

    Dates and work weeks are compared by their ISO week. `names` describes the two, for messages.
    """
    offset = _offset(labels, others, names)
    if offset is None:
        raise InputError(
            f"{names[0]} starts in week {shown(labels[0])} and {names[1]} in week "
            f"{shown(others[0])}, which cannot be compared; write the weeks of both in the same way"
        )
    return offset


def match_weeks(
    labels: Sequence[str],
    wanted: Sequence[str],
    names: tuple[str, str] = ("one table", "another"),
    *,
    partly: bool = False,
) -> slice:
    """The part of `labels` that holds the weeks `wanted` or, `partly`, the first of them.

    If one of the two just counts 1, 2, 3 and the other follows a calendar, they start together.
    """
    counted = any(list(side[:1]) == ["1"] for side in (labels, wanted))
    offset = _offset(labels, wanted, names) if counted else week_offset(labels, wanted, names)
    if offset is None and (len(labels) > len(wanted) or partly):
        warn(
            f"week {shown(labels[0])} of {names[0]} is taken to be week {shown(wanted[0])} of "
            f"{names[1]}; if it is not, write the weeks of both in the same way"
        )
    first = offset or 0
    if first < 0 or first + (1 if partly else len(wanted)) > len(labels):
        missing = wanted[0 if first < 0 else max(len(labels) - first, 0)]
        raise InputError(
            f"{names[0]} covers weeks {shown(labels[0])} to {shown(labels[-1])}, but {names[1]} "
            f"also has week {shown(missing)}; give both the same weeks"
        )
    return slice(first, min(first + len(wanted), len(labels)))


def _offset(labels: Sequence[str], others: Sequence[str], names: tuple[str, str]) -> int | None:
    if not len(labels) or not len(others):
        raise InputError(f"{names[bool(len(labels))]} has no weeks; give at least one")
    if others[0] in labels:
        return list(labels).index(others[0])
    try:
        ours, theirs = (list(order_weeks(side).values()) for side in (labels, others))
    except WeekError:
        return -list(others).index(labels[0]) if labels[0] in others else None
    a, b = ours[0], theirs[0]
    if any(week.day and not week.year for week in (a, b)):
        return _offset_by_day(ours, theirs)
    if a.day and b.day and (b.day - a.day).days % 7 == 0:
        return (b.day - a.day).days // 7
    for name, week in zip(names, (a, b), strict=True):
        if week.day and week.day.isoweekday() == 7 and week.day.isocalendar().week == week.number:
            warn(f"the dates of {name} are Sundays, each taken as the last day of its week")
    return _offset_by_number(ours, theirs)


def _offset_by_day(ours: Sequence[Week], theirs: Sequence[Week]) -> int | None:
    """Where a date lacks its year, only a shared day of the month lines the two up."""
    days = [[week.day and (week.day.month, week.day.day) for week in s] for s in (ours, theirs)]
    return _overlap(*days)


def _overlap(ours: Sequence[object], theirs: Sequence[object]) -> int | None:
    shifts = [ours.index(theirs[0])] if theirs[0] in ours else []
    shifts += [-theirs.index(ours[0])] if ours[0] in theirs else []
    return min(shifts, key=abs, default=None)


def _offset_by_number(ours: Sequence[Week], theirs: Sequence[Week]) -> int | None:
    a, b = ours[0], theirs[0]
    if (first := monday_of(a)) and (second := monday_of(b)):
        shift = _overlap(*([week[:2] for week in side] for side in (ours, theirs)))
        return (second - first).days // 7 if shift is None else shift
    count = b if a.calendar else a
    if a.calendar != b.calendar and a.number != b.number and not 1 < count.number <= 53:
        return None  # a count from 1 says nothing of the calendar
    if (shift := _overlap(*([week.number for week in s] for s in (ours, theirs)))) is not None:
        return shift
    shift = b.number - a.number
    return (shift + 26) % 52 - 26 if a.calendar or b.calendar else shift
