"""What a row's observed entries say about its gaps, under probabilistic PCA.

A row is ``mean + factors @ x + noise``, for a standard normal x. Its expected x is a ridge
regression on the observed entries, with the noise variance as the ridge. So the fit is exact where
the data are, and a row with few observed entries is pulled towards the mean.

In real data the factors leave not white noise but weaker patterns, which the regression mistakes
for the factors when gaps come in blocks. Three things guard against that. The ridge is raised by a
factor that `completion` finds on held-out entries. It is raised again for a row that the model fits
badly. And the filled values are penalised slightly, in proportion to the unexplained variance.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lazycur._linalg.columns import Moments
from lazycur._linalg.dense import adjoint, double, energy, row_energies
from lazycur._types import Array

_BATCH_ENTRIES = 1 << 16  # of rows, or of their normal equations; so many stay in cache
_SLIGHT_RIDGE = 1e-14  # above the rounding of a difference of Gram matrices, to keep it solvable
_POOR_ROW = 1.5  # times the noise variance; chance alone seldom gives a row so much
_ENOUGH = 16  # observed entries, for their variance to say how well a mean fits
#: The weight of a gap as an observation of the mean: this share of the noise over the signal, but
#: at most the second number. So no filled row exceeds its observed part by much more than 4 times.
_GAP_WEIGHT, _MOST_GAP_WEIGHT = 0.3, 0.02


def row_batches(count: int, size: int) -> Iterator[slice]:
    """Cut rows, each of which needs ``size`` entries of memory, into small batches."""
    step = max(1, _BATCH_ENTRIES // max(size, 1))
    return (slice(start, start + step) for start in range(0, count, step))


class MaskedGrams:
    """Gives, for each row of a mask, the Gram matrix of those rows of ``vectors`` that it marks."""

    def __init__(self, vectors: Array) -> None:
        self._vectors = vectors = np.ascontiguousarray(vectors, double(vectors.dtype))
        self.whole = adjoint(vectors) @ vectors
        self._outer_products = None
        if vectors.size * vectors.shape[1] <= 4 * _BATCH_ENTRIES:
            outer = vectors.conj()[:, :, None] * vectors[:, None, :]
            self._outer_products = outer.reshape(len(vectors), self.whole.size).view(float)

    def __call__(self, mask: Array) -> Array:
        shape, dtype = (len(mask), *self.whole.shape), self.whole.dtype
        if self._outer_products is not None:
            return np.asarray(mask.astype(float) @ self._outer_products).view(dtype).reshape(shape)
        grams = np.empty(shape, dtype)
        for gram, marked in zip(grams, mask, strict=True):
            mostly = 2 * np.count_nonzero(marked) > len(marked)
            fewer = self._vectors[marked != mostly]
            gram[:] = self.whole - adjoint(fewer) @ fewer if mostly else adjoint(fewer) @ fewer
        return grams


class Regressions(NamedTuple):
    """The normal equations of each row's observed entries y, from which the mean has been taken."""

    grams: Array  #: ``W^H W``, where W is the factors' rows at those entries
    sums: Array  #: ``W^H y``
    counts: Array
    length: int  #: of a whole row
    sizes: Array  #: the squared norms of the whole factors

    def scores(
        self, noise: float, inflation: float, misfits_of: Callable[[Array], Array]
    ) -> tuple[Array, float]:
        """Return each row's expected x, and the misfit of all, given each row's ``|y - W x|^2``."""
        x = self._solved(slice(None), np.full(len(self.counts), noise), inflation)
        misfits = misfits_of(x)
        own = misfits / np.maximum(self.counts, 1)
        if (poor := own > _POOR_ROW * noise).any():
            x[poor] = self._solved(poor, own[poor], inflation)
        return x, float(misfits.sum())

    def _solved(self, rows: Array | slice, noises: Array, inflation: float) -> Array:
        tiny, seen = np.finfo(float).tiny, self.counts[rows] / self.length
        signal = self.sizes.sum() / self.length + tiny
        weights = np.minimum(_GAP_WEIGHT * noises, _MOST_GAP_WEIGHT * signal) / signal
        penalties = np.outer(weights * seen * (1 - seen) + _SLIGHT_RIDGE, self.sizes)
        ridges = (inflation * noises[:, None] + penalties + tiny)[:, None] * np.eye(len(self.sizes))
        return np.linalg.solve(self.grams[rows] + ridges, self.sums[rows, :, None])[..., 0]


def _misfits(values: Array, seen: Array, factors: Array, scores: Array) -> Array:
    residuals = scores @ factors.T
    residuals *= seen
    residuals -= values
    return row_energies(residuals)


class Fit(NamedTuple):
    """The regression of some rows."""

    scores: Array
    misfit: float  #: the energy of the residual, on the observed entries
    freedom: float  #: about how many of those entries the scores have used up


class RowModel(NamedTuple):
    """Rows are ``mean + factors @ x`` for a standard normal x, plus noise of this variance."""

    mean: Array
    factors: Array
    noise: float
    inflation: float = 1.0  #: the ridge over the noise variance

    @classmethod
    def of_svd(cls, s: Array, right: Array, height: int, noise: float) -> "RowModel":
        """Return the model of so many rows, which are ``left @ diag(s) @ right.T`` plus noise."""
        factors = right * (s / np.sqrt(height)).astype(right.dtype)
        return cls(np.zeros(len(right), right.dtype), factors, noise)

    def knows(self, columns: Array) -> bool:
        """Tell whether it predicts anything but zero for some columns."""
        return bool(self.factors[columns].any() or self.mean[columns].any())

    def _batches(self, block: Array) -> Iterator[tuple[slice, Array, Fit]]:
        """Yield each batch of rows, their counts of observed entries, and their regression."""
        factors = self.factors.astype(double(self.factors.dtype), copy=False)
        grams_of, (length, rank) = MaskedGrams(factors), factors.shape
        sizes, noise = grams_of.whole.diagonal().real, float(self.noise)
        for rows in row_batches(len(block), max(length, rank**2)):
            values = np.subtract(block[rows], self.mean, dtype=double(block.dtype), order="C")
            seen = values == values
            values = np.where(seen, values, 0)
            grams, counts = grams_of(seen), np.count_nonzero(seen, axis=1)
            sums = (values.conj() @ factors).conj()
            scores, misfit = Regressions(grams, sums, counts, length, sizes).scores(
                noise, float(self.inflation), partial(_misfits, values, seen, factors)
            )
            shown = np.diagonal(grams, axis1=1, axis2=2).real.clip(np.finfo(float).tiny)
            used = (shown / (shown + self.inflation * noise)).sum(axis=1)
            yield rows, counts, Fit(scores, misfit, np.minimum(used, counts).sum())

    def fit(self, block: Array) -> Fit:
        """Regress each row on its entries that are not NaN."""
        scores, misfits, freedoms = zip(*(fit for _, _, fit in self._batches(block)), strict=True)
        return Fit(np.vstack(scores), sum(misfits), sum(freedoms))

    def fill_into(self, out: Array, block: Array, columns: Array | bool = True) -> float:
        """Write the expected values of a block's gaps, in some ``columns``; return the misfit.

        A row with nothing observed gets zeros, and one that the model does not suit its own mean.
        """
        misfit = 0.0
        for rows, counts, fit in self._batches(block):
            expected = fit.scores @ self.factors.T + self.mean
            unsuited, means = self.unsuited(block[rows].T, expected.T)
            expected[unsuited] = means[:, None]
            expected[counts == 0] = 0
            np.copyto(out[rows], expected, "same_kind", where=np.isnan(block[rows]) & columns)
            misfit += fit.misfit
        return misfit

    @staticmethod
    def unsuited(block: Array, expected: Array) -> tuple[Array, Array]:
        """Return the columns that their own means fit better than ``expected``, and the means.

        Such are columns in much smaller units than the others, whose noise would swamp them.
        """
        moments = Moments.of(block)
        misfits = row_energies(np.where(np.isnan(block), 0, block - expected).T)
        rounding = _SLIGHT_RIDGE * moments.counts * energy(expected) / max(expected.size, 1)
        found = (misfits > moments.scatters + rounding) & (moments.counts >= _ENOUGH)
        return np.flatnonzero(found), moments.means[found]

    def fill(self, block: Array) -> Array:
        """Return the block with its gaps filled."""
        filled, rows = np.array(block), np.isnan(block).any(axis=1)
        self.fill_into(part := block[rows], part)
        filled[rows] = part
        return filled
