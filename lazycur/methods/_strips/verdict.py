"""Fitting the strips that have been read, and judging the fit."""

import math
from functools import cached_property

import numpy as np

from lazycur._estimation.estimate import Known, control_of, estimate_error
from lazycur._estimation.holdout import Holdout
from lazycur._goal import Goal
from lazycur._linalg.dense import energy, rank_for, rounding_level, squared
from lazycur._linalg.lowrank import LowRank, Singular, stored
from lazycur._results.report import ErrorEstimate, no_indices
from lazycur._skeleton.ridge import Sketch, fit_cross
from lazycur._skeleton.selection import least_that
from lazycur._types import Array
from lazycur.methods._strips.lines import Lines


def fit_strips(rows: Lines, columns: Lines, goal: Goal, holdout: Holdout) -> Singular:
    """Return the regularised cross approximation, at a rank well beyond the goal's."""
    across, down = rows.sample, columns.sample
    sketches = Sketch(down.sketch, down.weights), Sketch(across.sketch, across.weights)
    unseen = holdout.outside(rows.indices, columns.indices, columns.reader.shape)
    model = fit_cross(
        *sketches, across.reduce(down.sketch), unseen, goal.rank and 4 * goal.rank + 40
    )
    if goal.rank is not None:
        model = model.truncated(max(2 * goal.rank + 10, goal.rows, goal.columns))
    if all(side.sample.is_one_svd for side in (rows, columns)):
        return model  # mixing such sketches loses nothing, and storing the factors saves nothing
    return stored(model, columns.reader.allocate)


class Verdict:
    """How a fit stands on a test.

    Attributes
    ----------
    rank, error
        Where the goal cuts the model, and the error there.
    full_error
        The error of the model before that.
    """

    def __init__(
        self, rows: Lines, columns: Lines, goal: Goal, model: Singular, holdout: Holdout
    ) -> None:
        self._rows, self._columns, self._goal, self.model = rows, columns, goal, model
        self._tiles = holdout.outside(rows.indices, columns.indices, columns.reader.shape)
        self._lines = Known(rows.indices, columns.indices)
        whole = model.product()
        self._total = control_of(whole, self._tiles, self._lines)
        self.full_error = self.error_of(whole)
        self.rank = min(len(model.s), goal.rank or len(model.s))
        if (tol := goal.tol) is not None and self.full_error.high < tol:
            guess = rank_for(model.s, (tol**2 - self.full_error.high**2) * energy(model.s))
            self.rank = least_that(lambda rank: self._error_at(rank).high <= tol, guess, self.rank)
        self.error = self._error_at(self.rank)

    def _error_at(self, rank: int) -> ErrorEstimate:
        if rank == len(self.model.s):
            return self.full_error
        return self.error_of(
            self.model.truncated(rank).product(), self.model.beyond(rank).product()
        )

    def error_of(self, model: LowRank, beyond: LowRank | None = None) -> ErrorEstimate:
        """Estimate any model's error; ``beyond`` is what a better model adds to it."""
        on_columns = self._columns.sample.compare(model, no_indices())
        on_rows = self._rows.sample.compare(model.T, self._columns.indices)
        # What was filled in adds next to nothing to the residual, and must not add to the total.
        totals = (
            own[1] * (1 - side.scattered_share)
            for own, side in ((on_columns, self._columns), (on_rows, self._rows))
        )
        known = self._lines._replace(residual=on_columns[0] + on_rows[0], total=sum(totals))
        control = beyond and control_of(beyond, self._tiles, known)
        return estimate_error(self._tiles, self._tiles.predict(model), known, self._total, control)

    @property
    def _judged_rank(self) -> int:
        met = self._goal.tol is not None and self.error.high <= self._goal.tol
        return self.rank if met else self._goal.rank or self.rank

    @property
    def at_rounding_level(self) -> bool:
        """Whether there are no more digits to be had."""
        return self.error.value <= max(4 * rounding_level(self._rows.reader.dtype), 3e-14)

    @cached_property
    def best(self) -> float:
        """An estimate of the least error possible at the rank.

        The strips' own distance from that rank tells it for noisy data. For a smooth kernel they
        are far closer than the matrix is; but what a fuller model explains, no truncation can
        avoid.
        """
        total = energy(self.model.s) / max(1 - self.full_error.value**2, 1e-3)
        estimates = []
        for side in (self._rows, self._columns):
            tail, share = side.tails(self._judged_rank)
            estimates += [share, min(1.0, tail / total) if total else share]
        # Strips may be unlike the rest in size or in noise, so the largest alone is not trusted.
        return math.sqrt(max(sorted(estimates)[-2], self.error.value**2 - self.full_error.value**2))

    def is_within(self, factor: float) -> bool:
        """Tell whether the error is within a factor of the best."""
        if self.at_rounding_level:
            return True
        error, best = self.error.value, self.best
        # Where even the best is poor, a fit that has found next to nothing is within the factor.
        return error <= factor * best and error**2 - best**2 <= 0.1 + 2 * (factor - 1) * (
            1 - best**2
        )

    def shortfalls(self) -> Array:
        """Return how much of the error the want of rows explains, and of columns, as shares.

        What the model misses of the columns that were read, more rows would give it.
        """
        model, avoidable = (
            self.model.truncated(self.rank).product(),
            self.error.value**2 - self.best**2,
        )
        shares = []
        for side, oriented in ((self._columns, model), (self._rows, model.T)):
            residual, total = side.sample.compare(oriented, no_indices())
            shares.append(residual / total - side.tails(self._judged_rank)[1] if total else 0.0)
        return np.maximum(shares, 0) / avoidable if avoidable > 0 else np.zeros(2)

    def blind_spots(self) -> Array:
        """Return column groups where the test found what the model has no hint of, worst first."""
        tiles, partition = self._tiles, self._columns.partition
        if not tiles.values.size:
            return no_indices()
        predicted = tiles.predict(self.model.product())
        groups, inverse = np.unique(partition.group_of(tiles.columns), return_inverse=True)
        missed, foreseen = (
            np.bincount(inverse.ravel(), squared(tiles.roots * values).sum(axis=1).ravel())
            for values in (tiles.values - predicted, predicted)
        )
        blind = (
            missed > 10 * np.median(missed)
            if self._rows.reader.grid.by_entry
            else missed > 10 * foreseen
        )
        blind &= missed > 0.05 * missed.max()
        return groups[blind][np.argsort(-missed[blind], kind="stable")]
