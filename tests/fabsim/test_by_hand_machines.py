"""Dispatching, setups, failures and maintenance, against answers worked out by hand."""

import pytest

from tests.fabsim.scenes import WEEK, by_lot, lot, minutes, on_both_engines, play

pytestmark = on_both_engines
NEVER = 10**9


def test_a_hot_lot_goes_first_but_interrupts_nothing(engine):
    run = play(engine, {"a": 10}, ["a"], [0, 1, lot(2, priority=20), lot(3, priority=30)])
    assert by_lot(run) == [10, 40, 30, 20]


@pytest.mark.parametrize(
    ("rule", "starts"),
    [("fifo", [10, 20, 30]), ("earliest_due_date", [30, 10, 20]), ("critical_ratio", [30, 20, 10])],
)
def test_dispatching_rules(engine, rule, starts):
    # At minute 10 the critical ratios are 500/10, 100/10 and 200/100.
    lots = [0, lot(1, due_in=509), lot(2, due_in=108), lot(3, "B", due_in=207)]
    stations = {"a": {"process": 10, "dispatch": rule}, "b": 90}
    run = play(engine, stations, {"A": ["a"], "B": ["a", "b"]}, lots)
    assert by_lot(run, "started", step=1)[1:] == starts


def test_the_critical_ratio_is_taken_at_the_moment_of_choice(engine):
    # On arrival the ratios are 100/10 and 298/100; at minute 100 they are 1/10 and 200/100.
    lots = [lot(0, "C"), lot(1, due_in=100), lot(2, "B", due_in=298)]
    stations = {"a": {"process": 10, "dispatch": "critical_ratio"}, "b": 90}
    routes = {"A": ["a"], "B": ["a", "b"], "C": [{"station": "a", "process": 100}]}
    assert by_lot(play(engine, stations, routes, lots), "started", step=1) == [0, 100, 110]


GASES = {name: [{"station": "a", "setup": name}] for name in "XY"} | {"A": ["a"]}
CHANGES = [{"to": "X", "time": 5}, {"to": "Y", "time": 50}, {"from": "X", "to": "Y", "time": 7}]


def gases(engine, lots, **station):
    """`lots` is written as "X0 Y100": the setup that each needs (A: none), and its minute."""
    lots = [lot(int(w[1:].rstrip("!")), w[0], priority=w.count("!")) for w in lots.split()]
    return play(engine, {"a": {"process": 10, **station}}, GASES, lots, setups=CHANGES)


def test_a_setup_depends_on_the_sequence(engine):
    run = gases(engine, "Y0 X100 X200 Y300")
    assert by_lot(run) == [60, 115, 210, 317]
    assert minutes(run) == {"busy": 40, "setup": 62, "idle": WEEK - 102}


def test_a_steps_own_setup_time_comes_before_the_table(engine):
    route = [{"station": "a", "setup": "X", "setup_time": 2}]
    assert by_lot(play(engine, {"a": 10}, route, [0, 1], setups=CHANGES)) == [12, 22]


def test_a_step_without_a_setup_leaves_the_state_as_it_is(engine):
    assert by_lot(gases(engine, "X0 A100 X200")) == [15, 110, 210]


def test_the_queue_is_ranked_by_the_stations_keys_in_their_order(engine):
    assert by_lot(gases(engine, "X0 Y1 X2")) == [15, 42, 25]
    assert by_lot(gases(engine, "X0 Y1 X2", dispatch=["fifo"])) == [15, 32, 47]
    assert by_lot(gases(engine, "X0 X1 Y2!")) == [15, 47, 32]
    assert by_lot(gases(engine, "X0 X1 Y2!", dispatch=["setup", "priority"])) == [15, 25, 42]


def test_an_open_queue_time_window_does_not_outrank_priority(engine):
    routes = {"A": ["a"], "B": [{"station": "b", "queue_limit": {"to_step": 2, "limit": 1}}, "a"]}
    run = play(engine, {"a": 10, "b": 1}, routes, [0, lot(1, "B"), lot(3, priority=1)])
    assert by_lot(run) == [10, 30, 20]


@pytest.mark.parametrize(
    ("wake", "machine", "end"), [("longest_idle", 1, 217), ("least_setup", 2, 210)]
)
def test_which_idle_machine_takes_a_lot(engine, wake, machine, end):
    run = gases(engine, "X0 Y1 Y200", machines=2, wake=wake)
    assert (by_lot(run, "machine"), by_lot(run)) == ([1, 2, machine], [15, 61, end])


THREE = [{"setup": "X", "lots": 3}]


def test_a_minimum_run_holds_however_often_it_refuses_and_is_not_renewed(engine):
    run = gases(engine, "X0 Y1 Y2 Y3 Y4 Y5 Y6 Y7 X100 X200 X1000", min_runs=THREE)
    assert by_lot(run) == [15, *range(227, 297, 10), 110, 210, 1_015]


def test_a_minimum_run_ends_when_no_matching_lot_can_come(engine):
    assert by_lot(gases(engine, "X0 Y1", min_runs=THREE)) == [15, 32]


def failing(at, repair, **more):
    return {"first_failure": at, "time_to_failure": NEVER, "time_to_repair": repair, **more}


@pytest.mark.parametrize(
    ("fails", "end"),
    [(90, 145), (100, 155), (102, 155), (110, 155), (125, 125)],
    ids=["idle", "on arrival", "in setup", "in process", "at completion"],
)
def test_a_failure_blocks_the_machine_and_the_job_resumes(engine, fails, end):
    route = [{"station": "a", "setup": "X", "setup_time": 5}]
    run = play(engine, {"a": failing(fails, 30, process=20)}, route, [100])
    assert by_lot(run) == [end]
    assert minutes(run) == {"busy": 20, "setup": 5, "down": 30, "idle": WEEK - 55}


def test_a_failure_holds_up_a_whole_batch_and_both_lots_of_a_cascade(engine):
    station = failing(50, 30, process=60)
    batches = {"a": station | {"batch": {"min": 2, "max": 2}}}
    assert by_lot(play(engine, batches, ["a"], [0, 0])) == [90, 90]
    cascade = [{"station": "a", "lot_gap": 45}]
    assert by_lot(play(engine, {"a": station}, cascade, [0, 0])) == [90, 135]


def test_a_new_up_time_starts_when_the_repair_ends(engine):
    station = {"process": 250, "time_to_failure": 100, "time_to_repair": 20}
    run = play(engine, {"a": station}, ["a"], [0])
    assert by_lot(run) == [290]
    assert minutes(run)["down"] == WEEK / 120 * 20


def test_with_every_machine_down_lots_queue_and_then_go_on(engine):
    down = [{"station": "a", "machine": n, "remaining": time} for n, time in ((1, 50), (2, 35))]
    run = play(engine, {"a": {"process": 10, "machines": 2}}, ["a"], [0, 1, 2], down=down)
    assert (by_lot(run), by_lot(run, "machine")) == ([45, 55, 60], [2, 2, 1])
    assert minutes(run, machines=2)["down"] == 85


def maintained(machines=1, **plan):
    return {"a": {"process": 10, "machines": machines, "maintenance": [plan]}}


def test_calendar_maintenance_blocks_an_idle_machine_and_recurs_from_start_to_start(engine):
    run = play(engine, maintained(duration=100, every=1_000, first=500), ["a"], [550, 1_510, 2_601])
    assert by_lot(run) == [610, 1_610, 2_611]
    assert minutes(run)["maintenance"] == 10 * 100


def test_maintenance_waits_for_the_running_job_and_keeps_its_calendar(engine):
    run = play(engine, maintained(duration=100, every=1_000), ["a"], [995, 996, 2_001])
    assert by_lot(run) == [1_005, 1_115, 2_110]


def test_first_maintenance_is_spread_over_the_machines(engine):
    station = maintained(2, duration=300, every=NEVER, first=1_000)
    run = play(engine, station, ["a"], [600, 600, 1_100, 1_100])
    assert by_lot(run, "machine") == [2, 2, 1, 1]
    assert by_lot(run) == [610, 620, 1_110, 1_120]


def test_counter_maintenance_falls_due_by_wafers(engine):
    run = play(engine, maintained(duration=100, every_wafers=50, first_wafers=25), ["a"], [0] * 4)
    assert by_lot(run) == [10, 120, 130, 240]
    assert minutes(run)["maintenance"] == 200


@pytest.mark.parametrize("fails", [480, 520])
def test_stops_that_coincide_are_served_one_after_another(engine, fails):
    station = maintained(duration=100, every=NEVER, first=500)["a"] | failing(fails, 30)
    run = play(engine, {"a": station}, ["a"], [505])
    assert by_lot(run) == [min(fails, 500) + 130 + 10]
    assert minutes(run) == {"busy": 10, "down": 30, "maintenance": 100, "idle": WEEK - 140}
