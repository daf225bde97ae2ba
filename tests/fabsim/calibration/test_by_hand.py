"""Histories written out row by row, whose fab, WIP and faults are known exactly."""

import re
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabsim import calibrate
from fabsim.errors import FabplanWarning, InputError
from fabsim.fab.checks import check_snapshot
from fabsim.files.csv_out import write_csv
from tests.fabsim.calibration.histories import COLUMNS

MONDAY = datetime(2026, 1, 5)
STEPS = ("30", "10", "40", "20")  # in this order, against their numbers


def line(lots=200, steps=lambda lot: STEPS, gap=120):
    """A lot every `gap` minutes. Each step takes 50 at a station of its own, after 10 of moving."""
    return [
        [f"L{lot}", "A", step, f"S{step}", "m", gap * lot + 60 * n, gap * lot + 60 * n + 50]
        for lot in range(lots)
        for n, step in enumerate(steps(lot))
    ]


@pytest.fixture
def fit(tmp_path):
    def fit(rows, extra=(), holdout_weeks=0, **options):
        dated = [
            [
                *row[:5],
                *(t if t is None else MONDAY + timedelta(minutes=t) for t in row[5:7]),
                *row[7:],
            ]
            for row in rows
        ]
        write_csv(tmp_path / "h.csv", [*COLUMNS, *extra], dated)
        return calibrate(tmp_path / "h.csv", holdout_weeks=holdout_weeks, **options)

    return fit


def faults(found):
    return {fault.kind: fault.count for fault in found.faults}


def route(found):
    return [(step.id, step.sampling) for step in found.fab.products[0].route]


def test_the_route_is_pieced_together_from_lots_seen_in_part(fit):
    steps = [f"s{number * 7 % 40}" for number in range(40)]  # takes 40 hours; the window has 10
    rows = [row for row in line(40, lambda lot: steps) if 2400 <= row[5] < 3000]
    found = fit(rows)
    assert route(found) == [(step, 1) for step in steps]
    assert {step.process.mean for step in found.fab.products[0].route} == {50}
    assert (found.fab.transports[0].time.mean, faults(found)) == (10, {})


def test_the_wip_is_the_lots_under_way_at_the_end(fit):
    now = 120 * 99 + 80
    rows = [[*row[:6], row[6] if row[6] <= now else None] for row in line() if row[5] <= now]
    wip = fit(rows).wip
    # The last event is at 60 minutes into lot 99, when both lots have just gone on a machine.
    assert wip.time == MONDAY + timedelta(minutes=120 * 99 + 60)
    assert sorted((lot.lot, lot.step, lot.age, lot.remaining) for lot in wip.lots) == [
        ("L98", 4, 180, 50),
        ("L99", 2, 60, 50),
    ]


def test_a_changed_route_is_reported_and_the_latest_is_used(fit):
    found = fit(line(steps=lambda lot: STEPS if lot < 120 else ("30", "15", "40", "20")))
    assert route(found) == [("30", 1), ("15", 1), ("40", 1), ("20", 1)]
    assert faults(found) == {"changed_routes": 2}


@pytest.mark.parametrize("old", [STEPS[:3], STEPS[:2], STEPS[1:], (*STEPS, "50")])
def test_a_change_at_either_end_of_a_route_is_no_scrap(fit, old):
    found = fit(line(steps=lambda lot: old if lot < 80 else STEPS))
    assert route(found) == [(step, 1) for step in STEPS]
    assert not any(step.scrap for step in found.fab.products[0].route)
    assert found.fab.streams[0].gap.mean == pytest.approx(120, rel=0.01)


def test_a_rework_branch_stands_after_the_step_that_it_leaves(fit):
    again = ("30", "10", "strip", "10", "40", "20")
    steps = fit(line(gap=600, steps=lambda lot: STEPS if lot % 10 else again)).fab.products[0].route
    assert [step.id for step in steps] == ["30", "10", "strip", "40", "20"]
    assert steps[2].sampling == pytest.approx(20 / 220, abs=0.001)
    assert (steps[2].rework.probability, steps[2].rework.to_step) == (0.99, 2)


def test_scrap_before_the_last_step_is_not_sampling(fit):
    found = fit(line(steps=lambda lot: STEPS[:3] if lot % 10 == 3 else STEPS))
    assert route(found) == [(step, 1) for step in STEPS]
    assert [step.scrap for step in found.fab.products[0].route] == pytest.approx(
        [0, 0, 0.1, 0], 0.01
    )


def test_scrap_at_the_last_step_shows_where_a_column_marks_it(fit):
    rows = [[*row, row[2] == "20" and row[0].endswith("7")] for row in line()]
    found = fit(rows, ["scrapped"])
    assert [step.scrap for step in found.fab.products[0].route] == [0, 0, 0, 0.1]
    assert not found.wip.lots
    with pytest.raises(InputError, match="'3' is neither yes nor no"):
        fit([[*row, 3] for row in line()], ["scrapped"])


def test_a_queue_behind_a_broken_machine_is_wip_and_not_scrap(fit):
    found = fit(line(steps=lambda lot: STEPS if lot < 190 else STEPS[:2]))
    assert [(lot.lot, lot.step) for lot in found.wip.lots] == [
        (f"L{n}", 3) for n in range(190, 200)
    ]


def test_holds_splits_strays_and_rare_products_are_counted(fit):
    rows = line()
    for row in rows:
        if row[0] == "L50" and row[2] in STEPS[2:]:
            row[5:7] = (time + 1260 for time in row[5:7])
    rows += [
        ["L150.1", "A", "40", "S40", "m", 120 * 150 + 180, 120 * 150 + 230],
        ["L150.1", "A", "20", "S20", "m", 120 * 150 + 240, 120 * 150 + 290],
        ["L70", "A", "99", "S40", "m", 120 * 70 + 52, 120 * 70 + 58],
        ["T1", "test", "1", "S30", "m", 60, 110],
    ]
    found = fit(rows)
    assert faults(found) == {"holds": 1, "split_lots": 1, "stray_rows": 1, "rare_products": 1}
    assert route(found) == [(step, 1) for step in STEPS]
    assert not any(station.maintenance or station.load for station in found.fab.stations)


def test_idle_gaps_beside_a_queue_become_load_time_and_stops(fit):
    """The second machine idles for 4 minutes after each lot, and for 600 after each fiftieth."""
    rows, free = [], 0
    for lot in range(501):
        start = max(free, 40 * lot + 30)
        rows += [
            [lot, "A", "1", "fast", "m", 40 * lot, 40 * lot + 30],
            [lot, "A", "2", "slow", "m", start, start + 50],
        ]
        free = start + 50 + (600 if lot % 50 == 49 else 4)
    with pytest.warns(FabplanWarning, match=r"load 'slow' to 16\d"):
        fit([row for row in rows if row[6] < 20_000])
    fast, slow = fit(rows).fab.stations
    (stop,) = slow.maintenance
    assert (slow.load, stop.duration.mean, stop.every_wafers) == (4 * 49 / 50, 600, 50 * 25)
    assert (fast.load, fast.maintenance) == (0, ())


def test_weekends_are_closed_hours_and_not_outages(fit):
    rows = line(5 * 60)
    for row in rows:
        row[5:7] = (time + row[5] // 7200 * 2880 for time in row[5:7])
    fab = fit(rows).fab
    assert fab.closed == ("Fri 23:30 - Mon 00:00",)  # the week's last jobs start at 23:00
    assert not any(station.maintenance or station.closed for station in fab.stations)


def test_lot_sizes_times_by_wafer_and_yield(fit):
    rows = []
    for row in line():
        wafers = (10 if int(row[0][1:]) % 4 == 0 else 20) - (row[2] == "20")
        rows.append([*row[:6], row[5] + 2 * wafers if row[2] == "10" else row[6], wafers])
    fab = fit(rows, ["wafers"]).fab
    product = fab.products[0]
    assert [(s.per, s.process.mean) for s in product.route[:2]] == [("lot", 50), ("wafer", 2)]
    assert {s.wafers: s.gap.mean for s in fab.streams} == pytest.approx(
        {None: 160, 10: 480}, 1 / 49
    )
    assert product.wafers == 20
    assert product.model_dump(by_alias=True)["yield"]["mean"] == pytest.approx(
        16.5 / 17.5, abs=2e-3
    )


@pytest.mark.parametrize("labels", [("1", "5"), ("5", "1"), ("hot", "normal")])
def test_the_waits_tell_which_priority_is_urgent(fit, labels):
    rows = []
    for row in line():
        hot = int(row[0][1:]) % 5 == 0
        late = 0 if hot else 10 * STEPS.index(row[2])
        rows.append([*row[:5], row[5] + late, row[6] + late, labels[not hot]])
    streams = fit(rows, ["priority"]).fab.streams
    assert {s.priority: s.gap.mean for s in streams} == pytest.approx({None: 150, 1: 600}, 1.5 / 40)


def test_the_check_agrees_with_a_line_that_does_not_change(fit):
    found = fit(line(84 * 4), holdout_weeks=None)
    check = found.check
    assert (check.start, check.weeks, found.verdict) == ("2026-01-26 00:00", 1, "good")
    assert (check.output.actual, check.output.simulated) == (84, 84)
    assert check.cycle_time_days.actual == pytest.approx(230 / 1440)
    assert check.mean_wip.actual == pytest.approx(230 / 120)  # Little's law
    assert check.cycle_time_days.error == pytest.approx(0, abs=0.005)


@pytest.mark.filterwarnings("ignore:the history's releases load")
def test_the_check_does_not_see_the_weeks_that_it_holds_out(fit):
    """In the last week, lots wait a day for one station."""
    rows = line(84 * 4)
    for row in rows:
        if row[5] > 3 * 10080 + 200 and row[2] == "20":
            row[5:7] = (time + 1440 for time in row[5:7])
    with pytest.warns(FabplanWarning, match="The fit is poor"):
        check = fit([row for row in rows if row[6] < 4 * 10080], holdout_weeks=1).check
    assert check.worst_stations[0] == "S20"
    assert check.queues["S20"].simulated == 0 < 9 < check.queues["S20"].actual


def test_a_short_history_is_not_checked(fit):
    with pytest.warns(FabplanWarning, match="too few to check"):
        assert fit(line(50), holdout_weeks=None).verdict == "unchecked"
    with pytest.raises(InputError, match="holdout_weeks is 3, but"):
        fit(line(50), holdout_weeks=3)
    with pytest.raises(InputError, match="no product has 3 lots"):
        fit(line(2))


@pytest.mark.filterwarnings("ignore::fabsim.errors.FabplanWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(3, 400), st.integers(1, 6), st.floats(0, 0.5))
def test_any_jumble_of_rows_gives_a_fab_or_one_line(tmp_path_factory, seed, count, kinds, blank):
    random, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "jumble.csv"
    start = random.integers(0, 60, count) * random.choice([1, 30, 500])
    columns = [random.integers(0, most, count) for most in (8 * kinds, 2, kinds, 3, kinds)]
    columns += [start, start + random.integers(-1, 4, count) * random.choice([1, 400])]
    columns += [random.integers(0, 4, count), random.integers(0, 3, count)]
    cells = np.where(random.random((count, 9)) < blank / 4, None, np.transpose(columns))
    write_csv(path, [*COLUMNS, "wafers", "priority"], cells.tolist())
    try:
        found = calibrate(path, time_unit="min", replications=2, jobs=1)
    except InputError as error:
        assert re.search("no product has|none of its|no machine time", str(error))
    else:
        check_snapshot(found.fab, found.wip)
        assert found.as_dict()["capacity_per_week"] > 0
