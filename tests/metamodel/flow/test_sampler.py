import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import FabplanWarning, InputError, Plan, Simulator, Start
from fabsim.fab.snapshot import DownMachine, Snapshot, WipLot
from metamodel.flow.model import FlowModel

pytestmark = pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")

MODES = ["even", "poisson"]
PLAN = Plan({"A": [40, 55, 30], "B": [30, 20, 35]})
WARM = Start(warm_up=0.7)


def snapshot(*places, down=()):
    lots = [
        WipLot(lot=str(n), product=product, step=step) for n, (product, step) in enumerate(places)
    ]
    return Start(wip=Snapshot(lots=lots, down=down))


lots = st.lists(st.just(0.0) | st.floats(0, 300), min_size=3, max_size=3)
plans = st.builds(Plan, st.fixed_dictionaries({"A": lots}, optional={"B": lots}))
places = st.lists(st.tuples(st.sampled_from("AB"), st.integers(1, 3)), max_size=60)
starts = st.builds(
    replace,
    st.builds(Start, warm_up=st.none() | st.floats(0, 1)) | places.map(lambda p: snapshot(*p)),
    elapsed=st.just(0) | st.integers(0, 10_079),
)


@pytest.mark.parametrize("release", MODES)
@given(plan=plans, start=starts, seed=st.integers(0, 2**63 - 1))
def test_every_path_conserves_the_simulators_releases(small_flow, release, plan, start, seed):
    paths = small_flow.sampler(release).sample(plan, start, seed=seed, replications=3)
    simulated = Simulator(small_flow.fab, release=release).record(
        plan, start, seed=seed, replications=3
    )
    assert np.array_equal(np.diff(paths.wip, axis=1), simulated.releases - paths.departures)
    assert paths.wip.min() >= 0
    assert paths.departures.min() >= 0
    assert np.array_equal(paths.wip, paths.wip.round())
    if start.wip is not None or start.warm_up == 0:
        assert np.array_equal(paths.wip[:, 0], simulated.wip[:, 0])


@pytest.mark.parametrize("release", MODES)
def test_no_lot_leaves_before_it_could(small_flow, release):
    # A lot of A bakes for 700 minutes, and all its steps take about three intervals of 360.
    sampler = small_flow.sampler(release)
    paths = sampler.sample(
        Plan({"A": [0, 60], "B": [0, 0]}), Start(warm_up=0), seed=0, replications=500
    )
    assert not paths.departures[:, : 28 + 2].any()
    assert paths.departures[:, 28 + 3, 0].any()
    assert not paths.wip[:, :, 1].any()


def test_lots_further_along_leave_sooner_as_in_the_simulator(small_flow):
    idle, delays = Plan({"A": [0], "B": [0]}), []
    for step in (1, 3, 5):
        start = snapshot(*[("A", step)] * 12)
        flow, simulated = (
            sampler.sample(idle, start, seed=0, replications=200).wip[:, :, 0].mean(axis=0).sum()
            / 12
            for sampler in (small_flow.sampler(), Simulator(small_flow.fab))
        )
        assert flow == pytest.approx(simulated, abs=0.75)  # intervals
        delays.append(flow)
    assert delays[0] > delays[1] + 0.5 > delays[2] + 2


def test_a_machine_that_is_down_holds_lots_back_as_in_the_simulator(small_flow):
    start = snapshot(("A", 1), down=[DownMachine(station="litho", remaining=3 * 1_440)])
    flow, simulated, undisturbed = (
        sampler.sample(PLAN, begin, seed=0, replications=100).wip[:, :29].mean() * 2
        for sampler, begin in (
            (small_flow.sampler(), start),
            (Simulator(small_flow.fab), start),
            (Simulator(small_flow.fab), snapshot(("A", 1))),
        )
    )
    assert abs(flow - simulated) < 0.25 * (simulated - undisturbed)


def test_overload_far_past_the_campaign_saturates_at_capacity(small_flow):
    plan = Plan({"A": [0] * 26, "B": [200] * 26})
    with pytest.warns(FabplanWarning) as caught:
        paths = small_flow.sampler().sample(plan, Start(warm_up=0), seed=0, replications=20)
    said = " ".join(str(warning.message) for warning in caught)
    assert "loads the bottleneck" in said
    assert "WIP rises" in said
    weekly = paths.departures[:, 13 * 28 :, 1].sum(axis=1).mean() / 13
    assert weekly == pytest.approx(7 * 1_440 / 170, rel=0.04)  # the implanter's capacity


@pytest.mark.filterwarnings("error")
def test_an_ordinary_plan_draws_no_warning(small_flow):
    assert small_flow.sampler().sample(PLAN, WARM, seed=0, replications=2).departures.any()


@pytest.mark.parametrize("release", MODES)
def test_a_replication_depends_on_its_seed_and_number_alone(small_flow, release):
    sampler = small_flow.sampler(release)

    def wip(first, count, seed=3):
        return sampler.sample(PLAN, WARM, seed=seed, replications=count, first=first).wip

    whole = wip(0, 150)
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(np.concatenate(list(pool.map(wip, [0, 1, 80], [1, 79, 70]))), whole)
    assert len(np.unique(whole, axis=0)) == 150
    assert not np.array_equal(wip(0, 150, seed=4), whole)


@pytest.mark.parametrize("release", MODES)
def test_one_more_lot_changes_nothing_before_it_and_little_after(small_flow, release):
    more = Plan({"A": [40, 56, 30], "B": [30, 20, 35]})
    sampler = small_flow.sampler(release)
    before, after = (sampler.sample(p, WARM, seed=0, replications=200) for p in (PLAN, more))
    assert np.array_equal(before.wip[:, :29], after.wip[:, :29])
    gained = (after.departures - before.departures)[:, :, 0].sum(axis=1)
    assert gained.mean() == pytest.approx(1, abs=0.4)
    assert gained.std() < 0.5 * before.departures[:, :, 0].sum(axis=1).std()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"replications": 0}, "replications is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"first": -1}, "first is -1"),
        ({"replications": 10**7}, "fewer at a time"),
        ({"plan": Plan({"C": [1]})}, "unknown product 'C'"),
        ({"plan": [40]}, "takes a Plan"),
        ({"start": snapshot(("A", 6))}, "step"),
        ({"start": snapshot(("C", 1))}, "'C'"),
    ],
)
def test_bad_input_is_refused(small_flow, options, words):
    arguments = {"plan": PLAN, "start": WARM, "seed": 0, "replications": 1} | options
    with pytest.raises(InputError, match=words):
        small_flow.sampler().sample(**arguments)


def test_a_stored_model_gives_the_same_paths(small_flow):
    text = json.dumps(small_flow.to_dict(), allow_nan=False)
    loaded = FlowModel.from_dict(json.loads(text), small_flow.fab)
    assert loaded.summary() == small_flow.summary()
    for release in MODES:
        ours, theirs = (
            model.sampler(release).sample(PLAN, WARM, seed=1, replications=20)
            for model in (small_flow, loaded)
        )
        assert np.array_equal(ours.wip, theirs.wip)


def test_every_stored_field_is_checked(small_flow):
    data = small_flow.to_dict()
    places = [(data, name) for name in data if name not in ("anchor", "start_bias")]
    places += [(part, name) for part in data.values() if isinstance(part, dict) for name in part]
    for part, name in places:
        value = part[name]
        spoilt = [None, "x", float("nan"), -1e13, [value]]
        if isinstance(value, list) and name != "releases":
            spoilt += [value[:-1], [*value[:-1], 1e13]]
        for part[name] in spoilt:
            with pytest.raises(InputError, match="flow model"):
                FlowModel.from_dict(data, small_flow.fab)
        part[name] = value


def test_a_model_is_refused_for_a_fab_of_another_shape(small_flow, nine_station):
    with pytest.raises(InputError, match="another fab"):
        FlowModel.from_dict(small_flow.to_dict(), nine_station)


def test_sampling_does_not_load_scikit_learn():
    code = "import sys, metamodel.flow.model; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
