"""What a campaign stores, and that it depends on the fab, the design and the seed alone."""

import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fabsim import (
    Design,
    FabplanWarning,
    InputError,
    Plan,
    Profile,
    Simulator,
    Start,
    open_campaign,
    run_campaign,
)
from fabsim.campaign import work
from fabsim.campaign.sums import add_paths, means_of, sum_shapes
from fabsim.campaign.work import profile_seed
from fabsim.engine.records import Recording
from fabsim.fab.calendar import Calendar, CapacityChange
from fabsim.fab.snapshot import Snapshot, WipLot
from tests.fabsim.campaign.small import files_of, small_design
from tests.metamodel.flow.small_fabs import lossy, two_products


@given(arrays(np.int32, (3, 4, 5, 2), elements=st.integers(0, 1_000_000)), st.integers(0, 6))
def test_sums_are_those_of_equation_4_2(counts, max_lag):
    releases, wip, departures = counts[0, :, :4], counts[1], counts[2, :, :4]
    sums = {name: np.zeros(shape, np.int64) for name, shape in sum_shapes(4, 2, max_lag).items()}
    for part in (slice(0, 1), slice(1, 4)):
        add_paths(sums, Recording(wip[part], releases[part], departures[part], None))
    means = means_of(sums, 4)

    def mean(left, right):
        return sum(int(a) * int(b) for a, b in zip(left, right, strict=True)) / 4

    for t, p in np.ndindex(4, 2):
        assert means.releases[t, p] == mean(releases[:, t, p], [1] * 4)
        assert means.wip_departures[t, p] == mean(wip[:, t, p], departures[:, t, p])
        assert means.next_wip_departures[t, p] == mean(wip[:, t + 1, p], departures[:, t, p])
        for series, lagged in ((wip, means.wip_lagged), (departures, means.departures_lagged)):
            for lag in range(max_lag + 1):
                if lag > t:
                    assert math.isnan(lagged[lag, t, p])
                else:
                    assert lagged[lag, t, p] == mean(series[:, t, p], series[:, t - lag, p])


@pytest.mark.parametrize("index", [0, 1])
def test_results_are_the_simulators(nine_station, finished, index):
    campaign = open_campaign(finished.folder)
    profile, count = campaign.design.profiles[index], (40, 20)[index]
    record = Simulator(nine_station, release=profile.release).record(
        profile.plan, profile.start, seed=work.profile_seed(0, index), replications=count, zones=2
    )
    moments, paths = campaign.moments(index), campaign.paths(index)
    assert len(campaign.chunks[index]) > 1
    assert moments.count == count
    np.testing.assert_array_equal(moments.wip, record.wip.mean(axis=0))
    np.testing.assert_array_equal(moments.departures, record.departures.mean(axis=0))
    np.testing.assert_array_equal(
        moments.wip_lagged[3, 3:], (record.wip[:, 3:] * record.wip[:, :-3]).mean(axis=0)
    )
    for name in ("releases", "wip", "departures", "zone_wip"):
        np.testing.assert_array_equal(getattr(paths, name), getattr(record, name)[:25])


def test_equal_profiles_get_independent_replications(nine_station, tmp_path):
    profile = small_design(nine_station).profiles[0]
    campaign = run_campaign(nine_station, Design([profile, profile], 2), tmp_path, jobs=1)
    assert not np.array_equal(campaign.paths(0).releases, campaign.paths(1).releases)


@pytest.mark.parametrize("jobs", [1, 2])
def test_digest_ignores_workers_and_chunks(nine_station, finished, tmp_path, jobs):
    campaign = run_campaign(nine_station, small_design(nine_station), tmp_path, jobs=jobs)
    assert campaign.chunks != finished.chunks
    assert campaign.digest == finished.digest


def test_digest_follows_the_results(nine_station, finished, tmp_path):
    others = [
        run_campaign(nine_station, small_design(nine_station), tmp_path / "a", seed=1),
        run_campaign(nine_station, small_design(nine_station, 61), tmp_path / "b"),
        run_campaign(nine_station, small_design(nine_station, raw_paths=24), tmp_path / "c"),
    ]
    assert len({campaign.digest for campaign in (finished, *others)}) == 4


def test_an_extended_campaign_equals_a_fresh_one(nine_station, finished, tmp_path):
    run_campaign(nine_station, small_design(nine_station, 17), tmp_path)
    before = files_of(tmp_path / "chunks")
    assert run_campaign(nine_station, finished.design, tmp_path).digest == finished.digest
    assert files_of(tmp_path / "chunks").items() > before.items()


def test_asking_for_fewer_equals_a_fresh_one_and_deletes_nothing(nine_station, finished, copy):
    fewer = small_design(nine_station, 31)
    before = files_of(copy / "chunks")
    with pytest.warns(FabplanWarning, match="more than the 31"):
        campaign = run_campaign(nine_station, fewer, copy)
    assert campaign.digest == run_campaign(nine_station, fewer, copy.parent / "fresh").digest
    assert files_of(copy / "chunks").items() >= before.items()
    assert run_campaign(nine_station, finished.design, copy).digest == finished.digest


def test_precision_is_reached_and_can_be_tightened(nine_station, tmp_path):
    design = Design(small_design(nine_station).profiles[:1], 200)
    loose = run_campaign(nine_station, design, tmp_path / "a", precision=0.02)
    moments = loose.moments(0)
    spread = np.sqrt(moments.wip_lagged[0] - moments.wip**2).ravel()
    reached = spread.max() / math.sqrt(moments.count) / moments.wip.ravel()[spread.argmax()]
    # A deviation from 200 replications is uncertain by 5%, and more for a skewed WIP.
    assert loose.replications > 200
    assert reached == pytest.approx(0.02, rel=0.25)

    tight = run_campaign(nine_station, design, tmp_path / "a", precision=0.01)
    assert tight.replications == pytest.approx(4 * loose.replications, abs=4)
    assert tight.digest == run_campaign(nine_station, design, tmp_path / "b", precision=0.01).digest

    with pytest.raises(InputError, match="ask for a larger value"):
        run_campaign(nine_station, design, tmp_path / "a", precision=1e-5)
    assert open_campaign(tmp_path / "a").digest == tight.digest


def test_starts_and_plans_are_stored(nine_station, tmp_path):
    product = nine_station.product_names[0]
    wip = Snapshot(lots=[WipLot(lot=f"é{n}", product=product, step=n) for n in (1, 5, 9)])
    plan = Plan({product: [30.25, 50]}, periods_per_week=2)
    profiles = [
        Profile(plan, Start(wip=wip), "even", tag="x", raw_paths=1),
        Profile(plan, Start(warm_up=0.25, mix=(1.0,)), "poisson", True, 3),
    ]
    run_campaign(nine_station, Design(profiles, 8), tmp_path)
    campaign = open_campaign(tmp_path)
    assert campaign.fab.fingerprint == nine_station.fingerprint
    for found, given_ in zip(campaign.design.profiles, profiles, strict=True):
        assert {**vars(found), "plan": None} == {**vars(given_), "plan": None}
        assert (found.plan.by_product(), found.plan.weeks) == (plan.by_product(), 1)
    assert campaign.paths(0).wip[:, 0, 0].tolist() == [3]


def test_a_profile_without_replications_is_empty(nine_station, tmp_path):
    campaign = run_campaign(nine_station, small_design(nine_station, 1), tmp_path)
    assert campaign.counts == (1, 0)
    assert campaign.paths(1).wip.shape == (0, 3 * 84 + 1, 1)
    assert np.isnan(campaign.moments(1).wip).all()
    with pytest.raises(InputError, match="number is 2"):
        campaign.moments(2)


@pytest.mark.slow
def test_results_are_not_held_in_memory(nine_station, finished, tmp_path):
    peaks = []
    for replications in (600, 6_000):
        design = Design(finished.design.profiles[:1], replications, raw_paths=10)
        tracemalloc.start()
        assert run_campaign(nine_station, design, tmp_path / str(replications), jobs=1).digest
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The further paths would take 11 MB.
    assert peaks[1] - peaks[0] < 1e6


@pytest.mark.parametrize(
    "option",
    [{"seed": -1}, {"jobs": 0}, {"precision": 0}, {"precision": math.nan}, {"patience": -1}],
    ids=str,
)
def test_bad_options_leave_no_folder(nine_station, tmp_path, option):
    with pytest.raises(InputError, match=next(iter(option))):
        run_campaign(nine_station, small_design(nine_station), tmp_path / "out", **option)
    assert not (tmp_path / "out").exists()


def test_a_plan_for_another_fab_leaves_no_folder(nine_station, tmp_path):
    design = Design([Profile(Plan({"other": [5]}), Start(), "even")], 3)
    with pytest.raises(InputError, match="unknown product 'other'"):
        run_campaign(nine_station, design, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_scrap_supply_and_the_starts_calendar_are_stored(tmp_path):
    fab = lossy(two_products())
    shutdown = Calendar(changes=[CapacityChange(start=5_000, end=9_000, machines="closed")])
    start = Start(warm_up=0.5, elapsed=700, calendar=shutdown)
    profile = Profile(Plan({"A": [40, 30], "B": [20, 25]}), start, "even")
    run_campaign(fab, Design([profile], 12, raw_paths=5), tmp_path, jobs=1)
    campaign = open_campaign(tmp_path)
    assert campaign.design.profiles[0].start == start
    direct = Simulator(fab).record(profile.plan, start, seed=profile_seed(0, 0), replications=12)
    moments, paths = campaign.moments(0), campaign.paths(0)
    assert direct.scrapped.any()
    assert np.array_equal(paths.scrapped, direct.scrapped[:5])
    assert np.array_equal(moments.scrapped, direct.scrapped.mean(axis=0))
    assert paths.good == pytest.approx(direct.supply[:5], abs=2**-16)
    assert moments.good == pytest.approx(direct.supply.mean(axis=0), abs=2**-16)
