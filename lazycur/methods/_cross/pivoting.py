"""Cross approximation that grows to a tolerance, with its pivots chosen on a small sample.

Eliminating on whole rows and columns costs far more than evaluating them. So pivots are chosen on a
weighted submatrix, the *active block*, and only then read in full. What the full lines and the test
entries show to be under-represented joins the block, and the pivots are chosen again, with a
preference for those already paid for.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lazycur._estimation.estimate import estimate_error
from lazycur._estimation.holdout import Holdout, SamplingWeights, draw_holdout, holdout_cost
from lazycur._goal import Cost, Goal
from lazycur._linalg.dense import double, energy, rounding_level, row_energies, squared
from lazycur._linalg.maxvol import lu_pivots
from lazycur._linalg.sampling import distinct, largest, normalised, spread
from lazycur._linalg.tall import Tall, map_blocks
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Core, Skeleton
from lazycur._results.report import ErrorEstimate, Status, no_indices
from lazycur._skeleton.selection import canonical_core
from lazycur._skeleton.store import ColumnStore
from lazycur._sketching.drawing import aligned_cost, aligned_uniform
from lazycur._types import Array

_FIRST_LINES = 48
_PAID_FOR_BONUS = 3.0
_THOROUGHNESS = 2
_PROBES = 6
_VALIDATION_SLACK = 1.2
_IDLE_ROUNDS = 6
_MOST_LINES = 4096


class _Side:
    """The active columns (or rows), and the store of those read in full."""

    def __init__(self, reader: Reader) -> None:
        self.store, self.partition = ColumnStore(reader), reader.grid.columns
        self.active = no_indices()
        self.leverage: Array | None = None  # of every line, in the latest approximation
        self._evenly, self._expected_draws = (
            0.0,
            np.zeros(0),
        )  # how often a line would have been drawn

    def draw(self, count: int, forced: Array, rng: np.random.Generator) -> Array:
        """Return new lines for the block: ``forced`` ones, and a draw by leverage."""
        size = self.partition.size
        if len(self.active) + count >= size:
            drawn, self._evenly = np.arange(size), math.inf
        elif self.leverage is None:
            drawn = aligned_uniform(self.partition, count, rng)
            self._evenly += count / size
        else:
            chances = (normalised(self.leverage) + 1 / size) / 2
            self._expected_draws = count * chances + (
                self._expected_draws if len(self._expected_draws) else 0
            )
            chances[self.active] = 0
            drawn = distinct(chances, count, rng)
        return np.setdiff1d(np.concatenate([drawn, forced]), self.active)

    def weights(self) -> Array:
        """Return the root of the number of lines that each active one stands for."""
        expected_draws = self._evenly + (
            self._expected_draws[self.active]
            if len(self._expected_draws)
            else np.zeros(len(self.active))
        )
        return np.asarray((-np.expm1(-expected_draws)) ** -0.5)

    def bonuses(self) -> Array:
        """Return the factor that pivoting favours each active line by."""
        return np.array(
            [_PAID_FOR_BONUS if line in self.store else 1 for line in self.active.tolist()]
        )


def _pivots(
    block: Array, row_bonuses: Array, column_bonuses: Array, allowed: float, most: int
) -> tuple[Array, Array]:
    """Return nested pivots, enough for interpolation to leave far less than ``allowed``."""
    r, order = scipy.linalg.qr(block * column_bonuses, mode="r", pivoting=True, check_finite=False)
    r = r[: min(block.shape)] / column_bonuses[order]
    tails = np.append(np.cumsum(row_energies(r)[::-1])[::-1], 0)
    count = min(most, int(np.argmax(tails <= allowed * 1e-4)), int(np.count_nonzero(r.diagonal())))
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


def _scan(lines: Tall, whitening: Array, s: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Estimate each row's squared norm in ``lines @ whitening``, and with that scaled by ``s``.

    A few random directions are enough to find the large ones, at a fraction of the cost.
    """
    probes = (
        np.eye(len(s))
        if len(s) <= _PROBES
        else rng.standard_normal((len(s), _PROBES)) / np.sqrt(_PROBES)
    )
    leading = (whitening * s)[:, : _PROBES // 2]
    mix = np.hstack([whitening @ probes, leading]).T.astype(lines.dtype)

    def of_block(rows: slice) -> Array:
        squares = squared(mix @ lines[rows].T)
        return np.stack(
            [part.sum(axis=0, dtype=float) for part in np.vsplit(squares, [probes.shape[1]])]
        )

    leverage, energies = np.hstack(list(map_blocks(of_block, lines)))
    return leverage, energies


class Interpolant(NamedTuple):
    """A canonical CUR, with the test that it was judged by."""

    skeleton: Skeleton
    core: Core
    error: ErrorEstimate
    holdout: Holdout
    misfit: Array  #: on the test's tiles
    energy: float


def first_round_cost(reader: Reader, goal: Goal) -> Cost:
    """Return the cost of a first block, the lines of the first rank, and a test."""
    grid, rank = reader.grid, goal.first_rank
    lines = _first_lines(goal)
    block = aligned_cost(grid.rows, lines) * aligned_cost(grid.columns, lines)
    return Cost.fixed(block + grid.cross_cost(rank, rank)).plus(holdout_cost(grid, _THOROUGHNESS))


def _first_lines(goal: Goal) -> int:
    return max(_FIRST_LINES, 4 * goal.first_rank)


class Pivoting:
    """The active block and the stores."""

    def __init__(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> None:
        self._reader, self._goal, self._rng = reader, goal, rng
        self.rows, self.columns = _Side(reader.T), _Side(reader)
        self._block = np.zeros((0, 0), double(reader.dtype))
        self._test_cost = holdout_cost(reader.grid).least
        self._most_lines = min(
            _MOST_LINES, int(math.sqrt(reader.memory / 8 / self._block.itemsize))
        )
        self.cut_short: Status | None = None

    def _enlarge(self, count: int, spare: float, rows: Array, columns: Array) -> bool:
        """Add lines to the block, if that leaves ``spare`` of the budget."""
        reader, sides = self._reader, (self.rows, self.columns)
        before = [(side._evenly, side._expected_draws) for side in sides]
        new_rows, new_columns = (
            self.rows.draw(count, rows, self._rng),
            self.columns.draw(count, columns, self._rng),
        )
        all_columns = np.concatenate([self.columns.active, new_columns])
        cost = reader.grid.cost(self.rows.active, new_columns) + reader.grid.cost(
            new_rows, all_columns
        )
        if self._block.size and cost + spare > reader.remaining:
            for side, (evenly, expected_draws) in zip(sides, before, strict=True):
                side._evenly, side._expected_draws = evenly, expected_draws
            self.cut_short = Status.BUDGET_EXHAUSTED
            return False
        upper = np.hstack([self._block, reader.block(self.rows.active, new_columns)])
        self._block = np.vstack([upper, reader.block(new_rows, all_columns)])
        self.rows.active, self.columns.active = (
            np.concatenate([self.rows.active, new_rows]),
            all_columns,
        )
        return True

    def _choose(self, tol: float, total: float | None) -> tuple[Array, Array]:
        """Choose pivots, enlarging the block until it is several times their number."""
        (m, n), grid = self._reader.shape, self._reader.grid
        while True:
            weighted = self._block * self.rows.weights()[:, None] * self.columns.weights()
            floor = rounding_level(self._reader.dtype) ** 2 * energy(weighted) / 4
            allowed = max(tol**2 * (total or energy(weighted)), floor)
            i, j = _pivots(
                weighted,
                self.rows.bonuses(),
                self.columns.bonuses(),
                allowed,
                self._goal.rank or min(m, n),
            )
            rank = _needed(weighted[np.ix_(i, j)], weighted[:, j], weighted[i], weighted, allowed)
            lines = max(self._block.shape)
            # Ten times the rank where that is cheap beside the lines, and at least three.
            wanted = min(
                max(3 * rank, min(10 * rank, int(math.sqrt(rank * (m + n) / 8)))),
                max(m, n),
                self._most_lines,
            )
            spare = grid.cross_cost(*[min(rank, self._goal.first_rank)] * 2) + self._test_cost
            if lines >= 0.9 * wanted or not self._enlarge(
                min(wanted - lines, 2 * lines), spare, no_indices(), no_indices()
            ):
                break
        if (
            total is None
            and grid.by_entry
            and 0 < 8 * lines**2 < rank * (m + n) < self._reader.remaining / 2
        ):
            rank = max(rank, self._validated(i, j, _VALIDATION_SLACK**2 * allowed))
        return self.rows.active[i[:rank]], self.columns.active[j[:rank]]

    def _validated(self, i: Array, j: Array, allowed: float) -> int:
        """Count the pivots that a fresh block needs; the test would tell it at more cost."""
        reader, (m, n) = self._reader, self._reader.shape
        rows, columns = (
            spread(size, 3 * max(self._block.shape) // 2, self._rng) for size in (m, n)
        )
        crossing = (
            reader.block(rows, self.columns.active[j]),
            reader.block(self.rows.active[i], columns),
        )
        share = len(rows) * len(columns) / (m * n)
        return _needed(
            self._block[np.ix_(i, j)], *crossing, reader.block(rows, columns), allowed * share
        )

    def _affordable(self, rows: Array, columns: Array) -> int:
        """Return how many of the first pivots the budget pays for."""
        count = len(rows)
        while (
            self.rows.store.cost(rows[:count])
            + self.columns.store.cost(columns[:count])
            + self._test_cost
            > self._reader.remaining
            and count
        ):
            count -= 1
        return count

    def interpolate(self, rows: Array, columns: Array, rank: int | None) -> Interpolant:
        """Read the lines, form the canonical CUR, and test it on fresh entries."""
        reader = self._reader
        rows, columns = self.rows.store.ordered(rows), self.columns.store.ordered(columns)
        skeleton = Skeleton(
            rows, columns, self.columns.store.get(columns), self.rows.store.get(rows)
        )
        core, s = canonical_core(skeleton.intersection(), rank)
        sampling = []
        for side, lines, whitening in (
            (self.rows, skeleton.columns, core.left / s),
            (self.columns, skeleton.rows, core.right),
        ):
            side.leverage, energies = _scan(lines, whitening, s, self._rng)
            sampling.append(
                SamplingWeights(
                    side.partition.totals(energies), variances=side.partition.totals(side.leverage)
                )
            )
        holdout = draw_holdout(
            reader, self._rng, sampling[0], sampling[1], _THOROUGHNESS, complete=True
        )
        predicted = holdout.predict(skeleton.with_core(core))
        error, total = estimate_error(holdout, predicted), float(holdout.sums(holdout.values).sum())
        reader.report(error.value)
        return Interpolant(skeleton, core, error, holdout, holdout.values - predicted, total)

    def _worst(self, found: Interpolant, count: int) -> tuple[Array, Array]:
        """Return the rows and columns of the worst test entries, at most one from a tile."""
        holdout = found.holdout
        errors = (squared(found.misfit) * (holdout.weights > 0)).reshape(len(holdout.rows), -1)
        tiles = largest(errors.max(axis=1), count)
        down, across = np.divmod(errors[tiles].argmax(axis=1), holdout.columns.shape[1])
        return holdout.rows[tiles, down], holdout.columns[tiles, across]

    def _poorly_spanned(self, found: Interpolant) -> tuple[Array, Array]:
        """Return the lines whose coefficients are so large that they magnify the residual."""
        limit = 100 * max(len(found.skeleton.row_indices), 1)
        leverages = (
            np.zeros(0) if side.leverage is None else side.leverage
            for side in (self.rows, self.columns)
        )
        rows, columns = (
            largest(leverage, min(8, int(np.count_nonzero(leverage > limit))))
            for leverage in leverages
        )
        return np.setdiff1d(rows, self.rows.active), np.setdiff1d(columns, self.columns.active)

    def grow(self, tol: float, rows: Array, columns: Array, reserve: float = 0) -> Interpolant:
        """Raise the rank until fresh test entries confirm ``tol``, or the goal's rank is well used.

        ``rows`` and ``columns`` join the first block, and ``reserve`` of the budget is left over.
        """
        whole, self._reader = self._reader, self._reader.reserving(reserve)
        self._enlarge(_first_lines(self._goal), 0, rows, columns)
        found, self._reader = self._grow(tol), whole
        return found

    def _grow(self, tol: float) -> Interpolant:
        aim, total, least, idle = 0.5 * tol, None, math.inf, 0
        rounding, cap = rounding_level(self._reader.dtype), self._goal.rank
        while True:
            rows, columns = self._choose(aim, total)
            count = self._affordable(rows, columns)
            found = self.interpolate(rows[:count], columns[:count], cap)
            error, (steep_rows, steep_columns) = found.error, self._poorly_spanned(found)
            settled = not (len(steep_rows) or len(steep_columns))
            if settled and (error.high <= tol or error.value <= 4 * rounding):
                self.cut_short = None
                return found
            idle = 0 if error.value < 0.7 * least else idle + 1
            least = min(least, error.value)
            if count < len(rows):
                self.cut_short = Status.BUDGET_EXHAUSTED
            exhausted = idle >= (
                1 if count == cap or error.value <= 64 * rounding else _IDLE_ROUNDS
            )
            if self.cut_short or (exhausted and settled) or idle >= 2 * _IDLE_ROUNDS:
                return found
            worst_rows, worst_columns = self._worst(found, max(4, count // 4))
            forced = (
                np.concatenate([worst_rows, steep_rows]),
                np.concatenate([worst_columns, steep_columns]),
            )
            more = max(
                0,
                min(max(16, len(self.rows.active) // 4), self._most_lines - max(self._block.shape)),
            )
            if not self._enlarge(more, self._test_cost, *forced):
                return found
            aim, total = max(0.8 * aim, 0.05 * tol), found.energy if error.value < 0.5 else None
