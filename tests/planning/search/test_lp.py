"""The linear program with fractional lead times, on fabs whose plans can be worked out by hand."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabsim import InputError, Simulator, Start
from fabsim.fab.calendar import Calendar, CapacityChange
from fabsim.fab.snapshot import FOR_GOOD, Snapshot, WipLot
from planning import Budget, Costs, Forecast, PlanningProblem, solve
from planning.evaluation.workload import workloads
from planning.search.budget import choose_effort
from planning.search.context import SolverContext
from planning.search.fixed_lead_times import FixedLeadTimes
from planning.search.pilot import PilotEstimates
from planning.search.release_program import ReleaseProgram
from planning.search.space import PlanSpace
from tests.fabsim.fabs import make_fab
from tests.planning.delay_line import delay_fab

pytestmark = pytest.mark.filterwarnings("ignore::fabsim.errors.FabplanWarning")

WEEK = 10_080
EMPTY = Start(warm_up=0)


def context_of(problem):
    simulator, work = Simulator(problem.fab), workloads(problem.fab, problem.forecast)
    effort = choose_effort(problem.forecast, work, Budget())
    return SolverContext(
        problem=problem, effort=effort, work=work, metamodel=simulator, simulator=simulator, jobs=1
    )


def space_of(problem, lead, supply=0.0):
    """With this lead time in weeks, and no noise."""
    one = np.ones(len(problem.forecast.products))
    pilot = PilotEstimates(
        wip=supply * one,
        supply=supply * one,
        raw_weeks=lead * one,
        lead_weeks=lead * one,
        following=problem.forecast.mean[-1],
        terminal_lead_weeks=lead * one,
        noise=0 * problem.forecast.mean,
    )
    return PlanSpace(context_of(problem), pilot)


def program_of(fab, demand, lead, supply=0.0, **options):
    options = {"start": EMPTY, "open_end": True} | options
    problem = PlanningProblem(fab, Forecast({"A": demand}), **options)
    model = FixedLeadTimes(problem, np.array([lead]), np.array([supply]))
    return ReleaseProgram(problem, space_of(problem, lead, supply), model)


def releases(*arguments, safety=0.0, **options):
    return program_of(*arguments, **options).solve(np.array([safety]))[:, 0]


def two_weeks(**product):
    """A week in an oven without a limit, then a week at a station that makes 100 lots a week."""
    process = {"distribution": "constant", "mean": WEEK}
    stations = {
        "oven": {"machines": 1_000, "process": process},
        "tool": {"machines": 100, "process": process},
    }
    return make_fab(stations, {"A": {"route": ["oven", "tool"], **product}}, interval=1440)


@pytest.mark.parametrize("last_weeks", [95.4, 95.7, 99.0])
def test_whole_lots_do_not_fall_behind_in_weeks_at_the_limit(last_weeks):
    # The limit is 95.76 lots, of which a week can use 95.
    fab = make_fab({"tool": 100}, ["tool"])
    demand = np.array([20, 20, *[last_weeks] * 10])
    problem = PlanningProblem(fab, Forecast({"A": demand}), start=EMPTY, open_end=True)
    plan = space_of(problem, 1e-3).plans(demand.cumsum()[None, :, None])[0, :, 0]
    assert plan[2:].tolist() == [95] * 10
    assert plan.sum() == round(demand.sum())


def test_a_fraction_of_a_week_splits_the_output():
    # 1.25 weeks: Y[t] = 0.75 R[t − 1] + 0.25 R[t − 2], here for R = 40, 80, 20.
    demand = [0, 30, 70, 35]
    assert releases(delay_fab(8.75), demand, 1.25) == pytest.approx([40, 80, 20, 0])


def test_safety_stock_and_stock_at_hand_change_the_first_release():
    found = releases(delay_fab(7), [10, 50, 50], 1, safety=8, stock=13)
    assert found == pytest.approx([55, 50, 0])


def test_the_terminal_condition_covers_the_demand_that_follows():
    found = releases(delay_fab(7), [40, 50, 60], 1, 40, start=Start(warm_up=0.2), open_end=False)
    assert found == pytest.approx([50, 60, 60])


def test_a_peak_is_built_ahead_up_to_the_stations_capacity():
    # The tool works on a week's lots half in the next week and half in the one after.
    plan = releases(two_weeks(), [0, 0, 0, 0, 0, 280, 0], 2, max_release=150)
    assert plan == pytest.approx([0, 80, 50, 150, 0, 0, 0])


def test_the_calendar_counts_in_the_week_that_lots_reach_the_station():
    out = CapacityChange(station="tool", start=3 * WEEK, end=4 * WEEK, machines=-80)
    start = Start(warm_up=0, calendar=Calendar(changes=(out,)))
    plan = releases(two_weeks(), [0, 0, 30, 30, 30, 30], 2, start=start, max_release=200)
    assert plan[1] + plan[2] == pytest.approx(2 * 20)
    assert plan[[0, 3]] == pytest.approx([50, 30])


def test_yield_raises_the_releases():
    plan = releases(two_weeks(**{"yield": 0.8}), [0, 0, 40, 20], 2)
    assert plan == pytest.approx([50, 25, 0, 0])


def test_todays_lots_come_out_by_their_place_their_hold_and_their_wafers():
    lots = (
        WipLot(lot="soon", product="A", step=2, remaining=60),
        WipLot(lot="half", product="A", step=1, remaining=60, wafers=10),
        WipLot(lot="held", product="A", step=2, hold=1.5 * WEEK),
        WipLot(lot="never", product="A", step=2, hold=FOR_GOOD),
    )
    program = program_of(two_weeks(wafers=20), [1] * 4, 2, start=Start(wip=Snapshot(lots=lots)))
    assert program.output.constant[:, 0] == pytest.approx([1, 0.5, 1, 0])


def test_todays_lots_may_overload_a_station_and_then_delay_the_releases():
    # 330 lots reach the tool in week 2, which takes it until 30% into week 5.
    lots = tuple(WipLot(lot=f"L{n}", product="A", step=1) for n in range(330))
    start = Start(wip=Snapshot(lots=lots))
    plan = releases(two_weeks(), [0, 330, 0, 0, 0, 200], 2, start=start, max_release=500)
    assert plan == pytest.approx([0, 0, 0, 70 + 100, 0, 0])


def test_a_dear_change_levels_the_plan_and_frozen_weeks_stay():
    demand = [0, 20, 60, 20, 60]
    level = releases(delay_fab(7), demand, 1, costs=Costs(change=1e5), last_release=40)
    assert level == pytest.approx([40] * 5)
    assert releases(delay_fab(7), demand, 1, frozen={"A": [5]}) == pytest.approx([5, 75, 20, 60, 0])


def test_a_short_first_week_releases_in_what_is_left_of_it():
    # Lots released in the second half of week 1 are out, half a week later, in week 2.
    start = Start(warm_up=0, elapsed=WEEK / 2)
    program = program_of(delay_fab(3.5), [0, 30, 0], 0.5, start=start)
    (matrix,) = program.output.terms.values()
    assert matrix.toarray()[:, 0] == pytest.approx([0, 1, 0])


@settings(max_examples=12)
@given(st.lists(st.integers(0, 120), min_size=2, max_size=6), st.floats(0.1, 1.9))
def test_all_demand_within_reach_is_met_within_the_limits(demand, lead):
    demand = [0] * 4 + demand
    program = program_of(delay_fab(7 * lead, capacity=400), demand, lead, max_release=125)
    plan = program.solve(np.zeros(1))[:, 0]
    weeks = np.arange(len(plan) + 1)
    supplied = np.interp(weeks[1:] - lead, weeks, np.append(0, plan.cumsum()))
    assert (supplied >= np.cumsum(demand) - 1e-5).all()
    assert -1e-6 <= plan.min() <= plan.max() <= 125 + 1e-6


def test_the_solver_needs_no_model_and_reports_the_simulators_figures(tmp_path):
    forecast = Forecast({"A": [0, 40, 70, 50]}, std={"A": [0, 5, 5, 5]})
    problem = PlanningProblem(delay_fab(7), forecast, start=EMPTY, open_end=True)
    result = solve(problem, solver="lp", budget=Budget(replications=40), folder=tmp_path, jobs=1)
    assert 0.95 <= result.best.fill_rate < 0.965
    assert result.best.simulated.method == "des"
    assert result.best.releases["A"] == pytest.approx([40, 70, 50, 0], abs=3)
    assert not list(tmp_path.iterdir())
    stored = json.loads(result.write(tmp_path)[-1].read_text())
    assert (stored["solver"], stored["best"]["metamodel"]) == ("lp", None)


def test_with_a_backlog_cost_alone_the_safety_stock_is_the_newsvendors():
    # Lots for week 2 wait half a week on average, and what is left over waits all of week 3.
    forecast = Forecast({"A": [0, 100, 0]}, std={"A": [0, 20, 0]})
    costs = Costs(wip=0, stock=[0, 0, 10], backlog=[0, 0, 90])
    options = {"costs": costs, "fill_rate": 0, "open_end": True}
    problem = PlanningProblem(delay_fab(7), forecast, start=EMPTY, **options)
    result = solve(problem, solver="lp", budget=Budget(replications=40), jobs=1)
    assert result.best.releases["A"][0] == pytest.approx(100 + 20 * 1.2816, abs=4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "LP"}, "the solver is 'LP'"),
        ({"solver": "lp", "method": "flow"}, "no use for a method"),
        ({"solver": "lp", "budget": Budget(generations=3)}, "no use for generations"),
    ],
)
def test_what_the_solver_cannot_use_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(PlanningProblem(delay_fab(7), Forecast({"A": [5, 5]})), **options)
