"""The inputs of a new plan."""

import base64
from pathlib import Path

import pytest

import fabsim
from experiments import write_examples
from experiments.web.settings import Settings
from experiments.web.uploads import PlanRequest, read_inputs, store_request

pytestmark = pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")

SMT2020 = Path(__file__).parents[2] / "fabsim" / "data" / "small-smt2020"


def test_the_same_request_comes_back_to_its_folder(nine_station, tmp_path):
    settings, request = Settings(root=tmp_path), PlanRequest(example=True)
    name = store_request(settings, request)
    (checkpoint := tmp_path / name / "unfinished-search.json").write_text("{}")

    assert store_request(settings, request) == name

    assert list(tmp_path.iterdir()) == [tmp_path / name] and checkpoint.exists()
    problem, _ = read_inputs(tmp_path / name, request)
    assert (problem.fab, problem.forecast.weeks) == (nine_station, 8)


def test_a_fab_may_come_as_a_workbook(tmp_path):
    paths = {path.name: path for path in write_examples(tmp_path / "examples")}
    request = PlanRequest(
        files=[
            {"role": role, "name": name, "content": base64.b64encode(paths[name].read_bytes())}
            for role, name in (("fab", "small-fab.xlsx"), ("demand", "small-fab-forecast.csv"))
        ]
    )

    problem, _ = read_inputs(tmp_path / store_request(Settings(root=tmp_path), request), request)

    assert problem.fab == fabsim.load_fab(paths["small-fab.xlsx"])


def test_a_fab_may_come_as_the_tables_of_an_smt2020_model(tmp_path):
    fab = fabsim.load_fab(SMT2020)
    demand = f"week,product,demand\n1,{fab.product_names[0]},5\n".encode()
    files = [("fab", path.name, path.read_bytes()) for path in SMT2020.iterdir()]
    request = PlanRequest(
        files=[
            {"role": role, "name": name, "content": base64.b64encode(content).decode()}
            for role, name, content in (*files, ("demand", "Prévision: Q1.csv", demand))
        ],
        fill_rate="0.9",
    )

    problem, _ = read_inputs(tmp_path / store_request(Settings(root=tmp_path), request), request)

    assert (problem.fab.fingerprint, problem.start.wip) == (fab.fingerprint, fab.wip)
    assert (problem.forecast.mean.tolist(), problem.fill_rate) == ([[5]], 0.9)
