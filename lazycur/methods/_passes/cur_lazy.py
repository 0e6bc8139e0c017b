"""A CUR from a few strips of whole rows, which leaves C unread."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lazycur._estimation.estimate import with_interval
from lazycur._goal import Cost, Diagnostics, Goal, Selection
from lazycur._linalg.completion import RowModel
from lazycur._linalg.dense import FIT_ROUNDING, energy, rounding_level
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import Mapped
from lazycur._oracle.indices import as_array
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._results.report import ErrorEstimate, Status
from lazycur._types import Array
from lazycur.methods._passes.cur_columns import SAMPLE_MARGIN, choose_columns
from lazycur.methods._passes.cur_projection import Projection
from lazycur.methods._passes.gaps import fill_gaps
from lazycur.methods._passes.width import Width

_ROWS_PER_DIRECTION = 100  # kept of each round's strips, memory allowing
_ROWS_PER_RANK = 10  # a fit to so many independent rows is within 5% of the best
# Strips may be near copies, so take several where they are a negligible share of the matrix.
_MOST_FIRST_STRIPS, _NEGLIGIBLE = 16, 1 / 200
_SAMPLE_COPIES = 32  # a few rounds' rows, each copied several times while lines are chosen
_LEAST_PARTS = 4  # of a test, to show its spread


def _first_strips(reader: Reader, goal: Goal) -> tuple[int, int]:
    """Return the least and the usual number of strips to choose from. As many again test."""
    partition = reader.grid.rows
    least, enough = (
        -(-rows // partition.largest) for rows in (2 * goal.rows, _ROWS_PER_RANK * goal.first_rank)
    )
    return least, max(least, enough, min(int(_NEGLIGIBLE * partition.count), _MOST_FIRST_STRIPS))


def lazy_cost(reader: Reader, goal: Goal) -> Cost:
    """Return the cost of the first round."""
    strip = reader.grid.rows.largest * reader.shape[1]
    least, usual = _first_strips(reader, goal)
    return Cost((least + 1) * strip, 2 * usual * strip)


class _Strip(NamedTuple):
    rows: Array
    values: Array
    weight: float  #: the rows that each one kept stands for


def _keep_rows(positions: Array, block: Array) -> tuple[Array]:
    return (block[positions],)


def _read_strips(
    reader: Reader, groups: Array, goal: Goal, rng: np.random.Generator
) -> list[_Strip]:
    fitting = reader.memory // (_SAMPLE_COPIES * reader.shape[1] * reader.dtype.itemsize)
    rows_kept = max(
        2 * goal.rows, min(_ROWS_PER_DIRECTION * Width(goal.rank, goal.tol).first, fitting)
    )
    jobs = []
    for group in groups:
        rows = reader.grid.rows.members([group])
        members = as_array(rows)
        kept = spread(len(members), -(-rows_kept // len(groups)), rng)
        tag = members[kept], len(members) / len(kept)
        jobs.append(
            Job(rows, slice(0, reader.shape[1]), partial(_keep_rows, kept), tag, cache=False)
        )
    return [_Strip(job.tag[0], values, job.tag[1]) for job, (values,) in reader.map(jobs)]


def _fill_observed(model: RowModel, block: Array) -> Array:
    """Fill gaps, but leave NaN where a row has nothing to go on."""
    gaps = np.isnan(block)
    if not gaps.any():
        return block
    return np.where(gaps.all(axis=1, keepdims=True), np.nan, model.fill(block)).astype(block.dtype)


def _choose(
    reader: Reader, strips: list[_Strip], goal: Goal, rng: np.random.Generator
) -> tuple[Selection, RowModel]:
    rows = np.concatenate([strip.rows for strip in strips])
    filled = fill_gaps(
        np.vstack([strip.values for strip in strips]), None, Width(goal.rank, goal.tol), rng
    )
    aimed = replace(goal, tol=goal.tol and SAMPLE_MARGIN * goal.tol)
    column_model = choose_columns(filled, aimed, True, rng)
    chosen = Projection(column_model, rows, filled, aimed, rng).finish()
    columns = column_model.columns[chosen.columns]
    model = column_model.gap_model._replace(factors=column_model.gap_model.factors[columns])
    C = Mapped(reader.unread_columns(columns), partial(_fill_observed, model))
    diagnostics = Diagnostics(missing_columns=np.flatnonzero(filled.missing_columns))
    return Selection(
        Skeleton(chosen.indices, columns, C, chosen.values), chosen.core, "auto", diagnostics
    ), model


def _test(selection: Selection, model: RowModel, strips: list[_Strip]) -> ErrorEstimate:
    assert selection.core is not None
    skeleton, (left, right) = selection.skeleton, selection.core
    basis, sums = (skeleton.rows[:] @ right.astype(skeleton.rows.dtype)).T, []
    # Too few strips to show a spread are split, which at least shows that within them.
    for strip in strips:
        for values in np.array_split(strip.values, -(-_LEAST_PARTS // len(strips))):
            predicted = model.fill(values[:, skeleton.column_indices]) @ left @ basis
            sums.append(
                [
                    strip.weight * energy(np.nan_to_num(part))
                    for part in (values - predicted, values)
                ]
            )
    residuals, totals = np.transpose(sums)
    return with_interval(residuals.sum(), totals.sum(), residuals, totals, np.zeros(len(sums), int))


def select_lazily(reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
    """Choose from some strips and test on others; while those fare clearly worse, take them in."""
    reader, partition = reader.with_gaps(), reader.grid.rows
    strip_cost = partition.largest * reader.shape[1]
    least, usual = _first_strips(reader, goal)
    affordable = int(min(reader.remaining / strip_cost, partition.count))
    count = max(least, min(usual, affordable // 2))
    # Evenly spaced and in turn, so that the tests lie between the strips that are fitted.
    step = partition.count / min(2 * count, affordable)
    groups = ((np.arange(min(2 * count, affordable)) + rng.random()) * step).astype(np.int64)
    tested = groups[1::2][: len(groups) - count]
    strips, unread = (
        _read_strips(reader, np.setdiff1d(groups, tested), goal, rng),
        np.setdiff1d(np.arange(partition.count), groups),
    )
    while True:
        selection, model = _choose(reader, strips, goal, rng)
        tests = _read_strips(reader, tested, goal, rng)
        own, error = _test(selection, model, strips), _test(selection, model, tests)
        reader.report(error.value)
        # With so few strips, those that it was fitted to say something about the spread too.
        error = replace(error, low=min(error.low, own.low), high=max(error.high, own.high))
        rounding = FIT_ROUNDING * rounding_level(reader.dtype)
        agrees = error.value <= goal.within * own.value + rounding
        cut_short = None
        if agrees or (goal.tol is not None and error.high <= goal.tol):
            break
        if reader.remaining < strip_cost:
            cut_short = Status.BUDGET_EXHAUSTED
        elif not len(unread):
            cut_short = Status.STALLED
        if cut_short:
            break
        strips += tests
        drawn = spread(len(unread), int(min(len(strips), reader.remaining / strip_cost)), rng)
        tested, unread = unread[drawn], np.delete(unread, drawn)
    return replace(
        selection, diagnostics=replace(selection.diagnostics, error=error, cut_short=cut_short)
    )
