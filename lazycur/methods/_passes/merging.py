"""An incremental SVD of compressed panels.

What each merge discards is orthogonal to all that is kept, so the errors add in squares.
"""

from typing import NamedTuple

import numpy as np

from lazycur._linalg.dense import adjoint, energy
from lazycur._linalg.qr import right_singular
from lazycur._linalg.tall import SideBySide, Tall, WritableTall
from lazycur._linalg.threads import parallel_map
from lazycur._oracle.indices import length
from lazycur._oracle.reader import Reader
from lazycur._types import Array, Index
from lazycur.methods._passes.compression import Compressed, leading_rows
from lazycur.methods._passes.width import Width

#: Where panels have so many rows for each direction, merges keep so many times the width. What is
#: weak at first and strong in the end is then not lost on the way.
_CHEAP_HEIGHT, _CHEAP_DEPTH = 100, 2


class _Panel(NamedTuple):
    rows: Index
    width: int


class _Merge(NamedTuple):
    rotation: Array  #: from the directions that were stacked to those that were kept
    panels: list[_Panel]  #: those that it took in


def _leading(stacked: Array, discarded: float, width: Width, least: int = 0) -> tuple[Array, float]:
    """Return the left vectors to keep of stacked rows, and all the energy then discarded."""
    s, vectors = right_singular(stacked.T, len(stacked) if width.tol else width.first_rank)
    count = min(max(width.needed(s, discarded, stacked.dtype), least), *stacked.shape)
    return vectors[:, :count].conj().astype(stacked.dtype), discarded + energy(s[count:])


def merged_by_halves(panels: list[Compressed], width: Width) -> Compressed:
    """Return some panels as one."""
    if len(panels) == 1:
        return panels[0]
    half = len(panels) // 2
    top, bottom = (merged_by_halves(part, width) for part in (panels[:half], panels[half:]))
    stacked = np.vstack([top.b, bottom.b])
    rotation, discarded = _leading(stacked, top.discarded + bottom.discarded, width)
    q = np.vstack([top.q @ rotation[: len(top.b)], bottom.q @ rotation[len(top.b) :]])
    return Compressed(q, adjoint(rotation) @ stacked, discarded)


class Merger:
    """Merges the panels' right factors, and carries their left ones to the final basis."""

    def __init__(self, reader: Reader, width: Width) -> None:
        self._reader, self._width = reader, width
        self._stacked: list[Array] = []  # the merged rows so far, then those that wait
        self._waiting: list[_Panel] = []
        self._merges: list[_Merge] = []
        self._stores: list[WritableTall] = []
        self._is_deep = False  # whether the merged rows are more than the width needs
        self.discarded = 0.0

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

    def add(self, rows: Index, panel: Compressed) -> None:
        """Take in a panel."""
        self._store(rows, panel.q)
        self._stacked.append(panel.b)
        self._waiting.append(_Panel(rows, len(panel.b)))
        self.discarded += panel.discarded
        if sum(waiting.width for waiting in self._waiting) >= 2 * self._width.first:
            self._merge()

    def _merge(self, last: bool = False) -> None:
        stacked = np.vstack(self._stacked)
        self._is_deep = not last and self._is_cheap()
        least = min(_CHEAP_DEPTH * self._width.first, self._width.most) if self._is_deep else 0
        rotation, self.discarded = _leading(stacked, self.discarded, self._width, least)
        self._merges.append(_Merge(rotation, self._waiting))
        self._stacked, self._waiting = [adjoint(rotation) @ stacked], []

    def _is_cheap(self) -> bool:
        """Tell whether the panels are so tall that merging costs next to nothing beside them."""
        return length(self._waiting[0].rows) >= _CHEAP_HEIGHT * self._width.first

    def finish(self) -> tuple[Tall, Array, Array]:
        """Return the SVD of all that was kept."""
        if self._waiting or self._is_deep:
            self._merge(last=True)
        (merged,) = self._stacked
        s, vectors = leading_rows(merged)
        carry = merged @ vectors
        self.discarded += energy(merged - carry @ adjoint(vectors))
        carry, mixes = carry / s, []
        for rotation, panels in reversed(self._merges):
            carry = rotation @ carry
            for panel in reversed(panels):
                carry, own = np.vsplit(carry, [len(carry) - panel.width])
                mixes.append((panel.rows, own.astype(self._reader.dtype)))
        return self._carried(mixes, len(s)), s, vectors.conj()

    def _carried(self, mixes: list[tuple[Index, Array]], rank: int) -> Tall:
        stored = SideBySide(self._stores)
        in_place = len(self._stores) == 1 and stored.shape[1] == rank
        shape = (stored.shape[0], rank)
        left = self._stores[0] if in_place else self._reader.allocate(shape, stored.dtype)

        def carry(panel: tuple[Index, Array]) -> tuple[Index, Array]:
            rows, mix = panel
            return rows, stored[rows][:, : len(mix)] @ mix

        # A file's chunks hold several panels, so it cannot be read while it is being written.
        apply = parallel_map if isinstance(left, np.ndarray) else map
        for rows, block in apply(carry, mixes if rank else []):
            left[rows] = block
        return left
