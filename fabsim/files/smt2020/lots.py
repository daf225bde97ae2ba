"""Release streams, lots listed one by one, and the lots that are in the fab at time zero."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from datetime import datetime

from fabsim.fab.products import ListedLot, ReleaseStream
from fabsim.fab.snapshot import WipLot
from fabsim.files.smt2020.routes import step_number
from fabsim.files.smt2020.rows import ModelRow, ModelTables, by_key


def read_lots(
    tables: ModelTables, numbers: Mapping[str, Mapping[str, int]]
) -> tuple[list[ReleaseStream], list[WipLot]]:
    """`numbers` gives each part's steps by name."""
    orders, wip = tables.orders, tables.wip
    if not orders and not wip:
        return [], []
    for row in orders + wip:
        row.lookup("PART", numbers)
        if row.get("RUNITS") and not row.get("REPEAT") and row.whole("RPT#", 0) != 1:
            row.warn("REPEAT", "there is only one release; if that is meant, empty its unit too")
        row.expect("HOTLOT", ("no",), "no tool is reserved ahead; the priority sets the urgency")
    zero = tables.start.date("SIM_START") if tables.start else _time_zero(orders, wip)
    periodic = by_key([row for row in orders if not _is_one_lot(row)], "LOT")
    streams = [_stream(row, zero) for row in periodic.values()]
    lists = defaultdict(list)
    for row in filter(_is_one_lot, orders):
        lists[row.text("PART"), row.get("ORDER") or row.whole("PRIOR")].append(row)
    for rows in lists.values():
        others = numbers.keys() - {rows[0].text("PART")}
        name = _list_name(rows, {*others, *(stream.name for stream in streams)})
        streams.append(_listed_stream(name, rows, zero))
    lots = [_lot(row, zero, numbers[row.text("PART")]) for row in by_key(wip, "LOT").values()]
    return streams, lots


def _time_zero(orders: list[ModelRow], wip: list[ModelRow]) -> datetime:
    """The first release or, if it is earlier, the start of the youngest lot in process."""
    dates = [row.date("START") for row in orders]
    return min([*dates, max(row.date("START") for row in wip)] if wip else dates)


def _minutes(start: datetime, end: datetime) -> float:
    return (end - start).total_seconds() / 60


def _is_one_lot(row: ModelRow) -> bool:
    return not row.get("REPEAT") and row.whole("RPT#", 1) == row.whole("LOTSPERRPT", 1) == 1


def _dates(row: ModelRow, zero: datetime) -> tuple[float, float | None]:
    """Minutes from time zero to the row's first release, and from a release to its due date."""
    start, due = row.date("START"), row.date("DUE") if row.get("DUE") else None
    if start < zero:
        raise row.error("START", f"use a date that is not before SIM_START in options.def, {zero}")
    if due and due < start:
        raise row.error("DUE", f"use a date that is not before {row.heading('START')}")
    return _minutes(zero, start), _minutes(start, due) if due else None


def _list_name(rows: list[ModelRow], taken: Collection[str]) -> str:
    """Their ORDER, or else what the lots' names share before their numbers."""
    first, names = rows[0], {row.text("LOT") for row in rows}
    stems = names if len(names) == 1 else {re.sub(r"[\W_]+\d+$", "", name) for name in names}
    part = first.text("PART")
    name = f"{part} priority {first.whole('PRIOR')}"
    if order := first.get("ORDER"):
        name = order.removeprefix("O_") or order
    elif len(stems) == 1:
        name = stems.pop() or name
    choices = (name, f"{name} {part}", f"{name} {part} {first.label}")
    return next((choice for choice in choices if choice not in taken), name)


def _listed_stream(name: str, rows: list[ModelRow], zero: datetime) -> ReleaseStream:
    lots = []
    for row in rows:
        at, due_in = _dates(row, zero)
        size, priority = row.count("PIECES"), row.whole("PRIOR")
        lots.append(row.build(ListedLot, at=at, wafers=size, priority=priority, due_in=due_in))
    return rows[0].build(ReleaseStream, name=name, product=rows[0].text("PART"), listed=lots)


def _stream(row: ModelRow, zero: datetime) -> ReleaseStream:
    start, due_in = _dates(row, zero)
    repeats = row.get("REPEAT") or row.whole("RPT#", 1) > 1
    once = None if repeats else 1
    return row.build(
        ReleaseStream,
        name=row.text("LOT"),
        product=row.text("PART"),
        gap=row.time("RDIST", "REPEAT", "RUNITS") if repeats else 0,
        start=start,
        lots=row.count("LOTSPERRPT", 1),
        count=row.whole("RPT#") if row.get("RPT#") else once,
        wafers=row.count("PIECES"),
        priority=row.whole("PRIOR"),
        due_in=due_in,
    )


def _lot(row: ModelRow, zero: datetime, numbers: Mapping[str, int]) -> WipLot:
    age = _minutes(row.date("START"), zero)
    if age < 0:
        row.ignore("START", "every lot of this file is in the fab at time zero")
    return row.build(
        WipLot,
        lot=row.text("LOT"),
        product=row.text("PART"),
        step=step_number(row, "CURSTEP", numbers),
        age=age if age > 0 else None,  # a START at time zero hides the real age
        priority=row.whole("PRIOR") if row.get("PRIOR") else None,
        due=_minutes(zero, row.date("DUE")) if row.get("DUE") else None,
        wafers=row.count("PIECES") if row.get("PIECES") else None,
    )
