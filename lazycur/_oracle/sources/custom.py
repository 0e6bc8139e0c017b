"""The source behind a user's subclass of Oracle."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from lazycur._oracle.grid import Chunking, ChunkKey, Grid, Partition
from lazycur._oracle.indices import as_array
from lazycur._oracle.retry import with_retries
from lazycur._oracle.source import Source, checked_shape
from lazycur._oracle.sources.calling import Evaluate, checked_threads, checked_values
from lazycur._oracle.sources.unfolding import checked_chunks
from lazycur._types import Array, Index


class CustomSource(Source):
    """Reads through the subclass's ``read``."""

    expensive = True

    def __init__(
        self,
        read: Evaluate,
        name: str,
        shape: tuple[int, int],
        dtype: DTypeLike,
        chunks: Sequence[Chunking] | None,
        threads: int,
    ) -> None:
        m, n = checked_shape(shape)
        down, across = checked_chunks((1, 1) if chunks is None else chunks, (m, n))
        super().__init__(Grid(Partition([m], [down]), Partition([n], [across])), dtype)
        self._read, self._name = read, name
        self.threads = checked_threads(threads)
        self.reads_blocks = self.grid.by_entry

    def read_block(self, rows: Index, columns: Index) -> Array:
        """Read a block."""
        i, j = np.array(as_array(rows)), np.array(as_array(columns))
        key = int(self.grid.rows.group_of(i[:1])[0]), int(self.grid.columns.group_of(j[:1])[0])
        what = f"the block at entry {key} of the {self._name}" if self.reads_blocks else None
        returned = with_retries(
            lambda: self._read(i, j), lambda: what or self.name_chunk(key), passing=OSError
        )
        usage = "read(rows, columns) must return shape (len(rows), len(columns))"
        return checked_values(returned, i, j, False, self.dtype, self._name, usage)

    def read_chunk(self, key: ChunkKey) -> Array:
        """Read one chunk."""
        return self.read_block(self.grid.rows.members(key[:1]), self.grid.columns.members(key[1:]))

    def describe(self) -> str:
        """Say what this is."""
        return self._name
