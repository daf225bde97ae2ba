"""Order promising: the dates that hold at a given confidence, from replications of the fab."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from functools import partial
from numbers import Real
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.engine.start import first_week_lots, resolve_start, warm_up_lots, warm_up_weeks
from fabsim.errors import InputError, suggest, warn
from fabsim.fab.model import Fab
from fabsim.fab.schema import MINUTES_PER_DAY
from fabsim.fab.snapshot import Snapshot, WipLot
from fabsim.runtime.threads import map_threads
from fabsim.sampling import Plan, Progress, Release, Start
from fabsim.simulation.replications import from_time_zero
from fabsim.simulation.simulator import Simulator
from planning.evaluation.completion import RUN_OUT_WEEKS, Afterwards, CompletionSampler
from planning.evaluation.orders import Order, time_zero
from planning.evaluation.promise_result import LotDates, OrderDates, Promises
from planning.problem.values import ByProduct, check_products, checked_number

MAX_DATES = 50_000_000  # replications × (orders + lots): 400 MB
# One less than a round number, so that a round confidence falls exactly on a rank.
_DEFAULT_REPLICATIONS = (199, 399, 999)
_DEFAULT_LOT_STEPS = 50_000_000
_SAME_INSTANT = 1e-9  # days


def promise_dates(
    fab: Fab,
    plan: Plan,
    orders: Iterable[Order] = (),
    *,
    start: Start | None = None,
    stock: ByProduct = 0,
    confidence: float = 0.9,
    release: Release = "even",
    afterwards: Afterwards = "mean",
    replications: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Promises:
    """Simulate `plan`, and say when each order and each lot in process will be out.

    A product's orders draw on its stock and its good output in the order of their due dates. The
    promised date is the k-th earliest of n replications, with k = ⌈confidence · (n + 1)⌉. A new
    run keeps it with probability k / (n + 1) or more, however few the replications.

    Args:
        fab: From `load_fab`.
        plan: Lots by week. Products that it leaves out keep the fab's own releases.
        orders: From `read_orders`, or made with `Order`.
        start: Today's WIP and the calendar; see `Start`. Weeks that are over are dropped.
        stock: Finished lots by product, negative for a backlog that is served first.
        confidence: The chance with which a promised date is to hold, from 0.5 to 0.9999.
        release: ``even`` or ``poisson``; see `Simulator`.
        afterwards: What is released each week after the plan's end: its ``mean``, its ``last``
            week, or ``nothing``. Those lots load the fab, but supply no order.
        replications: By default 999 of a small fab, and down to 199 of a large one.
        seed: The same seed gives the same result.
        jobs: How many cores to use; all by default. The result does not depend on it.
        progress: Called with the replications done, and their number.

    Returns:
        Each order's and lot's median date, promised date and chance of being on time.

    Example:
        A lot starts each day and takes half of one. The plan does not cover the second order.

        >>> fab = Fab(
        ...     name="line",
        ...     station=[{"name": "etch", "process": 720}],
        ...     product=[{"name": "A", "route": ["etch"]}],
        ... )
        >>> orders = [Order("first", "A", lots=4, due_days=3), Order("second", "A", lots=9)]
        >>> result = promise_dates(
        ...     fab, Plan({"A": [7]}), orders, start=Start(warm_up=0), stock=1, replications=9
        ... )
        >>> [(order.promise_days, order.short_lots) for order in result.orders]
        [(2.5, 0.0), (None, 5.0)]
    """
    simulator = Simulator(fab, release=release)
    orders = _checked_orders(fab, orders)
    _check_options(plan, start, confidence, afterwards)
    stocks = _checked_stock(fab, stock)
    plan, begin = from_time_zero(
        plan, resolve_start(fab, start or Start(), first_week_lots(fab, plan))
    )
    lots = begin.wip.lots if begin.wip else ()
    if not orders and not lots:
        raise InputError("there is nothing to date: give orders, or a snapshot of lots in process")
    if replications is None:
        replications = _default_replications(fab, plan, begin, confidence)
    _check_replications(replications, confidence, len(orders) + len(lots))

    sampler = CompletionSampler(simulator, plan, begin, orders, stocks, afterwards)
    order_days, lot_days = (np.empty((replications, len(each))) for each in (orders, lots))
    short, scrapped, cut_off = np.zeros(len(orders)), np.zeros(len(lots), np.int64), 0
    runs = map_threads(partial(sampler.sample, seed), range(replications), jobs=jobs)
    for row, run in enumerate(runs):
        order_days[row], lot_days[row] = run.order_days, run.lot_days
        short += run.short_lots
        scrapped += run.scrapped
        cut_off += run.cut_off
        if progress:
            progress(row + 1, replications)

    zero = time_zero(plan.labels, begin.wip, begin.elapsed)
    dated_orders = tuple(
        OrderDates(
            **vars(order),
            **_summary(days, order.due_days, confidence),
            covered_chance=float(np.isfinite(days).mean()),
            short_lots=float(missing / replications),
        )
        for order, days, missing in zip(orders, order_days.T, short, strict=True)
    )
    moved = _days_moved(begin.wip, zero)
    dated_lots = tuple(
        _lot_dates(fab, lot, days, int(lost), confidence, moved)
        for lot, days, lost in zip(lots, lot_days.T, scrapped, strict=True)
    )
    notes = tuple(_notes(dated_orders, dated_lots, confidence, cut_off / replications))
    for note in notes:
        warn(note)
    return Promises(
        fab=fab.name,
        confidence=float(confidence),
        orders=dated_orders,
        lots=dated_lots,
        time_zero=zero,
        labels=plan.labels,
        plan_end_days=7 * plan.weeks - begin.elapsed / MINUTES_PER_DAY,
        stock=stocks,
        release=release,
        afterwards=afterwards,
        replications=replications,
        seed=seed,
        notes=notes,
        order_days=order_days,
        lot_days=lot_days,
    )


def upper_quantile(values: NDArray[np.float64], level: float) -> float | None:
    """The order statistic of rank ⌈level · (n + 1)⌉; None if it is infinite, or there is none."""
    rank = math.ceil(level * (len(values) + 1) - 1e-9)
    value = float(np.partition(values, rank - 1)[rank - 1]) if rank <= len(values) else math.inf
    return value if math.isfinite(value) else None


def _summary(days: NDArray[np.float64], due: float | None, confidence: float) -> dict[str, Any]:
    promised = upper_quantile(days, confidence)
    return {
        "median_days": upper_quantile(days, 0.5),
        "promise_days": promised,
        "on_time_chance": None if due is None else float((days <= due + _SAME_INSTANT).mean()),
        "at_risk": due is not None and (promised is None or promised > due + _SAME_INSTANT),
    }


def _days_moved(snapshot: Snapshot | None, zero: datetime | None) -> float:
    """A snapshot that is older than the plan stands for its start, but due dates stay put."""
    return (zero - snapshot.time) / timedelta(days=1) if snapshot and snapshot.time and zero else 0


def _lot_dates(
    fab: Fab, lot: WipLot, days: NDArray[np.float64], lost: int, confidence: float, moved: float
) -> LotDates:
    product, minutes = fab.products[fab.product_names.index(lot.product)], lot.due
    if minutes is None and lot.age is not None and product.due_in is not None:
        minutes = product.due_in - lot.age
    due = None if minutes is None else minutes / MINUTES_PER_DAY - moved
    return LotDates(
        name=lot.lot,
        product=lot.product,
        lots=(lot.wafers or product.wafers) / product.wafers,
        due_days=due,
        **_summary(days, due, confidence),
        step=lot.step,
        hold="held for good" if lot.held_for_good else "held" if lot.hold else "",
        scrap_chance=lost / len(days),
        promise_days_unless_scrapped=upper_quantile(np.sort(days)[: len(days) - lost], confidence),
    )


def _notes(
    orders: Sequence[OrderDates], lots: Sequence[LotDates], confidence: float, cut_off: float
) -> Iterator[str]:
    level = f"{100 * confidence:g}%"
    if cut_off:
        yield (
            f"in {cut_off:.1%} of the replications, lots were still in process {RUN_OUT_WEEKS} "
            "weeks after the plan's end, and count as never out; look for a long hold, a station "
            "that the calendar closes for good, or releases far above capacity"
        )
    if uncovered := [order for order in orders if order.promise_days is None]:
        yield (
            f"no date for {len(uncovered):,} of {len(orders):,} orders, such as "
            f"{uncovered[0].name!r}: at {level} confidence, stock, WIP and the plan fall short; "
            f"on average {sum(order.short_lots for order in uncovered):,.2f} good lots are missing"
        )
    if held := sum(bool(lot.hold) and not (lot.promise_days or lot.scrap_chance) for lot in lots):
        yield f"no date for lots that are held for good, or too long: {held:,} of {len(lots):,}"
    if risky := sum(lot.promise_days is None and lot.scrap_chance > 0 for lot in lots):
        yield (
            f"no date for lots that are too likely to be scrapped for {level} confidence: "
            f"{risky:,} of {len(lots):,}; see the dates that hold unless they are"
        )


def _checked_orders(fab: Fab, orders: Iterable[Order]) -> tuple[Order, ...]:
    listed = tuple(orders) if isinstance(orders, Iterable) else (orders,)
    if not all(isinstance(order, Order) for order in listed):
        raise InputError("orders come from read_orders, or are a list such as [Order('7', 'A', 4)]")
    for order in listed:
        check_products(f"order {order.name!r}", [order.product], fab.product_names)
    return listed


def _check_options(plan: object, start: object, confidence: float, afterwards: str) -> None:
    if not isinstance(plan, Plan) or not isinstance(start, Start | None):
        raise InputError("give a Plan and a Start, as in Plan({'A': [80]}) and Start(wip=snapshot)")
    if not (isinstance(confidence, Real) and 0.5 <= float(confidence) <= 0.9999):
        raise InputError(f"the confidence is {confidence}: use a share from 0.5 to 0.9999, as 0.9")
    if afterwards not in (known := get_args(Afterwards)):
        raise InputError(f"afterwards is {afterwards!r}; {suggest(str(afterwards), known)}")


def _checked_stock(fab: Fab, stock: ByProduct) -> dict[str, float]:
    most = limits.MAX_LOTS_IN_PROCESS
    if not isinstance(stock, Mapping):
        if (total := checked_number("the stock", stock, -most, most)) and len(fab.products) > 1:
            raise InputError(
                f"the stock is {total:g} lots, but the fab has several products: give it by "
                f"product, as in {fab.product_names[0]}={total:g}"
            )
        stock = {fab.product_names[0]: total} if total else {}
    check_products("the stock", stock, fab.product_names)
    return {p: checked_number(f"the stock of {p!r}", n, -most, most) for p, n in stock.items()}


def _default_replications(fab: Fab, plan: Plan, start: Start, confidence: float) -> int:
    """By the work of one, but enough that five are expected beyond the promised date."""
    lots = plan.lots.sum() + warm_up_lots(fab, start).sum() * warm_up_weeks(fab)
    lots += len(start.wip.lots) if start.wip else 0
    steps = (lots + 1) * np.mean([len(product.route) for product in fab.products])
    count = min(_DEFAULT_REPLICATIONS, key=lambda count: abs(count - _DEFAULT_LOT_STEPS / steps))
    return max(count, round(5 / (1 - confidence)) - 1)


def _check_replications(replications: int, confidence: float, dates: int) -> None:
    limits.check_count("replications", replications, 1, limits.MAX_REPLICATIONS)
    if replications < (least := math.ceil(confidence / (1 - confidence) - 1e-6)):
        raise InputError(
            f"{replications:,} replications cannot show a date that holds with "
            f"{100 * confidence:g}% confidence: use {least:,} or more"
        )
    if replications * dates > MAX_DATES:
        raise InputError(
            f"{replications:,} replications of {dates:,} orders and lots are over the limit of "
            f"{MAX_DATES:,} dates: use at most {MAX_DATES // dates:,} replications"
        )
