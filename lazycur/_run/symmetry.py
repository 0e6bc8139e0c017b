"""Making any method's result Hermitian, for a source that is declared so.

The Hermitian part ``(M + M^H) / 2`` of an approximation is at least as near to a Hermitian matrix
as ``M`` is. It has up to twice the rank, so it is cut again by its eigenvalues.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lazycur._estimation.estimate import measure
from lazycur._goal import Factorisation, Goal, Selection, with_diagnostics
from lazycur._linalg.dense import adjoint, energy, numerical_rank, rank_for, rounding_level
from lazycur._linalg.lowrank import LowRank, Singular, column_range
from lazycur._linalg.tall import Picked, Product, SideBySide, conjugate
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Core, Skeleton
from lazycur._results.report import ErrorEstimate
from lazycur._types import Array

_UNNOTICED = 1e-3  # of an error; a result that moves by less keeps its estimate


class _Eigen(NamedTuple):
    """The eigenvectors are ``[left, conj(right)] @ mix``, for a product ``left @ right.T``."""

    mix: Array
    values: Array
    moved: float  #: the distance from the product, over its norm


def _hermitian_part(product: LowRank, goal: Goal, error: ErrorEstimate | None) -> _Eigen:
    """Return the leading eigenpairs: as many as the product's rank, or as a ``tol`` needs."""
    rank, dtype = product.rank, product.left.dtype
    mix, coordinates = column_range(SideBySide([product.left, conjugate(product.right)]))
    middle = coordinates[:, :rank] @ adjoint(coordinates[:, rank:])
    values, vectors = np.linalg.eigh((middle + adjoint(middle)) / 2)
    order, total = np.argsort(-np.abs(values), kind="stable"), energy(middle)
    sizes, skew = np.abs(values[order]), energy(middle - adjoint(middle)) / 4
    if goal.tol is not None and error is not None:
        # The skew part was all error, and what its removal gains may be spent on a lower rank.
        allowed = max(goal.tol, error.high) ** 2 * total
        spare = math.sqrt(allowed) - math.sqrt(max(error.high**2 * total - skew, 0))
        rank = min(max(rank, rank_for(sizes, spare**2)), goal.rank or len(sizes))
    kept = order[: min(rank, numerical_rank(sizes, dtype))]
    moved = math.sqrt((skew + energy(sizes[len(kept) :])) / total) if total else 0.0
    return _Eigen(mix @ vectors[:, kept], values[kept], moved)


def _error_after(
    reader: Reader,
    model: LowRank,
    moved: float,
    error: ErrorEstimate | None,
    rng: np.random.Generator,
) -> ErrorEstimate:
    if error is not None and moved <= _UNNOTICED * error.value + rounding_level(reader.dtype):
        return error
    measured = measure(reader, model, rng)
    best = None if error is None else error.best
    return replace(measured, best=best and min(best, measured.value))


def hermitian_svd(
    reader: Reader, found: Factorisation, goal: Goal, rng: np.random.Generator
) -> Factorisation:
    """Return an SVD whose left vectors are its right ones, but for the eigenvalues' signs."""
    product, error = found.factors.product(), found.diagnostics.error
    if not product.rank:
        return found
    mix, values, moved = _hermitian_part(product, goal, error)
    if error is not None and error.exact and goal.tol is None:
        # A rank that parts eigenvalues x and -x halves the one that is kept. A pass knows its size.
        values = np.copysign(found.factors.s[: len(values)], values)
    both = SideBySide([product.left, conjugate(product.right)])
    left, right = Product(both, mix * np.sign(values)), conjugate(Product(both, mix))
    factors = Singular(left, np.abs(values), right)
    error = _error_after(reader, factors.product(), moved, error, rng)
    return with_diagnostics(replace(found, factors=factors), error=error)


def mirrored(selection: Selection, goal: Goal) -> Selection:
    """Return a selection whose rows are its columns, and which has no core yet.

    For a ``tol`` that leaves their number free, the rows join the columns, so that nothing is lost.
    """
    rows, columns, C, R = selection.skeleton
    if goal.tol is not None and goal.n_columns is None:
        extra = np.flatnonzero(~np.isin(rows, columns))[: goal.rank and goal.rank - len(columns)]
        columns = np.concatenate([columns, rows[extra]])
        C = SideBySide([C, conjugate(Picked(R, extra))])
    found = Selection(
        Skeleton(columns, columns, C, conjugate(C)), diagnostics=selection.diagnostics
    )
    shares = selection.diagnostics.candidates
    return with_diagnostics(found, candidates=shares and (shares[1], shares[1]))


def hermitian_cur(
    reader: Reader, selection: Selection, goal: Goal, rng: np.random.Generator
) -> Selection:
    """Make the core Hermitian, where the rows are the columns."""
    core, skeleton, error = selection.core, selection.skeleton, selection.diagnostics.error
    assert core is not None
    if not core.left.shape[1]:
        return selection
    mix, values, moved = _hermitian_part(skeleton.with_core(core), goal, error)
    vectors = np.hstack([core.left, core.right.conj()]) @ mix
    core = Core(vectors * values, vectors.conj())
    error = _error_after(reader, skeleton.with_core(core), moved, error, rng)
    return with_diagnostics(replace(selection, core=core), error=error)
