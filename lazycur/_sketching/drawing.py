"""The ways of drawing rows or columns that the sampling methods share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lazycur._goal import Cost
from lazycur._linalg.dense import rounding_level, row_energies
from lazycur._linalg.qr import orthonormal
from lazycur._linalg.sampling import distinct, normalised, spread, systematic
from lazycur._linalg.tall import SideBySide, Tall, per_row
from lazycur._oracle.grid import Partition
from lazycur._oracle.indices import as_array
from lazycur._oracle.reader import Reader
from lazycur._results.report import no_indices
from lazycur._sketching.passes import coordinates_in
from lazycur._types import Array

# A matrix of rank k can be k clusters of lines that share nothing. One strip from each of 2 k equal
# stretches meets every cluster that has its share of the lines.
_STRIPS_PER_RANK = 2


class Drawn(NamedTuple):
    """Distinct indices, ascending, and the scales that make sums of squares over them unbiased."""

    indices: Array
    scales: Array


def exactly(scores: Array, count: int, rng: np.random.Generator) -> Drawn:
    """Exactly(c): ``count`` draws with replacement. Repeats merge into one larger scale."""
    p = normalised(scores)
    return _merged(rng.choice(len(p), count, p=p), p)


def stratified(scores: Array, count: int, rng: np.random.Generator) -> Drawn:
    """As `exactly`, with one draw from each of ``count`` stretches of equal total score."""
    p = normalised(scores)
    return _merged(systematic(p, count, rng), p)


def _merged(draws: Array, p: Array) -> Drawn:
    indices, repeats = np.unique(draws, return_counts=True)
    return Drawn(indices, np.sqrt(repeats / (len(draws) * p[indices])))


def expected(scores: Array, count: int, rng: np.random.Generator) -> Drawn:
    """Expected(c): each index on its own, with probability ``min(1, count * p)``."""
    chances = np.minimum(1, count * normalised(scores))
    indices = np.flatnonzero(rng.random(len(chances)) < chances)
    return Drawn(indices, 1 / np.sqrt(chances[indices]))


def until_distinct(scores: Array, count: int, rng: np.random.Generator) -> Drawn:
    """Draw with replacement until ``count`` are distinct, by a race of exponential clocks."""
    p = normalised(scores)
    with np.errstate(divide="ignore", over="ignore"):
        arrivals = rng.exponential(size=len(p)) / p
    end = np.partition(arrivals, count)[count] if count < len(p) else np.inf
    indices = np.flatnonzero(arrivals < end)
    return Drawn(indices, 1 / np.sqrt(-np.expm1(-end * p[indices])))


def spread_uniform(
    partition: Partition, count: int, strips: int, rng: np.random.Generator
) -> Array:
    """Draw lines uniformly from so many evenly spread strips, or as many more as hold them."""
    if partition.largest == 1:
        return np.sort(rng.choice(partition.size, count, replace=False))
    groups = _evenly(partition.count, min(strips, count), rng)
    if (short := count - partition.sizes(groups).sum()) > 0:
        others = rng.permutation(np.setdiff1d(np.arange(partition.count), groups))
        needed = np.searchsorted(np.cumsum(partition.sizes(others)), short) + 1
        groups = np.concatenate([groups, others[:needed]])
    lines = as_array(partition.members(groups))
    return np.sort(lines[_evenly(len(lines), count, rng)])


def _evenly(size: int, count: int, rng: np.random.Generator) -> Array:
    """Draw from equal stretches of a circle, which is turned so that all have the same chance."""
    return np.asarray((spread(size, count, rng) + rng.integers(size)) % size)


def spread_lines_paid(partition: Partition, count: int, strips: int) -> int:
    """Return the most lines that `spread_uniform` pays for."""
    packed = min(partition.size, count + partition.largest - 1)
    return max(packed, partition.worst_cost(min(strips, count)))


def spread_cost(entries: Callable[[int], float], rank: int) -> Cost:
    """Return the cost of a step that reads ``entries(strips)``; a budget may narrow its spread."""
    return Cost(entries(1), entries(_STRIPS_PER_RANK * rank))


def affordable_strips(entries: Callable[[int], float], rank: int, reader: Reader) -> int:
    """Return how many strips such a step should spread over."""
    wanted = range(_STRIPS_PER_RANK * rank, 1, -1)
    return next((strips for strips in wanted if entries(strips) <= reader.remaining), 1)


class Columns(NamedTuple):
    """Some columns, with their values."""

    indices: Array
    values: Tall

    @classmethod
    def read(cls, reader: Reader, indices: Array) -> "Columns":
        """Read them."""
        return cls(indices, reader.columns(indices))

    @classmethod
    def none(cls, reader: Reader) -> "Columns":
        """Return no columns."""
        return cls.read(reader, no_indices())


def residual_energies(reader: Reader, held: Columns) -> Array:
    """Return each column's squared distance from the span of those ``held``, in one pass."""
    coordinates, energies = coordinates_in(reader, orthonormal(held.values, reader.allocate)[0])
    residuals: Array = energies - per_row(row_energies, coordinates)
    # The subtraction hides what is below rounding level; such columns stay barely eligible.
    residuals = np.maximum(residuals, rounding_level(reader.dtype) * energies)
    residuals[held.indices] = 0
    return residuals


def add_adaptively(reader: Reader, held: Columns, count: int, rng: np.random.Generator) -> Columns:
    """Add columns drawn without replacement in proportion to their squared residual norms."""
    if count <= 0:
        return held
    more = Columns.read(reader, distinct(residual_energies(reader, held), count, rng))
    return Columns(
        np.concatenate([held.indices, more.indices]), SideBySide([held.values, more.values])
    )
