"""A campaign's folder, opened for reading. Nothing here writes, so it is safe during a run."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from fabsim import limits
from fabsim.campaign.chunks import Chunk, is_intact, list_chunks, read_chunk
from fabsim.campaign.design import Design
from fabsim.campaign.manifest import Manifest, read_manifest
from fabsim.campaign.sums import SUPPLY_PARTS, Arrays, Moments, means_of
from fabsim.engine.records import Recording
from fabsim.errors import warn
from fabsim.fab.model import Fab
from fabsim.runtime.threads import map_threads


@dataclass(frozen=True, eq=False, repr=False)
class Campaign:
    """The replications that were finished when the campaign was opened.

    Results stay on disk and are read at each call.

    Attributes:
        folder: Where it is stored.
        manifest: Its fab, design, seed and engine version.
        chunks: For each profile, its finished chunks in order.
        jobs: The cores that may work on the digest.
    """

    folder: Path
    manifest: Manifest
    chunks: tuple[tuple[Chunk, ...], ...]
    jobs: int | None = None

    def __repr__(self) -> str:
        done = f"{self.replications:,} of {self.design.replications:,} replications"
        return f"<Campaign {str(self.folder)!r}: {done}>"

    @property
    def fab(self) -> Fab:
        return self.manifest.fab

    @property
    def design(self) -> Design:
        return self.manifest.design

    @property
    def seed(self) -> int:
        return self.manifest.seed

    @cached_property
    def counts(self) -> tuple[int, ...]:
        """The finished replications of each profile."""
        return tuple(sum(chunk.count for chunk in chunks) for chunks in self.chunks)

    @property
    def replications(self) -> int:
        """The finished replications in all."""
        return sum(self.counts)

    @property
    def complete(self) -> bool:
        return self.replications == self.design.replications

    def moments(self, profile: int) -> Moments:
        """First and second moments of releases, WIP and departures (Li 2015, eq. 4.2).

        Args:
            profile: Its position in the design, from 0.

        Returns:
            Means over its replications, in lots or lots², by interval and product.
        """
        return means_of(self._sums(profile), self.counts[profile])

    def paths(self, profile: int) -> Recording:
        """The sample paths of the replications that were kept whole.

        Args:
            profile: Its position in the design, from 0.

        Returns:
            Releases, WIP and departures in lots, by replication, interval and product.
        """
        parts = list(self._read(profile, "paths"))
        arrays: Arrays = {
            name: np.concatenate(
                [np.empty(shape, np.int32), *(part[name] for part in parts)],
                dtype=np.float32 if name == "supply" else np.int32,
            )
            for name, shape in self.manifest.path_shapes(profile, 0).items()
        }
        if "supply" in arrays:
            arrays["supply"] /= SUPPLY_PARTS
        return Recording(**arrays)

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the sums and raw paths. It does not depend on how they were cut or run."""
        parts = map_threads(self._digest_of, range(len(self.chunks)), jobs=self.jobs)
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def _digest_of(self, profile: int) -> bytes:
        whole = hashlib.sha256(self.counts[profile].to_bytes(8, "little"))
        for total in self._sums(profile).values():
            whole.update(total.astype("<i8").tobytes())
        paths = {name: hashlib.sha256() for name in self.manifest.path_shapes(profile, 0)}
        for part in self._read(profile, "paths"):
            for name, array in part.items():
                paths[name].update(array.astype("<i4").tobytes())
        whole.update(b"".join(path.digest() for path in paths.values()))
        return whole.digest()

    def _sums(self, profile: int) -> Arrays:
        parts = self._read(profile, "sums")
        shapes = self.manifest.sum_shapes(profile)
        sums = {name: np.zeros(shape, np.int64) for name, shape in shapes.items()}
        for part in parts:
            for name, total in sums.items():
                total += part[name].astype(np.int64)
        return sums

    def _read(self, profile: int, part: str) -> Iterator[Arrays]:
        limits.check_count("the profile's number", profile, 0, len(self.chunks) - 1)
        return (
            read_chunk(self.folder, self.manifest, chunk, part)
            for chunk in self.chunks[profile]
            if part == "sums" or chunk.raw_count(self.manifest)
        )


def open_campaign(folder: str | Path, *, jobs: int | None = None) -> Campaign:
    """Open what is finished of the campaign in `folder`. Damaged chunks are left out.

    Args:
        folder: The `out` of `run_campaign`, which may still be running.
        jobs: The cores that check the files; all by default.

    Returns:
        The campaign, whose `Campaign.moments` and `Campaign.paths` read each profile's results.

    Raises:
        InputError: If `folder` holds no campaign, or one of a newer format.
    """
    folder = Path(folder)
    manifest = read_manifest(folder)
    intact, damaged = check_chunks(folder, manifest, jobs)
    if damaged:
        warn(f"{describe_damage(folder, damaged)} left out; run the campaign again to repair it")
    return gather(folder, manifest, intact, jobs)


def check_chunks(
    folder: Path, manifest: Manifest, jobs: int | None
) -> tuple[list[Chunk], list[Chunk]]:
    """Read every chunk, and return the intact ones and the damaged ones."""
    intact: list[Chunk] = []
    damaged: list[Chunk] = []
    chunks = list_chunks(folder)
    verdicts = map_threads(partial(is_intact, folder, manifest), chunks, jobs=jobs)
    for chunk, verdict in zip(chunks, verdicts, strict=True):
        (intact if verdict else damaged).append(chunk)
    return intact, damaged


def describe_damage(folder: Path, damaged: list[Chunk]) -> str:
    """The subject and verb of a message on damaged chunks."""
    first = damaged[0].path(folder)
    if len(damaged) == 1:
        return f"{first} is damaged and is"
    return f"{first} and {len(damaged) - 1} more are damaged and are"


def gather(folder: Path, manifest: Manifest, intact: Iterable[Chunk], jobs: int | None) -> Campaign:
    """The campaign that `intact` chunks make, each replication counted once.

    Chunks overlap, or reach past a profile's share, only if the campaign was once larger.
    """
    shares = manifest.design.counts()
    chosen: list[list[Chunk]] = [[] for _ in shares]
    for chunk in sorted(intact, key=lambda chunk: (chunk.first, -chunk.stop)):
        earlier = chosen[chunk.profile]
        if (
            (earlier[-1].stop if earlier else 0)
            <= chunk.first
            < chunk.stop
            <= shares[chunk.profile]
        ):
            earlier.append(chunk)
    return Campaign(folder, manifest, tuple(map(tuple, chosen)), jobs)
