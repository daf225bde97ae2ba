"""The planning problem's clock, costs, limits and service, on cases worked out by hand."""

import dataclasses
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from fabsim import (
    Calendar,
    CapacityChange,
    FabplanWarning,
    InputError,
    Plan,
    Snapshot,
    Start,
    read_limits,
)
from planning import Costs, Forecast, PlanningProblem, evaluate_plan
from planning.problem.release_limits import ReleaseLimits
from tests.fabsim.fabs import make_fab
from tests.planning.delay_line import DelayLine, delay_fab

WEEK = 10_080
FAB = delay_fab(7)
EMPTY = Start(warm_up=0)
MARCH = ["2027-W09", "2027-W10", "2027-W11"]  # from Monday, March 1


def constant(minutes):
    return {"distribution": "constant", "mean": minutes}


def most(problem):
    wanted = np.full(problem.forecast.mean.shape, 1e4)
    return problem.limits.by_week(ReleaseLimits.whole, wanted).sum(1).tolist()


def limits(tmp_path, text, fab=FAB, weeks=3):
    (tmp_path / "limits.csv").write_text(text)
    return read_limits(tmp_path / "limits.csv", fab, [str(n + 1) for n in range(weeks)])


def test_a_problem_is_immutable_and_its_variations_are_checked():
    problem = PlanningProblem(FAB, Forecast({"A": [5, 5]}), stock=3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.fill_rate = 0.5
    assert dataclasses.replace(problem, fill_rate=0.5).stock == {"A": 3}
    with pytest.raises(InputError, match="fill rate is 50"):
        dataclasses.replace(problem, fill_rate=50)


def test_a_backlog_is_charged_by_the_day():
    # 70 lots are due after a week. They come out at 10 a day in the second.
    costs = Costs(wip=0, stock=0, backlog=2)
    problem = PlanningProblem(FAB, Forecast({"A": [70, 0]}), start=EMPTY, costs=costs)
    result = evaluate_plan(problem, Plan({"A": [70, 0]}), DelayLine(FAB, 7), replications=1)
    assert result.mean_cost == result.costs["backlog"] == approx(2 * sum(range(0, 80, 10)))
    assert result.weekly.fill_rate == (0, 1)


@pytest.mark.parametrize(("last", "lots"), [(None, 20 + 5), (4, 6 + 20 + 5)])
def test_changes_are_charged_from_the_last_release_on(last, lots):
    costs = Costs(wip=0, stock=0, change=3)
    problem = PlanningProblem(FAB, Forecast({"A": [1, 1, 1]}), costs=costs, last_release=last)
    result = evaluate_plan(problem, Plan({"A": [10, 30, 25]}), replications=2)
    assert result.mean_cost == approx(3 * lots)


def test_no_target_needs_a_backlog_cost():
    with pytest.raises(InputError, match="give a backlog cost"):
        PlanningProblem(FAB, Forecast({"A": [5]}), fill_rate=0)


def test_each_week_counts_the_worst_week_that_a_release_can_reach():
    problem = PlanningProblem(FAB, Forecast({"A": [10, 70, 70, 70]}), start=EMPTY, each_week=True)
    result = evaluate_plan(problem, Plan({"A": [80, 70, 35, 0]}), DelayLine(FAB, 7), replications=1)
    assert result.weekly.fill_rate == approx((0, 1, 1, 0.5))
    assert problem.service(result).mean == approx(0.5)


def test_weeks_that_are_over_are_dropped_everywhere():
    start = Start(wip=Snapshot(time=datetime(2027, 3, 8)))
    forecast, costs = Forecast({"A": [40, 0, 70]}, labels=MARCH), Costs(wip=[9, 1, 0], stock=0)
    with pytest.warns(FabplanWarning, match="2027-W09.* is past"):
        problem = PlanningProblem(FAB, forecast, start=start, costs=costs)
    assert (problem.forecast.labels, problem.start.elapsed) == (tuple(MARCH[1:]), 0)
    for plan in (Plan({"A": [5, 70, 0]}, labels=MARCH), Plan({"A": [70, 0]}, labels=MARCH[1:])):
        result = evaluate_plan(problem, plan, DelayLine(FAB, 7), replications=1)
        assert (result.fill_rate, result.mean_cost) == (1, approx(sum(range(10, 80, 10))))


def test_a_friday_has_what_is_left_of_its_week():
    # One lot an hour, and 54 hours left: the lots start at once, and 53 or 54 finish.
    fab = make_fab({"tool": {"process": constant(60)}}, {"A": ["tool"]}, interval=60)
    start = Start(wip=Snapshot(time=datetime(2027, 3, 5, 18)))
    forecast, costs = Forecast({"A": [100, 0, 0]}, labels=MARCH), Costs(wip=0, stock=24)
    problem = PlanningProblem(fab, forecast, start=start, costs=costs, stock=10)
    assert most(problem) == [int(0.95 * 54), 159, 159]
    result = evaluate_plan(problem, Plan({"A": [100, 0, 0]}), replications=1)
    assert result.fill_rate == approx(0.635, abs=0.006)
    idle = evaluate_plan(problem, Plan({"A": [0, 0, 0]}), replications=1)
    assert idle.mean_cost == approx(10 * 53)  # the last hour ends with the delivery
    again = dataclasses.replace(problem, seed=1)
    assert (again.start.elapsed, again.forecast.weeks) == (114 * 60, 3)


def test_deliveries_before_the_snapshot_have_been_made():
    start = Start(wip=Snapshot(time=datetime(2027, 3, 5, 18)))
    forecast = Forecast({"A": [70, 70, 70]}, labels=MARCH, deliveries_per_week=7)
    with pytest.warns(FabplanWarning, match="4 of the 7 deliveries"):
        problem = PlanningProblem(FAB, forecast, start=start)
    lots = problem.accounts.demand(seed=0, replications=1).ravel()
    assert (lots[:4].sum(), lots[4:7].sum(), lots[7:].tolist()) == (0, 30, [10] * 14)
    assert dataclasses.replace(problem, seed=1).forecast.mean[0, 0] == approx(30)


def test_limits_follow_capacity_when_the_lots_arrive():
    # Lots reach the two tools, which make 100 a week together, after two weeks.
    stations = {
        "wait": {"machines": 2_000, "process": constant(2 * WEEK)},
        "tool": {"machines": 2, "process": constant(WEEK / 50)},
    }
    fab = make_fab(stations, {"A": ["wait", "tool"]})
    down = CapacityChange(station="tool", start=3 * WEEK, end=5 * WEEK, machines=-1)
    added = CapacityChange(station="tool", start=7 * WEEK, machines=1)
    start = Start(warm_up=0, calendar=Calendar(changes=(down, added)))
    problem = PlanningProblem(fab, Forecast({"A": [20] * 6}), start=start)
    assert most(problem) == [95, 47, 47, 95, 95, 142]


def test_limits_by_week_replace_the_default_and_a_frozen_week_overrides_them(tmp_path):
    weekly = limits(tmp_path, "week,min,max\n1,,30\n2,250,250\n")
    problem = PlanningProblem(FAB, Forecast({"A": [5] * 3}), weekly_limits=weekly, min_release=8)
    least = problem.limits.by_week(ReleaseLimits.whole, np.zeros((3, 1)))
    assert (least.ravel().tolist(), most(problem)) == ([8, 250, 8], [30, 250, 190])
    assert most(dataclasses.replace(problem, frozen={"A": [44]})) == [44, 250, 190]
    with pytest.warns(FabplanWarning, match="at most 30 lots.* in week 1; at least 250 .* week 2$"):
        evaluate_plan(problem, Plan({"A": [31, 249, 8]}), DelayLine(FAB, 7), replications=1)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("week,max\n2,5\n", {"min_release": 6}),
        ("week,min\n2,50\n", {"max_release": 40}),
        ("week,product,min\n2,A,100\n2,B,100\n", {}),
        ("week,product,max\n2,A,10\n2,B,10\n", {"min_release": 21}),
    ],
)
def test_limits_that_contradict_each_other_name_their_week(tmp_path, text, options):
    fab = delay_fab(7, "AB")
    forecast, weekly = Forecast({"A": [5] * 3, "B": [5] * 3}), limits(tmp_path, text, fab)
    with pytest.raises(InputError, match="in week 2 leaves no whole number"):
        PlanningProblem(fab, forecast, weekly_limits=weekly, **options)


def test_a_sampler_that_cannot_follow_a_calendar_is_refused():
    closed = CapacityChange(start=0, end=WEEK, machines="closed")
    start = Start(calendar=Calendar(changes=(closed,)))
    problem = PlanningProblem(FAB, Forecast({"A": [5]}), start=start)
    with pytest.raises(InputError, match="cannot follow a calendar"):
        evaluate_plan(problem, Plan({"A": [5]}), DelayLine(FAB, 7))


@given(st.lists(st.integers(0, 150), min_size=3, max_size=3), st.integers(-50, 50))
def test_stock_less_backlog_is_the_net_stock(lots, stock):
    """So a backlog cost of h and a stock cost of h differ by h times the net stock's lot-days."""
    forecast = Forecast({"A": [50, 80, 20]})
    problem = PlanningProblem(
        FAB, forecast, start=EMPTY, stock=stock, costs=Costs(stock=1, backlog=1)
    )
    costs = evaluate_plan(problem, Plan({"A": lots}), DelayLine(FAB, 7), replications=1).costs
    supply = stock + np.repeat([0, *lots[:2]], 7).cumsum() / 7
    owed = np.r_[0, forecast.mean.cumsum()][np.arange(1, 22) // 7]
    assert costs["stock"] - costs["backlog"] == approx((supply - owed).sum(), abs=1e-2)
