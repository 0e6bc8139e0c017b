"""The SVD by passes: a Gram matrix or a sweep first, and Krylov steps until the values settle."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lazycur._estimation.promise import overshoot
from lazycur._goal import Diagnostics, Factorisation, Goal, Treated, Unsettled, with_diagnostics
from lazycur._linalg.buffers import recycling
from lazycur._linalg.dense import double, energy, is_trusted, rounding_level
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.qr import polished
from lazycur._linalg.tall import Tall, conjugated, materialise
from lazycur._oracle.reader import Reader
from lazycur._results.report import ModeTrust, Status
from lazycur._types import Array
from lazycur.methods._passes.compression import STREAMED, widened
from lazycur.methods._passes.first_pass import FirstPass, PassOptions, first_pass
from lazycur.methods._passes.gram import gram_pass, gram_precision, leading_of_gram
from lazycur.methods._passes.products import TreatedMatrix
from lazycur.methods._passes.refinement import SETTLED, Answer, Refinement
from lazycur.methods._passes.tiling import fits_whole, one_band, tiling_for, working_memory
from lazycur.methods._passes.treatment import Treatment
from lazycur.methods._passes.unread import unread_left
from lazycur.methods._passes.width import SHARE_OF_SQUARED_TOL, Width, rank_of

#: Two passes are not worth more memory than this to make into one; many passes are.
_HELD_FOR_GRAM = 64 << 20
#: Where Krylov passes follow. Later steps on a panel would only pursue its own noise.
_AS_A_START = STREAMED._replace(most_steps=2)
_FALL_FROM_EDGE = 2  # the law's quantiles fall from its edge no faster than this, for any shape


@dataclass
class Passes:
    """One decomposition, from its first pass to its last."""

    reader: Reader  #: of samples by variables
    goal: Goal
    treatment: Treatment
    most: int
    rng: np.random.Generator
    must_settle: bool  #: or else one sweep will do, if it keeps the promise of ``within``
    tol_is_on_observed: bool = True  #: and not on the matrix with its gaps filled
    made: int = 0

    @property
    def _width(self) -> Width:
        return Width(self.goal.rank, self.goal.tol)

    @property
    def _fits_cache(self) -> bool:
        return self.reader.cache_room >= self.reader.grid.size

    @property
    def _pass_cost(self) -> int:
        return 0 if self.reader.cached >= self.reader.grid.size else self.reader.grid.size

    def _may_pass(self, count: int = 1) -> bool:
        return self.made + count <= self.most and count * self._pass_cost <= self.reader.remaining

    def from_gram(self, by_variable: bool) -> Factorisation | None:
        """Start from the Gram matrix of the short side; return None if gaps rule that out."""
        tiling, goal = one_band(self.reader, by_variable), self.goal
        reader = tiling.upright(self.reader).with_gaps()
        size = reader.grid.size * reader.density * reader.dtype.itemsize
        hold = self._fits_cache and size <= _HELD_FOR_GRAM
        precision = gram_precision(reader, refined=self._may_pass(2) and not goal.lazy)
        reader.announce_pass(1)
        found = gram_pass(reader, tiling, self.treatment, self._width, precision, hold, self.rng)
        if found is None:
            return None
        self.made += 1
        s, vectors, total = leading_of_gram(*found, precision, self._width)
        matrix = found[1]
        del found
        rank = rank_of(goal, s, max(total - energy(s), 0))
        # Squaring leaves each value's square in doubt by the rounding of the largest.
        slack = rounding_level(double(reader.dtype)) * total
        distance = slack / max(s[rank - 1] ** 2, slack) / 2 if rank and slack else 0.0
        if self._may_pass() and not matrix.gaps.count and not (goal.lazy and distance <= SETTLED):
            return self._finished(matrix, self._refined(matrix, s, vectors), "gram")
        s = s[:rank][s[:rank] ** 2 > slack]
        residual, right = max(total - energy(s), 0), vectors[:, : len(s)].conj()
        variables = self.treatment if by_variable else matrix.variables
        left = unread_left(reader, variables, s, right, residual, matrix.gaps.missing_columns)
        factors = Singular(right, s, left) if by_variable else Singular(left, s, right)
        return self._finished(matrix, Answer(factors, total, residual, slack, distance), "gram")

    def from_sweep(self) -> Factorisation:
        """Start from an incremental SVD."""
        reader = self.reader
        self.most = self.most if self.must_settle else 1
        step = tiling_for(reader, self.goal, self.treatment.changes).passes_per_step
        options = PassOptions(
            last=not self._may_pass(1 + step),
            effort=_AS_A_START if self._may_pass(1 + 2 * step) else STREAMED,
            whole=fits_whole(reader) and not self._may_pass(2),
            hold=self._fits_cache and self.most > 1,
        )
        reader.announce_pass(1)
        first = first_pass(reader, self.goal, self.treatment, options, self.rng)
        matrix, s = first.matrix, first.factors.s
        self.made += 1
        if self.goal.tol is not None and self.tol_is_on_observed:
            share = matrix.energy / (max(energy(s) + first.beyond, matrix.energy) or 1)
            tol = self.goal.tol * math.sqrt(SHARE_OF_SQUARED_TOL * share)
            self.goal = replace(self.goal, tol=tol)
        if not (len(s) and self._may_pass(step)):
            return self._unrefined(first, options.whole)
        by_variable = matrix.by_variable != matrix.steps_flip
        block = self._start(first.factors.left if by_variable else first.factors.right)
        del first  # its other factor makes room for the images
        return self._finished(matrix, self._refined(matrix, s, block), "krylov")

    def _start(self, right: Tall) -> Tall:
        """Return the first Krylov block: the sweep's vectors, and random ones if they are few."""
        size, count = right.shape[0], min(self._width.first, right.shape[0])
        if right.shape[1] >= count:
            return polished(materialise(conjugated(right), self.reader.allocate))[0]
        vectors = np.asarray(materialise(conjugated(right)))
        return widened(vectors, size, count, vectors.dtype, self.rng)

    def _unrefined(self, first: FirstPass, whole: bool) -> Factorisation:
        """Return the sweep's own answer. No squared value is short by more than it discarded."""
        matrix, s, beyond = first.matrix, first.factors.s, first.beyond
        rank = rank_of(self.goal, s, beyond)
        total, residual = energy(s) + beyond, energy(s[rank:]) + beyond
        # A sparse matrix was compressed before it was centred, and so not for its best.
        exact = whole and not (self.treatment.center and self.reader.density < 1)
        distance = beyond / s[rank - 1] ** 2 / 2 if rank and not exact else 0.0
        factors = first.factors.truncated(rank)
        error = first.error(factors.product(), energy(s[rank:]))
        found = self._finished(matrix, Answer(factors, total, residual, 0.0, distance), "krylov")
        best = error.value
        if not whole and self.goal.tol is None:
            best *= _share_beyond_noise(s, rank, beyond, self.reader.shape)
        stalled = best < error.value and overshoot(error.value, best, self.goal.within) > 1
        cut_short = Status.STALLED if stalled and not self.must_settle else None
        return with_diagnostics(found, error=replace(error, best=best), cut_short=cut_short)

    def _refined(self, matrix: TreatedMatrix, guesses: Array, block: Tall) -> Answer:
        """Take Krylov steps from a block whose singular values are about ``guesses``."""
        reader, total, step = self.reader, matrix.energy, matrix.tiling.passes_per_step
        # Subtraction would lose a small residual, and knows nothing of what fills the gaps.
        clear = is_trusted(total - energy(guesses[: self.goal.rank]), total, reader.dtype)
        refinement = Refinement(matrix, self.goal, bool(matrix.gaps.count) or not clear)
        with recycling(), reader.holding(working_memory(matrix.reader, self._width, matrix.tiling)):
            while block.shape[1]:
                reader.expect(reader.spent + step * self._pass_cost)
                refinement.extend(block, self.made + 1)
                self.made += step
                if refinement.settled or not self._may_pass(step):
                    break
                block = refinement.next_block()
        return refinement.answer()

    def _finished(self, matrix: TreatedMatrix, answer: Answer, method: str) -> Factorisation:
        gaps, result = matrix.gaps, answer.factors.product()
        if method != "gram":  # whose other factor may be unread
            gaps = gaps.against(result.T if matrix.by_variable else result)
        error = gaps.error(answer.residual, answer.total, matrix.energy, answer.slack)
        settled, unsettled = answer.distance <= SETTLED, None
        if not settled and (self.must_settle or method == "gram"):
            by_budget = self.made + matrix.tiling.passes_per_step <= self.most
            unsettled = Unsettled(answer.distance, self.made, by_budget)
        diagnostics = Diagnostics(
            replace(error, best=error.value),
            missing_rows=matrix.missing_samples,
            missing_columns=matrix.missing_variables,
            unfilled=gaps.unfilled,
            figures={"passes": self.made},
            method=method,
            streamed=self.made == 1 and method != "gram" and not fits_whole(self.reader),
            unsettled=unsettled,
            trust=ModeTrust.of_exact(answer.factors.s) if settled else None,
        )
        treated = Treated(matrix.variables.statistics(), answer.total, matrix.samples)
        return Factorisation(answer.factors, diagnostics, treated)


def _share_beyond_noise(s: Array, rank: int, discarded: float, shape: tuple[int, int]) -> float:
    """Return the best error over that of a streamed SVD at a rank, if what it discarded is noise.

    Noise alone has leading values near the edge of the Marchenko-Pastur law. Smaller ones show that
    streaming lost part of them.
    """
    (m, n), residual = shape, energy(s[rank:]) + discarded
    if discarded <= residual / 2 or len(s) == min(m, n):
        return 1.0
    edge = discarded / ((m - len(s)) * (n - len(s))) * (math.sqrt(m) + math.sqrt(n)) ** 2
    squares = edge * (1 - _FALL_FROM_EDGE * (np.arange(1, rank + 1) / min(m, n)) ** (2 / 3))
    return math.sqrt(max(1 - np.maximum(squares - s[:rank] ** 2, 0).sum() / residual, 0))
