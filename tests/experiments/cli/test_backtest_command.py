"""``fabplan backtest``."""

from pathlib import Path

import pytest

from tests.planning.made_up_histories import made_up, write_history

MODEL = Path(__file__).parents[2] / "stored" / "model-v1.json"


@pytest.fixture
def history(tmp_path):
    return write_history(tmp_path / "history.csv", {"A": made_up(0, 38, ratio=0.5, size=0.05)})


@pytest.mark.slow
def test_a_backtest_writes_its_folder(fabplan, tmp_path, history):
    words = ["backtest", "nine-station", "--forecast-history", history, "--model", MODEL]
    words += ["--learn", 26, "--horizon", 4, "--fill-rate", 0.9, "--out", tmp_path / "out"]
    found = fabplan(*words, "--json").json
    assert found["promised_fill_rate"] == 0.9
    assert found["mean_cost"] < found["policies"]["mrp-uncorrected"]["mean_cost"]
    assert found["verdict"] in (tmp_path / "out" / "report.html").read_text()
    assert found["verdict"] in fabplan(*words).out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--learn", 35], "too short for a backtest"),
        (["--learn", 5], "weeks to learn from is 5"),
        (["--horizon", 1], "the horizon is 1"),
        (["--demand-ar", 0.3], "leave out --demand-ar"),
    ],
)
def test_bad_input_is_refused_before_a_model_is_made(fabplan, tmp_path, history, words, message):
    out = tmp_path / "out"
    done = fabplan("backtest", "nine-station", "--forecast-history", history, "--out", out, *words)
    assert message in done.error
    assert not out.exists()


def test_a_backtest_needs_a_history(fabplan):
    assert "give --forecast-history" in fabplan("backtest", "nine-station").error
