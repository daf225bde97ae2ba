"""Reading a WIP snapshot: a row for each lot, and one for each machine that is down."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from fabsim import limits
from fabsim.errors import InputError, warn
from fabsim.fab.checks import check_snapshot
from fabsim.fab.model import Fab, require_fab
from fabsim.fab.products import Product
from fabsim.fab.snapshot import DownMachine, LeftOut, Snapshot, WipLot
from fabsim.files.snapshots.doubts import warn_of_doubts
from fabsim.files.snapshots.states import (
    LotStatus,
    PriorityOrder,
    read_hold,
    read_priorities,
    read_status,
)
from fabsim.files.snapshots.steps import LotPlace, find_steps
from fabsim.files.snapshots.times import SPANS, SnapshotTimes, stamp_in
from fabsim.files.tables import headers
from fabsim.files.tables.columns import NamedColumns
from fabsim.files.tables.grid import TableRow
from fabsim.files.tables.numerals import Numbers
from fabsim.files.tables.table import COMPLETE, Table, read_table, shown

_COUNTS = ("priority", "wafers", "machine")
_COLUMNS = ("lot", "product", "step", "station", "status", "as_of", "released", *_COUNTS, *SPANS)
_EXAMPLE = "'lot,product,step'"


def read_snapshot(
    path: str | Path, fab: Fab, *, priority_order: PriorityOrder | None = None
) -> Snapshot:
    """Read today's WIP, ``lot,product,step``, from a CSV, TSV, xlsx or Parquet file.

    Optional columns are ``age`` or ``released``, ``remaining``, ``priority``, ``due``,
    ``wafers``, ``status``, ``hold_until`` and ``as_of``. A row with a ``station``, a ``machine``
    and ``remaining`` but no lot is a machine that is down. A warning counts the lots that are
    held, and those that are left out as scrapped or shipped.

    Args:
        path: The file; ``book.xlsx#name`` picks a sheet.
        fab: Gives the products, their steps, and the unit of times that state none.
        priority_order: "smaller-first" if priority 1 is the most urgent. By default a larger
            number goes first, unless the column is called ``rank``.

    Returns:
        The snapshot, with times in minutes and steps by their position in the route.
    """
    require_fab(fab)
    if priority_order not in (None, "larger-first", "smaller-first"):
        raise InputError(
            f"the priority order is {priority_order!r:.60}: use 'larger-first' or 'smaller-first'"
        )
    names = [*fab.product_names, *(station.name for station in fab.stations)]
    table = read_table(path, _rate, kind="WIP snapshot", example=_EXAMPLE, names=names)
    snapshot = _SnapshotReader(table, fab).snapshot(priority_order)
    try:
        check_snapshot(fab, snapshot)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    if counts := _lot_counts(snapshot):
        warn(f"{table.source}: {counts}")
    if not snapshot.lots:
        warn(f"{table.source}: holds no lots, so the fab starts empty")
    elif table.grid.guessed and not all(lot.lot.isascii() for lot in snapshot.lots):
        warn(f"{table.source}: is not in UTF-8, so the lots' names may be garbled")
    return snapshot


def _lot_counts(snapshot: Snapshot) -> str:
    holds = Counter(lot.held_for_good for lot in snapshot.lots if lot.hold is not None)
    counts = {
        "held until a given time": holds[False],
        "held for good (a column 'hold_until' gives an end)": holds[True],
        **{f"{status} and left out": count for status, count in snapshot.left_out},
    }
    return "; ".join(
        f"{count:,} {'lot is' if count == 1 else 'lots are'} {what}"
        for what, count in counts.items()
        if count
    )


def _rate(cells: Sequence[str]) -> int:
    names = (*_COLUMNS, "operation")
    found = {meaning[0] for text in cells[:200] if (meaning := headers.identify(text, names))}
    whole = "lot" in found and found & {"step", "operation", "station"}
    return COMPLETE if whole else int(len(found) > 1)


class _SnapshotReader:
    def __init__(self, table: Table, fab: Fab) -> None:
        notes = [row for row in table.rows[-5:] if sum(map(bool, row.cells)) < 3 and stamp_in(row)]
        table = replace(table, rows=[row for row in table.rows if row not in notes])
        self.table, self.fab = table.without_notes(lambda _: False), fab
        self.products = {product.name: product for product in fab.products}
        self.autosched = "curstep" in map(headers.key, table.header.cells)
        for product in fab.products if self.autosched else ():
            # What a model's workbook calls Product_3, its WIP.txt calls part_3.
            self.products.setdefault(re.sub("^Product_", "part_", product.name), product)
        self.product_names = headers.Names(self.products)
        self.stations = headers.Names(station.name for station in fab.stations)
        self._find_columns()
        self.left_out: Counter[str] = Counter()
        self.lot_rows: list[TableRow] = []
        self.down_rows: list[TableRow] = []
        self._sort_rows()
        rows = self.lot_rows + self.down_rows
        self.numbers = Numbers(table, self.columns.cells(rows, *_COUNTS, *SPANS))
        self.times = SnapshotTimes(
            self.columns,
            rows,
            self.numbers,
            notes=table.titles + notes,
            default_unit=fab.time_unit,
            autosched=self.autosched,
        )

    def _find_columns(self) -> None:
        table = self.table
        # An export often has the operation's name beside the step's number.
        self.step = "step" if table.columns(["step"]) else "operation"
        names = [self.step if name == "step" else name for name in _COLUMNS]
        self.columns = columns = NamedColumns(table, names, ("order", "trace") * self.autosched)
        placed = self.step in columns or "station" in columns
        needed = ["lot", *["step"] * (not placed), *["product"] * (len(self.fab.products) > 1)]
        table.require(columns, needed, _EXAMPLE)
        if "age" in columns and "released" in columns:
            warn(f"{table.source}: a lot's release date is used only where its age is empty")
        if headers.LOT_UNITS.get(headers.key(columns.unit("wafers") or "wafers")) != "wafers":
            text = shown(columns.header("wafers"))
            raise table.error(table.header, f"column {text} must count wafers; list every lot")

    def _sort_rows(self) -> None:
        """Tell lots in process from machines, from lots that have left, and from totals."""
        first_rows: dict[str, int] = {}
        for row in self.table.rows:
            name = self.columns.cell(row, "lot")
            of_machine = not name.text and self.columns.cell(row, "station").text
            only_time = not any(c for c in row.cells if c != self.columns.cell(row, "as_of").text)
            if self._is_total(row) or only_time or (self.autosched and row.cells[0][:1] == "~"):
                continue
            if name.text and (first := first_rows.setdefault(name.text, row.number)) != row.number:
                raise self.table.error(
                    name, f"lot {shown(name.text)} is repeated (first in row {first}); keep one"
                )
            if not of_machine and (status := self._status(row)) in ("scrapped", "shipped"):
                self.left_out[status] += 1
            else:
                (self.lot_rows if name.text else self.down_rows).append(row)
        name_of_count = f"{self.table.source}: the number of lots"
        limits.check_count(name_of_count, len(self.lot_rows), 0, limits.MAX_LOTS_IN_PROCESS)

    def _is_total(self, row: TableRow) -> bool:
        lot, product, station, step = (
            self.columns.cell(row, name).text for name in ("lot", "product", "station", self.step)
        )
        if self.product_names.find(product) and lot and step:
            return False
        if not lot and self.stations.find(station):
            return False
        return any(map(headers.is_total, [lot, product] if lot else row.cells))

    def _status(self, row: TableRow) -> LotStatus:
        cell = self.columns.cell(row, "status")
        if (status := read_status(self.table, cell)) != "finished":
            return status
        if self.columns.cell(row, self.step).text:
            place = self._place(row)
            if find_steps(self.table, [place]) != [len(place.product.route)]:
                raise self.table.error(
                    cell,
                    f"{shown(cell.text)} could be said of the lot or of its step; write shipped, "
                    "or waiting with the lot's next step",
                )
        return "shipped"

    def _place(self, row: TableRow) -> LotPlace:
        product: Product = self.fab.products[0]
        if "product" in self.columns:
            cell = self.columns.cell(row, "product")
            product = self.products[self.table.name(cell, self.product_names, "product")]
        cell = self.columns.cell(row, "station")
        station = self.table.name(cell, self.stations, "station") if cell.text else None
        step = self.columns.cell(row, self.step)
        return LotPlace(
            product, step if self.step in self.columns else cell._replace(text=""), station
        )

    def snapshot(self, order: PriorityOrder | None) -> Snapshot:
        columns, rows = self.columns, self.lot_rows
        places = [self._place(row) for row in rows]
        priorities = read_priorities(
            self.table, columns.cells(rows, "priority"), self.numbers, self.fab, order
        )
        lots = [
            self._lot(row, place.product, step, priorities.get(columns.cell(row, "priority").text))
            for row, place, step in zip(rows, places, find_steps(self.table, places), strict=True)
        ]
        down = [self._down_machine(row) for row in self.down_rows]
        if columns.cells(rows, "machine"):
            warn(f"{self.table.source}: a lot's machine is not used; it takes any that is free")
        self.times.warn_of_units()
        warn_of_doubts(
            columns, rows, lots, self.fab, age_unit_assumed=self.times.unit_is_assumed("age")
        )
        return Snapshot(
            lots=tuple(lots),
            down=tuple(down),
            time=self.times.time,
            left_out=LeftOut(**self.left_out),
        )

    def _lot(self, row: TableRow, product: Product, step: int, priority: int | None) -> WipLot:
        name = self.columns.cell(row, "lot")
        if len(name.text) > 200:
            raise self.table.error(name, "use a name of at most 200 characters")
        held = read_status(self.table, self.columns.cell(row, "status")) == "held"
        hold = read_hold(self.columns, self.times, row, held=held)
        remaining = self.times.minutes(row, "remaining")
        if hold is not None and remaining:
            raise self.table.error(
                self.columns.cell(row, "remaining"),
                "a held lot is on no machine; empty the cell, and give the hold's end in a "
                "column 'hold_until'",
            )
        return WipLot(
            lot=str(name.text),
            product=product.name,
            step=step,
            age=self._age(row),
            remaining=remaining if hold is None else None,
            priority=priority,
            due=self.times.minutes(row, "due"),
            wafers=self._count(row, "wafers", 1_000_000),
            hold=hold,
        )

    def _down_machine(self, row: TableRow) -> DownMachine:
        station, remaining = self.columns.cell(row, "station"), self.times.minutes(row, "remaining")
        if self.columns.cells([row], "product", self.step) or not station.text or remaining is None:
            raise self.table.error(
                self.columns.cell(row, "lot"),
                "the cell is empty; name the lot or, for a machine that is down, fill in only "
                "station, machine and remaining",
            )
        name = self.table.name(station, self.stations, "station")
        machines = next(s.machines for s in self.fab.stations if s.name == name)
        machine = self._count(row, "machine", machines) or 1
        return DownMachine(station=name, machine=machine, remaining=remaining)

    def _count(self, row: TableRow, name: str, most: int) -> int | None:
        cell = self.columns.cell(row, name)
        return self.numbers.count(cell, name, 1, most) if cell.text else None

    def _age(self, row: TableRow) -> float | None:
        if self.columns.cell(row, "age").text:
            return self.times.minutes(row, "age")
        minutes = self.times.minutes(row, "released")
        if minutes is None or (self.autosched and not minutes):  # there, it hides the real age
            return None
        if minutes > 0:
            cell = self.columns.cell(row, "released")
            raise self.table.error(
                cell,
                f"{shown(cell.text)} is not a date before the snapshot's; write it as 2026-01-26",
            )
        return abs(minutes)
