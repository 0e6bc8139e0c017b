"""Compressing some whole columns, or all of them, as their panels stream past.

The first panel is spread along the rows. It gives the others a start for their subspace, a model
for their gaps, and the columns to keep as they are. Each is compressed beside its read, and merged.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.buffers import recycling
from lazycur._linalg.dense import energy
from lazycur._linalg.posterior import RowModel
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import Product, SideBySide, Tall, WritableTall, materialise
from lazycur._oracle.indices import as_array, length
from lazycur._oracle.jobs import Job, Reducer
from lazycur._oracle.reader import Reader
from lazycur._oracle.source import dense
from lazycur._results.factors import among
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
    start_from,
    suits_single,
    wide_svd,
    with_spare_columns,
)
from lazycur.methods._passes.gap_tally import LATE_SHARE, GapReport, Gaps, GapTally
from lazycur.methods._passes.gaps import Filled, fill_gaps, model_of
from lazycur.methods._passes.merging import LeftFactor, Merger, in_memory, leading_combinations
from lazycur.methods._passes.tiling import groups_per_panel, panels, panels_per_run, returned_bytes
from lazycur.methods._passes.width import Width

#: A panel's entries over the square of the width, so that its products outweigh its small algebra.
_ENTRIES_PER_SQUARE = 1000
_MERGE_COPIES = 16  # of the right factor, with room for the wider panels that a ``tol`` may need
#: Rows for each direction kept. A panel with no more is compressed by its Gram matrix.
_THIN = 3
_RESTART_BUDGET = 3  # sweeps that must be affordable, so that a restart leaves some for the rest


def width_for(reader: Reader, goal: Goal, columns: int) -> Width:
    """Return the width for sweeping so many columns within the memory."""
    most = reader.memory // (_MERGE_COPIES * columns * reader.dtype.itemsize)
    return Width(goal.rank, goal.tol, most)


def sweep_step(reader: Reader, columns: int, width: Width, thin: bool = False) -> int:
    """Return the row groups in each panel of a sweep that fetches so many columns."""
    per_direction = max(ROWS_PER_DIRECTION, _ENTRIES_PER_SQUARE * width.first // columns)
    return groups_per_panel(
        reader, columns, 0 if thin else width.first, per_direction * width.first
    )


class KeptRows:
    """Some rows of the matrix as they are, transposed, gathered band by band."""

    def __init__(self, reader: Reader, indices: Array) -> None:
        self.indices, size = np.sort(indices), reader.shape[1]
        self._held = reader.allocate_in_memory((size, len(indices)))
        # A file is written by whole rows, so there each kept row has its own.
        files = indices if self._held is None else ()
        self._files: list[WritableTall] = [reader.allocate((size, 1), reader.dtype) for _ in files]

    def among(self, rows: Index) -> Array:
        """Return the positions of the kept rows among some others."""
        return np.flatnonzero(among(as_array(rows), self.indices))

    def store(self, rows: Index, columns: Index, values: Array) -> None:
        """Keep the values that a panel has of them."""
        numbers = np.searchsorted(self.indices, as_array(rows)[self.among(rows)])
        for number, row in zip(numbers, values, strict=True):
            if self._held is None:
                self._files[number][columns] = row[:, None]
            else:
                self._held[columns, number] = row

    @property
    def values(self) -> Tall:
        """The rows, side by side."""
        return SideBySide(self._files) if self._held is None else self._held


@dataclass(frozen=True)
class SweepPlan:
    """How to sweep."""

    width: Width
    effort: Effort = STREAMED
    #: The columns to keep as they are: their positions, or how many. None is twice the width.
    keep: Array | int | None = 0
    keep_gaps: bool = False  #: whether those have NaN where the source has
    probes: Array = field(default_factory=no_indices)  #: more to keep, after those
    #: Whether panels of long rows may be too thin to compress. That takes least time and memory
    #: where nothing else is worked out for each panel and column.
    thin: bool = True
    cache: bool = False  #: whether the chunks will be wanted again
    #: Whether to merge in the same order on a cluster as here, so that the same choices follow.
    reproducible: bool = False
    at_hand: Array = field(default_factory=no_indices)  #: row groups that cost nothing to read


@dataclass(frozen=True)
class _Recipe:
    """What every panel's reduction is told. The first one finds the fields that have defaults."""

    plan: SweepPlan
    seed: int
    start: Array | None = None
    model: RowModel | None = None
    single: bool = False  #: whether small integers may come in single precision


class _Reduced(NamedTuple):
    """What a panel sends back. Only the first has the fields with defaults."""

    q: Array
    b: Array
    discarded: float
    kept_columns: Array
    kept_rows: Array
    missing_rows: Array
    missing_columns: Array
    gap_sums: Array
    gap_sample: Array
    kept: Array = no_indices()
    start: Array = no_indices()
    model_mean: Array = no_indices()
    model_factors: Array = no_indices()
    model_noise: float = 0.0
    model_inflation: float = 1.0
    fullest: int = 0  #: of panels that were combined, the one with the fewest missing columns

    @property
    def gaps(self) -> GapReport:
        return GapReport(self.missing_rows, self.missing_columns, self.gap_sums, self.gap_sample)


def _is_thin(block: Block, width: Width) -> bool:
    return isinstance(block, np.ndarray) and len(block) <= min(_THIN * width.first, block.shape[1])


def _compressed(recipe: _Recipe, filled: Filled, rng: np.random.Generator) -> Compressed:
    block, width, effort = filled.block, recipe.plan.width, recipe.plan.effort
    if recipe.start is not None and recipe.start.dtype != block.dtype:
        return compress_as_double(filled, recipe.start, width, effort, rng)
    if not _is_thin(block, width) or len(block) <= width.first:
        return compress(filled, recipe.start, width, effort, rng)
    vectors, _, discarded = leading_combinations(block.T, 0.0, width, bool(effort.gram_side))
    b = np.asarray(materialise(Product(block.T, vectors), in_memory)).T
    return Compressed(vectors.conj(), b, discarded)


def _with_kept(
    found: Compressed, block: Block, filled: Filled, plan: SweepPlan, rows: Array
) -> _Reduced:
    values = block if plan.keep_gaps else filled.block
    columns = np.concatenate([plan.keep, plan.probes])
    return _Reduced(*found, dense(values[:, columns]), dense(values[rows]), *filled.report())


def _reduce(recipe: _Recipe, block: Block, kept_rows: Array) -> _Reduced:
    rng = np.random.default_rng(recipe.seed)
    filled = fill_gaps(block, recipe.model, recipe.plan.width, rng)
    return _with_kept(_compressed(recipe, filled, rng), block, filled, recipe.plan, kept_rows)


def _reduce_first(recipe: _Recipe, block: Block, kept_rows: Array) -> _Reduced:
    plan, width, rng = recipe.plan, recipe.plan.width, np.random.default_rng(recipe.seed)
    filled = fill_gaps(block, None, width, rng)
    found, thin = _compressed(recipe, filled, rng), _is_thin(block, width)
    # Thin panels need no start, and their long vectors are found only as far as the model needs.
    left, s, vectors = wide_svd(found.b, width.modelled if thin else None)
    start = no_indices() if thin else start_from(s, vectors, found.discarded, width, rng)
    if not isinstance(plan.keep, np.ndarray):
        needed = min(width.needed(s, found.discarded, block.dtype), block.shape[1])
        count = 2 * needed if plan.keep is None else plan.keep
        plan = replace(plan, keep=_columns_to_keep(filled, found, left, s, width, count, rng))
    assert isinstance(plan.keep, np.ndarray)
    rank = vectors.shape[1]
    model = model_of(filled, s[:rank], vectors, found.discarded + energy(s[rank:]))
    reduced = _with_kept(found, block, filled, plan, kept_rows)
    fields: dict[str, Any] = {f"model_{name}": value for name, value in model._asdict().items()}
    return reduced._replace(kept=plan.keep, start=start, **fields)


def _columns_to_keep(
    filled: Filled,
    found: Compressed,
    left: Array,
    s: Array,
    width: Width,
    count: int,
    rng: np.random.Generator,
) -> Array:
    if not count:
        return no_indices()
    candidates = column_candidates(dense(filled.block), found, left)
    target = np.diag(s)[:, : width.rank_of(s, found.discarded, found.b.dtype)]
    # Other rows may need more columns than these do.
    return with_spare_columns(
        filled, candidates.choose(target, count, rng, found.discarded), count, rng
    )


def _combine(width: Width, values: Iterable[tuple[Array, ...]]) -> _Reduced:
    merger, parts = Merger(width), []
    for part in map(_Reduced._make, values):
        merger.add(part.b.T, float(part.discarded), len(part.q))
        parts.append(part._replace(b=no_indices()))
    b = np.asarray(merger.merged(last=True)).T
    return _Reduced(
        np.vstack([part.q @ mix for part, mix in zip(parts, merger.mixes(), strict=True)]),
        b,
        merger.discarded,
        np.vstack([part.kept_columns for part in parts]),
        np.vstack([part.kept_rows for part in parts]),
        *GapReport.stacked([part.gaps for part in parts], [len(part.q) for part in parts]),
        fullest=int(np.argmin([len(part.missing_columns) for part in parts])),
    )


class Swept(NamedTuple):
    """Columns as ``left @ diag(s) @ right.T``, with orthonormal factors."""

    left: Tall
    s: Array
    right: Tall
    discarded: float  #: the energy of what that leaves out
    kept: Array  #: positions of the columns that were kept as they are
    kept_values: Tall  #: theirs, and then those of any probes
    gaps: Gaps


def sweep(
    reader: Reader,
    columns: Index,
    plan: SweepPlan,
    rng: np.random.Generator,
    rows: KeptRows | None = None,
) -> Swept:
    """Read whole columns once, keeping their leading subspace, and some columns and ``rows``."""
    reader, partition = reader.with_gaps(), reader.grid.rows
    fetched = reader.grid.columns.cost(columns)
    step, at_hand = sweep_step(reader, fetched, plan.width, plan.thin), plan.at_hand
    first = np.union1d(at_hand[:step], spread(partition.count, max(0, step - len(at_hand)), rng))
    if not reader.grid.by_entry and reader.density < 1:
        first = np.arange(min(step, partition.count))  # neighbouring strips are one read
    recipe = _Recipe(plan, int(rng.integers(2**62)))
    may_restart = reader.remaining > _RESTART_BUDGET * fetched * reader.shape[0]
    with recycling():
        state = _Sweep(reader, columns, recipe, first, rows)
        if state.has_scattered_gaps:  # a panel then needs enough rows to fit a model of its own
            step = sweep_step(reader, fetched, plan.width)
        if (late := state.read(step, may_restart)) is not None:
            del state  # its factors make room for the next one's
            reader.start_over()
            state = _Sweep(reader, columns, recipe, np.union1d(first, late), rows)
            state.read(step, may_stop=False)
    return state.finish()


class _Sweep:
    """The panels merged so far, from the ``first`` on."""

    def __init__(
        self, reader: Reader, columns: Index, recipe: _Recipe, first: Array, rows: KeptRows | None
    ) -> None:
        self._reader, self._columns, self._first, self._kept_rows = reader, columns, first, rows
        plan, height, self._recipe = recipe.plan, reader.shape[0], recipe
        self._merger, self._gaps = Merger(plan.width), GapTally(length(columns))
        self._left = LeftFactor(height, reader.dtype, reader.allocate)
        self._panels: list[Index] = []
        job = self._job(partial(_reduce_first, recipe), reader.grid.rows.members(first))
        ((_, values),) = reader.map([job])
        panel = _Reduced._make(values)
        found = Compressed(panel.q, panel.b, float(panel.discarded))
        start = panel.start if panel.start.size else None
        self._recipe = _Recipe(
            replace(plan, effort=for_panels_like(found, plan.width, plan.effort), keep=panel.kept),
            recipe.seed,
            start,
            RowModel._make(getattr(panel, f"model_{name}") for name in RowModel._fields),
            single=start is not None and plan.width.tol is None and suits_single(found),
        )
        self._kept = panel.kept
        self._kept_values = reader.allocate((height, panel.kept_columns.shape[1]), reader.dtype)
        self._take_in(job.rows, panel)

    @property
    def has_scattered_gaps(self) -> bool:
        """Whether any gap so far had to be filled in."""
        return self._gaps.scattered

    def _job(self, reduce: Reducer, rows: Index) -> Job:
        kept = no_indices() if self._kept_rows is None else self._kept_rows.among(rows)
        cache, single = self._recipe.plan.cache, self._recipe.single
        return Job(
            rows, self._columns, reduce, sparse=True, cache=cache, single=single, given=(kept,)
        )

    def _take_in(self, rows: Index, panel: _Reduced) -> None:
        self._panels.append(rows)
        self._left.store(rows, panel.q)
        self._merger.add(panel.b.T, float(panel.discarded), len(panel.q))
        if panel.kept_columns.size:
            self._kept_values[rows] = panel.kept_columns
        if self._kept_rows is not None:
            self._kept_rows.store(rows, self._columns, panel.kept_rows)
        self._gaps.add(rows, panel.gaps)

    def _answers(self, step: int) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        reader, plan, reduce = self._reader, self._recipe.plan, partial(_reduce, self._recipe)
        jobs = (self._job(reduce, rows) for rows in panels(reader, step, self._first))
        # Chunks that are to be cached are few, and go panel by panel.
        apart = not plan.cache and reader.combines(returned_bytes(reader, step, plan.width.first))
        in_runs = apart or (plan.reproducible and not plan.cache)
        workers = 0 if plan.reproducible else reader.workers
        bands = reader.shape[1] / length(self._columns)
        count = panels_per_run(reader, step, plan.width.first, workers, bands) if in_runs else 1
        return reader.map_combined(jobs, count, partial(_combine, plan.width), apart)

    def read(self, step: int, may_stop: bool) -> Array | None:
        """Merge panels. If one has values in many columns that seemed missing, name its groups."""
        for job, values in self._answers(step):
            self._take_in(job.rows, _Reduced._make(values))
            fullest = (job.parts or [job])[int(values[-1])]
            del values  # before the next panels are started
            if may_stop and self._gaps.late_columns > LATE_SHARE * length(self._columns):
                return self._reader.grid.rows.touched(fullest.rows)
        return None

    def finish(self) -> Swept:
        """Return the SVD of all the panels."""
        mixes, s, right = self._merger.finish()
        left, discarded = self._left.mixed(self._panels, mixes), self._merger.discarded
        return Swept(left, s, right, discarded, self._kept, self._kept_values, self._gaps.total())
