"""The plan report's figures.

A trace's ``meta`` names the series of a `view` that it shows, so that the page can swap in those
of another plan or product.
"""

from collections.abc import Sequence

import numpy as np
import plotly.graph_objects as go

from experiments.report import phrases
from experiments.report.figures import (
    BLUE,
    GREEN,
    INK,
    MUTED,
    ORANGE,
    add_band,
    add_line,
    listed,
    mark_target,
    new_figure,
    tint,
    weekly_figure,
)
from planning.evaluation.result import Evaluation, Weekly
from planning.search.result import Finalist, Optimization

View = dict[str, list[float | None]]


def view(result: Optimization, finalist: Finalist, product: str | None = None) -> View:
    """A plan's series by week, for one product or for all together."""

    def weekly(figures: Evaluation) -> Weekly:
        return figures.weekly if product is None else figures.products[product].weekly

    def of_product(table: np.ndarray, products: Sequence[str]) -> np.ndarray:
        return table.sum(1) if product is None else table[:, products.index(product)]

    forecast, simulated = result.problem.forecast, weekly(finalist.simulated)
    series = {
        "starts": of_product(finalist.plan.lots, finalist.plan.products),
        "demand": of_product(forecast.mean, forecast.products),
        "output": simulated.output,
        "shortage": 100 * np.array(simulated.shortage_chance),
        "load": 100 * np.array(finalist.bottleneck_load),
    }
    for name in ("wip", "stock"):
        series |= {f"{name}_{key}": lots for key, lots in vars(getattr(simulated, name)).items()}
        predicted = finalist.predicted and getattr(weekly(finalist.predicted), name).mean
        series[f"{name}_model"] = predicted or np.full(forecast.weeks, np.nan)
    return {key: listed(np.round(values, 2)) for key, values in series.items()}


def front(result: Optimization) -> go.Figure:
    figure = new_figure(
        "Cost against fill rate: choose a point",
        phrases.FILL_AXIS,
        phrases.COST_AXIS,
        hovermode="closest",
        hoverdistance=30,
    )
    plans = [finalist.simulated for finalist in result.plans]
    services = [result.problem.service(plan) for plan in plans]
    if result.problem.scope:
        figure.update_layout(
            xaxis_title_text=f"Lowest of the fill rates {result.problem.scope} (%)"
        )
    fills, costs = [100 * service.mean for service in services], [plan.mean_cost for plan in plans]
    # The search also finds plans that fill next to nothing, which would squeeze the rest.
    floor = min(fills) - 0.1 * (100 - min(fills))
    near = [(cost, 100 * fill) for cost, fill, _ in result.front if 100 * fill >= floor]
    figure.add_scatter(
        x=listed([fill for _, fill in near]),
        y=listed([cost for cost, _ in near]),
        name="Metamodel",
        showlegend=bool(near),
        mode="markers",
        marker={"color": tint(MUTED, 0.35), "size": 5},
        hoverinfo="skip",
    )
    bars = {"color": tint(BLUE, 0.6), "thickness": 1, "width": 0}
    figure.add_scatter(
        x=listed(fills),
        y=listed(costs),
        error_x={"array": listed([100 * service.halfwidth for service in services]), **bars},
        error_y={"array": listed([plan.mean_cost_halfwidth for plan in plans]), **bars},
        customdata=list(range(1, len(plans) + 1)),
        hovertemplate="Plan %{customdata}<br>%{x:.2f}% filled<br>cost %{y:,.0f}<extra></extra>",
        name="Simulated",
        meta="plans",
        # With the spread as a third objective, the plans do not lie on one curve.
        mode="markers" if result.problem.spread else "markers+lines",
        line={"color": tint(BLUE, 0.4), "width": 1.5},
        marker={"color": BLUE, "size": 9},
    )
    best = result.plans.index(result.best)
    figure.add_scatter(
        x=listed([fills[best]]),
        y=listed([costs[best]]),
        name="Shown",
        meta="chosen",
        mode="markers",
        marker={"color": ORANGE, "size": 18, "symbol": "circle-open", "line": {"width": 2.5}},
        hoverinfo="skip",
    )
    mark_target(figure, result.problem.fill_rate)
    return figure


def starts(labels: Sequence[str], shown: View) -> go.Figure:
    figure = weekly_figure("Starts, forecast demand and mean output", "Lots a week", labels)
    _add_bars(figure, labels, shown, "starts", "Starts", tint(BLUE, 0.55))
    for key, name, shade in (("demand", "Demand", INK), ("output", "Output", GREEN)):
        add_line(figure, labels, shown[key], name, color=shade)
        figure.data[-1].meta = key
    return figure


def band(labels: Sequence[str], shown: View, key: str, title: str, unit: str) -> go.Figure:
    figure = weekly_figure(title, unit, labels)
    add_band(figure, labels, shown[f"{key}_low"], shown[f"{key}_high"], "9 futures in 10")
    add_line(figure, labels, shown[f"{key}_mean"], "Mean", color=BLUE)
    add_line(figure, labels, shown[f"{key}_model"], "Metamodel", color=ORANGE, dash="dot")
    figure.data[-1].showlegend = any(lots is not None for lots in shown[f"{key}_model"])
    for trace, part in zip(figure.data, ("low", "high", "mean", "model"), strict=True):
        trace.meta = f"{key}_{part}"
    return figure


def shortage(labels: Sequence[str], shown: View) -> go.Figure:
    figure = weekly_figure("Chance of a shortage", phrases.SHORTAGE_AXIS, labels)
    _add_bars(figure, labels, shown, "shortage", "Chance (%)", tint(ORANGE, 0.75))
    return figure.update_yaxes(range=[0, 100])


def load(labels: Sequence[str], shown: View, bottleneck: str) -> go.Figure:
    title = f"Load on the bottleneck, {bottleneck}"
    figure = weekly_figure(title, "Load (% of available time)", labels)
    _add_bars(figure, labels, shown, "load", "Load (%)", tint(MUTED, 0.6))
    return figure.add_hline(
        100,
        line={"color": ORANGE, "dash": "dash", "width": 1},
        annotation={"text": "Capacity", "font": {"color": ORANGE}},
    )


def _add_bars(
    figure: go.Figure, labels: Sequence[str], shown: View, key: str, name: str, shade: str
) -> None:
    figure.add_bar(x=list(labels), y=shown[key], name=name, meta=key, marker_color=shade)
