"""Testing a finished matrix on entries that are drawn afresh.

Whole rows are added up in a few groups, with random signs. Each group's residual is an independent
estimate of the error, and the groups together are a sketch S of the error E, in that ``S @ x``
has about the norm of ``E @ x``. That tells the true residual of any later solve, with no reads.

An error in a few rows would escape those. So a *scan* tests every row on a few columns, which
differ between neighbouring rows. The rows that fare worst are read whole, as one more group. It
also holds the outermost points: if the kernel wraps round where the coordinates do not, as at the
ends of a range of longitudes, the error is there. And it holds the rows most out of scale.
"""

from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.nested import NestedMatrix
from lazycur._hierarchical.problem import Problem
from lazycur._hierarchical.tree import Side
from lazycur._linalg.dense import row_energies, squared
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
        lines = (GROUPS + 1 + bool(problem.weights)) * _group_size(side) + len(side.extremes)
        entries += lines * other.size + _scanned(other) * side.size
    return entries


def hold_out(
    problem: Problem, matrix: NestedMatrix, row_scales: Array | None, rng: np.random.Generator
) -> Tested:
    """Compare fresh rows with the matrix's; without symmetry, columns as well."""
    if not problem.tree.depth:
        none = np.zeros(0, np.int64)
        sketch = np.zeros((0, problem.tree.columns.size), matrix.dtype)
        return Tested(np.zeros(0), 0.0, sketch, (none, none))
    tests = [
        _test(problem, matrix, axis, None if axis else row_scales, rng)
        for axis in _tested_axes(problem)
    ]
    if len(tests) == 1:
        return tests[0]
    parts = np.append(tests[0].parts, tests[1].parts) / 2
    certain = (tests[0].certain + tests[1].certain) / 2
    rows, columns = (np.union1d(tests[0].worst[axis], tests[1].worst[1 - axis]) for axis in (0, 1))
    return Tested(parts, certain, tests[0].sketch, (rows, columns))


def _test(
    problem: Problem,
    matrix: NestedMatrix,
    axis: int,
    scales: Array | None,
    rng: np.random.Generator,
) -> Tested:
    """Test the rows, or for axis 1 those of the transpose."""
    side, count = problem.tree[axis], _group_size(problem.tree[axis])
    scanned = _scan(problem, matrix, axis, rng)
    worst = largest(scanned, count)
    certain = np.union1d(worst, side.extremes)
    if scales is not None:
        certain = np.union1d(certain, largest(np.abs(np.log(scales)), count))
    sketch = _sketch(problem, matrix, axis, certain, scales, rng)
    energies, across = row_energies(sketch), row_energies(sketch[: GROUPS + 1].T)
    by_scan = np.bincount(np.arange(side.size) % GROUPS, scanned, GROUPS)
    parts = np.append(energies[:GROUPS], by_scan) / 2
    return Tested(parts, energies[GROUPS], sketch, (worst, largest(across, count)))


def largest(values: Array, count: int) -> Array:
    """Return where the largest values are."""
    return np.argsort(values)[-count:]


def _scan(problem: Problem, matrix: NestedMatrix, axis: int, rng: np.random.Generator) -> Array:
    """Return an estimate of each line's squared error, from a few of its entries."""
    side, other = problem.tree[axis], problem.tree[1 - axis]
    errors, classes = np.zeros(side.size), _SCANS * GROUPS
    for first in range(0, classes, GROUPS):
        crossed, combinations = _combinations(other.size, _scanned(other), rng)
        claimed = matrix.times(combinations, transposed=bool(axis))
        lines = [np.arange(first + number, side.size, classes) for number in range(GROUPS)]
        for number, values in enumerate(problem.lines(axis, zip(lines, crossed, strict=True))):
            true = values @ combinations[crossed[number], number]
            errors[lines[number]] = squared(true - claimed[lines[number], number])
    return errors


def _combinations(size: int, count: int, rng: np.random.Generator) -> tuple[list[Array], Array]:
    """Draw `GROUPS` sets of lines, evenly spread. Return them, and signed weights in columns."""
    edges = np.arange(count + 1) * size // count
    groups = rng.integers(edges[:-1], edges[1:], (GROUPS, count))
    weights = np.sqrt(np.diff(edges)) * rng.choice([-1, 1], groups.shape)
    combinations = np.zeros((size, GROUPS))
    np.put_along_axis(combinations, groups.T, weights.T, axis=0)
    return list(groups), combinations


def _sketch(
    problem: Problem,
    matrix: NestedMatrix,
    axis: int,
    certain: Array,
    scales: Array | None,
    rng: np.random.Generator,
) -> Array:
    """Return combinations of true lines, less the same combinations of the approximation's."""
    side, across = problem.tree[axis], np.arange(problem.tree[1 - axis].size)
    groups, combinations = _combinations(side.size, _group_size(side), rng)
    groups.append(certain)
    combinations = np.column_stack([combinations / np.sqrt(GROUPS), np.zeros(side.size)])
    combinations[certain] = 0
    combinations[certain, GROUPS] = rng.choice([-1, 1], len(certain))
    if scales is not None:
        combinations = np.hstack([combinations, scales[:, None] * combinations])
    sketch = np.negative(matrix.times(combinations, transposed=not axis).T, order="C")
    for number, values in enumerate(problem.lines(axis, ((lines, across) for lines in groups))):
        same = slice(number, None, len(groups))
        sketch[same] += combinations[groups[number], same].T @ values
    return sketch
