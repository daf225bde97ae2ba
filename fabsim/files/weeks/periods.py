"""From a table's periods to weeks: months are spread, days and order lines are added up."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import pairwise

from fabsim import limits
from fabsim.files.tables.table import shown
from fabsim.files.weeks.labels import (
    Week,
    are_weeks,
    could_be_months,
    dated_meanings,
    is_bare,
    meanings,
    monday_of,
    month_span,
    read_months,
    week_number,
)
from fabsim.files.weeks.order import WeekError, order_weeks

TOO_MANY_WEEKS = f"has more than the limit of {limits.MAX_WEEKS:,} weeks; keep those that you need"

_Spans = list[tuple[date, date]]
"""For each label, its first day and the day after its last."""


@dataclass(frozen=True)
class WeekShares:
    """The weeks of a table, and what each of its periods gives to them.

    Attributes:
        labels: The weeks, earliest first.
        shares: For each period's label, the share of its quantity by the week's position.
        days: The length of each period that is not a week or an instant.
        note: What the user should know of the conversion.
    """

    labels: tuple[str, ...]
    shares: dict[str, dict[int, float]]
    days: dict[str, int] = field(default_factory=dict)
    note: str = ""


def share_out(
    labels: Sequence[str], kind: str, *, orders: bool, gaps: bool, keep_days: bool
) -> WeekShares:
    """Turn periods into weeks, or raise `WeekError`.

    Args:
        labels: Each period once, in the file's order.
        kind: What the header or the user calls them; see `headers.period_kind`.
        orders: Whether they are due dates, which fall anywhere.
        gaps: Whether a period that is absent counts as 0.
        keep_days: Whether days stand as they are, as in a demand history.
    """
    if kind in ("month", "quarter"):
        return _only(labels, list(_spread(labels, kind, gaps)), kind)
    lone_day = len(labels) == 1 and read_months(labels, "") and are_weeks(labels)  # Mar-27
    if kind != "week" and (lone_day or could_be_months(labels)):
        raise WeekError(
            0,
            f"{shown(labels[0])} could be a month or a week; name the column 'month' or 'week', "
            "or give --period month or --period week",
        )
    if (kind == "due" or (kind == "day" and not keep_days)) and week_number(labels[0]) is not None:
        raise WeekError(0, f"{shown(labels[0])} is no date; give dates, or name the column 'week'")
    if orders and kind != "week" and (found := list(_due_dates(labels))):
        return _only(labels, found, kind)
    try:
        order = order_weeks(labels, (7, 1) if keep_days else (7,))
    except WeekError as error:
        fault = error
    else:
        shares = {labels[at]: {week: 1.0} for week, at in enumerate(order)}
        return WeekShares(tuple(shares), shares, note=_skipped_week_53(list(order.values())))
    found = list(_spread(labels, kind, gaps))
    if not orders and not keep_days and kind in ("", "day"):
        found += _days(labels, gaps)
    found = found or (list(_with_gaps(labels)) if gaps or orders else [])
    if not found:
        raise fault
    return _only(labels, found, kind)


def _only(labels: Sequence[str], found: list[WeekShares], kind: str) -> WeekShares:
    if not found:
        odd = next((at for at, text in enumerate(labels) if not read_months([text], kind)), 0)
        example = "2026-Q1" if kind == "quarter" else "2026-03 or Mar 2026"
        raise WeekError(odd, f"{shown(labels[odd])} is not a {kind}; write each once, as {example}")
    if any(other != found[0] for other in found):
        raise WeekError(0, "the dates could be day first or month first; write them as 2026-01-26")
    return found[0]


def _skipped_week_53(weeks: Sequence[Week]) -> str:
    for before, after in pairwise(weeks):
        first, second = monday_of(before), monday_of(after)
        if first and second and (second - first).days == 14:
            return f"{before.year} has an ISO week 53, which the table leaves out"
    return ""


def _check_weeks(count: int) -> None:
    if count > limits.MAX_WEEKS:
        raise WeekError(0, f"the table {TOO_MANY_WEEKS}")


def _mondays(first: date, count: int) -> tuple[str, ...]:
    _check_weeks(count)
    return tuple(str(first + timedelta(weeks=week)) for week in range(count))


def _added_up(labels: Sequence[str], days: Sequence[date], note: str = "") -> WeekShares:
    monday = min(days) - timedelta(min(days).weekday())
    weeks = [(day - monday).days // 7 for day in days]
    shares = {label: {week: 1.0} for label, week in zip(labels, weeks, strict=True)}
    return WeekShares(_mondays(monday, max(weeks) + 1), shares, note=note)


def _due_dates(labels: Sequence[str]) -> Iterator[WeekShares]:
    return (_added_up(labels, days) for days in dated_meanings(labels))


def _days(labels: Sequence[str], gaps: bool) -> Iterator[WeekShares]:
    """Days that follow one another, with or without weekends."""
    for days in dated_meanings(labels):
        steps = [(a.isoweekday(), (b - a).days) for a, b in pairwise(sorted(days))]
        whole = all(step == 1 or (day >= 5 and 0 < step <= 8 - day) for day, step in steps)
        if any(step == 1 for _, step in steps) and (whole or gaps):
            first, last = min(days), max(days)
            note = f"the days from {first:%a %Y-%m-%d} to {last:%a %Y-%m-%d} are added up to weeks"
            yield _added_up(labels, days, note + " from Monday to Sunday")


def _with_gaps(labels: Sequence[str]) -> Iterator[WeekShares]:
    """Weeks with some missing. All get new labels, so that they are spelt alike."""
    for days in dated_meanings(labels):
        if all((day - days[0]).days % 7 == 0 for day in days):
            weeks = [(day - min(days)).days // 7 for day in days]
            names = _mondays(min(days), max(weeks) + 1)
            yield _renamed(
                labels, weeks, [f"w/c {n}" for n in names] if "w/c" in labels[0] else names
            )
    read = next((weeks for _, weeks in meanings(labels) if all(weeks)), [])
    known = [week for week in read if week and not week.day]
    if not known:
        return
    mondays = [monday for week in known if (monday := monday_of(week))]
    if len(mondays) == len(known):
        weeks = [(monday - min(mondays)).days // 7 for monday in mondays]
        dates = map(date.fromisoformat, _mondays(min(mondays), max(weeks) + 1))
        yield _renamed(labels, weeks, [f"{day:%G-W%V}" for day in dates])
        return
    numbers = [week.number for week in known]
    year = max(52, *numbers)
    # Without a year, a drop of over half a year in the file's own order is New Year.
    turn = next((at for at, (a, b) in enumerate(pairwise(numbers), 1) if a - b > 26), None)
    if turn and year <= 53 and max(numbers[turn:]) < min(numbers[:turn]):
        numbers[turn:] = [number + year for number in numbers[turn:]]
    _check_weeks(max(numbers) - min(numbers) + 1)
    form = "WW{:02}" if any(week.calendar for week in known) else "{}"
    span = range(min(numbers), max(numbers) + 1)
    spelt = [form.format(number - year * (number > year)) for number in span]
    yield _renamed(labels, [number - min(numbers) for number in numbers], spelt)


def _renamed(labels: Sequence[str], weeks: Sequence[int], names: Sequence[str]) -> WeekShares:
    shares = {label: {week: 1.0} for label, week in zip(labels, weeks, strict=True)}
    return WeekShares(tuple(names), shares)


def _spread(labels: Sequence[str], kind: str, gaps: bool) -> Iterator[WeekShares]:
    """Each way to read the labels as months, or as weeks followed by months."""
    if kind != "week" and (months := read_months(labels, kind)):
        yield _whole_weeks(labels, *months, gaps)
        return
    for days in dated_meanings(labels) if kind not in ("day", "quarter") else ():
        if (spans := _dated_months(days, kind)) is not None:
            yield _whole_weeks(labels, spans, True, gaps)
    yield from _weeks_then_months(labels, gaps)


def _weeks_then_months(labels: Sequence[str], gaps: bool) -> Iterator[WeekShares]:
    """Months that are named with their year, after weeks in any spelling."""
    read = {label: read_months([label], "month") for label in labels}
    spans = {label: months[0][0] for label, months in read.items() if months and months[1]}
    weeks = [label for label in labels if label not in spans]
    if not spans or not weeks or any(is_bare(label) for label in weeks):  # 2026-12 before 2026-14
        return
    try:
        order = order_weeks(weeks)
    except WeekError as error:
        raise WeekError(labels.index(weeks[error.position]), str(error)) from None
    first = next(iter(order.values()))
    if first.day and not first.year and are_weeks(list(spans)):  # Mar 29 after Mar 8
        return
    near = min(spans.values())[0] - timedelta(weeks=len(weeks))
    if monday := monday_of(first, near):
        for week, at in enumerate(order):
            spans[weeks[at]] = _span(monday + timedelta(weeks=week), True)
        yield _whole_weeks(labels, [spans[label] for label in labels], True, gaps)


def _dated_months(days: Sequence[date], kind: str) -> _Spans | None:
    """Dates that are the first or the last days of months, perhaps after some a week apart."""
    ordered = sorted(days)
    run = next((at for at, (a, b) in enumerate(pairwise(ordered), 1) if (b - a).days != 7), 0)
    for weeks in (run - 1, run) if run > 1 else (0,):
        tail = ordered[weeks:]
        ends = {day.day for day in tail} == {1} or {(d + timedelta(1)).day for d in tail} == {1}
        enough = len(tail) > 1 and (weeks or kind != "week")
        if (ends and enough) or (kind == "month" and not weeks):
            return [_span(day, day < tail[0]) for day in days]
    return None


def _span(day: date, is_week: bool) -> tuple[date, date]:
    monday = day - timedelta(day.weekday())
    return (monday, monday + timedelta(7)) if is_week else month_span(day.year, day.month)


def _whole_weeks(labels: Sequence[str], spans: _Spans, dated: bool, gaps: bool) -> WeekShares:
    """Spread each period evenly over its days, and keep the weeks that are covered whole.

    Where the last week and the first month overlap or part by a few days, the week stands, and
    the days after it take the month's daily rate.
    """
    order = sorted(range(len(labels)), key=spans.__getitem__)
    covered = dict(enumerate(spans))
    for a, b in pairwise(order):
        apart, after_week = (spans[b][0] - spans[a][1]).days, (spans[a][1] - spans[a][0]).days == 7
        pair = f"{shown(labels[a])} and {shown(labels[b])}"
        if after_week and abs(apart) < 7:
            covered[b] = spans[a][1], spans[b][1]
        elif apart < 0:
            raise WeekError(b, f"{pair} overlap; keep the one or the other")
        elif apart and not gaps:
            raise WeekError(
                b,
                f"{apart} days are missing between {pair}; add them, with 0 if need be",
            )
    start, end = spans[order[0]][0], spans[order[-1]][1]
    first = start + timedelta(-start.weekday() % 7 if dated else 0)
    count = (end - first).days // 7
    _check_weeks(count)
    shares, days = {}, {}
    for at, label in enumerate(labels):
        days[label] = (spans[at][1] - spans[at][0]).days
        by_week = Counter(day // 7 for day in range(*((d - first).days for d in covered[at])))
        shares[label] = {w: n / days[label] for w, n in by_week.items() if 0 <= w < count}
    names = _mondays(first, count) if dated else tuple(map(str, range(1, count + 1)))
    rest = (end - start).days - 7 * count
    note = (
        f"months are spread evenly over their days, which gives {count} whole weeks from "
        f"{first if dated else f'1 {first:%B}'}"
    )
    return WeekShares(
        names, shares, days, note + f"; the other {rest} days are left out" * bool(rest)
    )
