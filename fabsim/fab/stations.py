"""Stations, and the setups and moves between their jobs. Times are in minutes."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from fabsim import limits
from fabsim.errors import InputError
from fabsim.fab.distributions import SetupTime, Time
from fabsim.fab.messages import quoted
from fabsim.fab.schema import (
    MAX_TIME,
    NUMBER,
    Count,
    Frozen,
    Minutes,
    Name,
    later_field,
    refuse_repeats,
    refuse_unknown_keys,
)
from fabsim.fab.weekly_hours import WeeklyHours

MAX_CALENDARS = 100  # of one station
MIN_PERIOD = 0.01  # minutes between stops; any less, and the clock would hardly advance


RankKey = Literal["priority", "setup", "fifo", "critical_ratio", "earliest_due_date"]


class Batch(Frozen):
    """Limits on the lots that are processed together.

    Attributes:
        unit: What `min` and `max` count.
        mix_steps: Whether lots of different steps and products may share a batch. It then takes
            its longest member's time.
        max_wait: A batch starts short of `min` once one of its lots has waited this long.
    """

    min: Count = 1
    max: Count
    unit: Literal["lots", "wafers"] = "lots"
    mix_steps: bool = False
    max_wait: Minutes | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if "product" in str(key) or "family" in str(key):
                raise InputError(
                    f"unknown key {quoted(key)}; to let products share a batch, give their steps "
                    "the same batch_family"
                )
        return refuse_unknown_keys(cls, data)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min > self.max:
            raise InputError(f"min is {self.min}, above max; use at most {self.max}")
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
        if (self.every is None) == (self.every_wafers is None):
            raise InputError("give exactly one of every and every_wafers")
        if (self.first_wafers if self.every_wafers is None else self.first) is not None:
            raise InputError(
                "first goes with every, and first_wafers with every_wafers; match them"
            )
        if self.every is not None and self.every < MIN_PERIOD:
            raise InputError(f"every is {self.every:g} min; use at least {MIN_PERIOD} min")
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
        closed: Weekly hours in which no job starts, besides the fab's.
        slots: The most lots that a cascading machine holds at once, 1 or 2; by default, any.
        overlap_setups: At a cascading step a setup delays only its own lot, which keeps a slot
            meanwhile. By default it stops the machine.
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
    closed: WeeklyHours = later_field(())
    slots: Annotated[int, Field(ge=1, le=2), NUMBER] | None = later_field(None)
    overlap_setups: bool = later_field(False)

    @field_validator("dispatch", mode="before")
    @classmethod
    def _expand_rule(cls, value: Any) -> Any:
        if value in ("priority", "setup"):
            return (value, "fifo")
        return ("priority", "setup", value) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        up_time = self.time_to_failure
        if (up_time is None) != (self.time_to_repair is None):
            raise InputError("time_to_failure and time_to_repair go together; give both or neither")
        if up_time is None and self.first_failure is not None:
            raise InputError("first_failure needs time_to_failure and time_to_repair; add them")
        if up_time is not None and up_time.mean < MIN_PERIOD:
            raise InputError(
                f"time_to_failure is {up_time.mean:g} min, so no job would end; use at least "
                f"{MIN_PERIOD} min, or leave it out for machines that never fail"
            )
        limits.check_count(
            "the number of maintenance plans", len(self.maintenance), 0, MAX_CALENDARS
        )
        if calendar_availability(self) <= 0:
            raise InputError(
                "failures and maintenance take all of its time, so no lot could pass; shorten them"
            )
        if not self.dispatch:
            raise InputError('dispatch is empty; name a rule, such as "fifo"')
        refuse_repeats("dispatch key", self.dispatch)
        refuse_repeats("the minimum run of setup", (run.setup for run in self.min_runs))
        return self


class Setup(Frozen):
    """The time to change a machine's state; from any state if `origin` is None."""

    origin: Name | None = Field(default=None, alias="from")
    target: Name = Field(alias="to")
    time: SetupTime


class Transport(Frozen):
    """The time to move a lot between two locations. Pairs that are not listed take none."""

    origin: Name = Field(alias="from")
    target: Name = Field(alias="to")
    time: Time


def calendar_availability(station: Station) -> float:
    """The share of time that failures and calendar maintenance leave."""
    lost = sum(plan.duration.mean / plan.every for plan in station.maintenance if plan.every)
    if station.time_to_failure and station.time_to_repair:
        repair = station.time_to_repair.mean
        lost += repair / (station.time_to_failure.mean + repair)
    return 1 - lost
