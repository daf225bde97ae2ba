"""The calibration report: the held-out weeks against the model, the faults and the assumptions."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import plotly.graph_objects as go

from experiments.report import figures, phrases
from experiments.report.figures import add_band, add_line, new_figure
from experiments.report.page import Block, Fact, HtmlTable, Notice, Section, write_page
from experiments.report.phrases import amount, counted, percent
from fabsim.calibration.result import Calibration, CheckedFigure, HoldoutCheck
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.model import Fab
from fabsim.fab.routes import cascades, survival
from fabsim.fab.stations import Station, calendar_availability

_STATIONS_DRAWN = 12
_NEAR_TIE = 0.02  # of capacity; months of random failures cannot tell such loads apart
_HOW = (
    "A second fab was fitted to the history before {start} alone. It was simulated from the WIP at "
    "that time, with the releases that then took place, {runs}. A history is one run of a fab, so "
    "the ranges are those of single runs. The fab file itself is fitted to all weeks."
)
_LOAD = (
    "Load is the share of a station's capacity that the history's mean releases take, with full "
    "batches and no setups. Availability is what failures and calendar maintenance leave."
)


def write_calibration_report(
    result: Calibration, path: str | Path, *, command: Sequence[object] | None = None
) -> Path:
    """Write the result of `calibrate` as one HTML page that works offline."""
    check = result.check
    verdict = result.summary if result.verdict == "good" else Notice(result.summary)
    sections = [Section("", [*_facts(result), verdict])]
    if check is not None:
        how = _HOW.format(start=check.start, runs=counted(check.replications, "time"))
        totals = check.totals | _by_product(check)
        sections += [
            Section("The held-out weeks", [_wip(check), _output(check), _table(totals), how]),
            Section("The stations that fit worst", _queues(check)),
        ]
    sections += [
        Section("Faults in the input", [_faults(result)]),
        Section("Assumptions", [HtmlTable([""], [[text] for text in result.assumptions])]),
        Section("The fab", [_products(result), _stations(result), _LOAD]),
        Section("Inputs", [f"History: {result.source}", *phrases.repeat(command)]),
    ]
    subtitle = (
        f"{counted(result.rows, 'row')} of {counted(result.lots, 'lot')}, "
        f"{result.start} to {result.end}"
    )
    return write_page(path, f"Calibration of {result.fab.name}", sections, subtitle=subtitle)


def _error(figure: CheckedFigure) -> str:
    return "–" if math.isnan(figure.error) else f"{figure.error:+z.1%}".replace("-", "−")


def _facts(result: Calibration) -> list[Fact]:
    (station, load), *others = result.loads.items()
    bottleneck = analyse_capacity(result.fab).bottleneck if not load else station
    detail = f"{percent(load, decimals=1)} loaded"
    if others and 0 < load < others[0][1] + _NEAR_TIE:
        detail += f"; {others[0][0]} is close, at {percent(others[0][1], decimals=1)}"
    facts = [Fact("Bottleneck", bottleneck, detail)]
    for title, figure in result.check.totals.items() if result.check else ():
        name, unit = title.removesuffix(")").split(" (")
        detail = f"{amount(figure.simulated)} {unit} simulated, {amount(figure.actual)} actual"
        facts.append(Fact(name, _error(figure), detail))
    return facts


def _against(figure: go.Figure, x: Sequence[float], series: Sequence[CheckedFigure]) -> go.Figure:
    add_band(figure, x, [o.low for o in series], [o.high for o in series], "95% of runs")
    add_line(figure, x, [o.simulated for o in series], "Simulated", color=figures.BLUE)
    add_line(figure, x, [o.actual for o in series], "Actual", color=figures.ORANGE)
    return figure.update_layout(hovermode="x unified").update_yaxes(rangemode="tozero")


def _wip(check: HoldoutCheck) -> go.Figure:
    figure = new_figure("WIP", f"Days from {check.start}", "WIP (lots)")
    return _against(figure, range(len(check.daily_wip)), check.daily_wip)


def _output(check: HoldoutCheck) -> go.Figure:
    figure = new_figure("Output", "Held-out week", "Lots a week")
    figure.update_xaxes(dtick=check.weeks // 12 + 1)
    return _against(figure, range(1, check.weeks + 1), check.weekly_output)


def _by_product(check: HoldoutCheck) -> dict[str, CheckedFigure]:
    rows = {}
    for name, output in check.product_output.items() if len(check.product_output) > 1 else ():
        rows[f"Cycle time of {name} (days)"] = check.product_cycle_time_days[name]
        rows[f"Output of {name} (lots)"] = output
    return rows


def _table(rows: Mapping[str, CheckedFigure], first: str = "") -> HtmlTable:
    def remark(figure: CheckedFigure) -> str:
        return (
            "outside the range" if figure.actual < figure.low or figure.actual > figure.high else ""
        )

    return HtmlTable(
        [first, "Actual", "Simulated", "Error", "95% of runs", ""],
        [
            [
                name,
                amount(figure.actual),
                amount(figure.simulated),
                _error(figure),
                "–" if math.isnan(figure.low) else f"{amount(figure.low)} to {amount(figure.high)}",
                remark(figure),
            ]
            for name, figure in rows.items()
        ],
    )


def _queues(check: HoldoutCheck) -> list[Block]:
    worst = {name: check.queues[name] for name in check.worst_stations}
    names = list(worst)[:_STATIONS_DRAWN]
    height = max(120 + 28 * len(names), 300)
    bars = new_figure("The largest differences", "Mean queue (lots)", "Station", height=height)
    bars.update_yaxes(type="category", autorange="reversed", showgrid=False, dtick=1)
    for kind, shade in (("actual", figures.ORANGE), ("simulated", figures.BLUE)):
        lots = figures.listed([getattr(worst[name], kind) for name in names])
        bars.add_bar(x=lots, y=names, name=kind.capitalize(), orientation="h", marker_color=shade)
    dots = new_figure(
        "All stations", "Actual queue (lots)", "Simulated queue (lots)", height=height
    )
    actual, simulated = [o.actual for o in worst.values()], [o.simulated for o in worst.values()]
    top = max(*actual, *simulated)
    add_line(dots, [0, top], [0, top], "Perfect fit", color=figures.MUTED, dash="dash", width=1)
    dots.add_scatter(
        x=figures.listed(actual),
        y=figures.listed(simulated),
        text=list(worst),
        name="Station",
        mode="markers",
        marker_color=figures.BLUE,
    )
    return [bars, dots, _table(worst, "Mean queue (lots) at")]


def _faults(result: Calibration) -> Block:
    if not result.faults:
        return "None was found."
    rows = [[phrases.sentence(f.what)[:-1], f.count, f.treatment, f.example] for f in result.faults]
    return HtmlTable(["Fault", "Count", "Treatment", "Detail"], rows)


def _products(result: Calibration) -> HtmlTable:
    capacity = analyse_capacity(result.fab)
    header = ["Product", "Lots a week", "Raw process time (days)", "Steps"]
    rows = [
        [
            product.name,
            amount(rate),
            amount(capacity.raw_process_hours[product.name] / 24),
            len(product.route),
            sum(step.sampling < 1 for step in product.route),
            sum(step.rework is not None for step in product.route),
            percent(1 - survival(product.route)[0], decimals=1),
            percent(product.mean_yield, decimals=1),
        ]
        for product, rate in zip(result.fab.products, capacity.own_rates, strict=True)
    ]
    return HtmlTable([*header, "Sampled", "With rework", "Lots scrapped", "Yield"], rows)


def _stations(result: Calibration) -> HtmlTable:
    stations = {station.name: station for station in result.fab.stations}
    features = _features(result.fab)
    rows = [
        [
            name,
            stations[name].machines,
            percent(load, decimals=1),
            percent(calendar_availability(stations[name]), decimals=1),
            ", ".join([*features[name], *_stops(stations[name])]),
        ]
        for name, load in result.loads.items()
    ]
    return HtmlTable(["Station", "Machines", "Load", "Availability", "Found"], rows)


def _features(fab: Fab) -> dict[str, dict[str, None]]:
    """By station, what its steps do beyond taking time."""
    found: dict[str, dict[str, None]] = {station.name: {} for station in fab.stations}
    for step in (step for product in fab.products for step in product.route):
        has = {
            "batches": step.batch,
            "cascading": cascades(step),
            "setups": step.setup,
            "dedication": step.dedicate_step,
        }
        found[step.station] |= dict.fromkeys(name for name, value in has.items() if value)
    return found


def _stops(station: Station) -> list[str]:
    has = {
        "failures": station.time_to_failure,
        "maintenance": station.maintenance,
        "closed hours": station.closed,
    }
    return [name for name, value in has.items() if value]
