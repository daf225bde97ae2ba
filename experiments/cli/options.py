"""Options that several commands share."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import fabsim

if TYPE_CHECKING:
    from fabsim import Fab, Start

FabSource = Annotated[
    str, Parameter(help="A TOML file, an SMT2020 folder, or the bundled name nine-station.")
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
    """

    warm_up: float | None = None
    wip: Path | None = None

    def read(self, fab: "Fab") -> "Start":
        snapshot = None if self.wip is None else fabsim.read_snapshot(self.wip, fab)
        return fabsim.Start(warm_up=self.warm_up, wip=snapshot)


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
