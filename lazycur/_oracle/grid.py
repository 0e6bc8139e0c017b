"""The chunk grid: which entries come together, and so what a request costs.

Nothing here is in proportion to the number of chunks. For an N-d array, the rows of one chunk are
not consecutive in the unfolded matrix, so an axis is partitioned into *groups*, not ranges. A
*strip* is one group of one axis, crossed with the whole of the other.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lazycur._oracle.indices import as_array, compact, length
from lazycur._types import Array, Index

#: One dimension's chunks: a common length, or each chunk's own.
Chunking = int | Sequence[int]
#: A chunk's row group and column group.
ChunkKey = tuple[int, int]


class Cuts:
    """One dimension, cut into consecutive non-empty pieces."""

    def __init__(self, size: int, chunking: Chunking) -> None:
        self.size = size
        self._edges: Array | None = None
        if np.ndim(chunking) == 0:
            self.largest = max(1, min(int(np.asarray(chunking)), size))
            self.count = -(-size // self.largest)
        else:
            self._edges = np.unique(np.minimum(np.cumsum([0, *np.asarray(chunking)]), size))
            self.largest = int(np.diff(self._edges).max())
            self.count = len(self._edges) - 1

    def start(self, pieces: Any) -> Any:
        """Return where each piece begins; one past the last gives the size."""
        if self._edges is None:
            least = min if isinstance(pieces, int) else np.minimum
            return least(pieces * self.largest, self.size)
        return self._edges[pieces]

    def lengths(self) -> list[int]:
        """Return the length of each piece."""
        return list(np.diff(self.start(np.arange(self.count + 1))).tolist())

    def piece_of(self, positions: Any) -> Any:
        """Return the piece that holds each position."""
        if self._edges is None:
            return positions // self.largest
        return np.searchsorted(self._edges, positions, side="right") - 1


class Piece(NamedTuple):
    """The part of an index that falls in one group."""

    group: int
    positions: Index  #: within the index
    offsets: Index  #: within the group


class Partition:
    """One axis of the matrix, made of one or more dimensions flattened in C order."""

    def __init__(self, shape: Sequence[int], chunks: Sequence[Chunking]) -> None:
        self.cuts = tuple(Cuts(int(n), c) for n, c in zip(shape, chunks, strict=True))
        self.shape = tuple(cuts.size for cuts in self.cuts)
        self._counts = tuple(cuts.count for cuts in self.cuts)
        self.size = math.prod(self.shape)
        self.count = math.prod(self._counts)
        self.largest = math.prod(cuts.largest for cuts in self.cuts)
        #: Each group's share of a pass, in lines, where that is not its own number of lines.
        self.weights: Array | None = None

    def of_groups(self, groups: Array) -> "Partition":
        """Return the partition of ``members(groups)``, as an axis of their own."""
        sizes = self.sizes(groups)
        return Partition([int(sizes.sum())], [1 if self.largest == 1 else sizes.tolist()])

    def weigh(self, costs: Array) -> None:
        """Say what each group costs to read, in any unit."""
        weights = costs * (self.size / costs.sum())
        self.weights = None if np.allclose(weights, self.sizes(), 1e-12, 0) else weights

    def costs(self, groups: Array) -> Array:
        """Return what each of these groups costs, in lines of the average cost."""
        return self.sizes(groups) if self.weights is None else np.asarray(self.weights[groups])

    def group_of(self, positions: Array) -> Array:
        """Return the group of each position."""
        if len(self.cuts) == 1:
            return np.asarray(self.cuts[0].piece_of(positions), np.int64)
        return self.place(positions)[0]

    def place(self, positions: Array) -> tuple[Array, Array]:
        """Return the group of each position, and its offset within that group."""
        groups = offsets = np.zeros(positions.shape, np.int64)
        for cuts, along in zip(self.cuts, np.unravel_index(positions, self.shape), strict=True):
            piece = cuts.piece_of(along)
            start = cuts.start(piece)
            groups = groups * cuts.count + piece
            offsets = offsets * (cuts.start(piece + 1) - start) + along - start
        return groups, offsets

    def sizes(self, groups: Array | None = None) -> Array:
        """Return the number of lines in each group (default: all groups)."""
        if self.largest == 1:
            return np.ones(self.count if groups is None else np.shape(groups), np.int64)
        groups = np.arange(self.count) if groups is None else np.asarray(groups, np.int64)
        sizes = np.ones(groups.shape, np.int64)
        for cuts, piece in zip(self.cuts, np.unravel_index(groups, self._counts), strict=True):
            sizes *= cuts.start(piece + 1) - cuts.start(piece)
        return sizes

    def pieces(self, group: int) -> tuple[int, ...]:
        """Return a group's chunk number along each dimension."""
        group, pieces = int(group), []
        for count in reversed(self._counts):
            group, piece = divmod(group, count)
            pieces.append(piece)
        return tuple(reversed(pieces))

    def slices(self, group: int) -> tuple[slice, ...]:
        """Return a group's extent along each dimension."""
        return tuple(
            slice(int(cuts.start(piece)), int(cuts.start(piece + 1)))
            for cuts, piece in zip(self.cuts, self.pieces(group), strict=True)
        )

    def members(self, groups: Sequence[int] | Array) -> Index:
        """Return the lines of these groups, group after group."""
        if self.largest == 1 or not len(groups):
            return compact(np.asarray(groups, np.int64))
        if len(self.cuts) == len(groups) == 1:  # once for every chunk read, so it must be quick
            return self.slices(groups[0])[0]
        if len(self.cuts) == 1 and isinstance(run := compact(np.asarray(groups)), slice):
            return slice(int(self.cuts[0].start(run.start)), int(self.cuts[0].start(run.stop)))
        meshes = (np.ix_(*map(as_array, self.slices(group))) for group in groups)
        return compact(
            np.concatenate([np.ravel_multi_index(m, self.shape).ravel() for m in meshes])
        )

    def touched(self, index: Index) -> Array:
        """Return the groups that an index falls in, ascending."""
        if isinstance(index, slice) and length(index):
            if length(index) == self.size:
                return np.arange(self.count)
            if len(self.cuts) == 1:
                piece_of = self.cuts[0].piece_of
                return np.arange(piece_of(index.start), piece_of(index.stop - 1) + 1)
        return np.unique(self.group_of(as_array(index)))

    def cost(self, index: Index) -> int:
        """Return the number of lines that come with ``index``: all those of its groups.

        Groups that cost more than their lines suggest count for more.
        """
        if (self.largest == 1 and self.weights is None) or length(index) == self.size:
            return length(index)
        groups = self.touched(index)
        lines = max(int(self.sizes(groups).sum()), math.ceil(self.costs(groups).sum()))
        return min(self.size, lines)

    def totals(self, values: Array, lines: slice | None = None) -> Array:
        """Add up one value for each of ``lines`` (default: all), by group."""
        if lines is None and self.largest == 1:
            return values
        return np.bincount(
            self.group_of(as_array(lines or slice(0, self.size))), values, self.count
        )

    def worst_cost(self, lines: int) -> int:
        """Return the most that any ``lines`` lines can cost."""
        dearest = self.largest if self.weights is None else max(self.largest, self.weights.max())
        return min(self.size, math.ceil(lines * dearest))

    def locate(self, index: Index) -> list[Piece]:
        """Split an index by group."""
        if isinstance(index, slice) and len(self.cuts) == 1:
            return [self._overlap(index, int(group)) for group in self.touched(index)]
        if isinstance(index, slice) and self.count == 1:
            return [Piece(0, slice(0, length(index)), index)] if length(index) else []
        if len(self.cuts) == 1 and length(index):  # a test tile lies in one group
            lines, cuts = as_array(index), self.cuts[0]
            if (group := int(cuts.piece_of(lines.min()))) == cuts.piece_of(lines.max()):
                return [Piece(group, slice(0, len(lines)), compact(lines - cuts.start(group)))]
        groups, offsets = self.place(as_array(index))
        order = np.argsort(groups, kind="stable")
        return [
            Piece(int(groups[positions[0]]), compact(positions), compact(offsets[positions]))
            for positions in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
            if len(positions)
        ]

    def _overlap(self, index: slice, group: int) -> Piece:
        first, last = int(self.cuts[0].start(group)), int(self.cuts[0].start(group + 1))
        start, stop = max(first, index.start), min(last, index.stop)
        return Piece(
            group,
            slice(start - index.start, stop - index.start),
            slice(start - first, stop - first),
        )

    def runs(self, index: Index, most_lines: int) -> Iterator[Index]:
        """Split an index between groups, into parts that cost about ``most_lines`` or one group.

        Yields positions within ``index``.
        """
        step = max(1, most_lines // self.largest)
        if self.largest == 1:
            for start in range(0, length(index), step):
                yield slice(start, min(start + step, length(index)))
        elif isinstance(index, slice) and length(index) == self.size:
            for start in range(0, self.count, step):
                yield self.members(np.arange(start, min(start + step, self.count)))
        else:
            pieces = self.locate(index)
            for start in range(0, len(pieces), step):
                run = pieces[start : start + step]
                yield compact(np.concatenate([as_array(piece.positions) for piece in run]))


class Grid(NamedTuple):
    """The chunks of a matrix: every row group crossed with every column group."""

    rows: Partition
    columns: Partition

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's shape."""
        return self.rows.size, self.columns.size

    @property
    def size(self) -> int:
        """The entries in one pass."""
        return self.rows.size * self.columns.size

    @property
    def chunk_size(self) -> int:
        """The entries in the largest chunk."""
        return self.rows.largest * self.columns.largest

    @property
    def by_entry(self) -> bool:
        """Whether each entry can be had on its own."""
        return self.chunk_size == 1

    @property
    def T(self) -> "Grid":
        """The grid of the transpose."""
        return Grid(self.columns, self.rows)

    def cost(self, rows: Index, columns: Index) -> int:
        """Return the entries that are fetched to serve a block."""
        return self.rows.cost(rows) * self.columns.cost(columns)

    def cross_cost(self, n_rows: int, n_columns: int) -> int:
        """Return the most that reading so many whole rows, and so many columns, can cost."""
        m, n = self.shape
        return self.rows.worst_cost(n_rows) * n + m * self.columns.worst_cost(n_columns)
