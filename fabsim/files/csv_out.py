"""CSV that a spreadsheet shows as it was written, and that our readers read back."""

import codecs
import csv
import io
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from fabsim.files.atomic import atomic_write

# Apostrophes count too, so that a name that really starts with "'=" reads back whole.
_FORMULA = re.compile(r"[\s']*[=+\-@＝＋－＠]")


def guard(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    """Undo `guard`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _cell(value: object) -> str:
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value).lower()
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return repr(float(value) + 0.0).removesuffix(".0") if math.isfinite(value) else ""
    return guard(str(value))


def _line(row: Sequence[object]) -> str:
    cells = [_cell(value) for value in row]
    # Spreadsheets in many countries split at semicolons, which would bare a formula in a name.
    risky = any(re.search("[;\t\r]", cell) for cell in cells)
    line = io.StringIO()
    writer = csv.writer(
        line, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
    )
    writer.writerow(cells)
    return line.getvalue()


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The table as CSV. Numbers keep all their digits; None, NaN and infinity are left empty.

    Text that is not ASCII starts with a byte-order mark, without which Excel garbles it.
    """
    text = _line(header) + "".join(map(_line, rows))
    return text if text.isascii() else codecs.BOM_UTF8.decode() + text


def write_csv(path: str | Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write `csv_text` to `path`, atomically. Pass numbers as numbers, not as text."""
    content = csv_text(header, rows).encode(errors="replace")
    with atomic_write(path) as file:
        file.write(content)
