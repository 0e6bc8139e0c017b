"""Pivots chosen on a small sample.

Eliminating on whole rows and columns costs far more than evaluating them. So pivots are chosen on a
weighted submatrix, the *active block*, with a preference for lines that have been read in full.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import Goal
from lazycur._linalg.dense import double, energy, rounding_level, row_energies
from lazycur._linalg.maxvol import lu_pivots
from lazycur._linalg.sampling import distinct, normalised, spread
from lazycur._oracle.grid import Partition
from lazycur._oracle.reader import Reader
from lazycur._results.report import no_indices
from lazycur._skeleton.store import ColumnStore
from lazycur._sketching.drawing import spread_uniform
from lazycur._types import Array
from lazycur.methods._cross.interpolant import Lines

_READ_BONUS = 3.0  # a pivot this much smaller costs half a digit at most, and saves reading a line
_SPARE_ACCURACY = 1e-4  # of the squared error: interpolation may be 100 times worse than projection
# Lines in the block for each pivot. With fewer than the first, it flatters the pivots' error.
_LEAST_LINES_PER_PIVOT, _AMPLE_LINES_PER_PIVOT = 3, 10
_CHEAP = 1 / 8  # a block is cheap if it has at most this share of the entries of the pivots' lines
_NEARLY = 0.9  # a block this near the size wanted is not worth choosing on again
_MOST_LINES = 4096  # pivoted QR of a larger block takes minutes
_COPIES = 8  # of the block, that pivoting holds at once
_FRESH_LINES = 1.5  # in the fresh block, for each active one
_FRESH_SLACK = 1.2  # its error may be this much higher by chance


class _Side(NamedTuple):
    """The active rows, or the active columns."""

    partition: Partition
    active: Array = no_indices()
    expected_draws: float | Array = 0.0  #: how often each line would have been drawn, on average

    def enlarged(
        self,
        count: int,
        forced: Array,
        leverage: Array | None,
        strips: int,
        rng: np.random.Generator,
    ) -> "_Side":
        """Add ``forced`` lines and a draw: half of it by leverage, once that is known."""
        size = self.partition.size
        draws: float | Array
        if len(self.active) + count >= size:
            drawn, draws = np.arange(size), math.inf
        elif leverage is None:
            drawn, draws = spread_uniform(self.partition, count, strips, rng), count / size
        else:
            chances = (normalised(leverage) + 1 / size) / 2
            draws = count * chances
            chances[self.active] = 0
            drawn = distinct(chances, count, rng)
        new = np.setdiff1d(np.concatenate([drawn, forced]), self.active)
        return _Side(self.partition, np.append(self.active, new), self.expected_draws + draws)

    def weights(self) -> Array:
        """Return the root of the number of lines that each active one stands for."""
        draws = np.broadcast_to(self.expected_draws, self.partition.size)[self.active]
        return np.asarray((-np.expm1(-draws)) ** -0.5)

    def bonuses(self, read: ColumnStore) -> Array:
        """Return the factor that pivoting favours each active line by."""
        return np.array([_READ_BONUS if line in read else 1 for line in self.active.tolist()])


class ActiveBlock:
    """A sample of rows, crossed with a sample of columns."""

    def __init__(self, reader: Reader, goal: Goal, strips: int, rng: np.random.Generator) -> None:
        self._reader, self._goal, self._strips, self._rng = reader, goal, strips, rng
        self.rows, self.columns = _Side(reader.grid.rows), _Side(reader.grid.columns)
        self._block = np.zeros((0, 0), double(reader.dtype))
        fitting = math.isqrt(reader.memory // (_COPIES * self._block.itemsize))
        self.most_lines = min(_MOST_LINES, fitting)
        #: Of every line, in the latest approximation.
        self.row_leverage: Array | None = None
        self.column_leverage: Array | None = None
        self.out_of_budget = False

    @property
    def lines(self) -> int:
        """The longer side."""
        return int(max(self._block.shape))

    def enlarge(self, count: int, rows: Array, columns: Array, spare: float = 0) -> None:
        """Add these lines and ``count`` drawn ones, if that leaves a test and ``spare`` besides."""
        reader, (height, width) = self._reader, self._block.shape
        down = self.rows.enlarged(count, rows, self.row_leverage, self._strips, self._rng)
        across = self.columns.enlarged(
            count, columns, self.column_leverage, self._strips, self._rng
        )
        beside = self.rows.active, across.active[width:]
        below = down.active[height:], across.active
        cost = reader.grid.cost(*beside) + reader.grid.cost(*below)
        if self._block.size and cost + spare + holdout_cost(reader.grid).least > reader.remaining:
            self.out_of_budget = True
            return
        self._block = np.block([[self._block, reader.block(*beside)], [reader.block(*below)]])
        self.rows, self.columns = down, across

    def choose(self, tol: float, total: float | None, read: Lines) -> tuple[Array, Array]:
        """Choose pivots, enlarging the block until it is several times their number.

        ``total`` is the matrix's squared norm, if a test has told it.
        """
        reader, (m, n) = self._reader, self._reader.shape
        while True:
            weighted = self._block * self.rows.weights()[:, None] * self.columns.weights()
            floor = (rounding_level(reader.dtype) / 2) ** 2 * energy(weighted)
            allowed = max(tol**2 * (total or energy(weighted)), floor)
            bonuses = self.rows.bonuses(read.rows), self.columns.bonuses(read.columns)
            i, j = _pivots(weighted, *bonuses, allowed, self._goal.rank or min(m, n))
            rank = _needed(weighted[np.ix_(i, j)], weighted[:, j], weighted[i], weighted, allowed)
            cheap = int(math.sqrt(_CHEAP * rank * (m + n)))
            wanted = max(_LEAST_LINES_PER_PIVOT * rank, min(_AMPLE_LINES_PER_PIVOT * rank, cheap))
            wanted = min(wanted, max(m, n), self.most_lines)
            if self.lines >= _NEARLY * wanted:
                break
            first = min(rank, self._goal.first_rank)
            more = min(wanted - self.lines, 2 * self.lines)
            self.enlarge(more, no_indices(), no_indices(), reader.grid.cross_cost(first, first))
            if self.out_of_budget:
                break
        # Before the first test, a fresh block can tell the rank at less cost than a failed round.
        affordable = 2 * rank * (m + n) < reader.remaining
        if total is None and reader.grid.by_entry and self.lines < cheap and affordable:
            rank = max(rank, self._needed_on_fresh_block(i, j, _FRESH_SLACK**2 * allowed))
        return self.rows.active[i[:rank]], self.columns.active[j[:rank]]

    def _needed_on_fresh_block(self, i: Array, j: Array, allowed: float) -> int:
        reader, count = self._reader, int(_FRESH_LINES * self.lines)
        rows, columns = (spread(size, count, self._rng) for size in reader.shape)
        in_columns = reader.block(rows, self.columns.active[j])
        in_rows = reader.block(self.rows.active[i], columns)
        fresh = reader.block(rows, columns)
        allowed *= fresh.size / reader.grid.size
        return _needed(self._block[np.ix_(i, j)], in_columns, in_rows, fresh, allowed)


def _pivots(
    block: Array, row_bonuses: Array, column_bonuses: Array, allowed: float, most: int
) -> tuple[Array, Array]:
    """Return nested pivots, enough for projection to leave far less than ``allowed``."""
    r, order = scipy.linalg.qr(block * column_bonuses, mode="r", pivoting=True, check_finite=False)
    r = r[: min(block.shape)] / column_bonuses[order]
    tails = np.append(np.cumsum(row_energies(r)[::-1])[::-1], 0)
    enough = int(np.argmax(tails <= _SPARE_ACCURACY * allowed))
    count = min(most, enough, int(np.count_nonzero(r.diagonal())))
    columns = order[:count].astype(np.int64)
    return lu_pivots(block[:, columns] * row_bonuses[:, None]) if count else no_indices(), columns


def _needed(generator: Array, columns: Array, rows: Array, block: Array, allowed: float) -> int:
    """Return how many of some nested pivots interpolate a block to within ``allowed``.

    ``columns`` and ``rows`` are the pivots' lines where they cross the block.
    """
    count = len(generator)
    left, right = np.vstack([generator, columns]).T.copy(), np.hstack([generator, rows])
    for step in range(count):  # elimination in the order given
        left[step] -= right[:step, step] @ left[:step]
        right[step] -= left[:step, step] @ right[:step]
        if not left[step, step]:
            count = step
            break
        left[step] /= left[step, step]
    left, right = left[:, len(generator) :].T, right[:, len(generator) :]
    return bisect.bisect_left(
        range(count), True, key=lambda r: energy(block - left[:, :r] @ right[:r]) <= allowed
    )
