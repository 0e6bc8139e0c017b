"""Where jobs run: in the caller's thread, on local threads, or on a dask.distributed cluster."""

import os
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

from lazycur._errors import EvaluationError
from lazycur._oracle.evaluation.bundles import Bundles
from lazycur._oracle.jobs import Combiner, Order, Outcome, Reducer, Started, combined
from lazycur._oracle.source import Source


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
        self._threads, self._computed = source.threads, source.computed
        self.slots = 1 if source.threads == 1 else source.threads + 2
        # Its own pool, as one source may read through another; one for each process, for forks.
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def start(self, order: Order, alone: bool) -> Started:
        """Start an order."""
        # A dask array may ask the cluster for its blocks. Only from this thread can it see that
        # the client is blocked, or give up the worker's thread while it waits.
        held = not self._computed and (_in_task() or client_is_blocked())
        if alone or held or self._threads == 1:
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
        """``portable`` is the source as workers can read it."""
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


def _in_task() -> bool:
    """Tell whether this thread is running a task of a dask worker."""
    distributed = sys.modules.get("distributed")
    with suppress(ValueError):  # it is not
        return bool(distributed and distributed.get_worker())
    return False


def client_is_blocked() -> bool:
    """Tell whether this thread runs the event loop of the active client, which so cannot answer."""
    client = _active_client()
    return client is not None and bool(client.asynchronous)


def _finds_its_data(pickled: bytes) -> bool:
    with suppress(Exception):  # a store that cannot travel may raise anything
        pickle.loads(pickled).check_reachable()
        return True
    return False


def _travels(client: Any, portable: Source) -> bool:
    """Tell by trying whether a worker can open a source."""
    import cloudpickle

    try:
        pickled = cloudpickle.dumps(portable)
    except Exception:  # each store refuses in its own way
        return False
    return bool(client.gather(client.submit(partial(_finds_its_data, pickled), pure=False)))


def _for_function(source: Source) -> Executor:
    """Send a function's source once, since its data would otherwise travel with each call."""
    import cloudpickle

    if (client := _active_client()) is None:
        raise EvaluationError(
            "on_cluster=True needs an active dask client; start one with "
            "distributed.Client(), or drop on_cluster=True"
        )
    if client_is_blocked():
        raise EvaluationError(
            "on_cluster=True cannot wait for the workers in the event loop of an asynchronous "
            "client; make the call through asyncio.to_thread, or drop on_cluster=True"
        )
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
    return Bundles(client, future)


def executor_for(source: Source) -> Executor:
    """Use the active cluster, if there is one and the source can be read from there.

    A task that waited for other tasks could hold the last free thread, so it does its own reading.
    """
    if _in_task():
        return Local(source)
    if source.on_cluster:
        return _for_function(source)
    client = None if client_is_blocked() else _active_client()
    portable = None if client is None else source.for_workers()
    if portable is not None and _travels(client, portable):
        return Cluster(client, portable)
    return Local(source)
