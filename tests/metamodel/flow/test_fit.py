import json
from dataclasses import replace

import numpy as np
import pytest

from fabsim import FabplanWarning, InputError, Plan, Start, run_campaign
from fabsim.campaign.design import Design, Profile
from fabsim.fab.snapshot import DownMachine, Snapshot, WipLot
from metamodel.flow.model import FlowModel, fit_flow
from tests.fabsim.fabs import exponential, make_fab


def fitted(fab, profiles, replications, folder, **options):
    design = Design(profiles, replications, **options)
    model = fit_flow(run_campaign(fab, design, folder / "campaign", jobs=1))
    return FlowModel.from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False)), fab)


def random_profiles(top, release, start, count=30):
    rng = np.random.default_rng(0)
    return [Profile(Plan({"A": rng.uniform(0, top, 8)}), start, release) for _ in range(count)]


@pytest.mark.slow
def test_it_learns_an_mm1_queue_from_warm_poisson_paths_without_zones(tmp_path):
    fab = make_fab({"a": {"process": exponential(60)}}, ["a"], interval=240)
    model = fitted(fab, random_profiles(150, "poisson", Start(warm_up=0.5)), 600, tmp_path)
    plan = Plan({"A": [0.7 * 168] * 10})
    wip = model.sampler("poisson").sample(plan, Start(), seed=9, replications=400).wip
    assert wip.mean() == pytest.approx(0.7 / 0.3, rel=0.08)
    assert wip.std() == pytest.approx(np.sqrt(0.7) / 0.3, rel=0.15)
    with pytest.warns(FabplanWarning, match="no even releases"):
        model.sampler("even")


@pytest.mark.slow
def test_a_fab_without_randomness_gets_almost_none(tmp_path):
    fab = make_fab({"a": 60, "b": {"process": 900, "machines": 99}}, ["a", "b"], interval=240)
    model = fitted(fab, random_profiles(160, "even", Start(warm_up=0)), 60, tmp_path, zones=2)
    wip = model.sampler().sample(Plan({"A": [100] * 3}), Start(), seed=0, replications=50).wip
    assert wip.std(axis=0).mean() < 0.3
    # Little's law, and half a lot more since the first of a week comes at its very start.
    assert wip.mean() == pytest.approx(100 * 960 / 10_080, abs=0.3)


@pytest.mark.slow
def test_it_learns_the_waves_of_the_snapshot_that_its_plans_start_from(tmp_path):
    # Forty lots leave an oven at one instant, which no fluid of a few cells can show.
    oven = {"process": 5_000, "machines": 200}
    fab = make_fab({"a": oven, "b": {"process": 20, "machines": 50}}, ["a", "b"], interval=240)
    lots = [WipLot(lot=str(n), product="A", step=1, remaining=3_000) for n in range(40)]
    start = Start(wip=Snapshot(lots=lots, down=[DownMachine(station="b", remaining=100)]))
    profiles = random_profiles(150, "even", start, 20) + random_profiles(150, "even", Start(), 20)
    model = fitted(fab, profiles, 40, tmp_path)
    paths = model.sampler().sample(Plan({"A": [70]}), start, seed=0, replications=50)
    assert paths.departures[:, 3_020 // 240].mean() == pytest.approx(40, abs=4)


@pytest.mark.parametrize(
    ("lots", "replications", "held_out", "words"),
    [(50, 5, False, "at least 20 raw paths"), (50, 30, True, "has 0"), (0, 30, False, "no lots")],
)
def test_too_little_data_is_refused(tmp_path, lots, replications, held_out, words):
    profile = Profile(Plan({"A": [lots]}), Start(warm_up=0), "even", held_out=held_out)
    with pytest.raises(InputError, match=words):
        fitted(make_fab({"a": 60}, ["a"]), [profile], replications, tmp_path)


def test_one_short_plan_is_enough_to_fit_something(tmp_path):
    fab = make_fab({"a": {"process": exponential(60)}}, ["a"], interval=10_080)
    plan = Plan({"A": [80]})
    model = fitted(fab, [Profile(plan, Start(warm_up=0), "even")], 20, tmp_path)
    paths = model.sampler().sample(plan, Start(warm_up=0), seed=0, replications=50)
    assert paths.departures.mean() == pytest.approx(79.5, abs=1)


def test_a_residual_that_all_snapshots_share_fades_after_its_end(small_flow):
    fitted = replace(small_flow.parameters, start_bias=np.array([[9, 9, 9, 4], [0] * 4], "f4"))
    assert fitted.start_bias_at(2)[0, :, 0].tolist() == [9, 9]
    assert fitted.start_bias_at(9)[0, 3:, 0] == pytest.approx([4, *4 * np.exp(-np.arange(5) / 4)])
    lots = [WipLot(lot=str(n), product="A", step=1) for n in range(20)]
    plan, gaps = Plan({"A": [50], "B": [20]}), []
    for start in (Start(wip=Snapshot(lots=lots)), Start(warm_up=0.5)):
        none, more = (
            FlowModel(small_flow.fab, replace(fitted, start_bias=np.full((2, 29), b, "f4")))
            .sampler()
            .sample(plan, start, seed=0, replications=200)
            .wip[:, -1, 0]
            .mean()
            for b in (0, 2)
        )
        gaps.append(more - none)
    assert 1 < gaps[0] <= 2  # scaled by the fullness
    assert gaps[1] == 0
