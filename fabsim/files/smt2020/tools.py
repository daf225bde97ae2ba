"""Tool families with their setups, failures and maintenance."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from fabsim.errors import InputError
from fabsim.fab.stations import Maintenance, MinRun, Setup, Station
from fabsim.files.smt2020.tables import Folder, ModelRow, by_key

_TOOL_COLUMNS = """STNFAM! STN RULE FWLRANK WAKERESRANK BATCHCRITF BATCHPER LTIME LTUNITS ULTIME
    ULTUNITS STNCAP STNQTY! STNGRP STNFAMSTEP_ACTLIST STNFAMLOC PRERULERWL SETUPGRP"""
_REPAIR_COLUMNS = "MTTRDIST MTTR! MTTR2 MTTRUNITS!"
_RANKS = {
    "rank_hp": "priority",
    "rank_rsetup": "setup",
    "rank_fifo": "fifo",
    "rank_cr": "critical_ratio",
    "rank_edd": "earliest_due_date",
}
_ACTION_LIST = "custom_actlist_asisemiopersduringsetupandadditionalloadunload"


def read_families(folder: Folder) -> dict[str, ModelRow]:
    """One row for each family, with the ranking keys of its continuation rows joined to it."""
    name = (
        "tool.txt.1l" if folder.find("tool.txt.1l") and not folder.find("tool.txt") else "tool.txt"
    )
    families: list[ModelRow] = []
    for row in folder.rows(name, _TOOL_COLUMNS, required=True):
        if row.get("STNFAM") or not families:
            families.append(row)
        elif row.get("STN") or row.get("STNQTY"):
            raise row.error("STNFAM", "give each family one row, with all its tools in STNQTY")
        else:
            _continue(families[-1], row)
    return by_key(families, "STNFAM")


def _continue(family: ModelRow, row: ModelRow) -> None:
    for column, value in row.cells.items():
        if column == "FWLRANK":
            family.cells[column] = f"{family.get(column) or ''};{value}"
        elif family.cells.setdefault(column, value) != value and column != "IGNORE":
            row.ignore(column, f"line {family.line} already gives one for this family")


def read_stations(
    folder: Folder, families: Mapping[str, ModelRow], setups_used: Mapping[str, Collection[str]]
) -> list[Station]:
    """`setups_used` gives, by family, the states that its steps need."""
    groups = _read_setup_groups(folder)
    downtime = _read_downtime(folder, families)
    stations = []
    for name, row in families.items():
        row.expect("RULE", ("rule_hotlotfirst", "rule_lssu", "rule_first"), "FWLRANK ranks lots")
        row.expect("WAKERESRANK", ("wake_leastsetuptime",), "the longest idle tool takes a lot")
        row.expect("BATCHCRITF", ("crit_sameroutestep",), "a batch shares its route and step")
        row.expect("PRERULERWL", ("no",), "lots are ranked when a tool comes free")
        row.expect("STNFAMSTEP_ACTLIST", (_ACTION_LIST,), "a job is setup, load, process, unload")
        station = row.build(
            Station,
            name=name,
            machines=row.whole("STNQTY"),
            load=row.minutes_if_any("LTIME", "LTUNITS") or 0.0,
            unload=row.minutes_if_any("ULTIME", "ULTUNITS") or 0.0,
            location=row.get("STNFAMLOC"),
            dispatch=_dispatch(row),
            wake="least_setup"
            if row.word("WAKERESRANK") == "wake_leastsetuptime"
            else "longest_idle",
            min_runs=[run for run in _min_runs(row, groups) if run.setup in setups_used[name]],
            **downtime[name],
        )
        stations.append(station)
    return stations


def _dispatch(row: ModelRow) -> list[str]:
    words = (row.word("FWLRANK") or "").replace(";", " ").split()
    if not set(words) <= _RANKS.keys():
        row.ignore("FWLRANK", "only rank_HP, rank_RSETUP, rank_FIFO, rank_CR and rank_EDD count")
    return list(dict.fromkeys(_RANKS[word] for word in words if word in _RANKS)) or ["fifo"]


def _min_runs(row: ModelRow, groups: Mapping[str, list[MinRun]]) -> list[MinRun]:
    if row.word("RULE") == "rule_lssu":
        return row.lookup("SETUPGRP", groups) if row.get("SETUPGRP") else []
    row.expect("SETUPGRP", (), "minimum runs apply under rule_LSSU only")
    return []


def _read_setup_groups(folder: Folder) -> dict[str, list[MinRun]]:
    groups: dict[str, list[MinRun]] = {}
    name = None
    for row in folder.rows("setupgrp.txt", "SETUPGRP! SETUP! MINRUN"):
        name = row.get("SETUPGRP") or name or row.text("SETUPGRP")  # it carries down
        runs = groups.setdefault(name, [])
        if lots := row.whole("MINRUN", 0):
            runs.append(row.build(MinRun, setup=row.text("SETUP"), lots=lots))
    return groups


def read_setups(folder: Folder) -> list[Setup]:
    rows = folder.rows("setup.txt", "CURSETUP NEWSETUP! SDIST STIME! STUNITS!")
    for row in rows:
        row.expect("SDIST", ("constant",), "a setup takes its mean time")
    return [
        row.build(
            Setup,
            origin=row.get("CURSETUP"),
            target=row.text("NEWSETUP"),
            time=row.minutes("STIME", "STUNITS"),
        )
        for row in rows
    ]


def _read_downtime(folder: Folder, families: Mapping[str, ModelRow]) -> dict[str, dict[str, Any]]:
    """By family, the fields of `Station` that attach.txt and its calendars give."""
    failure_columns = "DOWNCALNAME! DOWNCALTYPE MTTFDIST MTTF! MTTF2 MTTFUNITS!"
    failures = folder.rows("downcal.txt", f"{failure_columns} {_REPAIR_COLUMNS}")
    upkeep = folder.rows("pmcal.txt", f"PMCALNAME! PMCALTYPE! MTBPM! MTBPMUNITS {_REPAIR_COLUMNS}")
    calendars = {"down": by_key(failures, "DOWNCALNAME"), "pm": by_key(upkeep, "PMCALNAME")}
    if (failures or upkeep) and not folder.find("attach.txt"):
        raise InputError(
            f"{folder.path}: no attach.txt, which says where the calendars apply; add it"
        )
    areas = defaultdict(list)
    for name, family in families.items():
        areas[family.get("STNGRP") or ""].append(name)
    resources = {"stngrp": areas, "stnfam": {name: [name] for name in families}}
    fields: dict[str, dict[str, Any]] = {name: {"maintenance": []} for name in families}
    columns = "CALNAME! CALTYPE! RESTYPE! RESNAME! FOADIST FOA FOA2 FOAUNITS"
    attached = set()
    for row in folder.rows("attach.txt", columns):
        calendar = row.lookup("CALNAME", row.choice("CALTYPE", calendars))
        for name in row.lookup("RESNAME", row.choice("RESTYPE", resources)):
            if (link := (name, calendar.path, calendar.line)) in attached:
                raise row.error("CALNAME", f"it is already attached to {name!r}; keep one row")
            attached.add(link)
            if row.word("CALTYPE") == "pm":
                fields[name]["maintenance"].append(_maintenance(calendar, row))
            elif "time_to_failure" in fields[name]:
                row.ignore("CALNAME", f"{name!r} already has a failure calendar")
            else:
                fields[name] |= _failures(calendar, row)
    return fields


def _failures(calendar: ModelRow, attachment: ModelRow) -> dict[str, Any]:
    calendar.expect("DOWNCALTYPE", ("mttf_by_cal",), "failures follow the clock, busy or idle")
    up_time = calendar.time("MTTFDIST", "MTTF", "MTTFUNITS")
    first = attachment.time("FOADIST", "FOA", "FOAUNITS") if attachment.get("FOA") else up_time
    return {
        "time_to_failure": up_time,
        "time_to_repair": calendar.time("MTTRDIST", "MTTR", "MTTRUNITS"),
        "first_failure": None if first == up_time else first,
    }


def _maintenance(calendar: ModelRow, attachment: ModelRow) -> Maintenance:
    attachment.expect("FOADIST", ("constant",), "first maintenance is spread evenly up to FOA")
    fields: dict[str, float | None]
    if calendar.choice("PMCALTYPE", {"mtbpm_by_cal": False, "mtbpm_by_pieces": True}):
        for row, unit in ((calendar, "MTBPMUNITS"), (attachment, "FOAUNITS")):
            if row.word(unit) not in (None, "pieces"):
                raise row.error(unit, "this calendar counts wafers, so use pieces")
        first = attachment.number("FOA") if attachment.get("FOA") else None
        fields = {"every_wafers": calendar.number("MTBPM"), "first_wafers": first}
    else:
        first = attachment.minutes_if_any("FOA", "FOAUNITS")
        fields = {"every": calendar.minutes("MTBPM", "MTBPMUNITS"), "first": first}
    duration = calendar.time("MTTRDIST", "MTTR", "MTTRUNITS")
    return calendar.build(Maintenance, duration=duration, **fields)
