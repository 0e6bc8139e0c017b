"""Block Lanczos on ``B^H B`` with thick restarts, one pass a step.

The image of each block under B is kept, so the Ritz values come from a QR of those images and
never from squares. A pass also gives the product with B's adjoint, which is half a step more: what
that half step gains measures how far the values have still to go.
"""

from typing import NamedTuple

import numpy as np

from lazycur._linalg.dense import adjoint, energy, rounding_level, row_energies, svd
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.qr import invert_triangular, r_only, triangular_factor
from lazycur._linalg.tall import Product, SideBySide, Tall, materialise
from lazycur._types import Array
from lazycur.methods._passes.compression import orthogonal_to
from lazycur.methods._passes.products import TreatedMatrix

#: Blocks in the basis before a restart. The algebra grows as their square, and gains little more.
_MOST_BLOCKS = 6
#: A Ritz vector whose image is so many times smaller than the terms that it is summed from has too
#: much rounding in it for the half step.
_MOST_CANCELLATION = 100
#: Values that tie with those beyond the block would otherwise never be taken as settled.
_SLOWEST = 0.99
#: Arrays the size of the basis that are held: itself, its product, and two to work in.
BASIS_COPIES = 4


class Ritz(NamedTuple):
    """The best that the basis offers."""

    projected: Singular  #: B times the projector on some vectors in the basis
    advanced: Singular  #: the projector on that one's left vectors, times B
    rounding: float  #: the absolute error of a value that rounding explains
    gain: float  #: the least energy that the half step adds at the rank
    sound: bool  #: whether rounding leaves the half step accurate

    def distances(self, rank: int) -> tuple[float, float]:
        """Estimate the largest relative error in the first values, projected and advanced.

        Half a step shrinks a value's error by its squared ratio to those beyond the block, so the
        gains to come are a geometric series.
        """
        s, before = self.advanced.s[:rank], self.projected.s[:rank]
        if not len(s):
            return 0.0, 0.0
        beyond = self.advanced.s[-1] if len(self.advanced.s) > rank else 0.0
        rates = np.minimum((beyond / s) ** 2, _SLOWEST)
        distances = np.maximum(s - before - self.rounding, 0) / s / (1 - rates)
        return float(distances.max()), float((distances * rates).max())


class Lanczos:
    """A growing orthonormal basis of right vectors, with its products."""

    def __init__(self, matrix: TreatedMatrix) -> None:
        self._matrix, reader = matrix, matrix.reader
        self._dtype = reader.dtype
        self._basis = self._back = np.empty((reader.shape[1], 0), reader.dtype)
        self._images: list[Tall] = [np.empty((reader.shape[0], 0), reader.dtype)]
        self._room = reader.memory // (2 * BASIS_COPIES * reader.shape[1] * reader.dtype.itemsize)
        self._s, self._rotation = np.empty(0), np.empty((0, 0))
        self._triangle, self._sound = np.empty((0, 0)), np.empty(0, bool)

    def extend(self, block: Array, measure: bool) -> float:
        """Add orthonormal vectors, in a pass; if asked, ``measure`` B's energy beyond `values`."""
        earlier = (SideBySide(self._images), self._basis) if measure else None
        products = self._matrix.times(block, earlier)
        self._basis = np.hstack([self._basis, block])
        self._back = np.hstack([self._back, products.back])
        self._images.append(products.image)
        self._triangle = r = triangular_factor(SideBySide(self._images))
        _, s, vh = svd(r)
        count = int(np.count_nonzero(s > rounding_level(self._dtype) * np.linalg.norm(s)))
        self._s, self._rotation = s[:count], adjoint(vh[:count])
        terms = np.sqrt(row_energies(r.T)) @ np.abs(self._rotation)
        self._sound = terms < _MOST_CANCELLATION * self._s
        return products.outside + energy(s[count:])

    @property
    def values(self) -> Array:
        """The Ritz values above rounding."""
        return self._s

    @property
    def size(self) -> int:
        """The number of vectors in the basis."""
        return self._basis.shape[1]

    def ritz(self, rank: int, width: int) -> Ritz:
        """Return the leading ``width`` triplets, before and after the half step."""
        images, s = SideBySide(self._images), self._s
        to_left = self._rotation / s
        right = Product(self._basis.conj(), self._rotation[:, :width].conj())
        projected = Singular(Product(images, to_left[:, :width]), s[:width], right)
        if not len(s):
            return Ritz(projected, projected, 0.0, 0.0, True)
        to_left = to_left[:, self._sound | (np.arange(len(s)) < rank)]
        # A trace of a leading left vector in a small one's would swamp its product with B.
        overlaps = r_only(self._triangle @ to_left)
        to_left = to_left @ invert_triangular(overlaps) * np.sign(overlaps.diagonal())
        back = self._back @ to_left.astype(self._dtype)
        residuals = back[:, :rank] - self._basis @ (self._rotation[:, :rank] * s[:rank]).astype(
            self._dtype
        )
        _, values, vh = svd(triangular_factor(back))
        values, mix = values[:width], adjoint(vh[:width])
        right = Product(back.conj(), (mix / values).conj())
        advanced = Singular(Product(images, to_left @ mix), values, right)
        rounding, sound = rounding_level(self._dtype) * float(s[0]), bool(self._sound[:rank].all())
        return Ritz(projected, advanced, rounding, energy(residuals), sound)

    def next_block(self, width: int) -> Array:
        """Return what the leading Ritz vectors' residuals add to the basis, restarting if full."""
        block = self._back @ (self._rotation[:, :width] / self._s[:width] ** 2).astype(self._dtype)
        most = max(2 * width, min(_MOST_BLOCKS * width, self._room))
        if self._basis.shape[1] + width > most:
            self._restart(max(width, most // 2))
        return orthogonal_to(self._basis, block)

    def _restart(self, count: int) -> None:
        kept = self._rotation[:, :count].astype(self._dtype)
        self._basis, self._back = self._basis @ kept, self._back @ kept
        images = Product(SideBySide(self._images), kept)
        self._images = [materialise(images, self._matrix.reader.allocate)]
