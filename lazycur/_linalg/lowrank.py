"""Matrices held as a product of two tall factors.

The product uses the plain transpose, ``left @ right.T``, for complex matrices too. Transposing
the matrix then only swaps the factors, so one piece of code serves rows and columns.
"""

from typing import NamedTuple, cast

import numpy as np

from lazycur._linalg.dense import adjoint, truncated_svd
from lazycur._linalg.qr import polished, triangular_factor
from lazycur._linalg.tall import (
    Allocate,
    Mapped,
    Picked,
    Product,
    SideBySide,
    Tall,
    map_blocks,
    materialise,
    row_blocks,
    some_columns,
)
from lazycur._types import Array, Index

#: Going by the very largest entry would leave the sign of an antisymmetric vector to rounding.
PEAK_SHARE = 0.9


class LowRank(NamedTuple):
    """The matrix ``left @ right.T``."""

    left: Tall
    right: Tall

    @property
    def rank(self) -> int:
        """The width of the factors."""
        return self.left.shape[1]

    @property
    def T(self) -> "LowRank":
        """The transpose."""
        return LowRank(self.right, self.left)

    def block(self, rows: Index, columns: Index) -> Array:
        """Return a submatrix."""
        return np.asarray(self.left[rows] @ self.right[columns].T)

    def minus(self, other: "LowRank") -> "LowRank":
        """Return the difference."""
        negated = Mapped(other.left, np.negative)
        return LowRank(SideBySide([self.left, negated]), SideBySide([self.right, other.right]))


class Singular(NamedTuple):
    """The matrix ``left @ diag(s) @ right.T``, with orthonormal factors and falling ``s``."""

    left: Tall
    s: Array
    right: Tall

    @property
    def T(self) -> "Singular":
        """The transpose."""
        return Singular(self.right, self.s, self.left)

    def truncated(self, rank: int) -> "Singular":
        """Return the leading ``rank`` terms."""
        if rank >= len(self.s):
            return self
        first = slice(0, rank)
        return Singular(
            some_columns(self.left, first), self.s[first], some_columns(self.right, first)
        )

    def product(self) -> LowRank:
        """Return the same matrix with ``s`` folded into the left factor."""
        if isinstance(self.left, Product):
            return LowRank(Product(self.left.tall, self.left.mix * self.s), self.right)
        return LowRank(Product(self.left, np.diag(self.s)), self.right)


def column_range(tall: Tall, loss: float = 0.0) -> tuple[Array, Array]:
    """Return a basis's mix and coordinates, judging each column on its own scale."""
    r = triangular_factor(tall, loss)
    scales = np.abs(r).max(axis=0, initial=0.0)
    # A column near underflow counts as zero, since the inverse of its scale would overflow.
    limits = np.finfo(tall.dtype)
    scales[scales < limits.tiny / limits.eps] = 1
    _, s, vh = truncated_svd(r / scales, dtype=tall.dtype)
    return adjoint(vh) / s / scales[:, None], s[:, None] * vh * scales


def recompress(matrix: LowRank, rank: int | None = None, loss: float = 0.0) -> Singular:
    """Return the SVD of a product, cut at ``rank`` and at rounding level; factors are recipes.

    ``loss`` is a relative error that may be added to save time.
    """
    left_mix, left_coordinates = column_range(matrix.left, loss)
    right_mix, right_coordinates = column_range(matrix.right, loss)
    u, s, vh = truncated_svd(left_coordinates @ right_coordinates.T, rank, matrix.left.dtype)
    return Singular(Product(matrix.left, left_mix @ u), s, Product(matrix.right, right_mix @ vh.T))


def stored(matrix: Singular, allocate: Allocate) -> Singular:
    """Compute the factors and store them, orthonormal to rounding."""
    left, right = (polished(materialise(f, allocate))[0] for f in (matrix.left, matrix.right))
    kept = slice(0, min(left.shape[1], right.shape[1]))
    return Singular(some_columns(left, kept), matrix.s[kept], some_columns(right, kept))


def finalise(
    matrix: Singular, allocate: Allocate = np.empty, peak_share: float = PEAK_SHARE
) -> Singular:
    """Store the factors, with the sign rule applied.

    In each right singular vector, the first entry that reaches ``peak_share`` of the largest
    magnitude is real and positive.
    """
    left, s, right = stored(matrix, allocate)
    phases = phases_of(right, peak_share)
    left, right = _turned(left, phases, allocate), _turned(right, phases.conj(), allocate)
    return Singular(left, s.astype(np.finfo(left.dtype).dtype), right)


def _turned(tall: Tall, phases: Array, allocate: Allocate) -> Tall:
    """Multiply stored columns by ``phases``, in place unless some were dropped."""
    if isinstance(tall, np.ndarray):
        for _ in map_blocks(lambda rows: np.multiply(tall[rows], phases, out=tall[rows]), tall):
            pass
        return tall
    in_place = cast(Allocate, lambda shape, dtype: tall)
    turned = Mapped(tall, lambda block: block * phases)
    return materialise(turned, allocate if isinstance(tall, Picked) else in_place)


def phases_of(tall: Tall, peak_share: float) -> Array:
    """Return the phase of the entry in each column that the sign rule goes by."""
    blocks = row_blocks(tall)
    peaks = np.array(list(map_blocks(lambda rows: np.abs(tall[rows]).max(axis=0), tall)))
    thresholds = peak_share * peaks.max(axis=0)
    first_block = np.argmax(peaks >= thresholds, axis=0)
    phases = np.ones(tall.shape[1], tall.dtype)
    for number in np.unique(first_block):
        columns = np.flatnonzero(first_block == number)
        block = tall[blocks[number]][:, columns]
        first_row = np.argmax(np.abs(block) >= thresholds[columns], axis=0)
        phases[columns] = np.sign(block[first_row, np.arange(len(columns))])
    return phases
