"""Calling users' code, and saying clearly what is wrong when it misbehaves."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from lazycur._errors import EvaluationError
from lazycur._oracle.source import dense, unmasked
from lazycur._types import Array, DType

#: Evaluates rows against columns, or pairs of them.
Evaluate = Callable[[Array, Array], Any]


def checked_threads(threads: int) -> int:
    """Return a count of threads."""
    if operator.index(threads) < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")
    return int(threads)


def call(evaluate: Evaluate, i: Array, j: Array, paired: bool, name: str, remedy: str) -> Any:
    """Return ``evaluate(i, j)``; if that raises, find the entry to blame."""
    try:
        return evaluate(i, j)
    except MemoryError:
        raise
    except Exception as error:
        rows, columns = _narrow(evaluate, i, j, paired)
        where = f"entry ({rows[0]}, {columns[0]})"
        if len(rows) > 1 or len(columns) > 1:
            where = f"the block that begins at {where}"
        raise EvaluationError(
            f"the {name} raised {type(error).__name__} ({error}) for {where}; {remedy}"
        ) from error


def _narrow(evaluate: Evaluate, i: Array, j: Array, paired: bool) -> tuple[Array, Array]:
    """Halve a failing request for as long as one half fails too."""
    while len(i) > 1 or len(j) > 1:
        if paired:
            halves = list(zip(np.array_split(i, 2), np.array_split(j, 2), strict=True))
        elif len(i) >= len(j):
            halves = [(half, j) for half in np.array_split(i, 2)]
        else:
            halves = [(i, half) for half in np.array_split(j, 2)]
        for half in halves:
            try:
                evaluate(*half)
            except Exception:
                i, j = half
                break
        else:
            break
    return i, j


def checked_values(
    returned: Any, i: Array, j: Array, paired: bool, dtype: DType | None, name: str, remedy: str
) -> Array:
    """Return what users' code returned as an array, if it has the very shape that was asked for."""
    values = dense(unmasked(returned))
    shape = (len(i),) if paired else (len(i), len(j))
    where = f"for the request that begins at entry ({i[0]}, {j[0]})"
    if values.shape != shape:
        raise EvaluationError(
            f"the {name} returned shape {values.shape}, not {shape}, {where}; {remedy}"
        )
    if values.dtype.kind not in "biufc":
        raise EvaluationError(f"the {name} returned {values.dtype} values {where}; return numbers")
    if dtype is None:
        return values
    if values.dtype.kind == "c" and dtype.kind != "c":
        raise EvaluationError(
            f"the {name} returned complex values {where}, but the matrix is {dtype}; "
            "pass dtype=complex"
        )
    return values.astype(dtype, copy=False)
