"""Missing entries in streamed panels: filling them, and keeping count of what was filled."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lazycur._linalg.completion import RowModel, fit_rows, only_whole_lines
from lazycur._linalg.dense import block_energy, energy, rounding_level
from lazycur._oracle.indices import as_array
from lazycur._results.report import ErrorEstimate, exact_error, no_indices
from lazycur._streaming.panels import Width
from lazycur._types import Array, Block, Index

_ROUGHNESS = 1.03


class Filled(NamedTuple):
    """A block without gaps, and what was missing."""

    block: Block
    missing_rows: Array  #: a mask of the rows in which nothing was observed
    missing_columns: Array
    invented: float  #: the energy of what was filled in
    gaps: int  #: entries filled in, outside dead lines
    model: RowModel | None
    energy: float  #: of the filled block


def model_of(filled: Filled, s: Array, vectors: Array, lost: float) -> RowModel:
    """Return the model that fills other rows' gaps, given a pilot's `leading_rows`."""
    if filled.model is not None:
        return filled.model
    height, length = filled.block.shape
    factors = vectors.conj() * (s / np.sqrt(height)) * ~filled.missing_columns[:, None]
    return RowModel(factors.astype(vectors.dtype), lost / (height * length))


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
        return Filled(filled, missing_rows, missing_columns, 0.0, 0, model, energy(filled))
    predicted = np.zeros(block.shape) if model is None else model.predict(block)
    misfit = energy(np.where(gaps, 0, filled - predicted))
    expected = 4 * model.noise * np.count_nonzero(~gaps) if model else 0
    poor = misfit > expected + 100 * rounding_level(block.dtype) ** 2 * energy(filled)
    if model is None or (poor and height > 2 * width.first):
        model = fit_rows(block, width.rank, width.tol, rng)
        predicted = np.where(missing_columns, predicted, model.predict(block))
    invented = predicted[gaps]
    filled[gaps] = invented
    return Filled(
        filled,
        missing_rows,
        missing_columns,
        energy(invented),
        int(np.count_nonzero(invented)),
        model,
        energy(filled),
    )


def _fill_sparse(
    block: Block, model: RowModel | None, width: Width, rng: np.random.Generator
) -> Filled:
    """Make it dense a band at a time; only stored entries can be missing, so it stays as sparse."""
    step = max(4 * width.first, (1 << 22) // block.shape[1])
    bands, missing_rows, missing_columns, invented, gaps = (
        [],
        [],
        np.ones(block.shape[1], bool),
        0.0,
        0,
    )
    for start in range(0, block.shape[0], step):
        part = fill_gaps(block[start : start + step].toarray(), model, width, rng)
        bands.append(scipy.sparse.csr_array(part.block))
        missing_rows.append(part.missing_rows)
        missing_columns &= part.missing_columns
        invented, gaps, model = invented + part.invented, gaps + part.gaps, part.model
    filled = scipy.sparse.vstack(bands, format="csr")
    return Filled(
        filled,
        np.concatenate(missing_rows),
        missing_columns,
        invented,
        gaps,
        model,
        block_energy(filled),
    )


class GapTally:
    """What the panels of a sweep had to fill in."""

    def __init__(self, length: int) -> None:
        self._missing_rows: list[Array] = []
        self._missing_columns = np.ones(length, bool)
        self._invented = self._gaps = 0.0
        self._dead_at_first: int | None = None

    @staticmethod
    def report(filled: Filled) -> tuple[Any, ...]:
        """Return what a panel sends back for `add`."""
        dead = np.flatnonzero(filled.missing_rows), np.flatnonzero(filled.missing_columns)
        return *dead, np.array([filled.invented, filled.gaps])

    def add(self, rows: Index, missing_rows: Array, missing_columns: Array, sums: Array) -> None:
        """Count one panel."""
        if len(missing_rows):
            self._missing_rows.append(as_array(rows)[missing_rows])
        still_dead = np.zeros_like(self._missing_columns)
        still_dead[missing_columns] = True
        self._missing_columns &= still_dead
        self._dead_at_first = (
            len(missing_columns) if self._dead_at_first is None else self._dead_at_first
        )
        self._invented, self._gaps = self._invented + sums[0], self._gaps + sums[1]

    @property
    def missing_rows(self) -> Array:
        """The rows in which nothing was observed."""
        return np.sort(np.concatenate([no_indices(), *self._missing_rows]))

    @property
    def missing_columns(self) -> Array:
        """The columns in which nothing was observed."""
        return np.flatnonzero(self._missing_columns)

    @property
    def revived(self) -> int:
        """The columns that the first panel had no model of, and later ones have values in."""
        return (self._dead_at_first or 0) - int(np.count_nonzero(self._missing_columns))

    def observed(self, total: float) -> float:
        """Return the energy of the observed entries, given that of the filled matrix."""
        return total - self._invented

    def error(
        self, residual: float, total: float, shape: tuple[int, int], rough: bool
    ) -> ErrorEstimate:
        """Return the error on the observed entries, from the sums over the filled matrix.

        The filled entries' part of the residual lies between none and about their share. A
        ``rough`` residual was summed over only some of each panel.
        """
        high = exact_error(residual, self.observed(total))
        if rough:
            high = ErrorEstimate(high.value, high.value / _ROUGHNESS, high.value * _ROUGHNESS)
        if self.revived:  # zeros stood in for them, and count as misfit
            return replace(high, low=0.0, exact=False)
        if not self._gaps:
            return high
        live = (shape[0] - len(self.missing_rows)) * (shape[1] - len(self.missing_columns))
        share = max(self._gaps / live, self._invented / total)
        return ErrorEstimate(high.value * (1 - share) ** 0.25, high.low * (1 - share), high.high)
