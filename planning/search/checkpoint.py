"""The checkpoint of a search: every estimate that it has worked out so far.

A search is a function of its inputs. So it resumes by running again from the beginning, taking
from here whatever it already knows, and no state of a generator or a population has to be saved.
"""

import hashlib
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fabsim.engine.version import describe_versions, engine_version
from fabsim.errors import InputError, warn
from fabsim.files.atomic import write_text

FORMAT_VERSION = 1

_SAVE_EVERY_SECONDS = 3.0


class Checkpoint:
    """JSON values by key. Without a path they are kept in memory only."""

    def __init__(self, path: Path | None = None, inputs: object = None) -> None:
        self._path, self._inputs = path, _digest(inputs)
        self._entries = _read(path, self._inputs) if path and path.exists() else {}
        self._saved_at = time.monotonic()
        self._warned = False

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __setitem__(self, key: str, value: Any) -> None:
        self._entries[key] = value
        if time.monotonic() - self._saved_at > _SAVE_EVERY_SECONDS:
            self.try_save()

    def try_save(self, *, failed: bool = False) -> bool:
        """Save if the disk allows. If not, the last save stays, and the search need not end."""
        try:
            self.save(failed=failed)
        except InputError as error:
            if not self._warned:
                warn(f"{error}. The search goes on, but can resume only from its last save")
            self._warned, self._saved_at = True, time.monotonic()
            return False
        return True

    def save(self, *, failed: bool = False) -> None:
        """Write all entries. Those of a search that `failed` give way to one with other inputs."""
        if self._path is not None:
            content = {
                "format_version": FORMAT_VERSION,
                "inputs": self._inputs,
                "engine": engine_version(),
                "failed": failed,
                "digest": _digest(self._entries),
                "entries": self._entries,
            }
            write_text(self._path, json.dumps(content))
        self._saved_at = time.monotonic()


@contextmanager
def open_checkpoint(path: Path | None, inputs: object) -> Iterator[Checkpoint]:
    """A checkpoint that is saved on Ctrl-C or an error, and removed when the search finishes."""
    if path is None:
        yield Checkpoint()
        return
    checkpoint = Checkpoint(path, inputs)
    checkpoint.save()  # to find out now if the folder cannot be written
    try:
        yield checkpoint
    except KeyboardInterrupt:
        if checkpoint.try_save():
            raise KeyboardInterrupt("the search is saved; run it again to resume") from None
        raise KeyboardInterrupt("run the search again to resume from its last save") from None
    except Exception:
        checkpoint.try_save(failed=True)  # the remedy may or may not change the inputs
        raise
    path.unlink(missing_ok=True)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _read(path: Path, inputs: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version, made_for, entries = (content[k] for k in ("format_version", "inputs", "entries"))
        intact = isinstance(entries, dict) and content["digest"] == _digest(entries)
    except OSError as error:
        raise InputError(f"{path}: cannot read ({error.strerror}); choose another place") from error
    except (ValueError, KeyError, TypeError, RecursionError):
        intact = False
    if not intact:
        warn(f"{path} is damaged, so the search starts again")
        return {}
    engine = str(content.get("engine", "1"))
    if (version, made_for, engine) != (FORMAT_VERSION, inputs, engine_version()):
        if content.get("failed"):
            return {}
        if engine != engine_version():
            raise InputError(
                f"{path} holds an unfinished search by {describe_versions(engine)}: drop it with "
                "--restart (or by deleting the file)"
            )
        raise InputError(
            f"{path} holds an unfinished search with other inputs: run that one again to finish "
            "it, or drop it with --restart (or by deleting the file)"
        )
    return dict(entries)
