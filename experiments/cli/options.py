"""Options that several commands share."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import fabsim
from fabsim.errors import InputError

if TYPE_CHECKING:
    from fabsim import Fab, Start

FabSource = Annotated[
    str,
    Parameter(help="A TOML file, an xlsx workbook, an SMT2020 folder, or the name nine-station."),
]
Replications = Annotated[
    int | None, Parameter(help="How many replications to run. By default, enough to be precise.")
]
Seed = Annotated[int, Parameter(help="The same seed gives the same result.")]
Jobs = Annotated[int | None, Parameter(help="How many cores to use. By default, all.")]
ReleaseMode = Annotated[
    Literal["even", "poisson"],
    Parameter(help="Space a week's lots evenly, as a fab does, or release them at random."),
]
AsJson = Annotated[bool, Parameter(name="--json", help="Print the result as one JSON object.")]


@Parameter(name="*", group="Start")
@dataclass(frozen=True, kw_only=True)
class StartOptions:
    """Where a run starts: by default the fab's own WIP, or else warm at the first week's rate.

    Attributes:
        warm_up: Start from a fab that has settled at this utilisation; 0 is empty.
        wip: Start from this WIP snapshot.
        priority_order: Which of the snapshot's priorities go first. Give smaller-first if 1 is the
            most urgent.
        calendar: A table of from, to, station and machines: downs, added machines and shutdowns.
    """

    warm_up: float | None = None
    wip: Path | None = None
    priority_order: Literal["larger-first", "smaller-first"] | None = None
    calendar: Path | None = None

    def read(self, fab: "Fab", labels: Sequence[str] | None = None) -> "Start":
        """The start, with a calendar that counts from the first of the weeks `labels`."""
        snapshot = calendar = None
        if self.wip is not None:
            snapshot = fabsim.read_snapshot(self.wip, fab, priority_order=self.priority_order)
        elif self.priority_order is not None:
            raise InputError("--priority-order is about a snapshot: give --wip too, or drop it")
        if self.calendar is not None:
            from fabsim.files.calendars import read_calendar

            if labels is None:
                raise InputError(
                    "--calendar applies to the weeks of a plan, and this command has none: drop it"
                )
            calendar = read_calendar(self.calendar, fab, labels, snapshot=snapshot)
        return fabsim.Start(warm_up=self.warm_up, wip=snapshot, calendar=calendar)


@Parameter(name="*", group="Tables")
@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """What a plan or a forecast means, where its file leaves that open.

    Attributes:
        blank_is_zero: Take empty cells and absent rows of a plan or a forecast as 0.
        period: What a label such as 2026-03 is, where the column's name does not say.
    """

    blank_is_zero: bool = False
    period: Literal["week", "month"] | None = None

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of `read_plan` and `read_forecast`."""
        return asdict(self)


DEFAULT_START = StartOptions()
DEFAULT_TABLES = TableOptions()
