"""Replications summed up a batch at a time, in memory that does not grow with their number."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.engine.records import (
    MACHINE_STATES,
    StationTotals,
    StrandedBatch,
    StreamTotals,
    cycle_time_quantiles,
)
from fabsim.estimates import Estimate, Tally
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_DAY
from fabsim.simulation.batches import ReplicationBatch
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

    def add(self, batch: ReplicationBatch) -> None:
        self._by_stream.add(batch.by_stream)
        self._by_product.add(batch.by_stream)
        self._add_stations(batch.by_station)
        for stranded in batch.stranded:
            self._add_stranded(stranded)
        self._lot_steps.extend(batch.lot_steps)
        runs, measured = batch.counts, np.s_[:, self._first :]
        scrapped = np.zeros_like(runs.departures) if runs.scrapped is None else runs.scrapped
        counts = {
            "mean_wip": batch.mean_wip,
            "opening_wip": runs.wip[:, self._first],
            "released": runs.releases[measured].sum(axis=1),
            "completed": runs.departures[measured].sum(axis=1),
            "scrapped": scrapped[measured].sum(axis=1),
            "supply": runs.good[measured].sum(axis=1, dtype=np.float64),
            "unfinished": runs.wip[:, -1],
        }
        by_week = (len(runs.wip), -1, self._fab.intervals_per_week, len(self._fab.products))
        series = {
            "wip": runs.wip,
            "weekly_releases": runs.releases.reshape(by_week).sum(axis=2),
            "weekly_output": runs.departures.reshape(by_week).sum(axis=2),
        }
        for tallies, arrays in ((self._counts, counts), (self._series, series)):
            for name, by_product in arrays.items():
                tallies[name].extend(_with_total(by_product))

    def _add_stations(self, totals: StationTotals) -> None:
        shares = dict(zip(MACHINE_STATES, np.moveaxis(totals.shares, -1, 0), strict=True))
        shares |= {"closed": totals.closed, "idle": shares["idle"] - totals.closed}
        for state, share in shares.items():
            self._stations[state].extend(share)
        working = shares["busy"] + shares["setup"]
        self._stations["utilisation"].extend(working, working + shares["idle"])
        for name in ("queue_length", "lot_steps", "queue_limits", "violations", "short_batches"):
            self._stations[name].extend(getattr(totals, name))

    def _add_stranded(self, stranded: tuple[StrandedBatch, ...]) -> None:
        for station, batch in {batch.station: batch for batch in reversed(stranded)}.items():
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
            sums = np.zeros((len(self._names), len(rows)))
            np.add.at(sums, self._groups, rows.T)
            return sums.T

        self._completed.extend(merged(totals.completed))
        self._cycle_time.extend(merged(totals.cycle_sum) / MINUTES_PER_DAY, merged(totals.timed))
        self._on_time.extend(merged(totals.on_time), merged(totals.dated))
        self._histogram += totals.histogram.sum(axis=0)
        self._shortest = np.minimum(self._shortest, totals.shortest.min(axis=0))
        self._longest = np.maximum(self._longest, totals.longest.max(axis=0))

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
