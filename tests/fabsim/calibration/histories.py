"""Lot histories for tests: simulated, spoilt, or written out by hand."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fabsim import simulate

COLUMNS = ["lot", "product", "step", "station", "machine", "track_in", "track_out"]


def write_history(fab, folder, *, weeks, seed=1):
    """The paths of a history of the fab's own releases, and of its log of states."""
    history, states = folder / "history.parquet", folder / "states.csv"
    simulate(fab, weeks=weeks, replications=1, seed=seed, trace=history, states=states)
    # Only what any MES has: the trace also says when each lot arrived, and which were scrapped.
    pq.write_table(pq.read_table(history, columns=[*COLUMNS, "wafers", "priority"]), history)
    return history, states


def spoil(source, target, share, seed=1):
    """Of `share` of the rows, a fifth each are lost, repeated, reversed, or lack either time."""
    table, random = pq.read_table(source), np.random.default_rng(seed)
    fault = np.where(random.random(len(table)) < share, random.integers(5, size=len(table)), -1)
    start, end = table["track_in"].to_numpy(), table["track_out"].to_numpy()
    for name, own, other, blank in (("track_in", start, end, 3), ("track_out", end, start, 4)):
        times = pa.array(np.where(fault == 2, other, own), mask=fault == blank)
        table = table.set_column(table.column_names.index(name), name, times)
    rows = np.repeat(np.arange(len(table)), np.select([fault == 0, fault == 1], [0, 2], 1))
    pq.write_table(table.take(rows), target)
    return target
