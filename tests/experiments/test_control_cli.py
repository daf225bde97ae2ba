import csv
from importlib.resources import files

import numpy as np
import pytest
from pytest import approx

from experiments.studies import chausova, gomma, schwartz

NETWORK = files("experiments") / "data" / "network.toml"


@pytest.fixture
def control(fabplan):
    return lambda words, *more: fabplan("control", *words.split(), *more)


@pytest.fixture
def history(tmp_path):
    demand = np.random.default_rng(0).normal(100, 5, 400).round(1)
    path = tmp_path / "history.csv"
    path.write_text("demand\n" + "\n".join(map(str, demand)))
    return path


def read_rows(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_imc_peak_gains(control):
    result = control(
        "imc --lead-time 10 --forecast-horizon 20 --lambda-f 5 --lambda-d 1 --order-f 2 "
        "--order-d 3 --json"
    ).json
    assert result["peak_gain_stock"] == approx(14.5682, rel=1e-3)
    assert result["peak_gain_starts"] == approx(12.0043, rel=1e-3)


def test_imc_gains_scale_with_fractional_times(control):
    outcome = control(
        "imc --lead-time 2.5 --forecast-horizon 5 --lambda-f 1.25 --lambda-d 1.25 --json"
    )
    assert outcome.json["peak_gain_stock"] == approx(13.518 / 4, rel=1e-3)
    assert "whole days" in outcome.err


def test_imc_revisions(control, tmp_path):
    result = control(
        "imc --lead-time 40 --forecast-horizon 50 --lambda-d 1 --revisions 20:4,30:3,40:2 "
        "--forecasts 1100,950,1040,1020 --actual 1000 --json --out",
        tmp_path,
    ).json
    assert result["max_starts"] == approx(1913.993, abs=1e-2)
    assert float(read_rows(tmp_path / "run.csv")[70]["stock"]) == approx(-1383.240, abs=1e-2)
    assert "Gain of stock to forecast error" in (tmp_path / "report.html").read_text()


def test_imc_tuning(control):
    result = control("imc --lambda-f 8 --lambda-d 8 --tune fdsa --score-from 50 --json").json
    assert (result["lambda_f"], result["lambda_d"]) == approx((13.392, 8.907), abs=0.01)
    assert result["cost"] < result["cost_before_tuning"]


def test_imc_on_a_history(control, history):
    alone = control("imc --lambda-f 0 --json --history", history).json
    told = control("imc --lambda-f 0 --json --history", history, "--history-forecast", history).json
    assert alone["min_stock"] < -10
    assert told["min_stock"] == approx(0, abs=1e-9)


def test_mpc(control, tmp_path):
    result = control("mpc --replications 5 --json", NETWORK, "--out", tmp_path).json
    assert result["first_move"] == approx([0, 0, 26.9896, 6.0908], abs=1e-3)
    assert result["fill_rate"] == approx([1, 1, 1], abs=0.003)
    assert len(read_rows(tmp_path / "run.csv")) == 100


def test_mpc_reports_its_fallbacks_on_a_history(control, tmp_path):
    path = tmp_path / "demand.csv"
    path.write_text("week,d1,d2,d3,d4,d5\n1,200,200,300,0,0\n2,15,25,70,10,5\n")
    outcome = control("mpc --json", NETWORK, "--history", path)
    assert outcome.json["fallbacks"] == 1
    assert "in 1 of 2 periods" in outcome.err


def test_replenish(control, history, tmp_path):
    result = control(
        "replenish --alpha 0.854 --tn 6.1707 --tw 4.5889 --tp 1 --ddgpc --json --history",
        history,
        "--out",
        tmp_path,
    ).json
    assert result["variance_ratio"] == approx(1.809931, abs=1e-5)
    assert result["step_orders"][:2] == approx([1.340553, 1.382541], abs=1e-6)
    assert result["history_variance_ratio"] == approx(1.81, abs=0.1)
    assert result["ddgpc"]["variance_ratio"] == approx(0.256545, abs=1e-5)
    assert len(read_rows(tmp_path / "run.csv")) == 400


@pytest.mark.parametrize(
    ("words", "shown"),
    [
        ("imc --errors 100 --replications 20", "± (95%)"),
        ("imc --lambda-d 0", "unbounded"),
        (f"mpc {NETWORK} --replications 2 --periods 5", "First move: 0, 0, 26.9896, 6.0908"),
        ("replenish --tn 2 --tw 8 --true-tp 3", "though it fails Theorem 1"),
        ("replenish --tune recovery --generations 2", "is stable"),
    ],
)
def test_tables(control, words, shown):
    assert shown in control(words).out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("imc --true-lead-time 11", "unstable when the lead time is 11, not 10"),
        ("imc --lambda-d -2", "unstable"),
        ("imc --order-f 1", "order_f is 1"),
        ("imc --revisions 5", "use DAY:LAMBDA"),
        ("imc --forecasts 1,2", "forecasts has 2 values"),
        ("imc --forecasts 1,000", "no thousands separators"),
        ("imc --forecasts nan", "--forecasts is 'nan'"),
        ("imc --errors 5 --replications 1000000000", "replications is"),
        ("imc --replications 5", "needs --errors"),
        ("imc --max-starts nan", "--max-starts is 'nan'"),
        ("imc --score-from 5000", "first day scored"),
        (f"mpc {NETWORK} --fill-rate 95", "fill rate is 95"),
        (f"mpc {NETWORK} --fill-rate 1", "no stock gives"),
        (f"mpc {NETWORK} --periods 0", "periods is 0"),
        ("mpc missing.toml", "no such file"),
        ("replenish --tn 1 --tw 4 --tp 3", "unstable"),
        ("replenish --tn 0.5 --tw 0.5", "unstable"),
        ("replenish --alpha 0", "alpha is 0"),
        ("replenish --tp -1", "tp is -1"),
        ("replenish --move-weight 0 --true-tp 30", "DDGPC"),
    ],
)
def test_bad_input_gets_a_message_and_no_plot(control, tmp_path, words, message):
    assert message in control(words, "--out", tmp_path / "plots").error
    assert not (tmp_path / "plots").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "reproduced", "missed"),
    [
        (schwartz, "Figure 7: days to the first change", "Figure 9, error alone: best lambda_d"),
        (chausova, "Order-up-to level reached, node 3", "Fill rate (%), node 1"),
        (gomma, "Area under the gain, tuned on (17)", "DDGPC: final net stock"),
    ],
)
def test_studies_show_what_is_reproduced_and_what_is_not(tmp_path, study, reproduced, missed):
    table, page = study.run(tmp_path, replications=20).files
    rows = read_rows(table)
    for quantity, verdict in ((reproduced, "reproduced"), (missed, "not reproduced")):
        assert next(r for r in rows if r["quantity"].startswith(quantity))["verdict"] == verdict
        assert quantity in page.read_text()
