"""The plan and the result that the planning commands leave in a folder."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from fabsim.errors import InputError, warn
from fabsim.files.atomic import write_text
from fabsim.files.csv_out import csv_text
from fabsim.files.plans import plan_table, write_plan
from fabsim.sampling import Plan

PLAN_FILE = "plan.csv"
RESULT_FILE = "result.json"
REPORT_FILE = "report.html"

# A command is known by a key of its result.json or, if it writes none, by its report's title.
_KEYS = {
    "best": "optimize",
    "changes": "replan",
    "promised_fill_rate": "backtest",
    "policies": "compare",
    "orders": "promise",
}
_TITLES = {
    b"Simulation of ": "simulate",
    b"IMC<": "control imc",
    b"Network MPC<": "control mpc",
    b"Replenishment<": "control replenish",
}


def check_out(folder: str | Path, command: str) -> None:
    """Refuse a folder in which `command` would replace results that are not its own.

    Args:
        folder: Where the results are to go. It need not exist.
        command: Its words after ``fabplan``, such as ``compare`` or ``control imc``.
    """
    folder = Path(folder)
    if (path := folder / RESULT_FILE).is_file():
        owner = _stored_command(path)
    elif (path := folder / REPORT_FILE).is_file():
        owner = _report_command(path, command)
    else:
        return
    if owner != command:
        raise _taken(path, owner)


def write_result(folder: str | Path, plan: Plan, result: dict[str, Any]) -> tuple[Path, Path]:
    """Write plan.csv and result.json. A plan there that the user wrote or edited is set aside."""
    plan_file, result_file = Path(folder) / PLAN_FILE, Path(folder) / RESULT_FILE
    _check_result(result_file, result)
    if plan_file.is_file() and (found := plan_file.read_bytes()) != _as_written(result_file):
        kept = plan_file.with_stem(f"plan-yours-{hashlib.sha256(found).hexdigest()[:6]}")
        plan_file.replace(kept)
        warn(f"{plan_file} was not as fabplan wrote it, so it is kept as {kept.name}")
    write_plan(plan_file, plan)
    write_json(result_file, result)
    return plan_file, result_file


def write_json(path: Path, result: dict[str, Any]) -> None:
    """Write a result's `as_dict`. NaN and infinity, which JSON lacks, become null."""
    _check_result(path, result)
    write_text(path, to_json(result, indent=1, inf_nan_mode="null").decode() + "\n")


def _check_result(path: Path, result: dict[str, Any]) -> None:
    if path.is_file() and (owner := _stored_command(path)) != _command(result):
        raise _taken(path, owner)


def _command(result: dict[str, Any]) -> str | None:
    return next((command for key, command in _KEYS.items() if key in result), None)


def _stored_command(path: Path) -> str | None:
    try:
        result = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return _command(result) if isinstance(result, dict) else None


def _report_command(path: Path, otherwise: str) -> str | None:
    """Any other report of ours has lost its result.json, and may be replaced."""
    page = b""
    with suppress(OSError):
        page = path.read_bytes()
    if b"<footer>Written by fabplan" not in page:
        return None
    title = page.partition(b"<title>")[2]
    return next((command for text, command in _TITLES.items() if title.startswith(text)), otherwise)


def _taken(path: Path, owner: str | None) -> InputError:
    held = f"a {path.name} that fabplan does not recognise"
    if owner:
        held = f"the results of `fabplan {owner}`"
    return InputError(
        f"{path.parent}: holds {held}, which would be replaced; choose another folder for --out, "
        "or empty this one"
    )


def _as_written(result_file: Path) -> bytes | None:
    """The plan.csv that goes with this result, if it is one."""
    try:
        result = json.loads(result_file.read_bytes())
        plan = Plan(result.get("best", result)["releases"], labels=result["weeks"])
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None
    return csv_text(*plan_table(plan)).encode(errors="replace")
