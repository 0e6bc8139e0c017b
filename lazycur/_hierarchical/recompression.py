"""Making a form that can be factored from one that cannot, with no reads of the source.

The two forms are compared by their products with random vectors, which miss no entry.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.balance import Balance
from lazycur._hierarchical.bases import Bases
from lazycur._hierarchical.blocks import Blocks
from lazycur._hierarchical.compression import compress
from lazycur._hierarchical.holdout import GROUPS
from lazycur._hierarchical.nested import NestedMatrix
from lazycur._hierarchical.problem import OVERSAMPLING, Problem, Settings
from lazycur._hierarchical.tree import Tree
from lazycur._linalg.dense import norm, row_energies
from lazycur._linalg.sampling import largest
from lazycur._oracle.limits import process_memory
from lazycur._types import Array

ROUNDING = 4 * float(np.finfo(float).eps)  # of an entry that is computed from the bases
_ATTEMPTS = 3
_SLACK = 2  # over the allowed error, for a box fits its sample better than the other rows
_LARGEST_COEFFICIENT = 128  # factoring loses the digits of its square
_GROWTH = 16  # of rounding errors, through all the levels


class Recompressed(NamedTuple):
    """An HSS form, and its Frobenius distance from the matrix that it was made of."""

    matrix: NestedMatrix
    error: float


def recompressed(
    tree: Tree, matrix: NestedMatrix, balance: Balance | None, allowed: float
) -> Recompressed:
    """Return a matrix, in any balance, as an HSS form with about the ``allowed`` error."""
    if balance and matrix.is_hss and (scaled := _in_balance(tree, matrix, balance)):
        return Recompressed(scaled, 0.0)
    rng, size, blocks = np.random.default_rng(0), tree.rows.size, Blocks(matrix)
    scales = balance or Balance(np.ones(size), np.ones(size))

    def read(requests: Iterable[tuple[Array, Array]]) -> Iterator[Array]:
        return (scales.applied(blocks.read(i, j), i, j) for i, j in requests)

    diagonal = balance.leaves(tree.rows, matrix.diagonal) if balance else matrix.diagonal
    problem = Problem(read, tree, matrix.symmetry, diagonal, ROUNDING)
    settings = Settings(allowed, memory=process_memory() / 3)
    probes = rng.standard_normal((size, GROUPS)) / np.sqrt(GROUPS)
    by_row = scales.rows[:, None] * matrix.times(scales.columns[:, None] * probes)
    by_column = scales.columns[:, None] * matrix.times(scales.rows[:, None] * probes, True)
    enough = max(_SLACK * allowed, _GROWTH * ROUNDING * norm(by_row))
    for attempt in itertools.count(1):
        found = compress(problem, settings, rng).matrix
        errors = found.times(probes) - by_row, found.times(probes, True) - by_column
        if norm(errors[0]) <= enough or attempt == _ATTEMPTS:
            break
        problem = problem.stressing(*(largest(row_energies(each), GROUPS) for each in errors))
        settings = replace(settings, oversampling=settings.oversampling + OVERSAMPLING)
    return Recompressed(found, norm(errors[0]))


def _in_balance(tree: Tree, matrix: NestedMatrix, balance: Balance) -> NestedMatrix | None:
    """Scale an HSS form, unless a point of large size is in the skeleton of smaller ones.

    Any separate bases of the rows and the columns differ by the balance alone, and become one.
    """
    bases, skeletons = {}, dict(enumerate(tree.rows.leaves, 2 * matrix.leaves))
    for box in range(2 * matrix.leaves - 1, 1, -1):
        basis = matrix.columns.of[box]
        points = np.concatenate([skeletons[source] for source in matrix.columns.sources(box)])
        skeletons[box] = points[basis.skeleton]
        ratios = balance.columns[points[basis.rest]] / balance.columns[skeletons[box], None]
        bases[box] = basis._replace(coefficients=basis.coefficients * ratios)
        if np.abs(bases[box].coefficients).max(initial=0) > _LARGEST_COEFFICIENT:
            return None
    couplings = [
        each._replace(
            values=balance.applied(
                each.values, skeletons[each.segment], skeletons[each.segment ^ 1]
            )
        )
        for each in matrix.couplings
    ]
    shared, diagonal = (
        Bases(tree.rows.leaf_edges, bases),
        balance.leaves(tree.rows, matrix.diagonal),
    )
    return NestedMatrix(matrix.symmetry, diagonal, shared, shared, couplings)
