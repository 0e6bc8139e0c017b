"""Testing a finished matrix on whole rows that are drawn afresh.

The rows are added up in a few groups, with random signs. Each group's residual is an independent
estimate of the error, and the groups together are a sketch S of the error E, in that ``S @ x``
has about the norm of ``E @ x``. That tells the true residual of any later solve, with no reads.

One more group holds the outermost points. If the kernel wraps round where the coordinates do not,
as at the ends of a range of longitudes, the error is there, and in too few rows to be drawn.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.compression import Problem
from lazycur._hierarchical.nested import NestedMatrix, Symmetry
from lazycur._hierarchical.tree import Tree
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


def _group_size(tree: Tree) -> int:
    return int(np.clip(tree.size * _LARGEST_SHARE / GROUPS, 1, _MOST_IN_GROUP))


def holdout_entries(problem: Problem) -> int:
    """Return the entries that `hold_out` reads."""
    tree = problem.tree
    lines = (GROUPS * _group_size(tree) + len(tree.extremes)) * problem.symmetry.directions
    return lines * tree.size if tree.depth else 0


def hold_out(problem: Problem, matrix: NestedMatrix, rng: np.random.Generator) -> Tested:
    """Compare fresh rows with the matrix's; without symmetry, columns as well."""
    tree, everything = problem.tree, np.arange(problem.tree.size)
    if not tree.depth:
        return Tested(np.zeros(0), 0.0, np.zeros((0, tree.size), matrix.dtype))

    def rows(groups: list[Array]) -> Iterator[Array]:
        return problem.read((group, everything) for group in groups)

    def columns(groups: list[Array]) -> Iterator[Array]:
        return (block.T for block in problem.read((everything, group) for group in groups))

    sketch = _sketch(tree, rows, lambda x: matrix.times(x, True), rng)
    sketches = [sketch]
    if problem.symmetry is Symmetry.NONE:  # an error confined to a few rows shows in every column
        sketches.append(_sketch(tree, columns, matrix.times, rng))
    energies = np.array([row_energies(each) for each in sketches]) / len(sketches)
    return Tested(energies[:, :GROUPS].ravel(), float(energies[:, GROUPS].sum()), sketch)


def _sketch(
    tree: Tree,
    read: Callable[[list[Array]], Iterator[Array]],
    combine: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Array:
    """Return combinations of true lines, less the same combinations of the approximation's."""
    strata = _group_size(tree)
    edges = np.arange(strata + 1) * tree.size // strata
    groups = [*rng.integers(edges[:-1], edges[1:], (GROUPS, strata)), tree.extremes]
    weights = [*[np.sqrt(np.diff(edges) / GROUPS)] * GROUPS, 1.0]
    combinations = np.zeros((tree.size, len(groups)))
    for number, (lines, weight) in enumerate(zip(groups, weights, strict=True)):
        combinations[lines, number] = weight * rng.choice([-1, 1], len(lines))
    sketch = np.negative(combine(combinations).T, order="C")
    for number, (lines, values) in enumerate(zip(groups, read(groups), strict=True)):
        sketch[number] += combinations[lines, number] @ values
    return sketch
