"""A CUR from a first pass: of the rows and columns that it kept, those that best span its SVD.

This serves where the projection of `cur_projection` cannot be made: in a pass by tiles, which never
sees a whole row, and in a sample.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lazycur._estimation.promise import overshoot
from lazycur._estimation.stopping import PERHAPS_ROUNDING
from lazycur._goal import Diagnostics, Goal, Selection
from lazycur._linalg.dense import energy, rounding_level
from lazycur._linalg.lowrank import LowRank, Singular
from lazycur._linalg.tall import Computed, Tall
from lazycur._oracle.indices import as_array
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Core, Skeleton
from lazycur._results.report import Status, exact_error
from lazycur._skeleton.selection import project_onto
from lazycur._skeleton.spanning import Spanning
from lazycur._types import Array, Index
from lazycur.methods._passes.cur_columns import SAMPLE_MARGIN
from lazycur.methods._passes.first_pass import FirstPass, PassOptions, first_pass
from lazycur.methods._passes.treatment import Treatment
from lazycur.methods._passes.width import SHARE_OF_SQUARED_TOL

_USUAL_OVER_BEST = 2  # the most that a CUR of as many lines as its rank is usually off by


def _fill(values: Tall, left: Tall, loadings: Array, rows: Index) -> Array:
    block: Array = values[rows]
    if not len(gappy := np.flatnonzero(np.isnan(block).any(axis=1))):
        return block
    block, part = block.copy(), block[gappy]
    block[gappy] = np.where(np.isnan(part), left[as_array(rows)[gappy]] @ loadings.T, part)
    return block


def filled_columns(values: Tall, model: LowRank, columns: Array) -> Tall:
    """Return some columns with their gaps filled from a model, which is asked only about those."""
    return Computed(values, partial(_fill, values, model.left, model.right[columns]))


def filled_lines(found: FirstPass) -> Skeleton:
    """Return the rows and columns that a pass kept, with their gaps filled from its SVD."""
    lines, model = found.lines, found.factors.product()
    if not found.gaps.absent:
        return lines
    return lines._replace(
        columns=filled_columns(lines.columns, model, lines.column_indices),
        rows=filled_columns(lines.rows, model.T, lines.row_indices),
    )


def spanning_cur(
    model: Singular,
    tail: float,
    lines: Skeleton,
    goal: Goal,
    observed: float,
    rng: np.random.Generator,
) -> tuple[Skeleton, Core, float]:
    """Return the CUR of a model that leaves the energy ``tail``, and its squared distance from it.

    For a ``tol``, which is relative to the ``observed`` energy, it is the smallest that will do.
    """
    spanning = Spanning.of(model, lines, goal, tail, 0.0, rng)
    allowed = SHARE_OF_SQUARED_TOL * (goal.tol or 0) ** 2 * observed - tail
    count = spanning.fewest(allowed) if goal.tol is not None else None
    return spanning.first(count or spanning.most, goal, allowed)


def aimed(goal: Goal) -> Goal:
    """Return the goal for the SVD, which must be closer than the CUR that spans it."""
    return replace(goal, tol=goal.tol and SAMPLE_MARGIN * goal.tol)


def select_by_tiles(reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
    """Make one pass by tiles, and choose from the rows and columns that it kept."""
    found = first_pass(reader, aimed(goal), Treatment(), PassOptions(), rng)
    model, tail, gaps, observed = found.factors, found.beyond, found.gaps, found.matrix.energy
    lines = filled_lines(found)
    skeleton, core, misfit = spanning_cur(model, tail, lines, goal, observed, rng)
    rank = core.left.shape[1]
    error = found.error(skeleton.with_core(core), misfit)
    best = min(error.value, exact_error(tail + energy(model.s[rank:]), observed).value)
    missing = gaps.missing_rows, gaps.missing_columns
    poor = goal.tol is None and error.value > _USUAL_OVER_BEST * best
    if poor:  # then it matters whether the rank is to blame, or the lines that were kept
        least = exact_error(
            best**2 * observed + _beyond(lines, model.truncated(goal.first_rank)), observed
        ).value
        only_rounding = least <= PERHAPS_ROUNDING * rounding_level(reader.dtype)
        poor = not only_rounding and overshoot(least, best, goal.within) > 1
    cut_short = Status.STALLED if poor else None
    diagnostics = Diagnostics(
        replace(error, best=best), cut_short, *missing, streamed=True, unfilled=gaps.unfilled
    )
    return Selection(skeleton, core, "auto", diagnostics)


def _beyond(lines: Skeleton, model: Singular) -> float:
    """Return a model's energy outside the span of all the rows, and of all the columns."""
    sides = (lines.columns, model.product().left), (lines.rows, model.T.product().left)
    return sum(energy(project_onto(values, target, 0.0)[2]) for values, target in sides)
