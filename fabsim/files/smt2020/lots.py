"""Release streams and the lots that are in the fab at time zero."""

import re
from collections.abc import Mapping
from datetime import datetime

from fabsim.fab.products import ReleaseStream
from fabsim.fab.snapshot import WipLot
from fabsim.files.smt2020.routes import step_number
from fabsim.files.smt2020.tables import Folder, ModelRow, by_key

_LOT_COLUMNS = "LOT! PART! PRIOR PIECES START! DUE ORDER HOTLOT TRACE"
_STREAM_COLUMNS = f"{_LOT_COLUMNS} RDIST REPEAT REPEAT2 RUNITS RPT# LOTSPERRPT"


def read_lots(
    folder: Folder, numbers: Mapping[str, Mapping[str, int]]
) -> tuple[list[ReleaseStream], list[WipLot]]:
    """`numbers` gives each part's steps by name."""
    orders, wip = [], []
    for name in _order_files(folder):
        is_wip = name.casefold() == "wip.txt"
        rows = folder.rows(
            name, f"{_LOT_COLUMNS} CURSTEP!" if is_wip else f"{_STREAM_COLUMNS} CURSTEP"
        )
        wip += [row for row in rows if is_wip or row.get("CURSTEP")]
        orders += [row for row in rows if not (is_wip or row.get("CURSTEP"))]
    for rows in (orders, wip):
        by_key(rows, "LOT")
    if not orders and not wip:
        return [], []
    for row in orders + wip:
        row.lookup("PART", numbers)
        row.expect("HOTLOT", ("no",), "tools are not reserved ahead; PRIOR sets the urgency")
    zero = _time_zero(orders, wip)
    for start, *_ in filter(None, folder.options("SIM_START")):
        row = ModelRow(folder, folder.path / "options.def", 1, {"SIM_START": start})
        if row.date("SIM_START") != zero:
            row.ignore("SIM_START", f"time zero is {zero}, when the first lots start")
    streams = [_stream(row, zero) for row in orders]
    return streams, [_lot(row, zero, numbers[row.text("PART")]) for row in wip]


def _order_files(folder: Folder) -> list[str]:
    """The files that options.def lists under ORDER_FILES, or else order.txt and WIP.txt."""
    entries = folder.options("ORDER_FILES")
    if not entries:
        for name, lack in (("order.txt", "releases"), ("WIP.txt", "WIP")):
            if not folder.find(name):
                folder.ignored[name, ""] = (
                    f"{folder.path}: no {name}, so the fab has no {lack} of its own"
                )
        return ["order.txt", "WIP.txt"]
    listed = [re.split(r"[/\\]", entry[1].lstrip("~"))[-1] for entry in entries if entry[1:]]
    disabled = [any(cell.startswith("~") for cell in entry[:2]) for entry in entries if entry[1:]]
    active = list(
        dict.fromkeys(name for name, off in zip(listed, disabled, strict=True) if not off)
    )
    found = [name for name in active if folder.find(name)]
    for name in set(listed) - set(active):
        folder.skip(name)
    if missing := [name for name in active if name not in found]:
        effect = "NONE OF THOSE LOTS IS RELEASED"
        if folder.find("order.txt") and all(name.casefold() == "wip.txt" for name in found):
            found.insert(0, "order.txt")
            effect += ", and order.txt is read instead"
        folder.ignored["options.def", "ORDER_FILES"] = (
            f"{folder.path}: options.def lists {' and '.join(missing)}, which the folder lacks, so "
            f"{effect}; restore what is missing, or put ~ before its name"
        )
    return found


def _time_zero(orders: list[ModelRow], wip: list[ModelRow]) -> datetime:
    """The first release or, if it is earlier, the start of the youngest lot in process."""
    dates = [row.date("START") for row in orders]
    return min([*dates, max(row.date("START") for row in wip)] if wip else dates)


def _minutes(start: datetime, end: datetime) -> float:
    return (end - start).total_seconds() / 60


def _stream(row: ModelRow, zero: datetime) -> ReleaseStream:
    start = row.date("START")
    if row.get("DUE") and row.date("DUE") < start:
        raise row.error("DUE", "use a date that is not before START")
    repeats = row.get("REPEAT") or row.whole("RPT#", 1) > 1
    once = None if repeats else 1
    return row.build(
        ReleaseStream,
        name=row.text("LOT"),
        product=row.text("PART"),
        gap=row.time("RDIST", "REPEAT", "RUNITS") if repeats else 0,
        start=_minutes(zero, start),
        lots=row.whole("LOTSPERRPT", 1),
        count=row.whole("RPT#") if row.get("RPT#") else once,
        wafers=row.whole("PIECES"),
        priority=row.whole("PRIOR"),
        due_in=_minutes(start, row.date("DUE")) if row.get("DUE") else None,
    )


def _lot(row: ModelRow, zero: datetime, numbers: Mapping[str, int]) -> WipLot:
    age = _minutes(row.date("START"), zero)
    if age < 0:
        row.ignore("START", "every lot of this file is in the fab at the first release")
    return row.build(
        WipLot,
        lot=row.text("LOT"),
        product=row.text("PART"),
        step=step_number(row, "CURSTEP", numbers),
        age=age if age > 0 else None,  # a START at time zero hides the real age
        priority=row.whole("PRIOR") if row.get("PRIOR") else None,
        due=_minutes(zero, row.date("DUE")) if row.get("DUE") else None,
        wafers=row.whole("PIECES") if row.get("PIECES") else None,
    )
