"""The two pages: the what-if page of a result, and the start page of a folder without one."""

from datetime import datetime
from functools import cache
from typing import Any

import jinja2

from experiments.report import phrases
from experiments.report.page import page_templates
from experiments.web.answers import answer, plots
from experiments.web.guard import MAX_UPLOAD_BYTES, TOO_LARGE
from experiments.web.saved import listing
from experiments.web.workspace import Workspace, Workspaces
from fabsim.sampling import has_capability
from planning.result_folder import RESULT_FILE

_UPLOAD_LIMIT = {"most_bytes": MAX_UPLOAD_BYTES, "too_large": TOO_LARGE}


def what_if_page(workspace: Workspace, **values: Any) -> str:
    """The page, with the recommended plan's figures in it."""
    problem, saved = workspace.problem, listing(workspace)
    forecast, first = problem.forecast, answer(workspace, workspace.recommended)
    machines = {station.name: station.machines for station in problem.fab.stations}
    tightest = problem.limits.station_loads(workspace.recommended.starts).mean(0).argsort()[::-1]
    stations = [problem.limits.stations[index] for index in tightest]
    return _render(
        "what_if.html",
        title=f"What if? {problem.fab.name}",
        subtitle=f"{phrases.sentence(phrases.span(forecast.labels))[:-1]}; differences are from "
        "the recommended plan, on the same random numbers",
        notes=list(map(phrases.sentence, workspace.notes)),
        forecast=forecast,
        stations={name: phrases.counted(machines[name], "machine") for name in stations},
        follows_calendar=has_capability(workspace.sampler, "calendar"),
        plots=plots(forecast.labels, first["view"], first["quick"]["source"]),
        has_siblings=bool(workspace.name),
        data={
            "plan": workspace.name,
            "basis": workspace.basis,
            "weeks": forecast.labels,
            "products": forecast.products,
            "answer": first,
            **saved,
            **_UPLOAD_LIMIT,
        },
        **values,
    )


def start_page(workspaces: Workspaces, **values: Any) -> str:
    """Offers the example, an upload, and the plans that were made here before."""
    root = workspaces.settings.root
    found = [path for path in root.glob(f"*/{RESULT_FILE}") if not path.parent.is_symlink()]
    times = {path.parent.name: datetime.fromtimestamp(path.lstat().st_mtime) for path in found}
    return _render(
        "start.html",
        title="Plan wafer starts",
        subtitle=f"Plans are kept in the folder {root}",
        earlier=sorted(times.items(), key=lambda entry: entry[1], reverse=True),
        data=_UPLOAD_LIMIT,
        **values,
    )


def _render(template: str, **values: Any) -> str:
    return _web_templates().get_template(template).render(**values)


@cache
def _web_templates() -> jinja2.Environment:
    report = page_templates()
    assert report.loader
    own = jinja2.PackageLoader("experiments.web", "assets")
    return report.overlay(loader=jinja2.ChoiceLoader([own, report.loader]))
