"""One writer for a campaign's folder, by a lock that never outlives its process for long.

The lock is the operating system's. Its holder also touches the file every few seconds, and this
heartbeat stands in where the file system has no locks, or a reader may not open the file.
"""

import errno
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import lock_descriptor

from fabsim.errors import InputError

_LOCK = ".lock"  # empty, unless its process is running or was killed
_RETRY_SECONDS = 1.0  # outlasts the moment for which `is_running` holds the lock
_HEARTBEAT_SECONDS = 2.0
_SILENCE_SECONDS = 20.0  # without a heartbeat, after which the process counts as dead
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Create `folder` if need be, and keep other writers out of it."""
    path = folder / _LOCK
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
            descriptor = os.open(path, flags, 0o666)
            stack.callback(os.close, descriptor)  # which releases the lock
            if not _acquire(descriptor, path):
                raise InputError(
                    f"{folder}: another process is already running a campaign here; wait for it, "
                    "or follow it with `fabplan status`"
                )
            stack.enter_context(_heartbeat(descriptor))
        except OSError as error:
            raise InputError(
                f"{folder}: cannot write ({error.strerror or error}); choose another folder"
            ) from error
        yield


def is_running(folder: Path) -> bool:
    """Whether a process holds the folder now. This needs no permission to write."""
    path = folder / _LOCK
    try:
        with path.open("rb") as file:
            if sys.platform == "win32":
                return not lock_descriptor(file.fileno(), blocking=False)
            import fcntl

            # Shared, so that two readers do not take each other for a run.
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return False
    except BlockingIOError:
        return True
    except OSError:
        beat = _last_beat(path)
        return beat is not None and time.time() - beat < _SILENCE_SECONDS


def _acquire(descriptor: int, path: Path) -> bool:
    began = time.monotonic()
    try:
        while not lock_descriptor(descriptor, blocking=False):
            if time.monotonic() - began > _RETRY_SECONDS:
                return False
            time.sleep(0.05)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        # Watching for a change, unlike reading the file's age, needs no agreement between clocks.
        first = _last_beat(path)
        while first is not None and time.monotonic() - began < _SILENCE_SECONDS:
            time.sleep(_HEARTBEAT_SECONDS / 4)
            if (beat := _last_beat(path)) != first:
                return beat is None
    return True


def _last_beat(path: Path) -> float | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime if status.st_size else None


@contextmanager
def _heartbeat(descriptor: int) -> Iterator[None]:
    stop = threading.Event()

    def beat() -> None:
        with suppress(OSError):  # a full disk is reported by the write of a chunk
            os.lseek(descriptor, 0, os.SEEK_SET)
            os.write(descriptor, b"running\n")

    def keep_beating() -> None:
        while not stop.wait(_HEARTBEAT_SECONDS):
            beat()
            with suppress(OSError):
                os.fsync(descriptor)  # or a network file system shows it to no other machine

    beat()
    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        with suppress(OSError):
            os.ftruncate(descriptor, 0)
