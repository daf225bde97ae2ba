"""Forecasts and demand histories as files."""

from importlib.resources import files

import pytest

from fabsim import FabplanWarning, load_fab
from planning import read_forecast
from planning.problem.forecast_files import read_history
from tests.spreadsheets import fab_of, refusal, save_text, save_workbook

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


@pytest.mark.parametrize(
    "text",
    [
        "week,demand,std\n1,40,5%\n2,80,10 %",
        "week,demand,std (%)\n1,40,5\n2,80,10",
        "week,std pct,demand (wafers)\n1,5,1000\n2,10,2000",
        "week,demand,CV\n1,40,0.05\n2,80,0.1",
        "week,demand,cv\n1,40,5%\n2,80,10%",
        "week,demand,std\n,wafers,lots\n1,1000,2\n2,2000,8",
        "measure,1,2\ndemand,40,80\nstd %,5,10",
    ],
)
def test_a_deviation_in_its_own_unit(tmp_path, text):
    forecast = read_forecast(save_text(tmp_path, text), fab_of("A"))
    assert (forecast.mean[:, 0].tolist(), forecast.std[:, 0].tolist()) == ([40, 80], [2, 8])


def test_one_percentage_is_a_share_of_each_products_demand(tmp_path):
    forecast = read_forecast(save_text(tmp_path, "week,A,B,std\n1,10,30,10%"), FAB)
    assert forecast.std.tolist() == [[1, 3]]


@pytest.mark.parametrize(
    ("value", "form", "std"),
    [
        (0.07, "0%", 14),
        (0.07, "0.0%;[Red]-0.0%", 14),
        (7, '0"%"', 14),
        (50, '0 "wafers"', 2),
        (7, "#,##0.00_)", 7),
    ],
)
def test_a_cell_means_what_its_format_shows(tmp_path, value, form, std):
    def edit(book):
        book["S"]["C2"].number_format = form

    path = save_workbook(tmp_path, edit, S=[["week", "demand (lots)", "std"], [1, 200, value]])
    assert read_forecast(path, fab_of("A")).std[0, 0] == std


@pytest.mark.parametrize(
    ("text", "warning", "mean", "std"),
    [
        ("week,A (wafers),B (wafers),std\n1,100,200,25", "in wafers, as its", [4, 8], [1, 1]),
        ("week,A (wafers),B\n1,100,8", "'B': has no unit, so it is read as lots", [4, 8], [0, 0]),
        ("week,product,qty,unit\n1,A,100,wafers\n1,B,8,", "row 3.*has no unit", [4, 8], [0, 0]),
        ("week,A,B,std\n1,50,90,0.1", "write it as 10%", [50, 90], [0.1, 0.1]),
        ("week,A,B,std (%)\n1,50,100,0.5", "is read as 0.5%", [50, 100], [0.25, 0.5]),
    ],
)
def test_a_unit_is_never_missing_in_silence(tmp_path, text, warning, mean, std):
    with pytest.warns(FabplanWarning, match=warning):
        forecast = read_forecast(save_text(tmp_path, text), FAB)
    assert (forecast.mean.tolist(), forecast.std.tolist()) == ([mean], [std])


def test_the_columns_of_prophet_and_of_sap(tmp_path):
    text = ",ds,trend,yhat_lower,yhat\n0,2027-03-01,9,7,10.5\n1,2027-03-08,9,8,12"
    with pytest.warns(FabplanWarning, match="'trend', 'yhat_lower' are not used"):
        forecast = read_forecast(save_text(tmp_path, text), fab_of("A"))
    assert (forecast.labels[0], forecast.mean[:, 0].tolist()) == ("2027-03-01", [10.5, 12])
    text = "Material;Calendar Year/Week;Quantity\n000417;52.2025;8\n000417;01.2026;9"
    assert read_forecast(save_text(tmp_path, text), fab_of("417")).mean[:, 0].tolist() == [8, 9]


def test_one_deviation_for_all_products(tmp_path):
    forecast = read_forecast(save_text(tmp_path, "week,A,B,std\n1,10,30,2"), FAB)
    assert forecast.std.tolist() == [[2, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,demand,sdt\n1,10,2", "unknown column 'sdt'; did you mean 'std'?"),
        ("week,demand,std\n1,10%,2", "cannot use the unit '%'"),
        ("week,demand,std\n1,10,2\n2,10,", "row 3, column 'std': the cell is empty"),
        ("week,demand (lots),unit\n1,50,wafers", "but its heading says 'lots'"),
        ("Artikel;Woche;Menge\nA;07.2027;80", "(row 1 is 'Artikel;Woche;Menge'); a forecast needs"),
        (",when,level,guess\n0,2027-03-01,20,21", "found no header (row 1 is"),
        ("sku,when,qty\nA,2027-03-01,20", "row 1: no column 'week' among 'sku', 'when', 'qty'"),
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
        "date,demand\nMar 15,10.5\nMar 16,20",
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
