"""Counts of what was read."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from lazycur._types import Array, Index
from lazycur._units import format_bytes, format_passes


@dataclass(frozen=True)
class Reads:
    """What was read from a source. Subtract two counts to get the cost of what came between.

    Attributes
    ----------
    entries : int
        Entries asked for, which is what the papers count.
    chunks : int
        Chunks fetched. Repeats count and cache hits do not. For a function or an array in memory,
        each entry is a chunk.
    bytes : int
        The size of those chunks, decompressed, in the source's own type.
    calls : int
        Requests made of the source.
    pass_bytes : int
        The size of the whole source, measured like ``bytes``.
    """

    entries: int = 0
    chunks: int = 0
    bytes: int = 0
    calls: int = 0
    pass_bytes: int = 0

    @property
    def fraction(self) -> float:
        """The cost in passes: 1 is as much as reading the source once."""
        return self.bytes / self.pass_bytes if self.pass_bytes else 0.0

    def __add__(self, other: "Reads") -> "Reads":
        return self._combined(other, 1)

    def __sub__(self, other: "Reads") -> "Reads":
        return self._combined(other, -1)

    def _combined(self, other: "Reads", sign: int) -> "Reads":
        if not isinstance(other, Reads):
            raise TypeError(f"Reads combine only with Reads, not with {type(other).__name__}")
        return Reads(
            self.entries + sign * other.entries,
            self.chunks + sign * other.chunks,
            self.bytes + sign * other.bytes,
            self.calls + sign * other.calls,
            self.pass_bytes or other.pass_bytes,
        )

    def __str__(self) -> str:
        by_entry = self.chunks == self.entries
        count = f"{self.entries:,} entries" if by_entry else f"{self.chunks:,} chunks"
        return f"{format_passes(self.fraction)} ({count}, {format_bytes(self.bytes)})"


#: The rows and the columns of a read. Each is an axis of the original source, and positions on it.
Lines = Callable[[], Iterable[tuple[int, Index]]]


class Watch:
    """The reads made during some time, and where they were."""

    def __init__(self, pass_bytes: int) -> None:
        self.total = Reads(pass_bytes=pass_bytes)
        self._ranges: tuple[set[tuple[int, int]], ...] = (set(), set())
        self._positions: tuple[set[int], ...] = (set(), set())

    def add(self, reads: Reads, lines: Lines) -> None:
        """Note a read."""
        self.total += reads
        for axis, index in lines():
            if isinstance(index, slice):
                self._ranges[axis].add((index.start, index.stop))
            else:
                self._positions[axis].update(np.unique(index).tolist())

    def touched(self, axis: int) -> Array:
        """Return the positions that were read along an axis of the original source."""
        ranges = (np.arange(*ends) for ends in self._ranges[axis])
        return np.unique(np.concatenate([np.fromiter(self._positions[axis], np.int64), *ranges]))


class Ledger:
    """A running count that threads, and the views of one source, share."""

    def __init__(self, pass_bytes: int, whole: "Ledger | None" = None) -> None:
        self.total = Reads(pass_bytes=pass_bytes)
        self._whole = whole  # the count of the source that this one's is part of
        self._lock = threading.Lock()
        self._watches: list[Watch] = []
        self._watches_begun = 0

    def add(self, reads: Reads, lines: Lines = tuple) -> None:
        """Count a finished read."""
        with self._lock:
            self.total += reads
            for watch in self._watches:
                watch.add(reads, lines)
        if self._whole:
            self._whole.add(reads, lines)

    @property
    def watches_begun(self) -> int:
        """Whenever this number changes, caches must forget what was read before."""
        return self._watches_begun + (self._whole.watches_begun if self._whole else 0)

    @contextmanager
    def watching(self) -> Iterator[Watch]:
        """Record the reads of a ``with`` block, which starts with empty caches."""
        with self._lock:
            self._watches_begun += 1
            self._watches.append(watch := Watch(self.total.pass_bytes))
        try:
            yield watch
        finally:
            with self._lock:
                self._watches.remove(watch)

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, (self.total.pass_bytes,)
