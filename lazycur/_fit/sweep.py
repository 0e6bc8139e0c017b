"""Compressing a strip, or a whole matrix, as its panels stream past.

Each panel is reduced beside its read to ``q @ b``. The b's are merged by an incremental SVD. What
each step discards is orthogonal to all that is kept, so the total error is known exactly.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lazycur._fit.panels import (
    Compressed,
    Filled,
    Width,
    column_candidates,
    compress,
    fill_gaps,
    leading_rows,
    model_of,
    start_from,
)
from lazycur._linalg.completion import RowModel
from lazycur._linalg.dense import energy
from lazycur._linalg.qr import right_singular
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import SideBySide, Tall, WritableTall
from lazycur._oracle.indices import as_array, length
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._oracle.source import dense
from lazycur._results.report import ErrorEstimate, no_indices
from lazycur._types import Array, Block, Index

_MOST_PANEL_BYTES = 64 << 20


def groups_per_panel(reader: Reader, columns: Index, width: Width) -> int:
    """Return how many row groups make a panel: enough for it to shrink well, memory allowing."""
    priced = reader.grid.columns.price(columns)
    most_bytes = min(reader.memory / 24, _MOST_PANEL_BYTES)
    fitting = most_bytes / (priced * reader.dtype.itemsize * min(1, 3 * reader.density))
    height = min(max(reader.job_entries(sparse=True) / priced, 10 * width.first), fitting)
    return max(1, int(height // reader.grid.rows.largest))


def panels(reader: Reader, step: int, skipped: Array) -> Iterator[Index]:
    """Yield the rows of each run of ``step`` groups, less those ``skipped``."""
    partition = reader.grid.rows
    for first in range(0, partition.count, step):
        groups = np.setdiff1d(np.arange(first, min(first + step, partition.count)), skipped, True)
        if len(groups):
            yield partition.members(groups)


class GapTally:
    """What the panels of a sweep had to fill in."""

    def __init__(self, length: int) -> None:
        self._dead_rows: list[Array] = []
        self._dead_columns = np.ones(length, bool)
        self._invented = self._gaps = 0.0
        self._dead_at_first: int | None = None

    @staticmethod
    def report(filled: Filled) -> tuple[Any, ...]:
        """Return what a panel sends back for `add`."""
        dead = np.flatnonzero(filled.dead_rows), np.flatnonzero(filled.dead_columns)
        return *dead, np.array([filled.invented, filled.gaps])

    def add(self, rows: Index, dead_rows: Array, dead_columns: Array, sums: Array) -> None:
        """Count one panel."""
        if len(dead_rows):
            self._dead_rows.append(as_array(rows)[dead_rows])
        still_dead = np.zeros_like(self._dead_columns)
        still_dead[dead_columns] = True
        self._dead_columns &= still_dead
        self._dead_at_first = (
            len(dead_columns) if self._dead_at_first is None else self._dead_at_first
        )
        self._invented, self._gaps = self._invented + sums[0], self._gaps + sums[1]

    @property
    def dead_rows(self) -> Array:
        """The rows in which nothing was observed."""
        return np.sort(np.concatenate([no_indices(), *self._dead_rows]))

    @property
    def dead_columns(self) -> Array:
        """The columns in which nothing was observed."""
        return np.flatnonzero(self._dead_columns)

    @property
    def revived(self) -> int:
        """The columns that the first panel had no model of, and later ones have values in."""
        return (self._dead_at_first or 0) - int(np.count_nonzero(self._dead_columns))

    def observed(self, total: float) -> float:
        """Return the energy of the observed entries, given that of the filled matrix."""
        return total - self._invented

    def error(self, residual: float, total: float, shape: tuple[int, int]) -> ErrorEstimate:
        """Return the error on the observed entries, from the sums over the filled matrix.

        The filled entries' part of the residual lies between none and about their share.
        """
        high = ErrorEstimate.of_energies(residual, self.observed(total))
        if self.revived:  # zeros stood in for them, and count as misfit
            return replace(high, low=0.0, exact=False)
        if not self._gaps:
            return high
        live = (shape[0] - len(self.dead_rows)) * (shape[1] - len(self.dead_columns))
        share = max(self._gaps / live, self._invented / total)
        return ErrorEstimate(
            high.value * (1 - share) ** 0.25, high.value * (1 - share), high.value * 1.001
        )


@dataclass(frozen=True)
class _Recipe:
    """What every panel's reduction is told."""

    width: Width
    seed: int
    keep: int | None  #: how many columns to keep as they are; None: twice the width
    kept: Array | None = None
    start: Array | None = None
    model: RowModel | None = None


def _reduce(recipe: _Recipe, block: Block) -> tuple[Any, ...]:
    rng = np.random.default_rng(recipe.seed)
    filled = fill_gaps(block, recipe.model, recipe.width, rng)
    found = compress(filled.block, recipe.start, recipe.width, rng)
    kept, learnt = recipe.kept, []
    if kept is None:  # the first panel, which teaches the others
        s, vectors = leading_rows(found.b, len(found.b))
        start = start_from(s, vectors, found.lost, recipe.width, rng)
        count = 2 * start.shape[1] if recipe.keep is None else recipe.keep
        kept = _worth_keeping(filled, found, count, rng)
        learnt = [kept, start, *model_of(filled, s, vectors, found.lost)]
    return *found, dense(filled.block[:, kept]), *GapTally.report(filled), *learnt


def _worth_keeping(
    filled: Filled, found: Compressed, count: int, rng: np.random.Generator
) -> Array:
    if not count:
        return no_indices()
    s, _, candidates = column_candidates(dense(filled.block), found)
    chosen = candidates.choose(np.diag(s), count, rng, found.lost)
    # Other rows may need more columns than these do.
    others = np.setdiff1d(np.flatnonzero(~filled.dead_columns), chosen)
    return np.concatenate([chosen, others[spread(len(others), count - len(chosen), rng)]])


class Swept(NamedTuple):
    """Columns as ``left @ diag(s) @ right.T``, with orthonormal factors."""

    left: Tall
    s: Array
    right: Array
    lost: float  #: the energy of what that leaves out
    kept: Array  #: positions of the columns that were kept as they are
    kept_values: Tall
    gaps: GapTally


class _Merger:
    """Merges the panels' b's, and remembers how to carry their q's to the final basis."""

    def __init__(self, reader: Reader, width: Width) -> None:
        self._reader, self._width = reader, width
        self._stacked: list[Array] = []  # the merged rows so far, then the b's that wait
        self._waiting: list[tuple[Index, int]] = []
        self._steps: list[tuple[Tall, list[tuple[Index, int]]]] = []
        self._stores: list[WritableTall] = []
        self.lost = 0.0

    def add(self, rows: Index, q: Array, b: Array, lost: float) -> None:
        """Take in one panel."""
        held = sum(store.shape[1] for store in self._stores)
        if q.shape[1] > held:
            shape = (self._reader.shape[0], max(q.shape[1] - held, held // 2))
            self._stores.append(self._reader.allocate(shape, q.dtype))
        first = 0
        for store in self._stores:
            part = q[:, first : first + store.shape[1]]
            if part.size:
                padding = store.shape[1] - part.shape[1]
                store[rows] = np.pad(part, ((0, 0), (0, padding))) if padding else part
            first += store.shape[1]
        self._stacked.append(b)
        self._waiting.append((rows, len(b)))
        self.lost += lost
        if sum(count for _, count in self._waiting) >= 2 * self._width.first:
            self._merge()

    def _merge(self) -> Array:
        stacked = np.vstack(self._stacked)
        s, vectors = right_singular(
            stacked.T, len(stacked) if self._width.tol else self._width.first
        )
        count = min(self._width.needed(s, self.lost, stacked.dtype), *stacked.shape)
        rotation = vectors[:, :count].conj().astype(stacked.dtype)
        self.lost += energy(s[count:])
        self._steps.append((rotation, self._waiting))
        self._stacked, self._waiting = [rotation.conj().T @ stacked], []
        return s[:count]

    def finish(self) -> tuple[Tall, Array, Array]:
        """Return the SVD of all that was kept."""
        self._merge()
        (merged,) = self._stacked
        s, vectors = leading_rows(merged, len(merged))
        self.lost += max(0.0, energy(merged - merged @ vectors @ vectors.conj().T))
        carry = (merged @ vectors / s).astype(merged.dtype)
        stored, (height, _) = SideBySide(self._stores), self._reader.shape
        in_place = len(self._stores) == 1 and stored.shape[1] == len(s)
        left = (
            self._stores[0] if in_place else self._reader.allocate((height, len(s)), merged.dtype)
        )
        for rotation, waiting in reversed(self._steps):
            carry = np.asarray(rotation) @ carry
            for rows, count in reversed(waiting):
                if len(s):
                    left[rows] = stored[rows][:, :count] @ carry[len(carry) - count :]
                carry = carry[: len(carry) - count]
        return left, s, vectors.conj()


def sweep(
    reader: Reader,
    columns: Index,
    width: Width,
    keep: int | None,
    rng: np.random.Generator,
    at_hand: Array = no_indices(),  # noqa: B008 (it is never changed)
    step: int | None = None,
) -> Swept:
    """Read whole columns once, keeping their leading subspace and ``keep`` of them as they are.

    The first panel is spread along the rows, and takes in the groups ``at_hand`` where it can.
    """
    partition = reader.grid.rows
    step = step or groups_per_panel(reader, columns, width)
    pilot = np.union1d(at_hand[:step], spread(partition.count, max(0, step - len(at_hand)), rng))
    if not reader.grid.by_entry and reader.density < 1:
        pilot = np.arange(min(step, partition.count))  # neighbouring bands are one read
    recipe = _Recipe(width, int(rng.integers(2**62)), keep)
    swept = _sweep_from(reader.with_gaps(), columns, recipe, pilot, step, patient=False)
    if isinstance(swept, Swept):
        return swept
    again = _sweep_from(
        reader.with_gaps(), columns, recipe, np.union1d(pilot, swept), step, patient=True
    )
    assert isinstance(again, Swept)
    return again


def _sweep_from(
    reader: Reader, columns: Index, recipe: _Recipe, pilot: Array, step: int, patient: bool
) -> Swept | Array:
    """Sweep; or unless ``patient``, return groups with columns that the pilot lacks."""
    partition, merger, gaps = (
        reader.grid.rows,
        _Merger(reader, recipe.width),
        GapTally(length(columns)),
    )
    cache, price = (
        length(columns) < reader.shape[1],
        reader.grid.price(slice(0, partition.size), columns),
    )

    def job(rows: Index) -> Job:
        return Job(rows, columns, partial(_reduce, recipe), sparse=True, cache=cache)

    ((first, values),) = reader.map([job(partition.members(pilot))])
    kept, start, factors, noise = values[7:]
    recipe = replace(recipe, kept=kept, start=start, model=RowModel(factors, float(noise)))
    kept_values = reader.allocate((partition.size, len(kept)), reader.dtype)
    later = reader.map(map(job, panels(reader, step, pilot)))
    for done, (q, b, lost, values_kept, *report) in itertools.chain([(first, values[:7])], later):
        merger.add(done.rows, q, b, float(lost))
        if len(kept):
            kept_values[done.rows] = values_kept
        gaps.add(done.rows, *report)
        if not patient and gaps.revived > length(columns) / 100 and reader.remaining > 3 * price:
            return partition.touched(done.rows)
    left, s, right = merger.finish()
    return Swept(left, s, right, merger.lost, kept, kept_values, gaps)
