"""What a study returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

Cell = str | float | None


@dataclass(frozen=True)
class Table:
    """Printed and computed values side by side. `name` is the stem of its CSV file."""

    name: str
    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]


@dataclass(frozen=True)
class Study:
    """A paper's tables, and the files that hold them and its figures."""

    title: str
    tables: tuple[Table, ...]
    files: tuple[Path, ...]

    def as_dict(self) -> dict[str, Any]:
        return {
            "title": self.title,
            "tables": {
                table.name: [dict(zip(table.header, row, strict=True)) for row in table.rows]
                for table in self.tables
            },
            "files": [str(file) for file in self.files],
        }
