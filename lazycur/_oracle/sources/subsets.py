"""Some rows and columns of a dense matrix on disk, priced by all that reading them brings."""

from typing import Any

import numpy as np

from lazycur._oracle.grid import Cuts
from lazycur._oracle.source import Source, checked_shape
from lazycur._oracle.sources.sliced import PortableSource
from lazycur._oracle.sources.stored import Metadata, Options, refuse_chunks
from lazycur._types import Array


def stretches(positions: Array, apart: Array) -> list[slice]:
    """Return ranges that cover sorted positions, broken where neighbours are ``apart``."""
    breaks = np.flatnonzero(apart)
    firsts, lasts = positions[np.r_[0, breaks + 1]], positions[np.r_[breaks, -1]]
    return [slice(a, b + 1) for a, b in zip(firsts.tolist(), lasts.tolist(), strict=True)]


class _Lines:
    """The chosen positions along one axis, which is stored in pieces of one length."""

    def __init__(self, chosen: Array, size: int, piece: int, block: int) -> None:
        self.chosen, self._pieces = chosen, Cuts(size, piece)
        held_by = chosen // block
        if (np.diff(held_by) >= 0).all():
            self.chunks = np.unique(held_by, return_counts=True)[1].tolist()
        else:
            self.chunks = np.diff(np.r_[0 : len(chosen) : block, len(chosen)]).tolist()

    def ranges(self, part: slice) -> list[slice]:
        """Return what to read for some of the chosen positions: runs of neighbouring pieces."""
        positions = np.unique(self.chosen[part])
        return stretches(positions, np.diff(self._pieces.piece_of(positions)) > 1)

    def read_per_line(self) -> float:
        """Return the lines that come from the store for each chosen one, over a pass."""
        groups = np.repeat(np.arange(len(self.chunks)), self.chunks)
        touched = np.unique(groups * self._pieces.count + self._pieces.piece_of(self.chosen))
        pieces = touched % self._pieces.count
        lengths = self._pieces.start(pieces + 1) - self._pieces.start(pieces)
        return float(lengths.sum() / len(self.chosen))


class _Subset:
    """Rows crossed with columns, as an array that takes slices."""

    def __init__(self, array: Any, rows: _Lines, columns: _Lines) -> None:
        self._array, self._axes = array, (rows, columns)
        self.shape, self.dtype = (len(rows.chosen), len(columns.chosen)), array.dtype
        self.portable = getattr(array, "portable", False)

    def __getitem__(self, region: tuple[slice, slice]) -> Array:
        axes = list(zip(self._axes, region, strict=True))
        rows, columns = (lines.chosen[part] for lines, part in axes)
        down, across = (lines.ranges(part) for lines, part in axes)
        values = np.empty((len(rows), len(columns)), self.dtype)
        for j in across:
            at_j = np.flatnonzero((columns >= j.start) & (columns < j.stop))
            for i in down:
                at_i = np.flatnonzero((rows >= i.start) & (rows < i.stop))
                read = np.ix_(rows[at_i] - i.start, columns[at_j] - j.start)
                values[np.ix_(at_i, at_j)] = self._array[i, j][read]
        return values


def dense_subset(
    array: Any, rows: Array, columns: Array, metadata: Metadata, options: Options, base: Source
) -> Source:
    """Return the source of part of an array, given ``base``, the source of the whole."""
    refuse_chunks(options, "a view of a matrix on disk")
    m, n = checked_shape((len(rows), len(columns)))
    blocks = (base.grid.rows.largest, base.grid.columns.largest)
    # Without chunks, each row can be had on its own, a page at a time.
    pieces = array.chunks or (1, blocks[1])
    down, across = map(_Lines, (rows, columns), array.shape, pieces, blocks)
    what = f"{m} x {n} view of the {base.describe()}"
    subset, chunks = _Subset(array, down, across), (down.chunks, across.chunks)
    source = PortableSource(subset, chunks, metadata, options, what, base.threads)
    source.itemsize *= down.read_per_line() * across.read_per_line()
    return source
