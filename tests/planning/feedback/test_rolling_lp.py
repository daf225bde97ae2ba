import numpy as np
import pytest

from planning import Forecast, PlanningProblem, compare_policies
from planning.feedback.context import policy_context
from planning.feedback.loop import Loop
from planning.feedback.rolling_lp import RollingLp
from planning.policies import mrp
from tests.planning.delay_line import DelayLine, delay_fab


def orders(demand, policy, std=0, **options):
    """Three replications on a line that takes a week, with 10 lots of safety stock."""
    fab = delay_fab(7)
    problem = PlanningProblem(fab, Forecast({"A": demand}, std=std), stock=10, **options)
    context = policy_context(problem, DelayLine(fab, 7), None, 1)
    runs = Loop(context, "test", policy(context)).simulate(np.array([10.0]), 0, 3)
    return np.concatenate([trials.orders[..., 0] for _, trials in runs])


def test_without_a_limit_it_orders_up_to_the_same_level_as_mrp():
    demand = [42, 56, 49, 63, 56]
    found = orders(demand, RollingLp, std=6)
    assert found.std(0)[1:].all()
    assert found == pytest.approx(orders(demand, lambda context: mrp, std=6), abs=1)


def test_it_builds_ahead_of_a_peak_that_mrp_misses():
    demand, options = [42, 42, 42, 90, 42], {"max_release": 60}
    assert orders(demand, RollingLp, **options)[0] == pytest.approx([54, 60, 60, 42, 42], abs=1)
    assert orders(demand, lambda context: mrp, **options)[0, :2] == pytest.approx(42, abs=1)


@pytest.mark.slow
def test_compare_tunes_it_to_the_target():
    fab, forecast = delay_fab(10), Forecast({"A": [40, 50, 60, 50]}, std=6)
    problem = PlanningProblem(fab, forecast, stock=25)
    result = compare_policies(problem, DelayLine(fab, 10), policies=["lp"], replications=40, jobs=1)
    found = result.policies["lp"]
    assert found.fill_rate == pytest.approx(0.95, abs=2.2 * found.fill_rate_halfwidth)
