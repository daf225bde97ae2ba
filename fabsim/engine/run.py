"""One replication that stops at each week's end and goes on, on either engine."""

import math
from collections.abc import Mapping
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim import limits
from fabsim.engine.clock import FOREVER, MINUTE, WEEK
from fabsim.engine.initial_state import InitialState
from fabsim.engine.interface import STATION_SUMS, Engine, LotInProcess, TraceSink
from fabsim.engine.records import TRACE, Counts, Replication, StationTotals
from fabsim.engine.rules import machines_of, source_products
from fabsim.engine.schedule import schedule_releases
from fabsim.engine.stranded import find_stranded
from fabsim.errors import InputError, suggest
from fabsim.fab.model import Fab
from fabsim.fab.snapshot import FOR_GOOD, DownMachine, Snapshot, WipLot

_TRACED_WEEKS = 2  # sorted and handed on at a time


class Run:
    """A fab in mid-run, from `Simulator.begin`.

    Attributes:
        weeks: How many have passed since time zero.
    """

    def __init__(
        self, fab: Fab, initial: InitialState, planned: tuple[str, ...], engine: Engine
    ) -> None:
        self._fab, self._initial, self._engine = fab, initial, engine
        self._unplanned = np.array([name not in planned for name in fab.product_names])
        self._carried: NDArray[np.int64] | None = None
        self._outages: list[NDArray[Any]] = [np.empty(0, TRACE)]
        self._usual_machines = sum(station.machines for station in fab.stations)
        self.weeks = 0
        self._wip: NDArray[np.int32] = engine.advance(initial.warm_up, None).wip[-1]

    @property
    def wip(self) -> NDArray[np.int32]:
        """The lots in process now, by product."""
        return self._wip.copy()

    @property
    def _now(self) -> int:
        return self._initial.zero + max(self.weeks * WEEK - self._initial.elapsed, 0)

    def advance(self, lots: Mapping[str, float] | ArrayLike) -> Counts:
        """Run one more week.

        Args:
            lots: The week's planned releases: by product's name, or in the fab's order.

        Returns:
            The week's WIP, releases, departures, scrap and supply, in lots by interval and product.
        """
        limits.check_count("the number of weeks", self.weeks + 1, 1, limits.MAX_WEEKS)
        return self._advance(self._checked(lots)[None], 1, None)

    def exits(self, lots: NDArray[np.float64]) -> NDArray[Any]:
        """Run one more week, and return the rows of `TRACE` in which a lot left the fab.

        `lots` are the week's releases, already checked, of shape (periods, products).
        """
        blocks: list[NDArray[Any]] = [np.empty(0, TRACE)]
        self._run_weeks(lots, len(lots), lambda rows: blocks.append(rows[rows["last"]]))
        rows = np.concatenate(blocks)
        return rows[np.lexsort((rows["lot"], rows["finished"]))]

    def _checked(self, lots: Mapping[str, float] | ArrayLike) -> NDArray[np.float64]:
        names = self._fab.product_names
        if isinstance(lots, Mapping):
            for name in lots.keys() - set(names):
                raise InputError(f"unknown product {name!r}; {suggest(str(name), names)}")
            lots = [lots.get(name, 0.0) for name in names]
        try:
            week = np.asarray(lots, dtype=np.float64).reshape(len(names))
        except (TypeError, ValueError):
            raise InputError(f"give one number of lots for each of {len(names)} products") from None
        for name, amount, unplanned in zip(names, week.tolist(), self._unplanned, strict=True):
            limits.check_number(f"the release of {name!r}", amount, 0, limits.MAX_LOTS_PER_WEEK)
            if amount and unplanned:
                raise InputError(f"product {name!r} keeps its own streams: list it in `products`")
        return week

    def _run_weeks(
        self, lots: NDArray[np.float64], periods_per_week: int, unsorted: TraceSink | None
    ) -> Counts:
        schedule = schedule_releases(lots, periods_per_week, self._carried)
        counts = self._engine.advance(schedule, unsorted)
        self._carried, self._wip = schedule.carried, counts.wip[-1].copy()
        self.weeks += len(schedule.whole)
        return counts

    def _advance(
        self, lots: NDArray[np.float64], periods_per_week: int, trace: TraceSink | None
    ) -> Counts:
        blocks: list[NDArray[Any]] = []
        counts = self._run_weeks(lots, periods_per_week, blocks.append if trace else None)
        if trace and blocks:
            rows = np.concatenate(blocks)
            self._outages.append(rows[rows["lot"] < 0])
            rows = rows[rows["lot"] >= 0]
            trace(rows[np.lexsort((rows["lot"], rows["finished"]))])
        return counts

    def complete(
        self,
        lots: NDArray[np.float64],
        periods_per_week: int,
        discard_weeks: int,
        trace: bool | TraceSink,
    ) -> Replication:
        """The rest of `Simulator.run`: release `lots`, shape (periods, products), and sum up."""
        engine, fab = self._engine, self._fab
        kept: list[NDArray[Any]] = [np.empty(0, TRACE)]
        sink = trace if callable(trace) else kept.append if trace else None
        cut = discard_weeks * periods_per_week
        discarded, measured = lots[:cut], lots[cut:]
        initial_sums = early_sums = engine.station_sums()
        parts = self._advance_in_parts(discarded, periods_per_week, sink)
        if self._now:  # leave out the warm-up and the discarded weeks
            early_sums = engine.station_sums()
            engine.take_stream_totals()
        early_areas, since = engine.wip_areas(), self._now
        parts += self._advance_in_parts(measured, periods_per_week, sink)
        sums, span = engine.station_sums(), self._now - since
        held = {number for number, lot in enumerate(self._initial.lots) if lot.hold == FOREVER}
        outages = np.concatenate(self._outages)
        order = np.lexsort(
            [outages[key] for key in ("lot", "finished", "machine", "station", "started")]
        )
        return Replication(
            wip=np.concatenate([parts[0].wip[:1], *(part.wip[1:] for part in parts)]),
            **{
                name: np.concatenate([getattr(part, name) for part in parts])
                for name in ("releases", "departures", "scrapped", "supply")
                if getattr(parts[0], name) is not None
            },
            zone_wip=np.concatenate([parts[0].zone_wip[:1], *(p.zone_wip[1:] for p in parts)]),
            streams=(*fab.product_names, *(stream.name for stream in fab.streams)),
            stream_products=source_products(fab),
            by_stream=engine.take_stream_totals(),
            by_station=station_totals(fab, self._initial, sums - early_sums, span),
            mean_wip=(engine.wip_areas() - early_areas) / span,
            lot_steps=int((sums - initial_sums)[:, STATION_SUMS.index("lot_steps")].sum()),
            stranded=find_stranded(fab, engine, self._now, held),
            trace=np.concatenate(kept) if trace and not callable(trace) else None,
            outages=outages[order] if trace else None,
        )

    def _advance_in_parts(
        self, lots: NDArray[np.float64], periods_per_week: int, trace: TraceSink | None
    ) -> list[Counts]:
        size = (_TRACED_WEEKS if trace else limits.MAX_WEEKS) * periods_per_week
        return [
            self._advance(lots[first : first + size], periods_per_week, trace)
            for first in range(0, len(lots), size)
        ]

    def snapshot(self) -> Snapshot:
        """The lots in process and the machines that are down or under maintenance.

        Lots that wait are listed in their order of arrival, followed by those in transport.
        A snapshot knows only the fab's own machines, so a lot on an added one is listed as waiting.
        """
        now, outages = self._now, self._engine.outages_left()
        lots = self._engine.lots()
        lots.sort(key=lambda lot: (now if lot.arrived is None else lot.arrived, lot.number))
        taken = {lot.name.partition("-")[0] for lot in self._initial.lots}
        prefix = next(f"{name}-" for n in count() if (name := f"lot{n or ''}") not in taken)
        down = [
            DownMachine(station=station.name, machine=number, remaining=outages[index] / MINUTE)
            for index, (_, station, number) in enumerate(machines_of(self._fab))
            if index in outages
        ]
        return Snapshot(lots=tuple(self._wip_lot(lot, prefix) for lot in lots), down=tuple(down))

    def _wip_lot(self, lot: LotInProcess, prefix: str) -> WipLot:
        now, given = self._now, self._initial.lots
        hold = given[lot.number].hold if lot.number < len(given) else 0
        remaining = None if (lot.machine or 0) >= self._usual_machines else lot.remaining
        return WipLot(
            lot=given[lot.number].name if lot.number < len(given) else f"{prefix}{lot.number}",
            product=self._fab.products[lot.product].name,
            step=lot.step + 1,
            age=None if math.isnan(lot.released) else (now - lot.released) / MINUTE,
            remaining=None if remaining is None else remaining / MINUTE,
            hold=FOR_GOOD if hold == FOREVER else (hold - now) / MINUTE if hold > now else None,
            priority=lot.priority,
            due=None if math.isinf(lot.due) else (lot.due - now) / MINUTE,
            wafers=lot.wafers,
        )


def station_totals(
    fab: Fab, initial: InitialState, sums: NDArray[np.int64], span: int
) -> StationTotals:
    """From `STATION_SUMS` over `span` ticks, of shape (..., stations, sums)."""
    times, closed, waited, counts = sums[..., :4], sums[..., 4], sums[..., 5], sums[..., 6:]
    machines = np.add([station.machines for station in fab.stations], initial.calendar.added)
    whole = machines[:, None] * span
    return StationTotals(
        shares=np.concatenate([times, whole - times.sum(-1, keepdims=True)], -1) / whole,
        closed=closed / whole[:, 0],
        queue_length=waited / span,
        **dict(zip(STATION_SUMS[6:], np.moveaxis(counts, -1, 0), strict=True)),
    )
