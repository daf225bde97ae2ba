"""What a period's label may mean: a number, an ISO week, a work week, a date or a month."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from functools import partial
from itertools import pairwise, takewhile
from typing import NamedTuple

from fabsim.files.tables.dates import ORDERS, month_number, number_as_date, read_date

_PREFIX = r"(?P<prefix>ww|w|cw|kw|fw|wk|week|work ?week)[ .#_-]*"
_NUMBERED = re.compile(r"(?:(?:week|wk|period)[ .#_-]*)?(?P<number>\d{1,9})(?:[.,]0+)?", re.ASCII)
_NAMED = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"{_PREFIX}(?P<number>\d\d?)",
        rf"(?:fy)?(?P<year>\d\d|\d{{4}})[ ./_-]*{_PREFIX}(?P<number>\d\d?)(?:-[1-7])?",
        rf"{_PREFIX}(?P<number>\d\d?)(?:[ ,/'’_-]+|\.(?=\d{{4}}))(?P<year>\d\d|\d{{4}})",
        rf"{_PREFIX}(?P<year>\d\d|\d{{4}})[ ./_-]?(?P<number>\d\d)",
    )
]
_BARE = re.compile(r"(?P<year>(?:19|20)\d\d)[./_-]?(?P<number>\d\d)(?P<prefix>)", re.ASCII)
_BARE_REVERSED = re.compile(r"(?P<number>\d\d?)[./-](?P<year>20\d\d)(?P<prefix>)", re.ASCII)
_MONTHS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<name>[a-z]{3,9}|q[1-4])\.?(?:[ ,/'’_-]*(?P<year>\d\d|(?:19|20)\d\d))?",
        r"(?P<year>(?:19|20)\d\d)[ ./_-]*(?P<name>[a-z]{3,9}|q[1-4]|m\d\d?)",
    )
]
_BEGINS = "w/c|week (?:of|starting|commencing|beginning)"


class Week(NamedTuple):
    """One meaning of a label.

    Attributes:
        number: In the year, by ISO 8601 for a date; or just a count, if not `calendar`.
        iso: Whether the year has its ISO length. A company's work weeks may end at 52 or 53.
    """

    number: int
    year: int | None = None
    day: date | None = None
    calendar: bool = True
    iso: bool = False


def weeks_in(year: int) -> int:
    """52 or 53, by ISO 8601."""
    return date(year, 12, 28).isocalendar().week


def _plain(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label[:60]).lower().split()).replace("–", "-")


def week_number(label: str) -> int | None:
    """The number in ``5`` or ``Week 5``; None for any other label, and for a date as a number."""
    week = _numbered(label)
    return week.number if week and week.number < 30_000 else None


def monday_of(week: Week, near: date | None = None) -> date | None:
    """None for a count. A week without a year takes the one that is closest to `near`, if given."""
    if week.year:
        return date.fromisocalendar(week.year, 1, 1) + timedelta(weeks=week.number - 1)
    if near is None or not week.calendar:
        return None
    years = range(near.year - 1, near.year + 2)
    if day := week.day:
        weeks = [_on(date(year, day.month, 1) + timedelta(day.day - 1)) for year in years]
    else:
        weeks = [week._replace(year=year) for year in years]
    return min(filter(None, map(monday_of, weeks)), key=lambda monday: abs(monday - near))


def _numbered(label: str) -> Week | None:
    plain = _plain(label)
    if re.fullmatch(r"\d(\.\d+)?e\+?0?\d", plain, re.ASCII):  # as numpy saves whole numbers
        plain = repr(float(plain))
    match = _NUMBERED.fullmatch(plain)
    return Week(int(match["number"]), calendar=False) if match else None


def _named(label: str, patterns: Sequence[re.Pattern[str]] = tuple(_NAMED)) -> Week | None:
    match = next(filter(None, (pattern.fullmatch(_plain(label)) for pattern in patterns)), None)
    if match is None or not 1 <= (number := int(match["number"])) <= 53:
        return None
    if (digits := match.groupdict().get("year")) is None:
        return Week(number)
    year = int(digits) + 2000 * (len(digits) == 2)
    iso = match["prefix"] in ("w", "kw", "cw")
    if not 1900 <= year < 2200 or (iso and number > weeks_in(year)):
        return None
    return Week(number, year, iso=iso)


def _on(day: date, begins: bool = False) -> Week:
    """A week that `begins` on a day is the ISO week that holds most of it."""
    year, number, _ = (day + timedelta(3 * begins)).isocalendar()
    return Week(number, year, day, iso=True)


def _dated(label: str, order: str, year: int | None = None) -> Week | None:
    prefix = re.match(rf"(?i)({_BEGINS}) |w/e |week ending ", label)
    moment = read_date(label[prefix.end() if prefix else 0 :], order, year)
    return _on(moment.date(), bool(prefix and prefix[1])) if moment else None


def _serial(label: str) -> Week | None:
    """A date that a spreadsheet shows as its count of days."""
    days = re.fullmatch(r"(\d{5})([.,]\d+)?", label, re.ASCII)
    moment = number_as_date(int(days[1])) if days else None
    return _on(moment.date()) if moment else None


def _yearless(labels: Sequence[str], order: str) -> list[Week | None]:
    """Dates such as 5-Jan, in the file's order. They keep their spacing but name no week."""
    spaced: list[Week | None] = []
    for first_year in (2001, 2004, 2003):  # February has 28 days, or 29 in either year
        year, days = first_year, list[date]()
        for label in labels:
            week = _dated(label, order, year)
            if week and week.day and days and abs((days[-1] - week.day).days) > 300:
                year += 1 if week.day < days[-1] else -1
                week = _dated(label, order, year)
            if week is None or week.day is None:
                break
            days.append(week.day)
        if len(days) == len(labels):
            candidate: list[Week | None] = [Week(0, None, day) for day in days]
            if all((day - days[0]).days % 7 == 0 for day in days):
                return candidate
            spaced = spaced or candidate
    return spaced or [None] * len(labels)


def _month_or_week(label: str) -> Week | None:
    return _named(label, (_BARE, _BARE_REVERSED))


def is_bare(label: str) -> bool:
    """Whether a label is just a year and a number, as 2026-14 is."""
    return _month_or_week(label) is not None


def could_be_months(labels: Sequence[str]) -> bool:
    """Whether all labels are like 2026-03."""
    return all((week := _month_or_week(label)) and week.number <= 12 for label in labels)


def meanings(labels: Sequence[str]) -> Iterator[tuple[str, list[Week | None]]]:
    """Each way to read all the labels alike, likeliest first, with the name of its date order."""
    readers: list[tuple[str, Callable[[str], Week | None]]] = [
        ("", _month_or_week),
        *((name, partial(_dated, order=order)) for order, name in ORDERS.items()),
        ("", _serial),
        ("", _numbered),
        ("", _named),
        ("", lambda label: _named(label) or _numbered(label)),
        ("", lambda label: _named(f"ww{label}") if len(label) == 4 else None),
    ]
    for name, reader in readers:
        yield name, [reader(label) for label in labels]
    for order in ("dmy", "mdy"):
        yield "", _yearless(labels, order)


def dated_meanings(labels: Sequence[str]) -> list[list[date]]:
    """Each way to read all the labels as dates with a year."""
    found = []
    readers: list[Callable[[str], Week | None]] = [partial(_dated, order=order) for order in ORDERS]
    for reader in (*readers, _serial):
        days = [week.day for week in takewhile(bool, map(reader, labels)) if week and week.day]
        if len(days) == len(labels) and days not in found:
            found.append(days)
    return found


def month_span(year: int, month: int, months: int = 1) -> tuple[date, date]:
    """The first day of a month, and the day after `months` of them."""
    later, last = divmod(month - 1 + months, 12)
    return date(year, month, 1), date(year + later, last + 1, 1)


def _month(label: str, kind: str) -> tuple[int | None, int, int] | None:
    """The year, the first month and the number of months. Plain numbers need a `kind`."""
    plain, number = _plain(label), week_number(label)
    if kind == "month" and (week := _month_or_week(label)):
        return (week.year, week.number, 1) if week.number <= 12 else None
    if kind and number is not None:
        plain = f"q{number}" if kind == "quarter" else plain
        if kind == "month":
            return (None, number, 1) if 1 <= number <= 12 else None
    match = next(filter(None, (pattern.fullmatch(plain) for pattern in _MONTHS)), None)
    if match is None:
        return None
    name, digits = match["name"], match["year"]
    year = int(digits) + 2000 * (len(digits) == 2) if digits else None
    if re.fullmatch("q[1-4]", name):
        return year, 3 * int(name[1]) - 2, 3
    month = month_number(name if name.isalpha() else name[1:])
    return (year, month, 1) if 1 <= month <= 12 else None


def read_months(labels: Sequence[str], kind: str) -> tuple[list[tuple[date, date]], bool] | None:
    """The `month_span` of each month or quarter, and whether the labels give years.

    Without years they follow one another in the file's order, and February has 28 days.
    """
    months = [m for m in takewhile(bool, (_month(label, kind) for label in labels)) if m]
    if len(months) < len(labels) or len({year is None for year, _, _ in months}) > 1:
        return None
    # "Jan 26" is also a day, as it must be where the years would jump.
    years = sorted({year for year, _, _ in months if year})
    if kind not in ("month", "quarter") and any(
        later - year > 1 for year, later in pairwise(years)
    ):
        return None
    spans, implied, last = [], 2001, 0
    for year, month, length in months:
        implied, last = implied + (month < last), month
        spans.append(month_span(year or implied, month, length))
    return spans, bool(years)


def are_weeks(labels: Sequence[str]) -> bool:
    """Whether one way of reading makes a week or a day of every label."""
    return any(all(read) for _, read in meanings(labels))


def is_period(label: str) -> bool:
    """Whether `label` could name a week, a day, a month or a quarter."""
    has_digit = any(character.isdigit() for character in label[:60])
    return bool(_month(label, "")) or (has_digit and are_weeks([label]))


def are_alike(labels: Sequence[str]) -> bool:
    """Whether the labels could be periods of one table: those that are no months read alike."""
    return are_weeks([label for label in labels if not _month(label, "")])
