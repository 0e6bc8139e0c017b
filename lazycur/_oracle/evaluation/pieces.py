"""Entries that have been evaluated, and where they meet those that are wanted now.

Each search returns two NumPy keys: one into the wanted entries, and one into the piece's values.
"""

from functools import cached_property
from typing import Any

import numpy as np

from lazycur._oracle.indices import length, outer
from lazycur._types import Array, Index

Match = tuple[Any, Any]


def find(index: Index, wanted: Array) -> tuple[Array, Array]:
    """Return which of ``wanted`` are in ``index``, and where in it they are."""
    if isinstance(index, slice):
        found = np.flatnonzero((wanted >= index.start) & (wanted < index.stop))
        return found, wanted[found] - index.start
    order = np.argsort(index)
    nearest = order.take(index[order].searchsorted(wanted), mode="clip")
    found = np.flatnonzero(index[nearest] == wanted)
    return found, nearest[found]


def shared(first: Index, second: Index) -> tuple[Index, Index]:
    """Return the positions, in each, of what two sets of distinct indices have in common."""
    if not isinstance(first, slice):
        return find(second, first)
    if not isinstance(second, slice):
        return find(first, second)[::-1]
    start = max(first.start, second.start)
    stop = max(start, min(first.stop, second.stop))
    return (
        slice(start - first.start, stop - first.start),
        slice(start - second.start, stop - second.start),
    )


class Rectangle:
    """The ``values`` of some rows crossed with some columns."""

    def __init__(self, rows: Index, columns: Index, values: Array) -> None:
        self._sides, self.values = (rows, columns), values
        self.size = values.nbytes
        #: The shorter side is the quicker to search, and the likelier to rule out a match.
        self._short = int(length(columns) < length(rows))

    def meet_block(self, rows: Index, columns: Index) -> Match | None:
        """Find the entries of a block."""
        found = {}
        for side in (self._short, 1 - self._short):
            found[side] = shared((rows, columns)[side], self._sides[side])
            if not length(found[side][0]):
                return None
        return outer(found[0][0], found[1][0]), outer(found[0][1], found[1][1])

    def meet_entries(self, entries: "Entries") -> Match | None:
        """Find scattered entries."""
        match = entries.meet_block(*self._sides)
        return match and match[::-1]


class Entries:
    """The ``values`` at ``(i[t], j[t])``."""

    def __init__(self, i: Array, j: Array, values: Array) -> None:
        self._sides, self.values = (i, j), values
        self.size = values.nbytes + 3 * (i.nbytes + j.nbytes)  # with the two sorted copies

    @cached_property
    def _sorted(self) -> list[tuple[Array, Array]]:
        orders = [np.argsort(side) for side in self._sides]
        return [(order, side[order]) for order, side in zip(orders, self._sides, strict=True)]

    def _in_lines(self, side: int, lines: Index) -> tuple[Array, Array]:
        """Return the entries that lie in some rows or columns, and in which of those each lies."""
        order, ascending = self._sorted[side]
        if isinstance(lines, slice):
            start, stop = ascending.searchsorted([lines.start, lines.stop])
            return order[start:stop], ascending[start:stop] - lines.start
        starts = ascending.searchsorted(lines)
        counts = ascending.searchsorted(lines, "right") - starts
        line = np.repeat(np.arange(len(lines)), counts)
        return order[np.arange(len(line)) + (starts + counts - counts.cumsum())[line]], line

    def meet_block(self, rows: Index, columns: Index) -> Match | None:
        """Find the entries of a block."""
        short = int(length(columns) < length(rows))
        own, along_short = self._in_lines(short, (rows, columns)[short])
        if not len(own):
            return None
        kept, along_long = find((columns, rows)[short], self._sides[1 - short][own])
        wanted = along_short[kept], along_long
        return (wanted[::-1] if short else wanted, own[kept]) if len(kept) else None

    def meet_entries(self, entries: "Entries") -> Match | None:
        """Find scattered entries."""
        (i, j), (own_i, own_j) = entries._sides, self._sides
        width = max(j.max(), own_j.max()) + 1
        found, own = find(own_i * width + own_j, i * width + j)
        return (found, own) if len(found) else None

    @property
    def T(self) -> "Entries":
        """The same values, at ``(j[t], i[t])``."""
        swapped = Entries(*self._sides[::-1], self.values)
        swapped._sorted = self._sorted[::-1]
        return swapped
