"""Customer orders, and their table ``order,product,due,qty``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path

from fabsim import limits
from fabsim.errors import InputError
from fabsim.fab.model import Fab, require_fab
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK
from fabsim.fab.snapshot import Snapshot
from fabsim.files.tables import headers
from fabsim.files.tables.columns import NamedColumns, read_records
from fabsim.files.tables.dates import ORDERS, read_date
from fabsim.files.tables.grid import TableRow
from fabsim.files.tables.numerals import Numbers, is_number
from fabsim.files.tables.table import Cell, shown
from fabsim.files.tables.times import is_date, is_span, read_moments, read_span, serial_moment
from fabsim.files.weeks.clock import align_weeks, week_positions, week_start
from fabsim.files.weeks.labels import could_be_months, week_number
from fabsim.files.weeks.layouts import open_orders
from planning.problem.values import checked_number

MAX_ORDERS = 100_000
_MAX_DAYS = 36_600
_COLUMNS = ("order", "product", "due date", "quantity", "unit", "status", "customer")
_EXAMPLE = "'order,product,due,qty'"


@dataclass(frozen=True)
class Order:
    """One line of an order.

    Attributes:
        lots: The good lots that it takes; a fraction for part of a lot.
        due_days: From time zero, negative if it is overdue. Without one, it is served last.
    """

    name: str
    product: str
    lots: float
    due_days: float | None = None

    def __post_init__(self) -> None:
        of = f"of order {self.name!r}"
        lots = checked_number(f"the quantity {of}", self.lots, 0, limits.MAX_LOTS_IN_PROCESS)
        if not lots:
            raise InputError(f"the quantity {of} is 0: leave the order out")
        object.__setattr__(self, "lots", lots)
        if self.due_days is not None:
            days = checked_number(f"due_days {of}", self.due_days, -_MAX_DAYS, _MAX_DAYS)
            object.__setattr__(self, "due_days", days)


def time_zero(labels: Sequence[str], snapshot: Snapshot | None, minutes: float) -> datetime | None:
    """The fab's clock `minutes` into the weeks `labels`. Undated weeks begin at the snapshot."""
    now = snapshot.time if snapshot else None
    first = week_start(labels, now)
    return first + timedelta(minutes=minutes) if first else now


def read_orders(
    path: str | Path, fab: Fab, labels: Sequence[str], *, snapshot: Snapshot | None = None
) -> tuple[Order, ...]:
    """Read open orders, ``order,product,due,qty``, from a CSV, TSV, xlsx or Parquet file.

    `due` is a day or a week, either to its end, or else a time, or a span such as ``10 days``.
    `qty` is in lots, unless its header, its cell or a column ``unit`` says wafers.

    Args:
        path: The file; ``book.xlsx#name`` picks a sheet.
        fab: Gives the products and their lot sizes.
        labels: The plan's weeks, earliest first.
        snapshot: Its time is time zero. Without one, that is the start of the first week.

    Returns:
        The orders in the file's order, in lots and in days from time zero.
    """
    require_fab(fab)
    products = headers.Names(fab.product_names)
    table = read_records(
        path, _COLUMNS, kind="list of orders", example=_EXAMPLE, names=products.names
    )
    columns = NamedColumns(table, _COLUMNS, harmless=("orderdate", "created", "line"))
    table.require(
        columns, ["due date", "quantity"] + ["product"] * (len(fab.products) > 1), _EXAMPLE
    )
    if len(table.rows) > MAX_ORDERS:
        raise InputError(
            f"{table.source}: has {len(table.rows):,} orders, over the limit of {MAX_ORDERS:,}; "
            "add up those of one product and day"
        )
    positions = {name: position for name, (position, _) in table.columns(_COLUMNS).items()}
    rows = [row for row in open_orders(table, positions) if not _is_total(columns, row, products)]
    due = _due_days(columns, columns.cells(rows, "due date"), labels, snapshot)
    numbers = Numbers(table, columns.cells(rows, "quantity"))
    wafers = {product.name: product.wafers for product in fab.products}
    orders, empty, undated = [], [], []
    for row in rows:
        product = fab.product_names[0]
        if "product" in columns:
            product = table.name(columns.cell(row, "product"), products, "product")
        if not (lots := _lots(columns, numbers, row, wafers[product])):
            empty.append(row)
            continue
        if (days := due.get(columns.cell(row, "due date").text)) is None:
            undated.append(row)
        name = str(columns.cell(row, "order").text) or f"row {row.number}"
        try:
            orders.append(Order(name, product, lots, days))
        except InputError as error:
            raise table.error(row, str(error)) from None
    if empty:
        table.warn(empty[0], f"orders for a quantity of 0 are left out: {len(empty):,}")
    if undated:
        table.warn(undated[0], f"orders without a due date are served last: {len(undated):,}")
    return tuple(orders)


def _is_total(columns: NamedColumns, row: TableRow, products: headers.Names) -> bool:
    """Whether a row adds up others. An order may be called "Total 7", but it has a due date."""
    due, product = (columns.cell(row, name).text for name in ("due date", "product"))
    if headers.is_total(due) or (headers.is_total(product) and not products.find(product)):
        return True
    return not due and any(map(headers.is_total, row.cells))


def _lots(columns: NamedColumns, numbers: Numbers, row: TableRow, wafers: int) -> float:
    table, cell = columns.table, columns.cell(row, "quantity")
    value, typed = numbers.read(cell, "write the lots or wafers that are still to be delivered")
    named = re.findall("wafer|lot", headers.key(cell.column))
    counted = set()
    for unit in filter(
        None, (typed, columns.cell(row, "unit").text, columns.unit("quantity"), *named)
    ):
        if headers.key(unit) not in ("lot", "lots", "wafer", "wafers"):
            raise table.error(cell, f"cannot use the unit {shown(unit)}; give lots or wafers")
        counted.add(headers.LOT_UNITS[headers.key(unit)])
    if len(counted) > 1:
        raise table.error(cell, f"{shown(cell.text)} is given in both lots and wafers; keep one")
    if value < 0:
        raise table.error(cell, f"{shown(cell.text)} is negative; take it off the order it changes")
    return value / wafers if "wafers" in counted else value


def _due_days(
    columns: NamedColumns, cells: Sequence[Cell], labels: Sequence[str], snapshot: Snapshot | None
) -> dict[str, float]:
    """Days from time zero, by each cell's text."""
    table, header = columns.table, headers.key(columns.header("due date"))
    over, elapsed = align_weeks(labels, snapshot, name="the plan")
    zero = over * MINUTES_PER_WEEK + elapsed
    by_week = header.endswith(("week", "ww"))
    unit = "" if by_week else columns.unit("due date")
    if headers.key(unit) in ("date", "time", "utc", "local"):
        unit = ""
    dates, spans, weeks = list[Cell](), list[Cell](), list[Cell]()
    for cell in {cell.text: cell for cell in cells}.values():
        if is_date(cell.text) or (not unit and serial_moment(cell.text)):
            (weeks if by_week else dates).append(cell)
        elif is_span(cell.text) or (unit and is_number(cell.text)):
            spans.append(cell)
        else:
            weeks.append(cell)
    if not by_week:
        _check_weeks(columns, weeks, labels)
    numbers = Numbers(table, spans)
    minutes = {cell.text: read_span(table, numbers, cell, unit) for cell in spans}
    for text, position in week_positions(table, weeks, labels).items():
        minutes[text] = (position + 1) * MINUTES_PER_WEEK - zero
    minutes |= _dates(columns, dates, labels, time_zero(labels, snapshot, zero))
    return {text: value / MINUTES_PER_DAY for text, value in minutes.items()}


def _check_weeks(columns: NamedColumns, cells: Sequence[Cell], labels: Sequence[str]) -> None:
    """In a column that does not say it holds weeks, refuse what may be a day or a month."""
    table = columns.table
    for cell in cells:
        if week_number(cell.text) is not None or cell.text in labels:
            continue
        if could_be_months([cell.text]) or any(read_date(cell.text, o, 2000) for o in ORDERS):
            raise table.error(
                cell,
                f"{shown(cell.text)} is not a whole date; write it as 2026-01-26, or name the "
                "column 'due week'",
            )
    if plain := next((cell for cell in cells if is_number(cell.text)), None):
        table.warn(
            plain,
            f"{shown(plain.text)} is read as a week, and is due at its end; name the column "
            "'due week' if so, or else 'due (days)'",
        )


def _dates(
    columns: NamedColumns, cells: Sequence[Cell], labels: Sequence[str], zero: datetime | None
) -> dict[str, float]:
    """Minutes from time zero. A day lasts to its end, also where all are exported as 00:00."""
    if not cells:
        return {}
    if zero is None:
        raise columns.table.error(
            cells[0],
            f"{shown(cells[0].text)} is a date, but time zero has none; date the snapshot or the "
            f"plan's weeks, or write a week such as {shown(labels[0])} or a span such as '10 days'",
        )
    moments = read_moments(columns.table, cells, like=[text for text in labels if is_date(text)])
    if zoned := next((cell for cell in cells if moments[cell.text].tzinfo), None):
        columns.table.warn(zoned, "the time zone is ignored: times are read on the fab's own clock")
    timed = any(moment.time() != time() for moment in moments.values())
    minutes = {}
    for text, moment in moments.items():
        whole_day = moment.time() == time() and not (timed and re.search(r"\d:\d\d", text))
        end = moment.replace(tzinfo=None) + timedelta(days=whole_day)
        minutes[text] = (end - zero).total_seconds() / 60
    return minutes
