"""The tables that change during a run, as they stand at tick 0."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.engine import rules
from fabsim.engine.clock import FOREVER, MINUTE, ticks
from fabsim.engine.compiled import layout
from fabsim.engine.compiled.draws import rounded
from fabsim.engine.compiled.events import (
    FIRST_CLOCK_SLOT,
    FIRST_LOT_SLOT,
    MAX_CLOCKS,
    NEVER,
    key_of,
    new_timers,
)
from fabsim.engine.compiled.layout import NO_SETUP, NONE
from fabsim.engine.compiled.route_tables import RouteTables
from fabsim.engine.distributions import NO_TIME, TimeDistribution, distribution_of
from fabsim.engine.initial_state import InitialState
from fabsim.errors import InputError
from fabsim.fab.model import Fab
from fabsim.fab.stations import Station

_KEYS = {
    "priority": layout.PRIORITY,
    "setup": layout.SETUP,
    "fifo": layout.FIFO,
    "critical_ratio": layout.CRITICAL_RATIO,
    "earliest_due_date": layout.DUE_DATE,
}
_CLOCK_FIELDS = ["kind", "owner", "lots", "position", "draws", "due", "every", "distribution"]
_SPARE_LOTS = 200


class StateTables:
    """Builds the first tables of `layout.Tables`. `planned` products' own streams stay silent."""

    def __init__(
        self, fab: Fab, routes: RouteTables, initial: InitialState, planned: Collection[str]
    ) -> None:
        self._fab, self._initial = fab, initial
        self._machines = list(rules.machines_of(fab, initial.calendar.added))
        self._clocks: list[tuple[Any, ...]] = []
        self._clock_times: list[int] = []
        self.steps = routes.steps
        self.products = np.zeros(len(fab.products), layout.PRODUCT)
        self.products["first_step"] = routes.first_steps
        self.products["wafers"] = [product.wafers for product in fab.products]
        yields = [rules.yield_terms(product) for product in fab.products]
        self.products[["yield_mean", "yield_concentration"]] = yields
        self.stations = np.zeros(len(fab.stations), layout.STATION)
        for index, station in enumerate(fab.stations):
            self._describe_station(index, station)
        self.machines = self._machine_table()
        # Clocks that ring at the same tick are served in the order in which they are added here.
        self._add_failure_clocks()
        self._add_maintenance_clocks()
        self.sources = self._source_table(planned, routes.listed)
        for index in np.unique(self.steps["station"][self.steps["max_wait"] < FOREVER]):
            self.stations["clock"][index] = self._add_clock(layout.WAKE_UP, index)
        for time, every, station_index, change, kept in initial.calendar.events:
            self._add_clock(
                layout.CALENDAR, station_index, time, position=kept, due=change, every=every
            )
        self.head = self._head()
        self.clocks = np.zeros(len(self._clocks), layout.CLOCK)
        self.clocks[_CLOCK_FIELDS] = self._clocks
        self.clock_timers = _timers(self._clock_times, FIRST_CLOCK_SLOT)
        self.woken = np.zeros(len(fab.stations) + 1, np.int32)
        self.lots, self.lot_timers = self._lot_table()
        self.notes = np.full((len(self.lots), routes.notes), NONE)
        self.job_timers = self._start_jobs()
        self._link_idle_machines()

    def _describe_station(self, index: int, station: Station) -> None:
        row, steps = self.stations[index], self.steps[self.steps["station"] == index]
        has_setups = (steps["setup"] != NO_SETUP).any()
        keys = [key for key in station.dispatch if has_setups or key != "setup"]
        fixed = [key for key in keys if key not in ("setup", "critical_ratio")]
        if "critical_ratio" in keys:  # the whole queue is searched, so any order will do
            fixed = ["fifo"]
        for field, names in (("keys", keys), ("fixed_keys", fixed)):
            row[field] = sum(_KEYS[name] << 3 * place for place, name in enumerate(names))
        row["by_arrival"] = set(fixed) - {"priority"} == {"fifo"}
        alike = (steps["process"] == steps["process"][:1]) & steps["plain_start"]
        row["one_time"] = (alike & ~steps["per_wafer"] & ~steps["cascades"]).all()
        row["by_ratio"], row["by_setup"] = "critical_ratio" in keys, "setup" in keys
        row["least_setup"] = has_setups and station.wake == "least_setup"
        row["dedicates"] = (steps["dedicated_note"] != NONE).any()
        row["has_min_runs"] = bool(station.min_runs)
        row["has_gates"] = row["has_min_runs"] or steps["needs_partners"].any()
        choosy = has_setups or row["by_ratio"] or row["dedicates"]
        row["quorum"], row["capacity"] = (1, 0) if choosy else _job_sizes(steps)
        row["in_service"] = station.machines
        row["singly"] = -int(row["capacity"] == 1)
        row["clock"], row["fails"] = NONE, station.time_to_failure is not None
        row["time_to_failure"] = distribution_of(station.time_to_failure)
        row["time_to_repair"] = distribution_of(station.time_to_repair)
        row["first_failure"] = distribution_of(station.first_failure or station.time_to_failure)

    def _machine_table(self) -> NDArray[Any]:
        described = [(index, number) for index, _, number in self._machines]
        machines = np.zeros(len(described) + len(self.stations), layout.MACHINE)
        machines[["station", "number"]][: len(described)] = described
        machines["job"], machines["bound_for"], machines["service_at"] = NONE, NONE, np.inf
        self.stations["ring"] = np.arange(len(described), len(machines))
        self.stations["first_machine"] = NONE
        for row, (index, station, number) in reversed(list(enumerate(self._machines))):
            machines["next_in_station"][row] = self.stations["first_machine"][index]
            self.stations["first_machine"][index] = row
            if number > station.machines:
                machines["state"][row], machines["absent"][row] = layout.CLOSED, True
        return machines

    def _add_clock(
        self,
        kind: int,
        owner: int,
        time: int = FOREVER,
        *,
        lots: int = 0,
        position: int = 0,
        draws: int = 0,
        due: float = 0.0,
        every: float = 0.0,
        distribution: TimeDistribution = NO_TIME,
    ) -> int:
        if len(self._clocks) == MAX_CLOCKS:
            raise InputError(
                f"the fab's machines have over {MAX_CLOCKS:,} failure and maintenance schedules "
                "in all, more than the simulator holds: merge some of them"
            )
        self._clocks.append((kind, owner, lots, position, draws, due, every, distribution))
        self._clock_times.append(time)
        return len(self._clocks) - 1

    def _add_failure_clocks(self) -> None:
        for index, (place, station, _) in enumerate(self._machines):
            machine, repair = self.machines[index], self._initial.down.get(index)
            if repair is not None:
                machine["state"] = layout.DOWN
                machine["lost"] = machine["repaired_at"] = repair
                self.stations["down"][place] += repair
                machine["failure_clock"] = self._add_clock(layout.FAILURE, index, repair)
            elif station.time_to_failure:
                machine["failure_clock"] = self._add_clock(layout.FAILURE, index)

    def _add_maintenance_clocks(self) -> None:
        for index, (_, station, number) in enumerate(self._machines):
            machine, plans = self.machines[index], list(enumerate(station.maintenance, 1))
            machine["first_counter"] = len(self._clocks)
            for position, plan in sorted(plans, key=lambda item: item[1].every is not None):
                due = rules.first_maintenance(plan, number, station.machines, self._initial.zero)
                if plan.every is None:
                    machine["counters"] += 1
                    machine["service_at"] = min(machine["service_at"], due)
                self._add_clock(
                    layout.MAINTENANCE,
                    index,
                    FOREVER if plan.every is None else int(due),
                    position=position,
                    due=due,
                    every=plan.every_wafers or ticks(plan.every or 0),
                    distribution=distribution_of(plan.duration),
                )

    def _source_table(self, planned: Collection[str], listed: NDArray[Any]) -> NDArray[Any]:
        fab = self._fab
        sources = np.zeros(len(fab.products) + len(fab.streams), layout.SOURCE)
        sources["product"] = rules.source_products(fab)
        sources["shortest"], sources["longest"] = np.inf, -np.inf
        sources["listed"], first_listed = NONE, 0
        streams = [*[None] * len(fab.products), *fab.streams]
        for index, (row, stream) in enumerate(zip(sources, streams, strict=True)):
            terms = rules.lot_terms(fab.products[row["product"]], stream)
            row["wafers"], row["priority"], row["due_in"] = terms
            if stream is None:
                row["serial"] = rules.WARM_UP_POSITION
                row["clock"] = self._add_clock(
                    layout.PLAN, index, lots=1, draws=rules.WARM_UP_POSITION
                )
                continue
            start, count = stream.start * MINUTE, NEVER if stream.count is None else stream.count
            if stream.listed:
                row["listed"], count = first_listed, len(stream.listed)
                start, first_listed = listed["at"][first_listed], first_listed + count
            row["left"] = 0 if stream.product in planned else count
            time = self._initial.zero + rounded(start) if row["left"] else FOREVER
            row["clock"] = self._add_clock(
                layout.STREAM,
                index,
                time,
                lots=stream.lots,
                due=start,
                distribution=distribution_of(stream.gap),
            )
        return sources

    def _head(self) -> NDArray[Any]:
        head, lots = np.zeros((), layout.HEAD), len(self._initial.lots)
        head["week"], head["interval"] = -1, self._fab.intervals_per_week
        head["warm_up_weeks"] = len(self._initial.warm_up.whole)
        head["elapsed"] = self._initial.elapsed
        head["lots_made"] = head["lots_in_process"] = lots
        head["rows_used"], head["free_row"] = len(self.stations) + lots, NONE
        head["wake_up_clock"] = self._add_clock(layout.WAKE_UP, NONE)
        head["has_min_runs"] = self.stations["has_min_runs"].any()
        return head

    def _lot_table(self) -> tuple[NDArray[Any], NDArray[np.int64]]:
        """The lots and their timers. A waiting lot arrives when its hold ends."""
        given, rings = self._initial.lots, len(self.stations)
        rows = 1 << (rings + len(given) * 21 // 20 + _SPARE_LOTS).bit_length()
        lots = np.zeros(min(rows, FIRST_CLOCK_SLOT - FIRST_LOT_SLOT), layout.LOT)
        lots["next"][:rings] = lots["previous"][:rings] = np.arange(rings)
        lots["arrived"][:rings], lots["priority"][:rings] = -1, np.iinfo(np.int32).max
        initial = lots[rings : rings + len(given)]
        for field in ("step", "wafers", "priority", "released", "due"):
            initial[field] = [getattr(lot, field) for lot in given]
        initial["source"] = [lot.product for lot in given]
        initial["step"] += self.products["first_step"][initial["source"]]
        initial["number"], initial["machine"] = np.arange(len(given)), NONE
        initial["held_for_good"] = [lot.hold == FOREVER for lot in given]
        waits = [lot.remaining is None for lot in given]
        initial["state"] = np.where(waits, layout.TRAVELLING, layout.LEAVING)
        self.products["wip"] = np.bincount(initial["source"], minlength=len(self.products))
        times = [FOREVER] * rings + [lot.remaining or lot.hold for lot in given]
        for job in self._initial.jobs.values():
            for number in job.lots:
                times[rings + number] = FOREVER
        return lots, _timers(times, FIRST_LOT_SLOT, len(lots))

    def _start_jobs(self) -> NDArray[np.int64]:
        times = [FOREVER] * (len(self.machines) - len(self.stations))
        for index, job in self._initial.jobs.items():
            machine = self.machines[index]
            for number in job.lots:
                lot = self.lots[len(self.stations) + number]
                lot["state"], lot["machine"], lot["next"] = layout.RUNNING, index, machine["job"]
                machine["job"] = len(self.stations) + number
                machine["setup"] = self.steps["setup"][lot["step"]]
            if machine["state"] == layout.IDLE:
                machine["state"] = layout.BUSY
            times[index] = machine["until"] = int(machine["lost"]) + job.busy
            machine["work"], machine["tail"] = job.busy, job.tail
            machine["empty_at"] = times[index] + job.tail
            self.stations["busy"][machine["station"]] += job.busy
        return _timers(times, 0)

    def _link_idle_machines(self) -> None:
        machines, first = self.machines, rules.first_machines(self._fab)
        for row, station in zip(self.stations, self._fab.stations, strict=True):
            own = first[station.name] + np.arange(station.machines)
            ring = np.append(own[machines["state"][own] == layout.IDLE], row["ring"])
            machines["next"][ring], machines["previous"][ring] = np.roll(ring, -1), np.roll(ring, 1)
            row["idle"] = len(ring) - 1


def _job_sizes(steps: NDArray[Any]) -> tuple[int, int]:
    """A station's `quorum` and `capacity`, if only its steps' batches could make it choose."""
    if not steps["batched"].any():
        return 1, 1
    limits = steps[["group", "batch_min", "batch_max"]]
    if (limits != limits[0]).any() or (steps["by_wafers"] | (steps["max_wait"] < FOREVER)).any():
        return 1, 0
    return steps["batch_min"][0], steps["batch_max"][0]


def _timers(times: list[int], first_slot: int, size: int = 0) -> NDArray[np.int64]:
    keys = [key_of(time, slot) for slot, time in enumerate(times, first_slot)]
    return new_timers(max(size, len(keys)), np.array(keys))
