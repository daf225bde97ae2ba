"""Calendars and release limits as files."""

from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabsim import FabplanWarning, Snapshot
from fabsim.files.calendars import read_calendar
from fabsim.files.limit_tables import read_limits
from tests.spreadsheets import fab_of, refusal, result_or_refusal, save_text, save_workbook

pytestmark = pytest.mark.filterwarnings("error")

FAB = fab_of("A", "B")
DATED = ("2027-03-01", "2027-03-08", "2027-03-15")
ISO, WORK, COUNTED = ("2027-W09", "2027-W10", "2027-W11"), ("WW09", "WW10", "WW11"), ("1", "2", "3")
NAN = np.nan


def calendar_of(tmp_path, rows, labels=DATED, **options):
    """Each change, with its times in days."""
    path = save_text(tmp_path, "from,to,station,machines\n" + rows.replace("|", "\n"))
    return [
        (c.station, c.start / 1_440, c.end and c.end / 1_440, c.machines)
        for c in read_calendar(path, FAB, labels, **options).changes
    ]


@pytest.mark.parametrize(
    ("labels", "period", "start", "end"),
    [
        (COUNTED, "2,3", 7, 21),
        (COUNTED, "2,2", 7, 14),
        (COUNTED, "Week 5,", 28, None),
        (COUNTED, "36 h,2 days", 1.5, 2),
        (DATED, "2027-03-08,2027-03-15", 7, 21),
        (DATED, "2027-W10,WW13", 7, 35),
        (DATED, "2027-03-08,2027-03-10", 7, 10),
        (DATED, "2027-03-08 06:00,2027-03-15 00:00", 7.25, 14),
        (DATED, "2027-02-10,2027-03-02 12:00", 0, 1.5),
        (DATED, "46449.5,46450", 2.5, 4),
        (("01/03/2027", "08/03/2027", "15/03/2027"), "02/03/2027,03/03/2027", 1, 3),
        (ISO, "2027-03-08,2027-03-08", 7, 8),
        (WORK, "WW10,9 Mar 2027 12:00", 7, 8.5),
    ],
)
def test_periods(tmp_path, labels, period, start, end):
    assert calendar_of(tmp_path, f"{period},ETCH,-1", labels) == [("etch", start, end, -1)]


def test_changes_and_those_that_are_over(tmp_path):
    rows = "WW07,WW08,bake,-1|WW10,,bake,+2|WW11,WW11,,Closed"
    assert calendar_of(tmp_path, rows, WORK) == [("bake", 7, None, 2), (None, 14, 21, "closed")]


def test_a_snapshot_dates_weeks_that_only_count(tmp_path):
    rows, now = "2027-03-04,2027-03-04,etch,-1", Snapshot(time=datetime(2027, 3, 2, 12))
    assert calendar_of(tmp_path, rows, COUNTED, snapshot=now) == [("etch", 1.5, 2.5, -1)]
    assert "the plan's weeks have none" in refusal(calendar_of, tmp_path, rows, COUNTED)


def test_a_workbook_loses_the_plus_sign(tmp_path):
    rows = [["From", "Until", "Tool group", "Change"], [datetime(2027, 3, 8), None, "bake", 1]]
    with pytest.warns(FabplanWarning, match=r"read as \+1"):
        (change,) = read_calendar(save_workbook(tmp_path, S=rows), FAB, DATED).changes
    assert (change.start, change.machines) == (7 * 1_440, 1)


@pytest.mark.parametrize("week", ["2", "10"])
def test_a_plain_number_among_dated_weeks(tmp_path, week):
    with pytest.warns(FabplanWarning, match="is taken to be '2027-03-08'"):
        assert calendar_of(tmp_path, f"{week},{week},etch,-1") == [("etch", 7, 14, -1)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("WW10,WW10,ecth,-1", "row 2, column 'station': unknown station 'ecth'; did you mean"),
        ("WW10,WW11,etch,-2|WW11,,etch,-1", "takes 3 machines from 'etch' on day 15"),
        ("WW10,,,-1", "row 2: "),
        ("WW11,WW09,etch,-1", "'WW09' is not after 'WW11'"),
        (",WW09,etch,-1", "column 'from': the cell is empty"),
        ("soon,,etch,-1", "'soon' cannot be placed"),
        ("20,,etch,-1", "could count from the first week or from New Year"),
        ("03/04/2027,,etch,-1", "could be 2027-03-04 or 2027-04-03"),
        ("WW10,,etch,0", "'0' is no change"),
        ("WW10,,etch,-50%", "'-50%' is no change"),
        ("WW10,,etch,down", "or 'closed'"),
    ],
)
def test_faulty_calendars(tmp_path, rows, message):
    assert message in refusal(calendar_of, tmp_path, rows)


def limits_of(tmp_path, text, labels=ISO):
    return read_limits(save_text(tmp_path, text.replace("|", "\n")), FAB, labels)


@pytest.mark.parametrize(
    "text",
    [
        "week,product,min,max|2027-W09,,10,10|2027-W11,,,30|2027-W11,b,2,",
        "Part;Date;Max (wafers);Min (lots)|B;15.03.2027;;2|All;15.03.2027;750;|;1.3.2027;250;10",
        "week,product,min,max|3/1/2027,,10,10|3/15/2027,,,30|3/15/2027,B,2,|Total,,12,40",
        "year,week,product,min,max,unit|2027,9,,10,10,|2027,11,,,750,wafers|2027,11,B,2,,lots",
    ],
)
def test_limits_in_total_and_by_product(tmp_path, text):
    read = limits_of(tmp_path, text)
    np.testing.assert_array_equal([read.total_min, read.total_max], [[10, NAN, NAN], [10, NAN, 30]])
    np.testing.assert_array_equal(read.min, [[NAN, NAN], [NAN, NAN], [NAN, 2]])
    assert np.isnan(read.max).all()


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("week,max|WW08,9|WW10,4|WW12,9", "row 2, .*not used, nor is 1 more row"),
        ("week,min (wafers),max|WW10,25,100", "both read in the unit of 'min .wafers.'"),
    ],
)
def test_doubtful_limits(tmp_path, text, warning):
    with pytest.warns(FabplanWarning, match=warning):
        np.testing.assert_array_equal(limits_of(tmp_path, text).total_max, [NAN, 4, NAN])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,min,max|WW10,5,4", "row 2: the min of 5 lots is above the max of 4"),
        ("week,max|WW10,5|2027-W10,4", "is repeated (first in row 2)"),
        ("week,max|WW10,90%", "cannot use the unit '%'"),
        ("week,max|WW10,-1", "out of range"),
        ("week,product,max|WW10,C,1", "unknown product 'C'"),
        ("week,min,mxa|WW10,1,2", "did you mean 'max'?"),
        ("month,max|3,100", "limits are by week"),
        ("period,max|2027-03,100", "could be a month"),
    ],
)
def test_faulty_limits(tmp_path, text, message):
    assert message in refusal(limits_of, tmp_path, text)


CELLS = st.sampled_from(
    [
        *("", "", "1", "-1", "+1", "2", "1e9", "999999999", "closed", "etch", "A", "WW10", "36 h"),
        *("2027-03-08", "2027-03-08T06:00Z", "8-Mar", "46449", "1e300 h", "-3 h", "2027-W53"),
    ]
)


@settings(max_examples=120)
@given(
    rows=st.lists(st.tuples(*[CELLS] * 4), max_size=2),
    labels=st.sampled_from([DATED, WORK, COUNTED]),
)
def test_any_table_gives_a_result_or_a_message(tmp_path_factory, rows, labels):
    folder, body = tmp_path_factory.getbasetemp(), "|".join(map(",".join, rows))
    changes = result_or_refusal(calendar_of, folder, body, labels)
    assert all(end is None or 0 <= start < end for _, start, end, _ in changes or ())
    read = result_or_refusal(limits_of, folder, f"week,product,min,max|{body}", labels)
    assert read is None or not (read.min > read.max).any()
