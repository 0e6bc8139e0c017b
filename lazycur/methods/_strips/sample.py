"""The column strips that a search has read, as a truncated SVD that each new batch updates.

The row strips are the same thing, for the transpose.
"""

import copy
from typing import NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.completion import fit_rows
from lazycur._linalg.dense import BELOW_ROUNDING, double, energy, numerical_rank
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.qr import polished, right_singular
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import (
    Mapped,
    Picked,
    Product,
    SideBySide,
    Tall,
    conjugate,
    map_blocks,
    materialise,
    per_row,
    some_columns,
    total_energy,
)
from lazycur._oracle.indices import as_array, compact
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.factors import blanked
from lazycur._results.report import no_indices
from lazycur._types import Array
from lazycur.methods._passes.sweep import SweepPlan, sweep, width_for

_MOST_UNCOMPRESSED = 3  # times the width; so few columns cost less to merge than to compress first
_ROWS_FITTED = 4096  # to model the gaps; far more than the model has factors
_PROBES = 12  # chunks read to tell an outage from rows all missing
_UNLUCKY = 5  # standard deviations; one row in three million has so few entries observed


class _Batch(NamedTuple):
    """Some columns as ``sketch @ mix.T``, with orthonormal ``mix``; NaN marks their gaps."""

    sketch: Tall
    mix: Array | None  #: None where the sketch is the columns themselves
    discarded: float
    has_gaps: bool = False
    svd: Singular | None = None  #: the same, where that is known already


class Held(NamedTuple):
    """Columns that are kept as they are, for a CUR to choose from."""

    indices: Array
    values: Tall


def _count_observed(block: Array) -> tuple[int]:
    return (int(np.count_nonzero(~np.isnan(block))),)


class StripSample:
    """The columns ``lines`` as ``basis @ diag(s) @ right.T``, less the energy ``discarded``."""

    def __init__(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> None:
        self.reader, self._goal, self._rng = reader.with_gaps(), goal, rng
        self.partition = reader.grid.columns
        self.groups, self.lines = no_indices(), no_indices()
        self.basis: Tall = np.zeros((reader.shape[0], 0), reader.dtype)
        self.s, self.right, self.discarded = np.zeros(0), np.zeros((0, 0)), 0.0
        self.missing_rows = no_indices()  #: those in which nothing has been observed
        # The entries that were filled in, in columns' worth: by sweeps, and afterwards.
        self._filled_in_sweeps = self._filled_after = 0.0
        self._width = width_for(reader, goal, max(reader.shape))
        self._held: list[Held] = []  # with NaN
        self._filled_held: Tall | None = None
        # Once there are gaps, later strips change how earlier ones are filled, so those are kept.
        self._with_gaps: list[_Batch] = []

    @property
    def strip_cost(self) -> int:
        """The most that one strip costs."""
        return self.partition.largest * self.reader.shape[0]

    @property
    def cost(self) -> int:
        """What the strips so far cost."""
        return len(self.lines) * self.reader.shape[0]

    @property
    def unread(self) -> Array:
        """A mask of the strips that are still to be had."""
        unread = np.ones(self.partition.count, bool)
        unread[self.groups] = False
        return unread

    @property
    def energy(self) -> float:
        """The squared norm of the columns."""
        return energy(self.s) + self.discarded

    @property
    def scattered_share(self) -> float:
        """The share of the entries that were filled in."""
        return (self._filled_in_sweeps + self._filled_after) / max(len(self.lines), 1)

    def tail(self, rank: int) -> float:
        """Return the squared error of the columns' own best approximation of a rank."""
        return energy(self.s[rank:]) + self.discarded

    @property
    def held(self) -> Held:
        """The columns that are kept as they are, with their gaps filled."""
        indices = np.concatenate([held.indices for held in self._held])
        if self._filled_held is not None:
            return Held(indices, self._filled_held)
        return Held(indices, SideBySide([held.values for held in self._held]))

    @property
    def candidate_share(self) -> float:
        """The share of all the columns that a CUR can choose among."""
        return len(np.union1d(self.lines, self.held.indices)) / self.partition.size

    def read(self, groups: Array, crossing: Array) -> None:
        """Read strips, and update the SVD. The row groups ``crossing`` have been read across."""
        groups = np.sort(groups)
        lines = as_array(self.partition.members(groups))
        batch = self._read_batch(lines, crossing)
        self.groups = np.concatenate([self.groups, groups])
        self.lines = np.concatenate([self.lines, lines])
        so_far = _Batch(Product(self.basis, np.diag(self.s)), self.right, self.discarded)
        if self._with_gaps or batch.has_gaps:
            self._with_gaps = [*(self._with_gaps or [so_far]), batch]
            self._merge(self._completed())
        elif batch.svd is not None and len(self.lines) == len(lines):
            (self.basis, self.s, _), self.right = batch.svd, np.asarray(batch.mix)
            self.discarded = batch.discarded
        else:
            self._merge([so_far, batch])

    def mirrored(self) -> "StripSample":
        """Return the sample of the same rows, for a Hermitian matrix. It is not to read more."""
        rows = copy.copy(self)
        rows.basis, rows.right = conjugate(self.basis), self.right.conj()
        rows._held = [Held(indices, conjugate(values)) for indices, values in self._held]
        if self._filled_held is not None:
            rows._filled_held = conjugate(self._filled_held)
        return rows

    def hold(self, columns: Array) -> None:
        """Read more columns for a CUR to choose from. They do not enter the fit."""
        self._held.append(Held(columns, self.reader.columns(columns)))
        if self._with_gaps:
            self._completed()

    def _read_batch(self, lines: Array, crossing: Array) -> _Batch:
        goal = self._goal
        if len(lines) <= _MOST_UNCOMPRESSED * self._width.first:
            values = self.reader.columns(lines)
            if goal.skeleton:
                self._held.append(Held(lines, values))
            return _Batch(values, None, 0.0, bool(np.isnan(total_energy(values))))
        settled = goal.tol is None or goal.n_columns is not None
        keep = 0 if not goal.skeleton else goal.columns if settled else None
        cache = len(lines) < self.reader.shape[1]
        plan = SweepPlan(self._width, keep=keep, cache=cache, at_hand=crossing)
        swept = sweep(self.reader, compact(lines), plan, self._rng)
        missing = swept.gaps.missing_rows
        self._filled_in_sweeps += swept.gaps.count / max(swept.gaps.shape[0] - len(missing), 1)
        if goal.skeleton:
            self._held.append(Held(lines[swept.kept], blanked(swept.kept_values, missing)))
        if len(swept.s):
            svd = Singular(swept.left, swept.s, swept.right)
            sketch = blanked(svd.product().left, missing)
            return _Batch(sketch, swept.right[:], swept.discarded, bool(len(missing)), svd)
        # A column of zeros still tells which rows are missing.
        zeros = self.reader.allocate((self.reader.shape[0], 1), self.reader.dtype)
        return _Batch(blanked(zeros, missing), np.eye(len(lines), 1), 0.0, bool(len(missing)))

    def _merge(self, batches: list[_Batch]) -> None:
        """Replace the SVD by that of the batches side by side."""
        dtype, width = self.reader.dtype, self._width
        together = SideBySide([batch.sketch for batch in batches])
        s, vectors = right_singular(together, together.shape[1] if width.tol else width.first)
        discarded = sum(batch.discarded for batch in batches)
        count = min(width.needed(s, discarded, dtype), numerical_rank(s, dtype, BELOW_ROUNDING))
        scaled = Product(together, vectors[:, :count] / s[:count])
        self.basis, _ = polished(materialise(scaled, self.reader.allocate))
        count = self.basis.shape[1]
        self.s, self.discarded = s[:count], discarded + energy(s[count:])
        edges = np.cumsum([batch.sketch.shape[1] for batch in batches[:-1]], dtype=int)
        parts = np.vsplit(vectors[:, :count].conj().astype(double(dtype)), edges)
        self.right = np.vstack(
            [p if b.mix is None else b.mix @ p for b, p in zip(batches, parts, strict=True)]
        )

    def _completed(self) -> list[_Batch]:
        """Fill the gaps of all the batches and held columns together, so each informs the rest."""
        sketches = [batch.sketch for batch in self._with_gaps]
        apart = [h.values for h in self._held if not any(h.values is s for s in sketches)]
        parts = [*sketches, *apart]
        filled = self._filled(SideBySide(parts))
        edges = np.cumsum([0, *(part.shape[1] for part in parts)])
        spans = {id(part): slice(edges[at], edges[at + 1]) for at, part in enumerate(parts)}
        if self._held:
            columns = [as_array(spans[id(held.values)]) for held in self._held]
            self._filled_held = Picked(filled, np.concatenate(columns))
        return [
            batch._replace(sketch=some_columns(filled, spans[id(batch.sketch)]))
            for batch in self._with_gaps
        ]

    def _filled(self, columns: Tall) -> Tall:
        missing = per_row(lambda block: np.isnan(block).all(axis=1), columns)
        self.missing_rows, observed = np.flatnonzero(missing), np.flatnonzero(~missing)
        gaps = sum(
            map_blocks(lambda rows: np.isnan(columns[rows][~missing[rows]]).sum(axis=0), columns),
            np.zeros(columns.shape[1]),
        )
        if np.isin(gaps, (0, len(observed))).all():
            return materialise(Mapped(columns, np.nan_to_num), self.reader.allocate)
        strips = gaps[: sum(batch.sketch.shape[1] for batch in self._with_gaps)]
        self._filled_after = float(strips[strips < len(observed)].sum() / len(observed))
        some = columns[observed[spread(len(observed), _ROWS_FITTED, self._rng)]]
        model = fit_rows(some, self._goal.rank, self._goal.tol, self._rng)
        return materialise(Mapped(columns, model.fill), self.reader.allocate)

    def determines_rows(self, rank: int) -> bool:
        """Tell whether, with random gaps, even an unlucky row has over ``rank`` entries."""
        share = self.scattered_share
        observed = len(self.lines) * (1 - share)
        enough = observed - _UNLUCKY * np.sqrt(observed * share) > rank
        return not share or enough or not self.unread.any()

    def probe_missing_rows(self, spare: float) -> Array:
        """Probe rows that look missing throughout; return a strip in which they have values."""
        grid, unread = self.reader.grid, np.flatnonzero(self.unread)
        if grid.by_entry or not len(self.missing_rows) or not len(unread):
            return no_indices()
        pieces = grid.rows.locate(self.missing_rows)
        count = int(min(_PROBES, spare / grid.chunk_size))
        probed = np.resize(self._rng.permutation(len(pieces)), max(count, 0)).tolist()
        pairs = sorted(
            set(zip(probed, self._rng.choice(unread, len(probed)).tolist(), strict=True))
        )
        members = self.partition.members
        jobs = (
            Job(self.missing_rows[pieces[at].positions], members([group]), _count_observed, group)
            for at, group in pairs
        )
        found = [job.tag for job, (observed,) in self.reader.map(jobs) if observed]
        return np.array(found[:1], np.int64)
