"""Counts of what was read."""

import threading
from dataclasses import dataclass
from typing import Any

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


class Ledger:
    """A running count that threads, and the views of one source, share."""

    def __init__(self, pass_bytes: int, whole: "Ledger | None" = None) -> None:
        self.total = Reads(pass_bytes=pass_bytes)
        self._whole = whole  # the count of the source that this one's is part of
        self._lock = threading.Lock()

    def add(self, reads: Reads) -> None:
        """Count a finished read."""
        with self._lock:
            self.total += reads
        if self._whole:
            self._whole.add(reads)

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, (self.total.pass_bytes,)
