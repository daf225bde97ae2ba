"""Runs a campaign, or whatever is missing of it, and stores each chunk as it is finished."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fabsim import limits
from fabsim.campaign.chunks import Chunk
from fabsim.campaign.cluster import connect
from fabsim.campaign.design import Design
from fabsim.campaign.folder import claim
from fabsim.campaign.manifest import Manifest, write_manifest
from fabsim.campaign.precision import pilot_size, required_size
from fabsim.campaign.store import Campaign, gather
from fabsim.campaign.work import Workload, engine_version
from fabsim.errors import InputError, warn
from fabsim.fab.model import Fab
from fabsim.files.atomic import atomic_write
from fabsim.runtime.threads import check_jobs, map_threads
from fabsim.sampling import Progress

Files = Generator[tuple[Chunk, bytes], None, None]


def run_campaign(
    fab: Fab,
    design: Design,
    out: str | Path,
    *,
    seed: int = 0,
    precision: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    patience: float = 600.0,
    progress: Progress | None = None,
) -> Campaign:
    """Simulate `design` on `fab`, and store the results in the folder `out`.

    Call it again to resume, to repair damaged chunks, or to go on to a larger size. The results
    depend on the fab, the design and the seed alone.

    Args:
        precision: Choose the size so that, in every profile, the standard error of the mean WIP
            is at most this fraction of it where the WIP varies most.
        jobs: The cores to use on this machine; all by default.
        scheduler: The address of a Dask scheduler, whose workers then do the simulating.
        patience: Seconds to wait while that scheduler has no workers.
        progress: Called with the finished and the wanted replications.

    Raises:
        InputError: If `out` holds anything else or is in use, or if a disk or a worker fails.
        KeyboardInterrupt: On Ctrl-C, with a message that says what is kept.
    """
    folder, jobs = Path(out), check_jobs(jobs)
    if precision is not None:
        limits.check_number("the precision", precision, 1e-6, 1)
    limits.check_number("the patience", patience, 0, float("inf"))
    manifest = Manifest.create(fab, design, seed, engine_version())
    workload = Workload(manifest)
    with ExitStack() as stack:
        simulate: Callable[[list[Chunk]], Files] = partial(_on_threads, workload, jobs)
        if scheduler is not None:
            simulate = stack.enter_context(connect(scheduler, manifest, patience)).simulate
        stored = stack.enter_context(claim(folder, manifest, jobs))
        run = _Run(folder, stored, workload, simulate, jobs, progress)
        if precision is not None:
            pilot = manifest.resized(pilot_size(design))
            if not run.exceeds(pilot):
                write_manifest(folder, pilot)
            manifest = manifest.resized(required_size(run.fill(pilot), precision))
        write_manifest(folder, manifest)
        campaign = run.fill(manifest)
    if run.exceeds(manifest):
        warn(
            f"{folder} holds more than the {campaign.replications:,} replications asked for; the "
            "rest are kept, and count again when you ask for more"
        )
    return campaign


@dataclass(frozen=True)
class _Run:
    """A claimed folder, the intact chunks in it, and the means to add to them."""

    folder: Path
    stored: list[Chunk]
    workload: Workload
    simulate: Callable[[list[Chunk]], Files]
    jobs: int
    progress: Progress | None

    def exceeds(self, manifest: Manifest) -> bool:
        shares = manifest.design.counts()
        return any(chunk.stop > shares[chunk.profile] for chunk in self.stored)

    def fill(self, manifest: Manifest) -> Campaign:
        """Simulate what `manifest` lacks. Only this thread writes, so the lock covers all."""
        campaign = gather(self.folder, manifest, self.stored, self.jobs)
        done, wanted = campaign.replications, manifest.design.replications
        report = self.progress or (lambda done, wanted: None)
        try:
            report(done, wanted)
            with closing(self.simulate(self.workload.missing(campaign))) as files:
                for chunk, content in files:
                    with atomic_write(chunk.path(self.folder)) as file:
                        file.write(content)
                    self.stored.append(chunk)
                    done += chunk.count
                    report(done, wanted)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(self._kept(done, wanted)) from None
        except InputError as error:
            raise InputError(f"{error}. {self._kept(done, wanted)}") from error
        return gather(self.folder, manifest, self.stored, self.jobs)

    def _kept(self, done: int, wanted: int) -> str:
        return (
            f"{done:,} of {wanted:,} replications are kept in {self.folder}; run the same command "
            "again to resume"
        )


def _on_threads(workload: Workload, jobs: int, chunks: list[Chunk]) -> Files:
    try:
        yield from map_threads(workload.simulate, chunks, jobs=jobs)
    except BaseException:
        workload.stop.set()  # threads cannot be killed, so they give up after their batch
        raise
