"""An incremental SVD of compressed panels, or of compressed bands.

A panel is ``q @ b`` with orthonormal q. The rows of the b's are stacked, and replaced by their
leading combinations. What that discards is orthogonal to all that is kept, so squared errors add.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from lazycur._linalg.buffers import temporary
from lazycur._linalg.dense import energy, is_trusted, numerical_rank, svd
from lazycur._linalg.lowrank import column_range
from lazycur._linalg.qr import gram, right_singular
from lazycur._linalg.tall import (
    Allocate,
    Product,
    SideBySide,
    Tall,
    WritableTall,
    block_height,
    materialise_over,
    store_rows,
)
from lazycur._linalg.threads import parallel_map
from lazycur._oracle.indices import length, take
from lazycur._types import Array, DType, Index
from lazycur.methods._passes.width import Width

#: Where panels have so many rows for each direction, merges keep so many times the width. What is
#: weak at first and strong in the end is then not lost on the way.
_CHEAP_HEIGHT, _CHEAP_DEPTH = 100, 2


def in_memory(shape: tuple[int, int], dtype: DType) -> Array:
    """Return an unfilled tall matrix whose columns are contiguous, as a panel's rows are."""
    return temporary(shape, dtype, by_column=True)


def leading_combinations(
    stacked: Tall, discarded: float, width: Width, rough: bool, least: int = 0
) -> tuple[Array, Array, float]:
    """Return the leading right singular vectors and values of ``stacked``, and the energy lost.

    That energy includes what was ``discarded`` before. At ``least`` so many vectors are kept.
    If ``rough``, the Gram matrix in the columns' own precision is tried first. It will do where the
    discarded energy stands clear of rounding.
    """
    if rough:
        squares, vectors = np.linalg.eigh(gram(stacked, stacked.dtype))
        s, vectors = np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]
    else:
        s, vectors = right_singular(stacked, stacked.shape[1] if width.tol else width.first_rank)
    count = min(max(width.needed(s, discarded, stacked.dtype), least), *stacked.shape)
    left_out = discarded + energy(s[count:])
    if rough and not is_trusted(left_out, discarded + energy(s), stacked.dtype):
        return leading_combinations(stacked, discarded, width, False, least)
    return vectors[:, :count].astype(stacked.dtype), s[:count], left_out


class _Merge(NamedTuple):
    rotation: Array  #: from the directions that were stacked to those that were kept
    widths: list[int]  #: of the panels that it took in


class Merger:
    """Merges the panels' b's, each given transposed, so that a long one can be on disk."""

    def __init__(self, width: Width, allocate: Allocate = in_memory) -> None:
        self._width, self._allocate = width, allocate
        self._merged: WritableTall | None = None
        self._waiting: list[Tall] = []
        self._merges: list[_Merge] = []
        self._is_cheap = self._is_deep = self._rough = False
        self.discarded = 0.0

    def add(self, directions: Tall, discarded: float, height: int) -> None:
        """Take in a panel of ``height`` rows."""
        width = self._width
        if not self._waiting:
            self._is_cheap = height >= _CHEAP_HEIGHT * width.first
        self._waiting.append(directions)
        self.discarded += discarded
        # Merging twice the width at a time is the faster, where memory allows.
        if sum(w.shape[1] for w in self._waiting) >= width.first * (
            1 + (width.most >= width.first)
        ):
            self.merged()

    def merged(self, last: bool = False) -> WritableTall | None:
        """Merge what waits, and return the directions so far, times their singular values."""
        if not (self._waiting or (last and self._is_deep)):
            return self._merged
        width, held = self._width, self._merged
        stacked = SideBySide(self._waiting if held is None else [held, *self._waiting])
        self._is_deep = self._is_cheap and not last
        least = min(_CHEAP_DEPTH * width.first, width.most) if self._is_deep else 0
        vectors, s, self.discarded = leading_combinations(
            stacked, self.discarded, width, self._rough, least
        )
        self._rough = is_trusted(self.discarded, self.discarded + energy(s), stacked.dtype)
        self._merges.append(_Merge(vectors.conj(), [w.shape[1] for w in self._waiting]))
        self._merged = materialise_over(held, Product(stacked, vectors), self._allocate)
        self._waiting = []
        return self._merged

    def mixes(self, carry: Array | None = None) -> list[Array]:
        """Return a matrix M for each panel, such that the panel is about ``q @ M @ merged().T``.

        Each M is multiplied by ``carry``, if that is given.
        """
        mixes = []
        for rotation, widths in reversed(self._merges):
            carry = rotation if carry is None else rotation @ carry
            for width in reversed(widths):
                carry, own = np.vsplit(carry, [len(carry) - width])
                mixes.append(own)
        return mixes[::-1]

    def finish(self) -> tuple[list[Array], Array, Tall]:
        """Return the SVD of all that was kept: the `mixes`, the values and the right vectors."""
        merged = self.merged(last=True)
        assert merged is not None
        to_basis, coordinates = column_range(merged)
        u, s, vh = svd(coordinates)
        count = numerical_rank(s, merged.dtype)
        self.discarded += energy(s[count:])
        right = materialise_over(merged, Product(merged, to_basis @ u[:, :count]), self._allocate)
        return self.mixes(vh[:count].T), s[:count], right


class LeftFactor:
    """The panels' q's, stored until the merges are known."""

    def __init__(self, height: int, dtype: DType, allocate: Allocate) -> None:
        self._height, self._dtype, self._allocate = height, dtype, allocate
        self._stores: list[WritableTall] = []

    def store(self, rows: Index, q: Array) -> None:
        """Keep a panel's q, which may be wider than those before."""
        held = sum(store.shape[1] for store in self._stores)
        if q.shape[1] > held or not self._stores:
            shape = (self._height, max(q.shape[1] - held, held // 2))
            self._stores.append(self._allocate(shape, self._dtype))
        first = 0
        for store in self._stores:
            if (part := q[:, first : first + store.shape[1]]).size:
                store_rows(store, rows, part)
            first += store.shape[1]

    def mixed(self, panels: Iterable[Index], mixes: list[Array]) -> Tall:
        """Return the left vectors, given each panel's rows again, and its mix."""
        stored, rank = SideBySide(self._stores), mixes[0].shape[1]
        in_place = len(self._stores) == 1 and stored.shape[1] == rank
        left = self._stores[0] if in_place else self._allocate((self._height, rank), self._dtype)

        def mix_block(mix: Array, rows: Index) -> tuple[Index, Array]:
            return rows, stored[rows][:, : len(mix)] @ mix

        step = block_height(stored.shape[1])
        for rows, mix in zip(panels, mixes, strict=True) if rank else ():
            size = length(rows)
            blocks = [take(rows, slice(i, min(i + step, size))) for i in range(0, size, step)]
            for at, block in parallel_map(partial(mix_block, mix.astype(self._dtype)), blocks):
                left[at] = block
        return left
