"""Choosing the rows that stand for everything outside a box.

They take the place of the proxy points of recursive skeletonisation, and need only coordinates.
Each is scaled so that a sum of squares over them estimates the sum over all rows.
"""

from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.tree import Side, Tree, spacings
from lazycur._types import Array

_LEAST_COLUMNS = 24  # a box with fewer draws as if it had so many, or a few rows would decide
_BY_SPACING = 0.75  # the share of draws that fill space; the rest follow the points' weight
_NEAREST, _NEAREST_BY_SPACING = 0.25, 0.35  # the shares of the rows that are taken for certain
_NEAREST_IF_COMPACT = 0.45  # each row near the edge of the support meets columns of its own
_THINNING = 12  # a far box offers this many times fewer rows than one box draws
_REDISTRIBUTIONS = 3
_WHOLE_FAR = 16  # with no near boxes, the closest far ones offer so many times the rows drawn


class Active(NamedTuple):
    """The points of one side that are left on a level, box after box."""

    side: Side
    level: int
    positions: Array
    edges: Array  #: where each box begins among them, and then their number
    weights: Array  #: squared: how many of the original points each stands for

    @classmethod
    def everything(cls, side: Side, level: int, weights: Array) -> "Active":
        """Return all the points, in the boxes of a level."""
        return cls(side, level, np.arange(side.size), side.edges(level), weights)

    @property
    def widths(self) -> Array:
        """The number of points in each box."""
        return np.diff(self.edges)

    def places(self) -> Array:
        """Return where each position of the side is among them, for those that are left."""
        places = np.zeros(self.side.size, np.int64)
        places[self.positions] = np.arange(len(self.positions))
        return places

    def within(self, box: int) -> Array:
        """Return the positions in one box."""
        return self.positions[self.span(box)]

    def span(self, box: int) -> slice:
        """Return where one box is among them."""
        number = box - (1 << self.level)
        return slice(int(self.edges[number]), int(self.edges[number + 1]))


class Sample(NamedTuple):
    """Rows, and what to multiply each by."""

    positions: Array
    scales: Array


def rows_for(columns: Array | int, oversampling: float) -> Array:
    """Return the most rows that are drawn for a box of so many points."""
    return np.ceil(oversampling * np.maximum(columns, _LEAST_COLUMNS)).astype(np.int64)


def _systematic(probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw each item with its probability, evenly along the list."""
    marks = (np.cumsum(probabilities) + rng.random()).astype(np.int64)
    marks[1:] -= marks[:-1].copy()
    return np.flatnonzero(marks)


def _probabilities(scores: Array, count: int) -> Array:
    """Return probabilities that follow the scores, and add up to about ``count``."""
    probabilities = scores * (count / scores.sum())
    for _ in range(_REDISTRIBUTIONS):
        uncertain = probabilities[probabilities < 1]
        spare, drawn = count - (len(scores) - len(uncertain)), uncertain.sum()
        if spare < 1.05 * drawn or not drawn:
            break
        probabilities = np.minimum(probabilities, 1) * (spare / drawn)
    return np.asarray(np.minimum(probabilities, 1))


def _nearest(distance: Array, spacing: Array, wanted: int, share: float) -> Array:
    """Return the rows that are so near that none can stand for another.

    Distance counts both as it is and in units of a row's own spacing. By the first alone, a dense
    cluster beside the box would crowd out the few neighbours of the box's outlying points.
    """
    first, both = int(share * wanted), int((share + _NEAREST_BY_SPACING) * wanted)
    remoteness = distance / spacing
    remoteness[np.argpartition(distance, first)[:first]] = -1
    return np.asarray(np.argpartition(remoteness, both)[:both])


def _runs(starts: Array, stops: Array) -> Array:
    """Return the integers of several ranges, one range after another."""
    lengths = stops - starts
    ends = lengths.cumsum()
    return np.asarray((stops - ends).repeat(lengths) + np.arange(ends[-1] if len(ends) else 0))


class Sampler:
    """Draws rows for the boxes of one level.

    So that a draw takes a time independent of the matrix's size, it is made from a pool: all the
    points of near boxes, and a few of each far box, which stand for the rest of it.
    """

    def __init__(
        self, tree: Tree, active: Active, widest: int, oversampling: float, rng: np.random.Generator
    ) -> None:
        """Draw among the ``active`` points, for boxes of at most ``widest`` columns."""
        self._tree, self._level = tree, active.level
        self._oversampling, self._rng = oversampling, rng
        count = len(active.positions)
        points = active.side.points[active.positions]
        spacing = active.side.spacings if count == active.side.size else spacings(points)
        spacing = np.maximum(spacing, np.finfo(float).eps)
        offered = rows_for(widest, oversampling) / _THINNING

        # Where each box is in the pool: whole, and thinned.
        whole, thinned = [np.zeros((1, 2), np.int64)], [np.zeros((1, 2), np.int64)]
        members, multiplicities, filled = [np.arange(count)], [np.ones(count)], count
        for level in range(active.level + 1):
            edges = active.edges[:: 1 << (active.level - level)]
            box = np.repeat(np.arange(1 << level), np.diff(edges))
            shares = sum(v / np.bincount(box, v)[box] for v in (spacing**2, active.weights)) / 2
            probabilities = np.minimum(offered * shares, 1)
            kept = _systematic(probabilities, rng)
            places = filled + np.searchsorted(kept, edges)
            whole.append(np.column_stack([edges[:-1], edges[1:]]))
            thinned.append(np.column_stack([places[:-1], places[1:]]))
            members.append(kept)
            multiplicities.append(1 / probabilities[kept])
            filled += len(kept)
        self._whole, self._thinned = np.concatenate(whole), np.concatenate(thinned)
        pool, multiplicity = np.concatenate(members), np.concatenate(multiplicities)
        self._positions, self._coordinates = active.positions[pool], points[pool].T.copy()
        self._spacing, self._area = spacing[pool], multiplicity * spacing[pool] ** 2
        self._mass = multiplicity * active.weights[pool]

    def _candidates(self, box: int, far_only: bool, wanted: int) -> Array:
        near, far = self._tree.neighbours
        others = np.concatenate([far.of(box >> up) for up in range(self._level + 1)])
        if far_only:
            others = others[np.argsort(self._tree.gaps(box, others))]
            sizes = np.diff(self._whole[others])[:, 0]
            closest, others = np.split(others, [(sizes.cumsum() <= _WHOLE_FAR * wanted).sum()])
        else:
            closest = near.of(box)
        for spans in (self._thinned, self._whole):
            starts, stops = np.concatenate([self._whole[closest], spans[others]]).T
            if (stops - starts).sum() >= wanted:
                break
        return _runs(starts, stops)

    def draw(self, box: int, columns: int, far_only: bool, compact: bool) -> Sample:
        """Draw rows from outside a box, or only from the boxes that are well separated from it."""
        if not columns:
            return Sample(self._positions[:0], self._mass[:0])
        wanted = int(rows_for(columns, self._oversampling))
        pool = self._candidates(box, far_only, wanted)
        mass = self._mass[pool]
        if len(pool) <= wanted:
            return Sample(self._positions[pool], np.sqrt(mass))
        distance = self._distances(box, pool)
        by_spacing = self._area[pool] / (distance + self._spacing[pool]) ** 2
        by_weight = mass / (distance + self._tree.diameters[box] + np.finfo(float).eps) ** 2
        share = _NEAREST_IF_COMPACT if compact else _NEAREST
        nearest = _nearest(distance, self._spacing[pool], wanted, share)
        by_spacing[nearest] = by_weight[nearest] = 0
        scores = by_spacing * (_BY_SPACING / by_spacing.sum())
        scores += by_weight * ((1 - _BY_SPACING) / by_weight.sum())
        probabilities = _probabilities(scores, wanted - len(nearest) - 1)
        probabilities[nearest] = 1
        drawn = _systematic(probabilities, self._rng)
        return Sample(self._positions[pool[drawn]], np.sqrt(mass[drawn] / probabilities[drawn]))

    def _distances(self, box: int, pool: Array) -> Array:
        points = self._coordinates.take(pool, axis=1)
        lower, upper = self._tree.lower[box, :, None], self._tree.upper[box, :, None]
        points -= np.minimum(np.maximum(points, lower), upper)
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", points, points)))
