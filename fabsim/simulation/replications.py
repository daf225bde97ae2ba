"""Replications of a plan, summed up with confidence intervals."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.engine.records import Replication
from fabsim.engine.start import first_week_lots, resolve_start, warm_up_lots, warm_up_weeks
from fabsim.errors import InputError, warn
from fabsim.fab import routes
from fabsim.fab.calendar import Calendar, capacity_shares
from fabsim.fab.capacity import analyse_capacity, stream_lots
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK
from fabsim.runtime.threads import check_jobs, map_threads
from fabsim.sampling import Plan, Progress, Release, Start
from fabsim.simulation.batches import ReplicationBatch, batch_of, joined
from fabsim.simulation.result import Simulation, StationResults, Stranded
from fabsim.simulation.simulator import Simulator
from fabsim.simulation.totals import Totals

# By default, the round number of replications that takes about a second of each engine.
_DEFAULT_LOT_STEPS = {"compiled": 3_000_000, "simpy": 50_000}
_DEFAULT_REPLICATIONS = (4, 10, 20, 50, 100, 200)
_BATCH_STEPS, _BATCH_CELLS, _BATCH_REPLICATIONS = 1_000_000, 100_000, 50  # the most in a batch
_WAITING_PER_JOB = 16  # finished batches that may be held at once


def simulate(
    fab: Fab,
    plan: Plan | None = None,
    *,
    weeks: int | None = None,
    discard_weeks: int = 0,
    start: Start | None = None,
    release: Release = "even",
    engine: Literal["compiled", "simpy"] = "compiled",
    rule: Callable[..., Any] | None = None,
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    trace: str | Path | None = None,
    states: str | Path | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Simulate `plan`, or the fab's own release streams, and estimate what the fab does.

    On every path, opening WIP + releases = completed + scrapped + unfinished. If the snapshot and
    the plan's weeks carry dates, weeks that are over are dropped, and the first may be short.

    Args:
        fab: From `load_fab`.
        plan: Lots by week. Products that it leaves out keep the fab's own releases.
        start: The state at time zero, and the calendar; see `Start`.
        release: ``even`` or ``poisson``; see `Simulator`, also for `engine`.
        seed: The same seed gives the same result.
        weeks: How many to simulate, the discarded ones included; by default, the plan's.
        discard_weeks: The first weeks, which the estimates leave out.
        rule: Your own dispatching rule, for the SimPy engine; see `Simulator`.
        replications: By default 200 of a small run, and down to 4 of a large one.
        jobs: How many cores to use; all by default. The result does not depend on it.
        trace: A Parquet file for every step of every lot in the first replication.
        states: A CSV file for that replication's repairs and maintenance.
        progress: Called with the replications done, and their number.

    Returns:
        Means per replication with 95% half-widths: counts in lots, cycle times in days.

    Example:
        >>> fab = Fab(
        ...     name="line",
        ...     station=[{"name": "etch", "process": 360}],
        ...     product=[{"name": "A", "route": ["etch"], "yield": 0.75}],
        ... )
        >>> result = simulate(fab, Plan({"A": [20]}), start=Start(warm_up=0), replications=2)
        >>> result.completed.mean, result.supply.mean, result.cycle_time_days["A"].mean
        (20.0, 15.0, 0.25)
    """
    _check_types(fab, plan, start)
    begin = resolve_start(fab, start or Start(), first_week_lots(fab, plan))
    if plan is not None:
        plan, begin = from_time_zero(plan, begin)
    weeks = _checked_weeks(plan, weeks)
    limits.check_count("discard_weeks", discard_weeks, 0, weeks - 1)
    limits.check_count("seed", seed, 0, limits.MAX_SEED)
    jobs = check_jobs(jobs)
    simulator = Simulator(fab, release=release, engine=engine, rule=rule)
    rates = _mean_rates(fab, plan, weeks)
    if plan is None and not (fab.streams or begin.wip or begin.warm_up):
        raise InputError(
            f"fab {fab.name!r} has no releases of its own: give a plan, or a rate of lots a week"
        )
    steps = _lot_steps(fab, begin, rates * weeks)
    if replications is None:
        affordable = _DEFAULT_LOT_STEPS[engine] / steps
        replications = min(_DEFAULT_REPLICATIONS, key=lambda count: abs(count - affordable))
    limits.check_count("replications", replications, 1, limits.MAX_REPLICATIONS)

    settings: dict[str, Any] = {"weeks": weeks, "seed": seed, "discard_weeks": discard_weeks}

    one = partial(simulator.run, plan, begin, **settings)
    traced = [batch_of(_traced(one, fab, begin, trace, states))] if trace or states else []

    def run(numbers: range) -> ReplicationBatch:
        known = traced if numbers.start == 0 else []
        rest = numbers[len(known) :]
        return joined([*known, simulator._batch(plan, begin, rest, **settings)] if rest else known)

    # The size is the same for both engines and any cores, so sums are rounded alike.
    cells = weeks * fab.intervals_per_week * len(fab.products)
    size = int(np.clip(min(_BATCH_STEPS / steps, _BATCH_CELLS / cells), 1, _BATCH_REPLICATIONS))
    batches = [range(replications)[first : first + size] for first in range(0, replications, size)]
    totals, done = Totals(fab, discard_weeks), 0
    # SimPy holds the GIL, and a user's rule need not be safe in threads.
    for batch in _in_order(run, batches, jobs if engine == "compiled" else 1):
        totals.add(batch)
        done += len(batch.lot_steps)
        if progress:
            progress(done, replications)
    loads = _loads(fab, rates, begin.calendar, weeks)
    found = totals.fields(_releasing(fab, plan), loads)
    notes = (
        *_overload(loads),
        *_dead_ends(fab, begin.calendar, weeks),
        *_batch_notes(found["stations"], found["stranded"]),
    )
    for note in notes:
        warn(note)
    return Simulation(
        fab=fab.name,
        engine=engine,
        release=release,
        seed=seed,
        replications=replications,
        labels=plan.labels[:weeks] if plan else tuple(map(str, range(1, weeks + 1))),
        discard_weeks=discard_weeks,
        interval=fab.interval,
        elapsed_minutes=begin.elapsed,
        snapshot=routes.lot_states(begin.wip) if begin.wip else {},
        notes=notes,
        **found,
    )


def _check_types(fab: object, plan: object, start: object) -> None:
    for value, kind, remedy in (
        (fab, Fab, "read one with load_fab"),
        (plan, Plan | None, "make one with Plan({'A': [80, 95]}) or read_plan"),
        (start, Start | None, "use Start(warm_up=0.8) or Start(wip=snapshot)"),
    ):
        if not isinstance(value, kind):
            raise InputError(f"simulate cannot use a {type(value).__name__} here: {remedy}")


def from_time_zero(plan: Plan, start: Start) -> tuple[Plan, Start]:
    """Drop the weeks that are over at the snapshot's time, unless `start` says where it lies."""
    if start.elapsed or start.wip is None or start.wip.time is None:
        return plan, start
    from fabsim.files.weeks.clock import align_weeks

    over, elapsed = align_weeks(plan.labels, start.wip, name="the plan")
    periods = plan.periods_per_week
    lots = {name: column[over * periods :] for name, column in plan.by_product().items()}
    return (
        Plan(lots, labels=plan.labels[over:], periods_per_week=periods),
        replace(start, elapsed=elapsed, calendar=start.calendar and start.calendar.shifted(over)),
    )


def _checked_weeks(plan: Plan | None, weeks: int | None) -> int:
    if weeks is None:
        if plan is None:
            raise InputError("the length of the run is open: give a plan or a number of weeks")
        return plan.weeks
    weeks = limits.check_count("weeks", weeks, 1, limits.MAX_WEEKS)
    if plan is not None and weeks > plan.weeks:
        raise InputError(
            f"weeks is {weeks}, but the plan ends after {plan.weeks}: extend the plan, or leave "
            "weeks out"
        )
    return weeks


def _mean_rates(fab: Fab, plan: Plan | None, weeks: int) -> NDArray[np.float64]:
    """Each product's expected lots a week, over the whole run."""
    rates = np.zeros(len(fab.products))
    if plan is not None:
        by_period = plan.per_interval(fab.product_names, plan.periods_per_week)
        rates += by_period[: weeks * plan.periods_per_week].sum(axis=0) / weeks
    for stream in fab.streams:
        if plan is None or stream.product not in plan.products:
            rates[fab.product_names.index(stream.product)] += stream_lots(stream, weeks) / weeks
    return rates


def _lot_steps(fab: Fab, start: Start, released: NDArray[np.float64]) -> float:
    """Roughly the work of one replication, with its warm-up or the setting up of its WIP."""
    lots = released + warm_up_lots(fab, start) * warm_up_weeks(fab)
    steps = np.array([sum(routes.visits(product.route)) for product in fab.products])
    return float(lots @ steps) + (len(start.wip.lots) * steps.mean() / 2 if start.wip else 0) + 1


def _releasing(fab: Fab, plan: Plan | None) -> list[str]:
    planned = plan.products if plan else ()
    return [*planned, *(stream.name for stream in fab.streams if stream.product not in planned)]


def _traced(
    run: Callable[..., Replication],
    fab: Fab,
    start: Start,
    trace: str | Path | None,
    states: str | Path | None,
) -> Replication:
    from fabsim.files.trace import trace_writer, write_states

    with trace_writer(trace, fab, start) if trace else nullcontext(lambda rows: None) as write:
        first = run(replication=0, trace=write)
    if states and first.outages is not None:
        write_states(states, fab, start, first.outages)
    return first


def _in_order(
    run: Callable[[range], ReplicationBatch], batches: list[range], jobs: int
) -> Iterator[ReplicationBatch]:
    # In waves, because workers that outpace the summing would otherwise pile results up.
    size = _WAITING_PER_JOB * jobs
    for first in range(0, len(batches), size):
        wave = batches[first : first + size]
        yield from map_threads(run, wave, jobs=min(jobs, len(wave)))


def _loads(
    fab: Fab, rates: NDArray[np.float64], calendar: Calendar | None, weeks: int
) -> dict[str, float]:
    """Of each station's mean capacity in the run; of its usual one, if it never opens."""
    try:
        usual = analyse_capacity(fab, rates).utilisation(float(rates.sum()))
    except InputError:  # nothing is released, or it takes no machine time
        return {station.name: 0.0 for station in fab.stations}
    shares = capacity_shares(fab, calendar, 1, weeks * MINUTES_PER_WEEK)[0].tolist()
    return {name: usual[name] / (share or 1) for name, share in zip(usual, shares, strict=True)}


def _dead_ends(fab: Fab, calendar: Calendar | None, weeks: int) -> Iterator[str]:
    if calendar is None:
        return
    visited = {step.station for product in fab.products for step in product.route}
    ends = {}
    for station in fab.stations:
        times = [start for start, end in calendar.closed(station) if end == np.inf]
        times += [time for time, count in calendar.machines(station)[-1:] if count == 0]
        if station.name in visited and min(times, default=np.inf) < weeks * MINUTES_PER_WEEK:
            ends[station.name] = min(times)
    if ends:
        first = min(ends, key=ends.__getitem__)
        yield (
            f"the calendar leaves {first!r} without a machine for good from day "
            f"{ends[first] // MINUTES_PER_DAY + 1:.0f}, so lots that reach it never finish"
        )


def _overload(loads: dict[str, float]) -> Iterator[str]:
    station = max(loads, key=loads.__getitem__)
    if loads[station] > 1 + 1e-9:
        yield (
            f"the releases load {station!r} to {loads[station]:.1%} on average, so WIP and cycle "
            "times grow for as long as the run lasts"
        )


def _batch_notes(
    stations: dict[str, StationResults], stranded: tuple[Stranded, ...]
) -> Iterator[str]:
    for batch in stranded:
        yield (
            f"stranded batch at station {batch.station!r} in {batch.replications:,} of the "
            f"replications: {batch.lots} lot(s) of {batch.product!r} wait at step {batch.step} "
            f"({batch.reason}); give the batch a max_wait or a lower min"
        )
    if short := [repr(name) for name, station in stations.items() if station.short_batches.mean]:
        yield (
            f"lots would have been stranded at station {', '.join(short)}: batches were started "
            "below their minimum because no partner could still come"
        )
