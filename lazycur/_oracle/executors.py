"""Where jobs run: in the caller's thread, on local threads, or on a dask.distributed cluster."""

import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol

from lazycur._errors import EvaluationError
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

    def __init__(self, client: Any, portable: Any) -> None:
        """``portable`` is the source as workers can read it, or a future of that."""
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
        sent = order.with_reducer(None, None)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # at most twice a sweep
            reduce = self._reducer(order.job.reduce)
            return self._client.submit(sent.on_worker, raw, reduce, self._portable, pure=False)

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


def _active_client() -> Any | None:
    distributed = sys.modules.get("distributed")
    with suppress(ValueError):  # there is no client
        return distributed and distributed.default_client()
    return None


def _sent_once(client: Any, source: Source) -> Any:
    """Return a future of a function's source, whose data would otherwise travel with each call."""
    import cloudpickle

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task, as scattered data would be lost with their worker.
            future = client.submit(
                partial(cloudpickle.loads, cloudpickle.dumps(source)), pure=False
            )
        if (error := future.exception()) is not None:
            raise error
    except Exception as error:
        raise EvaluationError(
            f"the {source.describe()} cannot be sent to the workers ({type(error).__name__}: "
            f"{error}); let it hold only what can be pickled, and install its modules on the "
            "workers, or drop on_cluster=True"
        ) from error
    return future


def executor_for(source: Source) -> Executor:
    """Use the active cluster, if there is one and the source can be read from there."""
    client = _active_client()
    if source.on_cluster:
        if client is None:
            raise EvaluationError(
                "on_cluster=True needs an active dask client; start one with "
                "distributed.Client(), or drop on_cluster=True"
            )
        return Cluster(client, _sent_once(client, source))
    if client is not None and (portable := source.for_workers()) is not None:
        return Cluster(client, portable)
    return Local(source)
