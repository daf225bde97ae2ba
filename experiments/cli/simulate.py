"""``fabplan simulate``."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import fabsim
from experiments.cli.options import (
    DEFAULT_START,
    DEFAULT_TABLES,
    AsJson,
    FabSource,
    Jobs,
    ReleaseMode,
    Replications,
    Seed,
    StartOptions,
    TableOptions,
)
from experiments.cli.output import note, progress_bar, say, say_json, say_table
from experiments.cli.planning_options import command_options
from experiments.report.lots import LOT_COUNTS, describe_lot_states
from fabsim import limits
from fabsim.errors import InputError

if TYPE_CHECKING:
    from fabsim import Fab, Plan
    from fabsim.simulation.result import LotResults, Simulation


def simulate(
    fab: FabSource,
    *,
    plan: Path | None = None,
    weeks: int | None = None,
    rate: float | None = None,
    discard_weeks: int = 0,
    release: ReleaseMode = "even",
    start: StartOptions = DEFAULT_START,
    tables: TableOptions = DEFAULT_TABLES,
    engine: Literal["compiled", "simpy"] = "compiled",
    replications: Replications = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    trace: Path | None = None,
    states: Path | None = None,
    out: Path | None = None,
    top: int = 15,
    json: AsJson = False,
) -> None:
    """Simulate a plan, or the fab's own releases.

    Args:
        plan: A table of lots by week. Products that it leaves out keep the fab's own releases.
        weeks: How many weeks to simulate, the discarded ones included. By default, the plan's.
        rate: In place of a plan, release this many lots every week, in the mix that check shows.
        discard_weeks: Leave the first weeks out of the estimates.
        engine: The two give the same result; simpy is the readable one, and far slower.
        trace: Write every step of every lot in the first replication to this Parquet file.
        states: Write that replication's repairs and maintenance to this CSV file.
        out: Write a report: to this .html file, or as report.html in this folder.
        top: How many of the most loaded stations to list.
    """
    command = ["fabplan", "simulate", fab, *command_options(simulate, locals())]
    limits.check_count("--top", top, 1, limits.MAX_STATIONS)
    if out is not None and not _is_page(out) and out.is_file():
        raise InputError(f"--out {out} is a file: name a folder, or a file that ends in .html")
    inputs = {Path(path).resolve() for path in (fab, plan, start.wip, start.calendar) if path}
    for flag, path, suffix in (("--trace", trace, ".parquet"), ("--states", states, ".csv")):
        if path is not None and path.resolve() in inputs:
            raise InputError(f"{flag} {path} would replace an input: name a new {suffix} file")
    if trace and states and trace.resolve() == states.resolve():
        raise InputError(f"--trace and --states are both {trace}: name two files")
    model = fabsim.load_fab(fab)
    releases = _releases(model, plan, rate, weeks, tables)
    numbers = range(1, min(max(weeks or 1, 1), limits.MAX_WEEKS) + 1)
    begin = start.read(model, releases.labels if releases else list(map(str, numbers)))
    with progress_bar("Simulating") as progress:
        result = fabsim.simulate(
            model,
            releases,
            weeks=weeks,
            discard_weeks=discard_weeks,
            start=begin,
            release=release,
            engine=engine,
            replications=replications,
            seed=seed,
            jobs=jobs,
            trace=trace,
            states=states,
            progress=progress,
        )
    if json:
        say_json(result.as_dict())
    else:
        _print(result, top)
    if out is not None:
        _write(result, out, command)


def _releases(
    fab: "Fab", plan: Path | None, rate: float | None, weeks: int | None, tables: TableOptions
) -> "Plan | None":
    if plan is None and weeks is None:
        raise InputError("give --plan FILE or --weeks N")
    if rate is None:
        return None if plan is None else fabsim.read_plan(plan, fab, **tables.keywords())
    if plan is not None or weeks is None:
        raise InputError("both --plan and --rate are given: choose one")
    limits.check_number("--rate", rate, 0, limits.MAX_LOTS_PER_WEEK)
    limits.check_count("--weeks", weeks, 1, limits.MAX_WEEKS)
    mix = zip(fab.product_names, fabsim.analyse_capacity(fab).mix, strict=True)
    return fabsim.Plan({name: [rate * share] * weeks for name, share in mix})


def _is_page(out: Path) -> bool:
    return out.suffix.lower() in (".html", ".htm")


def _write(result: "Simulation", out: Path, command: list[str]) -> None:
    from experiments.report.simulation import write_simulation_report

    page = out if _is_page(out) else out / "report.html"
    write_simulation_report(result, page, command=command)
    note(f"Wrote {page}")


def _print(result: "Simulation", top: int) -> None:
    means = f"Means of {result.replications:,} replications, ± their 95% half-widths"
    say(
        f"{result.fab}, weeks {result.labels[result.discard_weeks]} to {result.labels[-1]}. "
        f"{means if result.replications > 1 else 'One replication'}.\n"
    )
    if any(result.snapshot.values()):
        say(f"{describe_lot_states(result.snapshot)}\n")
    columns = ["mean_wip", *result.lot_counts]
    totals = [*result.products.items(), ("All", result)] if len(result.products) > 1 else None
    say_table(
        ["Product", *(LOT_COUNTS[column] for column in columns)],
        [
            [name, *(f"{getattr(lots, column):,.1f}" for column in columns)]
            for name, lots in totals or result.products.items()
        ],
    )
    say()
    say_table(
        ["Lots of", "Completed", "Cycle time (days)", "5%", "Median", "95%", "On time (%)"],
        [[name, *_lot_cells(lots)] for name, lots in result.streams.items()],
    )
    say()
    _print_stations(result, top)


def _lot_cells(lots: "LotResults") -> list[str]:
    digits = ".3f" if lots.cycle_time_days.mean < 10 else ".2f"
    days = [format(lots.percentile_days[p], digits).replace("nan", "-") for p in (5, 50, 95)]
    on_time = f"{lots.on_time:.1%}".replace("%", "")
    return [f"{lots.completed:,.1f}", format(lots.cycle_time_days, digits), *days, on_time]


def _print_stations(result: "Simulation", top: int) -> None:
    states = result.machine_states
    rows = []
    for name in result.bottlenecks[:top]:
        station = result.stations[name]
        shares = [f"{getattr(station, state).mean:.1%}" for state in states]
        rows.append(
            [
                name,
                f"{station.load:.1%}",
                f"{station.utilisation:.1%}",
                *shares,
                f"{station.queue_length:,.2f}",
            ]
        )
    titles = ["Maint." if state == "maintenance" else state.capitalize() for state in states]
    say_table(["Station", "Load", "Utilisation", *titles, "Queue"], rows)
    if (count := len(result.stations)) > top:
        say(f"... and {count - top} more; --top {count} lists all.")
    if windows := sum(station.queue_limits.mean for station in result.stations.values()):
        late = sum(station.violations.mean for station in result.stations.values())
        say(f"\nQueue-time limits: {late:,.1f} of {windows:,.1f} exceeded ({late / windows:.1%}).")
