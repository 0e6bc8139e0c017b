"""Krylov steps towards a goal: the rank, when to stop, and the error that is left."""

from typing import NamedTuple

from lazycur._goal import Goal
from lazycur._linalg.dense import energy, is_trusted
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.tall import Tall, total_energy
from lazycur._results.report import exact_error
from lazycur.methods._passes.krylov import Lanczos
from lazycur.methods._passes.products import TreatedMatrix
from lazycur.methods._passes.width import Width, rank_of

#: The values have settled once none is thought to be off by more than this share of itself.
SETTLED = 5e-5


class Answer(NamedTuple):
    """The SVD of the treated samples by variables, and how good it is."""

    factors: Singular
    total: float  #: the energy of the matrix, with its gaps filled
    residual: float  #: the energy that the factors leave
    slack: float  #: how far that is in doubt, either way
    distance: float  #: an estimate of the largest relative error in the values


class Refinement:
    """The steps so far."""

    def __init__(self, matrix: TreatedMatrix, goal: Goal, measured: bool) -> None:
        """The residual is ``measured`` entry by entry, or else found by subtraction."""
        self._matrix, self._goal, self._measured = matrix, goal, measured
        self._lanczos = Lanczos(matrix)

    def extend(self, block: Tall, number: int) -> None:
        """Take a step with a block, in the passes from that ``number`` on."""
        goal, lanczos, reader = self._goal, self._lanczos, self._matrix.reader
        outside, s = lanczos.extend(block, self._measured, number), lanczos.values
        beyond = outside if self._measured else max(self._matrix.energy - energy(s), 0)
        self._rank = rank = rank_of(goal, s, beyond)
        self._total, self._residual = energy(s) + beyond, energy(s[rank:]) + beyond
        self._width = max(rank, Width(goal.rank, goal.tol).needed(s, beyond, reader.dtype))
        self._ritz = lanczos.ritz(rank, self._width)
        distance, self._advanced_distance = self._ritz.distances(rank)
        reader.report(exact_error(self._residual, self._total).value)
        too_few = goal.tol is not None and rank == lanczos.size != goal.rank
        self.settled = distance <= SETTLED and not too_few

    def next_block(self) -> Tall:
        """Return the block for another step. If it is empty, the values have settled."""
        block = self._lanczos.next_block(self._width)
        self.settled = not block.shape[1]
        return block

    def answer(self) -> Answer:
        """Return the best so far."""
        ritz, total, residual = self._ritz, self._total, self._residual
        by_variable = self._matrix.by_variable != self._matrix.steps_flip
        projected, advanced = (
            (f.T if by_variable else f).truncated(self._rank)
            for f in (ritz.projected, ritz.advanced)
        )
        distance = 0.0 if self.settled else self._advanced_distance
        # Settled scores are the products with the components, as a transform would give them.
        if not ritz.sound or (self.settled and not by_variable):
            return Answer(projected, total, residual, 0.0, distance)
        left = residual - (energy(advanced.s) - energy(projected.s))
        if is_trusted(left, total, self._matrix.reader.dtype):
            return Answer(advanced, total, left, 0.0, distance)
        gain = total_energy(ritz.residuals)
        return Answer(advanced, total, max(residual - gain, 0), gain, distance)
