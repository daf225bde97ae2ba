"""``fabplan replan``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

import metamodel
import planning
from experiments.cli.options import DEFAULT_START, AsJson, FabSource, Jobs, StartOptions
from experiments.cli.output import progress_bar, say, say_json, say_table
from experiments.cli.planning_options import (
    DEFAULT_PROBLEM,
    DemandFile,
    ProblemOptions,
    check_folder,
)
from fabsim.errors import InputError

if TYPE_CHECKING:
    from planning.feedback.replanning_result import Replanning


def replan(
    fab: FabSource,
    *,
    demand: DemandFile,
    previous: Path | None = None,
    start: StartOptions = DEFAULT_START,
    out: Path | None = None,
    model: Path | None = None,
    method: Literal["moments", "flow"] | None = None,
    weeks_passed: int | None = None,
    frozen: int | None = None,
    restart: Annotated[bool, Parameter(negative=())] = False,
    options: ProblemOptions = DEFAULT_PROBLEM,
    replications: int | None = None,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Decide this week's starts from today's WIP, stock and forecast, and say what has changed.

    Options of the problem that are not given are those of --previous, but for --stock and --costs.

    Args:
        previous: The folder that `fabplan optimize` or `fabplan replan` wrote last week.
        out: A new folder for the results, which serves as next week's --previous.
        model: A model from `fabplan fit`. By default the one kept in --previous; without any,
            the simulator stands in, which is slower.
        method: Which metamodel guides the search for the rule; by default the better.
        weeks_passed: Since the previous result; by default, as the weeks' labels say.
        frozen: Keep the previous plan for its next so many weeks; by default as last week.
        restart: Plan for the target from today's state, and drop the previous rule.
        replications: Of the simulator, for the outlook. By default they suit the fab's size.
    """
    from metamodel.model import MODEL_FILE
    from planning.feedback.previous import read_previous
    from planning.feedback.replanning_result import RESULT_FILES

    last = None
    if previous is not None:
        last, folder = read_previous(previous), previous if previous.is_dir() else previous.parent
        if out is not None and out.resolve() == folder.resolve():
            raise InputError(f"{out}: holds last week's result; choose a new folder for --out")
        if model is None and (folder / MODEL_FILE).is_file():
            model = folder / MODEL_FILE
    if out is not None:
        tables = start.wip, start.calendar, options.costs, options.limits, options.forecast_history
        check_folder(out, (*RESULT_FILES, "report.html"), demand, model, *tables)
    problem = options.read(fab, demand, start, last)
    fitted = None if model is None else metamodel.load_model(model, problem.fab)
    with progress_bar("Replanning") as progress:
        result = planning.replan_week(
            problem,
            fitted,
            previous=last,
            weeks_passed=weeks_passed,
            frozen=frozen,
            restart=restart,
            method=method,
            replications=replications,
            jobs=jobs,
            progress=progress,
        )
    files = []
    if out is not None:
        from experiments.report.replanning import write_replanning_report

        files = [*result.write(out), write_replanning_report(result, out / "report.html")]
        if fitted is not None and not (out / MODEL_FILE).exists():
            fitted.save(out / MODEL_FILE)
            files.append(out / MODEL_FILE)
    if json:
        say_json({**result.as_dict(), "files": list(map(str, files))})
    else:
        _show(result)
        if files:
            say(f"\nWrote {', '.join(file.name for file in files)} to {out}")


def _show(result: "Replanning") -> None:
    from experiments.report.replanning_tables import (
        changes_table,
        outlook_table,
        rule_in_words,
        verdict,
    )

    for table in (changes_table(result), outlook_table(result)):
        if len(table) > 1:
            say_table(table[0], table[1:])
            say()
    for sentence in (rule_in_words(result), *result.notes, *verdict(result)):
        say(sentence)
