"""A fab in a workbook, on small ones of our own."""

import copy
import math
import re
import shutil
import tempfile
from datetime import datetime
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from fabsim import FabplanWarning, analyse_capacity, load_fab
from fabsim.fab.products import ListedLot, QueueLimit, Rework
from fabsim.fab.stations import Batch, MinRun
from tests.fabsim.fabs import edited_smt2020
from tests.spreadsheets import refusal, result_or_refusal, save_workbook

pytestmark = pytest.mark.filterwarnings("error::fabsim.errors.FabplanWarning")
DAY = 1_440
LIST = "Lotrelease Engineering"


def table(*lines):
    """Rows from text with bars, with numbers and dates stored as such."""

    def stored(text):
        if re.fullmatch(r"\d{4}-.*", text):
            return datetime.fromisoformat(text)
        return float(text) if re.fullmatch(r"[\d.]+", text) else text or None

    rows = [[stored(cell) for cell in line.split("|")] for line in lines]
    return [row + [None] * (len(rows[0]) - len(row)) for row in rows]


ROUTE = (
    "STEP|TOOLGROUP|PROCESSING UNIT|PROCESSINGTIME DISTRIBUTION|MEAN|OFFSET|PT UNITS|"
    "CASCADING INTERVAL|C Units|BATCH MINIMUM|BATCH MAXIMUM|SETUP|WHEN|SETUP DISTRIBUTION|"
    "SETUP TIME|OFFSET|ST UNITS|STEP FOR LTL DEDICATION|REWORK PROBABILITY in %|STEP FOR REWORK|"
    "PROCESSING PROBABILITY in % (Sampling)|STEP FOR CRITICAL QUEUE TIME|CQT|CQTUNITS"
)
BAKE = "10|Oven|Batch|uniform|5|0.5|hr|||50|100"
SHEETS = {
    "Toolgroups": table(
        "AREA|TOOLGROUP|NUMBER OF TOOLS|CASCADINGTOOL|BACTHINGTOOL|BATCHCRITERION|BATCHING UNIT|"
        "LOADINGTIME|LT UNITS|TOOLGROUPLOCATION|DISPATCHING|Ranking 1|Ranking 2|Ranking 3",
        "Hot|Oven|2||YES|Same Product and Same Step|Wafer|3|min|Bay||Least Setuptime||CR",
        "Cold|Beam|1|YES||||||Bay|Setupavoidancerule|Highest Lotpriority|Least Setuptime|FIFO",
        "Cold|Lens|3",
    ),
    "Route_A": table(
        ROUTE,
        f"{BAKE}|||||||||||20|2|hr",
        "20|Beam|Wafer|constant|2||min|1.5|min|||boron|need",
        "30|Lens|Lot||40||min|||||||||||40",
        "40|Lens|Lot||20||min||||||||||||2.5|30|50",
    ),
    "Route_Trial": table(ROUTE, BAKE, "20|Beam|Lot||60||min|45|min|||new|always|uniform|24|6|min"),
    "Lotrelease": table(
        "PRODUCT NAME|ROUTE NAME|LOT NAME/TYPE|PRIORITY|WAFERS PER LOT|START DATE|"
        "RELEASE INTERVAL|R UNITS|LOTS PER RELEASE|DUE DATE",
        "Chip|Route_A|Usual|10|25|2026-01-05|6|hr|2|2026-01-08",
        "Chip|Route_Trial|Trial|10",
    ),
    LIST: table(
        "PRODUCT NAME|ROUTE NAME|LOT NAME/TYPE|PRIORITY|WAFERS PER LOT|START DATE|DUE DATE",
        "Chip|Route_Trial|Trial_2|10|7|2026-01-14 08:00|2026-01-16 08:00",
        "Chip|Route_Trial|Trial_1|10|3|2026-01-06 08:00|2026-01-07 08:00",
        "Chip|Route_Trial|Rush_1|20|1|2026-01-06 12:00",
    ),
    "Setups": table(
        "CURRENT SETUP|NEW SETUP|SETUP TIME|ST UNITS|MINMAL NUMBER OF RUNS", "|boron|1|hr|4"
    ),
    "Breakdown": table(
        "DOWN EVENT VALID FOR TYPE|TYPE NAME|MTTF|MTTF UNITS|MTTR|MTTR UNITS",
        "area|Cold|7|day|3|hr",
    ),
    "PM": table(
        "PM EVENT VALID FOR TYPE|TYPE NAME|PM TYPE|MTBeforePM|MTBPM UNITS|MEAN|TTR UNITS|FOA|"
        "FOA UNITS",
        "toolgroup|Oven|time based (calendar)|30|day|8|hr|20|day",
        "toolgroup|Beam|counter based|2000|Wafer|4|hr|900",
    ),
    "Transport": table("FROM LOCATION|TO LOCATION|MEAN|TT UNITS", "Bay|Bay|6|min"),
}


def saved(folder, *changes, edit=None):
    """The small workbook, with each (sheet, row, heading, value) put in."""
    sheets = copy.deepcopy(SHEETS)
    for sheet, row, heading, value in changes:
        sheets[sheet][row - 1][SHEETS[sheet][0].index(heading)] = value
    return save_workbook(Path(folder), edit, **sheets)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return load_fab(saved(tmp_path_factory.mktemp("book")))


def test_routes(small):
    assert small.product_names == ("Chip", "Trial")
    (bake, implant, expose, measure), (trial_bake, trial) = (p.route for p in small.products)
    assert (bake.process.range, bake.id) == (approx((270, 330)), "10")
    assert bake.batch == Batch(min=50, max=100, unit="wafers")
    assert bake.batch_family == trial_bake.batch_family is not None
    assert bake.queue_limit == QueueLimit(to_step=2, limit=120)
    assert (implant.wafer_gap, implant.lot_gap, trial.lot_gap) == (1.5, None, 45)
    assert (implant.setup_always, trial.setup_always) == (False, True)
    assert trial.setup_time.range == approx((18, 30))
    assert (expose.dedicate_step, measure.sampling) == (4, 0.5)
    assert measure.rework == Rework(probability=0.025, to_step=3)


def test_tools(small):
    oven, beam, lens = small.stations
    assert (oven.machines, oven.load, oven.dispatch) == (2, 3, ("setup", "critical_ratio"))
    assert (beam.slots, beam.min_runs) == (2, (MinRun(setup="boron", lots=4),))
    assert (lens.slots, lens.dispatch) == (None, ("priority", "setup", "fifo"))
    assert oven.time_to_failure is None
    assert (lens.time_to_failure.std, beam.time_to_repair.mean) == (7 * DAY, 180)
    assert [(m.every, m.first) for m in oven.maintenance] == [(30 * DAY, 20 * DAY)]
    assert [(m.every_wafers, m.first_wafers) for m in beam.maintenance] == [(2_000, 900)]
    assert (small.setups[0].time, small.transports[0].time.mean) == (60, 6)


def test_releases(small):
    usual, trials, rush = small.streams
    assert (usual.gap.mean, usual.lots, usual.count, usual.due_in) == (360, 2, None, 3 * DAY)
    assert (trials.name, small.products[1].wafers) == ("Trial", 5)
    assert trials.listed == (
        ListedLot(at=DAY + 480, wafers=3, priority=10, due_in=DAY),
        ListedLot(at=9 * DAY + 480, wafers=7, priority=10, due_in=2 * DAY),
    )
    assert rush.listed == (ListedLot(at=DAY + 720, wafers=1, priority=20),)


def test_two_sheets_of_a_few_columns_are_a_fab(tmp_path):
    fab = load_fab(
        save_workbook(
            tmp_path,
            toolgroups=table("Toolgroup|Number of tools", "Saw|2"),
            route_die=table("Step|Toolgroup|Mean|PT units", "cut|Saw|0.5|hr"),
        )
    )
    assert (fab.product_names, analyse_capacity(fab).capacity_per_week) == (("die",), 2 * 2 * 168)


def with_titles(book):
    for sheet in book:
        sheet.insert_rows(2)
        sheet.insert_rows(1, 2)
        sheet.insert_cols(1)
        sheet["A1"] = "Our fab, as of March"


def with_totals_and_abbreviations(book):
    book["Toolgroups"].append([None, "Total", 6])
    book["Transport"]["D2"] = "Min."


def with_a_hidden_sheet(book):
    book["PM"].sheet_state = "hidden"


def with_other_sheets(book):
    for name in ("Notes", "Forecast", "Setup_Matrix_Implant_Gas"):
        book.create_sheet(name).append(["week", "demand"])


def with_percentages(book):
    book["Route_A"]["S5"], book["Route_A"]["S5"].number_format = 0.025, "0.0%"


def in_text_with_decimal_commas(book):
    for sheet in book:
        for cell in (cell for row in sheet for cell in row if cell.value is not None):
            if isinstance(cell.value, float):
                cell.value = f" {cell.value:g} ".replace(".", ",")
            elif isinstance(cell.value, datetime):
                cell.value = f"{cell.value:%d.%m.%Y %H:%M}"


@pytest.mark.parametrize(
    "edit",
    [
        with_titles,
        with_totals_and_abbreviations,
        with_a_hidden_sheet,
        with_other_sheets,
        with_percentages,
        in_text_with_decimal_commas,
    ],
)
def test_a_workbook_as_people_keep_it_gives_the_same_fab(tmp_path, small, edit):
    assert load_fab(saved(tmp_path, edit=edit)) == small


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("Route_A", 3, "TOOLGROUP", "Beem"), "did you mean 'Beam'?"),
        (("Route_A", 3, "MEAN", -2), "0 or more"),
        (("Route_A", 3, "MEAN", "2 min"), "write the plain number"),
        (("Route_A", 3, "MEAN", "two"), "write a plain number"),
        (("Route_A", 3, "MEAN", "1,500"), "could be 1500 or 1.5"),
        (("Route_A", 3, "SETUP", "#REF!"), "mend it"),
        (("Route_A", 3, "C Units", "moons"), "did you mean"),
        (("Route_A", 2, "OFFSET", 6), "at most MEAN"),
        (("Route_A", 3, "PROCESSING UNIT", "Die"), "choose from 'Lot', 'Wafer', 'Batch'"),
        (("Route_A", 3, "STEP", 10), "row 2 has the same"),
        (("Route_A", 5, "STEP FOR REWORK", 35), "no such step"),
        (("Route_A", 5, "STEP FOR REWORK", 40.5), "no such step"),
        (("Route_A", 4, "STEP FOR LTL DEDICATION", 20), "a later step"),
        (("Route_A", 2, "STEP FOR LTL DEDICATION", 20), "a step at 'Oven'"),
        (("Route_A", 2, "STEP FOR CRITICAL QUEUE TIME", 10), "a later step"),
        (("Route_A", 5, "REWORK PROBABILITY in %", 100), "below 100"),
        (("Route_A", 2, "BATCH MINIMUM", 150), "at most BATCH MAXIMUM"),
        (("Route_A", 2, "PROCESSING UNIT", "Wafer"), "batch"),
        (("Toolgroups", 2, "NUMBER OF TOOLS", 1.5), "whole number"),
        (("Toolgroups", 2, "NUMBER OF TOOLS", 0), "1 or more"),
        (("Toolgroups", 2, "Ranking 1", "FIFI"), "did you mean 'FIFO'?"),
        (("Lotrelease", 2, "ROUTE NAME", "Route_B"), "did you mean 'Route_A'?"),
        (("Lotrelease", 2, "WAFERS PER LOT", 0), "1 or more"),
        (("Lotrelease", 2, "DUE DATE", "03/04/2026"), "write it in that form"),
        (("Lotrelease", 2, "DUE DATE", "2025-12-24"), "not before START DATE"),
        ((LIST, 3, "PRODUCT NAME", "Chop"), "belongs to 'Chip'"),
        (("Breakdown", 2, "TYPE NAME", "Colt"), "did you mean 'Cold'?"),
        (("PM", 3, "MTBPM UNITS", "day"), "counts wafers"),
    ],
)
def test_an_error_names_sheet_row_column_value_and_remedy(tmp_path, change, words):
    sheet, row, heading, value = change
    message = refusal(load_fab, saved(tmp_path, change))
    assert f"sheet '{sheet}', row {row}" in message
    assert all(part in message for part in (heading, f"'{value}'", words))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("Route_A", 1, "MEAN", "DURATION"), "no column 'MEAN'"),
        (("Route_A", 1, "CQTUNITS", "CQTUNTIS"), "did you mean 'CQTUNITS'?"),
        (("Route_A", 1, "WHEN", "SETUP"), "given twice"),
        (("Route_A", 2, "MEAN", "=2+3"), "never calculated"),
        (("Toolgroups", 2, "BATCHING UNIT", None), "Wafer or Lot"),
        (("Lotrelease", 2, "START DATE", None), "START DATE is empty"),
    ],
)
def test_a_missing_or_misspelt_column_or_value_is_refused(tmp_path, change, words):
    message = refusal(load_fab, saved(tmp_path, change))
    assert f"sheet '{change[0]}', row {change[1]}" in message and words in message


def renamed(old, new):
    return lambda book: setattr(book[old], "title", new)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (renamed("Breakdown", "Failures"), "sheet 'Failures' is ignored.*'Breakdown'"),
        (renamed("PM", "Upkeep"), "sheet 'Upkeep' is ignored.*'PM'"),
        (renamed(LIST, "Lotrelease 2"), "sheet 'Lotrelease 2' is ignored"),
        (lambda book: book["Lotrelease"].cell(2, 7, ""), "INTERVAL is empty: there is only one"),
        (lambda book: book.remove(book["Setups"]), "SETUP is 'boron': it takes no time"),
    ],
)
def test_what_would_be_lost_draws_a_warning(tmp_path, edit, words):
    with pytest.warns(FabplanWarning, match=words):
        load_fab(saved(tmp_path, edit=edit))


def test_an_interval_that_breaks_its_areas_rule_draws_a_warning(tmp_path):
    def read(intervals):
        steps = [f"{n}|Bath|{20 * n}|min|{gap}|min" for n, gap in enumerate(intervals, 1)]
        return load_fab(
            save_workbook(
                tmp_path,
                Toolgroups=table("TOOLGROUP|NUMBER OF TOOLS", "Bath|1"),
                Route_A=table("STEP|TOOLGROUP|MEAN|PT UNITS|CASCADING INTERVAL|C Units", *steps),
            )
        )

    read([15, 30, 45, 60, 75, 90, 105])
    read([10, 31, 40, 66, 70, 99, 100])  # no rule to break
    with pytest.warns(FabplanWarning, match=r"row 8: CASCADING INTERVAL is '15'.*\(105 here\)"):
        assert read([15, 30, 45, 60, 75, 90, 15]).products[0].route[-1].lot_gap == 15


PLACES = [
    (name, row, heading)
    for name, rows in SHEETS.items()
    for row in range(1, len(rows) + 1)
    for heading in rows[0]
]
CELLS = sorted({str(cell) for rows in SHEETS.values() for row in rows for cell in row})
ODD = [None, 0, -1, 1e308, 1e-320, True, "9" * 400, "a\nb", datetime(1900, 3, 1)]


@settings(max_examples=25)
@given(st.sampled_from(PLACES), st.sampled_from(ODD) | st.sampled_from(CELLS))
def test_a_damaged_workbook_gives_a_fab_or_our_error(place, value):
    with tempfile.TemporaryDirectory() as folder:
        if fab := result_or_refusal(load_fab, saved(folder, (*place, value))):
            assert 0 < analyse_capacity(fab).capacity_per_week < math.inf


@pytest.fixture
def lacking_a_list(tmp_path):
    """The small text model, whose only releases of `memory` are in a file that is missing."""
    folder = edited_smt2020(tmp_path, ("order.txt", "Lot_memory", "~Lot_memory"))
    names = "".join(f"\tfile\t{name}\n" for name in ("order.txt", "lost.txt", "WIP.txt"))
    (folder / "options.def").write_text(f"ORDER_FILES{names}")
    return folder


def save_list(folder, *routes):
    step = table("STEP|TOOLGROUP|MEAN|PT UNITS", "1|Saw|1|hr")
    lots = [f"Route_{route}|{route}_1|4|2018-01-02" for route in routes]
    return save_workbook(
        folder,
        Toolgroups=table("TOOLGROUP|NUMBER OF TOOLS", "Saw|2"),
        **{f"Route_{route}": step for route in routes},
        **{LIST: table("ROUTE NAME|LOT NAME/TYPE|WAFERS PER LOT|START DATE", *lots)},
    )


@pytest.mark.parametrize("place", [".", ".."])
def test_the_models_workbook_stands_in_for_a_missing_list(lacking_a_list, place):
    save_list(lacking_a_list / place, "logic", "memory")
    with pytest.warns(FabplanWarning, match="lost.txt.*uses the list of 1 lot in .*table.xlsx"):
        fab = load_fab(lacking_a_list)
    listed = [(stream.product, stream.listed) for stream in fab.streams if stream.listed]
    assert listed == [("memory", (ListedLot(at=DAY, wafers=4, priority=10),))]


@pytest.mark.parametrize("routes", [("memory",), ("logic", "memory")])
def test_another_models_workbook_or_one_of_two_does_not(lacking_a_list, routes):
    book = save_list(lacking_a_list, *routes)
    if len(routes) == 2:
        shutil.copy(book, book.with_name("copy.xlsx"))
    with pytest.warns(FabplanWarning, match="NONE OF THOSE LOTS IS RELEASED"):
        assert not any(stream.listed for stream in load_fab(lacking_a_list).streams)
