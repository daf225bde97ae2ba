"""The look that all figures share. Text in a figure is shown as it is, never as markup."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike

INK, MUTED, GRID = "#1c2430", "#5b6675", "#e6e9ee"
# Okabe and Ito's colours, which colour-blind readers can tell apart, and two more.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6f4c9b", "#5b6675")
BLUE, ORANGE, GREEN = COLORS[:3]

_AXIS = {
    "automargin": True,
    "gridcolor": GRID,
    "linecolor": MUTED,
    "zerolinecolor": "#b9c0ca",
    "title": {"standoff": 8, "font": {"color": MUTED}},
    "separatethousands": True,
    "hoverformat": ",.4~r",
}
STYLE = {
    "colorway": COLORS,
    "font": {"family": "system-ui, 'Segoe UI', Roboto, sans-serif", "size": 12, "color": INK},
    "margin": {"l": 10, "r": 14, "t": 10, "b": 10},
    "paper_bgcolor": "white",
    "plot_bgcolor": "white",
    "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "traceorder": "normal"},
    "hoverlabel": {"namelength": 60},
    "xaxis": _AXIS | {"showgrid": False, "zeroline": False, "ticks": "outside", "showline": True},
    "yaxis": _AXIS,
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


def add_line(figure: go.Figure, x: ArrayLike, y: ArrayLike, name: str, **line: Any) -> None:
    """Add a line. `line` holds plotly's settings, such as ``color``, ``dash`` and ``shape``."""
    figure.add_scatter(x=_listed(x), y=_listed(y), name=name, mode="lines", line=line)


def add_band(
    figure: go.Figure, x: ArrayLike, low: ArrayLike, high: ArrayLike, name: str, color: str = BLUE
) -> None:
    """Shade the range from `low` to `high`."""
    edge = {"x": _listed(x), "mode": "lines", "line_width": 0, "name": name, "legendgroup": name}
    shade = {"fillcolor": tint(color, 0.18), "line_color": color}
    figure.add_scatter(y=_listed(low), showlegend=False, **edge, **shade)
    figure.add_scatter(y=_listed(high), fill="tonexty", **edge, **shade)


def _listed(values: ArrayLike) -> Any:
    """Six significant digits are more than a screen shows, and keep pages small."""
    array = np.asarray(values)
    if array.dtype.kind != "f":
        return array.tolist()
    return [float(f"{value:.6g}") for value in array.tolist()]
