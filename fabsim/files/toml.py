"""Fab files in TOML."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fabsim.errors import InputError, suggest, warn
from fabsim.fab.messages import quoted
from fabsim.fab.model import Fab
from fabsim.fab.routes import cascades
from fabsim.fab.schema import MINUTES_IN
from fabsim.files.text import read_text

_UNIT_SPELLINGS = {
    "s": ("s", "sec", "second", "seconds"),
    "min": ("min", "minute", "minutes"),
    "h": ("h", "hr", "hour", "hours"),
    "day": ("d", "day", "days"),
}
_UNITS = {word: unit for unit, words in _UNIT_SPELLINGS.items() for word in words}
MINUTES_PER_UNIT = {word: MINUTES_IN[unit] for word, unit in _UNITS.items()}


def read_toml(path: str | Path) -> dict[str, Any]:
    """Any TOML file's content. A syntax error raises `InputError` and quotes the line."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None


def _hint(text: str, message: str) -> str:
    match = re.search(r"at line (\d+)", message)
    if not match:
        return "; check that every bracket and quote is closed"
    line = text.split("\n")[int(match[1]) - 1].strip()
    if re.search("[“”‘’]", line):
        remedy = 'use straight quotes (")'
    elif re.search(r"=\s*\d+,\d", line):
        remedy = "write numbers with a decimal point and no thousands separator"
    elif re.search("[\xa0\u200b\u202f]", line):
        remedy = "retype its spaces, one of which is not a plain space"
    else:
        remedy = 'write key = 12.5 or key = "text", once for each key'
    return f" in {quoted(line)}; {remedy}"


def read_toml_fab(path: Path) -> Fab:
    """Read a fab file. Its name defaults to the file's, and its unit of time to minutes."""
    content = {"name": path.stem[:200], **read_toml(path)}
    try:
        unit = _pop_time_unit(content)
        scale = {"minutes": MINUTES_IN[unit]}
        fab = Fab.model_validate(content | {"source_unit": unit}, context=scale)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for doubt in _doubts(fab):
        warn(f"{path}: {doubt}")
    return fab


def _pop_time_unit(content: dict[str, Any]) -> str:
    unit = content.pop("time_unit", "min")
    for key in content:
        if suggest(key, ["time_unit"]).startswith("did") or key in ("unit", "units", "source_unit"):
            raise InputError(f"unknown key {quoted(key)}; did you mean 'time_unit'?")
    if str(unit).casefold() not in _UNITS:
        raise InputError(f"time_unit is {quoted(unit)}: use 's', 'min', 'h' or 'day'")
    return _UNITS[unit.casefold()]


def _doubts(fab: Fab) -> Iterator[str]:
    """What is valid, but has no effect and so looks like a slip."""
    steps = [step for product in fab.products for step in product.route]
    visited = {step.station for step in steps}
    if unused := [station.name for station in fab.stations if station.name not in visited]:
        yield f"no route visits {', '.join(map(repr, unused[:10]))}"
    cascading = {step.station for step in steps if cascades(step)}
    for station in fab.stations:
        if (station.slots or station.overlap_setups) and station.name not in cascading:
            yield (
                f"slots and overlap_setups have no effect at {station.name!r}; give its steps a "
                "lot_gap or a wafer_gap"
            )
    states = dict.fromkeys(step.setup for step in steps if step.setup)
    named = [state for row in fab.setups for state in (row.origin, row.target) if state]
    named += [run.setup for station in fab.stations for run in station.min_runs]
    for state in [state for state in dict.fromkeys(named) if state not in states][:10]:
        yield f"no step needs the setup {state!r}; {suggest(state, states)}"
    timed = {row.target for row in fab.setups}
    needed = (step.setup for step in steps if step.setup and step.setup_time is None)
    for state in [state for state in dict.fromkeys(needed) if state not in timed][:10]:
        yield f"the change to setup {state!r} takes no time; give setup_time or a [[setup]]"
    by_date = any({"critical_ratio", "earliest_due_date"} & set(s.dispatch) for s in fab.stations)
    allowances = [product.due_in for product in fab.products] + [s.due_in for s in fab.streams]
    allowances += [lot.due_in for stream in fab.streams for lot in stream.listed]
    if by_date and all(allowance is None for allowance in allowances):
        yield "a station dispatches by due date, but new lots have none; give the products due_in"
