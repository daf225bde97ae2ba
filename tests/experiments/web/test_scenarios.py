"""Scenarios: their figures, their errors, and their folders."""

import json
import shlex
import shutil
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fabsim
import planning
from experiments.bench.what_if import write_chase_result
from experiments.web import saved
from experiments.web.scenario import Scenario, with_locks
from tests.stored import MODEL_V1, RESULT_V1

pytestmark = pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")

DATA = Path(__file__).parents[3] / "experiments" / "data"
WEEK = 10_080
DOWN = {"station": "S4", "start": WEEK, "end": 2 * WEEK, "machines": -1}


def repeated(fabplan, monkeypatch, row):
    """What the commands that the page shows give."""
    (_, folder), *commands = map(shlex.split, row["command"].splitlines())
    monkeypatch.chdir(folder)
    return [fabplan(*words[1:], "--jobs", 1, "--json").json for words in commands]


def assert_same_figures(shown, evaluation):
    assert shown["cost"]["number"] == pytest.approx(evaluation["mean_cost"], rel=1e-9)
    assert shown["fill"]["number"] == pytest.approx(evaluation["fill_rate"], rel=1e-9)


def test_differences_are_on_common_random_numbers(client):
    unchanged = client.ask("evaluate", scenario=client.scenario(target=90))
    assert unchanged["quick"]["cost"]["change"] == unchanged["quick"]["fill"]["change"] == ""

    more = client.ask("evaluate", scenario=client.scenario(starts=[[50], [60], [50], [65]]))

    # A change in the last week leaves the weeks before it as they were, sampling noise and all.
    stock, before = more["view"]["stock_mean"], more["view"]["stock_before"]
    assert stock[:2] == before[:2] and stock[3] - before[3] == pytest.approx(10, abs=1.5)
    assert (more["starts"]["change"], more["changes"]) == ("+10", "starts +10 lots in 1 week")
    assert more["view"]["stations"][0] == "S4"
    assert more["view"]["load0"][3] == pytest.approx(100 * 65 / 126, abs=0.05)


def test_each_bad_field_gets_the_words_of_the_command_line(client):
    cells = [["5O"], ["-3"], ["1,200"], [""]]
    scenario = client.scenario(starts=cells, target="0.95", calendar=[DOWN | {"machines": -3}])
    scenario["demand"][:2] = [["1e9"], ["25 wafers"]]

    fields = client.ask("evaluate", 400, scenario=scenario)["fields"]

    expected = {
        "starts-0-0": "starts, week 1, 'A': cannot use the unit 'O'",
        "starts-1-0": "'-3' is negative; use a number of 0 or more",
        "starts-2-0": "'1,200' could be 1200 or 1.2",
        "starts-3-0": "the cell is empty; write a number, 0 for none",
        "demand-0-0": "is too many",
        "demand-1-0": "cannot use the unit 'wafers'",
        "target": "as in 95",
        "calendar": "takes 3 machines from 'S4' on day 8, but it has 2",
    }
    assert fields.keys() == expected.keys()
    assert [key for key, words in expected.items() if words not in fields[key]] == []
    assert "reload" in client.ask("evaluate", 400, scenario=client.scenario(starts=[[1]]))["error"]


def test_cells_are_read_as_spreadsheets_write_them(client):
    scenario = client.scenario(
        starts=[[" 50\u00a0"], ["60,5"], ["５０"], ["55 lots"]], target="90%"
    )
    read = client.ask("evaluate", scenario=scenario)["scenario"]
    assert (read["starts"], read["target"]) == ([[50], [60.5], [50], [55]], 90)


@settings(max_examples=15)
@given(st.sets(st.tuples(st.integers(0, 2), st.integers(0, 1))), st.integers(0, 200))
def test_any_plan_within_the_limits_keeps_the_locked_cells(locked, lots):
    fab = fabsim.load_fab(DATA / "two-product.toml")
    problem = planning.PlanningProblem(
        fab, planning.Forecast(dict.fromkeys(fab.product_names, [30] * 3))
    )
    starts = [[10, 20], [30, 0], [25, 35]]
    scenario = Scenario(starts=starts, demand=starts, locked=list(locked), calendar=[], target=95)
    limits = with_locks(problem, scenario).limits
    plan = limits.by_week(type(limits).whole, np.full((3, 2), lots))
    assert all(plan[week, product] == starts[week][product] for week, product in locked)


def test_the_command_repeats_a_scenario_of_a_real_size_problem(
    serve, fabplan, monkeypatch, tmp_path
):
    """In mid-week, with yield, a calendar by the hour and costs by week; and without a model."""
    fab = fabsim.load_fab(DATA / "mid-size.toml")
    labels = ["2027-01-04", "2027-01-11", "2027-01-18", "2027-01-25"]
    demand = {"logic": [36] * 4, "analog": [28] * 4, "power": [22] * 4}
    wip = fabsim.read_snapshot(DATA / "mid-size-wip.csv", fab)
    problem = planning.PlanningProblem(
        fab,
        planning.Forecast(demand, std=1, labels=labels, deliveries_per_week=2),
        start=fabsim.Start(wip=wip.model_copy(update={"time": datetime(2027, 1, 15, 6)})),
        stock={"logic": 6, "power": -2},
        costs=planning.Costs(wip=[9, 10, 11, 12], backlog=40, change=5),
        last_release={"logic": 30},
        seed=3,
    )
    write_chase_result(tmp_path, problem)
    monkeypatch.setattr("experiments.web.workspace._STAND_IN_EFFORT", (0.01, 2, 2))
    client = serve(tmp_path)
    calendar = [
        {"station": "scanner", "start": WEEK + 90, "end": 2 * WEEK, "machines": -2},
        {"station": "scanner", "start": 2 * WEEK, "end": None, "machines": 1},
        {"station": None, "start": 2 * WEEK + 600, "end": 2 * WEEK + 1_500, "machines": "closed"},
    ]
    scenario = client.scenario(calendar=calendar, target=90)
    scenario["demand"][0][1], scenario["starts"][1][0] = 9.5, 50

    (row,) = client.ask("save", name="Rush", scenario=scenario)["saved"]

    assert row["quick"]["source"] == "simulator"
    assert_same_figures(row["quick"], *repeated(fabplan, monkeypatch, row))


def test_scenarios_outlast_the_server_and_replace_nothing(
    serve, client, folder, fabplan, monkeypatch
):
    (mine := folder / "scenarios" / "s4-down" / "plan.csv").parent.mkdir(parents=True)
    mine.write_text("mine")
    scenario = client.scenario(calendar=[DOWN], locked=[[0, 0]], demand=[[45], [60], [50], [55]])
    client.ask("save", name="S4 down", scenario=scenario)
    assert "another name" in client.ask("save", 400, name="S4 down", scenario=scenario)["error"]

    (row,) = serve(folder).ask("scenarios")["saved"]

    assert (row["folder"], row["scenario"], row["current"]) == ("s4-down-2", scenario, True)
    assert mine.read_text() == "mine"
    assert_same_figures(row["quick"], *repeated(fabplan, monkeypatch, row))
    report = client.ask("download", kind="report.html", scenario=scenario).decode()
    assert row["quick"]["cost"]["value"] in report and "--calendar calendar.csv" in report
    assert client.ask("remove", name="s4-down-2")["saved"] == []
    assert (folder / "scenarios" / "removed" / "s4-down-2" / "plan.csv").is_file()


def test_a_failed_save_leaves_nothing_and_a_damaged_one_spoils_no_other(
    client, folder, monkeypatch
):
    for name in "ab":
        client.ask("save", name=name, scenario=client.scenario())
    path = folder / "scenarios" / "a" / "scenario.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))

    def full_disk(*_):
        raise OSError("no space left")

    monkeypatch.setattr(saved, "write_record", full_disk)
    client.ask("save", 400, name="c", scenario=client.scenario())

    listed = client.ask("scenarios")
    assert [row["name"] for row in listed["saved"]] == ["b"]
    assert "upgrade fabplan" in listed["faults"][0]
    assert sorted(each.name for each in path.parent.parent.iterdir()) == ["a", "b"]


def test_a_folder_that_is_planned_anew_is_noticed(client, folder):
    workspace, scenario = client.workspaces.get(), client.scenario()
    client.ask("save", name="old", scenario=scenario)
    write_chase_result(folder, replace(workspace.problem, stock=0))
    assert (
        "reload" in client.ask("evaluate", 400, basis=workspace.basis, scenario=scenario)["error"]
    )
    assert [row["current"] for row in client.ask("scenarios")["saved"]] == [False]


@pytest.mark.parametrize("command", ["optimize", "replan"])
def test_a_version_1_folder_is_served(command, serve, tmp_path):
    shutil.copytree(RESULT_V1 / command, folder := tmp_path / command)
    client = serve(folder, fab="nine-station", wip=DATA / "wip.csv", model=MODEL_V1)
    answer = client.ask("evaluate", scenario=client.scenario())
    assert answer["quick"]["source"] == "flow metamodel"
    assert bool(answer["confirmed"]) == (command == "optimize")
    plan = client.ask("download", kind="plan.csv", scenario=client.scenario())
    assert plan == (folder / "plan.csv").read_bytes()
