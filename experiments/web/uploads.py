"""A new plan from the example or from uploaded files, in a folder of its own."""

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

import experiments
import metamodel
import planning
from experiments.cli.arguments import check_numeral
from experiments.cli.options import StartOptions, TableOptions
from experiments.cli.planning_options import ProblemOptions
from experiments.web.files import Role, Upload, file_name, write_upload
from experiments.web.scenario import FieldErrors
from experiments.web.settings import Settings
from fabsim.errors import InputError
from fabsim.sampling import Progress
from metamodel.model import MODEL_FILE
from planning import PlanningProblem
from planning.result_folder import REPORT_FILE

MAX_FILES = 100

_INPUTS = "inputs"
_OPTIONS = ("stock", "wip_cost", "stock_cost")


class PlanRequest(BaseModel):
    """The form of the start page. Text is as on the command line, and empty for the default."""

    model_config = ConfigDict(extra="forbid")

    example: bool = False
    files: list[Upload] = []
    fill_rate: str = ""
    stock: str = ""
    wip_cost: str = ""
    stock_cost: str = ""
    blank_is_zero: bool = False
    period: Literal["week", "month"] | None = None
    priority_order: Literal["larger-first", "smaller-first"] | None = None


def store_request(settings: Settings, request: PlanRequest) -> str:
    """Check the files and keep them; return their folder's name.

    The name follows from the request, so the same one resumes where it was cancelled.
    """
    digest = hashlib.sha256(request.model_dump_json().encode()).hexdigest()[:8]
    fabs = [Path(each.name).stem for each in request.files if each.role == "fab"]
    stem = "example" if request.example else file_name(fabs[0]) if len(fabs) == 1 else "plan"
    folder = settings.inside(f"{stem}-{digest}")
    settings.root.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".upload-", dir=settings.root) as scratch:
        inputs = Path(scratch) / "plan" / _INPUTS
        if request.example:
            experiments.write_examples(inputs)
        else:
            _write_files(inputs, request.files)
        try:
            read_inputs(inputs.parent, request)
        except InputError as error:
            raise _placed(str(error), inputs) from None
        if not folder.exists():
            inputs.parent.rename(folder)
    return folder.name


def _write_files(inputs: Path, files: list[Upload]) -> None:
    if len(files) > MAX_FILES:
        raise InputError(f"there are {len(files):,} files, and the limit is {MAX_FILES}")
    for role, what in (("fab", "a fab file"), ("demand", "a forecast")):
        if all(each.role != role for each in files):
            raise FieldErrors({role: f"choose {what}"})
    for each in files:
        write_upload(inputs / each.role, each)


def _placed(message: str, inputs: Path) -> InputError:
    """The error at the field that it names, and with the file's name as the user knows it."""
    role_folder = re.compile(re.escape(f"{inputs}{os.sep}") + r"(\w+)[/\\]?")
    if found := role_folder.search(message):
        return FieldErrors({found[1]: role_folder.sub("", message).lstrip(": ")})
    if found := re.match(r"--([\w-]+)|the (fill rate)", message):
        return FieldErrors({re.sub("[ -]", "_", found[1] or found[2]): message})
    return InputError(message)


def read_inputs(
    folder: Path, request: PlanRequest
) -> tuple[PlanningProblem, "metamodel.Model | None"]:
    """The problem and the model of a stored request, read as the command line reads them."""
    inputs = folder / _INPUTS
    if request.example:
        start = StartOptions(wip=inputs / "wip.csv")
        return ProblemOptions(stock="10").read("nine-station", inputs / "forecast.csv", start), None

    def path(role: Role) -> Path | None:
        files = sorted((inputs / role).glob("*"))
        return inputs / role if len(files) > 1 else next(iter(files), None)

    if request.fill_rate.strip():
        check_numeral("--fill-rate", request.fill_rate)
    texts: dict[str, Any] = {name: getattr(request, name).strip() or None for name in _OPTIONS}
    options = ProblemOptions(
        fill_rate=float(request.fill_rate) if request.fill_rate.strip() else None,
        limits=path("limits"),
        forecast_history=path("forecast_history"),
        tables=TableOptions(blank_is_zero=request.blank_is_zero, period=request.period),
        **texts,
    )
    start = StartOptions(
        wip=path("wip"), calendar=path("calendar"), priority_order=request.priority_order
    )
    problem = options.read(str(path("fab")), path("demand") or inputs, start)
    model = path("model")
    return problem, None if model is None else metamodel.load_model(model, problem.fab)


def make_plan(
    settings: Settings,
    name: str,
    request: PlanRequest,
    progress: Progress,
    announce: Callable[[str], None],
) -> None:
    """What `fabplan optimize` does, for the inputs in the folder `name`."""
    folder = settings.inside(name)
    problem, model = read_inputs(folder, request)
    if not (folder / MODEL_FILE).exists():
        if model is not None:
            model.save(folder / MODEL_FILE)
        elif earlier := _earlier_model(settings, problem):
            shutil.copyfile(earlier, folder / MODEL_FILE)
    result = planning.solve(
        problem,
        budget=planning.Budget(replications=settings.replications),
        jobs=settings.jobs,
        folder=folder,
        progress=progress,
        announce=announce,
    )
    result.write(folder)
    experiments.write_plan_report(result, folder / REPORT_FILE)


def _earlier_model(settings: Settings, problem: PlanningProblem) -> Path | None:
    """A model of this fab, from --model or another plan, which saves a campaign."""
    for path in filter(None, (settings.model, *sorted(settings.root.glob(f"*/{MODEL_FILE}")))):
        with suppress(InputError, PermissionError):
            if path != settings.model:
                settings.inside(path.relative_to(settings.root))
            if metamodel.load_model(path).is_for(problem.fab, release=problem.release):
                return path
    return None
