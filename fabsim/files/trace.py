"""A run's records: its lot history as Parquet, written block by block, and its tool states."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fabsim.engine.records import REPAIR_ROW, TRACE
from fabsim.fab.model import Fab
from fabsim.files.atomic import atomic_write
from fabsim.files.csv_out import write_csv
from fabsim.sampling import Start

FORMAT_VERSION = 2  # has all the columns of version 1
_ANY_MONDAY = datetime(2001, 1, 1)


@contextmanager
def trace_writer(
    path: str | Path, fab: Fab, start: Start
) -> Iterator[Callable[[NDArray[Any]], None]]:
    """Gives a function that takes each block of `TRACE` rows."""
    wip, zero = start.wip, _time_zero(start)
    names = {
        "product": _texts(fab.product_names),
        "stream": _texts([*fab.product_names, *(stream.name for stream in fab.streams)]),
        "station": _texts([station.name for station in fab.stations]),
        "wip_lot": _texts([lot.lot for lot in wip.lots] if wip else []),
    }
    metadata = {"format_version": str(FORMAT_VERSION), "fab": fab.name}
    schema = _table(np.empty(0, TRACE), names, zero).schema.with_metadata(metadata)
    with atomic_write(path) as file, pq.ParquetWriter(file, schema, compression="zstd") as writer:
        yield lambda rows: writer.write_table(_table(rows, names, zero))


def write_states(path: str | Path, fab: Fab, start: Start, outages: NDArray[Any]) -> None:
    """Write `Replication.outages`, after the snapshot's own, on the clock of the lot history."""
    down = start.wip.down if start.wip else ()
    rows = [(each.station, each.machine, "down", 0.0, each.remaining) for each in down]
    for kind, station, machine, *span in outages[
        ["lot", "station", "machine", "started", "finished"]
    ].tolist():
        state = "down" if kind == REPAIR_ROW else "maintenance"
        rows.append((fab.stations[station].name, machine, state, span[0], span[1]))
    times = _timestamps(np.array([row[3:] for row in rows]), _time_zero(start)).astype(str)
    cells = ([*row[:3], *span] for row, span in zip(rows, times.tolist(), strict=True))
    write_csv(path, ["station", "machine", "state", "start", "end"], cells)


def _time_zero(start: Start) -> datetime:
    """The snapshot's time if the run's weekdays agree with it, so that closed hours show truly."""
    stand_in = _ANY_MONDAY + timedelta(minutes=start.elapsed)
    time = start.wip.time if start.wip else None
    return time if time and not (time - stand_in) % timedelta(weeks=1) else stand_in


def _timestamps(minutes: NDArray[Any], zero: datetime) -> NDArray[Any]:
    milliseconds = np.rint(minutes * 60_000).astype("timedelta64[ms]")
    return np.asarray(np.datetime64(zero, "ms") + milliseconds)


def _texts(names: Sequence[str]) -> Any:
    return pa.array(names, pa.string())


def _table(rows: NDArray[Any], names: dict[str, Any], zero: datetime) -> Any:
    def column(name: str, unknown: NDArray[np.bool_] | None = None) -> Any:
        return pa.array(np.ascontiguousarray(rows[name]), mask=unknown)

    return pa.table(
        {
            "lot": column("lot"),
            "wip_lot": names["wip_lot"].take(column("lot", rows["lot"] >= len(names["wip_lot"]))),
            "product": names["product"].take(column("product")),
            "stream": names["stream"].take(column("stream")),
            "step": column("step"),
            "station": names["station"].take(column("station")),
            "machine": column("machine", rows["machine"] == 0),
            "last": column("last"),
            **{
                f"{event}_min": column(event, np.isnan(rows[event]))
                for event in ("released", "arrived", "started", "finished")
            },
            "track_in": _timestamps(rows["started"], zero),
            "track_out": _timestamps(rows["finished"], zero),
            **{name: column(name) for name in ("wafers", "priority", "scrapped")},
        }
    )
