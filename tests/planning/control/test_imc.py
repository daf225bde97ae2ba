"""Case E is a forecast of +1000 that never comes. Case R revises a forecast three times."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from fabsim import InputError
from planning.control import (
    Imc,
    ImcCase,
    ImcCost,
    forecast_error_gains,
    largest_pole,
    peak_gains,
    simulate_imc,
    tune_imc,
)
from planning.control.imc_analysis import forecast_error_response, tolerated_lead_times
from planning.control.imc_simulation import run_daily, run_transfer_functions

E = Imc(lead_time=10, forecast_horizon=20, lambda_f=5, lambda_d=5)
R = Imc(lead_time=40, forecast_horizon=50, lambda_d=1, revisions=[(20, 4), (30, 3), (40, 2)])
CASE_E = ImcCase.step(E, 1000, 0)
CASE_R = ImcCase.step(R, [1100, 950, 1040, 1020], 1000)
PRINTED = ImcCost(first_day=50)


def extreme(values, pick, days=None):
    values = np.ravel(values)
    index = pick(values)
    return values[index], index if days is None else days[index]


@pytest.mark.parametrize(
    ("lambda_d", "stock", "starts"),
    [(5, (13.5180, 0.1976), (3.3717, 0.3046)), (1, (14.5682, 0.4858), (12.0043, 1.1498))],
)
def test_peak_gains(lambda_d, stock, starts):
    peaks = peak_gains(replace(E, lambda_d=lambda_d))
    assert [(peak.gain, peak.frequency) for peak in peaks] == [
        approx(stock, rel=1e-3),
        approx(starts, rel=1e-3),
    ]


def test_forecast_error_passes_in_a_band_only():
    for gains, peak in zip(forecast_error_gains(E, [1e-4, 1e3]), peak_gains(E), strict=True):
        assert (gains < 0.01 * peak.gain).all()


def test_faster_feedback_raises_the_gain_of_starts_at_high_frequencies_only():
    omega = np.linspace(0.01, 5, 50_000)
    fast = replace(E, lambda_d=1)
    raised = forecast_error_gains(fast, omega)[1] > forecast_error_gains(E, omega)[1]
    assert omega[~raised].max() == approx(0.2945, abs=1e-3)
    assert forecast_error_gains(E, 0.1)[1] == approx(0.97377, abs=1e-4)
    assert forecast_error_gains(fast, 0.1)[1] == approx(0.33923, abs=1e-4)


def test_a_lead_without_a_filter_has_no_peak():
    stock, starts = peak_gains(replace(E, lambda_d=0))
    assert math.isfinite(stock.gain) and starts.gain == math.inf


def test_case_e_in_continuous_time():
    days = np.arange(10_001) / 100
    stock, starts = (1000 * path for path in forecast_error_response(E, days))
    assert extreme(stock, np.argmax, days) == approx((9279.5, 31.23), rel=2e-3)
    assert extreme(starts, np.argmax, days) == approx((1135.3, 20), rel=2e-3)
    assert extreme(starts, np.argmin, days) == approx((-1004.8, 25.14), rel=2e-3)


def test_case_e_day_by_day():
    run = simulate_imc(E, CASE_E)
    assert np.flatnonzero(run.starts)[0] == 10
    assert run.starts[0, 10] == approx(329.680, abs=1e-2)
    assert extreme(run.stock, np.argmax) == approx((10068.759, 32), abs=1e-2)
    assert extreme(run.starts, np.argmin) == approx((-1136.798, 25), abs=1e-2)
    assert np.ravel(PRINTED.sums(run)) == approx([2.1732994e6, 1.9815414e6], rel=1e-5)


def test_case_r_day_by_day():
    run = simulate_imc(R, CASE_R)
    assert np.flatnonzero(run.starts)[0] == 10
    assert extreme(run.starts, np.argmax) == approx((1913.993, 30), abs=1e-2)
    assert extreme(run.stock, np.argmin) == approx((-1383.240, 70), abs=1e-2)
    assert extreme(run.stock, np.argmax) == approx((1208.971, 80), abs=1e-2)
    assert np.ravel(PRINTED.sums(run)) == approx([3.7085758e7, 2.4446466e6], rel=1e-5)


def test_an_exact_forecast():
    exact = ImcCase.step(E, 1000, 1000)
    assert simulate_imc(replace(E, lambda_f=0), exact).stock == approx(0, abs=1e-9)
    smooth = replace(E, lambda_f=3)
    assert extreme(simulate_imc(smooth, exact).stock, np.argmin) == approx((-790.791, 23), abs=1e-2)
    days = np.arange(6_000) / 100
    stock = 1000 * forecast_error_response(smooth, days, comes_true=True)[0]
    assert extreme(stock, np.argmin, days) == approx((-1103.64, 23), rel=2e-3)


def test_demand_that_was_not_forecast():
    imc = Imc(lead_time=10, forecast_horizon=0, lambda_d=3)
    run = simulate_imc(imc, ImcCase.step(imc, 0, 1000, days=200))
    assert extreme(run.stock, np.argmin) == approx((-11000, 11), abs=1e-2)
    assert extreme(run.starts, np.argmax) == approx((3214.597, 3), abs=1e-2)
    assert run.stock[0, -1] == approx(0, abs=1e-2)


def test_a_step_in_the_target():
    imc = replace(E, lambda_r=9)
    run = simulate_imc(imc, replace(ImcCase.step(imc, 0, 0), stock=4, target=5))
    assert run.stock[0, 19] - 4 == approx(0.632121, abs=1e-6)


def test_what_a_limit_cuts_off_is_made_up_for():
    run = simulate_imc(E, replace(ImcCase.step(E, 1000, 0, days=300), min_starts=-200))
    assert run.starts.min() == -200
    assert run.stock[0, -1] == approx(0, abs=1e-6)


@st.composite
def controllers(draw, lowest=0.0):
    lambdas = st.floats(lowest, 30)
    horizon = draw(st.integers(1, 25))
    days = sorted(draw(st.sets(st.integers(1, horizon), max_size=3)))
    return Imc(
        lead_time=draw(st.integers(0, 25)),
        forecast_horizon=horizon,
        **{name: draw(lambdas) for name in ("lambda_f", "lambda_d", "lambda_r")},
        order_f=draw(st.integers(2, 5)),
        order_d=draw(st.integers(3, 6)),
        order_r=draw(st.integers(1, 3)),
        revisions=[(day, draw(lambdas)) for day in days],
    )


@given(controllers(), st.integers(0, 99))
def test_transfer_functions_agree_with_the_daily_loop(imc, seed):
    generator = np.random.default_rng(seed)
    changes = generator.normal(size=(len(imc.feedforwards), 2, 90))
    case = ImcCase(demand=generator.normal(size=90), changes=changes, rate=7, stock=3, target=-2)
    daily, filtered = run_daily(imc, case), run_transfer_functions(imc, case)
    assert filtered.starts == approx(daily.starts, abs=1e-8)
    assert filtered.stock == approx(daily.stock, abs=1e-8)


@settings(max_examples=8)
@given(controllers(lowest=2.0), st.floats(0.05, 1))
def test_the_continuous_gain_is_the_transform_of_the_continuous_response(imc, omega):
    count = len(imc.feedforwards)
    shares = np.arange(1, count + 1) / (count * (count + 1) / 2)
    days = (np.arange(50_000) + 0.5) / 50  # midpoints, since the starts jump on whole days
    starts = forecast_error_response(imc, days, shares=shares)[1]
    transform = omega * (starts * np.exp(-1j * omega * days)).sum() / 50
    assert abs(transform) == approx(forecast_error_gains(imc, omega, shares=shares)[1], abs=2e-3)


@pytest.mark.parametrize("lambda_d", [1, 3, 5])
@pytest.mark.parametrize("true", [9, 11])
def test_one_day_of_error_in_the_lead_time_is_unstable(lambda_d, true):
    imc = replace(E, lambda_d=lambda_d)
    with pytest.raises(InputError, match=rf"unstable when the lead time is {true}.*raise lambda_d"):
        simulate_imc(imc, replace(CASE_E, true_lead_time=true))


def test_slower_feedback_tolerates_a_wrong_lead_time():
    assert tolerated_lead_times(replace(E, lambda_d=8)) == (8, 12)
    assert tolerated_lead_times(replace(E, order_d=4)) == (9, 12)


@pytest.mark.parametrize(("lambda_d", "true"), [(5, 11), (3, 8), (8, 12), (8, 8)])
def test_the_largest_pole_is_the_growth_of_the_simulated_loop(lambda_d, true):
    imc = replace(E, lambda_d=lambda_d)
    case = replace(ImcCase.step(imc, 1, 0, days=1200), true_lead_time=true)
    starts = np.abs(run_daily(imc, case).starts[0])
    growth = (starts[600:700].max() / starts[300:400].max()) ** (1 / 300)
    assert growth == approx(largest_pole(imc, true), rel=2e-3)


def test_monte_carlo_meets_the_exact_expected_cost():
    errors = np.array([200, 150, 100, 50])
    cost = ImcCost(starts_weight=10)
    units = [cost(R, ImcCase.step(R, unit, 0)) for unit in np.eye(4)]
    exact = cost(R, ImcCase.step(R, [1000] * 4, 1000)) + errors**2 / 3 @ units
    case = ImcCase.step(R, [1000] * 4, 1000, errors=errors, replications=2000)
    costs = cost.by_run(simulate_imc(R, case))
    assert costs.mean() == approx(exact, abs=4 * costs.std() / math.sqrt(len(costs)))


def test_a_history_with_perfect_forecasts_needs_no_stock():
    demand = np.random.default_rng(0).uniform(50, 150, 60)
    imc = replace(E, lambda_f=0)
    assert simulate_imc(imc, ImcCase.history(imc, demand, demand)).stock == approx(0, abs=1e-9)
    surprised = simulate_imc(imc, ImcCase.history(imc, demand))
    assert surprised.starts.min() == 0 and surprised.stock.min() < -100


@pytest.mark.parametrize(
    ("weight", "lambdas", "cost"),
    [(100, (13.751, 9.054), 5.311657e7), (1, (5.943, 6.135), 2.171757e6)],
)
def test_the_optimum_of_the_cost(weight, lambdas, cost):
    from scipy.optimize import minimize

    score = replace(PRINTED, starts_weight=weight)
    best = minimize(
        lambda x: math.log(score(E.with_lambdas(x), CASE_E)), [8, 8], method="Nelder-Mead"
    )
    assert best.x == approx(lambdas, abs=0.01)
    assert math.exp(best.fun) == approx(cost, rel=1e-4)


def test_fdsa():
    tuning = tune_imc(E.with_lambdas([8, 8]), CASE_E, cost=PRINTED, method="fdsa")
    assert tuning.path[-1] == approx([13.392, 8.907], abs=0.01)
    assert tuning.evaluations == 400


@pytest.mark.parametrize("seeds", [3, pytest.param(50, marks=pytest.mark.slow)])
def test_spsa_comes_close_to_the_optimum(seeds):
    first = E.with_lambdas([8, 8])
    tunings = [tune_imc(first, CASE_E, cost=PRINTED, seed=seed) for seed in range(seeds)]
    assert max(tuning.costs[-1] for tuning in tunings) < 1.05 * 5.311657e7
    assert tunings[0].evaluations == 200


def test_tuning_under_a_wrong_lead_time_stays_stable():
    case = replace(CASE_E, true_lead_time=12)
    cost = ImcCost(starts_weight=0)
    tuning = tune_imc(replace(E, lambda_d=12), case, cost=cost, iterations=15, gain=100)
    assert tuning.cost < tuning.costs[0]
    assert all(largest_pole(E.with_lambdas(point), 12) < 1 for point in tuning.path)


@pytest.mark.parametrize(
    ("tuning", "message"),
    [
        ({"lambda_d": -1}, "unstable"),
        ({"lambda_f": math.nan}, "lambda_f is nan"),
        ({"order_d": 2}, "order_d is 2"),
        ({"lead_time": 1e9}, "lead time"),
        ({"revisions": [(30, 1)]}, "no later than the forecast horizon"),
        ({"revisions": [(5, 1), (5, 1)]}, "a day after 5"),
    ],
)
def test_bad_tunings_are_refused(tuning, message):
    with pytest.raises(InputError, match=message):
        Imc(**tuning)


def test_a_case_must_suit_its_controller():
    with pytest.raises(InputError, match="forecasts has 1 values: give 4"):
        ImcCase.step(R, 1000, 0)
    with pytest.raises(InputError, match="the case has 1 forecasts and the controller 4"):
        simulate_imc(R, CASE_E)
