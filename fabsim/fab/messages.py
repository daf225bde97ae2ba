"""Pydantic's findings as one line: where, which value, and the remedy."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from fabsim.errors import InputError, suggest

UNION_TAGS = ("<number>", "<table>")  # pydantic puts them in a fault's path; no file has them
_WHOLE = "use a whole number"
_NUMBER = "use a number, with no unit and no quotes"
_TABLE = "use a table, as in {{ key = value }}"
_REMEDIES = {
    "greater_than": "use a number above {gt:,.13g}",
    "greater_than_equal": "use a number of {ge:,.13g} or more",
    "less_than": "use a number below {lt:,.13g}",
    "less_than_equal": "use a number of {le:,.13g} or less",
    "finite_number": "use a finite number",
    "float_parsing": _NUMBER,
    "float_type": _NUMBER,
    "int_parsing": _WHOLE,
    "int_parsing_size": _WHOLE,
    "int_type": _WHOLE,
    "int_from_float": _WHOLE,
    "bool_parsing": "use true or false",
    "bool_type": "use true or false",
    "string_type": "use a name in quotes",
    "string_too_short": "use a name that is not empty",
    "string_too_long": "use a name of at most {max_length} characters",
    "too_short": "give at least {min_length}",
    "too_long": "give at most {max_length:,}",
    "tuple_type": "use a list; in TOML, each table of a list is headed [[name]], not [name]",
    "model_type": _TABLE,
    "dict_type": _TABLE,
    "extra_forbidden": "it is also given under its other spelling; keep one",
}

_REPR = reprlib.Repr()
_REPR.maxstring = _REPR.maxother = 80
_REPR.maxlevel = _REPR.maxdict = _REPR.maxlist = _REPR.maxtuple = 2


def quoted(value: object) -> str:
    """A user's value, cut short and on one line."""
    try:
        return " ".join(_REPR.repr(value).splitlines())
    except ValueError:  # an integer of thousands of digits
        return "a huge number"


def explain(error: ValidationError, data: object, title: str = "") -> InputError:
    """The first fault that pydantic found in `data`."""
    fault = error.errors()[0]
    kind, value, context = fault["type"], fault["input"], fault.get("ctx", {})
    place = ", ".join(filter(None, (title, _place(fault["loc"], data))))
    if kind == "value_error":
        return InputError(f"{place}: {context['error']}" if place else str(context["error"]))
    if kind == "missing":
        return InputError(f"{place} is missing: add it")
    if kind == "literal_error":
        remedy = suggest(str(value), context["expected"].split("'")[1::2])
    else:
        remedy = _REMEDIES[kind].format(**context) if kind in _REMEDIES else fault["msg"]
    return InputError(f"{place or 'the input'} is {quoted(value)}: {remedy}")


def _place(path: Sequence[int | str], data: Any) -> str:
    """``("station", 1, "process", "mean")`` as ``station 'etch', process.mean``."""
    words = ""
    for key in (key for key in path if key not in UNION_TAGS):
        data = _entry(data, key)
        if isinstance(key, str):
            words += key if not words or words.endswith(", ") else f".{key}"
            continue
        name = _entry(data, "name") or _entry(data, "lot")
        if words.endswith("route"):
            words = f"{words.removesuffix('route')}step {key + 1}, "
        else:
            words = f"{words.removesuffix('s')} {quoted(name) if name else key + 1}, "
    return words.removesuffix(", ")


def _entry(data: Any, key: int | str) -> Any:
    if isinstance(data, Mapping):
        return data.get(key)
    if isinstance(data, list | tuple) and isinstance(key, int) and key < len(data):
        return data[key]
    return None
