"""Which points a hierarchical matrix is built on: those given, a kernel's, or the indices."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lazycur._hierarchical.metric import fitted_metric
from lazycur._hierarchical.survey import Lines
from lazycur._hierarchical.tree import Tree, spacings
from lazycur._oracle.source import Source, unmasked
from lazycur._oracle.sources.function import is_kernel_on_one_set
from lazycur._oracle.sources.points import (
    coordinates,
    coordinates_of_both,
    kernel_points,
    kernel_under,
)
from lazycur._types import Array

_PAIRED = 3  # spacings: a column so near its row is mostly in the same leaf
_MOSTLY = 0.9  # of the points; a few may have close neighbours by chance


class Geometry(NamedTuple):
    """Coordinates, one point in each row."""

    rows: Array
    columns: Array | None  #: None where each column lies with its row
    known: bool = True  #: False where they are only the order of the indices

    def tree_for(self, lines: Lines) -> Tree:
        """Return the tree of the points, in the metric that some rows of the matrix show."""
        sides = [side for side in (self.rows, self.columns) if side is not None]
        centre = sides[0].min(axis=0) / 2 + sides[0].max(axis=0) / 2
        sides = [side - centre for side in sides]
        metric = fitted_metric(sides[0][lines.indices], sides[-1], lines.rows)
        return Tree.of_points(*(sides if metric is None else [side @ metric for side in sides]))


def geometry_of(
    source: Source, points: ArrayLike | None, column_points: ArrayLike | None, for_solves: bool
) -> Geometry:
    """Return the geometry of a source. Only one set of points gives fast solves."""
    height, width = source.grid.shape
    own = kernel_points(source)
    if points is None and own is None and column_points is None:
        if height == width:
            return Geometry(np.arange(height, dtype=float)[:, None], None, known=False)
        rows, columns = (np.linspace(0, 1, size)[:, None] for size in (height, width))
        return Geometry(rows, columns, known=False)
    if column_points is None and (points is None or _are_equal(points, own)):
        others = kernel_points(source, 1)
        if np.shape(others)[1:] == np.shape(own)[1:]:
            column_points = others
    points = own if points is None else points
    if points is None or (column_points is None and height != width):
        raise ValueError(
            f"give both points= for the {height} rows and column_points= for the {width} columns"
        )
    if column_points is None or column_points is points:
        return Geometry(coordinates(points, height), None)
    rows, columns = coordinates_of_both(points, column_points, (height, width))
    kernel = kernel_under(source)
    # What is added to the diagonal between two sets lies where their points do not show it.
    changed = kernel is not None and kernel.change is not None and not is_kernel_on_one_set(kernel)
    by_index = for_solves or source.psd or source.symmetric or changed
    if height == width and (by_index or _are_paired(rows, columns)):
        return Geometry(rows, None)
    return Geometry(rows, columns)


def _are_equal(points: ArrayLike, own: Any) -> bool:
    return isinstance(own, np.ndarray) and np.array_equal(unmasked(points), own)


def _are_paired(rows: Array, columns: Array) -> bool:
    """Tell whether each column's point is beside its row's, as collocation points are."""
    if np.array_equal(rows, columns):
        return True
    unit = max(np.abs(rows).max(), np.abs(columns).max())
    apart = np.linalg.norm(rows / unit - columns / unit, axis=1)
    return bool((apart <= _PAIRED * spacings(rows / unit)).mean() > _MOSTLY)
