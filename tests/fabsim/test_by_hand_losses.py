"""Scrap, yield, holds, partial lots and mixed batches, on scenes worked out by hand."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from fabsim import InputError, Plan, Simulator, Snapshot, Start, analyse_capacity, simulate
from fabsim.fab.routes import expected_supply, line_yield
from fabsim.fab.snapshot import FOR_GOOD
from tests.fabsim.fabs import exponential, make_fab
from tests.fabsim.scenes import WEEK, by_lot, lot, minutes, on_both_engines, play

EMPTY = Start(warm_up=0)
PAIRS = {"process": 60, "batch": {"min": 2, "max": 2}}


@on_both_engines
def test_a_mixed_batch_takes_its_longest_members_time(engine):
    oven = {"batch": {"min": 2, "max": 2, "mix_steps": True}}
    routes = {name: [{"station": "oven", "process": p}] for name, p in (("A", 20), ("B", 300))}
    run = play(engine, {"oven": oven}, routes, [lot(0), lot(5, "B"), lot(400, "B"), lot(410)])
    assert by_lot(run) == [305, 305, 710, 710]
    assert minutes(run)["busy"] == 600


@on_both_engines
def test_products_share_a_batch_only_within_a_family(engine):
    route = [{"station": "oven", "batch_family": family} for family in ("oxide", "anneal")]
    wip = [{"step": 1}, {"step": 2}, {"product": "B", "step": 1}, {"product": "B", "step": 2}]
    run = play(engine, {"oven": PAIRS}, {"A": route, "B": route}, wip=wip)
    assert by_lot(run) == [180, 120, 180, 120]


def test_a_wish_to_mix_products_is_pointed_to_batch_family():
    with pytest.raises(InputError, match="the same batch_family"):
        make_fab({"oven": {"process": 5, "batch": {"max": 2, "mix_products": True}}}, ["oven"])


@on_both_engines
def test_held_lots_wait_until_their_time_or_for_good(engine):
    wip = [{"step": 1, "hold": hold} for hold in (None, 500, FOR_GOOD)]
    run = play(engine, {"a": 30}, ["a"], wip=wip)
    assert by_lot(run) == [30, 530]
    assert run.wip[-1] == 1


@on_both_engines
@pytest.mark.parametrize(("hold", "finished"), [(500, [560, 560]), (FOR_GOOD, [60])])
def test_a_batch_waits_for_a_held_partner_only_if_it_will_come(engine, hold, finished):
    run = play(engine, {"oven": PAIRS}, ["oven"], wip=[{"step": 1}, {"step": 1, "hold": hold}])
    assert by_lot(run) == finished


@on_both_engines
def test_a_runs_snapshot_keeps_what_is_left_of_each_hold(engine):
    holds = (5, WEEK + 70, FOR_GOOD)
    lots = [{"lot": n, "product": "A", "step": 1, "hold": hold} for n, hold in enumerate(holds)]
    simulator = Simulator(make_fab({"a": 30}, ["a"]), engine=engine)
    run = simulator.begin(Start(wip=Snapshot(lots=lots)))
    run.advance([0])
    assert [each.hold for each in run.snapshot().lots] == [70, FOR_GOOD]


@on_both_engines
def test_a_batch_starts_short_when_its_partner_is_scrapped(engine):
    route = [{"station": "a", "scrap": 1 - 1e-9}, "oven"]
    run = play(engine, {"oven": PAIRS, "a": 100}, route, wip=[{"step": 2}, {"step": 1}])
    assert by_lot(run) == [160, 100]
    assert by_lot(run, "scrapped") == [False, True]
    assert (run.departures.sum(), run.scrapped.sum(), run.wip[-1]) == (1, 1, 0)
    assert run.by_stream.timed.sum() == 0


@on_both_engines
def test_supply_is_good_wafers_over_the_lot_size(engine):
    product = {"route": ["a"], "wafers": 20, "yield": 0.5}
    run = play(
        engine, {"a": 10}, {"A": product}, [0, lot(0, wafers=4)], wip=[{"step": 1, "wafers": 8}]
    )
    assert (run.departures.sum(), run.good.sum()) == (3, approx((20 + 4 + 8) / 20 * 0.5))
    assert by_lot(run, "wafers") == [4, 10, 2]


def test_a_fab_without_losses_records_none(nine_station):
    paths = Simulator(nine_station).sample(Plan({"A": [9]}), EMPTY, seed=0, replications=1)
    assert paths.scrapped is paths.supply is None


def test_scrap_with_rework_follows_the_markov_chain():
    """A pass ends in scrap with 0.1, in rework with 0.9 * 0.5: 0.45 / 0.55 of the lots get on."""
    first = {"station": "a", "scrap": 0.1, "rework": {"probability": 0.5, "to_step": 1}}
    fab = make_fab({"a": 0.1, "b": 0.1}, {"A": {"route": [first, "b"], "yield": 0.8}})
    survive, lots = 0.45 / 0.55, 20_000
    run = Simulator(fab).run(Plan({"A": [lots, 0]}), EMPTY)
    assert run.departures.sum() + run.scrapped.sum() == lots
    error = math.sqrt(survive * (1 - survive) / lots)
    assert run.departures.sum() / lots == approx(survive, abs=4 * error)
    assert line_yield(fab.products[0]) == approx(0.8 * survive)
    assert analyse_capacity(fab).load[:, 0] * WEEK == approx([0.1 / 0.55, 0.1 * survive])
    places = [{"step": 1}, {"step": 2, "wafers": 5}, {"step": 2, "hold": FOR_GOOD}]
    wip = Snapshot(lots=[{"lot": n, "product": "A", **at} for n, at in enumerate(places)])
    assert expected_supply(fab, wip) == approx([0.8 * (survive + 0.2)])


def test_a_random_yield_is_a_beta_variate_for_each_lot():
    fab = make_fab({"a": 1}, {"A": {"route": ["a"], "yield": {"mean": 0.8, "std": 0.1}}})
    counts = Simulator(fab).record(Plan({"A": [10]}), EMPTY, seed=2, replications=500)
    assert stats.kstest(counts.supply[counts.departures == 1], stats.beta(12, 3).cdf).pvalue > 1e-3


def test_scrap_and_yield_leave_the_other_draws_alone():
    def finished(step, product):
        route = [{"station": "a", "rework": {"probability": 0.3, "to_step": 1}, **step}]
        fab = make_fab({"a": {"process": exponential(30)}}, {"A": {"route": route, **product}})
        return Simulator(fab).run(Plan({"A": [90]}), EMPTY, trace=True).trace["finished"]

    lossy = finished({"scrap": 1e-12}, {"yield": {"mean": 0.8, "std": 0.1}})
    assert np.array_equal(lossy, finished({}, {}))


def test_simulate_balances_lots_with_scrap():
    fab = make_fab({"a": 200}, {"A": {"route": [{"station": "a", "scrap": 0.3}], "yield": 0.9}})
    found = simulate(fab, Plan({"A": [45] * 3}), discard_weeks=1, replications=5, jobs=1)
    assert found.scrapped.mean > 0
    assert found.opening_wip.mean + found.released.mean == approx(
        found.completed.mean + found.scrapped.mean + found.unfinished.mean
    )
    assert found.supply.mean == approx(0.9 * found.completed.mean)


@pytest.mark.parametrize("share", [0, -0.1, 92, {"mean": 1.2}, {"mean": 0.9, "std": 0.4}])
def test_a_yield_that_is_no_share_is_refused(share):
    with pytest.raises(InputError, match="yield"):
        make_fab({"a": 1}, {"A": {"route": ["a"], "yield": share}})


def test_step_ids_leave_the_fingerprint_and_losses_change_it():
    def fingerprint(**step):
        return make_fab({"a": 1}, [{"station": "a", **step}]).fingerprint

    assert fingerprint() == fingerprint(id="4100") == fingerprint(scrap=0) != fingerprint(scrap=0.1)
