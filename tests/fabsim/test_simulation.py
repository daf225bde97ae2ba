"""`simulate`: its figures, its books and its refusals."""

import json
import math
import tracemalloc

import numpy as np
import pyarrow.parquet as pq
import pytest
from pytest import approx

from fabsim import FabplanWarning, InputError, Plan, Simulator, Start, load_fab, simulate
from fabsim.engine.records import MACHINE_STATES, cycle_time_quantiles
from fabsim.estimates import estimate
from tests.fabsim.fabs import SMALL_SMT2020, make_fab, rounded
from tests.fabsim.scenes import WEEK, lot, on_both_engines

EMPTY = Start(warm_up=0)
PLAN = Plan({"A": [80, 110, 95]}, labels=["WW01", "WW02", "WW03"])


@pytest.fixture(scope="module")
def small():
    return load_fab(SMALL_SMT2020)


@on_both_engines
def test_hourly_releases_are_all_counted_at_the_horizon(engine):
    fab = make_fab({"a": {"process": 150, "machines": 3}}, {"A": {"route": ["a"], "due_in": 150}})
    result = simulate(fab, Plan({"A": [168]}), start=EMPTY, engine=engine, replications=2)
    assert (result.released.mean, result.completed.mean, result.unfinished.mean) == (168, 166, 2)
    assert result.mean_wip.mean == approx((166 * 150 + 120 + 60) / WEEK)
    lots = result.streams["A"]
    assert (lots.cycle_time_days.mean, lots.cycle_time_days.halfwidth) == approx((150 / 1_440, 0))
    assert list(lots.percentile_days.values()) == approx([150 / 1_440] * 6)
    assert lots.on_time.mean == 1


def test_the_books_balance_and_the_shares_add_up(small):
    result = simulate(small, weeks=5, discard_weeks=2, replications=5)
    for lots in (result, *result.products.values()):
        closing = lots.completed.mean + lots.unfinished.mean
        assert lots.opening_wip.mean + lots.released.mean == approx(closing)
    assert sum(lots.completed.mean for lots in result.streams.values()) == approx(
        result.completed.mean
    )
    assert result.weekly_output.mean[2:].sum() == approx(result.completed.mean)
    for station in result.stations.values():
        assert sum(getattr(station, state).mean for state in MACHINE_STATES) == approx(1)


def test_estimates_are_those_of_the_single_replications(nine_station):
    result = simulate(nine_station, PLAN, discard_weeks=1, replications=6, seed=3)
    simulator, options = Simulator(nine_station), {"weeks": 3, "seed": 3, "trace": True}
    runs = [simulator.run(PLAN, Start(), replication=r, **options) for r in range(6)]
    left = [run.trace[run.trace["last"] & (run.trace["finished"] >= WEEK)] for run in runs]
    completed = estimate([len(rows) for rows in left])
    assert vars(result.completed) == approx(vars(completed))
    days = np.concatenate([rows["finished"] - rows["released"] for rows in left]) / 1_440
    assert result.cycle_time_days["A"].mean == approx(days.mean())
    assert result.products["A"].percentile_days[50] == approx(np.median(days), rel=0.008)
    weekly = result.as_dict()["weekly"]
    assert (weekly["week"], weekly["released"]) == (list(PLAN.labels), approx([80, 110, 95]))
    assert weekly["wip"][-1] == approx(result.unfinished.mean)


def test_the_result_depends_on_the_seed_but_not_on_engine_or_workers(small):
    def figures(**options):
        result = simulate(small, weeks=1, replications=3, **options)
        return json.dumps(result.as_dict() | {"engine": ""})

    assert figures(jobs=1) == figures(jobs=2)
    assert rounded(figures(engine="simpy")) == rounded(figures())
    assert simulate(small, weeks=1, seed=1).mean_wip != simulate(small, weeks=1).mean_wip


def test_a_plan_replaces_the_streams_of_its_products_only(small):
    own = simulate(small, weeks=2, replications=2)
    assert list(own.cycle_time_days) == ["Hot_logic", "Lot_logic", "Lot_memory"]
    planned = simulate(small, Plan({"logic": [10, 20]}), replications=2)
    assert list(planned.cycle_time_days) == ["logic", "Lot_memory"]
    assert [lots.released.mean for lots in planned.products.values()] == [30, 2 * 56]


@pytest.mark.parametrize(
    ("lots", "words"), [([0], "at station 'f'"), ([0, 2 * WEEK], "stranded batch at station 'f'")]
)
def test_a_batch_that_cannot_fill_is_reported_with_its_station(lots, words):
    streams = [{"name": f"s{at}", **lot(at)} for at in lots]
    fab = make_fab({"f": {"process": 9, "batch": {"min": 2, "max": 2}}}, ["f"], streams=streams)
    with pytest.warns(FabplanWarning, match=words):
        result = simulate(fab, weeks=1, start=EMPTY, replications=2)
    assert [(s.station, s.replications) for s in result.stranded] == [("f", 2)] * (len(lots) - 1)


def test_a_busy_furnace_with_room_in_its_batches_is_not_the_bottleneck(nine_station):
    result = simulate(nine_station, PLAN, replications=4)
    assert result.stations["S2"].utilisation.mean > result.stations["S4"].utilisation.mean
    assert (result.bottlenecks[0], result.stations["S4"].load) == ("S4", approx(95 / 126))


def test_a_plan_above_capacity_draws_a_warning(nine_station):
    with pytest.warns(FabplanWarning, match="load 'S4' to 111.1%"):
        simulate(nine_station, Plan({"A": [140]}), replications=1)


@on_both_engines
def test_the_trace_holds_every_step_of_the_first_replication(small, tmp_path, engine):
    path = tmp_path / "lots.parquet"
    result = simulate(small, weeks=1, replications=1, trace=path, engine=engine)
    table = pq.read_table(path)
    assert table.schema.metadata[b"format_version"] == b"2"
    assert table.num_rows == result.lot_steps.mean
    rows = table.to_pylist()
    assert sum(row["last"] for row in rows) == result.completed.mean
    (old,) = [row for row in rows if row["wip_lot"] == "Init_2"]
    assert (old["station"], old["step"], old["released_min"]) == ("Litho", 7, None)
    assert {row["stream"] for row in rows if not row["wip_lot"]} == {s.name for s in small.streams}


def test_the_default_number_of_replications_follows_the_size_of_the_run(nine_station):
    assert simulate(nine_station, PLAN).replications == 200
    assert simulate(nine_station, Plan({"A": [100] * 400})).replications == 4


def test_memory_is_flat_in_the_replications(nine_station):
    def peak(replications):
        tracemalloc.start()
        simulate(nine_station, Plan({"A": [20]}), start=EMPTY, replications=replications, jobs=1)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    peak(2)
    assert peak(500) < 1.2 * peak(100)  # both are over a batch


@pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")
@pytest.mark.parametrize("discard_weeks", [0, 1])
def test_batches_give_what_single_runs_give(nine_station, discard_weeks):
    # The overload outgrows the table of lots, and 53 replications make two batches.
    plan, options = Plan({"A": [70.5, 700.5]}), {"seed": 3, "discard_weeks": discard_weeks}
    result = simulate(nine_station, plan, replications=53, jobs=1, **options)
    runs = [Simulator(nine_station).run(plan, replication=n, **options) for n in range(53)]
    wip = [run.mean_wip.sum() for run in runs]
    assert result.mean_wip.mean == pytest.approx(np.mean(wip))
    assert result.mean_wip.halfwidth == pytest.approx(2.0066 * np.std(wip, ddof=1) / 53**0.5, 1e-4)
    assert result.lot_steps.mean == pytest.approx(np.mean([run.lot_steps for run in runs]))
    assert result.wip.mean == pytest.approx(np.mean([run.wip[:, 0] for run in runs], axis=0))
    queue = np.mean([run.by_station.queue_length[3] for run in runs])
    assert result.stations["S4"].queue_length.mean == pytest.approx(queue)
    histogram = sum(run.by_stream.histogram[0] for run in runs)
    median = cycle_time_quantiles(histogram, 0, np.inf, [0.5])[0] / 1440
    assert result.products["A"].percentile_days[50] == pytest.approx(median)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"plan": None}, "give a plan or a number of weeks"),
        ({"plan": None, "weeks": 2}, "no releases of its own"),
        ({"plan": {"A": [80]}}, "make one with Plan"),
        ({"plan": Plan({"a": [80]})}, "did you mean 'A'"),
        ({"fab": "nine-station"}, "load_fab"),
        ({"weeks": 4}, "the plan ends after 3"),
        ({"weeks": 0}, "weeks is 0"),
        ({"discard_weeks": 3}, "from 0 to 2"),
        ({"replications": 0}, "replications is 0"),
        ({"replications": math.nan}, "replications is nan"),
        ({"seed": -1}, "seed is -1"),
        ({"jobs": 0}, "jobs is 0"),
        ({"engine": "fast"}, "engine"),
        ({"release": "random"}, "release"),
    ],
)
def test_bad_options_are_refused(nine_station, options, words):
    with pytest.raises(InputError, match=words):
        simulate(**{"fab": nine_station, "plan": PLAN, **options})
