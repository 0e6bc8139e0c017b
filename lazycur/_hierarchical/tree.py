"""A balanced binary tree of boxes over the points, and which boxes are near each other.

The root is box 1, and the children of box b are 2b and 2b + 1. A *position* is a point's place in
the tree's order, in which every box is a run of consecutive positions.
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


@dataclass(frozen=True)
class Tree:
    """Points, in an order that halves them again and again."""

    order: Array  #: the user's index of the point at each position
    points: Array  #: by position
    depth: int

    @classmethod
    def of_points(cls, points: Array) -> "Tree":
        """Split points at the median of their longest side."""
        size, depth = len(points), depth_for(len(points))
        # Centred and scaled, so that squared distances neither overflow nor vanish.
        points = points - (points.min(axis=0) / 2 + points.max(axis=0) / 2)
        points /= np.abs(points).max() or 1
        if points.shape[1] > _MOST_DIMENSIONS:
            points = _principal_components(points)
        if points.shape[1] == 1:
            order = np.argsort(points[:, 0], kind="stable")
            return cls(order, _on_a_circle(points[order, 0]), depth)
        order = np.arange(size)
        for level in range(depth):
            edges = edges_on(level, size)
            extents = np.maximum.reduceat(points, edges[:-1])
            extents -= np.minimum.reduceat(points, edges[:-1])
            moves = np.concatenate(
                [
                    start + np.argsort(points[start:stop, side], kind="stable")
                    for start, stop, side in zip(edges, edges[1:], extents.argmax(1), strict=False)
                ]
            )
            points, order = points.take(moves, axis=0), order[moves]
        return cls(order, points, depth)

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.order)

    def edges(self, level: int) -> Array:
        """Return the position at which each box of a level begins, and then the size."""
        return edges_on(level, self.size)

    @cached_property
    def leaves(self) -> list[Array]:
        """The positions in each leaf."""
        return np.split(np.arange(self.size), self.edges(self.depth)[1:-1])

    @cached_property
    def lower(self) -> Array:
        """The lower corner of each box."""
        return self._corners(np.minimum)

    @cached_property
    def upper(self) -> Array:
        """The upper corner of each box."""
        return self._corners(np.maximum)

    def _corners(self, extreme: np.ufunc) -> Array:
        levels = [extreme.reduceat(self.points, self.edges(self.depth)[:-1])]
        while len(levels[0]) > 1:
            levels.insert(0, extreme(levels[0][::2], levels[0][1::2]))
        return np.concatenate([levels[0], *levels])  # there is no box 0

    @cached_property
    def diameters(self) -> Array:
        """The diagonal of each box."""
        return np.asarray(np.linalg.norm(self.upper - self.lower, axis=1))

    @cached_property
    def spacings(self) -> Array:
        """The `spacings` of all the points."""
        return spacings(self.points)

    @property
    def extremes(self) -> Array:
        """The outermost positions along the three longest sides."""
        widest = self.points[:, np.argsort(self.lower[1] - self.upper[1])[:3]]
        return np.union1d(widest.argmin(axis=0), widest.argmax(axis=0))

    @property
    def planar(self) -> bool:
        """Whether the points lie on a line or in a plane."""
        if self.points.shape[1] <= 2:
            return True
        variances = np.linalg.eigvalsh(np.cov(self.points.T))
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
