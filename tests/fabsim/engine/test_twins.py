"""Both engines, and every way of calling them, give the same lots at the same times."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings

from fabsim import Fab, Plan, Simulator, Start, load_fab
from fabsim.engine.start import first_week_lots, resolve_start
from tests.fabsim.engine.comparing import assert_same
from tests.fabsim.engine.generated import scenarios

ENGINES = ("compiled", "simpy")


def assert_engines_agree(fab, plan, start, release, **options):
    compiled, simpy = (
        Simulator(fab, release=release, engine=engine).run(plan, start, trace=True, **options)
        for engine in ENGINES
    )
    assert_same(compiled, simpy)
    return compiled


@settings(max_examples=200)
@given(scenarios)
def test_engines_agree_on_generated_fabs(scenario):
    assert_engines_agree(*scenario, seed=3, zones=3, discard_weeks=1)


@pytest.mark.slow
@settings(max_examples=2000)
@given(scenarios)
def test_engines_agree_on_many_more_generated_fabs(scenario):
    assert_engines_agree(*scenario, seed=4, replication=9)


@pytest.mark.parametrize("release", ["even", "poisson"])
def test_engines_agree_on_nine_stations_through_overload_and_drain(nine_station, release):
    plan = Plan({"A": [100.5, 160, 0, 3, 0]})
    run = assert_engines_agree(nine_station, plan, Start(warm_up=0.8), release)
    assert run.lot_steps > 3000


def test_a_lot_leaves_a_cascade_just_as_a_postponed_repair_starts():
    """Maintenance holds the failure back from minute 30 to minute 60, when the lot is through."""
    station = {
        "name": "s",
        "process": 60,
        "time_to_failure": 5000,
        "first_failure": 30,
        "time_to_repair": 100,
        "maintenance": [{"every_wafers": 25, "duration": 50}],
    }
    product = {"name": "A", "route": [{"station": "s", "lot_gap": 10}]}
    fab = Fab(name="f", stations=[station], products=[product])
    run = assert_engines_agree(fab, Plan({"A": [1]}), Start(warm_up=0), "even")
    assert run.trace["finished"].tolist() == [60]


@pytest.mark.slow
def test_engines_agree_on_a_week_of_hvlm(hvlm_folder):
    run = assert_engines_agree(load_fab(hvlm_folder), None, Start(), "even", weeks=1)
    assert run.lot_steps > 150_000


@given(scenarios)
def test_week_by_week_equals_one_piece_on_both_engines(scenario):
    fab, plan, start, release = scenario
    weekly = plan.per_interval(fab.product_names, plan.periods_per_week)
    weekly = weekly.reshape(plan.weeks, plan.periods_per_week, -1).sum(axis=1)
    plan = Plan({name: weekly[:, fab.product_names.index(name)] for name in plan.products})
    start = resolve_start(fab, start, first_week_lots(fab, plan))
    whole = Simulator(fab, release=release).run(plan, start, seed=5, zones=2)
    runs = [
        Simulator(fab, release=release, engine=engine).begin(
            start, seed=5, products=plan.products, zones=2
        )
        for engine in ENGINES
    ]
    span = fab.intervals_per_week
    for week, lots in enumerate(weekly):
        assert runs[0].snapshot() == runs[1].snapshot()
        for run in runs:
            assert len(run.snapshot().lots) == run.wip.sum() == whole.wip[week * span].sum()
            counts, intervals = run.advance(lots), slice(week * span, (week + 1) * span)
            assert_same(counts.releases, whole.releases[intervals])
            assert_same(counts.departures, whole.departures[intervals])
            assert_same(counts.zone_wip[:-1], whole.zone_wip[intervals])


@given(scenarios)
def test_a_batch_of_replications_equals_single_runs(scenario):
    fab, plan, start, release = scenario
    compiled, simpy = (Simulator(fab, release=release, engine=engine) for engine in ENGINES)
    batch = compiled.record(plan, start, seed=6, replications=3, first=4, zones=2)
    single = compiled.run(plan, start, seed=6, replication=6, zones=2)
    assert_same(batch.row(2), single)
    assert_same(
        batch.row(1), simpy.record(plan, start, seed=6, replications=1, first=5, zones=2).row(0)
    )


@given(scenarios)
def test_lots_and_machine_time_are_conserved(scenario):
    fab, plan, start, release = scenario
    run = Simulator(fab, release=release).run(plan, start, trace=True, zones=4)
    scrapped = 0 * run.departures if run.scrapped is None else run.scrapped
    assert_same(np.diff(run.wip, axis=0), run.releases - run.departures - scrapped)
    assert run.trace["scrapped"].sum() == scrapped.sum()
    assert not run.good[run.departures == 0].any()
    assert (run.by_station.closed <= run.by_station.shares[:, -1]).all()
    assert_same(run.zone_wip.sum(axis=2), run.wip)
    assert run.by_stream.completed.sum() == run.departures.sum()
    assert run.departures.sum() + scrapped.sum() >= run.trace["last"].sum()
    assert run.by_stream.histogram.sum() == run.by_stream.timed.sum()
    assert len(run.trace) == run.lot_steps
    assert (run.by_station.shares >= 0).all()  # idle is what the others leave


@settings(max_examples=100)
@given(scenarios)
def test_a_runs_snapshot_starts_a_run_with_the_same_lots(scenario):
    fab, _, start, release = scenario
    simulator = Simulator(fab, release=release)
    run = simulator.begin(start)
    run.advance([25] * len(fab.products))
    taken = run.snapshot()
    again = simulator.begin(Start(wip=taken)).snapshot()
    assert set(again.down) == set(taken.down)
    assert again.lots == taken.lots


_OUT_OF_BOUNDS = """
import numpy as np
from fabsim import Plan, Simulator, load_fab
from fabsim.engine.compiled import engine

engine.step_zones = lambda fab, zones: [np.full(14, -1)]
Simulator(load_fab("nine-station")).run(Plan({"A": [50]}), zones=2)
"""


@pytest.mark.slow
def test_kernels_stay_in_bounds(tmp_path):
    """The second run shows that the check is really on: it is given a negative index."""
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}

    def python(*arguments):
        command = [sys.executable, *arguments]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    folder = str(Path(__file__).parent)
    checked = python("-m", "pytest", "-q", "-m", "not slow", "-p", "no:cacheprovider", folder)
    assert checked.returncode == 0, checked.stdout
    assert "IndexError" in python("-c", _OUT_OF_BOUNDS).stderr
