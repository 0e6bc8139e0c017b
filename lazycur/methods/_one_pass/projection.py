"""A CUR in one pass over bands of whole rows, with the optimal core.

The columns are chosen from a pilot. The pass keeps them, and projects the matrix on their span by
a streaming QR. The rows are chosen last, to span that projection.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.completion import RowModel
from lazycur._linalg.dense import adjoint, energy, rounding_level
from lazycur._linalg.qr import thin_qr, triangular_factor
from lazycur._linalg.sampling import spread
from lazycur._linalg.selection import forward_selection, pivoted_qr
from lazycur._oracle.indices import as_array
from lazycur._oracle.source import dense
from lazycur._results.cur import Core
from lazycur._skeleton.selection import Candidates, core_from, pick_lines, prefix_errors
from lazycur._streaming.gaps import Filled, GapTally, fill_gaps, model_of
from lazycur._streaming.panels import (
    Width,
    column_candidates,
    compress,
    leading_rows,
    project,
    residual_energy,
)
from lazycur._types import Array, Block, Index

#: The share of ``tol`` that a pilot must meet, since other rows will fare worse.
_MARGIN = 0.8
_FAR_LARGER = 1e4  # in energy; the pilot's rows could rebuild such rows only with huge weights


@dataclass(frozen=True)
class Lesson:
    """What the pilot tells each panel."""

    columns: Array
    vectors: Array  #: the pilot's leading right vectors, conjugated
    noise: float  #: its energy outside them, for each row
    size: float  #: its whole energy, for each row
    model: RowModel
    width: Width
    seed: int
    rough: bool = False  #: whether a residual may be summed over only some rows


def study_pilot(filled: Filled, goal: Goal, whole: bool, rng: np.random.Generator) -> Lesson:
    """Choose the columns.

    Unless the pilot is the ``whole`` matrix, spare columns are added for what other rows may hold.
    """
    block, tol = filled.block, goal.tol and goal.tol * (1 if whole else _MARGIN)
    width = Width(goal.rank if tol else max(goal.first_rank, goal.columns // 2), tol, generous=True)
    found = compress(block, None, width, rng)
    s, vectors, candidates = column_candidates(block, found)
    columns, wanted = (
        pick_lines(candidates, np.diag(s), goal.n_columns, goal, rng, found.lost),
        goal.columns,
    )
    if tol is not None and goal.n_columns is None:
        allowed = max(tol, rounding_level(block.dtype)) ** 2 * (energy(s) + found.lost)
        rows = pick_lines(
            Candidates.of(block.T, vectors.conj()), np.diag(s), goal.n_rows, goal, rng, found.lost
        )
        enough = _enough(block, columns, rows, allowed)
        wanted = min(enough + enough // 2 + 8, goal.rank or block.shape[1])
        columns = columns[: enough if whole else wanted]
    if not whole:
        others = np.setdiff1d(np.flatnonzero(~filled.missing_columns), columns)
        columns = np.concatenate(
            [columns, others[spread(len(others), max(0, wanted - len(columns)), rng)]]
        )
    noise = found.lost / len(block)
    return Lesson(
        columns,
        vectors,
        noise,
        filled.energy / len(block),
        model_of(filled, s, vectors, found.lost),
        Width.of(goal),
        int(rng.integers(2**62)),
    )


def _enough(block: Array, columns: Array, rows: Array, allowed: float) -> int:
    """Return the least number of the first columns and rows whose CUR is within ``allowed``."""
    if not (len(columns) and len(rows)):
        return 0
    on_columns = project(block, np.linalg.qr(block[:, columns])[0])
    on_both = project(on_columns.b.T, np.linalg.qr(block[rows].T)[0])
    met = prefix_errors(on_both.b) + on_columns.lost + on_both.lost <= allowed
    return int(np.argmax(met)) if met.any() else len(columns)


def project_panel(lesson: Lesson, block: Block) -> tuple[Any, ...]:
    """Return a panel's part of C, its projection on that, and rows unlike the pilot's."""
    filled = fill_gaps(block, lesson.model, lesson.width, np.random.default_rng(lesson.seed))
    return *project_filled(lesson, filled.block), *GapTally.report(filled)


def project_filled(lesson: Lesson, block: Block, watch: bool = True) -> tuple[Any, ...]:
    """Do `project_panel`'s work on a block without gaps."""
    values = dense(block[:, lesson.columns])
    q, r = thin_qr(values)
    _, b, lost = project(block, q, lesson.rough)
    unusual = np.empty(0, np.intp)
    if watch and len(b):
        outside = residual_energy(b, b @ lesson.vectors, adjoint(lesson.vectors))
        expected = 2 * lesson.noise * block.shape[0] + 100 * rounding_level(b.dtype) ** 2 * energy(
            b
        )
        if outside > expected or energy(b) > _FAR_LARGER * lesson.size * block.shape[0]:
            unusual = pivoted_qr(q.T, len(b))
    return values, r, b, lost, unusual, dense(block[unusual])


class ChosenRows(NamedTuple):
    """The rows that complete a CUR."""

    indices: Array
    columns: Array  #: positions of the lesson's columns that turned out to be needed
    values: Array  #: transposed
    core: Core
    residual: float
    total: float


class Projection:
    """The matrix so far as ``Q @ b``, where ``C = Q @ r``; and rows to choose from."""

    def __init__(self, lesson: Lesson, goal: Goal, rng: np.random.Generator) -> None:
        self._lesson, self._goal, self._rng = lesson, goal, rng
        count, (length, _), dtype = len(lesson.columns), lesson.vectors.shape, lesson.vectors.dtype
        self._r, self._b, self._lost = (
            np.zeros((0, count), dtype),
            np.zeros((0, length), dtype),
            0.0,
        )
        self._pilot: list[tuple[Array, Array]] = []
        self._unusual: list[tuple[Array, Array]] = []

    def add_pilot(self, rows: Index, block: Array) -> Array:
        """Take in rows that are at hand, all of which may be chosen; return their part of C."""
        values, r, b, lost, *_ = project_filled(self._lesson, block, watch=False)
        self._merge(r, b, lost)
        self._pilot.append((as_array(rows), block))
        return np.asarray(values)

    def add(
        self, rows: Index, r: Array, b: Array, lost: Array, unusual: Array, values: Array
    ) -> None:
        """Take in what `project_panel` returned."""
        self._merge(r, b, float(lost))
        if len(unusual):
            self._unusual.append((as_array(rows)[unusual], values))
        most = 2 * max(self._goal.rows, len(self._lesson.columns))
        if sum(len(indices) for indices, _ in self._unusual) > 3 * most:
            indices, pool = map(np.concatenate, zip(*self._unusual, strict=True))
            candidates, target = self._candidates([pool])
            kept = np.union1d(
                candidates.choose(target, most, self._rng, nested=True),
                spread(len(pool), most // 2, self._rng),
            )
            self._unusual = [(indices[kept], pool[kept])]

    def _merge(self, r: Array, b: Array, lost: float) -> None:
        count = r.shape[1]
        q, r = np.linalg.qr(np.vstack([self._r, r]), mode="complete")
        rotated = adjoint(q) @ np.vstack([self._b, b])
        self._r, self._b = r[:count], rotated[:count]
        self._lost += lost + energy(rotated[count:])

    def _candidates(self, pools: list[Array]) -> tuple[Candidates, Array]:
        s, vectors = leading_rows(self._b, len(self._b))
        _, basis = leading_rows(
            adjoint(np.hstack([vectors, self._lesson.vectors])), self._b.shape[1]
        )
        parts = [Candidates.of(pool.T, basis.conj()) for pool in pools]
        candidates = Candidates(
            np.hstack([p.coordinates for p in parts]), np.concatenate([p.outside for p in parts])
        )
        return candidates, basis.T @ vectors.conj() * s

    def _drop_spare_columns(self, allowed: float) -> Array:
        """Keep the columns that add something, leaving most of ``allowed`` for the rows."""
        goal, kept = self._goal, np.arange(self._r.shape[1])
        if goal.n_columns is None and len(kept):
            kept = forward_selection(self._r, triangular_factor(self._b.T).T, len(kept))
            q, r = np.linalg.qr(self._r[:, kept], mode="complete")
            b = adjoint(q) @ self._b
            tails = prefix_errors(np.linalg.norm(b, axis=1)[:, None])
            floor = rounding_level(b.dtype) ** 2 * tails[0]
            count = min(len(kept), int(np.argmax(tails <= max((allowed - self._lost) / 4, floor))))
            if count < self._r.shape[1]:
                self._r, self._b, self._lost = (
                    r[:count, :count],
                    b[:count],
                    self._lost + tails[count],
                )
                return kept[:count]
        return np.arange(self._r.shape[1])

    def _choose_rows(self) -> tuple[Array, Array]:
        goal, pools = self._goal, self._pilot + self._unusual
        candidates, target = self._candidates([values for _, values in pools])
        chosen = np.empty(0, np.intp)
        if target.size:
            goal = goal if goal.tol else replace(goal, rank=min(goal.first_rank, target.shape[1]))
            chosen = pick_lines(candidates, target, goal.n_rows, goal, self._rng, self._lost)
        starts = np.cumsum([0, *(len(indices) for indices, _ in pools)])
        values = np.empty((len(chosen), self._b.shape[1]), self._b.dtype)
        for at, pool in enumerate(np.searchsorted(starts, chosen, side="right") - 1):
            values[at] = pools[pool][1][chosen[at] - starts[pool]]
        return np.concatenate([indices for indices, _ in pools])[chosen], values

    def finish(self) -> ChosenRows:
        """Choose the rows, and return them with the optimal core."""
        goal, total = self._goal, energy(self._b) + self._lost
        allowed = 0.99 * (goal.tol or 0) ** 2 * total
        columns = self._drop_spare_columns(allowed)
        rows, values = self._choose_rows()
        q, r = np.linalg.qr(values.T)
        _, middle, lost = project(self._b.T, q)
        lost += self._lost
        if goal.tol is not None and goal.n_rows is None:
            errors = prefix_errors(np.linalg.norm(middle, axis=1)[:, None])
            met = errors + lost <= max(allowed, 4 * rounding_level(q.dtype) ** 2 * total)
            count = (
                min(len(rows), max(int(np.argmax(met)), len(columns))) if met.any() else len(rows)
            )
            rows, values, middle, r, lost = (
                rows[:count],
                values[:count],
                middle[:count],
                r[:count, :count],
                lost + errors[count],
            )
        trimmed = allowed - lost if goal.n_rows or goal.n_columns else 0
        core, left_out = core_from(self._r, middle.T, r, goal.rank, values.dtype, trimmed)
        return ChosenRows(rows, columns, values.T, core, lost + left_out, total)
