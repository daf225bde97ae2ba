"""The Python side of the compiled engine: it owns the memory, and reads results out of it."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.engine.clock import MINUTE, WEEK, engine_tick
from fabsim.engine.compiled import layout
from fabsim.engine.compiled.events import SLOT_BITS
from fabsim.engine.compiled.layout import Tables
from fabsim.engine.compiled.loop import run_task
from fabsim.engine.compiled.memory import Memory
from fabsim.engine.compiled.route_tables import RouteTables
from fabsim.engine.compiled.state_tables import StateTables
from fabsim.engine.compiled.sums import LONGEST_IDLE_WAIT, add_up_stations
from fabsim.engine.initial_state import InitialState
from fabsim.engine.interface import LotInProcess, TraceSink, too_many_lots
from fabsim.engine.records import CYCLE_TIME_BINS, TRACE, Counts, Recording, StreamTotals
from fabsim.engine.schedule import Schedule
from fabsim.engine.zones import step_zones
from fabsim.fab.model import Fab

_TRACE_ROWS = 2**16
_STREAM_COUNTS = ("completed", "timed", "dated", "on_time")
_NO_VALUE = np.array(None)
_UNWANTED: dict[str, Any] = {
    "scrapped": np.empty((0, 0, 0), np.int32),
    "supply": np.empty((0, 0, 0), np.float32),
}


class CompiledFab:
    """A fab at its initial state, from which many replications can start, in any thread."""

    def __init__(
        self,
        fab: Fab,
        routes: RouteTables,
        initial: InitialState,
        planned: Collection[str],
        zones: int,
    ) -> None:
        tables = StateTables(fab, routes, initial, planned)
        self.memory, self.initial = Memory.of(vars(tables)), initial
        self.routes, self.zones, self.intervals_per_week = routes, zones, fab.intervals_per_week
        self.step_zones = np.concatenate([np.append(row, 0) for row in step_zones(fab, zones)])
        gates = np.flatnonzero(tables.stations["has_gates"]).astype(np.int32)
        self.gate_stations = gates[np.argsort(~tables.stations["has_min_runs"][gates])]


class CompiledEngine:
    """An `Engine`, which can also run many replications in one call."""

    def __init__(self, fab: CompiledFab, *, poisson: bool, seed: int, replication: int) -> None:
        self._fab, self._initial = fab, fab.memory
        self._memory = fab.memory.blank()  # the kernel copies the initial state into it
        self._task = task = np.zeros((), layout.TASK)
        task["seed"], task["first"], task["poisson"] = seed, replication, poisson
        task["row"], task["intervals_per_week"] = -1, fab.intervals_per_week
        self.histogram = np.zeros((len(self._table("sources")), CYCLE_TIME_BINS), np.int64)
        self._trace = np.empty(0, TRACE)
        self._process_times = np.empty(len(self._table("machines")) * layout.DRAWN_AHEAD, np.int64)

    def _table(self, name: str) -> NDArray[Any]:
        return self._memory.tables[name]

    @property
    def now(self) -> int:
        initial, weeks = self._fab.initial, int(self._table("head")["week"]) + 1
        return engine_tick(weeks * WEEK, initial.zero, initial.elapsed)

    def advance(self, schedule: Schedule, trace: TraceSink | None) -> Counts:
        return self.record(schedule, trace=trace).row(0)

    def record(
        self,
        schedule: Schedule,
        *,
        replications: int = 1,
        warm_up: Schedule | None = None,
        trace: TraceSink | None = None,
    ) -> Recording:
        """Run the schedule in the present replication, or from the start in each of several."""
        fab, task = self._fab, self._task
        weeks, counted = len(schedule.whole), self._zeros(schedule, replications)
        if warm_up is not None:
            schedule = schedule.after(warm_up)
        first_instant = (weeks - len(schedule.whole)) * fab.intervals_per_week
        task["instant"] = task["first_instant"] = first_instant
        task["week"], task["tracing"] = -1, trace is not None
        while True:
            if trace and len(self._trace) < _TRACE_ROWS + len(self._table("lots")):
                self._trace = np.empty(_TRACE_ROWS + len(self._table("lots")), TRACE)
            answer = run_task(self._tables(schedule, counted))
            if trace and task["traced"]:
                trace(self._trace[: task["traced"]].copy())
                task["traced"] = 0
            if answer == layout.DONE:
                return counted
            if answer == layout.LOTS_FULL:
                self._make_room()

    def restart(self, replication: int) -> None:
        """The next weeks are the first of this replication. `histogram` goes on adding up."""
        self._task["first"], self._task["row"] = replication, -1

    def leg(self, schedule: Schedule, *, timed: bool) -> Callable[[], Recording]:
        """`record`, prepared once for many replications. Each call overwrites the last's counts.

        Args:
            timed: Whether the lots that finish count in `histogram`.
        """
        task, counted = self._task, self._zeros(schedule, 1)
        ignored: dict[str, Any] = {} if timed else {"histogram": np.zeros_like(self.histogram)}
        tables = self._tables(schedule, counted)._replace(**ignored)

        def run() -> Recording:
            nonlocal tables
            task["instant"], task["first_instant"], task["week"] = 0, 0, -1
            while True:
                if tables.memory is not self._memory.words:
                    tables = self._tables(schedule, counted)._replace(**ignored)
                if (answer := run_task(tables)) == layout.DONE:
                    return counted
                if answer == layout.LOTS_FULL:
                    self._make_room()

        return run

    def _zeros(self, schedule: Schedule, replications: int) -> Recording:
        fab, (weeks, products) = self._fab, schedule.whole.shape
        return Recording.zeros(
            replications,
            weeks * fab.intervals_per_week,
            products,
            fab.zones,
            scrapped=fab.initial.scraps,
            supply=fab.initial.has_supply,
        )

    def _tables(self, schedule: Schedule, counted: Recording) -> Tables:
        fab = self._fab
        return Tables(
            **self._memory.tables,
            memory=self._memory.words,
            initial=self._initial.words,
            setups=fab.routes.setups,
            setup_times=fab.routes.setup_times,
            listed=fab.routes.listed,
            transports=fab.routes.transports,
            scrap_chances=fab.routes.scrap_chances,
            gate_stations=fab.gate_stations,
            zones=fab.step_zones,
            process_times=self._process_times,
            scratch=np.empty(layout.DRAWN_AHEAD),
            histogram=self.histogram,
            trace=self._trace,
            task=self._task,
            planned=schedule.planned,
            whole=schedule.whole,
            **{name: _UNWANTED[name] if a is None else a for name, a in vars(counted).items()},
        )

    def _make_room(self) -> None:
        if len(self._table("lots")) - len(self._table("stations")) >= limits.MAX_LOTS_IN_PROCESS:
            raise too_many_lots()
        rows = 2 * len(self._table("lots"))
        self._memory = Memory.of(self._memory.tables, rows)
        self._initial = Memory.of(self._initial.tables, rows)

    def station_sums(self) -> NDArray[np.int64]:
        return self._sums()[:, :LONGEST_IDLE_WAIT]

    def waits_beside_idle_machines(self) -> list[int]:
        return list(self._sums()[:, LONGEST_IDLE_WAIT].tolist())

    def _sums(self) -> NDArray[np.int64]:
        sums = np.zeros((len(self._table("stations")), LONGEST_IDLE_WAIT + 1), np.int64)
        self.add_sums(sums)
        return sums

    def add_sums(self, sums: NDArray[np.int64]) -> None:
        """Fill zeroed `sums`, of shape (stations, `LONGEST_IDLE_WAIT` + 1)."""
        stations, machines, steps, lots = map(
            self._table, ("stations", "machines", "steps", "lots")
        )
        add_up_stations(stations, machines, steps, lots, self.now, sums)

    def wip_areas(self) -> NDArray[np.int64]:
        products = self._table("products")
        areas: NDArray[np.int64] = products["area"] + products["wip"] * np.int64(self.now)
        return areas

    def take_stream_totals(self) -> StreamTotals:
        totals = stream_totals(self.stream_bytes(), self.histogram)
        self.clear_streams()
        self.histogram = np.zeros(self.histogram.shape, np.int64)
        return totals

    def stream_bytes(self) -> bytes:
        """For `stream_totals`. Bytes are far quicker to copy and to join than records."""
        return self._table("sources").tobytes()

    def clear_streams(self) -> None:
        sources = self._table("sources")
        for name in (*_STREAM_COUNTS, "cycle_sum", "cycle_squares"):
            sources[name] = 0
        sources["shortest"], sources["longest"] = np.inf, -np.inf

    def lots(self) -> list[LotInProcess]:
        rows = np.flatnonzero(self._table("lots")["state"] != layout.FREE)
        lots, timers = self._table("lots")[rows], self._table("lot_timers")
        steps, machines = self._table("steps")[lots["step"]], self._table("machines")
        # NONE picks a ring's spare row, which never fails and never works.
        hosts = machines[lots["machine"]]
        leaves = (timers[len(timers) // 2 + rows] >> SLOT_BITS) + hosts["lost"] - lots["lost"]
        remaining = np.where(
            lots["state"] == layout.RUNNING,
            hosts["until"] + hosts["tail"],
            leaves,
        ) - np.maximum(hosts["repaired_at"], self.now)
        columns = [lots["number"], steps["product"], steps["number"] - 1]
        columns += [lots[name] for name in ("wafers", "priority", "released", "due")]
        columns.append(np.where(lots["state"] == layout.WAITING, lots["arrived"], _NO_VALUE))
        columns.append(np.where(lots["state"] >= layout.RUNNING, remaining, _NO_VALUE))
        known = (lots["state"] >= layout.RUNNING) & (lots["machine"] != layout.NONE)
        columns.append(np.where(known, lots["machine"], _NO_VALUE))
        return list(map(LotInProcess, *(column.tolist() for column in columns)))

    def outages_left(self) -> dict[int, int]:
        machines = self._table("machines")
        ends = np.where(
            machines["state"] == layout.DOWN, machines["repaired_at"], machines["until"]
        )
        stopped = np.flatnonzero(np.isin(machines["state"], (layout.DOWN, layout.SERVICED)))
        return dict(zip(stopped.tolist(), (ends[stopped] - self.now).tolist(), strict=True))


def stream_totals(stream_bytes: bytes, histogram: NDArray[np.int64]) -> StreamTotals:
    """Of one replication, or of several if `histogram` has a first axis for them."""
    sources = np.frombuffer(stream_bytes, layout.SOURCE)
    if histogram.ndim > 2:
        sources = sources.reshape(-1, histogram.shape[1])
    return StreamTotals(
        **{name: sources[name].copy() for name in _STREAM_COUNTS},
        **{name: sources[name] / MINUTE for name in ("cycle_sum", "shortest", "longest")},
        cycle_squares=sources["cycle_squares"] / MINUTE**2,
        histogram=histogram,
    )
