"""Errors and backtests on Intel's real forecasts and orders."""

import os
from pathlib import Path

import numpy as np
import pytest

from experiments.studies.intel import (
    DATA_FILE,
    backtest_centre,
    read_centres,
    scaled_history,
    score_errors,
)
from fabsim import analyse_capacity
from metamodel import load_model


@pytest.fixture(scope="module")
def centres():
    root = os.environ.get("FABPLAN_SMT2020")
    if not root or not (path := Path(root) / "intel-187-weeks" / DATA_FILE).is_file():
        pytest.skip(f"needs Intel's data: put intel-187-weeks/{DATA_FILE} in FABPLAN_SMT2020")
    return read_centres(path.parent)


def test_skus_are_added_up_and_scaled_to_the_fab(tmp_path, nine_station):
    (tmp_path / DATA_FILE).write_text(
        "Distribution Center,SKU,Week,Forecasted Demand,Customer Orders\n"
        "X,a,1,30,10\nX,b,1,50,30\nX,a,2,0,80\nX,a,4,60,40\n"
    )
    weeks = read_centres(tmp_path)["X"]
    np.testing.assert_equal(weeks[:, :4], [[80, np.nan, np.nan, 60], [40, 80, 0, 40]])
    lots = scaled_history(nine_station, weeks).actual[:4].mean(0)
    assert (analyse_capacity(nine_station).load @ lots).max() == pytest.approx(0.9)


def test_the_study_asks_for_its_data(fabplan, tmp_path):
    assert "give --data" in fabplan("reproduce", "intel", "--out", tmp_path).error
    (tmp_path / DATA_FILE).write_text("week,demand\n1,5\n")
    assert "as published" in fabplan("reproduce", "intel", "--data", tmp_path).error
    assert "leave out --data" in fabplan("reproduce", "gomma", "--data", tmp_path).error


@pytest.mark.slow
def test_errors_over_a_lead_time_have_the_predicted_size(centres):
    scores = np.array([score_errors(weeks, step=5) for weeks in centres.values()])
    count = 5 * 26  # spans that do not overlap
    mean, std, above, independent = scores.mean(0)
    assert mean == pytest.approx(0, abs=3 / count**0.5)
    assert std == pytest.approx(1, abs=3 / (2 * count) ** 0.5)
    assert above < 0.05 + 3 * (0.05 * 0.95 / count) ** 0.5
    assert independent > 1 + 3 / (2 * count) ** 0.5


@pytest.mark.slow
def test_half_a_year_of_each_centre_keeps_the_promise(centres, nine_station):
    """``fabplan reproduce intel`` replays all the weeks, and on the mid-size fab too."""
    model = load_model(Path(__file__).parents[2] / "stored" / "model-v1.json")
    results = [
        backtest_centre(nine_station, model, w, replayed=26, jobs=1) for w in centres.values()
    ]
    assert np.mean([result.fill_rate for result in results]) == pytest.approx(0.95, abs=0.025)
    costs = [[each.total_cost for each in result.policies.values()] for result in results]
    replan, _, uncorrected = np.sum(costs, 0)
    assert replan < uncorrected
