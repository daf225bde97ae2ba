"""The peers must model the same fab as we do, or the ratios of speed mean nothing."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest

from experiments.bench import engines, samplers
from experiments.bench.measures import Measure, side_by_side
from experiments.studies.li2015_cases import START, scenario
from fabsim.estimates import estimate

# Two 95% half-widths are about four standard errors.
WITHIN = 2


def run(case, name, replications):
    engine = case.engines().get(name) or pytest.skip("cimba needs the extra `bench`")
    if name != "cimba":
        return engine(replications, 1)
    # cimba must be imported before numba's first use.
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        return fresh.submit(engine, replications, 1).result()


@pytest.mark.parametrize("name", ["compiled", "simpy", "cimba"])
def test_every_engine_finds_the_steady_wip_of_mm1(name):
    wip = estimate([tally.mean_wip for tally in run(engines.mm1(), name, 6)])
    assert wip.mean == pytest.approx(0.8 / (1 - 0.8), abs=WITHIN * wip.halfwidth)
    assert wip.halfwidth < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simpy", "cimba"])
def test_peers_agree_with_our_engine_on_the_nine_station_fab(name):
    case = engines.nine_station()
    ours, theirs = run(case, "compiled", 400), run(case, name, 30)
    for figure in ("mean_wip", "lot_steps"):
        pair = [estimate([getattr(tally, figure) for tally in side]) for side in (ours, theirs)]
        assert engines.disagreement(*pair) < WITHIN


def test_the_round_that_compiles_is_not_timed():
    now = 0.0

    def contestant(seed):
        nonlocal now
        now += 1000 if seed == 0 else seed
        return 30

    assert side_by_side({"a": contestant}, clock=lambda: now) == {"a": 10}


def test_a_measure_knows_whether_it_meets_its_target():
    assert Measure("k", "", 2, "", at_least=3).met is False
    assert Measure("k", "", 2, "", at_most=3).met is True
    assert Measure("k", "", 2, "").met is None


def test_unknown_benchmark_is_refused(fabplan):
    assert "did you mean 'engines'" in fabplan("bench", "engine").error


def test_full_scale_benchmark_needs_the_testbed(fabplan, monkeypatch):
    monkeypatch.delenv("FABPLAN_SMT2020", raising=False)
    assert "--hvlm" in fabplan("bench", "hvlm").error


@pytest.mark.slow
def test_bench_reports_its_ratios(fabplan, nine_station_model_file):
    figures = fabplan("bench", "samplers", "--model", nine_station_model_file, "--json").json
    for method in ("moments", "flow"):
        ratio = figures["des_microseconds"] / figures[f"{method}_microseconds"]
        assert figures[f"{method}_speedup"] == pytest.approx(ratio)


def once(contestants):
    """In place of `side_by_side`: the work of one round, as if it took a second."""
    return {name: contestant(1) for name, contestant in contestants.items()}


def test_the_headline_counts_the_same_work_on_both_sides(monkeypatch):
    monkeypatch.setattr(engines, "side_by_side", once)
    ours, theirs, ratio, share = (measure.value for measure in engines.simulate_at_defaults())
    steps = 8 * 103 * len(engines.nine_station().fab.products[0].route)
    assert ours == pytest.approx(200 * steps, rel=0.01)  # so not the warm-up's
    assert theirs == pytest.approx(12 * steps, rel=0.06)  # Poisson, and less the closing WIP
    assert ratio == ours / theirs
    assert share == pytest.approx(100, rel=0.01)  # `record` is credited with the same work


def test_a_plan_is_timed_at_the_batch_size_of_the_search(monkeypatch, nine_station):
    calls = []
    monkeypatch.setattr(samplers, "side_by_side", once)
    monkeypatch.setattr(samplers, "sampled", lambda _, lots, __, n, ___: calls.append((lots, n)))
    cost, batch = samplers.plan_cost("flow", "", nine_station, None, scenario(3), START)
    assert cost.value == 1_000 / len({tuple(lots["A"]) for lots, _ in calls})
    assert {count for _, count in calls} == {batch.value} == {112}
