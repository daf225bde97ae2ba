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
from planning.feedback.loop import Loop, Trials
from planning.feedback.rule import FixedPlan, carry_over
from planning.feedback.rule_search import RuleProblem, _Search, search_rule
from planning.search.context import Stream
from tests.planning.delay_line import DelayLine, delay_fab


def context_for(forecast, days=7, capacity=400, **options):
    fab = delay_fab(days, forecast.products, capacity)
    return policy_context(
        PlanningProblem(fab, forecast, **options), DelayLine(fab, days), None, 1, 20
    )


def rule_for(context, **options):
    plan = context.space.plans((context.space.needed + context.space.scale)[None])[0]
    goal = RuleProblem(fill_rate=context.problem.fill_rate)
    return search_rule(context, goal, plan, **options).rule


def safety_stocks(context, rule):
    """The net stock to expect once each week's lots are out."""
    return (rule.position[:-1] + rule.plan - context.pipeline - context.need)[:, 0]


def simulate(context, policy, count):
    runs = Loop(context, "", policy).simulate(0 * context.noise, Stream.SCORING, count)
    return Trials.joined(trials for _, trials in runs)


def test_on_a_fixed_lead_time_it_is_the_textbook_base_stock_policy():
    # Two weeks of noise lie between a release and the demand that it serves, however late it is.
    forecast, deviation = Forecast({"A": [100] * 12}, std=10), 10 * np.sqrt(2)
    z = brentq(lambda z: deviation * (norm.pdf(z) - z * norm.sf(z)) - 2 * 12 / 11, 0, 3)
    context = context_for(forecast, fill_rate=0.98, stock=40)
    rule = rule_for(context)
    assert rule.gain.min() > 0.8
    assert safety_stocks(context, rule)[2:-2].mean() == approx(z * deviation, abs=1)


def test_a_backlog_cost_gives_the_newsvendor_fractile():
    # Deliveries are daily, so that a backlog is seen at every instant.
    forecast = Forecast({"A": [140] * 8}, std=4, deliveries_per_week=7)
    context = context_for(forecast, fill_rate=0, costs=Costs(stock=10, backlog=90), stock=15)
    rule = rule_for(context)
    fab = LinearisedFab(context, Response(context, rule.plan), rule.plan, 5, 2_000)
    outcomes = Loop(context, "", rule).run(fab, np.zeros(1))[0]
    late = (15 + (outcomes.output - outcomes.mean_demand).cumsum(1))[:, 2:6] < 0
    # The week's end is furthest from the last correction, so it is short more often than 10%.
    assert 0.1 < late.mean() < 0.16


def test_a_change_cost_damps_the_feedback():
    forecast = Forecast({"A": [100] * 8}, std=10)
    rule = rule_for(context_for(forecast, costs=Costs(change=300), stock=10), rounds=2)
    assert rule.gain.max() < 0.4


def test_the_rule_builds_ahead_of_a_week_above_capacity():
    forecast = Forecast({"A": [60, 60, 60, 60, 160, 60, 60]}, std=2)
    context = context_for(forecast, max_release=100, fill_rate=0.995, stock=5)
    stocks = simulate(context, rule_for(context), 20).orders.mean(0)[
        :4, 0
    ].cumsum() - 60 * np.arange(4)
    # The peak needs 60 lots more than its own week gives: 40 from the week before, 20 from two.
    assert stocks[:3] - stocks[0] == approx([0, 20, 60], abs=5)


def test_the_carry_over_is_the_regression_of_later_demand_on_the_last_error():
    forecast = Forecast({"A": [400] * 6}, std=10, ar=0.6, deliveries_per_week=2)
    errors = forecast.sample(seed=0, replications=20_000)[..., 0] - 200
    slope = np.polyfit(errors[:, 5], errors[:, 6:10].sum(1), 1)[0]
    assert carry_over(context_for(forecast)) == approx([slope], abs=0.06)


@settings(max_examples=6)
@given(st.integers(1, 16), st.integers(1, 3), st.booleans(), st.booleans(), st.integers(0, 99))
def test_the_gradients_match_differences(days, deliveries, open_end, each, seed):
    generator = np.random.default_rng(seed)
    demand = {name: generator.uniform(20, 70, 5) for name in "AB"}
    forecast = Forecast(demand, std=6, ar=0.4, deliveries_per_week=deliveries)
    costs = Costs(wip=5, stock={"A": 9, "B": [1, 2, 3, 4, 5]}, backlog=7, change=20)
    options = {"open_end": open_end, "each_product": each, "costs": costs}
    context = context_for(forecast, days, max_release=100, **options)
    plan = forecast.mean + generator.normal(size=(5, 2))
    search = _Search(context, RuleProblem(fill_rate=0.9, counted=1.0 * (plan > 30)), 3)
    search.fab = LinearisedFab(context, Response(context, plan), plan, seed, context.paths)
    start = replace(search.first_rule(plan), wip_weight=np.array([0.2, 0.3]))
    rule = replace(search.centred(start)[0], gain=search.shares * [0.3, 0.6])
    search.prepare(rule)
    direction = generator.normal(size=(7, 2))

    def moved(step):
        gain, weight = step * direction[5:] / 10
        shifted = rule.shifted(step * direction[:5])
        gain = rule.gain + search.shares * gain
        return search.lagrangian(replace(shifted, gain=gain, wip_weight=rule.wip_weight + weight))

    slopes = moved(0)[1] * np.array([1] * 5 + [0.1] * 2)[:, None]
    difference = (moved(1e-3)[0] - moved(-1e-3)[0]) / 2e-3
    assert np.vdot(slopes, direction) == approx(
        difference, abs=0.005 * np.linalg.norm(slopes) + 0.01
    )


def test_the_linearised_metamodel_foresees_the_simulator_run_by_run():
    forecast = Forecast({"A": [70, 90, 60, 80, 70, 70]}, std=8, ar=0.5)
    context = context_for(forecast, days=10, stock=10)
    rule = rule_for(context, rounds=1)
    nominal, seed = forecast.mean, context.seed(Stream.SCORING)
    fab = LinearisedFab(context, Response(context, nominal), nominal, seed, 30)
    foreseen, simulated = (
        Loop(context, "", rule).run(fab, np.zeros(1))[1],
        simulate(context, rule, 30),
    )
    assert foreseen.orders == approx(simulated.orders, abs=1)
    assert foreseen.short == approx(simulated.short, abs=2)


@pytest.mark.parametrize("release", ["even", "poisson"])
def test_without_gain_it_is_the_fixed_plan(release):
    forecast = Forecast({"A": [30, 50, 40], "B": [20, 10, 30]}, std=4)
    context = context_for(forecast, days=2, release=release, open_end=True)
    lots = np.array([[33.0, 21], [48, 12], [41, 30]])
    rule = _Search(context, RuleProblem(fill_rate=0.9), 1).first_rule(lots)
    whole = simulate(context, FixedPlan(lots), 5)
    for policy in (rule, lambda now: lots[now.week]):
        weekly = simulate(context, policy, 5)
        assert (whole.cost == weekly.cost).all() and (whole.short == weekly.short).all()


def test_a_product_is_not_crowded_out_of_the_closing_weeks_to_save_wip():
    forecast = Forecast({"A": [45] * 10, "B": [45] * 10}, std=3)
    costs = Costs(wip={"A": 1, "B": 100})
    context = context_for(forecast, days=23, max_release=100, costs=costs, stock={"A": 5, "B": 5})
    releases = simulate(context, rule_for(context), 20).orders.mean(0)
    assert releases[-4:].mean(0) == approx([45, 45], abs=3)
    assert np.abs(np.diff(releases[1:], axis=0)).max() < 10
