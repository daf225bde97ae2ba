"""The times in a WIP snapshot: when it was taken, and spans and dates counted from then."""

import re
from collections.abc import Sequence
from datetime import datetime

from fabsim.errors import InputError, warn
from fabsim.fab.schema import MINUTES_PER_DAY
from fabsim.files.tables import headers
from fabsim.files.tables.columns import NamedColumns
from fabsim.files.tables.dates import ORDERS
from fabsim.files.tables.grid import TableRow
from fabsim.files.tables.numerals import Numbers, is_number
from fabsim.files.tables.table import Cell, shown
from fabsim.files.tables.times import is_date, is_span, read_moments, read_span, serial_moment

SPANS = ("age", "remaining", "due", "hold", "hold_until")
_DATES = ("released", "due", "hold", "hold_until")
_YEAR = 366 * MINUTES_PER_DAY
_AS_OF = re.compile(r"\b(?:as[ _](?:of|at)|snapshot (?:time|date|taken|of|at))\W+(\w.*)", re.I)


def stamp_in(row: TableRow) -> Cell | None:
    """The time in a title or a note such as ``WIP as of 2026-01-26 06:00 (Fab 2)``."""
    if not (found := _AS_OF.search(" ".join(row.cells)[:1000].strip())):
        return None
    return Cell(_leading_date(found[1]) or found[1], row.number, "")


def _leading_date(text: str) -> str | None:
    words = re.sub(r"(?i) at (?=\d)|;", " ", text).split()[:8]
    starts = (" ".join(words[:count]).rstrip(",.)") for count in range(len(words), 0, -1))
    return next((start for start in starts if is_date(start) or serial_moment(start)), None)


class SnapshotTimes:
    """Reads times as minutes, having seen all of them.

    Attributes:
        time: When the snapshot was taken, by the fab's wall clock; None if the file does not say.
    """

    def __init__(
        self,
        columns: NamedColumns,
        rows: Sequence[TableRow],
        numbers: Numbers,
        *,
        notes: Sequence[TableRow],
        default_unit: str,
        autosched: bool,
    ) -> None:
        """The time is in the column ``as_of``, or in one of the `notes` around the table.

        In AutoSched's files, the month comes first, and time zero is the latest release.
        """
        self._columns, self._table, self._numbers = columns, columns.table, numbers
        self._unit, self._assumed = default_unit, dict[str, Cell]()
        stamps = columns.cells(self._table.rows, "as_of") or list(
            filter(None, map(stamp_in, notes))
        )
        dated = [cell for cell in columns.cells(rows, *_DATES) if is_date(cell.text)]
        orders = ["mdy"] if autosched else list(ORDERS)
        self.time: datetime | None = None
        self._minutes: dict[tuple[str, str], float] = {}
        try:
            moments = read_moments(self._table, [*stamps, *dated], orders)
        except InputError as error:
            if dated:
                raise
            warn(f"{error}. Until then the snapshot is not lined up with the weeks")
            moments, stamps = {}, []
        now = self._now(stamps, moments)
        if now is not None:
            self.time = now.replace(tzinfo=None)
        elif autosched and (
            starts := [c for c in columns.cells(rows, "released") if c.text in moments]
        ):
            now = max(moments[cell.text].replace(tzinfo=None) for cell in starts)
        else:
            self._warn_of_dated_title(notes)
        for name in _DATES:
            dated += self._serials(name, columns.cells(rows, name), now)
        for cell in dated:
            self._count_from(now, cell, moments.get(cell.text) or serial_moment(cell.text))

    def _now(self, stamps: Sequence[Cell], moments: dict[str, datetime]) -> datetime | None:
        for cell in stamps:
            if moments[cell.text] != moments[stamps[0].text]:
                raise self._table.error(
                    cell, f"differs from row {stamps[0].row}; a snapshot has one time"
                )
        return moments[stamps[0].text] if stamps else None

    def _warn_of_dated_title(self, notes: Sequence[TableRow]) -> None:
        for row in notes:
            words = " ".join(row.cells).split()[:30]
            if not stamp_in(row) and (day := next((w for w in words if is_date(w)), None)):
                self._table.warn(
                    row, f"{shown(day)} is not taken as the snapshot's time; put 'As of' before it"
                )

    def _serials(self, name: str, cells: Sequence[Cell], now: datetime | None) -> list[Cell]:
        """The plain numbers of a column that are dates, as a spreadsheet counts them."""
        plain = [cell for cell in cells if is_number(cell.text) and not is_span(cell.text)]
        moments = {cell: moment for cell in plain if (moment := serial_moment(cell.text))}
        if headers.key(self._columns.unit(name)) in headers.TIME_UNITS or not moments:
            return []
        if self._only_dates(name) or re.search("until|end", headers.key(cells[0].column)):
            return list(moments)
        if len(moments) < len(plain):
            return []
        first = plain[0]
        minutes = read_span(self._table, self._numbers, first, self._unit)
        if minutes > 2 * _YEAR:
            return plain
        if now is None or any(
            abs(m - now.replace(tzinfo=None)).days > 731 for m in moments.values()
        ):
            return []
        raise self._table.error(
            first,
            f"{shown(first.text)} could be the date {moments[first]:%Y-%m-%d} or a time in "
            f"{self._unit}; write dates in that form, or name the column '{name} ({self._unit})'",
        )

    def _only_dates(self, name: str) -> bool:
        return name == "released" or "date" in headers.key(self._columns.header(name))

    def _count_from(self, now: datetime | None, cell: Cell, moment: datetime | None) -> None:
        if now is None or moment is None:
            raise self._table.error(
                cell,
                f"{shown(cell.text)} is a date, but the time of the snapshot is unknown; add a "
                "column 'as_of' or a title row such as 'As of 2026-01-26 06:00'",
            )
        if (moment.tzinfo is None) != (now.tzinfo is None):
            raise self._table.error(cell, "give a time zone with every date, or with none")
        self._minutes[cell.column, cell.text] = (moment - now).total_seconds() / 60

    def minutes(self, row: TableRow, name: str) -> float | None:
        """A span, or the time from the snapshot to a date; None if the cell is empty."""
        cell = self._columns.cell(row, name)
        if not cell.text or (cell.column, cell.text) in self._minutes:
            return self._minutes.get((cell.column, cell.text))
        if self._only_dates(name):
            other = "age" if name == "released" else name
            raise self._table.error(
                cell,
                f"{shown(cell.text)} is not a date; write it as 2026-01-26, or name the column "
                f"'{other} (days)' for a length of time",
            )
        unit = self._columns.unit(name)
        minutes = read_span(self._table, self._numbers, cell, unit or self._unit)
        if not (abs(minutes) <= 100 * _YEAR and (minutes >= 0 or name == "due")):
            raise self._table.error(
                cell, f"{shown(cell.text)} is out of range; use a time from 0 to 100 years"
            )
        if minutes and not unit and not is_span(cell.text):
            self._assumed.setdefault(name, cell)
        return minutes

    def unit_is_assumed(self, name: str) -> bool:
        """Whether a number read so far from this column took the fab's unit."""
        return name in self._assumed

    def warn_of_units(self) -> None:
        """Warn of columns read in the fab's unit beside one that states another."""
        usual = headers.TIME_UNITS[self._unit]
        for other in SPANS:
            if headers.TIME_UNITS.get(headers.key(self._columns.unit(other)), usual) != usual:
                for cell in self._assumed.values():
                    self._table.warn(
                        cell,
                        f"has no unit, so it is read in the fab's, {self._unit}, unlike "
                        f"{shown(self._columns.header(other))}; give each column its unit",
                    )
                return
