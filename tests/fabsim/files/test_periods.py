"""Order lines, customers, days and months as weeks, and tables with blanks."""

import warnings
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from fabsim import FabplanWarning, read_plan
from fabsim.files.weeks.weekly import read_weekly
from planning import read_forecast
from tests.spreadsheets import fab_of, refusal, save_text

pytestmark = pytest.mark.filterwarnings("error")

FAB, TWO = fab_of("A"), fab_of("A", "B")
MONDAYS = ("2027-03-01", "2027-03-08", "2027-03-15")


def forecast_of(tmp_path, text, fab=FAB, **options):
    return read_forecast(save_text(tmp_path, text.replace("|", "\n")), fab, **options)


@pytest.mark.parametrize(
    "text",
    [
        "order,due date,qty|7,2027-03-07,4|7,2027-03-01,5|9,2027-03-17,2",
        "Sales Order;Date;Quantity|x;17.03.2027;2|y;03.03.2027;4|z;03.03.2027;5",
        "delivery date,qty|3/17/2027 14:00,2|3/2/2027 09:30,9",
        "order,due,qty (wafers)|1,46449,225|2,46463.5,50",
        "order,customer,due date,qty|1,X,2027-03-02,9|1,X,2027-03-21,2|Total,,,11",
    ],
)
def test_order_lines_add_up_and_a_week_without_any_has_none(tmp_path, text):
    forecast = forecast_of(tmp_path, text)
    assert (forecast.labels, forecast.mean[:, 0].tolist()) == (MONDAYS, [9, 0, 2])


def test_order_lines_by_week_and_product(tmp_path):
    forecast = forecast_of(tmp_path, "order,week,part,qty|1,WW8,A,1|2,WW8,A,2|3,WW10,B,4", TWO)
    assert forecast.labels == ("WW08", "WW09", "WW10")
    assert forecast.mean.tolist() == [[3, 0], [0, 0], [0, 4]]


@pytest.mark.parametrize(
    ("text", "warning", "demand"),
    [
        ("order,due,qty,status|1,2027-03-02,4,Open|2,2027-03-03,5,Cancelled", "left out: 1", 4),
        ("date,region,qty|2027-03-01,EU,4|2027-03-01,World,5", "'World' is added to the", 9),
        ("order,due,qty|1,2027-03-02,4|1,2027-03-02,4", "row 3: is the same as row 2", 8),
        ("date,order date,due date,qty|2027-01-05,2027-01-05,2027-03-02,4", "not used", 4),
    ],
)
def test_doubtful_parts_of_a_demand(tmp_path, text, warning, demand):
    with pytest.warns(FabplanWarning, match=warning):
        forecast = forecast_of(tmp_path, text)
    assert (forecast.labels, forecast.mean.tolist()) == (MONDAYS[:1], [[demand]])


@pytest.mark.parametrize(
    "text",
    [
        "week,customer,demand,std|1,X,10,3|1,Y,5,4|1,Total,15,7|2,Y,8,2",
        "week,region,client,demand,std|1,EU,X,10,3|1,US,X,5,4|2,US,X,8,2|,,X total,23,",
        "customer,measure,1,2|X,demand,10,0|X,std,3,0|Y,demand,5,8|Y,std,4,2|Total,demand,15,8",
    ],
)
def test_customers_add_up_and_so_do_their_variances(tmp_path, text):
    forecast = forecast_of(tmp_path, text)
    assert (forecast.mean[:, 0].tolist(), forecast.std[:, 0].tolist()) == ([15, 8], [5, 2])


@pytest.mark.parametrize(
    "text",
    [
        "month,demand|2027-03,31|2027-04,60",
        "period,demand|Apr 2027,60|March 2027,31",
        "date,demand|2027-03-31,31|2027-04-30,60",
        "month,demand|31/03/2027,31|31/05/2027,0|30/04/2027,60",
        "date,demand|46447,31|46478,60",
        "item,Mar-27,Apr-27,Total|A,31,60,91",
        "year,month,demand|2027,3,31|2027,4,60",
        "year,month,demand|2027,mar,31|2027,apr,60",
        "Material;Cal. year/month;Quantity|A;03.2027;31|A;04.2027;60",
        "month,demand (wafers per month)|2027M03,775|2027M04,1500",
        "month,demand (lots/week)|2027-03,7|2027-04,14",
    ],
)
def test_months_are_spread_over_their_days(tmp_path, text):
    with pytest.warns(FabplanWarning, match="whole weeks from 2027-03-01"):
        forecast = forecast_of(tmp_path, text)
    # 1 a day in March and 2 in April; the fifth week has three days of March.
    assert forecast.mean[:8, 0] == approx([7, 7, 7, 7, 3 + 8, 14, 14, 14])
    assert forecast.labels[:3] == MONDAYS


def test_months_without_a_year_count_their_weeks(tmp_path):
    with pytest.warns(FabplanWarning, match="8 whole weeks from 1 December; the other 6 days"):
        forecast = forecast_of(tmp_path, "sku,dec,jan|A,62,62")
    assert (forecast.labels, forecast.mean[:, 0]) == (tuple("12345678"), approx([14] * 8))


def test_a_month_keeps_its_variance_its_cost_and_a_quarter_its_rate(tmp_path):
    warnings.filterwarnings("ignore", ".*spread evenly")
    forecast = forecast_of(tmp_path, "month,demand,std|2027-02,80,10%")  # four whole weeks
    assert (forecast.std**2).sum() == approx(8**2)
    path = save_text(tmp_path, "month,wip_cost\n2027-03,7\n2027-04,14")
    assert read_weekly(path, ["wip_cost"]).values["wip_cost"][3:6, 0] == approx([7, 11, 14])
    assert forecast_of(tmp_path, "period,demand|Q2 2027,182").mean[:, 0] == approx([14] * 12)


@pytest.mark.parametrize(
    "periods",
    [
        "2027-W11,2027-W12,Apr 2027,May 2027",
        "WW11,WW12,2027-04,2027-05",
        "2027-03-15,2027-03-22,2027-04-01,2027-05-01",
    ],
)
def test_weeks_followed_by_months(tmp_path, periods):
    with pytest.warns(FabplanWarning, match="11 whole weeks from 2027-03-15"):
        forecast = forecast_of(tmp_path, f"product,{periods}|A,5,6,30,62")
    assert forecast.mean[:, 0] == approx([5, 6, 7, 7, 7, 7, 5 + 4, 14, 14, 14, 14])


def test_months_may_be_listed_before_their_weeks(tmp_path):
    with pytest.warns(FabplanWarning, match="spread evenly"):
        forecast = forecast_of(tmp_path, "```csv|period,demand|Apr 2027,30|2027-W12,6|```")
    assert forecast.mean[:, 0] == approx([6, 7, 7, 7, 7])


def test_the_period_is_asked_for_where_it_is_open(tmp_path):
    text = "period,wafers|2027-02,700|2027-03,775"
    path = save_text(tmp_path, text.replace("|", "\n"))
    assert "--period month or --period week" in refusal(read_plan, path, FAB)
    assert read_plan(path, FAB, period="week").by_product() == {"A": [28, 31]}
    with pytest.warns(FabplanWarning, match="8 whole weeks"):
        assert read_plan(path, FAB, period="month").lots[:, 0] == approx([7] * 8)


@given(
    first=st.dates(date(2024, 1, 1), date(2030, 1, 1)),
    lots=st.lists(st.integers(0, 9), min_size=2, max_size=30),
)
def test_days_add_up_by_iso_week(tmp_path_factory, first, lots):
    days = [first + timedelta(count) for count in range(len(lots))]
    rows = "|".join(f"{day},{count}" for day, count in zip(days, lots, strict=True))
    with pytest.warns(FabplanWarning, match="added up to weeks"):
        forecast = forecast_of(tmp_path_factory.getbasetemp(), f"date,demand|{rows}")
    expected = {}
    for day, count in zip(days, lots, strict=True):
        monday = str(date.fromisocalendar(*day.isocalendar()[:2], 1))
        expected[monday] = expected.get(monday, 0) + count
    assert dict(zip(forecast.labels, forecast.mean[:, 0], strict=True)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,customer,demand|1,X,1|1,X,2", "week '1' is repeated"),
        ("week,demand|2027-11,1|2027-12,1|2027-14,1", "week 13 is missing"),
        ("date,demand|Mar-27,1", "could be a month or a week"),
        ("date,demand|Mar 8,1|Mar 15,1|Mar 29,1", "a week is missing"),
        ("month,demand|2027-03,1|2027-05,1", "30 days are missing between"),
        ("month,demand|2027-03,1|2027-13,1", "row 3, column 'month': '2027-13' is not a month"),
        ("product,2027-W13,2027-W14,2027-W15,Apr 2027|A,1,1,1,9", "overlap"),
        ("product,Jan 2027,Feb 2027,Mar 2027,Q1 2027|A,1,1,1,3", "overlap"),
        ("date,demand|01/03/2027,1|01/04/2027,1|01/05/2027,1", "day first or month first"),
        ("order,due,qty|1,03/04/2027,1|2,05/04/2027,1", "day first or month first"),
        ("order,due,qty|1,2027-03-04,1|2,ASAP,1", "row 3, column 'due': 'ASAP' is not a week"),
        ("order,due,qty|1,3,1|2,10,1", "'3' is no date"),
        ("day,demand|1,5|2,5", "'1' is no date"),
        ("order,due,qty|1,1950-01-01,1|2,2150-01-01,1", "5,200 weeks"),
    ],
)
def test_what_could_mean_two_things_is_refused(tmp_path, text, message):
    assert message in refusal(forecast_of, tmp_path, text)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("product,4,5,6|A,1,,2|B,-,3", "4 5 6"),
        ("week,product,demand|4,A,1|6,A,2|5,B,3", "4 5 6"),
        ("week,A,B|WW52,1,|WW1,,3|WW2,2,0", "WW52 WW1 WW2"),
    ],
)
def test_blanks_are_zero_only_when_asked(tmp_path, text, labels):
    assert "--blank-is-zero" in refusal(forecast_of, tmp_path, text, TWO)
    forecast = forecast_of(tmp_path, text, TWO, blank_is_zero=True)
    assert (forecast.labels, forecast.mean.tolist()) == (
        tuple(labels.split()),
        [[1, 0], [0, 3], [2, 0]],
    )


@pytest.mark.parametrize(
    ("first", "last", "labels"),
    [
        ("7", "9", ("7", "8", "9")),
        ("WW51", "WW1", ("WW51", "WW52", "WW01")),
        ("2026-W52", "2027-W01", ("2026-W52", "2026-W53", "2027-W01")),
        ("1 Mar 2027", "15 Mar 2027", MONDAYS),
    ],
)
def test_an_absent_week_is_zero_only_when_asked(tmp_path, first, last, labels):
    text = f"week,demand|{first},1|{last},2"
    assert "--blank-is-zero" in refusal(forecast_of, tmp_path, text)
    forecast = forecast_of(tmp_path, text, blank_is_zero=True)
    assert forecast.labels == labels
    assert np.array_equal(forecast.mean[:, 0], [1, 0, 2])


def test_blanks_may_be_kept_as_unknown(tmp_path):
    path = save_text(tmp_path, "week,product,fcst,actuals\n1,A,5,\n1,B,0,1\n3,A,6,7")
    table = read_weekly(path, ["forecast", "actual"], blank_is_nan=True)
    nan = np.nan
    np.testing.assert_array_equal(table.values["forecast"], [[5, 0], [nan, nan], [6, nan]])
    np.testing.assert_array_equal(table.values["actual"], [[nan, 1], [nan, nan], [7, nan]])
    save_text(tmp_path, "week,actual\n1,n/a")
    assert "leave it empty" in refusal(lambda: read_weekly(path, ["actual"], blank_is_nan=True))


def test_a_cost_is_never_blank(tmp_path):
    path = save_text(tmp_path, "week,wip_cost,stock_cost\n1,,5")
    assert "--blank-is-zero" not in refusal(read_weekly, path, ["wip_cost", "stock_cost"])
