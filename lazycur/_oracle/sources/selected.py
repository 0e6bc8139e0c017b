"""Some rows and columns of a source, priced by the chunks that hold them."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np

from lazycur._oracle.grid import ChunkKey, Grid
from lazycur._oracle.indices import as_array, distinct_positions, length, take
from lazycur._oracle.labels import Labels
from lazycur._oracle.source import Source
from lazycur._oracle.sources.derived import DerivedSource
from lazycur._oracle.subsetting import Subset
from lazycur._types import Array, Block, Index

#: A job is sized by the entries that it keeps, so it fetches whole chunks in batches this large.
_BATCH_BYTES = 4 << 20


def _as_bytes(index: Index) -> bytes:
    return repr(index).encode() if isinstance(index, slice) else index.tobytes()


def _cut(block: Block, rows: Index | None, columns: Index | None) -> Block:
    if rows is None and columns is None:
        return block
    block = block if rows is None else block[rows, :]
    # A copy, or the cache would hold the whole chunk and count only this part.
    return (block if columns is None else block[:, columns]).copy()


class SelectedSource(DerivedSource):
    """Each chunk is what was chosen of one of the base's, and a pass reads all of those once."""

    def __init__(self, base: Source, rows: Index, columns: Index) -> None:
        self._rows, self._columns = Subset(base.grid.rows, rows), Subset(base.grid.columns, columns)
        super().__init__(base, Grid(self._rows.partition, self._columns.partition))
        self.itemsize *= self._rows.read_per_line * self._columns.read_per_line
        principal = _as_bytes(rows) == _as_bytes(columns)
        self.psd, self.knows_diagonal = base.psd and principal, base.knows_diagonal and principal
        self.symmetric, self.versioned = base.symmetric and principal, base.versioned
        self.reading = base.reading

    def chosen(self, side: int) -> Index:
        """Return the base's rows, for side 0, or its columns, for side 1."""
        return (self._rows, self._columns)[side].chosen

    def base_key(self, key: ChunkKey) -> ChunkKey:
        """Return the base's chunk."""
        return self._rows.base_group(key[0]), self._columns.base_group(key[1])

    def in_origin(self, axis: int, index: Index) -> tuple[int, Index]:
        """Look the positions up among those chosen."""
        return self.base.in_origin(axis, take(self.chosen(axis), index))

    def derive(self, key: ChunkKey, block: Block) -> Block:
        """Keep the chosen part of a chunk."""
        return _cut(block, self._rows.offsets(key[0]), self._columns.offsets(key[1]))

    def read_chunks(self, keys: Sequence[ChunkKey]) -> tuple[dict[ChunkKey, Block], int]:
        """Read chunks, holding few of the base's at a time."""
        batch = max(1, _BATCH_BYTES // self.base.held_bytes(self.base.grid.chunk_size))
        blocks: dict[ChunkKey, Block] = {}
        calls = 0
        for start in range(0, len(keys), batch):
            found, made = super().read_chunks(keys[start : start + batch])
            blocks.update(found)
            calls += made
        return blocks, calls

    def held_bytes(self, entries: int) -> int:
        """Return the memory of so many entries and of the chunks that they are cut from."""
        larger = max(1, self.base.grid.chunk_size / self.grid.chunk_size)
        return self.base.held_bytes(math.ceil(entries * larger))

    def read_block(self, rows: Index, columns: Index) -> Block:
        """Read a block, asking once for a line that was chosen twice."""
        i, row_order = distinct_positions(take(self._rows.chosen, rows))
        j, column_order = distinct_positions(take(self._columns.chosen, columns))
        orders = (None if isinstance(o, slice) else o for o in (row_order, column_order))
        return _cut(self.base.read_block(i, j), *orders)

    def read_entries(self, i: Array, j: Array) -> Array:
        """Read scattered entries."""
        rows, columns = take(self._rows.chosen, i), take(self._columns.chosen, j)
        return self.base.read_entries(as_array(rows), as_array(columns))

    def known_diagonal(self) -> Array | None:
        """Return part of the base's diagonal, if the rows chosen are the columns chosen."""
        diagonal = self.base.known_diagonal() if self.knows_diagonal else None
        return None if diagonal is None else np.asarray(diagonal[self._rows.chosen])

    def labels(self) -> Labels:
        """Return the labels of the chosen lines."""
        rows, columns = self.base.labels()
        return Labels(self._rows.labels(rows), self._columns.labels(columns))

    def identity(self) -> str | None:
        """Tell this selection from others."""
        chosen = (self._rows.chosen, self._columns.chosen)
        digests = [f"{length(c)} {hashlib.sha256(_as_bytes(c)).hexdigest()}" for c in chosen]
        return f"{digests} of {self.base.identity()}"

    def describe(self) -> str:
        """Say what this is, and so what positions in an error refer to."""
        return f"selection from the {self.base.describe()}"
