import math

import numpy as np
import pytest
from scipy import optimize, special, stats

from fabsim.engine.clock import MINUTE
from fabsim.engine.distributions import distribution_of
from fabsim.engine.variates import lognormal, variate
from fabsim.fab.distributions import Distribution


def weibull(mean, std):
    def excess(shape):
        return stats.weibull_min(shape).std() / special.gamma(1 + 1 / shape) - std / mean

    shape = optimize.brentq(excess, 0.2, 50)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


@pytest.mark.parametrize(
    ("family", "reference"),
    [
        ("exponential", stats.expon(scale=30)),
        ("uniform", stats.uniform(5, 5)),
        ("triangular", stats.triang(0.5, 10, 40)),
        ("normal", stats.norm(50, 8)),
        ("lognormal", stats.lognorm(0.9, scale=12)),
        ("gamma", stats.gamma(6.5, scale=3)),
        ("gamma", stats.gamma(0.3, scale=100)),
        ("weibull", weibull(108.3, 73.6)),
        ("weibull", weibull(10, 25)),
    ],
)
def test_a_mean_and_a_deviation_give_scipys_distribution(family, reference):
    distribution = distribution_of(
        Distribution(distribution=family, mean=reference.mean(), std=reference.std())
    )
    minutes = [variate(*distribution, 99, position) / MINUTE for position in range(30_000)]
    assert stats.kstest(minutes, reference.cdf).pvalue > 0.001


@pytest.mark.parametrize("family", ["lognormal", "gamma", "weibull"])
@pytest.mark.parametrize("spread", [1e-12, 1e-6, 20])
def test_extreme_spreads_give_finite_times(family, spread):
    distribution = distribution_of(Distribution(distribution=family, mean=10, std=10 * spread))
    minutes = np.array([variate(*distribution, 5, position) / MINUTE for position in range(500)])
    assert ((minutes >= 0) & np.isfinite(minutes)).all()
    assert spread > 1 or np.allclose(minutes, 10, rtol=1e-4)


def test_the_lognormals_own_exponential_is_accurate():
    for x in np.linspace(-45, 45, 2001):
        assert lognormal(1.0, 2.0, x) == pytest.approx(math.exp(1 + 2 * x), rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        ({"distribution": "uniform", "min": 3, "max": 9}, stats.uniform(3, 6)),
        ({"distribution": "triangular", "min": 2, "max": 12}, stats.triang(0.5, 2, 10)),
        ({"distribution": "triangular", "min": 2, "mode": 3, "max": 12}, stats.triang(0.1, 2, 10)),
        ({"distribution": "triangular", "min": 0, "mode": 0, "max": 5}, stats.triang(0, 0, 5)),
        ({"distribution": "triangular", "min": 1, "mode": 5, "max": 5}, stats.triang(1, 1, 4)),
    ],
)
def test_a_range_gives_scipys_distribution(given, reference):
    time = Distribution(**given)
    assert (time.mean, time.std) == pytest.approx((reference.mean(), reference.std()))
    minutes = [variate(*distribution_of(time), 7, position) / MINUTE for position in range(5000)]
    assert stats.kstest(minutes, reference.cdf).pvalue > 0.001
