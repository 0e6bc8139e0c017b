"""An incremental SVD of compressed panels.

What each merge discards is orthogonal to all that is kept, so the errors add in squares.
"""

import numpy as np

from lazycur._linalg.dense import adjoint, double, energy, truncated_svd
from lazycur._linalg.qr import r_only, right_singular
from lazycur._linalg.tall import SideBySide, Tall, WritableTall
from lazycur._linalg.threads import parallel_map
from lazycur._oracle.reader import Reader
from lazycur._streaming.panels import Width, leading_rows
from lazycur._types import Array, Index

#: The panels that share some rows of a merge, their width, and what makes their factor orthonormal.
_Entry = tuple[list[Index], int, Array]


class Merger:
    """Merges the panels' right factors, and carries their left ones to the final basis."""

    def __init__(self, reader: Reader, width: Width) -> None:
        self._reader, self._width = reader, width
        self._stacked: list[Array] = []  # the merged rows so far, then those that wait
        self._waiting: list[_Entry] = []
        self._steps: list[tuple[Array, list[_Entry]]] = []
        self._stores: list[WritableTall] = []
        self._in_basis: list[Index] = []
        self._basis = self._triangle = np.zeros((0, 0))
        self.lost = 0.0

    def _store(self, rows: Index, left: Array) -> None:
        held = sum(store.shape[1] for store in self._stores)
        if left.shape[1] > held:
            shape = (self._reader.shape[0], max(left.shape[1] - held, held // 2))
            self._stores.append(self._reader.allocate(shape, left.dtype))
        first = 0
        for store in self._stores:
            if (part := left[:, first : first + store.shape[1]]).size:
                padding = store.shape[1] - part.shape[1]
                store[rows] = np.pad(part, ((0, 0), (0, padding))) if padding else part
            first += store.shape[1]

    def add(self, rows: Index, q: Array, b: Array, lost: float) -> None:
        """Take in a panel as ``q @ b``, with orthonormal q."""
        self._store(rows, q)
        self._stacked.append(b)
        self._waiting.append(([rows], len(b), np.eye(len(b))))
        self.lost += lost
        if sum(len(mix.T) for _, _, mix in self._waiting) >= 2 * self._width.first:
            self._merge()

    def fix_basis(self) -> Array:
        """Return the conjugated right vectors so far, for panels to be given in."""
        self._merge()
        self._basis = leading_rows(self._stacked[0], len(self._stacked[0]))[1]
        self._triangle = np.zeros((0, self._basis.shape[1]), double(self._basis.dtype))
        return self._basis

    def add_in_basis(self, rows: Index, coordinates: Array, triangle: Array, lost: float) -> None:
        """Take in a panel by its coordinates in the fixed basis, and the R of their QR."""
        self._store(rows, coordinates)
        self._in_basis.append(rows)
        self._triangle = r_only(np.vstack([self._triangle, triangle]))
        self.lost += lost

    def _merge(self) -> None:
        if not self._waiting:
            return
        stacked = np.vstack(self._stacked)
        s, vectors = right_singular(
            stacked.T, len(stacked) if self._width.tol else self._width.first
        )
        count = min(self._width.needed(s, self.lost, stacked.dtype), *stacked.shape)
        rotation = vectors[:, :count].conj().astype(stacked.dtype)
        self.lost += energy(s[count:])
        self._steps.append((rotation, self._waiting))
        self._stacked, self._waiting = [adjoint(rotation) @ stacked], []

    def finish(self) -> tuple[Tall, Array, Array]:
        """Return the SVD of all that was kept."""
        dtype = self._reader.dtype
        if self._in_basis:  # together they are one more panel
            _, s, vh = truncated_svd(self._triangle, dtype=dtype)
            self._stacked.append((s[:, None] * vh).astype(dtype) @ adjoint(self._basis))
            self._waiting.append((self._in_basis, self._basis.shape[1], adjoint(vh) / s))
        self._merge()
        (merged,) = self._stacked
        s, vectors = leading_rows(merged, len(merged))
        carry = merged @ vectors
        self.lost += energy(merged - carry @ adjoint(vectors))
        carry, mixes = carry / s, []
        for rotation, waiting in reversed(self._steps):
            carry = rotation @ carry
            for panels, width, mix in reversed(waiting):
                carry, own = np.vsplit(carry, [len(carry) - mix.shape[1]])
                own = (mix @ own).astype(dtype)
                mixes += [(rows, width, own) for rows in panels]
        return self._carried(mixes, len(s)), s, vectors.conj()

    def _carried(self, mixes: list[tuple[Index, int, Array]], rank: int) -> Tall:
        stored = SideBySide(self._stores)
        in_place = len(self._stores) == 1 and stored.shape[1] == rank
        left = (
            self._stores[0]
            if in_place
            else self._reader.allocate((stored.shape[0], rank), stored.dtype)
        )
        # A file's chunks hold several panels, so it cannot be read while it is being written.
        apply = parallel_map if isinstance(left, np.ndarray) else map
        for rows, block in apply(
            lambda m: (m[0], stored[m[0]][:, : m[1]] @ m[2]), mixes if rank else []
        ):
            left[rows] = block
        return left
