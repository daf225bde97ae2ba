"""The backtest report: the promised fill rate against the one reached, and the weeks one by one."""

from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from experiments.report import phrases
from experiments.report.figures import INK, MUTED, add_line, color, weekly_figure
from experiments.report.inputs import inputs_section
from experiments.report.page import Block, Fact, HtmlTable, Section, write_page
from experiments.report.phrases import amount, counted, percent
from planning.feedback.backtest_result import ROUTINE, SUMMARIES, Backtest


def write_backtest_report(
    result: Backtest, path: str | Path, *, command: Sequence[object] | None = None
) -> Path:
    """Write the result of `backtest` as one HTML page that works offline."""
    routine = result.policies[ROUTINE]
    mrp = result.policies["mrp"]
    facts: list[Block] = [
        Fact("Promised fill rate", phrases.target(result.promised_fill_rate)),
        Fact("Reached", _share(*astuple(routine.fill_rate()))),
        Fact(
            "Cost against MRP",
            _share(*astuple(routine.cost_against(mrp))),
            f"MRP reached {_share(mrp.fill_rate().mean)}",
        ),
        Fact("Bullwhip", amount(routine.bullwhip), f"MRP has {amount(mrp.bullwhip)}"),
    ]
    key = (
        "Bullwhip is the variance of weekly starts over that of demand. ± is the half-width of a "
        "95% interval by batch means: how much another stretch of such weeks could differ. Costs "
        "are at the fill rates reached, which are not equal."
    )
    method = (
        f"every week replanned for {counted(result.horizon, 'week')}, with errors estimated from "
        f"the weeks before it; the first {counted(result.run_in, 'week')} not scored. The tables "
        "below show the forecast as it was corrected before the first week"
    )
    rules = HtmlTable(["Policy", "What it does"], [[n, SUMMARIES[n]] for n in result.policies])
    sections = [
        Section("", [*facts, result.verdict, *result.notes, _fill_rates(result), _demand(result)]),
        Section("Scores", [_scores(result), *_by_product(result), key]),
        Section("Week by week", _courses(result)),
        Section("The forecast's errors, in the last week", [_errors(result)]),
        Section("The policies", [rules]),
        inputs_section(result.problem, ("Backtest", method), command),
    ]
    subtitle = phrases.sentence(phrases.span(result.labels[result.run_in :]))[:-1]
    return write_page(path, f"Backtest of {result.problem.fab.name}", sections, subtitle=subtitle)


def _share(share: float, halfwidth: float = np.nan) -> str:
    return percent(share, halfwidth, decimals=1)


def _fill_rates(result: Backtest) -> go.Figure:
    labels = result.labels[result.run_in :]
    figure = weekly_figure("Fill rate so far", phrases.FILL_AXIS, labels)
    for index, (name, replay) in enumerate(result.policies.items()):
        short, demand = (x[result.run_in :].sum(1).cumsum() for x in (replay.short, replay.demand))
        add_line(
            figure, labels, 100 * (1 - short / np.maximum(demand, 1)), name, color=color(index)
        )
    promised = np.full(len(labels), 100 * result.promised_fill_rate)
    add_line(figure, labels, promised, "Promised", color=INK, dash="dash", width=1)
    return figure.update_yaxes(rangemode="normal")


def _demand(result: Backtest) -> go.Figure:
    labels = result.labels
    figure = weekly_figure("Forecast and demand", "Lots a week", labels)
    add_line(figure, labels, result.forecast.sum(1), "As given", color=MUTED, dash="dot")
    add_line(figure, labels, result.corrected.sum(1), "Corrected", color=color(0))
    add_line(figure, labels, result.policies[ROUTINE].demand.sum(1), "Actual", color=INK, width=1)
    return figure


def _scores(result: Backtest) -> HtmlTable:
    mrp, weeks = result.policies["mrp"], len(result.labels) - result.run_in
    rows = [
        [
            name,
            _share(*astuple(replay.fill_rate())),
            amount(replay.total_cost / weeks),
            "" if replay is mrp else _share(*astuple(replay.cost_against(mrp))),
            amount(replay.mean_stock),
            amount(replay.bullwhip),
        ]
        for name, replay in result.policies.items()
    ]
    header = ["Policy", "Fill rate", "Cost a week", "Against mrp", "Mean stock (lots)", "Bullwhip"]
    return HtmlTable(header, rows)


def _by_product(result: Backtest) -> list[Block]:
    products = result.problem.forecast.products
    rows = [
        [name, *(_share(*astuple(replay.fill_rate(column))) for replay in result.policies.values())]
        for column, name in enumerate(products)
    ]
    table = HtmlTable(["Product", *result.policies], rows, "Fill rate by product")
    return [table] if len(products) > 1 else []


def _courses(result: Backtest) -> list[go.Figure]:
    figures = []
    for key, title, axis in (
        ("releases", "Starts", "Lots a week"),
        ("wip", "WIP at each week's end", "WIP (lots)"),
        ("stock", "Stock at each week's end", "Stock less backlog (lots)"),
        ("short", "Demand not met on time", "Lots a week"),
    ):
        figures.append(figure := weekly_figure(title, axis, result.labels))
        for index, (name, replay) in enumerate(result.policies.items()):
            lots = getattr(replay, key).sum(1)
            add_line(figure, result.labels, lots, name, color=color(index))
        # Its stock can dwarf the others', so it waits for a click on its name.
        figure.update_traces(visible="legendonly", selector={"name": "mrp-uncorrected"})
    return figures


def _errors(result: Backtest) -> HtmlTable:
    rows = [[name, phrases.sentence(each.describe())] for name, each in result.errors.items()]
    return HtmlTable(["Product", "What the history shows"], rows)
