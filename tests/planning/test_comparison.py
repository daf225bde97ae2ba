import dataclasses

import numpy as np
import pytest
from pytest import approx

from fabsim import InputError, Plan, Start
from planning import Forecast, compare
from planning.feedback.comparison import DEFAULT_POLICIES
from planning.policies import mrp
from planning.problem.accounting import Accounts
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
        # Tuning and scoring each have this half-width, so this is over three standard errors.
        assert policy.fill_rate == approx(0.95, abs=2.2 * policy.fill_rate_halfwidth)
    assert result.lead_weeks == approx({"A": 17 / 7, "B": 17 / 7})
    saving = result.difference("replan", "fixed")
    assert saving.cost + saving.cost_halfwidth < 0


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
    assert result.policies["fixed"].reached and result.policies["replan"].reached
    assert result.difference("replan", "fixed").cost_share <= -0.2
    for name, policy in result.policies.items():
        gap = result.difference(name, "replan")
        assert gap.cost + gap.cost_halfwidth >= 0 or not policy.reached
