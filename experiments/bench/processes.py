"""What only a process of its own can show: start-up time and peak memory."""

import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from experiments.bench.measures import Measure

_COMMANDS = {
    "help": (("--help",), 1),
    "check": (("check", "nine-station"), 1),
    "simulate": (("simulate", "nine-station", "--rate", "100", "--weeks", "8"), 3),
}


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
