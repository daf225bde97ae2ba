import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fabsim import Fab, InputError, Plan, Simulator, Snapshot, Start
from fabsim.engine.schedule import even_releases
from fabsim.engine.start import first_week_lots, resolve_start, warm_up_lots, warm_up_weeks
from fabsim.engine.zones import step_zones

EMPTY = Start(warm_up=0)
FAB = Fab(
    name="two products",
    interval=840,
    stations=[{"name": "s", "process": 10}],
    products=[{"name": "A", "route": ["s"]}, {"name": "B", "route": ["s", "s", "s", "s"]}],
    streams=[
        {"name": "daily A", "product": "A", "gap": 1440},
        {"name": "daily B", "product": "B", "gap": 1440, "lots": 2},
    ],
)


def weekly_releases(lots):
    run = Simulator(FAB).run(Plan({"A": lots}), EMPTY)
    return run.releases[:, 0].reshape(len(lots), -1).sum(axis=1).tolist()


@pytest.mark.parametrize(
    ("lots", "released"),
    [([2.5] * 4, [2, 3, 2, 3]), ([1 / 3] * 6, [0, 0, 1] * 2), ([0.7, 0, 0.7, 24], [0, 0, 1, 24])],
)
def test_even_releases_carry_fractions_over(lots, released):
    assert weekly_releases(lots) == released


def test_even_releases_start_with_the_week_and_keep_equal_gaps():
    trace = Simulator(FAB).run(Plan({"A": [4, 2], "B": [0, 0]}), EMPTY, trace=True).trace
    assert trace["released"].tolist() == [0, 2520, 5040, 7560, 10_080, 15_120]


@given(st.lists(st.sampled_from([0, 0.3, 1, 4, 7.25, 40]), min_size=12, max_size=12))
def test_the_metamodels_even_releases_are_the_simulators(lots):
    plan = Plan({"A": lots, "B": lots[::-1]}, periods_per_week=4)
    expected = even_releases(plan.per_interval(FAB.product_names, 12), 12)
    np.testing.assert_array_equal(Simulator(FAB).run(plan, EMPTY).releases, expected)


def test_poisson_releases_follow_sharp_steps_without_lag():
    rates, replications = np.array([0, 9, 0, 0, 0.2, 30, 1, 0, 0, 0, 0, 5] * 2), 3000
    plan = Plan({"A": rates, "B": 0 * rates}, periods_per_week=12)
    counts = Simulator(FAB, release="poisson").record(
        plan, EMPTY, seed=1, replications=replications
    )
    releases, on = counts.releases[:, :, 0], rates > 0
    assert not releases[:, ~on].any()
    errors = (releases.mean(axis=0) - rates)[on] / np.sqrt(rates[on] / replications)
    assert stats.chi2.sf((errors**2).sum(), on.sum()) > 0.001
    total = releases.sum(axis=1)
    assert total.var() / rates.sum() == pytest.approx(1, abs=4 * np.sqrt(2 / replications))


def test_a_plan_replaces_streams_product_by_product():
    run = Simulator(FAB).run(Plan({"A": [3]}), EMPTY)
    assert dict(zip(run.streams, run.by_stream.completed.tolist(), strict=True)) == {
        "A": 3,
        "B": 0,
        "daily A": 0,
        "daily B": 14,
    }


def test_the_default_start_is_warm_at_the_first_weeks_load_and_mix():
    start = resolve_start(FAB, Start(), first_week_lots(FAB, Plan({"A": [42, 900]})))
    assert start.warm_up == pytest.approx((42 * 10 + 14 * 40) / 10_080)
    assert warm_up_lots(FAB, start) == pytest.approx([42, 14])
    assert resolve_start(FAB, start, [1, 1]) == start
    assert resolve_start(FAB, Start(), [5000, 0]).warm_up == 0.95


def test_the_fabs_own_wip_is_the_default_start():
    wip = Snapshot(lots=[{"lot": "L", "product": "B", "step": 3}])
    fab = FAB.model_copy(update={"wip": wip})
    assert resolve_start(fab, Start(), [1, 1]).wip is wip
    assert resolve_start(fab, EMPTY, [1, 1]).wip is None


@pytest.mark.parametrize("mix", [(1,), (0, 0)])
def test_a_warm_up_needs_a_share_for_each_product(mix):
    with pytest.raises(InputError, match="one share for each"):
        resolve_start(FAB, Start(warm_up=0.5, mix=mix), [1, 1])


def test_nine_stations_warm_up_for_four_weeks(nine_station):
    assert warm_up_weeks(nine_station) == 4


def test_zones_split_a_route_by_raw_time():
    assert step_zones(FAB, 2)[1].tolist() == [0, 0, 1, 1]
