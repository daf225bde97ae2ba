"""Terminal output. Results go to standard output, everything else to standard error.

Users' names stay text: markup is never interpreted, and control characters are shown escaped.
"""

import json
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def _printable(text: str, stream: TextIO) -> str:
    text = _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "") -> None:
    """Print part of the result."""
    print(_printable(text, sys.stdout))


def note(text: str) -> None:
    """Print a remark that is not part of the result."""
    print(_printable(text, sys.stderr), file=sys.stderr, flush=True)


def say_json(result: Mapping[str, Any]) -> None:
    """Print the result as one JSON object. NaN and infinity, which JSON lacks, become null."""
    print(json.dumps(_plain(result), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def say_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: Sequence[int] = ()
) -> None:
    """Print a table. The first column and `text_columns` go left, and the others right."""
    from rich.cells import cell_len

    lines = [
        [_printable(str(cell), sys.stdout).replace("\n", r"\n") for cell in row]
        for row in (header, *rows)
    ]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        left = {0, *(column % len(widths) for column in text_columns)}
        cells = [
            cell + gap if column in left else gap + cell
            for column, (cell, gap) in enumerate(zip(line, gaps, strict=True))
        ]
        print("  ".join(cells).rstrip())


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A `Progress` callback that shows a bar and the time left; in a log, a line each tenth."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.percentage:3.0f}%"),
        TimeRemainingColumn(),
        TextColumn("left"),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
    task = bar.add_task(label, total=None)
    logged = 0

    def advance(done: int, total: int) -> None:
        nonlocal logged
        bar.update(task, completed=done, total=total)
        state = bar.tasks[0]
        tenths = 10 * done // max(total, 1)
        if bar.disable and tenths != logged and (state.elapsed or 0) > 2:
            logged = tenths
            left = f", {state.time_remaining:.0f} s left" if state.time_remaining else ""
            note(f"{label}: {state.percentage:.0f}%{left}")

    if bar.disable:
        yield advance
    else:
        with bar:
            yield advance
