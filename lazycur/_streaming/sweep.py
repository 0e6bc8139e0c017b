"""Compressing a strip, or a whole matrix, as its panels stream past.

The first panels, spread along the rows, teach a basis. A later panel that it fits costs one matrix
product. Any other is compressed on its own, beside its read, and merged in.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lazycur._linalg.completion import RowModel
from lazycur._linalg.dense import adjoint, double, energy, rounding_level
from lazycur._linalg.qr import r_only
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import Tall
from lazycur._oracle.indices import length
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._oracle.source import dense
from lazycur._results.report import no_indices
from lazycur._streaming.gaps import Filled, GapTally, fill_gaps, model_of
from lazycur._streaming.merging import Merger
from lazycur._streaming.panels import (
    Compressed,
    Width,
    column_candidates,
    compress,
    energy_left,
    leading_rows,
    start_from,
)
from lazycur._types import Array, Block, Index

_MOST_PANEL_BYTES = 64 << 20
_TEACHING_ROWS = 50  # for each direction kept; the basis then adds under 1% to the error of noise
_LEAST_LARGE = 1 << 23  # entries; below this, shortcuts save too little to be worth any accuracy
_AS_WELL = 1.3  # times the teaching panels' squared error


def groups_per_panel(reader: Reader, columns: Index, least_rows: int) -> int:
    """Return how many row groups make a job's worth, or ``least_rows`` if memory allows."""
    entries_read = reader.grid.columns.cost(columns)
    most_bytes = min(reader.memory / 24, _MOST_PANEL_BYTES)
    fitting = most_bytes / (entries_read * reader.dtype.itemsize * min(1, 3 * reader.density))
    height = min(max(reader.job_entries(sparse=True) / entries_read, least_rows), fitting)
    return max(1, int(height // reader.grid.rows.largest))


def panels(reader: Reader, step: int, skipped: Array) -> Iterator[Index]:
    """Yield the rows of each run of ``step`` groups, less those ``skipped``."""
    partition, left_out = reader.grid.rows, set(skipped.tolist())
    for first in range(0, partition.count, step):
        groups = np.arange(first, min(first + step, partition.count))
        if partition.largest == 1:
            groups = np.setdiff1d(groups, skipped, assume_unique=True)
        else:
            groups = groups[[group not in left_out for group in groups.tolist()]]
        if len(groups):
            yield partition.members(groups)


def is_large(reader: Reader, columns: Index) -> bool:
    """Tell whether sweeping these columns is work enough for shortcuts."""
    return reader.shape[0] * length(columns) >= _LEAST_LARGE and reader.density == 1


@dataclass(frozen=True)
class _Recipe:
    """What every panel's reduction is told."""

    width: Width
    seed: int
    keep: int | None  #: how many columns to keep as they are; None: twice the width
    kept: Array | None = None
    start: Array | None = None
    model: RowModel | None = None
    basis: Array | None = None
    noise: float = 0.0  #: what the basis leaves of each teaching row


def _reduce(recipe: _Recipe, block: Block) -> tuple[Any, ...]:
    """Return the two factors, what they lose, whether they are in the basis, and the rest."""
    rng = np.random.default_rng(recipe.seed)
    filled = fill_gaps(block, recipe.model, recipe.width, rng)
    found = in_basis = _in_basis(filled, recipe)
    found = found or compress(filled.block, recipe.start, recipe.width, rng)
    kept, learnt = recipe.kept, []
    if kept is None:  # the first panel, which teaches the others
        s, vectors = leading_rows(found.b, len(found.b))
        start = start_from(s, vectors, found.lost, recipe.width, rng)
        kept = _worth_keeping(
            filled, found, 2 * start.shape[1] if recipe.keep is None else recipe.keep, rng
        )
        learnt = [kept, start, *model_of(filled, s, vectors, found.lost)]
    return *found, bool(in_basis), dense(filled.block[:, kept]), *GapTally.report(filled), *learnt


def _in_basis(filled: Filled, recipe: _Recipe) -> Compressed | None:
    """Return a panel's coordinates in the basis, and their R, if it fits as the first ones did."""
    if recipe.basis is None:
        return None
    block, total = filled.block, filled.energy
    coordinates = block @ recipe.basis
    lost = energy_left(
        block, coordinates, adjoint(recipe.basis), total, energy(coordinates), rough=True
    )
    if lost > _AS_WELL * recipe.noise * len(block) + rounding_level(block.dtype) ** 2 * total:
        return None
    return Compressed(coordinates, r_only(coordinates.astype(double(block.dtype))), lost)


def _worth_keeping(
    filled: Filled, found: Compressed, count: int, rng: np.random.Generator
) -> Array:
    if not count:
        return no_indices()
    s, _, candidates = column_candidates(dense(filled.block), found)
    chosen = candidates.choose(np.diag(s), count, rng, found.lost)
    # Other rows may need more columns than these do.
    others = np.setdiff1d(np.flatnonzero(~filled.missing_columns), chosen)
    return np.concatenate([chosen, others[spread(len(others), count - len(chosen), rng)]])


class Swept(NamedTuple):
    """Columns as ``left @ diag(s) @ right.T``, with orthonormal factors."""

    left: Tall
    s: Array
    right: Array
    lost: float  #: the energy of what that leaves out
    rough: bool  #: whether ``lost`` is only close
    kept: Array  #: positions of the columns that were kept as they are
    kept_values: Tall
    gaps: GapTally


class _LateColumns(Exception):
    """Some groups have values in columns that the pilot took for missing."""

    def __init__(self, groups: Array) -> None:
        self.groups = groups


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
    step = step or groups_per_panel(reader, columns, 10 * width.first)
    pilot = np.union1d(at_hand[:step], spread(partition.count, max(0, step - len(at_hand)), rng))
    if not reader.grid.by_entry and reader.density < 1:
        pilot = np.arange(min(step, partition.count))  # neighbouring bands are one read
    recipe = _Recipe(width, int(rng.integers(2**62)), keep)
    try:
        return _Sweep(reader.with_gaps(), columns, recipe, may_restart=True).run(pilot, step, rng)
    except _LateColumns as late:
        pilot = np.union1d(pilot, late.groups)
    return _Sweep(reader.with_gaps(), columns, recipe, may_restart=False).run(pilot, step, rng)


class _Sweep:
    def __init__(self, reader: Reader, columns: Index, recipe: _Recipe, may_restart: bool) -> None:
        self._reader, self._columns, self._recipe = reader, columns, recipe
        self._merger, self._gaps = Merger(reader, recipe.width), GapTally(length(columns))
        cost = reader.grid.cost(slice(0, reader.shape[0]), columns)
        self._may_restart, self._rough = may_restart and reader.remaining > 3 * cost, False

    def _read(
        self, bands: Iterator[Index] | list[Index]
    ) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        reduce, cache = (
            partial(_reduce, self._recipe),
            length(self._columns) < self._reader.shape[1],
        )
        return self._reader.map(
            Job(rows, self._columns, reduce, sparse=True, cache=cache) for rows in bands
        )

    def _take_in(self, job: Job, values: tuple[Array, ...]) -> float:
        """Merge a panel, and return what it loses of each row."""
        left, right, lost, in_basis, kept_values, *report = values[:8]
        (self._merger.add_in_basis if in_basis else self._merger.add)(
            job.rows, left, right, float(lost)
        )
        self._rough |= bool(in_basis)
        if kept_values.size:
            self._kept_values[job.rows] = kept_values
        self._gaps.add(job.rows, *report)
        if self._may_restart and self._gaps.revived > length(self._columns) / 100:
            raise _LateColumns(self._reader.grid.rows.touched(job.rows))
        return float(lost) / len(left)

    def run(self, read: Array, step: int, rng: np.random.Generator) -> Swept:
        reader, partition = self._reader, self._reader.grid.rows
        ((job, values),) = self._read([partition.members(read)])
        kept, start, factors, noise = values[8:]
        self._recipe = replace(
            self._recipe, kept=kept, start=start, model=RowModel(factors, float(noise))
        )
        self._kept_values = reader.allocate((partition.size, len(kept)), reader.dtype)
        losses = [self._take_in(job, values)]
        teaching = -(-_TEACHING_ROWS * start.shape[1] // partition.largest)
        if is_large(reader, self._columns) and 3 * max(teaching, len(read)) <= partition.count:
            others = np.setdiff1d(np.arange(partition.count), read)
            more = others[spread(len(others), step * -(-max(0, teaching - len(read)) // step), rng)]
            bands = [
                partition.members(more[first : first + step]) for first in range(0, len(more), step)
            ]
            losses += itertools.starmap(self._take_in, self._read(bands))
            read, basis = np.union1d(read, more), self._merger.fix_basis()
            if basis.size:
                self._recipe = replace(
                    self._recipe, basis=basis, noise=self._merger.lost / partition.sizes(read).sum()
                )
            if max(losses) < _AS_WELL * min(
                losses
            ):  # the rest should fit, and small jobs run faster
                step = groups_per_panel(reader, self._columns, 1)
        for job, values in self._read(panels(reader, step, read)):
            self._take_in(job, values)
        left, s, right = self._merger.finish()
        return Swept(
            left, s, right, self._merger.lost, self._rough, kept, self._kept_values, self._gaps
        )
