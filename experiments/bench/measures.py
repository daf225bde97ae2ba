"""A benchmark's result, and the timing that all benchmarks share."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

_ROUNDS = 5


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
