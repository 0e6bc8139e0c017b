"""Orthonormal bases of C and R, in which every core is fitted."""

from typing import NamedTuple

from lazycur._linalg.dense import truncated_svd
from lazycur._linalg.qr import orthonormal
from lazycur._linalg.tall import Allocate, Tall
from lazycur._results.cur import Core
from lazycur._types import Array


class Bases(NamedTuple):
    """``left = C @ left_mix`` and ``right = R.T @ right_mix``, each orthonormal."""

    left: Tall
    left_mix: Array
    right: Tall
    right_mix: Array

    @classmethod
    def of(cls, columns: Tall, rows: Tall, allocate: Allocate, rank: int | None = None) -> "Bases":
        """Return the bases of the whole ranges, or of the ``rank`` leading directions."""
        return cls(*orthonormal(columns, allocate, rank), *orthonormal(rows, allocate, rank))

    def core(self, middle: Array, rank: int | None) -> tuple[Core, Array]:
        """Return the core of ``left @ middle @ right.T`` at ``rank``, and its spectrum."""
        u, s, vh = truncated_svd(middle, rank, self.left.dtype)
        return Core(self.left_mix @ u * s, self.right_mix @ vh.T), s
