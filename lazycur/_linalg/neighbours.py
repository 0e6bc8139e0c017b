"""The nearest pairs between two sets of points, found by k-d trees."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lazycur._linalg.dense import row_energies
from lazycur._linalg.sampling import largest
from lazycur._types import Array

_MOST_POINTS = 1 << 12  # of each set; a test draws only some hundreds of pairs
_SEPARATION = 0.5  # the gap between two sets that are far apart, over the longest side of either
_FACING = 1 << 10  # points of each that are then searched
_NEIGHBOURS = 16  # of each point, so that some are left once its nearest have been read
_MOST_AXES = 8  # with more, a search of a tree visits most of it
_LEAF = 32  # points; comparing so many costs less than descending further
_SLACK = 1  # a neighbour may be twice as far as the true one, which spares most of the search
_SAMPLE = 1 << 10  # points, enough to show the principal axes or a quantile of the distances
#: Relative and absolute. A tree cannot split equal points, and would compare each with all.
_JITTER, _LEAST_JITTER = 1e-9, 1e-100


class Pairs(NamedTuple):
    """Positions in two sets of points, the nearest pair first."""

    rows: Array
    columns: Array

    @property
    def T(self) -> "Pairs":
        """The same pairs, with the sets swapped."""
        return Pairs(self.columns, self.rows)


def nearest_pairs(points: Array, split: int) -> Pairs:
    """Pair the points before ``split`` and those after it that are nearest the other set.

    Each gets several neighbours. ``points`` has one in each row, and is overwritten.
    """
    facing = _facing(*np.split(points, [split]))
    if facing is None:
        return _searched(points, split)
    rows, columns = facing
    i, j = _searched(points[np.append(rows, split + columns)], len(rows))
    return Pairs(rows[i], columns[j])


def _facing(first: Array, second: Array) -> tuple[Array, Array] | None:
    """Return the points of each set that are nearest the other's box, if the sets are far apart.

    That spares a search of them all, which would take longer than a smooth kernel's CUR.
    """
    if min(len(first), len(second)) <= _FACING:
        return None
    sets = [np.ascontiguousarray(points.T) for points in (first, second)]
    lower, upper = (np.array([end(each, axis=1) for each in sets]) for end in (np.min, np.max))
    unit = (upper - lower).max()
    if not (lower - upper[::-1]).max() > _SEPARATION * unit > 0:
        return None
    found = []
    for each, low, high in zip(sets, lower[::-1], upper[::-1], strict=True):
        steps = (each - each.clip(low[:, None], high[:, None])) / unit
        found.append(np.argpartition(np.einsum("ij,ij->j", steps, steps), _FACING)[:_FACING])
    return found[0], found[1]


def _searched(points: Array, split: int) -> Pairs:
    points -= np.median(_sample(points), axis=0)
    points /= max(points.max(), -points.min()) or 1
    placed = _on_principal_axes(points)
    noise = np.random.default_rng(0).random(placed.shape)
    noise *= _JITTER * np.abs(placed) + _LEAST_JITTER
    # Cells that are cut to fit a curve get long and thin, and a search from inside it visits all.
    tree = partial(KDTree, leafsize=_LEAF, balanced_tree=False, compact_nodes=False)
    first, second = map(tree, np.split(placed + noise, [split]))
    (i, j), (j_back, i_back) = _neighbours(first, second), _neighbours(second, first)
    keys = np.sort(np.append(i * second.n + j, i_back * second.n + j_back))
    i, j = np.divmod(keys[np.diff(keys, prepend=-1) > 0], second.n)
    parts = zip(*(np.array_split(index, 2 * _NEIGHBOURS) for index in (i, split + j)), strict=True)
    distances = np.concatenate([row_energies(points[a] - points[b]) for a, b in parts])
    order = np.argsort(distances, kind="stable")
    return Pairs(i[order], j[order])


def _sample(points: Array) -> Array:
    return points[:: max(1, len(points) // _SAMPLE)]


def _on_principal_axes(points: Array) -> Array:
    if points.shape[1] <= _MOST_AXES:
        return points
    sample = _sample(points)
    sketch = np.random.default_rng(0).standard_normal((2 * _MOST_AXES, len(sample))) @ sample
    basis = np.linalg.qr(sample.T @ (sample @ sketch.T))[0]
    axes = np.linalg.svd(sample @ basis, full_matrices=False)[2][:_MOST_AXES]
    return np.asarray(points @ (basis @ axes.T))


def _neighbours(own: KDTree, other: KDTree) -> tuple[Array, Array]:
    """Return those of some points that are nearest the others, each beside its neighbours."""
    chosen = own.indices  # in the tree's order, successive searches share what is in the cache
    if own.n > _MOST_POINTS:
        points = own.data[chosen]
        sampled = other.query(_sample(points), eps=_SLACK)[0]
        # The bound ends most searches at once.
        bound = (1 + _SLACK) * np.quantile(sampled, _MOST_POINTS / own.n, method="higher")
        distances = other.query(points, eps=_SLACK, distance_upper_bound=bound)[0]
        chosen = chosen[largest(-distances, _MOST_POINTS)]
    count = min(_NEIGHBOURS, other.n)
    found = other.query(own.data[chosen], count, eps=_SLACK)[1]
    return np.repeat(chosen, count).astype(np.int64), np.ravel(found).astype(np.int64)
