"""The discrete-event simulator: one interface to the two engines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabsim import limits
from fabsim.engine.compiled.engine import CompiledEngine, CompiledFab
from fabsim.engine.compiled.route_tables import RouteTables
from fabsim.engine.initial_state import InitialState, initial_state
from fabsim.engine.interface import Engine, TraceSink
from fabsim.engine.records import Recording, Replication
from fabsim.engine.run import Run
from fabsim.engine.schedule import schedule_releases
from fabsim.engine.start import first_week_lots, resolve_start
from fabsim.engine.zones import MAX_ZONES
from fabsim.errors import InputError, suggest
from fabsim.fab.model import Fab, require_fab
from fabsim.sampling import Paths, Plan, Release, Start
from fabsim.simulation.batches import ReplicationBatch, batch_of, joined, run_compiled

if TYPE_CHECKING:
    from fabsim.engine.readable.ranking import Rule

EngineName = Literal["compiled", "simpy"]

MAX_COUNTS = 2**29  # cells of the arrays that one call returns: 2 GB
_DEFAULT_START = Start()
_KEPT_STARTS = 64


@dataclass(frozen=True, eq=False)
class _Prepared:
    """The work that all runs from one start share."""

    start: Start
    initial: InitialState
    planned: tuple[str, ...]
    zones: int
    compiled: CompiledFab | None


class Simulator:
    """Simulates a fab lot by lot. It is a `Sampler`, and threads may share it.

    Args:
        fab: From `load_fab`.
        release: ``even`` spaces a week's planned lots equally; ``poisson`` draws their times.
        engine: ``compiled``, or its readable twin ``simpy``. Both give the same lots at the
            same times.
        rule: For the SimPy engine, a function from a waiting lot to its rank, least first. It
            replaces every station's `dispatch` keys.

    Example:
        Two lots a week through a step of four days: the second waits, and is still in process.

        >>> fab = Fab(
        ...     name="line",
        ...     station=[{"name": "etch", "process": 4 * 1440}],
        ...     product=[{"name": "A", "route": ["etch"]}],
        ... )
        >>> run = Simulator(fab).run(Plan({"A": [2]}), Start(warm_up=0), trace=True)
        >>> run.trace["finished"].tolist(), run.wip[-1].tolist()
        ([5760.0], [1])
    """

    name = "des"
    capabilities = frozenset({"discrete_event", "lot_balance", "calendar", "short_first_week"})

    def __init__(
        self,
        fab: Fab,
        *,
        release: Release = "even",
        engine: EngineName = "compiled",
        rule: Rule | None = None,
    ) -> None:
        require_fab(fab)
        for option, value, kind in (("release", release, Release), ("engine", engine, EngineName)):
            if value not in get_args(kind):
                raise InputError(f"{option} is {value!r}; {suggest(str(value), get_args(kind))}")
        if rule is not None and not callable(rule):
            raise InputError(f"rule is {rule!r}: give a function from a waiting lot to its rank")
        if rule is not None and engine != "simpy":
            raise InputError("a dispatching rule in Python needs engine='simpy'")
        self.fab, self.release, self.engine, self.rule = fab, release, engine, rule
        self._prepared: dict[tuple[object, ...], _Prepared] = {}

    @property
    def products(self) -> tuple[str, ...]:
        return self.fab.product_names

    @property
    def intervals_per_week(self) -> int:
        return self.fab.intervals_per_week

    def run(
        self,
        plan: Plan | None = None,
        start: Start = _DEFAULT_START,
        *,
        weeks: int | None = None,
        seed: int = 0,
        replication: int = 0,
        discard_weeks: int = 0,
        trace: bool | TraceSink = False,
        zones: int = 0,
    ) -> Replication:
        """One replication in full detail, of a plan or else of the fab's own release streams.

        Args:
            plan: Lots by week. Products that it leaves out keep their own streams.
            start: The state at time zero, and the calendar.
            weeks: By default the plan's; fewer cut it short.
            seed, replication: Together they fix every random number.
            discard_weeks: Left out of the totals by stream and by station.
            trace: Whether to keep a row for each finished step. A function is given the rows
                block by block instead, which keeps memory flat.
            zones: Also count the WIP in this many stretches of each route.

        Returns:
            Lots by interval and product, and totals by stream and station. Times are in minutes.
        """
        lots, periods = self._planned_lots(plan, weeks)
        limits.check_count("discard_weeks", discard_weeks, 0, len(lots) // periods - 1)
        self._check_size(1, len(lots) // periods, zones)
        prepared = self._prepare(start, first_week_lots(self.fab, plan), _named(plan), zones)
        run = self._begin(prepared, seed, replication)
        return run.complete(lots, periods, discard_weeks, trace)

    def record(
        self,
        plan: Plan | None,
        start: Start = _DEFAULT_START,
        *,
        seed: int,
        replications: int,
        first: int = 0,
        zones: int = 0,
        weeks: int | None = None,
    ) -> Recording:
        """Only the counts by interval, of replications `first` and on: the fast way to run many.

        The other arguments are those of `run`.

        Returns:
            Lots by replication, interval and product, for which
            ``wip[t + 1] = wip[t] + releases[t] - departures[t] - scrapped[t]``.
        """
        lots, periods = self._planned_lots(plan, weeks)
        limits.check_count("replications", replications, 1, limits.MAX_REPLICATIONS)
        seed, first = _address(seed, first)
        self._check_size(replications, len(lots) // periods, zones)
        prepared = self._prepare(start, first_week_lots(self.fab, plan), _named(plan), zones)
        schedule = schedule_releases(lots, periods)
        warm_up = prepared.initial.warm_up
        if prepared.compiled:
            engine = self._compiled_engine(prepared.compiled, seed, first)
            return engine.record(schedule, replications=replications, warm_up=warm_up)
        rows = []
        for offset in range(replications):
            twin = self._engine(prepared, seed, first + offset)
            twin.advance(warm_up, None)
            rows.append(vars(twin.advance(schedule, None)))
        names = [name for name, array in rows[0].items() if array is not None]
        return Recording(**{name: np.stack([row[name] for row in rows]) for name in names})

    def sample(
        self, plan: Plan, start: Start, *, seed: int, replications: int, first: int = 0
    ) -> Paths:
        """See `Sampler.sample`."""
        counts = self.record(plan, start, seed=seed, replications=replications, first=first)
        return Paths(
            counts.wip.astype(np.float32),
            counts.departures.astype(np.float32),
            scrapped=None if counts.scrapped is None else counts.scrapped.astype(np.float32),
            supply=counts.supply,
        )

    def begin(
        self,
        start: Start = _DEFAULT_START,
        *,
        seed: int = 0,
        replication: int = 0,
        products: Sequence[str] | None = None,
        zones: int = 0,
    ) -> Run:
        """A replication at time zero, to be run week by week with `Run.advance`.

        Args:
            start: There is no plan yet to take a warm-up from, so it follows the fab's own streams
                unless this gives it. Its calendar counts from the first week that is run.
            seed, replication, zones: As for `run`.
            products: Those that will be planned, all by default. The others keep their streams.

        Returns:
            The run, which gives the same lots at the same times as `run` in one piece.
        """
        planned = self.products if products is None else tuple(products)
        for name in planned:
            if name not in self.products:
                raise InputError(f"unknown product {name!r}; {suggest(name, self.products)}")
        self._check_size(1, 1, zones)
        prepared = self._prepare(start, first_week_lots(self.fab, None), planned, zones)
        return self._begin(prepared, seed, replication)

    def _batch(
        self,
        plan: Plan | None,
        start: Start,
        numbers: range,
        *,
        weeks: int,
        seed: int,
        discard_weeks: int,
    ) -> ReplicationBatch:
        """The totals of `run` for each of these replications, for `simulate`."""
        lots, periods = self._planned_lots(plan, weeks)
        self._check_size(len(numbers), weeks, 0)
        prepared = self._prepare(start, first_week_lots(self.fab, plan), _named(plan), 0)
        if prepared.compiled is None:
            runs = (self._begin(prepared, seed, number) for number in numbers)
            return joined([batch_of(r.complete(lots, periods, discard_weeks, False)) for r in runs])
        discarded = schedule_releases(lots[: discard_weeks * periods], periods)
        measured = schedule_releases(lots[discard_weeks * periods :], periods, discarded.carried)
        engine = self._compiled_engine(prepared.compiled, seed, numbers.start)
        return run_compiled(self.fab, prepared.initial, engine, discarded, measured, numbers)

    def _begin(self, prepared: _Prepared, seed: int, replication: int) -> Run:
        engine = self._engine(prepared, *_address(seed, replication))
        return Run(self.fab, prepared.initial, prepared.planned, engine)

    def _planned_lots(
        self, plan: Plan | None, weeks: int | None
    ) -> tuple[NDArray[np.float64], int]:
        """Lots by period and by the fab's products, and the periods in a week."""
        if plan is None:
            if weeks is None:
                raise InputError("give a plan, or the number of weeks to run the fab's own streams")
            limits.check_count("weeks", weeks, 1, limits.MAX_WEEKS)
            return np.zeros((weeks, len(self.products))), 1
        if not isinstance(plan, Plan):
            raise InputError(f"the plan is a {type(plan).__name__}: use Plan({{'A': [80, 95]}})")
        weeks = plan.weeks if weeks is None else limits.check_count("weeks", weeks, 1, plan.weeks)
        periods = plan.periods_per_week
        return plan.per_interval(self.products, periods)[: weeks * periods], periods

    def _check_size(self, replications: int, weeks: int, zones: int) -> None:
        limits.check_count("zones", zones, 0, MAX_ZONES)
        arrays = 3 + self._loss_arrays
        counts = (
            int(replications)
            * weeks
            * self.intervals_per_week
            * len(self.products)
            * (arrays + zones)
        )
        if counts > MAX_COUNTS:
            raise InputError(
                f"{replications:,} replications of {weeks:,} weeks would return {counts:,} counts, "
                f"over the limit of {MAX_COUNTS:,}: run fewer at a time, or use a longer interval"
            )

    @cached_property
    def _loss_arrays(self) -> int:
        products = self.fab.products
        scraps = any(step.scrap for product in products for step in product.route)
        return scraps + any(product.mean_yield < 1 for product in products)

    @cached_property
    def _routes(self) -> RouteTables:
        return RouteTables(self.fab)

    def _prepare(
        self, start: Start, first_week: ArrayLike, planned: tuple[str, ...], zones: int
    ) -> _Prepared:
        if not isinstance(start, Start):
            raise InputError(f"the start is a {type(start).__name__}: use Start(warm_up=0.8)")
        start = resolve_start(self.fab, start, first_week)
        # The entry holds on to the snapshot, so its id cannot pass to another.
        key = start.warm_up, start.mix, id(start.wip), start.elapsed, start.calendar, planned, zones
        if (prepared := self._prepared.get(key)) is None:
            initial, compiled = initial_state(self.fab, start), None
            if self.engine == "compiled":
                compiled = CompiledFab(self.fab, self._routes, initial, planned, zones)
            if len(self._prepared) >= (2 if initial.lots else _KEPT_STARTS):
                self._prepared = {}
            prepared = self._prepared[key] = _Prepared(start, initial, planned, zones, compiled)
        return prepared

    def __getstate__(self) -> dict[str, object]:
        """Prepared starts stay behind: they are found by an object's id."""
        return vars(self) | {"_prepared": {}}

    def _compiled_engine(self, fab: CompiledFab, seed: int, replication: int) -> CompiledEngine:
        poisson = self.release == "poisson"
        return CompiledEngine(fab, poisson=poisson, seed=seed, replication=replication)

    def _engine(self, prepared: _Prepared, seed: int, replication: int) -> Engine:
        if prepared.compiled:
            return self._compiled_engine(prepared.compiled, seed, replication)
        from fabsim.engine.readable.fab import SimPyFab

        return SimPyFab(
            self.fab,
            prepared.initial,
            prepared.planned,
            zones=prepared.zones,
            poisson=self.release == "poisson",
            rule=self.rule,
            seed=seed,
            replication=replication,
        )


def _address(seed: int, replication: int) -> tuple[int, int]:
    return (
        limits.check_count("seed", seed, 0, limits.MAX_SEED),
        limits.check_count("the replication's number", replication, 0, 2**62),
    )


def _named(plan: Plan | None) -> tuple[str, ...]:
    return () if plan is None else plan.products
