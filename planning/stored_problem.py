"""The planning problem as a file, with its fab and snapshot, so that a result folder is whole."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from fabsim.campaign.manifest import plain
from fabsim.campaign.records import damaged, read_record, write_record
from fabsim.errors import InputError, warn
from fabsim.fab.calendar import Calendar
from fabsim.fab.model import Fab
from fabsim.fab.snapshot import Snapshot
from fabsim.files.limit_tables import WeeklyLimits
from fabsim.files.text import read_bytes
from fabsim.sampling import Start
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.forecast_errors import ForecastErrors
from planning.problem.problem import PlanningProblem
from planning.result_folder import RESULT_FILE

PROBLEM_FILE = "problem.json"

_REMEDY = "run `fabplan optimize` or `fabplan replan` again"
_FAULTS = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


def write_problem(folder: str | Path, problem: PlanningProblem) -> None:
    """Write problem.json, unless a file of the user's own has that name."""
    path, wip = Path(folder) / PROBLEM_FILE, problem.start.wip
    if path.exists() and not _is_ours(path):
        warn(f"{path} is not fabplan's, so it is kept; `fabplan serve` will need --fab and --wip")
        return
    content = {
        "fab": plain(problem.fab),
        "wip": None if wip is None or wip == problem.fab.wip else plain(wip),
        "inputs": json.loads(to_json(problem.as_dict(), inf_nan_mode="null")),
    }
    write_record(path, "problem", content)


def read_problem(
    folder: str | Path, *, fab: Fab | None = None, wip: Snapshot | None = None
) -> PlanningProblem:
    """Read back the problem that `optimize` or `replan` solved.

    Args:
        folder: Their ``--out``, or where `Optimization.write` or `Replanning.write` wrote.
        fab, wip: Only for a folder without problem.json, as fabplan 0.1 wrote them: the fab, and
            the snapshot if there was one. Both are checked against the result's digests.

    Returns:
        The problem, without the weeks that were over when it was solved.
    """
    result_file, path = Path(folder) / RESULT_FILE, Path(folder) / PROBLEM_FILE
    inputs = read_result(folder)["inputs"]
    stored = read_record(path, "problem", _REMEDY) if _is_ours(path) else {}
    try:
        # An earlier fabplan may have written a new result beside an old problem.json.
        if stored.get("inputs") == inputs:
            fab = fab or Fab.model_validate(stored["fab"])
            wip = wip or (None if stored["wip"] is None else Snapshot.model_validate(stored["wip"]))
        if fab is None:
            snapshot = ", and its snapshot with --wip" * ("wip_digest" in inputs["start"])
            raise InputError(
                f"has no {PROBLEM_FILE} for this result, as in folders of an earlier fabplan; "
                f"give the fab {inputs['fab']!r} with --fab{snapshot}"
            )
        return _problem(inputs, fab, wip)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None
    except _FAULTS as error:
        raise damaged(result_file, "result", error, _REMEDY) from error


def read_result(folder: str | Path) -> dict[str, Any]:
    """The content of a result.json of `optimize` or `replan`."""
    path = Path(folder) / RESULT_FILE
    content = read_bytes(path)
    try:
        result: dict[str, Any] = json.loads(content)
        if {"inputs", "weeks"} <= result.keys() and "releases" in result.get("best", result):
            return result
    except _FAULTS:
        pass
    raise InputError(f"{path}: not a result of optimize or replan, or a damaged one; {_REMEDY}")


def _is_ours(path: Path) -> bool:
    """Also if an editor has saved it as UTF-16."""
    return path.is_file() and b'"fabplan-problem"' in read_bytes(path).replace(b"\0", b"")


def _problem(inputs: dict[str, Any], fab: Fab, wip: Snapshot | None) -> PlanningProblem:
    """The inverse of `PlanningProblem.as_dict`. A key that is absent keeps its default."""
    if fab.fingerprint != inputs["fab_fingerprint"]:
        raise InputError(
            f"was planned for another fab, or for {inputs['fab']!r} before a change; give that one"
        )
    begin, changes, limits = inputs["start"], inputs.get("calendar"), inputs.get("weekly_limits")
    if "wip_digest" in begin and wip is None and fab.wip is None:
        raise InputError(f"was planned from a snapshot of {begin['wip_lots']} lots; give --wip")
    names = (each.name for each in fields(PlanningProblem) if each.init and each.kw_only)
    given = {name: inputs[name] for name in names if inputs.get(name) is not None}
    given["costs"] = Costs(**inputs["costs"])
    given["start"] = Start(
        warm_up=None if wip else begin.get("warm_up"),
        mix=begin.get("mix") and tuple(begin["mix"]),
        wip=wip,
        elapsed=inputs.get("elapsed_minutes", 0.0),
        calendar=Calendar(changes=changes or ()),
    )
    if limits:
        tables = {name: np.array(table, dtype=np.float64) for name, table in limits.items()}
        given["weekly_limits"] = WeeklyLimits(**tables)
    problem = PlanningProblem(fab, forecast_from(inputs["forecast"]), **given)
    if problem.wip_digest != begin.get("wip_digest"):
        raise InputError(
            f"was planned from another snapshot, of {begin['wip_lots']} lots; give that with --wip"
            if "wip_digest" in begin
            else "was planned without a snapshot; drop --wip"
        )
    return problem


def forecast_from(content: dict[str, Any]) -> Forecast:
    """The inverse of `Forecast.as_dict`."""
    process = ("deliveries_per_week", "ar", "arch", "garch")
    return Forecast(
        content.get("uncorrected", content["demand"]),
        std=content["std"],
        labels=content["weeks"],
        errors={name: ForecastErrors(**each) for name, each in content.get("errors", {}).items()},
        **{name: content[name] for name in process},
    )
