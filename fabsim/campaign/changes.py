"""Says in a few words how one fab differs from another."""

from typing import Any

from fabsim.fab.model import Fab

_LABELS = {"name", "wip", "source_unit"}
_NOUNS = {"route": "step"}


def fab_change(old: Fab, new: Fab) -> str | None:
    """The first difference in what shapes the flow of lots, or None. Times are in minutes."""
    if old.fingerprint == new.fingerprint:
        return None
    before, after = (fab.model_dump(by_alias=True, exclude=_LABELS) for fab in (old, new))
    change = _first_change("", before, after)
    return change if new.time_unit == "min" else f"{change}, with any time in minutes"


def _first_change(place: str, old: Any, new: Any) -> str:
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if value != new[key]:
                return _first_change(f"{place} {_NOUNS.get(key, key)}".strip(), value, new[key])
    if isinstance(old, tuple) and isinstance(new, tuple):
        if len(old) != len(new):
            return f"{place} count was {len(old)} and is {len(new)}"
        for number, (before, after) in enumerate(zip(old, new, strict=True), 1):
            if before != after:
                name = before.get("name", number) if isinstance(before, dict) else number
                return _first_change(f"{place} {name!r}", before, after)
    return f"{place} was {_shown(old)} and is {_shown(new)}"


def _shown(value: Any) -> str:
    if value is None or isinstance(value, dict):
        return "not set" if value is None else "set"
    return f"{value:.10g}" if isinstance(value, float) else repr(value)
