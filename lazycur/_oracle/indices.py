"""Indices: checking those that users give, and handling slices and arrays alike."""

import numpy as np

from lazycur._types import Array, Index, IndexLike


def length(index: Index) -> int:
    """Count the positions."""
    return int(index.stop - index.start) if isinstance(index, slice) else len(index)


def as_array(index: Index) -> Array:
    """Return the positions as an integer array."""
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def compact(positions: Array) -> Index:
    """Return a slice where the positions are consecutive, since slices copy nothing."""
    count = len(positions)
    if count and positions[-1] - positions[0] == count - 1 and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def distinct_positions(index: Index) -> tuple[Index, Index]:
    """Return the distinct positions, ascending, and where among them each of ``index`` is."""
    if isinstance(index, slice):
        return index, slice(None)
    if len(index) and (np.diff(index) > 0).all():  # sorting would cost far more than this look
        return compact(index), slice(None)
    positions, order = np.unique(index, return_inverse=True)
    return compact(positions), compact(order)


def take(index: Index, positions: Index) -> Index:
    """Return ``index[positions]``."""
    if not isinstance(index, slice):
        return index[positions]
    if isinstance(positions, slice):
        return slice(index.start + positions.start, index.start + positions.stop)
    return np.asarray(index.start + positions)


def outer(rows: Index, columns: Index) -> tuple[Index, Index]:
    """Return the NumPy key that selects ``rows`` crossed with ``columns``."""
    if isinstance(rows, slice) or isinstance(columns, slice):
        return rows, columns
    return rows[:, None], columns


def checked_positions(positions: IndexLike, size: int, axis: str) -> Array:
    """Return a new array of non-negative positions, of any shape."""
    given = np.asarray(positions)
    if given.size and given.dtype.kind not in "iu":
        raise IndexError(f"{axis} indices must be integers, not {given.dtype}")
    if given.size:
        for extreme in (int(given.min()), int(given.max())):
            if not -size <= extreme < size:
                raise IndexError(f"{axis} index {extreme} is out of range for {size} {axis}s")
    checked = given.astype(np.int64)
    return np.where(checked < 0, checked + size, checked)


def checked_index(index: IndexLike, size: int, axis: str) -> Index:
    """Return non-negative positions along one axis, in the order given and with any repeats."""
    if isinstance(index, slice):
        start, stop, step = index.indices(size)
        return slice(start, max(start, stop)) if step == 1 else np.arange(start, stop, step)
    given = np.atleast_1d(np.asarray(index))
    if given.ndim != 1:
        raise IndexError(f"{axis} indices must be one-dimensional, not of shape {given.shape}")
    if given.dtype == bool:
        if len(given) != size:
            raise IndexError(f"a mask of {axis}s needs {size} values, not {len(given)}")
        return np.flatnonzero(given)
    return checked_positions(given, size, axis)
