"""A snapshot's time among a table's weeks."""

from datetime import date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import FabplanWarning, Snapshot, read_plan
from fabsim.files.weeks.clock import align_weeks
from tests.spreadsheets import fab_of, refusal, result_or_refusal, save_text

pytestmark = pytest.mark.filterwarnings("error")

WEEKS = ("2027-03-01", "2027-03-08", "2027-03-15")
DAY = 1_440


def align(labels, *time):
    return align_weeks(labels, Snapshot(time=datetime(*time)), name="the plan")


@given(
    monday=st.dates(date(2020, 1, 1), date(2032, 1, 1)).map(lambda d: d - timedelta(d.weekday())),
    minutes=st.integers(0, 6 * 7 * DAY - 1),
    form=st.sampled_from(["%G-W%V", "WW%V", "%G%V", "%Y-%m-%d", "%d.%m.%Y", "%d-%b"]),
)
def test_weeks_over_and_minutes_elapsed_add_up_to_the_snapshots_time(monday, minutes, form):
    labels = [(monday + timedelta(weeks=week)).strftime(form) for week in range(6)]
    time = datetime(monday.year, monday.month, monday.day) + timedelta(minutes=minutes)
    aligned = result_or_refusal(lambda: align_weeks(labels, Snapshot(time=time), name="it"))
    assert aligned == divmod(minutes, 7 * DAY)


def test_a_friday_leaves_a_short_week():
    assert align(WEEKS, 2027, 3, 5, 18) == (0, 4.75 * DAY)


def test_without_a_date_on_either_side_they_start_together():
    assert align(("1", "2"), 2027, 3, 5) == align(("spring", "summer"), 2027, 3, 5) == (0, 0)
    assert (
        align_weeks(WEEKS, Snapshot(), name="it") == align_weeks(WEEKS, None, name="it") == (0, 0)
    )


@pytest.mark.parametrize(
    ("labels", "time", "warning", "aligned"),
    [
        (WEEKS, (2027, 3, 16), "weeks '2027-03-01' to '2027-03-08' is past", (2, DAY)),
        (WEEKS, (2027, 2, 28, 22), "is 2 h older than week '2027-03-01'", (0, 0)),
        (WEEKS, (2027, 2, 8), "is 21 days older", (0, 0)),
        (("WW01", "WW02"), (2027, 3, 5), "later than week 'WW02'", (0, 0)),
        (("2027-03-07", "2027-03-14"), (2027, 3, 2), "Sundays.*'week starting'", (0, DAY)),
        (("8", "9", "10"), (2027, 3, 2), "write 'WW09' if", (0, 0)),
    ],
)
def test_what_does_not_line_up_is_said(labels, time, warning, aligned):
    with pytest.warns(FabplanWarning, match=warning):
        assert align(labels, *time) == aligned


def test_weeks_that_are_all_over_are_refused():
    assert "give the weeks from 2027-W12 on" in refusal(align, WEEKS, 2027, 3, 22)


def test_a_week_starting_on_sunday_is_the_one_that_follows(tmp_path):
    path = save_text(tmp_path, "week starting,lots\n2027-02-28,5\n2027-03-07,6")
    assert align(read_plan(path, fab_of("A")).labels, 2027, 3, 2) == (0, DAY)
