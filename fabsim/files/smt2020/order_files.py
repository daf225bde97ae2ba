"""The files of releases and WIP that a model names, and what stands in for a missing one."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from fabsim.errors import InputError
from fabsim.files.smt2020.folder import Folder
from fabsim.files.smt2020.rows import ModelRow, by_key

_LOT_COLUMNS = "LOT! PART! PRIOR PIECES START! DUE ORDER HOTLOT TRACE"
_STREAM_COLUMNS = f"{_LOT_COLUMNS} RDIST REPEAT REPEAT2 RUNITS RPT# LOTSPERRPT"


def read_order_files(
    folder: Folder, parts: Mapping[str, ModelRow]
) -> tuple[list[ModelRow], list[ModelRow]]:
    """The rows of releases and of WIP: from ORDER_FILES, or else from order.txt and WIP.txt."""
    names = folder.listed("ORDER_FILES")
    if names is None:
        for name, lack in (("order.txt", "releases"), ("WIP.txt", "WIP")):
            if not folder.find(name):
                folder.warn(name, f"no {name}, so the fab has no {lack} of its own")
        return _read(folder, ["order.txt", "WIP.txt"])
    orders, wip = _read(folder, names)
    missing = [name for name in names if not folder.find(name)]
    if not missing:
        return orders, wip
    instead = []
    if any(name.casefold() != "wip.txt" for name in missing):
        if not orders and folder.find("order.txt"):
            orders = _read(folder, ["order.txt"])[0]
            instead.append("order.txt")
        if lots := _lots_of_a_workbook(folder.path, parts, {row.get("PART") for row in orders}):
            orders += lots
            count = f"{len(lots):,} lot{'s' * (len(lots) > 1)}"
            instead.append(f"the list of {count} in {lots[0].source.place}")
    effect = "NONE OF THOSE LOTS IS RELEASED"
    if instead:
        effect = f"THE RELEASES MAY NOT BE THE MODEL'S OWN: fabplan uses {' and '.join(instead)}"
    released = {row.get("PART") for row in orders}
    if instead and (idle := [part for part in parts if part not in released]):
        effect += f", and NO LOT IS RELEASED of {', '.join(idle[:10])}{', ...' * (len(idle) > 10)}"
    folder.warn(
        "ORDER_FILES",
        f"options.def lists {' and '.join(missing)}, which the folder lacks, so {effect}; "
        "restore what is missing, or put ~ before its name",
    )
    return orders, wip


def _read(folder: Folder, names: list[str]) -> tuple[list[ModelRow], list[ModelRow]]:
    orders, wip = [], []
    for name in names:
        is_wip = name.casefold() == "wip.txt"
        rows = folder.rows(
            name, f"{_LOT_COLUMNS} CURSTEP!" if is_wip else f"{_STREAM_COLUMNS} CURSTEP"
        )
        wip += [row for row in rows if is_wip or row.get("CURSTEP")]
        orders += [row for row in rows if not (is_wip or row.get("CURSTEP"))]
    by_key(orders, "LOT")
    return orders, wip


def _lots_of_a_workbook(
    folder: Path, parts: Mapping[str, ModelRow], released: set[str | None]
) -> list[ModelRow]:
    """The lots that the model's workbook lists for the parts that are not `released` otherwise.

    The workbook is the only one in the folder, or else beside it, that has the model's routes.
    """
    from fabsim.files.smt2020.workbook_model import lists_lots, read_workbook_model

    ours = {_bare(part.text("ROUTE")): name for name, part in parts.items()}
    for place in (folder, folder.resolve().parent):
        lists = []
        for path in filter(lists_lots, sorted(place.glob("*.[xX][lL][sS][xX]"))):
            try:
                book = read_workbook_model(path, {})
            except InputError:
                continue
            theirs = {name: _bare(part.text("ROUTE")) for name, part in book.parts.items()}
            if sorted(theirs.values()) == sorted(ours) and len(ours) == len(parts):
                lists.append(
                    [
                        replace(row, cells=row.cells | {"PART": part})
                        for row in book.orders
                        if (part := ours[theirs[row.text("PART")]]) not in released
                        and not row.get("REPEAT")
                    ]
                )
        if lists:
            return lists[0] if len(lists) == 1 else []
    return []


def _bare(route: str) -> str:
    """``r_E3`` and ``Route_Product_E3`` are both ``e3``."""
    return re.sub(r"^((route|product|part|r)[_ ])+", "", route.casefold())
