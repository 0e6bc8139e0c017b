"""Cross approximation that grows to a tolerance: choose pivots, test, stop or enlarge the block."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lazycur._estimation.holdout import holdout_cost
from lazycur._estimation.stopping import PATIENCE, Decision, Round, StoppingRule
from lazycur._goal import Cost, Goal
from lazycur._linalg.dense import rounding_level, squared
from lazycur._linalg.sampling import largest
from lazycur._oracle.reader import Reader
from lazycur._results.report import Status
from lazycur._sketching.drawing import affordable_strips, spread_cost, spread_lines_paid
from lazycur._types import Array
from lazycur.methods._cross.interpolant import THOROUGHNESS, Interpolant, Lines, interpolate
from lazycur.methods._cross.pivoting import ActiveBlock

_FIRST_LINES_PER_RANK, _LEAST_FIRST_LINES = 4, 48  # as many as the first rank of a ``tol`` gets
# Pivots flatter the block that they are chosen on, so it is fitted to a share of ``tol``. Each
# failed test lowers that, down to where a lower aim would only fit the block's own accidents.
_FIRST_AIM, _AIM_STEP, _LAST_AIM = 0.5, 0.8, 0.05
# Each round adds a quarter to the block, so that all of them cost a few times the last.
_GROWTH, _LEAST_DRAWN, _LEAST_RESTARTS = 1 / 4, 16, 4
_STEEP = 100  # a mean squared coefficient that magnifies the residual tenfold
_MOST_STEEP = 8  # the steepest lines are alike, so a few mend the rest
_MOST_OVERTIME = 2 * PATIENCE  # rounds that go on only to mend such lines
_ROUGH_FIT = 0.5  # above this error, the test was aimed too badly to tell the matrix's norm


class Grown(NamedTuple):
    """The last approximation of a search, and whether the budget ended it."""

    found: Interpolant
    cut_short: Status | None = None


def first_round_cost(reader: Reader, goal: Goal) -> Cost:
    """Return the cost of a first block, the lines of the first rank, and a test."""
    fit = spread_cost(partial(_first_fit, reader, goal), goal.first_rank)
    return fit.plus(holdout_cost(reader.grid, THOROUGHNESS))


def _first_lines(goal: Goal) -> int:
    return max(_LEAST_FIRST_LINES, _FIRST_LINES_PER_RANK * goal.first_rank)


def _first_fit(reader: Reader, goal: Goal, strips: int) -> int:
    height, width = (spread_lines_paid(side, _first_lines(goal), strips) for side in reader.grid)
    return height * width + reader.grid.cross_cost(goal.first_rank, goal.first_rank)


def grow(
    reader: Reader, goal: Goal, lines: Lines, rows: Array, columns: Array, rng: np.random.Generator
) -> Grown:
    """Raise the rank until fresh entries confirm the goal's ``tol``, or its rank is well used.

    ``rows`` and ``columns`` join the first block.
    """
    tol, before_test = goal.tol or 0.0, reader.reserving(holdout_cost(reader.grid).least)
    rule = StoppingRule(tol, rounding_level(reader.dtype), goal.rank)
    strips = affordable_strips(
        partial(_first_fit, reader, goal),
        goal.first_rank,
        before_test.reserving(reader.grid.cross_cost(len(rows), len(columns))),
    )
    block = ActiveBlock(reader, goal, strips, rng)
    block.enlarge(_first_lines(goal), rows, columns)
    history: list[Round] = []
    aim, total, overtime = _FIRST_AIM, None, 0
    while True:
        rows, columns = block.choose(aim * tol, total, lines)
        rank = len(rows)
        while rank and lines.cost(rows[:rank], columns[:rank]) > before_test.remaining:
            rank -= 1
        found = interpolate(reader, lines, rows[:rank], columns[:rank], goal.rank, rng)

        history.append(Round(rank, found.error))
        decision = rule.decide(history)
        steep_rows = np.setdiff1d(_steep(found.row_leverage, rank), block.rows.active)
        steep_columns = np.setdiff1d(_steep(found.column_leverage, rank), block.columns.active)
        if decision is not Decision.CONTINUE:
            overtime += 1
            if not (len(steep_rows) or len(steep_columns)) or overtime > _MOST_OVERTIME:
                return Grown(found)
        if rank < len(rows) or block.out_of_budget:
            return Grown(found, Status.BUDGET_EXHAUSTED)

        rows, columns = _worst_entries(found, max(_LEAST_RESTARTS, int(_GROWTH * rank)))
        if reader.near_entries:  # a kernel that decays fast is large in lines that no draw finds
            room = max(0, min(block.lines, block.most_lines - block.lines))
            down, across = found.holdout.peaks(found.misfit)
            rows, columns = np.append(rows, down[:room]), np.append(columns, across[:room])
        more = max(_LEAST_DRAWN, int(_GROWTH * len(block.rows.active)))
        more = max(0, min(more, block.most_lines - block.lines))
        block.row_leverage, block.column_leverage = found.row_leverage, found.column_leverage
        block.enlarge(more, np.append(rows, steep_rows), np.append(columns, steep_columns))
        if block.out_of_budget:
            return Grown(found, Status.BUDGET_EXHAUSTED)
        aim, total = max(_AIM_STEP * aim, _LAST_AIM), _squared_norm(found)


def _steep(leverage: Array, rank: int) -> Array:
    """Return the lines whose coefficients are so large that they magnify the residual."""
    count = int(np.count_nonzero(leverage > _STEEP * max(rank, 1)))
    return largest(leverage, min(count, _MOST_STEEP))


def _worst_entries(found: Interpolant, count: int) -> tuple[Array, Array]:
    """Return the rows and columns of the worst test entries, at most one from a tile."""
    holdout = found.holdout
    errors = (squared(found.misfit) * (holdout.weights > 0)).reshape(len(holdout.rows), -1)
    tiles = largest(errors.max(axis=1), count)
    down, across = np.divmod(errors[tiles].argmax(axis=1), holdout.columns.shape[1])
    return holdout.rows[tiles, down], holdout.columns[tiles, across]


def _squared_norm(found: Interpolant) -> float | None:
    """Return the test's estimate of the matrix's squared norm, if it can be trusted."""
    if found.error.value >= _ROUGH_FIT:
        return None
    return float(found.holdout.sums(found.holdout.values).sum())
