"""What an MES export says of its lots: status, holds, steps, priorities and odd values."""

from datetime import datetime

import pytest

from fabsim import FabplanWarning, read_snapshot, write_snapshot
from fabsim.fab.snapshot import FOR_GOOD
from tests.fabsim.fabs import make_fab
from tests.spreadsheets import fab_of, refusal, save_text

pytestmark = pytest.mark.filterwarnings("error")

FAB, HOURLY = fab_of("A"), fab_of("A", source_unit="h")
AS_OF = "As of 2027-03-01 06:00|"


def read(tmp_path, text, fab=FAB, **options):
    return read_snapshot(save_text(tmp_path, text.replace("|", "\n")), fab, **options)


def with_ids(*ids):
    route = [{"station": s, "id": i} for s, i in zip(("etch", "bake", "etch"), ids, strict=True)]
    return make_fab({"etch": 10, "bake": 20}, route)


def test_lots_that_have_left_are_counted(tmp_path):
    text = "lot,step,qty,State|a,1,9,Queued|b,,0,Scrap|c,99,9,SHIPPED|d,3,9,Complete|e,2,9,On-Hold"
    said = "1 lot is held for good.*; 1 lot is scrapped and left out; 2 lots are shipped"
    with pytest.warns(FabplanWarning, match=said):
        snapshot = read(tmp_path, text)
    assert [(lot.lot, lot.hold) for lot in snapshot.lots] == [("a", None), ("e", FOR_GOOD)]
    assert dict(snapshot.left_out) == {"scrapped": 1, "shipped": 2}


@pytest.mark.parametrize(
    ("text", "hold"),
    [
        ("lot,step,on hold|a,1,Y|b,1,N", FOR_GOOD),
        ("lot,step,hold|a,1,1|b,1,0", FOR_GOOD),
        ("lot,step,status,hold until|a,1,HOLD,TBD|b,1,RUN,", FOR_GOOD),
        ("lot,step,hold (h)|a,1,1|b,1,", 60),
        ("lot,step,hold|a,1,1 h|b,1,-", 60),
        ("lot,step,held,hold_until|a,1,true,2 days|b,1,false,", 2_880),
        (AS_OF + "lot,step,status,hold end|a,1,hold,2027-03-02|b,1,wait,2027-02-11", 1_080),
        (AS_OF + "lot,step,hold until|a,1,46448|b,1,", 1_080),
    ],
)
def test_holds(tmp_path, text, hold):
    with pytest.warns(FabplanWarning, match="1 lot is held"):
        assert [lot.hold for lot in read(tmp_path, text).lots] == [hold, None]


@pytest.mark.parametrize(
    ("ids", "text", "steps"),
    [
        (("0100", "0250", "0300"), "lot,step|a,250|b,0300", [2, 3]),
        (("0100", "0250", "0300"), "lot,step|a,2|b,3", [2, 3]),
        (("Clean", "Cure", "Strip"), "lot,operation|a,cure|b,STRIP", [2, 3]),
        ((None, "Cure", None), "lot,step|a,Cure|b,3", [2, 3]),
        ((None, None, None), "lot,step|a,Bake|b,3", [2, 3]),
        ((None, None, None), "lot,tool group|a,bake", [2]),
        (("2", "3", "4"), "lot,step|a,3|b,4", [2, 3]),
        (("2", "3", "4"), "lot,step|a,3|b,1", [3, 1]),
        (("2", "3", "4"), "lot,step,station|a,2,bake", [2]),
        (("2", "3", "4"), "lot,step id|a,2", [1]),
        (("2", "3", "4"), "lot,step (position)|a,2", [2]),
    ],
)
def test_steps_by_id_position_or_station(tmp_path, ids, text, steps):
    assert [lot.step for lot in read(tmp_path, text, with_ids(*ids)).lots] == steps


@pytest.mark.parametrize("ids", [("2", "3", "4"), ("2", None, None)])
def test_an_id_that_could_be_a_position(tmp_path, ids):
    fab = with_ids(*ids)
    with pytest.warns(FabplanWarning, match="'2' is read as a step's id"):
        assert read(tmp_path, "lot,step|a,2", fab).lots[0].step == 1
    snapshot = read(tmp_path, "lot,step (position)|a,2", fab)
    write_snapshot(tmp_path / "wip.csv", snapshot, fab=fab)
    assert read_snapshot(tmp_path / "wip.csv", fab) == snapshot


@pytest.mark.parametrize(
    ("header", "cells", "order", "priorities"),
    [
        ("priority", "Super Hot,HOT,normal,Low", None, [30, 20, None, 0]),
        ("priority", "1 - Hot,3 - Normal", None, [20, None]),
        ("priority", "1,3,3,5", "smaller-first", [12, None, None, 8]),
        ("priority", "P1,P2", None, [11, None]),
        ("rank", "1,2", None, [11, None]),
        ("priority", "1,3", "larger-first", [1, 3]),
        ("priority", "10,20", None, [10, 20]),
    ],
)
def test_priorities_lie_around_the_products(tmp_path, header, cells, order, priorities):
    fab = make_fab({"etch": 10}, {"A": {"route": ["etch"], "priority": 10}})
    rows = "|".join(f"L{at},1,{cell}" for at, cell in enumerate(cells.split(",")))
    snapshot = read(tmp_path, f"lot,step,{header}|{rows}", fab, priority_order=order)
    assert [lot.priority for lot in snapshot.lots] == priorities


@pytest.mark.parametrize("due", ["46445.25", "20270227", "27 Feb 2027 06:00"])
def test_a_date_saved_as_a_number(tmp_path, due):
    (lot,) = read(tmp_path, f"{AS_OF}lot,step,due|a,1,{due}", HOURLY).lots
    assert lot.due == -2_880 - 360 * (due == "20270227")


def test_a_number_with_a_unit_is_no_date(tmp_path):
    assert read(tmp_path, AS_OF + "lot,step,due (min)|a,1,46445").lots[0].due == 46_445


@pytest.mark.parametrize(
    "text",
    [
        "WIP as of Monday, 1 March 2027 at 6:00 AM (Fab 2)|lot,step|a,1",
        "Snapshot time:,2027-03-01T06:00+09:00|lot,step|a,1",
        "lot,step,as of|a,1,46447.25",
        "lot,step|a,1|Data as of 2027-03-01 06:00",
    ],
)
def test_the_snapshots_time(tmp_path, text):
    assert read(tmp_path, text).time == datetime(2027, 3, 1, 6)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("As of 03/04/2027|lot,step|a,1", "could be 2027-03-04 or 2027-04-03.*not lined up"),
        ("WIP report 2027-03-01|lot,step|a,1", "put 'As of' before it"),
        ("lot,step,priority|a,1,1|b,1,3", "so 1 goes last"),
        ("lot,step,age (days),due|a,1,2,5", "'due': has no unit, so it is read in the fab's, h"),
        ("lot,step,remaining|a,1,8", "is 480 min, at a step that takes 10"),
        ("lot,step,age|a,3,0.05", "is 3 min, but the steps before it take 30"),
        ("lot,step,due (h)|a,1,46445", "5 years from the snapshot"),
        ("lot,step,qty|a,1,12500", "more than the 25 wafers of a full lot"),
        ("lot,step,qty|a,1,1|b,2,1", "every lot is read as 1 wafer"),
    ],
)
def test_doubts_are_said(tmp_path, text, warning):
    with pytest.warns(FabplanWarning, match=warning):
        read(tmp_path, text, HOURLY)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lot,step,status|a,1,FROZEN", "row 2, column 'status': unknown status 'FROZEN'"),
        ("lot,step,status|a,1,4", "unknown status '4'"),
        ("lot,step,status|a,2,done", "could be said of the lot or of its step"),
        ("lot,step,hold|a,1,maybe", "unknown hold 'maybe'"),
        ("lot,step,status,remaining|a,1,hold,5", "in a column 'hold_until'"),
        ("lot,step|a,etch", "'A' visits 'etch' at steps 1, 3"),
        ("lot,step|a,4000", "give the fab's steps an `id`"),
        ("lot,step,priority|a,1,hto", "unknown priority 'hto'; did you mean 'hot'?"),
        (AS_OF + "lot,step,due|a,1,46445", "could be the date 2027-02-27 or a time in min"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    assert message in refusal(read, tmp_path, text)
