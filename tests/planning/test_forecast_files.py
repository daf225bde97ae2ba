"""Forecasts and demand histories as files."""

from importlib.resources import files

import pytest

from fabsim import load_fab
from planning import read_forecast
from planning.problem.forecast_files import read_history
from tests.spreadsheets import fab_of, refusal, save_text

pytestmark = pytest.mark.filterwarnings("error")

DATA = files("experiments") / "data"
FAB = fab_of("A", "B")


def test_the_examples(nine_station):
    forecast = read_forecast(DATA / "forecast.csv", nine_station, deliveries_per_week=7, ar=0.3)
    assert forecast.mean[:4, 0].tolist() == [75.6, 94.5, 113.4, 138.6]
    assert (forecast.std == 8.5).all()
    assert (forecast.deliveries_per_week, forecast.ar) == (7, 0.3)
    forecast = read_forecast(DATA / "two-product-forecast.csv", load_fab(DATA / "two-product.toml"))
    assert forecast.labels[0] == "WW10"
    assert (forecast.mean[0].tolist(), forecast.std[0].tolist()) == ([40, 30], [4, 3])
    assert read_history(DATA / "history.csv").shape == (52,)


@pytest.mark.parametrize(
    "text",
    [
        "week,product,demand,std\n1,A,10,1\n2,A,20,2\n1,B,30,3\n2,B,40,4",
        "Week,Item,Forecast,Std. Dev.\n1,A,10,1\n2,A,20,2\n1,B,30,3\n2,B,40,4",
        "week,A,B,A_std,std B\n1,10,30,1,3\n2,20,40,2,4",
        ",A,,B,\nweek,demand,std,demand,std\n1,10,1,30,3\n2,20,2,40,4",
        ",demand,,std,\nweek,A,B,A,B\n1,10,30,1,3\n2,20,40,2,4",
        "product,measure,1,2\nA,demand,10,20\nA,std,1,2\nB,demand,30,40\nB,std,3,4",
        "week,1,2\nA,10,20\nA std,1,2\nB,30,40\nB std,3,4",
    ],
)
def test_layouts_with_a_deviation(tmp_path, text):
    forecast = read_forecast(save_text(tmp_path, text), FAB)
    assert forecast.mean.tolist() == [[10, 30], [20, 40]]
    assert forecast.std.tolist() == [[1, 3], [2, 4]]


def test_one_deviation_for_all_products(tmp_path):
    forecast = read_forecast(save_text(tmp_path, "week,A,B,std\n1,10,30,2"), FAB)
    assert forecast.std.tolist() == [[2, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,demand,sdt\n1,10,2", "unknown column 'sdt'; did you mean 'std'?"),
        ("week,demand,std %\n1,10,2", "did you mean 'std'?"),
        ("week,demand,std\n1,10,20%", "cannot use the unit '%'"),
        ("week,demand,std\n1,10,2\n2,10,", "row 3, column 'std': the cell is empty"),
        ("week,std\n1,2", "no column 'demand'"),
        ("week,lots\n1,2", "no column 'demand'"),
    ],
)
def test_faults(tmp_path, text, message):
    assert message in refusal(read_forecast, save_text(tmp_path, text), fab_of("A"))


@pytest.mark.parametrize(
    "text",
    [
        "week,demand\n1,10.5\n2,20",
        "demand\n10,5\n20",
        "date;shipped\n2026-01-12;20\n2026-01-05;10,5",
        "day,demand\n2,20\n1,10.5",
        "date,demand\n31/01/2026,10.5\n01/02/2026,20",
        "week,1,2\ndemand,10.5,20",
    ],
)
def test_a_history(tmp_path, text):
    assert read_history(save_text(tmp_path, text)).tolist() == [10.5, 20]


def test_a_history_of_several_products(tmp_path):
    path = save_text(tmp_path, "week,X,Y\n1,1,3\n2,2,4")
    assert read_history(path, "Y").tolist() == [3, 4]
    assert "has several products; choose from 'X', 'Y'" in refusal(read_history, path)


def test_a_history_must_not_have_gaps(tmp_path):
    days = "date,demand\n2026-01-01,1\n2026-01-02,1\n2026-01-04,1"
    assert "a day is missing" in refusal(read_history, save_text(tmp_path, days))
    assert "row 3" in refusal(read_history, save_text(tmp_path, "demand\n10\n\n20\n30"))
    assert "'-' is not a number" in refusal(read_history, save_text(tmp_path, "demand\n-\n20"))
    assert "'#N/A' is not" in refusal(read_history, save_text(tmp_path, "demand\n20\n#N/A"))
