"""The deterministic CUR of Boutsidis and Woodruff."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Goal, Selection
from lazycur._linalg.dense import adjoint, double, rounding_level, row_energies, truncated_svd
from lazycur._linalg.qr import orthonormal, triangular_factor
from lazycur._linalg.sampling import largest
from lazycur._linalg.sparsification import first_stage, sparsify
from lazycur._linalg.tall import (
    Mapped,
    Picked,
    Product,
    Tall,
    inner,
    map_blocks,
    materialise,
    per_row,
)
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._types import Array
from lazycur.methods._base import Method
from lazycur.methods._optimal import _WithinEps

_MOST_SHORT_SIDE, _MOST_ENTRIES = 2500, 50_000_000  # beyond these, the cubic work takes minutes
_SQUARE_COPIES, _TALL_COPIES = 8, 4  # held at once: of the triangular factor, and of a basis
_MOST_DRAWS_PER_LINE = 4  # repeats count towards the bound, but add no line


@dataclass(frozen=True)
class Deterministic(_WithinEps):
    """Boutsidis and Woodruff's CUR without randomness: one pass, and one for the core.

    It follows `Optimal`, with an exact SVD, BSS sampling among all the columns, and derandomised
    adaptive sampling. The matrix is copied, to disk if it exceeds ``memory``, and the work is
    cubic: it refuses more than 50 million entries, or a shorter side above 2,500.

    With only k rows and columns, which is the default, there is no room for either sampling:
    pivoted QR picks from the singular vectors, and no bound applies. Give ``eps`` for the paper's
    algorithm.

    Where the slides are silent: adaptive sampling is derandomised by conditional expectations,
    which meets the same bound as enumerating pairwise independent hashes, in far less time.

    Parameters
    ----------
    eps : float, optional
        Keeps ``4 k + 5 k / (sqrt(1 + eps) - 1)`` rows and as many columns. The squared error is
        then always within ``1 + eps`` of the best.
    """

    name: ClassVar[str] = "deterministic"

    def _resolve(self, reader: Reader, goal: Goal) -> Method:
        if min(reader.shape) > _MOST_SHORT_SIDE or reader.grid.size > _MOST_ENTRIES:
            raise ValueError(
                f"method='deterministic' is limited to {_MOST_ENTRIES:,} entries and a shorter "
                f"side of {_MOST_SHORT_SIDE:,}, and the shape is {reader.shape}; "
                "use 'optimal' or 'greedy'"
            )
        return super()._resolve(reader, goal)

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        short, long = sorted(reader.shape)
        held = _SQUARE_COPIES * short**2 + _TALL_COPIES * long * goal.first_rank
        return Cost.fixed(reader.grid.size, held * double(reader.dtype).itemsize)

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        if reader.shape[0] < reader.shape[1]:
            return self._select(reader.T, goal.T, rng).T
        matrix, rank = reader.columns(slice(0, reader.shape[1])), goal.first_rank
        n_rows, n_columns = self._counts(reader, goal)
        # The triangular factor's columns have the lengths and angles of the matrix's.
        r = triangular_factor(matrix).astype(reader.dtype)
        columns = _choose(r.T, truncated_svd(r, rank)[2].T, n_columns)
        C = materialise(Picked(matrix, columns), reader.allocate)
        basis, _ = orthonormal(C, reader.allocate)
        u, _, _ = truncated_svd(inner(basis, matrix), rank)
        rows = _choose(matrix, materialise(Product(basis, u))[:], n_rows)
        return Selection(Skeleton(rows, columns, C, matrix[rows].T))


def _choose(lines: Tall, vectors: Array, count: int) -> Array:
    """Choose rows of ``lines``, given orthonormal ``vectors`` that nearly span its columns."""
    if not vectors.shape[1]:
        return np.empty(0, np.int64)
    projected = inner(vectors, lines)
    parts = map_blocks(lambda rows: row_energies(lines[rows] - vectors[rows] @ projected), lines)
    first = sparsify(vectors, np.concatenate(list(parts)), first_stage(count, vectors.shape[1]))
    _, _, span = truncated_svd(lines[first])
    residual = Mapped(lines, lambda block: block - block @ adjoint(span) @ span)
    return _derandomised_draws(residual, vectors, first, count)


def _derandomised_draws(residual: Tall, vectors: Array, chosen: Array, count: int) -> Array:
    """Add to the ``chosen`` rows by adaptive sampling, derandomised.

    Its proof averages independent draws of ``conj(v_i) e_i / p_i`` to estimate ``V^H E``. Taking
    each time the draw that keeps the running error least does no worse than the expectation.
    """
    energies = per_row(row_energies, residual).astype(float)
    energies[chosen] = 0
    taken = dict.fromkeys(chosen.tolist())
    eligible = energies > rounding_level(residual.dtype) ** 2 * energies.sum()
    if eligible.any():
        weights = np.where(eligible, energies.sum() / np.where(eligible, energies, 1), 0)
        own = weights**2 * energies * row_energies(vectors)
        mean = inner(vectors, residual)
        drift = np.zeros_like(mean)
        for _ in range(_MOST_DRAWS_PER_LINE * (count - len(taken))):
            drift -= mean
            growth = own + 2 * weights * _overlaps(residual, vectors, drift)
            best = int(np.argmin(np.where(eligible, growth, np.inf)))
            drift += weights[best] * np.outer(vectors[best].conj(), residual[best : best + 1][0])
            taken[best] = None
            if len(taken) == count:
                break
    energies[list(taken)] = 0
    rest = largest(energies, min(count - len(taken), int(np.count_nonzero(energies))))
    return np.array([*taken, *rest], np.int64)


def _overlaps(residual: Tall, vectors: Array, drift: Array) -> Array:
    """Return the inner product of the running error with each row's draw, before its weight."""

    def of_block(rows: slice) -> Array:
        return np.asarray(np.vecdot(vectors[rows], residual[rows] @ adjoint(drift)).real)

    return np.concatenate(list(map_blocks(of_block, residual)))
