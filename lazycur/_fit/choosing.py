"""Which strips to read next."""

import numpy as np

from lazycur._fit.holdout import group_energies
from lazycur._fit.lines import Lines
from lazycur._linalg.dense import adjoint, double, rounding_level
from lazycur._linalg.qr import right_singular
from lazycur._linalg.sampling import distinct, largest, normalised, spread
from lazycur._linalg.tall import Product
from lazycur._types import Array

_UNIFORM_SHARE = 0.25
_MOST_COMPARED = 64  # strips whose gain is worked out in full


def first_strips(lines: Lines, count: int, rng: np.random.Generator) -> Array:
    """Spread the first strips along the axis, avoiding a ragged last one."""
    partition = lines.partition
    ragged = (
        partition.count > count
        and 2 * partition.sizes(np.array([partition.count - 1]))[0] < partition.largest
    )
    lines.exposure += count / partition.count
    return spread(partition.count - ragged, count, rng)


def next_strips(
    lines: Lines, crossing: Lines, count: int, rank: int, rng: np.random.Generator
) -> Array:
    """Choose unread strips from what the ``crossing`` strips show of them."""
    unread = np.ones(lines.partition.count, bool)
    unread[lines.groups] = False
    count = min(count, int(unread.sum()))
    if lines.partition.largest < rank / 2:
        return _by_leverage(lines, crossing, unread, count, rank, rng)
    lines.exposure += count / lines.partition.count
    return _by_information(lines, crossing, unread, count, rank, rng)


def _by_leverage(
    lines: Lines, crossing: Lines, unread: Array, count: int, rank: int, rng: np.random.Generator
) -> Array:
    """Draw thin strips by their ridge leverage, mixed with a uniform chance."""
    sketch, weights = crossing.weighted()
    s, vectors = right_singular(Product(sketch, np.diag(weights)), rank)
    floor = max(
        np.sum(s[min(rank, len(s) // 2) :] ** 2) / (2 * rank),
        (rounding_level(sketch.dtype) * s[0]) ** 2,
    )
    scores = np.zeros(len(unread))
    if floor:
        whitened = Product(sketch, weights[:, None] * vectors / np.sqrt(s**2 + floor))
        scores = group_energies(whitened, lines.partition)
    chances = (1 - _UNIFORM_SHARE) * normalised(scores * unread) + _UNIFORM_SHARE * normalised(
        unread
    )
    chances[lines.partition.group_of(crossing.dead_rows)] *= (
        0.01 if lines.partition.largest == 1 else 1
    )
    lines.exposure += count * (
        (1 - _UNIFORM_SHARE) * normalised(scores) + _UNIFORM_SHARE / len(unread)
    )
    return distinct(chances * unread, count, rng)


def _by_information(
    lines: Lines, crossing: Lines, unread: Array, count: int, rank: int, rng: np.random.Generator
) -> Array:
    """Take, one at a time, the strip that most raises the log-determinant of the basis on those read."""
    s, vectors = right_singular(crossing.sketch, 4 * rank)
    significant = s > rounding_level(crossing.sketch.dtype) * s[0]
    significant[4 * rank + 40 :] = False
    if not significant.any():
        return distinct(unread.astype(float), count, rng)
    # Directions well below the rank-th matter less; but not nothing, or the error stays flat.
    s, vectors = s[significant], vectors[:, significant]
    floor = FLOOR(s, rank)
    basis = Product(crossing.sketch, vectors / floor)
    held = np.vstack([np.eye(len(s)), basis[lines.indices]]).astype(double(basis.dtype))
    chosen = []
    for _ in range(count):
        held = np.linalg.qr(held, mode="r")
        whitened = Product(crossing.sketch, (vectors / floor) @ np.linalg.inv(held))
        traces = np.where(unread, group_energies(whitened, lines.partition), -1)
        compared = largest(traces, min(_MOST_COMPARED, int(unread.sum())))
        gains = [_log_gain(whitened[lines.partition.members([group])]) for group in compared]
        best = compared[np.argmax(gains)]
        chosen.append(best)
        unread[best] = False
        held = np.vstack([held, basis[lines.partition.members([best])]])
    return np.array(chosen, np.int64)


def FLOOR(s, rank):
    return s[min(rank, len(s) - 1)]


def _log_gain(rows: Array) -> float:
    rows = rows.astype(double(rows.dtype))
    overlaps = adjoint(rows) @ rows if rows.shape[0] > rows.shape[1] else rows @ adjoint(rows)
    return float(np.log1p(np.maximum(np.linalg.eigvalsh(overlaps), 0)).sum())
