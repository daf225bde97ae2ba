"""What a week's label may mean: a number, an ISO week, a work week or a date."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple

from fabsim.files.tables.dates import ORDERS, read_date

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
_SPREADSHEET_EPOCH = date(1899, 12, 30)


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


def _on(day: date) -> Week:
    year, number, _ = day.isocalendar()
    return Week(number, year, day, iso=True)


def _dated(label: str, order: str, year: int | None = None) -> Week | None:
    moment = read_date(re.sub(r"(?i)^(w/[ce]|week (of|ending|starting)) ", "", label), order, year)
    return _on(moment.date()) if moment else None


def _serial(label: str) -> Week | None:
    """A date that a spreadsheet shows as its count of days."""
    week = _numbered(label)
    plausible = week and 30_000 < week.number < 80_000
    return _on(_SPREADSHEET_EPOCH + timedelta(week.number)) if week and plausible else None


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


def is_week(label: str) -> bool:
    """Whether `label` could name a week."""
    has_digit = any(character.isdigit() for character in label[:60])
    return has_digit and any(weeks[0] for _, weeks in meanings([label]))
