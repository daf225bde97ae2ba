"""Figures and settings in words, the same in every report."""

import math
import shlex
from collections.abc import Sequence

from experiments.report.page import Block, Code

RELEASES = {"even": "spaced evenly over each week", "poisson": "at random times (Poisson)"}
ENDS = {
    False: "the closing WIP and stock are kept fit for the demand that follows",
    True: "open: nothing is asked of the closing WIP and stock",
}
SHORTAGE_AXIS = "Chance of a short delivery (%)"
FILL_AXIS = "Fill rate (% of demand met on time)"
COST_AXIS = "Expected cost (currency units)"
INTERVALS = "± is the half-width of a 95% confidence interval."


def amount(value: float, halfwidth: float = math.nan, *, sign: str = "") -> str:
    """A cost or a count, to at least three digits, with its half-width if that is known."""
    decimals = 0 if abs(value) >= 100 or value == 0 else 1 if abs(value) >= 10 else 2
    return _estimate(value, halfwidth, f",.{decimals}f", sign)


def percent(share: float, halfwidth: float = math.nan, *, decimals: int = 2) -> str:
    return _estimate(share, halfwidth, f".{decimals}%")


def target(fill_rate: float) -> str:
    return f"{100 * fill_rate:g}%"


def points(difference: float, halfwidth: float = math.nan) -> str:
    """A difference of two shares, in percentage points."""
    return _estimate(100 * difference, 100 * halfwidth, ".2f", "+")


def _estimate(value: float, halfwidth: float, form: str, sign: str = "") -> str:
    if not math.isfinite(value):
        return "–"
    shown = f"{value:{sign}z{form}}".replace("-", "−")
    return f"{shown} ± {halfwidth:{form}}" if 0 < halfwidth < math.inf else shown


def counted(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def sentence(note: str) -> str:
    """A warning's text, as a sentence."""
    return note[:1].upper() + note[1:].rstrip(".") + "."


def span(labels: Sequence[str]) -> str:
    return f"week {labels[0]}" if len(labels) == 1 else f"weeks {labels[0]} to {labels[-1]}"


def repeat(command: Sequence[object] | None) -> list[Block]:
    """The command line, quoted so that a POSIX shell takes every name in it as text."""
    if not command:
        return []
    return ["With the same files, this gives the same result:", Code(shlex.join(map(str, command)))]
