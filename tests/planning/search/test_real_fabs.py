"""The search under yield, a calendar, commitments, and the costs of backlog and change."""

import dataclasses

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from fabsim import Calendar, CapacityChange, Fab, Simulator, Start, read_limits
from metamodel import load_model
from planning import Budget, Costs, Forecast, PlanningProblem, evaluate_plan, solve
from tests.planning.delay_line import DelayLine, delay_fab
from tests.stored import MODEL_V1

pytestmark = pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")

WEEK = 10_080
FAB = delay_fab(7)
SMALL = Budget(population=8, generations=1, replications=24, finalists=1)


def search(forecast, fab=FAB, model=None, **options):
    problem = PlanningProblem(fab, forecast, **options)
    return solve(problem, model or DelayLine(fab, 7), budget=SMALL, jobs=1)


def with_yield(fab, share):
    data = fab.model_dump(by_alias=True, exclude_unset=True)
    return Fab(**data | {"product": [each | {"yield": share} for each in data["product"]]})


def test_releases_are_firm_demand_over_the_yield():
    fab = with_yield(FAB, 0.9)
    result = search(Forecast({"A": [90] * 6}), fab, Simulator(fab), fill_rate=1, stock=9)
    assert result.recommended.releases["A"] == approx([100] * 6, abs=1)


@pytest.mark.slow
def test_a_plan_for_the_calendar_meets_a_target_that_one_without_it_misses(nine_station):
    model, forecast = load_model(MODEL_V1, nine_station), Forecast({"A": [85] * 8}, std=4)
    blind = search(forecast, nine_station, model, stock=10)
    down = CapacityChange(station=blind.bottleneck, start=4 * WEEK, end=6 * WEEK, machines=-1)
    start = Start(calendar=Calendar(changes=(down,)))
    aware = search(forecast, nine_station, model, stock=10, start=start)
    fresh = dataclasses.replace(aware.problem, seed=7)
    without, with_it = (
        evaluate_plan(fresh, each.best.plan, replications=60, demand_draws=50, jobs=1)
        for each in (blind, aware)
    )
    assert without.fill_rate < 0.9
    assert with_it.fill_rate > 0.95 - 2 * with_it.fill_rate_halfwidth
    assert sum(aware.best.releases["A"][:4]) > sum(blind.best.releases["A"][:4]) + 20
    # One of its two machines makes 63 lots a week. Queues may hold the plan under the limit of 59.
    week, lots = aware.best.binding[4], aware.best.releases["A"][4]
    assert (week.station, week.load) == (blind.bottleneck, approx(lots / 63))
    assert 50 < lots <= 59 and bool(week.limit) == (lots == 59)
    assert aware.machine_values[0].station == blind.bottleneck
    assert aware.machine_values[0].saving > 0.5 * (aware.best.mean_cost - blind.best.mean_cost)


def test_one_more_machine_saves_what_building_ahead_costs():
    # One machine makes 20 lots a week. With it, 19 fewer of the peak's lots wait for a week.
    fab = delay_fab(0.35, capacity=100)
    forecast, costs = Forecast({"A": [40, 40, 130, 40]}), Costs(wip=0, stock=1)
    result = search(forecast, fab, Simulator(fab), costs=costs, fill_rate=1, stock=3)
    assert result.machine_values[0].saving == approx(19 * 7, abs=25)
    assert [bool(week.limit) for week in result.best.binding] == [False, False, True, False]


def test_commitments_are_kept_and_built_around(tmp_path):
    (tmp_path / "limits.csv").write_text("week,min,max\n3,,20\n")
    forecast = Forecast({"A": [100] * 5})
    weekly = read_limits(tmp_path / "limits.csv", FAB, forecast.labels)
    result = search(forecast, weekly_limits=weekly, frozen={"A": [130]}, fill_rate=1)
    assert result.recommended.releases["A"][:4] == approx([130, 150, 20, 100], abs=1)
    assert [week.limit for week in result.best.binding][:3] == [
        "frozen",
        None,
        "at most 20 lots of A",
    ]


def test_demand_that_no_release_can_reach_is_named_in_its_week():
    result = search(Forecast({"A": [50] * 3}), start=Start(warm_up=0), stock=20)
    assert [week.unreachable for week in result.best.binding] == approx([30, 0, 0])


def test_without_a_target_the_plan_is_the_newsvendors():
    # All the noise comes in week 1, and the stock that covers it is set by the critical ratio.
    forecast = Forecast(
        {"A": [700, 140, 140, 140]}, std=[20 / np.sqrt(7), 0, 0, 0], deliveries_per_week=7
    )
    costs = Costs(wip=0, stock=[0, 0, 1, 1], backlog=[0, 0, 9, 9])
    result = search(
        forecast, costs=costs, fill_rate=0, stock=700, start=Start(warm_up=0), open_end=True
    )
    assert result.best.simulated.weekly.stock.mean[2] == approx(20 * stats.norm.ppf(0.9), abs=3)
    assert result.verdict.startswith("The cheapest plan found fills")


def test_scarce_capacity_goes_where_lateness_is_dearest():
    forecast = Forecast({"A": [0, 70, 70, 70], "B": [0, 70, 70, 70]})
    options = {"fill_rate": 0, "max_release": 100, "open_end": True, "start": Start(warm_up=0)}
    for dear, cheap in ("AB", "BA"):
        costs = Costs(wip=1, stock=1, backlog={dear: 200, cheap: 20})
        releases = search(forecast, delay_fab(7, "AB"), costs=costs, **options).best.releases
        assert (releases[dear][:2], releases[cheap][:2]) == (
            approx([70, 70], abs=2),
            approx([30, 30], abs=2),
        )


def test_a_cost_of_change_levels_the_releases():
    forecast = Forecast({"A": [100, 70, 130, 70, 130, 100]})
    chase = search(forecast, fill_rate=1).best.releases["A"]
    level = search(forecast, fill_rate=1, costs=Costs(change=2_000), last_release=100).best
    assert chase[:4] == approx([70, 130, 70, 130], abs=1)
    assert level.releases["A"] == approx([100] * 6, abs=1)


def test_each_week_keeps_the_shortages_from_the_end():
    forecast = Forecast({"A": [100] * 10}, std=15)
    averaged, weekly = (
        search(forecast, stock=20, open_end=True, each_week=each).recommended
        for each in (False, True)
    )
    assert min(averaged.simulated.weekly.fill_rate) < 0.93
    assert 0.95 <= min(weekly.simulated.weekly.fill_rate[1:]) < 0.955
    assert max(weekly.simulated.weekly.fill_rate[1:]) < 0.965


@pytest.mark.slow
def test_level_demand_gets_steady_releases_and_none_that_come_too_late():
    fab = delay_fab(21, "AB")
    forecast = Forecast({"A": [80] * 16, "B": [60] * 16}, std=9)
    model = DelayLine(fab, 21, noise=0.5)
    lots = search(forecast, fab, model, stock={"A": 20, "B": 20}, open_end=True).best.plan.lots
    assert np.abs(np.diff(lots[1:10], axis=0)).mean() < 2
    assert not lots[13:].any()


def test_many_products_share_their_gradients_and_still_reach_the_optimum():
    """Five like products must do as well as one of them alone."""
    alone = search(Forecast({"A": [30] * 6}, std=5), stock=8, open_end=True).best
    fab, forecast = delay_fab(7, "ABCDE"), Forecast({name: [30] * 6 for name in "ABCDE"}, std=5)
    together = search(forecast, fab, stock=dict.fromkeys("ABCDE", 8), open_end=True).best
    assert together.fill_rate >= 0.95
    assert together.mean_cost < 1.01 * 5 * alone.mean_cost
