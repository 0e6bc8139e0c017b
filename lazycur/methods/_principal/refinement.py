"""Krylov steps towards a goal: the rank, when to stop, and the error that is left."""

from typing import NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.dense import energy, rounding_level
from lazycur._linalg.lowrank import Singular
from lazycur._results.report import exact_error
from lazycur._streaming.width import Width
from lazycur._types import Array, DType
from lazycur.methods._principal.krylov import Lanczos
from lazycur.methods._principal.matrix import TreatedMatrix
from lazycur.methods._principal.outcome import rank_of

#: The values have settled once none is thought to be off by more than this share of itself.
SETTLED = 5e-5
#: A difference of two energies is trusted down to so many roundings of the larger: four digits.
TRUSTED_ROUNDINGS = 1e4


def is_trusted(residual: float, total: float, dtype: DType) -> bool:
    """Tell whether a residual that was found by subtraction stands clear of rounding."""
    return bool(residual >= TRUSTED_ROUNDINGS * np.finfo(dtype).eps * total)


class Answer(NamedTuple):
    """The SVD of the upright matrix, and how good it is."""

    factors: Singular
    residual: float  #: the energy that it leaves
    slack: float  #: how far rounding leaves that in doubt, where it matters
    distance: float  #: an estimate of the largest relative error in the values


class Refinement:
    """Makes its first pass at once, and another at each `step`."""

    def __init__(self, matrix: TreatedMatrix, goal: Goal, guesses: Array, block: Array) -> None:
        self._matrix, self._goal, self._dtype = matrix, goal, matrix.reader.dtype
        # Where subtraction would lose a small residual, the first pass adds it up entry by entry.
        residual = matrix.energy - energy(guesses[: goal.rank])
        self._measured = not is_trusted(residual, matrix.energy, self._dtype)
        self._lanczos = Lanczos(matrix)
        self._outside = self._lanczos.extend(block, self._measured)
        self._first_values = self._lanczos.values
        self._judge()

    def _judge(self) -> None:
        goal, lanczos, total = self._goal, self._lanczos, self._matrix.energy
        s = lanczos.values
        beyond = max(total - energy(s), 0)
        if self._measured:
            beyond = max(self._outside - (energy(s) - energy(self._first_values)), 0)
        self._rank = rank_of(goal, s, beyond)
        self._width = max(self._rank, Width(goal.rank, goal.tol).needed(s, beyond, self._dtype))
        self._ritz = lanczos.ritz(self._rank, self._width)
        self._distance, self._advanced_distance = self._ritz.distances(self._rank)
        self._matrix.reader.report(exact_error(beyond + energy(s[self._rank :]), total).value)
        too_few = goal.tol is not None and self._rank == lanczos.size != goal.rank
        self.settled = self._distance <= SETTLED and not too_few

    def step(self) -> int:
        """Extend the basis, and return the passes that took: none if there is nothing to add."""
        block = self._lanczos.next_block(self._width)
        if not block.size:
            self.settled = True
            return 0
        self._lanczos.extend(block, measure=False)
        self._judge()
        return 1

    def answer(self) -> Answer:
        """Return the best so far."""
        # Settled scores are the products with the components, as a transform would give them.
        advance = not self.settled or self._matrix.by_variable
        factors = (self._ritz.advanced if advance else self._ritz.projected).truncated(self._rank)
        distance, total = 0.0 if self.settled else self._advanced_distance, self._matrix.energy
        if not self._measured:
            return Answer(factors, total - energy(factors.s), 0.0, distance)
        at_first = self._outside + energy(self._first_values[self._rank :])
        gained = energy(factors.s) - energy(self._first_values[: self._rank])
        slack = rounding_level(self._dtype) * total
        if self.settled and self._lanczos.values is self._first_values and gained <= slack:
            return Answer(factors, at_first, 0.0, distance)
        residual = at_first - gained if slack < gained < at_first else at_first
        return Answer(factors, residual, min(slack, at_first), distance)
