"""Filling the gaps of a matrix from a low-rank fit to its observed entries.

The model is probabilistic PCA: a row is a Gaussian combination of a few factors, plus noise. The
noise level is estimated, and acts as the ridge; so the fit is exact where the data are, and a row
with few observed entries is pulled towards zero, not blown up.
"""

from typing import NamedTuple

import numpy as np

from lazycur._linalg.dense import double, energy, rounding_level, svd
from lazycur._types import Array

_MOST_STEPS = 200
_GRAM_ENTRIES = 1 << 19  # of the rows' normal equations, held at once


class RowModel(NamedTuple):
    """Rows are ``factors @ x`` for a standard normal x, plus noise of this variance."""

    factors: Array
    noise: float

    def predict(self, block: Array) -> Array:
        """Return the expected value of each row, given its entries that are not NaN."""
        factors, rank = self.factors, self.factors.shape[1]
        observed = ~np.isnan(block)
        floor = np.finfo(float).eps ** 2 * energy(factors) / len(factors) + np.finfo(float).tiny
        # Columns are scaled to unit norm, which keeps the normal equations well conditioned.
        norms = np.sqrt(np.einsum("pk,pk->k", factors, factors.conj()).real + floor)
        unit = factors / norms
        ridge = np.diag((self.noise + floor) / norms**2 + 1e-14)
        right_sides = np.where(observed, block, 0) @ unit.conj()
        scores = np.empty_like(right_sides)
        step = max(1, _GRAM_ENTRIES // max(rank, 1) ** 2)
        for start in range(0, len(block), step):
            part = slice(start, start + step)
            grams = np.zeros((len(observed[part]), rank, rank), unit.dtype) + ridge
            for first in range(0, len(unit), step):
                some = unit[first : first + step]
                products = (some.conj()[:, :, None] * some[:, None, :]).reshape(len(some), -1)
                seen = observed[part, first : first + step].astype(float)
                grams += (seen @ products).reshape(grams.shape)
            scores[part] = np.linalg.solve(grams, right_sides[part, :, None])[..., 0]
        return np.asarray(scores @ unit.T)

    def fill(self, block: Array) -> Array:
        """Return the block with its gaps filled. A row with nothing observed becomes zeros."""
        gaps = np.isnan(block)
        rows = np.flatnonzero(gaps.any(axis=1))
        filled = np.array(block)
        filled[rows] = np.where(gaps[rows], self.predict(block[rows]), block[rows])
        return filled


def only_whole_lines(gaps: Array) -> bool:
    """Tell whether every gap is in a row or a column that is missing throughout."""
    return not gaps[~gaps.all(axis=1)][:, ~gaps.all(axis=0)].any()


def fit_rows(
    block: Array, rank: int | None, tol: float | None, rng: np.random.Generator
) -> RowModel:
    """Fit the observed entries at about ``rank``, or at the least rank that gives ``tol``."""
    gaps = np.isnan(block)
    rows, columns = ~gaps.all(axis=1), ~gaps.all(axis=0)
    live = block[rows][:, columns].astype(double(block.dtype))
    if not live.size:
        return RowModel(np.zeros((block.shape[1], 0), live.dtype), 0.0)
    # With as many factors as entries in a line, any filling would fit.
    shortest = min(live.shape)
    most = max(
        1, shortest // 2 if rank is None else min(rank + 5, max(rank, shortest // 2), shortest - 1)
    )
    width = most if tol is None else min(8, most)
    mean_square = energy(np.nan_to_num(live)) / np.count_nonzero(~np.isnan(live))
    exact = rounding_level(block.dtype) ** 2 * mean_square
    model = _alternate(live, width, exact, rng)
    while width < most and model.noise > max((tol or 0) ** 2 * mean_square / 4, exact):
        width = min(2 * width, most)
        model, narrower = _alternate(live, width, exact, rng), model
        if rank is None and width > 64 and model.noise > 0.8 * narrower.noise:
            break  # the rest is noise
    factors = np.zeros((block.shape[1], model.factors.shape[1]), live.dtype)
    factors[columns] = model.factors
    return RowModel(factors, model.noise)


def _alternate(block: Array, width: int, exact: float, rng: np.random.Generator) -> RowModel:
    """Fill the rows and the columns in turn, refitting the factors to the filled matrix."""
    count = np.count_nonzero(~np.isnan(block))
    filled = np.nan_to_num(block) * (block.size / count)
    basis = rng.standard_normal((block.shape[1], width))
    for _ in range(2):
        basis = np.linalg.qr(filled.T @ np.linalg.qr(filled @ basis.conj())[0].conj())[0]
    noise = 0.1 * energy(np.nan_to_num(block)) / count
    noises = [np.inf, np.inf]
    for step in range(_MOST_STEPS):
        basis, s, _ = svd(filled @ basis.conj())
        block, filled = block.T, filled.T
        model = RowModel(basis * (s / np.sqrt(len(block))), noise)
        settled = abs(noises[-2] - noise) <= 2e-3 * noise or noise <= exact
        if step % 2 and (settled or step == _MOST_STEPS - 1):
            break
        noises.append(noise)
        predicted, gaps = model.predict(block), np.isnan(block)
        filled = np.where(gaps, predicted, block)
        noise = energy(filled - predicted) / max(count - width * len(block), count / 2)
    return model
