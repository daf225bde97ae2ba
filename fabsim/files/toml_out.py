"""A fab as TOML that people can read and edit, and that `load_fab` reads back as the same fab."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fabsim.fab.model import Fab

_WIDTH = 100
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufeff]")
_FIRST_KEYS = ("name", "id", "lot", "station")


def fab_text(
    fab: Fab, heading: Sequence[str] = (), comments: Mapping[tuple[str, str], str] | None = None
) -> str:
    """The fab in minutes, without the keys that have their defaults.

    Args:
        heading: Paragraphs of comment for the top of the file.
        comments: One for a table, by its kind and name: ``("station", "etch")``.

    >>> from fabsim import Fab
    >>> oven = {"name": "oven", "process": 30}
    >>> print(fab_text(Fab(name="f", station=[oven], product=[{"name": "A", "route": ["oven"]}])))
    name = "f"
    time_unit = "min"
    <BLANKLINE>
    [[station]]
    name = "oven"
    process = 30
    <BLANKLINE>
    [[product]]
    name = "A"
    route = [{ station = "oven" }]
    <BLANKLINE>
    """
    content = fab.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    content.pop("source_unit", None)
    if "interval" not in fab.model_fields_set:  # so that it follows the times if they are edited
        content.pop("interval", None)
    tables = {key: content.pop(key) for key in list(content) if _holds_tables(key, content[key])}
    lines = [line for paragraph in heading for line in _comment(paragraph)] + [""] * bool(heading)
    lines += _assignments(content | {"time_unit": "min"})
    for kind, value in tables.items():
        for table in value if isinstance(value, list) else [value]:
            note = (comments or {}).get((kind, table.get("name", "")))
            title = f"[[{kind}]]" if isinstance(value, list) else f"[{kind}]"
            lines += ["", *(_comment(note) if note else []), title, *_assignments(table)]
    return "\n".join(lines) + "\n"


def _holds_tables(key: str, value: Any) -> bool:
    return key == "wip" or (isinstance(value, list) and any(isinstance(v, dict) for v in value))


def _comment(text: str) -> list[str]:
    indent = "#   " if text.startswith("- ") else "# "
    plain = _UNPRINTABLE.sub(" ", text)
    return textwrap.wrap(plain, _WIDTH, initial_indent="# ", subsequent_indent=indent) or ["#"]


def _ordered(table: Mapping[str, Any]) -> list[tuple[str, Any]]:
    keys = dict.fromkeys([*(key for key in _FIRST_KEYS if key in table), *table])
    return [(key, table[key]) for key in keys if table[key] is not None]


def _assignments(table: Mapping[str, Any]) -> Iterator[str]:
    for key, value in _ordered(table):
        line = f"{key} = {_inline(value)}"
        if isinstance(value, list) and len(line) > _WIDTH:
            yield from (f"{key} = [", *(f"    {_inline(item)}," for item in value), "]")
        else:
            yield line


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        if value.get("distribution") == "constant":
            return _inline(value["mean"])
        if value.get("distribution") == "exponential":
            value = value | {"std": None}
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in _ordered(value)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, str):  # JSON's escapes are TOML's too
        quoted = json.dumps(value, ensure_ascii=False)
        return _UNPRINTABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", quoted)
    return json.dumps(value).removesuffix(".0")
