"""Scores of raw rows: preprocessing and projection in one step, done beside each read."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lazycur._linalg.columns import Affine
from lazycur._linalg.dense import double, rounding_level, row_energies
from lazycur._linalg.posterior import MaskedGrams, Regressions
from lazycur._linalg.qr import gram
from lazycur._linalg.tall import Tall
from lazycur._oracle.indices import as_array
from lazycur._oracle.source import dense
from lazycur._results.factors import among
from lazycur._types import Array, Block, Index


def to_coordinates(overlaps: Array) -> Array:
    """Return what turns rows' products with some vectors into least-squares coordinates.

    ``overlaps`` is the vectors' Gram matrix. It is the identity unless they were left unread by a
    sample, whose singular values only estimate their lengths.
    """
    return np.asarray(np.linalg.pinv(overlaps, hermitian=True).T) if overlaps.size else overlaps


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
    """Preprocesses whole rows, and projects them on nearly orthonormal vectors."""

    steps: Tall | None  #: each column's mean and factor, side by side, if anything is done
    right: Tall  #: the vectors, as columns
    deviations: Array  #: of the scores
    noise: float  #: the variance of an entry about the model
    ignored: Array  #: columns that the model knows nothing of, ascending; the vectors are 0 there
    unit: float = 1.0  #: of ``deviations``, and of the root of ``noise``

    def __call__(self, block: Block) -> Array:
        """Return the scores. A gap counts as its expected value; a row of gaps gets NaN."""
        return self.of_tiles([(slice(0, block.shape[1]), block)])

    def of_tiles(self, tiles: Iterable[tuple[Index, Block]]) -> Array:
        """Do the same for rows that come a few columns at a time."""
        sums: Array = np.zeros(())
        unseen = gaps = energies = sums
        for columns, block in tiles:
            dtype = np.result_type(block.dtype, self.right.dtype)
            vectors = self.right[columns]
            prepared, offsets = self._prepared(block.astype(dtype, copy=False), columns)
            scores = np.asarray(prepared @ vectors.conj() - offsets @ vectors.conj())
            squares = np.zeros(len(scores))
            if len(vectors) < self.right.shape[0]:  # another tile may show a gap in any row
                squares += row_energies(prepared) / self.unit**2
            if len(rows := np.flatnonzero(np.isnan(scores).any(axis=1))):
                values = dense(prepared[rows]) - offsets
                missing, ignored = np.isnan(values), among(as_array(columns), self.ignored)
                values[missing | ignored] = 0
                scores[rows] = values @ vectors.conj()
                squares[rows] = row_energies(values / self.unit)
                missing[:, ignored] = False
                if not unseen.ndim:
                    unseen = np.zeros((len(scores), *[scores.shape[1]] * 2), double(dtype))
                    gaps = np.zeros(len(scores), np.int64)
                unseen[rows] += MaskedGrams(vectors)(missing)
                gaps[rows] += missing.sum(axis=1)
            sums, energies = sums + scores, energies + squares
        if len(rows := np.flatnonzero(gaps)):
            counts = self.right.shape[0] - len(self.ignored) - gaps[rows]
            sums[rows] += self._from_gaps(sums[rows], unseen[rows], energies[rows], counts)
            sums[rows[counts == 0]] = np.nan
        return np.asarray(sums @ self._to_coordinates, dtype)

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

    @cached_property
    def _to_coordinates(self) -> Array:
        return to_coordinates(self._overlaps)

    def _from_gaps(self, sums: Array, unseen: Array, energies: Array, counts: Array) -> Array:
        """Return what the gaps' expected values add to the scores.

        ``sums``, ``energies`` and ``counts`` are of each row's observed entries, and ``unseen`` is
        the vectors' Gram matrix over its gaps.
        """
        prior = self.deviations.astype(float)
        grams = (self._overlaps - unseen) * np.outer(prior, prior)
        sums, length = sums / self.unit * prior, self.right.shape[0] - len(self.ignored)

        def misfits(x: Array) -> Array:
            fitted = (grams @ x[..., None])[..., 0]
            found = energies + np.vecdot(x, fitted - 2 * sums).real
            return np.asarray(found - rounding_level(self.right.dtype) * energies)

        regressions = Regressions(grams, sums, counts, length, prior**2)
        expected = regressions.scores(self.noise, 1.0, misfits)[0] * prior * self.unit
        return np.asarray(unseen @ expected[..., None])[..., 0]
