"""One attempt at a hierarchical matrix: the error to aim at, the compression, and its test."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lazycur._estimation.estimate import with_interval
from lazycur._hierarchical.compression import compress, least_entries
from lazycur._hierarchical.holdout import Tested, hold_out, holdout_entries
from lazycur._hierarchical.nested import NestedMatrix
from lazycur._hierarchical.problem import OVERSAMPLING, Problem, Settings
from lazycur._hierarchical.solver import Approximation, Solver
from lazycur._hierarchical.survey import Survey
from lazycur._linalg.dense import norm, rounding_level
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, exact_error
from lazycur._run.hierarchical.start import require_memory
from lazycur._types import Array, DType

FACTOR_SHARE = 0.5  # of the memory; the factors of an HSS form take at most as much again
_MARGIN = 0.75  # of tol is aimed at, since a box fits its sample better than the other rows
#: A Frobenius error of this times the least eigenvalue times sqrt(n) keeps a matrix definite.
_DEFINITE_ERROR = 0.03
_ROUGH_ERROR = 0.2  # in the same units; a preconditioner then gains a digit in a step or two
_MOST_UNASKED = 1000  # times tighter than tol, to keep definite what was not declared so
_ROUGH_OVERSAMPLING = 2.5  # an error in a preconditioner costs only steps
_SURELY_DISCARDED = 0.5  # a block between two boxes may be counted in the samples of both
_BLIND_TIGHTENING = 1e4  # where the approximation was too rough to give any residual


@dataclass(frozen=True)
class Target:
    """What the user asks for."""

    tol: float
    for_solves: bool


class Built(NamedTuple):
    """One approximation, tested."""

    held: Approximation
    solver: Solver | None  #: if it was tested by solves
    error: ErrorEstimate
    #: The relative error in balance, where a few huge entries cannot hide the rest; or else 0.
    balanced_error: float
    residual: float  #: of a typical solve; 0 where only products matter
    cut_short: bool
    method: str
    worst: tuple[Array, Array]  #: the rows and the columns with the largest errors
    reason: str | None = None

    @property
    def larger_error(self) -> float:
        """The relative error as the matrix is or in balance, whichever is larger."""
        return max(self.error.value, self.balanced_error)

    def is_at_rounding(self, precision: DType) -> bool:
        """Tell whether the error is only the source's rounding, which no attempt can lower."""
        return self.larger_error <= rounding_level(precision)

    def shortfall(self, tol: float) -> float:
        """Return how many times too inaccurate it is."""
        return max(self.larger_error, self.error.high / 2, self.residual) / tol


def _unit(found: Survey) -> float:
    """Return the Frobenius error that leaves a solve a relative residual of about 1."""
    return found.least * math.sqrt(found.problem.tree.rows.size)


def allowed_error(found: Survey, target: Target, psd: bool) -> float:
    """Return the Frobenius error to compress to."""
    error, unit = _MARGIN * target.tol * found.norm, _unit(found)
    if target.for_solves and unit:
        error = min(error, target.tol * unit)
    if found.definite and (psd or _MOST_UNASKED * _DEFINITE_ERROR * unit > error):
        error = min(error, _DEFINITE_ERROR * unit)
    return error


def rough_error(found: Survey) -> float:
    """Return the Frobenius error that a preconditioner may have."""
    return _ROUGH_ERROR * _unit(found)


def least_attempt(problem: Problem, settings: Settings) -> int:
    """Return the fewest entries in which an attempt can finish."""
    return least_entries(problem, settings) + holdout_entries(problem)


class Builder:
    """Compresses one matrix and tests the outcome, each time more closely."""

    def __init__(
        self,
        found: Survey,
        settings: Settings,
        target: Target,
        reader: Reader,
        rng: np.random.Generator,
        preconditioned: bool = False,
    ) -> None:
        self._found, self._problem, self._settings = found, found.problem, settings
        self._target, self._reader, self._rng = target, reader, rng
        self._wants_rough = preconditioned and (not found.balance or found.balance.is_mild)
        self._rough: NestedMatrix | None = None

    @property
    def least_entries(self) -> int:
        """The fewest entries in which the next attempt can finish."""
        return least_attempt(self._problem, self._settings)

    @property
    def is_compact(self) -> bool:
        """Whether most entries are exactly zero."""
        return self._problem.compact

    def attempt(self, in_memory: bool = False) -> Built:
        """Compress and test. A matrix ``in_memory`` costs no budget, and is tested throughout."""
        problem, reader, balance = self._problem, self._reader, self._found.balance
        settings = replace(
            self._settings,
            entries=math.inf if in_memory else reader.remaining - holdout_entries(problem),
            memory=reader.memory * (1 if self._settings.far_only else FACTOR_SHARE),
        )
        matrix, cut_short, discarded = compress(problem, settings, self._rng)
        tested = hold_out(problem, matrix, balance.rows if balance else None, in_memory, self._rng)
        sketches, energy = np.split(tested.sketch, 2 if balance else 1), matrix.energy()
        error = _estimate(tested, discarded, energy)
        if self._wants_rough and self._rough is None:
            self._rough = self._compress_roughly(reader.memory - matrix.nbytes)
        reader.report(error.value)
        held = Approximation(
            problem.tree,
            matrix,
            self._rough,
            sketches[0],
            norm=math.sqrt(energy),
            allowed_error=settings.error,
            tol=self._target.tol,
            psd=reader.psd,
            scale=reader.scale,
            balance=balance,
            balanced_sketch=sketches[1] if balance else None,
        )
        require_memory(reader, held.nbytes)
        solver, residual = None, 0.0
        if self._target.for_solves:
            solver = Solver(held)
            residual = solver.typical_residual if solver.solvable else math.inf
        balanced = norm(sketches[1] * balance.columns) / self._found.norm if balance else 0.0
        method = "dense" if not problem.tree.depth else "h2" if settings.far_only else "hss"
        return Built(held, solver, error, balanced, residual, cut_short, method, tested.worst)

    def tighten(self, built: Built) -> None:
        """Make the next attempt better where this one fell short."""
        settings, tol = self._settings, self._target.tol
        size = self._found.norm if self._found.balance else built.held.norm
        error, oversampling = min(settings.error, _MARGIN * tol * size), settings.oversampling
        if built.larger_error * size > settings.error:
            oversampling += max(oversampling, OVERSAMPLING)  # the samples missed something
        error /= min(2 * max(built.residual / tol, 1), _BLIND_TIGHTENING)
        self._settings = replace(settings, error=error, oversampling=oversampling)
        self._problem = self._problem.stressing(*built.worst)

    def _compress_roughly(self, memory: int) -> NestedMatrix | None:
        """Return the preconditioner, if the budget has room; solves can do without one."""
        settings = Settings(
            rough_error(self._found),
            oversampling=_ROUGH_OVERSAMPLING,
            entries=self._reader.remaining,
            memory=FACTOR_SHARE * memory,
        )
        if least_entries(self._found.problem, settings) > settings.entries:
            return None
        return compress(self._found.problem, settings, self._rng).matrix


def _estimate(tested: Tested, discarded: float, energy: float) -> ErrorEstimate:
    """Return the error, from the test and the matrix's own squared norm."""
    count = len(tested.parts)
    if not count:
        return exact_error(0, energy)
    # A compact kernel's error can lie in a few rows that the test misses. What truncation is known
    # to have discarded is then a floor.
    residual = max(tested.parts.sum() + tested.certain, _SURELY_DISCARDED * discarded)
    alike = np.zeros(count, np.int64)
    return with_interval(residual, max(energy, residual), tested.parts, np.zeros(count), alike)
