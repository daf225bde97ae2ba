"""Release limits as files: the fewest and the most lots to start, by week and product."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.errors import warn
from fabsim.fab.model import Fab, require_fab
from fabsim.files.tables import headers
from fabsim.files.tables.columns import NamedColumns, read_records
from fabsim.files.tables.grid import TableRow
from fabsim.files.tables.numerals import Numbers
from fabsim.files.tables.table import shown
from fabsim.files.weeks.clock import week_positions
from fabsim.files.weeks.labels import could_be_months
from fabsim.files.weeks.layouts import with_year

_BOUNDS = ("min", "max")
_COLUMNS = ("week", "year", "product", "unit", *_BOUNDS)
_EXAMPLE = "'week,min,max'"


@dataclass(frozen=True, eq=False)
class WeeklyLimits:
    """Limits on the lots released in each week. NaN keeps the default.

    Attributes:
        total_min, total_max: Of all products together, shape (weeks,).
        min, max: Of each product, shape (weeks, products), in the fab's order.
    """

    total_min: NDArray[np.float64]
    total_max: NDArray[np.float64]
    min: NDArray[np.float64]
    max: NDArray[np.float64]


def read_limits(path: str | Path, fab: Fab, labels: Sequence[str]) -> WeeklyLimits:
    """Read ``week,min,max``, with an optional ``product``, from a table.

    An empty cell or an absent week keeps the default, and equal values fix the week. A row
    without a product limits the total.

    Args:
        path: A CSV, TSV, xlsx or Parquet file.
        fab: Gives the products' names, and their lot sizes for a table in wafers.
        labels: The weeks of the forecast, earliest first. Rows for others draw a warning.

    Returns:
        The limits in lots, with a row for each of `labels`.
    """
    require_fab(fab)
    products = headers.Names(fab.product_names)
    table = read_records(
        path, _COLUMNS, kind="table of limits", example=_EXAMPLE, names=products.names
    )
    columns = NamedColumns(table, _COLUMNS, harmless=("reason",))
    table.require(columns, ("week", "min" if "min" in columns else "max"), _EXAMPLE)
    if headers.period_kind(columns.header("week")) not in ("week", ""):
        raise table.error(
            table.header, f"limits are by week, not by {shown(columns.header('week'))}"
        )
    rows = [row for row in table.rows if not headers.is_total(columns.cell(row, "week").text)]
    cells = [with_year(columns.cell(r, "week"), columns.cell(r, "year").text, "week") for r in rows]
    unnamed = cells and not headers.period_kind(columns.header("week"))
    if unnamed and could_be_months([cell.text for cell in cells]):
        raise table.error(
            cells[0], f"{shown(cells[0].text)} could be a month; name the column 'week' if not"
        )
    positions = week_positions(table, cells, labels)
    numbers = Numbers(table, columns.cells(rows, *_BOUNDS))
    bounds = np.full((2, len(labels), len(products.names) + 1), np.nan)  # the total comes last
    first_rows: dict[tuple[int, int], int] = {}
    for row, cell in zip(rows, cells, strict=True):
        week, column = positions[cell.text], _product(columns, row, products)
        if (first := first_rows.setdefault((week, column), row.number)) != row.number:
            raise table.error(
                cell, f"week {shown(cell.text)} is repeated (first in row {first}); keep one"
            )
        sizes = {product.wafers for product in fab.products[column : column + 1] or fab.products}
        low, high = (_lots(columns, numbers, row, name, sizes) for name in _BOUNDS)
        if low > high:
            raise table.error(
                row, f"the min of {low:g} lots is above the max of {high:g}; swap them"
            )
        if 0 <= week < len(labels):
            bounds[:, week, column] = low, high
    if outside := [cell for cell in cells if not 0 <= positions[cell.text] < len(labels)]:
        others = "is 1 more row" if len(outside) == 2 else f"are {len(outside) - 1} more rows"
        more = f", nor {others}" * (len(outside) > 1)
        table.warn(
            outside[0],
            f"is not used{more}: the plan runs from week {shown(labels[0])} to {shown(labels[-1])}",
        )
    if len(stated := [name for name in _BOUNDS if columns.unit(name)]) == 1 and all(
        name in columns for name in _BOUNDS
    ):
        warn(
            f"{table.source}: min and max are both read in the unit of "
            f"{shown(columns.header(stated[0]))}"
        )
    return WeeklyLimits(bounds[0, :, -1], bounds[1, :, -1], bounds[0, :, :-1], bounds[1, :, :-1])


def _product(columns: NamedColumns, row: TableRow, products: headers.Names) -> int:
    """The product's position, or the number of products for the total."""
    cell = columns.cell(row, "product")
    if headers.key(cell.text) in ("", "all", "total") and not products.find(cell.text):
        return len(products.names)
    return products.names.index(columns.table.name(cell, products, "product"))


def _lots(
    columns: NamedColumns, numbers: Numbers, row: TableRow, name: str, sizes: set[int]
) -> float:
    """`sizes` are the wafers in a lot of each product that the row limits."""
    cell, table = columns.cell(row, name), columns.table
    if not cell.text:
        return np.nan
    value, typed = numbers.read(cell, "write a number, or leave it empty for the default")
    units = (typed, columns.unit(name), columns.cell(row, "unit").text, *map(columns.unit, _BOUNDS))
    unit = next(filter(None, units), "lots")
    counted = headers.LOT_UNITS.get(headers.key(unit))
    if counted is None:
        raise table.error(cell, f"cannot use the unit {shown(unit)}; give lots or wafers a week")
    if counted == "wafers" and len(sizes) > 1:
        raise table.error(cell, "the products' lots differ in size; give a total in lots")
    lots = value / max(sizes) if counted == "wafers" else value
    most = limits.MAX_LOTS_PER_WEEK
    if not 0 <= lots <= most:
        raise table.error(cell, f"{shown(cell.text)} is out of range; use from 0 to {most:,} lots")
    return lots
