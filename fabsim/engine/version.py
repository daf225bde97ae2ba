"""The version of the simulator's behaviour, which campaigns and models record.

It goes up when the same fab, plan and seed give other results, and for nothing else. A test of
fixed runs guards it. To raise it, add an entry to `CHANGES`, and that version's runs to the test.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from fabsim.engine.rules import mixes_steps
from fabsim.fab.model import Fab
from fabsim.fab.rereading import has_smt2020_conventions, reread


class EngineChange(NamedTuple):
    """One change of behaviour.

    Attributes:
        version: The first that has it. Several changes may share one.
        summary: What the simulator does from then on, as a clause for a message.
        affects: False for a fab whose results are certain to be as before.
    """

    version: int
    summary: str
    affects: Callable[[Fab], bool]


def _mixes_times(fab: Fab) -> bool:
    steps = (step for product in fab.products for step in product.route)
    mixed = {(s.station, fab.process_of(s).mean) for s in steps if mixes_steps(fab, s)}
    return len(mixed) > len({station for station, _ in mixed})


def _has_odd_lots(fab: Fab) -> bool:
    sizes = {product.name: product.wafers for product in fab.products}
    return any(stream.wafers not in (None, sizes[stream.product]) for stream in fab.streams)


CHANGES: tuple[EngineChange, ...] = (
    EngineChange(2, "a mixed batch takes its longest member's time", _mixes_times),
    EngineChange(2, "even releases are spread across products", lambda fab: len(fab.products) > 1),
    EngineChange(2, "a partial lot supplies its wafers", _has_odd_lots),
    EngineChange(
        3,
        "an SMT2020 model's setups, cascading tools and engineering lots follow AutoSched's rules",
        has_smt2020_conventions,
    ),
)


def engine_version() -> str:
    """This simulator's version, as campaigns and models store it."""
    return str(_latest())


def stored_version(stored: str) -> str:
    """The version that a file's ``engine`` stands for. Version 1 stored a digest of its source."""
    return "1" if re.fullmatch("[0-9a-f]{16}", stored) else stored


def behaviour_change(stored: str, fab: Fab) -> str | None:
    """How `fab` is simulated differently now than by the version `stored`; None if it is not.

    The text follows "was made with", as in a warning about a model.
    """
    then = stored_version(stored)
    if not re.fullmatch("[0-9]{1,9}", then) or int(then) > _latest():
        return describe_versions(stored)
    since = [c.summary for c in CHANGES if c.version > int(then) and c.affects(fab)]
    return f"{describe_versions(stored)}, in which {' and '.join(since)}" if since else None


def stored_fab_today(stored: str, fab: Fab, today: Fab) -> Fab:
    """The `fab` that version `stored` read, as its unchanged source would be read now.

    `today` is the fab that it is about to be compared with.
    """
    return reread(fab, today) if stored_version(stored) in ("1", "2") else fab


def describe_versions(stored: str) -> str:
    """Names the version `stored` and this one."""
    return f"version {stored_version(stored)} of the simulator, and this is version {_latest()}"


def _latest() -> int:
    return max((change.version for change in CHANGES), default=1)
