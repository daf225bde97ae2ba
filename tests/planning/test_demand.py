import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import FabplanWarning, InputError
from planning import Forecast
from planning.problem.accounting import Accounts


def test_firm_fractional_demand_keeps_its_total():
    lots = Forecast({"A": [0.4] * 5}).sample(seed=0, replications=1)
    assert lots[0, :, 0].tolist() == [0, 1, 0, 1, 0]


@given(st.lists(st.floats(0, 500), min_size=1, max_size=6), st.integers(1, 9))
def test_firm_demand_is_whole_and_within_half_a_lot_of_the_forecast(mean, deliveries):
    forecast = Forecast({"A": mean}, deliveries_per_week=deliveries)
    lots = forecast.sample(seed=1, replications=1)[0, :, 0]
    assert (lots >= 0).all() and (lots == lots.round()).all()
    by_week = lots.reshape(len(mean), deliveries).sum(1)
    assert np.abs(by_week.cumsum() - np.cumsum(mean)).max() <= 0.501


def test_errors_have_the_variance_and_correlation_of_their_law():
    count, std, ar = 40_000, np.array([30.0, 30, 60, 60, 15, 15]), 0.5
    forecast = Forecast({"A": [5_000] * 6}, std=std, ar=ar, arch=0.2, garch=0.4)
    errors = forecast.sample(seed=0, replications=count)[:, :, 0].astype(float) - 5_000
    innovations = errors - ar * np.pad(errors, ((0, 0), (1, 0)))[:, :-1]
    assert np.abs(errors.mean(0) / errors.std(0)).max() < 4 / np.sqrt(count)
    # The kurtosis is 3.43, so a deviation has a relative error of sqrt(2.43 / 4n).
    assert innovations.std(0) == pytest.approx(std, rel=4 * np.sqrt(2.43 / 4 / count))
    assert abs(np.corrcoef(innovations[:, 2], innovations[:, 3])[0, 1]) < 5 / np.sqrt(count)
    # Bollerslev: squares have a first autocorrelation of a (1 - ab - b²) / (1 - 2ab - b²).
    squares = np.corrcoef(innovations[:, 4] ** 2, innovations[:, 5] ** 2)[0, 1]
    assert squares == pytest.approx(0.2 * 0.76 / 0.68, abs=0.04)


@pytest.mark.parametrize("ar", [-0.6, 0, 0.8, 1])
def test_spread_is_that_of_sampled_cumulative_demand(ar):
    forecast = Forecast({"A": [4_000] * 4}, std=[10, 40, 0, 20], ar=ar, deliveries_per_week=3)
    totals = forecast.sample(seed=2, replications=20_000).astype(float).cumsum(1)[:, 2::3]
    assert totals.std(0) == pytest.approx(forecast.spread(), rel=4 / np.sqrt(2 * 20_000))


def test_demand_is_never_negative():
    lots = Forecast({"A": [0] * 8}, std=10).sample(seed=0, replications=5_000)
    assert lots.min() == 0
    assert lots.mean() == pytest.approx(10 / np.sqrt(2 * np.pi), abs=4 * 5.84 / 200)


def test_the_excess_is_what_the_cut_off_adds():
    forecast = Forecast({"A": [14, 0, 70]}, std=[4, 0, 9], ar=0.6, deliveries_per_week=7)
    totals = forecast.sample(seed=0, replications=20_000).sum(1, dtype=float)
    assert totals.mean() - 84 == pytest.approx(forecast.excess()[0], abs=4 * totals.std() / 141)
    with pytest.warns(
        FabplanWarning, match=f"averages {totals.mean() // 10:.0f}. lots instead of 84"
    ):
        Accounts(("A",), 7, forecast)


def test_draws_depend_on_neither_chunks_nor_the_order_of_products():
    demand = {"A": [50, 60], "B": [50, 60]}
    whole = Forecast(demand, std=9).sample(seed=3, replications=6)
    swapped = Forecast(dict(reversed(demand.items())), std=9)
    assert (swapped.sample(seed=3, replications=2, first=4)[..., ::-1] == whole[4:]).all()
    assert (whole[..., 0] != whole[..., 1]).any()
    assert (swapped.sample(seed=4, replications=6)[..., ::-1] != whole).any()


@pytest.mark.parametrize(
    ("demand", "options", "message"),
    [
        ([80, 90], {}, "maps each product"),
        ({"A": 80}, {}, "maps each product"),
        ({"A": [1, 2], "B": [1]}, {}, "equally many"),
        ({}, {}, "number of products is 0"),
        ({"A": []}, {}, "number of weeks is 0"),
        ({"A": [80, -1]}, {}, "'A' is -1 in week 2"),
        ({"A": [np.nan]}, {}, "is nan in week 1"),
        ({"A": ["many"]}, {}, "use numbers"),
        ({"A": [80]}, {"std": [1, 2]}, "std has 2 weeks"),
        ({"A": [80]}, {"std": {"a": 1}}, "did you mean 'A'"),
        ({"A": [80]}, {"labels": ["x", "y"]}, "2 week labels"),
        ({"A": [80]}, {"deliveries_per_week": 0}, "deliveries per week is 0"),
        ({"A": [80]}, {"ar": 1.2}, "AR coefficient is 1.2"),
        ({"A": [80]}, {"arch": 0.3, "garch": 0.7}, "keep the sum below 1"),
    ],
)
def test_bad_forecasts_are_refused(demand, options, message):
    with pytest.raises(InputError, match=message):
        Forecast(demand, **options)
