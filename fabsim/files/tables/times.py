"""Times in a table's cells: spans with a unit, and dates in the one order that suits them all."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime

from fabsim.files.tables import headers
from fabsim.files.tables.dates import ORDERS, number_as_date, read_date
from fabsim.files.tables.numerals import Numbers, is_number
from fabsim.files.tables.table import Cell, Table, shown

_CLOCK = re.compile(r"(?:(\d{1,5}) days?,? )?(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d{1,9})?)", re.ASCII)
_UNITS = "s, min, h, days or weeks"


def is_date(text: str) -> bool:
    return not is_number(text) and any(read_date(text, order) for order in ORDERS)


def serial_moment(text: str) -> datetime | None:
    """The date that a plain number may be, such as 46076.25 or 20260223."""
    number = re.fullmatch(r"\d{5}([.,]\d{1,15})?|\d{8}", text, re.ASCII)
    return number_as_date(float(text.replace(",", "."))) if number else None


def is_span(text: str) -> bool:
    """Whether a cell is a length of time that has its own unit, as ``36 h`` and ``1:30:00`` do."""
    unit = re.fullmatch(r".*\d ?([a-zA-Z]+)\.?", text[:100])
    return bool(_CLOCK.fullmatch(text) or (unit and unit[1].lower() in headers.TIME_UNITS))


def read_span(table: Table, numbers: Numbers, cell: Cell, unit: str) -> float:
    """Minutes, from a number in `unit`, one with its own unit (``1.5 h``), or ``h:mm:ss``."""
    if clock := _CLOCK.fullmatch(cell.text):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return (days * 24 + hours) * 60 + minutes + seconds / 60
    value, typed = numbers.read(cell, "write a time such as 90 min or 1:30:00, or leave it empty")
    if (minutes_in_unit := headers.TIME_UNITS.get(headers.key(typed or unit))) is None:
        raise table.error(cell, f"unknown unit {shown(typed or unit)}; use {_UNITS}")
    return value * minutes_in_unit


def read_moments(
    table: Table, cells: Iterable[Cell], orders: Iterable[str] = ORDERS, like: Sequence[str] = ()
) -> dict[str, datetime]:
    """Each cell's date by its text, in the one of `orders` that suits them all.

    Where several do, the dates `like` them, from another table, may settle it.
    """
    by_text = {cell.text: cell for cell in cells}
    readings = {
        order: {text: serial_moment(text) or read_date(text, order) for text in by_text}
        for order in orders
    }
    whole = {o: {t: m for t, m in r.items() if m} for o, r in readings.items() if all(r.values())}
    if not whole:
        best = max(readings.values(), key=lambda reading: sum(map(bool, reading.values())))
        odd = next(text for text, moment in best.items() if moment is None)
        raise table.error(
            by_text[odd], f"{shown(odd)} is not a date like the others; write it as 2026-01-26"
        )
    agreeing = [r for order, r in whole.items() if all(read_date(text, order) for text in like)]
    left = agreeing or list(whole.values())
    for text, cell in by_text.items():
        if len(days := sorted({f"{reading[text]:%Y-%m-%d}" for reading in left})) > 1:
            raise table.error(
                cell, f"{shown(text)} could be {' or '.join(days)}; write it in that form"
            )
    return left[0]
