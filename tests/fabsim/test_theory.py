"""The simulator against queueing theory. Tolerances are four standard errors of the estimate."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from fabsim import Plan, Simulator, Start, simulate
from fabsim.estimates import estimate
from tests.fabsim.fabs import exponential, make_fab
from tests.fabsim.scenes import WEEK, by_lot, on_both_engines, play

EMPTY = Start(warm_up=0)


def settled(fab, rates, weeks=22, replications=40):
    """Poisson releases at `rates`, in lots a minute."""
    plan = Plan({name: [rate * WEEK] * weeks for name, rate in rates.items()})
    options = {"release": "poisson", "start": EMPTY, "discard_weeks": 2, "jobs": 1}
    return simulate(fab, plan, replications=replications, **options)


def assert_agrees(found, truth, slack=0.0):
    assert found.halfwidth < 0.04 * truth, "too imprecise to test anything"
    assert found.mean == approx(truth, abs=2 * found.halfwidth + slack * truth)


def mmc_queue(offered, machines):
    """The mean queue of M/M/c, by Erlang's C formula."""
    load = offered / machines
    full = offered**machines / math.factorial(machines) / (1 - load)
    waits = full / (full + sum(offered**k / math.factorial(k) for k in range(machines)))
    return waits * load / (1 - load)


@pytest.mark.parametrize("machines", [1, 3])
def test_mmc(machines):
    fab = make_fab({"a": {"process": exponential(7 * machines), "machines": machines}}, ["a"])
    result = settled(fab, {"A": 0.1})
    queue = mmc_queue(0.7 * machines, machines)
    assert_agrees(result.stations["a"].queue_length, queue)
    assert_agrees(result.stations["a"].busy, 0.7)
    assert_agrees(result.mean_wip, queue + 0.7 * machines)
    assert_agrees(result.cycle_time_days["A"], (queue / 0.1 + 7 * machines) / 1_440)


def test_the_cycle_time_of_mm1_is_exponential():
    result = settled(make_fab({"a": {"process": exponential(5)}}, ["a"]), {"A": 0.1})
    mean = result.cycle_time_days["A"]
    for percent, days in result.streams["A"].percentile_days.items():
        # The histogram's 0.8%, and a sampling error that is at most thrice the mean's.
        error = 0.008 + 6 * mean.halfwidth / mean.mean
        assert days * 1_440 == approx(-10 * math.log(1 - percent / 100), rel=error)


TIMES = [
    ("constant", 0),
    ("uniform", 3.5),
    ("triangular", 2.5),
    ("normal", 1.5),
    ("lognormal", 6),
    ("gamma", 3),
    ("gamma", 10),
    ("weibull", 3),
    ("weibull", 10),
]


@pytest.mark.parametrize(("kind", "std"), TIMES)
def test_pollaczek_khinchine(kind, std):
    fab = make_fab({"a": {"process": {"distribution": kind, "mean": 7, "std": std}}}, ["a"])
    queue = 0.1**2 * (7**2 + std**2) / (2 * (1 - 0.7))
    assert_agrees(settled(fab, {"A": 0.1}).stations["a"].queue_length, queue)


def test_non_preemptive_priorities_follow_cobham():
    routes = {"hot": {"route": ["a"], "priority": 1}, "A": ["a"]}
    result = settled(make_fab({"a": 7}, routes), {"hot": 0.03, "A": 0.07})
    residual = 0.1 * 7**2 / 2
    assert_agrees(result.cycle_time_days["hot"], (7 + residual / 0.79) / 1_440)
    assert_agrees(result.cycle_time_days["A"], (7 + residual / 0.79 / 0.3) / 1_440)


def test_failures_by_the_clock_follow_avi_itzhak_and_naor():
    rate, service, up, repair = 0.1, 5, 200, 25
    stops = {"time_to_failure": exponential(up), "time_to_repair": exponential(repair)}
    fab = make_fab({"a": {"process": exponential(service), **stops}}, ["a"])
    result = settled(fab, {"A": rate})
    available = up / (up + repair)
    load = rate * service / available
    assert_agrees(result.stations["a"].down, 1 - available)
    assert_agrees(result.mean_wip, (load + rate * repair * (1 - available)) / (1 - load))


def test_a_reentrant_jackson_network_with_sampling_and_rework():
    stations = {
        "a": {"process": exponential(2)},
        "b": {"process": exponential(6), "machines": 2},
        "c": {"process": exponential(8)},
    }
    inspect = {"station": "c", "sampling": 0.5, "rework": {"probability": 0.4, "to_step": 3}}
    result = settled(make_fab(stations, ["a", "b", "a", inspect, "b", "a"]), {"A": 0.1})
    offered = {"a": (0.1 * 3.25 * 2, 1), "b": (0.1 * 2 * 6, 2), "c": (0.1 * 0.625 * 8, 1)}
    for name, (work, machines) in offered.items():
        assert_agrees(result.stations[name].queue_length, mmc_queue(work, machines))
    assert_agrees(result.mean_wip, sum(mmc_queue(*o) + o[0] for o in offered.values()))


@pytest.mark.parametrize(
    ("load", "wip", "deviation", "output_variance"),
    [
        (0.50, 7.21, 2.86, 0.762),
        (0.71, 11.25, 4.18, 0.883),
        (0.82, 14.71, 5.72, 0.905),
        (0.92, 22.0, 10.7, 0.894),
    ],
)
def test_the_nine_station_fab_settles_where_an_independent_simulator_does(
    nine_station, load, wip, deviation, output_variance
):
    """Those figures are good to 2%."""
    simulator, plan = Simulator(nine_station, release="poisson"), Plan({"A": [126 * load] * 220})
    paths = simulator.record(plan, EMPTY, seed=0, replications=20)
    levels, output = paths.wip[:, 20 * 84 :, 0], paths.departures[:, 20 * 84 :, 0]
    assert_agrees(estimate(levels.mean(axis=1)), wip, slack=0.02)
    assert_agrees(estimate(output.var(axis=1)), output_variance, slack=0.02)
    variance = estimate(((levels - levels.mean()) ** 2).mean(axis=1))
    error = variance.halfwidth / variance.mean  # of the deviation, twice over
    assert math.sqrt(variance.mean) == approx(deviation, rel=0.02 + error)


@on_both_engines
def test_a_uniform_time_spans_its_whole_width(engine):
    time = {"distribution": "uniform", "mean": 7.5, "std": 2.5 / math.sqrt(3)}
    run = play(engine, {"a": {"process": time}}, ["a"], [{"product": "A", "gap": 20}])
    times = np.subtract(by_lot(run), by_lot(run, "started"))
    assert stats.kstest(times, stats.uniform(5, 5).cdf).pvalue > 0.001


@on_both_engines
def test_poisson_releases_follow_sharp_steps_and_stop_at_a_rate_of_zero(engine):
    lots, replications = np.array([0, 30, 0, 0, 1, 60, 0]), 100
    simulator = Simulator(
        make_fab({"a": 1}, ["a"], interval=1_440), release="poisson", engine=engine
    )
    plan = Plan({"A": lots}, periods_per_week=7)
    days = simulator.record(plan, EMPTY, seed=0, replications=replications).releases[:, :, 0]
    assert (np.abs(days.mean(axis=0) - lots) <= 4 * np.sqrt(lots / replications)).all()
    assert days[:, 5].var(ddof=1) == approx(60, rel=4 * math.sqrt(2 / replications))
