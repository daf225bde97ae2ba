"""This machine's speed as it is now, for the times that are announced. No result depends on it."""

import time
from collections.abc import Callable

import numpy as np

from fabsim.runtime.threads import map_threads

_REFERENCE_SECONDS = 0.047  # of `_sample_work`, on the machine of docs/validation/benchmarks.md


def slowness() -> float:
    """How many times as long as on the reference machine one thread's array work takes here."""
    began = time.perf_counter()
    _sample_work()
    return (time.perf_counter() - began) / _REFERENCE_SECONDS


def _sample_work() -> None:
    values = np.linspace(0, 1, 4_000, dtype=np.float32)
    for _ in range(3_000):
        values = np.tanh(values + 0.5) / (1 + values.cumsum()[-1] / len(values))


def seconds_each(work: Callable[[int], object], jobs: int, *, least: float = 0.15) -> float:
    """The wall time for each call of `work`, while `jobs` threads call it side by side.

    Calls are numbered from 0, and go on for at least `least` seconds. Compile its kernels first.
    """
    calls, began = 0, time.perf_counter()
    while not calls or time.perf_counter() - began < least:
        wave = range(calls, max(2 * calls, jobs))
        calls += len(list(map_threads(work, wave, jobs=jobs)))
    return (time.perf_counter() - began) / calls
