"""Promised dates: cases worked out by hand, and how often the dates hold in fresh runs."""

import math
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabsim import (
    Calendar,
    FabplanWarning,
    InputError,
    Plan,
    Simulator,
    Snapshot,
    Start,
    load_fab,
)
from fabsim.fab.snapshot import FOR_GOOD
from planning import Order, promise_dates
from planning.evaluation.promising import upper_quantile
from tests.fabsim.fabs import exponential, make_fab

pytestmark = pytest.mark.filterwarnings("ignore::fabsim.errors.FabplanWarning")
DAY = 1440
EMPTY = Start(warm_up=0)


def promised(fab, plan, orders=(), **more):
    return promise_dates(fab, plan, orders, **{"replications": 9, "jobs": 1} | more)


def snapshot(*lots, **more):
    named = [{"lot": f"L{n}", "product": "A", "step": 1, **lot} for n, lot in enumerate(lots, 1)]
    return Snapshot(lots=named, **more)


def test_a_case_worked_out_by_hand():
    """One machine takes a day a lot. A lot has 25 wafers, of which 20 are good.

    It is Friday 00:00 of the plan's second week, so the first is over, and the second's one lot
    starts at once. The third week's two start on days 3 and 6.5. The fab is shut on days 3 to 5.

    Lot        Starts  Out   Good wafers  With 10 in stock
    L1 (runs)          0.5   20           30
    L2 (part)  0.5     1.5   8            38
    planned    1.5     2.5   20           58
    L3 (held)  2.75    3.75  20           78
    planned    5       6     20           98
    planned    6.5     7.5   20           118
    """
    fab = make_fab({"etch": DAY}, {"A": {"route": ["etch"], "yield": 0.8, "wafers": 25}})
    wip = snapshot(
        {"remaining": DAY / 2, "due": DAY / 2},
        {"wafers": 10, "due": DAY},
        {"hold": 2.75 * DAY},
        {"hold": FOR_GOOD},
        time=datetime(2026, 3, 6),
    )
    shut = Calendar(changes=[{"start": 14 * DAY, "end": 16 * DAY, "machines": "closed"}])
    plan = Plan({"A": [5, 1, 2]}, labels=["2026-W09", "2026-W10", "2026-W11"])
    wafers_and_due = [(20, 5), (10, 0), (28, 2.5), (20, None), (20, 3.5), (25, None), (5, None)]
    orders = [Order(str(n), "A", w / 25, due) for n, (w, due) in enumerate(wafers_and_due)]
    with pytest.warns(FabplanWarning, match="no date for 2 of 7 orders"):
        result = promised(fab, plan, orders, start=Start(wip=wip, calendar=shut), stock=0.4)

    # In due-date order they need 10, 38, 58, 78, 98, 123 and 128 wafers.
    days = [3.75, 0, 1.5, 6, 2.5, None, None]
    assert [order.promise_days for order in result.orders] == days
    assert [order.median_days for order in result.orders] == days
    assert [order.on_time_chance for order in result.orders] == [1, 1, 1, None, 1, None, None]
    assert [25 * order.short_lots for order in result.orders] == pytest.approx([0] * 5 + [5, 5])
    assert [order.covered_chance for order in result.orders] == [1] * 5 + [0, 0]
    assert [(lot.promise_days, lot.on_time_chance, lot.at_risk) for lot in result.lots] == [
        (0.5, 1, False),
        (1.5, 0, True),
        (3.75, None, False),
        (None, None, False),
    ]
    assert [lot.hold for lot in result.lots] == ["", "", "held", "held for good"]
    assert (result.when(3.75), result.when(6)) == ("2026-03-09 18:00", "2026-03-11")
    assert result.plan_end_days == 10
    assert not any("still in process" in note for note in result.notes)


def test_products_have_their_own_supply_and_a_backlog_goes_first():
    fab = make_fab({"a": DAY / 2, "b": DAY / 4}, {"A": ["a"], "B": ["b"]})
    orders = [Order("1", "A", 1, 1), Order("2", "B", 2, 0.5), Order("3", "B", 1, -1)]
    plan = Plan({"A": [7], "B": [7]})  # A starts at 00:00, and B at 12:00
    result = promised(fab, plan, orders, start=EMPTY, stock={"A": -2, "B": 2})
    assert [order.promise_days for order in result.orders] == [2.5, 0.75, 0]
    assert [order.name for order in result.at_risk] == ["3", "2", "1"]


def test_later_releases_supply_no_order():
    """Lots overtake one another here, so later ones are out while the plan's is awaited."""
    fab = make_fab({"oven": {"process": exponential(7 * DAY), "machines": 99}}, ["oven"])
    orders = [Order("planned", "A", 1), Order("beyond", "A", 1)]
    planned, beyond = promised(fab, Plan({"A": [1]}), orders, start=EMPTY).orders
    assert planned.promise_days > 7
    assert (beyond.covered_chance, beyond.short_lots) == (0, 1)


@pytest.mark.parametrize(("afterwards", "day"), [("nothing", 17), ("mean", 19), ("last", None)])
def test_later_releases_delay_todays_lots(afterwards, day):
    """B goes first, and the plan's keeps the machine until day 15. Four a week never leave it."""
    fab = make_fab({"etch": 2 * DAY}, {"A": ["etch"], "B": {"route": ["etch"], "priority": 9}})
    start = Start(wip=snapshot({"hold": 14 * DAY}))
    few = {"confidence": 0.5, "replications": 1}
    result = promised(fab, Plan({"B": [0, 4]}), start=start, afterwards=afterwards, **few)
    assert result.lots[0].promise_days == day


def test_lots_that_never_finish_get_no_date():
    shut = Calendar(changes=[{"start": 0, "end": None, "machines": "closed"}])
    start = Start(wip=snapshot({"due": DAY}), calendar=shut)
    few = {"confidence": 0.5, "replications": 1}
    with pytest.warns(FabplanWarning, match="still in process 52 weeks after the plan's end"):
        result = promised(make_fab({"etch": 60}, ["etch"]), Plan({"A": [1]}), start=start, **few)
    (lot,) = result.lots
    assert (lot.median_days, lot.on_time_chance, lot.scrap_chance) == (None, 0, 0)


def test_a_hold_until_the_far_future_is_not_waited_for():
    start = Start(wip=snapshot({}, {"hold": 9000 * DAY}))
    result = promised(make_fab({"etch": DAY}, ["etch"]), Plan({"A": [0]}), start=start)
    assert [lot.promise_days for lot in result.lots] == [1, None]
    assert result.notes == ("no date for lots that are held for good, or too long: 1 of 2",)


def test_scrap_counts_against_a_lots_date():
    route = [{"station": "etch", "scrap": 0.3}, {"station": "etch", "scrap": 0.02}]
    fab = make_fab({"etch": {"process": DAY, "machines": 2}}, route)
    start = Start(wip=snapshot({"due": 9 * DAY}, {"step": 2}))
    early, late = promised(fab, Plan({"A": [0]}), start=start, replications=199).lots
    assert early.scrap_chance == pytest.approx(0.314, abs=3 * math.sqrt(0.314 * 0.686 / 199))
    assert early.on_time_chance == pytest.approx(1 - early.scrap_chance)
    assert (early.median_days, early.promise_days, early.promise_days_unless_scrapped) == (
        2,
        None,
        2,
    )
    assert early.at_risk
    assert late.promise_days == 1


def test_an_old_snapshot_does_not_move_its_lots_due_dates():
    wip = snapshot({"due": 3 * DAY}, time=datetime(2026, 2, 28))
    plan = Plan({"A": [0]}, labels=["2026-W10"])
    result = promised(make_fab({"etch": 2 * DAY}, ["etch"]), plan, start=Start(wip=wip))
    assert result.date(result.lots[0].due_days) == datetime(2026, 3, 3)
    assert result.lots[0].at_risk


def test_dates_follow_the_erlang_distribution():
    """The third of three lots at one exponential machine."""
    from scipy.stats import gamma

    fab = make_fab({"etch": {"process": exponential(DAY)}}, ["etch"])
    start, orders = Start(wip=snapshot({}, {}, {})), [Order("all", "A", 3, due_days=4)]
    (order,) = promised(fab, Plan({"A": [0]}), orders, start=start, replications=199).orders
    for share, exact in (
        (0.9, gamma.cdf(order.promise_days, 3)),
        (0.5, gamma.cdf(order.median_days, 3)),
        (order.on_time_chance, gamma.cdf(4, 3)),
    ):
        assert share == pytest.approx(exact, abs=3 * math.sqrt(share * (1 - share) / 199))


@pytest.mark.parametrize("count", [9, 12, 20, 199])
def test_few_replications_do_not_weaken_a_promise(count):
    """Of uniform values, the quantile is also the chance that it holds."""
    samples = np.random.default_rng(count).random((3000, count))
    holds = np.array([upper_quantile(sample, 0.9) for sample in samples])
    error = 3 * holds.std() / math.sqrt(len(holds))
    assert 0.9 - error < holds.mean() < 0.9 + 1 / (count + 1) + error


def lossy_fab():
    stations = {
        "etch": {"process": exponential(240), "machines": 2},
        "litho": {"process": exponential(100)},
    }
    route = ["litho", {"station": "etch", "scrap": 0.01}, "litho", "etch"]
    good = {"mean": 0.9, "std": 0.05}
    return make_fab(stations, {"A": {"route": route, "yield": good}, "B": ["etch", "litho"]})


def traced_days(fab, plan, start, orders, seed, replication):
    """From a full trace, by handing each finished lot to the earliest open order."""
    later = Plan({name: [*lots, *[np.mean(lots)] * 4] for name, lots in plan.by_product().items()})
    trace = Simulator(fab).run(later, start, seed=seed, replication=replication, trace=True).trace
    lots, days = [math.inf] * len(start.wip.lots if start.wip else ()), [math.inf] * len(orders)
    left = {n: orders[n].lots for n in sorted(range(len(orders)), key=lambda n: orders[n].due_days)}
    for row in trace[trace["last"] & ~trace["scrapped"]]:
        if row["released"] >= plan.weeks * 7 * DAY:
            continue
        if row["lot"] < len(lots):
            lots[row["lot"]] = row["finished"] / DAY
        product = fab.products[row["product"]]
        good = row["wafers"] / product.wafers
        for n in [n for n in left if orders[n].product == product.name]:
            taken = min(good, left[n])
            good, left[n] = good - taken, left[n] - taken
            if left[n] < 1e-6:
                days[n] = row["finished"] / DAY
                del left[n]
    return days, lots


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.sampled_from("AB"), st.floats(0.1, 15), st.integers(-2, 20)), min_size=1),
    st.booleans(),
    st.integers(0, 99),
)
def test_dates_are_those_of_a_full_trace(lines, warm, seed):
    fab, plan = lossy_fab(), Plan({"A": [20, 24], "B": [12, 8]})
    start = Start(warm_up=0.7) if warm else Start(wip=snapshot({}, {"step": 3, "wafers": 7}))
    orders = [Order("order", *line) for line in lines]
    result = promised(fab, plan, orders, start=start, seed=seed, confidence=0.5, replications=2)
    days, lots = traced_days(fab, plan, start, orders, seed, 1)
    assert (result.order_days[1].tolist(), result.lot_days[1].tolist()) == (days, lots)


def test_the_result_does_not_depend_on_the_jobs():
    inputs = lossy_fab(), Plan({"A": [20]}), [Order("1", "A", 9, 4)]
    assert promised(*inputs, jobs=2).as_dict() == promised(*inputs).as_dict()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"confidence": 90}, "use a share from 0.5"),
        ({"replications": 8}, "use 9 or more"),
        ({"replications": 10**7, "orders": [Order("1", "A", 1)] * 6}, "at most 8,333,333"),
        ({"stock": 3}, "give it by product"),
        ({"stock": {"C": 3}}, "unknown product 'C'"),
        ({"orders": [Order("1", "C", 1)]}, "order '1' has unknown product 'C'"),
        ({"orders": "orders.csv"}, "read_orders"),
        ({"orders": []}, "nothing to date"),
        ({"afterwards": "none"}, "afterwards is 'none'"),
    ],
)
def test_bad_input_is_refused(more, message):
    with pytest.raises(InputError, match=message):
        promised(lossy_fab(), Plan({"A": [1]}), **{"orders": [Order("1", "A", 1)]} | more)


def share_held(entries, fresh_days):
    return np.mean(np.asarray(fresh_days) <= [entry.promise_days for entry in entries])


@pytest.mark.slow
def test_promises_hold_nine_times_in_ten_on_a_small_fab():
    """At the default replications. Fresh runs are full traces, allocated by `traced_days`."""
    fab, plan = lossy_fab(), Plan({"A": [22, 26, 22], "B": [14, 10, 12]})
    start = Start(wip=snapshot(*[{"step": 1 + n % 4} for n in range(12)]))
    orders = [Order(str(n), "AB"[n % 2], 6 - 3 * (n % 2), due_days=n + 2) for n in range(20)]
    result = promise_dates(fab, plan, orders, start=start, jobs=1)
    fresh = [traced_days(fab, plan, start, orders, 1, n) for n in range(1000)]
    order_days, lot_days = zip(*fresh, strict=True)
    held = share_held(result.orders, order_days), share_held(result.lots, lot_days)
    print(f"{result.replications} replications: orders {held[0]:.1%}, lots {held[1]:.1%}")
    assert held == pytest.approx((0.9, 0.9), abs=0.02)


@pytest.mark.slow
def test_promises_hold_on_the_full_scale_fab(hvlm_folder):
    """A small run of the manual's study, in which few replications must still do.

    Runs are independent, but the lots of one are not. So the error comes from the spread between
    runs, once for the fresh ones and once for those that made the promises.
    """
    fab = load_fab(hvlm_folder)
    plan = Plan({name: [200] for name in fab.product_names})
    made, fresh = (promised(fab, plan, seed=seed, replications=19) for seed in (2, 3))
    held = (fresh.lot_days <= [lot.promise_days for lot in made.lots]).mean(1)
    error = 3 * held.std(ddof=1) * math.sqrt(2 / 19)
    print(f"{held.mean():.1%} within {error:.1%}")
    assert held.mean() == pytest.approx(0.9, abs=min(error, 0.08))
