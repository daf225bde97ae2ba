"""``fabplan calibrate`` from end to end."""

import os
from pathlib import Path

import pytest

from fabsim import load_fab, read_snapshot

HEADER = "lot,product,step,station,machine,track_in,track_out\n"


@pytest.fixture
def history(tmp_path, monkeypatch):
    """Four weeks of a line of two stations, with names that are markup and a formula."""
    monkeypatch.chdir(tmp_path)
    rows = [
        f"=L{lot},A,{step},{station},1,{100 * lot + 60 * step},{100 * lot + 60 * step + 60}\n"
        for lot in range(402)
        for step, station in enumerate(["<script>alert(1)</script>", "bake"])
    ]
    Path("h.csv").write_text(HEADER.replace("lot", "LOT_X") + "".join(rows[:-1] + rows[:1]))
    return ["h.csv", "--column", "lot=LOT_X"]


def test_it_writes_a_fab_its_wip_and_a_report(fabplan, history):
    found = fabplan("calibrate", *history, "--out", "f.toml", "--wip-out", "w.csv", "--json").json
    assert found["products"]["A"]["releases_per_week"] == pytest.approx(100.8, rel=0.005)
    assert found["stations"]["bake"] == {"machines": 1, "load": pytest.approx(0.6, rel=0.005)}
    assert (found["verdict"], found["check"]["weeks"]) == ("good", 1)
    assert found["check"]["cycle_time_days"]["actual"] == pytest.approx(120 / 1440)
    assert [(fault["kind"], fault["count"]) for fault in found["faults"]] == [("repeated_rows", 1)]
    wip = read_snapshot("w.csv", load_fab("f.toml"))
    assert [(lot.lot, lot.step, lot.age) for lot in wip.lots] == [("=L401", 2, 60)]
    page, text = Path("f.html").read_text("utf-8"), Path("f.toml").read_text("utf-8")
    assert "<script>alert" not in page and "--column lot=LOT_X" in page
    assert "Times without a unit are in minutes" in page
    assert "# - Times without a unit are in minutes." in text and "# - repeated rows: 1" in text


def test_it_prints_the_check_and_the_faults(fabplan, history):
    out = fabplan("calibrate", *history, "--out", "f.toml", "--report", "r.html").out
    assert "Queue at bake" in out and "repeated rows: 1" in out and "The fit is good" in out
    assert sorted(map(str, Path().iterdir())) == ["f.toml", "h.csv", "r.html"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "fab"], "ends in .toml"),
        (["--out", "f.toml", "--wip-out", "h.csv"], "would replace an input"),
        (["--out", "f.toml", "--column", "step"], "NAME=HEADER"),
        (["--out", "f.toml", "--column", "trackin=x"], "did you mean 'track_in'"),
        (["--out", "f.toml", "--time-zone", "Europe/Berlim"], "did you mean 'Europe/Berlin'"),
        (["--out", "f.toml", "--states", "none.csv"], "no such file"),
    ],
)
def test_bad_options_get_one_line_and_write_nothing(fabplan, history, options, message):
    assert message in fabplan("calibrate", *history, *options).error
    assert list(Path().iterdir()) == [Path("h.csv")]


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("Production-simod.csv", ["station=Activity"]),
        ("Production-simod.csv", []),
        ("Production-with-machines-truncated.csv", ["machine=Resource.1", "product=Part_Desc_"]),
    ],
)
@pytest.mark.slow
def test_a_real_job_shop_is_read_and_called_a_poor_fit(fabplan, tmp_path, name, columns):
    log = Path(os.environ.get("FABPLAN_SMT2020", "absent")) / "production-log" / name
    if not log.exists():
        pytest.skip("needs the machine shop's log in production-log, under FABPLAN_SMT2020")
    options = [word for column in columns for word in ("--column", column)]
    outcome = fabplan("calibrate", log, "--out", tmp_path / "shop.toml", *options, "--json")
    assert outcome.json["verdict"] == "poor" and outcome.json["explained"] < 0.8
    assert "Do not plan with this fab" in outcome.err
    assert fabplan("check", tmp_path / "shop.toml").status == 0
