"""Simulates chunks on the workers of a Dask scheduler.

The manifest travels to the workers as JSON and each chunk's file comes back as bytes, so they need
no shared file system. Dask itself reruns the tasks of a worker that dies.
"""

import functools
import json
import logging
import threading
import time
import warnings
import zlib
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from fabsim.campaign.chunks import Chunk
from fabsim.campaign.manifest import Manifest
from fabsim.campaign.scheduler import check_encryption, scheduler_address, version_mismatch
from fabsim.campaign.work import ChunkSimulator
from fabsim.engine.version import behaviour_change, engine_version, stored_version
from fabsim.errors import InputError, warn

CONNECT_SECONDS = 10.0
_ANSWER_SECONDS = 60.0
_POLL_SECONDS = 1.0
_QUIET_SECONDS = 5.0  # workers that were started along with the scheduler take a moment
TASKS_PER_THREAD = 2  # one that runs and one that waits


@contextmanager
def connect(scheduler: str, manifest: Manifest, patience: float) -> Iterator["Cluster"]:
    """A connection to a scheduler, given by its file or its address, for one campaign."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "a scheduler needs Dask, which is not installed: install fabplan[cluster]"
        ) from None
    address = scheduler_address(str(scheduler), patience)
    check_encryption(address)
    with _quiet():
        try:
            client = _within(
                CONNECT_SECONDS + _POLL_SECONDS,
                lambda: Client(address, timeout=CONNECT_SECONDS, set_as_default=False),
            )
        except Exception as error:  # Dask has no error type of its own for a bad address
            remedy = "start one with `dask scheduler --scheduler-file FILE`, and give that file"
            if address.startswith("tls://"):
                remedy = "check that it runs, and that Dask's TLS settings name its certificate"
            raise InputError(
                f"no Dask scheduler answers at {address} ({_brief(error)}); {remedy}"
            ) from error
        try:
            yield Cluster(client, address, manifest, patience)
        finally:
            with suppress(OSError):
                client.close(timeout=CONNECT_SECONDS)


class Cluster:
    """A scheduler's workers, which simulate the chunks of one campaign."""

    def __init__(self, client: Any, address: str, manifest: Manifest, patience: float) -> None:
        self._client = client
        self._address = address
        self._manifest = manifest
        self._patience = patience
        self._threads = 0
        self._counted_at = -_POLL_SECONDS
        self._workers_seen_at = time.monotonic()
        self._warned = False
        self._workers: set[str] = set()
        self._mismatch: str | None = None
        self._compare_versions()

    def simulate(self, chunks: list[Chunk]) -> Generator[tuple[Chunk, bytes], None, None]:
        """The files of `chunks` as they are finished, with few tasks in flight at a time."""
        waiting, left = iter(chunks), len(chunks)
        in_flight: dict[Any, Chunk] = {}
        finished = threading.Event()
        self._workers_seen_at = time.monotonic()
        packed = zlib.compress(json.dumps(self._manifest.to_dict()).encode())
        try:
            # A task, unlike scattered data, is made again if the worker that holds it dies.
            manifest = self._client.submit(bytes, packed, pure=False)
            while left:
                room = TASKS_PER_THREAD * max(self._count_threads(), 1) - len(in_flight)
                for chunk in islice(waiting, max(room, 0)):
                    span = chunk.profile, chunk.first, chunk.stop
                    future = self._client.submit(simulate_chunk, manifest, *span, pure=False)
                    future.add_done_callback(lambda _: finished.set())
                    in_flight[future] = chunk
                finished.wait(_POLL_SECONDS)
                finished.clear()
                # Good results first, so that a failure loses none of them.
                for future in sorted(filter(lambda f: f.done(), in_flight), key=_failed):
                    if (content := self._fetch(future, in_flight[future])) is not None:
                        left -= 1
                        yield in_flight.pop(future), content
        except InputError:
            raise
        except (Exception, CancelledError) as error:
            raise InputError(
                f"the scheduler at {self._address} has stopped answering "
                f"({type(error).__name__}); {self._mismatch or 'see its log'}"
            ) from error

    def _fetch(self, future: Any, chunk: Chunk) -> bytes | None:
        """The chunk's file, or None if it was lost with its worker and is being made again."""
        try:
            return bytes(future.result(timeout=_ANSWER_SECONDS))
        except Exception as error:
            if future.status == "error":
                self._compare_versions()
                remedy = self._mismatch or "see the worker's log"
                raise InputError(
                    f"a worker failed on profile {chunk.profile + 1}, replications "
                    f"{chunk.first + 1} to {chunk.stop}, seed {self._manifest.seed} "
                    f"({_brief(error)}); {remedy}"
                ) from error
            if isinstance(error, TimeoutError):
                return None
            raise

    def _count_threads(self) -> int:
        """The workers' threads, counted afresh each second since workers come and go."""
        now = time.monotonic()
        if now - self._counted_at >= _POLL_SECONDS:
            self._counted_at = now
            threads = self._client.nthreads(callback_timeout=_ANSWER_SECONDS)
            self._threads = sum(threads.values())
            if threads.keys() - self._workers:
                self._workers.update(threads)
                self._compare_versions()
        if self._threads:
            self._workers_seen_at = now
        elif now - self._workers_seen_at >= self._patience:
            raise InputError(
                f"the scheduler at {self._address} has had no workers for {self._patience:g} s; "
                f"start some with `dask worker {self._address}`"
            )
        elif now - self._workers_seen_at >= _QUIET_SECONDS and not self._warned:
            self._warned = True
            warn(f"{self._address} has no workers; waiting up to {self._patience:g} s for one")
        return self._threads

    def _compare_versions(self) -> None:
        """Dask's versions need not understand each other, and fail obscurely when they do not."""
        if self._mismatch is None:
            with suppress(OSError):  # a worker has just gone, or is slow to answer
                self._mismatch = version_mismatch(
                    _within(CONNECT_SECONDS, self._client.get_versions)
                )
            if self._mismatch:
                warn(self._mismatch)


def simulate_chunk(manifest: bytes, profile: int, first: int, stop: int) -> bytes:
    """What a worker runs: the file of one chunk of the campaign whose zipped JSON is `manifest`."""
    return _simulator(manifest).simulate(Chunk(profile, first, stop))[1]


@functools.lru_cache(maxsize=2)
def _simulator(manifest: bytes) -> ChunkSimulator:
    wanted = Manifest.from_dict(json.loads(zlib.decompress(manifest)))
    if behaviour_change(wanted.engine, wanted.fab):
        raise InputError(
            f"it has another version of the simulator, {engine_version()} and not "
            f"{stored_version(wanted.engine)}; install the same fabplan everywhere"
        )
    return ChunkSimulator(wanted)


def _within(seconds: float, call: Callable[[], Any]) -> Any:
    """Dask waits for ever on a port that takes the connection and then says nothing."""
    outcome: Future[Any] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome.result(seconds)


def _failed(future: Any) -> bool:
    return bool(future.status != "finished")


def _brief(error: BaseException) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each broken connection, which we report in one line."""
    loggers = map(logging.getLogger, ("distributed", "distributed.client"))
    levels = {logger: logger.level for logger in loggers}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Mismatched versions")  # a table, for our one line
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
