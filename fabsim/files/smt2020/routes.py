"""Products' routes."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from fabsim.fab.products import Step
from fabsim.files.smt2020.rows import ModelRow, ModelTables, by_key

_BY_FAMILY = {"crit_samepartfam", "crit_samestepname"}


def read_routes(tables: ModelTables) -> tuple[dict[str, list[Step]], dict[str, dict[str, int]]]:
    """By part, its steps and the number (from 1) that each name in the column STEP stands for."""
    routes, numbers = {}, {}
    members = Counter(part.get("PARTFAM") for part in tables.parts.values())
    for name, rows in tables.routes.items():
        kin = tables.parts[name].get("PARTFAM")
        kin = kin if members[kin] > 1 else None
        names = [step.removesuffix(".0") for step in by_key(rows, "STEP")]
        numbers[name] = {step: number for number, step in enumerate(names, 1)}
        _warn_of_disorder(rows, names)
        routes[name] = [
            _step(row, row.lookup("STNFAM", tables.families), kin, numbers[name]) for row in rows
        ]
        for row, step in zip(rows, routes[name], strict=True):
            if step.dedicate_step and routes[name][step.dedicate_step - 1].station != step.station:
                raise row.error(
                    "FORSTEP", f"the same tool must do it; name a step at {step.station!r}"
                )
    return routes, numbers


def step_number(row: ModelRow, column: str, numbers: Mapping[str, int]) -> int:
    """The place in the route of the step that this cell names."""
    name = row.text(column).removesuffix(".0")
    if name not in numbers:
        raise row.error(column, "the route has no such step; use a value from its column STEP")
    return numbers[name]


def _warn_of_disorder(rows: list[ModelRow], names: list[str]) -> None:
    """Rows sorted by another column make a valid route, but not the one that was meant."""
    for row, before, name in zip(rows[1:], names, names[1:], strict=False):
        if before.isdecimal() and name.isdecimal() and float(name) < float(before):
            row.warn(
                "STEP",
                f"it follows step {before}, and steps are done in the order of their rows; if "
                "that is not meant, sort the rows",
            )


def _step(row: ModelRow, family: ModelRow, kin: str | None, numbers: Mapping[str, int]) -> Step:
    """`kin` is the part's PARTFAM, if another part has it too."""
    row.expect("WHEN", ("need", "always"), "a setup is done only when the tool's state differs")
    name, batch = row.text("STEP").removesuffix(".0"), _batch(row, family)
    per = row.choice("PTPER", {"per_lot": "lot", "per_piece": "wafer", "per_batch": "batch"})
    fields = {
        "id": name,
        "station": row.text("STNFAM"),
        "process": row.time("PDIST", "PTIME", "PTUNITS"),
        "per": per,
        "batch": batch,
        "batch_family": f"{kin}/{name}" if batch and _batches_by_family(family) and kin else None,
        "wafer_gap": row.minutes_if_any("PartInterval", "PartIntUnits"),
        "lot_gap": row.minutes_if_any("BatchInterval", "BatchIntUnits"),
        "setup": row.get("SETUP"),
        "setup_time": row.time("SDIST", "STIME", "STUNITS") if row.get("STIME") else None,
        "setup_always": bool(row.get("SETUP")) and row.word("WHEN") == "always",
        "sampling": row.number("StepPercent", 100) / 100 if row.get("StepPercent") else 1.0,
        **_links(row, numbers),
    }
    cascading = bool(row.get("PartInterval") or row.get("BatchInterval"))
    if family.whole("STNCAP", 1) > 1 and not cascading:
        family.ignore("STNCAP", f"lots overlap only at steps with an interval, and {name} has none")
    elif family.whole("STNCAP", 1) != 2 and cascading:
        family.ignore("STNCAP", f"step {name} has an interval, so any number of lots may overlap")
    return row.build(Step, **fields)


def _batch(row: ModelRow, family: ModelRow) -> dict[str, Any] | None:
    if not (row.get("BATCHMN") or row.get("BATCHMX") or row.word("PTPER") == "per_batch"):
        return None
    if row.word("PTPER") == "per_piece":
        raise row.error("PTPER", "a step with batch limits has one time for the whole batch")
    if row.whole("BATCHMN", 1) > row.count("BATCHMX"):
        raise row.error("BATCHMN", f"use at most {row.heading('BATCHMX')}")
    return {
        "min": row.count("BATCHMN", 1),
        "max": row.count("BATCHMX"),
        "unit": family.choice("BATCHPER", {"piece": "wafers", "lot": "lots"}),
    }


def _batches_by_family(family: ModelRow) -> bool:
    criteria = set(re.findall(r"\w+", family.word("BATCHCRITF") or ""))
    if criteria not in (set(), {"crit_sameroutestep"}, _BY_FAMILY):
        family.ignore("BATCHCRITF", "a batch shares its route and step")
    return criteria == _BY_FAMILY


def _later_step(row: ModelRow, column: str, numbers: Mapping[str, int]) -> int:
    if (number := step_number(row, column, numbers)) <= step_number(row, "STEP", numbers):
        raise row.error(column, "name a later step")
    return number


def _links(row: ModelRow, numbers: Mapping[str, int]) -> dict[str, Any]:
    """The fields that refer to other steps."""
    links: dict[str, Any] = {}
    if row.get("REWORK") or row.get("RWKSTEP"):
        row.expect("RWKTYPE", ("lot",), "the whole lot is reworked")
        if row.number("REWORK", 100) == 100:
            raise row.error("REWORK", "no lot would ever pass; use a percentage below 100")
        if step_number(row, "RWKSTEP", numbers) > step_number(row, "STEP", numbers):
            raise row.error("RWKSTEP", "name this step or an earlier one")
        links["rework"] = {
            "probability": row.number("REWORK", 100) / 100,
            "to_step": step_number(row, "RWKSTEP", numbers),
        }
    if row.get("SVESTN") and row.choice("SVESTN", {"yes": True, "no": False}):
        links["dedicate_step"] = _later_step(row, "FORSTEP", numbers)
    elif not row.get("SVESTN"):
        row.expect("FORSTEP", (), "a lot returns to its tool only if SVESTN is yes")
    if row.get("CQT") or row.get("STEP_CQT"):
        links["queue_limit"] = {
            "to_step": _later_step(row, "STEP_CQT", numbers),
            "limit": row.minutes("CQT", "CQTUNITS"),
        }
    return links
