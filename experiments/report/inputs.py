"""The last section of a planning report: what is needed to repeat the run."""

from collections.abc import Iterator, Sequence

import numpy as np

from experiments.report import phrases
from experiments.report.page import HtmlTable, Section
from experiments.report.phrases import counted
from fabsim.fab.schema import MINUTES_PER_DAY
from fabsim.sampling import Start
from planning.problem.costs import LABELS
from planning.problem.forecast import Forecast
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots


def target_of(problem: PlanningProblem) -> str:
    return f"{phrases.target(problem.fill_rate)} {problem.scope}".strip()


def inputs_section(
    problem: PlanningProblem, method: tuple[str, str], command: Sequence[object] | None
) -> Section:
    """`method` is one more row of the settings, on how the result was found."""
    forecast, fab = problem.forecast, problem.fab
    columns = {"Demand (lots)": forecast.mean}
    if forecast.errors:
        columns = {
            "As given (lots)": forecast.uncorrected,
            "Corrected (lots)": forecast.mean.round(1),
        }
    if any(std.any() for std in _without_history(forecast)):
        columns["Std of a delivery (lots)"] = forecast.std
    costs = []
    for term, table in problem.accounts.rates.items():
        name = LABELS[term][0].upper() + LABELS[term][1:]
        if np.ptp(table):
            columns[f"{name} cost"] = table
        costs.append(f"{name}: {'as below' if np.ptp(table) else f'{table[0, 0]:,.10g}'}")
    settings = [
        ("Fab", f"{fab.name} (fingerprint {fab.fingerprint[:12]})"),
        ("Start", _start(problem.start)),
        (
            "Finished stock",
            ", ".join(f"{name}: {n:g} lots" for name, n in problem.stock_by_product.items()),
        ),
        ("Demand", _demand(problem)),
        *(("From the history", line) for line in forecast.describe_errors()),
        (
            "Costs per lot and day, and per lot of change"
            if "change" in problem.accounts.rates
            else "Costs per lot and day",
            ", ".join(costs),
        ),
        ("Target fill rate", target_of(problem)),
        ("Releases", f"{phrases.RELEASES[problem.release]}; {problem.limits.describe()}"),
        *_further_settings(problem),
        ("End of the horizon", phrases.ENDS[problem.open_end]),
        method,
        ("Seed", str(problem.seed)),
    ]
    blocks = [HtmlTable(["", ""], settings), *phrases.repeat(command)]
    cells = {
        title: [[f"{value:,.7g}" for value in week] for week in table]
        for title, table in columns.items()
    }
    if len(forecast.products) > 1:
        blocks += [
            HtmlTable(["Week", *forecast.products], _by_week(forecast.labels, rows), title)
            for title, rows in cells.items()
        ]
    else:
        rows = np.hstack(list(cells.values())).tolist()
        blocks.append(HtmlTable(["Week", *cells], _by_week(forecast.labels, rows), "Forecast"))
    return Section("Inputs", blocks)


def _further_settings(problem: PlanningProblem) -> Iterator[tuple[str, str]]:
    """Those that most problems lack."""
    products, start = problem.forecast.products, problem.start
    if (problem.line_yield < 1).any():
        shares = zip(products, problem.line_yield, strict=True)
        yield (
            "Good share of a released lot",
            ", ".join(f"{name}: {share:.1%}" for name, share in shares),
        )
    if start.elapsed:
        yield (
            "First week",
            f"{168 - start.elapsed / 60:.0f} hours are left, for the lots still to start",
        )
    for change in start.calendar.changes if start.calendar else ():
        what = "closed" if change.machines == "closed" else f"{change.machines:+d} machines"
        until = "for good" if change.end is None else f"to day {change.end / MINUTES_PER_DAY:.4g}"
        span = (
            f"from day {change.start / MINUTES_PER_DAY:.4g} {until}, counted from the first Monday"
        )
        yield "Calendar", f"{change.station or 'the fab'}: {what} {span}"
    if problem.frozen:
        yield "Frozen", counted(max(map(len, problem.frozen.values())), "week")


def _by_week(labels: Sequence[str], rows: Sequence[Sequence[str]]) -> list[list[str]]:
    return [[week, *row] for week, row in zip(labels, rows, strict=True)]


def _start(start: Start) -> str:
    if start.wip is not None:
        lots, down = counted(len(start.wip.lots), "lot"), counted(len(start.wip.down), "machine")
        return f"a snapshot of {lots} in process, with {down} down"
    if not start.warm_up:
        return "an empty fab"
    return f"a fab that has settled at {start.warm_up:.1%} utilisation of its bottleneck"


def _demand(problem: PlanningProblem) -> str:
    forecast = problem.forecast
    times = forecast.deliveries_per_week
    due = "due at each week's end" if times == 1 else f"due in {times} deliveries a week"
    if not _without_history(forecast):
        return f"{due}; corrected for its bias, with forecast errors as in the history"
    if not forecast.std.any():
        return f"firm, {due}"
    process = f"AR {forecast.ar:g}, ARCH {forecast.arch:g}, GARCH {forecast.garch:g}"
    which = ", for the products without a history" * bool(forecast.errors)
    return f"{due}; forecast errors with {process}{which}"


def _without_history(forecast: Forecast) -> list[Lots]:
    """The std of each product that has no estimated errors."""
    columns = zip(forecast.products, forecast.std.T, strict=True)
    return [std for name, std in columns if name not in forecast.errors]
