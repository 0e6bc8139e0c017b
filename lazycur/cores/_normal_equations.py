"""The double-sided least-squares problem on some entries, and its solver.

The unknown is the X of ``left @ X @ right.T``, between orthonormal bases. The Kronecker matrix is
never formed: conjugate gradients needs only products, each a few small matrix products.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from lazycur._errors import warn_caller
from lazycur._linalg.dense import adjoint, double
from lazycur._linalg.tall import inner
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._oracle.source import dense
from lazycur._results.cur import Skeleton
from lazycur._skeleton.bases import Bases
from lazycur._types import Array, Block, Index

# The weights make the normal matrix an estimate of the identity, so these need no scale.
_RESIDUAL = 1e-14  # relative; also the ridge that keeps rounding out of what the sample leaves free
_PRECONDITIONER_RIDGE = 1e-9  # of the norm; far above rounding, so that Cholesky cannot fail
_ITERATIONS = (
    400  # enough for a condition number of 500; a sample that suits its bases has about 10
)
_ITERATIONS_WITHOUT_MEMORY = 20 * _ITERATIONS


@dataclass(frozen=True)
class NormalEquations:
    """``apply(X) = right_side``. The right side alone is an unbiased estimate of the best X."""

    apply: Callable[[Array], Array]
    right_side: Array

    def plus(self, other: "NormalEquations") -> "NormalEquations":
        """Return the equations of both sets of entries."""
        return NormalEquations(
            lambda x: self.apply(x) + other.apply(x), self.right_side + other.right_side
        )

    def solve(self, memory: int) -> Array:
        """Return the solution of least norm, or warn that it was not reached.

        A sample that misses the heavy rows and columns is ill-conditioned. The normal matrix is
        then formed and factored as a preconditioner, if it fits in half of ``memory``.
        """
        shape, b = self.right_side.shape, self.right_side.ravel()
        normal = _operator(lambda x: self.apply(x.reshape(shape)).ravel() + _RESIDUAL * x, b)
        solution, unfinished = cg(normal, b, rtol=_RESIDUAL, maxiter=_ITERATIONS)
        if unfinished:
            inverse = _approximate_inverse(normal, b) if b.size * b.nbytes <= memory / 2 else None
            most = _ITERATIONS_WITHOUT_MEMORY if inverse is None else _ITERATIONS
            solution, unfinished = cg(normal, b, solution, rtol=_RESIDUAL, maxiter=most, M=inverse)
        if unfinished:
            warn_caller(
                "the least-squares fit of the core did not converge, because the sampled entries "
                "barely determine it; give more samples, or draw them by leverage"
            )
        return np.asarray(solution.reshape(shape))


def _operator(product: Callable[[Array], Array], like: Array) -> LinearOperator:
    return LinearOperator((like.size, like.size), product, dtype=like.dtype)


def _approximate_inverse(normal: LinearOperator, like: Array) -> LinearOperator:
    matrix = np.eye(like.size, dtype=like.dtype, order="F")
    for column in matrix.T:
        column[:] = normal @ column
    matrix[np.diag_indices(like.size)] += _PRECONDITIONER_RIDGE * scipy.linalg.norm(matrix, 1)
    factor = scipy.linalg.cho_factor(matrix, overwrite_a=True)
    return _operator(partial(scipy.linalg.cho_solve, factor, check_finite=False), like)


def of_entries(bases: Bases, i: Array, j: Array, values: Array, weights: Array) -> NormalEquations:
    """Return the equations of weighted entries. Those that are NaN are left out."""
    if bases.left.shape[1] > bases.right.shape[1]:  # hold the narrower basis for each sample
        transposed = Bases(bases.right, bases.right_mix, bases.left, bases.left_mix)
        flipped = of_entries(transposed, j, i, values, weights)
        return NormalEquations(lambda x: flipped.apply(x.T).T, flipped.right_side.T)
    dtype = double(np.result_type(bases.left.dtype, values.dtype))
    observed = ~np.isnan(values)
    rows, row_of = np.unique(i[observed], return_inverse=True)
    columns, column_of = np.unique(j[observed], return_inverse=True)
    left, right = bases.left[rows].astype(dtype)[row_of], bases.right[columns].astype(dtype)
    gather = scipy.sparse.csr_array(
        (weights[observed], (column_of, np.arange(len(left)))), (len(columns), len(left))
    )
    left_conj, right_conj = left.conj(), right.conj()

    def back(at_samples: Array) -> Array:
        return np.asarray((gather.multiply(at_samples).tocsr() @ left_conj).T @ right_conj)

    def apply(x: Array) -> Array:
        return back(np.einsum("td,td->t", left, (right @ x.T)[column_of]))

    return NormalEquations(apply, back(values[observed].astype(dtype)))


def of_cross(bases: Bases, skeleton: Skeleton) -> NormalEquations:
    """Return the equations of every entry of C and R, each counted once."""
    rows, columns, C, R = skeleton
    dtype = double(bases.left.dtype)
    left, right = bases.left[rows].astype(dtype), bases.right[columns].astype(dtype)
    on_rows, on_columns = adjoint(left) @ left, right.T @ right.conj()
    beside_rows = inner(bases.left, C) - adjoint(left) @ skeleton.intersection()
    right_side = beside_rows @ right.conj() + adjoint(left) @ inner(bases.right, R).T
    return NormalEquations(lambda x: on_rows @ x + (x - on_rows @ x) @ on_columns, right_side)


class WeightedBlock(NamedTuple):
    """A submatrix, each of whose entries counts ``weight`` times."""

    rows: Index
    columns: Index
    weight: float


class _GappyBlock(NamedTuple):
    """A block with missing entries, whose equations are no Kronecker product."""

    left: Array
    right: Array
    weight: float
    observed: Array

    def apply(self, x: Array) -> Array:
        fitted = self.left @ x @ self.right.T * self.observed
        return np.asarray(self.weight * adjoint(self.left) @ fitted @ self.right.conj())


def _project_observed(left: Array, right: Array, block: Block) -> tuple[Array, Array]:
    """Return a block's part of the right side, and which entries it has, unless it has them all."""
    observed = np.empty(0, bool)
    if np.isnan(block if isinstance(block, np.ndarray) else block.data).any():
        observed = ~np.isnan(block := dense(block))
        block = np.where(observed, block, 0)
    return adjoint(left) @ np.asarray(block @ right.conj()), observed


def of_blocks(reader: Reader, bases: Bases, blocks: Iterable[WeightedBlock]) -> NormalEquations:
    """Read blocks, and return their equations. Entries that are NaN are left out."""
    dtype, d1, d2 = double(bases.left.dtype), bases.left.shape[1], bases.right.shape[1]

    def job(block: WeightedBlock) -> Job:
        left, right = bases.left[block.rows].astype(dtype), bases.right[block.columns].astype(dtype)
        project = partial(_project_observed, left, right)
        return Job(block.rows, block.columns, project, (left, right, block.weight), sparse=True)

    right_side, left_grams, right_grams, gappy = np.zeros((d1, d2), dtype), [], [], []
    for done, (projected, observed) in reader.map(map(job, blocks)):
        left, right, weight = done.tag
        right_side += weight * projected
        if observed.size:
            gappy.append(_GappyBlock(left, right, weight, observed))
        else:
            left_grams.append(weight * adjoint(left) @ left)
            right_grams.append(right.T @ right.conj())
    lefts, rights = np.reshape(left_grams, (-1, d1, d1)), np.reshape(right_grams, (-1, d2, d2))

    def apply(x: Array) -> Array:
        return np.asarray((lefts @ x @ rights).sum(axis=0) + sum(b.apply(x) for b in gappy))

    return NormalEquations(apply, right_side)
