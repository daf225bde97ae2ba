"""A model's rows, from text files or a workbook, and the kinds of value in their cells."""

import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar

from fabsim.errors import InputError, suggest
from fabsim.fab.distributions import Distribution
from fabsim.fab.messages import quoted
from fabsim.fab.schema import Frozen
from fabsim.files.toml import MINUTES_PER_UNIT

Record = TypeVar("Record", bound=Frozen)
Value = TypeVar("Value")
Doubts = dict[tuple[str, str], str]
"""A model's warnings, by place and column. They are given once it has been read whole."""

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_US_DATE = re.compile(r"(\d\d?)/(\d\d?)/(\d\d|\d{4})(?: +(\d\d?):(\d\d)(?::(\d\d))?)?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", re.ASCII)
_MINUTES_PER_UNIT = MINUTES_PER_UNIT | {"mins": 1.0, "hrs": 60.0, "secs": 1 / 60}


@dataclass(frozen=True)
class RowSource:
    """The file or the sheet that rows come from.

    Attributes:
        place: Its name in messages.
        headings: A sheet's own heading for each column of the text format; None for a file.
    """

    place: str
    doubts: Doubts
    headings: Mapping[str, str] | None = None


@dataclass(frozen=True)
class ModelRow:
    """One row of a table. Its methods take the text format's column names.

    Errors name the row, and the column and the value as the user wrote them.
    """

    source: RowSource
    line: int
    cells: dict[str, str]
    written: Mapping[str, str] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return f"{'line' if self.source.headings is None else 'row'} {self.line}"

    def heading(self, column: str) -> str:
        return (self.source.headings or {}).get(column.upper(), column)

    def get(self, column: str) -> str | None:
        return self.cells.get(column.upper())

    def error(self, column: str, remedy: str) -> InputError:
        return InputError(f"{self.describe(column)}: {remedy}")

    def ignore(self, column: str, reason: str) -> None:
        """Note a value that would change the result. A column is reported once for each file."""
        key = (self.source.place, column.upper())
        if key not in self.source.doubts:
            self.source.doubts[key] = f"{self.describe(column)}, which is ignored: {reason}"

    def warn(self, column: str, doubt: str) -> None:
        """Note a value that is used but looks wrong, also once for each file."""
        key = (self.source.place, column.upper())
        self.source.doubts.setdefault(key, f"{self.describe(column)}: {doubt}")

    def expect(self, column: str, usual: Collection[str], reason: str) -> None:
        """Note any value but the `usual` ones, given in lower case."""
        if self.word(column) not in (None, *usual):
            self.ignore(column, reason)

    def describe(self, column: str) -> str:
        value = self.written.get(column.upper()) or self.get(column)
        shown = quoted(str(value)) if value else "empty"
        return f"{self.source.place}, {self.label}: {self.heading(column)} is {shown}"

    def text(self, column: str) -> str:
        value = self.get(column)
        if value is None:
            raise self.error(column, "fill it in")
        return value

    def word(self, column: str) -> str | None:
        """A keyword, in lower case and without the point of an abbreviation."""
        value = self.get(column)
        return value and unicodedata.normalize("NFKC", value).casefold().rstrip(".")

    def lookup(self, column: str, known: Mapping[str, Value]) -> Value:
        """What the name in this cell refers to."""
        name = self.text(column)
        if name not in known:
            raise self.error(column, suggest(name, known))
        return known[name]

    def choice(self, column: str, meanings: Mapping[str, Value]) -> Value:
        """The meaning of a keyword, in any case."""
        word = self.word(column) or ""
        if word not in meanings:
            raise self.error(column, suggest(word, meanings))
        return meanings[word]

    def number(self, column: str, high: float = math.inf) -> float:
        text = self.text(column)
        if not _NUMBER.fullmatch(text):
            raise self.error(column, "use a plain number with a decimal point, such as 1234.5")
        if not (0 <= float(text) <= high and math.isfinite(float(text))):
            span = "of 0 or more" if math.isinf(high) else f"from 0 to {high:g}"
            raise self.error(column, f"use a finite number {span}")
        return float(text)

    def whole(self, column: str, default: int | None = None) -> int:
        if default is not None and self.get(column) is None:
            return default
        value = self.number(column)
        if not value.is_integer() or re.fullmatch(r"[1-9]\d{0,2}\.000", self.text(column)):
            raise self.error(column, "use a whole number, with no thousands separator")
        return int(value)

    def count(self, column: str, default: int | None = None) -> int:
        if not (value := self.whole(column, default)):
            raise self.error(column, "use a whole number of 1 or more")
        return value

    def minutes(self, column: str, unit: str) -> float:
        return self.number(column) * self.choice(unit, _MINUTES_PER_UNIT)

    def minutes_if_any(self, column: str, unit: str) -> float | None:
        return self.minutes(column, unit) if self.get(column) else None

    def date(self, column: str) -> datetime:
        text = self.text(column)
        try:
            if _ISO_DATE.fullmatch(text):
                return datetime.fromisoformat(text)
            if match := _US_DATE.fullmatch(text):
                month, day, year, hour, minute, second = map(int, match.groups("0"))
                return datetime(year + 2000 * (year < 100), month, day, hour, minute, second)
        except ValueError:
            pass
        raise self.error(column, "write it as MM/DD/YY HH:MM:SS, month first")

    def time(self, kind: str, mean: str, unit: str) -> Distribution:
        """A random time. Its second parameter is in the column named as `mean`, followed by 2."""
        scales = {"constant": 0.0, "exponential": 0.0, "uniform": 1 / math.sqrt(3), "normal": 1.0}
        scale = self.choice(kind, scales) if self.get(kind) else 0.0
        fields = {"distribution": self.word(kind) or "constant", "mean": self.minutes(mean, unit)}
        second = f"{mean}2"
        if scale:
            if self.word(kind) == "uniform" and self.number(second) > self.number(mean):
                raise self.error(
                    second, f"it is the half-width, so use at most {self.heading(mean)}"
                )
            fields["std"] = scale * self.minutes(second, unit)
        elif self.get(second) and self.number(second):
            self.ignore(second, f"a time that is {fields['distribution']} has only a mean")
        return self.build(Distribution, **fields)

    def build(self, record: type[Record], **fields: Any) -> Record:
        try:
            return record(**fields)
        except InputError as error:
            raise InputError(f"{self.source.place}, {self.label}: {error}") from None


@dataclass(frozen=True, kw_only=True)
class ModelTables:
    """All rows of a model, under the text format's column names.

    Attributes:
        routes: Each part's steps.
        orders: Release streams and listed lots.
        start: The row that gives SIM_START, if any.
        setups_overlap: Whether a setup on a cascading tool delays only its own lot.
    """

    parts: dict[str, ModelRow]
    families: dict[str, ModelRow]
    routes: dict[str, list[ModelRow]]
    setups: list[ModelRow]
    setup_groups: list[ModelRow]
    failures: list[ModelRow]
    maintenance: list[ModelRow]
    attachments: list[ModelRow]
    transports: list[ModelRow]
    orders: list[ModelRow]
    wip: list[ModelRow] = field(default_factory=list)
    start: ModelRow | None = None
    setups_overlap: bool = True


def by_key(rows: list[ModelRow], column: str) -> dict[str, ModelRow]:
    """The rows by their name in `column`, which must not repeat."""
    keyed: dict[str, ModelRow] = {}
    for row in rows:
        first = keyed.setdefault(row.text(column), row)
        if first is not row:
            other = f" of {first.source.place}" * (first.source is not row.source)
            raise row.error(column, f"{first.label}{other} has the same; keep or rename one")
    return keyed


def grouped(rows: list[ModelRow], column: str) -> dict[str, list[ModelRow]]:
    """The rows by their name in `column`, which carries down to rows that leave it empty."""
    groups: dict[str, list[ModelRow]] = {}
    name = None
    for row in rows:
        name = row.get(column) or name or row.text(column)
        groups.setdefault(name, []).append(row)
    return groups
