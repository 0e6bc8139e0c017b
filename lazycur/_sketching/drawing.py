"""The ways of drawing rows or columns that the sampling methods share."""

from typing import NamedTuple

import numpy as np

from lazycur._linalg.dense import rounding_level, row_energies
from lazycur._linalg.qr import orthonormal
from lazycur._linalg.sampling import distinct, normalised
from lazycur._linalg.tall import SideBySide, Tall, per_row
from lazycur._oracle.grid import Partition
from lazycur._oracle.indices import as_array
from lazycur._oracle.reader import Reader
from lazycur._results.report import no_indices
from lazycur._sketching.passes import coordinates_in
from lazycur._types import Array


class Drawn(NamedTuple):
    """Distinct indices, ascending, and the scales that make sums of squares over them unbiased."""

    indices: Array
    scales: Array


def exactly(scores: Array, count: int, rng: np.random.Generator) -> Drawn:
    """Exactly(c): ``count`` draws with replacement. Repeats merge into one larger scale."""
    p = normalised(scores)
    indices, repeats = np.unique(rng.choice(len(p), count, p=p), return_counts=True)
    return Drawn(indices, np.sqrt(repeats / (count * p[indices])))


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


def aligned_uniform(partition: Partition, count: int, rng: np.random.Generator) -> Array:
    """Draw lines uniformly from as few random groups as hold them."""
    if partition.largest == 1:
        return np.sort(rng.choice(partition.size, count, replace=False))
    order = distinct(partition.sizes().astype(float), min(count, partition.count), rng)
    needed = int(np.searchsorted(np.cumsum(partition.sizes(order)), count)) + 1
    return np.sort(rng.choice(as_array(partition.members(order[:needed])), count, replace=False))


def aligned_cost(partition: Partition, count: int) -> int:
    """Return the most lines that `aligned_uniform` pays for."""
    return min(partition.size, count + partition.largest - 1)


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
