"""Block Lanczos on ``M^H M`` with thick restarts, where M is the treated matrix or its transpose.

The image of each block under M is kept, so the Ritz values come from a QR of those images and
never from squares. A step also gives the product with M's adjoint, which is half a step more: what
that half step gains measures how far the values have still to go.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lazycur._linalg.dense import adjoint, energy, rounding_level, row_energies, svd
from lazycur._linalg.lowrank import LowRank, Singular, column_range
from lazycur._linalg.qr import gram, invert_triangular, r_only, triangular_factor
from lazycur._linalg.tall import (
    Product,
    SideBySide,
    Tall,
    conjugated,
    inner,
    materialise,
    materialise_over,
)
from lazycur._oracle.reader import Reader
from lazycur._types import Array
from lazycur.methods._passes.products import TreatedMatrix

#: Blocks in the basis before a restart. The algebra grows as their square, and gains little more.
#: Long vectors get fewer, down to the second number, so that a block takes no more than the room.
_MOST_BLOCKS, _FEWEST_BLOCKS = 6, 3
_LEAST_ROOM, _BASIS_COPIES = 1 << 30, 8
#: A Ritz vector whose image is so many times smaller than the terms that it is summed from has too
#: much rounding in it for the half step.
_MOST_CANCELLATION = 100
#: Values that tie with those beyond the block would otherwise never be taken as settled.
_SLOWEST = 0.99


def most_vectors(reader: Reader, width: int) -> int:
    """Return the size at which a basis that grows by blocks of ``width`` is restarted."""
    vector = max(reader.shape) * reader.dtype.itemsize
    room = max(reader.memory, _LEAST_ROOM) // (_BASIS_COPIES * vector)
    return max(_FEWEST_BLOCKS * width, min(_MOST_BLOCKS * width, room))


class Ritz(NamedTuple):
    """The best that the basis offers."""

    projected: Singular  #: M times the projector on some vectors in the basis
    advanced: Singular  #: the projector on that one's left vectors, times M
    rounding: float  #: the absolute error of a value that rounding explains
    residuals: Tall  #: their energy is the least that the half step adds at the rank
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
    """A growing orthonormal basis of right vectors, with its products. All may be on disk."""

    def __init__(self, matrix: TreatedMatrix) -> None:
        self._matrix, reader = matrix, matrix.reader
        self._dtype, self._allocate = reader.dtype, reader.allocate
        height, size = reader.shape[:: -1 if matrix.steps_flip else 1]
        self._basis = self._back = SideBySide([np.empty((size, 0), reader.dtype)])
        self._images = SideBySide([np.empty((height, 0), reader.dtype)])
        self._s, self._rotation = np.empty(0), np.empty((0, 0))
        self._triangle, self._sound = np.empty((0, 0)), np.empty(0, bool)

    def extend(self, block: Tall, measure: bool, number: int) -> float:
        """Add orthonormal vectors, in the passes from that ``number`` on.

        If asked to ``measure`` it, return M's energy beyond `values`.
        """
        earlier = LowRank(self._images, self._basis) if measure else None
        products = self._matrix.step(block, earlier, number)
        self._basis = SideBySide([*self._basis.parts, block])
        self._back = SideBySide([*self._back.parts, products.back])
        self._images = SideBySide([*self._images.parts, products.image])
        self._triangle = r = triangular_factor(self._images)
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
        images, s = self._images, self._s
        to_left = self._rotation / s
        right = Product(conjugated(self._basis), self._rotation[:, :width].conj())
        projected = Singular(Product(images, to_left[:, :width]), s[:width], right)
        if not len(s):
            return Ritz(projected, projected, 0.0, right, True)
        to_left = to_left[:, self._sound | (np.arange(len(s)) < rank)]
        # A trace of a leading left vector in a small one's would swamp its product with M.
        overlaps = r_only(self._triangle @ to_left)
        to_left = to_left @ invert_triangular(overlaps) * np.sign(overlaps.diagonal())
        back = Product(self._back, to_left)
        difference = np.vstack([to_left[:, :rank], -self._rotation[:, :rank] * s[:rank]])
        residuals = Product(SideBySide([self._back, self._basis]), difference)
        _, values, vh = svd(triangular_factor(back))
        values, mix = values[:width], adjoint(vh[:width])
        right = Product(conjugated(back), (mix / values).conj())
        advanced = Singular(Product(images, to_left @ mix), values, right)
        rounding, sound = rounding_level(self._dtype) * float(s[0]), bool(self._sound[:rank].all())
        return Ritz(projected, advanced, rounding, residuals, sound)

    def next_block(self, width: int) -> Tall:
        """Return what the leading Ritz vectors' residuals add to the basis, restarting if full."""
        mix = self._rotation[:, :width] / self._s[:width] ** 2
        block = materialise(Product(self._back, mix), self._allocate)
        if self.size + width > (most := most_vectors(self._matrix.reader, width)):
            self._restart(max(width, most // 2))
        in_place = partial(materialise_over, block, allocate=self._allocate)
        # Orthogonalising twice is enough (Kahan).
        added = in_place(self._beyond_basis(block, inner(self._basis, block)))
        added = in_place(Product(added, column_range(added)[0]))
        overlaps = inner(self._basis, added)
        values, vectors = np.linalg.eigh(gram(added) - adjoint(overlaps) @ overlaps)
        new = values > 1 / 2
        beyond = self._beyond_basis(added, overlaps)
        return in_place(Product(beyond.tall, beyond.mix @ (vectors[:, new] / np.sqrt(values[new]))))

    def _beyond_basis(self, block: Tall, overlaps: Array) -> Product:
        mix = np.vstack([np.eye(block.shape[1]), -overlaps])
        return Product(SideBySide([block, *self._basis.parts]), mix)

    def _restart(self, count: int) -> None:
        kept = self._rotation[:, :count]
        self._basis, self._back, self._images = (
            SideBySide([materialise(Product(tall, kept), self._allocate)])
            for tall in (self._basis, self._back, self._images)
        )
