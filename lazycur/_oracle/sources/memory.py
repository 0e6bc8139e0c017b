"""NumPy arrays, masked arrays and memory maps."""

import mmap
from typing import Any

import numpy as np

from lazycur._linalg.threads import cores
from lazycur._oracle.grid import ChunkKey
from lazycur._oracle.indices import as_array, outer
from lazycur._oracle.sources.stored import Metadata, Options, StoredSource, chosen_chunks
from lazycur._oracle.sources.unfolding import page_chunks
from lazycur._types import Array, Block, Index

# A smaller file is soon all in the page cache, where an entry costs what it does in memory.
_LARGE_FILE_BYTES = 256 << 20


def is_mapped(array: Any) -> bool:
    """Tell whether an array is a view of a file, which it then keeps open."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)


class ArraySource(StoredSource):
    """An array that NumPy indexes."""

    def __init__(self, array: Array, metadata: Metadata, options: Options) -> None:
        paged = array.nbytes > _LARGE_FILE_BYTES and is_mapped(array)
        order = "F" if np.isfortran(array) else "C"
        own = page_chunks(array.shape, array.itemsize, order) if paged else (1,) * array.ndim
        chunks = chosen_chunks(options, array.shape, own)
        super().__init__(array.shape, array.dtype, chunks, metadata, options)
        # Subclasses such as np.matrix index differently.
        self._array = array if np.ma.isMaskedArray(array) else np.asarray(array)
        self.reads_blocks = self.pointwise = self.grid.by_entry
        self.threads, self.waits = cores(), False
        in_order = self.unfolding.row_axes == tuple(range(len(self.unfolding.row_axes)))
        unfolds_in_place = array.ndim == 2 or (in_order and array.flags.c_contiguous)
        self._matrix = self.unfolding.flatten(self._array) if unfolds_in_place else None

    def read_block(self, rows: Index, columns: Index) -> Block:
        """Read a block."""
        if self._matrix is None:
            return self.read_entries(as_array(rows)[:, None], as_array(columns))
        scattered = isinstance(rows, slice) and not isinstance(columns, slice)
        if scattered and self._matrix.flags.c_contiguous:  # take() would copy any other layout
            return self.decode(self._matrix[rows].take(columns, axis=1))
        return self.decode(self._matrix[outer(rows, columns)])

    def read_entries(self, i: Array, j: Array) -> Array:
        """Read scattered entries."""
        if self._matrix is None:
            return np.asarray(self.decode(self._array[self.unfolding.coordinates(i, j)]))
        return np.asarray(self.decode(self._matrix[i, j]))

    def read_chunk(self, key: ChunkKey) -> Block:
        """Read one chunk."""
        return self.finish(key, self._array[self.unfolding.region(self.grid, key)])

    def describe(self) -> str:
        """Say what this is."""
        return "array"


def as_array_source(values: Any, options: Options) -> ArraySource:
    """Return the source of a NumPy array, or of anything that converts to one."""
    try:
        array = np.asanyarray(values)
    except (TypeError, ValueError):
        array = None
    if array is None or array.ndim == 0:
        raise TypeError(
            f"a {type(values).__name__} is no matrix; give an array, a path or an Oracle, "
            "or wrap a function with from_function or from_kernel"
        )
    return ArraySource(array, Metadata(), options)
