"""A benchmark's result, and how time, start-up time and peak memory are measured."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

_ROUNDS = 5
_COMMANDS = {
    "help": (("--help",), 1),
    "check": (("check", "nine-station"), 1),
    "simulate": (("simulate", "nine-station", "--rate", "100", "--weeks", "8"), 3),
}


@dataclass(frozen=True)
class Measure:
    """One figure. `key` names it in JSON; `at_least` or `at_most` is its target, if it has one."""

    key: str
    label: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool | None:
        if self.at_least is not None:
            return self.value >= self.at_least
        return None if self.at_most is None else self.value <= self.at_most


def side_by_side(
    contestants: Mapping[str, Callable[[int], float]],
    *,
    clock: Callable[[], float] = time.process_time,
) -> dict[str, float]:
    """Each contestant's median work per second.

    A contestant takes a seed and returns the work that it did. They take turns, so that a busy
    machine slows all alike, and a first round that pays for compiling is not timed.
    """
    rates: dict[str, list[float]] = {name: [] for name in contestants}
    for seed in range(_ROUNDS + 1):
        for name, contestant in contestants.items():
            began = clock()
            work = contestant(seed)
            rates[name].append(work / (clock() - began))
    return {name: statistics.median(values[1:]) for name, values in rates.items()}


def run_child(module: str, *arguments: object) -> str:
    """Run `module` in a new interpreter and return what it prints."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.decode()


def peak_bytes() -> int:
    """This process's largest resident memory so far."""
    # On Linux, getrusage would also count the peak of the parent that this process forked from.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes on macOS


def start_up() -> Iterator[Measure]:
    """Wall time of whole commands: the median of three runs, after one that may compile."""
    for name, (arguments, target) in _COMMANDS.items():
        seconds = []
        for _ in range(4):
            began = time.perf_counter()
            run_child("experiments", *arguments)
            seconds.append(time.perf_counter() - began)
        label = f"fabplan {' '.join(arguments)}"
        yield Measure(f"{name}_seconds", label, statistics.median(seconds[1:]), "s", at_most=target)
