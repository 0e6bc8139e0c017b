"""The base of sources that are a view of another."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lazycur._oracle.grid import ChunkKey, Grid
from lazycur._oracle.reads import Reads
from lazycur._oracle.source import Preparation, Source
from lazycur._types import Block, Index


class DerivedSource(Source):
    """Reads what its base reads, at the same cost, and changes each chunk as it arrives."""

    def __init__(self, base: Source, grid: Grid) -> None:
        self.base, self.grid = base, grid
        self.dtype, self.itemsize, self.density = base.dtype, base.itemsize, base.density
        self.reads_blocks, self.pointwise = base.reads_blocks, base.pointwise
        self.computed, self.expensive, self.layer = base.computed, base.expensive, base.layer
        self.threads, self.missing, self.remedy = base.threads, base.missing, base.remedy
        self.batch, self.on_cluster = base.batch, base.on_cluster
        self.lends, self.small_integers = base.lends, base.small_integers
        self.padded_chunk_bytes = base.padded_chunk_bytes

    def preparation(self, memory: int) -> Preparation:
        """Return the base's."""
        return self.base.preparation(memory)

    def prepare(self, memory: int) -> Reads:
        """Prepare the base."""
        return self.base.prepare(memory)

    def base_key(self, key: ChunkKey) -> ChunkKey:
        """Return the base's chunk that this one is made from."""
        return key

    def in_origin(self, axis: int, index: Index) -> tuple[int, Index]:
        """Return where some rows or columns are in the first source of all."""
        return self.base.in_origin(axis, index)

    def derive(self, key: ChunkKey, block: Block) -> Block:
        """Make this source's chunk from the base's."""
        raise NotImplementedError

    def read_chunks(self, keys: Sequence[ChunkKey]) -> tuple[dict[ChunkKey, Block], int]:
        """Read the base's chunks and change them."""
        blocks, calls = self.base.read_chunks([self.base_key(key) for key in keys])
        return {key: self.derive(key, blocks[self.base_key(key)]) for key in keys}, calls

    def lend_chunks(self, keys: Sequence[ChunkKey]) -> Iterator[Block]:
        """Borrow the base's chunks and change them."""
        lent = self.base.lend_chunks([self.base_key(key) for key in keys])
        return (self.derive(key, block) for key, block in zip(keys, lent, strict=True))

    def for_workers(self) -> Source | None:
        """Return the same view of the base's portable copy."""
        base = self.base.for_workers()
        return base and self._over(base)

    def check_reachable(self) -> None:
        """Look for the base's data."""
        self.base.check_reachable()

    def pickled(self) -> Source:
        """Return the same view of what stands in for the base."""
        return self._over(self.base.pickled())

    def in_double(self) -> Source:
        """Return the same view of the base in double precision, if that is another."""
        if (base := self.base.in_double()) is self.base:
            return self
        view = self._over(base)
        view.dtype = np.result_type(self.dtype, base.dtype)
        return view

    def _over(self, base: Source) -> Source:
        view = copy.copy(self)
        view.base = base
        return view

    def start_on_cluster(self, client: Any, keys: Sequence[ChunkKey]) -> list[Any] | None:
        """Start the base's chunks."""
        return self.base.start_on_cluster(client, [self.base_key(key) for key in keys])

    def finish(self, key: ChunkKey, raw: Any) -> Block:
        """Finish the base's chunk and change it."""
        return self.derive(key, self.base.finish(self.base_key(key), raw))
