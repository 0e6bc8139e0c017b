"""From a sweep of provisionally treated panels to the treated matrix B itself."""

from dataclasses import replace

import numpy as np

from lazycur._linalg.dense import double
from lazycur._linalg.lowrank import LowRank, Singular, recompress
from lazycur._linalg.tall import (
    Computed,
    Product,
    SideBySide,
    Tall,
    map_blocks,
    materialise,
    row_blocks,
)
from lazycur._results.factors import blanked
from lazycur._results.report import no_indices
from lazycur._types import Array, Index
from lazycur.methods._passes.products import TreatedMatrix

#: A direction that centring shrinks to less than this share of its energy was the constant one.
_ALL_MEAN = 1e-3


def _column_sums(tall: Tall) -> Array:
    dtype = double(tall.dtype)
    return np.asarray(sum(map_blocks(lambda rows: tall[rows].sum(axis=0, dtype=dtype), tall)))


def with_ones(factor: Tall, missing: Array) -> Tall:
    """Return a factor along the samples, and a last column that is 1 unless one is ``missing``."""
    ones = np.broadcast_to(np.ones(1, factor.dtype), (factor.shape[0], 1))
    return blanked(SideBySide([factor, ones]), missing, 0)


def corrected(swept: Singular, matrix: TreatedMatrix) -> Singular:
    """Return B's projection on the sweep's left vectors, from that of the panels as treated."""
    left, s, right = swept
    if not len(s):
        return swept
    identity, center = np.eye(len(s)), matrix.treatment.center
    sums = _column_sums(right if matrix.by_variable else left) if center else np.zeros(len(s))
    centring = np.vstack([identity, -sums / max(matrix.samples, 1)])
    if matrix.by_variable:
        centred = Product(with_ones(right, matrix.missing_samples), centring * s)
        return recompress(LowRank(left, centred))
    # The left vectors, once centred, are no longer orthonormal.
    values, vectors = np.linalg.eigh(identity - np.outer(sums.conj(), sums) / matrix.samples)
    whitening = vectors[:, values > _ALL_MEAN] / np.sqrt(values[values > _ALL_MEAN])
    if not whitening.size:
        return swept.truncated(0)
    mix = np.vstack([np.diag(s), -sums.conj()]) @ whitening.conj()
    mix = mix.astype(right.dtype)

    def corrected_right(variables: Index) -> Array:
        some = matrix.variables[variables]
        block = right[variables] @ mix[:-1] + np.outer(some.offsets.astype(mix.dtype), mix[-1])
        block *= some.rescaling.astype(mix.dtype)[:, None]
        return np.asarray(block)

    centred = Product(with_ones(left, matrix.missing_samples), centring @ whitening)
    stored = materialise(Computed(right, corrected_right), matrix.reader.allocate)
    return recompress(LowRank(centred, stored))


def with_corrected_gaps(matrix: TreatedMatrix, total: float) -> TreatedMatrix:
    """Return the matrix with what was filled in treated as B is, given the energy of B filled."""
    sample = matrix.gaps.sample.copy()
    at, order = np.unique(sample["row" if matrix.by_variable else "column"], return_inverse=True)
    some = matrix.variables[at]
    sample["value"] -= matrix.treatment.center * some.offsets[order]
    sample["value"] *= some.rescaling[order]
    imputed = max(total - matrix.energy, 0)
    return replace(matrix, gaps=replace(matrix.gaps, sample=sample, imputed=imputed))


def completed(matrix: TreatedMatrix, swept: Singular) -> TreatedMatrix:
    """Return the matrix with its gaps filled from the sweep, and its means allowing for them.

    Gaps are seldom at random, as under ice or cloud, so the observed mean can be far off.
    """
    by_variable, variables, model = matrix.by_variable, matrix.variables, swept.product()
    samples, loadings = model.T if by_variable else model

    def untreated(at: Index) -> Array:
        """Return loadings in the source's units, with the variables' origins as a last column."""
        origins, factors = variables[at].applied
        inverses = np.divide(1, factors, out=np.zeros_like(factors), where=factors != 0)
        return np.column_stack([loadings[at] * inverses[:, None], origins])

    model = LowRank(
        blanked(with_ones(samples, no_indices()), matrix.missing_samples),
        blanked(Computed(loadings, untreated), matrix.missing_variables),
    )
    # A sparse matrix was not centred, so the sweep has no close account of its means.
    if variables.treatment.changes and matrix.reader.density == 1:
        typical = np.append(_column_sums(samples) / matrix.samples, 1)
        added = 0.0
        for at in row_blocks(loadings):
            moments = variables[at].moments
            has_gaps = (moments.counts > 0) & (moments.counts < matrix.samples)
            means = np.where(has_gaps, untreated(at) @ typical, moments.means)
            added += variables.move_means(at, means)
        matrix = replace(matrix, energy=variables.energy() + added)
    return replace(matrix, reader=matrix.reader.filled(model.T if by_variable else model))
