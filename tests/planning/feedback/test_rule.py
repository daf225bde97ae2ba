import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq
from scipy.stats import norm

from planning import Costs, Forecast, PlanningProblem
from planning.feedback.context import policy_context
from planning.feedback.loop import FixedPlan, Loop
from planning.feedback.rule import calibrate
from planning.feedback.surrogate import Surrogate, carry_over
from planning.search.context import Stream
from tests.planning.delay_line import DelayLine, delay_fab


def setting_for(forecast, days=7, capacity=400, **options):
    fab = delay_fab(days, forecast.products, capacity)
    return policy_context(PlanningProblem(fab, forecast, **options), DelayLine(fab, days), None, 1)


def test_the_levels_are_the_textbook_safety_stock():
    # Two weeks of noise lie between a release and the demand that it serves, however late it is.
    forecast, deviation = Forecast({"A": [100] * 20}, std=10), 10 * np.sqrt(2)
    z = brentq(lambda z: deviation * (norm.pdf(z) - z * norm.sf(z)) - 2 * 20 / 19, 0, 3)
    rule = calibrate(setting_for(forecast, fill_rate=0.98, stock=40))
    assert rule.fill_rate == approx(0.98, abs=5e-4)
    assert rule.levels[3:-2].mean() == approx(z * deviation, abs=0.6)
    assert rule.levels[3:-2].std() < 1


def test_the_rule_builds_ahead_of_a_week_above_capacity():
    forecast = Forecast({"A": [60, 60, 60, 60, 160, 60, 60]}, std=2)
    rule = calibrate(setting_for(forecast, max_release=100, fill_rate=0.995, stock=5))
    # The peak needs 60 lots more than its own week gives: 40 from the week before, 20 from two.
    assert (rule.levels[:3, 0] - rule.levels[0]) == approx([0, 20, 60], abs=5)


def test_the_carry_over_is_the_regression_of_later_demand_on_the_last_error():
    forecast = Forecast({"A": [400] * 6}, std=10, ar=0.6, deliveries_per_week=2)
    errors = forecast.sample(seed=0, replications=20_000)[..., 0] - 200
    slope = np.polyfit(errors[:, 5], errors[:, 6:10].sum(1), 1)[0]
    assert carry_over(setting_for(forecast)) == approx([slope], abs=0.06)


@settings(max_examples=10)
@given(st.integers(1, 16), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_the_gradients_match_differences(days, deliveries, open_end, seed):
    generator = np.random.default_rng(seed)
    demand = {name: generator.uniform(20, 70, 5) for name in "AB"}
    forecast = Forecast(demand, std=6, ar=0.4, deliveries_per_week=deliveries)
    costs = Costs(wip=5, stock={"A": 9, "B": [1, 2, 3, 4, 5]})
    setting = setting_for(forecast, days, max_release=100, open_end=open_end, costs=costs)
    surrogate = Surrogate(setting, forecast.mean)
    levels, direction = generator.normal(size=(2, 5, 2))
    score, up, down = (surrogate.score(5 * levels + h * direction) for h in (0, 1e-5, -1e-5))
    for key, floor in (("cost", 0.05), ("unfilled", 2e-6)):
        slope = np.vdot(getattr(score, f"{key}_slope"), direction)
        difference = (getattr(up, key) - getattr(down, key)) / 2e-5
        assert slope == approx(difference, rel=5e-3, abs=floor)


def test_the_surrogate_foresees_the_simulator():
    forecast = Forecast({"A": [70, 90, 60, 80, 70, 70]}, std=8, ar=0.5)
    setting = setting_for(forecast, days=10, stock=10)
    rule = calibrate(setting)
    chunks = Loop(setting, "replan", rule).run(np.zeros(1), Stream.SCORING, 400)
    filled = np.concatenate([trials.outcomes.fill_rate[:, 0] for trials in chunks])
    assert filled.mean() == approx(rule.fill_rate, abs=4 * filled.std() / 20)


@pytest.mark.parametrize("release", ["even", "poisson"])
def test_a_plan_run_week_by_week_equals_the_plan_run_in_one_piece(release):
    forecast = Forecast({"A": [30, 50, 40], "B": [20, 10, 30]}, std=4)
    setting = setting_for(forecast, days=2, release=release, open_end=True)
    lots = np.array([[33.0, 21], [48, 12], [41, 30]])
    whole, weekly = (
        next(Loop(setting, "", policy).run(np.zeros(2), Stream.SCORING, 5)).outcomes
        for policy in (FixedPlan(lots), lambda now: lots[now.week])
    )
    assert (whole.cost == weekly.cost).all() and (whole.wip == weekly.wip).all()


def test_a_product_is_not_crowded_out_of_the_closing_weeks_to_save_wip():
    forecast = Forecast({"A": [45] * 10, "B": [45] * 10}, std=3)
    costs = Costs(wip={"A": 1, "B": 100})
    setting = setting_for(forecast, days=23, max_release=100, costs=costs, stock={"A": 5, "B": 5})
    releases = calibrate(setting).releases
    assert releases[-4:].mean(0) == approx([45, 45], abs=3)
    assert np.abs(np.diff(releases[1:], axis=0)).max() < 10
