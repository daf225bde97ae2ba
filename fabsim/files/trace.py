"""A lot trace as Parquet, written block by block as the run goes on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fabsim.engine.records import TRACE
from fabsim.fab.model import Fab
from fabsim.fab.snapshot import Snapshot
from fabsim.files.atomic import atomic_write

FORMAT_VERSION = 1


@contextmanager
def trace_writer(
    path: str | Path, fab: Fab, wip: Snapshot | None
) -> Iterator[Callable[[NDArray[Any]], None]]:
    """Gives a function that takes each block of `TRACE` rows. `wip` names the first lots."""
    names = {
        "product": _texts(fab.product_names),
        "stream": _texts([*fab.product_names, *(stream.name for stream in fab.streams)]),
        "station": _texts([station.name for station in fab.stations]),
        "wip_lot": _texts([lot.lot for lot in wip.lots] if wip else []),
    }
    metadata = {"format_version": str(FORMAT_VERSION), "fab": fab.name}
    schema = _table(np.empty(0, TRACE), names).schema.with_metadata(metadata)
    with atomic_write(path) as file, pq.ParquetWriter(file, schema, compression="zstd") as writer:
        yield lambda rows: writer.write_table(_table(rows, names))


def _texts(names: Sequence[str]) -> Any:
    return pa.array(names, pa.string())


def _table(rows: NDArray[Any], names: dict[str, Any]) -> Any:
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
        }
    )
