"""The rows and the optimal core of a one-pass CUR.

The pass projects the matrix on the span of the columns that it keeps, by a streaming QR. The best
of those columns are chosen at the end, and then the rows, to span that projection.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.dense import adjoint, energy, rounding_level, row_energies
from lazycur._linalg.qr import thin_qr, triangular_factor
from lazycur._linalg.sampling import spread
from lazycur._linalg.selection import forward_selection
from lazycur._oracle.indices import as_array
from lazycur._results.cur import Core
from lazycur._skeleton.selection import Candidates, core_from, pick_lines, prefix_errors
from lazycur._types import Array, Index
from lazycur.methods._passes.compression import leading_rows, project
from lazycur.methods._passes.cur_columns import (
    ColumnModel,
    ProjectedPanel,
    project_filled,
    stacked_projections,
)
from lazycur.methods._passes.gaps import Filled
from lazycur.methods._passes.width import SHARE_OF_SQUARED_TOL

_SHARE_FOR_COLUMNS = 1 / 4  # of the squared error allowed; the rows, with less choice, get the rest


class ChosenRows(NamedTuple):
    """The rows that complete a CUR."""

    indices: Array
    columns: Array  #: positions of the model's columns that turned out to be needed
    values: Array  #: transposed
    core: Core
    residual: float
    total: float


class _Pool(NamedTuple):
    """Rows to choose from."""

    indices: Array
    values: Array


class Projection:
    """The matrix so far as ``Q @ b``, where ``C = Q @ r``; and rows to choose from.

    It starts from the initial sample, which has ``initial_columns`` as its part of C.
    """

    def __init__(
        self, model: ColumnModel, rows: Index, sample: Filled, goal: Goal, rng: np.random.Generator
    ) -> None:
        self._model, self._goal, self._rng = model, goal, rng
        first = project_filled(model, sample, watch=False)
        self._r, self._b, self._discarded = first.r, first.b, first.discarded
        self._sample = _Pool(as_array(rows), sample.block)
        self._unusual: list[_Pool] = []
        self.initial_columns = first.columns

    def add(self, rows: Index, panel: ProjectedPanel) -> None:
        """Take in a panel."""
        self._r, self._b, lost = stacked_projections([self._r, panel.r], [self._b, panel.b])
        self._discarded += float(panel.discarded) + lost
        if len(panel.unusual):
            self._unusual.append(_Pool(as_array(rows)[panel.unusual], panel.unusual_values))
            self._thin_unusual()

    def _thin_unusual(self) -> None:
        """Once there are many unusual rows, keep the most useful, and a few others."""
        most = 2 * max(self._goal.rows, len(self._model.columns))
        if sum(len(pool.indices) for pool in self._unusual) <= 3 * most:
            return
        pool = _Pool(*map(np.concatenate, zip(*self._unusual, strict=True)))
        candidates, target = self._candidates([pool])
        useful = candidates.choose(target, most, self._rng, nested=True)
        kept = np.union1d(useful, spread(len(pool.indices), most // 2, self._rng))
        self._unusual = [_Pool(pool.indices[kept], pool.values[kept])]

    def _candidates(self, pools: list[_Pool]) -> tuple[Candidates, Array]:
        s, vectors = leading_rows(self._b)
        both = np.hstack([vectors, self._model.vectors])
        # With as many vectors as they are long, any basis of the whole space will do.
        whole = both.shape[1] >= len(both)
        basis = np.eye(len(both), dtype=both.dtype) if whole else leading_rows(adjoint(both))[1]
        parts = [Candidates.of(pool.values.T, basis.conj()) for pool in pools]
        coordinates = np.hstack([part.coordinates for part in parts])
        outside = np.concatenate([part.outside for part in parts])
        # The core would take a row for zero that is only rounding beside the largest.
        energies = row_energies(coordinates.T) + outside
        usable = energies > rounding_level(self._b.dtype) ** 2 * energies.max(initial=0)
        return Candidates(coordinates * usable, outside * usable), basis.T @ vectors.conj() * s

    def _choose_columns(self, allowed: float) -> Array:
        """Keep the best of the columns: as many as asked for, or as ``allowed`` needs."""
        goal, held = self._goal, self._r.shape[1]
        if not held:
            return np.arange(held)
        target, most = triangular_factor(self._b.T).T, goal.n_columns or goal.rank or held
        if goal.n_columns is None and (goal.tol is not None or held <= most):
            kept = forward_selection(self._r, target, most)
        elif held <= most:
            return np.arange(held)
        else:
            kept = Candidates(self._r, np.zeros(held)).choose(
                target, most, self._rng, self._discarded, padded=goal.n_columns is not None
            )
        q, r = np.linalg.qr(self._r[:, kept], mode="complete")
        b = adjoint(q) @ self._b
        tails, count = prefix_errors(np.linalg.norm(b, axis=1)[:, None]), len(kept)
        if goal.n_columns is None:
            floor = rounding_level(b.dtype) ** 2 * tails[0]
            spare = _SHARE_FOR_COLUMNS * (allowed - self._discarded)
            count = min(count, int(np.argmax(tails <= max(spare, floor))))
        self._r, self._b = r[:count, :count], b[:count]
        self._discarded += tails[min(count, len(tails) - 1)]
        return kept[:count]

    def _choose_rows(self) -> _Pool:
        goal, pools = self._goal, [self._sample, *self._unusual]
        candidates, target = self._candidates(pools)
        chosen = np.empty(0, np.intp)
        if target.size:
            goal = goal if goal.tol else replace(goal, rank=min(goal.first_rank, target.shape[1]))
            chosen = pick_lines(candidates, target, goal.n_rows, goal, self._rng, self._discarded)
        starts = np.cumsum([0, *(len(pool.indices) for pool in pools)])
        values = np.empty((len(chosen), self._b.shape[1]), self._b.dtype)
        for at, pool in enumerate(np.searchsorted(starts, chosen, side="right") - 1):
            values[at] = pools[pool].values[chosen[at] - starts[pool]]
        return _Pool(np.concatenate([pool.indices for pool in pools])[chosen], values)

    def finish(self) -> ChosenRows:
        """Choose the columns and the rows, and return them with the optimal core."""
        goal, total = self._goal, energy(self._b) + self._discarded
        allowed = SHARE_OF_SQUARED_TOL * (goal.tol or 0) ** 2 * total
        columns = self._choose_columns(allowed)
        rows, values = self._choose_rows()
        q, r = thin_qr(values.T)
        _, middle, residual = project(self._b.T, q)
        residual += self._discarded
        if goal.tol is not None and goal.n_rows is None:
            errors = prefix_errors(np.linalg.norm(middle, axis=1)[:, None])
            met = errors + residual <= max(allowed, (2 * rounding_level(q.dtype)) ** 2 * total)
            count = len(rows)
            if met.any():
                count = min(count, max(int(np.argmax(met)), len(columns)))
            rows, values = rows[:count], values[:count]
            middle, r = middle[:count], r[:count, :count]
            residual += errors[count]
        trimmed = allowed - residual if goal.n_rows or goal.n_columns else 0
        core, left_out = core_from(self._r, middle.T, r, goal.rank, values.dtype, trimmed)
        return ChosenRows(rows, columns, values.T, core, residual + left_out, total)
