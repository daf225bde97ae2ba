"""A history as people export it gives the same rows as a clean one, and its faults are counted."""

import gzip
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabsim.calibration.findings import Findings
from fabsim.calibration.reading import blocks
from fabsim.calibration.reading.lot_history import read_history
from fabsim.calibration.reading.timestamps import HistoryClock
from fabsim.calibration.reading.tool_states import read_states
from fabsim.errors import FabplanWarning, InputError

HEADER = "lot,product,step,station,machine,track_in,track_out"
MONDAY = datetime(2026, 3, 9)
# Three lots, four days apart, so that the dates pass the 12th and settle their own order.
ROWS = [
    (f"L{lot}", "A", step, station, "1", start, start + timedelta(minutes=30))
    for lot in range(3)
    for hour, (step, station) in enumerate([("10", "ätzen"), ("20", "bake")], 12)
    for start in [MONDAY + timedelta(days=4 * lot, hours=hour)]
]


def text(form="%Y-%m-%d %H:%M:%S", separator=",", header=HEADER, rows=ROWS):
    cells = [[*row[:5], *(format(time, form) for time in row[5:])] for row in rows]
    return "\n".join(map(separator.join, [header.split(","), *cells])) + "\n"


def read(path, content=None, columns=None, zone=None, order=None, unit=None):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    findings = Findings()
    history = read_history(path, columns or {}, HistoryClock(zone, order, unit), findings)
    return history, {fault.kind: fault.count for fault in findings.faults}


def rows_of(history):
    return sorted(
        (
            history.lot_names[lot],
            history.products[history.lot_product[lot]],
            history.step_names[operation],
            history.stations[history.operation_station[operation]],
            history.machine_names[machine],
            history.clock.moment(start),
            history.clock.moment(end),
        )
        for lot, operation, machine, start, end in zip(
            history.lot,
            history.operation,
            history.machine,
            history.track_in,
            history.track_out,
            strict=True,
        )
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history.csv"


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text("%d.%m.%Y %H:%M", ";"),
        text("%m/%d/%Y %I:%M:%S %p", "\t"),
        text("%d/%m/%Y %H:%M"),
        text("%Y/%m/%d %H:%M:%S.000"),
        text("%d-%b-%y %H:%M"),
        text("%Y-%m-%dT%H:%M:%S+09:00"),
        text(separator=" , "),
        text().encode("utf-16"),
        text().replace("\n", "\r\n").encode("utf-8-sig"),
        "MES export\n\n" + text() + "\n,,,,,,\n",
        text(header="Lot ID,Part,Operation,Tool Group,Equipment,Move In,Move Out"),
        text().replace(",10,", ",10.0,"),
        text().replace("L1,A,20,bake", "L1,a,20,BAKE").replace("ä", "a\u0308"),
    ],
    ids=range(14),
)
def test_every_spelling_gives_the_same_rows(path, content):
    history, faults = read(path, content)
    assert (rows_of(history), faults) == (ROWS, {})


def test_parquet_gzip_workbooks_and_code_pages_do_too(tmp_path, path):
    import openpyxl

    columns = dict(zip(HEADER.split(","), zip(*ROWS, strict=True), strict=True))
    pq.write_table(pa.table(columns), tmp_path / "h.parquet")
    (tmp_path / "h.csv.gz").write_bytes(gzip.compress(text().encode()))
    book = openpyxl.Workbook()
    for row in (HEADER.split(","), *ROWS):
        book.active.append(row)
    book.save(tmp_path / "h.xlsx")
    for name in ("h.parquet", "h.csv.gz", "h.xlsx"):
        assert rows_of(read(tmp_path / name)[0]) == ROWS
    with pytest.warns(FabplanWarning, match="not Unicode"):
        assert rows_of(read(path, text().encode("cp1252"))[0]) == ROWS


@settings(max_examples=15)
@given(st.permutations(ROWS), st.lists(st.sampled_from(ROWS), max_size=4))
def test_order_repeats_and_blocks_change_nothing(tmp_path_factory, rows, repeats):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_BLOCK_BYTES", 160)
        path = tmp_path_factory.getbasetemp() / "shuffled.csv"
        history, faults = read(path, text("%d/%m/%Y %H:%M", rows=rows + repeats))
    assert rows_of(history) == ROWS
    assert faults.get("repeated_rows", 0) == len(repeats)


def test_the_user_names_columns(path):
    content = text(header="X,product,step,station,machine,T0,T1")
    with pytest.raises(InputError, match=r"no column 'lot'.*--column lot=HEADER"):
        read(path, content)
    names = {"lot": "X", "track_in": "T0", "track_out": "t1"}
    assert rows_of(read(path, content, names)[0]) == ROWS
    with pytest.raises(InputError, match="has no column 'stepp'; did you mean 'step'"):
        read(path, content, names | {"step": "stepp"})


def test_dates_that_fit_two_orders_need_the_option(path):
    content = text("%d/%m/%Y %H:%M", rows=ROWS[:2])
    with pytest.raises(InputError, match=r"'09/03/2026' could be read.*--date-order"):
        read(path, content)
    assert rows_of(read(path, content, order="dmy")[0]) == ROWS[:2]


def test_plain_numbers_take_the_unit_of_the_header_or_the_option(path):
    body = "\nL,A,1,s,1,2,2.5\n"
    assert read(path, HEADER + body)[0].track_out == [2.5]
    assert read(path, HEADER + body, unit="h")[0].track_out == [150]
    assert read(path, "lot,product,step,station,machine,start (h),end_h" + body)[0].track_in == [
        120
    ]
    assert read(path, "lot,product,step,station,machine,duration,end" + body)[0].track_in == [0.5]
    with pytest.raises(InputError, match="looks like a date stored as a number"):
        read(path, HEADER + "\nL,A,1,s,1,46090.5,46090.6\n")


def test_a_job_across_a_clock_change_keeps_its_length(path):
    naive = HEADER + "\nL,A,1,s,1,2026-03-29 01:30,2026-03-29 03:30\n"
    aware = naive.replace("01:30", "01:30+01:00").replace("03:30", "03:30+02:00")
    for content, zone, faults in (
        (naive, "Europe/Berlin", {}),
        (aware, None, {"offset_changes": 1}),
    ):
        history, found = read(path, content, zone=zone)
        assert history.track_out - history.track_in == [60]
        assert (history.clock.label(history.end), found) == ("2026-03-29 03:30", faults)
    repeated = HEADER + "\nL,A,1,s,1,2026-10-25 02:30,2026-10-25 04:00\n"
    assert read(path, repeated, zone="Europe/Berlin")[1]["ambiguous_times"] == 1
    with pytest.raises(InputError, match=r"others have none.*--time-zone"):
        read(path, naive.replace("03:30", "03:30+02:00"))


def test_a_clock_change_is_noticed_without_a_time_zone(path):
    starts = [datetime(2026, 3, 28, 20) + timedelta(minutes=2 * n) for n in range(400)]
    starts = [t + timedelta(hours=t >= datetime(2026, 3, 29, 2)) for t in starts]
    rows = [
        (f"L{n}", "A", "1", "s", "1", t, t + timedelta(minutes=1)) for n, t in enumerate(starts)
    ]
    assert read(path, text(rows=rows))[1] == {"clock_changes": 1}
    assert read(path, zone="Europe/Berlin")[1] == {}


def test_each_kind_of_bad_row_is_counted(path):
    bad = """
        L0,A,10,ätzen,1,,2026-03-09 12:30
        L3,A,10,ätzen,1,2026-03-10 13:00,2026-03-10 12:00
        L3,A,20,bake,1,2026-03-10 14:00,soon
        L4,A,10,ätzen,,2026-03-10 12:00,2026-03-10 15:00
        L4,A,20,bake,1,2026-03-10 14:00,2026-03-10 16:00
        L5,A,10,ätzen,1,2026-03-11 12:00,2062-03-11 13:00
        ,A,10,ätzen,1,2026-03-11 12:00,2026-03-11 13:00
        L6,A,10,ätzen,1,NULL,2026-02-30 10:00
        L7,A,10
        L8,A,10,ätzen,1,2026-03-17 13:10,
    """
    history, faults = read(path, text() + bad)
    assert faults == {
        "malformed_rows": 1,
        "unnamed_rows": 1,
        "repeated_rows": 1,
        "untimed_rows": 1,
        "missing_times": 2,
        "reversed_times": 1,
        "distant_times": 1,
        "missing_machines": 1,
        "overlapping_rows": 1,
    }
    assert [history.lot_names[lot] for lot in history.lot[np.isinf(history.track_out)]] == ["L8"]
    assert history.machine[0] >= 0  # of the repeated pair, the complete row stays


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER, "none of its 0 rows"),
        (HEADER + "\nL,A,1,s,1,today,later", "none of its 1 rows"),
        (b"PAR1 and no more", "cannot be read"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x01\x02", "not a text file"),
        (text(header=HEADER + ",lot"), "could both be the lot"),
    ],
)
@pytest.mark.filterwarnings("ignore::fabsim.errors.FabplanWarning")
def test_what_is_no_history_gets_one_line(path, content, message):
    with pytest.raises(InputError, match=message):
        read(path, content)


def test_more_rows_than_the_limit_are_refused(path, monkeypatch):
    monkeypatch.setattr(blocks, "MAX_ROWS", 5)
    with pytest.raises(InputError, match="more than 5 rows"):
        read(path, text())


def test_states_may_be_spans_or_changes(path, tmp_path):
    history, log = read(path, text())[0], tmp_path / "states.csv"
    spans = """station,machine,state,start,end
        bake,1,Unscheduled Down,2026-03-10 00:00,2026-03-10 02:00
        bake,1,PM,2026-03-17 08:00,
        bake,1,lunch,2026-03-11 00:00,2026-03-11 01:00
        bake,9,down,2026-03-11 00:00,2026-03-11 01:00"""
    changes = """station,machine,state,time
        bake,1,down,2026-03-10 00:00
        bake,1,idle,2026-03-10 02:00
        bake,1,maintenance,2026-03-17 08:00"""
    for content, faults in ((spans, ["unknown_states", "unknown_machines"]), (changes, [])):
        log.write_text(content)
        outages = read_states(log, {}, history, findings := Findings())
        assert (outages.end - outages.start).tolist() == [120, np.inf]
        assert outages.planned.tolist() == [False, True]
        assert [fault.kind for fault in findings.faults] == faults
    log.write_text(changes.replace("bake", "oven"))
    with pytest.raises(InputError, match="none of its machines"):
        read_states(log, {}, history, Findings())
