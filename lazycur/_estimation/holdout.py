"""Test entries: small random tiles, weighted so that sums over them estimate sums over the matrix.

Uniform tiles alone miss the places where fits usually go wrong, so some are aimed at them: where
the matrix is large, where the lines read so far show nothing or say least, on the diagonal, and
between a kernel's nearest points. Every entry is weighted by the inverse of its total chance, which
keeps the estimates unbiased.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lazycur._goal import Cost
from lazycur._linalg.dense import row_energies, squared
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.neighbours import Pairs
from lazycur._linalg.sampling import normalised, systematic
from lazycur._linalg.tall import Tall, map_blocks
from lazycur._oracle.grid import Grid, Partition
from lazycur._oracle.indices import as_array
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.report import no_indices
from lazycur._types import Array

LEAST_TILES = 8
_MOST_SIDE, _LEAST_SIDE = 64, 8  # of a tile; more of one chunk would add little, as it varies less
# A test on chunks costs about half a strip, between these counts and within this share.
_TILES_PER_GROUP, _USUAL_TILES, _MOST_TILES, _MOST_CHUNK_SHARE = 0.55, 22, 64, 1 / 20
# A test by entry costs two lines each way, between these counts and within this share.
_FEWEST_ENTRIES, _MOST_ENTRIES, _MOST_ENTRY_SHARE = 1 << 14, 1 << 17, 1 / 16
_TILES_BY_ENTRY = 96  # enough for each stratum to show its spread
_LEAST_PER_STRATUM = 3
#: The tiles' shares: uniform, by energy, by the lack of it, and by predictive variance. The uniform
#: ones bound every weight, and the last are where a fit is most often wrong.
_SHARES = (1.5, 0.75, 1, 1.5)
_DIAGONAL_SHARE = 1.25  # kernels and sorted clusters have their detail there
_NEAR_SHARE = 2.5  # the weight of the nearest pairs, where all of a fast-decaying kernel lies
_SURE_SHARE = 1 / 20  # of a test's lines: so many nearest pairs then get about two draws each
_NEAR_POWER = 1.5  # beyond those, the k-th nearest pair is drawn in proportion to 1 / k ** this
_FOR_THE_ERROR = 4  # draws outside the pivots' lines, for each that is aimed at the matrix's norm
_PEAK = 1000  # times the mean squared misfit; noise never gets there, and a smooth misfit seldom
_DIMMEST = 1e-9  # of the mean energy, so that groups of zeros get a finite chance
_MEMORY_PER_TEST_ENTRY = 512  # bytes; its copies then take about a tenth of the memory


@dataclass(frozen=True)
class Holdout:
    """Tiles of the matrix. Missing entries have the value 0, and count in no sum."""

    rows: Array  #: (tiles, height)
    columns: Array  #: (tiles, width)
    values: Array  #: (tiles, height, width)
    weights: Array  #: how many entries each one stands for
    gaps: Array
    strata: Array  #: tiles that were drawn alike share a number
    size: int  #: the entries that all of them stand for

    @cached_property
    def roots(self) -> Array:
        """The roots of the weights, with 0 where missing."""
        return np.asarray(np.sqrt(self.weights * ~self.gaps), self.values.real.dtype)

    def gather(self, model: LowRank) -> tuple[Array, Array]:
        """Return a model's factors at each tile, ready to be multiplied."""
        left, right = _at(model.left, self.rows), _at(model.right, self.columns)
        return left, right.swapaxes(1, 2)

    def predict(self, model: LowRank) -> Array:
        """Return a model's values on the tiles."""
        return np.asarray(np.matmul(*self.gather(model)))

    def sums(self, values: Array) -> Array:
        """Return each tile's part of the estimate of ``sum(abs(values)**2)`` over the matrix."""
        weighted = (self.roots * values).reshape(len(values), math.prod(values.shape[1:]))
        with np.errstate(over="ignore"):
            return row_energies(weighted).astype(np.float64)

    def effective_sample_size(self) -> float:
        """Return the effective number of entries behind the estimate of the matrix's norm."""
        shares = normalised(squared(self.roots * self.values).ravel().astype(float))
        return float(1 / (shares @ shares))

    def peaks(self, misfit: Array) -> tuple[Array, Array]:
        """Return the rows and the columns where a misfit is far above its mean, the worst first."""
        errors = squared(misfit) * (self.roots > 0)
        tile, down, across = np.nonzero(errors > _PEAK * self.sums(misfit).sum() / (self.size or 1))
        order = np.argsort(-errors[tile, down, across], kind="stable")
        rows, columns = self.rows[tile, down][order], self.columns[tile, across][order]
        return _first_of_each(rows), _first_of_each(columns)

    def outside(self, rows: Array, columns: Array, shape: tuple[int, int]) -> "Holdout":
        """Return the test of what lies outside some rows and columns, and any left out before."""
        unseen = ~np.isin(self.rows, rows)[:, :, None] & ~np.isin(self.columns, columns)[:, None, :]
        size = (shape[0] - len(rows)) * (shape[1] - len(columns))
        return replace(self, weights=self.weights * unseen, size=size)

    def joined(self, other: "Holdout") -> "Holdout":
        """Return the average of two tests, which needs tiles of one shape."""
        if other.values.shape[1:] != self.values.shape[1:] or not len(other.rows):
            return other
        own = len(self.rows) / (len(self.rows) + len(other.rows))
        return Holdout(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.weights * own, other.weights * (1 - own)]),
            np.concatenate([self.gaps, other.gaps]),
            np.concatenate([self.strata, other.strata + self.strata.max(initial=0) + 1]),
            other.size,
        )


def _first_of_each(lines: Array) -> Array:
    return np.asarray(lines[np.sort(np.unique(lines, return_index=True)[1])])


def _at(tall: Tall, positions: Array) -> Array:
    distinct, order = np.unique(positions, return_inverse=True)
    return np.asarray(tall[distinct][order.reshape(positions.shape)])


class SamplingWeights(NamedTuple):
    """What is known of one axis before testing."""

    energies: Array | None = None  #: of each group, in what has been read or fitted
    seen: Array = no_indices()  #: groups to leave out
    variances: Array | None = None  #: how far each group's prediction is an extrapolation
    pivots: Array = no_indices()  #: lines that are tested, although the fit interpolates them


def group_energies(tall: Tall, partition: Partition) -> Array:
    """Return the squared norm of each group's rows."""
    energies = np.zeros(partition.count)
    for rows, values in map_blocks(lambda rows: (rows, row_energies(tall[rows])), tall):
        if partition.largest == 1:
            energies[rows] = values
        else:
            energies += partition.totals(values, rows)
    return energies


def _size(grid: Grid, thoroughness: float) -> tuple[int, int]:
    """Return the number of tiles, and the groups along each tile's side."""
    rows, columns = grid.rows.count, grid.columns.count
    if not grid.by_entry:
        usual = np.clip(_TILES_PER_GROUP * max(rows, columns), _USUAL_TILES, _MOST_TILES)
        usual = min(usual, _MOST_CHUNK_SHARE * rows * columns)
        return max(LEAST_TILES, int(usual * thoroughness)), 1
    usual = np.clip(2 * (rows + columns), _FEWEST_ENTRIES, _MOST_ENTRIES)
    entries = thoroughness * min(usual, _MOST_ENTRY_SHARE * grid.size)
    side = int(np.clip(np.sqrt(entries / _TILES_BY_ENTRY), _LEAST_SIDE, _MOST_SIDE))
    return max(2 * LEAST_TILES, int(entries) // side**2), side


def holdout_cost(grid: Grid, thoroughness: float = 1) -> Cost:
    """Return the cost of one test."""
    count, side = _size(grid, thoroughness)
    if grid.by_entry:
        return Cost(2 * LEAST_TILES * _LEAST_SIDE**2, count * side**2)
    return Cost(*(min(tiles * grid.chunk_size, grid.size) for tiles in (LEAST_TILES, count)))


class _Stratum(NamedTuple):
    row_chances: Array
    column_chances: Array | None  #: None: the columns across from the rows, on the diagonal
    share: float
    #: Entries, and their chances, if each row is drawn with a column. The above are their sums.
    pairs: tuple[Pairs, Array] | None = None


def _chances(partition: Partition, axis: SamplingWeights) -> list[Array]:
    """Return each group's chance: uniformly, by energy, by lack of energy, and by variance."""
    sizes = partition.sizes().astype(float)
    sizes[axis.seen] = 0
    scores = [sizes]
    if axis.energies is not None:
        energies = np.where(sizes, axis.energies, 0.0)
        if mean := energies.sum() / sizes.sum():
            darkness = energies if partition.largest == 1 else energies / np.maximum(sizes, 1)
            darkness = darkness + _DIMMEST * mean
            scores += [energies, np.divide(sizes, darkness, out=darkness)]
            if (
                axis.variances is not None
                and (variances := np.where(sizes, axis.variances, 0)).any()
            ):
                scores.append(variances)
    for score in scores:
        score /= score.sum()
    return scores


def _strata(grid: Grid, rows: SamplingWeights, columns: SamplingWeights) -> list[_Stratum]:
    down, across = _chances(grid.rows, rows), _chances(grid.columns, columns)
    strata = [_Stratum(*parts) for parts in zip(down, across, _SHARES, strict=False)]
    squarish = grid.rows.count == grid.columns.count or not grid.by_entry
    if squarish and min(grid.rows.count, grid.columns.count) > 2:
        facing = (
            across[0] if grid.by_entry else across[0][_across(grid, np.arange(grid.rows.count))]
        )
        on_diagonal = np.where(facing, down[0] + down[-1], 0.0)
        if on_diagonal.any():
            strata.append(_Stratum(normalised(on_diagonal), None, _DIAGONAL_SHARE))
    return strata


def _near_chances(pairs: Pairs, rows: Array, columns: Array, sure: float) -> Array:
    """Return chances for the pairs outside some rows and columns.

    They are equal for the ``sure`` nearest, and then fall with a pair's place in the order, which
    needs no length scale.
    """
    left = np.flatnonzero(~np.isin(pairs.rows, rows) & ~np.isin(pairs.columns, columns))
    chances = np.zeros(len(pairs.rows))
    if len(left):
        chances[left] = normalised(np.maximum(np.arange(len(left)), sure) ** -_NEAR_POWER)
    return chances


def _near_strata(
    reader: Reader, rows: SamplingWeights, columns: SamplingWeights, lines: int
) -> list[_Stratum]:
    """Return the stratum of a kernel's nearest unread pairs, in a test with so many ``lines``."""
    if (pairs := reader.near_entries) is None:
        return []
    outside = partial(_near_chances, pairs, sure=_SURE_SHARE * lines)
    chances = outside(rows.seen, columns.seen)
    if len(rows.pivots):
        chances += _FOR_THE_ERROR * outside(rows.pivots, columns.pivots)
    if not len(kept := np.flatnonzero(chances)):
        return []
    pairs, chances = Pairs(pairs.rows[kept], pairs.columns[kept]), normalised(chances[kept])
    down, across = (np.bincount(i, chances, n) for i, n in zip(pairs, reader.shape, strict=True))
    return [_Stratum(down, across, _NEAR_SHARE, (pairs, chances))]


def _across(grid: Grid, row_groups: Array) -> Array:
    """Return the column group where each row group meets the diagonal."""
    return np.asarray((2 * row_groups + 1) * grid.columns.count // (2 * grid.rows.count))


def _draw_groups(
    grid: Grid, strata: Sequence[_Stratum], count: int, side: int, rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """Return the tiles' row groups, column groups and strata, and each pair's expected count."""
    strata = strata if count >= _LEAST_PER_STRATUM * len(strata) else [strata[0], *strata[1:][-1:]]
    counts = [round(count * s.share / sum(s.share for s in strata)) for s in strata]
    counts[0] += count - sum(counts)
    drawn = []
    for (p, q, _, paired), tiles in zip(strata, counts, strict=True):
        if paired is not None:
            pairs, chances = paired
            chosen = systematic(chances, tiles * side, rng)
            drawn.append((pairs.rows[chosen], pairs.columns[chosen]))
            continue
        rows = systematic(p, tiles * side, rng)
        drawn.append((rows, _across(grid, rows) if q is None else systematic(q, tiles * side, rng)))
    rows, columns = (np.concatenate(axis).reshape(count, side) for axis in zip(*drawn, strict=True))
    expected = np.zeros((count, side, side))
    for (p, q, _, paired), tiles in zip(strata, counts, strict=True):
        down = p[rows][:, :, None]
        if q is None:
            facing = _across(grid, rows)[:, :, None] == columns[:, None, :]
            # With side > 1 the matrix is square, and the pairs off the diagonal are independent.
            others = (side - 1) * p[columns][:, None, :] if side > 1 else 0
            expected += tiles * side * down * (facing + others)
        elif paired is not None:
            together = _chances_at(*paired, rows, columns, grid.columns.count)
            expected += tiles * side * (together + (side - 1) * down * q[columns][:, None, :])
        else:
            expected += tiles * side**2 * down * q[columns][:, None, :]
    return rows, columns, np.repeat(np.arange(len(strata)), counts), expected


def _chances_at(pairs: Pairs, chances: Array, rows: Array, columns: Array, width: int) -> Array:
    """Return the chance of each entry of some tiles, which is 0 unless it is one of the pairs."""
    keys, wanted = pairs.rows * width + pairs.columns, rows[:, :, None] * width + columns[:, None]
    order = np.argsort(keys)
    at = order[np.searchsorted(keys[order], wanted) % len(keys)]
    return np.where(keys[at] == wanted, chances[at], 0)


def _every_chunk(
    grid: Grid, rows: SamplingWeights, columns: SamplingWeights
) -> tuple[Array, Array, Array, Array]:
    """Return what `_draw_groups` does, for two tiles in each chunk that has not been seen."""
    unseen = (
        np.setdiff1d(np.arange(side.count), axis.seen)
        for side, axis in zip(grid, (rows, columns), strict=True)
    )
    i, j = (np.repeat(groups, 2)[:, None] for groups in np.meshgrid(*unseen, indexing="ij"))
    return i, j, np.arange(len(i)) // 2, np.full((len(i), 1, 1), 2.0)


def draw_holdout(
    reader: Reader,
    rng: np.random.Generator,
    rows: SamplingWeights = SamplingWeights(),  # noqa: B008 (it is never changed)
    columns: SamplingWeights = SamplingWeights(),  # noqa: B008
    thoroughness: float = 1,
    complete: bool = False,
) -> Holdout:
    """Read test tiles outside the groups seen: as many as usual, or as the budget allows.

    Missing entries are left out of the test, unless the method needs the matrix ``complete``.
    """
    grid, reader = reader.grid, reader if complete else reader.with_gaps()
    count, side = _size(grid, thoroughness)
    if holdout_cost(grid, thoroughness).usual > reader.remaining:
        side = min(side, _LEAST_SIDE)
        count = max(LEAST_TILES, min(count, int(reader.remaining // (side**2 * grid.chunk_size))))
    height, width = (
        side.size - int(side.sizes(axis.seen).sum())
        for side, axis in zip(grid, (rows, columns), strict=True)
    )
    unseen = (grid.rows.count - len(rows.seen)) * (grid.columns.count - len(columns.seen))
    if not unseen:
        nothing, no_lines = np.zeros((0, 1, 1), reader.dtype), np.zeros((0, 1), np.int64)
        return Holdout(no_lines, no_lines, nothing, nothing.real, nothing != 0, no_indices(), 0)
    few = unseen <= count or height * width <= min(_MOST_SIDE**2, reader.remaining)
    if few and not grid.by_entry:
        i, j, strata, expected = _every_chunk(grid, rows, columns)
    else:
        aims = _strata(grid, rows, columns) + _near_strata(reader, rows, columns, count * side)
        i, j, strata, expected = _draw_groups(grid, aims, count, side, rng)
    weights = 1 / expected
    if grid.by_entry:
        values = reader.stacked_blocks(i, j)
    else:
        affordable = math.isqrt(reader.memory // (_MEMORY_PER_TEST_ENTRY * len(i)))
        side = min(_MOST_SIDE, max(affordable, 2 * _LEAST_SIDE))
        i, row_weights = _within(grid.rows, i, side, rng)
        j, column_weights = _within(grid.columns, j, side, rng)
        weights = weights * row_weights[:, :, None] * column_weights[:, None, :]
        values = _read_in_chunks(reader, i, j)
    gaps = np.isnan(values)
    return Holdout(i, j, np.where(gaps, 0, values), weights, gaps, strata, height * width)


def _within(
    partition: Partition, groups: Array, side: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw lines within each group, and say how many lines each stands for; padding for none."""
    side = min(partition.largest, side)
    lines, weights = np.empty((len(groups), side), np.int64), np.zeros((len(groups), side))
    for tile, group in enumerate(groups):
        members = as_array(partition.members(group))
        drawn = np.sort(rng.choice(members, min(side, len(members)), replace=False, shuffle=False))
        lines[tile] = np.resize(drawn, side)
        weights[tile, : len(drawn)] = len(members) / len(drawn)
    return lines, weights


def _cut_tiles(i: Array, j: Array, block: Array) -> tuple[Array]:
    return (block[i[:, :, None], j[:, None, :]],)


def _read_in_chunks(reader: Reader, i: Array, j: Array) -> Array:
    """Read tiles that each lie in one chunk, fetching no chunk twice."""
    by_chunk = defaultdict(list)
    keys = reader.grid.rows.group_of(i[:, 0]), reader.grid.columns.group_of(j[:, 0])
    for tile, key in enumerate(zip(*keys, strict=True)):
        by_chunk[key].append(tile)
    jobs = []
    for _, tiles in sorted(by_chunk.items()):
        rows, row_of = np.unique(i[tiles], return_inverse=True)
        columns, column_of = np.unique(j[tiles], return_inverse=True)
        jobs.append(Job(rows, columns, partial(_cut_tiles, row_of, column_of), tiles))
    values = np.empty((len(i), i.shape[1], j.shape[1]), reader.dtype)
    for job, (cut,) in reader.map(jobs):
        values[job.tag] = cut
    return values
