"""The options of a server, and the one folder that it keeps to."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fabsim.limits import MAX_REPLICATIONS, check_count
from fabsim.runtime.threads import check_jobs


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of ``fabplan serve``. Only these may name files outside `root`."""

    root: Path
    fab: str | None = None
    wip: Path | None = None
    model: Path | None = None
    orders: Path | None = None
    replications: int | None = None
    jobs: int | None = None

    def __post_init__(self) -> None:
        check_jobs(self.jobs)
        if self.replications is not None:
            check_count("replications", self.replications, 2, MAX_REPLICATIONS)

    def inside(self, *parts: str | Path) -> Path:
        """The path of `parts` under the root. One that leads out of it is refused, links too."""
        with suppress(ValueError, OSError, RuntimeError):
            if (path := self.root.joinpath(*parts)).resolve().is_relative_to(self.root.resolve()):
                return path
        raise PermissionError(f"{str(parts[-1])[:80]!r} leads out of the folder that is served")
