"""The whole metamodel on an M/M/1 queue, whose transient moments are known exactly."""

import json
import warnings

import numpy as np
import pytest
from scipy.linalg import expm

from fabsim.campaign.design import Design
from fabsim.campaign.runner import run_campaign
from fabsim.errors import FabplanWarning, InputError
from fabsim.fab.model import Fab
from fabsim.fab.snapshot import Snapshot, WipLot
from fabsim.sampling import Plan, Start
from metamodel.moments.design import step_profiles
from metamodel.moments.model import MomentsModel, fit_moments
from metamodel.moments.observed import History
from metamodel.moments.scales import Scales

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

INTERVALS, CAPACITY = 42, 42
PLAN = Plan({"A": [25, 36, 46, 30, 15, 38]})
QUEUE = Fab(
    name="queue",
    interval=240,
    stations=[{"name": "a", "process": {"distribution": "exponential", "mean": 240}}],
    products=[{"name": "A", "route": ["a"]}],
)


def exact(plan, lots):
    """Mean WIP and its deviation at each instant, from the forward equations."""
    sizes = np.arange(150)
    chances, rows = np.eye(len(sizes))[lots], []
    for weekly in plan.lots[:, 0]:
        rates = weekly / INTERVALS * np.eye(len(sizes), k=1) + np.eye(len(sizes), k=-1)
        step = expm(rates - np.diag(rates.sum(axis=1)))
        for _ in range(INTERVALS):
            mean = chances @ sizes
            rows.append((mean, np.sqrt(chances @ (sizes - mean) ** 2)))
            chances = chances @ step
    return np.array(rows).T


def gap(predicted, truth):
    return np.abs(predicted - truth).mean() / truth.mean()


def snapshot(lots, step=1):
    return Snapshot(lots=[WipLot(lot=f"L{n}", product="A", step=step) for n in range(lots)])


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    profiles = step_profiles(QUEUE, release="poisson", held_out=2, weight=10)
    profiles += step_profiles(QUEUE, release="even", count=8, held_out=0)
    design = Design(profiles, 268 * 80, max_lag=4)
    return run_campaign(QUEUE, design, tmp_path_factory.mktemp("queue") / "campaign", jobs=1)


@pytest.fixture(scope="module")
def model(campaign):
    return fit_moments(campaign)


# One profile's mean WIP has a standard error of 1/sqrt(800), or 3.5%, as its deviation equals its
# mean. The fit pools 24 profiles, so it should do better than that on a plan it has not seen.
@pytest.mark.parametrize(("start", "lots"), [(Start(warm_up=0), 0), (Start(wip=snapshot(4)), 4)])
def test_the_free_run_follows_the_exact_transient(model, start, lots):
    moments, (mean, deviation) = model.free_run(PLAN, start, release="poisson"), exact(PLAN, lots)
    assert moments.wip.mean[0] == lots
    assert gap(moments.wip.mean, mean) < 0.035
    assert gap(moments.wip.deviation, deviation) < 0.035


def test_a_warm_start_is_the_steady_state(model):
    moments = model.free_run(Plan({"A": [0.6 * CAPACITY]}), Start(warm_up=0.6), release="poisson")
    assert moments.wip.mean[[0, -1]] == pytest.approx(0.6 / 0.4, rel=0.05)
    assert moments.wip.deviation[0] == pytest.approx(np.sqrt(0.6) / 0.4, rel=0.05)
    # Burke's theorem: departures are Poisson.
    assert moments.departures.covariances[-1, 0] == pytest.approx(0.6, rel=0.05)


def test_the_default_start_follows_each_plans_first_week(model):
    sampler, start = model.sampler("poisson"), Start()
    low, high = (sampler.predict(Plan({"A": [lots]}), start).wip.mean[0] for lots in (12, 30))
    assert (low, high) == pytest.approx((12 / 30, 30 / 12), rel=0.1)


def test_an_observed_history_seeds_the_recursion(model):
    history = History(wip=[3, 4, 3, 3, 4, 4], releases=[2, 0, 1, 1, 0], departures=[1, 1, 1, 0, 0])
    moments = model.free_run(PLAN, history, release="poisson")
    assert gap(moments.wip.mean, exact(PLAN, 4)[0]) < 0.035
    floats = History(
        wip=history.wip * 1.0, releases=[2.0, 0, 1, 1, 0], departures=[1.0, 1, 1, 0, 0]
    )
    sampler = model.sampler("poisson", history=floats)
    np.testing.assert_array_equal(sampler.predict(PLAN, Start()).wip.mean[:-1], moments.wip.mean)
    assert np.all(sampler.sample(PLAN, Start(), seed=0, replications=5).wip[:, 0] == 4)
    with pytest.raises(InputError, match="both a history"):
        sampler.sample(PLAN, Start(warm_up=0.5), seed=0, replications=5)


def test_one_step_uses_the_simulated_past_and_the_free_run_does_not(model, campaign):
    index = next(n for n, profile in enumerate(campaign.design.profiles) if profile.held_out)
    profile, simulated = campaign.design.profiles[index], model.simulated(campaign, index)
    free = model.free_run(profile.plan, profile.start, release="poisson")
    stepped = model.one_step(campaign, index)
    assert 0 < gap(stepped.wip.mean, simulated.wip.mean) < gap(free.wip.mean, simulated.wip.mean)
    assert simulated.raw()["m2"] == pytest.approx(
        campaign.moments(index).wip_lagged[0, :-1, 0], 0.002
    )


@pytest.mark.parametrize("family", ["ar", "inar"])
def test_paths_have_the_predicted_means_and_the_samplers_shapes(campaign, family):
    model = fit_moments(campaign, degree=1, departure_order=1, departure_family=family)
    start = Start(warm_up=0.5)
    paths = model.sampler("poisson").sample(PLAN, start, seed=3, replications=4_000)
    assert (paths.wip.shape, paths.departures.shape) == ((4_000, 253, 1), (4_000, 252, 1))
    assert paths.wip.dtype == paths.departures.dtype == np.float32
    assert np.all(paths.departures % 1 == 0) == (family == "inar")
    moments = model.free_run(PLAN, start, release="poisson")
    for values, series in (
        (paths.wip[:, :-1], moments.wip),
        (paths.departures, moments.departures),
    ):
        errors = np.abs(values[:, :, 0].mean(axis=0) - series.mean)
        assert np.all(errors < 5 * series.deviation / np.sqrt(4_000))


def test_even_releases_are_whole_lots_with_the_remainder_carried(model):
    moments = model.free_run(Plan({"A": [20.5, 20.4, 0]}), Start(warm_up=0), release="even")
    assert moments.departures.mean.sum() == pytest.approx(40, abs=1e-6)


def test_it_warns_outside_its_range_and_where_it_is_known_to_be_wrong(model):
    start = Start(warm_up=0)
    with warnings.catch_warnings(action="error"):
        sampler = model.sampler("poisson")
        sampler.predict(PLAN, start)
    with pytest.warns(FabplanWarning, match="0 to 50 lots a week"):
        sampler.predict(Plan({"A": [20, 55]}), start)
    with pytest.warns(FabplanWarning, match="WIP is outside"):
        sampler.predict(Plan({"A": [49] * 30}), start)
    with pytest.warns(FabplanWarning, match="the history is outside"):
        model.free_run(PLAN, History(wip=[2, 4], releases=[2], departures=[0]), release="poisson")
    with pytest.warns(FabplanWarning, match="overstates the spread"):
        model.sampler("even")
    slow = MomentsModel(QUEUE, Scales(1, 2 * INTERVALS, INTERVALS), model.fits)
    with pytest.warns(FabplanWarning, match="at least 14.0 days"):
        slow.sampler("poisson")


def test_the_summary_gives_reasons_errors_and_equations(model):
    summary = model.summary(equations=True)
    for words in ("partial autocorrelation", "Kolmogorov-Smirnov", "2 held-out plans", "m(t+1) ="):
        assert words in summary
    assert "m(t+1)" not in model.summary()
    assert min(model.fits["poisson"].equations.term_counts[:2]) < 55


def test_the_raw_form_reports_its_held_out_plans_either_way(campaign):
    raw = fit_moments(campaign, form="raw", wip_order=1, departure_order=1)
    held_out = raw.fits["poisson"].held_out
    assert (
        (held_out.free_run is None) == bool(held_out.diverged_at) == ("DIVERGED" in raw.summary())
    )
    assert held_out.one_step.wip_std < held_out.noise.wip_std
    assert "eQD(t) =" in raw.summary(equations=True)
    assert MomentsModel.from_dict(raw.to_dict(), QUEUE).fits == raw.fits


def test_a_stored_model_samples_the_same_paths(model):
    loaded = MomentsModel.from_dict(json.loads(json.dumps(model.to_dict(), allow_nan=False)), QUEUE)
    paths = (
        one.sampler("poisson").sample(PLAN, Start(), seed=1, replications=3)
        for one in (model, loaded)
    )
    np.testing.assert_array_equal(*(each.departures for each in paths))
    assert loaded.summary(equations=True) == model.summary(equations=True)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("degree", 3),
        ("core", [[1.0]]),
        ("ranges", []),
        ("wip_order", 0),
        ("lead", 0),
        ("form", "x"),
    ],
)
def test_a_damaged_model_is_refused(model, key, value):
    data = model.to_dict()
    data["fits"]["poisson"]["equations"][key] = value
    with pytest.raises(InputError, match="poisson"):
        MomentsModel.from_dict(data, QUEUE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "Raw"}, "did you mean 'raw'"),
        ({"degree": 0}, "degree is 0"),
        ({"significance": float("nan")}, "significance is nan"),
        ({"wip_order": 5}, "kept 4 lags"),
        ({"departure_family": "n-inar"}, "departure_family is 'n-inar'"),
        ({"form": "raw", "degree": 3, "wip_order": 4, "departure_order": 4}, "680 terms"),
    ],
)
def test_bad_options_are_refused(campaign, options, message):
    with pytest.raises(InputError, match=message):
        fit_moments(campaign, **options)


def test_bad_starts_and_modes_are_refused(model):
    with pytest.raises(InputError, match="step"):
        model.free_run(PLAN, Start(wip=snapshot(1, step=2)), release="poisson")
    with pytest.raises(InputError, match="one more of WIP"):
        History(wip=[1, 2], releases=[1, 1], departures=[1, 1])
    with pytest.raises(InputError, match="releases holds -1"):
        History(wip=[1, 2], releases=[-1], departures=[1])
    with pytest.raises(InputError, match="poisson releases only"):
        MomentsModel(QUEUE, model.scales, {"poisson": model.fits["poisson"]}).sampler("even")


@pytest.mark.parametrize("replications", [3, 24])
def test_a_tiny_campaign_gives_a_finite_model_or_a_remedy(tmp_path, replications):
    profiles = step_profiles(QUEUE, release="poisson", count=2, held_out=0)
    design = Design(profiles, replications, max_lag=0, raw_paths=0)
    campaign = run_campaign(QUEUE, design, tmp_path / "campaign", jobs=1)
    if replications < 20:
        with pytest.raises(InputError, match="run more replications"):
            fit_moments(campaign)
    else:
        sampler = fit_moments(campaign).sampler("poisson")
        paths = sampler.sample(Plan({"A": [25]}), Start(), seed=0, replications=2)
        assert np.isfinite(paths.wip).all()
