"""Drawing the entries, or the chunks, that a core is fitted to."""

import math

import numpy as np

from lazycur._estimation.holdout import group_energies
from lazycur._goal import Cost
from lazycur._linalg.sampling import normalised
from lazycur._linalg.tall import Tall
from lazycur._oracle.grid import Partition
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._skeleton.bases import Bases
from lazycur._types import Array
from lazycur.cores._normal_equations import (
    NormalEquations,
    WeightedBlock,
    of_blocks,
    of_cross,
    of_entries,
)

#: With s samples for each unknown, the squared error exceeds the least by about 1 / (s - 1).
SAMPLES_PER_UNKNOWN = 10
#: With only a few unknowns, the excess varies too much from one sample to the next without these.
SPARE_SAMPLES = 200
# A chunk's entries are alike, so it is chunks that must be many: a few if the user has counted the
# samples, and otherwise enough for their mean to vary by a fifth of their spread.
_LEAST_CHUNKS, _USUAL_CHUNKS = 4, 24
_HITS_PER_PAIR = 4  # a pair of directions is then missed with a chance of 2%
_MOST_OF_THE_CHUNKS = 1 / 4  # beyond this, the projection core's one pass is the better buy
_PROBED_GROUPS = 8  # the estimate sets only the size of the sample, so a rough one will do


def _entry_count(d1: int, d2: int, samples: int | None) -> int:
    return samples or SAMPLES_PER_UNKNOWN * d1 * d2 + SPARE_SAMPLES


def _chunk_count(reader: Reader, d1: int, d2: int, samples: int | None) -> int:
    rows, columns = reader.grid
    holding = math.ceil(_entry_count(d1, d2, samples) / reader.grid.chunk_size)
    if samples is not None:
        return max(_LEAST_CHUNKS, holding)
    covering = math.ceil(d1 / rows.largest) * math.ceil(d2 / columns.largest)
    return max(_USUAL_CHUNKS, SAMPLES_PER_UNKNOWN * covering, holding)


def observation_cost(reader: Reader, d1: int, d2: int, samples: int | None) -> Cost:
    """Return the cost of the sample for a d1 x d2 core, where its bases are evenly spread."""
    if reader.grid.by_entry:
        cost = _entry_count(d1, d2, samples) * reader.entry_cost
    else:
        cost = _chunk_count(reader, d1, d2, samples) * reader.grid.chunk_size
    return Cost.fixed(min(cost, reader.grid.size))


def draw_observations(
    reader: Reader,
    bases: Bases,
    samples: int | None,
    by_leverage: bool,
    rng: np.random.Generator,
    known: Skeleton | None = None,
) -> NormalEquations:
    """Sample entries, or whole chunks, by the product of the leverage scores or uniformly.

    On a grid by entry, the ``known`` rows and columns count exactly, and the draws avoid them.
    """
    grid, d1, d2 = reader.grid, bases.left.shape[1], bases.right.shape[1]
    if observation_cost(reader, d1, d2, samples).least >= grid.size:
        tiles = reader.tiles(sparse=True)
        return of_blocks(reader, bases, (WeightedBlock(t.rows, t.columns, 1) for t in tiles))
    p, q = (
        normalised(group_energies(basis, side) if by_leverage else side.sizes())
        for basis, side in ((bases.left, grid.rows), (bases.right, grid.columns))
    )
    if not grid.by_entry:
        return _sample_chunks(reader, bases, _chunk_count(reader, d1, d2, samples), p, q, rng)
    if known is not None:
        p[known.row_indices] = q[known.column_indices] = 0
        if not (p.any() and q.any()):
            return of_cross(bases, known)
    draw = _with_replacement if by_leverage else _without_replacement
    i, j, weights = draw(normalised(p), normalised(q), _entry_count(d1, d2, samples), rng)
    sampled = of_entries(bases, i, j, reader.with_gaps().entries(i, j), weights)
    return sampled if known is None else sampled.plus(of_cross(bases, known))


def _with_replacement(
    p: Array, q: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw pairs (i, j) with the chance ``p[i] * q[j]``; return the distinct ones, weighted."""
    drawn = rng.choice(len(p), count, p=p) * len(q) + rng.choice(len(q), count, p=q)
    pairs, repeats = np.unique(drawn, return_counts=True)
    i, j = np.divmod(pairs, len(q))
    return i, j, repeats / (count * p[i] * q[j])


def _without_replacement(
    p: Array, q: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw distinct pairs (i, j) uniformly among those that have a chance, with their weights."""
    rows, columns = np.flatnonzero(p), np.flatnonzero(q)
    size = len(rows) * len(columns)
    drawn = np.sort(rng.choice(size, min(count, size), replace=False))
    down, across = np.divmod(drawn, len(columns))
    return rows[down], columns[across], np.full(len(drawn), size / len(drawn))


def _sample_chunks(
    reader: Reader, bases: Bases, least: int, p: Array, q: Array, rng: np.random.Generator
) -> NormalEquations:
    """Draw ``least`` chunks; more where each sees few directions, so that every pair is hit."""
    rows, columns = reader.grid
    pairs = _clusters(bases.left, rows, p, rng) * _clusters(bases.right, columns, q, rng)
    wanted = min(
        _HITS_PER_PAIR * pairs,
        _MOST_OF_THE_CHUNKS * rows.count * columns.count,
        reader.remaining / reader.grid.chunk_size,
    )
    drawn = zip(*_with_replacement(p, q, max(least, int(wanted)), rng), strict=True)
    blocks = (WeightedBlock(rows.members([g]), columns.members([h]), w) for g, h, w in drawn)
    return of_blocks(reader, bases, blocks)


def _clusters(basis: Tall, partition: Partition, chances: Array, rng: np.random.Generator) -> float:
    """Estimate the sum of the groups' squared spectral norms: 1 if each sees the whole basis."""
    drawn = rng.choice(partition.count, _PROBED_GROUPS, p=chances)
    norms = np.array([np.linalg.norm(basis[partition.members([group])], 2) for group in drawn])
    return float(np.mean(norms**2 / chances[drawn]))
