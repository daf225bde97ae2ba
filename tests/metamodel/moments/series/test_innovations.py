"""Generalised Poisson tables against the textbook's formula, and the copula against integration."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special, stats

from metamodel.moments.series.bivariate import fit_series
from metamodel.moments.series.innovations import generalised_poisson, tabulate
from metamodel.moments.series.moments import OutputMoments, SeriesMoments


def distribution(mean, variance):
    lowest, probabilities = generalised_poisson(np.array([mean]), np.array([variance]))
    return lowest[0] + np.arange(probabilities.shape[1]), probabilities[0]


def textbook(theta, lam, values):
    rates = theta + lam * values
    with np.errstate(invalid="ignore", divide="ignore"):
        logs = np.log(theta) + (values - 1) * np.log(rates) - rates - special.gammaln(values + 1)
    probabilities = np.where(rates > 0, np.exp(logs), 0)
    return probabilities / probabilities.sum()


def moments(values, probabilities):
    mean = values @ probabilities
    return mean, (values - mean) ** 2 @ probabilities


def test_equal_mean_and_variance_give_the_poisson():
    values, probabilities = distribution(3.7, 3.7)
    assert probabilities == pytest.approx(stats.poisson.pmf(values, 3.7), abs=1e-8)


@pytest.mark.parametrize(("theta", "lam"), [(2.0, 0.4), (0.3, 0.8), (30.0, -0.5), (1.6, -0.6)])
def test_it_is_consuls_distribution(theta, lam):
    everything = np.arange(3_000.0)
    expected = textbook(theta, lam, everything)
    values, probabilities = distribution(*moments(everything, expected))
    assert probabilities == pytest.approx(expected[values.astype(int)], abs=1e-5)


def test_truncation_would_spoil_the_textbooks_moments():
    values = np.arange(10.0)
    slack = np.sqrt(1.0 / 0.35)
    assert moments(values, textbook(slack, 1 - slack, values)) != pytest.approx((1, 0.35), rel=0.02)
    assert moments(*distribution(1.0, 0.35)) == pytest.approx((1, 0.35), rel=1e-5)


@given(st.floats(-3, 3), st.floats(0, 1), st.booleans())
@example(np.log10(15.9312755), 0.0388, False)
@example(0.0, 0.01, False)
def test_every_feasible_pair_of_moments_is_matched(magnitude, share, over):
    mean = 10**magnitude
    least = (mean % 1) * (1 - mean % 1)
    variance = mean * 100**share if over else least + (mean - least) * share**3
    assert moments(*distribution(mean, variance)) == pytest.approx((mean, variance), 1e-5, 1e-8)


@pytest.mark.parametrize("covariance", [-0.7, 0.2, 0.9])
def test_the_discrete_copula_agrees_with_bivariate_normal_integrals(covariance):
    wip, departures = (
        SeriesMoments(np.array([m]), np.array([[v]])) for m, v in ((1.0, 1.6), (1.2, 0.8))
    )
    phi = fit_series(
        OutputMoments(wip, departures, np.array([covariance])), "inar", "inar"
    ).correlation[0]
    rows = [tabulate(one.mean, one.covariances[:, 0]).thresholds[0] for one in (wip, departures)]
    corners = np.stack(np.meshgrid(*(row[row < 5.5] for row in rows)), -1).reshape(-1, 2)
    # E XY is the sum over i and j of P(X > i, Y > j).
    product = stats.multivariate_normal(cov=[[1, phi], [phi, 1]]).cdf(-corners).sum()
    assert product - 1.2 == pytest.approx(covariance, abs=1e-3)
