"""Dates as people write them, under each order of day, month and year."""

import re
import unicodedata
from datetime import datetime, timedelta

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_MONTHS = "january february march april may june july august september october november december"
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(r"[ t,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?$")
_FIELDS = re.compile(
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?([-/., 年]+)(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"(?:[-/., 月]+(\d{1,4}))?[.日]?",
    re.ASCII,
)


def read_date(text: str, order: str, year: int | None = None) -> datetime | None:
    """The moment that `text` names if its fields are in `order`, one of `ORDERS`.

    What leaves no doubt, such as 2026-04-03 or 3 Apr 2026, is read the same in any order.
    A date without a year is read only if `year` is given.
    """
    plain = " ".join(unicodedata.normalize("NFKC", text[:60]).split())
    try:
        if re.match(r"\d{4}-\d\d-\d\d[T ]\d\d|(19|20)\d{6}$", plain):
            moment = datetime.fromisoformat(plain)
            return moment if 1900 <= moment.year < 2200 else None
    except ValueError:
        pass
    plain = _WEEKDAY.sub("", plain.lower())
    clock = _CLOCK.search(plain)
    fields = _FIELDS.fullmatch(plain[: clock.start()] if clock else plain)
    try:
        day = _day(fields, order, year) if fields else None
        return _at(day, clock) if day and clock else day
    except (KeyError, ValueError):
        return None


def number_as_date(number: float) -> datetime | None:
    """The moment that a number may be: a spreadsheet's count of days, or 20260126."""
    if 30_000 < number < 80_000:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400))
    return read_date(f"{number:.0f}", "ymd") if 1e7 < number < 1e8 and not number % 1 else None


def _day(fields: re.Match[str], order: str, year: int | None) -> datetime | None:
    first, mark, second, third = fields.groups()
    if len(first) == 4 and first.isdigit():
        order = "ymd"
    elif first.isalpha():
        order = "mdy"
    elif second.isalpha() or (mark == "." and third and len(third) == 4):
        order = "dmy"
    if third is None:
        if year is None or order == "ymd":
            return None
        third = str(year)
    parts = dict(zip(order, (first, second, third), strict=True))
    if len(parts["y"]) not in (2, 4):
        return None
    full_year = int(parts["y"]) + 2000 * (len(parts["y"]) == 2)
    day = datetime(full_year, month_number(parts["m"]), int(parts["d"]))
    return day if 1900 <= full_year < 2200 else None


def month_number(text: str) -> int:
    """From 1 for ``1``, ``jan`` or ``january``; 0 for any other word."""
    named = (number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(text))
    return int(text) if text.isdigit() else next(named, 0)


def _at(day: datetime, clock: re.Match[str]) -> datetime:
    hour = int(clock[1])
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "pm")
    return day.replace(hour=hour, minute=int(clock[2]), second=int(clock[3] or 0))
