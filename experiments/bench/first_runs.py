"""What a new user waits for: whole commands with no compiled code, beside another checkout's."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.bench.measures import Measure
from fabsim.errors import InputError

Log = list[tuple[float, str]]
"""A command's lines on standard error, each with its seconds from the start, and then its end."""

_THIS_CHECKOUT = Path(__file__).parents[2]
_UNITS = {"seconds": 1, "minutes": 60, "hours": 3_600, "days": 86_400}
# By stage: the words before its announced time, the line that begins it, and those that end it.
_STAGES = {
    "campaign": ("replications will take about", "Simulating the campaign.", "Fitting the model."),
    "fit": ("the model (?:will take )?about", "Fitting the model.", "The error on|The search"),
    "search": ("search will take about", "Searching.", "$^"),
}


def check_checkout(folder: Path) -> None:
    if not (folder / "experiments" / "__main__.py").is_file():
        raise InputError(f"{folder}: not a checkout of fabplan; give the folder of a git clone")


def first_run(
    name: str, arguments: Sequence[str], other: Path | None, *, at_most: float, rounds: int = 1
) -> Iterator[Measure]:
    """Time ``fabplan *arguments``, by turns with the `other` checkout, and take the median round.

    Args:
        at_most: The target, in percent of the `other`'s time.
    """
    key, label = f"first_{name}", f"First `{arguments[0]}`"
    checkouts = [_THIS_CHECKOUT, *([other.resolve()] if other else [])]
    turns = [[_cold_run(each, arguments) for each in checkouts] for _ in range(rounds)]
    log, *others = (
        sorted(logs, key=lambda log: log[-1][0])[rounds // 2] for logs in zip(*turns, strict=True)
    )
    yield Measure(f"{key}_seconds", label, log[-1][0], "s")
    for stage, announced, actual in announced_and_actual(log):
        yield Measure(f"{key}_{stage}_announced", f"{label}: {stage}, announced", announced, "s")
        yield Measure(f"{key}_{stage}_seconds", f"{label}: {stage}, actual", actual, "s")
        off = max(announced / actual, actual / announced)
        yield Measure(f"{key}_{stage}_off", f"{label}: {stage}, off by", off, "times", at_most=2)
    if others:
        theirs = others[0][-1][0]
        yield Measure(f"{key}_other_seconds", f"{label} in {other}", theirs, "s")
        share = 100 * log[-1][0] / theirs
        yield Measure(f"{key}_percent", f"{label}, of that time", share, "%", at_most=at_most)


def announced_and_actual(log: Log) -> Iterator[tuple[str, float, float]]:
    """Each stage that was announced, and both its times in seconds, added up over its rounds."""
    text = "\n".join(line for _, line in log)
    for stage, (words, first, last) in _STAGES.items():
        said = re.findall(rf"{words} ([\d,]+) (\w+)", text)
        actual = 0.0
        for number, (began, line) in enumerate(log):
            if line == first:
                ends = (at for at, later in log[number + 1 : -1] if re.match(last, later))
                actual += next(ends, log[-1][0]) - began
        if said and actual:
            yield stage, sum(int(n.replace(",", "")) * _UNITS[unit] for n, unit in said), actual


def _cold_run(checkout: Path, arguments: Sequence[str]) -> Log:
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-P", "-m", "experiments", *arguments]
        if arguments[0] != "simulate":
            command += ["--out", str(Path(scratch, "out"))]
        environment = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": scratch}
        began = time.perf_counter()
        with subprocess.Popen(
            command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as child:
            log = [(time.perf_counter() - began, line.strip()) for line in child.stderr or ()]
        if child.returncode:
            why = log[-1][1] if log else f"status {child.returncode}"
            raise InputError(f"`fabplan {arguments[0]}` failed in {checkout} ({why})")
        return [*log, (time.perf_counter() - began, "")]
