"""The Python side of the compiled engine: it owns the memory, and reads results out of it."""

from collections.abc import Collection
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
        self._histogram = np.zeros((len(self._table("sources")), CYCLE_TIME_BINS), np.int64)
        self._trace = np.empty(0, TRACE)
        self._process_times = np.empty(len(self._table("machines")) * layout.DRAWN_AHEAD, np.int64)

    def _table(self, name: str) -> NDArray[Any]:
        return self._memory.tables[name]

    @property
    def _now(self) -> int:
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
        weeks, products = schedule.whole.shape
        counted = Recording.zeros(
            replications,
            weeks * fab.intervals_per_week,
            products,
            fab.zones,
            scrapped=fab.initial.scraps,
            supply=fab.initial.has_supply,
        )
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
            histogram=self._histogram,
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
        stations, machines, steps, lots = map(
            self._table, ("stations", "machines", "steps", "lots")
        )
        sums = np.zeros((len(stations), LONGEST_IDLE_WAIT + 1), np.int64)
        add_up_stations(stations, machines, steps, lots, self._now, sums)
        return sums

    def wip_areas(self) -> NDArray[np.int64]:
        products = self._table("products")
        areas: NDArray[np.int64] = products["area"] + products["wip"] * np.int64(self._now)
        return areas

    def take_stream_totals(self) -> StreamTotals:
        sources = self._table("sources")
        counts = ["completed", "timed", "dated", "on_time"]
        totals = StreamTotals(
            **{name: sources[name].copy() for name in counts},
            **{name: sources[name] / MINUTE for name in ("cycle_sum", "shortest", "longest")},
            cycle_squares=sources["cycle_squares"] / MINUTE**2,
            histogram=self._histogram,
        )
        for name in (*counts, "cycle_sum", "cycle_squares"):
            sources[name] = 0
        sources["shortest"], sources["longest"] = np.inf, -np.inf
        self._histogram = np.zeros(self._histogram.shape, np.int64)
        return totals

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
        ) - np.maximum(hosts["repaired_at"], self._now)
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
        return dict(zip(stopped.tolist(), (ends[stopped] - self._now).tolist(), strict=True))
