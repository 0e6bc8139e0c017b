"""Testing a finished matrix on entries that are drawn afresh.

Whole rows are added up in a few groups, with random signs. Each group's residual is an independent
estimate of the error, and the groups together are a sketch S of the error E, in that ``S @ x``
has about the norm of ``E @ x``. That tells the true residual of any later solve, with no reads.

An error in a few rows would escape those. So a *scan* tests every row on a few columns, which
differ between neighbouring rows. The rows that fare worst are read whole, as one more group. It
also holds the outermost points: if the kernel wraps round where the coordinates do not, as at the
ends of a range of longitudes, the error is there. And it holds the rows most out of scale.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.nested import NestedMatrix
from lazycur._hierarchical.problem import Problem
from lazycur._hierarchical.tree import Side
from lazycur._linalg.dense import row_energies, squared
from lazycur._linalg.sampling import largest
from lazycur._types import Array

GROUPS = 8
_MOST_IN_GROUP = 8
_LARGEST_SHARE = 1 / 32  # of the rows, for a small matrix
_SCANS = 2  # each takes a product with `GROUPS` vectors
_SCANNED_SHARE = 0.75  # the columns that the scan tests a row on, over the rows in the groups


class Tested(NamedTuple):
    """The error of a matrix."""

    parts: Array  #: independent, and their sum estimates the squared Frobenius error
    certain: float  #: the squared error in the worst and the outermost lines
    sketch: Array  #: with any ``row_scales``, a second one follows, of the error times those
    worst: tuple[Array, Array]  #: the positions of the rows, and of the columns, that fared worst


def _group_size(side: Side) -> int:
    return int(np.clip(side.size * _LARGEST_SHARE / GROUPS, 1, _MOST_IN_GROUP))


def _scanned(side: Side) -> int:
    return min(int(_SCANNED_SHARE * GROUPS * _group_size(side)), side.size)


def _tested_axes(problem: Problem) -> range:
    """Return 0 for rows, and without symmetry 1: an error in a few rows shows in every column."""
    return range(problem.symmetry.directions)


def holdout_entries(problem: Problem) -> int:
    """Return the most entries that `hold_out` reads."""
    entries = 0
    for axis in _tested_axes(problem) if problem.tree.depth else ():
        side, other = problem.tree[axis], problem.tree[1 - axis]
        lines = (GROUPS + 1 + 2 * bool(problem.weights)) * _group_size(side) + len(side.extremes)
        entries += lines * other.size + _scanned(other) * side.size
    return entries


def hold_out(
    problem: Problem,
    matrix: NestedMatrix,
    row_scales: Array | None,
    throughout: bool,
    rng: np.random.Generator,
) -> Tested:
    """Compare fresh rows with the matrix's; without symmetry, columns as well.

    To test it ``throughout`` is to put every line in every group.
    """
    if not problem.tree.depth:
        none = np.zeros(0, np.int64)
        sketch = np.zeros((0, problem.tree.columns.size), matrix.dtype)
        return Tested(np.zeros(0), 0.0, sketch, (none, none))
    by_row = _Test(problem, matrix, 0, throughout, rng).run(row_scales)
    if len(_tested_axes(problem)) == 1:
        return by_row
    by_column = _Test(problem, matrix, 1, throughout, rng).run(None)
    parts = np.append(by_row.parts, by_column.parts) / 2
    rows, columns = (np.union1d(by_row.worst[axis], by_column.worst[1 - axis]) for axis in (0, 1))
    return Tested(parts, (by_row.certain + by_column.certain) / 2, by_row.sketch, (rows, columns))


@dataclass(frozen=True)
class _Test:
    """The test of the rows, or for axis 1 of those of the transpose."""

    problem: Problem
    matrix: NestedMatrix
    axis: int
    throughout: bool
    rng: np.random.Generator

    def run(self, scales: Array | None) -> Tested:
        side = self.problem.tree[self.axis]
        scanned, count = self._scan(), _group_size(side)
        worst = largest(scanned, count)
        certain = np.union1d(worst, side.extremes)
        if scales is not None:
            certain = np.union1d(
                certain, np.append(largest(scales, count), largest(-scales, count))
            )
        sketch = self._sketch(certain, scales)
        energies, across = row_energies(sketch), row_energies(sketch[: GROUPS + 1].T)
        by_scan = np.bincount(np.arange(side.size) % GROUPS, scanned, GROUPS)
        parts = np.append(energies[:GROUPS], by_scan) / 2
        return Tested(parts, energies[GROUPS], sketch, (worst, largest(across, count)))

    def _scan(self) -> Array:
        """Return an estimate of each line's squared error, from a few of its entries."""
        side, other = self.problem.tree[self.axis], self.problem.tree[1 - self.axis]
        errors, classes = np.zeros(side.size), _SCANS * GROUPS
        for first in range(0, classes, GROUPS):
            crossed, combinations = self._combinations(other.size, _scanned(other))
            claimed = self.matrix.times(combinations, transposed=bool(self.axis))
            lines = [np.arange(first + number, side.size, classes) for number in range(GROUPS)]
            blocks = self.problem.lines(self.axis, zip(lines, crossed, strict=True))
            for number, values in enumerate(blocks):
                true = values @ combinations[crossed[number], number]
                errors[lines[number]] = squared(true - claimed[lines[number], number])
        return errors

    def _combinations(self, size: int, count: int) -> tuple[list[Array], Array]:
        """Draw `GROUPS` even spreads of lines. Return them, and signed weights in columns."""
        count = size if self.throughout else count
        edges = np.arange(count + 1) * size // count
        groups = self.rng.integers(edges[:-1], edges[1:], (GROUPS, count))
        weights = np.sqrt(np.diff(edges)) * self.rng.choice([-1, 1], groups.shape)
        combinations = np.zeros((size, GROUPS))
        np.put_along_axis(combinations, groups.T, weights.T, axis=0)
        return list(groups), combinations

    def _sketch(self, certain: Array, scales: Array | None) -> Array:
        """Return combinations of true lines, less the same combinations of the approximation's."""
        side, across = (
            self.problem.tree[self.axis],
            np.arange(self.problem.tree[1 - self.axis].size),
        )
        groups, combinations = self._combinations(side.size, _group_size(side))
        groups.append(certain)
        combinations = np.column_stack([combinations / np.sqrt(GROUPS), np.zeros(side.size)])
        combinations[certain] = 0
        combinations[certain, GROUPS] = self.rng.choice([-1, 1], len(certain))
        if scales is not None:
            combinations = np.hstack([combinations, scales[:, None] * combinations])
        sketch = np.negative(self.matrix.times(combinations, not self.axis).T, order="C")
        blocks = self.problem.lines(self.axis, ((lines, across) for lines in groups))
        for number, values in enumerate(blocks):
            same = slice(number, None, len(groups))
            sketch[same] += combinations[groups[number], same].T @ values
        return sketch
