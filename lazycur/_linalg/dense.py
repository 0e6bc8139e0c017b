"""Small dense matrices."""

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from lazycur._types import Array, Block, DType

#: A difference of two energies is trusted down to so many roundings of the larger: four digits.
TRUSTED_ROUNDINGS = 1e4
# In units of `rounding_level`:
FIT_ROUNDING = 8  #: the error of an exact fit, summed over its sample, its algebra and its test
MODEL_ROUNDING = 10  #: how far other rows may lie from an exact model of them
BELOW_ROUNDING = 1 / 4  #: where interpolation stops, since it gains from every digit
_SUMMED_AT_ONCE = 1 << 13  # BLAS sums in the working precision, which a longer sum would outgrow
# Kernels are often computed with half their digits, by expanding a squared distance. Only a
# contradiction well beyond that is evidence: this many times the root of the precision.
_KERNEL_SLACK = 30


def adjoint(a: Array) -> Array:
    """Return the conjugate transpose, a view where ``a`` is real."""
    return a.conj().swapaxes(-1, -2)


def double(dtype: DTypeLike) -> DType:
    """Return the double-precision type of the same kind."""
    return np.result_type(dtype, np.float64)


def kernel_slack(dtype: DTypeLike) -> float:
    """Return the relative amount by which a kernel's entries may contradict what was declared."""
    checked: DType = np.dtype(dtype)
    return _KERNEL_SLACK * float(np.sqrt(np.finfo(checked).eps))


def rounding_level(dtype: DTypeLike) -> float:
    """Return the relative size below which a component is taken for rounding error."""
    checked: DType = np.dtype(dtype)
    return 16 * float(np.finfo(checked).eps)


def is_trusted(part: float, total: float, dtype: DTypeLike) -> bool:
    """Tell whether an energy that was found by subtraction from ``total`` is clear of rounding."""
    checked: DType = np.dtype(dtype)
    return bool(part >= TRUSTED_ROUNDINGS * np.finfo(checked).eps * total)


def squared(a: Array) -> Array:
    """Return the squared magnitude of each entry."""
    magnitudes: Array = a.real**2 + a.imag**2 if np.iscomplexobj(a) else a * a
    return magnitudes


def energy(a: Array) -> float:
    """Return the squared Frobenius norm."""
    flat = a.ravel(order="K")
    whole = a.size - a.size % _SUMMED_AT_ONCE
    total = float(np.vdot(flat[whole:], flat[whole:]).real)
    if whole:
        runs = flat[:whole].reshape(-1, _SUMMED_AT_ONCE)
        with np.errstate(all="ignore"):
            total += float(np.vecdot(runs, runs).real.sum(dtype=float))
    return total


def block_energy(block: Block) -> float:
    """Return the squared Frobenius norm of a dense or sparse block."""
    return energy(block if isinstance(block, np.ndarray) else block.data)


def row_energies(a: Array) -> Array:
    """Return the squared norm of each row."""
    energies: Array = (
        np.vecdot(a, a).real
        if a.strides[-1] == a.itemsize and a.shape[-1] > 32
        else np.einsum("...j,...j->...", a, a.conj()).real
    )
    return energies


def norm(a: Array) -> float:
    """Return the Frobenius norm, without overflow or underflow at any scale."""
    return float(scipy.linalg.norm(a.ravel(order="K"), check_finite=False)) if a.size else 0.0


def svd(a: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD, by the slower LAPACK driver where the fast one does not converge."""
    try:
        u, s, vh = np.linalg.svd(a, full_matrices=False)
    except np.linalg.LinAlgError:
        u, s, vh = scipy.linalg.svd(a, full_matrices=False, lapack_driver="gesvd")
    return u, s, vh


def numerical_rank(s: Array, dtype: DTypeLike, margin: float = 1) -> int:
    """Count the singular values above ``margin`` times the rounding level of ``dtype``."""
    return int(np.count_nonzero(s > margin * rounding_level(dtype) * norm(s)))


def truncated_svd(
    a: Array, rank: int | None = None, dtype: DTypeLike | None = None
) -> tuple[Array, Array, Array]:
    """Return the SVD cut at ``rank`` and at the rounding level of ``dtype`` (default: a's)."""
    u, s, vh = svd(a)
    kept = numerical_rank(s, a.dtype if dtype is None else dtype)
    kept = kept if rank is None else min(kept, rank)
    return u[:, :kept], s[:kept], vh[:kept]


def tail_energies(s: Array) -> Array:
    """Return the squared error of truncating at each rank from 0 to ``len(s)``."""
    return np.append(np.cumsum(s[::-1].astype(np.float64) ** 2)[::-1], 0.0)


def rank_for(s: Array, allowed_energy: float) -> int:
    """Return the least rank whose truncation discards at most ``allowed_energy``."""
    return int(np.argmax(tail_energies(s) <= max(allowed_energy, 0.0)))


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw real standard normal entries as ``dtype``; they sketch complex matrices as well."""
    return rng.standard_normal(shape).astype(dtype, copy=False)
