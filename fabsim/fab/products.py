"""Products, their routes and their releases. Times are in minutes, and steps count from 1."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from fabsim import limits
from fabsim.errors import InputError
from fabsim.fab.distributions import SetupTime, Time
from fabsim.fab.messages import quoted
from fabsim.fab.schema import (
    MAX_TIME,
    MINUTES_PER_WEEK,
    NUMBER,
    Count,
    Frozen,
    Minutes,
    Name,
    Priority,
    later_field,
    refuse_repeats,
)
from fabsim.fab.stations import Batch

MAX_PASSES = 1_000  # expected, of one lot through one step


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
        id: An operation number or a name, which snapshots and histories may use.
        scrap: The probability that the lot is lost once the step is done, before any rework.
        batch_family: Lots of any product share a batch at the station if this is equal.
        setup_always: The setup is made for every job, even if the machine is in that state.
    """

    station: Name
    process: Time | None = None
    per: Literal["lot", "wafer", "batch"] = "lot"
    batch: Batch | None = None
    wafer_gap: Minutes | None = None
    lot_gap: Minutes | None = None
    setup: Name | None = None
    setup_time: SetupTime | None = None
    sampling: Annotated[float, Field(ge=0, le=1), NUMBER] = 1.0
    rework: Rework | None = None
    dedicate_step: Count | None = None
    queue_limit: QueueLimit | None = None
    id: Name | None = later_field(None)
    scrap: Annotated[float, Field(ge=0, lt=1), NUMBER] = later_field(0.0)
    batch_family: Name | None = later_field(None)
    setup_always: bool = later_field(False)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.wafer_gap is not None and self.per != "wafer":
            raise InputError(
                'wafer_gap needs a time for one wafer; add per = "wafer", or use lot_gap'
            )
        if self.lot_gap is not None and self.per == "wafer":
            raise InputError("lot_gap needs a time for the whole lot; remove per, or use wafer_gap")
        if self.setup_time is not None and self.setup is None:
            raise InputError("setup_time needs the state that it leads to; add setup")
        if self.setup_always and self.setup is None:
            raise InputError("setup_always needs the state that it leads to; add setup")
        return self


def _name_as_step(value: Any) -> Any:
    return {"station": value} if isinstance(value, str | int) else value


class Yield(Frozen):
    """The good share of a finished lot: a beta variate of this mean and standard deviation."""

    mean: Annotated[float, Field(gt=0, le=1), NUMBER]
    std: Annotated[float, Field(ge=0), NUMBER] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.std and self.std >= (most := math.sqrt(self.mean * (1 - self.mean))):
            raise InputError(
                f"std is {self.std:g}, too wide for a share of this mean; use less than {most:.3g}"
            )
        return self

    @property
    def shapes(self) -> tuple[float, float]:
        """α and β of the beta distribution, for a `std` above 0."""
        total = self.mean * (1 - self.mean) / self.std**2 - 1
        return self.mean * total, (1 - self.mean) * total


def _number_as_yield(value: Any) -> Any:
    if isinstance(value, dict | Yield) or value is None:
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value <= 1:
        raise InputError(
            f"{quoted(value)} is no share; use a number above 0 and up to 1, as in 0.92"
        )
    return {"mean": value}


class Product(Frozen):
    """A route, and the size, priority and due date (`due_in` after release) of planned lots.

    `yield_`, which files spell ``yield``, is the good share of a finished lot; 1 by default.
    """

    name: Name
    route: tuple[Annotated[Step, BeforeValidator(_name_as_step)], ...] = Field(
        min_length=1, max_length=limits.MAX_STEPS
    )
    wafers: Count = 25
    priority: Priority = 0
    due_in: Minutes | None = None
    yield_: Annotated[Yield | None, BeforeValidator(_number_as_yield)] = later_field(
        None, alias="yield"
    )

    @property
    def mean_yield(self) -> float:
        return self.yield_.mean if self.yield_ else 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        for number, step in enumerate(self.route, 1):
            try:
                _check_links(self, number, step)
            except InputError as error:
                raise InputError(f"step {number}: {error}") from None
        refuse_repeats("the step id", (step.id for step in self.route if step.id))
        if not any(step.sampling for step in self.route):
            raise InputError("sampling is 0 at every step, so nothing is done; raise one")
        for number, count in enumerate(passes(self.route), 1):
            if not count <= MAX_PASSES:
                raise InputError(
                    f"rework sends a lot through step {number} over {MAX_PASSES:,} times, so the "
                    "route would hardly ever finish; lower the probabilities"
                )
        return self


class ListedLot(Frozen):
    """A lot released `at` minutes after time zero. The rest is its stream's by default."""

    at: Minutes
    wafers: Count | None = None
    priority: Priority | None = None
    due_in: Minutes | None = None


class ReleaseStream(Frozen):
    """The fab's own releases: `lots` lots at `start` and after every `gap`, or the lots `listed`.

    `count` is the number of releases, unlimited by default. `wafers`, `priority` (larger wins)
    and `due_in` are the product's by default. `listed` is kept in order of release.
    """

    name: Name
    product: Name
    gap: Time | None = None
    start: Minutes = 0.0
    lots: Count = 1
    count: Annotated[int, Field(ge=0, le=MAX_TIME), NUMBER] | None = None
    wafers: Count | None = None
    priority: Priority | None = None
    due_in: Minutes | None = None
    listed: tuple[ListedLot, ...] = later_field((), max_length=limits.MAX_LOTS_IN_PROCESS)

    def mean_wafers(self, full_lot: int) -> float:
        """The mean size of its lots, for a product whose lots have `full_lot` wafers."""
        usual = self.wafers or full_lot
        sizes = [lot.wafers or usual for lot in self.listed] or [usual]
        return sum(sizes) / len(sizes)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.listed:
            if self.gap or self.start or self.lots > 1 or self.count is not None:
                raise InputError(
                    "listed lots have times of their own; remove gap, start, lots and count"
                )
            self._derive("listed", tuple(sorted(self.listed, key=lambda lot: lot.at)))
            return self
        if self.gap is None:
            raise InputError("gap is missing: add it, or give the lots one by one in listed")
        releases = MINUTES_PER_WEEK / self.gap.mean if self.gap.mean else math.inf
        if self.count is not None:
            releases = min(releases, self.count)
        if releases * self.lots > limits.MAX_LOTS_PER_WEEK:
            raise InputError(
                f"a gap of {self.gap.mean:g} min releases over {limits.MAX_LOTS_PER_WEEK:,} lots a "
                "week; lengthen it"
            )
        return self


def _check_links(product: Product, number: int, step: Step) -> None:
    last = len(product.route)
    if step.rework and step.rework.to_step > number:
        raise InputError(
            f"rework goes to step {step.rework.to_step}; use a step from 1 to {number}"
        )
    queue_limit_end = step.queue_limit.to_step if step.queue_limit else None
    for key, later in (("dedicate_step", step.dedicate_step), ("queue_limit", queue_limit_end)):
        if later is not None and not number < later <= last:
            raise InputError(f"{key} names step {later}; use a later step (the last is {last})")
    if step.dedicate_step and product.route[step.dedicate_step - 1].station != step.station:
        raise InputError(
            f"dedicate_step {step.dedicate_step} is at another station, so it cannot use the same "
            f"machine; name a step at {step.station!r}"
        )


def _rework_chance(step: Step) -> float:
    return step.sampling * step.rework.probability if step.rework else 0.0


def passes(route: Sequence[Step]) -> list[float]:
    """How often a lot is expected to reach each step, whether the step is done or skipped.

    A lot goes on from a step once, and once more for each rework that takes it back there from
    further on. So the counts follow from the last step backwards.
    """
    counts = [0.0] * len(route)
    returns = [0.0] * len(route)
    onward = 1.0
    for index in reversed(range(len(route))):
        step = route[index]
        counts[index] = onward / (1 - _rework_chance(step))
        if step.rework:
            sent_back = counts[index] * _rework_chance(step)
            returns[step.rework.to_step - 1] += sent_back
            onward += sent_back
        onward = max(onward - returns[index], 1.0)
    return counts
