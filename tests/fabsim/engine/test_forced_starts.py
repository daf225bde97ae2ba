"""Batches and minimum runs wait for partners, but never for ever."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from fabsim import Fab, Plan, Simulator, Snapshot, Start
from fabsim.fab.calendar import Calendar
from tests.fabsim.engine.generated import scenarios

EMPTY = Start(warm_up=0)


@pytest.fixture(params=["compiled", "simpy"])
def run(request):
    def run(stations, route, lots, start=EMPTY):
        fab = Fab(name="f", stations=stations, products=[{"name": "A", "route": route}])
        return Simulator(fab, engine=request.param).run(Plan({"A": lots}), start, trace=True)

    return run


def furnace(name="furnace", **batch):
    return {"name": name, "process": 60, "batch": {"min": 2, "max": 4, **batch}}


def waiting_at(*steps):
    lots = [{"lot": f"L{n}", "product": "A", "step": step} for n, step in enumerate(steps)]
    return Start(wip=Snapshot(lots=lots))


@settings(max_examples=150)
@given(scenarios)
def test_every_fab_empties_once_releases_end(scenario):
    fab, plan, start, release = scenario
    first_weeks = plan.per_interval(fab.product_names, 3)[:6].T
    plan = Plan(
        {
            name: [*lots, *[0] * 200]
            for name, lots in zip(fab.product_names, first_weeks, strict=True)
        }
    )
    if start.calendar:  # only what ends: a station that never opens again keeps its lots
        passing = [change for change in start.calendar.changes if change.end]
        start = replace(start, calendar=Calendar(changes=passing))
    held = sum(lot.held_for_good for lot in start.wip.lots) if start.wip else 0
    assert Simulator(fab, release=release).run(plan, start).wip[-1].sum() == held


def test_a_lot_left_short_of_a_batch_is_reported_with_its_station(run):
    result = run([furnace()], ["furnace"], [3])
    (stranded,) = result.stranded
    assert (stranded.station, stranded.product, stranded.step) == ("furnace", "A", 1)
    assert (stranded.lots, stranded.waited) == (1, 10_080 / 3)
    assert "1 of the 2 lots" in stranded.reason


def test_a_lot_with_a_partner_on_its_way_is_not_stranded(run):
    slow = {"name": "slow", "process": 20_000}
    result = run([slow, furnace()], ["slow", "furnace"], [0], waiting_at(1, 2))
    assert result.wip[-1].sum() == 2
    assert not result.stranded


def test_a_short_batch_starts_with_the_first_week_without_releases(run):
    result = run([furnace()], ["furnace"], [3, 0])
    assert result.trace["started"].tolist() == [3360, 3360, 10_080]
    assert result.by_station.short_batches.tolist() == [1]
    assert not result.stranded


def test_a_short_batch_starts_as_soon_as_its_last_partner_skips_the_step(run):
    route = ["etch", {"station": "furnace", "sampling": 1e-12}]
    result = run([{"name": "etch", "process": 45}, furnace()], route, [0], waiting_at(1, 2))
    assert result.trace[["lot", "started"]].tolist() == [(0, 0), (1, 45)]


def test_two_furnaces_that_mix_steps_do_not_wait_for_each_other(run):
    stations = [furnace("x", mix_steps=True), furnace("y", mix_steps=True)]
    assert run(stations, ["x", "y", "x", "y"], [0], waiting_at(1, 2)).departures.sum() == 2


def test_a_minimum_run_does_not_wait_for_lots_that_it_blocks_itself(run):
    """Lots for gas b must first have gas a on the same machine, and releases never end."""
    runs = [{"setup": "a", "lots": 1}, {"setup": "b", "lots": 7}]
    implanter = {"name": "implant", "process": 10, "min_runs": runs}
    route = [{"station": "implant", "setup": setup, "setup_time": 5} for setup in "ab"]
    trace = run([implanter], route, [20]).trace
    finished = trace[trace["last"]]
    np.testing.assert_array_equal(finished["finished"] - finished["released"], [30] * 20)
