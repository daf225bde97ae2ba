"""Weeks in each spelling, and lining up two tables."""

from datetime import date, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabsim import FabplanWarning, read_plan
from fabsim.files.weeks.order import match_weeks, week_offset
from tests.spreadsheets import fab_of, refusal, save_text

pytestmark = pytest.mark.filterwarnings("error")

FAB = fab_of("A")


def plan_file(folder, labels, header="week"):
    rows = "".join(f"{label};{lots}\n" for lots, label in enumerate(labels))
    return save_text(folder, f"{header};lots\n{rows}")


@pytest.mark.parametrize(
    "labels",
    [
        "0|1|2",
        "Week 9|Week 10|Week 11",
        "51|52|1",
        "9.000000e+00|1.000000e+01",
        "WW52|WW53|WW01",
        "ww 5|WW06|W7",
        "KW 52|KW 1|KW 2",
        "2026-W52|2026-W53|2027-W01",
        "2025W52|2026W01|2026W02",
        "WW52'25|WW01'26|WW02'26",
        "WW52 2025|WW1 2026|WW2 2026",
        "25WW52|26WW01|26WW02",
        "WW2552|WW2601|WW2602",
        "2552|2601|2602",
        "202552|202601|202602",
        "2026-01|2026-02|2026-03",
        "2026-02-23|2026-03-02|2026-03-09",
        "2026-02-23 00:00:00|2026-03-02 00:00:00|2026-03-09 00:00:00",
        "20260223|20260302|20260309",
        "03/04/2026|10/04/2026|17/04/2026",
        "03/04/2026|03/11/2026",
        "03/04/2026|10/04/2026",
        "3/4/26|3/11/26|3/18/26",
        "23.02.2026|02.03.2026|09.03.2026",
        "23-Feb-26|2-Mar-26|9-Mar-26",
        "Feb 23, 2026|March 2, 2026|Mon 9 Mar 2026",
        "2026年2月23日|2026年3月2日",
        "22-Dec|29-Dec|5-Jan",
        "26-Feb|4-Mar|11-Mar",
        "46076|46083|46090",
    ],
)
def test_labels_are_kept_and_put_in_order(tmp_path, labels):
    labels = tuple(labels.split("|"))
    plan = read_plan(plan_file(tmp_path, labels), FAB)
    assert (plan.labels, plan.lots[:, 0].tolist()) == (labels, [*range(len(labels))])
    plan = read_plan(plan_file(tmp_path, labels[::-1]), FAB)
    assert (plan.labels, plan.lots[::-1, 0].tolist()) == (labels, [*range(len(labels))])


def test_shuffled_rows(tmp_path):
    plan = read_plan(plan_file(tmp_path, ["2", "10", *"13456789"]), FAB)
    assert plan.lots[:, 0].tolist() == [2, 0, 3, 4, 5, 6, 7, 8, 9, 1]


def test_a_column_of_years(tmp_path):
    plan = read_plan(save_text(tmp_path, "year,week,A\n2026,1,7\n2025,52,6\n2026,2,8"), FAB)
    assert plan.labels == ("2025-WW52", "2026-WW01", "2026-WW02")
    assert plan.by_product() == {"A": [6, 7, 8]}


def test_the_first_of_two_week_columns_counts(tmp_path):
    with pytest.warns(FabplanWarning, match="column 'date' is not used"):
        plan = read_plan(save_text(tmp_path, "WW,date,lots\n5,2026-01-26,7"), FAB)
    assert plan.labels == ("5",)


def test_a_year_of_work_weeks_keeps_its_start(tmp_path):
    labels = tuple(f"WW{week % 52 + 1:02}" for week in range(26, 78))
    assert read_plan(plan_file(tmp_path, labels), FAB).labels == labels


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("1|2|4", "row 4, column 'week': week 3 is missing between '2' and '4'"),
        ("1|2|2", "row 4, column 'lots': week '2' is repeated (first in row 3)"),
        ("WW5|WW05", "are the same week"),
        ("2026-W52|2027-W01", "a week is missing between"),
        ("2025-W52|2025-W53", "'2025-W53' is not a week"),
        ("03/04/2026", "row 2, column 'week': '03/04/2026' could be 2026-04-03 or 2026-03-04"),
        ("2026-03-02|2026-03-16", "a week is missing between"),
        ("2026-03-02|2026-03-03", "are 1 day apart"),
        ("2026-01-01|2026-02-01|2026-03-01", "are 31 days apart"),
        ("1|2|soon", "row 4, column 'week': 'soon' is not a week"),
        ("1|1.5|2", "'1.5' is not a week"),
        ("Jan 2026|Feb 2026", "is not a week"),
    ],
)
def test_faulty_weeks_are_named(tmp_path, labels, message):
    assert message in refusal(read_plan, plan_file(tmp_path, labels.split("|")), FAB)


def test_months_are_not_taken_for_weeks(tmp_path):
    path = plan_file(tmp_path, ["2026-01", "2026-02"], "period")
    assert "could be a month" in refusal(read_plan, path, FAB)


def test_a_company_calendar_may_skip_week_53_with_a_warning(tmp_path):
    with pytest.warns(FabplanWarning, match="2026 has an ISO week 53"):
        assert read_plan(plan_file(tmp_path, ["2026-WW52", "2027-WW01"]), FAB).weeks == 2


SPELLINGS = ["%G-W%V", "WW%V", "WW%V %G", "%G%V", "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"]


@settings(max_examples=200)
@given(
    year=st.integers(2020, 2030),
    week=st.integers(1, 52) | st.integers(46, 52),
    shift=st.integers(-5, 5),
    spellings=st.tuples(*[st.sampled_from(SPELLINGS)] * 2),
    weekdays=st.tuples(*[st.integers(1, 6)] * 2),
)
def test_offsets_agree_with_the_calendar(year, week, shift, spellings, weekdays):
    ours, theirs = (
        [(date.fromisocalendar(year, week, day) + timedelta(7 * k)).strftime(form) for k in weeks]
        for form, day, weeks in zip(
            spellings, weekdays, (range(6), range(shift, shift + 6)), strict=True
        )
    )
    assert week_offset(ours, theirs) == shift


@pytest.mark.parametrize(
    ("ours", "theirs", "offset"),
    [
        ("1|2|3", "2|3|4", 1),
        ("5|6|7", "WW06|WW07", 1),
        ("WW50|WW51", "WW02|WW03", 4),
        ("2025-W01|2025-W02", "2026-W01|2026-W02", 52),
        ("22-Dec|29-Dec", "2025-12-29|2026-01-05", 1),
        ("b|c", "a|b", -1),
    ],
)
def test_offsets(ours, theirs, offset):
    assert week_offset(ours.split("|"), theirs.split("|")) == offset


def test_sundays_could_start_or_end_a_week():
    with pytest.warns(FabplanWarning, match="Sundays"):
        assert week_offset(["2026-W05"], ["2026-02-01"]) == 0


def test_matching_a_plan_to_a_forecast():
    names = ("the plan", "the forecast")
    plan = ["WW04", "WW05", "WW06", "WW07"]
    assert match_weeks(plan, ["2026-01-26", "2026-02-02"], names) == slice(1, 3)
    assert match_weeks(["1", "2", "3", "4"], plan, names) == slice(0, 4)
    with pytest.warns(FabplanWarning, match="week '1' of the plan is taken to be week 'WW04'"):
        assert match_weeks([str(week) for week in range(1, 53)], plan, names) == slice(0, 4)
    assert "also has week 'W8'" in refusal(match_weeks, plan, ["W7", "W8"], names)
    assert "also has week 'W3'" in refusal(match_weeks, plan, ["W3", "W4"], names)
    assert "cannot be compared" in refusal(week_offset, ["1", "2"], plan, names)
