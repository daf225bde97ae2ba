"""A table of records, whose columns are found by what they mean."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from fabsim.errors import warn
from fabsim.files.tables import headers
from fabsim.files.tables.grid import TableRow
from fabsim.files.tables.table import COMPLETE, Cell, Table, read_table


class NamedColumns:
    """The columns of `table` that mean one of `names`. An absent column has empty cells."""

    def __init__(self, table: Table, names: Sequence[str], harmless: Collection[str] = ()) -> None:
        """Warns of the other columns, but for those whose `headers.key` is in `harmless`."""
        self.table, self._found = table, table.columns(names)
        used = [position for position, _ in self._found.values()]
        used += [at for at, text in enumerate(table.header.cells) if headers.key(text) in harmless]
        table.report_unused(used, [name for name in names if name not in self._found])

    def __contains__(self, name: object) -> bool:
        return name in self._found

    def header(self, name: str) -> str:
        return self.table.header.cells[self._found[name][0]] if name in self else ""

    def unit(self, name: str) -> str:
        return self._found[name][1] if name in self else ""

    def cell(self, row: TableRow, name: str) -> Cell:
        if name not in self._found:
            return Cell("", row.number, name)
        return self.table.cell(row, self._found[name][0])

    def cells(self, rows: Iterable[TableRow], *names: str) -> list[Cell]:
        """Those that are not empty, row by row."""
        present = [name for name in names if name in self]
        return [cell for row in rows for name in present if (cell := self.cell(row, name)).text]


def read_records(
    path: str | Path, columns: Sequence[str], *, kind: str, example: str, names: Collection[str]
) -> Table:
    """The table whose header has most of `columns`, and at least two. See `read_table`."""

    def rate(cells: Sequence[str]) -> int:
        found = {meaning[0] for text in cells[:200] if (meaning := headers.identify(text, columns))}
        return len(found) if len(found) >= COMPLETE else 0

    table = read_table(path, rate, kind=kind, example=example, names=names)
    if not table.rows:
        warn(f"{table.source}: nothing follows the header, so the {kind} has no effect")
    return table.without_notes(lambda _: False)
