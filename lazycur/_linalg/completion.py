"""Filling the gaps of a matrix from a low-rank fit to its observed entries.

The model is probabilistic PCA: a row is a Gaussian combination of a few factors, plus noise. The
noise level is estimated, and acts as the ridge; so the fit is exact where the data are, and a row
with few observed entries is pulled towards zero, not blown up. Unlike alternating least squares,
its EM lets factors that the data do not need die away.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lazycur._linalg.dense import adjoint, double, energy, rounding_level, row_energies, svd
from lazycur._linalg.sampling import spread
from lazycur._types import Array

_MOST_STEPS = 150
_MOST_FITTED = 2048  # lines along the longer side
_GRAM_ENTRIES = 1 << 19  # of the rows' normal equations, held at once
_SLIGHT_RIDGE = 1e-15  # a few roundings, which keep the normal equations solvable
_LEAST_OBSERVED = 32  # entries of each column in the sample, for its factors to be determined
SPARE_FACTORS = 5  # beyond the rank; EM lets those that are not needed die away
_FIRST_FACTORS = 8  # for a ``tol``; they double from there
# Once there are so many factors, a doubling that leaves this share of the noise has met its floor.
_MANY_FACTORS, _NO_BETTER = 32, 0.8
_ONLY_ROUNDING = 4  # rounding levels
_NEARLY_EXACT, _FAINT = 1e-5, 1e-3  # a fit's relative error; a factor's size beside the largest
_SETTLED = 1e-3  # a step's relative fall in the noise, far below what the sample can tell


def _batches(count: int, rank: int) -> Iterator[slice]:
    step = max(1, _GRAM_ENTRIES // max(rank, 1) ** 2)
    return (slice(start, start + step) for start in range(0, count, step))


def _outer_products(rows: Array) -> Array:
    return np.asarray(rows.conj()[:, :, None] * rows[:, None, :])


def _masked_sums(observed: Array, matrices: Array) -> Array:
    """Return, for each row of the mask, the sum of the matrices that it selects."""
    flat = matrices.reshape(len(matrices), -1).view(float)
    return (
        np.asarray(observed.astype(float) @ flat)
        .view(matrices.dtype)
        .reshape(len(observed), *matrices.shape[1:])
    )


def masked_grams(mask: Array, vectors: Array) -> Array:
    """Return, for each row of the mask, the Gram matrix of the ``vectors``' rows that it marks."""
    runs = _batches(len(vectors), vectors.shape[1])
    return np.asarray(
        sum(_masked_sums(mask[:, run], _outer_products(vectors[run])) for run in runs)
    )


class RowModel(NamedTuple):
    """Rows are ``factors @ x`` for a standard normal x, plus noise of this variance."""

    factors: Array
    noise: float

    def _equations(self, block: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield each batch's normal equations, for factors of unit norm, and those norms."""
        factors, rank = self.factors.astype(double(self.factors.dtype)), self.factors.shape[1]
        floor = np.finfo(float).eps ** 2 * energy(factors) / len(factors) + np.finfo(float).tiny
        norms = np.sqrt(row_energies(factors.T) + floor)
        unit, ridge = (
            np.ascontiguousarray(factors / norms),
            np.diag((self.noise + floor) / norms**2 + _SLIGHT_RIDGE),
        )
        for part in _batches(len(block), rank):
            observed = ~np.isnan(block[part])
            grams = masked_grams(observed, unit)
            yield part, grams + ridge, np.where(observed, block[part], 0) @ unit.conj(), norms

    def predict(self, block: Array) -> Array:
        """Return the expected value of each row, given its entries that are not NaN."""
        scores = np.zeros((len(block), self.factors.shape[1]), double(block.dtype))
        for part, grams, right_sides, norms in self._equations(block) if scores.size else ():
            scores[part] = np.linalg.solve(grams, right_sides[..., None])[..., 0] / norms
        return np.asarray(scores @ self.factors.T)

    def fill(self, block: Array) -> Array:
        """Return the block with its gaps filled. A row with nothing observed becomes zeros."""
        gaps = np.isnan(block)
        rows = np.flatnonzero(gaps.any(axis=1))
        filled = np.array(block)
        filled[rows] = np.where(gaps[rows], self.predict(block[rows]), block[rows])
        return filled

    def improved(self, block: Array) -> "RowModel":
        """Take one step of EM, with the latent covariance refitted too, which makes it fast."""
        (length, rank), observed = self.factors.shape, ~np.isnan(block)
        values, scores = np.where(observed, block, 0), np.empty((len(block), rank), block.dtype)
        uncertainties, moments = np.zeros((2, length, rank, rank), block.dtype)
        covariance = np.zeros((rank, rank), block.dtype)
        for part, grams, right_sides, norms in self._equations(block):
            inverses = np.linalg.inv(grams)
            scores[part] = (inverses @ right_sides[..., None])[..., 0] / norms
            spreads = inverses.conj() * (self.noise / np.outer(norms, norms))
            uncertainties += _masked_sums(observed[part].T, spreads)
            moments += _masked_sums(observed[part].T, _outer_products(scores[part]))
            covariance += spreads.sum(axis=0) + adjoint(scores[part]) @ scores[part]
        slight = _SLIGHT_RIDGE * len(block) * np.eye(rank)
        factors = np.linalg.solve(
            moments + uncertainties + slight, (values.T @ scores.conj())[..., None]
        )[..., 0]
        uncertain = np.vdot(factors, (uncertainties @ factors[..., None])[..., 0]).real
        noise = (energy(observed * (values - scores @ factors.T)) + uncertain) / np.count_nonzero(
            observed
        )
        variances, directions = np.linalg.eigh(covariance.conj() / len(block))
        u, s, _ = svd(factors @ (directions * np.sqrt(np.abs(variances))))
        return RowModel(u * s, float(noise))


def fit_rows(
    block: Array, rank: int | None, tol: float | None, rng: np.random.Generator
) -> RowModel:
    """Fit the observed entries at a little over ``rank``, or at a rank that gives ``tol``."""
    gaps = np.isnan(block)
    rows, columns = np.flatnonzero(~gaps.all(axis=1)), np.flatnonzero(~gaps.all(axis=0))
    if not len(rows):
        return RowModel(np.zeros((block.shape[1], 0), double(block.dtype)), 0.0)
    live = block[np.ix_(rows, columns)].astype(double(block.dtype))
    # The factors go along the shorter side, where there are many samples for each.
    wide = len(rows) < len(columns)
    tall = live.T if wide else live
    model = _fit_tall(_sample_of(tall, rng), rank, tol, rounding_level(block.dtype), rng)
    if wide:
        left = np.linalg.qr(model.factors)[0]
        u, s, _ = svd(model.predict(tall) @ left.conj())
        model = RowModel(u * (s / np.sqrt(len(rows))), model.noise)
    factors = np.zeros((block.shape[1], model.factors.shape[1]), live.dtype)
    factors[columns] = model.factors
    return RowModel(factors, model.noise)


def _sample_of(block: Array, rng: np.random.Generator) -> Array:
    """Return some rows, with more where those show little of a column."""
    rows = spread(len(block), _MOST_FITTED, rng)
    observed = ~np.isnan(block)
    for column in np.flatnonzero(observed[rows].sum(axis=0) < _LEAST_OBSERVED):
        rows = np.union1d(rows, np.flatnonzero(observed[:, column])[:_LEAST_OBSERVED])
    return block[rows]


def _fit_tall(
    block: Array, rank: int | None, tol: float | None, rounding: float, rng: np.random.Generator
) -> RowModel:
    # With as many factors as entries in a row, any filling would fit.
    length = block.shape[1]
    most = max(
        1,
        length // 2
        if rank is None
        else min(rank + SPARE_FACTORS, max(rank, length // 2), length - 1),
    )
    width = most if tol is None else min(_FIRST_FACTORS, most)
    mean_square = energy(np.nan_to_num(block)) / np.count_nonzero(~np.isnan(block))
    model = _by_em(block, width, rounding**2 * mean_square, rng)
    enough = max((tol or 0) / 2, _ONLY_ROUNDING * rounding) ** 2 * mean_square
    while width < most and model.noise > enough:
        width = min(2 * width, most)
        model, narrower = _by_em(block, width, rounding**2 * mean_square, rng), model
        if rank is None and width >= _MANY_FACTORS and model.noise > _NO_BETTER * narrower.noise:
            break  # the rest is noise
    return model


def _by_em(block: Array, width: int, exact: float, rng: np.random.Generator) -> RowModel:
    values = np.nan_to_num(block)
    share = np.mean(~np.isnan(block))
    basis = rng.standard_normal((block.shape[1], width))
    for _ in range(3):
        basis, s, _ = svd(values.T @ np.linalg.qr(values @ basis.conj())[0].conj())
    model = RowModel(
        basis * (s / share / np.sqrt(len(block))), 0.5 * energy(values) / share / block.size
    )
    for _ in range(_MOST_STEPS if model.noise else 0):
        model, earlier = model.improved(block), model
        if model.noise <= exact or model.noise > (1 - _SETTLED) * earlier.noise:
            break
    sizes = row_energies(model.factors.T)
    strong = int(np.count_nonzero(sizes > _FAINT**2 * sizes.max()))
    if 0 < strong < width and exact < model.noise < _NEARLY_EXACT**2 * sizes.sum() / len(basis):
        # Spare factors stop dying at the rounding of the normal equations, and would fill the gaps.
        return min(model, _by_em(block, strong, exact, rng), key=lambda fitted: fitted.noise)
    return model
