"""The whole fab in SimPy: it wires the parts together, and keeps the books."""

import itertools
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import simpy
from numpy.typing import NDArray

from fabsim import limits
from fabsim.engine import rules
from fabsim.engine.clock import MINUTE, WEEK, engine_tick
from fabsim.engine.distributions import (
    SetupDuration,
    TimeDistribution,
    distribution_of,
    setup_duration,
)
from fabsim.engine.initial_state import InitialState
from fabsim.engine.interface import STATION_SUMS, LotInProcess, TraceSink, too_many_lots
from fabsim.engine.readable.forced_starts import ForcedStarts
from fabsim.engine.readable.lot import Lot
from fabsim.engine.readable.machine import Job, MachineProcess
from fabsim.engine.readable.ranking import Rule
from fabsim.engine.readable.route_steps import RouteStep, lay_routes
from fabsim.engine.readable.sources import PlanSource, StreamSource
from fabsim.engine.readable.station import StationQueue
from fabsim.engine.readable.tally import no_totals, tally
from fabsim.engine.readable.timeline import Alarm, Turn
from fabsim.engine.records import TRACE, Counts, Recording, StreamTotals
from fabsim.engine.schedule import Schedule, release_phases
from fabsim.engine.variates import SUPPLY_PARTS, good_parts
from fabsim.engine.zones import step_zones
from fabsim.fab.model import Fab
from fabsim.runtime.streams import LOTS, stream_key

_FLOWS = ("releases", "departures", "scrapped", "supply")


class SimPyFab:
    """An `Engine`. Times are in ticks.

    Attributes:
        key: From a kind of source and its index to the key of its stream in this replication.
        releasing: By product, whether a plan or a stream may still send lots.
    """

    def __init__(
        self,
        spec: Fab,
        initial: InitialState,
        planned: Collection[str],
        *,
        zones: int,
        poisson: bool,
        rule: Rule | None,
        seed: int,
        replication: int,
    ) -> None:
        self.spec, self.rule, self.zero = spec, rule, initial.zero
        self._poisson, self._zones, self._step_zones = poisson, zones, step_zones(spec, zones)
        self._initial, self._weeks = initial, 0
        self.env = simpy.Environment()
        self.key = partial(stream_key, seed, replication)
        self.setups: dict[tuple[str | None, str | None], SetupDuration]
        self.setups = {(row.origin, row.target): setup_duration(row.time) for row in spec.setups}
        self.transports: dict[tuple[str | None, str | None], TimeDistribution]
        self.transports = {
            (move.origin, move.target): distribution_of(move.time) for move in spec.transports
        }
        self._stations = [StationQueue(self, *numbered) for numbered in enumerate(spec.stations)]
        self._machines = [
            MachineProcess(self._stations[station], index, number, initial.down.get(index))
            for index, (station, _, number) in enumerate(
                rules.machines_of(spec, initial.calendar.added)
            )
        ]
        for order, event in enumerate(initial.calendar.events):
            self.env.process(self._stations[event.station].follow(event, order))
        self.routes = lay_routes(spec, {station.spec.name: station for station in self._stations})
        self._forced_starts = ForcedStarts(self)
        self._woken: dict[StationQueue, None] = {}
        self._review_is_due = False
        self._open_books()
        self._open_sources(planned)
        self._place_lots(initial)

    def _open_books(self) -> None:
        self.in_process: dict[int, Lot] = {}
        self.lot_numbers = itertools.count()
        self._areas = [0] * len(self.routes)
        self._flows = {name: np.zeros(len(self.routes), np.int64) for name in _FLOWS}
        self._totals = no_totals(len(self.routes) + len(self.spec.streams))
        self._trace: list[tuple[Any, ...]] | None = None

    def _open_sources(self, planned: Collection[str]) -> None:
        self.releasing = [False] * len(self.routes)
        self._plans = [PlanSource(self, index, index, None) for index in range(len(self.routes))]
        self._streams = []
        products = rules.source_products(self.spec)
        for index, stream in enumerate(self.spec.streams, len(self.routes)):
            if stream.product not in planned:
                self._streams.append(StreamSource(self, index, products[index], stream))
                self._streams[-1].begin(stream)

    def _place_lots(self, initial: InitialState) -> None:
        on_machines = {number for job in initial.jobs.values() for number in job.lots}
        for given in initial.lots:
            number = next(self.lot_numbers)
            lot = self.in_process[number] = Lot(
                self,
                number=number,
                source=given.product,
                route=self.routes[given.product],
                wafers=given.wafers,
                priority=given.priority,
                released=given.released,
                due=given.due,
                key=self.key(LOTS, ~number),
                hold=given.hold,
                index=given.step,
                state="travelling" if given.remaining is None else "running",
            )
            if given.remaining is not None and number not in on_machines:
                lot.leaves_at = given.remaining
                lot.processed = Alarm(self.env, lot.leaves_at, Turn.LOT)
            self.env.process(lot.live(from_snapshot=True))
        for index, job in initial.jobs.items():
            machine, lots = self._machines[index], [self.in_process[n] for n in job.lots]
            machine.job = Job(lots, machine.repaired_at + job.busy, job.busy, job.tail)
            machine.setup = lots[0].current.step.setup
            for lot in lots:
                lot.machine = machine

    @property
    def now(self) -> int:
        return int(self.env.now)

    def minutes(self, tick: float) -> float:
        """From a tick to minutes after time zero."""
        return (tick - self.zero) / MINUTE

    def dispatch_soon(self, station: StationQueue) -> None:
        if not self._woken:
            Alarm(self.env, self.now, Turn.DISPATCH).callbacks.append(self._dispatch)
        self._woken[station] = None
        self._review_soon()

    def _dispatch(self, _: simpy.Event) -> None:
        woken, self._woken = self._woken, {}
        for station in woken:
            station.dispatch()

    def _review_soon(self) -> None:
        if not self._review_is_due:
            Alarm(self.env, self.now, Turn.REVIEW).callbacks.append(self._review)
        self._review_is_due = True

    def _review(self, _: simpy.Event) -> None:
        self._review_is_due = False
        self._forced_starts.review()

    def note_releasing(self) -> None:
        sources = [*self._plans, *(self._streams if self.now >= self.zero else [])]
        live = {source.product for source in sources if source.live}
        self.releasing = [product in live for product in range(len(self.routes))]
        self._review_soon()

    def enter(self, lot: Lot) -> None:
        if len(self.in_process) == limits.MAX_LOTS_IN_PROCESS:
            raise too_many_lots()
        self.in_process[lot.number] = lot
        self._flows["releases"][lot.current.product] += 1
        self._areas[lot.current.product] -= self.now
        self.env.process(lot.live())

    def count_step(self, lot: Lot, visit: RouteStep) -> None:
        """`lot` has finished `visit`, and knows its next step."""
        visit.station.sums["lot_steps"] += 1
        self._review_soon()
        if self._trace is not None:
            place = visit.index + 1, visit.station.index, lot.machine.number if lot.machine else 0
            times = map(self.minutes, (lot.released, lot.arrived, lot.started, self.now))
            finished = lot.index == len(lot.route)
            wafers = self._good_parts(lot, lot.wafers) / SUPPLY_PARTS if finished else lot.wafers
            terms = wafers, lot.priority, lot.scrapped
            last = finished or lot.scrapped
            self._trace.append(
                (lot.number, visit.product, lot.source, *place, last, *times, *terms)
            )

    def trace_outage(self, machine: MachineProcess, kind: int) -> None:
        if self._trace is not None:
            place = machine.station.index, machine.number
            times = self.minutes(self.now), self.minutes(machine.stopped_until)
            self._trace.append((kind, 0, 0, 0, *place, False, 0, 0, *times, 0, 0, False))

    def depart(self, lot: Lot) -> None:
        product = lot.route[0].product
        del self.in_process[lot.number]
        self._areas[product] += self.now
        if lot.scrapped:
            self._flows["scrapped"][product] += 1
            return
        spec = self.spec.products[product]
        self._flows["departures"][product] += 1
        self._flows["supply"][product] += self._good_parts(lot, lot.wafers / spec.wafers)
        tally(self._totals, lot.source, lot.released, lot.due, self.now)

    def _good_parts(self, lot: Lot, size: float) -> int:
        product = self.spec.products[lot.route[0].product]
        return good_parts(float(size), *rules.yield_terms(product), lot.key)

    def advance(self, schedule: Schedule, trace: TraceSink | None) -> Counts:
        per_week = self.spec.intervals_per_week
        room = Recording.zeros(
            1,
            len(schedule.whole) * per_week,
            len(self.routes),
            self._zones,
            scrapped=self._initial.scraps,
            supply=self._initial.has_supply,
        )
        counts, self._trace = room.row(0), [] if trace else None
        self._count_wip(counts, 0)
        for week, (planned, whole) in enumerate(zip(schedule.planned, schedule.whole, strict=True)):
            length, phases = self._tick_in_week(WEEK) - self.now, release_phases(whole)
            for source, lots, count, phase in zip(
                self._plans, planned.tolist(), whole.tolist(), phases.tolist(), strict=True
            ):
                source.open_week(lots, count, phase, length, self._poisson)
            self.note_releasing()
            for interval in range(per_week):
                until = self._tick_in_week((interval + 1) * WEEK // per_week)
                if until > self.now:
                    self.env.run(until)  # SimPy stops before the events of that instant
                row = week * per_week + interval
                self._count_flows(counts, row)
                self._count_wip(counts, row + 1)
            self._weeks += 1
        if trace and self._trace:
            trace(np.array(self._trace, TRACE))
        return counts

    def _tick_in_week(self, offset: int) -> int:
        return engine_tick(self._weeks * WEEK + offset, self.zero, self._initial.elapsed)

    def _count_flows(self, counts: Counts, row: int) -> None:
        for name, flow in self._flows.items():
            if (column := getattr(counts, name)) is not None:
                column[row] = flow / SUPPLY_PARTS if name == "supply" else flow
            flow[:] = 0

    def _wip(self) -> NDArray[np.int64]:
        products = [lot.current.product for lot in self.in_process.values()]
        return np.bincount(products, minlength=len(self.routes))

    def _count_wip(self, counts: Counts, instant: int) -> None:
        counts.wip[instant] = self._wip()
        for lot in self.in_process.values() if self._zones else ():
            product = lot.current.product
            counts.zone_wip[instant, product, self._step_zones[product][lot.index]] += 1

    def station_sums(self) -> NDArray[np.int64]:
        for machine in self._machines:
            machine.enter(machine.state)
        sums = np.array([[s.sums[name] for name in STATION_SUMS] for s in self._stations])
        waiting = [sum(self.now - lot.arrived for lot in s.queue) for s in self._stations]
        sums[:, STATION_SUMS.index("waited")] += waiting
        return sums

    def wip_areas(self) -> NDArray[np.int64]:
        areas: NDArray[np.int64] = np.array(self._areas) + self._wip() * self.now
        return areas

    def take_stream_totals(self) -> StreamTotals:
        totals, self._totals = self._totals, no_totals(len(self._totals.completed))
        return totals

    def lots(self) -> list[LotInProcess]:
        return [
            LotInProcess(
                number=lot.number,
                product=lot.current.product,
                step=lot.index,
                wafers=lot.wafers,
                priority=lot.priority,
                released=lot.released,
                due=lot.due,
                arrived=lot.arrived if lot.state == "waiting" else None,
                remaining=lot.remaining(),
                machine=lot.machine.index if lot.machine and lot.state == "running" else None,
            )
            for lot in self.in_process.values()
        ]

    def outages_left(self) -> dict[int, int]:
        stopped = (m for m in self._machines if m.state in ("down", "maintenance"))
        return {machine.index: machine.stopped_until - self.now for machine in stopped}

    def waits_beside_idle_machines(self) -> list[int]:
        queues = (station.queue if station.idle else [] for station in self._stations)
        return [max((self.now - lot.arrived for lot in queue), default=0) for queue in queues]
