"""Checking a declared valid range against the data, before it is allowed to hide any."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lazycur._errors import warn_caller
from lazycur._oracle.limits import require_fit
from lazycur._oracle.reads import Reads
from lazycur._oracle.source import dense
from lazycur._oracle.sources.conventions import ValidRange
from lazycur._oracle.sources.stored import StoredSource
from lazycur._types import Array

#: A range that excludes this share of the numbers cannot be meant for them.
_NEARLY_ALL = 0.9
#: So few distinct numbers outside a range are flags for gaps, however common they are.
_MOST_FLAGS = 3
#: Where to look, as shares of the two axes: the middle first, then ever more evenly.
_PLACES = ((4, 4), (2, 6), (6, 2), (1, 3), (5, 7), (3, 1), (7, 5), (0, 0))
_SAMPLED_LINES = 64  # each way, where entries are paid for one by one


def in_wrong_units(valid: ValidRange, stored: Array) -> bool:
    """Tell whether a range would hide nearly all of some stored numbers, gaps aside."""
    present = stored[~np.isnan(stored)]
    outside = present[valid.excludes(present)]
    if not outside.size or outside.size < _NEARLY_ALL * present.size:
        return False
    return outside.size == present.size or len(np.unique(outside)) > _MOST_FLAGS


def _samples(source: StoredSource) -> Iterator[Array]:
    """Yield stored numbers from different parts of a source."""
    grid, unranged = source.grid, copy.copy(source)
    unranged.decode = replace(source.decode, scale=1.0, offset=0.0, valid=None)
    if source.reads_blocks:
        rows, columns = (
            np.unique(np.linspace(0, size - 1, _SAMPLED_LINES).astype(np.int64))
            for size in grid.shape
        )
        yield dense(unranged.read_block(rows, columns)).ravel()
        return
    require_fit(source.held_bytes(grid.chunk_size), "one chunk", "write smaller chunks")
    keys = (
        (i * grid.rows.count // len(_PLACES), j * grid.columns.count // len(_PLACES))
        for i, j in _PLACES
    )
    for key in dict.fromkeys(keys):
        yield dense(unranged.read_run([key])[0]).ravel()


def _sample(source: StoredSource, valid: ValidRange) -> Array:
    """Read until most numbers are seen to be in range, and count that as the source's probe."""
    seen, inside, outside = [], 0, 0
    for values in _samples(source):
        chunks = values.size if source.reads_blocks else 1
        source.probe += Reads(values.size, chunks, int(values.size * source.itemsize), 1)
        seen.append(values[~np.isnan(values)])
        excluded = int(np.count_nonzero(valid.excludes(seen[-1])))
        inside, outside = inside + seen[-1].size - excluded, outside + excluded
        if inside > outside:
            break
    return np.concatenate(seen)


def check_valid_range(source: StoredSource) -> None:
    """Drop a source's valid range, with a warning, if it is not in the units of its numbers."""
    if not source.declared_range:
        return
    valid = source.decode.valid
    declared = " and ".join(
        f"{name} {np.asarray(value).tolist()}" for name, value in source.declared_range.items()
    )
    subject = f"the {source.describe()} declares {declared}"
    if valid is None:
        _warn(f"{subject}, which its stored type cannot hold, so that valid range is not applied")
        return
    stored = _sample(source, valid)
    if in_wrong_units(valid, stored):
        source.decode = replace(source.decode, valid=None)
        _warn(
            f"{subject}, but a sample of its stored numbers runs from {stored.min():g} to "
            f"{stored.max():g}; the valid range seems to be in other units, and is not applied"
        )
    elif not source.as_written and valid.excludes(stored).any():
        _warn(
            f"{subject}, and {np.mean(valid.excludes(stored)):.2%} of a sample lies outside, "
            "which is taken as missing; if the values have changed since that valid range was "
            "declared, delete the attribute"
        )


def _warn(message: str) -> None:
    warn_caller(message, UserWarning)
