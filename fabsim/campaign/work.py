"""Cuts what is missing of a campaign into chunks, and simulates them."""

import hashlib
import math
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from functools import partial

import numpy as np

from fabsim import limits
from fabsim.campaign.chunks import Chunk, encode
from fabsim.campaign.manifest import Manifest
from fabsim.campaign.store import Campaign
from fabsim.campaign.sums import add_paths, stored_counts
from fabsim.engine.records import Recording
from fabsim.engine.start import first_week_lots, resolve_start, warm_up_weeks
from fabsim.errors import InputError
from fabsim.fab.model import Fab
from fabsim.runtime.pace import seconds_each
from fabsim.sampling import Plan, Start
from fabsim.simulation.simulator import Simulator

# Work is counted in lot-steps, of which a core simulates some five to twenty million a second.
# Small chunks lose little to a kill; large ones keep a long campaign's files few.
_CHUNK_STEPS = (4e6, 2e8)
_CHUNKS_WANTED = 1_000
_BATCH_STEPS = 1e6
_BATCH_CELLS = 500_000
_CHUNK_CELLS = 4_000_000
_WITH_STORING = 1.15
_GOLDEN = (math.sqrt(5) - 1) / 2


def profile_seed(seed: int, profile: int) -> int:
    """Each profile has streams of its own, which no evaluation with the same seed shares."""
    digest = hashlib.sha256(f"campaign {seed} {profile}".encode()).digest()
    return int.from_bytes(digest[:8], "little") & limits.MAX_SEED


def lot_steps(fab: Fab, plan: Plan, start: Start) -> float:
    """Roughly the work of one replication, its warm-up included."""
    lengths = [len(product.route) for product in fab.products]
    first_week = first_week_lots(fab, plan)
    warm = resolve_start(fab, start, first_week).warm_up
    planned = plan.per_interval(fab.product_names, fab.intervals_per_week).sum(axis=0)
    # A product that the plan leaves out keeps its own streams.
    lots = np.where(planned > 0, planned, first_week * plan.weeks)
    lots += first_week * (warm_up_weeks(fab) if warm else 0)
    # Even an idle fab has its failures and its records.
    upkeep = plan.weeks * (fab.intervals_per_week * len(lengths) + len(fab.stations))
    return float(lots @ lengths + upkeep)


class ChunkSimulator:
    """Turns a manifest into chunks and their files. Its methods are safe to call from threads."""

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        fab, profiles = manifest.fab, manifest.design.profiles
        self.steps = [lot_steps(fab, profile.plan, profile.start) for profile in profiles]
        self.stop = threading.Event()
        releases = {profile.release for profile in profiles}
        self._simulators = {release: Simulator(fab, release=release) for release in releases}

    def missing(self, campaign: Campaign) -> list[Chunk]:
        """Chunks for the gaps in `campaign`, so ordered that any beginning spans the design."""
        design = campaign.design
        shares = design.counts()
        target = np.clip(np.dot(shares, self.steps) / _CHUNKS_WANTED, *_CHUNK_STEPS)
        chunks: list[Chunk] = []
        for profile, (share, done) in enumerate(zip(shares, campaign.chunks, strict=True)):
            firsts = [0, *(chunk.stop for chunk in done)]
            stops = [*(chunk.first for chunk in done), share]
            for first, stop in zip(firsts, stops, strict=True):
                chunks.extend(self._cut(Chunk(profile, first, stop), target, _CHUNK_CELLS))
        return sorted(
            chunks,
            key=lambda chunk: (chunk.first / shares[chunk.profile], chunk.profile * _GOLDEN % 1),
        )

    def simulate(self, chunk: Chunk) -> tuple[Chunk, bytes]:
        """Run `chunk`, a batch at a time so that memory does not grow with it; return its file."""
        manifest = self.manifest
        sums = {
            name: np.zeros(shape, np.int64)
            for name, shape in chunk.shapes(manifest, "sums").items()
        }
        kept = {
            name: np.zeros(shape, np.int64 if name == "supply" else np.int32)
            for name, shape in chunk.shapes(manifest, "paths").items()
        }
        for batch in self._cut(chunk, _BATCH_STEPS, _BATCH_CELLS):
            if self.stop.is_set():
                raise CancelledError
            paths = self._record(batch)
            add_paths(sums, paths)
            if count := batch.raw_count(manifest):
                at = batch.first - chunk.first
                for name, array in kept.items():
                    if array.size:
                        array[at : at + count] = stored_counts(paths, name)[:count]
        return chunk, encode(manifest, chunk, sums, kept)

    def _cut(self, whole: Chunk, steps: float, cells: int) -> Iterator[Chunk]:
        """Pieces of about `steps` lot-steps, whose raw paths hold at most `cells` numbers."""
        shapes = self.manifest.path_shapes(whole.profile, 1)
        most_raw = max(1, cells // sum(map(math.prod, shapes.values())))
        most = max(1, round(steps / self.steps[whole.profile]))
        rest = whole
        while rest.count:
            size = math.ceil(rest.count / math.ceil(rest.count / most))
            if rest.raw_count(self.manifest) > most_raw:
                size = min(size, most_raw)
            yield Chunk(whole.profile, rest.first, rest.first + size)
            rest = Chunk(whole.profile, rest.first + size, whole.stop)

    def _record(self, batch: Chunk) -> Recording:
        manifest = self.manifest
        profile = manifest.design.profiles[batch.profile]
        try:
            return self._simulators[profile.release].record(
                profile.plan,
                profile.start,
                seed=profile_seed(manifest.seed, batch.profile),
                replications=batch.count,
                first=batch.first,
                zones=manifest.design.zones if batch.raw_count(manifest) else 0,
            )
        except (InputError, MemoryError) as error:
            raise InputError(
                f"profile {batch.profile + 1} failed in replications {batch.first + 1} to "
                f"{batch.stop} with seed {manifest.seed}: {str(error) or 'out of memory'}"
            ) from error


def estimate_seconds(manifest: Manifest, jobs: int) -> float:
    """The campaign's wall time on `jobs` cores, scaled from the start of its first profile."""
    fab, design = manifest.fab, manifest.design
    first = design.profiles[0]
    steps = [lot_steps(fab, profile.plan, profile.start) for profile in design.profiles]
    weeks = int(np.clip(first.plan.weeks * _BATCH_STEPS / steps[0], 1, first.plan.weeks))
    lots = first.plan.lots[: weeks * first.plan.periods_per_week].T
    plan = Plan(
        dict(zip(first.plan.products, lots, strict=True)),
        periods_per_week=first.plan.periods_per_week,
    )
    each = lot_steps(fab, plan, first.start)
    count = max(1, round(_BATCH_STEPS / each))
    run = partial(Simulator(fab, release=first.release).record, plan, first.start)
    run(seed=0, replications=1)  # compiles the engine
    seconds = seconds_each(lambda seed: run(seed=seed, replications=count), jobs)
    return float(_WITH_STORING * seconds / (count * each) * np.dot(design.counts(), steps))
