"""Helpers for tests that count reads."""

from collections.abc import Iterator
from contextlib import contextmanager

from lazycur._oracle.oracle import Oracle

__all__ = ["assert_reads"]


@contextmanager
def assert_reads(
    oracle: Oracle,
    *,
    max_entries: int | None = None,
    max_chunks: int | None = None,
    max_fraction: float | None = None,
) -> Iterator[None]:
    """Fail if the ``with`` block reads more from ``oracle`` than the limits allow.

    Parameters
    ----------
    oracle : Oracle
        The very one that the code under test is given.
    max_entries, max_chunks, max_fraction : optional
        Limits on those attributes of `Reads`. Give at least one.

    Examples
    --------
    >>> oracle = lc.gallery.hilbert(1000)
    >>> with lc.testing.assert_reads(oracle, max_entries=2000):
    ...     rows = oracle.rows([0, 1])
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
    before = oracle.reads
    yield
    made = oracle.reads - before
    over = [
        f"{name} {getattr(made, name):,} > {limit:,}"
        for name, limit in limits.items()
        if not getattr(made, name) <= limit
    ]
    if over:
        raise AssertionError(f"too much was read: {'; '.join(over)}. In all: {made}")
