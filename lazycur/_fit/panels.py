"""What is kept of one panel, a run of whole chunks. This is the work done beside each read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lazycur._fit.goal import Goal
from lazycur._fit.skeleton import Candidates
from lazycur._linalg.completion import RowModel, fit_rows, only_whole_lines
from lazycur._linalg.dense import (
    adjoint,
    double,
    energy,
    gaussian,
    rank_for,
    rounding_level,
    row_energies,
    svd,
)
from lazycur._linalg.qr import right_singular, thin_qr
from lazycur._types import Array, Block

_MOST_ITERATIONS = 5
_FRESH_COLUMNS = 3  # random ones, so that a start from other rows is blind to nothing
_RESIDUAL_ENTRIES = 1 << 17  # at a time, so that it stays in the processor's cache


@dataclass(frozen=True)
class Width:
    """How many directions to keep: some more than the goal needs."""

    rank: int | None
    tol: float | None
    generous: bool = False  #: where the matrix is small and accuracy is cheap

    @classmethod
    def of(cls, goal: Goal, generous: bool = False) -> "Width":
        """Return the width for a goal."""
        return cls(goal.rank, goal.tol, generous)

    def _padded(self, rank: int) -> int:
        return 2 * rank + 10 if self.generous else rank + max(10, rank // 2)

    @property
    def first(self) -> int:
        """The width before anything is known."""
        return self._padded(Goal(self.rank, self.tol).first_rank)

    def needed(self, s: Array, lost: float, dtype: np.dtype[np.generic]) -> int:
        """Return the width for data with these leading singular values, and ``lost`` beyond."""
        if self.tol is None:
            return self.first
        total = energy(s) + lost
        allowed = max(0.9 * self.tol, rounding_level(dtype)) ** 2 * total - lost
        rank = rank_for(s, allowed) if allowed >= 0 else 4 * len(s) // 3
        return max(self.first, self._padded(min(rank, self.rank or rank)))


class Compressed(NamedTuple):
    """A block as ``q @ b``, its projection on the orthonormal ``q``, and the energy left out."""

    q: Array
    b: Array
    lost: float


def block_energy(block: Block) -> float:
    """Return the squared Frobenius norm of a dense or sparse block."""
    return energy(block if isinstance(block, np.ndarray) else block.data)


def residual_energy(block: Block, left: Array, right: Array) -> float:
    """Return the squared norm of ``block - left @ right``."""
    if block.shape[1] > 1 and isinstance(block, np.ndarray) and np.isfortran(block):
        block, left, right = block.T, right.T, left.T
    width = min(block.shape[1], _RESIDUAL_ENTRIES // min(block.shape[0], 128))
    height, total = _RESIDUAL_ENTRIES // width, 0.0
    for i in range(0, block.shape[0], height):
        for j in range(0, block.shape[1], width):
            difference = left[i : i + height] @ right[:, j : j + width]
            difference -= block[i : i + height, j : j + width]
            total += energy(np.asarray(difference))
    return total


def project(block: Block, q: Array) -> Compressed:
    """Project a block on orthonormal columns."""
    b = np.asarray(adjoint(q) @ block)
    total = block_energy(block)
    lost = total - energy(b)
    if lost < 1e4 * np.finfo(block.dtype).eps * total:  # too much of it is rounding
        lost = residual_energy(block, q, b)
    return Compressed(q, b, lost)


def compress(
    block: Block, start: Array | None, width: Width, rng: np.random.Generator
) -> Compressed:
    """Find a block's leading subspace by subspace iteration.

    ``start`` holds orthonormal guesses of the conjugated right vectors. Where the rows are like
    those that it came from, one step is enough.
    """
    count = max(width.first, 0 if start is None else start.shape[1])
    while True:
        if 3 * count >= 2 * min(block.shape):
            return _whole(block)
        if start is None or start.shape[1] < count:
            start = widened(start, block.shape[1], count, block.dtype, rng)
        for _ in range(_MOST_ITERATIONS):
            found = project(block, thin_qr(np.asarray(block @ start))[0])
            # Noise alone moves a share of about count / rows outside the start.
            allowed = (0.02 if width.generous else 0.1 + 2 * count / block.shape[0]) * found.lost
            allowed += rounding_level(block.dtype) ** 2 * energy(found.b)
            if residual_energy(found.b, found.b @ start, adjoint(start)) <= allowed:
                break
            start = thin_qr(adjoint(found.b))[0]
        if width.tol is None:
            return found
        wanted = width.needed(right_singular(found.b.T, count)[0], found.lost, block.dtype)
        if wanted <= count:
            return found
        count = wanted


def _whole(block: Block) -> Compressed:
    values = block if isinstance(block, np.ndarray) else block.toarray()
    if values.shape[0] <= values.shape[1]:
        return Compressed(np.eye(len(values), dtype=values.dtype), values, 0.0)
    return Compressed(*thin_qr(values), 0.0)


def widened(
    start: Array | None,
    size: int,
    count: int,
    dtype: np.dtype[np.generic],
    rng: np.random.Generator,
) -> Array:
    """Return ``count`` orthonormal columns: those of ``start``, then random ones."""
    held = np.empty((size, 0), dtype) if start is None else start
    return thin_qr(np.hstack([held, gaussian(rng, (size, count - held.shape[1]), dtype)]))[0]


def leading_rows(b: Array, count: int) -> tuple[Array, Array]:
    """Return the leading singular values of a wide matrix, and its conjugated right vectors."""
    q, r = thin_qr(adjoint(b))
    u, s, _ = svd(r.astype(double(r.dtype)))
    count = min(count, int(np.count_nonzero(s > rounding_level(b.dtype) * np.linalg.norm(s))))
    return s[:count], q @ u[:, :count].astype(b.dtype)


def column_candidates(block: Array, found: Compressed) -> tuple[Array, Array, Candidates]:
    """Return `leading_rows` of a compressed block, and its columns seen in the left vectors."""
    s, vectors = leading_rows(found.b, len(found.b))
    outside = np.zeros(block.shape[1])
    step = max(1, 8 * _RESIDUAL_ENTRIES // block.shape[1])
    for part in (slice(start, start + step) for start in range(0, len(block), step)):
        outside += row_energies((block[part] - found.q[part] @ found.b).T)
    return s, vectors, Candidates(s[:, None].astype(block.dtype) * adjoint(vectors), outside)


def start_from(
    s: Array, vectors: Array, lost: float, width: Width, rng: np.random.Generator
) -> Array:
    """Return a start for compressing other rows of the same matrix."""
    size = len(vectors)
    count = min(width.needed(s, lost, vectors.dtype), size)
    return widened(vectors[:, : max(0, count - _FRESH_COLUMNS)], size, count, vectors.dtype, rng)


class Filled(NamedTuple):
    """A block without gaps, and what was missing."""

    block: Block
    dead_rows: Array  #: a mask of the rows in which nothing was observed
    dead_columns: Array
    invented: float  #: the energy of what was filled in
    gaps: int  #: entries filled in, outside dead lines
    model: RowModel | None


def model_of(filled: Filled, s: Array, vectors: Array, lost: float) -> RowModel:
    """Return the model that fills other rows' gaps, given a pilot's `leading_rows`."""
    if filled.model is not None:
        return filled.model
    height, length = filled.block.shape
    factors = vectors.conj() * (s / np.sqrt(height)) * ~filled.dead_columns[:, None]
    return RowModel(factors.astype(vectors.dtype), lost / (height * length))


def fill_gaps(
    block: Block, model: RowModel | None, width: Width, rng: np.random.Generator
) -> Filled:
    """Fill a block's gaps from ``model``, or from its own fit if that explains it much better."""
    height, length = block.shape
    if not np.isnan(block_energy(block)):
        return Filled(block, np.zeros(height, bool), np.zeros(length, bool), 0.0, 0, model)
    if scipy.sparse.issparse(block):
        return _fill_sparse(scipy.sparse.csr_array(block), model, width, rng)
    gaps = np.isnan(block)
    dead_rows, dead_columns = gaps.all(axis=1), gaps.all(axis=0)
    filled = np.where(gaps, 0, block)
    modelled = np.zeros(length, bool) if model is None else model.factors.any(axis=1)
    if only_whole_lines(gaps) and not (dead_columns & modelled).any():
        return Filled(filled, dead_rows, dead_columns, 0.0, 0, model)
    predicted = np.zeros(block.shape) if model is None else model.predict(block)
    misfit = energy(np.where(gaps, 0, filled - predicted))
    expected = 4 * model.noise * np.count_nonzero(~gaps) if model else 0
    poor = misfit > expected + 100 * rounding_level(block.dtype) ** 2 * energy(filled)
    if model is None or (poor and height > 2 * width.first):
        model = fit_rows(block, width.rank, width.tol, rng)
        predicted = np.where(dead_columns, predicted, model.predict(block))
    invented = predicted[gaps]
    filled[gaps] = invented
    return Filled(
        filled, dead_rows, dead_columns, energy(invented), int(np.count_nonzero(invented)), model
    )


def _fill_sparse(
    block: Block, model: RowModel | None, width: Width, rng: np.random.Generator
) -> Filled:
    """Make it dense a band at a time; only stored entries can be missing, so it stays as sparse."""
    step = max(4 * width.first, (1 << 22) // block.shape[1])
    bands, dead_rows, dead_columns, invented, gaps = [], [], np.ones(block.shape[1], bool), 0.0, 0
    for start in range(0, block.shape[0], step):
        part = fill_gaps(block[start : start + step].toarray(), model, width, rng)
        bands.append(scipy.sparse.csr_array(part.block))
        dead_rows.append(part.dead_rows)
        dead_columns &= part.dead_columns
        invented, gaps, model = invented + part.invented, gaps + part.gaps, part.model
    filled = scipy.sparse.vstack(bands, format="csr")
    return Filled(filled, np.concatenate(dead_rows), dead_columns, invented, gaps, model)
