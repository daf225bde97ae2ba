"""Reading a lot history: its columns, and its rows as codes and minutes."""

from array import array
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fabsim import limits
from fabsim.calibration.findings import Findings
from fabsim.calibration.history import Codes, Flags, Floats, LotHistory, lot_chunks
from fabsim.calibration.reading import cleaning
from fabsim.calibration.reading.blocks import LongTable, TableKind
from fabsim.calibration.reading.codes import Codebook, Namebook, encode_names, encode_pairs
from fabsim.calibration.reading.timestamps import HistoryClock, read_numbers
from fabsim.errors import InputError
from fabsim.files.tables.table import shown
from fabsim.sampling import Progress

MAX_LOTS = 2_000_000
MAX_OPERATIONS = 200_000
STATIONS = "tool group, toolgroup, workstation, work center, work centre, equipment group, family"
MACHINES = "machine id, machine no, tool, tool id, equipment, equipment id, eqp, eqp id, resource"
STARTS = "start, start time, start timestamp, started, begin, from"
ENDS = "end, end time, end timestamp, complete timestamp, finish, finished, to"
HISTORY = TableKind(
    name="lot history",
    synonyms={
        "lot": "lot id, lot name, lot no, lot number, case id, case, job, work order",
        "product": "product id, product name, part, part number, device, item",
        "step": "step id, step no, step number, operation, operation no, oper, activity",
        "station": STATIONS,
        "machine": MACHINES,
        "track_in": f"track in time, move in, time in, {STARTS}",
        "track_out": f"track out time, move out, time out, {ENDS}",
        "duration": "activity duration",
        "wafers": "wafer count, wafer qty, qty, quantity, pieces",
        "priority": "prio, lot priority",
        "scrapped": "is scrapped, scrap flag",
    },
    required=[
        ("lot",),
        ("step",),
        ("station", "machine"),
        ("track_in", "duration"),
        ("track_out", "duration"),
        ("track_in", "track_out"),
    ],
    example="'lot,product,step,station,machine,track_in,track_out'",
)
_YES, _NO = ("true", "yes", "y", "x", "1"), ("false", "no", "n", "0", "-")
# The array module grows in place, so the rows are never held twice.
_TYPES = {"lot": "i", "operation": "i", "machine": "i", "track_in": "d", "track_out": "d"}
_TYPES["wafers"] = "f"


def read_history(
    path: str | Path,
    columns: Mapping[str, str],
    clock: HistoryClock,
    findings: Findings,
    progress: Progress | None = None,
) -> LotHistory:
    """Read and clean a history. `columns` gives the user's headers; faults go to `findings`."""
    table = LongTable(path, HISTORY, columns)
    clock.prepare(table, ("track_in", "track_out"))
    collector = _Collector(table, clock, findings)
    for block in table.blocks(findings, progress):
        collector.add(block)
    pa.default_memory_pool().release_unused()
    return collector.history()


class _Collector:
    """Turns blocks into codes and minutes, and keeps the rows that can be used."""

    def __init__(self, table: LongTable, clock: HistoryClock, findings: Findings) -> None:
        self._table, self._clock, self._findings = table, clock, findings
        self._names = {name: Codebook[str]() for name in ("lot", "step", "scrapped")}
        self._names |= {name: Namebook() for name in ("product", "station", "machine", "priority")}
        self._lots, self._steps, self._operations, self._machines = (
            Codebook[tuple[int, int]]() for _ in range(4)
        )
        self._rows: dict[str, array[Any]] = {name: array(code) for name, code in _TYPES.items()}
        self._priority = np.empty(0, np.int32)
        self._scrapped: set[int] = set()
        self._read = 0

    def add(self, block: dict[str, Any]) -> None:
        lot, product, step, station, machine = (
            self._codes(block, name) for name in ("lot", "product", "step", "station", "machine")
        )
        track_in, track_out = self._times(block)
        named = (lot >= 0) & (product >= 0) & (step >= 0) & (station >= 0)
        timed = ~(np.isnan(track_in) & np.isnan(track_out))
        empty = (lot < 0) & (step < 0) & ~timed
        for kind, faulty in (("unnamed_rows", ~named & ~empty), ("untimed_rows", named & ~timed)):
            if faulty.any():
                first = f"first in data row {self._read + faulty.argmax() + 1:,}"
                self._findings.count(kind, faulty.sum(), first)
        self._read += int((~empty).sum())
        kept = named & timed
        step = encode_pairs(self._steps, product[kept], step[kept])
        rows: dict[str, NDArray[Any]] = {
            "lot": encode_pairs(self._lots, lot[kept], product[kept]),
            "operation": encode_pairs(self._operations, step, station[kept]),
            "machine": encode_pairs(self._machines, station[kept], machine[kept]),
            "track_in": track_in[kept],
            "track_out": track_out[kept],
            "wafers": self._wafers(block, len(kept))[kept],
        }
        self._check_sizes()
        for name, values in rows.items():
            self._rows[name].frombytes(values.astype(_TYPES[name]).tobytes())
        new = len(self._lots) - len(self._priority)
        self._priority = np.pad(self._priority, (0, new), constant_values=-1)
        if "priority" in block:
            priority = self._codes(block, "priority")[kept]
            self._priority[rows["lot"][priority >= 0]] = priority[priority >= 0]
        if "scrapped" in block:
            self._scrapped.update(rows["lot"][self._says_scrapped(block)[kept]].tolist())

    def _says_scrapped(self, block: dict[str, Any]) -> Flags:
        codes = self._codes(block, "scrapped")
        words = [word.casefold() for word in self._names["scrapped"].codes]
        if odd := [word for word in words if word not in _YES + _NO]:
            raise InputError(
                f"{self._table.source}, column {shown(self._table.header['scrapped'])}: "
                f"{shown(odd[0])} is neither yes nor no; write true where the whole lot is lost"
            )
        return np.array([*(word in _YES for word in words), False]).take(codes)

    def _codes(self, block: dict[str, Any], name: str) -> Codes:
        if name in block:
            return encode_names(self._names[name], block[name])
        return np.full(len(block["lot"]), self._names[name].code(name), np.int32)

    def _times(self, block: dict[str, Any]) -> tuple[Floats, Floats]:
        def read(name: str) -> Floats:
            return self._clock.read(self._table, name, block[name], self._findings)

        if "track_in" not in block:
            return (end := read("track_out")) - read("duration"), end
        start = read("track_in")
        return start, read("track_out") if "track_out" in block else start + read("duration")

    def _wafers(self, block: dict[str, Any], rows: int) -> Floats:
        if "wafers" not in block:
            return np.zeros(rows)
        wafers = read_numbers(block["wafers"])
        usable = (wafers >= 0) & (wafers <= 1e6)
        self._findings.count("unreadable_wafers", (~usable).sum() - block["wafers"].null_count)
        return np.where(usable, wafers, 0)

    def _check_sizes(self) -> None:
        for what, count, limit in (
            ("lots", len(self._lots), MAX_LOTS),
            ("steps of all products", len(self._operations), MAX_OPERATIONS),
            ("stations", len(self._names["station"]), limits.MAX_STATIONS),
            ("machines", len(self._machines), limits.MAX_MACHINES),
        ):
            if count > limit:
                raise InputError(
                    f"{self._table.source}: has more than {limit:,} {what}, the limit; check "
                    "which columns are read, or export less"
                )

    def history(self) -> LotHistory:
        table, findings = self._table, self._findings
        if not self._rows["lot"]:
            raise InputError(
                f"{table.source}: none of its {self._read:,} rows has a lot, product, step, "
                "station and time; fill those columns in, with times as in 2026-01-26 06:00"
            )
        rows = {name: np.frombuffer(self._rows.pop(name), code) for name, code in _TYPES.items()}
        names = {name: list(book.codes) for name, book in self._names.items()}
        lots, steps, operations, machines = (
            np.array(list(book.codes), np.int32).reshape(-1, 2)
            for book in (self._lots, self._steps, self._operations, self._machines)
        )
        lot_names = [names["lot"][code] for code in lots[:, 0]]
        start, end = cleaning.clean(rows, lot_names, self._clock, findings)
        machine_names = [names["machine"][code] for code in machines[:, 1]]
        stations, of_operation, of_machine = names["station"], operations[:, 1], machines[:, 0]
        if "product" not in table.header:
            findings.assume("The history names no products, so all lots follow one route")
        if "station" not in table.header:
            findings.assume("The history names no stations: machines that share a step form one")
            stations, of_operation, of_machine = _group(rows, len(operations), machine_names)
        return LotHistory(
            source=table.source,
            clock=self._clock,
            **rows,
            lot_names=lot_names,
            lot_product=lots[:, 1],
            lot_priority=self._priority,
            lot_scrapped=np.isin(np.arange(len(lots)), list(self._scrapped)),
            step_names=[names["step"][code] for code in steps[operations[:, 0], 1]],
            operation_product=steps[operations[:, 0], 0],
            operation_station=of_operation,
            machine_names=machine_names if "machine" in table.header else [],
            machine_station=of_machine,
            products=names["product"],
            stations=stations,
            priorities=names["priority"],
            start=start,
            end=end,
            rows_read=self._read,
        )


def _group(
    rows: dict[str, NDArray[Any]], operations: int, machines: list[str]
) -> tuple[list[str], Codes, Codes]:
    """Stations as the connected groups of operations and machines, named after a machine.

    Returns their names, and the station of each operation and of each machine.
    """
    links = set()
    for chunk in lot_chunks(rows["lot"]):
        operation, machine = rows["operation"][chunk].astype(np.int64), rows["machine"][chunk]
        links.update(np.unique((operation * len(machines) + machine)[machine >= 0]).tolist())
    operation, machine = np.divmod(np.array(sorted(links), np.int64), max(len(machines), 1))
    size = operations + len(machines)
    graph = coo_array((np.ones(len(links)), (machine, len(machines) + operation)), (size, size))
    count, group = connected_components(graph, directed=False)
    limits.check_count("the number of groups of machines", count, 1, limits.MAX_STATIONS)
    members: list[list[str]] = [[] for _ in range(count)]
    for name, station in zip(machines, group, strict=False):
        members[station].append(name)
    names = [
        min(names, default=f"station {number}") + " group" * (len(names) > 1)
        for number, names in enumerate(members, 1)
    ]
    return names, group[len(machines) :].astype(np.int32), group[: len(machines)].astype(np.int32)
