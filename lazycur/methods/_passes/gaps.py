"""Filling the missing entries of streamed panels."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from lazycur._linalg.columns import without_gaps
from lazycur._linalg.completion import fit_rows
from lazycur._linalg.dense import (
    MODEL_ROUNDING,
    block_energy,
    energy,
    rounding_level,
)
from lazycur._linalg.posterior import RowModel
from lazycur._types import Array, Block
from lazycur.methods._passes.gap_tally import ENTRY, MOST_SAMPLED, GapReport, in_lines, no_entries
from lazycur.methods._passes.width import Width

_POOR_FIT = 2  # a model is refitted where it misses by so many times its own noise
_ROWS_TO_REFIT = 3  # for each unit of rank; fewer would fit any model
#: Of a panel's entries, so that the sample is a small part of what it sends back.
_SAMPLED_SHARE, _LEAST_SAMPLED = 1 / 100, 2048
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
    sample: Array = no_entries()  #: of the entries that were filled in

    def report(self) -> GapReport:
        """Return what a panel sends back for its tally."""
        rows, columns = np.flatnonzero(self.missing_rows), np.flatnonzero(self.missing_columns)
        return GapReport(rows, columns, np.array([self.imputed, self.gaps]), self.sample)


def model_of(filled: Filled, s: Array, vectors: Array, discarded: float) -> RowModel:
    """Return the model that fills other rows' gaps, given a panel's `leading_rows`."""
    if filled.model is not None:
        return filled.model
    height, columns = filled.block.shape
    model = RowModel.of_svd(s, vectors.conj(), height, discarded / (height * columns))
    model.factors[filled.missing_columns] = 0
    return model


def _sample_of(filled: Array, gaps: Array, rng: np.random.Generator) -> Array:
    """Draw some of the entries that were filled in. Those left as zeros do not count."""
    places = np.flatnonzero(gaps & (filled != 0))
    count = min(len(places), MOST_SAMPLED, max(_LEAST_SAMPLED, int(_SAMPLED_SHARE * filled.size)))
    sample = np.empty(count, ENTRY)
    drawn = np.unravel_index(rng.choice(places, count, replace=False), filled.shape)
    sample["row"], sample["column"] = drawn
    sample["weight"], sample["value"] = len(places) / max(count, 1), filled[drawn]
    return sample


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
    in_whole_lines = count == in_lines(block.shape, missing_rows.sum(), missing_columns.sum())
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
    imputed, sample = energy(filled[gaps]), _sample_of(filled, gaps, rng)
    return Filled(filled, missing_rows, missing_columns, imputed, count, model, sample=sample)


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
        sample=GapReport.stacked([p.report() for p in parts], [step] * len(parts)).sample,
    )
