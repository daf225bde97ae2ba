"""What a `Run` asks of an engine. Times are in ticks from the start of the warm-up."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fabsim import limits
from fabsim.engine.records import Counts, StreamTotals
from fabsim.engine.schedule import Schedule
from fabsim.errors import InputError

STATION_SUMS = (
    "busy",
    "setup",
    "down",
    "maintenance",
    "closed",
    "waited",
    "lot_steps",
    "queue_limits",
    "violations",
    "short_batches",
)

TraceSink = Callable[[NDArray[Any]], object]
"""Takes a block of rows of `records.TRACE`."""


class LotInProcess(NamedTuple):
    """A lot between two weeks. `step` counts from 0."""

    number: int
    product: int
    step: int
    wafers: int
    priority: int
    released: float  # NaN if unknown
    due: float  # inf if none
    arrived: int | None  # if it waits
    remaining: int | None  # if it is on a machine; repairs not included
    machine: int | None  # the one that it is on, if known


class Engine(Protocol):
    """One replication, which stands at the end of a week between calls."""

    def advance(self, schedule: Schedule, trace: TraceSink | None) -> Counts:
        """Run the schedule's weeks. The trace's rows come in no particular order."""

    def station_sums(self) -> NDArray[np.int64]:
        """`STATION_SUMS` so far, shape (stations, sums)."""

    def wip_areas(self) -> NDArray[np.int64]:
        """Each product's WIP integrated over time so far."""

    def take_stream_totals(self) -> StreamTotals:
        """The totals since the last call."""

    def lots(self) -> list[LotInProcess]:
        """The lots in process, in any order."""

    def outages_left(self) -> dict[int, int]:
        """The time left of each repair or maintenance under way, by machine."""

    def waits_beside_idle_machines(self) -> list[int]:
        """By station, the longest wait in its queue so far; 0 unless a machine is idle."""


def too_many_lots() -> InputError:
    return InputError(
        f"more than {limits.MAX_LOTS_IN_PROCESS:,} lots would be in process at once: release "
        "fewer lots or run fewer weeks, and compare the releases with the fab's capacity"
    )
