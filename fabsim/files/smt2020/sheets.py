"""The sheets of a fab's workbook, with each column under the text format's name."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from fabsim.errors import suggest
from fabsim.files.smt2020.rows import Doubts, ModelRow, RowSource
from fabsim.files.tables import headers
from fabsim.files.tables.grid import Grid
from fabsim.files.tables.numerals import Numbers, is_number
from fabsim.files.tables.table import COMPLETE, Cell, Table, find_table, shown
from fabsim.files.tables.times import read_moments


class SheetColumn(NamedTuple):
    """A column of a sheet.

    Attributes:
        name: That of the text format, or one that the text format lacks.
        kind: What its cells hold. A mapping takes its keywords to the text format's.
        absent: The value of every row if the sheet lacks the column.
    """

    heading: str
    name: str
    kind: Literal["text", "number", "percent", "date"] | Mapping[str, str] = "text"
    required: bool = False
    absent: str = ""


_C = SheetColumn
_FORMS = {name: name for name in ("constant", "uniform", "exponential", "normal")}
_RANKS = {
    "Highest Lotpriority": "rank_HP",
    "Least Setuptime": "rank_RSETUP",
    "FIFO": "rank_FIFO",
    "Critical Ratio": "rank_CR",
    "CR": "rank_CR",
    "Earliest Due Date": "rank_EDD",
    "EDD": "rank_EDD",
}
_RULES = {"SuperHotLotFIRST_and_Reservation": "rule_HotLotFIRST", "Setupavoidancerule": "rule_LSSU"}
_CRITERIA = {
    "Same Product and Same Step": "crit_samepartfam|crit_samestepname",
    "Same Route and Same Step": "crit_sameroutestep",
}
_YES = {"yes": "yes", "no": "no", "true": "yes", "false": "no"}
_PER = {"Lot": "per_lot", "Wafer": "per_piece", "Batch": "per_batch"}
_SCOPES = {"toolgroup": "stnfam", "area": "stngrp"}
_CALENDAR = "time based (calendar)"
_FIRST_ONE = (
    _C("FIRST ONE AT DISTRIBUTION", "FOADIST", _FORMS),
    _C("FOA", "FOA", "number"),
    _C("FOA UNITS", "FOAUNITS"),
)
_LOTS = (
    _C("PRODUCT NAME", "PARTFAM"),
    _C("ROUTE NAME", "ROUTE", required=True),
    _C("LOT NAME/TYPE", "LOT", required=True),
    _C("PRIORITY", "PRIOR", "number", absent="10"),
    _C("SUPERHOTLOT", "HOTLOT", _YES),
    _C("WAFERS PER LOT", "PIECES", "number", absent="25"),
    _C("START DATE", "START", "date"),
    _C("DUE DATE", "DUE", "date"),
    _C("Release Scenario", "IGNORE"),
)
ROUTE, LOT_LIST = "Route_", "Lotrelease Engineering"
SHEETS: dict[str, Sequence[SheetColumn]] = {
    "Toolgroups": (
        _C("AREA", "STNGRP"),
        _C("TOOLGROUP", "STNFAM", required=True),
        _C("NUMBER OF TOOLS", "STNQTY", "number", required=True),
        _C("CASCADINGTOOL", "STNCAP", {"yes": "2", "no": "1", "true": "2", "false": "1"}),
        _C("BATCHINGTOOL", "BATCHING", _YES),
        _C("BATCHCRITERION", "BATCHCRITF", _CRITERIA),
        _C("BATCHING UNIT", "BATCHPER", {"Wafer": "piece", "Lot": "lot"}),
        _C("LOADINGTIME", "LTIME", "number"),
        _C("LT UNITS", "LTUNITS"),
        _C("UNLOADINGTIME", "ULTIME", "number"),
        _C("ULT UNITS", "ULTUNITS"),
        _C("TOOLGROUPLOCATION", "STNFAMLOC"),
        _C("DISPATCHING", "RULE", _RULES),
        *(_C(f"Ranking {n}", f"RANK{n}", _RANKS) for n in (1, 2, 3)),
        _C(
            "TOOL WAKE UP Ranking",
            "WAKERESRANK",
            {"wake up Least Setuptime": "wake_LeastSetupTime"},
        ),
    ),
    ROUTE: (
        _C("ROUTE", "ROUTE"),
        _C("STEP", "STEP", required=True),
        _C("STEP DESCRIPTION", "DESC"),
        _C("AREA", "IGNORE"),
        _C("TOOLGROUP", "STNFAM", required=True),
        _C("PROCESSING UNIT", "PTPER", _PER, absent="per_lot"),
        _C("PROCESSINGTIME DISTRIBUTION", "PDIST", _FORMS),
        _C("MEAN", "PTIME", "number", required=True),
        _C("OFFSET", "PTIME2", "number"),
        _C("PT UNITS", "PTUNITS", required=True),
        _C("CASCADING INTERVAL", "INTERVAL", "number"),
        _C("C Units", "INTERVALUNITS"),
        _C("BATCH MINIMUM", "BATCHMN", "number"),
        _C("BATCH MAXIMUM", "BATCHMX", "number"),
        _C("SETUP", "SETUP"),
        _C("WHEN", "WHEN", {"need": "need", "always": "always"}),
        _C("SETUP DISTRIBUTION", "SDIST", _FORMS),
        _C("SETUP TIME", "STIME", "number"),
        _C("SETUP OFFSET", "STIME2", "number"),
        _C("ST UNITS", "STUNITS"),
        _C("STEP FOR LTL DEDICATION", "FORSTEP"),
        _C("REWORK PROBABILITY in %", "REWORK", "percent"),
        _C("R UNIT", "RWKTYPE"),
        _C("STEP FOR REWORK", "RWKSTEP"),
        _C("PROCESSING PROBABILITY in % (Sampling)", "STEPPERCENT", "percent"),
        _C("STEP FOR CRITICAL QUEUE TIME", "STEP_CQT"),
        _C("CQT", "CQT", "number"),
        _C("CQTUNITS", "CQTUNITS"),
    ),
    "Lotrelease": (
        *_LOTS,
        _C("RELEASE DISTRIBUTION", "RDIST", {"constant": "constant", "exponential": "exponential"}),
        _C("RELEASE INTERVAL", "REPEAT", "number"),
        _C("R UNITS", "RUNITS"),
        _C("LOTS PER RELEASE", "LOTSPERRPT", "number"),
    ),
    LOT_LIST: _LOTS,
    "Setups": (
        _C("SETUP GROUP NAME", "IGNORE"),
        _C("CURRENT SETUP", "CURSETUP"),
        _C("NEW SETUP", "NEWSETUP", required=True),
        _C("SETUP TIME", "STIME", "number", required=True),
        _C("ST UNITS", "STUNITS", required=True),
        _C("MINIMAL NUMBER OF RUNS", "MINRUN", "number"),
    ),
    "Breakdown": (
        _C("DOWN EVENT NAME", "IGNORE"),
        _C("DOWN EVENT VALID FOR TYPE", "RESTYPE", _SCOPES, required=True),
        _C("TYPE NAME", "RESNAME", required=True),
        _C("DOWN TYPE", "DOWNCALTYPE", {_CALENDAR: "mttf_by_cal"}),
        _C("TTF DISTRIBUTION", "MTTFDIST", _FORMS, absent="exponential"),
        _C("MTTF", "MTTF", "number", required=True),
        _C("MTTF UNITS", "MTTFUNITS", required=True),
        _C("TTR DISTRIBUTION", "MTTRDIST", _FORMS, absent="exponential"),
        _C("MTTR", "MTTR", "number", required=True),
        _C("OFFSET", "MTTR2", "number"),
        _C("MTTR UNITS", "MTTRUNITS", required=True),
        *_FIRST_ONE,
    ),
    "PM": (
        _C("PM EVENT NAME", "IGNORE"),
        _C("PM EVENT VALID FOR TYPE", "RESTYPE", _SCOPES, required=True),
        _C("TYPE NAME", "RESNAME", required=True),
        _C(
            "PM TYPE",
            "PMCALTYPE",
            {_CALENDAR: "mtbpm_by_cal", "counter based": "mtbpm_by_pieces"},
            required=True,
        ),
        _C("MTBeforePM", "MTBPM", "number", required=True),
        _C("MTBPM UNITS", "MTBPMUNITS"),
        _C("TTR DISTRIBUTION", "MTTRDIST", _FORMS),
        _C("MEAN", "MTTR", "number", required=True),
        _C("OFFSET", "MTTR2", "number"),
        _C("TTR UNITS", "MTTRUNITS", required=True),
        *_FIRST_ONE,
    ),
    "Transport": (
        _C("FROM LOCATION", "FROMLOC", required=True),
        _C("TO LOCATION", "TOLOC", required=True),
        _C("TRANSPORTTIME DISTRIBUTION", "DDIST", _FORMS),
        _C("MEAN", "DTIME", "number", required=True),
        _C("OFFSET", "DTIME2", "number"),
        _C("TT UNITS", "DUNITS", required=True),
    ),
}
# The authors' spellings.
_MISPRINTS = {"bacthingtool": "batchingtool", "minmalnumberofruns": "minimalnumberofruns"}
_FAULT = re.compile(r"#(N/A|[A-Z]+(/0)?[!?])")


def known_headings(cells: Sequence[str], sheet: str) -> int:
    """How many of a row's cells are headings of that kind of sheet."""
    return len({_key(cell) for cell in cells[:200]} & {_key(c.heading) for c in SHEETS[sheet]})


def read_sheet(grid: Grid, sheet: str, doubts: Doubts) -> list[ModelRow]:
    """The rows of `grid`, which is a sheet of the kind `sheet`."""
    if not grid.rows:
        return []
    columns = SHEETS[sheet]
    example = ", ".join(column.heading for column in columns if column.required)
    table = find_table(
        grid,
        lambda cells: COMPLETE * known_headings(cells, sheet),
        kind="sheet of this name",
        example=example,
    )
    found = _find_columns(table, columns, example)
    rows = [row for row in table.rows if any(row.cells[at] for at in found)]
    if rows and _is_total([rows[-1].cells[at] for at in found] + rows[-1].cells[:1]):
        rows.pop()
    cells = {
        at: [table.cell(row, at) for row in rows] for at in found if found[at].name != "IGNORE"
    }
    by_kind = {
        kind: [c for at in cells if found[at].kind == kind for c in cells[at] if c.text]
        for kind in ("number", "percent", "date")
    }
    numbers = Numbers(table, by_kind["number"] + by_kind["percent"])
    moments = read_moments(table, by_kind["date"])
    headings = {column.name: column.heading for column in columns}
    headings |= {column.name: table.header.cells[at] for at, column in found.items()}
    source = RowSource(table.source, doubts, headings)
    absent = {c.name: c.absent for c in columns if c.absent and c not in found.values()}
    model_rows = []
    for row, *of_row in zip(rows, *cells.values(), strict=True):
        given = [(found[at], cell) for at, cell in zip(cells, of_row, strict=True) if cell.text]
        values = {
            column.name: moments[cell.text].isoformat(" ", "seconds")
            if column.kind == "date"
            else _value(table, numbers, cell, column)
            for column, cell in given
        }
        if values:
            written = {column.name: cell.text for column, cell in given}
            model_rows.append(ModelRow(source, row.number, absent | values, written))
    return model_rows


def _key(heading: str) -> str:
    return _MISPRINTS.get(key := headers.key(heading), key)


def _is_total(cells: Sequence[str]) -> bool:
    words = [cell for cell in cells if cell and not is_number(cell)]
    return bool(words) and all(map(headers.is_total, words))


def _find_columns(
    table: Table, columns: Sequence[SheetColumn], example: str
) -> dict[int, SheetColumn]:
    """By position. An OFFSET is that of the MEAN or SETUP TIME that last came before it."""
    by_heading = {_key(column.heading): column for column in columns}
    found: dict[int, SheetColumn] = {}
    offset = "offset"
    for at, text in enumerate(table.header.cells):
        key = _key(text)
        offset = {"mean": "offset", "setuptime": "setupoffset"}.get(key, offset)
        if (column := by_heading.get(offset if key == "offset" else key)) is None:
            continue
        if column in found.values():
            remedy = "put each after its MEAN or SETUP TIME" if key == "offset" else "keep one"
            raise table.error(table.header, f"column {shown(text)} is given twice; {remedy}")
        found[at] = column
    absent = [column for column in columns if column not in found.values()]
    table.require((), [column.heading for column in absent if column.required], example)
    table.report_unused(found, [column.heading for column in absent])
    return found


def _value(table: Table, numbers: Numbers, cell: Cell, column: SheetColumn) -> str:
    """A cell as the text format would have it."""
    if _FAULT.fullmatch(cell.text):
        raise table.error(cell, f"its formula gives {shown(cell.text)}; mend it, or write a value")
    if column.kind == "text":
        return str(cell.text)
    if isinstance(column.kind, str):
        value, unit = numbers.read(cell, "write a plain number")
        if unit not in ("", "%" if column.kind == "percent" else ""):
            raise table.error(cell, f"{shown(cell.text)} has a unit; write the plain number")
        return repr(value)
    for word, meaning in column.kind.items():
        if headers.key(cell.text) in (headers.key(word), f"{headers.key(word)}s"):
            return meaning
    remedy = suggest(cell.text, column.kind)
    raise table.error(cell, f"{shown(cell.text)} is not known here; {remedy}")
