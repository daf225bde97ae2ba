"""The process that searches and simulates, so that the page stays quick and can cancel.

It reads one request at a time as a line of JSON, and writes lines of progress and then a last one
with ``result`` or ``error``.
"""

import json
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from pydantic import TypeAdapter

from experiments.report import phrases
from experiments.web.scenario import FieldErrors, Scenario
from experiments.web.settings import Settings
from experiments.web.uploads import PlanRequest, make_plan
from experiments.web.workspace import PAIRED, Workspaces, collected_warnings
from fabsim.errors import InputError

Send = Callable[[dict[str, Any]], None]


def perform(workspaces: Workspaces, request: dict[str, Any], send: Send) -> dict[str, Any]:
    """Carry out one request, and return its result."""

    def progress(done: int, total: int) -> None:
        send({"share": done / max(total, 1)})

    def announce(sentence: str) -> None:
        send({"step": sentence})

    if request["kind"] == "plan":
        form = PlanRequest(**request["form"])
        make_plan(workspaces.settings, request["plan"], form, progress, announce)
        return {}
    workspace = workspaces.get(request["plan"], request["basis"])
    scenario = Scenario(**request["scenario"])
    if request["kind"] == "confirm":
        announce("Simulating this plan and the recommended one on the same random numbers.")
        paired, risks = workspace.confirm(scenario, progress), []
        if request["orders"]:
            announce("Dating the orders, under this plan and under the recommended one.")
            risks = workspace.assess_orders(scenario, Path(request["orders"]), progress)
        return {
            "paired": PAIRED.dump_python(paired),
            "risks": [each.model_dump() for each in risks],
        }
    result = workspace.optimise(scenario, progress, announce)
    starts = result.problem.accounts.planned(result.best.plan)
    return {"starts": starts.tolist(), "verdict": f"In the simulator: {result.verdict}"}


def main() -> None:
    """Serve the requests on standard input, with the settings that the first argument gives."""
    workspaces = Workspaces(TypeAdapter(Settings).validate_json(sys.argv[1]))
    replies, sys.stdout = sys.stdout, sys.stderr
    requests: SimpleQueue[str] = SimpleQueue()

    def send(message: dict[str, Any]) -> None:
        print(json.dumps(message), file=replies, flush=True)

    def listen() -> None:
        for line in sys.stdin:
            requests.put(line)
        os._exit(0)  # the server has gone, so nobody waits for the work under way

    threading.Thread(target=listen, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(5)  # edits go first
    while True:
        try:
            with collected_warnings() as said:
                result = perform(workspaces, json.loads(requests.get()), send)
            send({"result": result | {"notes": list(map(phrases.sentence, said))}})
        except (InputError, OSError) as error:
            fields = error.fields if isinstance(error, FieldErrors) else {}
            send({"error": str(error), "fields": fields})


if __name__ == "__main__":
    main()
