"""``fabplan optimize``."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import metamodel
import planning
from experiments.cli.evaluate import show_products
from experiments.cli.options import (
    DEFAULT_START,
    AsJson,
    FabSource,
    Jobs,
    StartOptions,
)
from experiments.cli.output import note, progress_bar, say, say_json, say_table
from experiments.cli.planning_options import (
    DEFAULT_PROBLEM,
    DemandFile,
    ProblemOptions,
    check_folder,
    command_options,
)

if TYPE_CHECKING:
    from planning.search.result import Optimization

_RESULT_FILES = ("plan.csv", "front.csv", "result.json", "report.html")


def optimize(
    fab: FabSource,
    *,
    demand: DemandFile,
    out: Path = Path("fabplan-out"),
    solver: Literal["nsga2", "lp"] = "nsga2",
    model: Path | None = None,
    method: Literal["moments", "flow"] | None = None,
    spread: bool = False,
    start: StartOptions = DEFAULT_START,
    options: ProblemOptions = DEFAULT_PROBLEM,
    population: int | None = None,
    generations: int | None = None,
    finalists: int | None = None,
    replications: int | None = None,
    restart: bool = False,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Search for the cheapest plan that meets a fill rate. If interrupted, run it again to resume.

    Args:
        out: The folder for plan.csv, front.csv, result.json and report.html.
        solver: lp gives a quick plan from a linear program with fixed lead times, and needs no
            campaign and no model.
        model: A model from `fabplan fit`. Without one, a model is made and kept in the folder.
        method: Which metamodel guides the search; by default the better.
        spread: Make the standard deviation of cost a third objective.
        population: Plans in each generation; 75 by default, or 24 for over 12 products.
        generations: By default 8 to 12, with the problem's size, or 4 for over 12 products.
        finalists: How many plans to check in the simulator; 9 by default, or 3 with lp.
        replications: Of the simulator, for each finalist. By default they suit the fab's size.
        restart: Drop an unfinished search in the folder.
    """
    command = ["fabplan", "optimize", fab, *command_options(optimize, locals())]
    problem = options.read(fab, demand, start, spread=spread)
    tables = options.costs, options.limits, options.forecast_history
    check_folder(out, _RESULT_FILES, demand, model, start.wip, start.calendar, *tables)
    budget = planning.Budget(
        population=population,
        generations=generations,
        finalists=finalists,
        replications=replications,
    )
    fitted = None if model is None else metamodel.load_model(model, problem.fab)
    with progress_bar("Preparing") as progress:
        result = planning.solve(
            problem,
            fitted,
            solver=solver,
            method=method,
            budget=budget,
            jobs=jobs,
            folder=out,
            restart=restart,
            progress=progress,
            announce=note,
        )
    if fitted is not None and not (out / "model.json").exists():
        fitted.save(out / "model.json")  # for replan and serve
    deliver(result, out, command, json=json)


def deliver(result: "Optimization", out: Path, command: list[str], *, json: bool) -> None:
    """Write a search's files and report, and print its outcome."""
    from experiments.report.plan import write_plan_report

    files = [*result.write(out), out / "report.html"]
    write_plan_report(result, files[-1], command=command)
    if json:
        if result.recommended is None:
            note(result.verdict)
        say_json({**result.as_dict(), "files": list(map(str, files))})
    else:
        _show(result)
        say(f"\nWrote {', '.join(file.name for file in files)} to {out}")


def _show(result: "Optimization") -> None:
    from experiments.report.binding import binding_table, machine_sentences
    from fabsim.estimates import Estimate

    source = "linear program" if result.solver == "lp" else f"{result.method} metamodel"
    say(f"Finalists of the {source}, simulated afresh; ± is a 95% interval.\n")
    mark = "best" if result.recommended is None else "recommended"
    rows: list[tuple[object, ...]] = []
    for number, finalist in enumerate(result.plans, 1):
        evaluation = finalist.simulated
        rows.append(
            (
                f"{number} {mark}" if finalist is result.best else number,
                f"{Estimate(evaluation.mean_cost, evaluation.mean_cost_halfwidth):,.0f}",
                f"{Estimate(evaluation.std_cost, evaluation.std_cost_halfwidth):,.0f}",
                f"{result.problem.service(evaluation):.2%}",
                f"{evaluation.replications:,}",
            )
        )
    filled = "Lowest fill rate" if result.problem.scope else "Fill rate"
    say_table(("Plan", "Mean cost", "Spread of cost", filled, "Replications"), rows)
    say(f"\n{result.verdict} Its releases:\n")
    forecast, releases = result.problem.forecast, result.best.releases
    demand = (f"{lots:,.1f}" for lots in forecast.mean.sum(1))
    header, *why = binding_table(result.best)
    weeks = zip(why, *releases.values(), demand, strict=True)
    rows = [(week, *lots, *reasons) for (week, *reasons), *lots in weeks]
    say_table(("Week", *releases, "Demand", *header[1:]), rows, text_columns=(-3, -1))
    if result.machine_values:
        say()
    for sentence in machine_sentences(result):
        say(sentence)
    if len(releases) > 1:
        say()
        show_products(result.best.simulated)
