"""Demand of 130 in the last week and after it, against a limit of 100 lots a week."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq
from scipy.stats import norm

from planning import Costs, Forecast, PlanningProblem
from planning.feedback.context import policy_context
from planning.feedback.linearised import LinearisedFab, Response
from planning.feedback.loop import Loop
from planning.feedback.rule_search import RuleProblem, search_rule
from planning.feedback.terminal_condition import least_surplus
from planning.feedback.tuning import tune_safety
from planning.policies import mrp
from tests.planning.delay_line import DelayLine, delay_fab

FORECAST = Forecast({"A": [80, 80, 80, 80, 130]}, std=15)


def context_for(forecast=FORECAST, **options):
    fab = delay_fab(1)
    problem = PlanningProblem(fab, forecast, costs=Costs(backlog=48), max_release=100, **options)
    return policy_context(problem, DelayLine(fab, 1), None, 1, 20)


def beyond_safety_stock(loop, safety):
    """The last week's mean z less S, and three standard errors of a mean over 100 runs."""
    context = loop.context
    nominal = np.minimum(FORECAST.mean, 100)
    fab = LinearisedFab(context, Response(context, nominal), nominal, 5, 400)
    trials = loop.run(fab, safety)[1]
    surplus = (trials.position + trials.orders)[:, -1, 0] - 130 * 8 / 7
    noise = np.hypot(surplus.std(), 15)
    z = brentq(lambda z: noise * (norm.pdf(z) - z * norm.sf(z)) - 0.05 * 130, -3, 3)
    return surplus.mean() - max(z, 0) * noise, 3 * surplus.std() / 10


def test_mrp_builds_ahead_for_the_terminal_condition():
    loop = Loop(context_for(), "mrp", mrp)
    tuning = tune_safety(loop, 34)
    beyond, error = beyond_safety_stock(replace(loop, margin=tuning.margin), tuning.safety)
    assert beyond == approx(0, abs=error)


def test_the_rule_keeps_its_feedback_when_the_terminal_weeks_are_at_capacity():
    context = context_for()
    plan = context.space.plans(context.space.needed[None])[0]
    rule = search_rule(context, RuleProblem(fill_rate=0.95), plan).rule
    assert rule.gain.min() > 0.5
    beyond, error = beyond_safety_stock(Loop(context, "replan", rule), np.zeros(1))
    assert beyond == approx(0, abs=error)


@settings(max_examples=10)
@given(st.lists(st.integers(40, 160), min_size=2, max_size=6), st.integers(-20, 20))
def test_the_least_surplus_is_just_enough_at_full_capacity(demand, margin):
    context = context_for(Forecast({"A": demand}))
    least, need = least_surplus(context, margin)[:, 0], context.need[:, 0]
    for week in range(len(demand)):
        assert least[week] + (100 - need[week + 1 :]).sum() == approx(margin)


@pytest.mark.parametrize("margin", [0, 50])
def test_an_open_end_asks_for_nothing(margin):
    assert np.isneginf(least_surplus(context_for(open_end=True), margin)).all()
