"""Stated limits, well above real use. Input past one is refused at once."""

import math
import numbers

from fabsim.errors import InputError

MAX_FILE_BYTES = 64 * 2**20
MAX_STATIONS = 5_000
MAX_MACHINES = 100_000
MAX_PRODUCTS = 500
MAX_STEPS = 10_000  # of one route
MAX_WEEKS = 5_200
MAX_SEARCH_WEEKS = 104
MAX_INTERVALS_PER_WEEK = 10_080
MAX_REPLICATIONS = 10_000_000
MAX_LOTS_IN_PROCESS = 1_000_000
MAX_LOTS_PER_WEEK = 1_000_000
MAX_SEED = 2**63 - 1


def check_count(name: str, value: int, low: int, high: int) -> int:
    """Return `value` if it is a whole number from `low` to `high`, else raise `InputError`."""
    if not isinstance(value, numbers.Integral) or not low <= value <= high:
        raise InputError(f"{name} is {value}: use a whole number from {low:,} to {high:,}")
    return int(value)


def check_number(name: str, value: float, low: float, high: float) -> float:
    """Return `value` if it is finite and from `low` to `high`, else raise `InputError`."""
    if not (math.isfinite(value) and low <= value <= high):
        span = f"of {low:g} or more" if math.isinf(high) else f"from {low:g} to {high:g}"
        raise InputError(f"{name} is {value}: use a finite number {span}")
    return float(value)
