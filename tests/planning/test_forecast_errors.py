"""The estimator against series with known parameters, and the draws against their formulas."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from planning.problem.forecast import Forecast
from planning.problem.forecast_errors import ForecastErrors, estimate_errors
from tests.planning.made_up_histories import made_up

ERRORS = ForecastErrors(
    weeks=52,
    ratio=0.8,
    ratio_std=0.05,
    drift=0.02,
    size=0.12,
    persistence=0.5,
    skewness=1.0,
    kurtosis=3.0,
    error=0.06,
    error_std=0.11,
    covariance=-0.001,
    average=900.0,
)
COMING = [1000.0, 600, 1400, 1000, 0, 800, 1200, 1000]


def test_a_long_history_gives_back_its_parameters():
    weeks = 1500
    forecast, actual, ratios = made_up(
        1, weeks, ratio=2, drift=0.015, size=0.2, persistence=0.4,
        shocks=lambda rng, n: (rng.gamma(4, size=n) - 4) / 2,
    )  # fmt: skip
    found = estimate_errors(forecast, actual)
    assert found.ratio == pytest.approx(ratios[-1], abs=3 * found.ratio_std)
    # Three standard errors, and for the two on the grid also half of its step.
    assert found.size == pytest.approx(0.2, rel=0.1)
    assert found.persistence == pytest.approx(0.4, abs=0.08 + 3 / weeks**0.5)
    assert 0.015 / 2 < found.drift < 0.015 * 2
    assert found.skewness == pytest.approx(1.0, abs=0.35)
    assert found.kurtosis == pytest.approx(1.5, abs=1.5)
    assert found.kurtosis > 0.4


def test_a_years_history_knows_the_error_over_a_lead_time():
    """Where the one-week error, taken as independent, is far too small."""
    scores, naive, count = [], [], 60
    for seed in range(count):
        forecast, actual, _ = made_up(seed, 58, ratio=1.5, drift=0.04, persistence=0.3)
        found = estimate_errors(forecast[:52], actual[:52])
        covariances = found.covariances(forecast[52:])
        error = (actual[52:] - found.corrected(forecast[52:])).sum()
        scores.append(error / covariances.sum() ** 0.5)
        naive.append(error / (6 * covariances[0, 0]) ** 0.5)
    assert np.mean(scores) == pytest.approx(0, abs=3 / count**0.5)
    assert np.std(scores) == pytest.approx(1, abs=3 / (2 * count) ** 0.5)
    assert np.std(naive) > 1 + 3 / (2 * count) ** 0.5


def test_the_bias_follows_a_change():
    forecast, actual, _ = made_up(2, 80, ratio=1, size=0.1)
    actual[60:] /= 2
    found = estimate_errors(forecast, actual)
    assert found.corrected(forecast[:4]) == pytest.approx(30, rel=0.15)


def test_weeks_without_a_forecast_or_an_actual_are_passed_by():
    forecast, actual, _ = made_up(3, 60)
    forecast[[0, 20]], forecast[21], actual[40] = 0, np.nan, np.nan
    found = estimate_errors(forecast, actual)
    actual[[0, 20, 21]] = 1e5
    assert estimate_errors(forecast, actual) == found
    assert found.weeks == 56


@pytest.mark.parametrize("ratio", [0, 0.5])
def test_a_history_without_errors_gives_firm_demand(ratio):
    past = np.arange(10.0, 30)
    forecast = Forecast({"A": [40, 60]}, errors={"A": estimate_errors(past, ratio * past)})
    assert (forecast.sample(seed=0, replications=3)[..., 0] == [40 * ratio, 60 * ratio]).all()
    assert not forecast.spread().any()
    assert "without any error" in forecast.describe_errors()[0]


@pytest.mark.parametrize("deliveries", [1, 3])
def test_draws_have_the_stated_mean_and_spread(deliveries):
    count = 40_000
    forecast = Forecast({"A": COMING}, errors={"A": ERRORS}, deliveries_per_week=deliveries)
    lots = forecast.sample(seed=1, replications=count).astype(float)
    totals, spread = lots.cumsum(1)[:, deliveries - 1 :: deliveries], forecast.spread()
    assert (np.abs(totals.mean(0) - forecast.mean.cumsum(0)) < 4 * spread / count**0.5).all()
    assert totals.std(0) == pytest.approx(spread, rel=4 * (5 / (4 * count)) ** 0.5)
    assert forecast.mean[0, 0] == pytest.approx(800 + 0.06 * (1000 * (900 + 100 / 13)) ** 0.5)


def test_innovations_are_normal_inverse_gaussian():
    errors = ForecastErrors(
        weeks=52, ratio=1, size=0.05, error_std=0.05, skewness=1, kurtosis=3, average=1e5
    )
    lots = Forecast({"A": [1e5]}, errors={"A": errors}).sample(seed=2, replications=20_000)
    # SciPy's a and b, from skewness 3ρ / √γ and excess kurtosis 3(1 + 4ρ²) / γ, with ρ = b / a.
    gamma, rho = 1.8, 0.2**0.5
    law = stats.norminvgauss(a := gamma / (1 - rho**2) ** 0.5, rho * a)
    assert law.stats("sk") == pytest.approx((1, 3))
    points = np.array([-2.0, -1, 0, 1, 2, 3, 4])
    expected = law.cdf(law.mean() + law.std() * points)
    found = ((lots.reshape(-1, 1) - 1e5) / 5e3 <= points).mean(0)
    assert (np.abs(found - expected) < 4 * np.sqrt(expected * (1 - expected) / len(lots))).all()


def test_negative_weeks_are_netted_so_the_mean_holds():
    wild = replace(ERRORS, size=0.7, error_std=0.7, persistence=0, skewness=0, kurtosis=0)
    forecast = Forecast({"A": [900] * 13}, errors={"A": wild})
    totals = forecast.sample(seed=3, replications=20_000).sum((1, 2), dtype=float)
    # A cut-off in each week would add 7%.
    assert 0 < forecast.excess()[0] < 0.015 * forecast.mean.sum()
    assert totals.mean() == pytest.approx(forecast.mean.sum() + forecast.excess()[0], rel=0.01)


def test_later_weeks_keep_their_mean_and_their_uncertainty():
    forecast = Forecast({"A": COMING}, errors={"A": ERRORS})
    later = forecast.after(2)
    assert later.mean == pytest.approx(forecast.mean[2:])
    covariances = ERRORS.covariances(np.array(COMING))[2:, 2:]
    assert later.spread()[-1, 0] == pytest.approx(covariances.sum() ** 0.5)


def test_the_carry_over_is_the_regression_on_the_last_error():
    forecast = Forecast({"A": [900] * 4, "B": [900] * 4}, std=90, ar=0.5, errors={"A": ERRORS})
    lots = forecast.sample(seed=4, replications=40_000).astype(float)
    fits = [stats.linregress(lots[:, 0, p], lots[:, 1:, p].sum(1)) for p in range(2)]
    for slope, fit in zip(forecast.carry_over(np.array([3.0, 3.0])), fits, strict=True):
        assert slope == pytest.approx(fit.slope, abs=5 * fit.stderr)


def test_other_products_keep_their_draws():
    plain = Forecast({"B": COMING, "A": COMING}, std=50, ar=0.3)
    mixed = plain.with_errors({"A": ERRORS})
    before, lots = (each.sample(seed=5, replications=6) for each in (plain, mixed))
    assert (lots[..., 0] == before[..., 0]).all()
    assert (
        mixed.ordered_as("AB").sample(seed=5, replications=2, first=4) == lots[4:, :, ::-1]
    ).all()
    assert "errors" not in plain.as_dict()


@settings(max_examples=20)
@given(st.lists(st.tuples(st.floats(0.01, 1e3), st.integers(0, 1000)), min_size=13, max_size=20))
def test_any_history_gives_whole_lots_of_demand(weeks):
    found = estimate_errors(*np.array(weeks).T)
    assert np.isfinite(list(found.as_dict().values())).all()
    forecast = Forecast({"A": [1.0, 0, 2]}, errors={"A": found})
    lots = forecast.sample(seed=0, replications=20)
    assert (lots >= 0).all()
    assert (lots == lots.round()).all()
    assert np.isfinite(forecast.spread()).all()
