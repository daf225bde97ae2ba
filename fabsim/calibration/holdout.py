"""The check of a calibration: simulate the end of the history, which the fit has not seen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.calibration.estimation.fab import FabEstimates
from fabsim.calibration.history import Floats, LotHistory
from fabsim.calibration.result import CheckedFigure, HoldoutCheck
from fabsim.fab.schema import MINUTES_PER_DAY, MINUTES_PER_WEEK
from fabsim.runtime.threads import map_threads
from fabsim.sampling import Plan, Start
from fabsim.simulation.simulator import Simulator

_LOT_STEPS = 5_000_000  # that the default replications simulate together
_REPLICATIONS = (4, 40)
_NEARLY_WHOLE = 0.02  # of a week; an export seldom ends on the stroke of midnight


def holdout_window(history: LotHistory, weeks: int | None) -> tuple[float, int] | None:
    """The Monday on which the check begins and its weeks: by default the last quarter.

    None if that would leave under a week, or under a third of the history, to fit on.
    """
    end = np.floor(history.end / MINUTES_PER_WEEK + _NEARLY_WHOLE) * MINUTES_PER_WEEK
    span = (end - history.start) / MINUTES_PER_WEEK
    weeks = max(round(span / 4), 1) if weeks is None else weeks
    enough = weeks > 0 and span - weeks >= max(1 - _NEARLY_WHOLE, span / 3)
    return (float(end - weeks * MINUTES_PER_WEEK), weeks) if enough else None


@dataclass(frozen=True, eq=False)
class _Measures:
    """Of the history or of one replication, measured alike. Cycle times are in days.

    Attributes:
        cycle_sum, timed, output: By product. Lots released before the history are not timed.
        weekly_output, daily_wip: Of all products; the WIP at the start and after each day.
        queue: By station, the mean number of lots that wait, first steps aside.
    """

    cycle_sum: Floats
    timed: Floats
    output: Floats
    mean_wip: float
    weekly_output: Floats
    daily_wip: Floats
    queue: Floats


def check_holdout(
    early: FabEstimates,
    whole: FabEstimates,
    weeks: int,
    *,
    replications: int | None,
    seed: int,
    jobs: int,
    advance: Callable[[float], None],
) -> HoldoutCheck:
    """Run `early` from its WIP with the releases that then took place, which `whole` shows."""
    history, since = whole.routes.moves.history, early.routes.moves.until
    products = [history.products.index(name) for name in early.fab.product_names]
    actual, releases, lot_steps = _from_history(early, whole, products, weeks)
    if replications is None:
        replications = int(np.clip(_LOT_STEPS // max(lot_steps, 1), *_REPLICATIONS))
    plan = Plan(dict(zip(early.fab.product_names, releases, strict=True)), periods_per_week=7)
    simulator, start = Simulator(early.fab), Start(wip=early.wip)
    runs: list[_Measures] = []
    for run in map_threads(
        lambda number: _simulate(simulator, plan, start, seed, number),
        range(replications),
        jobs=min(jobs, replications),
    ):
        runs.append(run)
        advance(len(runs) / replications)

    def observed(measure: Callable[[_Measures], Any]) -> CheckedFigure:
        with np.errstate(invalid="ignore", divide="ignore"):
            return CheckedFigure.of(measure(actual), [measure(run) for run in runs])

    def each(names: list[str], measure: Callable[[_Measures], Any]) -> dict[str, CheckedFigure]:
        return {
            name: observed(lambda m, at=at: measure(m)[at])  # type: ignore[misc]
            for at, name in enumerate(names)
        }

    names, stations = list(early.fab.product_names), [s.name for s in early.fab.stations]
    return HoldoutCheck(
        start=history.clock.label(since),
        weeks=weeks,
        replications=replications,
        cycle_time_days=observed(lambda m: m.cycle_sum.sum() / m.timed.sum()),
        output=observed(lambda m: m.output.sum()),
        mean_wip=observed(lambda m: m.mean_wip),
        product_cycle_time_days=each(names, lambda m: m.cycle_sum / m.timed),
        product_output=each(names, lambda m: m.output),
        queues=each(stations, lambda m: m.queue),
        weekly_output=tuple(each(list(map(str, range(weeks))), lambda m: m.weekly_output).values()),
        daily_wip=tuple(each(list(map(str, range(7 * weeks + 1))), lambda m: m.daily_wip).values()),
    )


def _from_history(
    early: FabEstimates, whole: FabEstimates, products: list[int], weeks: int
) -> tuple[_Measures, Floats, int]:
    """What happened, the releases by product and day, and the number of steps done."""
    routes, history, since = whole.routes, whole.routes.moves.history, early.routes.moves.until
    first, last = routes.moves.first_row, routes.moves.last_row
    index = np.full(len(history.products), -1)
    index[products] = np.arange(len(products))
    product = index[history.lot_product[history.lot[first]]]
    known = (product >= 0) & np.isin(history.lot_product[history.lot[first]], list(routes.steps))
    began = (history.track_in[first] - since) / MINUTES_PER_DAY
    ended = np.where(routes.in_process, np.inf, (history.track_out[last] - since) / MINUTES_PER_DAY)
    days = np.arange(7 * weeks + 1)
    new = known & routes.released & (began > 0) & (began < days[-1])
    releases = np.zeros((len(products), 7 * weeks))
    np.add.at(releases, (product[new], began[new].astype(int)), 1)
    out = known & routes.finished & (ended > 0) & (ended < days[-1])
    timed = out & routes.released
    came, gone = (np.searchsorted(np.sort(t[known]), days, side="right") for t in (began, ended))
    queue, lot_steps = _queues(early, whole, since + weeks * MINUTES_PER_WEEK)
    measures = _Measures(
        cycle_sum=np.bincount(product[timed], (ended - began)[timed], len(products)).astype(float),
        timed=np.bincount(product[timed], minlength=len(products)).astype(float),
        output=np.bincount(product[out], minlength=len(products)).astype(float),
        mean_wip=(ended.clip(0, days[-1]) - began.clip(0, days[-1]))[known].sum() / days[-1],
        weekly_output=np.bincount((ended[out] // 7).astype(int), minlength=weeks).astype(float),
        daily_wip=(came - gone).astype(float),
        queue=queue,
    )
    return measures, releases, lot_steps


def _queues(early: FabEstimates, whole: FabEstimates, until: float) -> tuple[Floats, int]:
    """By Little's law: the waits of the steps that were finished, over the time."""
    history, since = whole.routes.moves.history, early.routes.moves.until
    count, transport = len(history.stations), whole.transport
    waited, clean, visits = np.zeros(count), np.zeros(count), np.zeros(count)
    # A wait that spans a missing row holds that step too, so it stands in for no other.
    always = np.zeros(len(history.step_names), np.int64)
    for operations in whole.routes.steps.values():
        always[operations] = np.cumsum(whole.routes.sampling[operations] == 1)
    for rows in history.moves(until):
        rows = rows[(history.track_in[rows] > since) & (history.track_out[rows] < until)]
        origin, target = history.operation[rows - 1], history.operation[rows]
        there, here = history.operation_station[origin], history.operation_station[target]
        moving = transport.mean[transport.area[there], transport.area[here]]
        wait = history.track_in[rows] - np.maximum(history.track_out[rows - 1] + moving, since)
        usable = (history.machine[rows] >= 0) & (history.machine[rows - 1] >= 0)
        usable &= always[target] - always[origin] <= (whole.routes.sampling[target] == 1)
        waited += np.bincount(here[usable], wait[usable], count)
        clean += np.bincount(here[usable], minlength=count)
        visits += np.bincount(here, minlength=count)
    queue = (waited * visits / clean.clip(1) / (until - since)).clip(0)
    order = [history.stations.index(station.name) for station in early.fab.stations]
    return queue[order], int(visits.sum())


def _simulate(simulator: Simulator, plan: Plan, start: Start, seed: int, number: int) -> _Measures:
    """One replication. As in a history, a lot's clock starts at its first track-in."""
    fab, lots = simulator.fab, start.wip.lots if start.wip else ()
    products, stations = len(fab.products), len(fab.stations)
    began = np.full(len(lots) + int(plan.lots.sum()) + 1, np.inf)
    began[: len(lots)] = [np.nan if lot.age is None else -lot.age for lot in lots]
    ended, product = np.full(len(began), np.nan), np.zeros(len(began), np.int64)
    waited = np.zeros(stations + 1)  # and last, before first steps

    def take(rows: NDArray[Any]) -> None:
        with np.errstate(invalid="ignore"):
            np.minimum.at(began, rows["lot"], rows["started"])
        later = rows["started"] != began[rows["lot"]]
        where = np.where(later, rows["station"], stations)
        waited[:] += np.bincount(where, rows["started"] - rows["arrived"], stations + 1)
        last = rows[rows["last"] & ~rows["scrapped"]]
        ended[last["lot"]], product[last["lot"]] = last["finished"], last["product"]

    run = simulator.run(plan, start, seed=seed, replication=number, trace=take)
    timed, queue = ~np.isnan(ended - began), waited / (plan.weeks * MINUTES_PER_WEEK)
    cycle = (ended - began)[timed] / MINUTES_PER_DAY
    return _Measures(
        cycle_sum=np.bincount(product[timed], cycle, products).astype(float),
        timed=np.bincount(product[timed], minlength=products).astype(float),
        output=run.departures.sum(axis=0).astype(float),
        mean_wip=run.mean_wip.sum() - queue[-1],
        weekly_output=run.departures.reshape(plan.weeks, -1).sum(axis=1).astype(float),
        daily_wip=run.wip[:: fab.intervals_per_week // 7].sum(axis=1).astype(float),
        queue=queue[:-1],
    )
