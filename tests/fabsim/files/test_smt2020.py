"""The SMT2020 reader, on a small model of our own and on the testbed."""

import math
import re
import tempfile
import warnings
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from fabsim import FabplanWarning, InputError, analyse_capacity, load_fab, read_snapshot
from fabsim.fab.products import QueueLimit, Rework
from fabsim.fab.stations import Batch, MinRun
from tests.fabsim.fabs import SMALL_SMT2020, edited_smt2020

pytestmark = pytest.mark.filterwarnings("error::fabsim.errors.FabplanWarning")
DAY = 1_440
TOOLS, LOGIC = "tool.txt.1l", "route_logic.txt"


@pytest.fixture(scope="module")
def small():
    return load_fab(SMALL_SMT2020)


def test_routes(small):
    furnace, wet, litho, gauge, *_ = small.products[0].route
    assert furnace.batch == Batch(min=50, max=100, unit="wafers", mix_steps=False)
    assert (furnace.process.mean, furnace.process.std) == approx((300, 30 / math.sqrt(12)))
    assert (wet.per, wet.wafer_gap, small.products[1].route[2].lot_gap) == ("wafer", 1.5, 45)
    assert wet.queue_limit == QueueLimit(to_step=3, limit=120)
    assert (litho.setup, litho.setup_time, litho.dedicate_step) == ("mask_1", 8, 7)
    assert (gauge.sampling, gauge.rework) == (0.5, Rework(probability=0.2, to_step=3))


def test_tools(small):
    furnace, wet, polish, litho, gauge, implant, delay = small.stations
    assert (furnace.machines, furnace.load, furnace.unload, delay.location) == (2, 1, 2, "Delay")
    assert furnace.dispatch == implant.dispatch == ("priority", "fifo")
    assert [(s.slots, s.overlap_setups) for s in (wet, litho)] == [(2, True), (None, False)]
    assert (litho.dispatch[-1], litho.wake) == ("critical_ratio", "least_setup")
    assert implant.min_runs == (MinRun(setup="boron", lots=3), MinRun(setup="arsenic", lots=2))
    assert wet.time_to_failure.mean == polish.time_to_failure.mean == 4 * DAY  # by area
    assert (litho.first_failure.mean, litho.time_to_repair.mean) == (1_000, 300)
    assert gauge.time_to_failure is None
    assert [(m.every, m.first, m.duration.mean) for m in litho.maintenance] == [
        (7 * DAY, 6 * DAY, 504)
    ]
    assert [(m.every_wafers, m.first_wafers) for m in wet.maintenance] == [(2_000, 1_500)]
    assert [(s.origin, s.target, s.time) for s in small.setups[:2]] == [
        ("boron", "arsenic", 45),
        (None, "boron", 30),
    ]


def test_streams_wip_and_the_lots_of_a_plan(small):
    hot, _, memory = small.streams
    assert (hot.start, hot.gap.mean, hot.count, hot.due_in) == (360, 2 * DAY, 1_000, DAY)
    assert (hot.wafers, hot.priority, memory.lots) == (20, 20, 2)
    logic = small.products[0]
    assert (logic.wafers, logic.priority, logic.due_in) == (25, 10, 2 * DAY)
    lots = [(lot.step, lot.priority, lot.due, lot.age) for lot in small.wip.lots]
    assert lots == [(3, 10, 720, None), (7, 20, -60, None), (2, 10, DAY, None)]
    assert small.interval == 720


def test_a_lot_that_started_before_time_zero_has_an_age(tmp_path):
    folder = edited_smt2020(tmp_path, ("WIP.txt", "01/01/18 00:00:00", "12/30/17 00:00:00"))
    assert [lot.age for lot in load_fab(folder).wip.lots] == [2 * DAY, None, None]


def in_original_form(source, folder):
    """UTF-16 with CRLF, and tool.txt with one ranking key a row."""
    folder.mkdir()
    for file in source.glob("*.txt*"):
        lines = file.read_text().splitlines()
        if file.name == TOOLS:
            column = lines[0].split("\t").index("FWLRANK")
            for row in [line.split("\t") for line in lines[1:]]:
                first, *others = row[column].split(";")
                lines.remove("\t".join(row))
                lines.append("\t".join([*row[:column], first, *row[column + 1 :]]))
                lines += ["\t" * column + key + "\t\t" for key in others]
        content = "\r\n".join([*lines, "", ""]).encode("utf-16")
        (folder / file.name.removesuffix(".1l")).write_bytes(content)
    return folder


def test_the_original_form_gives_the_same_fab(tmp_path, small):
    assert load_fab(in_original_form(SMALL_SMT2020, tmp_path / small.name)) == small


@pytest.mark.parametrize(
    "edit",
    [
        (TOOLS, "rank_HP;rank_RSETUP;rank_CR", '"rank_HP;rank_RSETUP;rank_CR"'),
        (TOOLS, "STNFAM|STN|", "\n stnfam |Stn|"),
        ("order.txt", "01/01/18 06:00:00", "1/1/2018 6:00"),
        ("order.txt", "01/01/18 06:00:00", "2018-01-01 06:00:00"),
        ("order.txt", "Lot_logic|", "~Old|logic|10\nLot_logic|"),
        ("WIP.txt", "|3|", "|3.0|"),
        (LOGIC, "r_logic|2|", "|2|"),
        (LOGIC, "per_lot", "PER_LOT"),
    ],
)
def test_other_spellings_give_the_same_fab(tmp_path, small, edit):
    assert load_fab(edited_smt2020(tmp_path, edit)) == small


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ((LOGIC, "IGNORE", "SCRAP"), "line 2: SCRAP is 'ours'"),
        ((LOGIC, "need", "never"), "line 4: WHEN is 'never'"),
        ((LOGIC, "r_logic|2|", "r_logic|9|"), "line 4: STEP is '3': it follows step 9"),
        ((LOGIC, "|20|lot|", "|20|piece|"), "RWKTYPE"),
        ((LOGIC, "|yes|7", "||7"), "FORSTEP"),
        ((LOGIC, "uniform", "exponential"), "PTIME2"),
        ((TOOLS, "rule_HotLotFIRST", "rule_SPT"), "RULE is 'rule_SPT'"),
        ((TOOLS, "rule_LSSU", "rule_HotLotFIRST"), "SETUPGRP"),
        ((TOOLS, "rank_CR", "rank_LWR"), "FWLRANK"),
        ((TOOLS, "crit_sameroutestep", "crit_samepartfam"), "BATCHCRITF"),
        ((TOOLS, "min|2.0|1.0", "min|3.0|1.0"), "STNCAP is '3.0'"),
        (("setup.txt", "boron|arsenic", "boron|Arsenic"), "did you mean 'arsenic'?"),
        ((TOOLS, "Furnace|Furnace", "As of March\nFurnace|Furnace"), "if it is a note"),
        (("order.txt", "|no", "|yes"), "HOTLOT is 'yes'"),
        (("downcal.txt", "mttf_by_cal", "mttf_by_proc"), "DOWNCALTYPE"),
        (("attach.txt", "stnfam|Litho|exp", "stnfam|Wet|exp"), "already has a failure calendar"),
        (("attach.txt", "constant", "exponential"), "FOADIST"),
        (("fromto.txt", "Fab|Fab", "Fab|Fob"), "TOLOC is 'Fob'"),
    ],
)
def test_a_value_that_is_ignored_draws_one_warning(tmp_path, edit, words):
    with pytest.warns(FabplanWarning, match=re.escape(words)) as caught:
        load_fab(edited_smt2020(tmp_path, edit))
    assert len(caught) == 1
    assert edit[0] in str(caught[0].message)


ENGINEERING = "LOT|PART|PRIOR|PIECES|START\nE1|memory|10|3|01/02/18\nE2|memory|20|7|01/03/18 8:00"


def with_options(tmp_path, *entries):
    folder = edited_smt2020(tmp_path)
    (folder / "trials.txt").write_text(ENGINEERING.replace("|", "\t"))
    lines = "\n".join(f"\tfile\t{entry}\t" for entry in entries)
    options = f"SIM_START\t01/01/18 00:00:00\nORDER_FILES{lines}\nSETUP_FILES\tfile\tsetup.txt"
    (folder / "options.def").write_text(options, encoding="utf-16")
    return folder


def test_every_order_file_that_the_options_list_is_read(tmp_path, small):
    fab = load_fab(with_options(tmp_path, "order.txt", "Trials.txt", "~old.txt", "WIP.txt"))
    assert (fab.streams[:3], fab.wip, fab.products) == (small.streams, small.wip, small.products)
    added = [(lot.at, lot.wafers, lot.priority) for s in fab.streams[3:] for lot in s.listed]
    assert added == [(DAY, 3, 10), (2 * DAY + 480, 7, 20)]


def test_a_disabled_order_file_is_left_out(tmp_path):
    fab = load_fab(with_options(tmp_path, "~order.txt", "trials.txt", "WIP.txt"))
    assert [stream.name for stream in fab.streams] == ["E1", "E2"]


@pytest.mark.parametrize(
    ("first", "words"), [("order.txt", "RELEASED;"), ("~order.txt", "uses order.txt")]
)
def test_a_listed_order_file_that_is_missing(tmp_path, small, first, words):
    with pytest.warns(FabplanWarning, match=f"lists lost.txt, which the folder lacks.*{words}"):
        assert (
            load_fab(with_options(tmp_path, first, "lost.txt", "~trials.txt", "WIP.txt")) == small
        )


def test_setups_for_every_lot_and_of_random_length(tmp_path):
    folder = edited_smt2020(tmp_path, (LOGIC, "boron|need", "boron|always"))
    rows = "NEWSETUP|SDIST|STIME|STIME2|STUNITS\nboron|uniform|45|15|min\narsenic|constant|1||hr"
    (folder / "setup.txt").write_text(rows.replace("|", "\t"))
    fab = load_fab(folder)
    assert [step.setup for step in fab.products[0].route if step.setup_always] == ["boron"]
    assert (fab.setups[0].time.range, fab.setups[1].time) == (approx((30, 60)), 60)


@pytest.mark.parametrize(
    ("criterion", "family", "shared"),
    [
        ("crit_samepartfam;crit_samestepname", "logic", True),
        ("crit_samepartfam;crit_samestepname", "memory", False),
        ("crit_sameroutestep", "logic", False),
    ],
)
def test_parts_of_one_family_share_batches_if_the_tool_says_so(tmp_path, criterion, family, shared):
    folder = edited_smt2020(
        tmp_path,
        (TOOLS, "crit_sameroutestep", criterion),
        ("part.txt", "memory|memory|route_memory.txt|r_memory", f"{family}|memory|{LOGIC}|r_logic"),
    )
    (folder / "route_memory.txt").unlink()
    first, second = (product.route[0].batch_family for product in load_fab(folder).products)
    assert (first == second is not None) == shared


def test_a_family_with_no_quantity_has_one_tool(tmp_path):
    folder = edited_smt2020(tmp_path, (TOOLS, "|3.0|Litho", "||Litho"))
    assert load_fab(folder).stations[3].machines == 1


def test_listed_lots_are_reported_by_their_order(tmp_path):
    folder = with_options(tmp_path, "~order.txt", "trials.txt", "WIP.txt")
    lots = ["1|memory|10|3|01/03/18|O_Trial", "2|memory|20|7|01/02/18|O_Trial"]
    rows = ["LOT|PART|PRIOR|PIECES|START|ORDER", *lots, "3|logic|10|1|01/02/18|O_Trial"]
    (folder / "trials.txt").write_text("\n".join(rows).replace("|", "\t"))
    streams = [(s.name, [lot.wafers for lot in s.listed]) for s in load_fab(folder).streams]
    assert streams == [("Trial", [7, 3]), ("Trial logic", [1])]


def test_the_options_set_time_zero_and_the_active_files(tmp_path):
    folder = edited_smt2020(tmp_path)
    (folder / "WIP.txt").rename(folder / "state.txt")
    (folder / "setup.txt").rename(folder / "changes.txt")
    options = [
        "SIM_START|12/31/17 00:00:00",
        "ORDER_FILES|file|order.txt",
        "SETUP_FILES|file|C:\\model\\changes.txt",
        "FROMTO_FILES|file|~fromto.txt",
        "SEQ_ADDS_SETUP_DELAYS|Y",
    ]
    (folder / "options.def").write_text("\n".join(options).replace("|", "\t"))
    fab = load_fab(folder)
    assert [stream.start for stream in fab.streams] == [DAY + 360, DAY, DAY]
    assert (len(fab.setups), fab.transports) == (3, ())
    assert not any(station.overlap_setups for station in fab.stations)
    (folder / "changes.txt").unlink()
    with pytest.raises(InputError, match=r"lists changes\.txt under SETUP_FILES"):
        load_fab(folder)


def test_options_that_are_not_separated_by_tabs_are_refused(tmp_path):
    folder = edited_smt2020(tmp_path)
    (folder / "options.def").write_text("ORDER_FILES,file,order.txt\n,file,trials.txt")
    with pytest.raises(InputError, match=r"options.def, line 1.*by tabs"):
        load_fab(folder)


def test_a_models_wip_is_a_snapshot_too(small):
    assert read_snapshot(SMALL_SMT2020 / "WIP.txt", small) == small.wip


def test_steps_go_by_their_names(tmp_path):
    folder = edited_smt2020(
        tmp_path,
        (LOGIC, "r_logic|7|", "r_logic|70|"),
        (LOGIC, "yes|7", "yes|70"),
        ("WIP.txt", "|7|", "|70|"),
    )
    fab = load_fab(folder)
    assert [step.id for step in fab.products[0].route][-2:] == ["6", "70"]
    assert fab.fingerprint == load_fab(SMALL_SMT2020).fingerprint
    assert [lot.step for lot in read_snapshot(folder / "WIP.txt", fab).lots] == [3, 7, 2]


def test_missing_and_extra_files_draw_warnings(tmp_path):
    folder = edited_smt2020(tmp_path)
    (folder / "setup.txt").rename(folder / "setups.txt")
    (folder / "README.txt").write_text("Ours.")
    with pytest.warns(FabplanWarning) as caught:
        load_fab(folder)
    missing, extra = (str(warning.message) for warning in caught)
    assert "no setup.txt" in missing
    assert "setups.txt is ignored" in extra


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ((LOGIC, "|Wet|", "|Wett|"), "line 3: STNFAM is 'Wett': did you mean 'Wet'?"),
        ((LOGIC, "|300|", "|-300|"), "line 2: PTIME is '-300'"),
        ((LOGIC, "|300|", "|300,5|"), "decimal point"),
        ((LOGIC, "|300|", "|nan|"), "PTIME is 'nan'"),
        ((LOGIC, "|300|15.0", "|300|301"), "half-width"),
        ((LOGIC, "|min|", "|fortnight|"), "PTUNITS"),
        ((LOGIC, "|yes|7", "|yes|8"), "FORSTEP is '8'"),
        ((LOGIC, "|3|20|lot", "|3|100|lot"), "line 5"),
        ((LOGIC, "r_logic|2|", "r_logic|1|"), "line 2 has the same"),
        ((LOGIC, "PTIME2", "PTIME"), "given twice"),
        ((LOGIC, "ours", "ours|5"), "under no heading"),
        ((TOOLS, "STNQTY", "COUNT"), "no column STNQTY"),
        (("part.txt", "route_logic.txt", "../route_logic.txt"), "no such file"),
        (("order.txt", "01/03/18", "13/01/18"), "month first"),
        (("order.txt", "200000", "200.000"), "no thousands separator"),
        (("order.txt", "logic|20|", "logic||"), "PRIOR is empty"),
        (("WIP.txt", "|7|", "|8|"), "line 3: CURSTEP is '8'"),
        (("attach.txt", "Wet_WK", "Wet_MN"), "CALNAME is 'Wet_MN'"),
        (("attach.txt", "1500|", "1500|day"), "counts wafers"),
    ],
)
def test_an_error_names_the_file_the_line_and_the_cause(tmp_path, edit, words):
    with pytest.raises(InputError, match=re.escape(words)) as caught:
        load_fab(edited_smt2020(tmp_path, edit))
    assert f"{edit[0]}, line " in str(caught.value)


FILES = {file.name: file.read_text() for file in sorted(SMALL_SMT2020.iterdir())}
CELLS = sorted({cell for text in FILES.values() for cell in text.split()})
ODD = ["", "0", "-1", "1e308", "1e-320", "9" * 400, "inf", '"', "\t", "\n", "²", "1/1/0001"]


@settings(max_examples=250)
@given(st.sampled_from(sorted(FILES)), st.sampled_from(ODD) | st.sampled_from(CELLS), st.data())
def test_a_damaged_model_gives_a_fab_or_our_error(name, value, data):
    cells = re.split("([\t\n])", FILES[name])
    cells[data.draw(st.sampled_from(range(0, len(cells), 2)))] = value
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FabplanWarning)
        for file, text in (FILES | {name: "".join(cells)}).items():
            Path(folder, file).write_text(text, encoding="utf-8")
        try:
            capacity = analyse_capacity(load_fab(folder))
        except InputError as error:
            assert len(str(error).splitlines()) == 1
        else:
            assert 0 < capacity.capacity_per_week < math.inf


def test_the_testbed_is_read_whole_in_both_forms(hvlm_folder, lvhm_folder, tmp_path):
    hvlm, lvhm = load_fab(hvlm_folder), load_fab(lvhm_folder)
    for fab, tools, streams, lots in ((hvlm, 1_043, 5, 2_255), (lvhm, 913, 21, 2_156)):
        assert sum(station.machines for station in fab.stations) == tools + 400
        assert (len(fab.stations), len(fab.streams), len(fab.wip.lots)) == (106, streams, lots)
        assert sum(len(station.maintenance) for station in fab.stations) == 292
    assert read_snapshot(hvlm_folder / "WIP.txt", hvlm) == hvlm.wip
    assert [len(product.route) for product in hvlm.products] == [583, 343]
    assert {station.dispatch[-1] for station in lvhm.stations} == {"critical_ratio"}
    assert load_fab(in_original_form(hvlm_folder, tmp_path / hvlm.name)) == hvlm
