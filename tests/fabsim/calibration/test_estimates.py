"""Each feature of a known fab is found again in its history, within sampling error."""

import tomllib
from itertools import pairwise
from math import sqrt

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import Fab, analyse_capacity, calibrate, load_fab
from fabsim.calibration.estimation.statistics import pooled_rates
from fabsim.calibration.estimation.step_order import order_steps
from fabsim.fab.stations import calendar_availability
from tests.fabsim.calibration.histories import spoil, write_history
from tests.fabsim.fabs import exponential, make_fab

WEEKS = 20
LOTS = WEEKS * 7 * 24  # of A; half as many of B
FAB = """
name = "known"
transport = [{ from = "x", to = "x", time = { distribution = "uniform", mean = 10, std = 2 } }]
stream = [
    { name = "A", product = "A", gap = { distribution = "exponential", mean = 60 } },
    { name = "B", product = "B", gap = 120 },
]

[[station]]
name = "wash"
machines = 2
location = "x"
process = { distribution = "lognormal", mean = 12, std = 2 }

[[station]]
name = "oven"
machines = 2
location = "x"
process = 180
batch = { min = 3, max = 4 }

[[station]]
name = "litho"
machines = 4
location = "x"
process = { distribution = "uniform", mean = 40, std = 2 }

[[station]]
name = "etch"
location = "x"
process = { distribution = "gamma", mean = 30, std = 2 }
time_to_failure = { distribution = "exponential", mean = 2000 }
time_to_repair = { distribution = "gamma", mean = 150, std = 75 }
maintenance = [{ duration = 300, every = 5000 }]

[[station]]
name = "bench"
location = "x"
process = 45

[[product]]
name = "A"
route = [
    { station = "wash" },
    { station = "oven", batch_family = "hot" },
    { station = "litho", setup = "a1", setup_time = 15, dedicate_step = 6 },
    { station = "wash", sampling = 0.4, rework = { probability = 0.2, to_step = 3 } },
    { station = "etch", scrap = 0.05 },
    { station = "litho", setup = "a2", setup_time = 15 },
    { station = "bench", lot_gap = 30 },
]

[[product]]
name = "B"
route = [
    { station = "wash" },
    { station = "oven", batch_family = "hot" },
    { station = "etch" },
    { station = "wash", sampling = 0.3 },
]
"""
KNOWN = Fab.model_validate(tomllib.loads(FAB))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_history(KNOWN, tmp_path_factory.mktemp("known"), weeks=WEEKS)


@pytest.fixture(scope="module", params=["states", "alone", "spoilt"])
def found(request, files):
    history, states = files
    if request.param == "spoilt":
        history = spoil(history, history.with_name("spoilt.parquet"), 0.1)
    return calibrate(history, states=states if request.param == "states" else None, holdout_weeks=0)


def share(p, trials):
    """Four standard errors of a binomial share."""
    return pytest.approx(p, abs=4 * sqrt(p * (1 - p) / trials))


def station(fab, name):
    return next(station for station in fab.stations if station.name == name)


def test_routes_sampling_rework_and_scrap(found):
    for known, product in zip(KNOWN.products, found.fab.products, strict=True):
        assert [s.station for s in product.route] == [s.station for s in known.route]
    a, b = (product.route for product in found.fab.products)
    assert [step.sampling for step in a] == [1, 1, 1, share(0.4, LOTS), 1, 1, 1]
    assert [step.sampling for step in b] == [1, 1, 1, share(0.3, LOTS / 2)]
    assert (a[3].rework.probability, a[3].rework.to_step) == (share(0.2, 0.4 * LOTS), 3)
    assert a[4].scrap == share(0.05, LOTS)
    assert sum(step.scrap for step in (*a, *b)) - a[4].scrap < 0.005  # a lost row can move one


def test_rates_are_pooled_as_far_as_chance_explains_their_differences():
    lots = np.array([1_000.0, 1_000.0])
    assert pooled_rates(np.array([0.018, 0.022]), lots) == pytest.approx([0.02, 0.02])
    # Their variance is 2e-4, of which chance explains 0.02 / 1,000: a tenth.
    assert pooled_rates(np.array([0.01, 0.03]), lots) == pytest.approx([0.011, 0.029])


def test_machines_batches_setups_cascades_and_transport(found):
    fab, (a, b) = found.fab, (product.route for product in found.fab.products)
    assert {s.name: s.machines for s in fab.stations} == {
        s.name: s.machines for s in KNOWN.stations
    }
    assert (a[1].batch.min, a[1].batch.max, a[1].batch.max_wait) == (3, 4, None)
    assert a[1].batch_family == b[1].batch_family is not None
    assert [step.id for step in a if step.batch] == ["2"]
    assert [step.id for step in a if step.setup] == ["3", "6"] and a[2].setup != a[5].setup
    assert [a[2].setup_time, a[5].setup_time] == pytest.approx([15, 15], abs=1)
    assert [step.dedicate_step for step in a] == [None, None, 6, None, None, None, None]
    assert [step.lot_gap for step in a] == [None] * 6 + [pytest.approx(30, abs=0.3)]
    (transport,) = fab.transports
    assert transport.time.mean == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize("slots", [None, 2])
@pytest.mark.parametrize("overlap", [False, True])
def test_slots_and_setups_of_a_cascading_tool(tmp_path, slots, overlap):
    step = {"station": "track", "lot_gap": 20, "setup_time": 12}
    process = {"distribution": "uniform", "mean": 38, "std": 2}
    known = make_fab(
        {"wash": 1, "track": {"process": process, "slots": slots, "overlap_setups": overlap}},
        {name: ["wash", step | {"setup": name}] for name in "AB"},
        streams=[{"name": name, "product": name, "gap": exponential(60)} for name in "AB"],
    )
    history, _ = write_history(known, tmp_path, weeks=4)
    fab = calibrate(history, holdout_weeks=0).fab
    track = station(fab, "track")
    assert (track.slots, track.overlap_setups) == (slots, overlap)
    # The setup's time is a difference of two medians of some 300 jobs, each within 0.2.
    assert [p.route[1].lot_gap for p in fab.products] == pytest.approx([20, 20], abs=0.8)


def test_times_and_release_rates(found):
    for known, step in zip(KNOWN.products[0].route, found.fab.products[0].route, strict=True):
        time = KNOWN.process_of(known)
        assert step.process.mean == pytest.approx(time.mean, rel=0.02)
    a, b = (stream.gap for stream in found.fab.streams)
    assert (a.mean, b.mean) == (
        pytest.approx(60, rel=4 / sqrt(LOTS)),
        pytest.approx(120, rel=0.003),
    )
    assert a.std > 30 and b.std == 0


def test_outages_take_the_same_capacity_with_or_without_a_log(found):
    # About 90 failures and 40 stops: the share lost has a standard error of 0.01.
    rates = analyse_capacity(KNOWN).own_rates
    known, rebuilt = (
        dict(zip(capacity.stations, capacity.load @ rates, strict=True))
        for capacity in map(analyse_capacity, (KNOWN, found.fab))
    )
    assert rebuilt == pytest.approx(known, abs=0.035)
    etch = station(found.fab, "etch")
    assert etch.time_to_failure.mean == pytest.approx(2000, rel=4 / sqrt(70))
    assert etch.time_to_repair.mean == pytest.approx(150, rel=4 * 0.5 / sqrt(70))
    for name in ("wash", "oven", "litho", "bench"):
        assert calendar_availability(station(found.fab, name)) > 0.995
        assert rebuilt[name] == pytest.approx(known[name], abs=0.012)


def test_a_clean_history_and_log_give_spreads_and_the_maintenance_calendar(files):
    fab = calibrate(files[0], states=files[1], holdout_weeks=0).fab
    spreads = [KNOWN.process_of(step).std for step in KNOWN.products[0].route]
    assert [step.process.std for step in fab.products[0].route] == pytest.approx(spreads, abs=0.2)
    assert fab.transports[0].time.std == pytest.approx(2, abs=0.2)
    (plan,) = station(fab, "etch").maintenance
    assert (plan.duration.mean, plan.every) == (300, pytest.approx(5000, rel=1 / 39))


def test_the_file_reads_back_as_the_same_fab(found, tmp_path):
    found.write(tmp_path / "known.toml")
    assert load_fab(tmp_path / "known.toml").fingerprint == found.fab.fingerprint


@given(st.permutations(range(12)), st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11))))
def test_rarer_skips_and_rework_do_not_upset_the_order(route, jumps):
    moves = dict.fromkeys(jumps, 3) | dict.fromkeys(pairwise(route), 10)
    assert order_steps(list("abcdefghijkl"), moves) == route


def test_names_order_the_steps_that_no_lot_links():
    assert order_steps(["op100", "op20", "op3"], {}) == [2, 1, 0]
