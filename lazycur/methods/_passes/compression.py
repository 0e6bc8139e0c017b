"""The leading subspace of one panel. This is the work done beside each read."""

import math
from typing import NamedTuple

import numpy as np

from lazycur._linalg.buffers import temporary
from lazycur._linalg.dense import (
    adjoint,
    block_energy,
    double,
    energy,
    gaussian,
    is_trusted,
    numerical_rank,
    rounding_level,
    row_energies,
    truncated_svd,
)
from lazycur._linalg.eigen import leading_eigenpairs
from lazycur._linalg.lowrank import column_range
from lazycur._linalg.qr import polished, right_singular, thin_qr
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import Product, block_height, map_blocks, materialise
from lazycur._skeleton.selection import Candidates
from lazycur._types import Array, Block, DType
from lazycur.methods._passes.gaps import Filled
from lazycur.methods._passes.width import Width

#: So many rows show a subspace well, and merging them costs little beside compressing them.
ROWS_PER_DIRECTION = 10
_REHEARSED_SHARE, _MOST_REHEARSED_SHARE = 1 / 16, 1 / 8  # of a block's rows
_SLACK_IN_ERROR = 3  # the error is the root of the energy left, and `within` allows it far more
_FEW_VECTORS = 1 / 5  # of all the eigenvectors; up to here it is faster to find only those
_SMALL_GRAM = 512  # a side at which the calls of block steps cost more than their products
_FRESH_COLUMNS = 3  # random ones, so that a start from other rows is blind to nothing
_RESIDUAL_ENTRIES = 1 << 17  # at a time, so that it stays in the processor's cache
_RESIDUAL_HEIGHT = 128  # tall enough for a matrix product to run at speed


class Effort(NamedTuple):
    """How far to pursue a block's leading subspace."""

    #: Steps end once they promise less than this share of the energy caught, and of the error's.
    gain: float
    most_steps: int
    #: Up to this many times the width, a side's Gram matrix costs less than the steps would.
    gram_side: int
    #: Whether directions beyond a rank are wanted even where they do not help to find it.
    spare: bool = True


#: For one panel of many, whose flaws the spare directions absorb.
STREAMED = Effort(gain=3e-3, most_steps=6, gram_side=6)
#: For a whole matrix. Only a spectrum that is flat at the rank takes all the steps.
EXACT = Effort(gain=1e-8, most_steps=16, gram_side=16)


class Compressed(NamedTuple):
    """A block as ``q @ b``, its projection on the orthonormal ``q``, and the energy left out."""

    q: Array
    b: Array
    discarded: float


def residual_energy(block: Block, left: Array, right: Array) -> float:
    """Return the squared norm of ``block - left @ right``."""
    if block.shape[1] > 1 and isinstance(block, np.ndarray) and np.isfortran(block):
        block, left, right = block.T, right.T, left.T
    width = min(block.shape[1], _RESIDUAL_ENTRIES // min(block.shape[0], _RESIDUAL_HEIGHT))
    height, total = _RESIDUAL_ENTRIES // width, 0.0
    buffer = np.empty(min(height, block.shape[0]) * width, np.result_type(left, right))
    for i in range(0, block.shape[0], height):
        for j in range(0, block.shape[1], width):
            down, across = left[i : i + height], right[:, j : j + width]
            difference = buffer[: len(down) * across.shape[1]].reshape(len(down), -1)
            np.matmul(down, across, out=difference)
            difference -= block[i : i + height, j : j + width]
            total += energy(np.asarray(difference))
    return total


def _with_discarded(block: Block, total: float, q: Array, b: Array) -> Compressed:
    """Add what a projection leaves: by subtraction, or else from every entry of the residual."""
    discarded = total - energy(b)
    if not is_trusted(discarded, total, block.dtype):
        discarded = residual_energy(block, q, b)
    return Compressed(q, b, discarded)


def times_adjoint(q: Array, block: Block) -> Array:
    """Return ``q^H block``, in memory that is used again if the rows are long."""
    if not isinstance(block, np.ndarray):
        return np.asarray(adjoint(q) @ block)
    out = temporary((q.shape[1], block.shape[1]), np.result_type(q, block))
    return np.matmul(adjoint(q), block, out=out)


def project(block: Block, q: Array, total: float | None = None) -> Compressed:
    """Project a block, whose energy may be known as ``total``, on orthonormal columns."""
    return _with_discarded(block, total or block_energy(block), q, times_adjoint(q, block))


def compress(
    filled: Filled, start: Array | None, width: Width, effort: Effort, rng: np.random.Generator
) -> Compressed:
    """Project a block on its leading left singular vectors, as many as ``width`` says.

    ``start`` holds orthonormal guesses of the conjugated right vectors.
    """
    count, rank = max(width.first, 0 if start is None else start.shape[1]), width.first_rank
    block, total = filled.block, filled.total or block_energy(filled.block)
    while count < min(block.shape):
        kept = count if effort.spare or width.tol else rank
        leading = _by_gram(block, kept, rank) if _suits_gram(block, count, effort) else None
        if leading is None:
            start = widened(start, block.shape[1], count, block.dtype, rng)
            leading = _by_lanczos(block, total, _rehearsed(block, start, rng), rank, effort)
        found = _with_discarded(block, total, *leading)
        if width.tol is None and width.if_noisy <= count:
            return found
        s = right_singular(found.b.T, count)[0]
        wanted = width.needed(s, found.discarded, block.dtype)
        if wanted <= count:
            return found
        count, rank = wanted, min(wanted, width.rank_of(s, found.discarded, block.dtype))
    return _whole(block)


def suits_single(found: Compressed) -> bool:
    """Tell whether what was left out dwarfs the rounding of single precision."""
    total = found.discarded + energy(found.b)
    return is_trusted(math.sqrt(found.discarded), math.sqrt(total), np.dtype(np.float32))


def for_panels_like(found: Compressed, width: Width, effort: Effort) -> Effort:
    """Return the effort for other panels: no Gram matrix, if squaring loses this one's digits."""
    rank, total = width.first_rank, energy(found.b) + found.discarded
    if is_trusted(found.discarded, total, found.b.dtype):
        return effort
    left = energy(right_singular(found.b.T, rank)[0][rank:]) + found.discarded
    return effort if is_trusted(left, total, found.b.dtype) else effort._replace(gram_side=0)


def compress_as_double(
    filled: Filled, start: Array, width: Width, effort: Effort, rng: np.random.Generator
) -> Compressed:
    """Compress a single-precision block for a result in double; in single, if nothing is lost."""
    block = filled.block
    found = compress(filled, start.astype(block.dtype), width, effort, rng)
    if not suits_single(found):
        in_double = filled._replace(block=block.astype(start.dtype), total=None)
        return compress(in_double, start, width, effort, rng)
    # Only the lengths of q's columns round the same way in every entry, so they are mended.
    q, r = thin_qr(found.q.astype(start.dtype))
    b = np.linalg.solve(r.T, found.b)
    total = found.discarded + energy(found.b)
    by_subtraction = is_trusted(found.discarded, total, block.dtype)
    return Compressed(q, b, total - energy(b) if by_subtraction else found.discarded)


def _suits_gram(block: Block, count: int, effort: Effort) -> bool:
    side = max(effort.gram_side * count, 0 if effort.spare else _SMALL_GRAM)
    return isinstance(block, np.ndarray) and min(block.shape) <= side


def _by_gram(block: Array, count: int, rank: int) -> tuple[Array, Array] | None:
    """Return q and b from the shorter side's Gram matrix, unless squaring loses their digits."""
    wide = block.shape[0] <= block.shape[1]
    gram = block @ adjoint(block) if wide else adjoint(block) @ block
    size, total = len(gram), float(gram.trace().real)
    if count == rank <= _FEW_VECTORS * size:  # not for panels, as SciPy holds the interpreter
        values, vectors = leading_eigenpairs(gram, count)
    else:
        values, vectors = np.linalg.eigh(gram)
    if len(values) < count or not is_trusted(total - values[-rank:].sum(), total, block.dtype):
        return None
    vectors = np.ascontiguousarray(vectors[:, : -count - 1 : -1])
    q = vectors if wide else thin_qr(block @ vectors)[0]
    return q, adjoint(q) @ block


def _rehearsed(block: Block, start: Array, rng: np.random.Generator) -> Array:
    """Improve a start by one step on a few of a tall block's rows, to save one on them all."""
    height = block.shape[0]
    count = max(int(_REHEARSED_SHARE * height), ROWS_PER_DIRECTION * start.shape[1])
    if not isinstance(block, np.ndarray) or count > _MOST_REHEARSED_SHARE * height:
        return start
    rows = spread(height, count, rng)
    some = block.T.take(rows, axis=1).T if np.isfortran(block) else block[rows]
    q = thin_qr(some @ start)[0]
    b = adjoint(q) @ some
    # Rows with fewer directions than the start would replace the others by arbitrary ones.
    s = np.linalg.svd(b @ start, compute_uv=False)
    return thin_qr(adjoint(b))[0] if numerical_rank(s, block.dtype) == len(s) else start


def _by_lanczos(
    block: Block, total: float, start: Array, rank: int, effort: Effort
) -> tuple[Array, Array]:
    """Return q and b by block Lanczos with thick restarts. From a good start, one step will do."""
    count, rounding = start.shape[1], rounding_level(block.dtype)
    q = thin_qr(np.asarray(block @ start))[0]
    b = np.asarray(adjoint(q) @ block)
    before = None
    for steps_left in reversed(range(effort.most_steps)):
        s, vectors = right_singular(b.T, rank)
        rotation = vectors[:, : 2 * count].conj().astype(block.dtype)
        if before is None:
            before = row_energies(adjoint(rotation) @ (b @ start))
        # Each value's next gain is about its last, shrunk by the lead that it had before over the
        # least value kept. One that the start hardly held has so drawn in much of the noise.
        leading = np.maximum(s[:rank], np.finfo(float).tiny)
        gains = np.maximum(leading**2 - before[:rank] - rounding * s[0] * leading, 0)
        least = max(s[count - 1] ** 2, np.finfo(float).tiny)
        promised = float(gains @ (least / np.maximum(before[:rank].astype(float), least)))
        caught = energy(leading)
        left = total - caught if is_trusted(total - caught, total, b.dtype) else energy(s[rank:])
        worthwhile = effort.gain * min(caught, _SLACK_IN_ERROR * left) + rounding**2 * total
        if not steps_left or promised <= worthwhile:
            break
        q, b, before = q @ rotation, adjoint(rotation) @ b, s**2
        added = orthogonal_to(q, np.asarray(block @ thin_qr(adjoint(b[:count]))[0]))
        q, b = np.hstack([q, added]), np.vstack([b, np.asarray(adjoint(added) @ block)])
    if len(b) == count:
        return q, b
    return q @ rotation[:, :count], adjoint(rotation[:, :count]) @ b


def orthogonal_to(q: Array, columns: Array) -> Array:
    """Return an orthonormal basis of what the columns add to q: twice is enough (Kahan)."""
    added = thin_qr(columns - q @ (adjoint(q) @ columns))[0]
    added -= q @ (adjoint(q) @ added)
    values, vectors = np.linalg.eigh(adjoint(added) @ added)
    new = values > 1 / 2
    return np.asarray(added @ (vectors[:, new] / np.sqrt(values[new])))


def _whole(block: Block) -> Compressed:
    values = block if isinstance(block, np.ndarray) else block.toarray()
    if values.shape[0] <= values.shape[1]:
        return Compressed(np.eye(len(values), dtype=values.dtype), values, 0.0)
    return Compressed(*thin_qr(values), 0.0)


def widened(
    start: Array | None,
    size: int,
    count: int,
    dtype: DType,
    rng: np.random.Generator,
) -> Array:
    """Return ``count`` orthonormal columns: those of ``start``, then random ones."""
    held = np.empty((size, 0), dtype) if start is None else start
    if held.shape[1] == count:
        return held
    return thin_qr(np.hstack([held, gaussian(rng, (size, count - held.shape[1]), dtype)]))[0]


def leading_rows(b: Array, most: int | None = None) -> tuple[Array, Array]:
    """Return a wide matrix's singular values above rounding, and its conjugated right vectors.

    Only the ``most`` leading vectors are computed.
    """
    return wide_svd(b, most)[1:]


def wide_svd(b: Array, most: int | None = None) -> tuple[Array, Array, Array]:
    """Return a wide matrix's left singular vectors, and then what `leading_rows` does."""
    if b.shape[1] <= block_height(len(b)):
        q, r = thin_qr(adjoint(b))
        u, s, vh = truncated_svd(r.astype(double(r.dtype)), dtype=b.dtype)
        return adjoint(vh), s, q @ u[:, :most].astype(b.dtype)
    # Long rows go block by block, and only the vectors themselves are stored.
    to_basis, coordinates = column_range(b.T)
    u, s, vh = truncated_svd(coordinates, dtype=b.dtype)
    vectors, _ = polished(materialise(Product(b.T, to_basis @ u[:, :most])))
    dropped = vectors.shape[1] < u[:, :most].shape[1]
    count = vectors.shape[1] if dropped else len(s)
    return vh[:count].T, s[:count], np.asarray(vectors).conj()


def column_candidates(block: Array, found: Compressed, left: Array) -> Candidates:
    """Return a compressed block's columns, seen in the ``left`` singular vectors of its b."""

    def outside_of(columns: slice) -> Array:
        part, b = block[:, columns], found.b[:, columns]
        step = max(1, 8 * _RESIDUAL_ENTRIES // part.shape[1])
        runs = (slice(start, start + step) for start in range(0, len(block), step))
        return sum((row_energies((part[r] - found.q[r] @ b).T) for r in runs), np.zeros(b.shape[1]))

    outside = np.concatenate(list(map_blocks(outside_of, found.b.T)))
    # As one product with b, so that equal columns stay equal and zeros stay zero, despite rounding.
    return Candidates(adjoint(left).astype(block.dtype) @ found.b, outside)


def with_spare_columns(
    filled: Filled, chosen: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return the chosen columns of a block, and evenly spread others up to ``count`` in all."""
    eligible = ~filled.missing_columns
    eligible[chosen] = False
    others = np.flatnonzero(eligible)
    return np.concatenate([chosen, others[spread(len(others), count - len(chosen), rng)]])


def start_from(
    s: Array, vectors: Array, discarded: float, width: Width, rng: np.random.Generator
) -> Array:
    """Return a start for compressing other rows of the same matrix."""
    size = len(vectors)
    count = min(width.needed(s, discarded, vectors.dtype), size)
    return widened(vectors[:, : max(0, count - _FRESH_COLUMNS)], size, count, vectors.dtype, rng)
