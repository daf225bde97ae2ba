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
from fabsim.campaign.folder import claim, stored_engine
from fabsim.campaign.manifest import Manifest, write_manifest
from fabsim.campaign.precision import pilot_size, required_size
from fabsim.campaign.store import Campaign, gather
from fabsim.campaign.work import ChunkSimulator
from fabsim.errors import InputError, warn
from fabsim.fab.model import Fab
from fabsim.files.atomic import atomic_write
from fabsim.runtime.threads import check_jobs, map_as_completed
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
        fab: The fab to simulate.
        design: The release profiles, and the number of replications in all.
        out: A new or empty folder, or that of the campaign to resume.
        seed: Of all random streams.
        precision: The relative standard error γ of each profile's mean WIP, where the WIP varies
            most. It replaces the design's size by ⌈(s / (γ m))²⌉ replications of a profile, with
            the standard deviation s and mean m from a pilot run (Li 2015, Appendix B).
        jobs: The cores to use on this machine; all by default.
        scheduler: The scheduler file or address of a Dask scheduler, whose workers then simulate.
        patience: Seconds to wait while that scheduler has no workers.
        progress: Called with the finished and the wanted replications.

    Returns:
        The complete campaign, as `open_campaign` gives it.

    Raises:
        InputError: If `out` holds anything else or is in use, or if a disk or a worker fails.
        KeyboardInterrupt: On Ctrl-C, with a message that says what is kept.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> from fabsim import Design, Plan, Profile, Start, load_fab
        >>> profile = Profile(Plan({"A": [60, 90]}), Start(warm_up=0), "even")
        >>> with TemporaryDirectory() as out:
        ...     campaign = run_campaign(load_fab("nine-station"), Design([profile], 4), out, jobs=1)
        ...     print(campaign.replications, campaign.moments(0).releases.sum())
        4 150.0
    """
    folder, jobs = Path(out), check_jobs(jobs)
    if precision is not None:
        limits.check_number("the precision", precision, 1e-6, 1)
    limits.check_number("the patience", patience, 0, float("inf"))
    manifest = Manifest.create(fab, design, seed, stored_engine(folder))
    simulator = ChunkSimulator(manifest)
    with ExitStack() as stack:
        simulate: Callable[[list[Chunk]], Files] = partial(_on_threads, simulator, jobs)
        if scheduler is not None:
            simulate = stack.enter_context(connect(scheduler, manifest, patience)).simulate
        stored = stack.enter_context(claim(folder, manifest, jobs))
        run = _Run(folder, stored, simulator, simulate, jobs, progress)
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
    simulator: ChunkSimulator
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
            with closing(self.simulate(self.simulator.missing(campaign))) as files:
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


def _on_threads(simulator: ChunkSimulator, jobs: int, chunks: list[Chunk]) -> Files:
    try:
        yield from map_as_completed(simulator.simulate, chunks, jobs=jobs)
    except BaseException:
        simulator.stop.set()  # threads cannot be killed, so they give up after their batch
        raise
