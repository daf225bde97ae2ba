"""Named scenarios, each a folder with the tables from which `fabplan evaluate` repeats it."""

import shlex
import shutil
import tempfile
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

import fabsim
from experiments.web.answers import changes_in_words, summary
from experiments.web.files import unused_path
from experiments.web.orders import OrdersAtRisk
from experiments.web.scenario import FieldErrors, Scenario
from experiments.web.workspace import Paired, Workspace
from fabsim.campaign.records import damaged, read_record, write_record
from fabsim.errors import InputError
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.files.csv_out import write_csv
from planning import PlanningProblem
from planning.result_folder import PLAN_FILE
from planning.stored_problem import PROBLEM_FILE, write_problem

SCENARIOS = "scenarios"
SCENARIO_FILE = "scenario.json"
MAX_NAME = 80

_REMOVED = "removed"
_REMEDY = "save the scenario again"


class SavedScenario(BaseModel):
    """The content of scenario.json.

    Attributes:
        basis: The `Workspace.basis` that its figures are differences from.
        risks: Of the scenario and of the recommended plan, if orders were simulated.
        options: The words after ``fabplan evaluate`` that give its problem, run in its folder.
    """

    name: str
    saved: datetime
    basis: str
    weeks: tuple[str, ...]
    products: tuple[str, ...]
    scenario: Scenario
    changes: str
    quick: Paired
    confirmed: Paired | None
    risks: list[OrdersAtRisk] = []
    options: list[str]
    model: str | None


def save_scenario(workspace: Workspace, name: str, scenario: Scenario) -> None:
    """Write a new folder under ``scenarios``. It appears whole, and replaces nothing."""
    name = " ".join(name.split())
    if not 0 < len(name) <= MAX_NAME or not name.isprintable():
        raise FieldErrors({"name": f"give the scenario a name of up to {MAX_NAME} characters"})
    if any(saved.name == name for saved in read_saved(workspace)[0].values()):
        raise FieldErrors({"name": f"there is a scenario {name!r}; choose another name"})
    parent = workspace.settings.inside(workspace.name, SCENARIOS)
    problem, model = workspace.problem_of(scenario)[0], workspace.model_file
    parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".saving-", dir=parent) as scratch:
        folder = Path(scratch) / "scenario"
        saved = SavedScenario(
            name=name,
            saved=datetime.now(),
            basis=workspace.basis,
            weeks=problem.forecast.labels,
            products=problem.forecast.products,
            scenario=scenario,
            changes=changes_in_words(scenario, workspace.recommended),
            quick=workspace.evaluate(scenario)[0],
            confirmed=workspace.confirmed.get(scenario.key()),
            risks=workspace.risks_of(scenario),
            options=_write_inputs(folder, problem, scenario),
            model=model
            and (
                f"../../{model.name}" if model.parent == workspace.folder else str(model.resolve())
            ),
        )
        write_record(folder / SCENARIO_FILE, "scenario", saved.model_dump(mode="json"))
        folder.rename(unused_path(parent, name))


def remove_scenario(workspace: Workspace, folder: str) -> None:
    """Move it to ``scenarios/removed``, since its folder may hold files of the user's by now."""
    path = workspace.settings.inside(workspace.name, SCENARIOS, folder)
    if folder not in read_saved(workspace)[0]:
        raise InputError(f"there is no scenario in {folder[:80]!r}; reload the page")
    removed = workspace.settings.inside(workspace.name, SCENARIOS, _REMOVED)
    removed.mkdir(exist_ok=True)
    shutil.move(path, unused_path(removed, folder))


def read_saved(workspace: Workspace) -> tuple[dict[str, SavedScenario], list[str]]:
    """The scenarios by their folders' names, oldest first, and why any others cannot be read."""
    found, faults = {}, []
    inside = workspace.settings.inside
    try:
        paths = sorted(inside(workspace.name, SCENARIOS).glob(f"*/{SCENARIO_FILE}"))
    except PermissionError as error:
        return {}, [str(error)]
    for path in paths:
        try:
            inside(workspace.name, SCENARIOS, f"{path.parent.name}/{SCENARIO_FILE}")
            content = read_record(path, "scenario", _REMEDY)
            found[path.parent.name] = SavedScenario.model_validate(content)
        except (InputError, PermissionError) as error:
            faults.append(str(error))
        except ValueError as error:
            faults.append(str(damaged(path, "scenario", error, _REMEDY)))
    return dict(sorted(found.items(), key=lambda entry: entry[1].saved)), faults


def listing(workspace: Workspace) -> dict[str, Any]:
    """The saved scenarios as the page lists them. Their confirmations become the workspace's."""
    (found, faults), forecast, rows = read_saved(workspace), workspace.problem.forecast, []
    for folder, saved in found.items():
        current = saved.basis == workspace.basis
        if current and saved.confirmed and saved.scenario.key() not in workspace.confirmed:
            workspace.keep_confirmation(saved.scenario, saved.confirmed, saved.risks)
        confirmed = workspace.confirmed.get(saved.scenario.key()) if current else saved.confirmed
        risks = workspace.risks_of(saved.scenario) if current else saved.risks
        fits = (saved.weeks, saved.products) == (forecast.labels, forecast.products)
        rows.append(
            {
                "folder": folder,
                "name": saved.name,
                "current": current,
                "changes": saved.changes,
                "scenario": saved.scenario.model_dump(mode="json") if fits else None,
                "quick": summary(saved.quick),
                "confirmed": summary(confirmed),
                "at_risk": [each.count for each in risks],
                "command": _commands(workspace.folder / SCENARIOS / folder, saved, confirmed),
            }
        )
    return {"saved": rows, "faults": faults}


def _commands(folder: Path, saved: SavedScenario, confirmed: Paired | None) -> str:
    lines = [["cd", str(folder.resolve())]]
    for paired in filter(None, (saved.quick, confirmed)):
        figures = paired.scenario
        words = ["fabplan", "evaluate", *saved.options]
        if figures.method != "des":
            words += ["--model", str(saved.model), "--method", figures.method]
        words += ["--replications", str(figures.replications)]
        lines.append([*words, "--demand-draws", str(figures.demand_draws)])
    return "\n".join(map(shlex.join, lines))


def _write_inputs(folder: Path, problem: PlanningProblem, scenario: Scenario) -> list[str]:
    """Write the problem as the tables that a user would give, and return their options."""
    forecast, start = problem.forecast, problem.start
    write_problem(folder, problem)
    fabsim.write_plan(folder / PLAN_FILE, problem.plan(np.array(scenario.starts)))
    # The command line will again take out the first week's deliveries that are past.
    left = np.ones((forecast.weeks, 1))
    left[0] -= int(problem.accounts.elapsed * forecast.deliveries_per_week) / (
        forecast.deliveries_per_week
    )
    tables = {"demand": {"demand": forecast.uncorrected / left, "std": forecast.std / left**0.5}}
    costs = problem.costs.rates(forecast.weeks, forecast.products)
    if any(np.ptp(rates) for rates in costs.values()):
        tables["costs"] = {f"{term}_cost": rates for term, rates in costs.items()}
    words = [PROBLEM_FILE, "--plan", PLAN_FILE]
    for name, columns in tables.items():
        rows = [
            [week, product, *(table[row, column] for table in columns.values())]
            for row, week in enumerate(forecast.labels)
            for column, product in enumerate(forecast.products)
        ]
        write_csv(folder / f"{name}.csv", ["week", "product", *columns], rows)
        words += [f"--{name}", f"{name}.csv"]
    if start.wip is None:
        words += ["--warm-up", repr(start.warm_up)]
    elif start.wip != problem.fab.wip:
        fabsim.write_snapshot(folder / "wip.csv", start.wip, fab=problem.fab)
        words += ["--wip", "wip.csv"]
    if start.calendar:
        header = "from", "to", "station", "machines"
        write_csv(folder / "calendar.csv", header, _calendar_rows(problem))
        words += ["--calendar", "calendar.csv"]
    return words + list(_options(problem, "costs" not in tables))


def _calendar_rows(problem: PlanningProblem) -> Iterator[list[object]]:
    labels = problem.forecast.labels

    for change in problem.start.calendar.changes if problem.start.calendar else ():
        start, end, machines = change.start, change.end, change.machines
        first, stop = start / MINUTES_PER_WEEK, (end or 0) / MINUTES_PER_WEEK
        span = [f"{start:.6f} min", end and f"{end:.6f} min"]
        # Both as weeks or neither: beside a time, a week's date would stand for one day.
        if first.is_integer() and stop.is_integer() and max(first + 1, stop) <= len(labels):
            span = [labels[int(first)], end and labels[int(stop) - 1]]
        yield [*span, change.station, machines if machines == "closed" else f"{machines:+d}"]


def _options(problem: PlanningProblem, with_costs: bool) -> Iterator[str]:
    """Those that shape a plan's figures, where they are not the defaults."""
    forecast = problem.forecast
    values: dict[str, tuple[Any, Any]] = {
        "fill-rate": (problem.fill_rate, 0.95),
        "release": (problem.release, "even"),
        "stock": ({n: lots for n, lots in problem.stock_by_product.items() if lots}, {}),
        "last-release": (problem.last_release, None),
        "deliveries-per-week": (forecast.deliveries_per_week, 1),
        **{f"demand-{name}": (getattr(forecast, name), 0) for name in ("ar", "arch", "garch")},
        "seed": (problem.seed, 0),
    }
    if with_costs:
        defaults = type(problem.costs)().as_dict()
        for term, rates in problem.costs.rates(forecast.weeks, forecast.products).items():
            values[f"{term}-cost"] = float(rates[0, 0]), defaults[term]
    for name, (value, default) in values.items():
        if value != default:
            yield f"--{name}={_option_text(value, len(forecast.products))}"
    for flag in ("each_product", "each_week"):
        if getattr(problem, flag):
            yield f"--{flag.replace('_', '-')}"
    if forecast.errors:
        yield "--forecast-history=YOUR-HISTORY-FILE"


def _option_text(value: Any, products: int) -> str:
    if not isinstance(value, dict):
        return str(value).removesuffix(".0")
    return ",".join(f"{name}=" * (products > 1) + _option_text(n, 1) for name, n in value.items())
