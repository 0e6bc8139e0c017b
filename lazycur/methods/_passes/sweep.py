"""Compressing some whole columns, or all of them, as their panels stream past.

The first panel is spread along the rows. It gives the others a start for their subspace, a model
for their gaps, and the columns to keep as they are. Each is compressed beside its read, and merged.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.completion import RowModel
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import Tall
from lazycur._oracle.indices import length
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._oracle.source import dense
from lazycur._results.report import no_indices
from lazycur._types import Array, Block, Index
from lazycur.methods._passes.compression import (
    ROWS_PER_DIRECTION,
    STREAMED,
    Compressed,
    Effort,
    column_candidates,
    compress,
    compress_as_double,
    for_panels_like,
    leading_rows,
    start_from,
    suits_single,
)
from lazycur.methods._passes.gaps import GapTally, fill_gaps, joined_reports, model_of
from lazycur.methods._passes.merging import Merger, merged_by_halves
from lazycur.methods._passes.width import Width

_MOST_PANEL_BYTES = 64 << 20
_PANELS_IN_MEMORY = 24  # several are under way, each with its chunks, its assembly and a residual
_SPARSE_OVERHEAD = 3  # a stored entry's indices and working copies, in units of its value
#: A panel's entries over the square of the width, so that its products outweigh its small algebra.
_ENTRIES_PER_SQUARE = 1000
_MERGE_COPIES = 16  # of the right factor: those stacked, waiting, and in double precision
_RETURNED_SHARE = 0.01  # of the entries that a cluster reads in a pass
_MOST_COMBINED = 1024  # rows, which one worker must hold
_ANSWERS_IN_MEMORY = 8  # the parts of one, as many unusual rows, and the copies that join them
_LATE_SHARE = 0.01  # of the columns; where more seemed missing at first and are not, start again
_RESTART_BUDGET = 3  # sweeps that must be affordable, so that a restart leaves some for the rest


def width_for(reader: Reader, goal: Goal, columns: int) -> Width:
    """Return the width for sweeping so many columns within the memory."""
    most = reader.memory // (_MERGE_COPIES * columns * reader.dtype.itemsize)
    return Width(goal.rank, goal.tol, most)


def groups_per_panel(reader: Reader, columns: Index, least_rows: int) -> int:
    """Return how many row groups make a job's worth, or ``least_rows`` if memory allows."""
    fetched = reader.grid.columns.cost(columns)
    row_bytes = fetched * reader.dtype.itemsize * min(1, _SPARSE_OVERHEAD * reader.density)
    fitting = min(reader.memory / _PANELS_IN_MEMORY, _MOST_PANEL_BYTES) / row_bytes
    height = min(max(reader.job_entries(sparse=True) / fetched, least_rows), fitting)
    return max(1, int(height // reader.grid.rows.largest))


def panels_per_answer(reader: Reader, step: int, directions: int) -> int:
    """Return how many panels to combine, if each is reduced to so many rows."""
    height = step * reader.grid.rows.largest
    wanted = math.ceil(directions / (_RETURNED_SHARE * height))
    fitting = reader.memory // (_ANSWERS_IN_MEMORY * reader.shape[1] * reader.dtype.itemsize)
    return max(1, min(wanted, min(_MOST_COMBINED, fitting) // directions))


def panels(reader: Reader, step: int, skipped: Array) -> Iterator[Index]:
    """Yield the rows of each run of ``step`` groups, less those ``skipped``."""
    partition = reader.grid.rows
    wanted = np.ones(partition.count, bool)
    wanted[skipped] = False
    for first in range(0, partition.count, step):
        if len(groups := first + np.flatnonzero(wanted[first : first + step])):
            yield partition.members(groups)


@dataclass(frozen=True)
class _Recipe:
    """What every panel's reduction is told."""

    width: Width
    effort: Effort
    seed: int
    keep: int | None  #: how many columns to keep as they are; None: twice the width
    kept: Array | None = None
    start: Array | None = None
    model: RowModel | None = None
    single: bool = False  #: whether small integers may come in single precision


class _Reduced(NamedTuple):
    """What a panel sends back. Only the first has the fields with defaults."""

    q: Array
    b: Array
    discarded: float
    kept_values: Array
    missing_rows: Array
    missing_columns: Array
    filled: Array
    kept: Array = no_indices()
    start: Array = no_indices()
    model_factors: Array = no_indices()
    model_noise: float = 0.0
    fullest: int = 0  #: of panels that were combined, the one with the fewest missing columns

    @property
    def compressed(self) -> Compressed:
        return Compressed(self.q, self.b, float(self.discarded))


def _reduce(recipe: _Recipe, block: Block) -> _Reduced:
    rng = np.random.default_rng(recipe.seed)
    filled = fill_gaps(block, recipe.model, recipe.width, rng)
    if recipe.start is not None and recipe.start.dtype != block.dtype:
        found = compress_as_double(filled, recipe.start, recipe.width, recipe.effort, rng)
    else:
        found = compress(filled, recipe.start, recipe.width, recipe.effort, rng)
    if recipe.kept is not None:
        return _Reduced(*found, dense(filled.block[:, recipe.kept]), *filled.report())
    s, vectors = leading_rows(found.b)
    start, kept = start_from(s, vectors, found.discarded, recipe.width, rng), no_indices()
    if count := 2 * start.shape[1] if recipe.keep is None else recipe.keep:
        candidates = column_candidates(dense(filled.block), found, len(s))
        target = np.diag(s)[:, : recipe.width.rank_of(s, found.discarded, block.dtype)]
        kept = candidates.choose(target, count, rng, found.discarded)
        # Other rows may need more columns than these do.
        others = np.setdiff1d(np.flatnonzero(~filled.missing_columns), kept)
        kept = np.concatenate([kept, others[spread(len(others), count - len(kept), rng)]])
    model = model_of(filled, s, vectors, found.discarded)
    return _Reduced(*found, dense(filled.block[:, kept]), *filled.report(), kept, start, *model)


def _combine(width: Width, values: Iterable[tuple[Array, ...]]) -> _Reduced:
    parts = [_Reduced._make(part) for part in values]
    reports = [(part.missing_rows, part.missing_columns, part.filled) for part in parts]
    return _Reduced(
        *merged_by_halves([part.compressed for part in parts], width),
        np.vstack([part.kept_values for part in parts]),
        *joined_reports(reports, [len(part.q) for part in parts]),
        fullest=int(np.argmin([len(part.missing_columns) for part in parts])),
    )


class Swept(NamedTuple):
    """Columns as ``left @ diag(s) @ right.T``, with orthonormal factors."""

    left: Tall
    s: Array
    right: Array
    discarded: float  #: the energy of what that leaves out
    kept: Array  #: positions of the columns that were kept as they are
    kept_values: Tall
    gaps: GapTally


def sweep(
    reader: Reader,
    columns: Index,
    width: Width,
    keep: int | None,
    rng: np.random.Generator,
    at_hand: Array = no_indices(),  # noqa: B008 (it is never changed)
    effort: Effort = STREAMED,
) -> Swept:
    """Read whole columns once, keeping their leading subspace and ``keep`` of them as they are.

    The first panel takes in the row groups ``at_hand`` where it can.
    """
    reader, partition = reader.with_gaps(), reader.grid.rows
    rows_per_direction = max(
        ROWS_PER_DIRECTION, _ENTRIES_PER_SQUARE * width.first // length(columns)
    )
    step = groups_per_panel(reader, columns, rows_per_direction * width.first)
    first = np.union1d(at_hand[:step], spread(partition.count, max(0, step - len(at_hand)), rng))
    if not reader.grid.by_entry and reader.density < 1:
        first = np.arange(min(step, partition.count))  # neighbouring strips are one read
    recipe = _Recipe(width, effort, int(rng.integers(2**62)), keep)
    cost = reader.grid.cost(slice(0, reader.shape[0]), columns)
    may_restart = reader.remaining > _RESTART_BUDGET * cost
    state = _Sweep(reader, columns, recipe, first)
    # Strips are merged as a local run merges them, so that the search chooses as it would there.
    combining = reader.combines(0) and length(columns) == reader.shape[1]
    together = panels_per_answer(reader, step, width.first) if combining else 1
    late = state.read(panels(reader, step, first), together, may_restart)
    if late is not None:
        first = np.union1d(first, late)
        del state  # its factors make room for the next one's
        state = _Sweep(reader, columns, recipe, first)
        state.read(panels(reader, step, first), together, may_stop=False)
    return state.finish()


class _Sweep:
    """The panels merged so far, from the ``first`` on."""

    def __init__(self, reader: Reader, columns: Index, recipe: _Recipe, first: Array) -> None:
        self._reader, self._columns, self._recipe = reader, columns, recipe
        self._merger, self._gaps = Merger(reader, recipe.width), GapTally(length(columns))
        ((job, panel),) = self._reduced([reader.grid.rows.members(first)], 1)
        model = RowModel(panel.model_factors, float(panel.model_noise))
        single = recipe.width.tol is None and suits_single(panel.compressed)
        effort = for_panels_like(panel.compressed, recipe.width.first_rank, recipe.effort)
        self._recipe = replace(
            recipe, effort=effort, kept=panel.kept, start=panel.start, model=model, single=single
        )
        self._kept = panel.kept
        self._kept_values = reader.allocate((reader.shape[0], len(panel.kept)), reader.dtype)
        self._take_in(job.rows, panel)

    def _reduced(self, panels: Iterable[Index], together: int) -> Iterator[tuple[Job, _Reduced]]:
        reduce = partial(_reduce, self._recipe)
        wanted_again = length(self._columns) < self._reader.shape[1]
        job = partial(Job, sparse=True, cache=wanted_again, single=self._recipe.single)
        jobs = (job(rows, self._columns, reduce) for rows in panels)
        answers = self._reader.map_combined(jobs, together, partial(_combine, self._recipe.width))
        return ((job, _Reduced._make(values)) for job, values in answers)

    def _take_in(self, rows: Index, panel: _Reduced) -> None:
        self._merger.add(rows, panel.compressed)
        if panel.kept_values.size:
            self._kept_values[rows] = panel.kept_values
        self._gaps.add(rows, panel.missing_rows, panel.missing_columns, panel.filled)

    def read(self, panels: Iterable[Index], together: int, may_stop: bool) -> Array | None:
        """Merge panels. If one has values in many columns that seemed missing, name its groups."""
        for job, panel in self._reduced(panels, together):
            self._take_in(job.rows, panel)
            if may_stop and self._gaps.late_columns > _LATE_SHARE * length(self._columns):
                return self._reader.grid.rows.touched((job.parts or [job])[int(panel.fullest)].rows)
        return None

    def finish(self) -> Swept:
        """Return the SVD of all the panels."""
        left, s, right = self._merger.finish()
        discarded = self._merger.discarded
        return Swept(left, s, right, discarded, self._kept, self._kept_values, self._gaps)
