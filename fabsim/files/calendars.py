"""Calendars as files: dated changes to the number of machines, and shutdowns."""

import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Literal

from fabsim.errors import InputError
from fabsim.fab.calendar import Calendar, CapacityChange, check_calendar
from fabsim.fab.model import Fab, require_fab
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK
from fabsim.fab.snapshot import Snapshot
from fabsim.files.tables import headers
from fabsim.files.tables.columns import NamedColumns, read_records
from fabsim.files.tables.grid import TableRow
from fabsim.files.tables.numerals import Numbers
from fabsim.files.tables.table import Cell, shown
from fabsim.files.tables.times import is_date, is_span, read_moments, read_span, serial_moment
from fabsim.files.weeks.clock import first_week, week_positions, week_start

_COLUMNS = ("from", "to", "station", "machines")
_EXAMPLE = "'from,to,station,machines'"
_WHOLE_FAB = ("", "all", "fab", "wholefab")
_CHANGE = "write a change such as -1 or +2, or 'closed'"


def read_calendar(
    path: str | Path, fab: Fab, labels: Sequence[str], *, snapshot: Snapshot | None = None
) -> Calendar:
    """Read downs, added machines and shutdowns, ``from,to,station,machines``, from a table.

    `from` and `to` are weeks or days, both included, or else times. An empty `to` is for good,
    and an empty station is the whole fab. `machines` is a change, -1 or +2, or ``closed``.

    Args:
        path: A CSV, TSV, xlsx or Parquet file.
        fab: Gives the stations.
        labels: The weeks of the plan or the forecast, earliest first.
        snapshot: Its time places dates where the labels have no year, or only count 1, 2, 3.

    Returns:
        The changes, in minutes from the start of the first week, without those that are over.
    """
    require_fab(fab)
    stations = headers.Names(station.name for station in fab.stations)
    table = read_records(path, _COLUMNS, kind="calendar", example=_EXAMPLE, names=stations.names)
    columns = NamedColumns(table, _COLUMNS, harmless=("reason", "event"))
    table.require(columns, ("from", "to", "machines"), _EXAMPLE)
    periods = _Periods(columns, labels, snapshot.time if snapshot else None)
    numbers = Numbers(table, columns.cells(table.rows, "machines"))
    changes = []
    for row in table.rows:
        cell = columns.cell(row, "station")
        whole = headers.key(cell.text) in _WHOLE_FAB and not stations.find(cell.text)
        station = None if whole else table.name(cell, stations, "station")
        machines = _machines(columns, numbers, row)
        start, end = periods.minutes(row)
        if end is None or end > 0:
            try:
                change = CapacityChange(
                    station=station, start=max(start, 0), end=end, machines=machines
                )
            except InputError as error:
                raise table.error(row, str(error)) from None
            changes.append(change)
    try:
        check_calendar(fab, calendar := Calendar(changes=tuple(changes)))
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    return calendar


def _machines(columns: NamedColumns, numbers: Numbers, row: TableRow) -> int | Literal["closed"]:
    cell = columns.cell(row, "machines")
    if headers.key(cell.text) in ("closed", "shutdown"):
        return "closed"
    value, unit = numbers.read(cell, _CHANGE)
    if (
        headers.key(unit or columns.unit("machines")) not in ("", "machines", "tools", "change")
        or not value
        or value % 1
    ):
        raise columns.table.error(cell, f"{shown(cell.text)} is no change in machines; {_CHANGE}")
    if value > 0 and not cell.text.startswith(("+", "＋")):
        columns.table.warn(cell, f"{shown(cell.text)} is read as +{value:.0f}: machines are added")
    return int(value)


class _Periods:
    """Reads each row's `from` and `to`, having seen all of them."""

    def __init__(self, columns: NamedColumns, labels: Sequence[str], now: datetime | None) -> None:
        self._columns, self._table = columns, columns.table
        cells = columns.cells(self._table.rows, "from", "to")
        for name in ("from", "to"):
            if (unit := columns.unit(name)) and headers.key(unit) not in ("week", "date", "time"):
                raise self._table.error(
                    self._table.header, f"give the unit {shown(unit)} in each cell, as in '36 h'"
                )
        dated = [cell for cell in cells if is_date(cell.text) or serial_moment(cell.text)]
        spans = [cell for cell in cells if is_span(cell.text)]
        week = first_week(labels)
        self._weekday = week.day.weekday() if week and week.day and week.year else None
        self._moments = read_moments(self._table, dated, like=labels)
        self._spans = Numbers(self._table, spans)
        others = {*dated, *spans}
        self._weeks = week_positions(self._table, [c for c in cells if c not in others], labels)
        self._first_day = week.day if week else None
        # With weeks that only count, the first begins when the snapshot was taken.
        self._zero = week_start(labels, now or min(self._moments.values(), default=None)) or now
        if dated and self._zero is None:
            raise self._table.error(
                dated[0],
                f"{shown(dated[0].text)} is a date, but the plan's weeks have none; write weeks "
                f"as in {shown(labels[0])}, or date the plan's weeks or the snapshot",
            )

    def minutes(self, row: TableRow) -> tuple[float, float | None]:
        """The start and the end, from the start of the first week."""
        first, last = (self._columns.cell(row, name) for name in ("from", "to"))
        if not first.text:
            raise self._table.error(first, "the cell is empty; give a week, a date or a time")
        as_weeks = all(self._names_week(cell) for cell in (first, last) if cell.text)
        start = self._period(first, as_weeks)[0]
        end = self._period(last, as_weeks)[1] if last.text else None
        if end is not None and end <= start:
            raise self._table.error(
                last, f"{shown(last.text)} is not after {shown(first.text)}; put the earlier first"
            )
        return start, end

    def _names_week(self, cell: Cell) -> bool:
        """Whether a cell is a date on the weekday that labels the plan's weeks."""
        moment = self._moments.get(cell.text)
        return bool(moment and moment.weekday() == self._weekday and not self._has_time(cell))

    def _has_time(self, cell: Cell) -> bool:
        moment = self._moments[cell.text]
        return bool(re.search(r"\d:\d\d", cell.text) or moment.hour or moment.minute)

    def _period(self, cell: Cell, as_weeks: bool) -> tuple[float, float]:
        """When the week, the day or the instant in `cell` begins and ends."""
        if cell.text in self._weeks:
            start, length = float(self._weeks[cell.text] * MINUTES_PER_WEEK), MINUTES_PER_WEEK
        elif (moment := self._moments.get(cell.text)) is None or self._zero is None:
            start, length = read_span(self._table, self._spans, cell, ""), 0
        elif as_weeks and self._first_day:
            days = (moment.date() - self._first_day).days
            start, length = float(days * MINUTES_PER_DAY), MINUTES_PER_WEEK
        else:
            start = (moment.replace(tzinfo=None) - self._zero).total_seconds() / 60
            length = 0 if self._has_time(cell) else MINUTES_PER_DAY
        return start, start + length
