"""Slots, setups that overlap, recur or vary, and listed lots, worked out by hand."""

import numpy as np
import pytest
from pytest import approx

from tests.fabsim.scenes import WEEK, by_lot, lot, minutes, on_both_engines, play

pytestmark = on_both_engines
GAS = {"station": "a", "lot_gap": 20, "setup": "X", "setup_time": 100}


@pytest.mark.parametrize(
    ("slots", "starts"), [(None, [0, 10, 20, 30]), (2, [0, 10, 60, 70]), (1, [0, 60, 120, 180])]
)
def test_slots_limit_the_lots_in_a_cascading_machine(engine, slots, starts):
    stations = {"a": {"process": 60, "slots": slots}}
    run = play(engine, stations, [{"station": "a", "lot_gap": 10}], [0] * 4)
    assert by_lot(run, "started") == starts
    assert by_lot(run) == [start + 60 for start in starts]
    assert minutes(run)["busy"] == starts[-1] + 60


def test_a_setup_stops_a_cascading_machine_by_default(engine):
    run = play(engine, {"a": {"process": 30, "slots": 2}}, [GAS], [0] * 3)
    assert by_lot(run) == [130, 150, 170]
    assert minutes(run) == {"setup": 100, "busy": 70, "idle": WEEK - 170}


def test_an_overlapped_setup_delays_its_own_lot_and_keeps_one_slot(engine):
    station = {"process": 30, "slots": 2, "overlap_setups": True}
    run = play(engine, {"a": station}, [GAS], [0] * 7)
    # Until minute 130 the others pass one by one through the second slot.
    assert by_lot(run, "started") == [0, 20, 50, 80, 110, 130, 150]
    assert by_lot(run) == [130, 50, 80, 110, 140, 160, 180]
    assert minutes(run) == {"busy": 180, "idle": WEEK - 180}


def test_a_failure_delays_the_wait_for_a_slot(engine):
    station = {"process": 60, "slots": 2, "first_failure": 30, "time_to_repair": 5}
    stations = {"a": station | {"time_to_failure": 10**9}}
    run = play(engine, stations, [{"station": "a", "lot_gap": 10}], [0] * 3)
    assert by_lot(run) == [65, 75, 125]


def test_only_a_cascading_step_overlaps_its_setup(engine):
    stations = {"a": {"process": 30, "overlap_setups": True}}
    run = play(engine, stations, [GAS | {"lot_gap": None}], [0, 0])
    assert by_lot(run) == [130, 160]


def test_a_setup_for_every_lot_also_undoes_the_state_of_production(engine):
    routes = {
        "A": [{"station": "a", "setup": "X"}],
        "E": [{"station": "a", "setup": "trial", "setup_always": True}],
    }
    setups = [{"to": "X", "time": 2}, {"to": "trial", "time": 30}]
    lots = [0, 100, lot(200, "E"), lot(300, "E"), 400]
    run = play(engine, {"a": 10}, routes, lots, setups=setups)
    assert by_lot(run) == [12, 110, 240, 340, 412]


def test_a_setup_for_every_lot_does_not_break_a_minimum_run(engine):
    station = {"process": 10, "min_runs": [{"setup": "X", "lots": 3}]}
    step = {"station": "a", "setup": "X", "setup_time": 5, "setup_always": True}
    assert by_lot(play(engine, {"a": station}, [step], [0] * 4)) == [15, 30, 45, 60]


def test_random_setups_have_their_distribution_and_leave_process_times_alone(engine):
    def stays(time):
        station = {"process": {"distribution": "exponential", "mean": 2}}
        step = {"station": "a", "setup": "X", "setup_always": True}
        lots = [{"product": "A", "gap": 20, "count": 400}]
        run = play(engine, {"a": station}, [step], lots, setups=[{"to": "X", "time": time}])
        return np.subtract(by_lot(run), by_lot(run, "started"))

    setups = stays({"distribution": "uniform", "min": 4, "max": 10}) - stays(0)
    assert 4 <= setups.min() < 4.2
    assert 9.8 < setups.max() <= 10
    assert setups.mean() == approx(7, abs=4 * np.sqrt(3 / 400))


def test_a_random_setup_is_ranked_by_its_mean(engine):
    wide = {"distribution": "exponential", "mean": 20}
    routes = {name: [{"station": "a", "setup": name}] for name in "XY"} | {"A": ["a"]}
    setups = [{"to": "X", "time": wide}, {"to": "Y", "time": 19}]
    for seed in range(4):
        lots = [0, lot(1, "X"), lot(2, "Y")]
        run = play(engine, {"a": 10}, routes, lots, setups=setups, seed=seed)
        assert by_lot(run, "started") == [0, 39, 10]


def test_listed_lots_have_their_own_time_size_priority_and_due_date(engine):
    listed = [
        {"at": WEEK + 5},
        {"at": 60, "wafers": 3, "due_in": 9},
        {"at": 60, "wafers": 7, "priority": 5, "due_in": 7},
    ]
    stream = {"product": "A", "wafers": 10, "priority": 1, "listed": listed}
    run = play(engine, {"a": 1}, [{"station": "a", "per": "wafer"}], [stream], weeks=2)
    assert by_lot(run, "released") == [60, 60, WEEK + 5]
    assert by_lot(run, "priority") == [1, 5, 1]
    assert by_lot(run) == [70, 67, WEEK + 15]
    totals = run.by_stream
    assert (totals.completed[1], totals.dated[1], totals.on_time[1]) == (3, 2, 1)


def test_a_batch_waits_for_a_listed_partner_and_no_longer(engine):
    stream = {"product": "A", "listed": [{"at": 0}, {"at": 500}, {"at": 900}]}
    run = play(engine, {"f": {"process": 10, "batch": {"min": 2, "max": 2}}}, ["f"], [stream])
    assert by_lot(run) == [510, 510, 910]


@pytest.mark.parametrize(
    ("span", "limit", "late"),
    [("between_jobs", 0, 0), ("between_processing", 13, 0), ("between_processing", 12.9, 1)],
)
def test_a_queue_time_between_processing_covers_unload_setup_and_load(engine, span, limit, late):
    stations = {
        "a": {"process": 10, "load": 20, "unload": 1},
        "b": {"process": 10, "load": 4, "unload": 20},
    }
    route = [
        {"station": "a", "queue_limit": {"to_step": 2, "limit": limit}},
        {"station": "b", "setup": "X", "setup_time": 8},
    ]
    run = play(engine, stations, route, [0], queue_time=span)
    assert run.by_station.violations.tolist() == [0, late]


@pytest.mark.parametrize(("size", "starts"), [("full_lot", [25, 30]), ("own_size", [50, 25])])
def test_the_critical_ratio_can_follow_a_lots_own_size(engine, size, starts):
    # At minute 25 the small lot has 50 minutes for 5 wafers, and the full one 100 for 25.
    lots = [0, lot(1, wafers=5, due_in=74), lot(2, due_in=123)]
    stations = {"a": {"process": 1, "dispatch": "critical_ratio"}}
    run = play(engine, stations, [{"station": "a", "per": "wafer"}], lots, work_left=size)
    assert by_lot(run, "started")[1:] == starts
