"""A result folder gives its problem back."""

import json
import shutil
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import fabsim
import planning
from experiments.bench.what_if import write_chase_result as store
from fabsim import InputError
from planning.stored_problem import read_problem, write_problem
from tests.stored import RESULT_V1

pytestmark = pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")

DATA = Path(__file__).parents[2] / "experiments" / "data"


@pytest.fixture
def small(nine_station):
    forecast = planning.Forecast({"A": [90, 100]}, std=5, ar=0.3)
    return planning.PlanningProblem(nine_station, forecast, release="poisson", seed=7)


def test_every_part_of_a_problem_comes_back(tmp_path):
    fab = fabsim.load_fab(DATA / "mid-size.toml")
    forecast = planning.read_forecast(DATA / "mid-size-forecast.csv", fab, deliveries_per_week=5)
    history = planning.ForecastHistory({"logic": [40] * 20}, {"logic": [30, 38, 35, 33] * 5})
    wip = fabsim.read_snapshot(DATA / "mid-size-wip.csv", fab)
    problem = planning.PlanningProblem(
        fab,
        history.correct(forecast),
        start=fabsim.Start(
            wip=wip.model_copy(update={"time": datetime(2027, 1, 14, 9)}),
            calendar=fabsim.read_calendar(DATA / "mid-size-calendar.csv", fab, forecast.labels),
        ),
        stock={"logic": 6, "power": -2},
        costs=planning.Costs(wip=list(range(1, 21)), backlog=50, change=3),
        last_release={"logic": 40},
        weekly_limits=fabsim.read_limits(DATA / "mid-size-limits.csv", fab, forecast.labels),
        frozen={"analog": [10, 30]},
        max_release={"power": 40},
        each_product=True,
    )
    assert problem.weeks_over == 1 and problem.start.elapsed and problem.forecast.errors
    store(tmp_path, problem)

    back = read_problem(tmp_path)

    assert back.as_dict() == problem.as_dict()
    assert (back.fab, back.start) == (fab, problem.start)
    draws = [each.accounts.demand(seed=1, replications=3) for each in (back, problem)]
    np.testing.assert_array_equal(*draws)
    assert fabsim.load_fab(tmp_path / "problem.json") == fab


def test_a_warm_start_comes_back(small, tmp_path):
    store(tmp_path, small)
    assert read_problem(tmp_path).as_dict() == small.as_dict()


@pytest.mark.parametrize("command", ["optimize", "replan"])
def test_a_version_1_folder_opens_with_its_fab_and_snapshot(command, nine_station):
    folder, wip = RESULT_V1 / command, fabsim.read_snapshot(DATA / "wip.csv", nine_station)
    with pytest.raises(InputError, match="'nine-station' with --fab, and its snapshot with --wip"):
        read_problem(folder)
    with pytest.raises(InputError, match="snapshot of 14 lots; give --wip"):
        read_problem(folder, fab=nine_station)
    with pytest.raises(InputError, match="another snapshot"):
        read_problem(folder, fab=nine_station, wip=fabsim.Snapshot(lots=wip.lots[1:]))
    with pytest.raises(InputError, match="another fab"):
        read_problem(folder, fab=fabsim.load_fab(DATA / "two-product.toml"), wip=wip)

    problem = read_problem(folder, fab=nine_station, wip=wip)

    assert (problem.fill_rate, problem.costs.wip, problem.forecast.ar) == (0.9, 10, 0.3)
    assert (problem.forecast.mean[3, 0], problem.start.wip) == (138.6, wip)


def test_a_problem_that_is_not_the_results_own_is_not_used(small, tmp_path):
    store(tmp_path / "old", small)
    store(tmp_path / "new", replace(small, fill_rate=0.9))
    shutil.copy(tmp_path / "old" / "problem.json", tmp_path / "new")
    with pytest.raises(InputError, match="--fab"):
        read_problem(tmp_path / "new")


def test_a_users_own_problem_json_is_kept(small, tmp_path):
    (tmp_path / "problem.json").write_text("mine")
    with pytest.warns(fabsim.FabplanWarning, match="is not fabplan's"):
        write_problem(tmp_path, small)
    assert (tmp_path / "problem.json").read_text() == "mine"


def test_an_edited_or_newer_file_is_refused(small, tmp_path):
    store(tmp_path, small)
    record = json.loads((path := tmp_path / "problem.json").read_text())
    for change, message in (
        ({"checksum": ""}, "edited"),
        ({"format_version": 2}, "upgrade"),
    ):
        path.write_text(json.dumps(record | change))
        with pytest.raises(InputError, match=message):
            read_problem(tmp_path)
