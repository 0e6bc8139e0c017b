"""The method behind ``pca``, and behind every ``svd`` that samples one axis or makes passes."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Factorisation, Goal, with_diagnostics
from lazycur._oracle.reader import Reader
from lazycur._units import format_passes
from lazycur.methods._base import Method
from lazycur.methods._passes import storage
from lazycur.methods._passes.gram import gram_bytes, gram_step, is_short
from lazycur.methods._passes.row_sample import SampledSVD
from lazycur.methods._passes.sampling import Axis, sampled_axis
from lazycur.methods._passes.svd import Passes
from lazycur.methods._passes.tiling import (
    STRIP_COPIES,
    Tiling,
    least_memory_of_any,
    one_band,
    strip_bytes,
    tiling_for,
)
from lazycur.methods._passes.treatment import Treatment
from lazycur.methods._passes.width import Width

#: The cap where none is given. Even values in a floor of noise settle in about half as many.
_MOST_PASSES = 30
#: The passes that a checkpoint is planned for. Measured data settle in fewer.
_LOGGED_PASSES = 10
#: Strips along the costlier axis are read only up to this size, as each is one job on one core.
_MOST_STRIP_BYTES = 256 << 20
_WHOLE_COPIES = 3  # of a matrix that is taken whole: its chunks, itself, and a factor


def memory_for(reader: Reader, goal: Goal, treated: bool) -> int:
    """Return the least memory for a pass, by any tiling."""
    streamed = least_memory_of_any(reader, Width(goal.rank, goal.tol), treated)
    return min(streamed, _WHOLE_COPIES * reader.grid.size * reader.dtype.itemsize)


def sample_cost(reader: Reader, goal: Goal, axis: Axis, treated: bool) -> Cost:
    """Return the cost of a sample's first round and its test."""
    upright = axis.upright(reader)
    strip, sample = (
        upright.grid.rows.largest * upright.shape[1],
        upright.strips(np.arange(axis.first)),
    )
    sample = sample.T if axis.transposed else sample
    stored = storage.of_sample(
        sample, goal, tiling_for(sample, goal, treated), treated, axis.transposed
    )
    least = axis.least + 1 if goal.skeleton else 2 * axis.first
    return Cost(
        least * strip,
        2 * axis.first * strip,
        memory_for(sample, goal, treated),
        stored=stored.factors,
        logged=stored.checkpoint,
    )


def by_tiles(tiling: Tiling) -> str:
    """Say, in a sentence to follow another, that a pass goes by tiles, if it does."""
    side = "rows" if tiling.transposed else "columns"
    sentence = (
        f" No strip fits in memory, so it goes tile by tile, in {tiling.count:,} bands of {side}."
    )
    return sentence * (tiling.count > 1)


@dataclass(frozen=True)
class Principal(Method):
    """A Gram matrix or a sweep, then Krylov passes; or, if lazy, a sample of strips."""

    treatment: Treatment = field(default_factory=Treatment)
    passes: int | None = None
    #: Whether one pass may leave the scores unread, and ``tol`` stands for a share of the variance.
    for_pca: bool = False
    must_settle: bool = True  #: whether to warn of values that have not
    name: ClassVar[str] = "krylov"
    _gives: ClassVar[tuple[str, ...]] = ("svd",)
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    @property
    def _most_passes(self) -> int:
        return self.passes or _MOST_PASSES

    def _resolve(self, reader: Reader, goal: Goal) -> Method:
        return self

    def _gram_side(self, reader: Reader, goal: Goal) -> bool | None:
        """Tell whether a Gram matrix is summed over variables or samples, or None if neither is."""
        wide, width = reader.shape[0] < reader.shape[1], Width(goal.rank, goal.tol)
        sizes = strip_bytes(reader), strip_bytes(reader.T)
        room = min(reader.memory / STRIP_COPIES, max(_MOST_STRIP_BYTES, min(sizes)))
        twice = self.passes != 1 and reader.remaining >= 2 * reader.grid.size
        for by_variable in (wide, not wide):
            once_will_do = goal.lazy or (self.for_pca and not by_variable)
            fits = sizes[by_variable] <= room and is_short(
                reader.T if by_variable else reader, width
            )
            if fits and (twice or once_will_do):
                return by_variable
        return None

    def _starts_as(self, reader: Reader, goal: Goal) -> str:
        if isinstance(sampled_axis(reader, goal), Axis):
            return "row_sample"
        return "krylov" if self._gram_side(reader, goal) is None else "gram"

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        cost, axis = self._cost_of_passes(reader, goal), sampled_axis(reader, goal)
        if isinstance(axis, Axis):
            most = cost.most + reader.grid.size / 2
            return sample_cost(reader, goal, axis, self.treatment.changes)._replace(most=most)
        return cost

    def _cost_of_passes(self, reader: Reader, goal: Goal) -> Cost:
        size, most, treated = reader.grid.size, self._most_passes, self.treatment.changes
        if (side := self._gram_side(reader, goal)) is not None:
            tiling, usual = one_band(reader, side), 1 if goal.lazy else min(most, 2)
            upright = tiling.upright(reader)
            memory = max(gram_bytes(upright), STRIP_COPIES // 2 * strip_bytes(upright))
            stored, logged = storage.of_steps(reader, goal, tiling, treated, usual - 1)
            logged += storage.of_gram(upright, gram_step(upright))
            return Cost(size, usual * size, memory, most * size, stored * (usual - 1), logged)
        tiling, steps = tiling_for(reader, goal, treated), 0 if goal.lazy else most - 1
        stored, logged = storage.of_sweep(reader, goal, tiling, treated, not steps)
        if steps:
            later = storage.of_steps(reader, goal, tiling, treated, min(steps, _LOGGED_PASSES))
            stored, logged = max(stored, later.factors), logged + later.checkpoint
        usual = 1 + min(steps, 2 * tiling.passes_per_step)
        return Cost(
            size, usual * size, memory_for(reader, goal, treated), most * size, stored, logged
        )

    def _explain(self, reader: Reader, goal: Goal) -> str:
        if isinstance(axis := sampled_axis(reader, goal), Axis):
            return (
                f"Reads strips of {'columns' if axis.transposed else 'rows'} until others show "
                "that within= is met, and leaves the factor along them unread."
            )
        if (side := self._gram_side(reader, goal)) is not None:
            how = (
                f"One pass makes the Gram matrix of side {reader.shape[not side]:,}, which gives "
                "the values and one factor; the other takes a second."
            )
        else:
            refined = ", and more refine it until the values settle"
            how = f"One pass finds the leading subspace{refined * (not goal.lazy)}."
            how += by_tiles(tiling_for(reader, goal, self.treatment.changes))
        return f"{axis} {how}".strip()

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        reason = sampled_axis(reader, goal)
        if isinstance(reason, Axis):
            if (found := SampledSVD(reader, goal, self.treatment, reason, rng).run()) is not None:
                return found
            reason = (
                f"A sample of {format_passes(reader.spent / reader.grid.size)} did not meet "
                "within=, and one twice as large would save little, so the whole matrix was read."
            )
            reader.expect(reader.spent + reader.grid.size - reader.cached, "the sample fell short")
            cost = self._cost_of_passes(reader, goal)
            reader.require_disk(cost.stored, cost.logged)
        must_settle = self.must_settle and not goal.lazy
        passes = Passes(
            reader, goal, self.treatment, self._most_passes, rng, must_settle, not self.for_pca
        )
        side = self._gram_side(reader, goal)
        found = (side is not None and passes.from_gram(side)) or passes.from_sweep()
        return with_diagnostics(found, reason=reason or None)
