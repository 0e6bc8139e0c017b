"""C-A iterations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._checks import check_above, check_count
from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import Cost, Diagnostics, Factorisation, Goal, Selection
from lazycur._linalg.lowrank import recompress
from lazycur._linalg.maxvol import dominant_rows
from lazycur._linalg.qr import orthonormal
from lazycur._oracle.indices import checked_positions
from lazycur._oracle.reader import Reader
from lazycur._results.report import Status
from lazycur._skeleton.store import ColumnStore
from lazycur._skeleton.truncation import closer, truncate_to_goal
from lazycur._types import Array
from lazycur.methods._base import Method
from lazycur.methods._cross.pivoting import Interpolant, Pivoting, first_round_cost


@dataclass(frozen=True)
class Cross(Method):
    """Cross approximation on maximal volume, for matrices without noise. It makes no pass.

    With a ``rank`` it is Algorithm 4.1 of the thesis: rows of maximal volume in the columns, then
    columns in the rows, in turn. The generator is ``n_rows`` x ``n_columns``; where that exceeds
    the rank, the volume is the projective one (Algorithm 4.2). The core is the canonical nucleus.
    At a generator of locally maximal volume, Theorems 4.1 and 4.2 bound every entry of the error.

    With a ``tol``, the rank grows in blocks of pivots, which are chosen on a sampled submatrix
    before they are read in full. It claims convergence only on fresh test entries, and otherwise
    restarts from the worst of them. The same search gives Algorithm 4.1 its start. No row or column
    is read twice.

    Parameters
    ----------
    rows, columns : sequence of int, optional
        Indices to start from.
    iterations : int
        The most pairs of a vertical and a horizontal step.
    swap_tol : float
        A swap must raise the volume by more than this factor.
    """

    rows: Sequence[int] | None = None
    columns: Sequence[int] | None = None
    iterations: int = 4
    swap_tol: float = 1.05
    name: ClassVar[str] = "cross"
    _gives: ClassVar[tuple[str, ...]] = ("cur", "svd")
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations)
        check_above("swap_tol", self.swap_tol, 1)
        for name in ("rows", "columns"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(np.ravel(given).tolist()))

    def _start(self, reader: Reader) -> tuple[Array, Array]:
        m, n = reader.shape
        rows, columns = (
            checked_positions(self.rows or (), m, "row"),
            checked_positions(self.columns or (), n, "column"),
        )
        return np.unique(rows), np.unique(columns)

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        rows, columns = self._start(reader)
        goal = goal if goal.skeleton else closer(goal, reader.shape)
        cost, step = (
            first_round_cost(reader, goal),
            reader.grid.cross_cost(goal.rows, goal.columns),
        )
        if goal.tol is not None and not (goal.n_rows or goal.n_columns):
            extra = len(rows) + len(columns)
            return cost.plus(Cost.fixed(reader.grid.cross_cost(extra, extra)))
        opening = reader.grid.cross_cost(len(rows), len(columns))
        return cost.plus(Cost(opening + step, opening + 2 * step)).plus(holdout_cost(reader.grid))

    def _interpolate(
        self, reader: Reader, goal: Goal, rng: np.random.Generator
    ) -> tuple[Interpolant, Pivoting]:
        rows, columns = self._start(reader)
        if goal.tol is not None and not (goal.n_rows or goal.n_columns):
            pivoting = Pivoting(reader, goal, rng)
            return pivoting.grow(goal.tol, rows, columns), pivoting
        later = reader.grid.cross_cost(goal.rows, goal.columns) + holdout_cost(reader.grid).least
        pivoting, rank = Pivoting(reader, goal, rng), goal.rank
        if goal.tol is not None or not (len(rows) or len(columns)):
            found = pivoting.grow(goal.tol or 0.0, rows, columns, later)
            rows, columns = found.skeleton[:2]
            rank = len(rows)
            if not rank:
                return found, pivoting
            pivoting.cut_short = None
        assert rank is not None
        counts = goal.n_rows or rank, goal.n_columns or rank
        if len(columns):
            rows, columns, settled = self._alternate(
                pivoting.columns.store, pivoting.rows.store, rows, columns, counts, rank
            )
        else:
            columns, rows, settled = self._alternate(
                pivoting.rows.store, pivoting.columns.store, columns, rows, counts[::-1], rank
            )
        pivoting.cut_short = None if settled else Status.BUDGET_EXHAUSTED
        return pivoting.interpolate(rows, columns, rank), pivoting

    def _alternate(
        self,
        column_store: ColumnStore,
        row_store: ColumnStore,
        rows: Array,
        columns: Array,
        counts: tuple[int, int],
        rank: int,
    ) -> tuple[Array, Array, bool]:
        """Run Algorithm 4.1 from a vertical step; say whether the budget let it finish."""
        reader = column_store.reader
        test = holdout_cost(reader.grid).least
        for iteration in range(self.iterations):
            if iteration and reader.grid.cross_cost(*counts) + test > reader.remaining:
                return rows, columns, False
            before = set(rows.tolist()), set(columns.tolist())
            rows = self._step(column_store, columns, rows, counts[0], rank)
            columns = self._step(row_store, rows, columns, counts[1], rank)
            column_store.get(columns)
            if before == (set(rows.tolist()), set(columns.tolist())):
                break
        return rows, columns, True

    def _step(
        self, store: ColumnStore, columns: Array, rows: Array, count: int, rank: int
    ) -> Array:
        """Return rows of maximal projective volume in some columns, starting from ``rows``."""
        allocate = store.reader.allocate
        basis, _ = orthonormal(store.get(store.ordered(columns)), allocate, rank)
        start = rows if 0 < basis.shape[1] <= len(rows) <= count else None
        if not basis.shape[1]:  # only zeros: look elsewhere
            return np.unique(np.linspace(0, basis.shape[0] - 1, count).astype(np.int64))
        return dominant_rows(basis, count, self.swap_tol, start, allocate)

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        found, pivoting = self._interpolate(reader, goal, rng)
        rows, columns, _, _ = found.skeleton
        skeleton = found.skeleton._replace(
            columns=pivoting.columns.store.keep(columns), rows=pivoting.rows.store.keep(rows)
        )
        return Selection(
            skeleton, found.core, "intersection", Diagnostics(found.error, pivoting.cut_short)
        )

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        found, pivoting = self._interpolate(reader, closer(goal, reader.shape), rng)
        factors = recompress(found.skeleton.with_core(found.core), loss=found.error.value / 100)
        truncated, error = truncate_to_goal(factors, goal, found.holdout)
        return Factorisation(truncated, Diagnostics(error, pivoting.cut_short))
