"""Buying strips of rows and columns until the fit to them holds on entries that it has not seen."""

import math
from typing import NamedTuple

import numpy as np

from lazycur._fit.choosing import first_strips, next_strips
from lazycur._fit.estimate import Known, control_of, estimate_error
from lazycur._fit.goal import Cost, Findings, Goal
from lazycur._fit.holdout import Aim, Holdout, draw_holdout, holdout_cost
from lazycur._fit.lines import Lines
from lazycur._fit.ridge import fit_cross
from lazycur._fit.skeleton import least_that
from lazycur._linalg.dense import energy, rank_for, rounding_level, squared
from lazycur._linalg.lowrank import LowRank, Singular
from lazycur._oracle.grid import Partition
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, Status, no_indices
from lazycur._types import Array

#: Single lines read at first, for each unit of rank. With the test, that is under 6 k (m + n).
_LINES_PER_RANK = 5.3
_CLOSE_TO_BEST = 1.12
_CLOSE_BY_ENTRY = 1.5  # single lines gain too slowly on noise to go on for less
_PATIENCE_LINES = 1024


class NotSublinear(Exception):
    """The search is about to have read so much that one pass would be better."""


def _strips_for(lines: float, partition: Partition) -> int:
    return min(partition.count, math.ceil(lines * partition.count / partition.size - 1e-9))


def _opening(reader: Reader, goal: Goal) -> tuple[Array, Array]:
    """Return the least and the usual number of first strips, as (rows, columns)."""
    rank = goal.first_rank
    usual = (_LINES_PER_RANK if reader.grid.by_entry and goal.tol is None else 3) * rank
    wanted = (goal.rows, goal.columns) if goal.skeleton else (rank, rank)
    sides = list(zip(wanted, reader.grid, strict=True))
    least = [_strips_for(max(count, rank + 2), partition) for count, partition in sides]
    return np.array(least), np.array(
        [_strips_for(max(2 * count, int(usual), 12), p) for count, p in sides]
    )


def _price(reader: Reader, strips: Array) -> int:
    grid = reader.grid
    return grid.cross_price(int(strips[0]), int(strips[1]))


def search_cost(reader: Reader, goal: Goal) -> Cost:
    """Return the cost of the first round."""
    least, usual = _opening(reader, goal)
    return Cost(_price(reader, least), _price(reader, usual)).plus(holdout_cost(reader.grid))


class Verdict(NamedTuple):
    """A fit, and how it stands."""

    model: Singular  #: at the full rank that the strips support
    rank: int  #: where the goal cuts it
    error: ErrorEstimate  #: of that truncation
    full_error: float
    full_high: float
    excess: float  #: the error over an estimate of the best at that rank


class Search:
    """The strips read so far, the test tiles, and the latest fit."""

    def __init__(
        self, reader: Reader, goal: Goal, rng: np.random.Generator, limit: float = math.inf
    ) -> None:
        self.reader, self.goal, self._rng = reader, goal, rng
        self.columns, self.rows = Lines(reader, goal, rng), Lines(reader.T, goal.T, rng)
        self._limit = reader.spent + limit * reader.grid.size
        self._test_cost = holdout_cost(reader.grid)
        self._progress: list[tuple[int, float]] = []
        self.cut_short: Status | None = None

    def run(self) -> Verdict:
        """Search until the goal is met, or there is a reason to stop."""
        self._open()
        self._holdout, fresh = self._draw(), True
        while True:
            verdict = self._judge()
            satisfied = self._satisfied(verdict)
            if satisfied and fresh:
                return verdict
            step = None if satisfied else self._next_step(verdict)
            if step is not None:
                self._buy(step, verdict.rank, self._blind_spot(verdict))
                fresh = False
            elif fresh:
                return verdict
            else:  # the old tiles have steered the search, and would flatter it
                steering, self._holdout, fresh = self._holdout, self._draw(), True
                verdict = self._judge(steering.joined(self._holdout))
                if not satisfied or self._satisfied(verdict):
                    return verdict

    def _open(self) -> None:
        least, strips = _opening(self.reader, self.goal)
        room = self.reader.remaining - self._test_cost.least
        room -= min(self._test_cost.usual - self._test_cost.least, room / 10)
        self._short_opening = _price(self.reader, strips) > room
        if self._short_opening:
            share = max(0, room - _price(self.reader, least)) / max(
                1, _price(self.reader, strips) - _price(self.reader, least)
            )
            strips = least + np.floor((strips - least) * share).astype(int)
        # In a few batches, so that each is chosen knowing the last.
        batches = np.diff(np.ceil(np.outer([0, 0.2, 0.5, 1], strips)).astype(int), axis=0)
        self.rows.read(first_strips(self.rows, batches[0, 0], self._rng), self.columns)
        batches[0, 0] = 0
        for step in batches:
            self._buy(step, self.goal.first_rank)

    def _buy(self, step: Array, rank: int, blind: Array | None = None) -> None:
        rank = max(rank, self.goal.first_rank)
        n_rows, n_columns = map(int, step)
        if blind is not None and n_columns:
            blind = blind[: max(1, n_columns // 2)]
            self.columns.exposure[blind] += 1 if self.reader.grid.by_entry else 0
            self.columns.read(blind, self.rows)
            n_columns -= len(blind)
        for lines, crossing, count in (
            (self.columns, self.rows, n_columns),
            (self.rows, self.columns, n_rows),
        ):
            if count and len(lines.groups) < lines.partition.count:
                lines.read(next_strips(lines, crossing, count, rank, self._rng), crossing)

    def _draw(self, thoroughness: float = 1) -> Holdout:
        rows, columns = (
            Aim(self.columns.aim(), self.rows.groups),
            Aim(self.rows.aim(), self.columns.groups),
        )
        holdout = draw_holdout(self.reader, self._rng, rows, columns, thoroughness)
        assert rows.energies is not None and columns.energies is not None
        nothing_seen = not (rows.energies.any() or columns.energies.any() or holdout.values.any())
        more = holdout_cost(self.reader.grid, 4 * thoroughness).usual
        if nothing_seen and thoroughness < 4 and 2 * more < self.reader.remaining:
            return self._draw(4 * thoroughness)
        return holdout

    def _unseen(self, holdout: Holdout) -> Holdout:
        return holdout.outside(self.rows.indices, self.columns.indices, self.reader.shape)

    def _judge(self, for_ridge: Holdout | None = None) -> Verdict:
        goal = self.goal
        self._tiles = self._unseen(self._holdout)
        tuning = self._tiles if for_ridge is None else self._unseen(for_ridge)
        most = 4 * goal.rank + 40 if goal.rank else len(self.columns.indices)
        intersection = self.rows.reduce(self.columns.sketch)
        model = fit_cross(self.columns.weighted(), self.rows.weighted(), intersection, tuning, most)
        self._total_control = control_of(model.product(), self._tiles, self._known_lines())
        full = self.error_of(model.product())
        rank = cap = min(len(model.s), goal.rank or len(model.s))

        def error_at(rank: int) -> ErrorEstimate:
            if rank == len(model.s):
                return full
            return self.error_of(model.truncated(rank).product(), model.beyond(rank).product())

        if goal.tol is not None and full.high < goal.tol:
            guess = rank_for(model.s, (goal.tol**2 - full.high**2) * energy(model.s))
            rank = least_that(lambda rank: error_at(rank).high <= goal.tol, guess, cap)
        error = error_at(rank)
        self.reader.report(error.value)
        lines = min(len(self.rows.indices), len(self.columns.indices))
        self._progress.append((lines, full.value if goal.rank is None else error.value))
        at = rank if goal.tol is not None and error.high <= goal.tol else goal.rank or rank
        sides = sorted(side.least_error(at) for side in (self.rows, self.columns))
        # What the fuller model explains is really there, so no truncation can avoid it.
        best = max(sides[0], sides[1] / 1.08, math.sqrt(max(0, error.value**2 - full.value**2)))
        floor = 4 * rounding_level(self.reader.dtype)
        excess = 1.0 if error.value <= floor else error.value / max(best, floor)
        import os

        if os.environ.get("DBG"):
            print(
                len(self.rows.groups),
                len(self.columns.groups),
                len(model.s),
                rank,
                error,
                full,
                sides,
                excess,
                self.reader.spent / self.reader.grid.size,
            )
        return Verdict(model, rank, error, full.value, full.high, excess)

    def _known_lines(self) -> Known:
        return Known(self.rows.indices, self.columns.indices)

    def error_of(self, model: LowRank, beyond: LowRank | None = None) -> ErrorEstimate:
        """Estimate a model's error; ``beyond`` is what a better model adds to it."""
        on_columns = self.columns.compare(model, no_indices())
        on_rows = self.rows.compare(model.T, self.columns.indices)
        known = Known(self.rows.indices, self.columns.indices, *np.add(on_columns, on_rows))
        control = beyond and control_of(beyond, self._tiles, known)
        return estimate_error(
            self._tiles, self._tiles.predict(model), known, self._total_control, control
        )

    def _satisfied(self, verdict: Verdict) -> bool:
        goal, error = self.goal, verdict.error
        close = (
            _CLOSE_BY_ENTRY
            if self.reader.grid.by_entry and not self._short_opening
            else _CLOSE_TO_BEST
        )
        if goal.tol is None:
            return verdict.excess <= close
        if error.high <= goal.tol:
            return verdict.excess <= 1.5 or verdict.full_error <= 0.7 * goal.tol
        if error.value <= 4 * rounding_level(self.reader.dtype):
            return True  # no more digits are to be had
        at_cap = goal.rank is not None and verdict.rank >= goal.rank
        return (
            at_cap
            and verdict.excess <= min(close, 1.25)
            and error.value / verdict.excess > 0.9 * goal.tol
        )

    def _next_step(self, verdict: Verdict) -> Array | None:
        """Return how many more strips of rows and of columns to read, or None to stop."""
        sides = (self.rows, self.columns)
        # Both sides grow to about the same number of lines: by a strip, or by a share of thin ones.
        fewest = min(len(side.indices) for side in sides)
        growth = 1.5 if self.reader.grid.by_entry else 1.15 if fewest < _PATIENCE_LINES / 2 else 1.3
        step = np.array(
            [max(0, _strips_for(growth * fewest + 1, s.partition) - len(s.groups)) for s in sides]
        )
        cheapest = min(s.partition.largest * s.reader.shape[0] for s in sides)
        for axis, side in enumerate(sides):
            cheap = side.partition.largest * side.reader.shape[0] <= 2 * cheapest
            if not step[axis] and (
                cheap or self._blind_spot(verdict) is not None or not step.any()
            ):
                step[axis] = len(side.groups) < side.partition.count
        if self.reader.spent + _price(self.reader, step) > self._limit:
            raise NotSublinear
        if not step.any() or self._stalled():
            self.cut_short = Status.STALLED
            return None
        while _price(self.reader, step) + self._test_cost.least > self.reader.remaining:
            if step.max() <= 1:
                self.cut_short = Status.BUDGET_EXHAUSTED
                return None
            step = (step + 1) // 2
        return step

    def _stalled(self) -> bool:
        lines, error = self._progress[-1]
        widths = self.rows.sketch.shape[1] * self.columns.sketch.shape[1]
        if (
            64 * 2 * widths > self.reader.memory
            and min(self.rows.sketch.shape[1], self.columns.sketch.shape[1]) > 256
        ):
            return True  # the intersection's SVD would outgrow memory
        earlier = [value for count, value in self._progress if 3 * count <= lines]
        patient = (
            lines < _PATIENCE_LINES or min(len(self.rows.groups), len(self.columns.groups)) < 12
        )
        return not patient and bool(earlier) and error > 0.9 * earlier[-1]

    def _blind_spot(self, verdict: Verdict) -> Array | None:
        """Return column groups where the test found much that the strips give no hint of."""
        tiles = self._tiles
        if not tiles.values.size:
            return None
        actual = tiles.observed_weights * squared(tiles.values)
        missed = tiles.observed_weights * squared(tiles.values - tiles.predict(verdict.model.product()))
        groups, inverse = np.unique(
            self.columns.partition.group_of(tiles.columns), return_inverse=True
        )
        actual, missed = (
            np.bincount(inverse.ravel(), e.sum(axis=1).ravel()) for e in (actual, missed)
        )
        worst = np.argsort(-missed, kind="stable")
        stands_out = missed[worst] > 10 * np.median(missed)
        if not self.reader.grid.by_entry:
            stands_out &= missed[worst] > 0.5 * actual[worst]
            stands_out &= stands_out[0]
        return groups[worst[stands_out]] if stands_out.any() else None

    def findings(self, error: ErrorEstimate) -> Findings:
        """Return what the search learnt, with the error of what was made of it."""
        return Findings(error, self.cut_short, self.columns.dead_rows, self.rows.dead_rows)
