"""Terminal output. Results go to standard output, everything else to standard error.

Users' names stay text: markup is never interpreted, and control characters are shown escaped.
"""

import json
import math
import re
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from rich.progress import Progress

_LOG_SECONDS = 2  # at least, between two lines of progress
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


class ProgressBar:
    """A `Progress` callback that shows a bar and the time left; in a log, a line now and then."""

    def __init__(self, bar: "Progress", label: str) -> None:
        self._bar, self._label = bar, label
        self._task = bar.add_task(label, total=None)
        self._counted: tuple[int, int] | None = None
        self._logged = 0, time.monotonic()

    def stage(self, name: str) -> None:
        """Name the work that the next calls count."""
        self._label = name
        self._bar.update(self._task, description=name)
        if self._bar.disable:
            note(f"{name}.")

    def __call__(self, done: int, total: int) -> None:
        if self._counted is None or total != self._counted[1] or done < self._counted[0]:
            self._bar.reset(self._task, total=total, completed=done)  # a new count, at a new speed
            self._logged = 0, time.monotonic()
        self._counted = done, total
        self._bar.update(self._task, completed=done)
        tenths, now = 10 * done // max(total, 1), time.monotonic()
        if self._bar.disable and tenths != self._logged[0] and now > self._logged[1] + _LOG_SECONDS:
            self._logged = tenths, now
            state = self._bar.tasks[0]
            left = f", {state.time_remaining:.0f} s left" if state.time_remaining else ""
            note(f"{self._label}: {state.percentage:.0f}%{left}")


@contextmanager
def progress_bar(label: str) -> Iterator[ProgressBar]:
    """`label` stands until the work names its first stage."""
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
    if bar.disable:
        yield ProgressBar(bar, label)
    else:
        with bar:
            yield ProgressBar(bar, label)
