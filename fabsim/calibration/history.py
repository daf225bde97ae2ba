"""A lot history in memory: 32 bytes a row, sorted by lot and then by time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fabsim.calibration.reading.timestamps import HistoryClock

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Codes = NDArray[np.int32]
Flags = NDArray[np.bool_]

TOLERANCE = 0.02  # minutes; times this close are the same instant
_CHUNK_ROWS = 2**19


@dataclass(frozen=True, eq=False, kw_only=True)
class LotHistory:
    """One row for each step that a lot did. Times are minutes on `clock`.

    An operation is one step of one product at one station.

    Attributes:
        lot, operation, machine: Each row's codes. `machine` is -1 if the row shows that the step
            was done, but not reliably when or where.
        track_out: Infinite while the lot is still on its machine.
        wafers: At track-out; 0 if unknown.
        lot_names, lot_product, lot_priority: By lot. A name that goes on as another product is
            another lot. The priority is a code of `priorities`, or -1.
        lot_scrapped: By lot, whether a row says that it was scrapped.
        step_names, operation_product, operation_station: By operation.
        machine_names, machine_station: By machine.
        start, end: The window that the history covers.
        rows_read: Of the file, those left out included.
    """

    source: str
    clock: HistoryClock
    lot: Codes
    operation: Codes
    machine: Codes
    track_in: Floats
    track_out: Floats
    wafers: NDArray[np.float32]
    lot_names: list[str]
    lot_product: Codes
    lot_priority: Codes
    lot_scrapped: Flags
    step_names: list[str]
    operation_product: Codes
    operation_station: Codes
    machine_names: list[str]
    machine_station: Codes
    products: list[str]
    stations: list[str]
    priorities: list[str]
    start: float
    end: float
    rows_read: int

    def chunks(self, until: float) -> Iterator[Ints]:
        """The numbers of the rows that began by `until`, some whole lots at a time."""
        for rows in lot_chunks(self.lot):
            if len(begun := np.flatnonzero(self.track_in[rows] <= until)):
                yield begun + rows.start

    def moves(self, until: float) -> Iterator[Ints]:
        """Likewise the rows that follow another of their lot: row r follows row r - 1."""
        for rows in self.chunks(until):
            yield rows[1:][self.lot[rows[1:]] == self.lot[rows[:-1]]]

    @cached_property
    def station_rows(self) -> list[Codes]:
        """The numbers of each station's rows."""
        parts: list[list[Codes]] = [[] for _ in self.stations]
        for rows in lot_chunks(self.lot):
            station = self.operation_station[self.operation[rows]].astype(np.int16)
            order = (np.argsort(station, kind="stable") + rows.start).astype(np.int32)
            ends = np.cumsum(np.bincount(station, minlength=len(parts)))
            for part, piece in zip(parts, np.split(order, ends[:-1]), strict=True):
                part.append(piece)
        return [np.concatenate(part) for part in parts]

    def describe(self, operation: int) -> str:
        """An operation as messages name it."""
        product = self.products[self.operation_product[operation]]
        return f"step {self.step_names[operation]} of {product}"


def lot_chunks(lot: Codes) -> Iterator[slice]:
    """Stretches of the sorted `lot` that cut no lot in two, to keep temporary arrays small."""
    cuts = np.unique(np.searchsorted(lot, lot[::_CHUNK_ROWS])).tolist()
    return (slice(first, last) for first, last in pairwise([*cuts, len(lot)]))
