"""Dual-set spectral-Frobenius sparsification (BSS sampling)."""

import numpy as np

from lazycur._linalg.dense import double, squared
from lazycur._linalg.selection import pivoted_qr
from lazycur._types import Array


def dual_set_weights(vectors: Array, energies: Array, count: int) -> Array:
    """Return weights for the rows of an orthonormal matrix, at most ``count`` of them non-zero.

    The rows, scaled by the roots of the weights, have no singular value below
    ``1 - sqrt(k / count)``, and ``weights @ energies`` is at most ``energies.sum()``. This is the
    barrier method of Boutsidis, Drineas and Magdon-Ismail; ``count`` must exceed the width k.
    """
    vectors = vectors.astype(double(vectors.dtype))
    k = vectors.shape[1]
    slack = 1 - np.sqrt(k / count)
    upper = energies * slack / energies.sum() if energies.any() else np.zeros(len(vectors))
    weights, held = np.zeros(len(vectors)), np.zeros((k, k), vectors.dtype)
    for step in range(count):
        barrier = step - np.sqrt(count * k)
        values, directions = np.linalg.eigh(held)
        along, gaps = squared(vectors @ directions), values - barrier - 1
        potential_rise = np.sum(1 / gaps) - np.sum(1 / (values - barrier))
        lower = along @ gaps**-2 / potential_rise - along @ (1 / gaps)
        # Any row with upper <= lower will do; one not yet taken is worth more.
        margins = lower - upper
        fresh = np.where((weights == 0) & (margins > 0), margins, -np.inf)
        best = int(np.argmax(fresh if np.isfinite(fresh).any() else margins))
        weight = 2 / (upper[best] + lower[best])
        weights[best] += weight
        held += weight * np.outer(vectors[best].conj(), vectors[best])
    return np.asarray(weights * slack / count)


def sparsify(vectors: Array, energies: Array, count: int) -> Array:
    """Return the rows that `dual_set_weights` keeps; with too few for that, those of pivoted QR."""
    if not vectors.size:
        return np.empty(0, np.intp)
    if count <= vectors.shape[1]:
        return pivoted_qr(vectors.T, count)
    return np.flatnonzero(dual_set_weights(vectors, energies, count))


def first_stage(count: int, rank: int) -> int:
    """Return how many of ``count`` lines sparsification picks, before adaptive sampling."""
    return min(count, max(rank + 1, min(4 * rank, count // 2)))
