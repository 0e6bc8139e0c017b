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


def coordinates(points: ArrayLike, size: int) -> Array:
    """Return points as real coordinates, one in each row."""
    values = np.asarray(unmasked(points))
    if values.dtype.kind in "mM" and values.size and not np.isnat(values).any():
        values = (values - values.min()).astype(np.int64)
    if values.dtype.kind not in "biufc":
        raise TypeError(
            f"points must be a dense array of coordinates, not of {values.dtype}; "
            "give points= that say which indices are near each other"
        )
    if values.shape[:1] != (size,) or not values.size:
        raise ValueError(f"points must have {size} rows, one for each index, not {values.shape}")
    values = values.reshape(size, -1)
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values).all(axis=1)))
        raise ValueError(f"point {at} is {values[at]}; points must be finite")
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    return np.hstack(parts).astype(float)
