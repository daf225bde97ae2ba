"""Orders and families of synthetic series, which are made here without the package's sampler."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.regression import linear_model
from statsmodels.tsa import stattools

from fabsim.errors import InputError
from metamodel.moments.series.moments import from_partial, to_partial
from metamodel.moments.series.selection import choose_model, distance_from_normal, yule_walker


def synthetic(family, alphas, level, replications=100, times=1_000, seed=0):
    rng = np.random.default_rng(seed)
    paths = np.zeros((replications, times + 100))
    for t in range(len(alphas), paths.shape[1]):
        paths[:, t] = (
            rng.normal(level, 1, replications)
            if family == "ar"
            else rng.poisson(level, replications)
        )
        for lag, alpha in enumerate(alphas, 1):
            before = paths[:, t - lag]
            if family == "ar":
                paths[:, t] += alpha * before
            elif family == "inar":
                paths[:, t] += rng.binomial(before.astype(int), alpha)
            else:
                chances = (1 - alpha) ** 2 / 4, (1 - alpha**2) / 2, (1 + alpha) ** 2 / 4
                counts = rng.multinomial(np.abs(before).astype(int), chances)
                paths[:, t] += np.sign(before) * (counts[:, 2] - counts[:, 0])
    return paths[:, 100:]


@pytest.mark.parametrize(
    ("family", "alphas", "level"),
    [
        ("ar", [0.7], 3),
        ("ar", [0.9, -0.3, 0.0, 0.0, 0.15], 3),
        ("inar", [], 1.2),
        ("inar", [0.4], 0.8),
        ("inar", [0.3, 0.0, 0.2], 0.7),
        ("sinar", [-0.4], 1.5),
        ("sinar", [0.3, -0.25], 0.9),
    ],
)
def test_the_family_and_the_order_are_recovered(family, alphas, level):
    choice = choose_model([synthetic(family, alphas, level)], max_order=8)
    assert (choice.family, choice.order) == (family, len(alphas))


def test_large_counts_pass_for_normal_although_a_bare_test_rejects_them():
    paths = synthetic("inar", [0.5], 20)
    assert stats.normaltest(paths[:, ::10].ravel()).pvalue < 0.001
    choice = choose_model([paths], max_order=4)
    assert choice.family == "ar"
    assert "Kolmogorov-Smirnov" in choice.reasons[1]


def test_counts_that_thinning_would_overdisperse_fall_back_on_the_normal_model():
    noise = np.random.default_rng(0).random((100, 1_001))
    steady = np.diff(np.floor(1.2 * np.arange(1_001) + 1.5 * noise), axis=1)
    choice = choose_model([steady], max_order=4)
    assert choice.family == "ar"
    assert "thinning gives N-SINAR" in choice.reasons[-1]


def test_the_user_overrides_either_choice():
    paths = [synthetic("inar", [0.4], 0.8, times=200)]
    choice = choose_model(paths, max_order=4, order=3, family="sinar")
    assert choice.title == "N-SINAR(3)"
    assert all("asked for" in reason for reason in choice.reasons)
    assert choose_model(paths, max_order=4, order=2).title == "N-INAR(2)"
    with pytest.raises(InputError, match="order is 5"):
        choose_model(paths, max_order=4, order=5)


@pytest.mark.parametrize("stretches", [[], [np.ones((5, 50))]])
def test_without_evidence_the_default_is_named_as_such(stretches):
    choice = choose_model(stretches, max_order=4)
    assert choice.title == "N-AR(2)"
    assert "default" in choice.reasons[0]


def test_the_statistics_agree_with_scipy_and_statsmodels():
    values = synthetic("inar", [0.3, 0.2], 1, replications=1, times=3_000)[0]
    normal = stats.norm(values.mean(), values.std())
    assert distance_from_normal(values) == pytest.approx(stats.kstest(values, normal.cdf).statistic)

    correlations = stattools.acf(values, nlags=5)
    expected, deviation, inverse = linear_model.yule_walker(values, 5, "mle", inv=True)
    coefficients, errors = yule_walker(correlations, len(values))
    assert coefficients == pytest.approx(expected)
    assert errors == pytest.approx(deviation * np.sqrt(np.diag(inverse) / len(values)))
    partial = to_partial(np.tile(correlations, (6, 1)))[-1]
    assert partial == pytest.approx(stattools.pacf(values, 5, "ywm")[1:])


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_any_partial_autocorrelations_give_a_valid_covariance_matrix(seed, order):
    rng = np.random.default_rng(seed)
    partial = np.tril(rng.uniform(-0.9, 0.9, (order + 1, order)), -1)
    covariances = from_partial(rng.uniform(0.5, 9, order + 1), partial)
    assert to_partial(covariances) == pytest.approx(partial, abs=1e-7)

    matrix = np.empty((order + 1, order + 1))
    for t, s in zip(*np.tril_indices(order + 1), strict=True):
        matrix[t, s] = matrix[s, t] = covariances[t, t - s]
    assert np.linalg.eigvalsh(matrix).min() > 0
    precision = np.linalg.inv(matrix)
    ends = -precision[0, -1] / np.sqrt(precision[0, 0] * precision[-1, -1])
    assert ends == pytest.approx(partial[-1, -1], abs=1e-6)
