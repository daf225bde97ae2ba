"""Tables of numbers by week and product: plans, forecasts, demand histories and costs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.errors import InputError, warn
from fabsim.files.tables import headers
from fabsim.files.tables.table import Cell, Table, read_table, shown
from fabsim.files.weeks.labels import dated_meanings
from fabsim.files.weeks.layouts import Entry, WeeklyLayout
from fabsim.files.weeks.order import WeekError
from fabsim.files.weeks.periods import TOO_MANY_WEEKS, WeekShares, share_out
from fabsim.files.weeks.values import Quantities, blank_hint

Period = Literal["week", "month"]


@dataclass(frozen=True, eq=False)
class WeeklyTable:
    """Numbers by week and product.

    Attributes:
        labels: The weeks, earliest first: as the user wrote them, or else their Mondays.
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
    blank_is_zero: bool | None = None,
    blank_is_nan: bool = False,
    period: Period | None = None,
) -> WeeklyTable:
    """Read a table by week, in any layout. Its numbers must not be negative.

    Args:
        columns: The measures to look for. A column that is named after a product alone holds the
            first. A name that ends in ``cost`` is per lot and day; any other is in lots.
        products: The names that may occur; by default, any.
        wafers: Each product's wafers in a lot, for a table in wafers.
        kind: What the table is, for messages.
        need_weeks: If False, the periods may be days, and rows that name none count from 1.
        blank_is_zero: Whether empty cells and absent rows are 0. None is False for a table that
            the option does not apply to, so that messages do not offer it.
        blank_is_nan: Take them as unknown instead. A sum with an unknown part is unknown.
        period: What labels such as ``2026-03`` are, where the header does not say.
    """
    if period not in (None, "week", "month"):
        raise InputError(f"the period is {period!r:.60}: use 'week' or 'month'")
    blank_is_zero = True if blank_is_nan else blank_is_zero
    known = None if products is None else headers.Names(products)
    example = repr(",".join(["week", *(columns if blank_is_nan else columns[:1])]))
    layout = WeeklyLayout(columns, known, need_weeks)
    table = read_table(path, layout.rate, kind=kind, example=example, names=products or ())
    entries = layout.entries(table)
    if not entries:
        raise table.error(table.header, "nothing follows the header; add a row for each week")
    if not entries[0].week.column:
        entries = _numbered(table, entries)
    weeks = _periods(table, layout, entries, period, blank_is_zero)
    named = list(dict.fromkeys(e.series.product for e in entries if e.series.product is not None))
    present = [name for name in products or named if name in named] or list(products or [""])
    limits.check_count(
        f"{table.source}: the number of products", len(present), 1, limits.MAX_PRODUCTS
    )
    quantities = Quantities(
        table, entries, weeks, wafers or {}, blank_is_zero, np.nan if blank_is_nan else 0.0
    )
    values = quantities.by_week(
        present, absent_is_zero=bool(blank_is_zero) or layout.has_orders(table)
    )
    return WeeklyTable(weeks.labels, tuple(present), values, bool(named))


def read_lots(
    path: str | Path,
    columns: Sequence[str],
    wafers: Mapping[str, int],
    kind: str,
    *,
    blank_is_zero: bool = False,
    period: Period | None = None,
) -> WeeklyTable:
    """Read lots of the products in `wafers`. The first column is needed, and so are the names."""
    table = read_weekly(
        path,
        columns,
        products=list(wafers),
        wafers=wafers,
        kind=kind,
        blank_is_zero=blank_is_zero,
        period=period,
    )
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


def _periods(
    table: Table,
    layout: WeeklyLayout,
    entries: Sequence[Entry],
    period: Period | None,
    blank_is_zero: bool | None,
) -> WeekShares:
    first_cells: dict[str, Cell] = {}
    for entry in entries:
        first_cells.setdefault(entry.week.text, entry.week)
    if "" in first_cells:
        raise table.error(first_cells[""], "the week is empty; fill it in, or delete the row")
    labels, orders = list(map(str, first_cells)), layout.has_orders(table)
    if len(labels) > limits.MAX_WEEKS and not orders:
        raise InputError(f"{table.source}: {TOO_MANY_WEEKS}")
    header = layout.period_header(table)
    # A week that begins at the weekend is mostly the ISO week after the one that holds its date.
    late = headers.means(header, "week_start") and any(
        all(day.isoweekday() > 4 for day in days) and len({day.weekday() for day in days}) == 1
        for days in dated_meanings(labels)
    )
    marked = [
        f"w/c {text}" if late and text[0] not in "wW" and not text.isdigit() else text
        for text in labels
    ]
    kind = headers.period_kind(header) or period or ""
    try:
        weeks = share_out(
            marked, kind, orders=orders, gaps=bool(blank_is_zero), keep_days=not layout.need_weeks
        )
    except WeekError as error:
        hint = blank_hint(blank_is_zero is False and " missing " in str(error))
        raise table.error(list(first_cells.values())[error.position], f"{error}{hint}") from None
    if weeks.note:
        warn(f"{table.source}: {weeks.note}")
    return replace(
        weeks, shares={text: weeks.shares[mark] for text, mark in zip(labels, marked, strict=True)}
    )
