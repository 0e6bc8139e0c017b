"""One streaming pass: the default where the layout, the size or the data leave nothing to save."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Diagnostics, Factorisation, Goal, Selection, with_diagnostics
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import Picked
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._results.report import no_indices
from lazycur._types import Array, Index
from lazycur.methods._base import Method
from lazycur.methods._passes import storage
from lazycur.methods._passes.cur_columns import (
    ProjectedPanel,
    choose_columns,
    combine_projected,
    project_panel,
)
from lazycur.methods._passes.cur_projection import Projection
from lazycur.methods._passes.cur_tiles import select_by_tiles
from lazycur.methods._passes.first_pass import candidate_rows
from lazycur.methods._passes.gap_tally import GapTally
from lazycur.methods._passes.gaps import Filled, fill_gaps
from lazycur.methods._passes.method import Principal, by_tiles, memory_for
from lazycur.methods._passes.tiling import (
    fits_whole,
    groups_per_panel,
    panels,
    panels_per_run,
    returned_bytes,
    tiling_for,
)
from lazycur.methods._passes.width import Width

_SAMPLE_SHARE, _MOST_SAMPLE_BYTES = 1 / 8, 96 << 20  # for a streamed CUR's initial sample
_SAMPLE_STRIPS = 16  # the rows of one strip may be near copies, so count strips too
_SAMPLE_ROWS_PER_DIRECTION = 40
_PANEL_ROWS_PER_COLUMN = 5  # so that merging a panel costs little beside projecting it
_FOR_SVD = Principal(passes=1, must_settle=False)


def _sample_size(reader: Reader, goal: Goal) -> int:
    """Return the row strips in a CUR's initial sample."""
    partition = reader.grid.rows
    if fits_whole(reader):
        return partition.count
    rows = _SAMPLE_ROWS_PER_DIRECTION * Width(goal.rank, goal.tol).first
    room = min(_SAMPLE_SHARE * reader.memory, _MOST_SAMPLE_BYTES) // (
        partition.largest * reader.shape[1] * reader.dtype.itemsize
    )
    count = min(int(room), max(_SAMPLE_STRIPS, -(-rows // partition.largest)))
    return max(count, -(-2 * goal.rows // partition.largest))


def choice_of_a_pass(reader: Reader, goal: Goal) -> tuple[int, int]:
    """Return how many rows, and how many columns, a pass would choose its CUR from."""
    tiling = tiling_for(reader, goal)
    upright, goal = tiling.upright(reader), goal.T if tiling.transposed else goal
    rows = _sample_size(upright, goal) * upright.grid.rows.largest
    rows = min(rows, upright.shape[0]) if tiling.count == 1 else candidate_rows(upright, goal)
    return (upright.shape[1], rows) if tiling.transposed else (rows, upright.shape[1])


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
        gaps.add(at, report)
    return read, rows, sample


def _select_by_strips(reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
    """Choose columns from an initial sample of strips, and project all the rows on them."""
    reader, partition = reader.with_gaps(), reader.grid.rows
    everything, tally = slice(0, reader.shape[1]), GapTally(reader.shape[1])
    read, rows, sample = _initial_sample(reader, goal, tally, rng)
    model = choose_columns(sample, goal, len(read) == partition.count, rng)
    projection = Projection(model, rows, sample, goal, rng)
    C = reader.allocate((partition.size, len(model.columns)), reader.dtype)
    C[rows] = projection.initial_columns

    kept = max(len(model.columns), 1)
    step = groups_per_panel(reader, reader.shape[1], kept, _PANEL_ROWS_PER_COLUMN * kept)
    reduce = partial(project_panel, model)
    jobs = (
        Job(rows, everything, reduce, sparse=True, cache=False)
        for rows in panels(reader, step, read)
    )
    apart = reader.combines(returned_bytes(reader, step, kept))
    for job, values in reader.map_combined(
        jobs, panels_per_run(reader, step, kept), combine_projected, apart
    ):
        panel = ProjectedPanel._make(values)
        C[job.rows] = panel.columns
        projection.add(job.rows, panel)
        tally.add(job.rows, panel.gaps)

    chosen, gaps = projection.finish(), tally.total()
    columns = model.columns[chosen.columns]
    skeleton = Skeleton(chosen.indices, columns, Picked(C, chosen.columns), chosen.values)
    gaps = gaps.against(skeleton.with_core(chosen.core))
    error = gaps.error(chosen.residual, chosen.total, chosen.total - gaps.imputed)
    best = min(error.value, model.best_error(chosen.core.left.shape[1], partition.size))
    missing, streamed = (gaps.missing_rows, gaps.missing_columns), not fits_whole(reader)
    return Selection(
        skeleton,
        chosen.core,
        "projection",
        Diagnostics(
            replace(error, best=best), None, *missing, streamed=streamed, unfilled=gaps.unfilled
        ),
    )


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

    Where no strip fits in memory, the pass goes tile by tile. A CUR is then chosen to span the SVD,
    from rows spread over the matrix and some columns of each band, and the error has an interval.
    """

    name: ClassVar[str] = "pass"
    _gives: ClassVar[tuple[str, ...]] = ("cur", "svd")
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        size = reader.grid.size
        stored = storage.of_sweep(reader, goal, tiling_for(reader, goal), False, True)
        return Cost(size, size, memory_for(reader, goal, False), size, *stored)

    def _explain(self, reader: Reader, goal: Goal) -> str:
        tiling = tiling_for(reader, goal)
        rows, columns = tiling.upright(reader).grid
        if goal.lazy or columns.count > 1 or reader.grid.by_entry:
            return f"One pass is made.{by_tiles(tiling)}"
        line, factor, extent = (("column", "C", "width"), ("row", "R", "height"))[tiling.transposed]
        hint = f" lazy=True leaves {factor} unread." * (goal.skeleton and rows.count > 2)
        return f"The chunks are full-{extent}, so a {line} costs a pass: one pass is made.{hint}"

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        return with_diagnostics(_FOR_SVD._factorise(reader, goal, rng), method=None, figures={})

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        reader.announce_pass(1)
        tiling = tiling_for(reader, goal)
        if tiling.count > 1:
            found = select_by_tiles(reader, goal, rng)
        elif tiling.transposed:
            found = _select_by_strips(reader.T, goal.T, rng).T
        else:
            found = _select_by_strips(reader, goal, rng)
        (rows, columns), (m, n) = choice_of_a_pass(reader, goal), reader.shape
        return with_diagnostics(found, candidates=(min(rows / m, 1), min(columns / n, 1)))
