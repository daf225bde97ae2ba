"""What an MES calls a lot's status, its hold and its priority."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal

from fabsim.errors import suggest, warn
from fabsim.fab.model import Fab
from fabsim.fab.snapshot import FOR_GOOD
from fabsim.files.snapshots.times import SnapshotTimes
from fabsim.files.tables import headers
from fabsim.files.tables.columns import NamedColumns
from fabsim.files.tables.grid import TableRow
from fabsim.files.tables.numerals import Numbers
from fabsim.files.tables.table import Cell, Table, shown

LotStatus = Literal["active", "held", "scrapped", "shipped", "finished"]
PriorityOrder = Literal["larger-first", "smaller-first"]

_WORDS: dict[LotStatus, str] = {
    "active": "wait, waiting, queue, queued, in queue, run, running, active, in process, "
    "processing, in progress, wip, idle, ready, released, started, transit, in transit, "
    "transport, moving, rework, in rework, track in, tracked in, tracked out, dispatched, "
    "reserved, loaded",
    "held": "hold, on hold, held, eng hold, engineering hold, quality hold, qa hold, "
    "customer hold, process hold, production hold, blocked, quarantine, quarantined, suspended, "
    "stopped, bank, banked",
    "scrapped": "scrap, scrapped, terminated, cancelled, canceled",
    "shipped": "shipped, delivered",
    "finished": "finished, complete, completed, done, closed",
}
_STATUS = {
    headers.key(word): status for status, words in _WORDS.items() for word in words.split(",")
}
# Steps above or below the fab's own priorities, on SMT2020's scale of 10, 20 and 30.
_URGENCY = {
    **dict.fromkeys(("superhot", "bullet", "rocket", "critical"), 20),
    **dict.fromkeys(("hot", "urgent", "rush", "expedite", "expedited"), 10),
    "high": 5,
    **dict.fromkeys(("normal", "standard", "std", "regular", "medium"), 0),
    **dict.fromkeys(("low", "slow", "cold", "filler"), -10),
}
_YES = ("y", "yes", "true", "x", "hold", "onhold", "held", "forgood", "indefinite", "tbd")
_NO = ("", "n", "no", "false", "none")
_MOST = 1_000_000


def read_status(table: Table, cell: Cell) -> LotStatus:
    """An empty cell is an active lot; an unknown word is refused."""
    if status := _STATUS.get(headers.key(cell.text) if cell.text else "active"):
        return status
    raise table.error(
        cell,
        f"unknown status {shown(cell.text)}; write waiting, running, hold, scrapped or shipped",
    )


def read_hold(
    columns: NamedColumns, times: SnapshotTimes, row: TableRow, *, held: bool
) -> float | None:
    """Minutes until a lot may go on; None if it is not held. `held` is what its status says.

    The column ``hold`` is a flag or an end, and ``hold_until`` is an end.
    """
    end = None
    for name in ("hold", "hold_until"):
        cell = columns.cell(row, name)
        word = headers.key(cell.text)
        if name == "hold" and not columns.unit(name):
            word = {"0": "no", "0.0": "no", "1": "yes", "1.0": "yes"}.get(cell.text, word)
        if word in _YES:
            held = True
        elif word not in _NO:
            if cell.text.isalpha():
                raise columns.table.error(
                    cell, f"unknown hold {shown(cell.text)}; write yes, no, or when it ends"
                )
            end = times.minutes(row, name)
    if end is not None and end < 0:
        if held:
            warn(f"{columns.table.source}: a hold whose end has passed is taken to end at once")
        return 0.0 if held else None
    return FOR_GOOD if held and end is None else end


def read_priorities(
    table: Table, cells: Sequence[Cell], numbers: Numbers, fab: Fab, order: PriorityOrder | None
) -> dict[str, int | None]:
    """Each text's priority on the fab's scale, where larger goes first; None is the product's.

    Words and ranks say how lots stand among themselves, not against the lots that a plan
    releases. So "normal", or the commonest rank, is the product's own priority, and the others
    lie above or below those of all products.
    """
    steps: dict[str, int] = {}
    counts: dict[str, int] = {}
    for cell in {cell.text: cell for cell in cells}.values():
        word = re.sub(r"^\d+|lot$|priority$", "", headers.key(cell.text))
        if word in _URGENCY:
            steps[cell.text] = _URGENCY[word]
        else:
            counts[cell.text] = _number(table, numbers, cell)
    ranked = any(text[0] in "pP" for text in counts) or (
        cells and "rank" in headers.key(cells[0].column)
    )
    own = [product.priority for product in fab.products]
    if counts and (order == "smaller-first" or (order is None and ranked)):
        lots = Counter(counts[cell.text] for cell in cells if cell.text in counts)
        normal = max(lots, key=lambda rank: (lots[rank], rank))
        steps, counts = steps | {text: normal - rank for text, rank in counts.items()}, {}
    values = set(counts.values())
    if order is None and len(values) > 1 and min(values) == 1 and not values & set(own):
        table.warn(
            next(cell for cell in cells if counts.get(cell.text) == 1),
            "a larger priority goes first, so 1 goes last; say which is meant with "
            "--priority-order smaller-first or larger-first",
        )
    placed = {text: (max(own) if step > 0 else min(own)) + step for text, step in steps.items()}
    return {t: max(-_MOST, min(p, _MOST)) if steps[t] else None for t, p in placed.items()} | counts


def _number(table: Table, numbers: Numbers, cell: Cell) -> int:
    if rank := re.fullmatch(r"[pP] ?(\d{1,3})", cell.text, re.ASCII):
        return int(rank[1])
    if cell.text[0].isalpha():
        remedy = suggest(cell.text, ("super hot", "hot", "high", "normal", "low"))
        raise table.error(cell, f"unknown priority {shown(cell.text)}; {remedy}")
    return numbers.count(cell, "priority", -_MOST, _MOST)
