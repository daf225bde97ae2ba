"""Products' routes."""

from collections.abc import Mapping
from typing import Any

from fabsim.errors import suggest
from fabsim.fab.products import Step
from fabsim.files.smt2020.tables import Folder, ModelRow, by_key

_COLUMNS = """ROUTE! STEP! DESC STNFAM! PDIST PTIME! PTIME2 PTUNITS! PTPER! BATCHMN BATCHMX SETUP
    WHEN STIME STUNITS SVESTN FORSTEP BatchInterval BatchIntUnits PartInterval PartIntUnits RWKSTEP
    REWORK RWKTYPE StepPercent STEP_CQT CQT CQTUNITS"""


def read_routes(
    folder: Folder, parts: Mapping[str, ModelRow], families: Mapping[str, ModelRow]
) -> tuple[dict[str, list[Step]], dict[str, dict[str, int]]]:
    """By part, its steps and the number (from 1) that each name in the column STEP stands for."""
    routes, numbers = {}, {}
    files: dict[str, dict[str, list[ModelRow]]] = {}
    for name, part in parts.items():
        file = part.text("ROUTEFILE")
        if not folder.find(file):
            others = [path.name for path in folder.unread()]
            raise part.error("ROUTEFILE", f"the folder has no such file; {suggest(file, others)}")
        if file not in files:
            files[file] = _by_route(folder.rows(file, _COLUMNS, required=True))
        rows = part.lookup("ROUTE", files[file])
        numbers[name] = _number_steps(rows)
        routes[name] = [_step(row, row.lookup("STNFAM", families), numbers[name]) for row in rows]
    return routes, numbers


def step_number(row: ModelRow, column: str, numbers: Mapping[str, int]) -> int:
    """The place in the route of the step that this cell names."""
    name = row.text(column).removesuffix(".0")
    if name not in numbers:
        raise row.error(column, "the route has no such step; use a value from its column STEP")
    return numbers[name]


def _by_route(rows: list[ModelRow]) -> dict[str, list[ModelRow]]:
    routes: dict[str, list[ModelRow]] = {}
    name = None
    for row in rows:
        name = row.get("ROUTE") or name or row.text("ROUTE")  # it carries down
        routes.setdefault(name, []).append(row)
    return routes


def _number_steps(rows: list[ModelRow]) -> dict[str, int]:
    names = [name.removesuffix(".0") for name in by_key(rows, "STEP")]
    for row, before, name in zip(rows[1:], names, names[1:], strict=False):
        if before.isdecimal() and name.isdecimal() and float(name) <= float(before):
            raise row.error("STEP", f"it follows step {before}; sort the rows by STEP")
    return {name: number for number, name in enumerate(names, 1)}


def _step(row: ModelRow, family: ModelRow, numbers: Mapping[str, int]) -> Step:
    row.expect("WHEN", ("need",), "a setup is done only when the tool's state differs")
    per = row.choice("PTPER", {"per_lot": "lot", "per_piece": "wafer", "per_batch": "batch"})
    fields = {
        "id": row.text("STEP").removesuffix(".0"),
        "station": row.text("STNFAM"),
        "process": row.time("PDIST", "PTIME", "PTUNITS"),
        "per": per,
        "batch": _batch(row, family),
        "wafer_gap": row.minutes_if_any("PartInterval", "PartIntUnits"),
        "lot_gap": row.minutes_if_any("BatchInterval", "BatchIntUnits"),
        "setup": row.get("SETUP"),
        "setup_time": row.minutes_if_any("STIME", "STUNITS"),
        "sampling": row.number("StepPercent", 100) / 100 if row.get("StepPercent") else 1.0,
        **_links(row, numbers),
    }
    cascading = bool(row.get("PartInterval") or row.get("BatchInterval"))
    if family.whole("STNCAP", 1) != (2 if cascading else 1):
        family.ignore("STNCAP", "a tool overlaps two lots on steps with an interval, and no others")
    return row.build(Step, **fields)


def _batch(row: ModelRow, family: ModelRow) -> dict[str, Any] | None:
    if not (row.get("BATCHMN") or row.get("BATCHMX") or row.word("PTPER") == "per_batch"):
        return None
    return {
        "min": row.whole("BATCHMN", 1),
        "max": row.whole("BATCHMX"),
        "unit": family.choice("BATCHPER", {"piece": "wafers", "lot": "lots"}),
    }


def _links(row: ModelRow, numbers: Mapping[str, int]) -> dict[str, Any]:
    """The fields that refer to other steps."""
    links: dict[str, Any] = {}
    if row.get("REWORK") or row.get("RWKSTEP"):
        row.expect("RWKTYPE", ("lot",), "the whole lot is reworked")
        links["rework"] = {
            "probability": row.number("REWORK", 100) / 100,
            "to_step": step_number(row, "RWKSTEP", numbers),
        }
    if row.get("SVESTN") and row.choice("SVESTN", {"yes": True, "no": False}):
        links["dedicate_step"] = step_number(row, "FORSTEP", numbers)
    elif not row.get("SVESTN"):
        row.expect("FORSTEP", (), "a lot returns to its tool only if SVESTN is yes")
    if row.get("CQT") or row.get("STEP_CQT"):
        links["queue_limit"] = {
            "to_step": step_number(row, "STEP_CQT", numbers),
            "limit": row.minutes("CQT", "CQTUNITS"),
        }
    return links
