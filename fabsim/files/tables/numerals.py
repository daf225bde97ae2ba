"""Numbers as people write them. One table has one decimal mark, which its own cells settle."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from fabsim.files.tables.grid import Merged, Stored
from fabsim.files.tables.table import Cell, Table, shown

_PLAIN = str.maketrans("０１２３４５６７８９．，－＋−–’\xa0\u202f\u2009", "0123456789.,-+--'   ")
_PARTS = re.compile(
    r"(?P<sign>[+-]?) ?(?P<currency>[$€£¥₩]?) ?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.,])?(?:[eE][+-]?\d+)?)"
    r"(?P<minus>-?) ?(?P<unit>[^\d.,+-]*)",
    re.ASCII,
)
_FORMS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(?P<gap>[{other}' ])\d{{3}}((?P=gap)\d{{3}})*)"
        rf"(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


class Quantity(NamedTuple):
    """A number, and the unit or currency that was typed beside it."""

    value: float
    unit: str


def _readings(text: str) -> dict[str, Quantity]:
    """The value of `text` under each decimal mark that gives it one."""
    plain = text[:101].translate(_PLAIN)
    bracketed = plain.startswith("(") and plain.endswith(")")
    parts = _PARTS.fullmatch(plain[1:-1] if bracketed else plain)
    if parts is None or len(text) > 100:
        return {}
    sign = -1 if bracketed or "-" in (parts["sign"], parts["minus"]) else 1
    readings = {}
    for mark in "." if isinstance(text, Stored) else ".,":
        if form := _FORMS[mark].fullmatch(parts["digits"]):
            digits = form[0].replace(form["gap"] or " ", "").replace(mark, ".")
            unit = parts["currency"] + parts["unit"]
            readings[mark] = Quantity(sign * float(digits) + 0.0, unit)
    return readings


def is_number(text: str) -> bool:
    return bool(_readings(text))


class Numbers:
    """Reads the numbers of a table, having seen all of them."""

    def __init__(self, table: Table, cells: Iterable[Cell]) -> None:
        self._table = table
        self._settled_by: dict[str, Cell] = {}
        for cell in cells:
            if not cell.text.isdigit() and not isinstance(cell.text, Stored):
                marks = list(_readings(cell.text))
                if len(marks) == 1:
                    self._settled_by.setdefault(marks[0], cell)
        if len(self._settled_by) > 1:
            first, second = self._settled_by.values()
            raise table.error(
                second,
                f"{shown(second.text)} has another decimal mark than {shown(first.text)} in row "
                f"{first.row}; use the same throughout",
            )

    def read(self, cell: Cell, remedy: str = "write a number, 0 for none") -> Quantity:
        """The finite number in `cell`. `remedy` is for a cell that holds none."""
        if isinstance(cell.text, Merged):
            raise self._table.error(cell, "the cell is merged; give each row its own number")
        readings = _readings(cell.text)
        if not readings:
            problem = f"{shown(cell.text)} is not a number" if cell.text else "the cell is empty"
            raise self._table.error(cell, f"{problem}; {remedy}")
        quantity = self._choose(cell, readings)
        if not math.isfinite(quantity.value):
            raise self._table.error(cell, f"{shown(cell.text)} is too large; {remedy}")
        return quantity

    def count(self, cell: Cell, name: str, low: int, high: int) -> int:
        """The whole number in `cell`, which gives a `name` such as "wafers"."""
        remedy = f"use a whole number from {low:,} to {high:,}"
        value, unit = self.read(cell, remedy)
        if unit not in ("", name) or not (value.is_integer() and low <= value <= high):
            raise self._table.error(cell, f"the {name} cannot be {shown(cell.text)}; {remedy}")
        return int(value)

    def _choose(self, cell: Cell, readings: dict[str, Quantity]) -> Quantity:
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if self._settled_by:
            return readings[next(iter(self._settled_by))]
        # Where the comma is the decimal mark, spreadsheets do not separate cells with it.
        if self._table.grid.separator == "," and "." in cell.text:
            return readings["."]
        small, large = sorted(abs(reading.value) for reading in readings.values())
        raise self._table.error(
            cell,
            f"{shown(cell.text)} could be {large:.0f} or {small:g}; write it without a thousands "
            "separator, or with a fourth decimal",
        )
