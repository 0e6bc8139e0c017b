"""Submatrices of locally maximal volume.

Swaps are made among the few rows with the largest coefficients, which fit in the processor's
cache. All the rows are scanned only to renew that active set, and to confirm the end.
"""

from functools import partial

import numpy as np
import scipy.linalg

from lazycur._errors import warn_caller
from lazycur._linalg.dense import adjoint, double, row_energies, squared
from lazycur._linalg.qr import invert_triangular, orthonormal
from lazycur._linalg.sampling import largest
from lazycur._linalg.tall import Allocate, Mapped, Tall, map_blocks, per_row
from lazycur._types import Array

_ACTIVE_ENTRIES = 1 << 17
_WORST_CONDITION = 1e8  # of a start; beyond it, the work is done in an orthonormal basis
# Every swap raises the volume, so only rounding can make them cycle. These limits end that.
_MOST_SCANS, _MOST_SWAPS_PER_ROW = 100, 20


def lu_pivots(block: Array) -> Array:
    """Return the rows that elimination with partial pivoting takes."""
    (getrf,) = scipy.linalg.get_lapack_funcs(("getrf",), (block,))
    order = np.arange(len(block))
    for step, other in enumerate(getrf(block)[1]):
        order[step], order[other] = order[other], order[step]
    return order[: min(block.shape)]


def _active_size(width: int) -> int:
    return max(_ACTIVE_ENTRIES // max(width, 1), 4 * width)


def _condition(square: Array) -> float:
    scales = np.abs(square).max(axis=0)
    return float(np.linalg.cond(square / scales)) if scales.all() else np.inf


def dominant_rows(
    tall: Tall, count: int, tol: float, start: Array | None = None, allocate: Allocate = np.empty
) -> Array:
    """Return ``count`` rows whose volume no single swap raises by more than the factor ``tol``.

    A matrix of lower rank than its width is taken in a basis of its range.
    """
    height, width = tall.shape
    if count >= height:
        return np.arange(height)
    if count >= width and start is None:
        some = np.unique(np.linspace(0, height - 1, _active_size(width)).astype(np.intp))
        pivots = some[lu_pivots(tall[some].astype(double(tall.dtype)))]
        if _condition(tall[pivots]) < _WORST_CONDITION:
            return _maximise(tall, pivots, count, tol)
    if count >= width:  # the volume ignores the columns' scales, so the rank must too
        scales = np.max(list(map_blocks(lambda rows: np.abs(tall[rows]).max(axis=0), tall)), axis=0)
        tall = Mapped(tall, lambda block: block / np.where(scales > 0, scales, 1))
    basis, _ = orthonormal(tall, allocate, count)
    if not basis.shape[1]:
        return np.arange(count) if start is None else start
    if start is None or np.linalg.cond(basis[start]) > _WORST_CONDITION:
        # A tournament: the pivots of each block span that block, so theirs span the whole.
        finalists = np.concatenate(
            list(map_blocks(lambda rows: rows.start + lu_pivots(basis[rows]), basis))
        )
        start = finalists[lu_pivots(basis[finalists])]
    return _maximise(basis, start, count, tol)


def _maximise(tall: Tall, chosen: Array, count: int, tol: float) -> Array:
    dtype = double(tall.dtype)
    for _ in range(_MOST_SCANS):
        gains = _best_gains(tall, chosen, tol, adding=len(chosen) < count)
        gains[chosen] = -1
        wanted = largest(gains, max(_active_size(tall.shape[1]), count))
        if len(chosen) == count and gains[wanted[0]] <= tol:
            break
        active = np.concatenate([chosen, wanted[gains[wanted] >= 0]])
        block = tall[active].astype(dtype)
        if count == tall.shape[1]:
            improved = active[_swap_square(block, count, tol)]
        else:
            improved = active[_swap_rectangular(block, _extend(block, len(chosen), count), tol)]
        if np.array_equal(improved, chosen):  # the scan saw only rounding error
            break
        chosen = improved
    else:
        warn_caller("maxvol did not converge, so coefficients may exceed its tolerance; raise that")
    return chosen


def _whitening(rows: Array) -> tuple[Array, Array]:
    """Return Q and the inverse of R, where ``rows = Q R``."""
    q, r = np.linalg.qr(rows)
    return q, invert_triangular(r)


def _swap_ratios(whitened: Array, q: Array) -> Array:
    """Return the squared volume ratio of putting each row in the place of each chosen one."""
    kept = (1 + row_energies(whitened))[:, None] * np.maximum(1 - row_energies(q), 0)
    return np.asarray(kept + squared(whitened @ adjoint(q)))


def _best_gains(tall: Tall, chosen: Array, tol: float, adding: bool) -> Array:
    """Return for each row the most that it can raise the volume by, added or swapped in."""
    q, inverse = _whitening(tall[chosen].astype(double(tall.dtype)))
    if adding:
        return per_row(lambda block: row_energies(block @ inverse), tall)
    if len(chosen) > tall.shape[1]:
        return np.sqrt(per_row(lambda block: _swap_ratios(block @ inverse, q).max(axis=1), tall))
    solve = (inverse @ adjoint(q)).T.copy()
    return per_row(partial(_largest_coefficients, solve, tol), tall)


def _largest_coefficients(solve: Array, tol: float, block: Array) -> Array:
    """Work in single precision, and again in double where rounding could decide about ``tol``."""
    single = np.complex64 if np.iscomplexobj(solve) else np.float32
    with np.errstate(all="ignore"):
        rows = block.astype(single, copy=False)
        # Transposed, since NumPy reduces along a long axis far faster than along many short ones.
        gains = np.abs(solve.astype(single) @ rows.T).max(axis=0).astype(float)
        bound = np.sqrt(row_energies(block).astype(float) * row_energies(solve).max())
        sure = np.abs(gains - tol) > 2 * (len(solve) + 2) * np.finfo(single).eps * bound
    if len(unsure := np.flatnonzero(~(sure & np.isfinite(gains)))):
        gains[unsure] = np.abs(solve @ block[unsure].T).max(axis=0)
    return np.asarray(gains)


def _swap_square(block: Array, count: int, tol: float) -> Array:
    """Start from the first rows; update the coefficients by a rank-one step for each swap."""
    chosen = np.arange(count)
    q, inverse = _whitening(block[:count])
    coefficients = (block @ (inverse @ adjoint(q))).T
    is_complex = np.iscomplexobj(block)
    (update,) = scipy.linalg.get_blas_funcs(("geru" if is_complex else "ger",), (block,))
    for _ in range(_MOST_SWAPS_PER_ROW * count):
        flat = coefficients.ravel(order="F")
        at = np.argmax(squared(flat)) if is_complex else scipy.linalg.blas.idamax(flat)
        into, out = divmod(int(at), count)
        pivot = coefficients[out, into]
        if abs(pivot) <= tol or into in chosen:
            break
        change = coefficients[:, into].copy()
        change[out] -= 1
        coefficients = update(
            -1 / pivot, change, coefficients[out].copy(), a=coefficients, overwrite_a=True
        )
        chosen[out] = into
    return chosen


def _extend(block: Array, held: int, count: int) -> Array:
    """Add to the first rows, one at a time, the one that raises the volume most."""
    chosen = list(range(held))
    whitened = block @ _whitening(block[:held])[1]
    while len(chosen) < count:
        lengths = row_energies(whitened)
        lengths[chosen] = -1
        chosen.append(best := int(np.argmax(lengths)))
        root = np.sqrt(1 + lengths[best])
        whitened -= np.outer(whitened @ whitened[best].conj(), whitened[best] / (root * (root + 1)))
    return np.array(chosen)


def _swap_rectangular(block: Array, chosen: Array, tol: float) -> Array:
    for _ in range(_MOST_SWAPS_PER_ROW * len(chosen)):
        q, inverse = _whitening(block[chosen])
        ratios = _swap_ratios(block @ inverse, q)
        ratios[chosen] = 0
        into, out = np.unravel_index(np.argmax(ratios), ratios.shape)
        if ratios[into, out] <= tol**2:
            break
        chosen[out] = into
    return chosen
