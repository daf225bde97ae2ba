"""Figures like 7.3, D.1 and D.2 of Li (2015)."""

from collections.abc import Mapping, Sequence

import numpy as np
import plotly.graph_objects as go
from numpy.typing import NDArray

from experiments.report.figures import INK, add_line, color, new_figure
from experiments.studies.li2015_cases import CAPACITY, PRODUCT, START, TABLE_7_2
from fabsim.sampling import Plan, Sampler
from planning.search.result import Optimization

_CHUNK = 500
_MOMENTS = (
    ("Mean WIP", "Mean WIP (lots)"),
    ("Spread of WIP", "Standard deviation (lots)"),
    ("Mean departures", "Mean departures (lots an interval)"),
    ("Spread of departures", "Standard deviation (lots an interval)"),
)


def front_figures(searches: Mapping[int, Optimization]) -> list[go.Figure]:
    """Each scenario's front, with the printed plans at their printed figures."""
    figures = []
    for pair in ((1, 2), (3, 4)):
        figure = new_figure(f"Scenarios {pair[0]} and {pair[1]}", "Mean cost", "Fill rate (%)")
        for index, number in enumerate(pair):
            cost, fill_rate, _ = np.array(searches[number].front).T
            add_line(figure, cost, 100 * fill_rate, f"{number}: front", color=color(index))
            for name, symbol, plans in (
                ("simulated", "circle", searches[number].plans),
                ("printed", "x", [row for row in TABLE_7_2 if row.scenario == number]),
            ):
                figure.add_scatter(
                    x=[plan.mean_cost for plan in plans],
                    y=[100 * plan.fill_rate for plan in plans],
                    name=f"{number}: {name}",
                    mode="markers",
                    marker={"color": color(index), "symbol": symbol, "size": 8},
                )
        figures.append(figure)
    return figures


def validation_plans(intervals_per_week: int) -> dict[str, Plan]:
    """Inputs like those of Figure 7.2: steps with an overload, and a sine from 60% to 90%."""
    steps = CAPACITY * np.array([0.6, 0.85, 0.7, 1.1, 0.55, 0.9, 0.75, 0.5])
    weeks = np.arange(8 * intervals_per_week) / intervals_per_week
    sine = CAPACITY * (0.75 + 0.15 * np.sin(2 * np.pi * weeks / 4)) / intervals_per_week
    return {
        "Figure D.1: steps with an overload": Plan({PRODUCT: steps}),
        "Figure D.2: a sine": Plan({PRODUCT: sine}, periods_per_week=intervals_per_week),
    }


def moment_figures(
    plan: Plan, samplers: Sequence[Sampler], *, seed: int, replications: int
) -> list[go.Figure]:
    """The moments of the samplers' paths over time. The first sampler is the simulator."""
    figures = [new_figure(title, "Time (weeks)", unit) for title, unit in _MOMENTS]
    # Last drawn is on top: the simulator must not vanish under a metamodel's curve.
    for index, sampler in reversed(list(enumerate(samplers))):
        look = {"color": color(index - 1)} if index else {"color": INK, "dash": "dot", "width": 1}
        name = sampler.name if index else "simulator"
        for figure, curve in zip(figures, _moments(sampler, plan, seed, replications), strict=True):
            weeks = np.arange(1, len(curve) + 1) / sampler.intervals_per_week
            add_line(figure, weeks, curve, name, **look)
    return figures


def _moments(sampler: Sampler, plan: Plan, seed: int, count: int) -> list[NDArray[np.float64]]:
    sums = np.zeros((2, 2, plan.weeks * sampler.intervals_per_week))
    for first in range(0, count, _CHUNK):
        size = min(_CHUNK, count - first)
        paths = sampler.sample(plan, START, seed=seed, replications=size, first=first)
        both = np.stack([paths.wip[:, 1:, 0], paths.departures[:, :, 0]]).astype(np.float64)
        sums += both.sum(1), (both**2).sum(1)
    mean, square = sums / count
    std = np.sqrt(np.maximum(square - mean**2, 0))
    return [mean[0], std[0], mean[1], std[1]]
