"""A chunk, the unit of work and of storage: consecutive replications of one profile, as npz."""

import functools
import io
import math
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fabsim.campaign.manifest import CHUNKS, Manifest
from fabsim.campaign.sums import Arrays, Shapes
from fabsim.errors import InputError

_NAME = re.compile(r"([0-9]{5})-([0-9]{8})-([0-9]{8})\.npz")
_HEADER_BYTES = 4096
# What zipfile and numpy raise on bytes that are not as they wrote them.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError,
    OverflowError, SyntaxError, TokenError, TypeError,
)  # fmt: skip


class DamagedChunk(InputError):
    """A chunk's file is cut short or altered, or it belongs to another campaign."""


@dataclass(frozen=True, order=True)
class Chunk:
    """Replications `first` to ``stop - 1`` of profile number `profile`, all counted from 0."""

    profile: int
    first: int
    stop: int

    @property
    def count(self) -> int:
        return self.stop - self.first

    def path(self, folder: Path) -> Path:
        return folder / CHUNKS / f"{self.profile:05}-{self.first:08}-{self.stop:08}.npz"

    def raw_count(self, manifest: Manifest) -> int:
        """How many of its replications are kept whole."""
        return max(0, min(self.stop, manifest.design.raw_bound(self.profile)) - self.first)

    def shapes(self, manifest: Manifest, part: str) -> Shapes:
        """The arrays of one part of its file: ``sums`` or ``paths``."""
        if part == "sums":
            return manifest.sum_shapes(self.profile)
        return manifest.path_shapes(self.profile, self.raw_count(manifest))

    def stamp(self, manifest: Manifest) -> bytes:
        """Ties a file to its campaign and its name, so that no copied file is taken for it."""
        return f"{manifest.key} {self.profile} {self.first} {self.stop}".encode()


def list_chunks(folder: Path) -> list[Chunk]:
    """The chunks that have a file, whether or not it is intact."""
    names = (_NAME.fullmatch(path.name) for path in (folder / CHUNKS).glob("*.npz"))
    return sorted(Chunk(*map(int, name.groups())) for name in names if name)


def encode(manifest: Manifest, chunk: Chunk, sums: Arrays, paths: Arrays) -> bytes:
    """The chunk's file. Counts are stored in the narrowest type that holds them."""
    arrays = {"stamp": np.frombuffer(chunk.stamp(manifest), np.uint8)}
    for part, named in (("sums", sums), ("paths", paths)):
        for name, array in named.items():
            arrays[f"{part}_{name}"] = array.astype(np.min_scalar_type(array.max(initial=0)))
    buffer = io.BytesIO()
    # numpy's own savez_compressed has no setting for the level, and takes several times as long.
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.ascontiguousarray(array), (1, 0), allow_pickle=False)
    return buffer.getvalue()


def read_chunk(folder: Path, manifest: Manifest, chunk: Chunk, part: str) -> Arrays:
    """The ``sums`` or the ``paths`` of a chunk, checked against their shapes and checksums."""
    path = chunk.path(folder)
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read ({error.strerror}); check the folder") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            stamp = chunk.stamp(manifest)
            if _read_array(archive, "stamp", (len(stamp),)).tobytes() != stamp:
                raise ValueError("another chunk's stamp")
            shapes = chunk.shapes(manifest, part)
            return {name: _read_array(archive, f"{part}_{name}", shapes[name]) for name in shapes}
    except (*_DAMAGE, IndexError) as error:
        raise DamagedChunk(f"{path}: damaged; run the campaign again to replace it") from error


def is_intact(folder: Path, manifest: Manifest, chunk: Chunk) -> bool:
    try:
        for part in ("sums", "paths"):
            read_chunk(folder, manifest, chunk, part)
    except DamagedChunk:
        return False
    return True


def _read_array(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    """Unlike `numpy.load`, this never allocates more than the expected shape needs."""
    entry = archive.getinfo(f"{name}.npy")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed in another way")
    with archive.open(entry) as member:
        # Reading to the member's end makes zipfile check its CRC.
        data = member.read(8 * math.prod(shape) + _HEADER_BYTES)
    offset = 10 + int.from_bytes(data[8:10], "little")
    found, by_column, dtype = _read_header(data[:offset])
    if found != shape or by_column or dtype.kind != "u" or len(data) != entry.file_size:
        raise ValueError(f"{name} has another shape or type")
    return np.frombuffer(data, dtype, offset=offset).reshape(shape)


@functools.lru_cache(maxsize=1_024)
def _read_header(content: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Chunks have few different headers, and parsing one takes longer than the array behind it."""
    header = io.BytesIO(content)
    npy.read_magic(header)
    return npy.read_array_header_1_0(header)
