"""Building a hierarchical matrix: survey, choose a form, then compress and test until it holds."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lazycur._errors import BudgetError, MemoryLimitError, warn_caller
from lazycur._estimation.estimate import with_interval
from lazycur._estimation.stopping import PROGRESS
from lazycur._hierarchical.choice import Choice, Form, choose
from lazycur._hierarchical.compression import compress, least_entries
from lazycur._hierarchical.holdout import Tested, hold_out, holdout_entries
from lazycur._hierarchical.nested import NestedMatrix
from lazycur._hierarchical.problem import OVERSAMPLING, Problem, Read, Settings, from_memory
from lazycur._hierarchical.solver import Approximation, Solver
from lazycur._hierarchical.survey import Survey, drawn_lines, survey, survey_entries
from lazycur._hierarchical.tree import LEAF_SIZE, Tree
from lazycur._linalg.dense import double, norm, rounding_level
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, Status, exact_error
from lazycur._run.hierarchical.geometry import Geometry
from lazycur._types import Array
from lazycur._units import format_bytes, format_passes, round_up

_MARGIN = 0.75  # of tol is aimed at, since a box fits its sample better than the other rows
#: A Frobenius error of this times the least eigenvalue times sqrt(n) keeps a matrix definite.
_DEFINITE_ERROR = 0.03
_ROUGH_ERROR = 0.2  # in the same units; a preconditioner then gains a digit in a step or two
_MOST_UNASKED = 1000  # times tighter than tol, to keep definite what was not declared so
_H2_OVERSAMPLING = 6.0  # its far rows are more varied, and its samples a small part of its cost
_COMPACT_OVERSAMPLING = 6.0  # so that all the rows within a short support are drawn
_ROUGH_OVERSAMPLING = 2.5  # an error in a preconditioner costs only steps
_SURELY_DISCARDED = 0.5  # a block between two boxes may be counted in the samples of both
_ATTEMPTS = 4
_MOST_PASSES = 16  # over chunks that are in the points' order, each level takes about one
_BLIND_TIGHTENING = 1e4  # where the approximation was too rough to give any residual
_FACTOR_SHARE = 0.5  # of the memory; the factors of an HSS form take at most as much again
_MOST_DENSE_ENTRIES = 1 << 25  # a dense factorisation of so many takes a few seconds at most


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
    residual: float  #: of a typical solve; 0 where only products matter
    cut_short: bool
    method: str
    worst: tuple[Array, Array]  #: the rows and the columns with the largest errors

    def shortfall(self, tol: float) -> float:
        """Return how many times too inaccurate it is."""
        return max(self.error.value, self.error.high / 2, self.residual) / tol


def build(geometry: Geometry, target: Target, reader: Reader, rng: np.random.Generator) -> Built:
    """Return the matrix of ``reader`` in the form that suits it."""
    with_columns = geometry.columns is None and not reader.psd
    read = _reading(reader, survey_entries(reader.shape, with_columns))
    lines = drawn_lines(read, reader.shape, with_columns, rng)
    undivided = Tree.undivided(reader.shape)
    tree = undivided if min(reader.shape) <= LEAF_SIZE else geometry.tree_for(lines)
    found = survey(read, tree, lines, reader.dtype, reader.psd)
    if target.for_solves and reader.psd and not found.least:
        raise np.linalg.LinAlgError(
            "the matrix is singular, or not positive definite: so is a block on its diagonal. "
            "Repeated points and smooth kernels need a nugget= in from_kernel"
        )
    oversampling = _COMPACT_OVERSAMPLING if found.problem.compact else OVERSAMPLING
    settings = Settings(_allowed_error(found, target, reader.psd), oversampling=oversampling)
    _require_budget(reader, _least_attempt(found.problem, settings))
    spare = reader.remaining - _least_attempt(found.problem, settings)
    choice = choose(found.problem, replace(settings, entries=spare), _rough_error(found), rng)
    if choice.form is Form.DENSE:
        _announce_dense(choice, target, reader)
        found = survey(read, undivided, lines, reader.dtype, reader.psd)
    elif choice.form is not Form.HSS:
        h2 = replace(settings, far_only=True, oversampling=_H2_OVERSAMPLING)
        # Its near blocks cannot be cut to fit a budget, as ranks can.
        if _least_attempt(found.problem, h2) <= reader.remaining:
            settings = h2

    preconditioned = (
        settings.far_only and choice.form is Form.PRECONDITIONED_H2 and not found.balance
    )
    builder = _Builder(found, target, reader, rng, preconditioned)
    problem, shortfalls = found.problem, [math.inf]
    while True:
        spent = reader.spent
        built = builder.attempt(problem, settings)
        shortfalls.append(built.shortfall(target.tol))
        error, size = _judged(built, found)
        at_rounding = error <= rounding_level(reader.dtype) * size
        stalled = shortfalls[-1] > PROGRESS * shortfalls[-2] or len(shortfalls) > _ATTEMPTS
        if shortfalls[-1] <= 1 or at_rounding or stalled or built.cut_short:
            return built
        settings = _tightened(settings, built, found, target.tol)
        cost = max(2 * (reader.spent - spent), _least_attempt(found.problem, settings))
        if reader.remaining < cost:
            return built._replace(cut_short=True)
        problem = problem.stressing(*built.worst)
        del built  # so that two are never held


def _reading(reader: Reader, first_entries: int) -> Read:
    """Return a way to read blocks in double precision, if the first entries can be afforded."""
    dtype = double(reader.dtype)
    unwatched = not reader.grid.by_entry and reader.remaining == math.inf

    def read(requests: Iterable[tuple[Array, Array]]) -> Iterator[Array]:
        for block in reader.blocks(requests):
            if unwatched and reader.spent > _MOST_PASSES * reader.grid.size:
                raise BudgetError(
                    f"the source's chunks have been read {_MOST_PASSES} times over, as they do not "
                    "fit in the cache and the build reads scattered rows; load it into memory, "
                    "raise memory=, give its kernel to from_kernel, or allow more with budget="
                )
            yield block.astype(dtype, copy=False)

    thin = min(reader.shape) <= LEAF_SIZE  # any sample would be all of it
    entries = reader.grid.size if thin else first_entries
    _require_budget(reader, entries)
    _require_memory(reader, entries * dtype.itemsize)
    if not thin:
        return read
    rows, columns = map(np.arange, reader.shape)
    return from_memory(next(read([(rows, columns)])), rows, columns)


def _least_attempt(problem: Problem, settings: Settings) -> int:
    return least_entries(problem, settings) + holdout_entries(problem)


def _require_budget(reader: Reader, entries: float) -> None:
    if entries > reader.remaining:
        needed = format_passes(round_up((reader.spent + entries) / reader.grid.size))
        raise BudgetError(
            f"a hierarchical matrix of this size needs over {needed} at any tol. That is only a "
            "lower bound, and the build may need several times as much; raise budget=, or drop it"
        )


def _require_memory(reader: Reader, needed: int) -> None:
    if needed > reader.memory:
        raise MemoryLimitError(
            f"the hierarchical matrix needs at least {format_bytes(needed)}, and memory is "
            f"{format_bytes(reader.memory)}; raise memory="
        )


def _allowed_error(found: Survey, target: Target, psd: bool) -> float:
    """Return the Frobenius error to compress to."""
    error = _MARGIN * target.tol * found.norm
    # An error E leaves a solve a relative residual of about norm(E) / unit.
    unit = found.least * math.sqrt(found.problem.tree.rows.size)
    if target.for_solves and unit:
        error = min(error, target.tol * unit)
    if found.definite and (psd or _MOST_UNASKED * _DEFINITE_ERROR * unit > error):
        error = min(error, _DEFINITE_ERROR * unit)
    return error


def _rough_error(found: Survey) -> float:
    return _ROUGH_ERROR * found.least * math.sqrt(found.problem.tree.rows.size)


def _announce_dense(choice: Choice, target: Target, reader: Reader) -> None:
    """Say that nothing can be saved: as a warning if the dense matrix is cheap, or an error."""
    assert choice.trial is not None
    message = (
        f"a hierarchical matrix would save nothing here: at tol={target.tol:g}, a box of "
        f"{choice.trial.width} points needs {choice.trial.rank} of them in its skeleton. That "
        "happens where points fill a volume or many dimensions, where the kernel oscillates fast, "
        "or where points= is not the matrix's geometry. Check points=, raise tol, or use a dense "
        "solver"
    )
    room = _FACTOR_SHARE * reader.memory / double(reader.dtype).itemsize
    if reader.grid.size > min(_MOST_DENSE_ENTRIES, reader.remaining, room):
        raise ValueError(message)
    warn_caller(f"{message}. This matrix is small, so it is held whole", UserWarning)


def _judged(built: Built, found: Survey) -> tuple[float, float]:
    """Return the Frobenius norms of the error and of the matrix, in any balance."""
    held = built.held
    if held.balance and held.balanced_sketch is not None:
        return norm(held.balanced_sketch * held.balance.columns), found.norm
    return built.error.value * held.norm, held.norm


def _tightened(settings: Settings, built: Built, found: Survey, tol: float) -> Settings:
    """Return the settings for another attempt."""
    left, size = _judged(built, found)
    error, oversampling = min(settings.error, _MARGIN * tol * size), settings.oversampling
    if left > max(settings.error, tol * size / 2) or built.error.value > tol:
        oversampling += max(oversampling, OVERSAMPLING)  # the samples missed something
    return replace(
        settings,
        error=error / min(2 * max(built.residual / tol, 1), _BLIND_TIGHTENING),
        oversampling=oversampling,
    )


class _Builder:
    """Compresses one matrix, and tests the outcome."""

    def __init__(
        self,
        found: Survey,
        target: Target,
        reader: Reader,
        rng: np.random.Generator,
        preconditioned: bool,
    ) -> None:
        self._found, self._target, self._reader, self._rng = found, target, reader, rng
        self._wants_rough = preconditioned
        self._rough: NestedMatrix | None = None

    def attempt(self, problem: Problem, settings: Settings) -> Built:
        reader, balance = self._reader, self._found.balance
        settings = replace(
            settings,
            entries=reader.remaining - holdout_entries(problem),
            memory=reader.memory * (1 if settings.far_only else _FACTOR_SHARE),
        )
        matrix, cut_short, discarded = compress(problem, settings, self._rng)
        tested, energy = (
            hold_out(problem, matrix, balance.rows if balance else None, self._rng),
            matrix.energy(),
        )
        sketches = np.split(tested.sketch, 2 if balance else 1)
        error = _estimate(tested, discarded, energy)
        if self._wants_rough and self._rough is None:
            self._rough = self._compress_roughly(reader.memory - matrix.nbytes)
        reader.report(error.value)
        approximation = Approximation(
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
        _require_memory(reader, approximation.nbytes)
        solver, residual = None, 0.0
        if self._target.for_solves:
            solver = Solver(approximation)
            residual = solver.typical_residual if solver.solvable else math.inf
        method = "dense" if not problem.tree.depth else "h2" if settings.far_only else "hss"
        return Built(approximation, solver, error, residual, cut_short, method, tested.worst)

    def _compress_roughly(self, memory: int) -> NestedMatrix | None:
        """Return the preconditioner, if the budget has room; solves can do without one."""
        settings = Settings(
            _rough_error(self._found),
            oversampling=_ROUGH_OVERSAMPLING,
            entries=self._reader.remaining,
            memory=_FACTOR_SHARE * memory,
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


def status_of(built: Built, target: Target, rounding: float) -> Status:
    """Return the status, having warned of any shortfall. ``rounding`` is the source's level."""
    tol, error = target.tol, built.error
    if built.solver and built.residual >= 1:
        raise built.solver.failure()
    if built.shortfall(tol) <= 1:
        return Status.CONVERGED
    reached = f"the error is {error}"
    if target.for_solves:
        reached += f", and a solve leaves a residual of about {built.residual:.1e}"
    if built.cut_short:
        warn_caller(f"the budget was too small for tol={tol:g}: {reached}; raise budget=")
        return Status.BUDGET_EXHAUSTED
    if error.value > rounding:
        cause = (
            "sampling more stopped helping; check that points= are near wherever entries are large"
        )
    elif target.for_solves and error.value <= tol:
        cause = "the matrix is too ill-conditioned for its precision; add a nugget="
    else:
        cause = "that is rounding error; give the entries more precision"
    warn_caller(f"tol={tol:g} is out of reach: {reached}, and {cause}, or raise tol")
    return Status.STALLED
