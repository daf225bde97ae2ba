"""The table reader: encodings, separators, numbers, stray rows and workbooks."""

import datetime
import gzip
import re
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabsim import FabplanWarning, limits, load_fab, read_plan
from fabsim.files.tables import grid
from fabsim.files.text import decode
from tests.spreadsheets import fab_of, refusal, result_or_refusal, save_text, save_workbook

pytestmark = pytest.mark.filterwarnings("error")

FAB = fab_of("A")
CLEAN = "week,lots\n1,75.5\n2,1200\n"
ROWS = [["week", "lots"], [1, 75.5], [2, 1200]]
LOTS = {"A": [75.5, 1200]}


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    text = "Prévision\n" + CLEAN
    path = save_text(tmp_path, text.replace("\n", end), encoding)
    assert decode(path.read_bytes(), path.name) == text
    assert read_plan(path, FAB).by_product() == LOTS


@pytest.mark.parametrize(
    ("name", "page"),
    [("Gerät", "cp1252"), ("Łódź", "cp1250"), ("Диод", "cp1251"), ("製品", "cp932")],
)
def test_the_fabs_names_tell_the_code_page(tmp_path, name, page):
    path = save_text(tmp_path, f"week;product;lots\n1;{name};5\n", page)
    assert read_plan(path, fab_of(name, "B")).by_product() == {name: [5]}


@pytest.mark.parametrize(
    "text",
    [
        "week;lots\n1;75,5\n2;1200",
        "week;lots\n1;75,5\n2;1.200",
        "week;lots\n1;75,5\n2;1\u00a0200,0",
        "week;lots\n1;75.5\n2;1'200",
        "week\tlots\n1\t75.5\n2\t1,200",
        "week|lots\n1|7.55E+1\n2|+1200.",
        'week,lots\n1,"75,5"\n2,1200',
        'week, lots\n1, 75.5\n2, "1,200"',
        "sep=;\nweek;lots\n1;75.5\n2;1200",
        " Week No. ,LOTS \n1,７５．５\n2,1200 lots",
        "Plan, draft; week 5\n\n# made today\nweek,lots\n\n1,75.5\n,\n2,1200\nTotal,1275.5\n,\n",
        "Week:,5\nweek,lots\n1,75.5\nweek,lots\n2,1200\n",
        "lots,week,,\n75.5,1,,\n1200,2,,\n1275.5,Grand Total,,",
        "week,lots,Remarks\n1,75.5,total rethink\n2,1200,total",
        "week,starts\n,lots/week\n1,75.5\n2,1200",
        "week,starts (wafers)\n1,1887.5\n2,30000",
        "week,qty,unit\n1,75.5,lots\n2,30000,wafers",
        'week,lots\n="1",75.5\n="2",1200\n\x1a',
    ],
)
def test_a_table_as_people_save_it(tmp_path, text):
    plan = read_plan(save_text(tmp_path, text), FAB)
    assert (plan.by_product(), plan.labels) == (LOTS, ("1", "2"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('week,lots\n1,80\n2,"1,234"', "row 3, column 'lots': '1,234' could be 1234 or 1.234"),
        ("week;lots\n1;1.234", "row 2, column 'lots': '1.234' could be 1234 or 1.234"),
        ("week;lots\n1;1.5\n2;2,5", "row 3, column 'lots': '2,5' has another decimal mark"),
        ("week,lots\n1,75,5\n2,80", "row 2: has more cells than the header's 2"),
        ("week,lots\n\n1,\n2,80", "row 3, column 'lots': the cell is empty"),
        ("week,lots\n1,80\n,90", "row 3, column 'week': the week is empty"),
        ("week,lots\n1,NaN", "'NaN' is not a number"),
        ("week,lots\n1,1e999", "'1e999' is too large"),
        ("week,lots\n1,1_0", "'1_0' is not a number"),
        ("week,lots\n1,12 34", "'12 34' is not a number"),
        ("week,lots\n1,(5)", "'(5)' is negative"),
        ("week,lots\n1,5-", "'5-' is negative"),
        ("week,lots\n1,2000000", "from 0 to 1,000,000"),
        ("week,lots\n1,5k", "cannot use the unit 'k'"),
        ("week,lots (per day)\n1,5", "cannot use the unit 'per day'"),
        ("week,lots\n,[1000]\n1,5", "cannot use the unit '1000'"),
        ("week,lots,starts\n1,5,6", "columns 'lots' and 'starts' both give the lots"),
        ("week,demand\n1,5", "row 1: no column 'lots' among 'week', 'demand'"),
        ("shift,lots\n1,5", "no column 'week' among 'shift', 'lots'"),
        ("week,lots,prodcut\n1,5,A", "unknown column 'prodcut'; did you mean 'product'?"),
        ('week,lots,note\n1,5,"6 inch\n2,5,', "row 2: a quotation mark is not closed"),
        ("1,80\n2,90", "found no header (row 1 is '1,80')"),
        ("week,lots\n", "nothing follows the header"),
        ("\n\n", "is empty"),
        ("\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "is not a text file"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, text, message):
    path = save_text(tmp_path, text)
    said = refusal(read_plan, path, FAB)
    assert said.startswith(str(path))
    assert message in said


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("week,lots,yield\n1,75.5,0.9\n2,1200,0.9", "column 'yield' is not used"),
        (",week,lots\n0,1,75.5\n1,2,1200", "column 1 .no name. is not used"),
        ("Starts in thousands\n" + CLEAN, "row 1: 'in thousands' in a title is not applied"),
        (CLEAN + "Printed on Monday", "row 4: 'Printed on Monday' is read as a note"),
        ('week,lots,note\n1,75.5,\n2,1200,"\n3,5,"', "row 3: quotation marks join several rows"),
    ],
)
def test_nothing_that_could_matter_is_dropped_silently(tmp_path, text, warning):
    with pytest.warns(FabplanWarning, match=warning):
        assert read_plan(save_text(tmp_path, text), FAB).by_product() == LOTS


def test_a_point_is_a_decimal_point_between_commas(tmp_path):
    assert read_plan(save_text(tmp_path, "week,lots\n1,1.234"), FAB).lots[0, 0] == 1.234


def test_missing_and_oversized_files(tmp_path, monkeypatch):
    assert "no such file" in refusal(read_plan, tmp_path / "none.csv", FAB)
    assert "is a folder" in refusal(read_plan, tmp_path, FAB)
    weeks = "".join(f"{week},1\n" for week in range(limits.MAX_WEEKS + 1))
    assert "5,200" in refusal(read_plan, save_text(tmp_path, "week,lots\n" + weeks), FAB)
    tall = save_text(tmp_path, CLEAN + "1,1\n" * grid.MAX_ROWS)
    assert "limit of 1,100,000 rows" in refusal(read_plan, tall, FAB)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2**20)
    assert "limit of 1 MB" in refusal(read_plan, tall, FAB)


def test_a_workbook_with_notes_an_offset_and_dates(tmp_path):
    rows = [[], [None, "Starts"], [None, "Week", "Lots"]]
    rows += [[None, datetime.date(2026, 3, 2), 1.234], [None, datetime.datetime(2026, 3, 9), "80"]]
    path = save_workbook(
        tmp_path, Notes=[["Read me"]], Data=[*rows, [None, "Total", "=SUM(C4:C5)"]]
    )
    plan = read_plan(path, FAB)
    assert (plan.labels, plan.by_product()) == (("2026-03-02", "2026-03-09"), {"A": [1.234, 80]})


def test_choosing_a_sheet(tmp_path):
    old = [["week", "lots"], [1, 5]]
    path = save_workbook(tmp_path, Old=old, New=ROWS)
    assert "name one, as in 'table.xlsx#Old'" in refusal(read_plan, path, FAB)
    assert read_plan(f"{path}#new", FAB).by_product() == LOTS
    assert "did you mean 'New'" in refusal(read_plan, f"{path}#Neww", FAB)
    save_workbook(tmp_path, lambda b: setattr(b["Old"], "sheet_state", "hidden"), New=ROWS, Old=old)
    assert read_plan(path, FAB).by_product() == LOTS


@pytest.mark.parametrize(
    ("value", "message"),
    [("#DIV/0!", "'#DIV/0!' is not"), ("=1+1", "B4 was never calculated"), (True, "'TRUE' is not")],
)
def test_a_cell_without_a_number_is_placed_in_its_sheet(tmp_path, value, message):
    said = refusal(read_plan, save_workbook(tmp_path, Plan=[*ROWS, [3, value]]), FAB)
    assert "sheet 'Plan', row 4, column 'lots'" in said
    assert message in said


def with_formula(tmp_path, saved, settings):
    """A plan whose last cell is a formula with this saved value, and these calculation settings."""
    with zipfile.ZipFile(save_workbook(tmp_path, S=[*ROWS, [3, "=B3*0"]])) as book:
        parts = {name: book.read(name).decode() for name in book.namelist()}
    with zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as book:
        for name, xml in parts.items():
            xml = re.sub("</f><v ?/>|</f><v></v>", f"</f><v>{saved}</v>", xml)
            book.writestr(name, xml.replace('fullCalcOnLoad="1"', settings))
    return tmp_path / "saved.xlsx"


def test_a_formulas_zero_counts_only_if_it_was_calculated(tmp_path):
    pending = 'fullCalcOnLoad="1"'
    assert "B4 was never calculated" in refusal(read_plan, with_formula(tmp_path, 0, pending), FAB)
    assert read_plan(with_formula(tmp_path, 0, ""), FAB).lots[2, 0] == 0
    assert read_plan(with_formula(tmp_path, 6, pending), FAB).lots[2, 0] == 6


@pytest.mark.parametrize("kind", ["float64", "float32", "decimal", "string"])
def test_parquet(tmp_path, kind):
    import pyarrow as pa
    import pyarrow.parquet as pq

    lots = pa.array(["1.234", "80"]).cast(pa.decimal128(9, 3) if kind == "decimal" else kind)
    weeks = pa.array([datetime.datetime(2027, 3, 1), datetime.datetime(2027, 3, 8)])
    lots = pa.array(["1.2340", "80"]) if kind == "string" else lots
    path = tmp_path / "plan.parquet"
    pq.write_table(pa.table({"week": weeks, "lots": lots, "__index_level_0__": [4, 7]}), path)
    plan = read_plan(path, FAB)
    assert (plan.labels, plan.by_product()) == (("2027-03-01", "2027-03-08"), {"A": [1.234, 80]})
    assert "is a Parquet file" in refusal(load_fab, path)
    path.write_bytes(path.read_bytes()[:-20])
    assert "damaged Parquet" in refusal(read_plan, path, FAB)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(CLEAN.encode(), mtime=0), "a gzip archive"),
        (b"%PDF-1.7\n", "a PDF document"),
        (b"PK\x03\x04mimetypeapplication/vnd.oasis.opendocument.spreadsheet", "(ods)"),
        (b"PK\x03\x04plan.csv", "a zip archive"),
        (b"\n<html><table><tr><td>week", "a web page"),
        (b'[{"week": 1, "lots": 5}]', "JSON"),
    ],
)
def test_another_format_is_named(tmp_path, content, name):
    (path := tmp_path / "plan.xls").write_bytes(content)
    said = refusal(read_plan, path, FAB)
    assert name in said
    assert "UTF-8" not in said


def test_a_workbook_of_one_table_is_no_fab(tmp_path):
    assert "has no rows in a sheet 'Toolgroups'" in refusal(
        load_fab, save_workbook(tmp_path, S=ROWS)
    )


def test_merged_cells_repeat_a_name_but_not_a_number(tmp_path):
    rows = [["product", "week", "lots"], ["A", 1, 75.5], [None, 2, 1200]]
    path = save_workbook(tmp_path, lambda book: book["S"].merge_cells("A2:A3"), S=rows)
    assert read_plan(path, FAB).by_product() == LOTS
    save_workbook(tmp_path, lambda book: book["S"].merge_cells("B2:B3"), S=ROWS)
    assert "row 3, column 'lots': the cell is merged" in refusal(read_plan, path, FAB)


def test_a_small_workbook_that_would_fill_the_memory(tmp_path):
    path = save_workbook(tmp_path, lambda book: book["S"].cell(1_000_000, 16_000, "x"), S=ROWS)
    assert "12,000,000 cells" in refusal(read_plan, path, FAB)
    with zipfile.ZipFile(
        save_workbook(tmp_path, S=ROWS), "a", zipfile.ZIP_DEFLATED, True, 1
    ) as book:
        book.writestr("xl/worksheets/sheet2.xml", b" " * (limits.MAX_FILE_BYTES + 1))
    assert path.stat().st_size < 2**20
    assert "unpacks to more than the limit" in refusal(read_plan, path, FAB)


def test_workbooks_that_cannot_be_read(tmp_path):
    path = save_workbook(tmp_path, S=ROWS)
    path.write_bytes(path.read_bytes()[:-300])
    assert "is damaged" in refusal(read_plan, path, FAB)
    path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    assert "old or protected" in refusal(read_plan, path, FAB)


@settings(max_examples=150)
@given(content=st.binary(max_size=60), start=st.sampled_from([b"", b"\xff\xfe", CLEAN.encode()]))
def test_any_bytes_give_a_plan_or_a_message(tmp_path_factory, content, start):
    path = tmp_path_factory.getbasetemp() / "bytes.csv"
    path.write_bytes(start + content)
    plan = result_or_refusal(read_plan, path, FAB)
    assert plan is None or plan.by_product()["A"][:2] == LOTS["A"]


@settings(max_examples=100)
@given(data=st.data())
def test_a_damaged_part_of_a_workbook_gives_a_plan_or_a_message(tmp_path_factory, data):
    folder = tmp_path_factory.getbasetemp()
    if not (folder / "table.xlsx").exists():
        save_workbook(folder, S=ROWS)
    with zipfile.ZipFile(folder / "table.xlsx") as book:
        parts = {name: book.read(name) for name in book.namelist()}
    name = data.draw(st.sampled_from(["xl/workbook.xml", "xl/worksheets/sheet1.xml"]))
    at = data.draw(st.integers(0, len(parts[name])))
    patch = data.draw(st.sampled_from([b"", b"0", b"9" * 12, b"Z", b"-"]))
    parts[name] = parts[name][:at] + patch + parts[name][at + 1 :]
    with zipfile.ZipFile(folder / "damaged.xlsx", "w") as book:
        for name, content in parts.items():
            book.writestr(name, content)
    plan = result_or_refusal(read_plan, folder / "damaged.xlsx", FAB)
    assert plan is None or plan.products == ("A",)
