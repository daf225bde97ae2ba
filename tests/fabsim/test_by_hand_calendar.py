"""Closed hours, calendars and a short first week, on scenes worked out by hand."""

from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from fabsim import (
    FabplanWarning,
    InputError,
    Plan,
    Simulator,
    Snapshot,
    Start,
    analyse_capacity,
    simulate,
)
from fabsim.engine.schedule import even_releases
from fabsim.fab.calendar import Calendar, capacity_shares
from tests.fabsim.fabs import make_fab
from tests.fabsim.scenes import WEEK, by_lot, minutes, on_both_engines, play

WEEKEND = ["Sat 00:00 - Mon 00:00"]
SATURDAY = 5 * 1440


def change(machines, start, end=None, station="a"):
    return {"station": station, "start": start, "end": end, "machines": machines}


@on_both_engines
def test_no_job_starts_in_closed_hours_but_one_under_way_finishes(engine):
    lots = [SATURDAY - 10, SATURDAY - 5, SATURDAY + 600]
    run = play(engine, {"a": 60}, ["a"], lots, closed=WEEKEND, weeks=2)
    assert by_lot(run) == [SATURDAY + 50, WEEK + 60, WEEK + 120]
    assert run.by_station.closed[0] * 2 * WEEK == approx(2 * 2880 - 50)


@on_both_engines
def test_a_run_can_begin_within_closed_hours_that_span_the_weeks_end(engine):
    station = {"process": 60, "closed": ["Sun 22:00 - Mon 06:00"]}
    assert by_lot(play(engine, {"a": station}, ["a"], [0])) == [420]


@on_both_engines
def test_maintenance_goes_on_while_a_station_is_closed(engine):
    plan = {"every": WEEK, "first": SATURDAY + 60, "duration": 120}
    station = {"process": 60, "closed": WEEKEND, "maintenance": [plan]}
    run = play(engine, {"a": station}, ["a"], [SATURDAY], weeks=2)
    assert by_lot(run) == [WEEK + 60]
    assert run.outages["started"].tolist() == [SATURDAY + 60, WEEK + SATURDAY + 60]


@pytest.mark.parametrize(
    ("spans", "hours"),
    [
        (["Sat - Sun"], [(120, 168)]),
        (["saturday 00:00 – Monday 00:00", "Sun 06:00 - 18:00"], [(120, 168)]),
        (["Wed 06:00 - 18:00"], [(54, 66)]),
        (["Fri 22:00 to Mon 06:00"], [(0, 6), (118, 168)]),
        (["22:00 - 06:00"], [(0, 6), *((22 + 24 * d, 30 + 24 * d) for d in range(6)), (166, 168)]),
    ],
)
def test_closed_hours_as_people_write_them(spans, hours):
    fab = make_fab({"a": 60}, ["a"], closed=spans)
    assert fab.closed_of(fab.stations[0]) == [(60 * start, 60 * end) for start, end in hours]


@pytest.mark.parametrize("span", ["weekend", "Sat 25:00 - 26:00", "Sat 06:00", "Mon - Sun"])
def test_closed_hours_that_make_no_sense_are_refused(span):
    with pytest.raises(InputError, match="closed"):
        make_fab({"a": 60}, ["a"], closed=[span])


def test_capacity_counts_open_hours_only():
    capacity = analyse_capacity(make_fab({"a": 60}, ["a"], closed=WEEKEND))
    assert capacity.capacity_per_week == 120


@on_both_engines
def test_a_machine_that_leaves_finishes_its_job_first(engine):
    stations = {"a": {"process": 100, "machines": 2}}
    run = play(engine, stations, ["a"], [0] * 6, changes=[change(-1, 50, 250)])
    assert by_lot(run) == [100, 100, 200, 300, 350, 400]
    assert by_lot(run, "machine") == [1, 2, 1, 1, 2, 1]


@on_both_engines
def test_an_added_machine_works_only_while_it_is_there(engine):
    run = play(engine, {"a": 100}, ["a"], [0] * 5, changes=[change(+1, 30, 100)])
    assert by_lot(run) == [100, 130, 200, 300, 400]
    assert minutes(run, machines=2)["busy"] == 500


@on_both_engines
def test_a_shutdown_stops_every_station(engine):
    shutdown = change("closed", 5, 1000, station=None)
    run = play(engine, {"a": 10, "b": 10}, ["a", "b"], [0, 20], changes=[shutdown])
    assert by_lot(run) == [1010, 1020]


@on_both_engines
@pytest.mark.parametrize(("back", "finished"), [(900, 1000), (None, 300)])
def test_a_dedication_lapses_only_if_its_machine_leaves_for_good(engine, back, finished):
    stations, route = (
        {"a": {"process": 100, "machines": 2}},
        [{"station": "a", "dedicate_step": 2}, "a"],
    )
    run = play(engine, stations, route, [0, 0], changes=[change(-1, 50, back)])
    assert by_lot(run) == [200, finished]


@on_both_engines
def test_a_snapshot_with_lots_on_added_machines_can_start_a_run(engine):
    simulator = Simulator(make_fab({"a": 2 * WEEK}, ["a"]), engine=engine)
    run = simulator.begin(Start(warm_up=0, calendar=Calendar(changes=[change(+1, 0)])))
    run.advance([2])
    assert simulator.begin(Start(wip=run.snapshot())).wip == 2


@on_both_engines
def test_a_short_first_week_stands_still_and_then_releases_all_its_lots(engine):
    """On Friday at noon, 12 hours are left before the weekend, and 60 in the week."""
    fab = make_fab({"a": 60}, ["a"], closed=WEEKEND, interval=720)
    wip = Snapshot(lots=[{"lot": "old", "product": "A", "step": 1, "remaining": 30}])
    start = Start(wip=wip, elapsed=SATURDAY - 720)
    run = Simulator(fab, engine=engine).run(Plan({"A": [5, 0]}), start, trace=True)
    assert run.releases[:14, 0].tolist() == [0] * 9 + [1] * 5
    assert run.wip[:10, 0].tolist() == [1] * 10
    assert by_lot(run) == [30, 90, 3660, 3720, 3780, 3840]


@on_both_engines
def test_products_take_turns_in_an_even_week(engine):
    fab = make_fab({"a": 1}, {name: ["a"] for name in "ABCD"})
    plan = Plan({"A": [2], "B": [0], "C": [2], "D": [2]})
    run = Simulator(fab, engine=engine).run(plan, Start(warm_up=0), trace=True)
    assert by_lot(run, "released") == [WEEK * n / 6 for n in range(6)]


@pytest.mark.parametrize("elapsed", [0, 4321])
def test_even_releases_are_the_simulators(elapsed):
    fab = make_fab({"a": 1}, {name: ["a"] for name in "ABC"})
    lots = np.random.default_rng(1).choice([0, 0.4, 3, 11.3], (3, 6))
    plan, per_week = Plan(dict(zip("ABC", lots, strict=True)), periods_per_week=2), 168
    run = Simulator(fab).run(plan, Start(warm_up=0, elapsed=elapsed))
    expected = even_releases(plan.per_interval("ABC", per_week), per_week, elapsed)
    assert np.array_equal(run.releases, expected)


def test_a_saturated_station_makes_what_capacity_shares_says():
    fab = make_fab({"a": {"process": 60, "machines": 2}}, ["a"])
    changes = [change(-1, 0, WEEK), change(+2, WEEK), change("closed", 2.5 * WEEK, 3 * WEEK)]
    calendar = Calendar(changes=changes)
    assert capacity_shares(fab, calendar, 3, WEEK)[:, 0] == approx([0.5, 2, 1])
    run = Simulator(fab).run(
        Plan({"A": [2000] * 3}), Start(warm_up=0, calendar=calendar), trace=True
    )
    assert np.bincount((run.trace["started"] // WEEK).astype(int)) == approx([168, 672, 336], abs=4)


def test_simulate_drops_weeks_that_are_over_and_shifts_the_calendar():
    plan = Plan({"A": [50, 6, 7]}, labels=["2027-W10", "2027-W11", "2027-W12"])
    calendar = Calendar(changes=[change("closed", 2 * WEEK, 3 * WEEK)])
    start = Start(wip=Snapshot(time=datetime(2027, 3, 19, 12)), calendar=calendar)
    with pytest.warns(FabplanWarning, match="is past"):
        found = simulate(make_fab({"a": 60}, ["a"]), plan, start=start, replications=1)
    assert (found.labels, found.elapsed_minutes) == (plan.labels[1:], SATURDAY - 720)
    assert found.weekly_output.mean.tolist() == [6, 0]
    assert found.stations["a"].utilisation.mean == approx(6 / 60)


def test_a_station_that_is_gone_for_good_draws_a_warning():
    start = Start(warm_up=0, calendar=Calendar(changes=[change(-1, SATURDAY)]))
    with pytest.warns(FabplanWarning, match="'a' without a machine for good from day 6"):
        simulate(make_fab({"a": 60}, ["a"]), Plan({"A": [7]}), start=start, replications=1)


@pytest.mark.parametrize(
    ("given", "words"),
    [(change(-2, 0), "takes 2 machines from 'a'"), (change(1, 0, station="z"), "unknown station")],
)
def test_an_impossible_calendar_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        play("compiled", {"a": 1}, ["a"], [0], changes=[given])
