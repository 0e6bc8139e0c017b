"""Choosing rows and columns to span a model, and the core that goes with them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from lazycur._goal import Goal
from lazycur._linalg.dense import (
    BELOW_ROUNDING,
    adjoint,
    double,
    energy,
    norm,
    numerical_rank,
    rank_for,
    rounding_level,
    row_energies,
    squared,
    svd,
    truncated_svd,
)
from lazycur._linalg.qr import invert_triangular, leverage_scores, triangular_factor
from lazycur._linalg.sampling import largest, spread
from lazycur._linalg.selection import best_columns, forward_selection
from lazycur._linalg.tall import SideBySide, Tall, inner, map_blocks
from lazycur._results.cur import Core
from lazycur._types import Array

_MOST_CANDIDATES = 1 << 12  # the best of more is hardly better, and the swaps cost in proportion
_CANDIDATES_PER_PICK = 8


class Candidates(NamedTuple):
    """Columns to choose from, seen in an orthonormal basis of the matrix's leading range."""

    coordinates: Array  #: (basis vectors, candidates)
    outside: Array  #: each candidate's energy beyond the basis

    @classmethod
    def of(cls, columns: Tall, basis: Tall) -> "Candidates":
        """Express columns in a basis."""
        coordinates = inner(basis, columns)
        parts = map_blocks(
            lambda rows: row_energies((columns[rows] - basis[rows] @ coordinates).T), columns
        )
        return cls(coordinates, sum(parts, np.zeros(columns.shape[1])))

    def choose(
        self,
        target: Array,
        count: int,
        rng: np.random.Generator,
        base_error: float = 0.0,
        nested: bool = False,
        padded: bool = False,
    ) -> Array:
        """Return the candidates that best span the target.

        If ``nested``, each prefix does so too. If ``padded``, the count is made up even with
        candidates that add nothing.
        """
        kept = shortlist(self.coordinates.T, count, rng)
        coordinates, outside = self.coordinates[:, kept], self.outside[kept]
        # Where squares underflow, a candidate seems to have nothing outside the basis.
        energies, limits = row_energies(coordinates.T) + outside, np.finfo(coordinates.dtype)
        coordinates = coordinates * (energies > limits.eps**4 * energies.max(initial=0))
        if nested:
            chosen = kept[forward_selection(coordinates, target, count, outside)]
        else:
            chosen = kept[best_columns(coordinates, target, count, outside, base_error)]
        if not padded or len(chosen) == count:
            return chosen
        return self._padded(chosen, kept, count)

    def _padded(self, chosen: Array, among: Array, count: int) -> Array:
        """Add the candidates farthest from those chosen, so that copies come last; never zeros."""
        points, outside = self.coordinates[:, among].T, self.outside[among]
        eligible = (row_energies(points) + outside > 0) & ~np.isin(among, chosen)
        distances, picked = np.full(len(among), np.inf), list(chosen)
        for number in range(min(count, len(chosen) + int(eligible.sum()))):
            if number >= len(chosen):
                farthest = np.argmax(np.where(eligible, distances, -1))
                eligible[farthest] = False
                picked.append(among[farthest])
            to_pick = row_energies(points - self.coordinates[:, picked[number]])
            distances = np.minimum(distances, to_pick)
        return np.array(picked, np.intp)


def pick_lines(
    candidates: Candidates,
    target: Array,
    asked: int | None,
    goal: Goal,
    rng: np.random.Generator,
    base_error: float,
) -> Array:
    """Choose as many lines as the user ``asked`` for, or as the goal's rank.

    For a goal by ``tol``, return more than are likely to be needed, the most useful first.
    """
    supported = len(candidates.coordinates)
    if goal.tol is not None and asked is None:
        return candidates.choose(target, goal.rank or 2 * supported, rng, nested=True)
    count = asked or min(goal.rank or supported, supported)
    return candidates.choose(
        target[:, : 2 * (goal.rank or count)], count, rng, base_error, padded=True
    )


def shortlist(
    coordinates: Tall, count: int, rng: np.random.Generator, room: int = _MOST_CANDIDATES
) -> Array:
    """Return the rows worth choosing ``count`` from: all, or high leverage and a spread."""
    height, most = (
        coordinates.shape[0],
        max(min(room, _MOST_CANDIDATES), _CANDIDATES_PER_PICK * count),
    )
    if height <= most:
        return np.arange(height)
    return np.union1d(
        largest(leverage_scores(coordinates), most // 2), spread(height, most // 2, rng)
    )


def canonical_core(
    intersection: Array, rank: int | None, scales: tuple[Array, Array] | None = None
) -> tuple[Core, Array]:
    """Return the pseudo-inverse of the truncated intersection, and its singular values.

    With ``scales`` for its rows and columns, it is the scaled intersection that is inverted.
    """
    down, across = scales or (np.ones(intersection.shape[0]), np.ones(intersection.shape[1]))
    u, s, vh = svd(intersection.astype(double(intersection.dtype)) * down[:, None] * across)
    kept = min(numerical_rank(s, intersection.dtype, BELOW_ROUNDING), rank or len(s))
    return Core(
        across[:, None] * adjoint(vh[:kept]), down[:, None] * u[:, :kept].conj() / s[:kept]
    ), s[:kept]


def project_onto(columns: Tall, target: Tall, loss: float) -> tuple[Array, Array, Array]:
    """Return the R of ``columns = Q R``, ``Q^H target``, and the target's part beyond, as rows.

    One QR of both keeps the second accurate however ill-conditioned the columns are. ``loss`` is a
    relative error that may be added to save time.
    """
    count = columns.shape[1]
    r = triangular_factor(SideBySide([columns, target]), loss)
    return r[:count, :count], r[:count, count:], r[count:, count:]


def core_from(
    column_r: Array,
    middle: Array,
    row_r: Array,
    rank: int | None,
    dtype: DTypeLike,
    allowed: float = 0.0,
) -> tuple[Core, float]:
    """Return the core U with ``C U R = Qc @ middle @ Qr.T``, and the energy that it leaves out.

    The arguments are the R factors of C and of R's transpose. The rank is cut at ``rank``, and
    further while at most ``allowed`` is left out.
    """
    (cu, by_columns), (ru, by_rows) = _solver(column_r, dtype), _solver(row_r, dtype)
    u, s, vh = truncated_svd(adjoint(cu) @ middle @ ru.conj(), rank, dtype)

    def left_out(count: int) -> float:
        return energy(middle - (cu @ u[:, :count] * s[:count]) @ (vh[:count] @ ru.T))

    count = rank_for(s, allowed - left_out(len(s)))
    # All of s goes left, so that `R.T @ right` is orthonormal and scores keep the rows' scale.
    return Core(by_columns(u[:, :count] * s[:count]), by_rows(vh[:count].T)), left_out(count)


def _solver(r: Array, dtype: DTypeLike) -> tuple[Array, Callable[[Array], Array]]:
    """Return a basis of an R factor's range, and a function that solves ``r @ x = basis @ b``.

    An SVD is needed only where a singular value may be at the rounding level of ``dtype``.
    """
    invertible = len(r) == r.shape[1] and r.diagonal().all() and not np.tril(r, -1).any()
    # The inverse's norm bounds the least singular value from below.
    if invertible and rounding_level(dtype) * norm(r) * norm(invert_triangular(r)) < 1:
        return np.eye(len(r), dtype=r.dtype), partial(_back_substitution, r)
    u, s, vh = truncated_svd(r, dtype=dtype)
    return u, lambda b: adjoint(vh) @ (b / s[:, None])


def _back_substitution(r: Array, b: Array) -> Array:
    solved = scipy.linalg.solve_triangular(r, b, check_finite=False) if b.size else b
    return np.ascontiguousarray(solved)


def prefix_errors(middle: Array) -> Array:
    """Return the energy of ``middle`` outside each leading square, from 0 x 0 to all of it."""
    energies = squared(middle).astype(np.float64)
    rings = np.maximum.outer(np.arange(middle.shape[0]), np.arange(middle.shape[1]))
    by_ring = np.bincount(rings.ravel(), energies.ravel(), max(middle.shape))
    return np.append(np.cumsum(by_ring[::-1])[::-1], 0.0)


def least_that(meets: Callable[[int], bool], guess: int, most: int) -> int:
    """Return a count from ``guess`` up that passes a costly test, or ``most``."""
    count, step = min(guess, most), 1
    while count < most and not meets(count):
        count, step = min(count + step, most), 2 * step
    return count
