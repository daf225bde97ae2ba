"""Tables of numbers by week and product: plans, forecasts, demand histories and costs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.errors import InputError, warn
from fabsim.files.tables import headers
from fabsim.files.tables.numerals import Numbers
from fabsim.files.tables.table import Cell, Table, read_table, shown
from fabsim.files.weeks.labels import could_be_months, weeks_in
from fabsim.files.weeks.layouts import TOO_MANY_WEEKS, Entry, WeeklyLayout
from fabsim.files.weeks.order import WeekError, order_weeks

# A currency, or none, for one lot and one day.
_COST_UNIT = re.compile(r"(usd|eur|gbp|chf|jpy|cny|twd|krw|sgd)?((per)?lot(and|per|a)?day)?")


@dataclass(frozen=True, eq=False)
class WeeklyTable:
    """Numbers by week and product.

    Attributes:
        labels: The weeks, earliest first, as the user wrote them.
        products: Those that the table has, in the fab's order.
        values: For each column that the table has, shape (weeks, products).
        by_product: False if the table names no product, so that its numbers stand for each.
    """

    labels: tuple[str, ...]
    products: tuple[str, ...]
    values: dict[str, NDArray[np.float64]]
    by_product: bool

    def column(self, name: str) -> dict[str, list[float]]:
        """Each product's numbers by week."""
        return dict(zip(self.products, self.values[name].T.tolist(), strict=True))


def read_weekly(
    path: str | Path,
    columns: Sequence[str],
    *,
    products: Sequence[str] | None = None,
    wafers: Mapping[str, int] | None = None,
    kind: str = "table",
    need_weeks: bool = True,
) -> WeeklyTable:
    """Read a table by week, in any layout. Its numbers must not be negative.

    Args:
        columns: The measures to look for. A column that is named after a product alone holds the
            first. A name that ends in ``cost`` is per lot and day; any other is in lots.
        products: The names that may occur; by default, any.
        wafers: Each product's wafers in a lot, for a table in wafers.
        kind: What the table is, for messages.
        need_weeks: If False, the periods may be days, and rows that name none count from 1.
    """
    known, example = None if products is None else headers.Names(products), f"'week,{columns[0]}'"
    layout = WeeklyLayout(columns, known, need_weeks)
    table = read_table(path, layout.rate, kind=kind, example=example, names=products or ())
    entries = layout.entries(table)
    if not entries:
        raise table.error(table.header, "nothing follows the header; add a row for each week")
    if not entries[0].week.column:
        entries = _numbered(table, entries)
    labels = _labels(table, entries, (7,) if need_weeks else (7, 1))
    named = list(dict.fromkeys(e.series.product for e in entries if e.series.product is not None))
    present = [name for name in products or named if name in named] or list(products or [""])
    limits.check_count(
        f"{table.source}: the number of products", len(present), 1, limits.MAX_PRODUCTS
    )
    values = _fill(table, entries, labels, present, wafers or {})
    return WeeklyTable(labels, tuple(present), values, bool(named))


def read_lots(
    path: str | Path, columns: Sequence[str], wafers: Mapping[str, int], kind: str
) -> WeeklyTable:
    """Read lots of the products in `wafers`. The first column is needed, and so are the names."""
    table = read_weekly(path, columns, products=list(wafers), wafers=wafers, kind=kind)
    if columns[0] not in table.values:
        raise InputError(f"{path}: no column {columns[0]!r}; add one, as in 'week,{columns[0]}'")
    if not table.by_product and len(wafers) > 1:
        raise InputError(
            f"{path}: the fab has {len(wafers)} products but the {kind} names none; add a column "
            f"'product', or name a column after each, such as {shown(next(iter(wafers)))}"
        )
    return table


def _numbered(table: Table, entries: Sequence[Entry]) -> list[Entry]:
    """Without weeks, an empty row may be a period whose number is missing."""
    for row, following in pairwise(table.rows):
        if following.number > row.number + 1:
            gap = Cell("", row.number + 1, "")
            raise table.error(gap, "the row is empty; write 0 for none, or delete it")
    counts: dict[object, int] = {}
    numbered = []
    for entry in entries:
        count = counts[entry.series[:2]] = counts.get(entry.series[:2], 0) + 1
        numbered.append(entry._replace(week=entry.week._replace(text=str(count))))
    return numbered


def _labels(table: Table, entries: Sequence[Entry], spacings: Sequence[int]) -> tuple[str, ...]:
    first_cells: dict[str, Cell] = {}
    for entry in entries:
        first_cells.setdefault(entry.week.text, entry.week)
    if "" in first_cells:
        raise table.error(first_cells[""], "the week is empty; fill it in, or delete the row")
    labels, cells = list(map(str, first_cells)), list(first_cells.values())
    if len(labels) > limits.MAX_WEEKS:
        raise InputError(f"{table.source}: {TOO_MANY_WEEKS}")
    says_week = any(re.search("week|^[wck]?w", headers.key(text)) for text in table.header.cells)
    if not says_week and could_be_months(labels):
        raise table.error(
            cells[0], f"{shown(labels[0])} could be a month; write weeks as in '2026-W05'"
        )
    try:
        weeks = order_weeks(labels, spacings)
    except WeekError as error:
        raise table.error(cells[error.position], str(error)) from None
    numbers = {week[:2] for week in weeks.values()}
    for number, year in numbers:
        skipped = year and weeks_in(year) == 53 and (1, year + 1) in numbers
        if number == 52 and skipped and (53, year) not in numbers:
            warn(f"{table.source}: {year} has an ISO week 53, which the table leaves out")
    return tuple(labels[position] for position in weeks)


def _fill(
    table: Table,
    entries: Sequence[Entry],
    labels: Sequence[str],
    products: Sequence[str],
    wafers: Mapping[str, int],
) -> dict[str, NDArray[np.float64]]:
    numbers = Numbers(table, (entry.value for entry in entries))
    week_at = {label: position for position, label in enumerate(labels)}
    product_at = {name: position for position, name in enumerate(products)}
    values: dict[str, NDArray[np.float64]] = {}
    filled_by: dict[tuple[str, int, int], Cell] = {}
    for entry in entries:
        product, measure, _ = entry.series
        if measure not in values:
            values[measure] = np.full((len(labels), len(products)), np.nan)
        for name in products if product is None else [product]:
            place = week_at[entry.week.text], product_at[name]
            if earlier := filled_by.get((measure, *place)):
                raise _repeated(table, entry, earlier)
            filled_by[measure, *place] = entry.value
            values[measure][place] = _value(table, numbers, entry, wafers.get(name))
    for measure, array in values.items():
        for week, column in np.argwhere(np.isnan(array))[:1]:
            raise InputError(
                f"{table.source}: week {shown(labels[week])} is missing for the {measure} of "
                f"{shown(products[column])}; add it, with 0 if there is none"
            )
    return values


def _repeated(table: Table, entry: Entry, earlier: Cell) -> InputError:
    product, measure, _ = entry.series
    if earlier.row == entry.value.row and earlier.column != entry.value.column:
        both = f"{shown(earlier.column)} and {shown(entry.value.column)}"
        return table.error(table.header, f"columns {both} both give the {measure}; keep one")
    of = "" if product is None else f" for {shown(product)}"
    return table.error(
        entry.value,
        f"week {shown(entry.week.text)} is repeated{of} (first in row {earlier.row}); keep one, "
        "add the two up, or add the year or the product that tells them apart",
    )


def _value(table: Table, numbers: Numbers, entry: Entry, wafers: int | None) -> float:
    cell, measure = entry.value, entry.series.measure
    value, typed = numbers.read(cell)
    unit = typed or entry.series.unit
    if measure.endswith("cost"):
        for text in (typed, entry.series.unit):
            if not _COST_UNIT.fullmatch(headers.key(text)):
                raise table.error(cell, f"unknown unit {shown(text)}; give costs per lot and day")
    else:
        counted = headers.LOT_UNITS.get(headers.key(unit)) if unit else "lots"
        if counted == "wafers" and wafers:
            value /= wafers
        elif counted != "lots":
            known = "lots or wafers" if wafers else "lots"
            raise table.error(cell, f"cannot use the unit {shown(unit)}; give {known} a week")
        if value > (most := limits.MAX_LOTS_PER_WEEK):
            raise table.error(cell, f"{shown(cell.text)} is too many; use from 0 to {most:,} lots")
    if value < 0:
        raise table.error(cell, f"{shown(cell.text)} is negative; use a number of 0 or more")
    return value
