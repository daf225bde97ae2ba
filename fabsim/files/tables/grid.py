"""The cells of a delimited text file or of a sheet, before anything is known about them."""

import csv
import datetime
import decimal
import io
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from fabsim import limits
from fabsim.errors import InputError, warn
from fabsim.files import text as texts
from fabsim.files.csv_out import unguard

MAX_ROWS = limits.MAX_LOTS_IN_PROCESS + limits.MAX_MACHINES
MAX_CELLS = 12_000_000
MAX_TITLE_ROWS = 100

# A table of one column is split at the first, which leaves decimal commas whole.
SEPARATORS = "\t;,|"
_CODE_PAGES = (texts.WESTERN, *(f"cp{n}" for n in (1250, 1251, 932, 936, 949, 950, 874)))
_CODE_PAGES += tuple(f"cp{n}" for n in (1253, 1254, 1255, 1256, 1257, 1258))
_INVISIBLE = re.compile("^[\\s\u200b-\u200f\u2060]+")
_END = "\x00"


class Stored(str):
    """A number that a workbook stores as one, so that its point is a decimal point."""


class Merged(str):
    """The text of a merged cell, in the rows below its first."""


class Uncalculated(str):
    """Stands in for a formula that has no saved value. Its text is ``#FORMULA IN B6``."""


class TableRow(NamedTuple):
    """A row that is not empty, with its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[str]


@dataclass(frozen=True)
class Grid:
    """Rows of text.

    Attributes:
        source: The file, and the sheet, for messages.
        separator: Empty for a sheet or a Parquet file.
        guessed: Whether the file is in a code page that nothing confirms.
    """

    source: str
    rows: list[TableRow]
    separator: str = ""
    sheet: str = ""
    guessed: bool = False


def trim(text: str) -> str:
    """Drop spaces and invisible marks at both ends."""
    if text.isascii():
        return text.strip()
    return _INVISIBLE.sub("", _INVISIBLE.sub("", text)[::-1])[::-1]


def stored_text(value: object) -> str:
    """The text of a typed value, from a workbook or a Parquet file."""
    match value:
        case None:
            return ""
        case str():
            return trim(value)
        case bool():
            return str(value).upper()
        case int() | float():
            return "" if math.isnan(value) else Stored(repr(value).removesuffix(".0"))
        case decimal.Decimal():
            return stored_text(float(value))
        case datetime.datetime():
            if value.year < datetime.MAXYEAR:  # round, as a spreadsheet shows it
                value += datetime.timedelta(seconds=0.5)
            return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
        case datetime.timedelta():
            return Stored(f"{value.total_seconds()} s")
        case _:
            return str(value)


def check_size(source: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"{source}: larger than the limit of {MAX_ROWS:,} rows and {MAX_CELLS:,} cells; "
            "keep the table alone in the file"
        )


def decode_table(content: bytes, source: str, names: Collection[str]) -> tuple[str, bool]:
    """The text, and whether its code page is a guess.

    A file does not name its code page, so the one that spells most of `names` is taken.
    """
    if texts.unicode_encoding(content):
        return texts.decode(content, source), False
    telling = [name for name in names if not name.isascii()]
    found = {}
    for page in _CODE_PAGES:
        try:
            sample = content.decode(page)[:200_000]
        except (UnicodeDecodeError, LookupError):
            continue
        found[page] = sum(name in sample for name in telling)
        if not telling:
            break
    best = max(found, key=found.__getitem__, default=texts.WESTERN)
    return texts.decode(content, source, best), not found.get(best)


def first_rows(text: str, separator: str) -> list[TableRow]:
    """The rows among which the header must be, if `separator` is the right one."""
    try:
        return list(islice(_rows(text[:1_000_000], separator), MAX_TITLE_ROWS + 1))
    except csv.Error:
        return []


def split(text: str, separator: str, source: str) -> list[TableRow]:
    """All rows of delimited text."""
    check_size(source, text.count("\n") - 1, text.count(separator))
    rows: list[TableRow] = []
    try:
        rows.extend(_rows(text, separator, source))
    except csv.Error:
        raise InputError(
            f"{source}, row {rows[-1].number + 1 if rows else 1}: a cell is too long; "
            "look for a quotation mark that is not closed"
        ) from None
    last = rows.pop()
    if last.cells != [_END]:
        raise InputError(f"{source}, row {last.number}: a quotation mark is not closed; close it")
    return rows


def _rows(text: str, separator: str, source: str = "") -> Iterator[TableRow]:
    """The rows, and then one that holds `_END`, unless an open quotation mark swallows it.

    Warns only if `source` is given.
    """
    lines = chain(io.StringIO(text), [_END])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    for record in reader:
        if source and reader.line_num > number and _holds_rows(record, separator):
            warn(f"{source}, row {number}: quotation marks join several rows into one cell")
        cells = [_cell(field) for field in record]
        if any(cells):
            yield TableRow(number, cells)
        number = reader.line_num + 1


def _holds_rows(record: list[str], separator: str) -> bool:
    later_lines = (line for field in record if _END not in field for line in field.split("\n")[1:])
    return any(line.count(separator) >= max(len(record) - 1, 1) for line in later_lines)


def _cell(field: str) -> str:
    text = trim(field)
    if text.startswith('="') and text.endswith('"'):  # how exports keep Excel from converting
        return text[2:-1]
    return trim(unguard(text)) if text.startswith("'") else text
