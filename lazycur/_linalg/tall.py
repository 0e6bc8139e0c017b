"""Tall matrices that are only ever touched a block of rows at a time.

A factor may be a NumPy array, a file, or a recipe. All that is asked of it is its rows.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from lazycur._linalg.buffers import temporary
from lazycur._linalg.dense import energy
from lazycur._linalg.threads import parallel_map
from lazycur._types import Array, DType, Index

R = TypeVar("R")

_BLOCK_ENTRIES = 1 << 17  # a block and its product stay in a core's cache
_MOST_BLOCKS_AS_ONE, _FEWEST_BLOCKS = 8, 64  # the joined blocks still fit in the shared cache


class Tall(Protocol):
    """A matrix that gives its rows on request."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows and columns."""

    @property
    def dtype(self) -> DType:
        """Type of the entries."""

    def __getitem__(self, rows: Any, /) -> Any:
        """Return the rows at a slice or a one-dimensional integer array, as a NumPy array."""


class WritableTall(Tall, Protocol):
    """A tall matrix being filled."""

    def __setitem__(self, rows: Any, values: Any, /) -> None:
        """Write whole rows."""


#: Makes an unfilled matrix of a shape and type: ``numpy.empty``, or a workspace's ``allocate``.
Allocate = Callable[[tuple[int, int], DType], WritableTall]


class Mapped:
    """``function(tall[rows])``, computed on request, for a function that treats rows alike."""

    def __init__(self, tall: Tall, function: Callable[[Array], Array]) -> None:
        self.tall, self.function = tall, function
        empty = function(np.empty((0, tall.shape[1]), tall.dtype))
        self.shape, self.dtype = (tall.shape[0], empty.shape[1]), empty.dtype

    def __getitem__(self, rows: Index) -> Array:
        return self.function(self.tall[rows])


class Computed:
    """``function(rows)``, computed on request, in the blocks that suit the matrix ``like``."""

    def __init__(self, like: Tall, function: Callable[[Index], Array]) -> None:
        self.tall, self.function = like, function
        empty = function(slice(0, 0))
        self.shape, self.dtype = (like.shape[0], empty.shape[1]), empty.dtype

    def __getitem__(self, rows: Index) -> Array:
        return self.function(rows)


class Product:
    """``tall @ mix``, computed on request."""

    def __init__(self, tall: Tall, mix: Array) -> None:
        self.tall, self.mix = tall, mix.astype(tall.dtype, copy=False)
        self.shape, self.dtype = (tall.shape[0], mix.shape[1]), tall.dtype

    def __getitem__(self, rows: Index) -> Array:
        product: Array = self.tall[rows] @ self.mix
        return product


class Picked:
    """``tall[:, columns]``, taken on request."""

    def __init__(self, tall: Tall, columns: Array) -> None:
        self.tall, self.columns = tall, columns
        self.shape, self.dtype = (tall.shape[0], len(columns)), tall.dtype

    def __getitem__(self, rows: Index) -> Array:
        return np.asarray(self.tall[rows].take(self.columns, axis=1))


class SideBySide:
    """``hstack(parts)``, joined on request."""

    def __init__(self, parts: Sequence[Tall]) -> None:
        self.parts = tuple(parts)
        self.shape = (parts[0].shape[0], sum(part.shape[1] for part in parts))
        self.dtype = parts[0].dtype

    def __getitem__(self, rows: Index) -> Array:
        blocks = [part[rows] for part in self.parts]
        if len(blocks) == 1:
            return np.asarray(blocks[0])
        by_column = all(b.strides[0] <= b.strides[1] or b.shape[1] <= 1 for b in blocks)
        out = temporary((len(blocks[0]), self.shape[1]), np.result_type(*blocks), by_column)
        return np.concatenate(blocks, axis=1, out=out)


def conjugated(tall: Tall) -> Tall:
    """Return the complex conjugate, without computing it."""
    return Mapped(tall, np.conj) if tall.dtype.kind == "c" else tall


def conjugate(tall: Tall) -> Tall:
    """Return the complex conjugate."""
    return Mapped(tall, np.conj) if tall.dtype.kind == "c" else tall


def some_columns(tall: Tall, columns: slice) -> Tall:
    """Return a run of columns, without computing them."""
    if len(range(tall.shape[1])[columns]) == tall.shape[1]:
        return tall
    if isinstance(tall, np.ndarray):
        return tall[:, columns]
    if isinstance(tall, Product):
        return Product(tall.tall, tall.mix[:, columns])
    return Picked(tall, np.arange(tall.shape[1])[columns])


def block_height(width: int) -> int:
    """Return the rows in a block: a power of two, so that blocks of any two widths nest."""
    return 1 << max(10, (_BLOCK_ENTRIES // max(width, 8)).bit_length() - 1)


def row_blocks(tall: Tall) -> list[slice]:
    """Cut the rows into blocks, none of which makes a file be read twice."""
    height, step = tall.shape[0], _natural_height(tall)
    return [slice(start, min(start + step, height)) for start in range(0, height, step)]


def _natural_height(tall: Tall) -> int:
    if isinstance(tall, Mapped | Computed | Product | Picked):
        return _natural_height(tall.tall)
    if isinstance(tall, SideBySide):
        stored = [_natural_height(part) for part in tall.parts if not isinstance(part, np.ndarray)]
        return max([_height_in_memory(tall), *stored])
    return int(getattr(tall, "stored_height", 0)) or _height_in_memory(tall)


def _height_in_memory(tall: Tall) -> int:
    """Return taller blocks for a very long matrix, whose many small tasks would keep cores idle."""
    height = block_height(tall.shape[1])
    times = min(_MOST_BLOCKS_AS_ONE, tall.shape[0] // (_FEWEST_BLOCKS * height))
    return height << max(times.bit_length() - 1, 0)


def map_blocks(function: Callable[[slice], R], tall: Tall) -> Iterator[R]:
    """Call ``function`` with each slice of rows, on all cores, and yield the results in order."""
    return parallel_map(function, row_blocks(tall))


def materialise(tall: Tall, allocate: Allocate = np.empty) -> WritableTall:
    """Compute all the rows and store them."""
    stored = allocate((tall.shape[0], tall.shape[1]), tall.dtype)
    if isinstance(stored, np.ndarray):
        for _ in map_blocks(partial(_compute_into, stored, tall), tall):
            pass
    else:  # a file takes one writer
        for rows, block in map_blocks(lambda rows: (rows, tall[rows]), tall):
            stored[rows] = block
    return stored


def materialise_over(old: WritableTall | None, tall: Tall, allocate: Allocate) -> WritableTall:
    """Do the same, overwriting an ``old`` matrix if it has the right shape."""
    if old is None or old.shape != tall.shape:
        return materialise(tall, allocate)
    return materialise(tall, lambda shape, dtype: old)


def store_rows(stored: WritableTall, rows: Index, values: Array) -> None:
    """Write some rows a block at a time, with zeros in any columns that ``values`` lacks."""
    step, padding = block_height(stored.shape[1]), stored.shape[1] - values.shape[1]
    for start in range(0, len(values), step) if stored.shape[1] else ():
        block = values[start : start + step]
        first = rows.start + start if isinstance(rows, slice) else 0
        at = slice(first, first + len(block)) if isinstance(rows, slice) else rows[start:][:step]
        stored[at] = np.pad(block, ((0, 0), (0, padding))) if padding else block


def _compute_into(stored: Array, tall: Tall, rows: slice) -> None:
    if isinstance(tall, Product):  # which saves a copy, and keeps to the layout of ``stored``
        np.matmul(tall.tall[rows], tall.mix, out=stored[rows])
    else:
        stored[rows] = tall[rows]


def inner(a: Tall, b: Tall) -> Array:
    """Return ``a^H b``."""
    total = np.zeros((a.shape[1], b.shape[1]), np.result_type(a.dtype, b.dtype))
    for part in map_blocks(lambda rows: a[rows].conj().T @ b[rows], a):
        total += part
    return total


def per_row(function: Callable[[Array], Any], tall: Tall) -> Array:
    """Return one value for each row, from a function of a block of rows."""
    return np.concatenate(list(map_blocks(lambda rows: function(tall[rows]), tall)))


def total_energy(tall: Tall) -> float:
    """Return the squared Frobenius norm."""
    return sum(map_blocks(lambda rows: energy(tall[rows]), tall), 0.0)
