"""The layouts of a table by week, each taken apart into the same entries.

Weeks run down the rows, with a product column or with a column per product, or they run across
the header, with a row per product or measure.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fabsim import limits
from fabsim.errors import InputError, suggest, warn
from fabsim.files.tables import headers
from fabsim.files.tables.grid import TableRow
from fabsim.files.tables.numerals import is_number
from fabsim.files.tables.table import COMPLETE, Cell, Table, shown
from fabsim.files.weeks.labels import are_alike, is_period, read_months
from fabsim.files.weeks.periods import TOO_MANY_WEEKS

_WEEKS_DOWN = COMPLETE + 2
_PARTS = ("order", "customer")
_KEYS = ("week", "product", "measure", "unit", *_PARTS)
_NOT_OPEN = (
    "cancelled",
    "canceled",
    "rejected",
    "shipped",
    "delivered",
    "invoiced",
    "closed",
    "completed",
)


class Heading(NamedTuple):
    """What a column or row holds. `product` is None if the table names none."""

    product: str | None
    measure: str
    unit: str


class Entry(NamedTuple):
    """One number. Those of different `part`, such as two customers', add up."""

    week: Cell
    series: Heading
    value: Cell
    part: tuple[str, ...] = ()


@dataclass(frozen=True)
class WeeklyLayout:
    """Reads tables of `measures`, of which the first is meant where only a product is named.

    Without `products`, any name is taken for a product. Without `need_weeks`, the periods may be
    days, or may not be named at all.
    """

    measures: Sequence[str]
    products: headers.Names | None
    need_weeks: bool

    @property
    def _period(self) -> str:
        return "week" if self.need_weeks else "period"

    def rate(self, cells: Sequence[str]) -> int:
        """How much a row looks like the header."""
        texts = [text for text in cells[:200] if text]
        has_week = any(headers.means(text, self._period) for text in texts)
        has_values = any(map(self._series, texts))
        weeks = sum(map(is_period, texts))
        if has_week and (has_values or (self.products is None and len(texts) > 1 and not weeks)):
            return _WEEKS_DOWN
        has_key = any(headers.identify(text, _KEYS) for text in texts)
        if weeks and (has_key or self._starts_with_weeks(cells)):
            return COMPLETE + (weeks > 1)
        return int(has_week or (has_values and not weeks and not any(map(is_number, texts))))

    def _starts_with_weeks(self, cells: Sequence[str]) -> bool:
        """A header of weeks alone, after a corner that is empty or a caption."""
        labels = [text for text in cells[1:4] if text]
        plain = all(text.isdigit() for text in labels)
        return len(labels) > 1 and are_alike(labels) and not (cells[0] and plain)

    def period_header(self, table: Table) -> str:
        """What the header calls the periods; empty if nothing does."""
        found = table.columns(["week"]).get("week")
        return table.header.cells[found[0]] if found else ""

    def has_orders(self, table: Table) -> bool:
        """Whether the rows are order lines: they name an order, or a date when they are due."""
        due = headers.period_kind(self.period_header(table)) == "due"
        return due or "order" in self._keys(table, _PARTS)

    def _keys(self, table: Table, names: Sequence[str]) -> dict[str, int]:
        """The positions of `names`. Several columns may tell the parts of a demand apart."""
        keys = {
            n: at for n, (at, _) in table.columns([n for n in names if n not in _PARTS]).items()
        }
        for at, text in enumerate(table.header.cells):
            if not self._product(text) and (meaning := headers.identify(text, _PARTS)):
                keys[meaning[0] if meaning[0] not in keys else f"{meaning[0]} {at}"] = at
        return keys

    def entries(self, table: Table) -> list[Entry]:
        rating = self.rate(table.header.cells)
        if COMPLETE <= rating < _WEEKS_DOWN:
            return list(self._across(table.without_notes(self._is_name)))
        return list(self._down(table.without_notes(is_period)))

    def _is_name(self, text: str) -> bool:
        return self._series(text) is not None

    def _product(self, text: str) -> str | None:
        return self.products.find(text) if self.products else None

    def _series(self, text: str) -> Heading | None:
        """Understand ``demand``, ``A``, ``A std``, ``std_A``, ``demand (A)`` and ``A (wafers)``."""
        if meaning := headers.identify(text, self.measures):
            product = self._product(meaning[1])
            return Heading(product, meaning[0], "" if product else meaning[1])
        if "lots" in self.measures and headers.key(text) in ("wafers", "waferstarts"):
            return Heading(None, "lots", "wafers")
        if product := self._product(text):
            return Heading(product, self.measures[0], "")
        if "std" in self.measures and (meaning := headers.identify(text, ["cv"])):
            return Heading(None, "std", meaning[1] or "cv")
        for gap in re.finditer(r"[\s_:./-]+", text[:300]):
            left, right = text[: gap.start()], text[gap.end() :]
            for name, rest in ((left, right), (right, left)):
                if not (product := self._product(name)):
                    continue
                if meaning := headers.identify(rest, self.measures):
                    return Heading(product, *meaning)
                if rest and headers.is_unit(rest):
                    return Heading(product, self.measures[0], rest.strip("()[]"))
        return None

    def _named(self, table: Table, cell: Cell) -> str:
        if self.products is not None:
            return table.name(cell, self.products, "product")
        if not cell.text:
            raise table.error(cell, "the product is empty; name it in every row")
        return cell.text

    def _is_total(self, text: str) -> bool:
        return not self._product(text) and headers.is_total(text)

    def _down(self, table: Table) -> Iterator[Entry]:
        orders = self.has_orders(table)
        keys = self._keys(table, ("week", "year", "product", "unit", *["status"] * orders))
        table.require(keys, ["week"] * self.need_weeks, f"'week,{self.measures[0]}'")
        weeks = {row.cells[keys["week"]] if "week" in keys else row.number for row in table.rows}
        most = limits.MAX_WEEKS * (20 if orders else 1) + limits.MAX_PRODUCTS  # and subtotals
        if len(weeks) > most:
            raise InputError(f"{table.source}: {TOO_MANY_WEEKS}")
        columns = self._value_columns(table, keys)
        parts = [at for name, at in keys.items() if name.startswith(_PARTS)]
        kind = headers.period_kind(self.period_header(table)) or ""
        for row in open_orders(table, keys) if orders else table.rows:
            part = tuple(row.cells[at] for at in parts)
            week = table.cell(row, keys["week"]) if "week" in keys else Cell("", row.number, "")
            named = table.cell(row, keys["product"]) if "product" in keys else None
            labels = [week.text, named.text if named else "", *part] if week.text else row.cells
            if any(self._is_total(text) for text in labels if not text.isdigit()):
                continue
            if "year" in keys:
                week = with_year(week, row.cells[keys["year"]], kind)
            product = self._named(table, named) if named else None
            unit = row.cells[keys["unit"]] if "unit" in keys else ""
            for position, series in columns.items():
                filled = Heading(
                    series.product or product, series.measure, _unit(table, row, series, unit)
                )
                yield Entry(
                    week, filled, table.cell(row, position), (str(row.number),) if orders else part
                )

    def _value_columns(self, table: Table, keys: dict[str, int]) -> dict[int, Heading]:
        others = {i: text for i, text in enumerate(table.header.cells) if i not in keys.values()}
        columns = {i: series for i, text in others.items() if (series := self._series(text))}
        if "product" in keys:
            columns = {i: series for i, series in columns.items() if series.product is None}
        numeric = [
            i
            for i, text in others.items()
            if text and i not in columns and not headers.identify(text, ("remark", self._period))
            if any(is_number(row.cells[i]) for row in table.rows[:100])
        ]
        totals = [i for i in numeric if headers.is_total(others[i])]
        strangers = [i for i in numeric if i not in totals]
        if self.products is None and not columns and "product" not in keys:
            columns = {i: Heading(others[i], self.measures[0], "") for i in strangers}
        elif strangers and self.products and any(s.product for s in columns.values()):
            name = others[strangers[0]]
            remedy = suggest(name, self.products.names)
            if any(name.startswith(f"{s.product} ") for s in columns.values()):
                remedy = "this kind of table has no such column, so remove it"
            raise table.error(table.header, f"column {shown(name)} is no product; {remedy}")
        if not columns:
            found = ", ".join(map(shown, filter(None, table.header.cells[:8])))
            raise table.error(
                table.header,
                f"no column {self.measures[0]!r} among {found}; name one so, or name a column "
                "after each product",
            )
        absent = {*self.measures, "week", "product"} - {s.measure for s in columns.values()}
        table.report_unused({*keys.values(), *columns, *totals}, sorted(absent - set(keys)))
        return columns

    def _across(self, table: Table) -> Iterator[Entry]:
        header = table.header
        first = next(i for i, text in enumerate(header.cells) if is_period(text))
        keys = self._keys(table, _KEYS)
        parts = [at for name, at in keys.items() if name.startswith(_PARTS)]
        aside = {i for i, text in enumerate(header.cells) if headers.is_total(text)}
        weeks = [
            i
            for i, text in enumerate(header.cells)
            if i >= first and text and i not in {*aside, *keys.values()}
            if not headers.means(text, "remark")
        ]
        labels = sorted(at for name, at in keys.items() if name != "unit" and at not in parts)
        labels = labels or [at for at in range(first) if at not in keys.values()]
        table.report_unused({*weeks, *aside, *labels, *keys.values()}, ())
        for row in table.rows:
            part = tuple(row.cells[at] for at in parts)
            if any(map(self._is_total, part)) or not (
                series := self._row_series(table, row, labels)
            ):
                continue
            if "unit" in keys:
                series = series._replace(unit=_unit(table, row, series, row.cells[keys["unit"]]))
            for i in weeks:
                week = Cell(header.cells[i], header.number, header.cells[i])
                yield Entry(week, series, table.cell(row, i), part)

    def _row_series(self, table: Table, row: TableRow, labels: Sequence[int]) -> Heading | None:
        """What the cells that label a row say of it; None for a total."""
        product, measure, unit = None, self.measures[0], ""
        for cell in (table.cell(row, position) for position in labels):
            series = self._series(cell.text)
            if series is None and self._is_total(cell.text):
                return None
            if series is None and (cell.text or headers.means(cell.column, "product")):
                if headers.means(cell.column, "measure"):
                    remedy = suggest(cell.text, self.measures)
                    raise table.error(cell, f"unknown measure {shown(cell.text)}; {remedy}")
                product = self._named(table, cell)
            elif series is not None:
                product, unit = series.product or product, series.unit or unit
                measure = measure if series.measure == self.measures[0] else series.measure
        return Heading(product, measure, unit)


def _unit(table: Table, row: TableRow, series: Heading, of_row: str) -> str:
    """The unit of the heading, or else of the row. Lots and wafers must not both be given."""
    counted = {headers.LOT_UNITS.get(headers.key(unit)) for unit in (series.unit, of_row)}
    if counted == {"lots", "wafers"}:
        both = f"{shown(of_row)}, but its heading says {shown(series.unit)}"
        raise table.error(row, f"the unit is {both}; keep one")
    return series.unit or of_row


def open_orders(table: Table, keys: dict[str, int]) -> list[TableRow]:
    """The order lines that are still demand. Warns of the others, and of lines that repeat."""
    status = keys.get("status")
    rows = [
        r for r in table.rows if status is None or headers.key(r.cells[status]) not in _NOT_OPEN
    ]
    if closed := len(table.rows) - len(rows):
        warn(f"{table.source}: order lines that are closed or cancelled are left out: {closed:,}")
    first_rows: dict[tuple[str, ...], int] = {}
    for row in rows if "order" in keys else ():
        if (first := first_rows.setdefault(tuple(row.cells), row.number)) != row.number:
            warn(f"{table.source}, row {row.number}: is the same as row {first}; both are counted")
            break
    return rows


def with_year(week: Cell, year: str, kind: str) -> Cell:
    """Join the number of a week, a month or a quarter to the year in another column."""
    if year and (months := read_months([week.text], kind if kind in ("month", "quarter") else "")):
        (first, end), dated = months[0][0], months[1]
        name = f"Q{first.month // 3 + 1}" if (end - first).days > 31 else f"M{first.month:02}"
        return week if dated else week._replace(text=f"{year}-{name}")
    number = re.fullmatch(r"(?:ww?)? ?(\d\d?)", week.text, re.IGNORECASE)
    return week._replace(text=f"{year}-WW{number[1]:0>2}") if number and year else week
