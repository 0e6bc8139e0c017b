"""One streaming pass: the default where the layout, or the size, leaves nothing to save."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Diagnostics, Factorisation, Goal, Selection
from lazycur._linalg.dense import energy, rank_for
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import Picked
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._results.report import no_indices
from lazycur._streaming.gaps import GapTally, fill_gaps
from lazycur._streaming.panels import Width
from lazycur._streaming.sweep import groups_per_panel, is_large, panels, sweep
from lazycur._types import Array
from lazycur.methods._base import Method
from lazycur.methods._one_pass.lazy import lazy_cost, select_lazily
from lazycur.methods._one_pass.projection import Projection, project_panel, study_pilot

_SMALL_BYTES = 96 << 20  # up to here a matrix is taken whole, memory allowing
_PILOT_GROUPS = 16


def _by_columns(reader: Reader) -> bool:
    """Tell whether to stream bands of columns, since those are the smaller."""
    rows, columns = reader.grid
    return columns.largest * rows.size < rows.largest * columns.size


def _band_bytes(reader: Reader) -> int:
    return reader.grid.rows.largest * reader.shape[1] * reader.dtype.itemsize


def _groups_held(reader: Reader) -> int:
    """Return how many bands may be held at once."""
    return max(1, int(min(reader.memory / 8, _SMALL_BYTES) // _band_bytes(reader)))


def fits_whole(reader: Reader) -> bool:
    """Tell whether a pass takes the matrix in one piece."""
    upright = reader.T if _by_columns(reader) else reader
    return upright.grid.rows.count <= _groups_held(upright)


def _pilots(reader: Reader, goal: Goal, rng: np.random.Generator) -> Iterator[Array]:
    """Yield sets of bands, each spread over the matrix, until there are none left."""
    partition, count = reader.grid.rows, _groups_held(reader)
    if count < partition.count:
        count = min(count, max(_PILOT_GROUPS, -(-40 * Width.of(goal).first // partition.largest)))
    count, unread = max(count, -(-2 * goal.rows // partition.largest)), np.arange(partition.count)
    while len(unread):
        drawn = spread(len(unread), count, rng)
        yield unread[drawn]
        unread = np.delete(unread, drawn)


@dataclass(frozen=True)
class OnePass(Method):
    """Streams the matrix once, in bands of whole rows or whole columns.

    For an SVD, each band is compressed beside its read and merged by an incremental SVD. For a CUR,
    the columns are chosen from a few bands; the pass keeps them and projects on them; then the rows
    are chosen, and the core is the optimal one. With ``lazy=True`` the pass is left out.

    A matrix of up to about 100 MB is taken whole, and every row and column is a candidate. In a
    larger one, a column that matters only outside the first bands can be overlooked. The error is
    exact for a small matrix, and within 3% for a large one.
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
        if _by_columns(reader):
            return self._cost(reader.T, goal.T)
        # A band, and a few sets of vectors as long as it is.
        held = (
            _band_bytes(reader) + 8 * Width.of(goal).first * reader.shape[1] * reader.dtype.itemsize
        )
        cost = (
            lazy_cost(reader, goal) if self._is_lazy(reader, goal) else Cost.fixed(reader.grid.size)
        )
        return cost._replace(memory=min(held, 3 * reader.grid.size * reader.dtype.itemsize))

    def _explain(self, reader: Reader, goal: Goal) -> str:
        flipped = _by_columns(reader)
        line, factor, extent = ("row", "R", "height") if flipped else ("column", "C", "width")
        upright = reader.T if flipped else reader
        if self._is_lazy(upright, goal.T if flipped else goal):
            return f"Reads a few bands, and leaves {factor} unread, since a {line} costs a pass."
        if upright.grid.columns.count == 1 and not reader.grid.by_entry:
            hint = (
                f" lazy=True leaves {factor} unread."
                if goal.skeleton and upright.grid.rows.count > 2
                else ""
            )
            return (
                f"The chunks are full-{extent}, so a {line} costs a pass: one pass is made.{hint}"
            )
        return "A sample would be most of the matrix, so one pass is made."

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        if _by_columns(reader):
            return self._factorise(reader.T, goal.T, rng).T
        count = reader.grid.rows.count
        whole = fits_whole(reader)
        swept = sweep(
            reader,
            slice(0, reader.shape[1]),
            Width.of(goal, whole),
            0,
            rng,
            step=count if whole else None,
        )
        s, total = swept.s, energy(swept.s) + swept.lost
        rank = min(len(s), goal.rank or len(s))
        if goal.tol is not None:
            allowed = (0.94 if swept.rough else 0.99) * goal.tol**2 * swept.gaps.observed(total)
            rank = min(rank, rank_for(s, allowed - swept.lost))
        error = swept.gaps.error(swept.lost + energy(s[rank:]), total, reader.shape, swept.rough)
        diagnostics = Diagnostics(error, None, swept.gaps.missing_rows, swept.gaps.missing_columns)
        return Factorisation(Singular(swept.left, s, swept.right).truncated(rank), diagnostics)

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        if _by_columns(reader):
            return self._select(reader.T, goal.T, rng).T
        if self._is_lazy(reader, goal):
            return select_lazily(reader, goal, rng)
        reader, partition, width = reader.with_gaps(), reader.grid.rows, Width.of(goal)
        everything, gaps, read = slice(0, reader.shape[1]), GapTally(reader.shape[1]), no_indices()
        reports = []
        for pilot in _pilots(reader, goal, rng):  # empty bands say nothing, and add only zeros to C
            rows, read = partition.members(pilot), np.concatenate([read, pilot])
            filled = fill_gaps(reader.block(rows, everything), None, width, rng)
            reports.append((rows, *GapTally.report(filled)))
            if filled.block.any():
                break
        for report in reversed(reports):  # the pilot first
            gaps.add(*report)
        lesson = study_pilot(filled, goal, len(read) == partition.count, rng)
        C = reader.allocate((partition.size, len(lesson.columns)), reader.dtype)
        projection = Projection(lesson, goal, rng)
        C[rows] = projection.add_pilot(rows, filled.block)
        single = np.finfo(reader.dtype).bits == 32  # double precision seldom needs the residual
        rough = single and is_large(reader, everything) and len(read) < partition.count
        reduce = partial(project_panel, replace(lesson, rough=rough))
        bands = panels(reader, groups_per_panel(reader, everything, 5 * len(lesson.columns)), read)
        for job, values in reader.map(
            Job(band, everything, reduce, sparse=True, cache=False) for band in bands
        ):
            C[job.rows] = values[0]
            projection.add(job.rows, *values[1:6])
            gaps.add(job.rows, *values[6:])
        chosen = projection.finish()
        error = gaps.error(chosen.residual, chosen.total, reader.shape, rough)
        kept = C if len(chosen.columns) == len(lesson.columns) else Picked(C, chosen.columns)
        skeleton = Skeleton(chosen.indices, lesson.columns[chosen.columns], kept, chosen.values)
        return Selection(
            skeleton,
            chosen.core,
            "projection",
            Diagnostics(error, None, gaps.missing_rows, gaps.missing_columns),
        )
