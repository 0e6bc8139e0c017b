"""Dask arrays."""

import copy
import math
import os
import pickle
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import cloudpickle
import dask.base
import dask.threaded
import numpy as np
from dask.optimization import cull

from lazycur._errors import ReadError
from lazycur._linalg.threads import cores
from lazycur._oracle.grid import ChunkKey
from lazycur._oracle.retry import pause_as_asked, with_retries
from lazycur._oracle.source import Source
from lazycur._oracle.sources.refusals import naming_missing_filters
from lazycur._oracle.sources.stored import Metadata, Options, StoredSource, refuse_chunks
from lazycur._types import Block


class DaskSource(StoredSource):
    """Computes only the blocks asked for, from a graph that is built once."""

    def __init__(self, array: Any, metadata: Metadata, options: Options) -> None:
        refuse_chunks(options, "a dask array")
        if any(math.isnan(size) for size in array.shape):
            raise ValueError(
                "the dask array's chunk sizes are unknown; call its compute_chunk_sizes() first"
            )
        super().__init__(array.shape, array.dtype, array.chunks, metadata, options)
        self._array = array
        self.origin = array.name  # dask names an array by how it is computed
        self.threads = max(4, cores())
        # The grid leaves out blocks of length 0.
        self._block_numbers = [np.flatnonzero(lengths) for lengths in array.chunks]

    @cached_property
    def _graph(self) -> dict[Any, Any]:
        # compute() would list every key of the array again for each request.
        return dict(self._array.__dask_graph__())

    def chunk_position(self, key: ChunkKey) -> tuple[int, ...]:
        """Return a block's number along each dimension."""
        position = super().chunk_position(key)
        return tuple(int(n[p]) for n, p in zip(self._block_numbers, position, strict=True))

    def _subgraph(self, keys: Sequence[ChunkKey]) -> tuple[dict[Any, Any], list[Any]]:
        names = [(self._array.name, *self.chunk_position(key)) for key in keys]
        # Optimising joins a slice to the read before it, as compute() does.
        return dict(self._array.__dask_optimize__(cull(self._graph, names)[0], names)), names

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

    def _compute(self, keys: Sequence[ChunkKey]) -> list[Block]:
        get = dask.base.get_scheduler(collections=[self._array])
        if hasattr(getattr(get, "__self__", None), "scheduler") and not self._pickles:
            get = dask.threaded.get  # in place of a cluster's
        raw = get(*self._subgraph(keys))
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
        portable._array, portable.read_coords = None, dict
        vars(portable).pop("_graph", None)
        return portable

    def pickled(self) -> Source:
        """Keep the graph, which a copy for workers lacks."""
        return self

    def start_on_cluster(self, client: Any, keys: Sequence[ChunkKey]) -> list[Any]:
        """Have the cluster compute the blocks."""
        return list(client.get(*self._subgraph(keys), sync=False, retries=5))

    def describe(self) -> str:
        """Say what this is."""
        return "dask array"
