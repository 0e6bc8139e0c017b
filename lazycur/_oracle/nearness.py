"""Where a kernel's rows and columns are nearest, and so where one that decays is large."""

import math

import numpy as np

from lazycur._linalg.neighbours import Pairs, nearest_pairs
from lazycur._oracle.source import Source
from lazycur._oracle.sources.points import coordinates, kernel_points

#: Bytes for each coordinate, over all its copies, and for each point in the trees and searches.
_PER_COORDINATE, _PER_POINT = 40, 64


def near_entries(source: Source, memory: int) -> Pairs | None:
    """Return a kernel's entries between its nearest points, if those are not just its diagonal.

    Points that are not coordinates in one space have none. If ``memory`` cannot hold the search of
    all the points, an even share of them is searched.
    """
    if source.symmetric or source.psd or not source.grid.by_entry:
        return None
    x, y = (kernel_points(source, side) for side in (0, 1))
    if not (isinstance(x, np.ndarray) and isinstance(y, np.ndarray)):
        return None
    if (len(x), len(y)) != source.grid.shape:
        return None
    needed = (x.size + y.size) * _PER_COORDINATE + (len(x) + len(y)) * _PER_POINT
    step = math.ceil(needed / memory)
    x, y = x[::step], y[::step]
    try:
        points = coordinates(np.concatenate([x, y]), len(x) + len(y))
    except (TypeError, ValueError):
        return None
    if np.array_equal(points[: len(x)], points[len(x) :]):
        return None
    rows, columns = nearest_pairs(points, len(x))
    return Pairs(step * rows, step * columns)
