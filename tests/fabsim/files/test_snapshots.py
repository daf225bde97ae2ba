"""WIP snapshots as files."""

import datetime
from importlib.resources import files

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabsim import FabplanWarning, Snapshot, read_snapshot
from fabsim.fab.snapshot import FOR_GOOD, DownMachine, WipLot
from fabsim.files.snapshots.writer import write_snapshot
from tests.spreadsheets import fab_of, refusal, result_or_refusal, save_text, save_workbook

pytestmark = pytest.mark.filterwarnings("error")

FAB = fab_of("A")
LOT = WipLot(lot="L1", product="A", step=2, age=90, due=-2880)


def test_the_example(nine_station):
    snapshot = read_snapshot(files("experiments") / "data" / "wip.csv", nine_station)
    assert len(snapshot.lots) == 14
    assert snapshot.lots[0] == WipLot(lot="L101", product="A", step=14, age=1290, remaining=24)
    assert snapshot.down == (DownMachine(station="S8", machine=1, remaining=120),)


@pytest.mark.parametrize(
    "text",
    [
        "lot,product,step,age,due\nL1,A,2,90,-2880",
        "Lot ID;Step;Age (h);Due in days\nL1;2;1,5;(2)\nTotal;;1,5;",
        "lot,step,age_hours,dueDays,station\nL1,2.0,1.5,−2,BAKE",
        "lot,step,age (h),due\n,,[h],[d]\nL1,2,1.5,-2",
        "lot,step,age (days),due\nL1,2,1.5 h,-48 hours",
        "lot,step,age,due (weeks),remaining\nL1,2,1:30:00,-2 d,",
        "As of: 2026-03-14 06:00\nlot,step,released,due date\nL1,2,14/03/2026 4:30,12/03/2026 6:00",
        "lot,step,as_of,age,due\nL1,2,2026-03-14T06:00Z,90,2026-03-12T07:00+01:00",
    ],
)
def test_times_in_any_unit(tmp_path, text):
    snapshot = read_snapshot(save_text(tmp_path, text), FAB)
    assert snapshot.lots == (LOT,)
    assert snapshot.time == (datetime.datetime(2026, 3, 14, 6) if "2026" in text else None)


def test_times_without_a_unit_are_in_the_fabs(tmp_path):
    path = save_text(tmp_path, "lot,step,age,due\nL1,2,1.5,-48")
    assert read_snapshot(path, fab_of("A", source_unit="h")).lots == (LOT,)


def test_a_workbook_with_durations_and_dates(tmp_path):
    rows = [
        ["As of", datetime.datetime(2026, 3, 14)],
        ["lot", "step", "age (h)", "due date"],
        ["L1", 2, datetime.timedelta(minutes=90), datetime.date(2026, 3, 12)],
    ]
    assert read_snapshot(save_workbook(tmp_path, WIP=rows), FAB).lots == (LOT,)
    rows[2][2] = "#N/A"
    assert "'#N/A' is not a number" in refusal(read_snapshot, save_workbook(tmp_path, S=rows), FAB)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "lot,step\nL1,4",
            "row 2, column 'step': the step cannot be '4'; use a whole number from 1",
        ),
        ("lot,step\nL1,1.5", "the step cannot be '1.5'"),
        ("lot,step\nL1,", "row 2, column 'step': the cell is empty"),
        ("lot,step\n,1", "row 2, column 'lot': the cell is empty"),
        ("lot,step\nL1,1\nL1,2", "row 3, column 'lot': lot 'L1' is repeated (first in row 2)"),
        ("lot,product\nL1,A", "no column 'step'"),
        ("lot,product,step\nL1,B,1", "unknown product 'B'"),
        ("lot,step,station\nL1,1,bake", "step 1 of 'A' is at 'etch', not 'bake'"),
        ("lot,step,age\nL1,1,-5", "'-5' is out of range"),
        ("lot,step,age\nL1,1,1:30", "write a time such as 90 min or 1:30:00"),
        ("lot,step,age (shifts)\nL1,1,5", "unknown unit 'shifts'"),
        ("lot,step,age_shifts\nL1,1,5", "did you mean 'age'?"),
        ("lot,step,remainig\nL1,1,5", "did you mean 'remaining'?"),
        ("lot,step,qty (lots)\nL1,1,5", "must count wafers"),
        ("lot,step,due\nL1,1,2026-03-12", "the time of the snapshot is unknown"),
        ("lot,step,due date\nL1,1,46076", "'46076' is a date, but the time of the snapshot"),
        ("lot,step,due date\nL1,1,12", "'12' is not a date"),
        ("as of 2026-03-01\nlot,step,due\nL1,1,03/04/2026", "could be 2026-03-04 or 2026-04-03"),
        ("lot,step,station,machine,remaining\n,,etch,3,5", "the machine cannot be '3'"),
        ("lot,step,remaining\nL1,2,5\nL2,2,5", "2 lots have a remaining time at 'bake'"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    path = save_text(tmp_path, text)
    said = refusal(read_snapshot, path, FAB)
    assert said.startswith(str(path))
    assert message in said


def test_several_products_need_the_column(tmp_path):
    path = save_text(tmp_path, "lot,step\nL1,1")
    assert "no column 'product'" in refusal(read_snapshot, path, fab_of("A", "B"))


def test_an_unknown_column_is_not_dropped_silently(tmp_path):
    with pytest.warns(FabplanWarning, match="column 'owner' is not used"):
        read_snapshot(save_text(tmp_path, "lot,step,owner\nL1,1,yield team"), FAB)


def test_an_empty_snapshot_reads_back_with_a_warning(tmp_path):
    write_snapshot(tmp_path / "wip.csv", Snapshot())
    with pytest.warns(FabplanWarning, match="holds no lots"):
        assert read_snapshot(tmp_path / "wip.csv", FAB) == Snapshot()


LOTS = st.builds(
    WipLot,
    lot=st.sampled_from(["=1+1", "-7", "@x", "'+y", "Total", "# 4", "lot", "a,b;c", "007", "晶圓"]),
    product=st.sampled_from(["A", "=B"]),
    step=st.integers(1, 3),
    age=st.none() | st.floats(0, 1e7),
    priority=st.none() | st.integers(-5, 5),
    due=st.none() | st.floats(-1e7, 1e7),
    wafers=st.none() | st.integers(1, 25),
    remaining=st.none(),
    hold=st.sampled_from([None, 0, 1, 46_076, FOR_GOOD]),
)


@given(
    lots=st.lists(LOTS, min_size=1, max_size=4, unique_by=lambda lot: lot.lot),
    down=st.booleans(),
    time=st.none() | st.datetimes(datetime.datetime(2000, 1, 1), datetime.datetime(2100, 1, 1)),
    left_out=st.fixed_dictionaries({"scrapped": st.integers(0, 2), "shipped": st.integers(0, 2)}),
)
def test_a_written_snapshot_reads_back(tmp_path_factory, lots, down, time, left_out):
    path = tmp_path_factory.getbasetemp() / "wip.csv"
    stops = [DownMachine(station="etch", machine=2, remaining=1.234)] * down
    write_snapshot(path, snapshot := Snapshot(lots=lots, down=stops, time=time, left_out=left_out))
    assert result_or_refusal(read_snapshot, path, fab_of("A", "=B", source_unit="h")) == snapshot


COLUMNS = [
    "product",
    "age",
    "remaining (h)",
    "due",
    "released",
    "as_of",
    "station",
    "machine",
    "qty",
    "status",
    "hold",
    "priority",
]
CELLS = st.sampled_from(
    [
        "",
        "",
        "1",
        "2",
        "A",
        "etch",
        "-1",
        "1,5",
        "1e300",
        "3 h",
        "1:00:00",
        "Total",
        "hold",
        "done",
        "46076",
        "1/2/26",
        "2026-03-01",
        "2026-03-01T00:00Z",
    ]
) | st.text(max_size=3)


@settings(max_examples=300)
@given(
    columns=st.lists(st.sampled_from(COLUMNS), max_size=3, unique=True),
    rows=st.lists(
        st.tuples(st.sampled_from(["L1;1", "L2;3", ";", "x"]), st.lists(CELLS, max_size=3)),
        max_size=3,
    ),
)
def test_any_table_gives_a_snapshot_or_a_message(tmp_path_factory, columns, rows):
    path = tmp_path_factory.getbasetemp() / "any-wip.csv"
    lines = [["lot;step", *columns], *([start, *cells] for start, cells in rows)]
    path.write_text("\n".join(map(";".join, lines)), encoding="utf-8")
    snapshot = result_or_refusal(read_snapshot, path, FAB)
    assert snapshot is None or all(1 <= lot.step <= 3 for lot in snapshot.lots)
