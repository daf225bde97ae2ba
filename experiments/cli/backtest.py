"""``fabplan backtest``."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import metamodel
import planning
from experiments.cli.options import DEFAULT_START, AsJson, FabSource, Jobs, StartOptions
from experiments.cli.output import note, progress_bar, say, say_json, say_table
from experiments.cli.planning_options import (
    DEFAULT_PROBLEM,
    ProblemOptions,
    check_folder,
    command_options,
)
from fabsim.errors import InputError

if TYPE_CHECKING:
    from fabsim import Fab
    from planning import Backtest, Forecast, ForecastHistory


def backtest(
    fab: FabSource,
    *,
    out: Path = Path("fabplan-backtest"),
    model: Path | None = None,
    method: Literal["moments", "flow"] | None = None,
    learn: int | None = None,
    weeks: int | None = None,
    horizon: int | None = None,
    forecast_lead: int | None = None,
    start: StartOptions = DEFAULT_START,
    options: ProblemOptions = DEFAULT_PROBLEM,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Replay the weekly routine on the simulated fab, against the demand in --forecast-history.

    Args:
        out: The folder for weeks.csv, result.json and report.html.
        model: A model from `fabplan fit`. Without one, a model is made and kept in the folder.
        method: Which metamodel guides the routine; by default the better.
        learn: The history's first weeks, which only teach the errors. By default half, up to 52.
        weeks: How many to replay after them; all by default.
        horizon: The weeks that each plan covers. By default three lead times, and at least 8.
        forecast_lead: How many weeks ahead the recorded forecasts were made; 1 is at the start of
            their own week. By default, a horizon ahead.
    """
    command = ["fabplan", "backtest", fab, *command_options(backtest, locals())]
    from experiments.report.backtest import write_backtest_report
    from planning.feedback.backtest_result import RESULT_FILES
    from planning.feedback.backtesting import prepare

    problem, history = _read(fab, start, options, learn, weeks)
    inputs = (options.forecast_history, options.costs, options.limits, start.wip, start.calendar)
    check_folder(out, (*RESULT_FILES, "report.html"), model, *inputs)
    prepare(problem, history, horizon, forecast_lead)
    if model is None:
        with progress_bar("Making a model") as progress:
            guide = metamodel.ensure_model(
                problem.fab,
                out,
                release=problem.release,
                start=problem.start,
                seed=problem.seed,
                jobs=jobs,
                progress=progress,
                announce=note,
            )
    else:
        guide = metamodel.load_model(model, problem.fab)
    with progress_bar("Replaying") as progress:
        result = planning.backtest(
            problem,
            history,
            guide,
            horizon=horizon,
            forecast_lead=forecast_lead,
            method=method,
            jobs=jobs,
            progress=progress,
        )
    files = [
        *result.write(out),
        write_backtest_report(result, out / "report.html", command=command),
    ]
    if json:
        say_json({**result.as_dict(), "files": list(map(str, files))})
    else:
        _show(result)
        say(f"\nWrote {', '.join(file.name for file in files)} to {out}")


def _read(
    source: str, start: StartOptions, options: ProblemOptions, learn: int | None, weeks: int | None
) -> tuple["planning.PlanningProblem", "ForecastHistory"]:
    if (path := options.forecast_history) is None:
        raise InputError("give --forecast-history, a table of week, forecast and actual")
    if options.demand_ar or options.demand_arch or options.demand_garch:
        raise InputError(
            "a backtest takes the errors from the history; leave out --demand-ar, --demand-arch "
            "and --demand-garch"
        )
    histories, deliveries = [], options.deliveries_per_week

    def replayed(fab: "Fab") -> "Forecast":
        histories.append(planning.read_forecast_history(path, fab, period=options.tables.period))
        return planning.replayed_forecast(
            histories[0],
            learn=learn,
            weeks=weeks,
            deliveries_per_week=1 if deliveries is None else deliveries,
        )

    return options.read(source, replayed, start), histories[0]


def _show(result: "Backtest") -> None:
    scored = result.labels[result.run_in :]
    say(
        f"Weeks {scored[0]} to {scored[-1]}, after a run-in of {result.run_in}; "
        "± is a 95% interval.\n"
    )
    rows = [
        (
            name,
            f"{replay.fill_rate():.1%}",
            f"{replay.total_cost / len(scored):,.0f}",
            "" if name == "mrp" else f"{replay.cost_against(result.policies['mrp']):.1%}",
            f"{replay.mean_stock:,.0f}",
            f"{replay.bullwhip:.2f}".replace("nan", "-"),
        )
        for name, replay in result.policies.items()
    ]
    say_table(("Policy", "Fill rate", "Cost a week", "Against mrp", "Mean stock", "Bullwhip"), rows)
    say()
    for name, errors in result.errors.items():
        say(f"{name}, in the last week: {errors.describe()}.")
    for line in (*result.notes, result.verdict):
        say(line)
