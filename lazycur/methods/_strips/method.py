"""Cross approximation on whole strips: the default wherever sampling pays."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Factorisation, Goal, Selection
from lazycur._linalg.dense import energy
from lazycur._linalg.tall import Picked, Product, Tall
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Core, Skeleton
from lazycur._results.report import ErrorEstimate
from lazycur._skeleton.selection import (
    Candidates,
    core_from,
    least_that,
    pick_lines,
    prefix_errors,
    project_onto,
)
from lazycur._types import Array
from lazycur.methods._base import Method
from lazycur.methods._strips.search import Search, search_cost
from lazycur.methods._strips.verdict import Verdict


@dataclass(frozen=True)
class Strips(Method):
    """Reads whole strips of rows and columns until the fit holds on unread entries.

    Each strip is the one that adds most information to the basis of those read across it; on a grid
    by entry, single rows and columns are drawn by ridge leverage. The model is the cross
    approximation with a ridge chosen by held-out error, truncated last. For a CUR, the rows and
    columns are those already read that best span the model, and the core is the model's projection.

    It makes no pass. It can miss a feature that lies in no strip and no test tile.
    """

    name: ClassVar[str] = "strips"
    _gives: ClassVar[tuple[str, ...]] = ("cur", "svd")
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True
    _limit: ClassVar[float] = math.inf

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        return search_cost(reader, goal)

    def _explain(self, reader: Reader, goal: Goal) -> str:
        what = "rows and columns" if reader.grid.by_entry else "strips of chunks"
        return f"Reads {what}, and more only if the fit fails on unread entries."

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        search = Search(reader, goal, rng, self._limit)
        verdict = search.run()
        return Factorisation(
            verdict.model.truncated(verdict.rank), search.diagnostics(verdict.error)
        )

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        search = Search(reader, goal, rng, self._limit)
        skeleton, core, error = _skeleton_of(search, search.run(), rng)
        return Selection(skeleton, core, "auto", search.diagnostics(error))


def _skeleton_of(
    search: Search, verdict: Verdict, rng: np.random.Generator
) -> tuple[Skeleton, Core, ErrorEstimate]:
    goal, reader, model = search.goal, search.reader, verdict.model
    s, total = model.s, energy(model.s)
    unexplained = verdict.full_error.value**2 * total
    left, right = model.left, model.right

    def choose(
        pool: tuple[Array, Tall], basis: Tall, target: Array, asked: int | None
    ) -> tuple[Array, Tall]:
        chosen = pick_lines(Candidates.of(pool[1], basis), target, asked, goal, rng, unexplained)
        return pool[0][chosen], Picked(pool[1], chosen)

    columns, C = choose(search.columns.sample.candidates(), left, np.diag(s), goal.n_columns)
    column_r, on_columns, beyond_columns = project_onto(C, Product(left, np.diag(s)))
    # The rows need only span what the columns have kept of the model.
    kept = np.diag(s) if goal.tol is not None else _principal(on_columns.T)
    rows, R = choose(search.rows.sample.candidates(), right, kept, goal.n_rows)
    row_r, on_rows, beyond_rows = project_onto(R, right)
    middle = on_columns @ on_rows.T
    lost = energy(beyond_columns) + energy(on_columns @ beyond_rows.T)
    allowed = (goal.tol or 0) ** 2 * total - (verdict.full_error.high**2 * total + lost)

    def build(count: int) -> tuple[Skeleton, Core, ErrorEstimate]:
        c, r = (
            len(lines) if asked else count
            for lines, asked in ((columns, goal.n_columns), (rows, goal.n_rows))
        )
        trimmed = allowed / 2 if goal.n_columns and goal.n_rows else 0
        core, _ = core_from(
            column_r[:c, :c], middle[:c, :r], row_r[:r, :r], goal.rank, reader.dtype, trimmed
        )
        skeleton = Skeleton(
            rows[:r],
            columns[:c],
            Picked(C, np.arange(len(columns[:c]))),
            Picked(R, np.arange(len(rows[:r]))),
        )
        result = skeleton.with_core(core)
        return skeleton, core, verdict.error_of(result, model.product().minus(result))

    most = max(len(columns), len(rows))
    met = prefix_errors(middle) <= allowed
    if goal.tol is None or not met.any():
        return build(most)
    tol = goal.tol
    return build(least_that(lambda count: build(count)[2].high <= tol, int(np.argmax(met)), most))


def _principal(target: Array) -> Array:
    """Return the same range with its directions in order of weight."""
    u, s, _ = np.linalg.svd(target, full_matrices=False)
    return np.asarray(u * s)
