import numpy as np
import pytest
from scipy.optimize import linprog

from experiments.studies.clearing_functions import ClearingFunctions, fit_pieces
from fabsim import Start
from planning import Costs, Forecast, PlanningProblem
from planning.search.release_program import ReleaseProgram
from tests.fabsim.fabs import exponential, make_fab
from tests.planning.search.test_lp import context_of, space_of

WEEK = 10_080


def problem_of(demand, route=("tool",), process=WEEK / 100, **options):
    fab = make_fab({"tool": process}, list(route))
    options = {"start": Start(warm_up=0), "open_end": True, "max_release": 500} | options
    return PlanningProblem(fab, Forecast({"A": demand}), **options)


def releases(problem, pieces):
    functions = ClearingFunctions(problem, np.zeros(1))
    functions.pieces = [np.array(pieces, float)]
    return ReleaseProgram(problem, space_of(problem, 1), functions).solve(np.zeros(1))[:, 0]


def test_the_pieces_of_a_known_function_are_found():
    load = np.linspace(0.1, 1.1, 20)
    found = fit_pieces(load, np.minimum(0.9 * load, 0.3 + 0.4 * load))
    assert found == pytest.approx(np.array([(0, 0.9), (0.3, 0.4), (1, 0)]))


def test_a_convex_bend_is_left_out():
    load = np.linspace(0.1, 1.1, 20)
    assert len(fit_pieces(load, 0.5 * load**2)) == 2


@pytest.mark.parametrize("most_for_simplex", [50_000, 0])
def test_output_takes_a_load_that_the_function_clears(most_for_simplex, monkeypatch):
    monkeypatch.setattr("planning.search.linear_program._MOST_FOR_SIMPLEX", most_for_simplex)
    # 40 lots out need a load of 40 / 0.8, of which 10 stay. 70 need (70 − 30) / 0.4.
    found = releases(problem_of([40, 70]), [(0, 0.8), (0.3, 0.4), (1, 0)])
    assert found == pytest.approx([50, 90])


@pytest.mark.parametrize("stalls", [True, False])
def test_a_large_program_is_solved_with_presolve_or_without(stalls, monkeypatch):
    def solver(*arguments, options, **others):
        found = linprog(*arguments, options=options, **others)
        found.success &= options["presolve"] != stalls
        return found

    monkeypatch.setattr("planning.search.linear_program._MOST_FOR_SIMPLEX", 0)
    monkeypatch.setattr("planning.search.linear_program.linprog", solver)
    assert releases(problem_of([40, 70]), [(0, 1), (1, 0)]) == pytest.approx([40, 70])


def test_steps_share_their_stations_capacity():
    found = releases(
        problem_of([20, 70], route=["tool", "tool"], costs=Costs(stock=48)), [(0, 1), (1, 0)]
    )
    # Of the 140 passes that week 2 needs, 40 are done in week 1, by lots that then wait as WIP.
    assert found == pytest.approx([60, 30])


def test_each_visit_implies_its_delay():
    functions = ClearingFunctions(problem_of([10], route=["tool"] * 2), np.zeros(1))
    functions.pieces = [np.array([(0, 0.8), (0.3, 0.4), (1, 0)])]
    assert functions.cycle_weeks(np.array([10])) == pytest.approx(2 * 0.2 / 0.8)
    assert functions.cycle_weeks(np.array([35])) == pytest.approx(2 * (1 / 0.7 - 1))
    assert functions.cycle_weeks(np.array([51])) == np.inf


def test_fitted_functions_imply_the_cycle_time_of_an_infinite_server_queue():
    process = {"machines": 400, "process": exponential(0.4 * WEEK)}
    problem = problem_of([300], process=process, start=Start(warm_up=0.3))
    functions = ClearingFunctions(problem, np.zeros(1)).fit(context_of(problem))
    # Some 80 weeks with 120 lots at their ends give a standard error of about 1%.
    assert functions.cycle_weeks(np.array([300])) == pytest.approx(0.4, rel=0.04)
