"""Replications summed up one at a time, in memory that does not grow with their number."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.records import (
    MACHINE_STATES,
    Replication,
    StationTotals,
    StreamTotals,
    cycle_time_quantiles,
)
from fabsim.estimates import Estimate, Tally
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_DAY
from fabsim.simulation.result import (
    PERCENTILES,
    LotResults,
    LotSeries,
    ProductResults,
    StationResults,
    Stranded,
)


class Totals:
    """Takes replications in order, and gives the fields of a `Simulation`."""

    def __init__(self, fab: Fab, discard_weeks: int) -> None:
        self._fab = fab
        self._first = discard_weeks * fab.intervals_per_week
        # The engines' rows: each product, then each stream. A stream may bear its product's name.
        rows = [*fab.product_names, *(stream.name for stream in fab.streams)]
        self._by_stream = _LotTotals(rows)
        self._by_product = _LotTotals([*fab.product_names, *(s.product for s in fab.streams)])
        self._counts: defaultdict[str, Tally] = defaultdict(Tally)
        self._series: defaultdict[str, Tally] = defaultdict(Tally)
        self._stations: defaultdict[str, Tally] = defaultdict(Tally)
        self._lot_steps = Tally()
        self._stranded: dict[str, Stranded] = {}

    def add(self, run: Replication) -> None:
        self._by_stream.add(run.by_stream)
        self._by_product.add(run.by_stream)
        self._add_stations(run.by_station)
        self._add_stranded(run)
        self._lot_steps.add(run.lot_steps)
        scrapped = np.zeros_like(run.departures) if run.scrapped is None else run.scrapped
        counts = {
            "mean_wip": run.mean_wip,
            "opening_wip": run.wip[self._first],
            "released": run.releases[self._first :].sum(axis=0),
            "completed": run.departures[self._first :].sum(axis=0),
            "scrapped": scrapped[self._first :].sum(axis=0),
            "supply": run.good[self._first :].sum(axis=0, dtype=np.float64),
            "unfinished": run.wip[-1],
        }
        by_week = (-1, self._fab.intervals_per_week, len(self._fab.products))
        series = {
            "wip": run.wip,
            "weekly_releases": run.releases.reshape(by_week).sum(axis=1),
            "weekly_output": run.departures.reshape(by_week).sum(axis=1),
        }
        for tallies, arrays in ((self._counts, counts), (self._series, series)):
            for name, by_product in arrays.items():
                tallies[name].add(_with_total(by_product))

    def _add_stations(self, totals: StationTotals) -> None:
        shares = dict(zip(MACHINE_STATES, totals.shares.T, strict=True))
        shares |= {"closed": totals.closed, "idle": shares["idle"] - totals.closed}
        for state, share in shares.items():
            self._stations[state].add(share)
        working = shares["busy"] + shares["setup"]
        self._stations["utilisation"].add(working, working + shares["idle"])
        for name in ("queue_length", "lot_steps", "queue_limits", "violations", "short_batches"):
            self._stations[name].add(getattr(totals, name))

    def _add_stranded(self, run: Replication) -> None:
        for station, batch in {batch.station: batch for batch in reversed(run.stranded)}.items():
            seen = self._stranded.get(station) or Stranded(
                station=station,
                product=batch.product,
                step=batch.step,
                lots=batch.lots,
                waited_days=batch.waited / MINUTES_PER_DAY,
                reason=batch.reason,
                replications=0,
            )
            self._stranded[station] = replace(seen, replications=seen.replications + 1)

    def fields(self, releasing: Sequence[str], loads: Mapping[str, float]) -> dict[str, Any]:
        """A stream is listed if it is among `releasing` or if it finished a lot."""
        counts = {name: tally.estimates() for name, tally in self._counts.items()}
        by_product = self._by_product.results().items()
        stations = {name: tally.estimates() for name, tally in self._stations.items()}
        return {
            **_column(counts, -1),
            **{name: _series(tally) for name, tally in self._series.items()},
            "lot_steps": self._lot_steps.estimates()[0],
            "products": {
                name: ProductResults(**(vars(lots) | _column(counts, index)))
                for index, (name, lots) in enumerate(by_product)
            },
            "streams": {
                name: lots
                for name, lots in self._by_stream.results().items()
                if name in releasing or lots.completed.mean
            },
            "stations": {
                station.name: StationResults(
                    machines=station.machines, load=loads[station.name], **_column(stations, index)
                )
                for index, station in enumerate(self._fab.stations)
            },
            "stranded": tuple(self._stranded.values()),
        }


class _LotTotals:
    """The engines' rows of finished lots, merged where they are given the same name."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = list(dict.fromkeys(names))
        self._groups = np.array([self._names.index(name) for name in names])
        self._completed, self._cycle_time, self._on_time = Tally(), Tally(), Tally()
        self._histogram: Any = 0
        self._shortest, self._longest = np.full(len(names), np.inf), np.full(len(names), -np.inf)

    def add(self, totals: StreamTotals) -> None:
        def merged(rows: NDArray[Any]) -> NDArray[Any]:
            return np.bincount(self._groups, rows)

        self._completed.add(merged(totals.completed))
        self._cycle_time.add(merged(totals.cycle_sum) / MINUTES_PER_DAY, merged(totals.timed))
        self._on_time.add(merged(totals.on_time), merged(totals.dated))
        self._histogram += totals.histogram
        self._shortest = np.minimum(self._shortest, totals.shortest)
        self._longest = np.maximum(self._longest, totals.longest)

    def results(self) -> dict[str, LotResults]:
        tallies = (self._completed, self._cycle_time, self._on_time)
        columns = zip(self._names, *(tally.estimates() for tally in tallies), strict=True)
        return {
            name: LotResults(
                completed=completed,
                cycle_time_days=cycle_time,
                percentile_days=self._percentiles(self._groups == group),
                on_time=on_time,
            )
            for group, (name, completed, cycle_time, on_time) in enumerate(columns)
        }

    def _percentiles(self, rows: NDArray[np.bool_]) -> dict[int, float]:
        minutes = cycle_time_quantiles(
            self._histogram[rows].sum(axis=0),
            self._shortest[rows].min(),
            self._longest[rows].max(),
            [percent / 100 for percent in PERCENTILES],
        )
        return dict(zip(PERCENTILES, (minutes / MINUTES_PER_DAY).tolist(), strict=True))


def _with_total(by_product: NDArray[Any]) -> NDArray[Any]:
    """The products' columns, and their sum as the last."""
    return np.concatenate([by_product, by_product.sum(axis=-1, keepdims=True)], axis=-1)


def _column(table: dict[str, list[Estimate]], index: int) -> dict[str, Any]:
    return {name: row[index] for name, row in table.items()}


def _series(tally: Tally) -> LotSeries:
    mean, halfwidth = tally.mean, tally.halfwidth
    mean.flags.writeable = halfwidth.flags.writeable = False
    return LotSeries(mean=mean[:, -1], halfwidth=halfwidth[:, -1], by_product=mean[:, :-1])
