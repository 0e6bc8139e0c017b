"""Krylov steps towards a goal: the rank, when to stop, and the error that is left."""

from typing import NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.dense import TRUSTED_ROUNDINGS, energy
from lazycur._linalg.lowrank import Singular
from lazycur._results.report import exact_error
from lazycur._types import Array, DType
from lazycur.methods._passes.krylov import Lanczos
from lazycur.methods._passes.outcome import rank_of
from lazycur.methods._passes.products import TreatedMatrix
from lazycur.methods._passes.width import Width

#: The values have settled once none is thought to be off by more than this share of itself.
SETTLED = 5e-5


def is_trusted(residual: float, total: float, dtype: DType) -> bool:
    """Tell whether a residual that was found by subtraction stands clear of rounding."""
    return bool(residual >= TRUSTED_ROUNDINGS * np.finfo(dtype).eps * total)


class Answer(NamedTuple):
    """The SVD of the upright matrix, and how good it is."""

    factors: Singular
    total: float  #: the energy of the matrix, with its gaps filled
    residual: float  #: the energy that the factors leave
    slack: float  #: how far that is in doubt, either way
    distance: float  #: an estimate of the largest relative error in the values


class Refinement:
    """Makes its first pass at once, and another at each `step`."""

    def __init__(self, matrix: TreatedMatrix, goal: Goal, block: Array, measured: bool) -> None:
        """Start from a block. The residual is ``measured`` entry by entry, or else subtracted."""
        self._matrix, self._goal, self._measured = matrix, goal, measured
        self._lanczos = Lanczos(matrix)
        self._extend(block)

    def _extend(self, block: Array) -> None:
        goal, lanczos, reader = self._goal, self._lanczos, self._matrix.reader
        outside, s = lanczos.extend(block, self._measured), lanczos.values
        beyond = outside if self._measured else max(self._matrix.energy - energy(s), 0)
        self._rank = rank = rank_of(goal, s, beyond)
        self._total, self._residual = energy(s) + beyond, energy(s[rank:]) + beyond
        self._width = max(rank, Width(goal.rank, goal.tol).needed(s, beyond, reader.dtype))
        self._ritz = lanczos.ritz(rank, self._width)
        distance, self._advanced_distance = self._ritz.distances(rank)
        reader.report(exact_error(self._residual, self._total).value)
        too_few = goal.tol is not None and rank == lanczos.size != goal.rank
        self.settled = distance <= SETTLED and not too_few

    def step(self) -> int:
        """Extend the basis, and return the passes that took: none if there is nothing to add."""
        block = self._lanczos.next_block(self._width)
        if not block.size:
            self.settled = True
            return 0
        self._extend(block)
        return 1

    def answer(self) -> Answer:
        """Return the best so far."""
        ritz, total, residual = self._ritz, self._total, self._residual
        projected, advanced = (f.truncated(self._rank) for f in (ritz.projected, ritz.advanced))
        distance = 0.0 if self.settled else self._advanced_distance
        # Settled scores are the products with the components, as a transform would give them.
        if not ritz.sound or (self.settled and not self._matrix.by_variable):
            return Answer(projected, total, residual, 0.0, distance)
        left = residual - (energy(advanced.s) - energy(projected.s))
        if is_trusted(left, total, self._matrix.reader.dtype):
            return Answer(advanced, total, left, 0.0, distance)
        return Answer(advanced, total, max(residual - ritz.gain, 0), ritz.gain, distance)
