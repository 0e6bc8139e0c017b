"""Choosing columns by how well they span a target."""

from functools import partial

import numpy as np
import scipy.linalg

from lazycur._linalg.dense import (
    BELOW_ROUNDING,
    adjoint,
    double,
    energy,
    rounding_level,
    row_energies,
    squared,
    truncated_svd,
)
from lazycur._linalg.qr import invert_triangular
from lazycur._linalg.threads import parallel_map
from lazycur._types import Array

_SWAPS_PER_PICK = 3
_WORTH_A_SWAP = 1e-3  # of the squared error
_WORTH_A_THREAD = 1 << 16  # coordinates; with fewer, the interpreter does most of the work
_TIE = 1e-6  # gains this close differ by rounding, or by nothing that matters
#: Entries that greedy picks may go through in all, which takes about a tenth of a second. Each pick
#: goes through every candidate, whereas LAPACK's pivoted QR works in blocks.
_GREEDY_WORK = 1 << 25
_REFRESH = 1e-4  # after such a fall in energy, downdates have lost too many digits


def forward_selection(
    candidates: Array, target: Array, count: int, outside: Array | None = None
) -> Array:
    """Pick, one at a time, the candidate that most reduces the target's distance from the span.

    A long selection from many candidates is finished by pivoted QR, which is far faster.

    Parameters
    ----------
    candidates : (d, p) array
    target : (d, t) array
    count
        Fewer come back once the other candidates depend on those picked, to rounding level.
    outside : (p,) array, optional
        Each candidate's energy outside the d coordinates, taken as noise of its own.

    Returns
    -------
    array
        Positions among the candidates, in the order picked: each prefix is a selection too.
    """
    level = BELOW_ROUNDING * rounding_level(candidates.dtype)
    dtype = double(np.result_type(candidates, target))
    count = min(count, candidates.shape[1])
    depth = len(candidates)
    steps = min(count, _GREEDY_WORK // max(candidates.size + target.size, 1))
    # Rows are candidates. With `outside`, each pick adds a coordinate: its own noise.
    residuals = np.zeros((candidates.shape[1], depth + (0 if outside is None else steps)), dtype)
    residuals[:, :depth] = candidates.T
    wanted = np.zeros((residuals.shape[1], target.shape[1]), dtype)
    wanted[:depth] = target
    noise = np.zeros(len(residuals)) if outside is None else np.maximum(outside, 0.0)
    # Noise that is only rounding would make a copy look like something new.
    noise = noise * (noise > rounding_level(candidates.dtype) ** 2 * row_energies(residuals))
    norms = row_energies(residuals) + noise
    floor = level**2 * np.maximum(norms, level**2 * norms.max(initial=0))
    directions = np.zeros((steps, residuals.shape[1]), dtype)
    picked: list[int] = []
    # Rewriting the residuals and the target at each pick would take most of the time. So only their
    # energies are downdated, and the picks since `settled` are subtracted together when need be.
    along = np.zeros((steps, len(residuals)), dtype)
    taken = np.zeros((steps, target.shape[1]), dtype)
    overlaps, settled = residuals.conj() @ wanted, 0
    exact_norms, left = norms.copy(), energy(wanted)
    refreshed_at, (ger,) = left, scipy.linalg.get_blas_funcs(("ger",), (overlaps,))
    for step in range(steps):
        eligible = norms > floor
        eligible[picked] = False
        if not eligible.any():
            break
        gains = np.where(eligible, row_energies(overlaps) / np.where(eligible, norms, 1), -1)
        # Among near ties the largest residual is the best conditioned.
        best = int(np.argmax(np.where(gains >= (1 - _TIE) * gains.max(), norms, -1)))
        picked.append(best)
        direction = residuals[best] - along[settled:step, best] @ directions[settled:step]
        if outside is not None:
            direction[depth + step] = np.sqrt(noise[best])
        direction -= (directions[:step].conj() @ direction) @ directions[:step]
        direction /= np.linalg.norm(direction)
        directions[step], recent = direction, slice(settled, step + 1)
        along[step], taken[step] = residuals @ direction.conj(), direction.conj() @ wanted
        norms, left = norms - squared(along[step]), left - energy(taken[step])
        eligible[best] = False
        worn, is_last = eligible & (norms < _REFRESH * exact_norms), step == steps - 1
        if left < _REFRESH * refreshed_at or worn.any() or is_last:
            residuals -= along[recent].T @ directions[recent]
            wanted -= directions[recent].T @ taken[recent]
            norms = exact_norms = row_energies(residuals) + noise
            settled, left = step + 1, energy(wanted)
        if left < _REFRESH * refreshed_at:
            overlaps, refreshed_at = residuals.conj() @ wanted, left
        elif overlaps.size:
            overlaps = ger(-1, taken[step], along[step], a=overlaps.T, overwrite_a=True).T
    if len(picked) == steps < count:
        rest = np.setdiff1d(np.flatnonzero(norms > floor), picked)
        picked += rest[_independent(residuals[rest].T, floor[rest])][: count - steps].tolist()
    return np.array(picked, np.intp)


def _independent(columns: Array, floors: Array) -> Array:
    """Return the pivots of a QR, without those that add less energy than their floor."""
    if not columns.size:
        return np.empty(0, np.intp)
    r, order = scipy.linalg.qr(columns, mode="r", pivoting=True, check_finite=False)
    order = order[: min(columns.shape)]
    return np.asarray(order[squared(r.diagonal()) > floors[order]])


def exchange(
    candidates: Array, target: Array, picked: Array, outside: Array, base_error: float = 0.0
) -> tuple[Array, float]:
    """Improve a selection by the best single swaps, while they matter; return it and its error.

    Forward selection is short-sighted: on a low-rank matrix with noise its error can be twice that
    of the selection that this ends with. The arguments are those of `forward_selection`, and
    ``base_error`` is the squared error that no selection can remove.
    """
    count, depth = len(picked), len(candidates)
    if not 0 < count < candidates.shape[1]:
        return picked, 0.0
    dtype = double(np.result_type(candidates, target))
    pool, target = candidates.astype(dtype), target.astype(dtype)
    noise = np.maximum(outside, 0.0)
    floor = rounding_level(candidates.dtype) ** 2 * (row_energies(pool.T) + noise)
    base_error += rounding_level(candidates.dtype) ** 2 * energy(target)
    best, least = picked, np.inf
    for _ in range(_SWAPS_PER_PICK * count):
        q, r = np.linalg.qr(np.vstack([pool[:, picked], np.diag(np.sqrt(noise[picked]))]))
        inside, wanted = adjoint(q[:depth]) @ pool, adjoint(q[:depth]) @ target
        residuals, missed = -(q @ inside), -(q @ wanted)
        residuals[:depth] += pool
        missed[:depth] += target
        error = energy(missed)
        if error >= least:  # the last swap's promise was rounding error
            break
        best, least = picked, error
        # Row i of `duals` is the direction that is lost with pick i.
        duals = invert_triangular(r)
        duals /= np.sqrt(row_energies(duals))[:, None]
        along, lost = duals @ inside, duals @ wanted
        overlaps, losses = adjoint(missed) @ residuals, row_energies(lost)[:, None]
        lengths = row_energies(residuals.T) + noise + squared(along)
        regained = row_energies(overlaps.T) + squared(along) * losses
        regained += 2 * (along.conj() * (lost @ overlaps)).real
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = np.where(lengths > floor, regained / lengths - losses, -np.inf)
        gains[:, picked] = -np.inf
        out, into = np.unravel_index(np.argmax(gains), gains.shape)
        if gains[out, into] <= _WORTH_A_SWAP * (error + base_error):
            break
        picked = np.where(np.arange(count) == out, into, picked)
    return best, least


def exchange_on_both_sides(
    candidates: Array, middle: Array, picked: Array, outside: Array, base_error: float
) -> Array:
    """Improve columns that serve as the rows too, so that ``P @ middle @ P`` keeps more energy.

    ``P`` projects on their span, and ``middle`` is Hermitian. If that is indefinite, columns can
    span much of it and yet keep little of it on both sides. Arguments are as for `exchange`.
    """
    dtype, depth = double(np.result_type(candidates, middle)), len(candidates)
    pool, noise, picked = candidates.astype(dtype), np.maximum(outside, 0.0), picked.copy()
    rounding, total = rounding_level(candidates.dtype), energy(middle)
    floor = rounding**2 * (row_energies(pool.T) + noise)
    unchanged = 0
    for turn in range(_SWAPS_PER_PICK * len(picked)):
        others = np.delete(picked, place := turn % len(picked))
        q = np.linalg.qr(np.vstack([pool[:, others], np.diag(np.sqrt(noise[others]))]))[0]
        residuals = -(q @ (adjoint(q[:depth]) @ pool))
        residuals[:depth] += pool
        lengths, q, residuals = row_energies(residuals.T) + noise, q[:depth], residuals[:depth]
        images = middle @ residuals
        with np.errstate(divide="ignore", invalid="ignore"):
            across = 2 * row_energies((adjoint(q) @ images).T) / lengths
            gains = across + squared(np.sum(residuals.conj() * images, axis=0) / lengths)
        gains = np.where(lengths > floor, gains, 0)
        gains[others] = 0
        own = gains[picked[place]]
        error = max(total - energy(adjoint(q) @ middle @ q) - own, 0) + base_error
        if gains.max() - own > _WORTH_A_SWAP * error + rounding * total:
            picked[place], unchanged = np.argmax(gains), 0
        elif (unchanged := unchanged + 1) == len(picked):
            break
    return picked


def selection_error(chosen: Array, target: Array, outside: Array) -> float:
    """Return the target's squared distance from the span of columns with noise ``outside``."""
    q = np.linalg.qr(np.vstack([chosen, np.diag(np.sqrt(outside))]))[0]
    missed = q @ (adjoint(q[: len(target)]) @ target)
    missed[: len(target)] -= target
    return energy(missed)


def pivoted_qr(a: Array, count: int) -> Array:
    """Return the first ``count`` columns that QR with column pivoting takes."""
    return np.asarray(
        scipy.linalg.qr(a, mode="r", pivoting=True, check_finite=False)[1][:count], np.intp
    )


def best_columns(
    candidates: Array, target: Array, count: int, outside: Array, base_error: float = 0.0
) -> Array:
    """Return the better of two selections that `exchange` has improved, the most useful pick first.

    Forward selection is the better start where the target is far from low rank, and large volume in
    its leading directions where it is close.
    """
    starts = [forward_selection(candidates, target, count, outside)]
    u, s, _ = truncated_svd(target, len(starts[0]), candidates.dtype)
    if 0 < len(s) == len(starts[0]):
        pivots = pivoted_qr(adjoint(u) @ candidates / s[:, None], len(s))
        if len(forward_selection(candidates[:, pivots], target, count, outside[pivots])) == len(s):
            starts.append(pivots)
    improve = partial(exchange, candidates, target, outside=outside, base_error=base_error)
    improved = (parallel_map if candidates.size > _WORTH_A_THREAD else map)(improve, starts)
    picked, _ = min(improved, key=lambda selection: selection[1])
    return picked[forward_selection(candidates[:, picked], target, count, outside[picked])]
