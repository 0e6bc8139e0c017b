"""The interpolative decomposition: a few columns of a block, from which the others follow."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from lazycur._linalg.dense import energy, row_energies
from lazycur._types import Array

_GRAM_RESOLUTION = 4e-15  # the least share of a block's energy that its Gram matrix resolves
_UNFACTORED = 0.1  # the most of the allowed energy that Cholesky may leave unexamined
_QR_PANEL = 32


class Interpolation(NamedTuple):
    """For a block B, ``B[:, rest]`` is nearly ``B[:, skeleton] @ coefficients``."""

    skeleton: Array
    rest: Array
    coefficients: Array

    def matrix(self) -> Array:
        """Return the P for which B is nearly ``B[:, skeleton] @ P``."""
        rank = len(self.skeleton)
        whole = np.zeros((rank, rank + len(self.rest)), self.coefficients.dtype)
        whole[np.arange(rank), self.skeleton] = 1
        whole[:, self.rest] = self.coefficients
        return whole


class Pivoted(NamedTuple):
    """The triangle of a QR factorisation with column pivoting, perhaps cut short."""

    triangle: Array
    pivots: Array
    tails: Array  #: the energy that is left at each rank from 0

    def rank_for(self, allowed: float) -> int:
        """Return the least rank that leaves no more than the allowed energy."""
        return int(np.count_nonzero(self.tails[:-1] > allowed))

    def interpolation(self, rank: int, scales: Array) -> Interpolation:
        """Return the decomposition of the block as it was before its columns were scaled."""
        skeleton, rest = self.pivots[:rank], self.pivots[rank:]
        coefficients = np.zeros((rank, len(rest)), self.triangle.dtype)
        if coefficients.size:
            (solve,) = get_blas_funcs(("trsm",), (self.triangle,))
            coefficients = solve(1.0, self.triangle[:rank, :rank], self.triangle[:rank, rank:])
            coefficients *= scales[rest] ** -1 * scales[skeleton, None]
        return Interpolation(skeleton, rest, coefficients)


def pivoted(block: Array, allowed: float) -> Pivoted:
    """Factor a block, far enough to tell where the ``allowed`` energy is left. It is overwritten.

    Pivoted Cholesky of the Gram matrix gives the same triangle in half the time, and is used
    wherever squaring loses nothing that matters.
    """
    width, total = block.shape[1], energy(block)
    if total <= allowed:
        return Pivoted(block[:0], np.arange(width), np.array([total]))
    if allowed > _GRAM_RESOLUTION * total:
        triangle, pivots = _by_cholesky(block, _UNFACTORED * allowed / width)
    else:
        triangle, pivots = _by_qr(block)
    tails = np.append(row_energies(triangle)[::-1].cumsum()[::-1], 0)
    return Pivoted(triangle, pivots.astype(np.int64) - 1, tails)


def _by_cholesky(block: Array, least_pivot: float) -> tuple[Array, Array]:
    (factor,) = get_lapack_funcs(("pstrf",), (block,))
    gram = block.conj().T @ block
    # Dividing by a pivot that is only rounding error would give huge coefficients.
    least_pivot = max(least_pivot, np.finfo(float).eps * gram.diagonal().real.max())
    triangle, pivots, rank, _ = factor(gram.T.conj(), least_pivot, overwrite_a=True)
    return np.triu(triangle[:rank]), pivots


def _by_qr(block: Array) -> tuple[Array, Array]:
    plain, pivoting = get_lapack_funcs(("geqrt", "geqp3"), (block,))
    height, width = block.shape
    if height > width:  # pivoting is slow, so it gets a square
        block = np.triu(plain(min(_QR_PANEL, width), block, True)[0][:width])
    triangle, pivots, *_ = pivoting(block, (width + 1) * (_QR_PANEL + 2), True)
    return np.triu(triangle), pivots
