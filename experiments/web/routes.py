"""The routes. Each checks what it is sent, calls one function, and returns what that gives."""

import secrets
import tempfile
import threading
from collections.abc import Awaitable, Callable
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from plotly.offline import get_plotlyjs
from pydantic import BaseModel, ValidationError
from pydantic_core import from_json, to_json
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from experiments.report import phrases
from experiments.report.page import write_page
from experiments.web import answers, pages, saved
from experiments.web.files import Upload
from experiments.web.jobs import Jobs
from experiments.web.orders import ORDERS, OrdersAtRisk, store_orders
from experiments.web.scenario import FieldErrors, Scenario, read_scenario, with_locks
from experiments.web.uploads import PlanRequest, store_request
from experiments.web.workspace import PAIRED, Workspace, Workspaces, collected_warnings
from fabsim.errors import InputError
from fabsim.files.csv_out import csv_text
from fabsim.files.plans import plan_table

Handler = Callable[[Any], Any]
"""From a request's JSON, or the query of a GET, to a `Response` or to the JSON of one."""

_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_POLICY = (
    "default-src 'none'; script-src 'nonce-{}'; style-src 'unsafe-inline'; connect-src 'self'; "
    "img-src data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


class _Question(BaseModel):
    """What the what-if page sends. `plan` is the result's folder under the root."""

    plan: str = ""
    basis: str | None = None
    scenario: Any = None
    product: int | None = None
    name: str = ""
    content: str = ""
    kind: Literal["confirm", "optimise", "plan.csv", "report.html"] | None = None


class WhatIf:
    """The handlers of one server."""

    def __init__(self, workspaces: Workspaces, jobs: Jobs) -> None:
        self._workspaces, self._jobs = workspaces, jobs
        # Warnings are collected process-wide, and a workspace keeps its last results.
        self._lock = threading.Lock()

    def app(self) -> Starlette:
        work: dict[str, Handler] = {
            "evaluate": self.evaluate,
            "save": self.save,
            "remove": self.remove,
            "scenarios": lambda body: saved.listing(self._open(body)[0]),
            "orders": self.orders,
            "download": self.download,
            "start": self.start,
            "plan": self.plan,
        }
        handlers = {name: self._alone(handler) for name, handler in work.items()}
        # These must answer even while a slow evaluation runs.
        handlers |= {"job": lambda _: self._jobs.status, "cancel": lambda _: self._jobs.cancel()}
        return Starlette(
            routes=[
                Route("/", _endpoint(self._alone(self.page))),
                Route("/plotly.js", _endpoint(lambda _: _plotly())),
                *(Route(f"/api/{n}", _endpoint(h), methods=["POST"]) for n, h in handlers.items()),
            ]
        )

    def page(self, query: dict[str, str]) -> Response:
        name, nonce = query.get("plan", ""), secrets.token_urlsafe(16)
        values = {"nonce": nonce, "token": query.get("token", "")}
        if name or self._workspaces.has_result():
            text = pages.what_if_page(self._workspaces.get(name), **values)
        else:
            text = pages.start_page(self._workspaces, **values)
        policy = {"Content-Security-Policy": _POLICY.format(nonce)}
        return Response(text.encode(errors="replace"), headers=policy, media_type="text/html")

    def evaluate(self, body: Any) -> dict[str, Any]:
        workspace, scenario, question = self._read(body)
        if question.product not in (None, *range(len(workspace.problem.forecast.products))):
            raise InputError("there is no such product; reload the page")
        return answers.answer(workspace, scenario, question.product)

    def save(self, body: Any) -> dict[str, Any]:
        workspace, scenario, question = self._read(body)
        saved.save_scenario(workspace, question.name, scenario)
        return saved.listing(workspace)

    def remove(self, body: Any) -> dict[str, Any]:
        workspace, question = self._open(body)
        saved.remove_scenario(workspace, question.name)
        return saved.listing(workspace)

    def orders(self, body: Any) -> dict[str, Any]:
        workspace, question = self._open(body)
        parent = workspace.settings.inside(workspace.name, ORDERS)
        with collected_warnings() as said:
            upload = Upload(role="orders", name=question.name, content=question.content)
            workspace.orders = store_orders(parent, upload, workspace.problem)
        name = workspace.orders.path.name
        return {"notes": [note[max(note.find(name), 0) :] for note in said]}

    def download(self, body: Any) -> Response:
        workspace, scenario, question = self._read(body)
        problem = workspace.problem
        if question.kind == "plan.csv":
            text = csv_text(*plan_table(problem.plan(np.array(scenario.starts))))
            return Response(text.encode(errors="replace"), media_type="text/csv")
        content = scenario.model_dump(mode="json")
        rows = saved.listing(workspace)["saved"]
        same = [row for row in rows if row["current"] and row["scenario"] == content]
        row = same[-1] if same else {}
        with tempfile.TemporaryDirectory(prefix=".report-", dir=workspace.folder) as scratch:
            page = write_page(
                Path(scratch) / "report.html",
                f"{row.get('name', 'A scenario')}: {problem.fab.name}",
                answers.report_sections(workspace, scenario, row.get("command")),
                subtitle=phrases.sentence(phrases.span(problem.forecast.labels))[:-1],
            )
            return Response(page.read_bytes(), media_type="application/octet-stream")

    def start(self, body: Any) -> dict[str, Any]:
        """Begin to confirm or to optimise a scenario."""
        workspace, scenario, question = self._read(body)
        request = {
            "kind": question.kind,
            "plan": workspace.name,
            "basis": workspace.basis,
            "orders": workspace.orders and str(workspace.orders.path),
            "scenario": scenario.model_dump(mode="json"),
        }
        if question.kind == "optimise":
            with_locks(workspace.problem_of(scenario)[0], scenario)  # refuses bad ones at once
            return self._jobs.start(request)
        if question.kind != "confirm":
            raise InputError("there is no such job; reload the page")

        def keep(result: dict[str, Any]) -> dict[str, Any]:
            risks = [OrdersAtRisk(**each) for each in result.pop("risks")]
            workspace.keep_confirmation(
                scenario, PAIRED.validate_python(result.pop("paired")), risks
            )
            return result

        return self._jobs.start(request, keep)

    def plan(self, body: Any) -> dict[str, Any]:
        """Begin the main job on the example or on uploaded files."""
        if self._workspaces.has_result():
            raise InputError("this folder holds a result; serve another for a new plan")
        form = PlanRequest.model_validate(body)
        name = store_request(self._workspaces.settings, form)
        if self._workspaces.has_result(name):
            return {"state": "done", "kind": "plan", "plan": name}
        options = form.model_dump(exclude={"files"})
        return self._jobs.start({"kind": "plan", "plan": name, "form": options})

    def _open(self, body: Any) -> tuple[Workspace, _Question]:
        question = _Question.model_validate(body)
        return self._workspaces.get(question.plan, question.basis), question

    def _read(self, body: Any) -> tuple[Workspace, Scenario, _Question]:
        workspace, question = self._open(body)
        return workspace, read_scenario(question.scenario, workspace.problem), question

    def _alone(self, handler: Handler) -> Handler:
        def handle(body: Any) -> Any:
            with self._lock, collected_warnings():
                return handler(body)

        return handle


def _endpoint(handler: Handler) -> Callable[[Request], Awaitable[Response]]:
    """Run `handler` in a thread, and turn bad input into its one line."""

    def respond(body: bytes | dict[str, str]) -> Response:
        try:
            reply = handler(_parsed(body) if isinstance(body, bytes) else body)
        except PermissionError as error:
            return _json({"error": str(error)}, 403)
        except ValidationError:
            return _json({"error": "the request cannot be read; reload the page"}, 400)
        except (InputError, OSError) as error:
            fields = error.fields if isinstance(error, FieldErrors) else {}
            return _json({"error": str(error), "fields": fields}, 400)
        return reply if isinstance(reply, Response) else _json(reply)

    async def endpoint(request: Request) -> Response:
        body = await request.body() if request.method == "POST" else dict(request.query_params)
        response = await run_in_threadpool(respond, body)
        response.headers.update(_HEADERS)
        return response

    return endpoint


def _parsed(body: bytes) -> Any:
    try:
        return from_json(body, allow_inf_nan=False)
    except ValueError:
        raise InputError("the request is not JSON; reload the page") from None


def _json(content: Any, status: int = 200) -> Response:
    return Response(to_json(content, inf_nan_mode="null"), status, media_type="application/json")


@cache
def _plotly_script() -> bytes:
    return str(get_plotlyjs()).encode()


def _plotly() -> Response:
    return Response(_plotly_script(), media_type="text/javascript")
