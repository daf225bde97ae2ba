"""A week's replanning as one offline page."""

from pathlib import Path

from experiments.report.figures import BLUE, MUTED, add_band, add_line, new_figure
from experiments.report.page import Block, Fact, HtmlTable, Notice, Section, write_page
from experiments.report.replanning_tables import (
    changes_table,
    outlook_table,
    rule_in_words,
    verdict,
)
from planning.feedback.replanning_result import Replanning


def write_replanning_report(result: Replanning, path: str | Path) -> Path:
    """Write this week's starts, what has changed and the outlook to `path`."""
    weeks, weekly = result.plan.labels, result.outlook.weekly
    figures = []
    for title, band in (
        ("Releases", result.release_range),
        ("Net stock at the week's end", weekly.stock),
        ("WIP at the week's end", weekly.wip),
    ):
        figures.append(new_figure(title, "Week", "Lots", xaxis_type="category"))
        add_band(figures[-1], weeks, band.low, band.high, "90% of futures")
        add_line(figures[-1], weeks, band.mean, "mean", color=BLUE)
    demand = result.problem.forecast.mean.sum(1)
    add_line(figures[0], weeks, demand, "demand", color=MUTED, dash="dash")

    decision: list[Block] = [
        *(Fact(f"Start {name}", f"{lots:,} lots") for name, lots in result.starts.items()),
        *map(Notice, result.notes),
        verdict(result)[0],
        rule_in_words(result),
    ]
    changes, outlook = changes_table(result), outlook_table(result)
    sections = [Section("", decision)]
    if result.changes:
        sections.append(Section("Since last week", [HtmlTable(changes[0], changes[1:])]))
    sections.append(Section("Outlook", [HtmlTable(outlook[0], outlook[1:]), *figures]))
    return write_page(
        path, f"Starts for week {weeks[0]}", sections, subtitle=result.problem.fab.name
    )
