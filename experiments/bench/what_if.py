"""The time from an edit on the what-if page to its figures, against the metamodel's own."""

import json
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from experiments.bench.measures import Measure, side_by_side
from experiments.studies.li2015_cases import START, scenario
from fabsim.errors import warn
from metamodel import Model
from metamodel.model import MODEL_FILE
from planning import PlanningProblem, evaluate_plan
from planning.result_folder import write_result
from planning.stored_problem import write_problem

_EDITS = 4


def write_chase_result(folder: Path, problem: PlanningProblem) -> None:
    """A result folder without a search: its plan starts each week's demand."""
    plan = problem.plan(problem.forecast.mean.round())
    result = {"best": {"releases": plan.by_product()}, "weeks": plan.labels}
    write_result(folder, plan, result | {"inputs": problem.as_dict()})
    write_problem(folder, problem)


def small_fab(model: Model) -> Iterator[Measure]:
    """Scenario 3 on the nine-station fab."""
    problem = PlanningProblem(model.fab, scenario(3), start=START)
    yield from edit_time("edit", "Nine-station", problem, model)


def edit_time(
    key: str, label: str, problem: PlanningProblem, model: Model, most_seconds: float | None = None
) -> Iterator[Measure]:
    """Wall time from the page's request to the server's whole answer; drawing it is not counted.

    The metamodel's own time is that of `evaluate_plan` with the same replications and draws.
    """
    if not (find_spec("starlette") and find_spec("uvicorn")):
        warn("the what-if page is left out: install fabplan[web]")
        return
    from experiments.web.guard import TOKEN_HEADER
    from experiments.web.server import serving
    from experiments.web.settings import Settings
    from experiments.web.workspace import Workspaces

    with tempfile.TemporaryDirectory() as scratch:
        write_chase_result(Path(scratch), problem)
        model.save(Path(scratch) / MODEL_FILE)
        workspaces = Workspaces(Settings(root=Path(scratch)))
        workspace, serial = workspaces.get(), count(1)

        def edited(table: str) -> dict[str, Any]:
            """Never the same twice, since the server remembers its answers."""
            content = workspace.recommended.model_dump(mode="json")
            content[table][1][0] += next(serial) / 64
            return content

        def alone(_: int) -> int:
            effort: dict[str, Any] = workspace.effort()
            for _ in range(_EDITS):
                plan = problem.plan(np.array(edited("starts")["starts"]))
                evaluate_plan(workspace.problem, plan, workspace.sampler, jobs=1, **effort)
            return _EDITS

        with (
            serving(workspaces) as address,
            closing(HTTPConnection(address.host, address.port)) as connection,
        ):

            def ask(route: str, **body: Any) -> Any:
                headers = {TOKEN_HEADER: address.token}
                connection.request("POST", f"/api/{route}", json.dumps(body), headers)
                if "error" in (reply := json.load(connection.getresponse())):
                    raise RuntimeError(reply["error"])
                return reply

            def served(table: str, _: int) -> int:
                return len([ask("evaluate", scenario=edited(table)) for _ in range(_EDITS)])

            edits = {table: partial(served, table) for table in ("starts", "demand")}
            rates = side_by_side({"alone": alone, **edits}, clock=time.perf_counter)
            ask("start", kind="optimise", scenario=workspace.recommended.model_dump(mode="json"))
            while (job := ask("job"))["state"] == "running" and "share" not in job:
                time.sleep(0.05)
            busy = side_by_side({"starts": edits["starts"]}, clock=time.perf_counter)["starts"]

    own = rates["alone"]
    yield Measure(f"{key}_metamodel_seconds", f"{label}, the metamodel's answer", 1 / own, "s")
    for name, what, rate in (
        ("starts", "an edit of starts", rates["starts"]),
        ("demand", "an edit of demand", rates["demand"]),
        ("searching", "an edit during a search", busy),
    ):
        yield Measure(
            f"{key}_{name}_seconds", f"{label}, {what}", 1 / rate, "s", at_most=most_seconds
        )
        yield Measure(f"{key}_{name}_ratio", "Over the metamodel's", own / rate, "times", at_most=3)
