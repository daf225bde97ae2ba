"""The report of promised dates: the orders at risk, then all orders, then the lots in process."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import plotly.graph_objects as go

from experiments.report import figures, phrases
from experiments.report.page import Block, Fact, HtmlTable, Notice, Section, write_page
from experiments.report.phrases import counted, target
from planning.evaluation.promise_result import (
    LOTS_FILE,
    ORDERS_FILE,
    LotDates,
    OrderDates,
    PromisedDates,
    Promises,
)

Dates = TypeVar("Dates", bound=PromisedDates)

_MAX_ROWS = 3_000
_ORDERS_DRAWN = 25
_AFTERWARDS = {
    "mean": "its mean week, which supplies no order",
    "last": "its last week, which supplies no order",
    "nothing": "nothing",
}


def write_promise_report(
    result: Promises, path: str | Path, *, command: Sequence[object] | None = None
) -> Path:
    """Write the result of `promise_dates` as one HTML page that works offline."""
    opening: list[Block] = [*_facts(result), *(Notice(phrases.sentence(n)) for n in result.notes)]
    sections = [Section("", opening)]
    if result.orders:
        risky: list[Block] = [verdicts(result)[0]]
        if result.at_risk:
            risky += [order_table(result, result.at_risk[:_MAX_ROWS])]
            risky += _rest(result.at_risk, ORDERS_FILE)
        by_date = sorted(result.orders, key=lambda order: _or_last(order.due_days))
        every = [order_table(result, by_date[:_MAX_ROWS]), *_rest(by_date, ORDERS_FILE)]
        sections += [Section("Orders at risk", risky + _lateness(result))]
        sections += [Section("All orders", every)]
    if result.lots:
        table = lot_table(result, worst_first(result.lots)[:_MAX_ROWS])
        blocks = [verdicts(result)[-1], table, *_rest(result.lots, LOTS_FILE)]
        sections.append(Section("Lots in process", blocks))
    sections.append(Section("Inputs and method", [*_method(result), *phrases.repeat(command)]))
    zero = f", from {result.when(0)}" if result.time_zero else ", in days from time zero"
    subtitle = f"Dates that hold with {target(result.confidence)} confidence{zero}"
    return write_page(path, f"Promised dates for {result.fab}", sections, subtitle=subtitle)


def verdicts(result: Promises) -> list[str]:
    """A sentence on the orders, and one on the lots, of those that there are."""
    level, lines = target(result.confidence), []
    for noun, entries in (("order", result.orders), ("lot", result.lots)):
        dated = sum(entry.due_days is not None for entry in entries)
        if dated:
            lines.append(
                f"{noun.capitalize()}s whose due date cannot be promised with {level} confidence: "
                f"{sum(entry.at_risk for entry in entries):,} of {dated:,}."
            )
        elif entries:
            lines.append(f"{counted(len(entries), noun)}, none with a due date.")
    return lines


def worst_first(entries: Sequence[Dates]) -> list[Dates]:
    """Those at risk, the least likely first; then those without a date; then the others by date."""
    return sorted(
        entries,
        key=lambda entry: (
            (0, entry.on_time_chance, entry.due_days)
            if entry.at_risk
            else (1, entry.promise_days is not None, _or_last(entry.median_days))
        ),
    )


def order_table(result: Promises, orders: Sequence[OrderDates]) -> HtmlTable:
    """`orders` as text, for the page and the terminal."""
    header = ["Order", "Product", "Lots", *_date_header(result)]
    rows = [[o.name, o.product, _lots(o.lots), *_date_cells(result, o)] for o in orders]
    if any(order.short_lots for order in orders):
        header += ["Covered", "Lots short"]
        for row, order in zip(rows, orders, strict=True):
            row += [_chance(order.covered_chance), _lots(order.short_lots)]
    return HtmlTable(header, rows)


def lot_table(result: Promises, lots: Sequence[LotDates]) -> HtmlTable:
    """`lots` as text, for the page and the terminal."""
    header = ["Lot", "Product", "Step", *_date_header(result)]
    rows = [[lot.name, lot.product, str(lot.step), *_date_cells(result, lot)] for lot in lots]
    if any(lot.scrap_chance for lot in lots):
        header += ["Scrapped", "Promise unless scrapped"]
        for row, lot in zip(rows, lots, strict=True):
            row += [_chance(lot.scrap_chance), result.when(lot.promise_days_unless_scrapped)]
    if any(lot.hold for lot in lots):
        header.append("Hold")
        for row, lot in zip(rows, lots, strict=True):
            row.append(lot.hold)
    return HtmlTable(header, rows)


def _date_header(result: Promises) -> list[str]:
    return ["Due", "Median", f"Promise ({target(result.confidence)})", "On time"]


def _date_cells(result: Promises, dates: PromisedDates) -> list[str]:
    due = "-" if dates.due_days is None else result.when(dates.due_days)
    out = map(result.when, (dates.median_days, dates.promise_days))
    return [due, *out, _chance(dates.on_time_chance)]


def _chance(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _lots(lots: float) -> str:
    return f"{lots:,.2f}".rstrip("0").rstrip(".")


def _or_last(days: float | None) -> float:
    return math.inf if days is None else days


def _rest(entries: Sequence[object], file: str) -> list[Block]:
    more = len(entries) - _MAX_ROWS
    return [f"{more:,} more are in {file}."] if more > 0 else []


def _facts(result: Promises) -> list[Fact]:
    facts = []
    if orders := result.orders:
        uncovered = sum(order.promise_days is None for order in orders)
        facts += [
            Fact("Orders at risk", f"{len(result.at_risk):,}", f"of {len(orders):,}"),
            Fact("Orders without a date", f"{uncovered:,}", "which supply may not cover"),
        ]
    if lots := result.lots:
        dated = sum(lot.due_days is not None for lot in lots)
        risky = f"{sum(lot.at_risk for lot in lots):,} at risk" if dated else "none with a due date"
        facts.append(Fact("Lots in process", f"{len(lots):,}", risky))
        if lost := sum(lot.scrap_chance for lot in lots):
            facts.append(Fact("Expected scrap", phrases.amount(lost), "of those lots"))
    return facts


def _lateness(result: Promises) -> list[Block]:
    """From the median to the promised date, for the orders that are latest against their due."""
    spans = [
        (order.promise_days - order.due_days, order.median_days - order.due_days, order)
        for order in result.orders
        if order.promise_days is not None
        and order.median_days is not None
        and order.due_days is not None
    ]
    spans = sorted(spans, key=lambda span: span[0])[-_ORDERS_DRAWN:]
    if not spans:
        return []
    figure = figures.new_figure(
        "Orders with a date and the least slack",
        "Lateness (days after the due date)",
        "Order",
        height=130 + 20 * len(spans),
    )
    rows = list(range(len(spans)))  # lines of one order share its name
    for row, (promised, median, _) in enumerate(spans):
        line = go.scatter.Line(color=figures.MUTED, width=1)
        plain = {"mode": "lines", "showlegend": False, "hoverinfo": "skip"}
        figure.add_scatter(x=[median, promised], y=[row, row], line=line, **plain)
    promised_days, median_days, orders = zip(*spans, strict=True)
    for name, days, color, symbol in (
        ("Median", median_days, figures.BLUE, "circle"),
        (f"Promise ({target(result.confidence)})", promised_days, figures.ORANGE, "diamond"),
    ):
        marker = {"color": color, "symbol": symbol, "size": 8}
        figure.add_scatter(
            x=figures.listed(days), y=rows, name=name, mode="markers", marker=marker, hoverinfo="x"
        )
    figure.add_vline(0, line={"color": figures.INK, "width": 1})
    figure.update_yaxes(tickvals=rows, ticktext=[o.name[:30] for o in orders], zeroline=False)
    return [figure]


def _method(result: Promises) -> list[Block]:
    stock = ", ".join(f"{_lots(lots)} of {name}" for name, lots in result.stock.items() if lots)
    settings = [
        ("Plan", f"{phrases.span(result.labels)}; it ends on {result.when(result.plan_end_days)}"),
        ("Planned releases", phrases.RELEASES[result.release]),
        ("Released after the plan", _AFTERWARDS[result.afterwards]),
        ("Stock (lots)", stock or "none"),
        ("Replications", f"{result.replications:,}"),
        ("Seed", str(result.seed)),
    ]
    return [
        HtmlTable(["", ""], settings),
        "A product's orders draw on its stock, its lots in process and its planned lots in the "
        "order of their due dates, after scrap and yield. A future in which an order is never "
        "covered, or a lot is scrapped, counts as late. Each date is promised on its own: that all "
        "of them hold at once is less likely.",
        f"Sampling moves the chance that a promised date holds by about "
        f"{100 * result.confidence_error:.1f} points either way (one standard deviation). The "
        "dates do not allow for errors in the fab file.",
    ]
