"""Tool families with their setups, failures and maintenance."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from fabsim.fab.products import Step
from fabsim.fab.stations import Maintenance, MinRun, Setup, Station
from fabsim.files.smt2020.rows import ModelRow, ModelTables, by_key, grouped
from fabsim.files.tables import headers

_RANKS = {
    "rank_hp": "priority",
    "rank_rsetup": "setup",
    "rank_fifo": "fifo",
    "rank_cr": "critical_ratio",
    "rank_edd": "earliest_due_date",
}
_ACTION_LIST = "custom_actlist_asisemiopersduringsetupandadditionalloadunload"


def read_stations(tables: ModelTables, steps: Iterable[Step]) -> list[Station]:
    """`steps` are those of all routes."""
    groups = _read_setup_groups(tables.setup_groups)
    downtime = _read_downtime(tables)
    setups_used = defaultdict(set)
    for step in steps:
        setups_used[step.station].add(step.setup)
    stations = []
    for name, row in tables.families.items():
        if name not in setups_used and not row.get("STNQTY"):
            row.warn("STNFAM", "it has no number of tools and no step; delete it if it is a note")
        row.expect("RULE", ("rule_hotlotfirst", "rule_lssu", "rule_first"), "FWLRANK ranks lots")
        row.expect("WAKERESRANK", ("wake_leastsetuptime",), "the longest idle tool takes a lot")
        row.expect("PRERULERWL", ("no", "yes"), "lots are ranked when a tool comes free")
        row.expect("STNFAMSTEP_ACTLIST", (_ACTION_LIST,), "a job is setup, load, process, unload")
        station = row.build(
            Station,
            name=name,
            machines=row.count("STNQTY", 1),
            load=row.minutes_if_any("LTIME", "LTUNITS") or 0.0,
            unload=row.minutes_if_any("ULTIME", "ULTUNITS") or 0.0,
            location=row.get("STNFAMLOC"),
            wake="least_setup"
            if row.word("WAKERESRANK") == "wake_leastsetuptime"
            else "longest_idle",
            slots=2 if row.whole("STNCAP", 1) == 2 else None,
            overlap_setups=tables.setups_overlap and row.whole("STNCAP", 1) > 1,
            **_queue_rules(row, groups, setups_used[name]),
            **downtime[name],
        )
        stations.append(station)
    return stations


def _queue_rules(
    row: ModelRow, groups: Mapping[str, list[MinRun]], setups_used: Collection[str | None]
) -> dict[str, Any]:
    """A family's `dispatch` and `min_runs`."""
    words = (row.word("FWLRANK") or "").replace(";", " ").split()
    if not set(words) <= _RANKS.keys():
        row.ignore("FWLRANK", "only rank_HP, rank_RSETUP, rank_FIFO, rank_CR and rank_EDD count")
    runs = []
    if row.word("RULE") == "rule_lssu":
        runs = row.lookup("SETUPGRP", groups) if row.get("SETUPGRP") else []
    else:
        row.expect("SETUPGRP", (), "minimum runs apply under rule_LSSU only")
    # Under AutoSched's rules, its reports show no effect of ranking by setup.
    if row.get("RULE") and row.word("PRERULERWL") != "yes":
        words = [word for word in words if word != "rank_rsetup"]
    keys = dict.fromkeys(_RANKS[word] for word in words if word in _RANKS)
    return {
        "dispatch": list(keys) or ["fifo"],
        "min_runs": [run for run in runs if run.setup in setups_used],
    }


def _read_setup_groups(rows: list[ModelRow]) -> dict[str, list[MinRun]]:
    return {
        name: [
            row.build(MinRun, setup=row.text("SETUP"), lots=lots)
            for row in members
            if (lots := row.whole("MINRUN", 0))
        ]
        for name, members in grouped(rows, "SETUPGRP").items()
    }


def read_setups(rows: list[ModelRow], steps: Iterable[Step]) -> list[Setup]:
    used = {step.setup for step in steps if step.setup}
    alike = {headers.key(state): state for state in sorted(used)}
    first: dict[tuple[str | None, str], ModelRow] = {}
    for row in rows:
        for column in ("CURSETUP", "NEWSETUP"):
            state = row.get(column)
            if state and state not in used and (meant := alike.get(headers.key(state))):
                row.ignore(column, f"no step needs this state; did you mean {meant!r}?")
        earlier = first.setdefault((row.get("CURSETUP"), row.text("NEWSETUP")), row)
        if earlier is not row:
            raise row.error("NEWSETUP", f"{earlier.label} gives the same change; keep one")
    return [
        row.build(Setup, origin=origin, target=target, time=row.time("SDIST", "STIME", "STUNITS"))
        for (origin, target), row in first.items()
    ]


def _read_downtime(tables: ModelTables) -> dict[str, dict[str, Any]]:
    """By family, the fields of `Station` that the calendars attached to it give."""
    families = tables.families
    calendars = {
        "down": by_key(tables.failures, "DOWNCALNAME"),
        "pm": by_key(tables.maintenance, "PMCALNAME"),
    }
    areas = defaultdict(list)
    for name, family in families.items():
        areas[family.get("STNGRP") or ""].append(name)
    resources = {"stngrp": areas, "stnfam": {name: [name] for name in families}}
    fields: dict[str, dict[str, Any]] = {name: {"maintenance": []} for name in families}
    attached = set()
    for row in tables.attachments:
        calendar = row.lookup("CALNAME", row.choice("CALTYPE", calendars))
        for name in row.lookup("RESNAME", row.choice("RESTYPE", resources)):
            if (link := (name, calendar.source.place, calendar.line)) in attached:
                raise row.error("CALNAME", f"it is already attached to {name!r}; keep one row")
            attached.add(link)
            if row.word("CALTYPE") == "pm":
                fields[name]["maintenance"].append(_maintenance(calendar, row))
            elif "time_to_failure" in fields[name]:
                row.ignore("RESNAME", f"{name!r} already has a failure calendar")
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
