"""Seeing an N-d array as a matrix, by index arithmetic alone."""

import math
import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from lazycur._oracle.grid import Chunking, ChunkKey, Grid, Partition
from lazycur._oracle.labels import AxisLabels, Coordinate, Labels
from lazycur._oracle.source import checked_shape
from lazycur._types import Array

RowDims = int | str | Sequence[int | str] | None

_PAGE_BYTES = 4096
_TILE_BYTES = 1 << 20


def checked_chunks(chunks: Any, shape: Sequence[int]) -> tuple[Chunking, ...]:
    """Return one chunk length, or a sequence of lengths, for each dimension."""
    usage = f"chunks needs one positive length, or lengths that add up, for each of {tuple(shape)}"
    try:
        checked = tuple(
            operator.index(c) if np.ndim(c) == 0 else tuple(map(operator.index, c)) for c in chunks
        )
    except TypeError:
        raise ValueError(f"{usage}; it is {chunks!r}") from None
    if len(checked) != len(shape) or not all(
        c > 0 if isinstance(c, int) else min(c, default=-1) >= 0 and sum(c) == size
        for c, size in zip(checked, shape, strict=True)
    ):
        raise ValueError(f"{usage}; it is {chunks!r}")
    return checked


def page_chunks(shape: Sequence[int], itemsize: int, order: str = "C") -> tuple[int, ...]:
    """Return chunks for an array laid out contiguously in a file, where the unit is the page."""
    chunks, held = [], itemsize
    for number, size in enumerate(shape if order == "F" else reversed(shape)):
        target = _TILE_BYTES if held >= _PAGE_BYTES or number == len(shape) - 1 else _PAGE_BYTES
        chunks.append(max(1, min(size, -(-target // held))))
        held *= chunks[-1]
    return tuple(chunks if order == "F" else reversed(chunks))


class Unfolding:
    """Which dimensions of an array make the rows, and which the columns."""

    def __init__(
        self, shape: Sequence[int], row_dims: RowDims, names: Sequence[Hashable] | None = None
    ) -> None:
        self.shape = tuple(int(size) for size in shape)
        if len(shape) < 2:
            raise ValueError(
                f"a matrix needs two or more dimensions, and this array has shape {self.shape}; "
                "reshape it, or choose another variable"
            )
        unnamed = ("row", "column") if len(shape) == 2 else [f"dim_{i}" for i in range(len(shape))]
        named = names is not None and None not in names and len(set(names)) == len(shape)
        self.names = tuple(map(str, names)) if named and names else tuple(unnamed)
        chosen = [0] if row_dims is None else [row_dims] if np.ndim(row_dims) == 0 else row_dims
        assert not isinstance(chosen, int | str)
        self.row_axes = tuple(self._axis(dim) for dim in chosen)
        self.column_axes = tuple(a for a in range(len(shape)) if a not in self.row_axes)
        if not self.row_axes or not self.column_axes or len(set(self.row_axes)) < len(chosen):
            raise ValueError(
                f"row_dims={row_dims!r} must name some of the dimensions {self.names}, each once, "
                "and leave at least one for the columns"
            )
        self.row_shape, self.column_shape = self._split(self.shape)
        checked_shape((math.prod(self.row_shape), math.prod(self.column_shape)))
        self._order = self.row_axes + self.column_axes

    def _axis(self, dim: Any) -> int:
        if dim in self.names:
            return self.names.index(dim)
        if isinstance(dim, int | np.integer) and -len(self.shape) <= dim < len(self.shape):
            return int(dim) % len(self.shape)
        raise ValueError(
            f"row_dims has {dim!r}, which is no dimension of this array; "
            f"give axis numbers below {len(self.shape)}, or names from {self.names}"
        )

    def _split(self, per_axis: Sequence[Any]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return tuple(per_axis[a] for a in self.row_axes), tuple(
            per_axis[a] for a in self.column_axes
        )

    def join(self, for_rows: Sequence[Any], for_columns: Sequence[Any]) -> tuple[Any, ...]:
        """Put one item for each row dimension and each column dimension in the array's order."""
        items = dict(zip(self._order, (*for_rows, *for_columns), strict=True))
        return tuple(items[axis] for axis in range(len(self.shape)))

    def grid(self, chunks: Sequence[Chunking]) -> Grid:
        """Return the matrix's grid, given the array's chunks."""
        row_chunks, column_chunks = self._split(chunks)
        return Grid(
            Partition(self.row_shape, row_chunks), Partition(self.column_shape, column_chunks)
        )

    def region(self, grid: Grid, key: ChunkKey) -> tuple[slice, ...]:
        """Return the part of the array that is one chunk of the matrix."""
        return self.join(grid.rows.slices(key[0]), grid.columns.slices(key[1]))

    def coordinates(self, i: Array, j: Array) -> tuple[Array, ...]:
        """Return the array's indices of entries of the matrix."""
        return self.join(
            np.unravel_index(i, self.row_shape), np.unravel_index(j, self.column_shape)
        )

    def flatten(self, region: Any) -> Any:
        """Return part of the array as a matrix."""
        if self._order == (0, 1):
            return region
        height = math.prod(region.shape[axis] for axis in self.row_axes)
        return region.transpose(self._order).reshape((height, -1))

    def labels(self, coords: Mapping[str, Coordinate]) -> Labels:
        """Return the labels; a coordinate that spans rows and columns belongs to neither."""
        return Labels(
            *(
                AxisLabels(
                    dims,
                    shape,
                    {name: c for name, c in coords.items() if c.dims and set(c.dims) <= set(dims)},
                )
                for dims, shape in zip(
                    self._split(self.names), self._split(self.shape), strict=True
                )
            )
        )
