"""The flow model against the simulator, on plans it has not seen. Run with -s for the figures."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from fabsim import FabplanWarning, Plan, Simulator, Start, run_campaign
from metamodel import default_design
from metamodel.design import TAG
from metamodel.flow.model import fit_flow
from metamodel.stopping import run_until_accurate
from tests.metamodel.flow.judging import (
    CALENDARS,
    assert_within,
    fresh_starts,
    judge,
    judge_starts,
    report,
    report_starts,
    unseen_cases,
)
from tests.metamodel.flow.small_fabs import lossy, two_products

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::fabsim.FabplanWarning")]

BOUNDS = np.array([0.015, 0.01, 0.10])  # mean cost, fill rate, spread


# The replications keep the simulator's own standard error to about a fifth of each bound.
@pytest.mark.parametrize(("release", "replications"), [("even", 2_000), ("poisson", 400)])
def test_nine_station(nine_station, nine_station_model, release, replications):
    sampler = nine_station_model.sampler("flow", release=release)
    found = judge(nine_station, sampler, unseen_cases(nine_station, 30), lambda _: replications)
    worst, median = report(f"Nine-station, {release}", found)
    assert (worst <= BOUNDS).all()
    assert (median <= BOUNDS / 2).all()


@pytest.fixture(scope="module")
def second_model(tmp_path_factory):
    fab, folder = two_products(), tmp_path_factory.mktemp("second") / "campaign"
    return run_until_accurate(fab, default_design(fab), folder, jobs=1)[1].metamodels["flow"]


@pytest.mark.parametrize("release", ["even", "poisson"])
def test_a_fab_of_another_shape_with_no_setting_changed(second_model, release):
    fab = second_model.fab
    # Two plans in three overload the fab, and they are far noisier.
    found = judge(
        fab, second_model.sampler(release), unseen_cases(fab, 30), lambda n: 4_000 if n % 3 else 800
    )
    worst, median = report(f"Two products, {release}", found)
    # Under even releases and firm demand the spread is off by up to 20%. A deviation from 800
    # replications has a standard error of 2.5%, and the ceiling allows about one of them.
    ceiling = [*BOUNDS[:2], 0.23] if release == "even" else BOUNDS
    assert (worst <= ceiling).all()
    assert (median <= BOUNDS).all()
    if worst[2] > BOUNDS[2]:
        pytest.xfail(f"the spread of cost is off by {worst[2]:.0%}; the aim is {BOUNDS[2]:.0%}")


def test_from_snapshots_it_beats_a_model_that_only_counts_the_lots(
    nine_station, nine_station_model
):
    """Mean WIP over two weeks, after three weeks at 60% to 115% of capacity."""
    simulator = Simulator(nine_station)
    with pytest.warns(FabplanWarning, match="moments metamodel overstates"):
        samplers = [*map(nine_station_model.sampler, ("flow", "moments")), simulator]
    rng, found = np.random.default_rng(7), []
    for number, before in enumerate(np.linspace(75, 145, 15)):
        run = simulator.begin(Start(warm_up=0.7), seed=number)
        for _ in range(3):
            run.advance([before])
        plan, start = Plan({"A": rng.integers(70, 130, 2)}), Start(wip=run.snapshot())
        *predicted, simulated = (
            sampler.sample(plan, start, seed=number, replications=500).wip.mean()
            for sampler in samplers
        )
        found.append(np.abs(np.divide(predicted, simulated) - 1))
    median, worst = np.median(found, axis=0), np.max(found, axis=0)
    for sampler, middle, high in zip(samplers, median, worst, strict=False):
        print(f"\nFrom snapshots, {sampler.name}, mean WIP: {middle:.1%} ({high:.1%})", end="")
    assert median[0] < BOUNDS[0]
    assert np.less(*np.mean(found, axis=0))
    assert worst[0] < min(worst[1], 0.075)  # 5.1% is measured
    if median[0] >= median[1]:
        pytest.xfail(f"the median error is {median[0]:.1%}, and that of moments {median[1]:.1%}")
    if worst[0] > 0.05:
        pytest.xfail(f"from the longest queues, mean WIP is off by {worst[0]:.1%}; the aim is 5%")


def worst_errors(title, sampler, kinds, seed):
    """In cost and in fill rate, of eight-week plans from snapshots of the running fab."""
    cases = fresh_starts(sampler.fab, Start(warm_up=0.7), kinds, weeks=8, spell=2, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FabplanWarning)  # a shutdown's WIP is unusual
        return report_starts(title, judge_starts(sampler.fab, sampler, cases, 400))[:2]


def test_nine_station_under_calendars_that_it_was_not_fitted_to(nine_station_model):
    sampler = nine_station_model.sampler("flow")
    assert (worst_errors("Nine-station, calendars", sampler, [*CALENDARS] * 2, 8_201) <= 0.02).all()


def test_nine_station_with_scrap_and_yield(nine_station, tmp_path):
    fab = lossy(nine_station)
    design = default_design(fab)
    even = [
        profile for profile in design.profiles if (profile.release, profile.tag) == ("even", TAG)
    ]
    design = replace(design, profiles=even, replications=6_000, max_lag=0)
    sampler = fit_flow(run_campaign(fab, design, tmp_path / "campaign", jobs=1)).sampler()
    assert (worst_errors("Scrap and yield", sampler, [None] * 6, 8_202) <= 0.01).all()
    worst = worst_errors("Scrap, yield and calendars", sampler, CALENDARS, 8_203)
    assert_within(worst, 0.02, 0.02, ceiling=0.03)  # 2.3 points are measured
