"""One streaming pass: the default where the layout, the size or the data leave nothing to save."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from lazycur._estimation.promise import overshoot
from lazycur._goal import Cost, Diagnostics, Factorisation, Goal, Selection
from lazycur._linalg.dense import energy, rank_for
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import Picked
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._results.report import ErrorEstimate, Status, no_indices
from lazycur._types import Array, Index
from lazycur.methods._base import Method
from lazycur.methods._passes.cur_columns import (
    ProjectedPanel,
    choose_columns,
    combine_projected,
    project_panel,
)
from lazycur.methods._passes.cur_lazy import lazy_cost, select_lazily
from lazycur.methods._passes.cur_projection import SHARE_OF_TOL, Projection
from lazycur.methods._passes.gaps import Filled, GapTally, fill_gaps
from lazycur.methods._passes.sweep import (
    groups_per_panel,
    panels,
    panels_per_answer,
    sweep,
    width_for,
)
from lazycur.methods._passes.tiling import by_columns, strip_bytes
from lazycur.methods._passes.whole import take_whole
from lazycur.methods._passes.width import Width

#: A matrix is taken whole in up to this share of memory; its chunks take as much again.
_WHOLE_SHARE = 1 / 4
_MOST_WHOLE_BYTES = 512 << 20  # beyond this, streaming on all cores is several times faster
_SAMPLE_SHARE, _MOST_SAMPLE_BYTES = 1 / 8, 96 << 20  # for a streamed CUR's initial sample
_SAMPLE_STRIPS = 16  # the rows of one strip may be near copies, so count strips too
_SAMPLE_ROWS_PER_DIRECTION = 40
_PANEL_ROWS_PER_COLUMN = 5  # so that merging a panel costs little beside projecting it
_WIDER_IF_NOISY = 6  # times the usual width, memory allowing; the algebra costs as many times more
_LEFT_FACTOR_SHARE = 1 / 8  # of memory
_FALL_FROM_EDGE = 2  # the law's quantiles fall from its edge no faster than this, for any shape
_RIGHT_FACTOR_COPIES = 5  # the least that a merge holds: three stacked, the result, and a start


def fits_whole(reader: Reader) -> bool:
    """Tell whether a pass takes the matrix in one piece."""
    room = min(_WHOLE_SHARE * reader.memory, _MOST_WHOLE_BYTES)
    return reader.grid.size * reader.dtype.itemsize <= room


def _streamed_width(reader: Reader, goal: Goal) -> Width:
    width = width_for(reader, goal, reader.shape[1])
    left_room = _LEFT_FACTOR_SHARE * reader.memory / (reader.shape[0] * reader.dtype.itemsize)
    left_room = max(left_room, 2 * width.first)  # even if it must go to disk
    return replace(width, if_noisy=int(min(_WIDER_IF_NOISY * width.first, width.most, left_room)))


def _share_beyond_noise(s: Array, rank: int, discarded: float, shape: tuple[int, int]) -> float:
    """Return the best error over that of a streamed SVD at a rank, if what it discarded is noise.

    Noise alone has leading values near the edge of the Marchenko-Pastur law. Smaller ones show that
    streaming lost part of them.
    """
    (m, n), residual = shape, energy(s[rank:]) + discarded
    if discarded <= residual / 2 or len(s) == min(m, n):
        return 1.0
    edge = discarded / ((m - len(s)) * (n - len(s))) * (math.sqrt(m) + math.sqrt(n)) ** 2
    squares = edge * (1 - _FALL_FROM_EDGE * (np.arange(1, rank + 1) / min(m, n)) ** (2 / 3))
    return math.sqrt(max(1 - np.maximum(squares - s[:rank] ** 2, 0).sum() / residual, 0))


def _sample_size(reader: Reader, goal: Goal) -> int:
    """Return the row strips in a CUR's initial sample."""
    partition = reader.grid.rows
    if fits_whole(reader):
        return partition.count
    rows = _SAMPLE_ROWS_PER_DIRECTION * Width(goal.rank, goal.tol).first
    room = min(_SAMPLE_SHARE * reader.memory, _MOST_SAMPLE_BYTES) // strip_bytes(reader)
    count = min(int(room), max(_SAMPLE_STRIPS, -(-rows // partition.largest)))
    return max(count, -(-2 * goal.rows // partition.largest))


def choice_of_a_pass(reader: Reader, goal: Goal) -> tuple[int, int]:
    """Return how many rows, and how many columns, a pass would choose its CUR from."""
    if by_columns(reader, goal):
        return choice_of_a_pass(reader.T, goal.T)[::-1]
    rows = _sample_size(reader, goal) * reader.grid.rows.largest
    return min(rows, reader.shape[0]), reader.shape[1]


def _sample_strips(reader: Reader, goal: Goal, rng: np.random.Generator) -> Iterator[Array]:
    """Yield sets of row strips, each spread over the matrix, until there are none left."""
    count, unread = _sample_size(reader, goal), np.arange(reader.grid.rows.count)
    while len(unread):
        drawn = spread(len(unread), count, rng)
        yield unread[drawn]
        unread = np.delete(unread, drawn)


def _initial_sample(
    reader: Reader, goal: Goal, gaps: GapTally, rng: np.random.Generator
) -> tuple[Array, Index, Filled]:
    """Read strips until some hold more than zeros; return all those read, and the last ones' rows.

    Empty strips say nothing of the columns, and add only zeros to C.
    """
    read, reports = no_indices(), []
    for strips in _sample_strips(reader, goal, rng):
        rows, read = reader.grid.rows.members(strips), np.concatenate([read, strips])
        block = reader.block(rows, slice(0, reader.shape[1]), cache=False)
        sample = fill_gaps(block, None, Width(goal.rank, goal.tol), rng)
        reports.append((rows, sample.report()))
        if sample.block.any():
            break
    for at, report in reversed(reports):  # the sample first, as the model of gaps is its
        gaps.add(at, *report)
    return read, rows, sample


def _diagnostics(
    reader: Reader, error: ErrorEstimate, gaps: GapTally, cut_short: Status | None = None
) -> Diagnostics:
    missing = gaps.missing_rows, gaps.missing_columns
    return Diagnostics(error, cut_short, *missing, streamed=not fits_whole(reader))


@dataclass(frozen=True)
class OnePass(Method):
    """Reads the matrix once. The error is measured on every entry.

    A matrix that fits in a quarter of ``memory``, and in 512 MB, is taken whole: its SVD is exact,
    and for a CUR every row and column is a candidate. A larger one is streamed in panels.

    For an SVD, each panel is compressed beside its read, and merged by an incremental SVD with 20
    or more spare directions. For a CUR, an initial sample of strips gives the columns to keep, and
    the pass projects on them; then the best of those are chosen, then the rows, and the core is the
    optimal one. A column that matters only outside the sample can be overlooked. With ``lazy=True``
    the pass is left out.
    """

    name: ClassVar[str] = "pass"
    _gives: ClassVar[tuple[str, ...]] = ("cur", "svd")
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    def _resolve(self, reader: Reader, goal: Goal) -> Method:
        return self

    @staticmethod
    def _is_lazy(reader: Reader, goal: Goal) -> bool:
        return (
            goal.lazy
            and not reader.grid.by_entry
            and lazy_cost(reader, goal).usual < reader.grid.size
        )

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        if by_columns(reader, goal):
            return self._cost(reader.T, goal.T)
        width = Width(goal.rank, goal.tol).first
        factor_bytes = _RIGHT_FACTOR_COPIES * width * reader.shape[1] * reader.dtype.itemsize
        whole_bytes = 3 * reader.grid.size * reader.dtype.itemsize  # its chunks, itself, a factor
        memory = min(strip_bytes(reader) + factor_bytes, whole_bytes)
        if self._is_lazy(reader, goal):
            return lazy_cost(reader, goal)._replace(memory=memory, most=reader.grid.size)
        return Cost(reader.grid.size, reader.grid.size, memory, most=reader.grid.size)

    def _explain(self, reader: Reader, goal: Goal) -> str:
        flipped = by_columns(reader, goal)
        line, factor, extent = ("row", "R", "height") if flipped else ("column", "C", "width")
        upright = reader.T if flipped else reader
        if self._is_lazy(upright, goal.T if flipped else goal):
            return f"Reads a few strips, and leaves {factor} unread, since a {line} costs a pass."
        if upright.grid.columns.count == 1 and not reader.grid.by_entry:
            hint = (
                f" lazy=True leaves {factor} unread."
                if goal.skeleton and upright.grid.rows.count > 2
                else ""
            )
            return (
                f"The chunks are full-{extent}, so a {line} costs a pass: one pass is made.{hint}"
            )
        return "One pass is made, with no sample tried first."

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        if by_columns(reader, goal):
            return self._factorise(reader.T, goal.T, rng).T
        if fits_whole(reader):
            swept = take_whole(reader, Width(goal.rank, goal.tol), False, rng)
        else:
            swept = sweep(reader, slice(0, reader.shape[1]), _streamed_width(reader, goal), 0, rng)
        s, gaps, total = swept.s, swept.gaps, energy(swept.s) + swept.discarded
        rank = min(len(s), goal.rank or len(s))
        if goal.tol is not None:
            allowed = SHARE_OF_TOL * goal.tol**2 * gaps.observed(total)
            rank = min(rank, rank_for(s, allowed - swept.discarded))
        error = gaps.error(swept.discarded + energy(s[rank:]), total, reader.shape)
        best, cut_short = error.value, None
        if goal.tol is None and not fits_whole(reader):
            best *= _share_beyond_noise(s, rank, swept.discarded, reader.shape)
            if best < error.value and overshoot(error.value, best, goal.within) > 1:
                cut_short = Status.STALLED
        diagnostics = _diagnostics(reader, replace(error, best=best), gaps, cut_short)
        return Factorisation(Singular(swept.left, s, swept.right).truncated(rank), diagnostics)

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        if by_columns(reader, goal):
            return self._select(reader.T, goal.T, rng).T
        if self._is_lazy(reader, goal):
            return select_lazily(reader, goal, rng)
        reader, partition = reader.with_gaps(), reader.grid.rows
        everything, gaps = slice(0, reader.shape[1]), GapTally(reader.shape[1])
        read, rows, sample = _initial_sample(reader, goal, gaps, rng)
        model = choose_columns(sample, goal, len(read) == partition.count, rng)
        projection = Projection(model, rows, sample, goal, rng)
        C = reader.allocate((partition.size, len(model.columns)), reader.dtype)
        C[rows] = projection.initial_columns

        step = groups_per_panel(reader, everything, _PANEL_ROWS_PER_COLUMN * len(model.columns))
        reduce = partial(project_panel, model)
        jobs = (
            Job(rows, everything, reduce, sparse=True, cache=False)
            for rows in panels(reader, step, read)
        )
        together = panels_per_answer(reader, step, max(len(model.columns), 1))
        for job, values in reader.map_combined(
            jobs, together, combine_projected, reader.combines(0)
        ):
            panel = ProjectedPanel._make(values)
            C[job.rows] = panel.columns
            projection.add(job.rows, panel)
            gaps.add(job.rows, panel.missing_rows, panel.missing_columns, panel.filled)

        chosen = projection.finish()
        error = gaps.error(chosen.residual, chosen.total, reader.shape)
        best = min(error.value, model.best_error(chosen.core.left.shape[1], partition.size))
        columns = model.columns[chosen.columns]
        return Selection(
            Skeleton(chosen.indices, columns, Picked(C, chosen.columns), chosen.values),
            chosen.core,
            "projection",
            _diagnostics(reader, replace(error, best=best), gaps),
        )
