"""The columns' moments, and shifting and scaling columns. Sparse blocks stay sparse."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from lazycur._linalg.buffers import temporary
from lazycur._linalg.dense import block_energy, double, squared
from lazycur._linalg.threads import parallel_map
from lazycur._types import Array, Block, DType

#: A column is constant if it deviates by no more than so many units of rounding of its mean. The
#: units are those of the sums, in double precision: the entries' own are steps that data can take.
_CONSTANT_ULPS = 4
_SUMMED_AT_ONCE = 4096  # columns of a wide block, so that their copies stay in cache


def varies(means: Array, deviations: Array, dtype: DType) -> Array:
    """Tell which columns of a matrix of ``dtype`` are not constant."""
    return np.asarray(deviations > _CONSTANT_ULPS * np.finfo(double(dtype)).eps * np.abs(means))


def _compressed(block: Block) -> Block:
    return block if block.format in ("csr", "csc") else block.tocsr()


def _at_entries(values: Array, block: Block) -> Array:
    """Return, for each stored entry of a compressed block, the value of its column."""
    if block.format == "csr":
        return np.asarray(values.take(block.indices))
    return np.repeat(values, np.diff(block.indptr))


def _with_entries(block: Block, entries: Array) -> Block:
    return type(block)((entries, block.indices, block.indptr), shape=block.shape)


def _column_sums(block: Block, entries: Array) -> Array:
    return np.asarray(np.ones(block.shape[0]) @ _with_entries(block, entries))


def has_gaps(block: Block) -> bool:
    """Tell whether any entry is NaN."""
    with np.errstate(over="ignore"):
        return bool(np.isnan(block_energy(block)))


def observed_counts(block: Block) -> Array:
    """Count the entries of each column that are not NaN."""
    height, width = block.shape
    if not has_gaps(block):
        return np.full(width, height)
    if isinstance(block, np.ndarray):
        return np.asarray(height - np.count_nonzero(np.isnan(block), axis=0))
    block = _compressed(block)
    return np.asarray(height - _column_sums(block, np.isnan(block.data)).astype(np.int64))


def without_gaps(block: Block) -> Block:
    """Return the block with zeros for NaN."""
    if not has_gaps(block):
        return block
    if isinstance(block, np.ndarray):
        zeroed = temporary(block.shape, block.dtype, np.isfortran(block))
        zeroed[:] = block
        np.copyto(zeroed, 0, where=np.isnan(block))
        return zeroed
    block = _compressed(block)
    return _with_entries(block, np.where(np.isnan(block.data), 0, block.data))


class Moments(NamedTuple):
    """What each column's observed entries add up to, in double precision."""

    counts: Array
    means: Array
    scatters: Array  #: sums of squares about the means

    @classmethod
    def of(cls, block: Block) -> "Moments":
        """Return a block's moments. A large mean costs the scatter no digits."""
        counts = observed_counts(block)
        about = _dense_sums if isinstance(block, np.ndarray) else _sparse_sums
        origins, sums, squares = about(block, counts)
        steps = sums / np.maximum(counts, 1)
        return cls(counts, origins + steps, np.maximum(squares - counts * squared(steps), 0))

    @classmethod
    def empty(cls, width: int, dtype: DType) -> "Moments":
        """Return the moments of no rows."""
        return cls(np.zeros(width, np.int64), np.zeros(width, double(dtype)), np.zeros(width))

    def plus(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of rows together (Chan, Golub and LeVeque)."""
        counts, step = self.counts + other.counts, other.means - self.means
        share = other.counts / np.maximum(counts, 1)
        between = squared(step) * self.counts * share
        return Moments(counts, self.means + step * share, self.scatters + other.scatters + between)

    @property
    def deviations(self) -> Array:
        """The standard deviations, with no correction for the mean."""
        return np.asarray(np.sqrt(self.scatters / np.maximum(self.counts, 1)))

    def varying(self, dtype: DType) -> Array:
        """Tell which columns are not constant."""
        return varies(self.means, self.deviations, dtype)

    def energies_about(self, origins: Array) -> Array:
        """Return each column's sum of squares about a value."""
        return np.asarray(self.scatters + self.counts * squared(self.means - origins))


def _dense_sums(block: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Sum about an entry of each column, so that a constant column has its exact mean."""
    if block.shape[1] > _SUMMED_AT_ONCE:
        parts = [slice(j, j + _SUMMED_AT_ONCE) for j in range(0, len(counts), _SUMMED_AT_ONCE)]
        sums = parallel_map(lambda part: _dense_sums(block[:, part], counts[part]), parts)
        origins, offsets, squares = map(np.concatenate, zip(*sums, strict=True))
        return origins, offsets, squares
    dtype, origins = double(block.dtype), block[0].copy()
    if len(late := np.flatnonzero(np.isnan(origins) & (counts > 0))):
        origins[late] = block[np.isnan(block[:, late]).argmin(axis=0), late]
    origins[counts == 0] = 0
    offsets = block - origins
    if counts.min() < len(block):
        np.copyto(offsets, 0, where=np.isnan(offsets))
    squares = np.einsum("ij,ij->j", offsets, offsets.conj(), dtype=dtype).real
    return origins, offsets.sum(axis=0, dtype=dtype), squares


def _sparse_sums(block: Block, counts: Array) -> tuple[Array, Array, Array]:
    """Sum about a first estimate of each mean."""
    block = _compressed(block)
    gaps = np.isnan(block.data)
    offsets = block.data.astype(double(block.dtype))
    offsets[gaps] = 0
    origins = _column_sums(block, offsets) / np.maximum(counts, 1)
    offsets -= _at_entries(origins, block)
    offsets[gaps] = 0
    zeros = counts - _column_sums(block, ~gaps)
    sums = _column_sums(block, offsets) - zeros * origins
    return origins, sums, _column_sums(block, squared(offsets)) + zeros * squared(origins)


class Affine(NamedTuple):
    """The map of rows to ``(rows - origins) * factors``.

    A sparse block fills up only in the columns whose origin is not zero.
    """

    origins: Array
    factors: Array

    @classmethod
    def towards(cls, means: Array, factors: Array, shifted: Array | bool, dtype: DType) -> "Affine":
        """Return the map in ``dtype`` that takes the means off the ``shifted`` columns."""
        return cls(np.where(shifted, means, 0).astype(dtype), factors.astype(dtype))

    def offsets(self, means: Array) -> Array:
        """Return what is left of the means after the map."""
        return np.asarray((means - self.origins) * self.factors)

    def __call__(self, block: Block, overwrite: bool = False) -> Block:
        """Map a block. It is returned as it is where the map changes nothing."""
        shifts, scales = self.origins.any(), (self.factors != 1).any()
        if isinstance(block, np.ndarray):
            if not (shifts or scales):
                return block
            dtype = np.result_type(block, self.factors)
            out = block if overwrite else temporary(block.shape, dtype, np.isfortran(block))
            shifted = np.subtract(block, self.origins, out=out) if shifts else block
            return np.multiply(shifted, self.factors, out=out) if scales else shifted
        if shifts:
            ones = scipy.sparse.csr_array(np.ones((block.shape[0], 1), block.dtype))
            block = block - ones @ scipy.sparse.csr_array(self.origins[None])
        block = _compressed(block)
        if scales:
            return _with_entries(block, block.data * _at_entries(self.factors, block))
        return block
