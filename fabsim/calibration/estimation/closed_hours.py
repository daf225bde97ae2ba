"""Weekly hours in which no job starts."""

from collections.abc import Iterable

import numpy as np

from fabsim.calibration.history import TOLERANCE, Flags, Floats, Ints
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK

SLOT = 30  # minutes
SLOTS = MINUTES_PER_WEEK // SLOT
ALWAYS_OPEN = np.zeros(SLOTS, bool)
_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MIN_SLOTS = 6
_MIN_EXPECTED = 40  # starts that a closed stretch would have had at the mean rate


def slot_of(times: Floats) -> Ints:
    return ((times + TOLERANCE) // SLOT).astype(np.int64) % SLOTS


def find_closed(starts: Iterable[Floats], weeks: float) -> Flags:
    """The half hours of the week in stretches with under 2% of the mean rate of `starts`."""
    counts = sum((np.bincount(slot_of(part), minlength=SLOTS) for part in starts), np.zeros(SLOTS))
    closed = ALWAYS_OPEN.copy()
    if weeks >= 1.9:
        for slots in stretches(counts <= 0.02 * counts.mean()):
            closed[slots] = len(slots) >= _MIN_SLOTS and len(slots) * counts.mean() >= _MIN_EXPECTED
    return closed


def stretches(closed: Flags) -> list[Ints]:
    """The slots of each run of closed ones, which may go on from Sunday into Monday."""
    slots = np.roll(np.arange(SLOTS), -int(closed.argmin()))
    runs = np.split(slots, np.flatnonzero(np.diff(closed[slots])) + 1)
    return [run for run in runs if closed[run[0]] and len(run) < SLOTS]


def as_text(closed: Flags) -> tuple[str, ...]:
    """As a fab file has them: ``Sat 00:00 - Mon 00:00``."""

    def moment(slot: int) -> str:
        day, minutes = divmod(slot % SLOTS * SLOT, MINUTES_PER_DAY)
        return f"{_DAYS[day]} {minutes // 60:02}:{minutes % 60:02}"

    return tuple(f"{moment(run[0])} - {moment(run[-1] + 1)}" for run in stretches(closed))


def open_time(times: Floats, closed: Flags) -> Floats:
    """`times` on a clock that stops in the closed hours."""
    if not closed.any():
        return times
    opened = np.append(0, np.cumsum(~closed)) * SLOT
    finite = np.isfinite(times)
    weeks, rest = np.divmod(np.where(finite, times, 0), MINUTES_PER_WEEK)
    within = np.interp(rest, np.arange(SLOTS + 1) * SLOT, opened)
    return np.where(finite, weeks * opened[-1] + within, times)
