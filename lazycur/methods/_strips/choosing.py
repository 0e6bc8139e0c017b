"""Which strips to read next, and where to test, judged from the strips read across them.

Strips are spread evenly over a measure that is part length and part predictive variance. Where all
strips are alike that is an even spread; where those read leave a cluster, a corner or an end of the
axis unexplained, the next one goes there.
"""

import numpy as np

from lazycur._estimation.holdout import SamplingWeights, group_energies
from lazycur._linalg.dense import double, row_energies
from lazycur._linalg.qr import invert_triangular, r_only
from lazycur._linalg.sampling import distinct, largest, normalised, spread, systematic
from lazycur._linalg.selection import pivoted_qr
from lazycur._linalg.tall import Product, Tall, per_row
from lazycur._results.report import no_indices
from lazycur._types import Array
from lazycur.methods._strips.sample import StripSample

#: Of the measure. The variance sees only what the crossing strips do, and so needs a counterweight.
_UNIFORM_SHARE = 0.3
#: Beside the unit length of a basis vector: so slight that a direction which the strips read
#: hardly show outweighs all those that they do.
_RIDGE = 1e-4
_JITTER = 0.1  # of the spacing, so that no period of the data can hide between the strips
_MARGIN = 1 / 8  # at each end of the axis, where a lone first strip would be the least typical
_STEEPNESS = 8  # the power of the distance from a strip by which a smooth fit's squared error grows
_PIVOTED_SHARE = 1 / 4  # of a batch of single lines; a random draw can miss the few that matter
_PIVOT_CANDIDATES = 20  # for each pivot


def _whitened(sample: StripSample, crossing: StripSample) -> Tall:
    """Return the crossing strips' basis, whitened by its part on the lines that ``sample`` holds.

    The squared norm of a row is the predictive variance of that line.
    """
    known = crossing.basis[sample.lines].astype(double(crossing.basis.dtype))
    ridge = _RIDGE * np.eye(known.shape[1])
    return Product(crossing.basis, invert_triangular(r_only(np.vstack([ridge, known]))))


def _measure(sample: StripSample, whitened: Tall) -> Array:
    """Return each unread strip's share of what is still to be learnt."""
    unread = sample.unread
    variances = normalised(group_energies(whitened, sample.partition) * unread)
    lengths = normalised(sample.partition.sizes() * unread)
    return np.asarray(((1 - _UNIFORM_SHARE) * variances + _UNIFORM_SHARE * lengths) * unread)


def next_strips(
    sample: StripSample, crossing: StripSample, count: int, rng: np.random.Generator
) -> Array:
    """Choose up to ``count`` unread strips."""
    if not len(crossing.groups):
        margin = int(_MARGIN * sample.partition.count) if count == 1 else 0
        return margin + spread(sample.partition.count - 2 * margin, count, rng)
    whitened = _whitened(sample, crossing)
    measure = _measure(sample, whitened)
    count = min(count, int(np.count_nonzero(measure)))
    if sample.partition.largest > 1:
        return _splitting_gaps(measure, count, rng)
    measure[crossing.missing_rows] *= _RIDGE
    pivots = _pivots(whitened, measure, int(_PIVOTED_SHARE * count))
    measure[pivots] = 0
    return np.concatenate([pivots, _drawn(measure, count - len(pivots), rng)])


def _pivots(whitened: Tall, measure: Array, count: int) -> Array:
    """Return unread single lines of large volume."""
    count = min(count, whitened.shape[1])
    if not count:
        return no_indices()
    most = min(_PIVOT_CANDIDATES * count, int(np.count_nonzero(measure)))
    candidates = largest(measure, most)
    return np.asarray(candidates[pivoted_qr(whitened[candidates].T, count)])


def _drawn(measure: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw distinct single lines, evenly spread over the measure."""
    if count <= 0:
        return no_indices()
    drawn, rest = np.unique(systematic(measure, count, rng)), measure.copy()
    rest[drawn] = 0
    return np.concatenate([drawn, distinct(rest, count - len(drawn), rng)])


def _splitting_gaps(measure: Array, count: int, rng: np.random.Generator) -> Array:
    """Share new strips among the runs of unread ones, leaving parts of about equal measure.

    Their places are those in a set that doubles, so that small steps too end up evenly spaced.
    """
    size, sums = len(measure), np.concatenate([[0], np.cumsum(measure)])
    taken = np.flatnonzero(measure == 0)
    starts, stops = np.append(0, taken + 1), np.append(taken, size)
    masses, planned, now = sums[stops] - sums[starts], *np.zeros((2, len(starts)), int)
    # A strip serves both its sides, so the parts before the first and after the last are halves.
    before, after = (np.where(at_end, 0.5, 1) for at_end in (starts == 0, stops == size))
    parts_at_first = np.maximum(before + after - 1, 0.5)
    doubled = min(size, 1 << (len(taken) + count - 1).bit_length())
    for number in range(doubled - len(taken)):
        has_room = planned < stops - starts
        gap = np.argmax(np.where(has_room, masses / (parts_at_first + planned), -1))
        planned[gap] += 1
        now[gap] += number < count
    chosen: list[int] = []
    for gap in np.flatnonzero(now):
        places = np.floor((np.arange(now[gap]) + rng.random()) * planned[gap] / now[gap])
        parts = before[gap] + places + rng.uniform(-_JITTER, _JITTER, now[gap])
        spacing = masses[gap] / (parts_at_first[gap] + planned[gap])
        first, last = starts[gap], stops[gap] - now[gap]
        for strip in np.searchsorted(sums, sums[starts[gap]] + parts * spacing) - 1:
            chosen.append(int(np.clip(strip, first, last)))  # leaving room for the rest
            first, last = chosen[-1] + 1, last + 1
    return np.array(chosen, np.int64)


def _remoteness(sample: StripSample) -> Array:
    """Return a steep function of each strip's distance from those read, doubled beyond the ends.

    A smooth matrix can be fitted to rounding everywhere but in the widest gap, or at one end.
    """
    read, groups = np.sort(sample.groups), np.arange(sample.partition.count)
    after = np.minimum(np.searchsorted(read, groups), len(read) - 1)
    distances = np.minimum(np.abs(read[after] - groups), np.abs(read[after - 1] - groups))
    outside = (groups < read[0]) | (groups > read[-1])
    return normalised((distances * (1.0 + outside)) ** _STEEPNESS)


def sampling_weights(sample: StripSample, crossing: StripSample, rank: int) -> SamplingWeights:
    """Return where along the axis of ``sample`` the matrix is large, and a fit may be poor."""
    basis, partition = crossing.basis, sample.partition
    squares = (crossing.s**2).astype(float)

    def by_group(weights: Array) -> Array:
        roots = np.sqrt(weights).astype(np.finfo(basis.dtype).dtype)
        return partition.totals(per_row(lambda block: row_energies(block * roots), basis))

    variances = normalised(group_energies(_whitened(sample, crossing), partition) * sample.unread)
    poor = variances + normalised(by_group(squares * (np.arange(len(squares)) >= rank)))
    if partition.largest > 1:
        poor = normalised(poor) + _remoteness(sample)
    return SamplingWeights(by_group(squares), sample.groups, poor)
