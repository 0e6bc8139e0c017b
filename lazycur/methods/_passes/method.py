"""The method behind ``pca``, and behind every ``svd`` that makes passes."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Factorisation, Goal, with_diagnostics
from lazycur._oracle.reader import Reader
from lazycur.methods._base import Method
from lazycur.methods._passes import storage
from lazycur.methods._passes.gram import gram_bytes, gram_step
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
_WHOLE_COPIES = 3  # of a matrix that is taken whole: its chunks, itself, and a factor


def memory_for(reader: Reader, goal: Goal, treated: bool) -> int:
    """Return the least memory for a pass, by any tiling."""
    streamed = least_memory_of_any(reader, Width(goal.rank, goal.tol), treated)
    return min(streamed, _WHOLE_COPIES * reader.grid.size * reader.dtype.itemsize)


def by_tiles(tiling: Tiling) -> str:
    """Say, in a sentence to follow another, that a pass goes by tiles, if it does."""
    side = "rows" if tiling.transposed else "columns"
    sentence = (
        f" No strip fits in memory, so it goes tile by tile, in {tiling.count:,} bands of {side}."
    )
    return sentence * (tiling.count > 1)


@dataclass(frozen=True)
class Principal(Method):
    """A Gram matrix or a sweep, then Krylov passes."""

    treatment: Treatment = field(default_factory=Treatment)
    passes: int | None = None
    #: Whether one pass may leave the scores unread, and ``tol`` stands for a share of the variance.
    for_pca: bool = False
    must_settle: bool = True  #: whether to warn of values that have not
    #: Whether a Gram matrix is summed over the variables, or the samples; None makes a sweep.
    gram_by_variable: bool | None = None
    _gives: ClassVar[tuple[str, ...]] = ("svd",)
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    @property
    def name(self) -> str:  # type: ignore[override]
        """How it starts."""
        return "krylov" if self.gram_by_variable is None else "gram"

    @property
    def _most_passes(self) -> int:
        return self.passes or _MOST_PASSES

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        size, most, treated = reader.grid.size, self._most_passes, self.treatment.changes
        if (side := self.gram_by_variable) is not None:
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
        if (side := self.gram_by_variable) is not None:
            return (
                f"One pass makes the Gram matrix of side {reader.shape[not side]:,}, which gives "
                "the values and one factor; the other takes a second."
            )
        refined = ", and more refine it until the values settle" * (not goal.lazy)
        tiling = tiling_for(reader, goal, self.treatment.changes)
        return f"One pass finds the leading subspace{refined}.{by_tiles(tiling)}"

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        must_settle = self.must_settle and not goal.lazy
        passes = Passes(
            reader, goal, self.treatment, self._most_passes, rng, must_settle, not self.for_pca
        )
        if self.gram_by_variable is None:
            return passes.from_sweep()
        why = "But scattered gaps ruled that out, so the leading subspace was found by passes."
        return passes.from_gram(self.gram_by_variable) or with_diagnostics(
            passes.from_sweep(), reason=why
        )
