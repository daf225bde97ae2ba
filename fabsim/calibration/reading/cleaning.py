"""Putting a history's rows in order, and finding those that are repeated or badly timed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.calibration.findings import Findings
from fabsim.calibration.history import TOLERANCE, Flags, lot_chunks
from fabsim.calibration.reading.timestamps import HistoryClock
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK

Rows = dict[str, NDArray[Any]]
_SAMPLE = 2**20
_EVENTS_AN_HOUR = 20  # with fewer, an empty hour can be chance


def clean(
    rows: Rows, lot_names: list[str], clock: HistoryClock, findings: Findings
) -> tuple[float, float]:
    """Bring the columns of a `LotHistory` into its form, in place. Returns its start and end."""
    order = np.argsort(rows["lot"], kind="stable").astype(np.int32)
    for name in rows:
        rows[name] = rows[name][order]
    del order
    low, high = _plausible_range(rows)
    latest = max(
        np.max(times, where=times <= high, initial=-np.inf)
        for times in (rows["track_in"], rows["track_out"])
    )
    shift = clock.wall_shift(latest, findings)
    longest = _longest_job(rows, low, high)
    kept, reversed_at = 0, []
    for chunk in list(lot_chunks(rows["lot"])):
        part = _Part({name: values[chunk] for name, values in rows.items()}, lot_names, findings)
        part.drop_distant_times(low, high)
        part.sort()
        part.drop_repeats()
        reversed_at.append(part.mend_times(open_after=latest - longest))
        for name, values in part.rows.items():
            rows[name][kept : kept + len(values)] = values + shift if "track" in name else values
        kept += len(part.rows["lot"])
    for name in rows:
        rows[name] = rows[name][:kept]
    start, end = float(min(rows["track_out"].min(), latest + shift)), float(latest + shift)
    if clock.is_local:
        _find_clock_changes(rows, np.concatenate(reversed_at), (start, end), clock, findings)
    return start, end


def _plausible_range(rows: Rows) -> tuple[float, float]:
    """The times that no long empty stretch cuts off from the bulk of the history."""
    stride = len(rows["lot"]) // _SAMPLE + 1
    times = np.sort(np.fmin(rows["track_in"][::stride], rows["track_out"][::stride]))
    first, last = int(0.05 * len(times)), int(0.95 * (len(times) - 1))
    margin = max(0.1 * (times[last] - times[first]), 2 * MINUTES_PER_WEEK)
    breaks = np.flatnonzero(np.diff(times) > margin)
    low = times[breaks[breaks < first].max(initial=-1) + 1]
    high = times[breaks[breaks >= last].min(initial=len(times) - 1)]
    return low - margin, high + margin


def _longest_job(rows: Rows, low: float, high: float) -> float:
    """How long a lot may well have been on its machine: a day at least."""
    stride = len(rows["lot"]) // _SAMPLE + 1
    start, end = rows["track_in"][::stride], rows["track_out"][::stride]
    spans = np.where((start >= low) & (end <= high), end - start, 0.0)
    return max(float(np.quantile(spans, 0.99)), MINUTES_PER_DAY)


class _Part:
    """The rows of some whole lots."""

    def __init__(self, rows: Rows, lot_names: list[str], findings: Findings) -> None:
        self.rows, self._lot_names, self._findings = rows, lot_names, findings

    def _count(self, kind: str, faulty: Flags) -> None:
        if faulty.any():
            lot = self._lot_names[self.rows["lot"][faulty.argmax()]]
            self._findings.count(kind, faulty.sum(), f"first in lot {lot}")

    def _take(self, rows: NDArray[Any]) -> None:
        self.rows = {name: values[rows] for name, values in self.rows.items()}

    def _follows(self) -> Flags:
        """Whether each row comes after another of its lot."""
        follows: Flags = np.diff(self.rows["lot"], prepend=-1) == 0
        return follows

    def drop_distant_times(self, low: float, high: float) -> None:
        times = self.rows["track_in"], self.rows["track_out"]
        distant = [(time < low) | (time > high) for time in times]
        self._count("distant_times", distant[0] | distant[1])
        for time, where in zip(times, distant, strict=True):
            time[where] = np.nan
        self._take(~np.isnan(np.fmin(*times)))

    def sort(self) -> None:
        times = self.rows["track_in"], self.rows["track_out"]
        first = np.fmin(*times)
        if (self._follows()[1:] & (np.diff(first) <= 0)).any():
            self._take(np.lexsort((np.fmax(*times), first, self.rows["lot"])))

    def drop_repeats(self) -> None:
        """Of neighbouring rows of one lot and step that share a time, keep a complete one."""
        start, end = self.rows["track_in"], self.rows["track_out"]
        same = self._follows() & (np.diff(self.rows["operation"], prepend=-1) == 0)
        first, last = np.fmin(start, end), np.fmax(start, end)
        same &= (first == np.roll(first, 1)) | (last == np.roll(last, 1))
        self._count("repeated_rows", same)
        better = np.flatnonzero(same & (end >= start) & ~np.roll(end >= start, 1))
        for values in self.rows.values():
            values[better - 1] = values[better]
        self._take(~same)

    def mend_times(self, open_after: float) -> NDArray[np.float64]:
        """Mark the rows whose times cannot be used. Returns when the reversed ones start."""
        start, end, machine = (self.rows[name] for name in ("track_in", "track_out", "machine"))
        follows = self._follows()
        end[np.isnan(end) & ~np.roll(follows, -1) & (start >= open_after)] = np.inf
        missing, backwards = np.isnan(start) | np.isnan(end), end < start
        self._count("missing_times", missing)
        self._count("reversed_times", backwards)
        self._count("missing_machines", machine < 0)
        reversed_at: NDArray[np.float64] = start[backwards]
        machine[missing | backwards] = -1
        start[:], end[:] = np.fmin(start, end), np.fmax(start, end)
        self._count("overlapping_rows", follows & (start < np.roll(end, 1) - TOLERANCE))
        return reversed_at


def _find_clock_changes(
    rows: Rows,
    reversed_at: NDArray[np.float64],
    window: tuple[float, float],
    clock: HistoryClock,
    findings: Findings,
) -> None:
    """Clocks change at night: forward leaves an hour empty, and back reverses short jobs."""
    first, hours = int(window[0] // 60), int(window[1] // 60 - window[0] // 60) + 1

    def by_hour(times: NDArray[np.float64]) -> NDArray[np.int64]:
        return np.histogram(times, hours, (60.0 * first, 60.0 * (first + hours)))[0]

    events, backwards = by_hour(rows["track_in"]), by_hour(reversed_at)
    around = np.minimum(np.roll(events, 1), np.roll(events, -1))
    skipped = (events == 0) & (around >= _EVENTS_AN_HOUR)
    repeated = backwards >= 5 + 5 * backwards.mean()
    found = np.flatnonzero((skipped | repeated) & ((first + np.arange(hours)) % 24 < 4))
    if 0 < len(found) <= 2 + hours // (26 * 7 * 24):  # more would be a shift pattern
        labels = ", ".join(clock.label(60.0 * (first + hour)) for hour in found)
        findings.count("clock_changes", len(found), labels)
