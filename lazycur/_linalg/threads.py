"""Parallelism over fixed blocks, so that results never depend on the number of threads.

BLAS runs on one thread during a decomposition. Its own threads would fight the readers' for the
cores, and would make rounding, and with it the choice between tied pivots, vary by machine.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from lazycur._cgroups import cpu_limit

T = TypeVar("T")
R = TypeVar("R")

_MOST_ALGEBRA_THREADS = 16  # beyond this, tall products are bound by memory bandwidth
_TASKS_PER_THREAD = 2  # one runs while the next waits, so that no thread idles


@cache
def cores() -> int:
    """Count the cores that this process may use, by its affinity and its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, cpu_limit()))


@cache
def pool(name: str, threads: int) -> ThreadPoolExecutor:
    """Return a pool shared by the process. Work in one pool may wait only on another."""
    return ThreadPoolExecutor(threads, thread_name_prefix=f"lazycur-{name}")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.cache_clear)


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Apply ``function`` on all cores, yielding in order with few results held at once."""
    threads = min(cores(), _MOST_ALGEBRA_THREADS)
    # The threads of a dask worker, like those of our own pools, already fill the cores.
    nested = threading.current_thread().name.startswith(("lazycur-", "Dask-"))
    if len(items) < 2 or threads < 2 or nested:
        return map(function, items)
    executor = pool("algebra", threads)
    futures = (executor.submit(function, item) for item in items)
    return in_order(futures, _TASKS_PER_THREAD * threads)


def in_order(futures: Iterable[Future[R]], window: int) -> Iterator[R]:
    """Yield the results of futures that are made on demand, with ``window`` of them under way.

    If one fails, those that have started are waited for, so that no work outlives the error.
    """
    pending: deque[Future[R]] = deque()
    try:
        for future in futures:
            pending.append(future)
            del future  # or its result would be held for as long as the next one's
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except Exception:
        wait([future for future in pending if not future.cancel()])
        raise
    finally:
        for future in pending:
            future.cancel()


class _BlasLimit:
    """A process-wide limit that overlapping runs share: the last one out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._controller: Any = None
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.restore_original_limits()


single_threaded_blas = _BlasLimit()
