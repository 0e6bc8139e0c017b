"""Buying strips of rows and columns until the fit to them holds on entries that it has not seen."""

import math

import numpy as np

from lazycur._estimation.holdout import (
    Holdout,
    SamplingWeights,
    draw_holdout,
    group_energies,
    holdout_cost,
)
from lazycur._goal import Cost, Diagnostics, Goal
from lazycur._linalg.lowrank import Singular
from lazycur._oracle.grid import Partition
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, Status, no_indices
from lazycur._types import Array
from lazycur.methods._strips.choosing import first_strips, next_strips, pivot_lines, variances
from lazycur.methods._strips.lines import Lines
from lazycur.methods._strips.verdict import Verdict, fit_strips

#: Single lines read at first, for each unit of rank. With the test, that is under 6 k (m + n).
_LINES_PER_RANK = 5.3
_FEW_ENTRIES = 300
_CLOSE_TO_BEST = 1.13
_CLOSE_BY_ENTRY = 2.0  # single lines gain too slowly on noise to go on for less
_PATIENCE_LINES, _PATIENCE_STRIPS = 1024, 12  # an error can stay flat for this long, then drop


class NotSublinear(Exception):
    """The search is about to have read so much that one pass would be better."""


def _strips_for(lines: float, partition: Partition) -> int:
    return min(partition.count, math.ceil(lines * partition.count / partition.size - 1e-9))


def _opening(reader: Reader, goal: Goal) -> tuple[Array, Array]:
    """Return the least and the usual number of first strips, as (rows, columns)."""
    rank = goal.first_rank
    usual = int((_LINES_PER_RANK if reader.grid.by_entry and goal.tol is None else 3) * rank)
    sides = list(zip((goal.rows, goal.columns), reader.grid, strict=True))
    return (
        np.array([_strips_for(max(kept, rank + 2), side) for kept, side in sides]),
        np.array([_strips_for(max(2 * kept, usual, rank + 2), side) for kept, side in sides]),
    )


def _cost(reader: Reader, strips: Array) -> int:
    return reader.grid.cross_cost(int(strips[0]), int(strips[1]))


def search_cost(reader: Reader, goal: Goal) -> Cost:
    """Return the cost of the first round."""
    least, usual = _opening(reader, goal)
    return Cost(_cost(reader, least), _cost(reader, usual)).plus(holdout_cost(reader.grid))


class Search:
    """The strips read so far. It gives up with `NotSublinear` before reading ``limit`` passes."""

    def __init__(
        self, reader: Reader, goal: Goal, rng: np.random.Generator, limit: float = math.inf
    ) -> None:
        self.reader, self.goal, self._rng = reader, goal, rng
        self.rows, self.columns = Lines(reader.T, goal.T, rng), Lines(reader, goal, rng)
        self._limit = reader.spent + limit * reader.grid.size
        self._test_cost = holdout_cost(reader.grid)
        self._progress: list[tuple[int, float]] = []
        self._close = _CLOSE_BY_ENTRY if reader.grid.by_entry else _CLOSE_TO_BEST
        self._cut_short: Status | None = None

    def run(self) -> Verdict:
        """Search until the goal is met, or there is a reason to stop."""
        self._open()
        tiles, fresh = self._draw(self.goal.first_rank), True
        while True:
            verdict = self._judge(fit_strips(self.rows, self.columns, self.goal, tiles), tiles)
            step = None if self._satisfied(verdict) else self._next_step(verdict)
            if (
                step is None and not fresh
            ):  # these tiles have steered the search, and would flatter it
                newer = self._draw(verdict.rank)
                tiles = tiles.joined(newer)
                verdict = self._judge(verdict.model, newer)
                if (
                    verdict.error.value > 1
                ):  # too few of the old tiles were left to choose the ridge
                    verdict = self._judge(
                        fit_strips(self.rows, self.columns, self.goal, newer), newer
                    )
                if not (self._cut_short or self._satisfied(verdict)):
                    step = self._next_step(verdict)
            if step is not None:
                self._buy(step, verdict.rank, verdict.blind_spots())
            elif not self._revive(verdict.rank):
                return verdict
            fresh = False

    def _open(self) -> None:
        reader = self.reader
        least, strips = _opening(reader, self.goal)
        room = reader.remaining - self._test_cost.least
        room -= min(self._test_cost.usual - self._test_cost.least, room / 10)
        if _cost(reader, strips) > room:
            share = (room - _cost(reader, least)) / max(
                1, _cost(reader, strips) - _cost(reader, least)
            )
            strips, self._close = (
                least + np.floor((strips - least) * max(0, share)).astype(int),
                _CLOSE_TO_BEST,
            )
        rank = self.goal.first_rank
        pivoted = (
            np.minimum([self.goal.rows, self.goal.columns], strips // 4) * reader.grid.by_entry
        )
        # In a few batches, so that each is chosen knowing the last.
        batches = np.diff(np.ceil(np.outer([0, 0.2, 0.5, 1], strips - pivoted)).astype(int), axis=0)
        self.rows.read(first_strips(self.rows, batches[0, 0], self._rng), no_indices(), rank)
        batches[0, 0] = 0
        for step in batches:
            self._buy(step, rank, no_indices())
            if self.rows.is_redundant() and self.columns.is_redundant():
                break
        for lines, crossing, count in (
            (self.columns, self.rows, pivoted[1]),
            (self.rows, self.columns, pivoted[0]),
        ):
            if count and len(pivots := pivot_lines(lines, crossing, int(count), rank)):
                lines.read(pivots, crossing.groups, rank)

    def _buy(self, step: Array, rank: int, blind: Array) -> None:
        rank, (n_rows, n_columns) = max(rank, self.goal.first_rank), map(int, step)
        for lines, crossing, count, spots in (
            (self.columns, self.rows, n_columns, blind),
            (self.rows, self.columns, n_rows, no_indices()),
        ):
            if count and len(lines.groups) < lines.partition.count:
                lines.read(
                    next_strips(lines, crossing, count, rank, spots, self._rng),
                    crossing.groups,
                    rank,
                )

    def _revive(self, rank: int) -> bool:
        """Read a strip, if there is one, with values in lines that seemed missing throughout."""
        for lines, crossing in ((self.columns, self.rows), (self.rows, self.columns)):
            spare = self.reader.remaining - lines.strip_cost - self._test_cost.least
            if len(groups := lines.strips_that_revive(spare)):
                lines.read(groups, crossing.groups, max(rank, self.goal.first_rank))
                return True
        return False

    def _aim(self, lines: Lines, crossing: Lines, rank: int) -> SamplingWeights:
        energies = group_energies(crossing.sample.sketch, lines.partition)
        if self.reader.grid.by_entry:
            return SamplingWeights(energies, lines.groups)
        return SamplingWeights(energies, lines.groups, variances(lines, crossing, rank))

    def _draw(self, rank: int) -> Holdout:
        reader, rank = self.reader, max(rank, self.goal.first_rank)
        sampling = (
            self._aim(self.rows, self.columns, rank),
            self._aim(self.columns, self.rows, rank),
        )
        tiles = draw_holdout(reader, self._rng, *sampling)
        # Look harder where nothing has been seen, or where a few entries make up the whole test.
        thoroughness = 0.0
        if not (tiles.values.any() or any(np.any(aim.energies) for aim in sampling)):
            thoroughness = 4
        elif (
            reader.grid.by_entry
            and tiles.values.size
            and tiles.effective_sample_size() < _FEW_ENTRIES
        ):
            thoroughness = min(8, 0.6 * rank * sum(reader.shape) / self._test_cost.usual - 1)
        if (
            thoroughness > 1
            and 2 * holdout_cost(reader.grid, thoroughness).usual < reader.remaining
        ):
            return draw_holdout(reader, self._rng, *sampling, thoroughness=thoroughness)
        return tiles

    def _judge(self, model: Singular, tiles: Holdout) -> Verdict:
        verdict = Verdict(self.rows, self.columns, self.goal, model, tiles)
        self.reader.report(verdict.error.value)
        self._progress.append(
            (max(len(self.rows.indices), len(self.columns.indices)), verdict.error.value)
        )
        return verdict

    def _satisfied(self, verdict: Verdict) -> bool:
        goal = self.goal
        if not all(side.determines_rows(verdict.rank) for side in (self.rows, self.columns)):
            return False
        if goal.tol is None or verdict.at_rounding_level:
            return verdict.is_within(self._close)
        if verdict.error.high <= goal.tol:  # and at a rank that is not far too high
            return verdict.full_error.value <= 0.7 * goal.tol or verdict.is_within(1.5)
        at_cap = goal.rank is not None and verdict.rank >= goal.rank
        return (
            at_cap and verdict.is_within(min(self._close, 1.25)) and verdict.best > 0.9 * goal.tol
        )

    def _growth(self, verdict: Verdict) -> Array:
        """Return how many more strips of rows and of columns to read, the budget aside."""
        sides = (self.rows, self.columns)
        read, counts = (
            np.array([len(s.groups) for s in sides]),
            np.array([s.partition.count for s in sides]),
        )
        lines = np.array([len(side.indices) for side in sides])
        share = (
            0.5 if self.reader.grid.by_entry else 0.2 if lines.max() < _PATIENCE_LINES / 2 else 0.3
        )
        step: Array = np.minimum(np.maximum(1, (share * read).astype(int)), counts - read)
        if self.reader.grid.by_entry or not step.all():
            return step
        shortfalls = verdict.shortfalls()
        if shortfalls.max() > max(0.3, 8 * shortfalls.min()):  # one side alone is to blame
            return np.where(shortfalls == shortfalls.max(), step, 0)
        behind = lines < lines.max() / 2
        return (
            np.where(behind, step, 0) if behind.any() and not len(verdict.blind_spots()) else step
        )

    def _next_step(self, verdict: Verdict) -> Array | None:
        """Return the strips to read next, or None to stop."""
        step = self._growth(verdict)
        if self.reader.spent + _cost(self.reader, step) > self._limit:
            raise NotSublinear
        if not step.any() or self._stalled():
            self._cut_short = Status.STALLED
            return None
        while _cost(self.reader, step) + self._test_cost.least > self.reader.remaining:
            if step.max() <= 1:
                self._cut_short = Status.BUDGET_EXHAUSTED
                return None
            step = (step + 1) // 2
        return step

    def _stalled(self) -> bool:
        lines, error = self._progress[-1]
        widths = [side.sample.sketch.shape[1] for side in (self.rows, self.columns)]
        if max(widths) > 256 and 128 * max(widths) ** 2 > self.reader.memory:
            return True  # the intersection's SVD would outgrow the memory
        if (
            lines < _PATIENCE_LINES
            or max(len(self.rows.groups), len(self.columns.groups)) < _PATIENCE_STRIPS
        ):
            return False
        earlier = [value for count, value in self._progress if 3 * count <= lines]
        return bool(earlier) and error > 0.9 * earlier[-1]

    def diagnostics(self, error: ErrorEstimate) -> Diagnostics:
        """Return what the search learnt, with the error of what was made of it."""
        return Diagnostics(
            error, self._cut_short, self.columns.missing_rows, self.rows.missing_rows
        )
