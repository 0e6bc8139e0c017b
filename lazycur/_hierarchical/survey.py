"""What the leaves and a few rows say of a matrix: its symmetry, its norm, its conditioning."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.balance import Balance, balance_of
from lazycur._hierarchical.nested import Symmetry
from lazycur._hierarchical.problem import Problem, Read
from lazycur._hierarchical.tree import Tree, depth_for
from lazycur._linalg.dense import energy, norm, rounding_level
from lazycur._types import Array, DType

_ROWS = 16
#: Rows of a compact kernel are drawn until they hold so many entries, to fit a metric to.
_NONZEROS, _MOST_ROWS = 1024, 128
_LEAVES = 16
_TIGHTEST_LEAVES = 4  # of those; close points make the least eigenvalues
_NOISE = 2  # in units of the last place: what evaluating a kernel leaves in an entry


class Survey(NamedTuple):
    """What is known before compression."""

    problem: Problem
    norm: float  #: Frobenius; it errs low
    least: float  #: the least singular value of some leaves, or 0 if those are singular
    definite: bool  #: whether those leaves are positive definite
    balance: Balance | None  #: with one, the figures above are those of the balanced matrix


class Lines(NamedTuple):
    """A few whole rows, read before there is a tree, and so in the user's order."""

    indices: Array
    rows: Array
    columns: Array | None  #: those of the same indices, transposed, if they may mirror the rows


def survey_entries(shape: tuple[int, int], with_columns: bool) -> int:
    """Return about the entries that `drawn_lines` and `survey` read."""
    height, width = shape
    lines = min(_ROWS, height) * (width + with_columns * height)
    return lines + (height * width >> depth_for(max(shape)))


def drawn_lines(
    read: Read, shape: tuple[int, int], with_columns: bool, most: float, rng: np.random.Generator
) -> Lines:
    """Read some rows at random; more if they are nearly empty, but not over ``most`` entries."""
    (height, width), first = shape, min(_ROWS, shape[0])
    indices = rng.choice(height, min(_MOST_ROWS, height), replace=False)
    (rows,) = read([(indices[:first], np.arange(width))])
    wanted = first * _NONZEROS / max(int(np.count_nonzero(rows)), 1)
    affordable = min(height / _ROWS, most / (width + with_columns * height))
    indices = indices[: max(first, int(min(wanted, affordable)))]
    requests = [(indices[first:], np.arange(width)), (np.arange(height), indices)]
    more, *columns = read(requests[: 1 + with_columns])
    rows = np.vstack([rows, more]) if len(more) else rows
    return Lines(indices, rows, columns[0].T if columns else None)


def survey(
    read: Read, tree: Tree, lines: Lines, dtype: DType, psd: bool, for_solves: bool
) -> Survey:
    """Read the leaves. ``read`` takes the user's indices, and ``dtype`` is the source's."""

    def by_position(requests: Iterable[tuple[Array, Array]]) -> Iterator[Array]:
        return read((tree.rows.order[i], tree.columns.order[j]) for i, j in requests)

    rounding, noise = rounding_level(dtype), _NOISE * float(np.finfo(dtype).eps)
    diagonal = list(by_position(zip(tree.rows.leaves, tree.columns.leaves, strict=True)))
    symmetry = _symmetry(diagonal, lines, rounding, psd) if tree.one_set else Symmetry.NONE
    compact = 2 * int(np.count_nonzero(lines.rows)) < lines.rows.size
    problem = Problem(by_position, tree, symmetry, diagonal, noise, compact)
    if not tree.one_set:
        return Survey(problem, _norm(tree, diagonal, lines), 0.0, False, None)
    side, columns = tree.rows, lines.columns if symmetry is Symmetry.NONE else None
    balance = balance_of(
        side, diagonal, lines.rows, lines.rows if columns is None else columns, for_solves
    )
    size = _norm(tree, diagonal, lines)
    if balance:
        weights, given = balance.weights(side, diagonal), size
        rows = balance.applied(lines.rows, side.positions[lines.indices], side.positions)
        diagonal = balance.leaves(side, diagonal)
        size = _norm(tree, diagonal, lines._replace(rows=rows))
        weights = np.maximum(weights, size / given)  # so that tol holds in the given units too
        problem = replace(problem, weights=(weights, weights), skew=balance.skew)
    least, definite = math.inf, False  # where nothing is compressed, the factorisation will tell
    if tree.depth:
        least, definite = _conditioning(replace(problem, diagonal=diagonal), rounding, psd)
    return Survey(problem, size, least, definite, balance)


def _norm(tree: Tree, diagonal: list[Array], lines: Lines) -> float:
    leaves = tree.rows.leaf_edges.searchsorted(tree.rows.positions[lines.indices], "right") - 1
    outside = [
        energy(np.delete(row, tree.columns.order[tree.columns.leaves[leaf]]))
        for row, leaf in zip(lines.rows, leaves, strict=True)
    ]
    # One row through a singularity would loosen the tolerance for all, so the largest is left out.
    between_leaves = sum(sorted(outside)[:-1]) * tree.rows.size / len(outside)
    return math.sqrt(sum(map(energy, diagonal)) + between_leaves)


def _symmetry(diagonal: list[Array], lines: Lines, rounding: float, psd: bool) -> Symmetry:
    # A declaration is taken on trust, unless it is wrong by more than a careless formula is.
    asymmetry = math.sqrt(rounding) if psd else rounding
    possible = [Symmetry.HERMITIAN] if psd else [Symmetry.HERMITIAN, Symmetry.SYMMETRIC]
    for block in diagonal:
        possible = _holding(possible, block, block, asymmetry)
    if lines.columns is not None:
        for row, column in zip(lines.rows, lines.columns, strict=True):
            possible = _holding(possible, row, column, asymmetry)
    if psd and not possible:
        raise np.linalg.LinAlgError(
            "the matrix is declared psd=True, but it is not Hermitian; mend it, or drop psd=True"
        )
    return possible[0] if possible else Symmetry.NONE


def _holding(
    symmetries: list[Symmetry], block: Array, opposite: Array, tolerance: float
) -> list[Symmetry]:
    """Return the symmetries under which two blocks mirror each other."""
    allowed = tolerance * norm(block)
    return [kind for kind in symmetries if norm(block - kind.mirror(opposite)) <= allowed]


def _conditioning(problem: Problem, rounding: float, psd: bool) -> tuple[float, bool]:
    """Return `Survey.least` and `Survey.definite`."""
    count = len(problem.diagonal)
    spread = np.linspace(0, count - 1, _LEAVES - _TIGHTEST_LEAVES).astype(int)
    tightest = np.argsort(problem.tree.diameters[count:])[:_TIGHTEST_LEAVES]
    blocks = [problem.diagonal[leaf] for leaf in np.union1d(spread, tightest)]
    if problem.symmetry is Symmetry.HERMITIAN:
        lowest, highest = np.transpose([np.linalg.eigvalsh(block)[[0, -1]] for block in blocks])
        if (lowest > rounding * highest / 16).all():
            return float(lowest.min()), True
        if psd and (lowest < -math.sqrt(rounding) * np.abs(highest)).any():
            raise np.linalg.LinAlgError(
                "the matrix is declared psd=True, but it is not positive definite: a block on its "
                f"diagonal has an eigenvalue of {lowest.min() / np.abs(highest).max():.2g} times "
                "the largest. Mend the kernel or add a nugget=, or drop psd=True to solve by LU"
            )
        if psd:
            return 0.0, False
    # The blocks of an indefinite matrix can be singular by chance, so those are passed over.
    values = [np.linalg.svd(block, compute_uv=False) for block in blocks]
    return float(min((s[-1] for s in values if s[-1] > rounding * s[0]), default=0)), False
