"""Maximal volume for positive semidefinite matrices."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._checks import check_above
from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import Cost, Goal, Selection
from lazycur._linalg.dense import double, numerical_rank
from lazycur._linalg.qr import invert_triangular
from lazycur._linalg.sampling import largest
from lazycur._linalg.swaps import Swaps, swaps_of
from lazycur._linalg.tall import Tall, map_blocks
from lazycur._oracle.reader import Reader
from lazycur._results.report import Status
from lazycur._types import Array
from lazycur.methods._psd.cholesky import Cholesky, _PsdMethod

# Indices that swaps are tried among, between scans: few enough to stay in a core's cache, and fewer
# for the projective volume, whose ratios each take a quadrature.
_ACTIVE, _ACTIVE_IF_PROJECTIVE = 1000, 125
_SCANNED_AT_ONCE = 2048  # rows; their temporaries then stay in cache too
_COLUMNS_PER_PIVOT = 2  # swaps seldom replace every pivot, so this many are read at most, as a rule


@dataclass(frozen=True)
class SPSD(_PsdMethod):
    """A principal submatrix of locally maximal volume, for positive semidefinite matrices.

    This is Algorithm 4.6 of the thesis, with r the ``rank`` and K ``n_columns``: greedy pivots
    (4.4, which is 4.3 on a square root of the matrix), then swaps (4.5) until none raises the
    r-projective volume by more than 1 + xi. Every entry of the error is then at most
    ``(1 + xi) (K + 1) / (K - r + 1)`` times singular value r + 1 (Theorems 4.5 and 4.6). It reads
    the diagonal and the columns that it tries. The result is a `PsdCUR`.

    Departures: the best swap is taken, not the first; the volume ratios come from formulas, which
    for r < K are a bound and a quadrature, confirmed by the eigenvalues; and swaps are tried among
    the most promising indices, on just their part of each column, between scans of them all.

    Parameters
    ----------
    xi : float
        A swap must raise the volume by more than the factor ``1 + xi``.
    """

    xi: float = 0.05
    name: ClassVar[str] = "spsd"

    def __post_init__(self) -> None:
        check_above("xi", self.xi, 0)

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        order, _ = self._counts(reader, goal)
        columns = order * reader.grid.cross_cost(0, 1)
        swapping = Cost(columns, _COLUMNS_PER_PIVOT * columns)
        return Cost.fixed(reader.diagonal_cost).plus(swapping).plus(holdout_cost(reader.grid))

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        (order, _), rank = self._counts(reader, goal), goal.first_rank
        cholesky = Cholesky(reader, (_COLUMNS_PER_PIVOT + 1) * order)
        _pivot_greedily(cholesky, order)
        # If the matrix has no higher rank than was asked for, any of its generators is exact.
        exact = len(cholesky.pivots) <= rank and not cholesky.usable().any()
        cut_short = None if exact or self._swap(cholesky, rank) else Status.BUDGET_EXHAUSTED
        generator = cholesky.columns[cholesky.pivots].astype(double(reader.dtype))
        cholesky.check_block(cholesky.pivots, generator)
        if len(generator) <= rank:
            root = invert_triangular(np.linalg.cholesky(generator, upper=True))
        else:
            values, vectors = np.linalg.eigh(generator)
            kept = min(rank, numerical_rank(values, reader.dtype))
            root = vectors[:, ::-1][:, :kept] / np.sqrt(values[::-1][:kept])
        return cholesky.selection(root, cholesky.draw_test(rng, thoroughness=1), cut_short)

    def _swap(self, cholesky: Cholesky, rank: int) -> bool:
        """Swap until the volume is locally maximal; return whether the budget allowed that."""
        reader = cholesky.reader.reserving(holdout_cost(cholesky.reader.grid).least)
        size = _ACTIVE if rank == len(cholesky.pivots) else _ACTIVE_IF_PROJECTIVE
        while True:
            pivots = cholesky.pivots = cholesky.store.ordered(cholesky.pivots)
            swaps = swaps_of(cholesky.columns[pivots].astype(double(reader.dtype)), rank)
            promise = _promise(swaps, cholesky.columns, cholesky.diagonal, 1 + self.xi)
            promise[pivots] = 0
            ranked = largest(promise, max(size, int(np.count_nonzero(promise > 1 + self.xi))))
            for start in range(0, len(ranked), size):
                if promise[ranked[start]] <= 1 + self.xi or cholesky.pivots is not pivots:
                    break
                others = np.setdiff1d(ranked[start : start + size], pivots)
                if not self._swap_among(reader, cholesky, np.concatenate([pivots, others]), swaps):
                    return False
            if cholesky.pivots is pivots:
                return True

    def _swap_among(self, reader: Reader, cholesky: Cholesky, active: Array, swaps: Swaps) -> bool:
        """Change the pivots within ``active``, which begins with them, while the budget allows."""
        rows = cholesky.columns[active].astype(swaps.generator.dtype)
        diagonal, chosen = cholesky.diagonal[active], np.arange(len(cholesky.pivots))
        while best := swaps.best(rows, diagonal, chosen, 1 + self.xi):
            candidate, place, swaps = best
            chosen[place], column = candidate, active[candidate : candidate + 1]
            cost = cholesky.store.cost(active[chosen]) + reader.grid.cost(active, column)
            if cost > reader.remaining:
                return False
            rows[:, place] = reader.block(active, column)[:, 0]
            cholesky.pivots = active[chosen]
        return True


def _pivot_greedily(cholesky: Cholesky, order: int) -> None:
    """Run Algorithm 4.4, on the diagonal and the columns taken."""
    while len(cholesky.pivots) < order and (residuals := cholesky.usable()).any():
        pivot = np.array([np.argmax(residuals)])
        cholesky.extend(pivot, np.sqrt(residuals[pivot])[:, None])


def _promise(swaps: Swaps, columns: Tall, diagonal: Array, least: float) -> Array:
    """Return each index's best ratio."""

    def of_block(rows: slice) -> Array:
        block, own = columns[rows], diagonal[rows]
        parts = (
            slice(start, start + _SCANNED_AT_ONCE)
            for start in range(0, len(block), _SCANNED_AT_ONCE)
        )
        return np.concatenate(
            [swaps.ratios(block[part], own[part], least).max(axis=1) for part in parts]
        )

    return np.concatenate(list(map_blocks(of_block, columns)))
