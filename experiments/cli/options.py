"""Options that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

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


DEFAULT_START = StartOptions()
