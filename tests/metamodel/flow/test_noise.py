import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

from fabsim.sampling import Paths
from metamodel.flow.correction import BIAS, LOG_DECAY, LOG_VARIANCE, OUTPUTS, SKEW, SLOW_LOGIT
from metamodel.flow.fit.persistence import Pairs, pair_loss
from metamodel.flow.noise import Noise, PathBounds, draw_paths, residual_distribution

COUNT, INSTANTS = 20_000, 41


def free_paths(skew=0.0):
    """Two products with mean 1,005 and deviation 30, out of reach of any bound."""
    outputs = np.zeros((2, OUTPUTS, INSTANTS, 1), np.float32)
    outputs[:, BIAS], outputs[:, LOG_VARIANCE], outputs[:, SKEW] = 5, np.log(900), skew
    outputs[:, SLOW_LOGIT], outputs[:, LOG_DECAY] = np.log(3), np.log(0.05)
    level = np.full((2, INSTANTS, 1), 1_000, np.float32)
    mixing = np.linalg.cholesky([[1, 0.8], [0.8, 1]]).astype(np.float32)
    noise = Noise(0.5, slow_mixing=mixing, fast_mixing=np.eye(2, dtype=np.float32))
    out = Paths(*(np.empty((COUNT, n, 2), np.float32) for n in (INSTANTS, INSTANTS - 1)))
    draw_paths(
        out,
        PathBounds(level, 0 * level, level[:, 1:]),
        residual_distribution(outputs, np.float32(1), 1e6 * level),
        noise,
        seed=1,
        first=0,
    )
    return out.wip.astype(float)


def test_paths_have_the_laws_moments_and_correlations():
    wip, error = free_paths(), 4 / np.sqrt(COUNT)
    assert (wip[:, 0] == 1_000).all()
    assert wip[:, -1].mean(axis=0) == pytest.approx(1_005, abs=30 * error)
    assert wip[:, -1].std(axis=0) == pytest.approx(30, rel=error)
    for lag in (1, 5, 30):
        expected = 0.75 * np.exp(-0.05 * lag) + 0.25 * 0.5**lag
        found = np.corrcoef(wip[:, -1, 0], wip[:, -1 - lag, 0])[0, 1]
        assert found == pytest.approx(expected, abs=error)
    assert np.corrcoef(wip[:, -1].T)[0, 1] == pytest.approx(0.75 * 0.8, abs=error)


def test_a_skewed_law_is_a_gamma_of_the_same_mean_and_variance():
    gamma = stats.gamma(1 / (3 * 0.2) ** 2, scale=30 * 3 * 0.2)
    wip = free_paths(skew=0.2)[:, -1, 0] - 1_005 + gamma.mean()
    points = gamma.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    # Besides sampling error, rounding moves a share by up to half a lot's worth: 0.008.
    shares = (wip[:, None] < points).mean(axis=0)
    assert shares == pytest.approx(gamma.cdf(points), abs=0.008 + 2 / np.sqrt(COUNT))


def test_the_pair_likelihoods_slopes_equal_finite_differences():
    rng, shape = np.random.default_rng(0), (1, 6, 2)
    pairs = []
    for lag in (0, 1, 4):
        a, b = rng.normal(size=(2, 1, 6 - lag, 2))
        pairs.append(Pairs(lag, np.ones(a.shape[1:]), a**2 + b**2, a * b))

    def loss(point):
        return pair_loss(*point[:-1].reshape(2, *shape), point[-1], pairs, 3)

    point = rng.normal(-1, 0.5, 25)
    _, by_head, by_fast = loss(point)
    expected = approx_fprime(point, lambda point: loss(point)[0], 1e-4)
    assert np.append(by_head, by_fast) == pytest.approx(expected, rel=0.01, abs=0.01)
