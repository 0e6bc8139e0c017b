"""A balanced binary tree of boxes over the points, and which boxes are near each other.

The root is box 1, and the children of box b are 2b and 2b + 1. A *position* is a point's place in
the tree's order, in which every box is a run of consecutive positions. Where the rows and the
columns have different points, the boxes are common to both, and each side has its own positions.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lazycur._linalg.dense import svd
from lazycur._types import Array

#: Larger leaves store more; smaller ones leave the time to the interpreter and not to BLAS.
LEAF_SIZE = 96
_SEPARATION = 0.3  # the gap between well-separated boxes, over the larger one's diameter
_MOST_NEAR = 48  # boxes; in many dimensions every box touches every other
_SPACING_NEIGHBOUR = 4  # the nearest alone would make a chance pair look like a cluster
_MOST_DIMENSIONS = 8  # in more, a search for neighbours takes quadratic time
_TYPICAL_POINTS = 1024  # enough to find the principal directions
_FLAT = 1e-3  # of the widest extent; less is no dimension


def depth_for(size: int) -> int:
    """Return the levels below the root that bring every leaf down to `LEAF_SIZE`."""
    return ((size - 1) // LEAF_SIZE).bit_length()


def boxes_on(level: int) -> range:
    """Return the boxes of one level, in order."""
    return range(1 << level, 2 << level)


def edges_on(level: int, size: int) -> Array:
    """Return the position at which each box of a level begins, and then the size."""
    return (np.arange((1 << level) + 1) * size) >> level


def spacings(points: Array) -> Array:
    """Return each point's distance to its fourth-nearest neighbour, roughly."""
    # A k-d tree is quadratic in the copies of one point, so it is given the distinct ones.
    keys = points @ np.random.default_rng(0).random(points.shape[1])
    _, first, copy_of, copies = np.unique(keys, True, True, True)
    if len(first) < 2:
        return np.ones(len(points))
    distinct, neighbour = points[first], min(_SPACING_NEIGHBOUR + 1, len(first))
    distances = KDTree(distinct, balanced_tree=False).query(points, [neighbour], eps=1)[0][:, 0]
    return np.asarray(distances / np.sqrt(copies[copy_of]))  # copies share one point's area


def _principal_components(points: Array) -> Array:
    centred = points - points.mean(axis=0)
    typical = centred[:: -(-len(points) // _TYPICAL_POINTS)]
    return np.asarray(centred @ svd(typical)[2][:_MOST_DIMENSIONS].T)


def _on_a_circle(line: Array) -> Array:
    """Bend points from -1 to 1 round, since in a periodic matrix the last is beside the first."""
    angles = np.pi * line * (1 - 1 / len(line))
    return np.column_stack([np.cos(angles), np.sin(angles)])


class Pairs:
    """Ordered pairs of boxes, looked up by the first."""

    def __init__(self, pairs: Array, boxes: int) -> None:
        pairs = pairs[np.lexsort(pairs.T[::-1])]
        self.first, self.second = pairs.T.copy()
        self._starts = np.searchsorted(self.first, np.arange(boxes + 1)).tolist()

    def of(self, box: int) -> Array:
        """Return the partners of a box, ascending."""
        return np.asarray(self.second[self._starts[box] : self._starts[box + 1]])


class Neighbours(NamedTuple):
    """How the boxes of each level lie to each other. No box is paired with itself."""

    near: Pairs
    far: Pairs  #: well separated, though their parents are not


@dataclass(frozen=True, eq=False)
class Side:
    """The points of the rows, or of the columns, in the tree's order."""

    order: Array  #: the user's index of the point at each position
    points: Array  #: by position
    leaf_edges: Array  #: the position at which each leaf begins, and then the size

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.order)

    def edges(self, level: int) -> Array:
        """Return the position at which each box of a level begins, and then the size."""
        return self.leaf_edges[:: (len(self.leaf_edges) - 1) >> level]

    @cached_property
    def leaves(self) -> list[Array]:
        """The positions in each leaf."""
        return np.split(np.arange(self.size), self.leaf_edges[1:-1])

    @cached_property
    def positions(self) -> Array:
        """The position of each of the user's indices."""
        return np.argsort(self.order)

    @cached_property
    def spacings(self) -> Array:
        """The `spacings` of all the points."""
        return spacings(self.points)

    @property
    def extremes(self) -> Array:
        """The outermost positions along the three longest sides."""
        widest = self.points[:, np.argsort(-np.ptp(self.points, axis=0))[:3]]
        return np.union1d(widest.argmin(axis=0), widest.argmax(axis=0))


def _halved(points: Array, depth: int) -> tuple[Array, Array]:
    """Split points at the median of their longest side. Return their order, and them in it."""
    # Centred and scaled, so that squared distances neither overflow nor vanish.
    points = points - (points.min(axis=0) / 2 + points.max(axis=0) / 2)
    points /= np.abs(points).max() or 1
    if points.shape[1] > _MOST_DIMENSIONS:
        points = _principal_components(points)
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0], kind="stable")
        return order, _on_a_circle(points[order, 0])
    order = np.arange(len(points))
    for level in range(depth):
        edges = edges_on(level, len(points))
        extents = np.maximum.reduceat(points, edges[:-1])
        extents -= np.minimum.reduceat(points, edges[:-1])
        moves = np.concatenate(
            [
                start + np.argsort(points[start:stop, side], kind="stable")
                for start, stop, side in zip(edges, edges[1:], extents.argmax(1), strict=False)
            ]
        )
        points, order = points.take(moves, axis=0), order[moves]
    return order, points


@dataclass(frozen=True, eq=False)
class Tree:
    """Boxes that halve the points again and again."""

    rows: Side
    columns: Side  #: the same object as ``rows``, if one set of points serves both

    @classmethod
    def of_points(cls, points: Array, column_points: Array | None = None) -> "Tree":
        """Return the tree of one set of points, or of those of the rows and of the columns."""
        size = len(points)
        if column_points is None:
            depth = depth_for(size)
            side = Side(*_halved(points, depth), edges_on(depth, size))
            return cls(side, side)
        depth = depth_for(max(size, len(column_points)))
        order, ordered = _halved(np.vstack([points, column_points]), depth)
        edges, sides = edges_on(depth, len(order)), []
        for first, belongs in ((0, order < size), (size, order >= size)):
            places = np.flatnonzero(belongs)
            sides.append(Side(order[places] - first, ordered[places], places.searchsorted(edges)))
        return cls(*sides)

    @classmethod
    def undivided(cls, shape: tuple[int, int]) -> "Tree":
        """Return the tree of a dense matrix: one box, in the user's order."""
        rows, columns = (Side(np.arange(n), np.zeros((n, 1)), edges_on(0, n)) for n in shape)
        return cls(rows, rows if rows.size == columns.size else columns)

    def __getitem__(self, axis: int) -> Side:
        return self.columns if axis else self.rows

    @property
    def one_set(self) -> bool:
        """Whether the rows and the columns have the same points, and so the same skeletons."""
        return self.rows is self.columns

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes that have skeletons of their own: 1 for the columns, and 0 for the rows."""
        return (1,) if self.one_set else (0, 1)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return self.rows.size, self.columns.size

    @cached_property
    def depth(self) -> int:
        """The levels below the root."""
        return (len(self.rows.leaf_edges) - 1).bit_length() - 1

    @cached_property
    def lower(self) -> Array:
        """The lower corner of each box."""
        return self._corners(np.minimum)

    @cached_property
    def upper(self) -> Array:
        """The upper corner of each box."""
        return self._corners(np.maximum)

    def _corners(self, extreme: np.ufunc) -> Array:
        points, edges = self._all_points()
        levels = [extreme.reduceat(points, edges[:-1])]
        while len(levels[0]) > 1:
            levels.insert(0, extreme(levels[0][::2], levels[0][1::2]))
        return np.concatenate([levels[0], *levels])  # there is no box 0

    def _all_points(self) -> tuple[Array, Array]:
        """Return the points of both sides, leaf by leaf, and where each leaf begins."""
        rows, columns = self.rows, self.columns
        if self.one_set:
            return rows.points, rows.leaf_edges
        before = np.repeat(rows.leaf_edges[1:], np.diff(columns.leaf_edges))
        points = np.insert(rows.points, before, columns.points, axis=0)
        return points, rows.leaf_edges + columns.leaf_edges

    @cached_property
    def diameters(self) -> Array:
        """The diagonal of each box."""
        return np.asarray(np.linalg.norm(self.upper - self.lower, axis=1))

    @property
    def planar(self) -> bool:
        """Whether the points lie on a line or in a plane."""
        if self.rows.points.shape[1] <= 2:
            return True
        variances = np.linalg.eigvalsh(np.cov(self._all_points()[0].T))
        return bool(variances[-3] <= _FLAT**2 * variances[-1])

    @cached_property
    def neighbours(self) -> Neighbours:
        """Which boxes are near, found by splitting near pairs from the root down."""
        pairs, children = np.array([[1, 1]]), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        near, far = [pairs[:0]], [pairs[:0]]
        for _ in range(self.depth):
            pairs = (2 * pairs[:, None] + children).reshape(-1, 2)
            is_near = self._are_near(*pairs.T)
            far.append(pairs[~is_near])
            pairs = pairs[is_near]
            near.append(pairs[pairs[:, 0] != pairs[:, 1]])
        boxes = 2 << self.depth
        return Neighbours(Pairs(np.concatenate(near), boxes), Pairs(np.concatenate(far), boxes))

    def gaps(self, a: Array | int, b: Array) -> Array:
        """Return the distances between boxes."""
        sides = np.maximum(self.lower[a] - self.upper[b], self.lower[b] - self.upper[a])
        return np.asarray(np.linalg.norm(sides.clip(min=0), axis=1))

    def _are_near(self, a: Array, b: Array) -> Array:
        """Tell which pairs are near. They come in both orders, and get one answer."""
        lower, upper = self.lower, self.upper
        close = self.gaps(a, b) < _SEPARATION * np.maximum(self.diameters[a], self.diameters[b])
        apart = np.linalg.norm((lower[a] + upper[a]) - (lower[b] + upper[b]), axis=1)
        by_distance = np.lexsort((apart, ~close, a))
        place = np.empty(len(a), np.int64)
        place[by_distance] = np.arange(len(a)) - np.searchsorted(a[by_distance], a[by_distance])
        among_nearest = place <= _MOST_NEAR
        among_nearest[np.lexsort((b, a))] |= among_nearest[np.lexsort((a, b))]
        return np.asarray((close & among_nearest) | (a == b))
