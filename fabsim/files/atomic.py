"""Writes that leave either the old file or the whole new one, never a part."""

import os
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fabsim.errors import InputError

PARTIAL_SUFFIX = ".partial"


@contextmanager
def atomic_write(path: str | Path) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` once the block ends without error.

    In all else it acts like a plain write: it follows a symbolic link, keeps the file's owner and
    permissions, respects write protection, and writes straight to a pipe or a device.
    """
    path = Path(path)
    try:
        old = path.stat() if path.exists() else None
        if old and not os.access(path, os.W_OK):
            raise InputError(f"{path}: is write-protected; allow writing, or choose another place")
        in_place = old and not stat.S_ISREG(old.st_mode)
        with path.open("wb") if in_place else _replacing(_target(path), old) as file:
            yield file
    except OSError as error:
        raise InputError(
            f"{path}: cannot write ({error.strerror or error}); free some space, close any "
            "program that has it open, or choose another place"
        ) from error


def write_text(path: str | Path, text: str) -> None:
    """Write `text` to `path` as UTF-8, atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def _target(path: Path) -> Path:
    with suppress(FileNotFoundError):
        path.stat()  # raises for a loop of links
    return path.resolve()


@contextmanager
def _replacing(path: Path, old: os.stat_result | None) -> Iterator[BinaryIO]:
    # 50 characters of any script stay within the 255 bytes of a name.
    partial = path.parent / f".{path.name[:50]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}"
    path.parent.mkdir(parents=True, exist_ok=True)
    mode = 0o600 if old else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_permissions(old, file.fileno())
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _copy_permissions(old: os.stat_result, descriptor: int) -> None:
    """As far as we may: only root gives a file away, and some file systems have no modes."""
    if sys.platform != "win32":
        for user, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.fchown(descriptor, user, group)
        with suppress(OSError):
            os.fchmod(descriptor, old.st_mode & 0o777)
