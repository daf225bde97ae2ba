"""How far a campaign has come, read from its folder while it may still be running."""

import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from fabsim.campaign.lock import is_running
from fabsim.campaign.manifest import MANIFEST, read_manifest
from fabsim.campaign.store import Campaign, check_chunks, gather


@dataclass(frozen=True, kw_only=True)
class Status:
    """A campaign's progress.

    Attributes:
        fab: The fab's name.
        state: ``stopped`` if it is incomplete and no process is running it.
        replications: Those that are finished and intact, of `target`.
        profiles: The number of release profiles in the design.
        damaged_chunks: Files that fail their checks, and are simulated again on resuming.
        seconds_left: At the pace of the current run; None unless it has stored something.
        digest: Of the results, once they are complete.
    """

    fab: str
    state: Literal["running", "stopped", "complete"]
    replications: int
    target: int
    profiles: int
    seed: int
    damaged_chunks: int
    seconds_left: float | None
    digest: str | None

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def campaign_status(folder: str | Path) -> Status:
    """Check every chunk of the campaign in `folder`, without disturbing a run.

    Args:
        folder: The `out` of `run_campaign`.

    Returns:
        Its state, its finished and wanted replications, and the seconds that it still needs.
    """
    folder = Path(folder)
    manifest = read_manifest(folder)
    running = is_running(folder)
    jobs = 1 if running else None  # the run needs the cores
    intact, damaged = check_chunks(folder, manifest, jobs)
    campaign = gather(folder, manifest, intact, jobs)
    return Status(
        fab=manifest.fab.name,
        state="running" if running else "complete" if campaign.complete else "stopped",
        replications=campaign.replications,
        target=manifest.design.replications,
        profiles=len(manifest.design.profiles),
        seed=manifest.seed,
        damaged_chunks=len(damaged),
        seconds_left=_seconds_left(campaign) if running else None,
        digest=campaign.digest if campaign.complete else None,
    )


def _seconds_left(campaign: Campaign) -> float | None:
    began = (campaign.folder / MANIFEST).stat().st_mtime  # each run writes it first
    fresh = sum(
        chunk.count
        for chunks in campaign.chunks
        for chunk in chunks
        if chunk.path(campaign.folder).stat().st_mtime > began
    )
    missing = campaign.design.replications - campaign.replications
    return max(0.0, time.time() - began) * missing / fresh if fresh else None


def in_words(seconds: float) -> str:
    """A rough duration, such as ``12 minutes``."""
    for unit, size in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
