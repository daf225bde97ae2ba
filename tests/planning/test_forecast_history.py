"""Forecast histories as files, and how they line up with the forecast."""

from datetime import date, timedelta
from importlib.resources import files

import numpy as np
import pytest

from fabsim import load_fab
from fabsim.errors import FabplanWarning, InputError
from planning.problem.forecast import Forecast
from planning.problem.forecast_errors import estimate_errors
from planning.problem.forecast_history import ForecastHistory, read_forecast_history
from tests.planning.made_up_histories import made_up, write_history

PAST, ACTUAL, _ = made_up(0, 30)
MONDAYS = [str(date(2026, 1, 5) + timedelta(weeks=week)) for week in range(40)]
WORK_WEEKS = [f"WW{(week + 39) % 52 + 1:02}" for week in range(40)]


def history(labels=(), **more):
    series = {"A": (PAST, ACTUAL), **more}
    forecast, actual = ({name: both[i] for name, both in series.items()} for i in range(2))
    return ForecastHistory(forecast, actual, labels=labels)


@pytest.fixture(scope="module")
def two_products():
    return load_fab(files("experiments") / "data" / "two-product.toml")


def test_gaps_are_unknown_and_not_zero(tmp_path, nine_station):
    path = tmp_path / "history.csv"
    path.write_text("Week;Fcst;Actuals\n1;10;0\n2;;7\n4;12,5;9\n5;11;\n")
    found = read_forecast_history(path, nine_station)
    np.testing.assert_equal(found.forecast[:, 0], [10, np.nan, np.nan, 12.5, 11])
    np.testing.assert_equal(found.actual[:, 0], [0, 7, np.nan, 9, np.nan])
    assert found.recorded_weeks == 4


def test_a_product_may_begin_late(tmp_path, two_products):
    first, second = two_products.product_names
    path = tmp_path / "history.csv"
    path.write_text(f"week,product,forecast,actual\n1,{first},5,6\n2,{second},3,4\n2,{first},7,8\n")
    np.testing.assert_equal(read_forecast_history(path, two_products).actual, [[6, np.nan], [8, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,forecast\n1,5\n", "no column 'actual'"),
        ("week,demand\n1,5\n", "no column 'forecast'"),
        ("week,forecast,actual\n1,5,6\n", "names none; add a column 'product'"),
        ("week,product,forecast,actual\n1,Z,5,6\n", "unknown product 'Z'"),
        ("week,forecast,actual\n1,5,-6\n", "row 2, column 'actual': '-6' is negative"),
    ],
)
def test_a_bad_file_gets_one_line(tmp_path, two_products, text, message):
    (tmp_path / "history.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_forecast_history(tmp_path / "history.csv", two_products)


@pytest.mark.parametrize(
    ("past", "coming"),
    [
        ((), ()),
        ((), ["31", "32"]),
        ((), MONDAYS[:2]),
        (MONDAYS[:30], ()),
        (MONDAYS[:30], MONDAYS[30:32]),
        (MONDAYS[:30], ["2026-W32", "2026-W33"]),
        (WORK_WEEKS[:30], WORK_WEEKS[30:32]),
    ],
)
def test_the_forecast_follows_the_history(past, coming):
    corrected = history(past).correct(Forecast({"A": [60, 70]}, labels=coming))
    assert corrected.errors == {"A": estimate_errors(PAST, ACTUAL)}
    assert corrected.as_dict()["uncorrected"] == {"A": [60, 70]}


def test_weeks_from_the_forecasts_first_on_are_not_used():
    with pytest.warns(FabplanWarning, match="only the earlier weeks are used"):
        found = history(MONDAYS[:30]).correct(Forecast({"A": [60]}, labels=MONDAYS[27:28]))
    assert found.errors["A"] == estimate_errors(PAST[:27], ACTUAL[:27])


def test_an_old_history_leaves_the_bias_less_certain():
    with pytest.warns(FabplanWarning, match="8 weeks before the forecast starts"):
        found = history(MONDAYS[:30]).correct(Forecast({"A": [60]}, labels=MONDAYS[38:39]))
    fresh = estimate_errors(PAST, ACTUAL)
    assert found.errors["A"].ratio_std ** 2 == pytest.approx(
        fresh.ratio_std**2 + 8 * fresh.drift**2
    )


def test_too_short_a_history_is_refused(tmp_path, nine_station):
    path = write_history(tmp_path / "short.csv", {"A": made_up(0, 12)})
    with pytest.raises(InputError, match=r"short\.csv: is too short: 12 of the weeks .* 13 are"):
        read_forecast_history(path, nine_station).correct(Forecast({"A": [60]}))


@pytest.mark.parametrize(("std", "message"), [(5, "keeps its std"), (0, "is taken as firm")])
def test_a_product_without_history_keeps_its_forecast(std, message):
    forecast = Forecast({"A": [60], "B": [20]}, std={"B": std})
    with pytest.warns(FabplanWarning, match=f"'B' has 0 weeks .* {message}"):
        found = history(C=(PAST, ACTUAL)).correct(forecast)
    assert (list(found.errors), found.mean[0, 1], found.spread()[0, 1]) == (["A"], 20, std)


def test_the_history_replaces_a_std():
    with pytest.warns(FabplanWarning, match="its std is not used"):
        found = history().correct(Forecast({"A": [60]}, std=40))
    assert found.spread() == history().correct(Forecast({"A": [60]})).spread()


@pytest.mark.parametrize(
    ("forecast", "message"),
    [
        (Forecast({"A": [60]}, ar=0.5), "leave out --demand-ar"),
        (Forecast({"B": [60]}), "has none of the forecast's products"),
    ],
)
def test_a_history_that_does_not_fit_is_refused(forecast, message):
    with pytest.raises(InputError, match=message):
        history().correct(forecast)


@pytest.mark.parametrize(
    ("past", "actual", "message"),
    [
        (PAST * (np.arange(30) != 4), ACTUAL, r"in weeks with a forecast of 0 \(first in '5'\)"),
        (PAST, 25 * ACTUAL, "times its forecasts; check that all are in lots"),
        (25 * PAST, 25 * ACTUAL, "25 times the coming ones"),
        (PAST[:20], ACTUAL[:20], "only 20 weeks"),
        (PAST[:28], ACTUAL[:7].repeat(4), "repeats its figures"),
    ],
)
def test_a_doubtful_history_draws_a_warning(past, actual, message):
    with pytest.warns(FabplanWarning, match=message):
        ForecastHistory({"A": past}, {"A": actual}).correct(Forecast({"A": [60]}))


@pytest.mark.parametrize(
    ("forecast", "actual"),
    [({"A": [1]}, {"B": [1]}), ({"A": [1, 2]}, {"A": [1]}), ([1], [1]), ({"A": [1]}, {"A": [-1]})],
)
def test_bad_arrays_are_refused(forecast, actual):
    with pytest.raises(InputError):
        ForecastHistory(forecast, actual)


def test_a_plan_is_judged_against_the_corrected_forecast(fabplan, tmp_path):
    history = write_history(tmp_path / "past.csv", {"A": made_up(0, 38, ratio=0.5, size=0.05)})
    (demand := tmp_path / "demand.csv").write_text("week,demand\n39,60\n40,60\n")
    (plan := tmp_path / "plan.csv").write_text("week,lots\n39,40\n40,30\n")
    words = ["evaluate", "nine-station", "--plan", plan, "--demand", demand, "--warm-up", 0.25]
    words += ["--replications", 20, "--json"]
    done = fabplan(*words, "--forecast-history", history)
    assert "From the history, A: demand is 0.5" in done.err
    assert done.json["fill_rate"] > 0.95 > 0.6 > fabplan(*words).json["fill_rate"]
    clash = fabplan(*words, "--forecast-history", history, "--demand-ar", 0.5)
    assert "leave out --demand-ar" in clash.error
