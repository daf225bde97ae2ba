"""Locks a campaign's folder: one process at a time, and only our own files."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fabsim.campaign.chunks import Chunk, list_chunks
from fabsim.campaign.lock import lock_folder
from fabsim.campaign.manifest import CHUNKS, MANIFEST, Manifest, has_losses, read_manifest
from fabsim.campaign.records import DamagedRecord
from fabsim.campaign.store import check_chunks, describe_damage
from fabsim.engine.version import behaviour_change, describe_versions, engine_version
from fabsim.errors import InputError, warn
from fabsim.files.atomic import PARTIAL_SUFFIX


@contextmanager
def claim(folder: Path, manifest: Manifest, jobs: int) -> Iterator[list[Chunk]]:
    """Lock `folder` for the campaign of `manifest`, and give the intact chunks that it has."""
    try:
        _check_ours(folder)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot read ({error.strerror or error}); choose another folder"
        ) from error
    with lock_folder(folder):
        yield _recover(folder, manifest, jobs)


def stored_engine(folder: Path) -> str:
    """The engine version to record: that of the campaign in `folder`, if it gave the same results.

    The version is part of the key that its chunks carry.
    """
    with suppress(InputError, OSError):
        old = read_manifest(folder)
        # Partial lots in a profile's snapshot are a change that the fab alone does not show.
        if not behaviour_change(old.engine, old.fab) and old.losses == has_losses(
            old.fab, old.design
        ):
            return old.engine
    return engine_version()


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
        if old.engine != manifest.engine:
            raise InputError(
                f"{folder}: this campaign was run with {describe_versions(old.engine)}, so their "
                "results cannot be mixed; `fabplan fit` still reads it. Resume it with the "
                "fabplan that began it, or choose a new folder"
            )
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
