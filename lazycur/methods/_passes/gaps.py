"""Missing entries in streamed panels: filling them, and keeping count of what was filled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lazycur._linalg.columns import without_gaps
from lazycur._linalg.completion import fit_rows
from lazycur._linalg.dense import (
    MODEL_ROUNDING,
    TRUSTED_ROUNDINGS,
    block_energy,
    energy,
    rounding_level,
)
from lazycur._linalg.posterior import RowModel
from lazycur._oracle.indices import as_array, length, take
from lazycur._results.report import ErrorEstimate, exact_error, no_indices
from lazycur._types import Array, Block, Index
from lazycur.methods._passes.width import Width

_POOR_FIT = 2  # a model is refitted where it misses by so many times its own noise
_ROWS_TO_REFIT = 3  # for each unit of rank; fewer would fit any model
_DENSE_ENTRIES = 1 << 19  # of a sparse panel that are made dense at a time


class Filled(NamedTuple):
    """A block without gaps, and what was missing."""

    block: Block
    missing_rows: Array  #: a mask of the rows in which nothing was observed
    missing_columns: Array
    imputed: float  #: the energy of what was filled in
    gaps: int  #: the entries that were missing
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
    height, columns = filled.block.shape
    model = RowModel.of_svd(s, vectors.conj(), height, discarded / (height * columns))
    model.factors[filled.missing_columns] = 0
    return model


def _in_lines(shape: tuple[int, ...], rows: int, columns: int) -> int:
    """Count the entries in so many whole rows and columns."""
    return int(shape[0] * shape[1] - (shape[0] - int(rows)) * (shape[1] - int(columns)))


def fill_gaps(
    block: Block, model: RowModel | None, width: Width, rng: np.random.Generator
) -> Filled:
    """Fill a block's gaps from ``model``, or from its own fit if that explains it much better."""
    height, columns = block.shape
    if not np.isnan(total := block_energy(block)):
        return Filled(block, np.zeros(height, bool), np.zeros(columns, bool), 0.0, 0, model, total)
    if scipy.sparse.issparse(block):
        return _fill_sparse(scipy.sparse.csr_array(block), model, width, rng)
    gaps = np.isnan(block)
    missing_rows, missing_columns = gaps.all(axis=1), gaps.all(axis=0)
    filled, count = without_gaps(block), int(np.count_nonzero(gaps))
    in_whole_lines = count == _in_lines(block.shape, missing_rows.sum(), missing_columns.sum())
    if in_whole_lines and (model is None or not model.knows(missing_columns)):
        return Filled(filled, missing_rows, missing_columns, 0.0, count, model)
    rounding = (MODEL_ROUNDING * rounding_level(block.dtype)) ** 2 * energy(filled)
    if model is not None:
        expected = _POOR_FIT**2 * model.noise * (block.size - count) + rounding
        can_refit = height > _ROWS_TO_REFIT * width.first_rank + width.first / 2
        if model.fill_into(filled, block) > expected and can_refit:
            model = None
    if model is None:
        model = fit_rows(block, width.rank, width.tol, rng)
        model.fill_into(filled, block, ~missing_columns)
    return Filled(filled, missing_rows, missing_columns, energy(filled[gaps]), count, model)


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


@dataclass(frozen=True)
class Gaps:
    """What was missing from a matrix, and what was filled in."""

    shape: tuple[int, int]
    missing_rows: Array  #: those in which nothing was observed
    missing_columns: Array
    absent: int = 0  #: all the missing entries
    imputed: float = 0.0  #: the energy of what was filled in
    late: bool = False  #: whether zeros stood in for columns that only later panels had values in

    @property
    def count(self) -> int:
        """The missing entries outside the rows and columns that are missing throughout."""
        return self.absent - self._in_missing_lines

    @property
    def _in_missing_lines(self) -> int:
        return _in_lines(self.shape, len(self.missing_rows), len(self.missing_columns))

    @property
    def T(self) -> "Gaps":
        """The same for the transpose."""
        rows, columns = self.missing_columns, self.missing_rows
        return replace(self, shape=self.shape[::-1], missing_rows=rows, missing_columns=columns)

    def beside(self, other: "Gaps", columns: Index, imputed: float = 0.0) -> "Gaps":
        """Return the gaps of these columns and some ``other`` ones, with more ``imputed``."""
        rows = np.intersect1d(self.missing_rows, other.missing_rows, assume_unique=True)
        added = as_array(take(columns, other.missing_columns))
        return Gaps(
            (self.shape[0], self.shape[1] + other.shape[1]),
            rows if self.shape[1] else other.missing_rows,
            np.sort(np.concatenate([self.missing_columns, added]), kind="stable"),
            self.absent + other.absent,
            self.imputed + other.imputed + imputed,
            self.late or other.late,
        )

    def above(self, other: "Gaps") -> "Gaps":
        """Return the gaps of these rows, and of some ``other`` ones under them."""
        both = self.T.beside(other.T, slice(self.shape[0], self.shape[0] + other.shape[0])).T
        unfilled = not np.array_equal(self.missing_columns, other.missing_columns)
        return replace(both, late=both.late or unfilled)

    def error(
        self, residual: float, total: float, observed: float, slack: float = 0.0
    ) -> ErrorEstimate:
        """Do as `on_observed` does, for a ``residual`` energy that is in doubt by ``slack``."""
        if not self.count and slack <= residual / TRUSTED_ROUNDINGS:
            return exact_error(residual, observed)
        total = total if self.count else observed
        value, low, high = (exact_error(residual + by * slack, total).value for by in (0, -1, 1))
        return self.on_observed(ErrorEstimate(value, low, high), total, observed)

    def on_observed(self, error: ErrorEstimate, total: float, observed: float) -> ErrorEstimate:
        """Turn an error on the filled matrix into one on the observed entries, given both energies.

        The filled entries' part of the squared residual lies between none and about twice their
        share of the matrix. The value takes half their share.
        """
        if not self.count or min(observed, total) <= 0:
            return error
        live = self.shape[0] * self.shape[1] - self._in_missing_lines
        share, rise = min(1 - self.count / live, observed / total), (total / observed) ** 0.5
        # Zeros that stood in for late columns count as misfit, by an unknown amount.
        to_low, to_value = (0.0, rise) if self.late else (rise * share, rise * share**0.25)
        best = error.best and error.best * to_value
        return ErrorEstimate(
            error.value * to_value, error.low * to_low, error.high * rise, best=best
        )


class GapTally:
    """What the panels of a sweep had to fill in."""

    def __init__(self, columns: int) -> None:
        self._length, self._height = columns, 0
        self._missing_rows: list[Array] = []
        self._missing_columns: Array | None = None
        self._missing_at_first = self._absent = 0
        self._imputed = 0.0

    def add(self, rows: Index, missing_rows: Array, missing_columns: Array, filled: Array) -> None:
        """Count one panel's `Filled.report`."""
        self._height += length(rows)
        if len(missing_rows):
            self._missing_rows.append(as_array(rows)[missing_rows])
        if self._missing_columns is None:
            self._missing_columns, self._missing_at_first = missing_columns, len(missing_columns)
        elif not np.array_equal(self._missing_columns, missing_columns):
            self._missing_columns = np.intersect1d(self._missing_columns, missing_columns, True)
        self._imputed, self._absent = self._imputed + filled[0], self._absent + int(filled[1])

    @property
    def late_columns(self) -> int:
        """The columns that the first panel had no model of, and later ones have values in."""
        assert self._missing_columns is not None
        return self._missing_at_first - len(self._missing_columns)

    @property
    def scattered(self) -> bool:
        """Whether any gap so far lies outside the rows and columns that are missing throughout."""
        assert self._missing_columns is not None
        lines = sum(map(len, self._missing_rows)), len(self._missing_columns)
        return self._absent > _in_lines((self._height, self._length), *lines)

    def total(self) -> Gaps:
        """Return the gaps of the panels so far."""
        assert self._missing_columns is not None
        rows = np.sort(np.concatenate([no_indices(), *self._missing_rows]))
        shape, late = (self._height, self._length), bool(self.late_columns)
        return Gaps(shape, rows, self._missing_columns, self._absent, float(self._imputed), late)
