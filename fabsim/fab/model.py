"""The fab as immutable data. Times are in minutes, and steps are numbered from 1."""

import hashlib
import json
import numbers
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from fabsim import limits
from fabsim.errors import InputError
from fabsim.fab import checks as whole
from fabsim.fab import part_checks as parts
from fabsim.fab.messages import quoted
from fabsim.fab.routes import default_interval
from fabsim.fab.schema import (
    MAX_TIME,
    MINUTES_PER_WEEK,
    NUMBER,
    Count,
    Frozen,
    Minutes,
    Name,
    Priority,
)
from fabsim.fab.snapshot import Snapshot

RankKey = Literal["priority", "setup", "fifo", "critical_ratio", "earliest_due_date"]


class Distribution(Frozen):
    """A random time given by its mean and standard deviation.

    `std` is 0 for a constant and equals the mean for an exponential. A uniform or (symmetric)
    triangular time is centred on its mean. A normal time is cut off at zero. Wherever a
    distribution is expected, a bare number stands for a constant.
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = "std" in self.model_fields_set
        if self.distribution == "exponential" and not given:
            self._derive("std", self.mean)
        parts.check_distribution(self, std_given=given)
        if self.std == 0:  # so that no sampler divides by it
            self._derive("distribution", "constant")
        return self


def _number_as_constant(value: Any) -> Any:
    if isinstance(value, str):
        raise InputError(f"{quoted(value)} is text; use a number with no unit, or a distribution")
    return {"distribution": "constant", "mean": value} if isinstance(value, numbers.Real) else value


Time = Annotated[Distribution, BeforeValidator(_number_as_constant)]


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

    @model_validator(mode="after")
    def _check(self) -> Self:
        parts.check_batch(self)
        return self


class Maintenance(Frozen):
    """Preventive maintenance of each machine, by the calendar or by its count of wafers.

    Attributes:
        every: Minutes from start to start. Give this or `every_wafers`.
        first, first_wafers: Machine k of N first stops at k/N of this; one period by default.
    """

    duration: Time
    every: Minutes | None = None
    first: Minutes | None = None
    every_wafers: Annotated[float, Field(ge=1, le=MAX_TIME), NUMBER] | None = None
    first_wafers: Annotated[float, Field(ge=0, le=MAX_TIME), NUMBER] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        parts.check_maintenance(self)
        return self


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
        dispatch: Keys that rank the queue, in order. The lot's number breaks ties. One
            rule alone, such as "critical_ratio", ranks after priority and setup.
        wake: Which of several idle machines takes an arriving lot.
    """

    name: Name
    machines: Count = 1
    process: Time | None = None
    batch: Batch | None = None
    time_to_failure: Time | None = None
    time_to_repair: Time | None = None
    first_failure: Time | None = None
    maintenance: tuple[Maintenance, ...] = ()
    load: Minutes = 0.0
    unload: Minutes = 0.0
    location: Name | None = None
    dispatch: tuple[RankKey, ...] = ("priority", "setup", "fifo")
    wake: Literal["longest_idle", "least_setup"] = "longest_idle"
    min_runs: tuple[MinRun, ...] = ()

    @field_validator("dispatch", mode="before")
    @classmethod
    def _expand_rule(cls, value: Any) -> Any:
        if value in ("priority", "setup"):
            return (value, "fifo")
        return ("priority", "setup", value) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        parts.check_station(self)
        return self


class Rework(Frozen):
    """With this probability the lot goes back to `to_step` after the step."""

    probability: Annotated[float, Field(ge=0, lt=1), NUMBER]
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
    process: Time | None = None
    per: Literal["lot", "wafer", "batch"] = "lot"
    batch: Batch | None = None
    wafer_gap: Minutes | None = None
    lot_gap: Minutes | None = None
    setup: Name | None = None
    setup_time: Minutes | None = None
    sampling: Annotated[float, Field(ge=0, le=1), NUMBER] = 1.0
    rework: Rework | None = None
    dedicate_step: Count | None = None
    queue_limit: QueueLimit | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        parts.check_step(self)
        return self


def _name_as_step(value: Any) -> Any:
    return {"station": value} if isinstance(value, str | int) else value


class Product(Frozen):
    """A route, and the size, priority and due date (`due_in` after release) of planned lots."""

    name: Name
    route: tuple[Annotated[Step, BeforeValidator(_name_as_step)], ...] = Field(
        min_length=1, max_length=limits.MAX_STEPS
    )
    wafers: Count = 25
    priority: Priority = 0
    due_in: Minutes | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        parts.check_product(self)
        return self


class ReleaseStream(Frozen):
    """The fab's own periodic releases: `lots` lots at `start`, then after every `gap`.

    `count` is the number of releases, unlimited by default. `wafers`, `priority` (larger wins)
    and `due_in` are the product's by default.
    """

    name: Name
    product: Name
    gap: Time
    start: Minutes = 0.0
    lots: Count = 1
    count: Annotated[int, Field(ge=0, le=MAX_TIME), NUMBER] | None = None
    wafers: Count | None = None
    priority: Priority | None = None
    due_in: Minutes | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        parts.check_stream(self)
        return self


class Setup(Frozen):
    """The time to change a machine's state; from any state if `origin` is None."""

    origin: Name | None = Field(default=None, alias="from")
    target: Name = Field(alias="to")
    time: Minutes


class Transport(Frozen):
    """The time to move a lot between two locations. Pairs that are not listed take none."""

    origin: Name = Field(alias="from")
    target: Name = Field(alias="to")
    time: Time


class Fab(Frozen):
    """A wafer fab. Read one with `load_fab`.

    Attributes:
        interval: The metamodels' time step; a week is a whole number of them. By default it
            follows from the raw process time.
        wip: The fab's own WIP, where runs start by default.
        source_unit: The unit of the file that it was read from. It scales nothing.
    """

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
    wip: Snapshot | None = None
    source_unit: Literal["s", "min", "h", "day"] = "min"

    @model_validator(mode="before")
    @classmethod
    def _refuse_time_unit(cls, data: Any) -> Any:
        if isinstance(data, dict) and "time_unit" in data:
            raise InputError("time_unit belongs to files; give minutes, or read with load_fab")
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        whole.check_fab(self)
        if "interval" not in self.model_fields_set:
            self._derive("interval", default_interval(self))
        whole.check_interval(self.interval)
        self._derive("interval", MINUTES_PER_WEEK / self.intervals_per_week)  # undo rounding
        return self

    @property
    def time_unit(self) -> str:
        """`source_unit` under its name in files. As a field, it would seem to scale the times."""
        return self.source_unit

    @property
    def intervals_per_week(self) -> int:
        return round(MINUTES_PER_WEEK / self.interval)

    @property
    def product_names(self) -> tuple[str, ...]:
        return tuple(product.name for product in self.products)

    @property
    def fingerprint(self) -> str:
        """A digest of all that shapes the flow of lots: everything but the name and the WIP."""
        return self._fingerprint

    @cached_property
    def _fingerprint(self) -> str:
        # Without defaults and in sorted order, so that fields added later leave it as it is.
        labels = {"name", "wip", "source_unit"}
        content = self.model_dump(mode="json", exclude=labels, exclude_defaults=True)
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()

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


def require_fab(fab: object) -> None:
    """Refuse anything else, such as the name of a fab's file."""
    if not isinstance(fab, Fab):
        raise InputError(f"the fab is a {type(fab).__name__}: read one with load_fab")
