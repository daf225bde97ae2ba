"""Work spread over threads, for compiled kernels that release the GIL."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from queue import SimpleQueue
from typing import TypeVar

from fabsim.limits import check_count

MAX_JOBS = 1_024

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For a fit: BLAS sums in another order on more cores, and the fit magnifies the rounding."""
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded first)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


def check_jobs(jobs: int | None) -> int:
    """The number of workers: `jobs`, or else the cores that this process may use."""
    if jobs is not None:
        return check_count("jobs", jobs, 1, MAX_JOBS)
    from joblib import cpu_count

    return int(cpu_count())


def map_threads(
    function: Callable[[Item], Result], items: Iterable[Item], *, jobs: int | None = None
) -> Iterator[Result]:
    """`function` of each item, in the items' order whatever the number of workers.

    Items are taken as workers come free. Give each a millisecond of work or more.
    """
    workers = check_jobs(jobs)
    return map(function, items) if workers == 1 else _in_parallel(function, items, workers)


def map_as_completed(
    function: Callable[[Item], Result], items: Iterable[Item], *, jobs: int | None = None
) -> Iterator[Result]:
    """`function` of each item, as soon as it is finished.

    At most two items for each worker are begun and not yet taken, so results wait neither behind
    a slow item nor, in numbers, for a slow caller.
    """
    from multiprocessing.pool import ThreadPool  # whose threads do not delay an exit on Ctrl-C

    if (workers := check_jobs(jobs)) == 1:
        yield from map(function, items)
        return
    finished: SimpleQueue[Result | BaseException] = SimpleQueue()
    waiting, in_flight = iter(items), 0
    with ThreadPool(workers) as pool:
        while True:
            for item in islice(waiting, 2 * workers - in_flight):
                pool.apply_async(function, (item,), {}, finished.put, finished.put)
                in_flight += 1
            if not in_flight:
                return
            if isinstance(result := finished.get(), BaseException):
                raise result
            in_flight -= 1
            yield result


def in_background(function: Callable[[], Result], *, wanted: bool) -> Callable[[], Result]:
    """Begin `function` in a thread if that is `wanted`, or else run it now.

    Returns:
        A call that waits for its result.
    """
    from multiprocessing.pool import ThreadPool

    if not wanted:
        result = function()
        return lambda: result
    pool = ThreadPool(1)
    pending = pool.apply_async(function)
    pool.close()
    return pending.get


def _in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Iterator[Result]:
    from joblib import Parallel, delayed

    parallel = Parallel(workers, backend="threading", return_as="generator", batch_size=1)
    results = parallel(delayed(function)(item) for item in items)
    try:
        for result in results:  # noqa: UP028 (`yield from` would close it outside the filter)
            yield result
    finally:
        with warnings.catch_warnings():
            # A caller may stop early, once it is precise enough; joblib warns of the unused work.
            warnings.simplefilter("ignore", UserWarning)
            results.close()
