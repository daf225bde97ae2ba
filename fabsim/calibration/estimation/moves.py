"""One pass over a history: where its lots begin and end, and how they move between steps."""

from dataclasses import dataclass

import numpy as np

from fabsim.calibration.history import Floats, Ints, LotHistory

PERIODS = 24


@dataclass(frozen=True, eq=False)
class LotMoves:
    """What the lots did up to `until`.

    Attributes:
        origin, target, period, count: How often a lot went from one operation straight to
            another, in each of `PERIODS` equal parts of the window.
        first_row, last_row: Of each lot that has begun.
        visits, first_seen: By operation.
        longest_before, longest_after: By operation, the longest wait for it and after it.
        last_left: By operation, the latest track-out of a lot that then went on.
    """

    history: LotHistory
    until: float
    origin: Ints
    target: Ints
    period: Ints
    count: Ints
    first_row: Ints
    last_row: Ints
    visits: Ints
    first_seen: Floats
    longest_before: Floats
    longest_after: Floats
    last_left: Floats


def period_of(times: Floats, start: float, until: float) -> Ints:
    share = (times - start) / max(until - start, 1.0)
    return (share * PERIODS).clip(0, PERIODS - 1).astype(np.int64)


def count_moves(history: LotHistory, until: float) -> LotMoves:
    size = len(history.step_names)
    keys, counts, first_rows, last_rows = [], [], [], []
    visits, first_seen = np.zeros(size, np.int64), np.full(size, np.inf)
    before, after, last_left = np.zeros(size), np.zeros(size), np.full(size, -np.inf)
    for rows in history.chunks(until):
        operation, track_in = history.operation[rows].astype(np.int64), history.track_in[rows]
        begins = np.diff(history.lot[rows], prepend=-1) != 0
        first_rows.append(rows[begins])
        last_rows.append(rows[np.roll(begins, -1)])
        visits += np.bincount(operation, minlength=size)
        np.minimum.at(first_seen, operation, track_in)
        moved = np.flatnonzero(~begins)
        origin, target = operation[moved - 1], operation[moved]
        left = history.track_out[rows[moved - 1]]
        np.maximum.at(before, target, track_in[moved] - left)
        np.maximum.at(after, origin, track_in[moved] - left)
        np.maximum.at(last_left, origin, left)
        period = period_of(track_in[moved], history.start, until)
        key, count = np.unique((origin * size + target) * PERIODS + period, return_counts=True)
        keys.append(key)
        counts.append(count)
    edge, period = np.divmod(np.concatenate(keys), PERIODS)
    return LotMoves(
        history=history,
        until=until,
        origin=edge // size,
        target=edge % size,
        period=period,
        count=np.concatenate(counts),
        first_row=np.concatenate(first_rows),
        last_row=np.concatenate(last_rows),
        visits=visits,
        first_seen=first_seen,
        longest_before=before,
        longest_after=after,
        last_left=last_left,
    )
