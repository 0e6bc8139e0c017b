"""What is kept of one panel, a run of whole chunks. This is the work done beside each read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.dense import (
    adjoint,
    block_energy,
    double,
    energy,
    gaussian,
    rank_for,
    rounding_level,
    row_energies,
    svd,
)
from lazycur._linalg.qr import right_singular, thin_qr
from lazycur._skeleton.selection import Candidates
from lazycur._types import Array, Block

_MOST_ITERATIONS = 5
_ROUGH_STRIDE = 11  # shares no factor with the usual periods of data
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


def energy_left(
    block: Block, left: Array, right: Array, total: float, kept: float, rough: bool
) -> float:
    """Return what a projection, ``left @ right``, leaves; it keeps ``kept`` of ``total``.

    Where rounding spoils the subtraction, the residual is formed; if ``rough``, on only some rows,
    so long as they agree with the subtraction.
    """
    lost, rounding = total - kept, float(np.finfo(block.dtype).eps) * total
    if lost >= 1e4 * rounding:
        return lost
    if rough and isinstance(block, np.ndarray) and len(block) >= 2 * _ROUGH_STRIDE:
        some = slice(None, None, _ROUGH_STRIDE)
        estimate = residual_energy(block[some], left[some], right) * len(block) / len(left[some])
        if lost < estimate + 30 * rounding:
            return estimate
    return residual_energy(block, left, right)


def project(block: Block, q: Array, rough: bool = False) -> Compressed:
    """Project a block on orthonormal columns."""
    b = np.asarray(adjoint(q) @ block)
    return Compressed(q, b, energy_left(block, q, b, block_energy(block), energy(b), rough))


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
