"""Testing a finished matrix on whole rows that are drawn afresh.

The rows are added up in a few groups, with random signs. Each group's residual is an independent
estimate of the error, and the groups together are a sketch S of the error E, in that ``S @ x``
has about the norm of ``E @ x``. That tells the true residual of any later solve, with no reads.

One more group holds the outermost points. If the kernel wraps round where the coordinates do not,
as at the ends of a range of longitudes, the error is there, and in too few rows to be drawn.
"""

from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.nested import NestedMatrix
from lazycur._hierarchical.problem import Problem
from lazycur._hierarchical.tree import Side
from lazycur._linalg.dense import row_energies
from lazycur._types import Array

GROUPS = 8
_MOST_IN_GROUP = 12
_LARGEST_SHARE = 1 / 24  # of the rows, for a small matrix


class Tested(NamedTuple):
    """The error of a matrix."""

    parts: Array  #: independent, and their sum estimates the squared Frobenius error
    outermost: float  #: the squared error in the lines of the outermost points
    sketch: Array


def _group_size(side: Side) -> int:
    return int(np.clip(side.size * _LARGEST_SHARE / GROUPS, 1, _MOST_IN_GROUP))


def _tested_axes(problem: Problem) -> range:
    """Return 0 for rows, and without symmetry 1: an error in a few rows shows in every column."""
    return range(problem.symmetry.directions)


def holdout_entries(problem: Problem) -> int:
    """Return the entries that `hold_out` reads."""
    tree = problem.tree
    return sum(
        (GROUPS * _group_size(tree[axis]) + len(tree[axis].extremes)) * tree[1 - axis].size
        for axis in _tested_axes(problem)
        if tree.depth
    )


def hold_out(problem: Problem, matrix: NestedMatrix, rng: np.random.Generator) -> Tested:
    """Compare fresh rows with the matrix's; without symmetry, columns as well."""
    if not problem.tree.depth:
        return Tested(np.zeros(0), 0.0, np.zeros((0, problem.tree.columns.size), matrix.dtype))
    sketches = [_sketch(problem, matrix, axis, rng) for axis in _tested_axes(problem)]
    energies = np.array([row_energies(each) for each in sketches]) / len(sketches)
    return Tested(energies[:, :GROUPS].ravel(), float(energies[:, GROUPS].sum()), sketches[0])


def _sketch(problem: Problem, matrix: NestedMatrix, axis: int, rng: np.random.Generator) -> Array:
    """Return combinations of true lines, less the same combinations of the approximation's."""
    side, across = problem.tree[axis], np.arange(problem.tree[1 - axis].size)
    strata = _group_size(side)
    edges = np.arange(strata + 1) * side.size // strata
    groups = [*rng.integers(edges[:-1], edges[1:], (GROUPS, strata)), side.extremes]
    weights = [*[np.sqrt(np.diff(edges) / GROUPS)] * GROUPS, 1.0]
    combinations = np.zeros((side.size, len(groups)))
    for number, (lines, weight) in enumerate(zip(groups, weights, strict=True)):
        combinations[lines, number] = weight * rng.choice([-1, 1], len(lines))
    sketch = np.negative(matrix.times(combinations, transposed=not axis).T, order="C")
    for number, values in enumerate(problem.lines(axis, ((lines, across) for lines in groups))):
        sketch[number] += combinations[groups[number], number] @ values
    return sketch
