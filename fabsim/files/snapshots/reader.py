"""WIP snapshots as files: a row for each lot, and one for each machine that is down."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from fabsim import limits
from fabsim.errors import InputError, warn
from fabsim.fab.checks import check_snapshot
from fabsim.fab.model import Fab, require_fab
from fabsim.fab.schema import MINUTES_PER_DAY
from fabsim.fab.snapshot import DownMachine, Snapshot, WipLot
from fabsim.files.csv_out import write_csv
from fabsim.files.snapshots.times import Dates, read_span
from fabsim.files.tables import headers
from fabsim.files.tables.grid import TableRow
from fabsim.files.tables.numerals import Numbers
from fabsim.files.tables.table import COMPLETE, Cell, Table, read_table, shown

_COUNTS = ("step", "priority", "wafers", "machine")
_TIMES = ("age", "remaining", "due", "released")
_COLUMNS = ("lot", "product", "station", "as_of", *_COUNTS, *_TIMES)
_EXAMPLE = "'lot,product,step'"
_LONGEST = 100 * 366 * MINUTES_PER_DAY


def read_snapshot(path: str | Path, fab: Fab) -> Snapshot:
    """Read today's WIP, ``lot,product,step``, from a CSV, TSV or xlsx file.

    Optional columns are ``age`` or ``released``, ``remaining``, ``priority``, ``due`` and
    ``wafers``. A row with a ``station``, a ``machine`` and ``remaining`` but no lot is a machine
    that is down. Times are in the header's unit, as in ``age (h)``, or else in the fab's.
    """
    require_fab(fab)
    names = [*fab.product_names, *(station.name for station in fab.stations)]
    table = read_table(path, _rate, kind="WIP snapshot", example=_EXAMPLE, names=names)
    snapshot = _SnapshotReader(table.without_notes(lambda _: False), fab).snapshot()
    try:
        check_snapshot(fab, snapshot)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    if not snapshot.lots:
        warn(f"{table.source}: holds no lots, so the fab starts empty")
    elif table.grid.guessed and not all(lot.lot.isascii() for lot in snapshot.lots):
        warn(f"{table.source}: is not in UTF-8, so the lots' names may be garbled")
    return snapshot


def write_snapshot(path: str | Path, snapshot: Snapshot) -> None:
    """Write `snapshot` as CSV, with times in minutes and only the columns that it uses."""
    records = [part.model_dump(exclude_none=True) for part in (*snapshot.lots, *snapshot.down)]
    used = {"lot", "product", "step"}.union(*records)
    fields = dict.fromkeys([*WipLot.model_fields, *DownMachine.model_fields])
    columns = [name for name in fields if name in used]
    header = [f"{name} (min)" if name in _TIMES else name for name in columns]
    write_csv(path, header, ([record.get(name) for name in columns] for record in records))


def _rate(cells: Sequence[str]) -> int:
    found = {meaning[0] for text in cells[:200] if (meaning := headers.identify(text, _COLUMNS))}
    return COMPLETE if {"lot", "step"} <= found else int(len(found) > 1)


class _SnapshotReader:
    def __init__(self, table: Table, fab: Fab) -> None:
        self.table, self.fab = table, fab
        self.columns = table.columns(_COLUMNS)
        self.products = headers.Names(fab.product_names)
        self.stations = headers.Names(station.name for station in fab.stations)
        self.routes = {product.name: product.route for product in fab.products}
        self._check_columns()
        lots = sum(bool(row.cells[self.columns["lot"][0]]) for row in table.rows)
        limits.check_count(
            f"{table.source}: the number of lots", lots, 0, limits.MAX_LOTS_IN_PROCESS
        )
        self.rows = [row for row in table.rows if not self._is_total(row)]
        self.numbers = Numbers(table, self._cells(*_COUNTS, *_TIMES))
        self.dates = Dates(table, self._cells("due", "released"), self._cells("as_of"))

    def _check_columns(self) -> None:
        table = self.table
        used = [position for position, _ in self.columns.values()]
        table.report_unused(used, [name for name in _COLUMNS if name not in self.columns])
        for name in ("lot", "step", *["product"] * (len(self.routes) > 1)):
            if name not in self.columns:
                raise table.error(table.header, f"no column {name!r}; add one, as in {_EXAMPLE}")
        if "age" in self.columns and "released" in self.columns:
            warn(f"{table.source}: a lot's release date is used only where its age is empty")
        position, unit = self.columns.get("wafers", (0, ""))
        if unit and headers.LOT_UNITS.get(headers.key(unit)) != "wafers":
            text = shown(table.header.cells[position])
            raise table.error(table.header, f"column {text} must count wafers; list every lot")

    def _cells(self, *names: str) -> Iterator[Cell]:
        present = [name for name in names if name in self.columns]
        return (self._cell(row, name) for row in self.rows for name in present)

    def _cell(self, row: TableRow, name: str) -> Cell:
        if name not in self.columns:
            return Cell("", row.number, name)
        return self.table.cell(row, self.columns[name][0])

    def _is_total(self, row: TableRow) -> bool:
        lot, product, station = (self._cell(row, n).text for n in ("lot", "product", "station"))
        if self.products.find(product) and lot and self._cell(row, "step").text:
            return False
        if not lot and self.stations.find(station):
            return False
        return any(map(headers.is_total, [lot, product] if lot else row.cells))

    def snapshot(self) -> Snapshot:
        lots, down = [], []
        first_rows: dict[str, int] = {}
        for row in self.rows:
            name = self._cell(row, "lot")
            if not name.text:
                down.append(self._down_machine(row))
                continue
            if (first := first_rows.setdefault(name.text, row.number)) != row.number:
                raise self.table.error(
                    name, f"lot {shown(name.text)} is repeated (first in row {first}); keep one"
                )
            lots.append(self._lot(row, str(name.text)))
        return Snapshot(lots=tuple(lots), down=tuple(down))

    def _lot(self, row: TableRow, name: str) -> WipLot:
        product = self.fab.product_names[0]
        if "product" in self.columns:
            product = self.table.name(self._cell(row, "product"), self.products, "product")
        route = self.routes[product]
        step = self._count(row, "step", 1, len(route))
        if step is None:
            raise self.table.error(
                self._cell(row, "step"), "the cell is empty; give the lot's step"
            )
        station = self._cell(row, "station")
        expected = route[step - 1].station
        if station.text and self.table.name(station, self.stations, "station") != expected:
            raise self.table.error(
                station,
                f"step {step} of {shown(product)} is at {shown(expected)}, not "
                f"{shown(station.text)}; number the steps from 1, as in the fab's route",
            )
        if self._cell(row, "machine").text:
            warn(f"{self.table.source}: a lot's machine is not used; it takes any that is free")
        if len(name) > 200:
            raise self.table.error(self._cell(row, "lot"), "use a name of at most 200 characters")
        return WipLot(
            lot=name,
            product=product,
            step=step,
            age=self._age(row),
            remaining=self._span(row, "remaining"),
            priority=self._count(row, "priority", -1_000_000, 1_000_000),
            due=self._due(row),
            wafers=self._count(row, "wafers", 1, 1_000_000),
        )

    def _down_machine(self, row: TableRow) -> DownMachine:
        station, remaining = self._cell(row, "station"), self._span(row, "remaining")
        of_lot = any(self._cell(row, name).text for name in ("product", "step"))
        if of_lot or not station.text or remaining is None:
            raise self.table.error(
                self._cell(row, "lot"),
                "the cell is empty; name the lot or, for a machine that is down, fill in only "
                "station, machine and remaining",
            )
        name = self.table.name(station, self.stations, "station")
        machines = next(s.machines for s in self.fab.stations if s.name == name)
        machine = self._count(row, "machine", 1, machines) or 1
        return DownMachine(station=name, machine=machine, remaining=remaining)

    def _count(self, row: TableRow, name: str, low: int, high: int) -> int | None:
        cell = self._cell(row, name)
        if not cell.text:
            return None
        remedy = f"use a whole number from {low:,} to {high:,}"
        value, unit = self.numbers.read(cell, remedy)
        if unit not in ("", name) or not (value.is_integer() and low <= value <= high):
            raise self.table.error(cell, f"the {name} cannot be {shown(cell.text)}; {remedy}")
        return int(value)

    def _span(self, row: TableRow, name: str) -> float | None:
        cell = self._cell(row, name)
        if not cell.text:
            return None
        unit = self.columns[name][1] or self.fab.time_unit
        minutes = read_span(self.table, self.numbers, cell, unit)
        if not (abs(minutes) <= _LONGEST and (minutes >= 0 or name == "due")):
            raise self.table.error(
                cell, f"{shown(cell.text)} is out of range; use a time from 0 to 100 years"
            )
        return minutes

    def _age(self, row: TableRow) -> float | None:
        cell = self._cell(row, "released")
        if self._cell(row, "age").text or not cell.text:
            return self._span(row, "age")
        minutes = self.dates.minutes(cell)
        if minutes is None or minutes > 0:
            raise self.table.error(
                cell,
                f"{shown(cell.text)} is not a date before the snapshot's; write it as 2026-01-26",
            )
        return abs(minutes)

    def _due(self, row: TableRow) -> float | None:
        cell = self._cell(row, "due")
        if (minutes := self.dates.minutes(cell)) is not None:
            return minutes
        if cell.text and headers.key(cell.column) == "duedate":
            raise self.table.error(
                cell,
                f"{shown(cell.text)} is not a date; write it as 2026-01-26, or name the column "
                "'due (days)' for the time until the lot is due",
            )
        return self._span(row, "due")
