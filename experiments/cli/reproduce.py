"""``fabplan reproduce``."""

from pathlib import Path
from typing import Literal

import experiments
from experiments.cli.options import AsJson, Jobs, Replications, Seed
from experiments.cli.output import progress_bar, say, say_json, say_table
from experiments.studies.study import STUDIES, Cell


def reproduce(
    study: Literal["li2015", "schwartz", "chausova", "gomma", "intel", "rivals"] | None = None,
    *,
    out: Path = Path("fabplan-studies"),
    data: Path | None = None,
    replications: Replications = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Reproduce the tables and figures of the papers.

    Args:
        study: The dissertation, which takes some minutes, or a control paper. By default, all.
            Or intel, for backtests on real demand, or rivals, for our plans against the field's
            methods, which resumes if it is interrupted.
        out: The folder for the tables (CSV) and the figures (HTML).
        data: For intel, the folder with msom.2020.0933.csv; for rivals, that of HVLM.
    """
    results = {}
    for name in STUDIES if study is None else (study,):
        with progress_bar(name) as progress:
            results[name] = result = experiments.reproduce(
                name,
                out,
                data=data,
                replications=replications,
                seed=seed,
                jobs=jobs,
                progress=progress,
            )
        if not json:
            for table in result.tables:
                say(f"{result.title}: {table.title}\n")
                say_table(table.header, [[*map(_shown, row)] for row in table.rows])
                say()
            say(f"Wrote {', '.join(file.name for file in result.files)} to {out}\n")
    if json:
        say_json({name: result.as_dict() for name, result in results.items()})


def _shown(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 1e4 else f"{cell:,.5g}"
    return "" if cell is None else str(cell)
