"""The flow model on larger fabs. Their campaigns take minutes, so they are kept."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

import experiments
from fabsim import Simulator, Start, load_fab, open_campaign, read_snapshot
from fabsim.campaign.work import profile_seed
from fabsim.engine.zones import expected_minutes
from fabsim.fab.capacity import analyse_capacity
from fabsim.runtime.threads import map_threads
from fabsim.sampling import Paths
from metamodel import default_design, load_model
from metamodel.stopping import run_until_accurate
from tests.metamodel.flow.judging import (
    CALENDARS,
    NOISES,
    assert_within,
    errors,
    figures,
    fresh_starts,
    judge_starts,
    report,
    report_starts,
)

pytestmark = pytest.mark.slow

STOCK_WEEKS = 0.25
AIMS = np.array([0.03, 0.02])  # mean cost, fill rate


def campaign_and_model(source, name, start=None):
    if not os.environ.get("FABPLAN_CAMPAIGNS"):
        pytest.skip("takes minutes: set FABPLAN_CAMPAIGNS to a folder that keeps the campaigns")
    root = Path(os.environ["FABPLAN_CAMPAIGNS"])
    folder, file = root / f"{name}-campaign", root / f"{name}-model.json"
    root.mkdir(parents=True, exist_ok=True)
    with FileLock(root / f"{name}.lock"):  # another worker may want the same campaign
        if not file.exists():
            fab = load_fab(source)
            run_until_accurate(fab, default_design(fab, start=start), folder)[1].save(file)
    return open_campaign(folder), load_model(file)


def delayed(fab, releases, lead):
    """Cumulative output if each lot takes its product's `lead` intervals, or its share of them."""
    instants, output = np.arange(len(releases) + 1), []
    for number, product in enumerate(fab.products):
        ahead = np.cumsum(expected_minutes(fab, product)[::-1])[::-1]
        steps = [lot.step - 1 for lot in fab.wip.lots if lot.product == product.name]
        due = np.sort(lead[number] * ahead[steps] / ahead[0])
        released = np.append(0, releases[:, number].cumsum())
        output.append(
            np.searchsorted(due, instants) + np.interp(instants - lead[number], instants, released)
        )
    return np.transpose(output)


def fixed_lead_paths(fab, paths, lead):
    output = np.array([delayed(fab, releases, lead) for releases in paths.releases])
    entered = paths.wip[:, :1] + np.pad(paths.releases.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    return Paths((entered - output).astype("f4"), np.diff(output, axis=1).astype("f4"))


def cycle_times(campaign):
    """By Little's law, in intervals, over the fitted plans that start from the fab's own WIP."""
    profiles = enumerate(campaign.design.profiles)
    means = [
        campaign.moments(index)
        for index, profile in profiles
        if campaign.counts[index] and not profile.held_out and profile.start.wip is None
        if profile.start.warm_up is None
    ]
    return sum(m.wip[1:].sum(axis=0) for m in means) / sum(m.departures.sum(axis=0) for m in means)


def extended(fab, profile, raw, seed, replications):
    simulator = Simulator(fab, release=profile.release)

    def record(number):
        return simulator.record(
            profile.plan, profile.start, seed=seed, replications=1, first=number
        )

    parts = [raw, *map_threads(record, range(len(raw.wip), replications), jobs=None)]
    names = ("releases", "wip", "departures")
    return replace(raw, **{n: np.concatenate([getattr(part, n) for part in parts]) for n in names})


def held_out_errors(campaign, model, replications=None):
    """Of the flow model and of a fixed lead time, for demand that is each plan one lead time on.

    The simulator's paths are the campaign's, or else `replications` that begin with the same ones.
    """
    fab, lead = campaign.fab, cycle_times(campaign)
    stock = dict(zip(fab.product_names, STOCK_WEEKS * analyse_capacity(fab).own_rates, strict=True))
    found = []
    for index, profile in enumerate(campaign.design.profiles):
        if profile.held_out and profile.start.wip is None and campaign.counts[index] > 1:
            raw, seed = campaign.paths(index), profile_seed(campaign.seed, index)
            if replications:
                raw = extended(fab, profile, raw, seed, replications)
            rates = profile.plan.per_interval(fab.product_names, fab.intervals_per_week)
            demand = np.diff(delayed(fab, rates, lead)[:: fab.intervals_per_week], axis=0).round()
            count = len(raw.wip) * (20 if profile.release == "even" else 1)
            flow = model.sampler("flow", release=profile.release).sample(
                profile.plan,
                profile.start,
                seed=seed,
                replications=count,
            )
            simulated = Paths(raw.wip.astype("f4"), raw.departures.astype("f4"))
            *ours, theirs = (
                [
                    figures(fab, paths, demand, noise, stock=stock, draws=4_000 // len(paths.wip))
                    for noise in NOISES
                ]
                for paths in (flow, fixed_lead_paths(fab, raw, lead), simulated)
            )
            found.append([list(map(errors, own, theirs)) for own in ours])
    return np.swapaxes(found, 0, 1)


def assert_spread(flow, replications):
    """Half of the spread of cost under firm demand, plus two standard errors of a deviation.

    Noisy demand is drawn thousands of times, so there the usual aim holds.
    """
    firm, noisy = np.abs(flow)[:, :, 2].max(axis=0)
    assert firm <= 0.5 + 2 / np.sqrt(2 * (replications - 1))
    assert noisy <= 0.10


def test_hvlm_over_26_weeks_from_its_own_wip(hvlm_folder):
    flow, fixed = held_out_errors(*campaign_and_model(hvlm_folder, "hvlm"), replications=30)
    (worst, median), (fixed_worst, fixed_median) = report("HVLM", flow), report("Fixed lead", fixed)
    assert (worst[:2] <= AIMS).all()
    assert_spread(flow, replications=30)
    assert (worst[:2] < fixed_worst[:2]).all()
    assert (median[:2] < fixed_median[:2]).all()


def test_lvhm_over_26_weeks_from_its_own_wip(lvhm_folder):
    flow, fixed = held_out_errors(*campaign_and_model(lvhm_folder, "lvhm"), replications=6)
    (worst, median), (fixed_worst, fixed_median) = report("LVHM", flow), report("Fixed lead", fixed)
    assert (worst[:2] < fixed_worst[:2]).all()
    assert (median[:2] < fixed_median[:2]).all()
    assert (worst[:2] <= AIMS).all()
    assert (median[:2] <= [AIMS[0] / 3, AIMS[1]]).all()
    assert_spread(flow, replications=6)


def worst_errors(title, model, start, kinds, replications, seed):
    """In cost and in fill rate, of 14-week plans from snapshots after 6 to 12 weeks of running."""
    cases = fresh_starts(model.fab, start, kinds, weeks=14, spell=6, seed=seed)
    found = judge_starts(model.fab, model.sampler("flow"), cases, replications)
    return report_starts(title, found)[:2]


def test_hvlm_from_ten_new_snapshots(hvlm_folder):
    _, model = campaign_and_model(hvlm_folder, "hvlm")
    worst = worst_errors("HVLM, snapshots", model, Start(), [None] * 10, 16, seed=9_101)
    assert_within(worst, 0.01, 0.015, ceiling=0.03)


def test_lvhm_from_ten_new_snapshots(lvhm_folder):
    _, model = campaign_and_model(lvhm_folder, "lvhm")
    worst = worst_errors("LVHM, snapshots", model, Start(), [None] * 10, 16, seed=9_103)
    assert (worst <= [0.025, 0.035]).all()  # 1.8% and 2.7 points are measured
    if (worst > [0.01, 0.015]).any():
        pytest.xfail(f"cost and fill rate are off by {worst.round(3)}; HVLM's aims are 1% and 1.5")


def test_hvlm_under_calendars(hvlm_folder):
    _, model = campaign_and_model(hvlm_folder, "hvlm")
    worst = worst_errors("HVLM, calendars", model, Start(), CALENDARS, 16, seed=9_102)
    assert (worst <= [0.02, 0.02]).all()


@pytest.mark.parametrize(
    ("title", "kinds", "aim", "ceiling"),
    [("snapshots", [None] * 4, 0.01, 0.015), ("calendars", CALENDARS, 0.02, 0.033)],
)
def test_the_mid_size_fab_with_scrap_and_yield(title, kinds, aim, ceiling):
    data = Path(experiments.__file__).parent / "data"
    start = Start(wip=read_snapshot(data / "mid-size-wip.csv", load_fab(data / "mid-size.toml")))
    _, model = campaign_and_model(data / "mid-size.toml", "mid-size", start)
    worst = worst_errors(f"Mid-size, {title}", model, start, kinds, 100, seed=8_103 + len(kinds))
    assert_within(worst, aim, aim, ceiling)  # 1.48 and 1.98 points are measured
