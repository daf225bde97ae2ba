"""Several replications' totals side by side, so that a short run pays little for Python."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.clock import FOREVER, MINUTE
from fabsim.engine.compiled.engine import CompiledEngine, stream_totals
from fabsim.engine.compiled.sums import LONGEST_IDLE_WAIT
from fabsim.engine.initial_state import InitialState
from fabsim.engine.interface import STATION_SUMS
from fabsim.engine.records import Recording, Replication, StationTotals, StrandedBatch, StreamTotals
from fabsim.engine.run import station_totals
from fabsim.engine.schedule import Schedule
from fabsim.engine.stranded import find_stranded
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_DAY

_COUNTS = ("wip", "releases", "departures", "scrapped", "supply")


@dataclass(frozen=True, eq=False)
class ReplicationBatch:
    """The fields of `Replication` that `simulate` sums up, with a first axis of replications.

    The rows of ``by_stream.histogram`` need only add up to the batch's.
    """

    counts: Recording
    by_stream: StreamTotals
    by_station: StationTotals
    mean_wip: NDArray[np.float64]
    lot_steps: NDArray[np.int64]
    stranded: tuple[tuple[StrandedBatch, ...], ...]


def batch_of(run: Replication) -> ReplicationBatch:
    """A batch of one."""

    def rows(record: Any, names: Collection[str]) -> dict[str, Any]:
        return {n: None if (a := getattr(record, n)) is None else a[None] for n in names}

    return ReplicationBatch(
        Recording(**rows(run, [*_COUNTS, "zone_wip"])),
        StreamTotals(**rows(run.by_stream, vars(run.by_stream))),
        StationTotals(**rows(run.by_station, vars(run.by_station))),
        run.mean_wip[None],
        np.array([run.lot_steps]),
        (run.stranded,),
    )


def joined(batches: Sequence[ReplicationBatch]) -> ReplicationBatch:
    return cast(ReplicationBatch, _joined(batches))


def _joined(parts: Sequence[Any]) -> Any:
    first = parts[0]
    if len(parts) == 1 or first is None:
        return first
    if is_dataclass(first) and not isinstance(first, type):
        names = [field.name for field in fields(first)]
        return type(first)(**{n: _joined([getattr(part, n) for part in parts]) for n in names})
    return sum(parts, ()) if isinstance(first, tuple) else np.concatenate(parts)


def run_compiled(
    fab: Fab,
    initial: InitialState,
    engine: CompiledEngine,
    discarded: Schedule,
    measured: Schedule,
    numbers: range,
) -> ReplicationBatch:
    """What `Run.complete` gives for each of these replications, from one engine."""
    per_week, products = fab.intervals_per_week, len(fab.products)
    cut, end = (per_week * len(schedule.whole) for schedule in (discarded, measured))
    losses = {"scrapped": initial.scraps, "supply": initial.has_supply}
    counts = Recording.zeros(len(numbers), cut + end, products, 0, **losses)
    names = [name for name in _COUNTS if getattr(counts, name) is not None]
    warm_up = engine.leg(initial.warm_up, timed=False)
    legs = [(engine.leg(discarded, timed=False), 0)] if cut else []
    legs.append((engine.leg(measured, timed=True), cut))
    held = {number for number, lot in enumerate(initial.lots) if lot.hold == FOREVER}
    sums = np.zeros((3, len(numbers), len(fab.stations), LONGEST_IDLE_WAIT + 1), np.int64)
    at_zero, early, late = sums
    areas = np.zeros((2, len(numbers), products), np.int64)
    sources, stranded = [], []
    for row, number in enumerate(numbers):
        engine.restart(number)
        warm_up()
        engine.add_sums(at_zero[row])
        for leg, first in legs:
            if first == cut:
                engine.add_sums(early[row])
                areas[0, row], since = engine.wip_areas(), engine.now
                engine.clear_streams()
            counted = leg()
            for name in names:
                part = getattr(counted, name)[0]
                getattr(counts, name)[row, first : first + len(part)] = part
        engine.add_sums(late[row])
        areas[1, row], now = engine.wip_areas(), engine.now
        sources.append(engine.stream_bytes())
        stuck = late[row, :, LONGEST_IDLE_WAIT].max() >= MINUTES_PER_DAY * MINUTE
        stranded.append(find_stranded(fab, engine, now, held) if stuck else ())
    span = now - since
    return ReplicationBatch(
        counts,
        stream_totals(b"".join(sources), engine.histogram[None]),
        station_totals(fab, initial, (late - early)[..., :LONGEST_IDLE_WAIT], span),
        (areas[1] - areas[0]) / span,
        (late - at_zero)[..., STATION_SUMS.index("lot_steps")].sum(axis=1),
        tuple(stranded),
    )
