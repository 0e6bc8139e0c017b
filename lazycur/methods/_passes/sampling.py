"""Which strips a lazy run reads: along the cheaper axis, evenly spread, and doubling each round.

One factor needs only a certain number of rows, whatever the height. Each round is a pass over its
strips alone, so a sample is streamed as a whole matrix is, and is never held.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.sampling import spread
from lazycur._oracle.grid import Partition
from lazycur._oracle.reader import Reader
from lazycur._types import Array
from lazycur.methods._passes.first_pass import FirstPass, PassOptions, first_pass
from lazycur.methods._passes.gap_tally import LATE_SHARE
from lazycur.methods._passes.sample import Sample
from lazycur.methods._passes.treatment import Treatment
from lazycur.methods._passes.width import Width, rank_of

_ROWS_PER_RANK = 10  # a fit to so many independent rows is within 5% of the best
#: For an SVD. The rows of a strip may be near copies, and a mean and a test need so many rows.
_LEAST_STRIPS, _LEAST_ROWS = 4, 256
#: Measured fields need about so many strips. A CUR starts there if they are a negligible share.
USUAL_STRIPS, _NEGLIGIBLE = 16, 1 / 200
#: Beyond this share of the strips, an exact SVD is worth a pass; less, if a round has failed.
_MOST_SHARE, _MOST_GROWN_SHARE = 1 / 2, 1 / 3


@dataclass(frozen=True)
class Axis:
    """The strips that a sample is drawn from."""

    transposed: bool  #: whether they are strips of columns
    least: int  #: the fewest in the first round that give an answer; one more tests it
    first: int  #: those in the first round; as many again test them
    count: int

    def upright(self, reader: Reader) -> Reader:
        """Return the matrix whose rows are sampled."""
        return (reader.T if self.transposed else reader).with_gaps()

    @property
    def share(self) -> float:
        """The share of the matrix in the first round and its test."""
        return 2 * self.first / self.count


def _axis(partition: Partition, goal: Goal, transposed: bool) -> Axis:
    def strips(rows: int) -> int:
        return math.ceil(rows / partition.largest)

    enough = strips(_ROWS_PER_RANK * goal.first_rank)
    if not goal.skeleton:
        first = max(_LEAST_STRIPS, strips(_LEAST_ROWS), enough)
        return Axis(transposed, first, first, partition.count)
    least = strips(2 * (goal.columns if transposed else goal.rows))
    first = max(least, enough, min(int(_NEGLIGIBLE * partition.count), USUAL_STRIPS))
    return Axis(transposed, least, first, partition.count)


def _expense(reader: Reader, goal: Goal, axis: Axis) -> tuple[bool, float]:
    """Rank an axis: by whether the factor that it gives outgrows memory, and then by its share."""
    factor = goal.first_rank * reader.shape[not axis.transposed] * reader.dtype.itemsize
    return factor > reader.memory, max(axis.first, USUAL_STRIPS) / axis.count


def sampled_axis(reader: Reader, goal: Goal) -> Axis | str:
    """Return the axis that is cheaper to sample; or else say why neither is worth it."""
    if goal.skeleton and reader.grid.by_entry:
        return (
            "Single rows and columns cost no more than their entries, so lazy=True saves nothing."
        )
    if goal.within == 1 and not goal.skeleton:
        return "No sample can meet within=1, so the whole matrix is read."
    wide = reader.shape[0] < reader.shape[1]
    axes = [_axis(reader.grid[transposed], goal, transposed) for transposed in (wide, not wide)]
    useful = [a for a in axes if (a.share < 1 if goal.skeleton else a.share <= _MOST_SHARE)]
    if useful:
        return min(useful, key=partial(_expense, reader, goal))
    best = min(axes, key=lambda axis: axis.share)
    return (
        f"A sample and its test would need {2 * best.first:,} strips of "
        f"{'columns' if best.transposed else 'rows'}, which is too much of the {best.count:,} that "
        "the matrix has, so the whole of it is read."
    )


class Rounds:
    """The strips of each round: the first, then tests of as many as all before them."""

    def __init__(self, upright: Reader, axis: Axis, rng: np.random.Generator) -> None:
        self._reader, self._axis, self._rng = upright, axis, rng
        self._strip = upright.grid.rows.largest * upright.shape[1]
        self._read = np.empty(0, np.int64)

    @property
    def read(self) -> int:
        """The strips that have been drawn."""
        return len(self._read)

    @property
    def drawn(self) -> Array:
        """Their numbers."""
        return self._read

    @property
    def pass_is_better(self) -> bool:
        """Whether another round would take so much of the matrix that a pass is worth making."""
        too_many = 2 * self.read > _MOST_GROWN_SHARE * self._axis.count
        return too_many and self._reader.remaining >= self._reader.grid.size

    def _affordable(self) -> int:
        return int(min(self._reader.remaining / self._strip, self._axis.count - self.read))

    def _taken(self, strips: Array) -> Array:
        reader, self._read = self._reader, np.union1d(self._read, strips)
        reader.expect(reader.spent + int(reader.grid.rows.sizes(strips).sum()) * reader.shape[1])
        return strips

    def __iter__(self) -> Iterator[Array]:
        """Yield two rounds, and more for as long as the budget and the matrix have enough left."""
        axis, affordable = self._axis, self._affordable()
        fitted = max(axis.least, min(axis.first, affordable // 2))
        tests = max(1, min(fitted, affordable - fitted))
        # Drawn together and dealt in turn, so that the tests lie between the strips fitted.
        drawn = spread(axis.count, fitted + tests, self._rng)
        tested = drawn[1::2][:tests]
        yield self._taken(np.setdiff1d(drawn, tested))
        yield self._taken(tested)
        while (count := min(self.read, self._affordable())) >= self.read / 2:
            # Evenly from those unread, without listing them.
            among_unread = spread(axis.count - self.read, count, self._rng)
            unread_before = self._read - np.arange(self.read)
            yield self._taken(among_unread + np.searchsorted(unread_before, among_unread, "right"))


class Sampler:
    """Reads rounds of strips. The rows of its ``reader`` are the sampled axis."""

    def __init__(
        self, reader: Reader, goal: Goal, treatment: Treatment, axis: Axis, rng: np.random.Generator
    ) -> None:
        self.reader, self.goal = axis.upright(reader), goal.T if axis.transposed else goal
        self.treatment, self.by_variable, self.rng = treatment, axis.transposed, rng
        self.rounds, self.width = Rounds(self.reader, axis, rng), Width(goal.rank, goal.tol)

    def read(self, strips: Array, columns: Array | None = None) -> FirstPass:
        """Make a pass over some strips, keeping some ``columns`` as they are if it is for a CUR."""
        reader, treatment = self.reader.strips(strips), self.treatment
        # The chunks are kept for a pass, should it come to that.
        options = PassOptions(hold=reader.cache_room >= self.reader.grid.size, columns=columns)
        if not (self.by_variable and treatment.changes):
            return first_pass(reader, self.goal, treatment, options, self.rng)
        treatment = treatment.of_variables(self.reader.grid.rows.members(strips))
        return first_pass(reader.T, self.goal, treatment, options, self.rng).T

    def all_again(self, sample: Sample, new: FirstPass) -> Array | None:
        """Return all the strips so far, if they should be read again as one round.

        A round cannot fill columns of which it has seen nothing, though another round has.
        """
        strips = self.rounds.drawn
        cost = self.reader.grid.rows.sizes(strips).sum() * self.reader.shape[1]
        affordable = 2 * cost <= self.reader.remaining  # with as much again to test them
        return strips if affordable and sample.gaps.unshared(new.gaps) > LATE_SHARE else None

    def summary(self, strips: Array, found: FirstPass, earlier: Sample | None) -> Sample:
        """Return what is kept of a round."""
        rank = rank_of(self.goal, found.factors.s, found.beyond)
        has_variables = self.treatment.changes and not self.by_variable
        return Sample.of(
            found.factors,
            found.beyond,
            found.lines.columns,
            found.gaps.against(found.factors.truncated(rank).product()),
            found.matrix.variables if has_variables else None,
            self.reader.grid.rows.of_groups(strips),
            0 if earlier is None else earlier.parts,
        )
