"""Helpers for tests that count reads."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lazycur._oracle.indices import as_array
from lazycur._oracle.oracle import Oracle
from lazycur._oracle.reads import Reads, Watch
from lazycur._types import Array

__all__ = ["ReadsMade", "assert_reads"]


class ReadsMade:
    """What a block under `assert_reads` has read so far. It stops changing when the block ends."""

    def __init__(self, oracle: Oracle, watch: Watch) -> None:
        self._source, self._watch = oracle._source, watch

    @property
    def reads(self) -> Reads:
        """All the counts together."""
        return self._watch.total

    @property
    def entries(self) -> int:
        """The entries asked for."""
        return self.reads.entries

    @property
    def chunks(self) -> int:
        """The chunks fetched."""
        return self.reads.chunks

    @property
    def bytes(self) -> int:
        """The size of those chunks."""
        return self.reads.bytes

    @property
    def calls(self) -> int:
        """The requests made of the source."""
        return self.reads.calls

    @property
    def fraction(self) -> float:
        """The cost in passes."""
        return self.reads.fraction

    @property
    def rows(self) -> Array:
        """The rows in which any entry was asked for, ascending."""
        return self._touched(0)

    @property
    def columns(self) -> Array:
        """The columns in which any entry was asked for, ascending."""
        return self._touched(1)

    def _touched(self, axis: int) -> Array:
        size = self._source.grid.shape[axis]
        axis, own = self._source.in_origin(axis, slice(0, size))
        touched = self._watch.touched(axis)
        if isinstance(own, slice):
            inside = (own.start <= touched) & (touched < own.stop)
            return np.asarray(touched[inside] - own.start)
        return np.flatnonzero(np.isin(as_array(own), touched))

    def __repr__(self) -> str:
        return f"<ReadsMade: {self.reads}>"


@contextmanager
def assert_reads(
    oracle: Oracle,
    *,
    max_entries: int | None = None,
    max_chunks: int | None = None,
    max_fraction: float | None = None,
) -> Iterator[ReadsMade]:
    """Fail if the ``with`` block reads more from ``oracle`` than the limits allow.

    The block starts with an empty cache, so nothing that was read before makes it cheaper.

    Parameters
    ----------
    oracle : Oracle
        The very one that the code under test is given.
    max_entries, max_chunks, max_fraction : optional
        Limits on those attributes of `Reads`. Give at least one.

    Yields
    ------
    ReadsMade
        The counts, and the rows and columns that were touched.

    Examples
    --------
    >>> oracle = lc.gallery.hilbert(1000)
    >>> with lc.testing.assert_reads(oracle, max_entries=2000) as made:
    ...     rows = oracle[[0, 7]]
    >>> made.entries, made.rows
    (2000, array([0, 7]))
    """
    __tracebackhide__ = True
    if not isinstance(oracle, Oracle):
        raise TypeError(
            f"only an Oracle counts reads; wrap the {type(oracle).__name__} with as_oracle, "
            "and use that throughout"
        )
    given = {"entries": max_entries, "chunks": max_chunks, "fraction": max_fraction}
    limits = {name: limit for name, limit in given.items() if limit is not None}
    if not limits:
        raise TypeError(
            "give max_entries, max_chunks or max_fraction; with none, nothing could fail"
        )
    if not all(isinstance(limit, numbers.Real) for limit in limits.values()):
        raise TypeError("the limits must be numbers; for 5% of a pass, give max_fraction=0.05")
    with oracle._ledger.watching() as watch:
        yield (made := ReadsMade(oracle, watch))
    over = [
        f"{name} {getattr(made, name):,} > {limit:,}"
        for name, limit in limits.items()
        if not getattr(made, name) <= limit
    ]
    if over:
        raise AssertionError(f"too much was read: {'; '.join(over)}. In all: {made.reads}")
