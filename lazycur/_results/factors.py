"""Factors as users get them: NumPy arrays when held, dask arrays when on disk or unread."""

from typing import Any

import numpy as np

from lazycur._linalg.tall import Product, Tall, map_blocks, row_blocks
from lazycur._oracle.indices import as_array, checked_index
from lazycur._types import Array, Index

_DASK_BLOCK_ENTRIES = 1 << 22


class Blanked:
    """A tall matrix with some of its rows, given in ascending order, set to one value."""

    def __init__(self, tall: Tall, rows: Array, value: float) -> None:
        self._tall, self._rows, self._value = tall, rows, value
        self.shape, self.dtype = tall.shape, tall.dtype
        self.stored_height = row_blocks(tall)[0].stop

    def __getitem__(self, rows: Index) -> Array:
        block = np.array(self._tall[rows])
        block[among(as_array(rows), self._rows)] = self._value
        return block


def among(positions: Array, ascending: Array) -> Array:
    """Tell which positions are in a sorted set."""
    if not len(ascending):
        return np.zeros(len(positions), bool)
    nearest = np.minimum(np.searchsorted(ascending, positions), len(ascending) - 1)
    return np.asarray(ascending[nearest] == positions)


def blanked(tall: Tall, rows: Array, value: float = np.nan) -> Tall:
    """Return a factor with the missing rows set to ``value``."""
    if not len(rows):
        return tall
    view = Blanked(tall, rows, value)
    return view[slice(0, tall.shape[0])] if isinstance(tall, np.ndarray) else view


class _Sliceable:
    """Gives a tall matrix the indexing that dask expects."""

    ndim = 2

    def __init__(self, tall: Tall) -> None:
        self._tall, self.shape, self.dtype = tall, tall.shape, tall.dtype

    def __getitem__(self, key: tuple[Any, Any]) -> Array:
        block = self._tall[checked_index(key[0], self.shape[0], "row")]
        return np.asarray(block[0 if isinstance(key[0], int | np.integer) else slice(None), key[1]])


def as_dask(tall: Tall, height: int | None = None) -> Any:
    """Return a factor as a dask array, in blocks of about ``height`` whole rows."""
    import dask.array

    natural = row_blocks(tall)[0].stop
    height = height or _DASK_BLOCK_ENTRIES // max(tall.shape[1], 1)
    chunks = (natural * (height // natural) or height, -1)
    meta = np.empty((0, 0), tall.dtype)
    return dask.array.from_array(_Sliceable(tall), chunks, name=False, fancy=False, meta=meta)


def public(tall: Tall, missing_rows: Array) -> Any:
    """Return a factor for a user, with NaN in the rows that are missing throughout."""
    height = getattr(tall, "task_height", None)  # set where each row is dear to compute
    tall = blanked(tall, missing_rows)
    return tall if isinstance(tall, np.ndarray) else as_dask(tall, height)


def times(tall: Tall, x: Array) -> Array:
    """Return ``tall @ x``."""
    if isinstance(tall, Product):
        return times(tall.tall, tall.mix @ x)
    if isinstance(tall, np.ndarray):
        return np.asarray(tall @ x)
    out = np.empty((tall.shape[0], x.shape[1]), np.result_type(tall.dtype, x.dtype))
    for rows, block in map_blocks(lambda rows: (rows, tall[rows] @ x), tall):
        out[rows] = block
    return out


def transposed_times(tall: Tall, x: Array) -> Array:
    """Return ``tall.T @ x``."""
    if isinstance(tall, Product):
        return np.asarray(tall.mix.T @ transposed_times(tall.tall, x))
    if isinstance(tall, np.ndarray):
        return np.asarray(tall.T @ x)
    return np.asarray(sum(map_blocks(lambda rows: tall[rows].T @ x[rows], tall)))
