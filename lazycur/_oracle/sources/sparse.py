"""SciPy sparse matrices in memory."""

from functools import cached_property
from typing import Any

import numpy as np

from lazycur._oracle.indices import length
from lazycur._oracle.source import as_csr
from lazycur._oracle.sources.sparse_checks import check_in_memory
from lazycur._oracle.sources.stored import Metadata, Options, StoredSource, refuse_chunks
from lazycur._types import Array, Block, Index


class SparseSource(StoredSource):
    """A sparse matrix, priced by the entry. Its blocks stay sparse for the methods that allow."""

    reads_blocks = pointwise = True

    def __init__(self, matrix: Any, metadata: Metadata, options: Options) -> None:
        refuse_chunks(options, "a sparse matrix in memory")
        super().__init__(matrix.shape, matrix.dtype, (1,) * matrix.ndim, metadata, options)
        if self.decode.offset:
            raise ValueError("a sparse matrix cannot have an add_offset; pass decode=False")
        check_in_memory(matrix)
        by_row = as_csr(self.unfolding.flatten(matrix))
        if not by_row.has_canonical_format:
            by_row = by_row.copy()  # the caller's is never written to
            by_row.sum_duplicates()
        self._by_row = by_row
        self.density = min(0.99, (by_row.nnz + sum(by_row.shape)) / self.grid.size)

    @cached_property
    def _by_column(self) -> Any:
        return self._by_row.tocsc()

    def read_block(self, rows: Index, columns: Index) -> Block:
        """Read a block, at a cost in proportion to the non-zeros of its rows or its columns."""
        m, n = self.grid.shape
        if length(rows) * n <= length(columns) * m:
            block = self._by_row[rows, :]
            whole = isinstance(columns, slice) and length(columns) == n
            return self.decode(block if whole else block[:, columns])
        return self.decode(self._by_column[:, columns][rows, :])

    def read_entries(self, i: Array, j: Array) -> Array:
        """Read scattered entries."""
        return np.asarray(self.decode(np.asarray(self._by_row[i, j]).ravel()))

    def describe(self) -> str:
        """Say what this is."""
        return "sparse matrix"
