"""``fabplan check`` and ``fabplan simulate``."""

import csv
import subprocess
import sys
from datetime import datetime

import pyarrow.parquet as pq
import pytest
from pytest import approx

from tests.fabsim.fabs import NINE_STATION_FILE, SMALL_SMT2020, edited_smt2020, rounded


def test_check_gives_the_nine_station_figures(fabplan):
    result = fabplan("check", "nine-station", "--rate", 63, "--json").json
    assert result["raw_process_hours"] == {"A": approx(12.9)}
    assert (result["capacity_per_week"], result["bottleneck"]) == (126, "S4")
    assert result["utilisation"]["S4"] == approx(0.5)
    text = fabplan("check", "nine-station", "--top", 2).out
    assert all(words in text for words in ("126.0 lots a week", "12.9", "S8", "7 more"))


def test_check_takes_a_mix_and_warns_of_overload(fabplan):
    outcome = fabplan("check", SMALL_SMT2020, "--mix", "memory=1", "--rate", 300, "--json")
    assert outcome.json["capacity_per_week"] == approx(10_080 * 0.96 / 45)
    assert "warning: 300.0 lots a week load 'Polish'" in outcome.err


def test_check_calls_no_fab_valid_whose_release_list_is_missing(fabplan, tmp_path):
    folder = edited_smt2020(tmp_path)
    assert "is valid" in fabplan("check", folder).out
    names = "".join(f"\tfile\t{name}\n" for name in ("order.txt", "lost.txt", "WIP.txt"))
    (folder / "options.def").write_text(f"ORDER_FILES{names}")
    outcome = fabplan("check", folder)
    assert "valid" not in outcome.out and "with 1 warning" in outcome.out
    assert "lost.txt" in outcome.err
    assert "lost.txt" in fabplan("check", folder, "--json").json["warnings"][0]


def test_check_loads_no_heavy_library():
    script = (
        "import sys; from experiments.cli.app import run; assert run(['check', sys.argv[1]]) == 0;"
        "assert not {'numba', 'scipy', 'pyarrow', 'joblib', 'plotly'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, SMALL_SMT2020], check=True, capture_output=True)


@pytest.mark.parametrize("command", [["check"], ["simulate", "--weeks", 1]])
def test_a_bad_fab_file_is_one_line_and_status_2(fabplan, tmp_path, command):
    path = tmp_path / "fab.toml"
    path.write_text(NINE_STATION_FILE.read_text().replace('"S8", "S9"', '"S8", "S99"'))
    assert "step 14: unknown station 'S99'; did you mean 'S9'?" in fabplan(*command, path).error


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("check --rate nan", "--rate is 'nan'"),
        ("check --mix A", "--mix is 'A'"),
        ("check --mix A=1.000", "write 1000 or 1"),
        ("check --mix B=1", "unknown product 'B'"),
        ("check --top 0", "--top is 0"),
        ("simulate", "--plan FILE or --weeks N"),
        ("simulate --weeks 2", "no releases of its own"),
        ("simulate --weeks 99999999999 --rate 5", "--weeks is"),
        ("simulate --weeks 2 --rate -5", "--rate is -5"),
        ("simulate --plan missing.csv --rate 5", "choose one"),
        ("simulate --plan missing.csv --trace missing.csv", "would replace an input"),
        ("simulate --plan missing.csv", "no such file"),
    ],
)
def test_bad_options_are_one_line_and_status_2(fabplan, arguments, words):
    command, *options = arguments.split()
    assert words in fabplan(command, "nine-station", *options).error


def test_simulate_gives_the_promised_keys_on_either_engine(fabplan, tmp_path):
    (tmp_path / "plan.csv").write_text("week,lots\n1,60\n2,90\n")
    command = ["simulate", "nine-station", "--plan", tmp_path / "plan.csv", "--warm-up", 0]
    outcome = fabplan(*command, "--replications", 3, "--json")
    simpy = fabplan(*command, "--replications", 3, "--json", "--engine", "simpy")
    assert rounded(simpy.out) | {"engine": "compiled"} == rounded(outcome.out)
    compiled = outcome.json
    assert compiled["completed"] + compiled["unfinished"] == approx(150)
    assert 14 * compiled["completed"] <= compiled["lot_steps"] <= 14 * 150
    assert compiled["cycle_time_days"]["A"] > 12.9 / 24
    assert compiled["cycle_time_days_halfwidth"]["A"] > 0 < compiled["mean_wip_halfwidth"]
    assert fabplan(*command, "--replications", 1, "--json").json["mean_wip_halfwidth"] is None


def test_simulate_starts_from_a_snapshot(fabplan, tmp_path):
    (tmp_path / "wip.csv").write_text("lot,product,step\nx,A,13\ny,A,14\n")
    result = fabplan(
        "simulate", "nine-station", "--weeks", 1, "--wip", tmp_path / "wip.csv", "--json"
    ).json
    assert (result["completed"], result["lot_steps"], result["released"]) == (2, 3, 0)


def test_simulate_prints_tables_and_writes_a_report_and_a_trace(fabplan, tmp_path):
    options = ["--out", tmp_path / "out", "--trace", tmp_path / "lots.parquet", "--replications", 2]
    outcome = fabplan("simulate", SMALL_SMT2020, "--weeks", 2, *options)
    assert outcome.status == 0
    assert all(words in outcome.out for words in ("Hot_logic", "Furnace", "±", "Queue-time"))
    assert "Furnace" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "lots.parquet").read_bytes().startswith(b"PAR1")


LOSSY = """
[[station]]
name = "etch"
machines = 2
process = 60
maintenance = [{ every = 10080, first = 1200, duration = 90 }]
[[product]]
name = "A"
yield = 0.9
route = [{ station = "etch", scrap = 0.2 }]
"""


@pytest.fixture
def lossy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fab.toml").write_text(LOSSY)
    (tmp_path / "wip.csv").write_text("lot,product,step,status\nx,A,1,hold\ny,A,1,scrapped\n")
    (tmp_path / "calendar.csv").write_text("from,to,station,machines\n2,2,,closed\n")
    return ["simulate", "fab.toml", "--weeks", 2, "--rate", 30, "--replications", 2, "--jobs", 1]


def test_check_shows_scrap_and_line_yield(fabplan, lossy):
    result = fabplan("check", "fab.toml", "--json").json
    assert (result["scrap"], result["line_yield"]) == ({"A": approx(0.2)}, {"A": approx(0.72)})
    assert "72.0%" in fabplan("check", "fab.toml").out


def test_simulate_shows_losses_holds_and_a_calendar(fabplan, lossy, tmp_path):
    command = [*lossy, "--wip", "wip.csv", "--calendar", "calendar.csv"]
    result = fabplan(*command, "--json").json
    assert result["snapshot"] == {"held": 1, "held_for_good": 1, "scrapped": 1, "shipped": 0}
    assert (result["completed"] + result["scrapped"], result["unfinished"]) == (30, 31)
    shown = fabplan(*command, "--out", "page.html").out
    for text in (shown, (tmp_path / "page.html").read_text()):
        assert all(words in text for words in ("Scrapped", "Good supply", "Closed", "1 held"))


def test_simulate_writes_a_lot_history_and_tool_states(fabplan, lossy, tmp_path):
    fabplan(*lossy, "--warm-up", 0, "--trace", "lots.parquet", "--states", "states.csv")
    row = pq.read_table("lots.parquet").to_pylist()[0]
    assert row["track_out"] == datetime(2001, 1, 1, 1)
    assert row["wafers"] == approx(25 if row["scrapped"] else 22.5)
    states = list(csv.reader((tmp_path / "states.csv").read_text().splitlines()))
    times = ["2001-01-01T10:00:00.000", "2001-01-01T11:30:00.000"]
    assert (states[1], len(states)) == (["etch", "1", "maintenance", *times], 5)
    assert "would replace an input" in fabplan(*lossy, "--states", "fab.toml").error
