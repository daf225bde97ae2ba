"""Sampled paths against the moments that were asked for."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim.errors import InputError
from metamodel.moments.series.autoregression import FAMILIES
from metamodel.moments.series.bivariate import fit_series
from metamodel.moments.series.moments import OutputMoments, SeriesMoments, from_partial

TIMES = 80
# Some 700 moments are compared in a test, so one may well be 4 standard errors out; 5 is not luck.
LIMIT = 5

# For each family a large and a small series that it can have: mean, dispersion and partials.
LARGE = {
    "ar": (20, 3.0, [0.75, -0.3, 0.1]),
    "inar": (9, 1.6, [0.5, 0.15, 0.1]),
    "sinar": (6, 3.5, [-0.3, 0.2, 0.1]),
}
SMALL = {"ar": (1.2, 0.7, [-0.2]), "inar": (1.2, 0.75, [0.2, 0.1]), "sinar": (1.5, 1.6, [-0.35])}


def waving(mean, dispersion, partials, times=TIMES):
    t = np.arange(times)
    means = mean * (1 + 0.3 * np.sin(t / 7))
    variances = means * dispersion * (1 + 0.15 * np.cos(t / 5))
    return SeriesMoments(
        means, from_partial(variances, np.outer(1 + 0.08 * np.sin(t / 3), partials))
    )


def pair(wip, departures, correlation):
    return OutputMoments(wip, departures, correlation * wip.deviation * departures.deviation)


def z_scores(series, target, replications, seed=1):
    """Each sampled moment's distance from its target, in its own standard errors."""
    wip, departures = series.sample(seed=seed, replications=replications)

    def score(terms, expected):
        error = terms.std(axis=0, dtype=np.float64) / np.sqrt(replications)
        return (terms.mean(axis=0, dtype=np.float64) - expected) / error

    scores, centred = [], []
    for paths, moments in ((wip, target.wip), (departures, target.departures)):
        times = paths.shape[1]
        gaps = paths - moments.mean[:times].astype(np.float32)
        scores.append(score(gaps, 0))
        for lag in range(moments.order + 1):
            products = gaps[:, lag:] * gaps[:, : times - lag]
            scores.append(score(products, moments.covariances[lag:times, lag]))
        centred.append(gaps)
    scores.append(score(centred[0][:, :-1] * centred[1], target.cross[:-1]))
    return scores


@pytest.mark.parametrize("replications", [10_000, pytest.param(200_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("wip", "departures"), list(itertools.product(FAMILIES, repeat=2)))
def test_paths_have_the_moments_asked_for(wip, departures, replications):
    correlation = 0.11 * np.sin(np.arange(TIMES) / 9 + 1)
    target = pair(waving(*LARGE[wip]), waving(*SMALL[departures]), correlation)
    series = fit_series(target, wip, departures)
    assert not any(series.moved.values())
    for scores in z_scores(series, target, replications):
        assert np.abs(scores).max() < LIMIT


def test_the_comparison_sees_a_lost_cross_covariance():
    wip, departures = waving(*LARGE["inar"]), waving(*SMALL["inar"])
    series = fit_series(pair(wip, departures, 0.0), "inar", "inar")
    assert np.abs(z_scores(series, pair(wip, departures, 0.1), 10_000)[-1]).min() > LIMIT


@pytest.mark.parametrize("families", [("ar", "ar"), ("inar", "ar"), ("inar", "inar")])
@pytest.mark.parametrize("correlation", [-0.7, 0.8])
def test_the_copula_reaches_strong_correlations(families, correlation):
    target = pair(waving(2.0, 1.5, []), waving(1.1, 0.6, []), correlation)
    series = fit_series(target, *families)
    assert series.moved_correlations == 0
    assert np.abs(z_scores(series, target, 20_000)[-1]).max() < LIMIT


def test_an_order_beyond_the_kernels_ring_works():
    partials = np.zeros(70)
    partials[[0, 69]] = 0.3, 0.5
    target = pair(waving(5, 1, partials, 200), waving(1, 1, [], 200), 0.0)
    scores = z_scores(fit_series(target, "ar", "ar"), target, 2_000)
    assert np.abs(scores[71]).max() < LIMIT


@pytest.mark.parametrize(
    ("family", "moments", "moved"),
    [
        ("inar", (4, 1.0, [-0.4]), "departure_coefficients"),
        ("inar", (1.51, 0.02, []), "departure_variances"),
        ("sinar", (4, 0.3, [0.2, -0.2]), "departure_variances"),
    ],
)
def test_what_a_family_cannot_have_is_moved_and_counted_and_the_mean_kept(family, moments, moved):
    target = pair(waving(*LARGE["ar"]), waving(*moments), 0.0)
    series = fit_series(target, "ar", family)
    assert series.moved[moved] > TIMES * 0.7
    assert series.moments.departures.mean == pytest.approx(target.departures.mean)
    for scores in z_scores(series, series.moments, 10_000):
        assert np.abs(scores).max() < LIMIT


def test_a_cross_covariance_out_of_reach_is_moved_to_the_bound():
    target = pair(waving(*LARGE["ar"]), waving(*SMALL["inar"]), 0.95)
    series = fit_series(target, "ar", "inar")
    assert series.moved_correlations > TIMES * 0.9
    assert np.all(series.correlation[5:] == 1)
    assert np.abs(z_scores(series, series.moments, 10_000)[-1]).max() < LIMIT


def test_a_falling_mean_is_kept_at_the_cost_of_the_coefficient():
    means = np.array([30.0, 30, 3, 3, 3])
    falling = SeriesMoments(means, from_partial(means, np.full((5, 1), 0.8)))
    series = fit_series(pair(falling, falling, 0.0), "inar", "ar")
    assert series.wip.moved_coefficients == 1
    assert series.wip.coefficients[2, 0] == pytest.approx(0.1)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_known_start_stays_known(family):
    means, variances = np.full(6, 12.0), np.array([0.0, 13, 14, 15, 15, 15])
    known = SeriesMoments(means, from_partial(variances, np.full((6, 1), 0.5)))
    wip, _ = fit_series(pair(known, known, 0.1), family, "ar").sample(seed=0, replications=50)
    assert np.all(wip[:, 0] == 12)
    assert wip[:, 1].std() > 2


@pytest.mark.parametrize("family", FAMILIES)
def test_a_path_depends_on_its_seed_and_number_only(family):
    series = fit_series(pair(waving(*LARGE[family]), waving(*SMALL[family]), 0.1), family, family)
    whole = series.sample(seed=7, replications=300)
    for first, count in ((0, 1), (5, 37), (127, 173)):
        part = series.sample(seed=7, replications=count, first=first)
        for all_paths, some in zip(whole, part, strict=True):
            np.testing.assert_array_equal(some, all_paths[first : first + count])
    assert not np.array_equal(series.sample(seed=8, replications=300)[1], whole[1])


@given(st.integers(0, 2**32), st.sampled_from(FAMILIES), st.sampled_from(FAMILIES))
def test_any_moments_give_finite_paths_in_the_familys_range(seed, wip, departures):
    rng = np.random.default_rng(seed)

    def nonsense():
        means = rng.exponential(5, 12) * (rng.random(12) < 0.8)
        return SeriesMoments(means, rng.normal(2, 8, (12, rng.integers(1, 5))))

    series = fit_series(
        OutputMoments(nonsense(), nonsense(), rng.normal(0, 5, 12)), wip, departures
    )
    for paths, family in zip(
        series.sample(seed=0, replications=20), (wip, departures), strict=True
    ):
        assert np.isfinite(paths).all()
        assert family == "ar" or np.all(paths == np.round(paths))
        assert family != "inar" or paths.min() >= 0


def test_bad_input_is_refused():
    good = waving(*SMALL["ar"])
    with pytest.raises(InputError, match="did you mean 'inar'"):
        fit_series(pair(good, good, 0.0), "ar", "INAR")
    with pytest.raises(InputError, match="same 3 times"):
        fit_series(OutputMoments(good, good, np.zeros(3)), "ar", "ar")
    with pytest.raises(InputError, match="finite"):
        fit_series(pair(good, good, np.nan), "ar", "ar")
    with pytest.raises(InputError, match="use the family 'ar'"):
        fit_series(pair(waving(50_000, 1, [0.5]), good, 0.0), "inar", "ar")
    with pytest.raises(InputError, match="replications is 0"):
        fit_series(pair(good, good, 0.0), "ar", "ar").sample(seed=0, replications=0)
