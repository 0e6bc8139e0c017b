"""Where the rows and columns of a matrix lie."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lazycur._oracle.source import Source, unmasked
from lazycur._oracle.sources.derived import DerivedSource
from lazycur._oracle.sources.function import KernelSource
from lazycur._oracle.sources.selected import SelectedSource
from lazycur._oracle.sources.transposed import TransposedSource
from lazycur._types import Array


def kernel_points(source: Source, side: int = 0) -> Any:
    """Return the points of a kernel's rows, or for side 1 its columns, through any views of it."""
    if isinstance(source, KernelSource):
        return (source.x, source.y)[side]
    if not isinstance(source, DerivedSource):
        return None
    points = kernel_points(source.base, 1 - side if isinstance(source, TransposedSource) else side)
    if points is not None and isinstance(source, SelectedSource):
        return points[source.chosen(side)]
    return points


def kernel_under(source: Source) -> KernelSource | None:
    """Return the kernel that a source is, or is a view of."""
    while isinstance(source, DerivedSource):
        source = source.base
    return source if isinstance(source, KernelSource) else None


def coordinates_of_both(
    points: ArrayLike, column_points: ArrayLike, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """Return the coordinates of the rows and of the columns, in one system."""
    sides = [np.asarray(unmasked(given)) for given in (points, column_points)]
    rows, columns = (
        coordinates(sides[0], shape[0]),
        coordinates(sides[1], shape[1], "column_points"),
    )
    kinds = {side.dtype.kind if side.dtype.kind in "mMc" else "f" for side in sides}
    if rows.shape[1] != columns.shape[1] or len(kinds) > 1:
        raise ValueError(
            f"points and column_points must be in the same space, and they are {sides[0].dtype} "
            f"of shape {sides[0].shape} and {sides[1].dtype} of shape {sides[1].shape}"
        )
    # Joined, so that times get one origin and one unit.
    joined = np.concatenate([side.reshape(len(side), -1) for side in sides])
    rows, columns = np.split(coordinates(joined, sum(shape)), shape[:1])
    return rows, columns


def coordinates(points: ArrayLike, size: int, name: str = "points") -> Array:
    """Return points as real coordinates, one in each row."""
    values = np.asarray(unmasked(points))
    if values.dtype.kind in "mM" and values.size and not np.isnat(values).any():
        values = (values - values.min()).astype(np.int64)
    if values.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a dense array of coordinates, not of {values.dtype}; "
            f"give {name}= that say which indices are near each other"
        )
    if values.shape[:1] != (size,) or not values.size:
        raise ValueError(f"{name} must have {size} rows, one for each index, not {values.shape}")
    values = values.reshape(size, -1)
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values).all(axis=1)))
        raise ValueError(f"point {at} is {values[at]}; {name} must be finite")
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    return np.hstack(parts).astype(float)
