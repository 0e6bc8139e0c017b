"""The CUR of a model: of some rows and columns, those that best span it, and its projection."""

from typing import NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.dense import energy, svd
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.selection import exchange_on_both_sides
from lazycur._linalg.tall import Picked, Product, Tall, conjugate, inner
from lazycur._results.cur import Core, Skeleton
from lazycur._skeleton.selection import (
    Candidates,
    core_from,
    pick_lines,
    prefix_errors,
    project_onto,
    shortlist,
)
from lazycur._types import Array


class Spanning(NamedTuple):
    """Rows and columns, the most useful first, and the model in their orthonormal bases."""

    skeleton: Skeleton
    column_r: Array  #: the R factor of C
    middle: Array
    row_r: Array  #: the R factor of R's transpose
    left_out: float  #: the model's energy outside those bases

    @classmethod
    def of(
        cls,
        model: Singular,
        lines: Skeleton,
        goal: Goal,
        unexplained: float,
        loss: float,
        rng: np.random.Generator,
        mirrored: bool = False,
    ) -> "Spanning":
        """Choose the columns, and then the rows, for a model that leaves ``unexplained``.

        ``loss`` is a relative error that may be added to save time. Where the rows of ``lines``
        are its columns, ``mirrored``, the same ones are chosen of both.
        """
        left, s, right = model

        def choose(values: Tall, basis: Tall, target: Array, asked: int | None) -> Array:
            if not (len(s) and values.shape[1]):
                return np.empty(0, np.intp)
            return pick_lines(Candidates.of(values, basis), target, asked, goal, rng, unexplained)

        columns = choose(lines.columns, left, np.diag(s), goal.n_columns)
        if mirrored and goal.tol is None and len(columns):
            columns = _for_both_sides(model, lines.columns, columns, unexplained, rng)
        C = Picked(lines.columns, columns)
        column_r, on_columns, beyond_columns = project_onto(C, Product(left, np.diag(s)), loss)
        # The rows need only span what the columns have kept of the model.
        kept = np.diag(s) if goal.tol is not None else _principal(on_columns.T)
        rows = columns if mirrored else choose(lines.rows, right, kept, goal.n_rows)
        R = Picked(lines.rows, rows)
        row_r, on_rows, beyond_rows = project_onto(R, right, loss)
        left_out = energy(beyond_columns) + energy(on_columns @ beyond_rows.T)
        skeleton = Skeleton(lines.row_indices[rows], lines.column_indices[columns], C, R)
        return cls(skeleton, column_r, on_columns @ on_rows.T, row_r, left_out)

    @property
    def most(self) -> int:
        """The rows or the columns, whichever are more."""
        return max(map(len, self.skeleton[:2]))

    def fewest(self, allowed: float) -> int | None:
        """Return how many of each leave no more of the model than ``allowed``, if any number do."""
        met = prefix_errors(self.middle) <= allowed - self.left_out
        return int(np.argmax(met)) if met.any() else None

    def first(self, count: int, goal: Goal, allowed: float) -> tuple[Skeleton, Core, float]:
        """Return the CUR of so many of each, unless the goal fixes that, and the energy it leaves.

        If the goal fixes both, the core's rank is cut by half of what ``allowed`` has to spare.
        """
        rows, columns, C, R = self.skeleton
        c = len(columns) if goal.n_columns else min(count, len(columns))
        r = len(rows) if goal.n_rows else min(count, len(rows))
        trimmed = (allowed - self.left_out) / 2 if goal.n_columns and goal.n_rows else 0
        middle = self.middle[:c, :r]
        core, cut = core_from(
            self.column_r[:c, :c], middle, self.row_r[:r, :r], goal.rank, C.dtype, trimmed
        )
        skeleton = Skeleton(rows[:r], columns[:c], Picked(C, np.arange(c)), Picked(R, np.arange(r)))
        dropped = energy(self.middle[c:]) + energy(self.middle[:c, r:])
        return skeleton, core, self.left_out + dropped + cut


def _for_both_sides(
    model: Singular, values: Tall, chosen: Array, unexplained: float, rng: np.random.Generator
) -> Array:
    """Improve a choice of columns that are to be a Hermitian model's rows too."""
    left, s, right = model
    coordinates, outside = Candidates.of(values, left)
    among = np.union1d(chosen, shortlist(coordinates.T, len(chosen), rng))
    middle, start = s[:, None] * inner(conjugate(right), left), np.searchsorted(among, chosen)
    return among[
        exchange_on_both_sides(coordinates[:, among], middle, start, outside[among], unexplained)
    ]


def _principal(target: Array) -> Array:
    """Return the same range with its directions in order of weight."""
    u, s, _ = svd(target)
    return np.asarray(u * s)
