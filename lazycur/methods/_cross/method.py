"""C-A iterations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from lazycur._checks import check_above, check_choice, check_count
from lazycur._errors import warn_caller
from lazycur._estimation.holdout import holdout_cost
from lazycur._estimation.stopping import Decision, Round, StoppingRule
from lazycur._goal import Cost, Diagnostics, Factorisation, Goal, Selection
from lazycur._linalg.dense import rounding_level
from lazycur._linalg.lowrank import LowRank, recompress
from lazycur._linalg.maxvol import dominant_rows
from lazycur._linalg.qr import orthonormal
from lazycur._linalg.tall import Product, Tall, materialise
from lazycur._oracle.indices import checked_positions
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._results.report import ErrorEstimate, Status
from lazycur._skeleton.store import ColumnStore
from lazycur._skeleton.truncation import closer, truncate_to_goal
from lazycur._types import Array
from lazycur.methods._base import Method
from lazycur.methods._cross.growth import first_round_cost, grow
from lazycur.methods._cross.interpolant import Interpolant, Lines, interpolate

_SWAP_ALLOWANCE = 1 / 2  # of ``tol``: swaps raise the volume, which need not lower the error
_RECOMPRESSION_LOSS = 0.01  # of the error, which is well inside its interval


class _Outcome(NamedTuple):
    """An approximation, and how the search for it ended."""

    found: Interpolant
    cut_short: Status | None = None
    steps: int = 0
    dominant: bool = False

    def diagnostics(self, error: ErrorEstimate) -> Diagnostics:
        figures = {"steps": float(self.steps), "dominant": float(self.dominant)}
        return Diagnostics(error, self.cut_short, figures=figures)


@dataclass(frozen=True)
class Cross(Method):
    """Cross approximation on maximal volume, for matrices without noise. It makes no pass.

    With a ``rank`` it is Algorithm 4.1 of the thesis: rows of maximal volume in the columns, then
    columns in the rows, in turn. With a ``tol`` too, each step is tested on fresh entries, and the
    first that meets it is returned; the algorithm's failure is an `AccuracyWarning`, with the best
    step. The generator is ``n_rows`` x ``n_columns``; where that exceeds the rank, the volume is
    the projective one (Algorithm 4.2). The core is the canonical nucleus. Departure: the steps end
    once one changes nothing, as none after it would.

    Unless it is given ``rank`` indices to start from, it first grows the rank in blocks of pivots,
    which are chosen on a sampled submatrix before they are read in full. Where that meets ``tol``,
    no step is taken. No whole row or column is read twice.

    ``diagnostics`` has the number of ``steps``, and ``dominant``: 1 if no swap of one row or one
    column raises the volume by more than ``swap_tol``. For a matrix near that rank, Corollary 4.4.1
    then bounds every entry of the error.

    Parameters
    ----------
    rows, columns : sequence of int, optional
        Indices to start from.
    iterations : int
        The most pairs of a vertical and a horizontal step.
    swap_tol : float
        A swap must raise the volume by more than this factor.
    dominant : bool
        Step until the generator is dominant even where ``tol`` is met sooner, and warn if
        ``iterations`` are too few for that. It reads up to twice as much.
    """

    rows: Sequence[int] | None = None
    columns: Sequence[int] | None = None
    iterations: int = 4
    swap_tol: float = 1.05
    dominant: bool = False
    name: ClassVar[str] = "cross"
    _gives: ClassVar[tuple[str, ...]] = ("cur", "svd")
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations)
        check_above("swap_tol", self.swap_tol, 1)
        check_choice("dominant", self.dominant, (False, True))
        for name in ("rows", "columns"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(np.ravel(given).tolist()))

    def _start(self, reader: Reader) -> tuple[Array, Array]:
        rows = checked_positions(self.rows or (), reader.shape[0], "row")
        columns = checked_positions(self.columns or (), reader.shape[1], "column")
        return np.unique(rows), np.unique(columns)

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        grid, goal = reader.grid, goal if goal.skeleton else closer(goal, reader.shape)
        rows, columns = self._start(reader)
        if not _grows(goal, rows, columns):
            start = Cost.fixed(grid.cross_cost(len(rows), len(columns)))
            return start.plus(_steps_cost(reader, replace(goal, tol=None)))
        given = len(rows) + len(columns)
        cost = first_round_cost(reader, goal).plus(Cost.fixed(grid.cross_cost(given, given)))
        return cost.plus(_steps_cost(reader, goal)) if _always_steps(goal) else cost

    def _approximate(
        self, reader: Reader, goal: Goal, lines: Lines, rng: np.random.Generator
    ) -> _Outcome:
        rows, columns = self._start(reader)
        if not _grows(goal, rows, columns):
            assert goal.rank is not None
            return self._alternate(reader, goal, lines, rows, columns, goal.rank, rng)
        reserve = _steps_cost(reader, goal).least if _always_steps(goal) else 0
        aim = replace(goal, tol=goal.tol and _SWAP_ALLOWANCE * goal.tol) if self.dominant else goal
        found, cut_short = grow(reader.reserving(reserve), aim, lines, rows, columns, rng)
        rank = len(found.rows)
        capped = rank == goal.rank and not cut_short and not _meets(reader, goal, found)
        if not rank or not (_always_steps(goal) or capped or self.dominant):
            return _Outcome(found, cut_short)
        return self._alternate(reader, goal, lines, found.rows, found.columns, rank, rng, found)

    def _alternate(
        self,
        reader: Reader,
        goal: Goal,
        lines: Lines,
        rows: Array,
        columns: Array,
        rank: int,
        rng: np.random.Generator,
        start: Interpolant | None = None,
    ) -> _Outcome:
        """Run Algorithm 4.1. ``start`` is the first generator's test, if it has had one."""
        grid, shape = reader.grid, (goal.n_rows or rank, goal.n_columns or rank)
        tested = best = start if (len(rows), len(columns)) == shape else None
        vertical = len(columns) == shape[1] or (len(columns) > 0 and len(rows) != shape[0])
        testing = goal.tol is not None and not self.dominant
        steps, dominant, cut_short = 0, False, None
        while steps < 2 * self.iterations and not dominant:
            new = grid.cross_cost(shape[0], 0) if vertical else grid.cross_cost(0, shape[1])
            cost = lines.cost(rows, columns) + new + holdout_cost(grid).least
            if (len(rows), len(columns)) == shape and cost > reader.remaining:
                cut_short = Status.BUDGET_EXHAUSTED
                break
            before = set(rows.tolist()), set(columns.tolist())
            if vertical:
                rows = self._step(lines.columns, columns, rows, shape[0], rank)
            else:
                columns = self._step(lines.rows, rows, columns, shape[1], rank)
            steps, vertical = steps + 1, not vertical
            if before == (set(rows.tolist()), set(columns.tolist())):
                dominant = steps > 1
            else:
                tested = None
            if testing and tested is None and (len(rows), len(columns)) == shape:
                tested = interpolate(reader, lines, rows, columns, rank, rng)
                if _meets(reader, goal, tested):
                    return _Outcome(tested, None, steps, dominant)
                best = tested if best is None or tested.error.value < best.error.value else best
        if self.dominant and not dominant:
            warn_caller(f"no dominant generator in {steps} steps; raise iterations= or budget=")
        if testing and best is not None:
            return _Outcome(best, cut_short, steps, dominant and best is tested)
        found = tested or interpolate(reader, lines, rows, columns, rank, rng)
        return _Outcome(found, cut_short, steps, dominant)

    def _step(
        self, store: ColumnStore, columns: Array, rows: Array, count: int, rank: int
    ) -> Array:
        """Subalgorithm A: return rows of maximal projective volume in some columns."""
        allocate = store.reader.allocate
        basis, _ = orthonormal(store.get(store.ordered(columns)), allocate, rank)
        if not basis.shape[1]:  # only zeros: look elsewhere
            return np.unique(np.linspace(0, basis.shape[0] - 1, count).astype(np.int64))
        start = rows if basis.shape[1] <= len(rows) <= count else None
        return dominant_rows(basis, count, self.swap_tol, start, allocate)

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        lines = Lines(reader)
        outcome = self._approximate(reader, goal, lines, rng)
        found = outcome.found
        C, R = lines.columns.keep(found.columns), lines.rows.keep(found.rows)
        skeleton = Skeleton(found.rows, found.columns, C, R)
        return Selection(skeleton, found.core, "intersection", outcome.diagnostics(found.error))

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        lines = Lines(reader)
        outcome = self._approximate(reader, closer(goal, reader.shape), lines, rng)
        found = outcome.found
        product = lines.skeleton(found.rows, found.columns).with_core(found.core)
        factors = recompress(
            LowRank(*map(_overwritten, product)), loss=_RECOMPRESSION_LOSS * found.error.value
        )
        truncated, error = truncate_to_goal(factors, goal, found.holdout)
        return Factorisation(truncated, outcome.diagnostics(error))


def _overwritten(factor: Tall) -> Tall:
    """Compute a product of lines in their own memory, since it is wanted twice and they are not."""
    if isinstance(factor, Product) and isinstance(lines := factor.tall, np.ndarray):
        return materialise(factor, lambda shape, dtype: lines[:, : shape[1]])
    return factor


def _grows(goal: Goal, rows: Array, columns: Array) -> bool:
    """Say whether pivots must be grown, because the indices given are no start for the goal."""
    given = max(len(rows), len(columns))
    return not given if goal.tol is None else goal.rank is None or given < goal.rank


def _always_steps(goal: Goal) -> bool:
    return goal.tol is None or bool(goal.n_rows or goal.n_columns)


def _steps_cost(reader: Reader, goal: Goal) -> Cost:
    """Return the cost of one pair of steps, or as a rule two, and a test."""
    pair = reader.grid.cross_cost(goal.rows, goal.columns)
    return Cost(pair, 2 * pair).plus(holdout_cost(reader.grid))


def _meets(reader: Reader, goal: Goal, found: Interpolant) -> bool:
    rule = StoppingRule(goal.tol or 0.0, rounding_level(reader.dtype))
    return rule.decide([Round(len(found.rows), found.error)]) is Decision.CONVERGED
