"""NumPy's indexing for a matrix that is read on request. Only the entries selected are read."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lazycur._oracle.indices import checked_index, checked_positions
from lazycur._types import Array

#: Reads rows crossed with columns, or else the entries at pairs of them.
Read = Callable[[Any, Any], Array]


def _spelled_out(key: Any, shape: tuple[int, int]) -> list[Any]:
    """Return a key with exactly one slice or array for each axis, among any None and Ellipsis."""
    items: list[Any] = []
    for item in key if isinstance(key, tuple) else (key,):
        if item is None or item is Ellipsis or isinstance(item, slice):
            items.append(item)
        elif (array := np.asarray(item)).dtype != bool or array.ndim == 1:
            items.append(array)
        elif array.shape == shape:
            items.extend(np.nonzero(array))
        else:
            raise IndexError(f"a mask of entries needs the shape {shape}, not {array.shape}")
    ellipses = [at for at, item in enumerate(items) if item is Ellipsis]
    absent = 2 - sum(item is not None and item is not Ellipsis for item in items)
    if absent < 0 or len(ellipses) > 1:
        raise IndexError("too many indices: a matrix takes two, and at most one Ellipsis")
    at = ellipses[0] if ellipses else len(items)
    return [*items[:at], *[slice(None)] * absent, *items[at:]]


def indexed(key: Any, shape: tuple[int, int], block: Read, entries: Read) -> Any:
    """Return ``A[key]``. What is needed is read first, and NumPy then arranges it."""
    items = _spelled_out(key, shape)
    places = [at for at, item in enumerate(items) if item is not None and item is not Ellipsis]
    wanted: list[Any] = []
    given = []
    for at, size, axis in zip(places, shape, ("row", "column"), strict=True):
        if isinstance(item := items[at], slice):
            wanted.append(item)
            items[at] = slice(None)
            continue
        check = checked_index if item.dtype == bool else checked_positions
        given.append(positions := np.asarray(check(item, size, axis)))
        distinct, order = np.unique(positions, return_inverse=True)
        wanted.append(distinct)
        items[at] = order.reshape(positions.shape)
    if len(given) == 2:
        try:
            pairs = np.broadcast(*given)
        except ValueError:
            shapes = " and ".join(str(positions.shape) for positions in given)
            raise IndexError(f"indices of shapes {shapes} do not broadcast; use block") from None
        if pairs.size < np.size(wanted[0]) * np.size(wanted[1]):  # they are scattered
            items[places[0]], items[places[1]] = np.arange(pairs.size).reshape(pairs.shape), 0
            return entries(*given).reshape(-1, 1)[tuple(items)]
    return block(*wanted)[tuple(items)]
