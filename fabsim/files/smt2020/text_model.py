"""The rows of a model in the text format: which files hold them, and under which columns."""

from pathlib import Path

from fabsim.errors import InputError, suggest
from fabsim.files.smt2020.folder import Folder
from fabsim.files.smt2020.order_files import read_order_files
from fabsim.files.smt2020.rows import Doubts, ModelRow, ModelTables, by_key, grouped

_TOOLS = """STNFAM! STN RULE FWLRANK WAKERESRANK BATCHCRITF BATCHPER LTIME LTUNITS ULTIME ULTUNITS
    STNCAP STNQTY! STNGRP STNFAMSTEP_ACTLIST STNFAMLOC PRERULERWL SETUPGRP"""
_ROUTE = """ROUTE! STEP! DESC STNFAM! PDIST PTIME! PTIME2 PTUNITS! PTPER! BATCHMN BATCHMX SETUP WHEN
    SDIST STIME STIME2 STUNITS SVESTN FORSTEP BatchInterval BatchIntUnits PartInterval PartIntUnits
    RWKSTEP REWORK RWKTYPE StepPercent STEP_CQT CQT CQTUNITS"""
_REPAIR = "MTTRDIST MTTR! MTTR2 MTTRUNITS!"
# Each field of `ModelTables`: its key in options.def, its usual file, and its columns.
_FILES = {
    "parts": ("PRODUCT_FILES", "part.txt", "PART! ROUTEFILE! ROUTE! PARTGRP PARTFAM"),
    "families": ("STATION_FILES", "tool.txt", _TOOLS),
    "setups": ("SETUP_FILES", "setup.txt", "CURSETUP NEWSETUP! SDIST STIME! STIME2 STUNITS!"),
    "setup_groups": ("SETUPGROUP_FILES", "setupgrp.txt", "SETUPGRP! SETUP! MINRUN"),
    "failures": (
        "DOWNCAL_FILES",
        "downcal.txt",
        f"DOWNCALNAME! DOWNCALTYPE MTTFDIST MTTF! MTTF2 MTTFUNITS! {_REPAIR}",
    ),
    "maintenance": (
        "PMCAL_FILES",
        "pmcal.txt",
        f"PMCALNAME! PMCALTYPE! MTBPM! MTBPMUNITS {_REPAIR}",
    ),
    "attachments": (
        "ATTACH_FILES",
        "attach.txt",
        "CALNAME! CALTYPE! RESTYPE! RESNAME! FOADIST FOA FOA2 FOAUNITS",
    ),
    "transports": ("FROMTO_FILES", "fromto.txt", "FROMLOC! TOLOC! DDIST DTIME! DTIME2 DUNITS!"),
}
_UNMODELLED = ("PMORDER_FILES", "OPERATOR_FILES", "BOM_FILES", "PROCESS_FILES")
_NOTES = ("license", "licence", "readme", "source", ".")
_HARMLESS = (*_NOTES, "period", "report", "customactl", "state.txt", "userdef.txt")


def read_text_model(path: Path, doubts: Doubts) -> ModelTables:
    folder = Folder(path, doubts)
    rows = {table: _rows(folder, table) for table in _FILES}
    parts = by_key(rows["parts"], "PART")
    routes = _routes(folder, parts)
    orders, wip = read_order_files(folder, parts)
    setups_add = folder.options("SEQ_ADDS_SETUP_DELAYS")
    tables = ModelTables(
        parts=parts,
        families=_families(rows["families"]),
        routes=routes,
        setups=rows["setups"],
        setup_groups=rows["setup_groups"],
        failures=rows["failures"],
        maintenance=rows["maintenance"],
        attachments=rows["attachments"],
        transports=rows["transports"],
        orders=orders,
        wip=wip,
        start=next(iter(folder.options("SIM_START")), None),
        setups_overlap=not any(
            row.choice("SEQ_ADDS_SETUP_DELAYS", {"y": True, "n": False}) for row in setups_add
        ),
    )
    _check_files(folder, tables)
    return tables


def _rows(folder: Folder, table: str) -> list[ModelRow]:
    """From the files that options.def names for a table, or else from its usual one."""
    key, usual, columns = _FILES[table]
    required = table in ("parts", "families")
    listed = folder.listed(key)
    rows = []
    for name in [usual] if listed is None or (required and not listed) else listed:
        joined = f"{name}.1l"  # a copy of tool.txt with each family on one line
        file = joined if folder.find(joined) and not folder.find(name) else name
        if listed and not folder.find(file):
            raise InputError(
                f"{folder.path}: options.def lists {name} under {key}, but the folder lacks it; "
                "restore the file, or put ~ before its name"
            )
        rows += folder.rows(file, columns, required=required)
    return rows


def _families(rows: list[ModelRow]) -> dict[str, ModelRow]:
    """One row for each family, with the ranking keys of its continuation rows joined to it."""
    families: list[ModelRow] = []
    for row in rows:
        if row.get("STNFAM") or not families:
            families.append(row)
        elif row.get("STN") or row.get("STNQTY"):
            raise row.error("STNFAM", "give each family one row, with all its tools in STNQTY")
        else:
            _continue(families[-1], row)
    return by_key(families, "STNFAM")


def _continue(family: ModelRow, row: ModelRow) -> None:
    for column, value in row.cells.items():
        if column in ("FWLRANK", "BATCHCRITF"):
            family.cells[column] = f"{family.get(column) or ''};{value}"
        elif family.cells.setdefault(column, value) != value and column != "IGNORE":
            row.ignore(column, f"line {family.line} already gives one for this family")


def _routes(folder: Folder, parts: dict[str, ModelRow]) -> dict[str, list[ModelRow]]:
    routes = {}
    files: dict[str, dict[str, list[ModelRow]]] = {}
    for name, part in parts.items():
        file = part.text("ROUTEFILE")
        if not folder.find(file):
            others = [path.name for path in folder.unread()]
            raise part.error("ROUTEFILE", f"the folder has no such file; {suggest(file, others)}")
        if file not in files:
            files[file] = grouped(folder.rows(file, _ROUTE, required=True), "ROUTE")
        routes[name] = part.lookup("ROUTE", files[file])
    return routes


def _check_files(folder: Folder, tables: ModelTables) -> None:
    """A copy that lacks a file, or has one too many, would run, but as another fab."""
    steps = [row for route in tables.routes.values() for row in route]
    effects = {"attachments": "tools never stop", "transports": "transport takes no time"}
    if any(row.get("SETUP") and not row.get("STIME") for row in steps):
        effects["setups"] = "setups without an STIME take no time"
    for table, effect in effects.items():
        key, name, _ = _FILES[table]
        if folder.find(name) or folder.listed(key) is not None:
            continue
        if table == "attachments" and (tables.failures or tables.maintenance):
            raise InputError(
                f"{folder.path}: no attach.txt, which says where the calendars apply; add it"
            )
        folder.warn(name, f"no {name}, so {effect}")
    for key in _UNMODELLED:
        for row in folder.options(key):
            if not row.text(key).startswith("~"):
                row.ignore(key, "fabplan does not model what such files hold")
    for key in ("USE_CALENDARS(Y/N)", "USE_PREV_MAIN_FILE(Y/N)"):
        for row in folder.options(key):
            row.expect(key, ("y",), "the attached calendars always apply")
    for file in folder.unread():
        name = file.name.casefold()
        if name.endswith((".txt", ".1l")) and not name.startswith(_HARMLESS):
            folder.doubts[str(file), ""] = (
                f"{file} is ignored: it is none of the tables that make up the model"
            )
