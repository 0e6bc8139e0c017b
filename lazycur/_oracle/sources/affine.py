"""A source with its columns shifted, and its rows and columns scaled."""

import numpy as np

from lazycur._oracle.grid import ChunkKey
from lazycur._oracle.labels import Labels
from lazycur._oracle.source import Source, dense
from lazycur._oracle.sources.derived import DerivedSource
from lazycur._types import Array, Block, Index


class AffineSource(DerivedSource):
    """``(A[i, j] - shift[j]) * column_factors[j] * row_factors[i]``; None leaves a step out."""

    def __init__(
        self,
        base: Source,
        shift: Array | None,
        column_factors: Array | None,
        row_factors: Array | None,
    ) -> None:
        super().__init__(base, base.grid)
        self._shift, self._column_factors, self._row_factors = shift, column_factors, row_factors
        self.density, self.small_integers = 1.0, False

    def _apply(self, block: Block, rows: Index, columns: Index) -> Array:
        values = np.array(dense(block), self.dtype)
        if self._shift is not None:
            values -= self._shift[columns]
        if self._column_factors is not None:
            values *= self._column_factors[columns]
        if self._row_factors is not None:
            values *= self._row_factors[rows].reshape(-1, *[1] * (values.ndim - 1))
        return values

    def derive(self, key: ChunkKey, block: Block) -> Array:
        """Change a chunk."""
        return self._apply(
            block, self.grid.rows.members(key[:1]), self.grid.columns.members(key[1:])
        )

    def read_block(self, rows: Index, columns: Index) -> Array:
        """Read a block."""
        return self._apply(self.base.read_block(rows, columns), rows, columns)

    def read_entries(self, i: Array, j: Array) -> Array:
        """Read scattered entries."""
        return self._apply(self.base.read_entries(i, j), i, j)

    def labels(self) -> Labels:
        """Return the base's labels."""
        return self.base.labels()

    def describe(self) -> str:
        """Say what this is."""
        return f"standardized {self.base.describe()}"
