"""The numbers of a table by week: their units, and their sums by week and product."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.errors import InputError, warn
from fabsim.files.tables import headers
from fabsim.files.tables.grid import Merged
from fabsim.files.tables.numerals import Numbers
from fabsim.files.tables.table import Cell, Table, shown
from fabsim.files.weeks.layouts import Entry
from fabsim.files.weeks.periods import WeekShares

# A currency, or none, for one lot and one day.
_COST_UNIT = re.compile(r"(usd|eur|gbp|chf|jpy|cny|twd|krw|sgd)?((per)?lot(and|per|a)?day)?")
_BLANK = ("", "-", "–", "—")  # accounting formats show 0 as a dash
_EVERYONE = ("all", "allcustomers", "allregions", "world", "worldwide", "global", "overall")
_Place = tuple[str, str, tuple[str, ...]]
"""A period's label, a product, and an entry's part."""


def blank_hint(applies: bool) -> str:
    return ", or give --blank-is-zero" * applies


class Quantities:
    """Converts a table's entries to lots, or to costs per lot and day."""

    def __init__(
        self,
        table: Table,
        entries: Sequence[Entry],
        weeks: WeekShares,
        wafers: Mapping[str, int],
        blank_is_zero: bool | None,
        blank: float,
    ) -> None:
        """With `blank_is_zero`, empty cells and absent rows have the value `blank`."""
        self._blank = blank
        self._table, self._entries, self._weeks = table, entries, weeks
        self._wafers, self._blank_is_zero = wafers, blank_is_zero
        self._numbers = Numbers(table, (entry.value for entry in entries))
        self._demand: dict[_Place, tuple[float, str]] = {}  # in lots, and the unit it was given in
        self._first_in: dict[str, Cell] = {}  # by the unit given, or by how one was assumed

    def by_week(
        self, products: Sequence[str], *, absent_is_zero: bool
    ) -> dict[str, NDArray[np.float64]]:
        """Each measure's numbers, shape (weeks, products).

        A period gives each week its share of a quantity, and the same share of the variance: the
        errors of customers, and of a month's weeks, are taken as independent. Costs are averaged.
        """
        cells: defaultdict[str, dict[_Place, Entry]] = defaultdict(dict)
        for entry in self._entries:
            product, measure, _ = entry.series
            for name in products if product is None else [product]:
                earlier = cells[measure].setdefault((entry.week.text, name, entry.part), entry)
                if earlier is not entry:
                    raise self._repeated(entry, earlier.value)
        values = {}
        for measure in sorted(cells, key="std".__eq__):  # a std may refer to its demand
            values[measure] = self._add_up(measure, cells[measure], products)
            if not absent_is_zero:
                self._check_whole(measure, cells[measure], products)
        self._warn_of_units(values)
        self._warn_of_totals()
        return values

    def _add_up(
        self, measure: str, cells: Mapping[_Place, Entry], products: Sequence[str]
    ) -> NDArray[np.float64]:
        total = np.zeros((len(self._weeks.labels), len(products)))
        column = {name: position for position, name in enumerate(products)}
        given = np.zeros(total.shape, dtype=bool)
        for place, entry in cells.items():
            label, product, _ = place
            if measure.endswith("cost"):
                value = self._cost(entry) * (self._weeks.days.get(label, 7) / 7)
                weeks = list(self._weeks.shares[label])
                if not self._weeks.days and given[weeks, column[product]].any():
                    raise self._table.error(entry.value, "costs do not add up; give one a week")
            else:
                value = self._lots(entry, place)
            for week, share in self._weeks.shares[label].items():
                at = week, column[product]
                given[at] = True
                if measure == "std":
                    total[at] = math.hypot(total[at], value * math.sqrt(share))
                else:
                    total[at] += value * share
        return np.where(given, total, self._blank)

    def _check_whole(
        self, measure: str, cells: Mapping[_Place, Entry], products: Sequence[str]
    ) -> None:
        given = {place[:2] for place in cells}
        for label in self._weeks.shares:
            for product in products:
                if (label, product) not in given:
                    raise InputError(
                        f"{self._table.source}: week {shown(label)} is missing for the {measure} "
                        f"of {shown(product)}; add it, with 0 if there is none"
                        + blank_hint(self._blank_is_zero is False)
                    )

    def _repeated(self, entry: Entry, earlier: Cell) -> InputError:
        table, (product, measure, _) = self._table, entry.series
        if earlier.row == entry.value.row and earlier.column != entry.value.column:
            both = f"{shown(earlier.column)} and {shown(entry.value.column)}"
            return table.error(table.header, f"columns {both} both give the {measure}; keep one")
        of = "" if product is None else f" for {shown(product)}"
        return table.error(
            entry.value,
            f"week {shown(entry.week.text)} is repeated{of} (first in row {earlier.row}); keep "
            "one, or add the year, product, customer or order that tells them apart",
        )

    def _read(self, cell: Cell) -> tuple[float, str]:
        blank = cell.text in _BLANK and not isinstance(cell.text, Merged)
        if blank and self._blank_is_zero:
            return self._blank, ""
        hint = blank_hint(blank and self._blank_is_zero is False)
        none = "or leave it empty if it is not known" if math.isnan(self._blank) else "0 for none"
        value, typed = self._numbers.read(cell, f"write a number, {none}{hint}")
        if value < 0:
            raise self._table.error(
                cell, f"{shown(cell.text)} is negative; use a number of 0 or more"
            )
        return value, typed

    def _cost(self, entry: Entry) -> float:
        value, typed = self._read(entry.value)
        for text in (typed, entry.series.unit):
            if not _COST_UNIT.fullmatch(headers.key(text)):
                raise self._table.error(
                    entry.value, f"unknown unit {shown(text)}; give costs per lot and day"
                )
        return value

    def _lots(self, entry: Entry, place: _Place) -> float:
        cell, is_std = entry.value, entry.series.measure == "std"
        value, typed = self._read(cell)
        unit = typed or entry.series.unit
        if is_std:
            demand, demand_unit = self._demand.get(place, (0.0, ""))
            if unit == "cv" or headers.key(unit) in headers.PERCENT:
                self._note(
                    "small percent" if not typed and unit != "cv" and value < 1 else "%",
                    cell,
                    value,
                )
                return demand * value / (1 if unit == "cv" else 100)
            if not unit and headers.LOT_UNITS.get(headers.key(demand_unit)) == "wafers":
                self._note("as its demand", cell, value)
            unit = unit or demand_unit
        lots = self._convert(cell, value, unit, place)
        named_lots = "lot" in headers.key(cell.column)
        self._note(
            headers.LOT_UNITS.get(headers.key(unit), "lots" if unit or named_lots else "none"),
            cell,
            value,
        )
        if not is_std:
            self._demand[place] = lots, unit
        return lots

    def _convert(self, cell: Cell, value: float, unit: str, place: _Place) -> float:
        """Lots in the whole period, from lots or wafers, in all or per week."""
        days, wafers = self._weeks.days.get(place[0], 7), self._wafers.get(place[1])
        word = headers.key(unit) if unit else "lots"
        if 28 <= days <= 31:
            word = re.sub("(per|a)?month$", "", word)
        counted = headers.LOT_UNITS.get(word)
        if counted == "wafers" and wafers:
            value /= wafers
        elif counted != "lots":
            known = "lots or wafers" if wafers else "lots"
            raise self._table.error(cell, f"cannot use the unit {shown(unit)}; give {known} a week")
        if value > (most := limits.MAX_LOTS_PER_WEEK):
            raise self._table.error(
                cell, f"{shown(cell.text)} is too many; use from 0 to {most:,} lots"
            )
        if word.endswith(("week", "wk")):
            if not self._weeks.days and len(self._weeks.shares) > len(self._weeks.labels):
                raise self._table.error(
                    cell, f"{shown(unit)} is a rate, but the rows are no weeks; give amounts"
                )
            return value * (days / 7)
        return value

    def _note(self, unit: str, cell: Cell, value: float) -> None:
        if value > 0:
            self._first_in.setdefault(unit, cell)

    def _warn_of_totals(self) -> None:
        """A customer called "All" may be the sum of the others, or all there is of a product."""
        parts = {entry.part: entry for entry in self._entries}
        for part, entry in parts.items() if len(parts) > 1 else ():
            if name := next((text for text in part if headers.key(text) in _EVERYONE), None):
                self._table.warn(
                    entry.value,
                    f"{shown(name)} is added to the others; call it 'total' if it is their sum",
                )
                return

    def _warn_of_units(self, values: Mapping[str, NDArray[np.float64]]) -> None:
        first = self._first_in
        if "wafers" in first and "none" in first:
            self._table.warn(
                first["none"],
                f"has no unit, so it is read as lots, though {shown(first['wafers'].column)} in "
                f"row {first['wafers'].row} is in wafers; give each its unit",
            )
        if "as its demand" in first:
            self._table.warn(
                first["as its demand"], "has no unit, so it is read in wafers, as its demand is"
            )
        if "small percent" in first and "%" not in first:
            cell = first["small percent"]
            self._table.warn(cell, f"is read as {cell.text}%; write 10 or 10% for a tenth")
        std, demand = values.get("std"), values.get("demand")
        plain = not {"%", "small percent", "wafers"} & set(first)
        if (
            plain
            and std is not None
            and demand is not None
            and 0 < std.max() < 1
            and std.sum() < 0.02 * demand.sum()
        ):
            warn(
                f"{self._table.source}: the std is read as lots, so demand is almost firm; "
                "for a share of the demand, write it as 10%"
            )
