"""A fab's routes, setups and transport times as the kernels' tables."""

from collections import defaultdict
from collections.abc import Hashable
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.engine import rules
from fabsim.engine.clock import FOREVER, MINUTE, ticks
from fabsim.engine.compiled.layout import DISTRIBUTION, LISTED, NO_SETUP, NONE, SETUP_TIME, STEP
from fabsim.engine.distributions import distribution_of, setup_duration
from fabsim.fab.distributions import Distribution
from fabsim.fab.model import Fab
from fabsim.fab.products import Step
from fabsim.fab.routes import cascades

_NONE_BY_DEFAULT = (
    "station setup_time dedicated_note dedicating_note window_note first_window next_window gate"
)


class RouteTables:
    """The steps of all routes in one table, with what they refer to.

    Attributes:
        first_steps: Each product's first row of `steps`.
        listed: The lots that the fab's streams list, stream after stream.
        scrap_chances: By row of `steps`.
        notes: The columns that a lot needs for its dedications and queue-time windows.
    """

    def __init__(self, fab: Fab) -> None:
        self._fab = fab
        self._stations = {station.name: index for index, station in enumerate(fab.stations)}
        states = dict.fromkeys(s.setup for p in fab.products for s in p.route if s.setup)
        self._states = {None: NO_SETUP} | {name: n for n, name in enumerate(states, 1)}
        places = dict.fromkeys(end for t in fab.transports for end in (t.origin, t.target))
        self._locations: dict[str | None, int] = {name: n for n, name in enumerate(places, 1)}
        self._setup_rows = {setup_duration(0): 0}
        self.setups = self._setup_table()
        self.transports = self._transport_table()
        *self.first_steps, rows = accumulate((len(p.route) + 1 for p in fab.products), initial=0)
        self.steps = np.zeros(rows, STEP)
        self.steps[_NONE_BY_DEFAULT.split()] = NONE
        self.steps["group"] = self.steps["next_in_group"] = np.arange(rows)
        self.steps["sampling"], self.steps["max_wait"] = 1.0, FOREVER
        self.scrap_chances, self._mean_times = np.zeros(rows), np.zeros(rows)
        self.notes = max(self._add_route(product) for product in range(len(fab.products)))
        self.steps["scraps"] = self.scrap_chances > 0
        self.steps["time_rank"] = np.unique(self._mean_times, return_inverse=True)[1]
        self.setup_times = np.array(list(self._setup_rows), SETUP_TIME)
        products = dict(zip(fab.product_names, fab.products, strict=True))
        listed = [lot for s in fab.streams for lot in rules.listed_lots(products[s.product], s)]
        self.listed = np.array(listed, LISTED)
        self._link_batch_groups()
        self._mark_plain_steps()

    def _setup_row(self, time: float | Distribution) -> int:
        return self._setup_rows.setdefault(setup_duration(time), len(self._setup_rows))

    def _setup_table(self) -> NDArray[np.int32]:
        table = np.zeros((len(self._states),) * 2, np.int32)
        for setup in sorted(self._fab.setups, key=lambda setup: setup.origin is not None):
            if setup.origin in self._states and setup.target in self._states:
                origins = slice(None) if setup.origin is None else self._states[setup.origin]
                table[origins, self._states[setup.target]] = self._setup_row(setup.time)
        return table

    def _transport_table(self) -> NDArray[Any]:
        """Location 0 stands for the fab's entrance, and for stations that no transport serves."""
        table = np.zeros((len(self._locations) + 1,) * 2, DISTRIBUTION)
        table["family"] = NONE
        for move in self._fab.transports:
            table[self._locations[move.origin], self._locations[move.target]] = distribution_of(
                move.time
            )
        return table

    def _add_route(self, index: int) -> int:
        """Fill a product's rows, and return the number of notes that its lots need."""
        product, first = self._fab.products[index], self.first_steps[index]
        rows = self.steps[first : first + len(product.route) + 1]
        rows["product"], rows["number"] = index, np.arange(len(rows)) + 1
        rows[["work_left", "wafer_work_left"]][:-1] = rules.work_left(self._fab, product)
        gates = rules.next_gates(self._fab, product)
        rows["gate"] = [NONE if gate is None else first + gate for gate in gates]
        notes = 0
        for place, (row, step) in enumerate(zip(rows, product.route, strict=False)):
            self._describe(row, step)
            self.scrap_chances[first + place] = step.scrap
            self._mean_times[first + place] = self._fab.process_of(step).mean
            if step.rework:
                row["rework"] = step.rework.probability
                row["rework_to"] = first + step.rework.to_step - 1
            if step.dedicate_step:
                later = rows[step.dedicate_step - 1]
                if later["dedicated_note"] == NONE:
                    later["dedicated_note"], notes = notes, notes + 1
                row["dedicating_note"] = later["dedicated_note"]
            if step.queue_limit:
                later = rows[step.queue_limit.to_step - 1]
                row["queue_limit"] = ticks(step.queue_limit.limit)
                closing = product.route[step.queue_limit.to_step - 1]
                row["window_handling"] = rules.queue_time_handling(self._fab, step, closing)
                row["window_note"], notes = notes, notes + 1
                row["next_window"], later["first_window"] = later["first_window"], first + place
        return notes

    def _describe(self, row: Any, step: Step) -> None:
        station, batch = self._fab.station_of(step), self._fab.batch_of(step)
        row["station"] = self._stations[step.station]
        row["location"] = self._locations.get(station.location, 0)
        row["process"] = distribution_of(self._fab.process_of(step))
        row["handling"] = (station.load + station.unload) * MINUTE
        row["sampling"] = step.sampling
        row["per_wafer"] = step.per == "wafer" and step.wafer_gap is None
        row["cascades"] = cascades(step)
        row["wafer_gap"] = (step.wafer_gap or 0.0) * MINUTE
        row["lot_gap"] = (step.lot_gap or 0.0) * MINUTE
        row["setup"] = self._states[step.setup]
        row["setup_always"], row["slots"] = step.setup_always, station.slots or 0
        row["overlaps_setup"] = station.overlap_setups and cascades(step)
        row["setup_in_window"] = self._fab.queue_time == "between_processing"
        row["min_run"] = next((run.lots for run in station.min_runs if run.setup == step.setup), 0)
        if step.setup_time is not None:
            row["setup_time"] = self._setup_row(step.setup_time)
        if batch:
            row["batched"], row["batch_min"], row["batch_max"] = True, batch.min, batch.max
            row["by_wafers"] = batch.unit == "wafers"
            row["mixes"] = rules.mixes_steps(self._fab, step)
            row["needs_partners"] = rules.needs_partners(self._fab, step)
            if batch.max_wait is not None:
                row["max_wait"] = ticks(batch.max_wait)

    def _link_batch_groups(self) -> None:
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for row in np.flatnonzero(self.steps["batched"]).tolist():
            product, number = self.steps[["product", "number"]][row].item()
            groups[rules.batch_group(self._fab, product, number - 1)].append(row)
        for members in groups.values():
            self.steps["group"][members] = members[0]
            self.steps["next_in_group"][members] = np.roll(members, -1)

    def _mark_plain_steps(self) -> None:
        steps, following = self.steps, np.roll(self.steps, -1)
        min_runs = np.array([bool(station.min_runs) for station in self._fab.stations])
        special = min_runs[steps["station"]] | (steps["setup"] != NO_SETUP)
        special |= (steps["dedicating_note"] != NONE) | (steps["first_window"] != NONE)
        steps["plain_start"] = ~np.isin(steps["group"], steps["group"][special])
        moves = self.transports["family"][steps["location"], following["location"]] != NONE
        eventful = moves | steps["cascades"] | (following["sampling"] < 1)
        eventful |= steps["scraps"] | (steps["rework"] > 0) | (steps["window_note"] != NONE)
        steps["bound_for"] = np.where(eventful, NONE, following["station"])
