"""The fab as immutable data. Times are in minutes, and steps are numbered from 1."""

import hashlib
from functools import cached_property
from typing import Annotated, Literal

from pydantic import Field

from fabsim.schema import MINUTES_PER_WEEK, Count, Frozen, Minutes, Name, Priority
from fabsim.snapshot import Snapshot

RankKey = Literal["priority", "setup", "fifo", "critical_ratio", "earliest_due_date"]


class Distribution(Frozen):
    """A random time given by its mean and standard deviation.

    `std` is 0 for a constant and equals the mean for an exponential. A uniform or (symmetric)
    triangular time is centred on its mean. A normal time is cut off at zero.
    """

    distribution: Literal[
        "constant",
        "exponential",
        "uniform",
        "triangular",
        "normal",
        "lognormal",
        "gamma",
        "weibull",
    ]
    mean: Minutes
    std: Minutes = 0.0


class Batch(Frozen):
    """Limits on the lots that are processed together.

    Attributes:
        unit: What `min` and `max` count.
        mix_steps: Whether lots of different steps and products may share a batch. The first
            lot's step then gives the process time.
        max_wait: A batch starts short of `min` once one of its lots has waited this long.
    """

    min: Count = 1
    max: Count
    unit: Literal["lots", "wafers"] = "lots"
    mix_steps: bool = False
    max_wait: Minutes | None = None


class Maintenance(Frozen):
    """Preventive maintenance of each machine, by the calendar or by its count of wafers.

    Attributes:
        every: Minutes from start to start. Give this or `every_wafers`.
        first, first_wafers: Machine k of N first stops at k/N of this; one period by default.
    """

    duration: Distribution
    every: Minutes | None = None
    first: Minutes | None = None
    every_wafers: Annotated[float, Field(gt=0)] | None = None
    first_wafers: Annotated[float, Field(ge=0)] | None = None


class MinRun(Frozen):
    """After a change to `setup`, a machine runs `lots` lots before it changes again."""

    setup: Name
    lots: Count


class Station(Frozen):
    """Identical machines that share a queue.

    Attributes:
        process, batch: Defaults for the steps that give none.
        first_failure: Time to each machine's first failure; `time_to_failure` by default.
        load, unload: Added to every job.
        location: Where it stands, for transport.
        dispatch: Keys that rank the queue, in order. The lot's number breaks ties.
        wake: Which of several idle machines takes an arriving lot.
    """

    name: Name
    machines: Count = 1
    process: Distribution | None = None
    batch: Batch | None = None
    time_to_failure: Distribution | None = None
    time_to_repair: Distribution | None = None
    first_failure: Distribution | None = None
    maintenance: tuple[Maintenance, ...] = ()
    load: Minutes = 0.0
    unload: Minutes = 0.0
    location: Name | None = None
    dispatch: tuple[RankKey, ...] = ("priority", "setup", "fifo")
    wake: Literal["longest_idle", "least_setup"] = "longest_idle"
    min_runs: tuple[MinRun, ...] = ()


class Rework(Frozen):
    """With this probability the lot goes back to `to_step` after the step."""

    probability: Annotated[float, Field(ge=0, lt=1)]
    to_step: Count


class QueueLimit(Frozen):
    """At most `limit` should pass from the end of the step to the start of `to_step`."""

    to_step: Count
    limit: Minutes


class Step(Frozen):
    """One visit to a station.

    Attributes:
        process, batch: The station's by default; see `Fab.process_of` and `Fab.batch_of`.
        per: Whether `process` is the time of the whole job (a lot or a batch) or of one wafer.
        wafer_gap, lot_gap: On a cascading tool, the time between successive wafers or lots.
        setup: The state that the machine must be in.
        setup_time: The time of the change to it, in place of the fab's table of setups.
        sampling: The probability that the step is done.
        dedicate_step: The later step that must use the machine that did this one.
    """

    station: Name
    process: Distribution | None = None
    per: Literal["lot", "wafer", "batch"] = "lot"
    batch: Batch | None = None
    wafer_gap: Minutes | None = None
    lot_gap: Minutes | None = None
    setup: Name | None = None
    setup_time: Minutes | None = None
    sampling: Annotated[float, Field(ge=0, le=1)] = 1.0
    rework: Rework | None = None
    dedicate_step: Count | None = None
    queue_limit: QueueLimit | None = None


class Product(Frozen):
    """A route, and the size, priority and due date (`due_in` after release) of planned lots."""

    name: Name
    route: tuple[Step, ...]
    wafers: Count = 25
    priority: Priority = 0
    due_in: Minutes | None = None


class ReleaseStream(Frozen):
    """The fab's own periodic releases: `lots` lots at `start`, then after every `gap`.

    `count` is the number of releases, unlimited by default. `wafers`, `priority` (larger wins)
    and `due_in` are the product's by default.
    """

    name: Name
    product: Name
    gap: Distribution
    start: Minutes = 0.0
    lots: Count = 1
    count: Annotated[int, Field(ge=0)] | None = None
    wafers: Count | None = None
    priority: Priority | None = None
    due_in: Minutes | None = None


class Setup(Frozen):
    """The time to change a machine's state; from any state if `origin` is None."""

    origin: Name | None = Field(default=None, alias="from")
    target: Name = Field(alias="to")
    time: Minutes


class Transport(Frozen):
    """The time to move a lot between two locations. Pairs that are not listed take none."""

    origin: Name = Field(alias="from")
    target: Name = Field(alias="to")
    time: Distribution


class Fab(Frozen):
    """A wafer fab. Read one with `load_fab`.

    Attributes:
        interval: The metamodels' time step; a week is a whole number of them.
        wip: The fab's own WIP, where runs start by default.
    """

    name: Name
    interval: Minutes
    stations: tuple[Station, ...] = Field(alias="station")
    products: tuple[Product, ...] = Field(alias="product")
    streams: tuple[ReleaseStream, ...] = Field(default=(), alias="stream")
    setups: tuple[Setup, ...] = Field(default=(), alias="setup")
    transports: tuple[Transport, ...] = Field(default=(), alias="transport")
    wip: Snapshot | None = None

    @property
    def intervals_per_week(self) -> int:
        return round(MINUTES_PER_WEEK / self.interval)

    @property
    def product_names(self) -> tuple[str, ...]:
        return tuple(product.name for product in self.products)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that shapes the flow of lots: everything but the name and the WIP."""
        content = self.model_dump_json(exclude={"name", "wip"}, exclude_defaults=True)
        return hashlib.sha256(content.encode()).hexdigest()

    @cached_property
    def _stations_by_name(self) -> dict[str, Station]:
        return {station.name: station for station in self.stations}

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
