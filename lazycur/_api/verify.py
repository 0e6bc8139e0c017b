"""``verify``."""

import math
import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lazycur._linalg.dense import double, norm
from lazycur._oracle.indices import as_array
from lazycur._oracle.jobs import Reducer
from lazycur._oracle.reader import Reader, Tile
from lazycur._results.alignment import require_same_lines
from lazycur._results.base import Result
from lazycur._results.hierarchical import Hierarchical
from lazycur._results.loading import load
from lazycur._results.pca import PCA
from lazycur._results.reopening import opened_like
from lazycur._results.report import ErrorEstimate
from lazycur._results.scoring import Preprocessing
from lazycur._run.arguments import Resources
from lazycur._run.progress import ProgressOption
from lazycur._run.run import running
from lazycur._types import Array

_BAND_ENTRIES = 1 << 22  # of a hierarchical matrix's rows; more would be no faster
_BAND_COPIES = 12  # that a product with it holds at once


def _compare(predicted: Array, block: Array) -> Array:
    """Return the norms of the residual and of the block, and the residual's largest magnitude."""
    gaps = np.isnan(block)
    if gaps.any():
        block = np.where(gaps, 0, block)
    residual = predicted - block
    residual[gaps] = 0
    return np.array(
        [norm(residual), norm(block.astype(residual.dtype, copy=False)), np.abs(residual).max()]
    )


def _compare_product(left: Array, right: Array, block: Array) -> tuple[Array]:
    # An entry that the result takes for missing counts as predicted to be 0.
    left, right = (np.nan_to_num(factor).astype(double(factor.dtype)) for factor in (left, right))
    return (_compare(left @ right.T, block),)


def _compare_preprocessed(
    mean: Array, factors: Array, compare: Reducer, block: Array
) -> tuple[Any, ...]:
    return compare((block.astype(double(block.dtype)) - mean) * factors)


def _low_rank_comparisons(reader: Reader, result: Result) -> Iterator[Array]:
    model = result._model
    band: list[Any] = [None, None]

    def reducer(tile: Tile) -> Reducer:
        if band[0] is not tile.rows:  # the tiles of one band come together
            band[:] = tile.rows, model.left[tile.rows]
        compare = partial(_compare_product, band[1], model.right[tile.columns])
        if not isinstance(result, PCA):
            return compare
        steps = Preprocessing(*(values[tile.columns] for values in result._preprocessing))
        return partial(_compare_preprocessed, steps.mean, steps.factors, compare)

    return (sums for _, (sums,) in reader.scan(reducer))


def _hierarchical_comparisons(reader: Reader, result: Hierarchical) -> Iterator[Array]:
    size, width = result.shape
    entries = min(_BAND_ENTRIES, reader.memory // (_BAND_COPIES * result.dtype.itemsize))
    height = max(1, entries // max(size, width))
    for rows in reader.grid.rows.runs(slice(0, size), height):
        band = reader.block(rows, slice(0, width))
        for start in range(0, len(band), height):  # a chunk may be taller
            part = as_array(rows)[start : start + height]
            units = np.arange(size)[:, None] == part
            yield _compare(result.rmatmat(units).conj().T, band[start : start + height])


def verify(
    source: Any,
    result: Result | Hierarchical | str | os.PathLike[str],
    *,
    memory: int | str | None = None,
    progress: ProgressOption = None,
) -> ErrorEstimate:
    """Compute a result's exact error, in one streaming pass. Missing entries are left out.

    Parameters
    ----------
    source
        An `Oracle`, or anything that `as_oracle` takes, which is opened as the result's source was.
        Any labels that it shares with the result must be the same, in the same order.
    result : CUR, SVD, PCA, Hierarchical or path
        The approximation, or where it is saved. A factor left unread by ``lazy=True`` is read from
        its own source, which is a second pass. A `PCA` is given the raw source, and applies its
        own preprocessing.
    memory, progress
        As for `cur`.

    Returns
    -------
    ErrorEstimate
        Exact, and with ``max_abs``.
    """
    if isinstance(result, str | os.PathLike):
        result = load(result, memory=memory)
    if not isinstance(result, Result | Hierarchical):
        raise TypeError(
            "result must come from cur, svd, pca, hierarchical or load, not be a "
            f"{type(result).__name__}; the source goes first"
        )
    layer = result._fitted.layer if isinstance(result, PCA) else None
    resources = Resources.checked(opened_like(source, result._report, layer), None, memory, None)
    if result.shape != resources.oracle.shape:
        raise ValueError(
            f"the result is {result.shape} and the source {resources.oracle.shape}; "
            "open the source as it was for the result, with the same variable and row_dims"
        )
    if isinstance(result, Result):
        for given, fitted in zip(resources.oracle._source.labels(), result.labels, strict=True):
            require_same_lines(given, fitted, "the source")
    residual = total = largest = 0.0
    with running(resources, 1.0, progress) as run:
        reader = run.reader.with_gaps()
        if isinstance(result, Hierarchical):
            comparisons = _hierarchical_comparisons(reader, result)
        else:
            comparisons = _low_rank_comparisons(reader, result)
        for sums in comparisons:
            residual, total = math.hypot(residual, sums[0]), math.hypot(total, sums[1])
            largest = max(largest, float(sums[2]))
    if not math.isfinite(total + residual):
        raise ValueError("the matrix's norm is too large for float64; divide it by a constant")
    value = residual / total if total else math.inf if residual else 0.0
    return ErrorEstimate(value, value, value, exact=True, max_abs=largest)
