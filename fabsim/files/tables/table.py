"""The one table reader: from a CSV, TSV, xlsx or Parquet file to a header and its rows."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Container, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from fabsim.errors import InputError, suggest, warn
from fabsim.files.tables import grid as grids
from fabsim.files.tables import headers
from fabsim.files.tables.grid import Grid, TableRow, Uncalculated
from fabsim.files.text import PARQUET, WORKBOOK, binary_format, read_bytes

HeaderRating = Callable[[Sequence[str]], int]
"""How much a row looks like the header: 0 if not at all, `COMPLETE` or more if it would do."""
COMPLETE = 2

_SAVE_AS = "save the table as CSV, or as .xlsx without a password"
_MARKUP = {
    r"<(!doctype html|html|table)\b|mime-version:": "a web page",
    r"<\?xml\b": "XML",
    r'\[\s*[{[]|\{\s*"': "JSON",
}
_SCALE = re.compile(r"\b(in|units?\W*)\s*(wafers|thousands|dies?|k)\b|\b000s\b", re.IGNORECASE)


class Cell(NamedTuple):
    """A cell's text, with its row's number and its column's name."""

    text: str
    row: int
    column: str


def shown(text: str) -> str:
    """A user's text for a message: quoted, on one line and short."""
    return repr(text[:60] + "..." * (len(text) > 60))


@dataclass(frozen=True)
class Table:
    """A header, the rows below it, all of its width, and the title rows above it."""

    grid: Grid
    titles: list[TableRow]
    header: TableRow
    rows: list[TableRow]

    @property
    def source(self) -> str:
        return self.grid.source

    def cell(self, row: TableRow, column: int) -> Cell:
        cell = Cell(row.cells[column], row.number, self.header.cells[column])
        if isinstance(cell.text, Uncalculated):
            raise self.error(
                cell,
                f"the formula in {cell.text.removeprefix('#FORMULA IN ')} was never calculated; "
                "recalculate the workbook in a spreadsheet program and save it, or write values",
            )
        return cell

    def error(self, place: Cell | TableRow, message: str) -> InputError:
        """An error that names the file, the row and, for a cell, its column."""
        if isinstance(place, TableRow):
            return InputError(f"{self.source}, row {place.number}: {message}")
        column = f", column {shown(place.column)}" if place.column else ""
        return InputError(f"{self.source}, row {place.row}{column}: {message}")

    def warn(self, place: Cell | TableRow, message: str) -> None:
        """Warn, naming the place as `error` does."""
        warn(str(self.error(place, message)))

    def name(self, cell: Cell, names: headers.Names, what: str) -> str:
        """The fab's name for the product or station in `cell`."""
        if (name := names.find(cell.text)) is not None:
            return name
        remedy = suggest(cell.text, names.names)
        if self.grid.guessed and not cell.text.isascii():
            remedy = "save the file as UTF-8 if the name looks garbled, or " + remedy
        problem = f"unknown {what} {shown(cell.text)}" if cell.text else f"the {what} is empty"
        raise self.error(cell, f"{problem}; {remedy}")

    def columns(self, names: Sequence[str]) -> dict[str, tuple[int, str]]:
        """The position and the unit of those of `names` that the header has."""
        found: dict[str, tuple[int, str]] = {}
        for position, text in enumerate(self.header.cells):
            if (meaning := headers.identify(text, names)) is None:
                continue
            name, unit = meaning
            if name in ("week", "period") and name in found:  # often a number and also a date
                if headers.replaces(text, self.header.cells[found[name][0]]):
                    found[name] = position, unit
                continue
            if name in found:
                both = f"{shown(self.header.cells[found[name][0]])} and {shown(text)}"
                raise self.error(self.header, f"columns {both} both give the {name}; keep one")
            found[name] = position, unit
        return found

    def report_unused(self, used: Collection[int], absent: Collection[str]) -> None:
        """Warn of the other columns with values, and refuse a misspelling of an `absent` one."""
        unused = []
        for position, text in enumerate(self.header.cells):
            if position in used or headers.means(text, "remark"):
                continue
            if not any(row.cells[position] for row in self.rows):
                continue
            if meant := headers.misspelt(text, absent):
                raise self.error(
                    self.header,
                    f"unknown column {shown(text)}; did you mean {meant!r}? Rename or delete it",
                )
            unused.append(shown(text) if text else f"{position + 1} (no name)")
        if len(unused) == 1:
            warn(f"{self.source}: column {unused[0]} is not used")
        elif unused:
            names = ", ".join(unused[:40]) + ", ..." * (len(unused) > 40)
            warn(f"{self.source}: columns {names} are not used")

    def require(self, found: Container[str], names: Collection[str], example: str) -> None:
        """Refuse a header that lacks one of `names`, and show what it has."""
        for name in names:
            if name not in found:
                has = ", ".join(map(shown, list(filter(None, self.header.cells))[:8]))
                raise self.error(
                    self.header, f"no column {name!r} among {has}; name one so, as in {example}"
                )

    def without_notes(self, is_data: Callable[[str], bool]) -> "Table":
        """Drop the lone lines of text at the end, such as a source or a print date."""
        rows = list(self.rows)
        while len(rows) > 1:
            first, *others = filter(None, rows[-1].cells)
            if others or not first[0].isalpha() or " " not in first or is_data(first):
                break
            warn(f"{self.source}, row {rows.pop().number}: {shown(first)} is read as a note")
        return replace(self, rows=rows)


def read_table(
    path: str | Path, rate: HeaderRating, *, kind: str, example: str, names: Collection[str] = ()
) -> Table:
    """Find the table in a file.

    Args:
        path: ``book.xlsx#name`` picks a sheet.
        rate: Rates each of the first rows; the first of the best is the header.
        kind: What the file holds, for messages and to choose among sheets.
        example: A header that would do, for messages.
        names: The fab's names that the table may hold, which tell its code page.
    """
    grid = _read_grid(str(path), rate, kind, names)
    return find_table(grid, rate, kind=kind, example=example, names=names)


def find_table(
    grid: Grid, rate: HeaderRating, *, kind: str, example: str, names: Collection[str] = ()
) -> Table:
    """Find the table in a grid, as `read_table` does in a file."""
    if not grid.rows:
        raise InputError(f"{grid.source}: is empty; a {kind} starts with a header like {example}")
    rating, position = _best_row(grid.rows, rate)
    if not rating:
        first = grid.rows[0]
        raise InputError(
            f"{grid.source}: found no header (row {first.number} is "
            f"{shown((grid.separator or ',').join(first.cells))}); a {kind} needs columns "
            f"that are named as in {example}"
        )
    return _cut(grid, position, headers.Names(names))


def _read_grid(source: str, rate: HeaderRating, kind: str, names: Collection[str]) -> Grid:
    named = re.fullmatch(r"(.*\.xls[xm])#(.+)", source, re.IGNORECASE)
    source, sheet = named.groups() if named else (source, "")
    content = read_bytes(source)
    binary = binary_format(content)
    if binary == PARQUET:
        from fabsim.files.tables.parquet import read_parquet

        return read_parquet(content, source)
    if binary == WORKBOOK or (binary == "a zip archive" and source.lower().endswith(".xlsx")):
        from fabsim.files.tables.workbook import read_sheets

        return _choose_sheet(read_sheets(content, source), source, sheet, rate, kind)
    if binary:
        raise InputError(f"{source}: is {binary}, which cannot be read; {_SAVE_AS}")
    text, guessed = grids.decode_table(content, source, names)
    for start, markup in _MARKUP.items():  # many systems export these under the name .xls
        if re.match(start, text[:1000].lstrip(), re.IGNORECASE):
            raise InputError(f"{source}: is {markup}, whatever its name; {_SAVE_AS}")
    if hint := re.match(r'"?sep=([^\w\n" ])"?[^\w\n]*\n', text, re.IGNORECASE):
        text, separator = text[hint.end() - 1 :], hint[1]
    else:
        separator = max(grids.SEPARATORS, key=lambda mark: _rate_separator(text, mark, rate))
    return Grid(source, grids.split(text, separator, source), separator, guessed=guessed)


def _rate_separator(text: str, separator: str, rate: HeaderRating) -> tuple[int, int]:
    rows = grids.first_rows(text, separator)
    rating, position = _best_row(rows, rate)
    return rating, len(rows[position].cells) if rating else 0


def _best_row(rows: Sequence[TableRow], rate: HeaderRating) -> tuple[int, int]:
    ratings = [rate(row.cells) for row in rows[: grids.MAX_TITLE_ROWS + 1]] or [0]
    return max(ratings), ratings.index(max(ratings))


def _choose_sheet(
    sheets: list[Grid], source: str, wanted: str, rate: HeaderRating, kind: str
) -> Grid:
    by_name = {sheet.sheet: sheet for sheet in sheets}
    if wanted:
        if (name := headers.Names(by_name).find(wanted)) is None:
            raise InputError(f"{source}: has no sheet {shown(wanted)}; {suggest(wanted, by_name)}")
        return by_name[name]
    ratings = {name: _best_row(sheet.rows, rate)[0] for name, sheet in by_name.items()}
    fitting = [name for name, rating in ratings.items() if rating >= COMPLETE]
    called = [name for name in fitting if headers.key(name) in map(headers.key, kind.split())]
    if len(fitting) > 1 and len(called) != 1:
        raise InputError(
            f"{source}: sheets {shown(fitting[0])} and {shown(fitting[1])} could both be the "
            f"{kind}; name one, as in {shown(f'{Path(source).name}#{fitting[0]}')}"
        )
    if len(fitting) > 1:
        warn(f"{source}: several sheets could be the {kind}; reading {shown(called[0])}")
        return by_name[called[0]]
    return max(
        sheets, key=lambda sheet: (ratings[sheet.sheet], bool(sheet.rows)), default=Grid(source, [])
    )


def _cut(grid: Grid, position: int, names: headers.Names) -> Table:
    titles, header = grid.rows[:position], grid.rows[position]
    rows = [
        row
        for row in grid.rows[position + 1 :]
        if row.cells != header.cells and not _is_comment(row, names)
    ]
    width = max(len(row.cells) for row in (header, *rows))
    grids.check_size(grid.source, len(rows), len(rows) * width)
    for row in (*titles[-1:], header, *rows):
        row.cells.extend([""] * (width - len(row.cells)))
    if titles:
        header = _with_groups(header, titles[-1])
    first = rows[0].cells if rows and width > 1 else []
    if first and all(headers.is_unit(cell) and not names.find(cell) for cell in first):
        header = _with_units(header, rows.pop(0))
    table = Table(grid, titles, header, rows)
    _check_overflow(table)
    for row in titles:
        if scale := _SCALE.search(" ".join(row.cells)):
            warn(
                f"{grid.source}, row {row.number}: {shown(scale[0])} in a title is not applied; "
                "units count only in the header, as in 'demand (wafers)'"
            )
    return table


def _is_comment(row: TableRow, names: headers.Names) -> bool:
    first = row.cells[0]
    alone = first.startswith("#") and not first.isupper() and not any(row.cells[1:])  # not #N/A
    marked = alone or first.startswith(("# ", "```"))
    return marked and not any(map(names.find, row.cells))


def _with_groups(header: TableRow, above: TableRow) -> TableRow:
    """Tell repeated names apart by the group above them: ``A`` over ``demand, std``."""
    counts, group, cells = Counter(header.cells), "", []
    for text, over in zip(header.cells, above.cells, strict=False):
        group = over or group
        cells.append(f"{group} {text}".strip() if text and counts[text] > 1 else text)
    distinct = len(set(filter(None, cells))) == sum(map(bool, cells))
    return TableRow(header.number, cells) if distinct else header


def _with_units(header: TableRow, units: TableRow) -> TableRow:
    cells = []
    for text, unit in zip(header.cells, units.cells, strict=True):
        suffix = f" ({unit.strip('()[]-– ')})"
        cells.append(text if suffix == " ()" else text.removesuffix(suffix) + suffix)
    return TableRow(header.number, cells)


def _check_overflow(table: Table) -> None:
    """A number past the last column is the mark of a separator inside a value."""
    if not table.grid.separator:
        return
    width = max(position + 1 for position, text in enumerate(table.header.cells) if text)
    for row in table.rows:
        if any(cell[:1].isdigit() for cell in row.cells[width:]):
            raise table.error(
                row,
                f"has more cells than the header's {width}; name every column, and put a value "
                f"that holds {table.grid.separator!r} in quotation marks",
            )
