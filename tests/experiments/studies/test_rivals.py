import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from experiments import reproduce
from experiments.studies import rivals, rivals_cell
from experiments.studies.rivals_cell import cell_problem, run_cell
from fabsim import InputError, analyse_capacity
from fabsim.errors import FabplanWarning
from metamodel import load_model

MODEL = Path(__file__).parents[2] / "stored" / "model-v1.json"


def test_a_cell_has_its_load_and_its_variation(nine_station):
    problem = cell_problem(nine_station, 8, 0.9, 0.25, seed=0)
    mean, std = problem.forecast.mean, problem.forecast.std
    assert mean.mean() == pytest.approx(0.9 * analyse_capacity(nine_station).capacity_per_week)
    assert np.sqrt(mean.var() + (std**2).mean()) / mean.mean() == pytest.approx(0.25)
    assert problem.start.wip.lots


def test_without_its_folder_hvlm_is_left_out_with_a_warning():
    with pytest.warns(FabplanWarning, match="HVLM is left out"):
        assert [name for name, *_ in rivals.study_fabs(None)] == ["nine-station", "mid-size"]


def made_up_cell(more):
    figures = {"cost_at_target": 100.0, "fill_rate": 0.95, "bullwhip": 1.0}
    figures |= {f"{key}_halfwidth": 0.0 for key in figures} | {"lead_factor": float("nan")}
    gaps = {
        name: {"cost_at_target_share": share, "cost_at_target_share_halfwidth": 0.01}
        for name, share in more.items()
    }
    methods = {name: figures | {"gap": gaps.get(name)} for name in ("fixed", *more)}
    return {"replications": 2, "lead_weeks": 1.0, "implied_cycle_time": 2.0, "methods": methods}


def test_a_run_resumes_and_lost_cells_are_shown(nine_station, tmp_path, monkeypatch):
    calls, folder = [], tmp_path / "rivals-nine-station"

    def cell(problem, *more):
        calls.append(problem)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return made_up_cell({"replan": -0.05, "lp": -0.02, "mrp": 0.005})

    monkeypatch.setattr(rivals, "run_cell", cell)
    monkeypatch.setattr(rivals, "study_fabs", lambda data: [("nine-station", nine_station, 8)])
    folder.mkdir()
    shutil.copy(MODEL, folder / "model.json")
    with pytest.raises(KeyboardInterrupt):
        reproduce("rivals", tmp_path)
    assert (tmp_path / "rivals.csv").read_text().count("\n") == 1 + 2 * 4

    (folder / "load-0.70-cv-0.10.json").write_text("{")
    tables = reproduce("rivals", tmp_path).as_dict()["tables"]
    assert len(calls) == 3 + 3
    assert [row["cheaper"] for row in tables["rivals"][:4]] == [None, "replan", "lp", "cannot tell"]
    assert tables["rivals-clearing"][0]["verdict"] == "unsound, so left out"
    json.dumps(tables, allow_nan=False)

    reproduce("rivals", tmp_path, seed=1)
    assert len(calls) == 6 + 4


@pytest.mark.slow
def test_every_method_is_tuned_to_the_target(nine_station):
    problem = cell_problem(nine_station, 4, 0.7, 0.25, seed=0)
    cell = run_cell(problem, load_model(MODEL), 60, 1)
    assert list(cell["methods"]) == ["fixed", "replan", "lp", "acf", "mrp"]
    for method in cell["methods"].values():
        # A backlog cost may make more worth while. Tuning and scoring each have this half-width.
        assert method["fill_rate"] >= 0.95 - 2.2 * method["fill_rate_halfwidth"]
    assert cell["methods"]["replan"]["gap"]["cost_at_target_share"] < 0


@pytest.mark.slow
def test_near_capacity_feedback_still_pays_and_mrp_has_no_easier_end(nine_station):
    """The last weeks' demand is above the release limit, so every method must build ahead."""
    cell = run_cell(cell_problem(nine_station, 8, 0.9, 0.1, seed=0), load_model(MODEL), 60, 1)
    replan, mrp = (cell["methods"][name]["gap"] for name in ("replan", "mrp"))
    assert replan["cost_at_target_share"] + replan["cost_at_target_share_halfwidth"] < 0
    assert mrp["cost_at_target_share"] + 1.5 * mrp["cost_at_target_share_halfwidth"] > 0


@pytest.mark.slow
def test_a_cell_outlives_clearing_functions_without_a_solution(nine_station, tmp_path, monkeypatch):
    tuned_plan = rivals_cell.tuned_plan

    def failing(*arguments, solves=None):
        if solves:
            raise InputError("the linear program has no solution")
        return tuned_plan(*arguments)

    monkeypatch.setattr(rivals_cell, "tuned_plan", failing)
    cell = run_cell(cell_problem(nine_station, 3, 0.7, 0.25, seed=0), load_model(MODEL), 12, 1)
    assert list(cell["methods"]) == ["fixed", "replan", "lp", "mrp"]
    tables = rivals.write_tables(tmp_path, {("nine-station", 0.7, 0.25): cell}).tables
    assert tables[1].rows[0][-1] == "sound, but HiGHS found no solution"
