import html
import re
import shlex

import pytest

from tests.fabsim.fabs import NINE_STATION_FILE

SMALL = "--population", 8, "--generations", 2, "--replications", 40, "--finalists", 3, "--jobs", 1


@pytest.fixture
def demand(tmp_path):
    path = tmp_path / "forecast.csv"
    path.write_text("week,demand,std\nWW05,85,6\nWW06,105,6\nWW07,90,6\n")
    return path


@pytest.fixture
def run(fabplan, demand, tmp_path, nine_station_model_file):
    files = "--demand", demand, "--model", nine_station_model_file, "--out", tmp_path / "out"
    return lambda *more, fab="nine-station": fabplan("optimize", fab, *files, *SMALL, *more)


def test_it_writes_a_plan_that_evaluate_confirms(run, fabplan, demand, tmp_path):
    outcome = run("--fill-rate", 0.9, "--json")
    best, out = outcome.json["recommended"], tmp_path / "out"
    assert best in outcome.json["plans"]
    assert best["fill_rate"] >= 0.9
    assert best["replications"] == 40
    assert f"with the {outcome.json['method']} metamodel" in outcome.err
    assert outcome.err.startswith("The search will take about")
    names = {path.name for path in out.iterdir()}
    assert names == {
        "plan.csv",
        "front.csv",
        "result.json",
        "report.html",
        "problem.json",
        "model.json",
    }
    assert "WW06" in (out / "plan.csv").read_text()

    options = "--demand", demand, "--replications", 400, "--demand-draws", 50, "--json"
    again = fabplan("evaluate", "nine-station", "--plan", out / "plan.csv", *options).json
    for key in ("mean_cost", "fill_rate"):
        noise = best[f"{key}_halfwidth"] + again[f"{key}_halfwidth"]
        assert again[key] == pytest.approx(best[key], abs=1.5 * noise)


def test_a_target_out_of_reach_is_no_error(run, tmp_path):
    outcome = run("--max-release", 70, "--json")
    assert outcome.json["recommended"] is None
    assert outcome.json["best"]["releases"] == {"A": [70, 70, 70]}
    assert "No plan meets the fill rate of 95%" in outcome.err
    assert (tmp_path / "out" / "plan.csv").exists()
    assert "No plan meets" in run("--max-release", 70).out


def test_the_reports_command_repeats_the_search(run, fabplan, tmp_path):
    first = run("--stock", -5, "--open-end", "--demand-ar", 0.3, "--seed", 7, "--json").json
    report = (tmp_path / "out" / "report.html").read_text()
    command = html.unescape(re.search(r"fabplan (optimize [^<]*)", report)[1])
    assert fabplan(*shlex.split(command), "--json").json == first


def test_a_model_of_another_fab_is_refused(run, tmp_path):
    other = tmp_path / "other.toml"
    other.write_text(NINE_STATION_FILE.read_text().replace("mean = 45", "mean = 46"))
    assert "another fab" in run(fab=other).error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--fill-rate", 95), "as in 0.95"),
        (("--min-release", 125), "minimum release of 125"),
        (("--max-release", "lots"), "--max-release is 'lots'"),
        (("--generations", 0), "generations is 0"),
    ],
)
def test_bad_options_are_refused_before_any_campaign(fabplan, demand, tmp_path, options, message):
    out = tmp_path / "out"
    outcome = fabplan("optimize", "nine-station", "--demand", demand, "--out", out, *options)
    assert message in outcome.error
    assert not out.exists()


def test_results_never_replace_an_input(fabplan, demand, tmp_path):
    assert (
        "is a file"
        in fabplan("optimize", "nine-station", "--demand", demand, "--out", demand).error
    )
    moved = demand.rename(tmp_path / "plan.csv")
    outcome = fabplan("optimize", "nine-station", "--demand", moved, "--out", tmp_path)
    assert "would replace this input" in outcome.error


def test_the_model_in_the_folder_is_used(fabplan, demand, tmp_path, nine_station_model_file):
    (tmp_path / "model.json").write_bytes(nine_station_model_file.read_bytes())
    outcome = fabplan("optimize", "nine-station", "--demand", demand, "--out", tmp_path, *SMALL)
    assert "recommended" in outcome.out
    assert not list(tmp_path.glob("campaign*"))


def test_the_solver_lp_runs_no_campaign_and_its_report_claims_none(fabplan, demand, tmp_path):
    out = tmp_path / "out"
    options = "--demand", demand, "--solver", "lp", "--replications", 20, "--jobs", 1
    assert (
        "Finalists of the linear program"
        in fabplan("optimize", "nine-station", *options, "--out", out).out
    )
    names = {path.name for path in out.iterdir()}
    assert names == {"plan.csv", "front.csv", "result.json", "report.html", "problem.json"}
    text = re.sub(r"<script.*?</script>", "", (out / "report.html").read_text(), flags=re.DOTALL)
    assert "fractional lead times" in text
    assert "--solver lp" in text
    assert not re.search("metamodel|NSGA|diverged", text, re.IGNORECASE)
