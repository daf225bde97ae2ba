"""The times in a WIP snapshot: spans with a unit, and dates counted from the snapshot's own."""

import re
from collections.abc import Iterable
from datetime import datetime

from fabsim.files.tables import headers
from fabsim.files.tables.dates import ORDERS, read_date
from fabsim.files.tables.numerals import Numbers, is_number
from fabsim.files.tables.table import Cell, Table, shown

_CLOCK = re.compile(r"(?:(\d{1,5}) days?,? )?(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d{1,9})?)", re.ASCII)
_AS_OF = re.compile(r"\bas[ _]of\W+(\w.*)", re.IGNORECASE)
_UNITS = "s, min, h, days or weeks"


def is_date(text: str) -> bool:
    return not text.isdigit() and any(read_date(text, order) for order in ORDERS)


def read_span(table: Table, numbers: Numbers, cell: Cell, unit: str) -> float:
    """Minutes, from a number in `unit`, one with its own unit (``1.5 h``), or ``h:mm:ss``."""
    if clock := _CLOCK.fullmatch(cell.text):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return (days * 24 + hours) * 60 + minutes + seconds / 60
    value, typed = numbers.read(cell, "write a time such as 90 min or 1:30:00, or leave it empty")
    if (minutes_in_unit := headers.TIME_UNITS.get(headers.key(typed or unit))) is None:
        raise table.error(cell, f"unknown unit {shown(typed or unit)}; use {_UNITS}")
    return value * minutes_in_unit


class Dates:
    """Reads dates as minutes after the snapshot was taken, having seen all of them."""

    def __init__(self, table: Table, cells: Iterable[Cell], as_of: Iterable[Cell]) -> None:
        """`as_of` are the cells of that column; a title row ``As of ...`` does as well."""
        self._table = table
        titles = ((row, _AS_OF.search(" ".join(row.cells).strip())) for row in table.titles)
        stamps = [cell for cell in as_of if cell.text]
        stamps = stamps or [Cell(found[1], row.number, "") for row, found in titles if found]
        dated = {
            cell.text: cell for cell in cells if not is_number(cell.text) and is_date(cell.text)
        }
        self._minutes: dict[str, float] = {}
        if not dated:
            return
        if not stamps:
            first = next(iter(dated.values()))
            raise table.error(
                first,
                f"{shown(first.text)} is a date, but the time of the snapshot is unknown; add a "
                "column 'as_of' or a title row such as 'As of 2026-01-26 06:00'",
            )
        moments = self._moments({cell.text: cell for cell in stamps} | dated)
        now = moments[stamps[0].text]
        for cell in stamps:
            if moments[cell.text] != now:
                raise table.error(
                    cell, f"differs from row {stamps[0].row}; a snapshot has one time"
                )
        for text, cell in dated.items():
            if (moments[text].tzinfo is None) != (now.tzinfo is None):
                raise table.error(cell, "give a time zone with every date, or with none")
            self._minutes[text] = (moments[text] - now).total_seconds() / 60

    def minutes(self, cell: Cell) -> float | None:
        """None if the cell holds no date."""
        return self._minutes.get(cell.text)

    def _moments(self, cells: dict[str, Cell]) -> dict[str, datetime]:
        """Every date, in the one order of day and month that suits them all."""
        readings = [{text: read_date(text, order) for text in cells} for order in ORDERS]
        whole = [{t: m for t, m in r.items() if m} for r in readings if all(r.values())]
        if not whole:
            best = max(readings, key=lambda reading: sum(map(bool, reading.values())))
            odd = next(text for text, moment in best.items() if moment is None)
            raise self._table.error(
                cells[odd], f"{shown(odd)} is not a date like the others; write it as 2026-01-26"
            )
        for text, cell in cells.items():
            if len(days := sorted({f"{reading[text]:%Y-%m-%d}" for reading in whole})) > 1:
                raise self._table.error(
                    cell, f"{shown(text)} could be {' or '.join(days)}; write it in that form"
                )
        return whole[0]
