"""The engines count time in ticks of one millisecond, so that sums and ties are exact."""

MINUTE = 60_000
WEEK = 7 * 24 * 60 * MINUTE
FOREVER = 2**42 - 1  # 139 years: past the longest warm-up and run


def ticks(minutes: float) -> int:
    """A span of time to the nearest tick."""
    return int(min(minutes * MINUTE, FOREVER) + 0.5)


def engine_tick(tick: int, zero: int, elapsed: int) -> int:
    """The engines' clock at `tick` of whole weeks: it skips `elapsed` ticks after time `zero`."""
    return max(tick - elapsed, min(tick, zero))
