import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import Plan, Simulator, Start
from metamodel.flow.releases import planned_releases, releases_of
from tests.metamodel.flow.small_fabs import two_products

FAB = two_products()
LOTS = st.lists(st.just(0.0) | st.floats(0.1, 60), min_size=1, max_size=4)


@pytest.mark.parametrize("release", ["even", "poisson"])
@given(lots=LOTS, periods=st.sampled_from([1, 2]), seed=st.integers(0, 99))
def test_releases_are_the_simulators_lot_for_lot(release, lots, periods, seed):
    plan = Plan({"A": lots * periods}, periods_per_week=periods)  # B keeps its stream
    simulated = Simulator(FAB, release=release).record(
        plan, Start(warm_up=0), seed=seed, replications=3, first=5
    )
    drawn = releases_of(FAB, plan, release).draw(0, seed, 5, 3)
    assert np.array_equal(drawn.T, simulated.releases)


def test_an_irregular_stream_is_taken_as_poisson():
    gap = {"distribution": "exponential", "mean": 720}
    fab = FAB.model_copy(update={"streams": [{"name": "b", "product": "B", "gap": gap}]})
    releases = releases_of(fab, Plan({"A": [10]}), "even")
    assert releases.random.sum(axis=0) == pytest.approx([0, 14])
    assert releases.certain.sum(axis=0).tolist() == [10, 0]


@pytest.mark.parametrize("lots", [3, 27, 28, 56, 75])
def test_the_fluid_shares_each_even_lot_between_the_nearest_intervals(lots):
    releases = planned_releases(np.full((56, 1), lots / 28), 28, "even")
    inflow = releases.certain[:, 0] + np.diff(releases.inflow_ahead()[0])
    times = np.arange(3 * lots) * 28 / lots
    shares = np.clip(1 - np.abs(times - (np.arange(56)[:, None] + 0.5)), 0, None).sum(axis=1)
    assert inflow[1:] == pytest.approx(shares[1:], abs=1e-5)


@given(LOTS)
def test_the_fluids_inflow_is_never_negative_and_within_a_lot_of_the_releases(lots):
    releases = planned_releases(np.repeat(lots, 28)[:, None] / 28, 28, "even")
    ahead = releases.inflow_ahead()[0]
    assert (releases.certain[:, 0] + np.diff(ahead)).min() > -1e-5
    assert np.abs(ahead).max() < 1


def test_listed_lots_are_released_as_in_the_simulator():
    listed = [{"at": at} for at in (0, 0, FAB.interval, 5_000, 10_079, 10_080, 30_000)]
    fab = FAB.model_copy(update={"streams": [{"name": "b", "product": "B", "listed": listed}]})
    plan = Plan({"A": [10, 10]})
    simulated = Simulator(fab).record(plan, Start(warm_up=0), seed=0, replications=1).releases[0]
    assert simulated[:, 1].sum() == 6
    assert np.array_equal(releases_of(fab, plan, "even").certain, simulated)
