"""A first pass, by a Gram matrix or a sweep, and Krylov passes until the values settle."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lazycur._goal import Diagnostics, Factorisation, Goal
from lazycur._linalg.dense import TRUSTED_ROUNDINGS, double, energy, rounding_level
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.tall import materialise
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, exact_error
from lazycur._types import Array
from lazycur.methods._passes.compression import STREAMED, widened
from lazycur.methods._passes.correction import completed, made_up
from lazycur.methods._passes.gram import gram_pass, gram_precision, leading_of_gram
from lazycur.methods._passes.one_pass import fits_whole
from lazycur.methods._passes.outcome import Decomposition, rank_of, statistics_of
from lazycur.methods._passes.products import TreatedMatrix
from lazycur.methods._passes.refinement import SETTLED, Answer, Refinement, is_trusted
from lazycur.methods._passes.sweep import sweep, width_for
from lazycur.methods._passes.treatment import Surveyor, Treatment
from lazycur.methods._passes.unread import unread_left
from lazycur.methods._passes.whole import take_whole
from lazycur.methods._passes.width import Width

#: Two passes are not worth more memory than this to make into one; many passes are.
_HELD_FOR_GRAM = 64 << 20
#: Where Krylov passes follow. Later steps on a panel would only pursue its own noise.
_AS_A_START = STREAMED._replace(most_steps=2)


class Route(NamedTuple):
    """How the passes go."""

    by_variable: bool  #: whether panels are strips of the source's columns
    gram: bool  #: whether the first pass makes the Gram matrix


@dataclass
class Passes:
    """One decomposition, from its first pass to its last."""

    reader: Reader  #: upright, with gaps
    goal: Goal
    treatment: Treatment
    route: Route
    most: int
    rng: np.random.Generator
    tol_is_on_observed: bool  #: and not on the matrix with its gaps filled
    made: int = 0

    def run(self) -> Decomposition:
        """Make the passes."""
        return (self.route.gram and self._from_gram()) or self._from_sweep()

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

    def _from_gram(self) -> Decomposition | None:
        """Return the decomposition, or None if scattered gaps rule the Gram matrix out."""
        reader, goal, by_variable = self.reader, self.goal, self.route.by_variable
        size = reader.grid.size * reader.density * reader.dtype.itemsize
        hold = self._fits_cache and size <= _HELD_FOR_GRAM
        surveyor = Surveyor(reader, self.treatment, by_variable, hold)
        precision = gram_precision(reader, refined=self._may_pass(2) and not goal.lazy)
        if (gram := gram_pass(surveyor, precision, self.rng)) is None:
            return None
        self.made += 1
        survey = surveyor.survey()
        matrix = TreatedMatrix(reader, self.treatment, survey, by_variable, hold)
        s, vectors = leading_of_gram(gram, precision, matrix, self._width)
        del gram
        total, rank = matrix.energy, rank_of(goal, s, max(matrix.energy - energy(s), 0))
        # Squaring leaves each value's square in doubt by the rounding of the largest.
        slack = rounding_level(double(reader.dtype)) * total
        distance = slack / max(s[rank - 1] ** 2, slack) / 2 if rank and slack else 0.0
        if self._may_pass() and not (goal.lazy and distance <= SETTLED):
            return self._finished(matrix, self._refined(matrix, s, vectors), "gram")
        s = s[:rank][s[:rank] ** 2 > slack]
        residual, right = max(total - energy(s), 0), vectors[:, : len(s)].conj()
        moments = None if by_variable else survey.moments
        ignored = survey.missing_samples if by_variable else survey.missing_variables
        left = unread_left(reader, self.treatment, moments, (s, right), residual, ignored)
        answer = Answer(Singular(left, s, right), total, residual, slack, distance)
        return self._finished(matrix, answer, "gram")

    def _from_sweep(self) -> Decomposition:
        reader, by_variable = self.reader, self.route.by_variable
        # One sweep keeps the promise of ``within``, which is all that a lazy run is asked for.
        self.most = 1 if self.goal.lazy else self.most
        hold = self._fits_cache and self.most > 1
        surveyor = Surveyor(reader, self.treatment, by_variable, hold)
        whole = fits_whole(reader) and not self._may_pass(2)
        everything = slice(0, reader.shape[1])
        if whole:
            swept = take_whole(surveyor, self._width, True, self.rng)
        else:
            width = width_for(reader, self.goal, reader.shape[1])
            effort = _AS_A_START if self._may_pass(3) else STREAMED
            swept = sweep(surveyor, everything, width, 0, self.rng, effort=effort)
        self.made += 1
        matrix = TreatedMatrix(reader, self.treatment, surveyor.survey(), by_variable, hold)
        if matrix.survey.gaps:
            matrix = completed(matrix, swept)
            if self.goal.tol is not None and self.tol_is_on_observed:
                share = matrix.energy / max(energy(swept.s) + swept.discarded, matrix.energy)
                self.goal = replace(self.goal, tol=self.goal.tol * share**0.5)
        first = made_up(swept, matrix)
        if not (len(first.s) and self._may_pass()):
            answer = self._unrefined(matrix, first, swept.discarded)
            # A sparse matrix was compressed before it was centred, and so not for its best.
            exact = whole and not (self.treatment.center and reader.density < 1)
            if exact or self.goal.lazy:
                answer = answer._replace(distance=0.0)
            return self._finished(matrix, answer, "krylov")
        s, vectors = first.s, np.asarray(materialise(first.right)).conj()
        del swept, first  # their left factor makes room for the images
        count = min(max(self._width.first, len(s)), len(vectors))
        block = widened(vectors, len(vectors), count, vectors.dtype, self.rng)
        return self._finished(matrix, self._refined(matrix, s, block), "krylov")

    def _unrefined(self, matrix: TreatedMatrix, first: Singular, discarded: float) -> Answer:
        """Return the sweep's own answer. No squared value is short by more than it discarded."""
        beyond, slack = matrix.energy - energy(first.s), 0.0
        if matrix.survey.gaps or not is_trusted(beyond, matrix.energy, self.reader.dtype):
            # What was discarded has since been centred and scaled again, by unknown amounts.
            changed = self.treatment.center or self.treatment.scale
            beyond, slack = discarded, discarded * changed
        rank = rank_of(self.goal, first.s, beyond)
        total, residual = energy(first.s) + beyond, energy(first.s[rank:]) + beyond
        distance = beyond / first.s[rank - 1] ** 2 / 2 if rank else 0.0
        return Answer(first.truncated(rank), total, residual, slack, distance)

    def _refined(self, matrix: TreatedMatrix, guesses: Array, block: Array) -> Answer:
        """Take Krylov steps from a block whose singular values are about ``guesses``."""
        reader, total = self.reader, matrix.energy
        # Subtraction would lose a small residual, and knows nothing of what fills the gaps.
        clear = is_trusted(total - energy(guesses[: self.goal.rank]), total, reader.dtype)
        reader.expect(reader.spent + self._pass_cost)
        refinement = Refinement(matrix, self.goal, block, bool(matrix.survey.gaps) or not clear)
        self.made += 1
        while not refinement.settled and self._may_pass():
            reader.expect(reader.spent + self._pass_cost)
            self.made += refinement.step()
        return refinement.answer()

    def _finished(self, matrix: TreatedMatrix, answer: Answer, method: str) -> Decomposition:
        survey, error = matrix.survey, _error(matrix, answer)
        diagnostics = Diagnostics(
            replace(error, best=error.value),
            missing_rows=survey.missing_samples,
            missing_columns=survey.missing_variables,
            figures={"passes": self.made},
            method=method,
        )
        return Decomposition(
            Factorisation(answer.factors.T if matrix.by_variable else answer.factors, diagnostics),
            statistics_of(self.treatment, survey.moments, self.reader.dtype),
            answer.total,
            survey.samples,
            answer.distance if answer.distance > SETTLED else None,
        )


def _error(matrix: TreatedMatrix, answer: Answer) -> ErrorEstimate:
    """Return the error on the observed entries.

    The filled entries' part of the residual lies between none and about their share.
    """
    survey, observed = matrix.survey, matrix.energy
    error = exact_error(answer.residual, observed)
    if not survey.gaps and answer.slack <= answer.residual / TRUSTED_ROUNDINGS:
        return error
    low, high = (exact_error(answer.residual + by * answer.slack, observed) for by in (-1, 1))
    entries = int(survey.moments.counts.sum())
    share = min(entries / (entries + survey.gaps), observed / max(answer.total, observed))
    return ErrorEstimate(error.value * share**0.25, low.value * share, high.value)
