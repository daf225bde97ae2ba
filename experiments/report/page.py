"""Sections of text, tables and figures, written as one HTML page that works offline.

All text is shown as it is, in figures too, so users' names need no escaping by the caller.
"""

import html
import json
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

import jinja2
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from experiments.report.figures import STYLE
from fabsim.files.atomic import atomic_write


@dataclass(frozen=True)
class HtmlTable:
    """Cells are text, numbers (shown by `format_number`) or None. Long tables scroll."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""


@dataclass(frozen=True)
class Fact:
    """A headline figure. Neighbouring facts stand side by side."""

    label: str
    value: str
    detail: str = ""


@dataclass(frozen=True)
class Notice:
    """Something that the reader must not miss."""

    text: str


@dataclass(frozen=True)
class Code:
    """Text in a fixed font, such as a command or equations."""

    text: str


Block: TypeAlias = str | HtmlTable | Fact | Notice | Code | go.Figure
"""A string is a paragraph. Neighbouring figures stand two to a row on a wide screen."""


@dataclass(frozen=True)
class Section:
    """A heading, which may be empty, and what stands under it."""

    title: str
    blocks: Sequence[Block]


def write_page(
    path: str | Path, title: str, sections: Sequence[Section], *, subtitle: str = ""
) -> Path:
    """Write the page atomically and return its path."""
    return write_template(path, "page.html", title=title, subtitle=subtitle, sections=sections)


def write_template(path: str | Path, template: str, **values: Any) -> Path:
    """Write a page from a template in the folder ``assets`` that extends ``page.html``."""
    page = page_templates().get_template(template).render(**values)
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
    return Path(path)


def format_number(value: object) -> str:
    """Four significant digits or all the whole ones; a dash for what is missing."""
    if value is None or (isinstance(value, numbers.Real) and not math.isfinite(value)):
        return "–"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    number = float(value) + 0.0
    return f"{number:,.0f}" if abs(number) >= 999.95 else f"{number:.4g}"


def figure_data(figure: go.Figure) -> dict[str, Any]:
    """The figure as the page's script draws it. Its title becomes the caption."""
    content = json.loads(figure.to_json(engine="json"))
    layout = content["layout"]
    layout.pop("template", None)
    caption = layout.pop("title", {}).get("text", "")
    return {"caption": caption, "data": _literal(content["data"]), "layout": _literal(layout)}


def _literal(value: Any) -> Any:
    """Escape the markup that plotly would find in labels. Templates hold no users' text."""
    if isinstance(value, Mapping):
        return {k: v if k.endswith("template") else _literal(v) for k, v in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    if isinstance(value, str):
        return html.escape(value, quote=False).replace("%{", "&#37;{").replace("\n", "<br>")
    return value


def _runs(blocks: Sequence[Block]) -> list[tuple[str, list[Block]]]:
    """Neighbouring blocks of one kind, under the name of that kind."""
    runs: list[tuple[str, list[Block]]] = []
    for block in blocks:
        kind = "Figure" if isinstance(block, go.Figure) else type(block).__name__
        if not runs or runs[-1][0] != kind:
            runs.append((kind, []))
        runs[-1][1].append(block)
    return runs


def _is_text_column(table: HtmlTable, column: int) -> bool:
    cells = [row[column] for row in table.rows if column < len(row)]
    return column == 0 or any(isinstance(cell, str) and cell[:1].isalpha() for cell in cells)


@cache
def page_templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("experiments.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    templates.filters.update(number=format_number, figure_data=figure_data, runs=_runs)
    templates.globals.update(
        plotly_script=get_plotlyjs,
        figure_style=STYLE,
        is_text_column=_is_text_column,
        version=version("fabplan"),
    )
    return templates
