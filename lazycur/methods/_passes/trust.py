"""How far each mode of a sample can be trusted, by resampling its parts (the bootstrap).

Each resample gives a small covariance matrix in the directions that were kept. How its
eigenvectors and eigenvalues differ from the sample's shows how the sample's differ from the whole
matrix's. The directions that were not kept are added by first-order perturbation theory.
"""

import numpy as np
import scipy.special

from lazycur._linalg.dense import squared
from lazycur._results.report import ModeTrust
from lazycur._types import Array
from lazycur.methods._passes.sample import Sample

_RESAMPLES = 200  # so that ten lie beyond the quantile that is taken
_BELOW_BOUND = 0.1  # the chance that a correlation is under its bound
#: Half that share of the resamples lie under the bound. Close eigenvalues are further apart in a
#: sample than in the whole matrix, so its resamples mix their modes less than sampling did.
_QUANTILE = _BELOW_BOUND / 2
_BELOW_TOP = 0.975  # the chance that a value is under the top of its interval


def _resampled(grams: Array, share: float, centred: bool, rng: np.random.Generator) -> Array:
    """Return the scores' scatter matrix in each resample, for as many rows as the sample has."""
    count = len(grams)
    draws = rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    # Few parts understate their own spread, and a large share leaves less of the matrix in doubt.
    student = scipy.special.stdtrit(count - 1, 1 - _BELOW_BOUND) / scipy.special.ndtri(
        1 - _BELOW_BOUND
    )
    weights = 1 + (draws - 1) * student * np.sqrt((1 - share) * count / (count - 1))
    sums = np.tensordot(weights, grams, 1)
    rows = np.maximum(sums[:, -1:, -1:].real, 1)
    scatters = sums[:, :-1, :-1] - centred * sums[:, :-1, -1:] * sums[:, -1:, :-1] / rows
    return np.asarray(scatters * (grams[:, -1, -1].real.sum() / rows))


def mode_trust(
    sample: Sample, rank: int, share: float, both_sides: bool, rng: np.random.Generator
) -> ModeTrust | None:
    """Return the bounds for a sample's first modes, given its ``share`` of the matrix's rows.

    They are for its right vectors, and with ``both_sides`` also for the left ones that those give.
    """
    grams = sample.occupied_grams
    if len(grams) < 2 or not rank:
        return None
    centred = sample.variables is not None and sample.variables.treatment.center
    scatters, squares = _resampled(grams, share, centred, rng), sample.s**2
    values, vectors = np.linalg.eigh(scatters)
    values, weights = values[:, ::-1][:, :rank], squared(vectors[:, :, ::-1][:, :, :rank])
    modes = np.arange(rank)
    cosines = weights[:, modes, modes]
    if both_sides:
        stretched = weights * squares[:, None]
        cosines = np.minimum(cosines, stretched[:, modes, modes] / stretched.sum(axis=1))
    # A mode leans towards a weak direction j by cov(i, j) / s_i^2. The variance of cov(i, j) is in
    # proportion to s_j^2, so the weakest directions kept give it for the whole tail.
    weak = slice(min(rank, len(squares) - 1), None)
    per_energy = scatters[:, :rank, weak].var(axis=0).sum(axis=1) / squares[weak].sum()
    leaning = per_energy * sample.tail / squares[:rank] ** 2
    least = np.sqrt(np.quantile(cosines, _QUANTILE, axis=0) / (1 + leaning))
    # The interval holds the sample's value, and the same corrected for its bias.
    logs = np.log(np.maximum(values / squares[:rank], np.finfo(float).eps)) / 2
    bias = logs.mean(axis=0) + np.log1p(leaning) / 2
    reach = scipy.special.stdtrit(len(grams) - 1, _BELOW_TOP) * logs.std(axis=0)
    ends = np.column_stack([np.minimum(-bias, 0) - reach, np.maximum(-bias, 0) + reach])
    return ModeTrust(least, np.exp(ends) * (sample.s[:rank, None] / np.sqrt(share)))
