"""Missing entries in streamed panels: filling them, and keeping count of what was filled."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lazycur._linalg.completion import RowModel, fit_rows, only_whole_lines
from lazycur._linalg.dense import MODEL_ROUNDING, block_energy, energy, rounding_level
from lazycur._oracle.indices import as_array
from lazycur._results.report import ErrorEstimate, exact_error, no_indices
from lazycur._types import Array, Block, Index
from lazycur.methods._passes.width import Width

_POOR_FIT = 2  # a model is refitted where it misses by so many times its own noise
_ROWS_TO_REFIT = 3  # for each unit of rank; fewer would fit any model
_DENSE_ENTRIES = 1 << 22  # of a sparse panel that are made dense at a time


class Filled(NamedTuple):
    """A block without gaps, and what was missing."""

    block: Block
    missing_rows: Array  #: a mask of the rows in which nothing was observed
    missing_columns: Array
    imputed: float  #: the energy of what was filled in
    gaps: int  #: entries filled in, outside all-missing lines
    model: RowModel | None
    total: float | None = None  #: the block's energy, if it was found on the way

    def report(self) -> tuple[Array, Array, Array]:
        """Return what a panel sends back for `GapTally.add`."""
        rows, columns = np.flatnonzero(self.missing_rows), np.flatnonzero(self.missing_columns)
        return rows, columns, np.array([self.imputed, self.gaps])


def joined_reports(
    reports: Sequence[tuple[Array, Array, Array]], heights: Sequence[int]
) -> tuple[Array, Array, Array]:
    """Return the `Filled.report` of panels stacked, given theirs."""
    rows, columns, filled = zip(*reports, strict=True)
    return in_stack(rows, heights), reduce(np.intersect1d, columns), np.sum(filled, axis=0)


def in_stack(positions: Sequence[Array], heights: Sequence[int]) -> Array:
    """Return positions in each of some panels as positions in their stack."""
    starts = np.cumsum([0, *heights[:-1]])
    return np.concatenate([at + start for at, start in zip(positions, starts, strict=True)])


def model_of(filled: Filled, s: Array, vectors: Array, discarded: float) -> RowModel:
    """Return the model that fills other rows' gaps, given a panel's `leading_rows`."""
    if filled.model is not None:
        return filled.model
    height, length = filled.block.shape
    factors = vectors.conj() * (s / np.sqrt(height)) * ~filled.missing_columns[:, None]
    return RowModel(factors.astype(vectors.dtype), discarded / (height * length))


def fill_gaps(
    block: Block, model: RowModel | None, width: Width, rng: np.random.Generator
) -> Filled:
    """Fill a block's gaps from ``model``, or from its own fit if that explains it much better."""
    height, length = block.shape
    if not np.isnan(total := block_energy(block)):
        return Filled(block, np.zeros(height, bool), np.zeros(length, bool), 0.0, 0, model, total)
    if scipy.sparse.issparse(block):
        return _fill_sparse(scipy.sparse.csr_array(block), model, width, rng)
    gaps = np.isnan(block)
    missing_rows, missing_columns = gaps.all(axis=1), gaps.all(axis=0)
    filled = np.where(gaps, 0, block)
    modelled = np.zeros(length, bool) if model is None else model.factors.any(axis=1)
    if only_whole_lines(gaps) and not (missing_columns & modelled).any():
        return Filled(filled, missing_rows, missing_columns, 0.0, 0, model)
    predicted = np.zeros(block.shape) if model is None else model.predict(block)
    misfit = energy(np.where(gaps, 0, filled - predicted))
    expected = _POOR_FIT**2 * model.noise * np.count_nonzero(~gaps) if model else 0
    rounding = (MODEL_ROUNDING * rounding_level(block.dtype)) ** 2 * energy(filled)
    can_refit = height > _ROWS_TO_REFIT * width.first_rank + width.first / 2
    if model is None or (misfit > expected + rounding and can_refit):
        model = fit_rows(block, width.rank, width.tol, rng)
        predicted = np.where(missing_columns, predicted, model.predict(block))
    filled[gaps] = imputed = predicted[gaps]
    count = int(np.count_nonzero(imputed))
    return Filled(filled, missing_rows, missing_columns, energy(imputed), count, model)


def _fill_sparse(
    block: Block, model: RowModel | None, width: Width, rng: np.random.Generator
) -> Filled:
    """Make it dense a part at a time; only stored entries can be missing, so it stays as sparse."""
    step, parts = max(4 * width.first, _DENSE_ENTRIES // block.shape[1]), []
    for start in range(0, block.shape[0], step):
        part = fill_gaps(block[start : start + step].toarray(), model, width, rng)
        parts.append(part._replace(block=scipy.sparse.csr_array(part.block)))
        model = part.model
    return Filled(
        scipy.sparse.vstack([part.block for part in parts], format="csr"),
        np.concatenate([part.missing_rows for part in parts]),
        np.logical_and.reduce([part.missing_columns for part in parts]),
        sum(part.imputed for part in parts),
        sum(part.gaps for part in parts),
        model,
    )


class GapTally:
    """What the panels of a sweep had to fill in."""

    def __init__(self, length: int) -> None:
        self._missing_rows: list[Array] = []
        self._missing_columns = np.ones(length, bool)
        self._missing_at_first: int | None = None
        self._imputed = self.gaps = 0.0

    def add(self, rows: Index, missing_rows: Array, missing_columns: Array, filled: Array) -> None:
        """Count one panel's `Filled.report`."""
        if len(missing_rows):
            self._missing_rows.append(as_array(rows)[missing_rows])
        missing_here = np.zeros_like(self._missing_columns)
        missing_here[missing_columns] = True
        self._missing_columns &= missing_here
        if self._missing_at_first is None:
            self._missing_at_first = len(missing_columns)
        imputed, gaps = filled
        self._imputed, self.gaps = self._imputed + imputed, self.gaps + gaps

    @property
    def missing_rows(self) -> Array:
        """The rows in which nothing was observed."""
        return np.sort(np.concatenate([no_indices(), *self._missing_rows]))

    @property
    def missing_columns(self) -> Array:
        """The columns in which nothing was observed."""
        return np.flatnonzero(self._missing_columns)

    @property
    def late_columns(self) -> int:
        """The columns that the first panel had no model of, and later ones have values in."""
        return (self._missing_at_first or 0) - int(np.count_nonzero(self._missing_columns))

    def observed(self, total: float) -> float:
        """Return the energy of the observed entries, given that of the filled matrix."""
        return total - self._imputed

    def error(self, residual: float, total: float, shape: tuple[int, int]) -> ErrorEstimate:
        """Return the error on the observed entries, from the sums over the filled matrix.

        The filled entries' part of the residual lies between none and about their share.
        """
        most = exact_error(residual, self.observed(total))
        if self.late_columns:  # zeros stood in for them, and count as misfit
            return replace(most, low=0.0, exact=False)
        if not self.gaps:
            return most
        entries = (shape[0] - len(self.missing_rows)) * (shape[1] - len(self.missing_columns))
        observed = 1 - max(self.gaps / entries, self._imputed / total)
        return ErrorEstimate(most.value * observed**0.25, most.value * observed, most.value)
