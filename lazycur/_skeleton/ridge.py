"""The regularised cross approximation ``Y W^+ Z^T``, with the ridge chosen by held-out error."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from lazycur._estimation.holdout import Holdout
from lazycur._linalg.dense import adjoint, double, energy, numerical_rank, rounding_level, svd
from lazycur._linalg.dense import row_energies as energies
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.qr import invert_triangular, r_only
from lazycur._linalg.tall import Product, Tall
from lazycur._types import Array

_BELOW_ROUNDING = 1 / 32  # of the usual level, since an exact smooth kernel gains from every digit
_OVERFLOW_MARGIN = 1e-5  # of rounding; dividing by a smaller intersection would overflow
# Ridges from the least singular value over the first to the largest times the second shrink
# nothing and everything, to within a few parts in a thousand.
_LEAST_RIDGE, _MOST_RIDGE = 64, 16
_FIRST_TRIALS, _FINEST_STEP = 6, 0.7  # the error is flat within a factor of 2 of the best ridge


class Sketch(NamedTuple):
    """Some columns, or combinations of them, as ``basis @ mix``."""

    basis: Tall
    mix: Array
    triangle: Array  #: the R of their QR


class CrossFit(NamedTuple):
    """An SVD whose orthonormal factors are the two sketches' bases times ``left`` and ``right``."""

    left: Array
    s: Array
    right: Array


def fit_cross(
    columns: Sketch, rows: Sketch, intersection: Array, holdout: Holdout, least_ridge: float = 0.0
) -> CrossFit:
    """Fit the matrix from a sketch of its columns, one of its rows, and their intersection.

    ``holdout`` covers what lies outside the rows and columns that the sketches come from.
    """
    dtype = columns.basis.dtype
    u, s, vh = svd(intersection.astype(double(dtype)))
    size = max(energy(sketch.triangle) for sketch in (columns, rows)) ** 0.5
    kept = min(
        numerical_rank(s, dtype, _BELOW_ROUNDING),
        int(np.count_nonzero(s > _OVERFLOW_MARGIN * rounding_level(dtype) * size)),
    )
    # Both factors hold orthonormal rows, where they meet, and so are well conditioned.
    s, down, across = s[:kept], adjoint(vh[:kept]) / s[:kept], u[:, :kept].conj() / s[:kept]
    left, right = columns.mix @ down, rows.mix @ across
    if not kept:
        return CrossFit(left, s, right)
    left_r, right_r = r_only(columns.triangle @ down), r_only(rows.triangle @ across)
    factors = LowRank(Product(columns.basis, left), Product(rows.basis, right))
    on_rows, on_columns = holdout.gather(factors)
    own_energies = s**2 * (energies(left_r.T) + energies(right_r.T))

    def kept_shares(ridge: float) -> Array:
        return np.asarray(1 / (1 + (ridge / s) ** 2))

    def loss(ridge: float) -> float:
        """Add what shrinking loses on the lines that were read to the held-out error."""
        shares = kept_shares(ridge)
        predicted = on_rows * (s * shares).astype(np.finfo(dtype).dtype) @ on_columns
        held_out = holdout.sums(holdout.values - predicted).sum()
        return float(held_out + own_energies @ (1 - shares) ** 2)

    ridge = _minimise(loss, s[-1] / _LEAST_RIDGE, _MOST_RIDGE * s[0])
    ridge = max(ridge, least_ridge)
    a, values, bh = svd(left_r * (s * kept_shares(ridge)) @ right_r.T)
    count = numerical_rank(values, dtype)
    return CrossFit(
        left @ (invert_triangular(left_r) @ a[:, :count]),
        values[:count],
        right @ (invert_triangular(right_r) @ bh[:count].T),
    )


def _minimise(loss: Callable[[float], float], low: float, high: float) -> float:
    """Search on a logarithmic grid, then more finely around the best; 0 is tried too."""
    at = cache(lambda exponent: loss(float(np.exp(exponent))))
    exponents, step = np.linspace(np.log(low), np.log(high), _FIRST_TRIALS, retstep=True)
    best = min(exponents.tolist(), key=at)
    while step > _FINEST_STEP:
        step /= 2
        best = min((best - step, best, best + step), key=at)
    return 0.0 if loss(0.0) <= at(best) else float(np.exp(best))
