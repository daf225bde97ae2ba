"""Our fixed and weekly plans against the LP, allocated clearing functions and MRP."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from importlib.resources import as_file, files
from itertools import product
from pathlib import Path
from typing import Any

from experiments.report import page
from experiments.studies.rivals_cell import OURS, SOUND, cell_problem, run_cell
from experiments.studies.study import Cell, Study, StudyTable
from fabsim import Fab, load_fab
from fabsim.engine.version import engine_version
from fabsim.errors import warn
from fabsim.files.atomic import write_text
from fabsim.files.csv_out import write_csv
from fabsim.sampling import Progress
from metamodel.fitting import ensure_model

TITLE = "Rivals"
FORMAT_VERSION = 1
LOADS, CVS = (0.7, 0.9), (0.1, 0.25)

_PLACE = ("fab", "load", "demand CV")
_COSTS = (
    *_PLACE,
    *("method", "cost at 95%", "cost ±", "against", "more (%)", "more ±", "cheaper"),
    *("fill rate (%)", "fill rate ±", "bullwhip", "lead-time factor", "replications"),
)
_CHECK = (*_PLACE, "cycle time (weeks)", "implied by the functions", "verdict")

_Cells = dict[tuple[str, float, float], dict[str, Any]]


def run(
    out: Path,
    *,
    data: str | Path | None = None,
    seed: int = 0,
    jobs: int | None = None,
    replications: int | None = None,
    progress: Progress | None = None,
) -> Study:
    """`data` is the folder of SMT2020's HVLM, without which that fab is left out.

    Each fab has a folder in `out` for its model.json and its finished cells. Both are taken up
    again by the next run, and the tables are written after every cell.
    """
    fabs = list(study_fabs(data))
    cells: _Cells = {}
    for name, fab, weeks in fabs:
        folder = out / f"rivals-{name}"
        model = ensure_model(fab, folder, seed=seed, jobs=jobs)
        for load, cv in product(LOADS, CVS):
            path = folder / f"load-{load:.2f}-cv-{cv:.2f}.json"
            inputs = [FORMAT_VERSION, engine_version(), fab.fingerprint, model.source.digest]
            inputs += weeks, seed, replications
            if (cell := _stored(path, inputs)) is None:
                cell = run_cell(cell_problem(fab, weeks, load, cv, seed), model, replications, jobs)
                write_text(path, json.dumps({"inputs": inputs, "cell": cell}, indent=1))
            cells[name, load, cv] = cell
            study = write_tables(out, cells)
            if progress:
                progress(len(cells), len(fabs) * len(LOADS) * len(CVS))
    return study


def study_fabs(data: str | Path | None) -> Iterator[tuple[str, Fab, int]]:
    """Each with its name, and the weeks to plan."""
    yield "nine-station", load_fab("nine-station"), 8
    with as_file(files("experiments") / "data" / "mid-size.toml") as path:
        yield "mid-size", load_fab(path), 16
    if data is None:
        warn("HVLM is left out: give its folder with --data")
    else:
        yield "hvlm", load_fab(data), 26


def _stored(path: Path, inputs: list[Any]) -> dict[str, Any] | None:
    """None if the cell is missing or damaged, or was run with other inputs."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        content = json.loads(path.read_bytes())
        if content["inputs"] == inputs:
            list(_cost_rows(content["cell"])), _check_row(content["cell"])
            return dict(content["cell"])
    return None


def write_tables(out: Path, cells: _Cells) -> Study:
    costs = [(*place, *row) for place, cell in cells.items() for row in _cost_rows(cell)]
    check = [(*place, *_check_row(cell)) for place, cell in cells.items()]
    tables = (
        StudyTable("rivals", "Cost at equal fill rate; ± is a 95% interval", _COSTS, tuple(costs)),
        StudyTable("rivals-clearing", "The clearing functions' cycle time", _CHECK, tuple(check)),
    )
    for table in tables:
        write_csv(out / f"{table.name}.csv", table.header, table.rows)
    sections = [page.Section(t.title, [page.HtmlTable(t.header, t.rows)]) for t in tables]
    written = [out / f"{table.name}.csv" for table in tables]
    return Study(TITLE, tables, (*written, page.write_page(out / "rivals.html", TITLE, sections)))


def _cost_rows(cell: dict[str, Any]) -> Iterator[tuple[Cell, ...]]:
    for name, method in cell["methods"].items():
        more = halfwidth = math.nan
        cheaper = None
        if gap := method["gap"]:
            more, halfwidth = gap["cost_at_target_share"], gap["cost_at_target_share_halfwidth"]
            cheaper = "cannot tell" if abs(more) <= halfwidth else OURS[name] if more > 0 else name
            cheaper = "a target is missed" if math.isnan(more) else cheaper
        yield (
            name,
            *(_rounded(method[f"cost_at_target{end}"], 0) for end in ("", "_halfwidth")),
            OURS.get(name),
            *(_rounded(100 * share, 2) for share in (more, halfwidth)),
            cheaper,
            *(_rounded(100 * method[f"fill_rate{end}"], 2) for end in ("", "_halfwidth")),
            _rounded(method["bullwhip"], 2),
            _rounded(method["lead_factor"], 2),
            cell["replications"],
        )


def _check_row(cell: dict[str, Any]) -> tuple[Cell, ...]:
    weeks = cell["lead_weeks"], cell["lead_weeks"] * cell["implied_cycle_time"]
    verdict = "sound" if "acf" in cell["methods"] else "sound, but HiGHS found no solution"
    if not abs(cell["implied_cycle_time"] - 1) <= SOUND:
        verdict = "unsound, so left out"
    return *(_rounded(each, 3) for each in weeks), verdict


def _rounded(value: float, digits: int) -> float | None:
    return round(value, digits) if math.isfinite(value) else None
