import dataclasses

import numpy as np
import pytest
from pytest import approx

from fabsim import InputError, Plan, Start
from fabsim.estimates import Estimate, estimate
from planning import Forecast, PlanningProblem, compare, compare_policies, evaluate
from planning.feedback.comparison import DEFAULT_POLICIES
from planning.feedback.context import policy_context
from planning.feedback.loop import Loop
from planning.feedback.scoring import score, verdict
from planning.feedback.tuning import tune_safety
from planning.policies import mrp
from planning.problem.accounting import Accounts
from planning.search.safety_stock import SafetyLevel
from tests.planning.delay_line import DelayLine, delay_fab

FORECAST = Forecast({"A": [40, 50, 45, 55]}, std=6, ar=0.5)


def run(forecast=FORECAST, *, days=2, policies=(), replications=20, **options):
    fab = delay_fab(days, forecast.products)
    sampler = DelayLine(fab, days)
    return compare(
        fab, forecast, sampler, policies=policies, replications=replications, jobs=1, **options
    )


@pytest.mark.slow
def test_every_policy_meets_the_target_with_two_products_and_a_long_lead_time():
    forecast = Forecast({"A": [30, 35, 40, 45, 40, 35, 30], "B": [20] * 7}, std=4, ar=0.5)
    result = run(
        forecast, days=17, policies=DEFAULT_POLICIES, replications=200, stock={"A": 25, "B": 9}
    )
    for policy in result.policies.values():
        assert policy.reached
        # Tuning has fewer replications than scoring, so this is three standard errors of both.
        assert policy.fill_rate == approx(0.95, abs=2.4 * policy.fill_rate_halfwidth)
    assert result.lead_weeks == approx({"A": 17 / 7, "B": 17 / 7})
    saving = result.difference("replan", "fixed")
    assert saving.cost_at_target + saving.cost_at_target_halfwidth < 0


def test_policies_share_their_random_numbers():
    result = run(policies=["mrp"], own={"twin": lambda now: mrp(now)}, release="poisson")
    assert not any(dataclasses.astuple(result.difference("twin", "mrp")))
    assert (result.cheapest, result.ties) == ("mrp", ("twin",))
    assert result.policies["twin"].mean_cost_halfwidth > 0


def test_no_policy_sees_future_demand(monkeypatch):
    """Raise all demand from week 3 on: nothing that a policy gets before then may change."""
    draw = Accounts.demand

    def observed(extra):
        def demand(self, **streams):
            lots = draw(self, **streams)
            lots[:, :, 2:] += extra
            return lots

        def spy(now):
            values = [getattr(now, field.name) for field in dataclasses.fields(now)]
            arrays = [value for value in values if isinstance(value, np.ndarray)]
            whole = [array if array.base is None else array.base for array in arrays]
            seen.append((now.week, np.concatenate([array.ravel() for array in whole]).tolist()))
            return now.need[0] - now.surplus

        seen = []
        monkeypatch.setattr(Accounts, "demand", demand)
        run(own={"spy": spy}, replications=4)
        return seen[: 4 * 4]  # the first trial of the tuning, before the fill rate has any say

    for (week, usual), (_, raised) in zip(observed(0), observed(30), strict=True):
        assert (usual == raised) == (week <= 2)


def test_tuning_and_scoring_meet_different_demand():
    futures = []

    def spy(now):
        if now.week == 3:
            futures.append(tuple(now.past_demand.ravel()))
        return mrp(now)

    run(Forecast({"A": [60] * 4, "B": [60] * 4}, std=20), own={"spy": spy}, replications=10)
    assert not set(futures[-10:]) & set(futures[:-10])


def test_bullwhip_is_the_variance_of_releases_over_that_of_demand():
    own = {
        "level": lambda now: 50,
        "double": lambda now: 50 + 2 * now.error if now.week else 50,
    }
    forecast = Forecast({"A": [50] * 6}, std=5)
    result = run(forecast, own=own, replications=300, open_end=True)
    double = result.policies["double"]
    assert result.policies["level"].bullwhip == 0
    assert double.bullwhip == approx(4 * 5 / 6, abs=2 * double.bullwhip_halfwidth)
    assert result.difference("double", "level").bullwhip == approx(double.bullwhip)


def test_a_policy_that_cannot_reach_the_target_is_said_to():
    result = run(policies=["mrp", "replan"], max_release=40)
    for policy in result.policies.values():
        assert not policy.reached and "cannot reach 95%" in policy.note
    assert result.cheapest is None


def test_a_cheap_policy_that_misses_the_target_is_not_the_cheapest():
    result = run(policies=["mrp"], own={"idle": lambda now: {"A": 0}}, open_end=True)
    assert result.policies["idle"].mean_cost < result.policies["mrp"].mean_cost
    assert result.cheapest == "mrp"


@pytest.mark.parametrize("open_end", [True, False])
def test_the_end_of_the_horizon_is_the_same_for_all(open_end):
    forecast = Forecast({"A": [40] * 6}, std=2)
    own = {"quitter": lambda now: mrp(now) * (now.week < 4), "stayer": mrp}
    plan = Plan({"A": [40, 40, 40, 40, 0, 0]})
    result = run(
        forecast, days=14, policies=["fixed", "replan"], own=own, plan=plan, open_end=open_end
    )
    for policy in result.policies.values():
        # Four standard errors of a mean over 20 replications of two weeks' demand.
        expected = 0 if open_end else approx(80, abs=4 * 2 * np.sqrt(2 / 20) + abs(policy.safety))
        assert policy.releases[1, 4:].sum() == expected


def test_products_without_a_forecast_are_left_to_the_fab():
    fab = delay_fab(2, ("A", "B"))
    forecast = Forecast({"B": [30] * 3}, std=3)
    result = compare(fab, forecast, policies=["mrp"], replications=30, jobs=1)
    assert result.method == "des" and result.policies["mrp"].reached


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policies": ["mpr"]}, "no built-in policy 'mpr'; did you mean"),
        ({"policies": "mrp"}, "a list of names"),
        ({}, "number of policies is 0"),
        ({"own": {"mrp": mrp}}, "not built in"),
        ({"own": {"x": 5}}, "give a function"),
        ({"own": {"x": lambda now: None}}, "policy 'x' gave None in week 1"),
        ({"own": {"x": lambda now: [1, 2]}}, "for each of the 1 products"),
        ({"own": {"x": lambda now: {"a": 1}}}, "did you mean 'A'"),
        ({"own": {"x": lambda now: 1 / now.week}}, r"ZeroDivisionError.*test_comparison.py, line"),
        ({"policies": ["mrp"], "replications": 0}, "replications is 0"),
        ({"policies": ["mrp"], "fill_rate": 95}, "fill rate is 95"),
        ({"policies": ["fixed"], "plan": Plan({"A": [1]})}, "give both the same weeks"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "loads",
    [[0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9], [0.6, 0.75, 0.9, 1.1, 0.85, 0.7, 0.55, 0.7]],
    ids=["scenario 1", "scenario 3"],
)
def test_replanning_saves_a_fifth_and_no_policy_beats_it(nine_station, nine_station_model, loads):
    forecast = Forecast({"A": 126 * np.array(loads)}, std=8.5, ar=0.5, arch=0.2, garch=0.4)
    result = compare(
        nine_station,
        forecast,
        nine_station_model,
        release="poisson",
        open_end=True,
        start=Start(warm_up=0.8),
        max_release=120,
    )
    assert result.difference("replan", "fixed").cost_at_target_share <= -0.2
    assert result.rivals == tuple(result.policies)
    assert "replan" in (result.cheapest, *result.ties)


@pytest.mark.parametrize(
    ("filled", "reached", "resolved"),
    [
        (Estimate(0.92, 0.03), False, False),
        (Estimate(0.92, 0.005), False, True),
        (Estimate(0.955, 0.03), True, False),
        (Estimate(0.946, 0.005), True, True),
    ],
)
def test_a_fill_rate_is_on_target_only_if_it_is_seen_to_be(filled, reached, resolved):
    found = verdict(filled, SafetyLevel(0, True, filled.halfwidth, slope=0.1), 0.95)
    assert found[:2] == (reached, resolved)
    assert ("cannot tell" in found[2]) == (not resolved)


def test_the_metamodel_narrows_the_intervals_and_a_wrong_one_does_not_bias_them():
    forecast, fab = Forecast({"A": [40] * 6}, std=8), delay_fab(9)
    own = {"level": lambda now: 44}
    options = {"policies": [], "own": own, "open_end": True, "stock": 5, "jobs": 1}
    truth = evaluate(
        DelayLine(fab, 9),
        Plan({"A": [44] * 5 + [0]}),
        forecast,
        stock=5,
        start=Start(warm_up=0.2),
        replications=4_000,
    )
    level = compare(fab, forecast, DelayLine(fab, 8), replications=24, **options).policies["level"]
    plain = estimate(level.samples.fill_rate.values)
    assert level.fill_rate_halfwidth < plain.halfwidth / 2
    error = np.hypot(level.fill_rate_halfwidth, truth.fill_rate_halfwidth)
    assert level.fill_rate == approx(truth.fill_rate, abs=1.5 * error)


def test_the_cost_at_the_target_does_not_depend_on_where_tuning_ends():
    problem = PlanningProblem(delay_fab(2), Forecast({"A": [50] * 6}, std=10))
    loop = Loop(policy_context(problem, DelayLine(problem.fab, 2), None, 1), "mrp", mrp)
    tuning = tune_safety(loop, 30)
    less, more = (
        score(loop, dataclasses.replace(tuning, safety=tuning.safety + lots), 60, "")
        for lots in (-0.5, 0.5)
    )
    assert more.mean_cost > less.mean_cost and more.fill_rate > less.fill_rate
    assert abs(more.cost_at_target - less.cost_at_target) < 0.3 * (more.mean_cost - less.mean_cost)


def test_each_product_gets_its_own_safety_stock():
    forecast = Forecast({"A": [60] * 4, "B": [15] * 4}, std={"A": 2, "B": 5})
    problem = PlanningProblem(delay_fab(2, "AB"), forecast, each_product=True)
    model = DelayLine(problem.fab, 2)
    policy = compare_policies(problem, model, policies=["mrp"], replications=40).policies["mrp"]
    for product in policy.evaluation.products.values():
        assert product.fill_rate == approx(0.95, abs=0.02)


def test_frozen_weeks_hide_the_latest_demand_and_cost_safety_stock():
    problem = PlanningProblem(delay_fab(2), Forecast({"A": [50] * 8}, std=10), stock=30)
    options = {"policies": ["fixed", "mrp"], "plan": Plan({"A": [50] * 8}), "replications": 20}
    free, frozen = (
        compare_policies(problem, DelayLine(problem.fab, 2), frozen=weeks, **options).policies[
            "mrp"
        ]
        for weeks in (0, 3)
    )
    assert frozen.releases[:, :3] == approx(50)
    assert frozen.releases[0, 3] == frozen.releases[2, 3] and frozen.safety > 1.5 * free.safety
