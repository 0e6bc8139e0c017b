"""Where jobs run: in the caller's thread, on local threads, or on a dask.distributed cluster."""

import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol

from lazycur._oracle.jobs import Combiner, Order, Outcome, Reducer, combined
from lazycur._oracle.source import Source


class Started(NamedTuple):
    """An order under way."""

    result: Callable[[], Outcome]
    abandon: Callable[[], Outcome | None]  #: stops it, or returns what it read all the same


class Executor(Protocol):
    """Starts orders."""

    slots: int  #: orders worth having under way at once
    workers: int  #: threads on other processes; none if local
    local: bool

    def start(self, order: Order, alone: bool) -> Started:
        """Start an order; ``alone`` says that no other will run beside it."""


class Local:
    """Threads of this process, or the caller's own where the source is not safe to share."""

    local, workers = True, 0

    def __init__(self, source: Source) -> None:
        self._threads = source.threads
        self.slots = 1 if source.threads == 1 else source.threads + 2
        # Its own pool, as one source may read through another; one for each process, for forks.
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def start(self, order: Order, alone: bool) -> Started:
        """Start an order."""
        if alone or self._threads == 1:
            return Started(order.carry_out, lambda: None)
        if os.getpid() not in self._pools:
            self._pools[os.getpid()] = ThreadPoolExecutor(self._threads, "lazycur-jobs")
        future = self._pools[os.getpid()].submit(order.carry_out)

        def abandon() -> Outcome | None:
            if future.cancel():
                return None
            order.cancelled = True
            wait([future])
            return None if future.exception() or order.parts else future.result()

        return Started(future.result, abandon)


class Cluster:
    """The workers of a ``distributed.Client``. Its scheduler reruns what a lost worker held."""

    local = False

    def __init__(self, client: Any, portable: Source) -> None:
        self._client, self._portable = client, portable
        self.workers = sum(client.nthreads().values())
        self.slots = 4 * max(2, self.workers)
        self._last_reducer: Reducer | None = None
        self._shared: Any = None  # a future of it

    def start(self, order: Order, alone: bool) -> Started:
        """Start an order. Only the outcome of the whole comes back, not those of any parts."""
        source, combine = order.source, order.job.combine
        first, *rest = order.parts or [order]
        raw = source.start_on_cluster(self._client, first.wanted)
        if raw is None or combine is None:
            future = self._submit(order, raw)
        else:  # dask computes the chunks, so each part is a task, and is joined to those before
            future = self._submit(first, raw)
            for part in rest:
                added = self._submit(part, source.start_on_cluster(self._client, part.wanted))
                future = self._client.submit(partial(_both, combine), future, added, pure=False)

        def abandon() -> None:
            future.cancel()

        return Started(future.result, abandon)

    def _submit(self, order: Order, raw: list[Any] | None) -> Any:
        sent = order.with_reducer(None, self._portable)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # at most twice a sweep
            reduce = self._reducer(order.job.reduce)
            return self._client.submit(sent.on_worker, raw, reduce, pure=False)

    def _reducer(self, reduce: Reducer | None) -> Any:
        """Return a reducer, or a future of it once jobs share it, so that it travels once."""
        if reduce is None or reduce is not self._last_reducer:
            self._last_reducer, self._shared = reduce, None
            return reduce
        if self._shared is None:  # a task, as scattered data would be lost with their worker
            self._shared = self._client.submit(partial(_same, reduce), pure=False)
        return self._shared


def _both(combine: Combiner, first: Outcome, second: Outcome) -> Outcome:
    return combined(combine, [first, second])


def _same(reduce: Reducer) -> Reducer:
    return reduce


def executor_for(source: Source) -> Executor:
    """Use the active cluster, if there is one and the source can be read from there."""
    distributed = sys.modules.get("distributed")
    if distributed is not None:
        with suppress(ValueError):  # there is no client
            client = distributed.default_client()
            if (portable := source.for_workers()) is not None:
                return Cluster(client, portable)
    return Local(source)
