"""Checks of a compressed sparse matrix's index arrays. SciPy trusts them, and can crash."""

from typing import Any

import numpy as np

from lazycur._types import Array

# Lost storage reads as zeros. No sound matrix repeats its first column this often in one stretch.
_MOST_REPEATED_ZEROS = 32


def pointer_fault(pointers: Array, count: int) -> str | None:
    """Say what is wrong with a stretch of ``indptr``, for a matrix of ``count`` stored entries."""
    if pointers.min() < 0 or pointers.max() > count:
        return f"indptr leaves the range from 0 to {count}, the count of stored entries"
    if (pointers[1:] < pointers[:-1]).any():
        return "indptr falls, where it must rise"
    return None


def index_fault(indices: Array, width: int) -> str | None:
    """Say what is wrong with a stretch of ``indices``, for lines of a given length."""
    if indices.size and (indices.min() < 0 or indices.max() >= width):
        return f"indices leaves the range from 0 to {width - 1}"
    return None


def blank_fault(indices: Array, pointers: Array) -> str | None:
    """Say whether the repeats among some lines' indices are a stretch that has been zeroed."""
    zero = indices == 0
    repeated = np.r_[False, zero[1:] & zero[:-1], False]
    repeated[pointers] = False  # the first entry of a line repeats nothing
    stretch = np.cumsum(~zero)[repeated[:-1]]
    if stretch.size and np.bincount(stretch).max() > _MOST_REPEATED_ZEROS:
        return "indices has a long stretch of zeros"
    return None


def check_in_memory(matrix: Any) -> None:
    """Refuse a SciPy matrix whose index arrays would have it read out of bounds."""
    if getattr(matrix, "format", None) not in ("csr", "csc", "bsr") or matrix.ndim != 2:
        return
    width = matrix.shape[0 if matrix.format == "csc" else 1]
    width //= matrix.blocksize[1] if matrix.format == "bsr" else 1
    count = min(len(matrix.indices), len(matrix.data))
    fault = pointer_fault(matrix.indptr, count)
    if fault := fault or index_fault(matrix.indices[: matrix.indptr[-1]], width):
        raise ValueError(f"the sparse matrix is damaged: its {fault}; build it again")
