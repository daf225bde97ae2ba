"""Checks of one part of a fab on its own. The caller's message says which part it is."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

from fabsim import limits
from fabsim.errors import InputError
from fabsim.fab.routes import calendar_availability, passes
from fabsim.fab.schema import MINUTES_PER_WEEK

if TYPE_CHECKING:
    from fabsim.fab.model import (
        Batch,
        Distribution,
        Maintenance,
        Product,
        ReleaseStream,
        Station,
        Step,
    )

MAX_PASSES = 1_000  # expected, of one lot through one step
MAX_CALENDARS = 100  # of one station
MIN_PERIOD = 0.01  # minutes between stops; any less, and the clock would hardly advance

# The largest std / mean. Past the first three, times would be negative (for a normal, often).
_MAX_SPREAD = {
    "uniform": 1 / math.sqrt(3),
    "triangular": 1 / math.sqrt(6),
    "normal": 0.5,
    "lognormal": 20.0,
    "gamma": 20.0,
    "weibull": 20.0,
}


def refuse_repeats(what: str, names: Iterable[Hashable]) -> None:
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(f"{what} {name!r} is given {times} times; keep or rename one")


def check_distribution(time: Distribution, *, std_given: bool) -> None:
    kind = time.distribution
    if kind in _MAX_SPREAD:
        if not std_given:
            raise InputError(f"a {kind} time needs a std; add it, or use a constant")
        if time.std > _MAX_SPREAD[kind] * time.mean * (1 + 1e-9):
            spread = f"{time.std / time.mean:.3g} times the mean" if time.mean else "above zero"
            other = ", or a gamma or lognormal time" if _MAX_SPREAD[kind] < 1 else ""
            raise InputError(
                f"std is {spread}, too wide for a {kind} time of this mean; use at most "
                f"{_MAX_SPREAD[kind]:.3g} times the mean{other}"
            )
    elif kind == "constant" and time.std:
        raise InputError("a constant time has no std; remove it, or choose another distribution")
    elif kind == "exponential" and not math.isclose(time.std, time.mean):
        raise InputError("an exponential time's std equals its mean; remove std, or use gamma")


def check_batch(batch: Batch) -> None:
    if batch.min > batch.max:
        raise InputError(f"min is {batch.min}, above max; use at most {batch.max}")


def check_maintenance(plan: Maintenance) -> None:
    if (plan.every is None) == (plan.every_wafers is None):
        raise InputError("give exactly one of every and every_wafers")
    if (plan.first_wafers if plan.every_wafers is None else plan.first) is not None:
        raise InputError("first goes with every, and first_wafers with every_wafers; match them")
    if plan.every is not None and plan.every < MIN_PERIOD:
        raise InputError(f"every is {plan.every:g} min; use at least {MIN_PERIOD} min")


def check_station(station: Station) -> None:
    up_time = station.time_to_failure
    if (up_time is None) != (station.time_to_repair is None):
        raise InputError("time_to_failure and time_to_repair go together; give both or neither")
    if up_time is None and station.first_failure is not None:
        raise InputError("first_failure needs time_to_failure and time_to_repair; add them")
    if up_time is not None and up_time.mean < MIN_PERIOD:
        raise InputError(
            f"time_to_failure is {up_time.mean:g} min, so no job would end; use at least "
            f"{MIN_PERIOD} min, or leave it out for machines that never fail"
        )
    limits.check_count(
        "the number of maintenance plans", len(station.maintenance), 0, MAX_CALENDARS
    )
    if calendar_availability(station) <= 0:
        raise InputError(
            "failures and maintenance take all of its time, so no lot could pass; shorten them"
        )
    if not station.dispatch:
        raise InputError('dispatch is empty; name a rule, such as "fifo"')
    refuse_repeats("dispatch key", station.dispatch)
    refuse_repeats("the minimum run of setup", (run.setup for run in station.min_runs))


def check_step(step: Step) -> None:
    if step.wafer_gap is not None and step.per != "wafer":
        raise InputError('wafer_gap needs a time for one wafer; add per = "wafer", or use lot_gap')
    if step.lot_gap is not None and step.per == "wafer":
        raise InputError("lot_gap needs a time for the whole lot; remove per, or use wafer_gap")
    if step.setup_time is not None and step.setup is None:
        raise InputError("setup_time needs the state that it leads to; add setup")


def check_product(product: Product) -> None:
    for number, step in enumerate(product.route, 1):
        try:
            _check_links(product, number, step)
        except InputError as error:
            raise InputError(f"step {number}: {error}") from None
    if not any(step.sampling for step in product.route):
        raise InputError("sampling is 0 at every step, so nothing is done; raise one")
    for number, count in enumerate(passes(product.route), 1):
        if not count <= MAX_PASSES:
            raise InputError(
                f"rework sends a lot through step {number} over {MAX_PASSES:,} times, so the "
                "route would hardly ever finish; lower the probabilities"
            )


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


def check_stream(stream: ReleaseStream) -> None:
    releases = MINUTES_PER_WEEK / stream.gap.mean if stream.gap.mean else math.inf
    if stream.count is not None:
        releases = min(releases, stream.count)
    if releases * stream.lots > limits.MAX_LOTS_PER_WEEK:
        raise InputError(
            f"a gap of {stream.gap.mean:g} min releases over {limits.MAX_LOTS_PER_WEEK:,} lots a "
            "week; lengthen it"
        )
