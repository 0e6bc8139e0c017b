"""``verify``."""

import math
import os
from functools import partial
from typing import Any

import numpy as np

from lazycur._linalg.dense import double, norm
from lazycur._oracle.jobs import Reducer
from lazycur._oracle.reader import Tile
from lazycur._results.base import Result
from lazycur._results.loading import load
from lazycur._results.report import ErrorEstimate
from lazycur._run.arguments import Resources
from lazycur._run.progress import ProgressOption
from lazycur._run.run import running
from lazycur._types import Array


def _compare(left: Array, right: Array, block: Array) -> tuple[Array]:
    """Return the norms of the residual and of the block, and the residual's largest magnitude."""
    gaps = np.isnan(block)
    if gaps.any():
        block = np.where(gaps, 0, block)
    # An entry that the result takes for missing counts as predicted to be 0.
    left, right = (np.nan_to_num(factor).astype(double(factor.dtype)) for factor in (left, right))
    residual = left @ right.T - block
    residual[gaps] = 0
    return (
        np.array(
            [norm(residual), norm(block.astype(residual.dtype, copy=False)), np.abs(residual).max()]
        ),
    )


def verify(
    source: Any,
    result: Result | str | os.PathLike[str],
    *,
    memory: int | str | None = None,
    progress: ProgressOption = None,
) -> ErrorEstimate:
    """Compute a result's exact error, in one streaming pass. Missing entries are left out.

    Parameters
    ----------
    source
        An `Oracle`, or anything that `as_oracle` takes.
    result : CUR, SVD or path
        The approximation, or where it is saved. A factor left unread by ``lazy=True`` is read from
        its own source, which is a second pass.
    memory, progress
        As for `cur`.

    Returns
    -------
    ErrorEstimate
        Exact, and with ``max_abs``.
    """
    resources = Resources.checked(source, None, memory, None)
    if isinstance(result, str | os.PathLike):
        result = load(result, memory=memory)
    if not isinstance(result, Result):
        raise TypeError(
            f"result must come from cur, svd or load, not be a {type(result).__name__}; "
            "the source goes first"
        )
    if result.shape != resources.oracle.shape:
        raise ValueError(
            f"the result is {result.shape} and the source {resources.oracle.shape}; "
            "open the source as it was for the result, with the same variable and row_dims"
        )
    model = result._model
    band: list[Any] = [None, None]

    def reducer(tile: Tile) -> Reducer:
        if band[0] is not tile.rows:  # the tiles of one band come together
            band[:] = tile.rows, model.left[tile.rows]
        return partial(_compare, band[1], model.right[tile.columns])

    residual = total = largest = 0.0
    with running(resources, 1.0, progress) as run:
        for _, (sums,) in run.reader.with_gaps().scan(reducer):
            residual, total = math.hypot(residual, sums[0]), math.hypot(total, sums[1])
            largest = max(largest, float(sums[2]))
    value = residual / total if total else math.inf if residual else 0.0
    return ErrorEstimate(value, value, value, exact=True, max_abs=largest)
