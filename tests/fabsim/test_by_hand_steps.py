"""Process times, batches, routing and queue-time limits, against answers worked out by hand."""

import math

import numpy as np
import pytest
from pytest import approx

from tests.fabsim.scenes import WEEK, by_lot, lot, minutes, on_both_engines, play

pytestmark = on_both_engines


def test_parallel_machines_share_one_queue(engine):
    run = play(engine, {"a": {"process": 10, "machines": 2}}, ["a"], [0, 1, 2, 3])
    assert by_lot(run) == [10, 11, 20, 21]
    assert by_lot(run, "machine") == [1, 2, 1, 2]
    assert run.by_station.queue_length[0] == approx((8 + 8) / WEEK)
    assert run.mean_wip[0] == approx((10 + 10 + 18 + 18) / WEEK)


def test_a_lot_that_returns_joins_the_back_of_the_queue(engine):
    run = play(engine, {"a": 10, "b": 1}, ["a", "b", "a"], [0, 1, 2])
    assert by_lot(run, step=1) == [10, 20, 30]
    assert by_lot(run) == [40, 50, 60]


def test_a_time_per_wafer_scales_with_each_lots_size_and_handling_does_not(engine):
    station = {"a": {"process": 2, "load": 1, "unload": 3}}
    run = play(engine, station, [{"station": "a", "per": "wafer"}], [0, lot(1, wafers=5)])
    assert by_lot(run) == [54, 54 + 14]
    assert minutes(run)["busy"] == 68


def test_a_wafer_cascade_takes_the_next_lot_after_the_last_wafer_has_gone_in(engine):
    step = {"station": "a", "per": "wafer", "wafer_gap": 3}
    run = play(engine, {"a": {"process": 4, "load": 1, "unload": 1}}, [step], [0, 0, 0])
    held = 4 + 24 * 3 + 2
    assert by_lot(run) == [held, 75 + held, 150 + held]


def test_a_lot_cascade_overlaps_lots_and_counts_the_overlap_once(engine):
    run = play(engine, {"a": 60}, [{"station": "a", "lot_gap": 45}], [0, 0, 0])
    assert by_lot(run) == [60, 105, 150]
    assert minutes(run) == {"busy": 150, "idle": WEEK - 150}


def furnace(**batch):
    return {"f": {"process": 100, "batch": batch}}


def test_a_batch_waits_for_its_minimum_and_takes_at_most_its_maximum(engine):
    run = play(engine, furnace(min=2, max=3), ["f"], [0, 10, 20, 21, 22, 23, 24])
    assert by_lot(run) == [110, 110, 210, 210, 210, 310, 310]
    assert minutes(run)["busy"] == 300


def test_a_short_batch_starts_after_the_longest_wait(engine):
    run = play(engine, furnace(min=3, max=4, max_wait=30), ["f"], [0, 10, 500])
    assert by_lot(run, "started")[:2] == [30, 30]


def test_batch_limits_in_wafers_count_each_lots_own(engine):
    lots = [lot(0, wafers=10), lot(1, wafers=10), 2, 3, 4]
    run = play(engine, furnace(min=40, max=50, unit="wafers"), ["f"], lots)
    assert by_lot(run) == [102, 102, 102, 202, 202]


@pytest.mark.parametrize(
    ("mix", "starts"), [(False, [20, 120, 20, 120]), (True, [10, 10, 110, 110])]
)
def test_products_share_a_batch_only_if_steps_may_mix(engine, mix, starts):
    lots = [0, lot(10, "B"), 20, lot(30, "B")]
    run = play(engine, furnace(min=2, max=2, mix_steps=mix), {"A": ["f"], "B": ["f"]}, lots)
    assert by_lot(run, "started") == starts


def test_each_step_has_its_own_batch_limits(engine):
    route = [{"station": "f", "batch": {"min": n, "max": n}} for n in (4, 2)]
    assert by_lot(play(engine, {"f": 100}, route, [0, 1, 2, 3])) == [203, 203, 303, 303]


def test_the_last_batch_starts_short_once_no_partner_can_come(engine):
    run = play(engine, {"a": 10, **furnace(min=3, max=4)}, ["a", "f"], [0, 50])
    assert by_lot(run) == [160, 160]
    assert run.by_station.short_batches.tolist() == [0, 1]


def test_a_batch_whose_partner_is_weeks_away_is_reported_as_stranded(engine):
    run = play(engine, {"a": 10, **furnace(min=2, max=4)}, ["a", "f"], [0, 3 * WEEK])
    (stranded,) = run.stranded
    assert (stranded.station, stranded.step, stranded.lots) == ("f", 2, 1)
    assert stranded.waited == WEEK - 10


def test_transport_joins_the_steps_that_are_done(engine):
    stations = {name: {"process": 10, "location": name} for name in "abc"}
    moves = [("a", "a", 1), ("a", "b", 100), ("b", "c", 100), ("a", "c", 7)]
    transports = [{"from": a, "to": b, "time": time} for a, b, time in moves]
    route = ["a", {"station": "b", "sampling": 0}, "c", "a"]
    run = play(engine, stations, route, [0], transports=transports)
    assert run.trace["arrived"].tolist() == [0, 17, 27]
    assert run.lot_steps == 3


def many(count, gap):
    return [{"product": "A", "gap": gap, "count": count}]


def test_sampling_does_a_share_of_the_lots(engine):
    run = play(engine, {"a": 1, "b": 1}, ["a", {"station": "b", "sampling": 0.3}], many(1_000, 5))
    assert run.departures.sum() == 1_000
    assert run.by_station.lot_steps[1] == approx(300, abs=4 * math.sqrt(1_000 * 0.3 * 0.7))


def test_rework_repeats_the_loop_and_is_drawn_afresh_on_each_pass(engine):
    route = ["a", "a", {"station": "a", "rework": {"probability": 0.5, "to_step": 2}}, "a"]
    run = play(engine, {"a": {"process": 1, "machines": 9}}, route, many(600, 10))
    passes = np.bincount(run.trace["lot"][run.trace["step"] == 3])
    assert np.subtract(by_lot(run), by_lot(run, "released")).tolist() == (2 + 2 * passes).tolist()
    assert passes.mean() == approx(2, abs=4 * math.sqrt(2 / 600))  # geometric: variance 2
    assert passes.max() > 4


def test_a_skipped_step_cannot_send_a_lot_back(engine):
    step = {"station": "a", "sampling": 0, "rework": {"probability": 0.9, "to_step": 1}}
    assert play(engine, {"a": 1}, ["a", step, "a"], many(50, 10)).lot_steps == 100


def test_a_dedicated_lot_waits_for_its_own_machine(engine):
    routes = {
        "A": [{"station": "a", "dedicate_step": 3}, "b", "a"],
        "B": [{"station": "a", "process": 100}],
        "C": [{"station": "a", "process": 20}],
    }
    stations = {"a": {"process": 10, "machines": 2}, "b": 20}
    run = play(engine, stations, routes, [0, lot(1, "C"), lot(11, "B")])
    assert by_lot(run, "machine") == [1, 2, 1]
    assert by_lot(run) == [121, 21, 111]  # although machine 2 is idle from 21 on


def test_a_queue_time_window_runs_from_the_end_of_one_step_to_the_start_of_another(engine):
    route = [{"station": "a", "queue_limit": {"to_step": 3, "limit": 25}}, "b", "c"]
    run = play(engine, {"a": 10, "b": 5, "c": 30}, route, [5_000] * 3)  # waits of 5, 25 and 45
    assert run.by_station.queue_limits.tolist() == [0, 0, 3]
    assert run.by_station.violations.tolist() == [0, 0, 1]


def test_a_lot_is_on_time_up_to_its_due_date(engine):
    run = play(engine, {"a": 10}, ["a"], [lot(100, lots=3, due_in=20), 200])
    totals = run.by_stream
    assert (totals.completed.sum(), totals.dated.sum(), totals.on_time.sum()) == (4, 3, 2)
    assert totals.cycle_sum.sum() == 10 + 20 + 30 + 10


def test_a_stream_keeps_its_start_gap_count_and_lots(engine):
    stream = {"product": "A", "start": 30, "gap": 100, "count": 3, "lots": 2}
    run = play(engine, {"a": 1}, ["a"], [stream])
    assert by_lot(run, "released") == [30, 30, 130, 130, 230, 230]


def test_a_run_starts_from_lots_with_their_step_age_and_remaining_time(engine):
    wip = [{"step": 2, "age": 100}, {"step": 2, "remaining": 3, "age": 50}, {"step": 1}]
    run = play(engine, {"a": 40, "b": 10}, ["a", "b"], wip=wip)
    assert by_lot(run) == [13, 3, 50]
    assert (run.wip[0, 0], run.by_stream.completed[0], run.by_stream.timed[0]) == (3, 3, 2)
    assert run.by_stream.cycle_sum[0] == 113 + 53  # without the lot of unknown age
