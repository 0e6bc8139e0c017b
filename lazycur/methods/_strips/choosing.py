"""Which strips to read next, judged from the strips read across them."""

import numpy as np

from lazycur._estimation.holdout import group_energies
from lazycur._linalg.dense import (
    double,
    energy,
    numerical_rank,
    rounding_level,
    row_energies,
)
from lazycur._linalg.qr import invert_triangular, r_only
from lazycur._linalg.sampling import distinct, largest, normalised, spread
from lazycur._linalg.selection import pivoted_qr
from lazycur._linalg.tall import Product, Tall, map_blocks, per_row
from lazycur._oracle.indices import as_array
from lazycur._results.report import no_indices
from lazycur._types import Array
from lazycur.methods._strips.lines import Lines

_UNIFORM_SHARE = 0.2
_MOST_PIVOTED = 50  # times the number wanted
_MOST_COMPARED = 64  # strips whose gain is worked out in full


def first_strips(lines: Lines, count: int, rng: np.random.Generator) -> Array:
    """Spread the first strips along the axis; a single one is near a third from either end.

    On smooth data the next go to the ends, and later ones halve the gaps. From a third they are
    then evenly spaced at 4, 7 and 13 strips; from anywhere else, only at 9 or 17.
    """
    groups = lines.partition.count
    lines.expected_draws += count / groups
    if count > 1:
        return spread(groups, count, rng)
    return np.array([round((groups - 1) * (rng.integers(1, 3) / 3 + rng.uniform(-0.01, 0.01)))])


def next_strips(
    lines: Lines, crossing: Lines, count: int, rank: int, blind: Array, rng: np.random.Generator
) -> Array:
    """Choose unread strips: thin ones at random by leverage, others by the information they add.

    Up to half are taken from ``blind``, where a test has found what the crossing strips do not
    show.
    """
    partition = lines.partition
    unread = np.ones(partition.count, bool)
    unread[lines.groups] = False
    count = min(count, int(unread.sum()))
    blind = blind[: max(1, count // 2)]
    if partition.largest < rank / 2 or partition.largest == 1:
        unread[blind], lines.expected_draws[blind] = False, lines.expected_draws[blind] + 1
        return np.concatenate(
            [blind, _by_leverage(lines, crossing, unread, count - len(blind), rank, rng)]
        )
    lines.expected_draws += 1  # these are no random draw, and all count alike
    smooth, chosen = len(lines.groups) and _is_smooth(crossing), np.empty(0, np.int64)
    for number in range(count):
        gains = np.zeros(partition.count)
        if number < len(blind) and unread[blind[number]]:
            gains[blind[number]] = 1
        else:
            gains = _information(lines, _novelty(lines, crossing, rank, chosen), unread)
        if not gains.any():
            gains = rng.random(partition.count) * unread
        chosen = np.append(chosen, _splitting_a_gap(gains, unread) if smooth else np.argmax(gains))
        unread[chosen] = False
    return chosen


def pivot_lines(lines: Lines, crossing: Lines, count: int, rank: int) -> Array:
    """Return unread single lines of large volume in the crossing ones, which a draw can miss."""
    sample = crossing.sample
    s, mixes = sample.spectrum
    width, damping = (
        max(count, rank),
        s[min(rank, len(s) - 1)] + np.sqrt(np.finfo(sample.sketch.dtype).tiny),
    )
    coordinates = Product(sample.sketch, mixes[:, :width] / (s[:width] + damping))
    lengths = per_row(row_energies, coordinates)
    longest = largest(lengths, min(_MOST_PIVOTED * count, int(np.count_nonzero(lengths))))
    pivots = longest[pivoted_qr(coordinates[longest].T, count)] if len(longest) else longest
    lines.expected_draws[pivots] += 1
    return np.setdiff1d(pivots, lines.groups)


def _information(lines: Lines, whitened: Tall, unread: Array) -> Array:
    """Return what each strip would add to the log-determinant of the basis on those read."""
    gains = (
        np.log1p(group_energies(whitened, lines.partition)) * unread
    )  # as if it had one direction
    for group in largest(gains, min(_MOST_COMPARED, int(unread.sum()))):
        s = np.linalg.svd(whitened[lines.partition.members([group])], compute_uv=False)
        gains[group] = np.log1p(s.astype(float) ** 2).sum()
    return np.asarray(gains * unread)


def _is_smooth(crossing: Lines) -> bool:
    """Tell whether the crossing strips change little from each line to the next."""
    sketch = crossing.sample.sketch

    def of_block(rows: slice) -> Array:
        block = sketch[rows]
        return np.array([energy(np.diff(block, axis=0)), energy(block - block.mean(axis=0))])

    changes, variation = sum(map_blocks(of_block, sketch), np.zeros(2))
    return len(crossing.reader.grid.rows.cuts) == 1 and bool(changes < 0.01 * variation)


def _splitting_a_gap(gains: Array, unread: Array) -> int:
    """Take the run of unread strips with most to gain: its middle, or the end of the axis in it.

    The gains see only what the crossing strips do, and so favour the neighbourhood of those. But
    smooth data is interpolated best from evenly spaced strips, and extrapolated badly.
    """
    gap_of = np.cumsum(~unread)
    gap = np.flatnonzero(unread & (gap_of == np.argmax(np.bincount(gap_of, gains))))
    ends = [end for end in (0, len(unread) - 1) if end in gap]
    return int(ends[0] if ends else gap[len(gap) // 2])


def _novelty(lines: Lines, crossing: Lines, rank: int, also: Array) -> Tall:
    """Return the crossing strips' basis, whitened by its part on those read or ``also`` chosen.

    A large row is one that those strips say little about, so its prediction is in doubt. The basis
    goes far beyond the rank: cut near it, the error on a smooth kernel stays flat.
    """
    sketch = crossing.sample.sketch
    s, vectors = crossing.sample.spectrum
    count = min(numerical_rank(s, sketch.dtype), 2 * rank + 20)
    # The identity below is a ridge, so slight that every direction counts about alike.
    mix = vectors[:, :count] / np.maximum(1e-8 * s[:count], 0.1 * s[max(count - 1, 0)])
    read = np.concatenate([lines.indices, as_array(lines.partition.members(also))])
    held = np.vstack([np.eye(count), sketch[read].astype(double(sketch.dtype)) @ mix])
    return Product(sketch, mix @ invert_triangular(r_only(held)))


def variances(lines: Lines, crossing: Lines, rank: int) -> Array:
    """Return for each strip how far its prediction is an extrapolation from those read."""
    unread = np.ones(lines.partition.count, bool)
    unread[lines.groups] = False
    scores = normalised(
        group_energies(_novelty(lines, crossing, rank, no_indices()), lines.partition) * unread
    )
    if not _is_smooth(crossing):
        return scores
    read, groups = np.sort(lines.groups), np.arange(len(unread))
    after = np.minimum(np.searchsorted(read, groups), len(read) - 1)
    distances = np.minimum(np.abs(read[after] - groups), np.abs(read[after - 1] - groups)).astype(
        float
    )
    return np.asarray(scores + normalised(distances**6))


def _by_leverage(
    lines: Lines, crossing: Lines, unread: Array, count: int, rank: int, rng: np.random.Generator
) -> Array:
    """Draw by ridge leverage, mixed with a uniform chance."""
    sample = crossing.sample
    s, mixes = sample.spectrum
    ridge = np.sum(s[min(rank, len(s) // 2) :] ** 2) / (2 * rank)
    ridge = max(ridge, (rounding_level(sample.sketch.dtype) * s[0]) ** 2)
    scores = np.zeros(len(unread))
    if ridge:
        scores = group_energies(
            Product(sample.sketch, mixes / np.sqrt(s**2 + ridge)), lines.partition
        )
    chances = (1 - _UNIFORM_SHARE) * normalised(scores) + _UNIFORM_SHARE / len(unread)
    if lines.partition.largest == 1:
        chances[crossing.missing_rows] /= 100
    lines.expected_draws += count * normalised(chances)
    return distinct(chances * unread, count, rng)
