"""A folder of tab-separated files, and its options.def."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from fabsim.errors import InputError
from fabsim.fab.messages import quoted
from fabsim.files.smt2020.rows import Doubts, ModelRow, RowSource
from fabsim.files.text import read_text


class Folder:
    """A model's files, found whatever their case, and what was ignored in them."""

    def __init__(self, path: Path, doubts: Doubts) -> None:
        self.path, self.doubts = path, doubts
        try:
            self._files = {file.name.casefold(): file for file in sorted(path.iterdir())}
        except OSError as error:
            raise InputError(f"{path}: cannot read ({error.strerror}); check the path") from error
        self._opened: set[Path] = set()

    def find(self, name: str) -> Path | None:
        return self._files.get(name.casefold())

    def unread(self) -> list[Path]:
        return [file for file in self._files.values() if file not in self._opened]

    def options(self, key: str) -> list[ModelRow]:
        """The rows of options.def under `key`, which carries down, each with its value as `key`.

        In a list of files the value is the file's name, after the kind of entry, and a ``~``
        before either is kept at its start.
        """
        path, current, found = self.find("options.def"), "", []
        if path is None:
            return []
        self._opened.add(path)
        source = RowSource(str(path), self.doubts)
        for line, (name, *cells) in _split(path):
            if not any(cells) and re.match(r"[A-Z_]+[,; ]+\S", name):
                raise InputError(
                    f"{path}, line {line}: is {quoted(name)}; separate its cells by tabs"
                )
            current = name.upper() or current
            values = [cell for cell in cells[:2] if cell]
            if current != key or not values or values[-1].casefold() in ("none", "file"):
                continue
            if key.endswith("_FILES"):
                off = any(value.startswith("~") for value in values)
                values = ["~" * off + re.split(r"[/\\]", values[-1].lstrip("~"))[-1]]
            found.append(ModelRow(source, line, {key: " ".join(values)}))
        return found

    def listed(self, key: str) -> list[str] | None:
        """The active files under `key` in options.def; None if it lists none, active or not."""
        names = [row.text(key) for row in self.options(key)]
        for name in names:
            if name.startswith("~") and (path := self.find(name[1:])):
                self._opened.add(path)
        active = {name.casefold(): name for name in names if not name.startswith("~")}
        return list(active.values()) if names else None

    def warn(self, topic: str, message: str) -> None:
        self.doubts[str(self.path), topic] = f"{self.path}: {message}"

    def rows(self, name: str, columns: str, *, required: bool = False) -> list[ModelRow]:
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
                    "tables, a workbook or a TOML file"
                )
            return []
        self._opened.add(path)
        known = {column.strip("!").upper() for column in columns.split()} | {"IGNORE"}
        needed = [column.strip("!").upper() for column in columns.split() if "!" in column]
        source = RowSource(str(path), self.doubts)
        rows = [ModelRow(source, line, cells) for line, cells in _read_table(path, needed)]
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
