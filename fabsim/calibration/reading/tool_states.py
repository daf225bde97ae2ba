"""Reading a log of tool states: when each machine was down or in maintenance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.calibration.findings import Findings, listing
from fabsim.calibration.history import Codes, Flags, Floats, LotHistory
from fabsim.calibration.reading import lot_history
from fabsim.calibration.reading.blocks import LongTable, TableKind
from fabsim.calibration.reading.codes import Codebook, encode_names, encode_pairs
from fabsim.errors import InputError
from fabsim.files.tables.headers import folded, key
from fabsim.sampling import Progress

STATES = TableKind(
    name="log of tool states",
    synonyms={
        "station": lot_history.STATIONS,
        "machine": lot_history.MACHINES,
        "state": "status, tool state, equipment state, e10 state",
        "start": f"time, timestamp, {lot_history.STARTS}",
        "end": lot_history.ENDS,
    },
    required=[("machine",), ("state",), ("start",)],
    example="'station,machine,state,start,end'",
)
_UP, _FAILED, _PLANNED, _UNKNOWN = range(4)
# The states of SEMI E10, and their everyday names.
_WORDS = {
    _UP: "up, busy, idle, setup, productive, prd, standby, sby, running, run, processing, closed",
    _FAILED: "down, failure, failed, repair, breakdown, unscheduled, unscheduled down, "
    "unscheduled downtime, udt",
    _PLANNED: "maintenance, pm, preventive maintenance, scheduled, scheduled down, "
    "scheduled downtime, sdt, engineering, eng, qualification",
}
_MEANINGS = {key(word): state for state, words in _WORDS.items() for word in words.split(",")}


@dataclass(frozen=True, eq=False)
class StateLog:
    """Outages by machine and time. Those of one machine do not overlap.

    Attributes:
        machine: Codes of the history's machines.
        end: Infinite if the outage still lasts.
        planned: Maintenance, as opposed to a failure.
        since, until: The part of the history's window that the log covers.
    """

    machine: Codes
    start: Floats
    end: Floats
    planned: Flags
    since: float
    until: float

    def take(self, chosen: Flags) -> "StateLog":
        columns = ("machine", "start", "end", "planned")
        return replace(self, **{name: getattr(self, name)[chosen] for name in columns})

    def on_clock(self, convert: Callable[[Floats], Floats]) -> "StateLog":
        return replace(self, start=convert(self.start), end=convert(self.end))


NO_STATES = StateLog(np.empty(0, np.int32), np.empty(0), np.empty(0), np.empty(0, bool), 0, 0)


def read_states(
    path: str | Path,
    columns: Mapping[str, str],
    history: LotHistory,
    findings: Findings,
    progress: Progress | None = None,
) -> StateLog:
    """Read the outages of the machines of `history`. Without an end, a state lasts to the next."""
    table = LongTable(path, STATES, columns)
    history.clock.prepare(table, ("start", "end"))
    machine, state, start, end = _read_rows(table, history, findings, progress)
    order = np.lexsort((start, machine))
    machine, state, start, end = machine[order], state[order], start[order], end[order]
    last = np.diff(machine, append=-1) != 0
    following = np.where(last, np.inf, np.roll(start, -1))
    end = np.where(np.isnan(end) & (last | ("end" not in table.header)), following, end)
    stopped = (state == _FAILED) | (state == _PLANNED)
    end = np.where(last | ~np.roll(stopped, -1), end, np.minimum(end, following))
    findings.count("bad_states", (stopped & ~(end > start)).sum())
    inside = (end > history.start) & (start < history.end)
    if len(start) and not inside.any():
        raise InputError(
            f"{table.source}: has no state between {history.clock.label(history.start)} and "
            f"{history.clock.label(history.end)}; export the same weeks as for the history"
        )
    since, until = _covered(start[inside], history, findings)
    log = StateLog(machine, start, end, state == _PLANNED, since, until)
    return log.take(stopped & (end > start) & inside)


def _read_rows(
    table: LongTable, history: LotHistory, findings: Findings, progress: Progress | None
) -> list[NDArray[Any]]:
    """The machine, state, start and end of the rows that matter."""
    stations, machines, states = Codebook[str](), Codebook[str](), Codebook[str]()
    pairs = Codebook[tuple[int, int]]()
    known = _machine_codes(table, history)
    clock, shift = history.clock, history.clock.wall_shift(history.end, Findings())
    parts: list[list[NDArray[Any]]] = [[np.empty(0, np.int32)] * 2 + [np.empty(0)] * 2]
    rows = matched = 0
    for block in table.blocks(findings, progress):
        named = encode_names(machines, block["machine"])
        station = np.full_like(named, stations.code(""))
        if "station" in block:
            station = encode_names(stations, block["station"])
        pair, word = encode_pairs(pairs, station, named), encode_names(states, block["state"])
        at, called = (list(map(folded, book.codes)) for book in (stations, machines))
        found = [known.get((at[s], called[m]), -1) for s, m in pairs.codes]
        machine = np.array([*found, -1], np.int32)[pair]
        meanings = {text: _MEANINGS.get(key(text), _UNKNOWN) for text in states.codes}
        state = np.array([*meanings.values(), _UNKNOWN], np.int32)[word]
        start = clock.read(table, "start", block["start"], findings) + shift
        end = np.full(len(start), np.nan)
        if "end" in block:
            end = clock.read(table, "end", block["end"], findings) + shift
        unknown = listing(text for text, meaning in meanings.items() if meaning == _UNKNOWN)
        findings.count("unknown_states", ((state == _UNKNOWN) & (pair >= 0)).sum(), unknown)
        findings.count("unknown_machines", ((machine < 0) & (pair >= 0)).sum())
        findings.count("bad_states", (np.isnan(start) & (machine >= 0)).sum())
        rows, matched = rows + (pair >= 0).sum(), matched + (machine >= 0).sum()
        kept = (machine >= 0) & ~np.isnan(start) & ((state != _UP) | ("end" not in block))
        parts.append([machine[kept], state[kept], start[kept], end[kept]])
    if rows and not matched:
        raise InputError(
            f"{table.source}: none of its machines ({listing(machines.codes, 3)}) is in the "
            "history; name stations and machines alike in both files"
        )
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _machine_codes(table: LongTable, history: LotHistory) -> dict[tuple[str, str], int]:
    """By station and machine; the station is empty if the log has none."""
    stations = [history.stations[s] * ("station" in table.header) for s in history.machine_station]
    names = list(zip(map(folded, stations), map(folded, history.machine_names), strict=False))
    if len(set(names)) < len(names):
        raise InputError(
            f"{table.source}: no column 'station', and machines of different stations have the "
            "same name; add the column"
        )
    return {name: code for code, name in enumerate(names)}


def _covered(starts: Floats, history: LotHistory, findings: Findings) -> tuple[float, float]:
    """The history's window, less an end of it that is too long to be without outages by chance."""
    since, until = history.start, history.end
    if len(starts) > 1:
        by_chance = max(20 * np.ptp(starts) / len(starts), 0.1 * (until - since))
        since = starts.min() if starts.min() - since > by_chance else since
        until = starts.max() if until - starts.max() > by_chance else until
    if (since, until) != (history.start, history.end):
        label = history.clock.label
        findings.assume(f"The log of states covers only {label(since)} to {label(until)}")
    return float(since), float(until)
