"""The regularised cross approximation ``Y W^+ Z^T``, with the ridge chosen by held-out error."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from lazycur._estimation.holdout import Holdout
from lazycur._linalg.dense import adjoint, double, numerical_rank, rounding_level, svd
from lazycur._linalg.lowrank import LowRank, Singular
from lazycur._linalg.qr import invert_triangular, triangular_factor
from lazycur._linalg.tall import Product, Tall, total_energy
from lazycur._types import Array


class Sketch(NamedTuple):
    """Some columns, or combinations of them, and how much each should count."""

    values: Tall
    weights: Array


def fit_cross(
    columns: Sketch,
    rows: Sketch,
    intersection: Array,
    holdout: Holdout,
    most: int | None = None,
) -> Singular:
    """Fit at rank up to ``most``. The factors are products of the two sketches.

    ``holdout`` covers what lies outside the rows and columns that the sketches come from.
    """
    dtype = columns.values.dtype
    weighted = intersection.astype(double(dtype)) * rows.weights[:, None] * columns.weights
    u, s, vh = svd(weighted)
    # Below the usual rounding level: an exact smooth kernel gains from every digit.
    kept = min(most or len(s), numerical_rank(s, dtype, 1 / 32))
    # Where the lines cross only in what is next to nothing for them, dividing by it would overflow.
    size = max(total_energy(sketch.values) for sketch in (columns, rows)) ** 0.5
    kept = min(kept, int(np.count_nonzero(s > 1e-5 * rounding_level(dtype) * size)))
    u, s, vh = u[:, :kept], s[:kept], vh[:kept]
    # Both factors hold orthonormal rows, where they meet, and so are well conditioned.
    left = Product(columns.values, columns.weights[:, None] * adjoint(vh) / s)
    right = Product(rows.values, rows.weights[:, None] * u.conj() / s)
    if not kept:
        return Singular(left, s, right)
    left_r, right_r = triangular_factor(left), triangular_factor(right)
    on_rows, on_columns = holdout.gather(LowRank(left, right))
    own_energies = s**2 * (
        _column_energies(left_r) / np.mean(columns.weights**2)
        + _column_energies(right_r) / np.mean(rows.weights**2)
    )

    def kept_shares(ridge: float) -> Array:
        return np.asarray(1 / (1 + (ridge / s) ** 2))

    def loss(ridge: float, on_tiles: Array) -> float:
        """Add what shrinking loses on the lines that were read to the held-out error."""
        shrunk = float(own_energies @ (1 - kept_shares(ridge)) ** 2)
        return float(holdout.sums(holdout.values - on_tiles @ on_columns).sum()) + shrunk

    def truncated(ridge: float) -> tuple[Array, Array, Array]:
        a, values, bh = svd(left_r * (s * kept_shares(ridge)) @ right_r.T)
        return invert_triangular(left_r) @ a, values, invert_triangular(right_r) @ bh.T

    real = np.finfo(dtype).dtype
    ridge = _minimise(
        lambda ridge: loss(ridge, on_rows * (s * kept_shares(ridge)).astype(real)),
        s[-1] / 64,
        16 * s[0],
    )
    left_mix, values, right_mix = truncated(ridge)
    count = numerical_rank(values, dtype)
    return Singular(
        Product(left.tall, left.mix @ left_mix[:, :count]),
        values[:count],
        Product(right.tall, right.mix @ right_mix[:, :count]),
    )


def _column_energies(r: Array) -> Array:
    return np.asarray(np.sum(np.abs(r) ** 2, axis=0))


def _minimise(loss: Callable[[float], float], low: float, high: float) -> float:
    """Search on a logarithmic grid, then more finely around the best; 0 is tried too."""
    at = cache(lambda exponent: loss(float(np.exp(exponent))))
    exponents, step = np.linspace(np.log(low), np.log(high), 8, retstep=True)
    best = min(exponents.tolist(), key=at)
    while step > 0.4:
        step /= 2
        best = min((best - step, best, best + step), key=at)
    return 0.0 if loss(0.0) <= at(best) else float(np.exp(best))
