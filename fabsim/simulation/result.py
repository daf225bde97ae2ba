"""What `simulate` finds. Estimates are per replication, with 95% half-widths."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.estimates import Estimate

PERCENTILES = (5, 25, 50, 75, 95, 99)


@dataclass(frozen=True, kw_only=True)
class LotResults:
    """The lots of one product or stream that finished in the measured weeks.

    Attributes:
        cycle_time_days: From release to departure; lots of unknown age are left out.
        percentile_days: Of those cycle times, by percent, with all replications pooled.
        on_time: The share of the lots with a due date that met it.
    """

    completed: Estimate
    cycle_time_days: Estimate
    percentile_days: dict[int, float]
    on_time: Estimate


@dataclass(frozen=True, kw_only=True)
class ProductResults(LotResults):
    """`LotResults`, with ``opening_wip + released = completed + scrapped + unfinished``.

    Attributes:
        supply: Good wafers finished, over the product's lot size.
    """

    mean_wip: Estimate
    opening_wip: Estimate
    released: Estimate
    scrapped: Estimate
    supply: Estimate
    unfinished: Estimate


@dataclass(frozen=True, kw_only=True)
class StationResults:
    """One station in the measured weeks.

    Attributes:
        load: The share of its capacity that the mean releases take, as `analyse_capacity` finds.
        busy, setup, down, maintenance, closed, idle: Shares of its machines' time, which add up
            to 1. A machine that a calendar adds or takes away is `closed` while it is not there.
        utilisation: Busy and setup time over the time that is not down, in maintenance or closed.
        queue_length: The time average of the lots that wait.
        queue_limits, violations: Queue-time windows that closed here, and those that closed late.
        short_batches: Batches started below their minimum because no partner could still come.
    """

    machines: int
    load: float
    busy: Estimate
    setup: Estimate
    down: Estimate
    maintenance: Estimate
    closed: Estimate
    idle: Estimate
    utilisation: Estimate
    queue_length: Estimate
    lot_steps: Estimate
    queue_limits: Estimate
    violations: Estimate
    short_batches: Estimate


@dataclass(frozen=True, kw_only=True)
class Stranded:
    """Lots that ended a run waiting at `station` for a batch, with no partner in the fab.

    Attributes:
        replications: In how many it happened. The other fields describe the first of them.
    """

    station: str
    product: str
    step: int
    lots: int
    waited_days: float
    reason: str
    replications: int


@dataclass(frozen=True, eq=False, kw_only=True)
class LotSeries:
    """Lots over time: `mean` and `halfwidth` in all, and `by_product` with a column each."""

    mean: NDArray[np.float64]
    halfwidth: NDArray[np.float64]
    by_product: NDArray[np.float64]


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """Replications of one plan. Figures cover the measured weeks: those after `discard_weeks`.

    Attributes:
        fab: The fab's name.
        labels: One for each simulated week.
        opening_wip, unfinished: The WIP when the measured weeks begin and end, so that
            ``opening_wip + released = completed + scrapped + unfinished``.
        supply: Good wafers finished, in lots of each product's size.
        elapsed_minutes: Of the first week, which were over at time zero.
        snapshot: `Snapshot` lots that are ``held`` (``held_for_good`` among them), and those left
            out as ``scrapped`` or ``shipped``. Empty without a snapshot.
        lot_steps: Steps finished in all weeks, the discarded ones too: the work simulated.
        streams: The fab's own release streams by their names; lots of the plan, the warm-up and
            the snapshot under their product's.
        wip: At each instant, `interval` minutes apart, from the start of the first week.
        weekly_releases, weekly_output: In each week, the discarded ones too.
        notes: The warnings that the run drew.
    """

    fab: str
    engine: str
    release: str
    seed: int
    replications: int
    labels: tuple[str, ...]
    discard_weeks: int
    interval: float
    elapsed_minutes: float
    snapshot: dict[str, int]
    mean_wip: Estimate
    opening_wip: Estimate
    released: Estimate
    completed: Estimate
    scrapped: Estimate
    supply: Estimate
    unfinished: Estimate
    lot_steps: Estimate
    products: dict[str, ProductResults]
    streams: dict[str, LotResults]
    stations: dict[str, StationResults]
    stranded: tuple[Stranded, ...]
    wip: LotSeries
    weekly_releases: LotSeries
    weekly_output: LotSeries
    notes: tuple[str, ...]

    @property
    def weeks(self) -> int:
        return len(self.labels)

    @property
    def cycle_time_days(self) -> dict[str, Estimate]:
        """By stream, leaving out those that finished nothing but lots of unknown age."""
        return {
            name: lots.cycle_time_days
            for name, lots in self.streams.items()
            if not (lots.completed.mean and np.isnan(lots.cycle_time_days.mean))
        }

    @property
    def lot_counts(self) -> list[str]:
        """The counts worth showing: `scrapped` and `supply` only where they say something."""
        products = self.products.values()
        losses = {
            "scrapped": self.scrapped.mean > 0,
            "supply": any(lots.supply.mean != lots.completed.mean for lots in products),
        }
        shown = [name for name, differs in losses.items() if differs]
        return ["opening_wip", "released", "completed", *shown, "unfinished"]

    @property
    def machine_states(self) -> list[str]:
        """The shares of `StationResults` worth showing: `closed` only if a station was."""
        closed = any(station.closed.mean for station in self.stations.values())
        return ["busy", "setup", "down", "maintenance", *["closed"] * closed, "idle"]

    @property
    def bottlenecks(self) -> list[str]:
        """The stations, from the least spare capacity to the most: by load plus setups.

        Utilisation would mislead, as a furnace that runs half-full batches is always busy.
        """
        pressure = {name: (s.load + s.setup.mean, s.busy.mean) for name, s in self.stations.items()}
        return sorted(pressure, key=pressure.__getitem__, reverse=True)

    def as_dict(self) -> dict[str, Any]:
        """JSON-ready, with WIP at the end of each week. What is unknown is NaN."""
        per_week = (len(self.wip.mean) - 1) // self.weeks
        by_week = {
            "wip": (self.wip, slice(per_week, None, per_week)),
            "released": (self.weekly_releases, slice(None)),
            "completed": (self.weekly_output, slice(None)),
        }
        weekly: dict[str, Any] = {"week": list(self.labels)}
        for key, (series, weeks) in by_week.items():
            weekly[key] = series.mean[weeks].tolist()
            weekly[f"{key}_halfwidth"] = series.halfwidth[weeks].tolist()
        cycle_times = self.cycle_time_days.items()
        return {
            **_flat(self, skip=("labels", "interval", "wip", "weekly_releases", "weekly_output")),
            "weeks": self.weeks,
            "cycle_time_days": {name: days.mean for name, days in cycle_times},
            "cycle_time_days_halfwidth": {name: days.halfwidth for name, days in cycle_times},
            "weekly": weekly,
        }


def _flat(record: Any, skip: tuple[str, ...] = ()) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name in (field.name for field in fields(record) if field.name not in skip):
        value = getattr(record, name)
        flat |= value.as_dict(name) if isinstance(value, Estimate) else {name: _plain(value)}
    return flat


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return _flat(value) if isinstance(value, LotResults | StationResults | Stranded) else value
