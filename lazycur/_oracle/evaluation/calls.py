"""Turning the entries that are still wanted into calls of a function."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lazycur._oracle.indices import as_array, compact, length, outer, take
from lazycur._oracle.jobs import Job
from lazycur._types import Array, Index


def calls_for(job: Job, known: Array | None, batch: int) -> Iterator[Job]:
    """Yield requests, of at most ``batch`` entries, for all of a job that is not ``known``.

    Each has as its ``tag`` the NumPy key of its place in the job.
    """
    if job.pointwise:
        wanted = np.arange(job.size) if known is None else np.flatnonzero(~known)
        for at in _parts(wanted, batch):
            yield Job(as_array(job.rows)[at], as_array(job.columns)[at], tag=at, pointwise=True)
    elif known is None:
        yield from _blocks(job, slice(0, length(job.rows)), slice(0, length(job.columns)), batch)
    elif known.shape[0] >= known.shape[1]:
        yield from _around_known(job, known, batch)
    else:
        for call in _around_known(Job(job.columns, job.rows), known.T, batch):
            yield Job(call.columns, call.rows, tag=_transposed(call.tag), pointwise=call.pointwise)


def _transposed(key: tuple[Any, Any]) -> tuple[Any, Any]:
    rows, columns = key
    return outer(columns, rows[:, 0]) if np.ndim(rows) == 2 else (columns, rows)


def _around_known(job: Job, known: Array, batch: int) -> Iterator[Job]:
    """Cover the rest of a tall block: one rectangle for most, and then the rows with holes."""
    columns = compact(np.flatnonzero(~known.all(axis=0)))
    known = known[:, columns]
    if not known.size:
        return
    holed = known.any(axis=1)
    yield from _blocks(job, compact(np.flatnonzero(~holed)), columns, batch)
    rows = np.flatnonzero(holed)
    down, across = np.nonzero(~known[rows])
    for at in _parts(np.arange(len(down)), batch):
        i, j = rows[down[at]], as_array(take(columns, across[at]))
        yield Job(take(job.rows, i), take(job.columns, j), tag=(i, j), pointwise=True)


def _blocks(job: Job, rows: Index, columns: Index, batch: int) -> Iterator[Job]:
    """Cut a rectangle into blocks that are as nearly square as it allows.

    A kernel's set-up costs in proportion to its points, which a square block has fewest of.
    """
    if not (length(rows) and length(columns)):
        return
    width = min(length(columns), max(math.isqrt(batch), batch // length(rows)))
    for down in _parts(rows, batch // width):
        for across in _parts(columns, width):
            yield Job(take(job.rows, down), take(job.columns, across), tag=outer(down, across))


def _parts(index: Index, most: int) -> Iterator[Index]:
    for start in range(0, length(index), most):
        yield take(index, slice(start, min(start + most, length(index))))
