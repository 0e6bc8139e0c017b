"""A first pass, by a Gram matrix or a sweep, and Krylov passes until the values settle."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lazycur._goal import Diagnostics, Factorisation, Goal
from lazycur._linalg.dense import double, energy, rounding_level
from lazycur._linalg.lowrank import Singular
from lazycur._oracle.jobs import Job
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, exact_error
from lazycur._streaming.gaps import GapTally
from lazycur._streaming.panels import EXACT, widened
from lazycur._streaming.sweep import Swept, sweep, width_for
from lazycur._streaming.width import Width
from lazycur._types import Array
from lazycur.methods._one_pass.method import fits_whole
from lazycur.methods._principal.gram import gram_pass, leading_of_gram
from lazycur.methods._principal.matrix import TreatedMatrix, row_panels
from lazycur.methods._principal.outcome import Decomposition, rank_of, statistics_of
from lazycur.methods._principal.refinement import (
    SETTLED,
    TRUSTED_ROUNDINGS,
    Answer,
    Refinement,
    is_trusted,
)
from lazycur.methods._principal.swept import fill_model, made_up
from lazycur.methods._principal.treatment import Survey, Surveyor, Treatment
from lazycur.methods._principal.unread import unread_left

#: Two passes are not worth more memory than this to make into one; many passes are.
_HELD_FOR_GRAM = 64 << 20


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
    made: int = 0

    def run(self) -> Decomposition:
        """Make the passes."""
        self._expect(2 if self.route.gram else 3)
        return (self.route.gram and self._from_gram()) or self._from_sweep()

    def _expect(self, passes: int) -> None:
        if not self.reader.cached:
            more = min(passes, self.most - self.made)
            self.reader.expect(self.reader.spent + more * self.reader.grid.size)

    def _may_pass(self, count: int = 1, hold: bool = False) -> bool:
        """Tell whether so many more passes are allowed. If chunks are held, only one is paid."""
        reader = self.reader
        cost = reader.grid.size - reader.cached if hold else count * reader.grid.size
        return self.made + count <= self.most and cost <= reader.remaining

    @property
    def _fits_cache(self) -> bool:
        return self.reader.cache_room >= self.reader.grid.size

    def _surveyor(self, reader: Reader, hold: bool) -> Surveyor:
        return Surveyor(reader, self.treatment, self.route.by_variable, hold)

    def _matrix(self, reader: Reader, survey: Survey, hold: bool) -> TreatedMatrix:
        return TreatedMatrix(reader, self.treatment, survey, self.route.by_variable, hold)

    def _may_pass_again(self) -> bool:
        return self._may_pass(hold=self.reader.cached >= self.reader.grid.size)

    def _from_gram(self) -> Decomposition | None:
        """Return the decomposition, or None if scattered gaps rule the Gram matrix out."""
        reader, goal = self.reader, self.goal
        size = reader.grid.size * reader.density * reader.dtype.itemsize
        hold = self._fits_cache and size <= _HELD_FOR_GRAM
        surveyor, refined = self._surveyor(reader, hold), self._may_pass(2) and not goal.lazy
        if (gram := gram_pass(surveyor, refined, self.rng)) is None:
            return None
        self.made += 1
        matrix = self._matrix(reader, surveyor.survey(), hold)
        s, vectors = leading_of_gram(gram, matrix, Width(goal.rank, goal.tol))
        del gram
        # Squaring leaves each value's square in doubt by the rounding of the largest.
        slack = rounding_level(double(reader.dtype)) * matrix.energy
        rank = rank_of(goal, s, max(matrix.energy - energy(s), 0))
        distance = slack / max(s[rank - 1] ** 2, slack) / 2 if rank and slack else 0.0
        if self._may_pass_again() and not (goal.lazy and distance <= SETTLED):
            return self._finished(matrix, self._refined(matrix, s, vectors))
        s = s[:rank][s[:rank] ** 2 > slack]
        residual, right = max(matrix.energy - energy(s), 0), vectors[:, : len(s)].conj()
        survey, by_variable = matrix.survey, self.route.by_variable
        moments = None if by_variable else survey.moments
        ignored = survey.missing_samples if by_variable else survey.missing_variables
        left = unread_left(reader, self.treatment, moments, (s, right), residual, ignored)
        return self._finished(matrix, Answer(Singular(left, s, right), residual, slack, distance))

    def _sweep(self, surveyor: Surveyor) -> Swept:
        everything, goal = slice(0, surveyor.shape[1]), self.goal
        if fits_whole(surveyor) and not self._may_pass(2):
            step = surveyor.grid.rows.count
            width = Width(goal.rank, goal.tol)
            return sweep(surveyor, everything, width, 0, self.rng, effort=EXACT, step=step)
        return sweep(surveyor, everything, width_for(surveyor, goal, everything.stop), 0, self.rng)

    def _from_sweep(self) -> Decomposition:
        hold = self._fits_cache and self.most > 1
        surveyor = self._surveyor(self.reader, hold)
        swept = self._sweep(surveyor)
        self.made += 1
        observed = surveyor.survey()
        matrix = self._matrix(self.reader, observed, hold)
        first, discarded, gaps = made_up(swept, matrix), swept.discarded, swept.gaps
        scattered = surveyor.has_scattered_gaps
        if not (len(first.s) and self._may_pass_again()):
            answer = self._unrefined(matrix, first, discarded, scattered)
            return self._finished(matrix, answer, gaps if scattered else None)
        s, vectors = first.s, np.asarray(first.right[:]).conj()
        if scattered:
            filled = self.reader.filled(fill_model(swept, observed, self.route.by_variable))
            matrix = self._completed(replace(matrix, reader=filled))
        del swept, first  # their left factor makes room for the images
        width = Width(self.goal.rank, self.goal.tol).first
        count = min(max(width, len(s)), len(vectors))
        answer = self._refined(
            matrix, s, widened(vectors, len(vectors), count, vectors.dtype, self.rng)
        )
        return self._finished(matrix, answer, _tally(matrix, observed) if scattered else None)

    def _completed(self, matrix: TreatedMatrix) -> TreatedMatrix:
        """Take the moments again, with the gaps filled, if a pass can be spared for it."""
        if not self._may_pass(2, self.reader.cached >= self.reader.grid.size):
            return matrix
        surveyor, everything = self._surveyor(matrix.reader, matrix.hold), slice(0, self._side)
        for _ in surveyor.map(Job(r, everything, sparse=True) for r in row_panels(surveyor, 1)):
            pass
        self.made += 1
        return replace(matrix, survey=surveyor.survey())

    @property
    def _side(self) -> int:
        return self.reader.shape[1]

    def _unrefined(
        self, matrix: TreatedMatrix, first: Singular, discarded: float, scattered: bool
    ) -> Answer:
        """Return the sweep's own answer. No squared value is short by more than it discarded."""
        total = max(matrix.energy, energy(first.s) + discarded) if scattered else matrix.energy
        rank = rank_of(self.goal, first.s, max(total - energy(first.s), 0))
        residual, slack = total - energy(first.s[:rank]), 0.0
        if not is_trusted(residual, total, self.reader.dtype):
            most = discarded * max(matrix.rescaling.max() ** 2, 1) + energy(first.s[rank:])
            residual, slack = most, most * (self.treatment.center or self.treatment.scale)
        distance = discarded / first.s[rank - 1] ** 2 / 2 if rank else 0.0
        exact = fits_whole(self.reader) and (self.reader.density == 1 or not self.treatment.center)
        return Answer(first.truncated(rank), residual, slack, 0.0 if exact else min(distance, 1))

    def _refined(self, matrix: TreatedMatrix, guesses: Array, block: Array) -> Answer:
        """Take Krylov steps from a block whose singular values are about ``guesses``."""
        refinement = Refinement(matrix, self.goal, guesses, block)
        self.made += 1
        while not refinement.settled and self._may_pass_again():
            self._expect(1)
            self.made += refinement.step()
        return refinement.answer()

    def _finished(
        self, matrix: TreatedMatrix, answer: Answer, gaps: GapTally | None = None
    ) -> Decomposition:
        survey, total = matrix.survey, matrix.energy
        error = _error(answer, total, gaps, self.reader.shape)
        diagnostics = Diagnostics(
            replace(error, best=error.value),
            missing_rows=survey.missing_samples,
            missing_columns=survey.missing_variables,
            figures={"passes": self.made},
            method="gram" if self.route.gram and gaps is None else "krylov",
        )
        return Decomposition(
            Factorisation(
                answer.factors.T if self.route.by_variable else answer.factors, diagnostics
            ),
            statistics_of(self.treatment, survey.moments, self.reader.dtype),
            total,
            survey.samples,
            answer.distance if answer.distance > SETTLED else None,
        )


def _tally(matrix: TreatedMatrix, observed: Survey) -> GapTally:
    """Return the count of what was filled in, given the survey of the observed entries."""
    survey, dtype = matrix.survey, matrix.reader.dtype
    lines = [survey.missing_samples, survey.missing_variables]
    missing_rows, missing_columns = lines[::-1] if matrix.by_variable else lines
    imputed = matrix.energy - matrix.treatment.energy(observed.moments, dtype, survey.moments)
    counts = observed.moments.counts
    gaps = survey.samples * np.count_nonzero(counts) - counts.sum()
    tally = GapTally(matrix.reader.shape[1])
    filled = np.array([max(imputed, 0), gaps])
    tally.add(missing_rows, np.arange(len(missing_rows)), missing_columns, filled)
    return tally


def _error(
    answer: Answer, total: float, gaps: GapTally | None, shape: tuple[int, int]
) -> ErrorEstimate:
    if gaps is not None:
        return gaps.error(answer.residual, total, shape)
    error = exact_error(answer.residual, total)
    if answer.slack <= answer.residual / TRUSTED_ROUNDINGS:
        return error
    low, high = (exact_error(answer.residual + way * answer.slack, total).value for way in (-1, 1))
    return ErrorEstimate(error.value, low, high)
