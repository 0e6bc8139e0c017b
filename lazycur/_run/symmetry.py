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
from lazycur._linalg.tall import Picked, Product, SideBySide, conjugate, map_blocks
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Core, Skeleton
from lazycur._results.report import ErrorEstimate
from lazycur._skeleton.spanning import Spanning
from lazycur._types import Array

_UNNOTICED = 1e-3  # of an error; a result that moves by less keeps its estimate


class _Eigen(NamedTuple):
    """The Hermitian part of a product ``left @ right.T``, with its largest eigenvalues first."""

    mix: Array  #: the eigenvectors are ``[left, conj(right)] @ mix``
    values: Array
    dropped: float  #: the product's energy beyond these terms, the skew part included

    def first(self, count: int) -> "_Eigen":
        dropped = self.dropped + energy(self.values[count:])
        return _Eigen(self.mix[:, :count], self.values[:count], dropped)

    @property
    def moved(self) -> float:
        """The distance from the product, over its norm."""
        return math.sqrt(self.dropped / (self.dropped + energy(self.values) or 1))


def _eigen(product: LowRank) -> _Eigen:
    mix, coordinates = column_range(SideBySide([product.left, conjugate(product.right)]))
    middle = coordinates[:, : product.rank] @ adjoint(coordinates[:, product.rank :])
    values, vectors = np.linalg.eigh((middle + adjoint(middle)) / 2)
    order = np.argsort(-np.abs(values), kind="stable")
    eigen = _Eigen(mix @ vectors[:, order], values[order], energy(middle - adjoint(middle)) / 4)
    return eigen.first(numerical_rank(np.abs(eigen.values), product.left.dtype))


def hermitian_mean(product: LowRank) -> LowRank:
    """Return ``(M + M^H) / 2``, at up to twice the rank."""
    return _as_svd(product, _eigen(product)).product() if product.rank else product


def _hermitian_part(product: LowRank, goal: Goal, error: ErrorEstimate | None) -> _Eigen:
    """Return the leading eigenpairs: as many as the product's rank, or as a ``tol`` needs."""
    eigen, rank = _eigen(product), product.rank
    if goal.tol is not None and error is not None:
        # The skew part was all error, and what its removal gains may be spent on a lower rank.
        total = energy(eigen.values) + eigen.dropped
        left = math.sqrt(max(error.high**2 * total - eigen.dropped, 0))
        spare = max(goal.tol, error.high) * math.sqrt(total) - left
        rank = max(rank, rank_for(np.abs(eigen.values), spare**2))
    return eigen.first(min(rank, goal.rank or rank))


def _as_svd(product: LowRank, eigen: _Eigen) -> Singular:
    both = SideBySide([product.left, conjugate(product.right)])
    left, right = Product(both, eigen.mix * np.sign(eigen.values)), Product(both, eigen.mix)
    return Singular(left, np.abs(eigen.values), conjugate(right))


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
    eigen = _hermitian_part(product, goal, error)
    factors = _as_svd(product, eigen)
    if error is not None and error.exact and goal.tol is None:
        # If the rank cuts between eigenvalues x and -x, the Hermitian part has only x / 2.
        # The singular values of a pass are the right magnitudes.
        factors = factors._replace(s=found.factors.s[: len(factors.s)])
    error = _error_after(reader, factors.product(), eigen.moved, error, rng)
    return with_diagnostics(replace(found, factors=factors), error=error)


def is_mirrored(skeleton: Skeleton) -> bool:
    """Tell whether R is the adjoint of C. It may not be if each had its own gaps filled."""
    rows, columns, C, R = skeleton
    return np.array_equal(rows, columns) and all(
        map_blocks(lambda at: np.array_equal(C[at], R[at].conj()), C)
    )


def mirrored(selection: Selection, goal: Goal, rng: np.random.Generator) -> Selection:
    """Return a selection whose rows are its columns, and which has no core yet.

    The method's rows and columns are pooled. For a ``tol`` that leaves their number free, all are
    kept, so that nothing is lost. Otherwise those are kept that best span the method's result.
    """
    rows, columns, C, R = selection.skeleton
    core, diagnostics = selection.core, selection.diagnostics
    extra = np.flatnonzero(~np.isin(rows, columns))
    pooled, values = np.append(columns, rows[extra]), SideBySide([C, conjugate(Picked(R, extra))])
    pool = Skeleton(pooled, pooled, values, conjugate(values))
    if goal.tol is not None and goal.n_columns is None:
        kept = np.arange(len(pooled))[: goal.rank]
    elif core is None or not core.left.shape[1]:
        kept = np.arange(len(columns))
    else:
        model = _as_svd(product := selection.skeleton.with_core(core), _eigen(product))
        counted = Goal(len(columns), n_rows=len(columns), n_columns=len(columns))
        chosen = Spanning.of(model, pool, counted, 0, 0, rng, mirrored=True).skeleton
        kept = np.argmax(chosen.column_indices[:, None] == pooled, axis=1)
    C, shares = Picked(values, kept), diagnostics.candidates
    return Selection(
        Skeleton(pooled[kept], pooled[kept], C, conjugate(C)),
        diagnostics=replace(diagnostics, candidates=shares and (shares[1], shares[1])),
    )


def hermitian_cur(
    reader: Reader, selection: Selection, goal: Goal, rng: np.random.Generator
) -> Selection:
    """Make the core Hermitian, where the rows are the columns."""
    core, skeleton, error = selection.core, selection.skeleton, selection.diagnostics.error
    assert core is not None
    if not core.left.shape[1]:
        return selection
    eigen = _hermitian_part(skeleton.with_core(core), goal, error)
    vectors = np.hstack([core.left, core.right.conj()]) @ eigen.mix
    core = Core(vectors * eigen.values, vectors.conj())
    error = _error_after(reader, skeleton.with_core(core), eigen.moved, error, rng)
    return with_diagnostics(replace(selection, core=core), error=error)
