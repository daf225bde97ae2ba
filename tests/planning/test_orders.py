"""Orders as people write them."""

import warnings
from datetime import datetime

import pytest

from fabsim import FabplanWarning, InputError, Snapshot
from planning import Order, read_orders
from tests.fabsim.fabs import make_fab

FAB = make_fab({"etch": 60}, {"A": {"route": ["etch"], "wafers": 25}, "B": ["etch"]})
WEEKS = ["2026-W09", "2026-W10", "2026-W11"]
NOON = Snapshot(time=datetime(2026, 3, 2, 12))  # Monday of W10
HEADER = "order,product,due,qty"


@pytest.fixture
def read(tmp_path):
    def read(*lines, labels=WEEKS[1:], snapshot=NOON, fab=FAB):
        (path := tmp_path / "orders.csv").write_text("\n".join(lines), "utf-8")
        return read_orders(path, fab, labels, snapshot=snapshot)

    with warnings.catch_warnings():
        warnings.simplefilter("error", FabplanWarning)
        yield read


@pytest.mark.parametrize(
    ("column", "cell", "days"),
    [
        ("due", "2026-03-13", 11.5),
        ("Due Date", "13.03.2026", 11.5),
        ("Requested delivery date", "3/13/2026", 11.5),
        ("due", "46094", 11.5),
        ("due", "2026-03-13 00:00:00", 11.5),
        ("due", "2026-03-13 06:00", 10.75),
        ("due", "2026-02-27", -2.5),
        ("due", "2026-W11", 13.5),
        ("due", "WW20", 76.5),
        ("due week", "2026-03-09", 13.5),
        ("due", "36 h", 1.5),
        ("due", "-2 days", -2),
        ("due (days)", "10", 10),
        ("due_weeks", "2", 14),
    ],
)
def test_due_dates_count_from_the_snapshot(read, column, cell, days):
    assert read(f"order,product,{column},qty", f"007,A,{cell},2") == (Order("007", "A", 2, days),)


def test_weeks_that_are_over_do_not_move_time_zero(read):
    with pytest.warns(FabplanWarning, match="is past"):
        orders = read(HEADER, "1,A,2026-W09,1", "2,A,2026-03-03,1", labels=WEEKS)
    assert [order.due_days for order in orders] == [-0.5, 1.5]


def test_time_zero_where_only_one_side_has_dates(read):
    assert read(HEADER, "1,A,2026-03-03,1", snapshot=None)[0].due_days == 2
    assert read(HEADER, "1,A,2026-03-03,1", labels=["1", "2"])[0].due_days == 1.5
    with pytest.raises(InputError, match="time zero has none"):
        read(HEADER, "1,A,2026-03-03,1", labels=["1", "2"], snapshot=None)


def test_a_plain_number_is_a_week(read):
    with pytest.warns(FabplanWarning, match="'5' is read as a week"):
        assert read(HEADER, "1,A,5,1", labels=["1", "2"])[0].due_days == 35
    assert read("order,product,week,qty", "1,A,5,1", labels=["1", "2"])[0].due_days == 35


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ("qty", "2.4"),
        ("lots", "2.4"),
        ("wafers", "60"),
        ("Qty (wafers)", "60"),
        ("qty", "60 wafers"),
        ("qty,UoM", "60,Wafer"),
    ],
)
def test_quantities_become_lots(read, columns, cells):
    assert read(f"order,product,due,{columns}", f"1,A,3 d,{cells}")[0].lots == 2.4


def test_rows_that_are_no_open_orders_are_left_out(read):
    rows = ["1,A,3 d,2,open", "2,A,3 d,2,Cancelled", "3,A,3 d,0,", ",B,,1,", "Total,,,5,"]
    with pytest.warns(FabplanWarning) as said:
        orders = read(f"{HEADER},status", *rows)
    assert orders == (Order("1", "A", 2, 3), Order("row 5", "B", 1, None))
    assert len(said) == 3


def test_a_fab_with_one_product_needs_no_column_for_it(read):
    fab = make_fab({"etch": 60}, ["etch"])
    assert read("order,due,qty", "1,3 d,2", fab=fab) == (Order("1", "A", 2, 3),)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["order,due,qty", "1,3 d,2"], "no column 'product'"),
        ([HEADER, "1,C,3 d,2"], "row 2, column 'product': unknown product 'C'"),
        ([HEADER, "1,A,3 d,-2"], "is negative"),
        ([HEADER, "1,A,3 d,"], "the cell is empty"),
        ([HEADER, "1,A,3 d,2 dies"], "give lots or wafers"),
        ([HEADER, "1,A,3 d,1e9"], "row 2: the quantity"),
        (["order,product,due,lots", "1,A,3 d,50 wafers"], "both lots and wafers"),
        ([HEADER, "1,A,03/04/2026,2"], "could be 2026-03-04 or 2026-04-03"),
        ([HEADER, "1,A,2026-04,2"], "not a whole date"),
        ([HEADER, "1,A,13-Mar,2"], "not a whole date"),
        ([HEADER, "1,A,soon,2"], "'soon'"),
    ],
)
def test_what_is_unclear_is_refused(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)
