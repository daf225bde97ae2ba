"""Locks a campaign's folder: one process at a time, and only our own files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from fabsim.campaign.chunks import Chunk, list_chunks
from fabsim.campaign.manifest import CHUNKS, MANIFEST, Manifest, read_manifest
from fabsim.campaign.records import DamagedRecord
from fabsim.campaign.store import check_chunks, describe_damage
from fabsim.errors import InputError, warn
from fabsim.files.atomic import PARTIAL_SUFFIX

_LOCK = ".lock"
_LOCK_SECONDS = 1.0  # outlasts the moment for which `is_running` holds the lock


@contextmanager
def claim(folder: Path, manifest: Manifest, jobs: int) -> Iterator[list[Chunk]]:
    """Lock `folder` for the campaign of `manifest`, and give the intact chunks that it has.

    The lock is the operating system's, so it ends with the process, however that ends.
    """
    lock = FileLock(folder / _LOCK, timeout=_LOCK_SECONDS)
    try:
        _check_ours(folder)
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder}: another process is already running a campaign here; wait for it, or "
            "follow it with `fabplan status`"
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write ({error.strerror or error}); choose another folder"
        ) from error
    try:
        yield _recover(folder, manifest, jobs)
    finally:
        lock.release()


def is_running(folder: Path) -> bool:
    """Whether a process holds the folder now."""
    if not (folder / _LOCK).exists():
        return False
    try:
        with FileLock(folder / _LOCK, blocking=False):
            return False
    except Timeout:
        return True
    except OSError:  # not ours to write, so we cannot tell
        return False


def _check_ours(folder: Path) -> None:
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder}: this is a file; give a folder for the campaign")
    if (folder / MANIFEST).is_file() and (folder / CHUNKS).is_dir():
        return
    others = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    if others and not list_chunks(folder):
        if MANIFEST not in others:
            raise InputError(
                f"{folder}: not a campaign, and not empty (it holds {others[0]!r}); choose a new "
                "or empty folder"
            )
        read_manifest(folder)


def _recover(folder: Path, manifest: Manifest, jobs: int) -> list[Chunk]:
    """Refuse another campaign's results, then clear away what a crash has left of ours."""
    try:
        old = read_manifest(folder) if (folder / MANIFEST).exists() else None
    except DamagedRecord:
        old = None
    if old and old.key != manifest.key and list_chunks(folder):
        raise InputError(
            f"{folder}: this campaign was run with {manifest.change_from(old)}; go back to its "
            "settings, or choose a new folder"
        )
    intact, damaged = check_chunks(folder, manifest, jobs)
    # Chunks carry the key, so they can vouch for a folder whose manifest is lost.
    if old is None and not intact and (damaged or (folder / MANIFEST).exists()):
        raise InputError(
            f"{folder}: its {MANIFEST} is missing or damaged, and it has no results for these "
            "settings; go back to its settings, or choose a new folder"
        )
    if damaged:
        warn(f"{describe_damage(folder, damaged)} run again")
    partial = [
        *folder.glob(f".{MANIFEST}.*{PARTIAL_SUFFIX}"),
        *folder.glob(f"{CHUNKS}/.*{PARTIAL_SUFFIX}"),
    ]
    for path in (*partial, *(chunk.path(folder) for chunk in damaged)):
        path.unlink(missing_ok=True)
    return intact
