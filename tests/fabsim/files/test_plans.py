"""Layouts of several products, tables of costs, and plans that are written and read back."""

import csv

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabsim import Plan, read_plan, write_plan
from fabsim.files.weeks.weekly import read_weekly
from tests.spreadsheets import fab_of, refusal, result_or_refusal, save_text

pytestmark = pytest.mark.filterwarnings("error")

FAB = fab_of("A", "Big chip")
COSTS = ["wip_cost", "stock_cost"]


@pytest.mark.parametrize(
    "text",
    [
        "week,product,lots\n1,A,1\n1,Big chip,3\n2,A,2\n2,Big chip,4",
        "Part,WW,Starts\nbig  CHIP,1,3\nBig chip,2,4\nBig chip Total,,7\na,1,1\na,2,2",
        "week,product,lots\n1,A,1\n1,Big chip,3\n1,Total,4\n2,A,2\n2,Big chip,4",
        "week,Big chip,A,Total\n1,3,1,4\n2,4,2,6\nTotal,7,3,10",
        "week,A lots,lots (Big chip)\n1,1,3\n2,2,4",
        "week,A (wafers),Big chip lots\n1,25,3\n2,50,4",
        ",A,Big chip\nweek,lots,lots\n1,1,3\n2,2,4",
        "product,1,2,Total\nA,1,2,3\nBig chip,3,4,7\nTotal,4,6,10",
        ",1,2\nA,1,2\nBig chip,3,4",
        "Plan\nweek,1,2\nA,1,2\nBig chip,3,4",
        "product,unit,1,2,notes\nA,wafers,25,50,new\nBig chip,lots,3,4,",
    ],
)
def test_layouts(tmp_path, text):
    plan = read_plan(save_text(tmp_path, text), FAB)
    assert plan.products == FAB.product_names
    assert (plan.labels, plan.lots.tolist()) == (("1", "2"), [[1, 3], [2, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,lots\n1,5", "the fab has 2 products but the plan names none"),
        ("week,product,lots\n1,Big chp,5", "unknown product 'Big chp'; did you mean 'Big chip'?"),
        ("week,A,Big chp\n1,5,6", "column 'Big chp' is no product; did you mean 'Big chip'?"),
        ("product,1,2\nA,5,6\nC,1,2", "row 3, column 'product': unknown product 'C'"),
        ("week,product,lots\n1,A,5\n2,,5", "row 3, column 'product': the product is empty"),
        ("week,product,lots\n1,A,5\n1,A,5", "week '1' is repeated for 'A' (first in row 2)"),
        (
            "week,product,lots\n1,A,5\n2,A,5\n1,Big chip,5",
            "week '2' is missing for the lots of 'Big",
        ),
        ("product,WW1,WW3\nA,5,6", "row 1, column 'WW3': week 2 is missing"),
        ("product,WW1,WW1\nA,5,6", "is repeated"),
        ("product,WW1,WW2\nA,5,", "row 2, column 'WW2': the cell is empty"),
    ],
)
def test_faulty_layouts(tmp_path, text, message):
    assert message in refusal(read_plan, save_text(tmp_path, text), FAB)


def test_a_product_may_be_left_out(tmp_path):
    assert read_plan(save_text(tmp_path, "week,Big chip\n1,5"), FAB).products == ("Big chip",)


def test_products_that_are_numbers(tmp_path):
    plan = read_plan(save_text(tmp_path, "week,7,8\n1,5,6"), fab_of("7", "8"))
    assert plan.by_product() == {"7": [5], "8": [6]}


def test_costs_without_a_product_hold_for_each(tmp_path):
    path = save_text(
        tmp_path, "Week,WIP cost ($ per lot and day),Holding Cost\n1,$12,24 €\n2,13,25"
    )
    table = read_weekly(path, COSTS, products=FAB.product_names)
    assert table.values["wip_cost"].tolist() == [[12, 12], [13, 13]]
    assert table.column("stock_cost") == {"A": [24, 25], "Big chip": [24, 25]}
    path = save_text(tmp_path, "week,wip_cost (per week)\n1,84")
    assert "give costs per lot and day" in refusal(read_weekly, path, COSTS)


AWKWARD = [
    "=1+1",
    "+A",
    "-B",
    "@x",
    "'=y",
    "a;=1",
    'say "x"',
    "Total",
    "week",
    "# 1",
    "007",
    "é\nü",
]


@given(
    names=st.lists(st.sampled_from(AWKWARD), min_size=1, max_size=3, unique=True),
    lots=st.lists(st.floats(0, 1e6) | st.just(1.234), min_size=1, max_size=3),
)
def test_a_written_plan_holds_no_formula_and_reads_back(tmp_path_factory, names, lots):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    plan = Plan(dict.fromkeys(names, lots), labels=["WW52", "WW01", "WW02"][: len(lots)])
    write_plan(path, plan)
    again = read_plan(path, fab_of(*names))
    assert (again.by_product(), again.labels) == (plan.by_product(), plan.labels)
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert not any(cell.startswith(tuple("=+-@")) for row in csv.reader(file) for cell in row)


def test_a_file_holds_whole_weeks(tmp_path):
    plan = Plan({"A": [1, 2]}, periods_per_week=2)
    assert "whole weeks" in refusal(write_plan, tmp_path / "plan.csv", plan)


CELLS = st.sampled_from(
    [
        *("week", "lots", "product", "unit", "measure", "A", "Big chip", "A lots", "Total", "", ""),
        *("1", "2", "3", "52", "1,5", "1.234", "-1", "1e9", ".", "²", "wafers", "(h)", '"', "#"),
        *("WW01", "2026-W53", "9999-W01", "03/04/2026", "29-Feb", "0000-00-00", "46076", "a note"),
    ]
) | st.text(max_size=4)
HEADERS = ["", "week;lots", "week;product;lots", "week;A;Big chip", "product;1;2", ";WW01;WW02"]


@settings(max_examples=400)
@given(
    header=st.sampled_from(HEADERS),
    rows=st.lists(st.lists(CELLS, max_size=4), max_size=4),
    products=st.sampled_from([None, ["A"], ["A", "Big chip"]]),
)
def test_any_table_gives_numbers_or_a_message(tmp_path_factory, header, rows, products):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join([header, *map(";".join, rows)]), encoding="utf-8")
    table = result_or_refusal(lambda: read_weekly(path, ["lots"], products=products))
    if table is not None:
        assert table.values["lots"].shape == (len(table.labels), len(table.products))
        assert (table.values["lots"] >= 0).all()
