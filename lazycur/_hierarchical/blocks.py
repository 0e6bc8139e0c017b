"""Entries of a nested matrix, at a cost that follows the block and not the matrix."""

from collections import defaultdict

import numpy as np

from lazycur._hierarchical.bases import Bases
from lazycur._hierarchical.nested import NestedMatrix, Symmetry
from lazycur._types import Array

_TILE = 2048  # rows or columns; their bases are held at every level


class _Lines:
    """Some rows or columns, each written in the skeletons of the boxes that it lies in."""

    def __init__(self, bases: Bases, spans: Array, positions: Array) -> None:
        self._bases, self._spans, self._positions = bases, spans, positions
        self._starts, self._stops = np.searchsorted(positions, spans.T)
        self._coefficients: dict[int, Array] = {}
        self.touched = self._stops > self._starts

    def within(self, segment: int) -> slice:
        return slice(self._starts[segment], self._stops[segment])

    def coefficients(self, segment: int) -> Array:
        """Return a column for each line within a segment, and a row for each of its points."""
        if segment not in self._coefficients:
            self._coefficients[segment] = self._interpolated(segment)
        return self._coefficients[segment]

    def _interpolated(self, segment: int) -> Array:
        bases = self._bases
        if segment >= 2 * bases.leaves:
            offsets = self._positions[self.within(segment)] - self._spans[segment, 0]
            return np.asarray(np.arange(bases.lengths[segment])[:, None] == offsets, float)
        basis, parts, start = bases.of[segment].matrix(), [], 0
        for source in bases.sources(segment):
            stop = start + bases.lengths[source]
            if self.touched[source]:
                parts.append(basis[:, start:stop] @ self.coefficients(source))
            start = stop
        return np.hstack(parts)


class Blocks:
    """Reads blocks of a nested matrix."""

    def __init__(self, matrix: NestedMatrix) -> None:
        self._matrix = matrix
        self._row_spans, self._column_spans = _spans(matrix.rows), _spans(matrix.columns)
        self._partners: dict[int, list[int]] = defaultdict(list)
        for segment in range(2 * matrix.leaves, 3 * matrix.leaves):
            self._partners[segment].append(segment)
        for first, second in matrix.blocks:
            self._partners[second].append(first)
            if matrix.symmetry is not Symmetry.NONE:
                self._partners[first].append(second)

    def read(self, rows: Array, columns: Array) -> Array:
        """Return rows crossed with columns, as positions in any order and with any repeats."""
        block = np.empty((len(rows), len(columns)), self._matrix.dtype)
        for across in _ascending_parts(columns):
            right = _Lines(self._matrix.columns, self._column_spans, columns[across])
            for down in _ascending_parts(rows):
                left = _Lines(self._matrix.rows, self._row_spans, rows[down])
                block[np.ix_(down, across)] = self._tile(left, right, (len(down), len(across)))
        return block

    def _tile(self, left: _Lines, right: _Lines, shape: tuple[int, int]) -> Array:
        matrix = self._matrix
        tile = np.zeros(shape, matrix.dtype)
        for second in right.touched.nonzero()[0].tolist():
            for first in self._partners.get(second, ()):
                if left.touched[first]:
                    rows = matrix.symmetry.mirror(left.coefficients(first))
                    tile[left.within(first), right.within(second)] = (
                        rows @ matrix.between(first, second) @ right.coefficients(second)
                    )
        return tile


def _spans(bases: Bases) -> Array:
    spans = [bases.span(segment) for segment in range(1, 3 * bases.leaves)]
    return np.array([(0, 0), *((span.start, span.stop) for span in spans)])


def _ascending_parts(positions: Array) -> list[Array]:
    order = np.argsort(positions)
    return [order[start : start + _TILE] for start in range(0, len(order), _TILE)]
