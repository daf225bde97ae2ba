"""What the page shows of a scenario: headline figures, the series of its plots, and a report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import plotly.graph_objects as go

from experiments.report import phrases, plan_figures
from experiments.report.figures import GREEN, MUTED, ORANGE, add_line, color, listed, weekly_figure
from experiments.report.inputs import inputs_section
from experiments.report.page import Block, Code, Fact, HtmlTable, Notice, Section
from experiments.report.phrases import amount, counted, percent, points
from experiments.report.plan_figures import View
from experiments.web.scenario import Scenario
from experiments.web.workspace import Paired, Workspace
from planning import Evaluation, PlanningProblem
from planning.problem.release_limits import ReleaseLimits

_STATIONS = 3
_MOST_LOAD = 3.0  # a station without machines has an infinite one


def source_of(evaluation: Evaluation) -> str:
    return "simulator" if evaluation.method == "des" else f"{evaluation.method} metamodel"


def summary(paired: Paired | None) -> dict[str, Any] | None:
    """Cost and fill rate in words, with their differences from the recommended plan's."""
    if paired is None:
        return None
    own, base = paired
    cost, fill = own.mean_cost - base.mean_cost, own.fill_rate - base.fill_rate
    share = f" ({points(cost / base.mean_cost)}%)" if base.mean_cost else ""
    return {
        "source": source_of(own),
        "runs": counted(own.replications, "run"),
        "cost": {
            "number": own.mean_cost,
            "value": amount(own.mean_cost),
            "interval": f"± {amount(own.mean_cost_halfwidth)}",
            "change": amount(cost, sign="+") + share if cost else "",
            "better": cost < 0,
        },
        "fill": {
            "number": own.fill_rate,
            "value": percent(own.fill_rate),
            "interval": f"± {percent(own.fill_rate_halfwidth)}",
            "change": f"{points(fill)} points" if fill else "",
            "better": fill > 0,
        },
    }


def changes_in_words(scenario: Scenario, recommended: Scenario) -> str:
    """How a scenario differs from the recommended one."""
    parts = []
    for name in ("starts", "demand"):
        edits = np.subtract(getattr(scenario, name), getattr(recommended, name))
        if edits.any():
            total = f"{edits.sum():+z,.0f}".replace("-", "−")
            parts.append(f"{name} {total} lots in {counted(edits.any(1).sum(), 'week')}")
    if count := len(set(scenario.calendar) ^ set(recommended.calendar)):
        parts.append(f"{counted(count, 'change')} of capacity")
    if scenario.target != recommended.target:
        parts.append(f"target {scenario.target:g}%")
    return "; ".join(parts)


def answer(workspace: Workspace, scenario: Scenario, product: int | None = None) -> dict[str, Any]:
    """All that the page shows of a scenario. The plots are of one `product`, or of all."""
    paired, notes = workspace.evaluate(scenario)
    problem, recommended = workspace.problem_of(scenario)[0], workspace.recommended
    confirmed = workspace.confirmed.get(scenario.key())
    loads, peak = _loads(workspace, problem, scenario)
    lots, more = np.sum(scenario.starts), np.sum(scenario.starts) - np.sum(recommended.starts)
    return {
        "scenario": scenario.model_dump(mode="json"),
        "quick": summary(paired),
        "confirmed": summary(confirmed),
        "recommended": [
            summary(Paired(paired.recommended, paired.recommended)),
            summary(workspace.confirmed.get(recommended.key())),
        ],
        "target": _target(problem, (confirmed or paired).scenario),
        "starts": {
            "value": counted(lots, "lot"),
            "change": f"{more:+,.6g}".replace("-", "−") if round(more, 6) else "",
        },
        "peak": peak,
        "changes": changes_in_words(scenario, recommended),
        "view": _view(problem, scenario, recommended, paired, confirmed, product) | loads,
        "orders": _orders(workspace, scenario),
        "products": _by_product(paired),
        "notes": [phrases.sentence(note) for note in notes],
    }


def _target(problem: PlanningProblem, evaluation: Evaluation) -> dict[str, Any]:
    service = problem.service(evaluation)
    met = service.mean >= problem.fill_rate
    likely = "likely " * (abs(service.mean - problem.fill_rate) < service.halfwidth)
    lowest = f" (lowest {percent(service.mean)})" * bool(problem.scope)
    outcome = f"{likely}{'met' if met else 'missed'} in the {source_of(evaluation)}{lowest}"
    return {"met": met, "text": f"{problem.scope} {outcome}".strip() * bool(problem.fill_rate)}


def _orders(workspace: Workspace, scenario: Scenario) -> dict[str, Any]:
    """A sentence, the table of those at risk, and their number in this plan and the recommended."""
    orders, risks = workspace.orders, workspace.risks_of(scenario)
    text = "Give a table of order, product, due and qty, and a confirmation shows those at risk."
    if orders is not None:
        text = f"{counted(len(orders.orders), 'order')} from {orders.path.name}. "
        if not risks:
            text += "Confirm the plan to see which are at risk."
        elif scenario.key() == workspace.recommended.key():
            text += risks[0].verdict
        else:
            text += f"{risks[0].verdict} At risk in the recommended plan: {risks[1].count:,}."
    return {
        "text": text,
        "header": risks[0].header if risks else [],
        "rows": risks[0].rows if risks else [],
        "at_risk": [each.count for each in risks],
        "recommended": [each.count for each in workspace.risks_of(workspace.recommended)],
    }


def _by_product(paired: Paired) -> list[list[Any]]:
    """Rows of name and `summary`. A product's figures have the fields of the whole's."""
    if len(paired.scenario.products) == 1:
        return []
    return [
        [name, summary(Paired(*(replace(each, **vars(each.products[name])) for each in paired)))]
        for name in paired.scenario.products
    ]


def _loads(
    workspace: Workspace, problem: PlanningProblem, scenario: Scenario
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The series of the tightest stations, and the highest load of all."""
    now, before = (
        np.minimum(each.limits.by_week(ReleaseLimits.station_loads, starts), _MOST_LOAD)
        for each, starts in (
            (problem, scenario.starts),
            (workspace.problem, workspace.recommended.starts),
        )
    )
    stations, series = problem.limits.stations, dict[str, Any]()
    tightest = np.argsort(-now.mean(0) - now.max(0), kind="stable")[:_STATIONS]
    for rank, station in enumerate(tightest):
        series[f"load{rank}"] = listed(100 * now[:, station].round(3))
        series[f"load{rank}_before"] = listed(100 * before[:, station].round(3))
    week, station = np.unravel_index(now.argmax(), now.shape)
    rise = round(100 * (now[week, station] - before[week, station]))
    return series | {"stations": [stations[each] for each in tightest]}, {
        "value": f"{now.max():.0%}" + " or more" * bool(now.max() == _MOST_LOAD),
        "change": f"{rise:+d} points".replace("-", "−") if rise else "",
        "better": rise < 0,
        "where": f"{stations[station]}, by the starts of week {problem.forecast.labels[week]}",
    }


def _view(
    problem: PlanningProblem,
    scenario: Scenario,
    recommended: Scenario,
    paired: Paired,
    confirmed: Paired | None,
    product: int | None,
) -> View:
    """The series that the report's plots name, and the recommended plan's beside them."""

    def weekly(figures: Evaluation) -> Any:
        parts = list(figures.products.values())
        return figures.weekly if product is None else parts[product].weekly

    def lots(table: Any) -> Any:
        return np.sum(table, 1) if product is None else np.asarray(table)[:, product]

    own, base = map(weekly, paired)
    series = {
        "starts": lots(scenario.starts),
        "starts_before": lots(recommended.starts),
        "demand": lots(problem.forecast.mean),
        "output": own.output,
    }
    for name in ("wip", "stock"):
        series |= {f"{name}_{key}": band for key, band in vars(getattr(own, name)).items()}
        series[f"{name}_before"] = getattr(base, name).mean
        series[f"{name}_model"] = getattr(weekly(confirmed[0]), name).mean if confirmed else ()
    return {key: listed(np.round(values, 2)) for key, values in series.items()}


def plots(labels: Sequence[str], shown: dict[str, Any], source: str) -> list[go.Figure]:
    """The report's plots. A trace's ``meta`` names its series, so that the page can swap it."""

    def line(figure: go.Figure, key: str, name: str, **style: Any) -> None:
        add_line(figure, labels, shown[key], name, **style)
        figure.data[-1].meta = key

    starts = plan_figures.starts(labels, shown)
    starts.update_layout(title_text=f"Starts, demand and output ({source})")
    line(starts, "starts_before", "Recommended", color=ORANGE, dash="dot", shape="hvh")
    bands = []
    for key, title, unit in (
        ("stock", "Finished stock", "Stock less backlog (lots)"),
        ("wip", "WIP", "WIP (lots)"),
    ):
        bands.append(figure := plan_figures.band(labels, shown, key, f"{title} ({source})", unit))
        # The report sets the metamodel beside the simulator, and here it is the other way round.
        figure.data[-1].update(name="Simulator", mode="markers", marker_color=GREEN)
        line(figure, f"{key}_before", "Recommended", color=ORANGE, dash="dot")
    title = "Load on the tightest stations (calculated)"
    load = weekly_figure(title, "Load (% of capacity)", labels)
    for rank, station in enumerate(shown["stations"]):
        line(load, f"load{rank}", station, color=color(rank))
        line(load, f"load{rank}_before", "Recommended", color=color(rank), dash="dot", width=1)
        load.data[-1].showlegend = rank == len(shown["stations"]) - 1
    load.add_hline(100, line={"color": MUTED, "dash": "dash", "width": 1})
    for figure in (bands[1], load):
        figure.update_yaxes(rangemode="normal")  # from 0, the differences would be too small to see
    ticks = min(len(labels) + 1, max(36 // max(*map(len, labels), 4), 2))  # these plots are narrow
    return [figure.update_xaxes(nticks=ticks) for figure in (starts, *bands, load)]


def report_sections(workspace: Workspace, scenario: Scenario, command: str | None) -> list[Section]:
    """A scenario as a report that works offline."""
    shown, problem = answer(workspace, scenario), workspace.problem_of(scenario)[0]
    forecast, quick = problem.forecast, shown["quick"]
    top: list[Block] = [f"Against the recommended plan: {shown['changes'] or 'no change'}."]
    if problem.fill_rate:
        top.append(f"Target of {phrases.target(problem.fill_rate)}: {shown['target']['text']}.")
    for figures in filter(None, (quick, shown["confirmed"])):
        for key, label in (("cost", "Mean cost"), ("fill", "Fill rate")):
            part = figures[key]
            detail = "; ".join(filter(None, (part["interval"], part["change"], figures["runs"])))
            top.append(Fact(f"{label} ({figures['source']})", part["value"], detail))
    if not shown["confirmed"]:
        top.append(Notice("This scenario has not been confirmed in the simulator."))
    top += [*map(Notice, shown["notes"]), *plots(forecast.labels, shown["view"], quick["source"])]
    rows = [[week, *lots] for week, lots in zip(forecast.labels, scenario.starts, strict=True)]
    plan: list[Block] = [HtmlTable(["Week", *forecast.products], rows)]
    inputs = inputs_section(problem, ("Figures", phrases.INTERVALS), None)
    repeat = [Section("To repeat it", [Code(command)])] if command else []
    sections, orders = [Section("", top), Section("Lots to start", plan)], shown["orders"]
    if orders["at_risk"]:
        table = [HtmlTable(orders["header"], orders["rows"])] * bool(orders["rows"])
        sections.append(Section("Orders at risk", [orders["text"], *table]))
    return [*sections, inputs, *repeat]
