"""``fabplan calibrate``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import fabsim
from experiments.cli.options import AsJson, Jobs, Seed
from experiments.cli.output import note, progress_bar, say, say_json, say_table
from fabsim.errors import InputError

if TYPE_CHECKING:
    from fabsim.calibration.result import Calibration, HoldoutCheck

_STATIONS_LISTED = 5


def calibrate(
    history: Path,
    *,
    out: Path,
    states: Path | None = None,
    wip_out: Path | None = None,
    report: Path | None = None,
    column: list[str] | None = None,
    time_zone: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    time_unit: Literal["s", "min", "h", "day"] | None = None,
    holdout_weeks: int | None = None,
    replications: int | None = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Build a fab file and today's WIP from a lot history.

    Args:
        history: A CSV or Parquet file with the columns lot, product, step, station, machine,
            track_in and track_out, and with wafers, priority and scrapped if they are known.
        out: The fab file to write, a .toml file.
        states: A log of tool states, with the columns station, machine, state, start and end.
        wip_out: Write the WIP at the end of the history to this CSV file.
        report: The .html report. By default it stands beside the fab file, under its name.
        column: Your own header for a column, as in lot=LOT_NO or states.start=SINCE. Repeat it.
        time_zone: Of the times that have no UTC offset, such as Europe/Berlin.
        date_order: Of day, month and year, if the dates themselves leave it open.
        time_unit: Of times that are plain numbers. By default the header's, or else minutes.
        holdout_weeks: How many of the last weeks check the fit. By default a quarter; 0 for none.
        replications: Of that check. By default from 4 for a large fab to 40 for a small one.
    """
    command = _command(locals())
    page = _checked_report(out, report, wip_out, [history, states])

    from experiments.report.calibration import write_calibration_report

    with progress_bar("Calibrating") as progress:
        result = fabsim.calibrate(
            history,
            states=states,
            columns=_columns(column or []),
            time_zone=time_zone,
            date_order=date_order,
            time_unit=time_unit,
            name=out.stem[:200],
            holdout_weeks=holdout_weeks,
            replications=replications,
            seed=seed,
            jobs=jobs,
            progress=progress,
        )
    result.write(out)
    if wip_out is not None:
        fabsim.write_snapshot(wip_out, result.wip, fab=result.fab)
    write_calibration_report(result, page, command=command)
    if json:
        say_json(result.as_dict())
    else:
        _print(result)
    note(f"Wrote {', '.join(str(path) for path in (out, wip_out, page) if path)}")


def _command(given: dict[str, Any]) -> list[object]:
    """The words that repeat this run."""
    words = ["fabplan", "calibrate", given["history"]]
    for name, value in given.items():
        if (
            value is not None
            and name not in ("history", "jobs", "json")
            and (value or name != "seed")
        ):
            for item in value if isinstance(value, list) else [value]:
                words += [f"--{name.replace('_', '-')}", item]
    return words


def _checked_report(
    out: Path, report: Path | None, wip_out: Path | None, inputs: list[Path | None]
) -> Path:
    """The report's path. No output may be a folder or replace an input."""
    if out.suffix.lower() != ".toml":
        raise InputError(f"--out {out} is to hold a fab: name a file that ends in .toml")
    page = report or out.with_suffix(".html")
    taken = {path.resolve() for path in inputs if path}
    for option, path, suffixes in (
        ("--out", out, (".toml",)),
        ("--wip-out", wip_out, (".csv", ".txt")),
        ("--report", page, (".html", ".htm")),
    ):
        if path is not None and path.resolve() in taken:
            raise InputError(f"{option} {path} would replace an input: name a new file")
        if path is not None and (path.is_dir() or path.suffix.lower() not in suffixes):
            raise InputError(f"{option} is {path}: name a file that ends in {suffixes[0]}")
    return page


def _columns(pairs: list[str]) -> dict[str, str]:
    columns: dict[str, str] = {}
    for pair in pairs:
        name, _, header = (part.strip() for part in pair.partition("="))
        if not (name and header):
            raise InputError(f"--column is {pair!r}: write NAME=HEADER, as in lot=LOT_NO")
        if columns.setdefault(name, header) != header:
            raise InputError(f"--column gives {name!r} twice: keep one")
    return columns


def _print(result: "Calibration") -> None:
    fab, found = result.fab, result.as_dict()
    say(f"Read {result.rows:,} rows of {result.lots:,} lots, {result.start} to {result.end}.")
    say(
        f"{len(fab.stations):,} stations with {sum(s.machines for s in fab.stations):,} machines; "
        f"{len(result.wip.lots):,} lots in process. Capacity is {found['capacity_per_week']:,.1f} "
        f"lots a week, set by {found['bottleneck']}.\n"
    )
    say_table(
        ["Product", "Steps", "Lots a week", "Raw process time (days)"],
        [
            [name, f"{p['steps']:,}", f"{p['releases_per_week']:,.1f}", f"{days:,.2f}"]
            for name, p in found["products"].items()
            for days in [p["raw_process_hours"] / 24]
        ],
    )
    if result.check is not None:
        _print_check(result.check)
    if result.faults:
        say("\nFaults in the input:")
        for fault in result.faults:
            say(f"- {fault}")
    say(f"\n{result.summary}")
    say(f"The fab file and the report list {len(result.assumptions)} assumptions.")


def _print_check(check: "HoldoutCheck") -> None:
    say(f"\nThe weeks from {check.start}, simulated by a fab fitted without them:\n")
    worst = check.worst_stations[:_STATIONS_LISTED]
    figures = check.totals | {f"Queue at {name} (lots)": check.queues[name] for name in worst}
    rows = [
        [name, f"{f.actual:,.1f}", f"{f.simulated:,.1f}", f"{f.low:,.1f} to {f.high:,.1f}"]
        for name, f in figures.items()
    ]
    say_table(
        ["", "Actual", "Simulated", "95% of runs"],
        [[name, *("-" if "nan" in cell else cell for cell in cells)] for name, *cells in rows],
    )
