"""Random draws of indices."""

import numpy as np

from lazycur._types import Array


def normalised(scores: Array) -> Array:
    """Return probabilities in proportion to ``scores``; uniform if all are zero."""
    total = scores.sum(dtype=np.float64)
    return scores / total if total > 0 else np.full(len(scores), 1 / len(scores))


def systematic(probabilities: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw with replacement, spread evenly along the axis, and return in random order.

    Each draw on its own follows ``probabilities``; together they leave no long stretch out.
    """
    cumulative = np.cumsum(probabilities)
    points = (np.arange(count) + rng.random(count)) * (cumulative[-1] / count)
    drawn = np.searchsorted(cumulative, points, side="right")
    return rng.permutation(np.minimum(drawn, np.searchsorted(cumulative, cumulative[-1])))


def distinct(scores: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw without replacement in proportion to ``scores``; those of score 0 are never drawn."""
    eligible = np.flatnonzero(scores > 0)
    with np.errstate(over="ignore"):
        keys = rng.exponential(size=len(eligible)) / scores[eligible]
    return eligible[largest(-keys, count)]


def largest(values: Array, count: int) -> Array:
    """Return the positions of the ``count`` largest values, the largest first."""
    if count <= 0:
        return np.empty(0, np.intp)
    if count >= len(values):
        return np.argsort(-values, kind="stable")
    top = np.sort(np.argpartition(values, -count)[-count:])
    return top[np.argsort(-values[top], kind="stable")]


def spread(size: int, count: int, rng: np.random.Generator) -> Array:
    """Draw one index from each of ``count`` equal stretches of ``range(size)``, ascending."""
    count = min(count, size)
    edges = np.linspace(0, size, count + 1).astype(np.int64)
    return rng.integers(edges[:-1], edges[1:])
