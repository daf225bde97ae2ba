"""The look that all figures share. Text in a figure is shown as it is, never as markup."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike

Values: TypeAlias = ArrayLike | Sequence[float | None]

INK, MUTED, GRID = "#1c2430", "#5b6675", "#e6e9ee"
# Okabe and Ito's colours, which colour-blind readers can tell apart, and two more.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6f4c9b", "#5b6675")
BLUE, ORANGE, GREEN = COLORS[:3]

_AXIS = {
    "automargin": True,
    "gridcolor": GRID,
    "linecolor": MUTED,
    "zerolinecolor": "#b9c0ca",
    "title": {"standoff": 8, "font": {"color": MUTED, "size": 12}},
    "separatethousands": True,
    "hoverformat": ",.4~r",
}
STYLE = {
    "colorway": COLORS,
    "font": {"family": "system-ui, 'Segoe UI', Roboto, sans-serif", "size": 12, "color": INK},
    "margin": {"l": 10, "r": 14, "t": 10, "b": 10},
    "paper_bgcolor": "white",
    "plot_bgcolor": "white",
    "legend": {
        "orientation": "h",
        "font": {"size": 11},
        "x": 0,
        "y": 1.01,
        "yanchor": "bottom",
        "traceorder": "normal",
    },
    "hoverlabel": {"namelength": 60},
    "xaxis": _AXIS | {"showgrid": False, "zeroline": False, "ticks": "outside", "showline": True},
    "yaxis": _AXIS | {"ticklabelstandoff": 6},
}


def color(index: int) -> str:
    """The colour of the `index`-th series."""
    return COLORS[index % len(COLORS)]


def tint(shade: str, opacity: float) -> str:
    """A colour given as ``#rrggbb``, made translucent."""
    red, green, blue = bytes.fromhex(shade[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def new_figure(title: str, x: str, y: str, **layout: Any) -> go.Figure:
    """An empty figure. `x` and `y` label the axes, each with its unit: ``"WIP (lots)"``."""
    figure = go.Figure(layout={"template": {}, "title": {"text": title}})
    return figure.update_layout(xaxis_title_text=x, yaxis_title_text=y, **layout)


def weekly_figure(title: str, y: str, labels: Sequence[str]) -> go.Figure:
    """An empty figure with the user's week labels along its horizontal axis."""
    figure = new_figure(title, "Week", y, hovermode="x unified")
    room = 56 // max(*map(len, labels), 4)  # ticks that fit side by side
    figure.update_xaxes(type="category", nticks=max(min(len(labels) + 1, room), 2))
    return figure.update_yaxes(rangemode="tozero")


def add_line(figure: go.Figure, x: Values, y: Values, name: str, **line: Any) -> None:
    """Add a line. `line` holds plotly's settings, such as ``color``, ``dash`` and ``shape``."""
    mode = "lines" if np.size(np.asarray(x)) > 1 else "markers"
    figure.add_scatter(x=listed(x), y=listed(y), name=name, mode=mode, line=line)


def add_band(
    figure: go.Figure, x: Values, low: Values, high: Values, name: str, color: str = BLUE
) -> None:
    """Shade the range from `low` to `high`."""
    edge = {"x": listed(x), "mode": "lines", "line_width": 0, "name": name, "legendgroup": name}
    shade = {"fillcolor": tint(color, 0.18), "line_color": color}
    figure.add_scatter(y=listed(low), showlegend=False, **edge, **shade)
    figure.add_scatter(y=listed(high), fill="tonexty", **edge, **shade)


def mark_target(figure: go.Figure, fill_rate: float) -> None:
    """Draw a line at the target fill rate, on a horizontal axis in percent."""
    figure.add_vline(
        100 * fill_rate,
        line={"color": MUTED, "dash": "dash", "width": 1},
        annotation={"text": f"Target {100 * fill_rate:g}%", "font": {"color": MUTED}},
        annotation_position="top left",
    )


def listed(values: Values) -> list[Any]:
    """Ready for JSON. Six significant digits are more than a screen shows, and keep pages small."""
    array = np.asarray(values)
    if array.dtype.kind != "f":
        return list(array.tolist())
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in array.tolist()]
