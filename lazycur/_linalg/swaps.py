"""What swapping one index does to the volume of a positive semidefinite principal submatrix."""

import numpy as np

from lazycur._linalg.dense import adjoint, row_energies, squared
from lazycur._linalg.qr import invert_triangular
from lazycur._linalg.sampling import largest
from lazycur._types import Array

_TESTED_AT_ONCE = 32


def log_volume(generators: Array, rank: int) -> Array:
    """Return the logarithm of the product of the ``rank`` largest eigenvalues."""
    leading = np.linalg.eigvalsh(generators)[..., -rank:]
    return np.asarray(np.log(np.maximum(leading, np.finfo(float).tiny)).sum(axis=-1))


class Swaps:
    """The swaps of one generator W, of order K, for the volume at a rank r.

    For r = K, putting j in the place of i multiplies the volume by ``|B[j, i]|**2 + d[j] *
    inv(W)[i, i]``, with B the interpolation coefficients and d the Schur complement's diagonal.

    For r < K the ratios are upper bounds. Dropping i leaves eigenvalues L, and adding j is a
    rank-one update y of them. Raising every eigenvalue below the r-th to the r-th can only raise the
    result, and then the determinant lemma gives ``1 + sum(|y|**2 / L)``.
    """

    def __init__(self, generator: Array, rank: int) -> None:
        self.generator, self.rank = generator, rank
        order = len(generator)
        self.exact = rank == order
        if self.exact:
            upper = np.linalg.cholesky(generator, upper=True)
            self.log_volume = 2 * float(np.log(upper.diagonal().real).sum())
            self._root = invert_triangular(upper)
            return
        self.log_volume = float(log_volume(generator, rank))
        others = np.array([np.delete(np.arange(order), i) for i in range(order)])
        values, vectors = np.linalg.eigh(generator[others[:, :, None], others[:, None, :]])
        values = np.maximum(values[:, -rank:], np.finfo(float).eps * values.max())
        projections = np.zeros((order, order, rank), generator.dtype)
        projections[np.arange(order)[:, None], others] = vectors[:, :, -rank:]
        self._least = values[:, 0]
        shares = (1 / self._least[:, None] - 1 / values) / values
        self._weighted = (
            (projections * np.sqrt(shares)[:, None, :]).transpose(1, 0, 2).reshape(order, -1)
        )
        self._dropped = np.exp(np.log(values).sum(axis=1) - self.log_volume)

    def ratios(self, rows: Array, diagonal: Array) -> Array:
        """Return the ratio of each swap, given the candidates' entries in the generator's columns."""
        if self.exact:
            factor = rows @ self._root
            residuals = np.maximum(diagonal - row_energies(factor), 0)
            return np.asarray(
                squared(factor @ adjoint(self._root))
                + np.outer(residuals, row_energies(self._root))
            )
        explained = row_energies(
            (rows @ self._weighted).reshape(len(rows), len(self.generator), self.rank)
        )
        return np.asarray(self._dropped * (1 + diagonal[:, None] / self._least - explained))

    def swapped(self, rows: Array, diagonal: Array, places: Array) -> Array:
        """Return the generator with each candidate put in its place."""
        each = np.arange(len(rows))
        generators = np.repeat(self.generator[None], len(rows), axis=0)
        generators[each, places, :], generators[each, :, places] = rows, rows.conj()
        generators[each, places, places] = diagonal
        return generators

    def best(
        self, rows: Array, diagonal: Array, ratios: Array, least: float
    ) -> tuple[int, int] | None:
        """Return a candidate and a place whose swap raises the volume by more than ``least``.

        Bounds are put to the exact test, the largest first.
        """
        order = largest(ratios.ravel(), 1 if self.exact else int(np.count_nonzero(ratios > least)))
        order = order[ratios.ravel()[order] > least]
        for start in range(0, len(order), _TESTED_AT_ONCE):
            candidates, places = np.divmod(order[start : start + _TESTED_AT_ONCE], ratios.shape[1])
            if self.exact:
                return int(candidates[0]), int(places[0])
            volumes = log_volume(
                self.swapped(rows[candidates], diagonal[candidates], places), self.rank
            )
            if volumes.max() > self.log_volume + np.log(least):
                return int(candidates[volumes.argmax()]), int(places[volumes.argmax()])
        return None
