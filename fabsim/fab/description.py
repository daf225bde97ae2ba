"""What a fab consists of, before it is checked as a whole: all that the checks may rely on."""

from functools import cached_property
from typing import Literal

from pydantic import Field

from fabsim import limits
from fabsim.fab.distributions import Distribution
from fabsim.fab.products import Product, ReleaseStream, Step
from fabsim.fab.schema import MINUTES_PER_WEEK, Frozen, Minutes, Name, later_field
from fabsim.fab.snapshot import Snapshot
from fabsim.fab.stations import Batch, Setup, Station, Transport
from fabsim.fab.weekly_hours import WeeklyHours, closed_spans


class FabDescription(Frozen):
    """The fields of `Fab`, and look-ups among them."""

    name: Name
    interval: Minutes = 0.0
    stations: tuple[Station, ...] = Field(
        alias="station", min_length=1, max_length=limits.MAX_STATIONS
    )
    products: tuple[Product, ...] = Field(
        alias="product", min_length=1, max_length=limits.MAX_PRODUCTS
    )
    streams: tuple[ReleaseStream, ...] = Field(default=(), alias="stream")
    setups: tuple[Setup, ...] = Field(default=(), alias="setup")
    transports: tuple[Transport, ...] = Field(default=(), alias="transport")
    closed: WeeklyHours = later_field(())
    queue_time: Literal["between_jobs", "between_processing"] = later_field("between_jobs")
    work_left: Literal["full_lot", "own_size"] = later_field("full_lot")
    wip: Snapshot | None = None
    source_unit: Literal["s", "min", "h", "day"] = "min"

    @property
    def product_names(self) -> tuple[str, ...]:
        return tuple(product.name for product in self.products)

    @cached_property
    def _stations_by_name(self) -> dict[str, Station]:
        return {station.name: station for station in self.stations}

    @property
    def lot_sizes(self) -> dict[str, frozenset[int]]:
        """By product, the wafers that a released lot may have: a full lot's, and its streams'."""
        return self._lot_sizes

    @cached_property
    def _lot_sizes(self) -> dict[str, frozenset[int]]:
        sizes = {product.name: {product.wafers} for product in self.products}
        for stream in self.streams:
            given = {stream.wafers, *(lot.wafers for lot in stream.listed)}
            sizes[stream.product] |= {wafers for wafers in given if wafers}
        return {name: frozenset(wafers) for name, wafers in sizes.items()}

    def closed_of(self, station: Station) -> list[tuple[float, float]]:
        """The minutes of each week, from Monday 00:00, in which `station` starts no job."""
        return closed_spans((*self.closed, *station.closed))

    def open_share(self, station: Station) -> float:
        return 1 - sum(end - start for start, end in self.closed_of(station)) / MINUTES_PER_WEEK

    def station_of(self, step: Step) -> Station:
        return self._stations_by_name[step.station]

    def process_of(self, step: Step) -> Distribution:
        """The step's own process time, or else its station's."""
        process = step.process or self.station_of(step).process
        assert process is not None  # validated
        return process

    def batch_of(self, step: Step) -> Batch | None:
        """The step's own batch limits, or else its station's."""
        return step.batch or self.station_of(step).batch
