"""SMT2020's data sets as their authors wrote them, in text files and in workbooks."""

import re
import warnings

import pytest
from pytest import approx

from fabsim import load_fab, read_snapshot

pytestmark = pytest.mark.filterwarnings("error::fabsim.errors.FabplanWarning")


def read_with_warnings(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return load_fab(path), [str(each.message) for each in caught]


def setup_time(fab, step):
    from_any = {setup.target: setup.time for setup in fab.setups if setup.origin is None}
    return step.setup_time or from_any.get(step.setup)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "tools", "corrupted", "no_wake_rule", "listed"),
    [(1, 1_043, 30, 0, 0), (3, 1_135, 60, 6, 16_720)],
)
def test_the_authors_workbook_and_text_files_agree(
    authors_folder, number, tools, corrupted, no_wake_rule, listed
):
    (model,), (workbook,) = (
        (authors_folder / f"dataset-{number}").glob(kind) for kind in ("*.asd", "*.xlsx")
    )
    (text, of_text), (book, of_book) = read_with_warnings(model), read_with_warnings(workbook)
    assert ["E_order.txt" in message for message in of_text] == [True] * bool(listed)
    intervals, reservation = of_book
    assert "SUPERHOTLOT" in reservation
    assert sum(station.machines for station in book.stations) == tools + 400

    unlike = [(a, b) for a, b in zip(text.stations, book.stations, strict=True) if a != b]
    assert len(unlike) == no_wake_rule
    for ours, theirs in unlike:
        assert ours.name.startswith("Planar")
        assert ours == theirs.model_copy(update={"wake": "least_setup"})

    differing = set()
    apart = {"wafer_gap", "lot_gap", "setup_time", "batch_family"}
    for ours, theirs in zip(text.products, book.products, strict=True):
        labels = {"name", "route"}
        assert ours.model_dump(exclude=labels) == theirs.model_dump(exclude=labels)
        for row, (a, b) in enumerate(zip(ours.route, theirs.route, strict=True), 2):
            assert a.model_dump(exclude=apart) == b.model_dump(exclude=apart)
            assert setup_time(text, a) == setup_time(book, b)
            assert str(a.batch_family).casefold() == str(b.batch_family).casefold()
            if (a.wafer_gap, a.lot_gap) != approx((b.wafer_gap, b.lot_gap)):
                differing.add((f"Route_{theirs.name}", str(row)))
    named = re.findall(r"sheet '(\w+)', rows ([\d, ]+)", intervals)
    assert differing == {(sheet, row) for sheet, rows in named for row in rows.split(", ")}
    assert len(differing) == corrupted

    assert set(book.setups) <= set(text.setups)  # the workbook has the others in its routes
    assert (text.transports, text.interval) == (book.transports, book.interval)
    labels = {"name", "product", "count"}  # the text files' streams end after 19 years or more
    for ours, theirs in zip(text.streams, book.streams, strict=True):
        assert ours.model_dump(exclude=labels) == theirs.model_dump(exclude=labels)
        assert ours.product.removeprefix("part") == theirs.product.removeprefix("Product")
    assert sum(len(stream.listed) for stream in text.streams) == listed

    with warnings.catch_warnings(action="ignore"):
        lots = read_snapshot(model / "WIP.txt", book).lots
    assert [(lot.step, lot.due) for lot in lots] == [(lot.step, lot.due) for lot in text.wip.lots]


@pytest.mark.slow
@pytest.mark.parametrize(("number", "tools", "lots"), [(2, 913, 2_156), (4, 1_068, 2_697)])
def test_the_other_sets_are_read_as_far_as_their_files_go(authors_folder, number, tools, lots):
    (model,) = (authors_folder / f"dataset-{number}").glob("*.asd")
    fab, (warning,) = read_with_warnings(model)
    assert "order_high_SL_92PCTL.txt, which the folder lacks" in warning
    assert ("NO LOT IS RELEASED of part_E1" in warning) == (number == 4)
    assert (sum(s.machines for s in fab.stations) - 400, len(fab.wip.lots)) == (tools, lots)
