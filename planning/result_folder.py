"""The plan and the result that the planning commands leave in a folder."""

import hashlib
import json
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from fabsim.errors import warn
from fabsim.files.atomic import write_text
from fabsim.files.csv_out import csv_text
from fabsim.files.plans import plan_table, write_plan
from fabsim.sampling import Plan

PLAN_FILE = "plan.csv"
RESULT_FILE = "result.json"


def write_result(folder: str | Path, plan: Plan, result: dict[str, Any]) -> tuple[Path, Path]:
    """Write plan.csv and result.json. A plan there that the user wrote or edited is set aside."""
    plan_file, result_file = Path(folder) / PLAN_FILE, Path(folder) / RESULT_FILE
    if plan_file.is_file() and (found := plan_file.read_bytes()) != _as_written(result_file):
        kept = plan_file.with_stem(f"plan-yours-{hashlib.sha256(found).hexdigest()[:6]}")
        plan_file.replace(kept)
        warn(f"{plan_file} was not as fabplan wrote it, so it is kept as {kept.name}")
    write_plan(plan_file, plan)
    write_json(result_file, result)
    return plan_file, result_file


def write_json(path: Path, result: dict[str, Any]) -> None:
    """Write a result's `as_dict`. NaN and infinity, which JSON lacks, become null."""
    write_text(path, to_json(result, indent=1, inf_nan_mode="null").decode() + "\n")


def _as_written(result_file: Path) -> bytes | None:
    """The plan.csv that goes with this result, if it is one."""
    try:
        result = json.loads(result_file.read_bytes())
        plan = Plan(result.get("best", result)["releases"], labels=result["weeks"])
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None
    return csv_text(*plan_table(plan)).encode(errors="replace")
