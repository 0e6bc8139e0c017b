"""The first pass where neither side is short, or entries are missing: an incremental SVD."""

from dataclasses import replace

import numpy as np

from lazycur._linalg.dense import double
from lazycur._linalg.lowrank import LowRank, Singular, recompress
from lazycur._linalg.tall import Product, SideBySide, Tall, map_blocks, per_row
from lazycur._results.factors import blanked
from lazycur._types import Array
from lazycur.methods._passes.products import TreatedMatrix
from lazycur.methods._passes.sweep import Swept
from lazycur.methods._passes.treatment import Survey

#: A direction that centring shrinks to less than this share of its energy was the constant one.
_ALL_MEAN = 1e-3


def _ones(height: int, like: Tall) -> Array:
    return np.broadcast_to(np.ones(1, like.dtype), (height, 1))


def _column_sums(tall: Tall) -> Array:
    dtype = double(tall.dtype)
    return np.asarray(sum(map_blocks(lambda rows: tall[rows].sum(axis=0, dtype=dtype), tall)))


def made_up(swept: Swept, matrix: TreatedMatrix) -> Singular:
    """Return B's projection on the sweep's left vectors, from that of the panels as treated."""
    survey, dtype = matrix.survey, matrix.reader.dtype
    left, right = swept.left, (swept.right * swept.s).astype(double(dtype))
    if not len(swept.s):
        return Singular(left, swept.s, swept.right)
    if matrix.by_variable:
        if matrix.treatment.center:
            live = matrix.live(slice(0, len(right)))
            right -= np.outer(live, live @ right / survey.samples)
        return recompress(LowRank(left, right.astype(dtype)))
    if matrix.treatment.center:
        ones = _ones(left.shape[0], left)
        sums = _column_sums(left)
        offsets = survey.applied.offsets(survey.moments.means) * (survey.moments.counts > 0)
        right -= np.outer(offsets, sums.conj())
        # The left vectors, once centred, are no longer orthonormal.
        identity = np.eye(len(sums))
        overlaps = identity - np.outer(sums.conj(), sums) / survey.samples
        values, vectors = np.linalg.eigh(overlaps)
        whitening = vectors[:, values > _ALL_MEAN] / np.sqrt(values[values > _ALL_MEAN])
        if not whitening.size:
            return Singular(left, swept.s, swept.right).truncated(0)
        centring = np.vstack([identity, -sums / survey.samples])
        left = Product(SideBySide([left, ones]), centring @ whitening)
        left, right = blanked(left, survey.missing_samples, 0), right @ whitening.conj()
    return recompress(LowRank(left, (right * matrix.rescaling[:, None]).astype(dtype)))


class _Untreated:
    """A factor along the variables, in the source's units, with their origins as a last column."""

    def __init__(self, factor: Tall, survey: Survey) -> None:
        self._factor, (self._origins, factors) = factor, survey.applied
        self._inverses = np.divide(1, factors, out=np.zeros_like(factors), where=factors != 0)
        self.shape, self.dtype = (factor.shape[0], factor.shape[1] + 1), factor.dtype

    def __getitem__(self, rows: Array | slice) -> Array:
        values = self._factor[rows] * self._inverses[rows, None]
        return np.column_stack([values, self._origins[rows]]).astype(self.dtype)


def completed(matrix: TreatedMatrix, swept: Swept) -> TreatedMatrix:
    """Return the matrix with its gaps filled from the sweep, and its means allowing for them.

    Gaps are seldom at random, as under ice or cloud, so the observed mean can be far off.
    """
    survey, by_variable = matrix.survey, matrix.by_variable
    model = Singular(swept.left, swept.s, swept.right.astype(swept.left.dtype)).product()
    samples, variables = model.T if by_variable else model
    model = LowRank(
        blanked(SideBySide([samples, _ones(samples.shape[0], samples)]), survey.missing_samples),
        blanked(_Untreated(variables, survey), survey.missing_variables),
    )
    reader = matrix.reader.filled(model.T if by_variable else model)
    if reader.density < 1:  # it was not centred, so the sweep has no close account of its means
        return replace(matrix, reader=reader)
    typical = np.append(_column_sums(samples) / survey.samples, 1)
    modelled = per_row(lambda block: block @ typical, model.right)
    counts, means, _ = survey.moments
    means = np.where((counts > 0) & (counts < survey.samples), modelled, means)
    survey = survey._replace(moments=survey.moments._replace(means=means))
    return replace(matrix, reader=reader, survey=survey)
