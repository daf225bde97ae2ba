"""The studies by name, and what each returns."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fabsim.errors import InputError, suggest

if TYPE_CHECKING:
    from fabsim.sampling import Progress

STUDIES = ("li2015", "schwartz", "chausova", "gomma")
# These are long and read data from outside, so they run only when named.
DATA_STUDIES = ("intel", "rivals")

Cell = str | float | None


@dataclass(frozen=True)
class StudyTable:
    """Printed and computed values side by side. `name` is the stem of its CSV file."""

    name: str
    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]


@dataclass(frozen=True)
class Study:
    """A paper's tables, and the files that hold them and its figures."""

    title: str
    tables: tuple[StudyTable, ...]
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


def reproduce(
    name: str,
    out: str | Path,
    *,
    data: str | Path | None = None,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: "Progress | None" = None,
) -> Study:
    """Run the study of one paper, and write its tables and figures into the folder `out`.

    Args:
        name: ``li2015``, ``schwartz``, ``chausova`` or ``gomma``; ``intel``, for backtests; or
            ``rivals``, for our plans against the field's methods.
        out: The folder for the CSV files and the HTML page.
        data: The folder of the study's outside data.
        replications: Of each simulated figure; by default the study's own number.
        seed: Of the random numbers.
        jobs: How many cores to use; all by default.
        progress: Called with the work done and the work in all.

    Returns:
        The tables of printed and computed values, and the files that were written.
    """
    if name not in (known := STUDIES + DATA_STUDIES):
        raise InputError(f"unknown study {name!r}; {suggest(name, known)}")
    if data is not None and name not in DATA_STUDIES:
        raise InputError(f"the study {name!r} reads no outside data: leave out --data")
    inputs = {"data": data} if name in DATA_STUDIES else {}
    study: Study = import_module(f"experiments.studies.{name}").run(
        Path(out), replications=replications, seed=seed, jobs=jobs, progress=progress, **inputs
    )
    return study
