"""What the leaves and a few rows say of a matrix: its symmetry, its norm, its conditioning."""

import math
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.nested import Symmetry
from lazycur._hierarchical.problem import Problem, Read
from lazycur._hierarchical.tree import Tree
from lazycur._linalg.dense import energy, norm, rounding_level
from lazycur._types import Array, DType

_ROWS = 16
_LEAVES = 16
_TIGHTEST_LEAVES = 4  # of those; close points make the least eigenvalues
_NOISE = 2  # in units of the last place: what evaluating a kernel leaves in an entry


class Survey(NamedTuple):
    """What is known before compression."""

    problem: Problem
    norm: float  #: Frobenius; it errs low
    least: float  #: the least singular value of some leaves, or 0 if those are singular
    definite: bool  #: whether those leaves are positive definite


def survey_entries(tree: Tree, psd: bool) -> int:
    """Return the entries that `survey` reads."""
    height, width = tree.shape
    lines = min(_ROWS, height) * (width if psd or not tree.one_set else height + width)
    leaves = np.diff(tree.rows.leaf_edges) @ np.diff(tree.columns.leaf_edges)
    return int(leaves) + (lines if tree.depth else 0)


def survey(read: Read, tree: Tree, dtype: DType, psd: bool, rng: np.random.Generator) -> Survey:
    """Read the leaves and a few rows. ``dtype`` is the source's, and sets the noise."""
    rounding = rounding_level(dtype)
    diagonal = list(read(zip(tree.rows.leaves, tree.columns.leaves, strict=True)))
    # A declaration is taken on trust, unless it is wrong by more than a careless formula is.
    asymmetry = math.sqrt(rounding) if psd else rounding
    possible = [Symmetry.HERMITIAN] if psd else [Symmetry.HERMITIAN, Symmetry.SYMMETRIC]
    possible = possible if tree.one_set else []
    for block in diagonal:
        possible = _holding(possible, block, block, asymmetry)

    everything, outside, zeros = np.arange(tree.columns.size), [], 0
    height, width = tree.shape
    count = min(_ROWS, height)
    drawn = rng.choice(height, (count, 1), replace=False) if tree.depth else ()
    columns = read((everything, position) for position in drawn if possible and not psd)
    columns, rows = iter(list(columns)), read((position, everything) for position in drawn)
    for position, row in zip(drawn, rows, strict=True):
        if possible and not psd:
            possible = _holding(possible, row, next(columns), asymmetry)
        zeros += width - int(np.count_nonzero(row))
        leaf = np.searchsorted(tree.rows.leaf_edges, position[0], side="right") - 1
        row[:, tree.columns.leaves[leaf]] = 0
        outside.append(energy(row))
    if psd and not possible:
        raise np.linalg.LinAlgError(
            "the matrix is declared psd=True, but it is not Hermitian; mend it, or drop psd=True"
        )
    # One row through a singularity would loosen the tolerance for all, so the largest is left out.
    total = sum(map(energy, diagonal)) + sum(sorted(outside)[:-1]) * height / count

    symmetry = possible[0] if possible else Symmetry.NONE
    noise, compact = _NOISE * float(np.finfo(dtype).eps), 2 * zeros > count * width
    problem = Problem(read, tree, symmetry, diagonal, noise, compact)
    if not tree.depth:  # nothing is compressed, and the factorisation will tell
        return Survey(problem, math.sqrt(total), least=math.inf, definite=False)
    if not tree.one_set:
        return Survey(problem, math.sqrt(total), least=0.0, definite=False)
    least, definite = _conditioning(problem, rounding, psd)
    return Survey(problem, math.sqrt(total), least, definite)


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
