"""The simulation report: WIP over time, cycle times and the bottlenecks."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from experiments.report import figures, phrases
from experiments.report.figures import add_band, add_line, new_figure, weekly_figure
from experiments.report.lots import LOT_COUNTS, describe_lot_states
from experiments.report.page import Block, Fact, HtmlTable, Notice, Section, write_page
from experiments.report.phrases import amount, counted, percent
from fabsim.estimates import Estimate
from fabsim.fab.schema import MINUTES_PER_WEEK
from fabsim.simulation.result import PERCENTILES, LotResults, Simulation

_MAX_POINTS = 2_000
_STATIONS_DRAWN = 15
_USE = (
    "Stations are ranked by load plus setups. Load is the share of a station's capacity that the "
    "mean releases take, with full batches. Utilisation is busy and setup time over the time that "
    "is not down, in maintenance or closed; a machine with a part batch counts as busy."
)
_SHARES = {
    "busy": figures.BLUE,
    "setup": figures.color(5),
    "down": figures.ORANGE,
    "maintenance": figures.color(4),
    "closed": figures.MUTED,
    "idle": figures.GRID,
}


def write_simulation_report(
    result: Simulation, path: str | Path, *, command: Sequence[object] | None = None
) -> Path:
    """Write the result of `simulate` as one HTML page that works offline.

    Args:
        result: Of `fabsim.simulate`.
        path: Of the page.
        command: The words of the command line that repeats the run, to show on the page.

    Returns:
        `path`.
    """
    notes = [Notice(phrases.sentence(note)) for note in result.notes]
    if any(result.snapshot.values()):
        notes.append(Notice(describe_lot_states(result.snapshot)))
    lots: list[Block] = [_balance(result), _lots("Product", result.products)]
    if list(result.streams) != list(result.products):
        lots.append(_lots("Stream", result.streams))
    settings = [
        ("Engine", result.engine),
        ("Planned releases", phrases.RELEASES[result.release]),
        ("Weeks", f"{result.weeks:,}, with {result.discard_weeks:,} discarded"),
        ("Replications", f"{result.replications:,}"),
        ("Seed", str(result.seed)),
    ]
    sections = [
        Section("", [*_facts(result), *notes, _wip(result), _output(result)]),
        Section("Bottlenecks", [_time_shares(result), _queues(result), _stations(result), _USE]),
        Section("Output and cycle times", [*lots, phrases.INTERVALS]),
        Section("Inputs", [HtmlTable(["", ""], settings), *phrases.repeat(command)]),
    ]
    measured = phrases.span(result.labels[result.discard_weeks :])
    subtitle = f"Means of {counted(result.replications, 'replication')}, measured in {measured}"
    return write_page(path, f"Simulation of {result.fab}", sections, subtitle=subtitle)


def _amount(estimate: Estimate) -> str:
    return amount(estimate.mean, estimate.halfwidth)


def _percent(estimate: Estimate) -> str:
    return percent(estimate.mean, estimate.halfwidth, decimals=1)


def _facts(result: Simulation) -> list[Fact]:
    bottleneck = result.bottlenecks[0]
    over = result.elapsed_minutes / MINUTES_PER_WEEK
    weekly = result.completed.mean / (result.weeks - (result.discard_weeks or over))
    return [
        Fact(
            "Mean WIP",
            _amount(result.mean_wip),
            f"lots; {amount(result.unfinished.mean)} at the end",
        ),
        Fact("Released", _amount(result.released), "lots"),
        Fact("Completed", _amount(result.completed), f"lots; {amount(weekly)} a week"),
        Fact(
            "Bottleneck",
            bottleneck,
            f"{_percent(result.stations[bottleneck].utilisation)} used",
        ),
    ]


def _wip(result: Simulation) -> go.Figure:
    figure = new_figure("WIP over time", "Time (weeks from the start)", "WIP (lots)")
    wip = result.wip
    kept = slice(None, None, len(wip.mean) // _MAX_POINTS + 1)
    weeks = (np.arange(len(wip.mean)) * result.interval / MINUTES_PER_WEEK)[kept]
    mean, halfwidth = wip.mean[kept], wip.halfwidth[kept]
    if result.replications > 1:
        add_band(figure, weeks, np.maximum(mean - halfwidth, 0), mean + halfwidth, "95% interval")
    add_line(figure, weeks, mean, "Mean", color=figures.BLUE, width=1.5)
    if 1 < len(result.products) < len(figures.COLORS):
        for p, name in enumerate(result.products):
            add_line(
                figure, weeks, wip.by_product[kept, p], name, color=figures.color(p + 1), width=1
            )
    if result.discard_weeks:
        figure.add_vrect(
            0,
            result.discard_weeks,
            fillcolor=figures.tint(figures.MUTED, 0.1),
            line_width=0,
            annotation={"text": "Discarded"},
            annotation_position="bottom left",
        )
    return figure.update_yaxes(rangemode="tozero")


def _output(result: Simulation) -> go.Figure:
    figure = weekly_figure("Releases and output", "Lots a week", result.labels)
    add_line(figure, result.labels, result.weekly_releases.mean, "Released", color=figures.BLUE)
    add_line(figure, result.labels, result.weekly_output.mean, "Completed", color=figures.GREEN)
    return figure


def _by_station(title: str, unit: str, names: Sequence[str]) -> go.Figure:
    figure = new_figure(title, unit, "Station", barmode="stack", height=120 + 22 * len(names))
    return figure.update_yaxes(type="category", autorange="reversed", showgrid=False, dtick=1)


def _time_shares(result: Simulation) -> go.Figure:
    names = result.bottlenecks[:_STATIONS_DRAWN]
    figure = _by_station("Where the most loaded stations' time goes", "Machine time (%)", names)
    for share, shade in _SHARES.items():
        values = [100 * getattr(result.stations[name], share).mean for name in names]
        if any(values):
            label = share.capitalize()
            figure.add_bar(x=values, y=names, name=label, orientation="h", marker_color=shade)
    return figure


def _queues(result: Simulation) -> go.Figure:
    queues = {name: station.queue_length.mean for name, station in result.stations.items()}
    names = sorted(queues, key=queues.__getitem__, reverse=True)[:_STATIONS_DRAWN]
    figure = _by_station("The longest queues", "Mean queue (lots)", names)
    lots = [queues[name] for name in names]
    return figure.add_bar(x=lots, y=names, orientation="h", marker_color=figures.BLUE)


def _stations(result: Simulation) -> HtmlTable:
    limited = any(station.queue_limits.mean for station in result.stations.values())
    header = [
        "Station",
        "Machines",
        "Load",
        "Utilisation",
        *map(str.capitalize, result.machine_states),
        "Queue (lots)",
    ]
    rows = []
    for name in result.bottlenecks:
        station = result.stations[name]
        shares = [
            percent(getattr(station, share).mean, decimals=1) for share in result.machine_states
        ]
        row = [
            name,
            station.machines,
            percent(station.load, decimals=1),
            _percent(station.utilisation),
            *shares,
        ]
        late = f"{amount(station.violations.mean)} of {amount(station.queue_limits.mean)}"
        rows.append([*row, _amount(station.queue_length), *[late] * limited])
    return HtmlTable([*header, *["Queue-time violations"] * limited], rows)


def _balance(result: Simulation) -> HtmlTable:
    counts = result.lot_counts
    rows = [
        [name, *(_amount(getattr(lots, count)) for count in counts)]
        for name, lots in result.products.items()
    ]
    return HtmlTable(["Product", *(f"{LOT_COUNTS[count]} (lots)" for count in counts)], rows)


def _lots(kind: str, groups: Mapping[str, LotResults]) -> HtmlTable:
    header = [kind, "Completed (lots)", "Mean cycle time (days)"]
    header += [*(f"{share}% within (days)" for share in PERCENTILES), "On time"]
    rows = [
        [
            name,
            _amount(lots.completed),
            _amount(lots.cycle_time_days),
            *(amount(lots.percentile_days[share]) for share in PERCENTILES),
            _percent(lots.on_time),
        ]
        for name, lots in groups.items()
    ]
    return HtmlTable(header, rows)
