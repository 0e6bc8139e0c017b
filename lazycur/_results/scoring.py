"""Scores of raw rows: preprocessing and projection in one step, done beside each read."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lazycur._linalg.columns import Affine
from lazycur._linalg.completion import masked_grams
from lazycur._linalg.dense import double
from lazycur._linalg.qr import gram
from lazycur._linalg.tall import Tall
from lazycur._oracle.indices import as_array
from lazycur._oracle.source import dense
from lazycur._results.factors import among
from lazycur._types import Array, Block, Index

_SLIGHT_RIDGE = 1e-14  # above the rounding of a difference of Gram matrices, to keep it solvable


class Preprocessing(NamedTuple):
    """Rows become ``(rows - mean) / scale * weights``. Each has a value for every column."""

    mean: Array
    scale: Array
    weights: Array

    @property
    def factors(self) -> Array:
        """What the centred columns are multiplied by."""
        return np.asarray(self.weights / self.scale)

    def undo(self, rows: Array) -> Array:
        """Return raw rows. A column of weight 0 gets its mean."""
        factors = self.factors
        inverses = np.divide(1, factors, out=np.zeros_like(factors), where=factors != 0)
        return np.asarray(rows * inverses + self.mean)


@dataclass(frozen=True)
class Scorer:
    """Preprocesses whole rows, and projects them on orthonormal vectors."""

    steps: Tall | None  #: each column's mean and factor, side by side, if anything is done
    right: Tall  #: the vectors, as columns
    deviations: Array  #: of the scores
    noise: float  #: the variance of an entry about the model
    ignored: Array  #: columns that the model knows nothing of, ascending; the vectors are 0 there

    def __call__(self, block: Block) -> Array:
        """Return the scores. A gap counts as its expected value; a row of gaps gets NaN."""
        return self.of_tiles([(slice(0, block.shape[1]), block)])

    def of_tiles(self, tiles: Iterable[tuple[Index, Block]]) -> Array:
        """Do the same for rows that come a few columns at a time."""
        sums: Array = np.zeros(())
        unseen = gaps = sums
        for columns, block in tiles:
            dtype = np.result_type(block.dtype, self.right.dtype)
            vectors = self.right[columns]
            prepared, offsets = self._prepared(block.astype(dtype, copy=False), columns)
            scores = np.asarray(prepared @ vectors.conj() - offsets @ vectors.conj())
            if len(rows := np.flatnonzero(np.isnan(scores).any(axis=1))):
                values = dense(prepared[rows]) - offsets
                missing = np.isnan(values)
                scores[rows] = np.where(missing, 0, values) @ vectors.conj()
                missing[:, among(as_array(columns), self.ignored)] = False
                if not unseen.ndim:
                    unseen = np.zeros((len(scores), *[scores.shape[1]] * 2), double(dtype))
                    gaps = np.zeros(len(scores), np.int64)
                unseen[rows] += masked_grams(missing, vectors.astype(double(dtype)))
                gaps[rows] += missing.sum(axis=1)
            sums = sums + scores
        if len(rows := np.flatnonzero(gaps)):
            sums[rows] += self._from_gaps(sums[rows], unseen[rows])
            sums[gaps == self.right.shape[0] - len(self.ignored)] = np.nan
        return sums.astype(dtype)

    def _prepared(self, block: Block, columns: Index) -> tuple[Block, Array]:
        """Return the block preprocessed, but for some offsets that are still to be subtracted."""
        prepared, offsets = block, np.zeros(block.shape[1])
        if self.steps is not None:
            mean, factors = self.steps[columns].T
            # Of a sparse block, only the columns that are mostly full are centred beforehand.
            shifted = (
                isinstance(block, np.ndarray) or block.count_nonzero(axis=0) > block.shape[0] / 2
            )
            affine = Affine.towards(mean, factors.real, shifted, block.dtype)
            prepared, offsets = affine(block), affine.offsets(mean)
        if len(self.ignored) and isinstance(prepared, np.ndarray):
            prepared = prepared.copy() if prepared is block else prepared
            prepared[:, among(as_array(columns), self.ignored)] = 0
        return prepared, offsets

    @cached_property
    def _overlaps(self) -> Array:
        return gram(self.right)

    def _from_gaps(self, sums: Array, unseen: Array) -> Array:
        """Return what the gaps' expected values add to the scores.

        ``sums`` are the scores of the observed entries, and ``unseen`` the vectors' Gram matrix
        over each row's gaps. This is the posterior mean of probabilistic PCA.
        """
        ridge = np.diag(self.noise / self.deviations.astype(float) ** 2 + _SLIGHT_RIDGE)
        expected = np.linalg.solve(self._overlaps - unseen + ridge, sums[..., None])
        return np.asarray(unseen @ expected)[..., 0]
