"""The tab-separated tables of one model, and the kinds of value in their cells."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

from fabsim.errors import InputError, suggest
from fabsim.fab.distributions import Distribution
from fabsim.fab.messages import quoted
from fabsim.fab.schema import Frozen
from fabsim.files.text import read_text
from fabsim.files.toml import MINUTES_PER_UNIT

Record = TypeVar("Record", bound=Frozen)
Value = TypeVar("Value")

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_US_DATE = re.compile(r"(\d\d?)/(\d\d?)/(\d\d|\d{4})(?: +(\d\d?):(\d\d)(?::(\d\d))?)?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", re.ASCII)
_MINUTES_PER_UNIT = MINUTES_PER_UNIT | {"mins": 1.0, "hrs": 60.0, "secs": 1 / 60}


class Folder:
    """A model's files, found whatever their case, and what was ignored in them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._files = {file.name.casefold(): file for file in sorted(path.iterdir())}
        except OSError as error:
            raise InputError(f"{path}: cannot read ({error.strerror}); check the path") from error
        self._opened: set[Path] = set()
        self.ignored: dict[tuple[str, str], str] = {}

    def find(self, name: str) -> Path | None:
        return self._files.get(name.casefold())

    def unread(self) -> list[Path]:
        return [file for file in self._files.values() if file not in self._opened]

    def options(self, key: str) -> list[list[str]]:
        """The values in each row of options.def under `key`, which carries down."""
        path, current, found = self.find("options.def"), "", []
        if path is not None:
            self._opened.add(path)
        for _, cells in _split(path) if path else ():
            current = cells[0].upper() or current
            if current == key:
                found.append([cell for cell in cells[1:] if cell])
        return found

    def skip(self, name: str) -> None:
        """Leave a file out on purpose, so that it is not among the unread."""
        self._opened.update(filter(None, [self.find(name)]))

    def rows(self, name: str, columns: str, *, required: bool = False) -> list["ModelRow"]:
        """The rows of a table; none if an optional file is missing.

        Args:
            columns: Those that we use or that have no effect, separated by spaces. The ones
                marked with ``!`` must be present. A value in any other draws a warning.
        """
        path = self.find(name)
        if path is None:
            if required:
                raise InputError(
                    f"{self.path}: no {name}; give the folder that holds an SMT2020 model's "
                    "tables, or a TOML file"
                )
            return []
        self._opened.add(path)
        known = {column.strip("!").upper() for column in columns.split()} | {"IGNORE"}
        needed = [column.strip("!").upper() for column in columns.split() if "!" in column]
        rows = [ModelRow(self, path, line, cells) for line, cells in _read_table(path, needed)]
        for row in rows:
            for column in sorted(row.cells.keys() - known):
                row.ignore(column, "fabplan does not know this column")
        if required and not rows:
            raise InputError(f"{path}: has no rows; add at least one")
        return rows


def _read_table(path: Path, needed: Collection[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line number and its cells that are not empty."""
    header: list[str] = []
    for line, cells in _split(path):
        if not header:
            header = [cell.upper() for cell in cells]
            _check_header(f"{path}, line {line}", header, needed)
            continue
        names = header + [""] * (len(cells) - len(header))
        row = {name: cell for name, cell in zip(names, cells, strict=False) if cell}
        if "" in row:
            raise InputError(
                f"{path}, line {line}: {quoted(row[''])} stands under no heading; remove the "
                "extra tab, or name the column"
            )
        if row.keys() - {"IGNORE"}:
            yield line, row
    if not header:
        raise InputError(f"{path}: is empty; restore it, or keep at least its headings")


def _split(path: Path) -> Iterator[tuple[int, list[str]]]:
    # The format has no quoting, but a spreadsheet adds some around the joined ranking keys.
    reader = csv.reader(io.StringIO(read_text(path).rstrip("\x1a")), delimiter="\t", strict=True)
    try:
        for cells in reader:
            stripped = [cell.strip() for cell in cells]
            if any(stripped) and not stripped[0].startswith("~"):  # AutoSched's comment mark
                yield reader.line_num, stripped
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}; check its quotes") from None


def _check_header(place: str, header: list[str], needed: Collection[str]) -> None:
    for column in needed:
        if column not in header:
            raise InputError(
                f"{place}: no column {column}; the first line must hold the headings, "
                "separated by tabs"
            )
    seen = set()
    for column in header:
        if column in seen and column not in ("", "IGNORE"):
            raise InputError(f"{place}: column {quoted(column)} is given twice; keep one")
        seen.add(column)


@dataclass(frozen=True)
class ModelRow:
    """One line of a table. Its methods take column names, and name the line in their errors."""

    folder: Folder
    path: Path
    line: int
    cells: dict[str, str]

    def get(self, column: str) -> str | None:
        return self.cells.get(column.upper())

    def error(self, column: str, remedy: str) -> InputError:
        return InputError(f"{self._describe(column)}: {remedy}")

    def ignore(self, column: str, reason: str) -> None:
        """Note a value that would change the result. A column is reported once for each file."""
        key = (self.path.name, column.upper())
        if key not in self.folder.ignored:
            self.folder.ignored[key] = f"{self._describe(column)}, which is ignored: {reason}"

    def expect(self, column: str, usual: Collection[str], reason: str) -> None:
        """Note any value but the `usual` ones, given in lower case."""
        if self.word(column) not in (None, *usual):
            self.ignore(column, reason)

    def _describe(self, column: str) -> str:
        value = self.get(column)
        return f"{self.path}, line {self.line}: {column} is {quoted(value) if value else 'empty'}"

    def text(self, column: str) -> str:
        value = self.get(column)
        if value is None:
            raise self.error(column, "fill it in")
        return value

    def word(self, column: str) -> str | None:
        """A keyword, in lower case."""
        value = self.get(column)
        return value and value.casefold()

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
                raise self.error(second, f"it is the half-width, so use at most {mean}")
            fields["std"] = scale * self.minutes(second, unit)
        elif self.get(second) and self.number(second):
            self.ignore(second, f"a time that is {fields['distribution']} has only a mean")
        return self.build(Distribution, **fields)

    def build(self, record: type[Record], **fields: Any) -> Record:
        try:
            return record(**fields)
        except InputError as error:
            raise InputError(f"{self.path}, line {self.line}: {error}") from None


def by_key(rows: list[ModelRow], column: str) -> dict[str, ModelRow]:
    """The rows by their name in `column`, which must not repeat."""
    keyed: dict[str, ModelRow] = {}
    for row in rows:
        first = keyed.setdefault(row.text(column), row)
        if first is not row:
            other = f" of {first.path.name}" * (first.path != row.path)
            raise row.error(column, f"line {first.line}{other} has the same; keep or rename one")
    return keyed
