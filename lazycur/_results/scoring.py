"""Scores of raw rows: preprocessing and projection in one step, done beside each read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lazycur._linalg.columns import Affine
from lazycur._linalg.completion import RowModel
from lazycur._linalg.dense import double
from lazycur._oracle.source import dense
from lazycur._types import Array, Block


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

    mean: Array
    factors: Array
    right: Array  #: the vectors, as columns
    deviations: Array  #: of the scores
    noise: float  #: the variance of an entry about the model
    ignored: Array  #: columns that the model knows nothing of

    def __call__(self, block: Block) -> Array:
        """Return the scores. A gap counts as its expected value; a row of gaps gets NaN."""
        dtype = np.result_type(block.dtype, self.right.dtype)
        block = block.astype(dtype, copy=False)
        affine = Affine.towards(self.mean, self.factors, self._shifted(block), dtype)
        prepared, vectors = affine(block), self.right.conj()
        if len(self.ignored) and isinstance(prepared, np.ndarray):
            prepared = prepared.copy() if prepared is block else prepared
            prepared[:, self.ignored] = 0
        offsets = affine.offsets(self.mean)
        scores = np.asarray(prepared @ vectors - offsets @ vectors)
        if len(rows := np.flatnonzero(np.isnan(scores).any(axis=1))):
            scores[rows] = self._with_gaps(dense(prepared[rows]) - offsets)
        return scores.astype(dtype)

    def _shifted(self, block: Block) -> Array | bool:
        """Tell the columns to centre before the product: of a sparse block, those mostly full."""
        return isinstance(block, np.ndarray) or block.count_nonzero(axis=0) > block.shape[0] / 2

    def _with_gaps(self, rows: Array) -> Array:
        known = np.ones(len(self.right), bool)
        known[self.ignored] = False
        rows, right = rows[:, known], self.right[known].astype(double(rows.dtype))
        scores = RowModel(right * self.deviations, self.noise).fill(rows) @ right.conj()
        scores[np.isnan(rows).all(axis=1)] = np.nan
        return np.asarray(scores)
