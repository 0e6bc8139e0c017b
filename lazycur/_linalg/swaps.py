"""What swapping one index does to the volume of a positive semidefinite principal submatrix."""

import numpy as np

from lazycur._linalg.dense import adjoint, row_energies, squared
from lazycur._linalg.qr import invert_triangular
from lazycur._linalg.sampling import largest
from lazycur._types import Array

_QUADRATURE_MARGIN = 1.002  # the rule below is good to a tenth of this


def log_volume(generator: Array, rank: int) -> float:
    """Return the logarithm of the product of the ``rank`` largest eigenvalues."""
    return float(
        np.log(np.maximum(np.linalg.eigvalsh(generator)[-rank:], np.finfo(float).tiny)).sum()
    )


class Swaps:
    """The swaps of a generator W whose whole volume counts.

    Putting j in the place of i multiplies it by ``|B[j, i]|**2 + d[j] * inv(W)[i, i]``, with B the
    interpolation coefficients and d the Schur complement's diagonal.
    """

    def __init__(self, generator: Array, rank: int) -> None:
        self.generator, self.rank = generator, rank
        upper = np.linalg.cholesky(generator, upper=True)
        self.log_volume = 2 * float(np.log(upper.diagonal().real).sum())
        self._root = invert_triangular(upper)

    def ratios(self, rows: Array, diagonal: Array, least: float) -> Array:
        """Return each swap's ratio of volumes, given the candidates' entries in W's columns.

        They may err upwards: slightly where above ``least``, and otherwise up to that.
        """
        factor = rows @ self._root
        residuals = np.maximum(diagonal - row_energies(factor), 0)
        return np.asarray(
            squared(factor @ adjoint(self._root)) + np.outer(residuals, row_energies(self._root))
        )

    def best(
        self, rows: Array, diagonal: Array, taken: Array, least: float
    ) -> tuple[int, int, "Swaps"] | None:
        """Return a candidate and a place whose swap gains over ``least``, and the new generator."""
        ratios = self.ratios(rows, diagonal, least)
        ratios[taken] = 0
        for at in largest(
            ratios.ravel(), min(int(np.count_nonzero(ratios > least)), 4 * len(taken))
        ):
            candidate, place = divmod(int(at), ratios.shape[1])
            generator = self.generator.copy()
            generator[place], generator[:, place] = rows[candidate], rows[candidate].conj()
            generator[place, place] = diagonal[candidate]
            try:  # the test also keeps rounding error from making swaps go round in a circle
                if self._log_volume_of(generator) > self.log_volume + np.log(least):
                    return candidate, place, type(self)(generator, self.rank)
            except np.linalg.LinAlgError:
                continue
        return None

    def _log_volume_of(self, generator: Array) -> float:
        return Swaps(generator, self.rank).log_volume


class ProjectiveSwaps(Swaps):
    """The swaps of a generator whose volume is the product of only its r largest eigenvalues.

    Dropping i leaves eigenvalues L, and adding j is a rank-one update y of them. Raising those
    below the r-th to the r-th can only raise the result, so ``1 + sum(|y|**2 / max(L, L[r]))``
    bounds the gain. Where that does not rule a swap out, the gain is a contour integral of the
    secular function along the vertical line through ``L[r]``, which by interlacing parts the r
    largest from the rest.
    """

    def __init__(self, generator: Array, rank: int) -> None:
        self.generator, self.rank, order = generator, rank, len(generator)
        self.log_volume = log_volume(generator, rank)
        others = np.array([np.delete(np.arange(order), i) for i in range(order)])
        values, vectors = np.linalg.eigh(generator[others[:, :, None], others[:, None, :]])
        self._values = np.maximum(values, np.finfo(float).eps * values.max())
        self._vectors = np.zeros((order, order, order - 1), generator.dtype)
        self._vectors[np.arange(order)[:, None], others] = vectors
        self._dropped = np.exp(np.log(self._values[:, -rank:]).sum(axis=1) - self.log_volume)

    def _log_volume_of(self, generator: Array) -> float:
        return log_volume(generator, self.rank)

    def ratios(self, rows: Array, diagonal: Array, least: float) -> Array:
        """Return each swap's ratio of volumes, or a bound on it where that is below ``least``."""
        ratios = np.empty((len(self.generator), len(rows)))
        for place, (values, vectors) in enumerate(zip(self._values, self._vectors, strict=True)):
            threshold = values[-self.rank]
            along, own, values = (
                squared(rows @ vectors) / threshold**2,
                diagonal / threshold,
                values / threshold,
            )
            ratios[place] = self._dropped[place] * (
                1 + own - along @ (np.maximum(1 - 1 / values, 0) / values)
            )
            if len(open_ := np.flatnonzero(ratios[place] > least)):
                gains = _leading_gain(values, along[open_], own[open_])
                ratios[place, open_] = _QUADRATURE_MARGIN * self._dropped[place] * gains
        return ratios.T


def _leading_gain(values: Array, along: Array, own: Array) -> Array:
    """Return what bordering a matrix multiplies the product of its eigenvalues from 1 up by."""
    t = np.exp(np.arange(-11, np.log(values[-1] + own.max()) + 10))  # the trapezoid rule, in log t
    z = 1 + 1j * t
    poles = np.vstack([1 / (z * (values[:, None] - z)), -1 / z])
    terms = np.column_stack([along, own])
    real, imaginary = (terms @ np.ascontiguousarray(part) for part in (poles.real, poles.imag))
    real += 1
    modulus = np.log((real**2 + imaginary**2).astype(np.float32).clip(1e-30, 1e38)) / 2
    angle = np.arctan2(np.abs(imaginary).astype(np.float32), real.astype(np.float32))
    weights = (t / (1 + t**2) / np.pi).astype(np.float32)
    return np.asarray(np.exp(modulus @ weights + angle @ (weights * t.astype(np.float32))))


def swaps_of(generator: Array, rank: int) -> Swaps:
    """Return the swaps of a generator for the volume at ``rank``."""
    return (Swaps if rank == len(generator) else ProjectiveSwaps)(generator, rank)
