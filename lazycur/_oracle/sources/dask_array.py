"""Dask arrays."""

import copy
import math
import os
import pickle
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import cloudpickle
import dask.base
import dask.threaded
import numpy as np

from lazycur._errors import ReadError, warn_caller
from lazycur._linalg.threads import cores
from lazycur._oracle.executors import client_is_blocked
from lazycur._oracle.grid import ChunkKey
from lazycur._oracle.reads import Reads
from lazycur._oracle.retry import pause_as_asked, with_retries
from lazycur._oracle.source import Preparation, Source
from lazycur._oracle.sources.dask_statistics import Statistics
from lazycur._oracle.sources.refusals import naming_missing_filters
from lazycur._oracle.sources.stored import Metadata, Options, StoredSource, refuse_chunks
from lazycur._types import Block
from lazycur._units import format_bytes, round_up

#: Of ``memory``, the most that the blocks' shared statistics may take.
_STATISTICS_SHARE = 1 / 2
#: A block that is not aligned with its inputs reads two of them, which is not worth a warning.
_MOST_REPEATS = 2


class DaskSource(StoredSource):
    """Computes only the blocks asked for, from a graph that is built once."""

    def __init__(self, array: Any, metadata: Metadata, options: Options) -> None:
        refuse_chunks(options, "a dask array")
        if any(math.isnan(size) for size in array.shape):
            raise ValueError(
                "the dask array's chunk sizes are unknown; call its compute_chunk_sizes() first"
            )
        statistics = Statistics(array)
        if statistics.keys and (chunks := statistics.joined_chunks()) != array.chunks:
            array = array.rechunk(chunks, method="tasks")
            statistics = Statistics(array)
        super().__init__(array.shape, array.dtype, array.chunks, metadata, options)
        self._array, self._statistics = array, statistics
        #: Futures of the statistics on the latest cluster, under its client's name.
        self._sent: dict[str, dict[Any, Any]] = {}
        self.origin = array.name  # dask names an array by how it is computed
        self.threads = max(4, cores())
        # The grid leaves out blocks of length 0.
        self._block_numbers = [np.flatnonzero(lengths) for lengths in array.chunks]

    def _keeps_statistics(self, memory: int) -> bool:
        return 0 < self._statistics.nbytes <= memory * _STATISTICS_SHARE

    def _as_reads(self, passes: float) -> Reads:
        chunks = self.grid.rows.count * self.grid.columns.count
        counts = (round(passes * count) for count in (self.grid.size, chunks, self.pass_bytes))
        return Reads(*counts) + Reads(calls=int(passes > 0))

    def preparation(self, memory: int) -> Preparation:
        """Return the cost of the statistics that the blocks share, if they fit."""
        if not self._keeps_statistics(memory):
            return Preparation(self.unreported)
        due = self.unreported + self._as_reads(self._statistics.passes_due)
        return Preparation(due, self._statistics.nbytes)

    def prepare(self, memory: int) -> Reads:
        """Compute those statistics, and warn of work that the blocks will repeat all the same."""
        statistics, passes = self._statistics, 0.0
        if self._keeps_statistics(memory):
            name = partial(str, "what the blocks of the dask array share")
            with naming_missing_filters(name):
                passes = with_retries(lambda: statistics.compute(self._get), name, OSError)
        if (repeats := statistics.repeats()) > _MOST_REPEATS:
            remedy = "give it chunks like those of its inputs"
            if statistics.keys and not statistics.values:
                needed = format_bytes(round_up(statistics.nbytes / _STATISTICS_SHARE))
                remedy = f"set memory='{needed}' or more, so that what they share is kept"
            warn_caller(
                "the blocks of this dask array are computed from the same inputs, so each pass "
                f"that is counted may read those {repeats:.1f} times; {remedy}, or persist it, or "
                "write it to zarr first",
                UserWarning,
            )
        earlier, self.unreported = self.unreported, Reads()
        return earlier + self._as_reads(passes)

    def chunk_position(self, key: ChunkKey) -> tuple[int, ...]:
        """Return a block's number along each dimension."""
        position = super().chunk_position(key)
        return tuple(int(n[p]) for n, p in zip(self._block_numbers, position, strict=True))

    def _subgraph(
        self, keys: Sequence[ChunkKey], statistics: Mapping[Any, Any]
    ) -> tuple[dict[Any, Any], list[Any]]:
        names = [(self._array.name, *self.chunk_position(key)) for key in keys]
        return self._statistics.subgraph(names, statistics), names

    @cached_property
    def _pickles(self) -> bool:
        """Whether a cluster can be sent the graph, which may hold an open file."""
        with Path(os.devnull).open("wb") as nowhere:
            try:
                cloudpickle.dump(self._array, nowhere, 5, buffer_callback=lambda buffer: None)
            except (NotImplementedError, TypeError, ValueError, pickle.PicklingError):
                return False
        return True

    def runs(self, keys: Sequence[ChunkKey]) -> list[list[ChunkKey]]:
        """Ask for all in one request, so that the tasks they share run once."""
        return [list(keys)] if keys else []

    def _get(self, graph: dict[Any, Any], names: list[Any]) -> Any:
        scheduler = "threads" if client_is_blocked() else None
        if scheduler and import_module("distributed").futures_of(self._array):
            raise ReadError(
                "a persisted dask array cannot be fetched in the event loop of an asynchronous "
                "client; make the call through asyncio.to_thread"
            )
        get = dask.base.get_scheduler(scheduler=scheduler, collections=[self._array])
        if hasattr(getattr(get, "__self__", None), "scheduler") and not self._pickles:
            get = dask.threaded.get  # in place of a cluster's
        return get(graph, names)

    def _compute(self, keys: Sequence[ChunkKey]) -> list[Block]:
        raw = self._get(*self._subgraph(keys, self._statistics.values))
        return [self.finish(key, block) for key, block in zip(keys, raw, strict=True)]

    def read_run(self, keys: Sequence[ChunkKey]) -> list[Block]:
        """Compute blocks; after a failure, one at a time, to retry it or to name it."""
        if len(keys) > 1:
            try:
                return self._compute(keys)
            except MemoryError:
                raise
            except Exception as error:  # raised again below, with the block's name
                pause_as_asked(error)
        return [self.read_chunk(key) for key in keys]

    def read_chunk(self, key: ChunkKey) -> Block:
        """Compute one block."""
        name = partial(self.name_chunk, key)
        with naming_missing_filters(name):
            return with_retries(lambda: self._compute([key])[0], name, OSError)

    def finish(self, key: ChunkKey, raw: Any) -> Block:
        """Check a block against what the array declares, then unfold and decode it."""
        shape = tuple(s.stop - s.start for s in self.unfolding.region(self.grid, key))
        if raw.shape != shape or (raw.dtype.kind == "c" and self.dtype.kind != "c"):
            raise ReadError(
                f"{self.name_chunk(key)} is {raw.dtype} of shape {raw.shape}, but the array "
                f"declares {self.dtype} of shape {shape}; give map_blocks the true chunks and dtype"
            )
        return super().finish(key, raw)

    def for_workers(self) -> Source | None:
        """Return a copy without the graph, which only finishes blocks."""
        if not self._pickles:
            return None
        portable = copy.copy(self)
        portable._array, portable._statistics, portable.read_coords = None, Statistics(None), dict
        return portable

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sent": {}}

    def pickled(self) -> Source:
        """Keep the graph, which a copy for workers lacks."""
        return self

    def start_on_cluster(self, client: Any, keys: Sequence[ChunkKey]) -> list[Any]:
        """Have the cluster compute the blocks."""
        values = self._statistics.values
        if values and client.id not in self._sent:
            # Tasks, as scattered data would be lost with their worker.
            sent = {k: client.submit(partial(copy.copy, v), pure=False) for k, v in values.items()}
            self._sent = {client.id: sent}
        graph, names = self._subgraph(keys, self._sent.get(client.id, {}))
        return list(client.get(graph, names, sync=False, retries=5))

    def describe(self) -> str:
        """Say what this is."""
        return "dask array"
