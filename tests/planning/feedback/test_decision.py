"""The routine from week to week, each from a new snapshot, against the policy that is scored."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from fabsim import Simulator, Start
from planning import Costs, Forecast, PlanningProblem, compare_policies, replan_week
from planning.feedback.context import policy_context
from planning.feedback.decision import decide
from planning.feedback.loop import Loop
from planning.search.context import Stream
from tests.planning.delay_line import delay_fab
from tests.planning.feedback.pipe import Pipe

FAB = delay_fab(10)
MODEL = Pipe(FAB, 10)
# The change cost makes the best gain a low one, so that lost damping would show.
COSTS = Costs(change=150)


def forecast_from(week, demand):
    return Forecast({"A": demand}, std=8, labels=[str(11 + week + n) for n in range(len(demand))])


def replay(problem, forecasts, demand, step, seed=0):
    """Each week's result and the net stock after it, with `step(problem, last result)`."""
    run = Simulator(problem.fab).begin(problem.start, seed=seed)
    stock, results, stocks = problem.stock["A"], [step(problem, None)], []
    for week, lots in enumerate(demand):
        stock += float(run.advance(results[-1].starts).good.sum()) - float(lots)
        stocks.append(stock)
        if week + 1 < len(demand):
            today = {"start": Start(wip=run.snapshot()), "stock": stock}
            results.append(
                step(replace(problem, forecast=forecasts[week + 1], **today), results[-1])
            )
    return results, np.array(stocks)


def test_the_routine_releases_what_the_scored_policy_does(tmp_path):
    means = [60, 70, 80, 70, 60, 60]
    forecasts = [forecast_from(week, means[week:]) for week in range(6)]
    problem = PlanningProblem(FAB, forecasts[0], stock=8, costs=COSTS)
    context = policy_context(problem, MODEL, None, 1)
    seed = context.seed(Stream.SCORING)
    demand = problem.accounts.demand(seed=seed, replications=1).ravel()

    def step(problem, last):
        previous = last and last.write(tmp_path / last.plan.labels[0])[0].parent
        return replan_week(problem, MODEL, previous=previous, replications=4, jobs=1)

    results = replay(problem, forecasts, demand, step, seed)[0]
    assert [result.basis for result in results] == ["new"] + 5 * ["kept"]
    scored = compare_policies(problem, MODEL, policies=["replan"], replications=4, jobs=1)
    assert scored.policies["replan"].mean_cost == results[0].outlook.mean_cost
    starts = [result.starts["A"] for result in results]
    assert starts == scored.policies["replan"].samples.orders[0, :, 0].tolist()
    assert starts != results[0].plan.lots[:, 0].tolist()


@pytest.fixture(scope="module")
def second_week():
    """Decide the second week, for a surprise in the first week's demand and a new forecast."""
    problem = PlanningProblem(
        FAB, forecast_from(0, [70] * 8), stock=8, costs=COSTS, last_release=70
    )
    first = decide(problem, MODEL, simulate=False, quick=True, jobs=1)
    run = Simulator(FAB).begin(problem.start)
    stock = 8 + run.advance(first.starts).good.sum() - 70
    today = {"start": Start(wip=run.snapshot()), "last_release": first.starts}

    def second(surprise, demand):
        new = replace(problem, forecast=forecast_from(1, demand), stock=stock - surprise, **today)
        return decide(new, MODEL, previous=first, quick=True, jobs=1)

    return first, second


def test_a_forecast_that_rolls_forward_keeps_the_damping(second_week):
    first, second = second_week
    usual, short = second(0, [70] * 8), second(20, [70] * 8)
    assert (usual.basis, short.gap["A"] - usual.gap["A"]) == ("revised", approx(20))
    assert usual.starts["A"] == approx(first.plan.lots[1, 0], abs=3)
    assert short.rule.gain.max() < 0.6
    assert short.starts["A"] - usual.starts["A"] == approx(20 * short.rule.gain[0, 0], abs=1)
    assert short.rule.plan == approx(usual.rule.plan)
    assert usual.plan.lots[-3:, 0] == approx([70] * 3, abs=3)


def test_a_new_forecast_is_planned_for_in_full(second_week):
    more = second_week[1](0, [70, 70, 70, 100, 100, 100, 100])
    assert more.plan.lots.sum() == approx(second_week[0].plan.lots[1:].sum() + 120 + 43, abs=12)


def test_a_gap_far_beyond_the_noise_revises_the_plan(second_week):
    second = second_week[1]
    assert second(20, [70] * 7).basis == "kept"
    large = second(120, [70] * 7)
    assert large.basis == "revised" and large.starts["A"] > 70 + 120 * large.rule.gain.max()


@pytest.mark.slow
@pytest.mark.parametrize("frozen", [0, 2])
def test_half_a_year_of_rolling_forecasts_goes_as_the_policy_would(frozen):
    """On the same demand, against one rule that is made for all those weeks."""
    weeks, fab = 26, delay_fab(17)
    model = Pipe(fab, 17)
    problem = PlanningProblem(fab, forecast_from(0, [70] * 10), stock=12, costs=COSTS)
    if frozen:
        problem = replace(problem, frozen={"A": [70] * frozen})
    year = replace(problem, forecast=forecast_from(0, [70] * weeks))
    context = policy_context(year, model, None, 1)
    rule = decide(year, model, simulate=False, jobs=1).rule
    outcomes, policy = next(Loop(context, "", rule).simulate(np.zeros(1), Stream.SCORING, 1))
    demand = policy.demand[0, :, 0]

    def step(problem, last):
        if last and frozen:
            problem = replace(problem, frozen={"A": last.plan.lots[1 : 1 + frozen, 0]})
        if last:
            problem = replace(problem, last_release=last.starts)
        return decide(problem, model, previous=last, simulate=False, quick=True, jobs=1)

    forecasts = [forecast_from(week, [70] * 10) for week in range(weeks)]
    decisions, stocks = replay(problem, forecasts, demand, step)
    starts = np.array([decision.starts["A"] for decision in decisions])
    # A safety stock that is found on 160 paths has a standard error of a tenth of the deviation.
    deviation = 8 * np.sqrt(17 / 7 + frozen + 2)
    assert stocks.mean() == approx(outcomes.net_stock().mean(), abs=0.3 * deviation)
    assert np.diff(starts).std() < 1.3 * np.diff(policy.orders[0, :, 0]).std()
    assert np.diff(starts).std() < 0.6 * np.diff(demand).std()
