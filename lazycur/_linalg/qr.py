"""QR and orthonormal bases of tall matrices, block by block."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from lazycur._linalg.dense import adjoint, double, row_energies, svd, truncated_svd
from lazycur._linalg.tall import (
    Allocate,
    Product,
    Tall,
    WritableTall,
    map_blocks,
    materialise,
    per_row,
    some_columns,
)
from lazycur._types import Array, DType

_LEAST_PIVOT = 0.05  # of a column that should have length 1
# Cholesky QR loses the square of the condition number in roundings. Once is enough where that is
# within the rounding allowed, or within single precision; twice is, up to the third limit.
_ROUNDINGS_ALLOWED = 64
_ONCE, _ONCE_IN_SINGLE, _TWICE = _ROUNDINGS_ALLOWED**0.5, 2e4, 1e5
_LEAST_SQUARE = 1e-10  # of the largest; a Gram matrix's eigenvalues keep six digits down to here
_MOST_LOSS = 1e-3  # of orthogonality in a first Cholesky QR, for a second to mend it


class Basis(NamedTuple):
    """An orthonormal basis ``Q = tall @ mix``, with ``tall = Q @ coordinates``."""

    mix: Array
    coordinates: Array


def gram(tall: Tall, precision: DType | None = None) -> Array:
    """Return ``tall^H tall`` in double precision, though its blocks may use a lower one."""
    dtype = double(tall.dtype)

    def of_block(rows: slice) -> Array:
        block = tall[rows].astype(precision or dtype, copy=False)
        product: Array = adjoint(block) @ block
        return product

    return sum(map_blocks(of_block, tall), np.zeros((tall.shape[1],) * 2, dtype))


def _cholesky(gram_matrix: Array) -> tuple[Array, float]:
    """Return the upper Cholesky factor, and the condition number once the columns are scaled."""
    norms = np.sqrt(gram_matrix.diagonal().real)
    if not (np.isfinite(norms).all() and norms.all()):
        return gram_matrix, np.inf
    try:
        factor = np.linalg.cholesky(gram_matrix / norms / norms[:, None], upper=True)
    except np.linalg.LinAlgError:
        return gram_matrix, np.inf
    (trcon,) = scipy.linalg.get_lapack_funcs(("trcon",), (factor,))
    # The 1-norm estimate overstates the 2-norm condition by about the root of the width.
    return factor * norms, 1 / max(trcon(factor)[0], np.finfo(float).tiny) / np.sqrt(len(factor))


def invert_triangular(r: Array) -> Array:
    """Return the inverse of a non-singular upper triangular matrix."""
    (trtri,) = scipy.linalg.get_lapack_funcs(("trtri",), (r,))
    return np.asarray(trtri(r)[0]) if r.size else r


def r_only(a: Array) -> Array:
    """Return the R of a Householder QR."""
    return np.asarray(np.linalg.qr(a, mode="r"))


def triangular_factor(tall: Tall, loss: float = 0.0) -> Array:
    """Return the R of ``tall = Q R``, in double precision.

    Cholesky QR is several times faster than Householder's and as accurate where the condition
    allows, so it goes first: once, or twice. Otherwise this is TSQR. ``loss`` is how far Q may be
    from orthonormal, beyond rounding.
    """
    dtype = double(tall.dtype)
    if not tall.shape[1]:
        return np.zeros((0, 0), dtype)
    with np.errstate(all="ignore"):
        r, condition = _cholesky(gram(tall))
    single = tall.dtype != dtype
    if condition < max(_ONCE_IN_SINGLE if single else _ONCE, np.sqrt(loss / np.finfo(dtype).eps)):
        return r
    if condition < _TWICE and not single:
        correction, condition = _cholesky(gram(Product(tall, invert_triangular(r))))
        if condition < _ONCE:
            return np.asarray(correction @ r)
    r = np.zeros((0, tall.shape[1]), dtype)
    for part in map_blocks(lambda rows: r_only(tall[rows].astype(dtype)), tall):
        r = r_only(np.vstack([r, part])) if len(r) else part
    return r


def coordinates_of(tall: Tall, rough: bool) -> Array:
    """Return columns, which may be dependent, in some orthonormal basis.

    Their Gram matrix gives those fastest, to the root of double precision. That will do if
    ``rough``, or for columns in single precision.
    """
    if not rough and tall.dtype == double(tall.dtype):
        return triangular_factor(tall)
    overlaps = gram(tall)
    norms = np.sqrt(overlaps.diagonal().real)
    units = np.where(norms > 0, norms, 1)
    values, vectors = np.linalg.eigh(overlaps / units / units[:, None])
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, None] * adjoint(vectors) * norms)


def basis_of(tall: Tall, rank: int | None = None) -> Basis:
    """Return the leading left singular vectors, up to ``rank`` and the numerical rank."""
    _, s, vh = truncated_svd(triangular_factor(tall), rank, tall.dtype)
    return Basis(adjoint(vh) / s, s[:, None] * vh)


def leverage_scores(tall: Tall, rank: int | None = None) -> Array:
    """Return the squared row norms of the leading left singular vectors."""
    return per_row(row_energies, Product(tall, basis_of(tall, rank).mix)).astype(np.float64)


def right_singular(tall: Tall, needed: int) -> tuple[Array, Array]:
    """Return the singular values and right vectors, of which the first ``needed`` are accurate.

    The Gram matrix is far cheaper than a QR, and will do unless those values span too many digits.
    """
    values, vectors = np.linalg.eigh(gram(tall))
    values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
    single = tall.dtype != double(tall.dtype)
    if (
        single
        or not len(values)
        or values[min(needed, len(values) - 1)] > _LEAST_SQUARE * values[0]
    ):
        return np.sqrt(values), vectors
    _, s, vh = svd(triangular_factor(tall))
    return s, adjoint(vh)


def orthonormal(tall: Tall, allocate: Allocate, rank: int | None = None) -> tuple[Tall, Array]:
    """Return a stored orthonormal basis Q of the leading range, and the mix that gives it.

    Where ``tall`` is ill-conditioned, a product with Q is accurate and one with ``tall`` that is
    then mixed is not.
    """
    mix = basis_of(tall, rank).mix
    q, correction = polished(materialise(Product(tall, mix), allocate))
    return q, mix @ correction


def polished(q: WritableTall) -> tuple[Tall, Array]:
    """Make nearly orthonormal columns orthonormal in place; return them, and the mix that did it.

    The columns come in falling order of weight. Rounding can feign the last few, most of all where
    rows repeat. They then add no direction, and are dropped.
    """
    overlaps = gram(q)
    width = len(overlaps)
    if (
        np.abs(overlaps - np.eye(width)).max(initial=0)
        <= _ROUNDINGS_ALLOWED * np.finfo(q.dtype).eps
    ):
        return q, np.eye(width)
    # Triangular, so that each column is corrected only by the more important ones.
    (potrf,) = scipy.linalg.get_lapack_funcs(("potrf",), (overlaps,))
    r, failed_at = potrf(overlaps)
    pivots = r.diagonal().real[: failed_at - 1 if failed_at else width]
    count = int(np.argmin(np.append(pivots > _LEAST_PIVOT, False)))
    correction = np.zeros_like(overlaps)
    correction[:count, :count] = invert_triangular(r[:count, :count])
    materialise(Product(q, correction), lambda shape, dtype: q)
    return some_columns(q, slice(0, count)), correction[:, :count]


def thin_qr(a: Array) -> tuple[Array, Array]:
    """Return Q, orthonormal to rounding whatever the rank, and R, for a matrix in memory."""
    if a.shape[0] >= 2 * a.shape[1] > 0:
        q, r = a, np.eye(a.shape[1])
        for _ in range(2):
            with np.errstate(all="ignore"):
                factor, condition = _cholesky(adjoint(q) @ q)
            if condition**2 * np.finfo(a.dtype).eps > _MOST_LOSS:
                break
            q, r = q @ invert_triangular(factor), factor @ r
            if condition < 2:
                return q, r.astype(a.dtype)
    q, r = np.linalg.qr(a)
    return q, r
