"""A CUR from a search: of the lines read, those that best span the fit, and its projection."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lazycur._estimation.promise import overshoot
from lazycur._linalg.dense import energy
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.sampling import spread
from lazycur._linalg.selection import best_columns, selection_error
from lazycur._linalg.tall import Tall
from lazycur._results.cur import Core, Skeleton
from lazycur._results.report import ErrorEstimate
from lazycur._skeleton.selection import (
    least_that,
    shortlist,
)
from lazycur._skeleton.spanning import Spanning
from lazycur._types import Array
from lazycur.methods._passes.one_pass import choice_of_a_pass
from lazycur.methods._strips.search import Search
from lazycur.methods._strips.validation import Placed, Validation

_MEMORY_PER_COORDINATE = 1024  # bytes; the copies made in choosing then take a tenth of the memory


class Chosen(NamedTuple):
    """A CUR, and its error."""

    skeleton: Skeleton
    core: Core
    error: ErrorEstimate
    placed: Placed


class _Rivals(NamedTuple):
    """The lines that a pass would be likely to choose, and the squared error they would save."""

    lines: Array
    saving: float


def choose_skeleton(search: Search, validation: Validation, rng: np.random.Generator) -> Chosen:
    """Choose the columns, then the rows, and for a ``tol`` as few of them as meet it."""
    goal, total = search.goal, energy(validation.model.s)
    unexplained = validation.full_error.value**2 * total
    (rows, R), (columns, C) = search.samples.rows.held, search.samples.columns.held
    lines = Skeleton(rows, columns, C, R)
    spanning = Spanning.of(
        validation.model,
        lines,
        goal,
        unexplained,
        validation.harmless_loss,
        rng,
        search.reader.symmetric,
    )
    allowed = ((goal.tol or 0) ** 2 - validation.full_error.high**2) * total

    def build(count: int) -> Chosen:
        skeleton, core, _ = spanning.first(count, goal, allowed)
        placed = validation.placed(skeleton.with_core(core))
        return judged(Chosen(skeleton, core, validation.error, placed), validation)

    if (tol := goal.tol) is None or (fewest := spanning.fewest(allowed)) is None:
        return build(spanning.most)
    return build(least_that(lambda count: build(count).error.high <= tol, fewest, spanning.most))


def judged(chosen: Chosen, validation: Validation) -> Chosen:
    """Return a CUR with its error on the tiles of ``validation``."""
    error = validation.error_of(chosen.placed)
    best = validation.error.best if chosen.core.left.shape[1] == validation.rank else None
    return chosen._replace(error=replace(error, best=best and min(best, error.value)))


def _rivals(model: Singular, unexplained: float, chosen: Array, lines: Array) -> _Rivals:
    """Choose among some of the model's columns as a pass would, with ``unexplained`` as noise."""
    if not len(chosen):
        return _Rivals(chosen, 0.0)
    (_, s, right), lines = model, np.union1d(lines, chosen)
    coordinates, target = s[:, None] * right[lines].T, np.diag(s)
    outside = np.full(len(lines), unexplained / right.shape[0])
    best = best_columns(coordinates, target, len(chosen), outside, unexplained)
    own = np.searchsorted(lines, chosen)
    own_error, least = (
        selection_error(coordinates[:, at], target, outside[at]) for at in (own, best)
    )
    return _Rivals(lines[best], max(own_error - least, 0))


class SkeletonCheck:
    """Holds a CUR to the promise: within a factor of the CUR that a pass would give."""

    def __init__(self, search: Search, rng: np.random.Generator) -> None:
        self._search, self._rng = search, rng
        self.passed: Chosen | None = None  #: the CUR of the last fit, if it keeps the promise

    def __call__(self, validation: Validation) -> bool:
        """Tell whether the lines at hand will do, if need be after reading their rivals."""
        self.passed, rivals = self._try(validation)
        if self.passed is None and self._read(rivals):
            self.passed, _ = self._try(validation)
        return self.passed is not None

    def _try(self, validation: Validation) -> tuple[Chosen | None, tuple[Array, Array]]:
        chosen = choose_skeleton(self._search, validation, self._rng)
        model, total = validation.model, validation.total_energy
        unexplained = validation.full_error.value**2 * total
        rows, columns, _, _ = chosen.skeleton
        n_rows, n_columns = choice_of_a_pass(self._search.reader, self._search.goal)
        for_rows = _rivals(model.T, unexplained, rows, self._choice(model.left, n_rows, len(rows)))
        among = self._choice(model.right, n_columns, len(columns))
        for_columns = _rivals(model, unexplained, columns, among)
        # A pass would have the better lines, and no error from fitting a sample. The two overlap,
        # since both come of the noise in the few lines read, so the larger stands for both.
        best = validation.error.best or 0.0
        by_lines = (for_rows.saving + for_columns.saving) / total if total else 0.0
        avoidable = max(by_lines, validation.error.value**2 - validation.least_best**2)
        if validation.error.value:  # the less sure the test, the more there may be
            avoidable *= validation.error.high / validation.error.value
        reference = math.sqrt(max(chosen.error.value**2 - avoidable, best**2))
        within = overshoot(chosen.error.value, reference, self._search.goal.within) <= 1
        kept = within or validation.at_rounding_level
        return chosen if kept else None, (for_rows.lines, for_columns.lines)

    def _choice(self, factor: Tall, choice: int, count: int) -> Array:
        """Return lines like those that a pass, with a ``choice`` of so many, picks ``count`` of."""
        size, width = factor.shape
        room = self._search.reader.memory // (_MEMORY_PER_COORDINATE * max(width, 1))
        if choice == size:
            return shortlist(factor, count, self._rng, room)
        lines = spread(size, choice, self._rng)
        return lines[shortlist(factor[lines], count, self._rng, room)]

    def _read(self, rivals: tuple[Array, Array]) -> bool:
        samples = self._search.samples
        new = [np.setdiff1d(r, s.held.indices) for r, s in zip(rivals, samples, strict=True)]
        cost = sum(
            sample.partition.cost(lines) * sample.reader.shape[0]
            for sample, lines in zip(samples, new, strict=True)
        )
        if not cost or not self._search.affords(cost):
            return False
        self._search.hold(*new)
        return True
