"""One run, from its checkpoint and its threads to its report and its warnings."""

import hashlib
import re
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import numpy as np

from lazycur._errors import warn_caller
from lazycur._estimation.stopping import PERHAPS_ROUNDING
from lazycur._goal import Diagnostics, Goal
from lazycur._linalg.dense import rounding_level
from lazycur._linalg.threads import single_threaded_blas
from lazycur._oracle.evaluation.session import session_for
from lazycur._oracle.executors import executor_for
from lazycur._oracle.journal import Journal
from lazycur._oracle.reader import Reader
from lazycur._oracle.session import Rescale, Session
from lazycur._oracle.workspace import Workspace
from lazycur._results.report import CANDIDATES, ErrorEstimate, Report, Status, allowing_for_rounding
from lazycur._routing.handover import Route
from lazycur._run.advice import RankAdvice
from lazycur._run.arguments import Request, Resources
from lazycur._run.progress import Display, Progress, ProgressOption
from lazycur._types import SeedLike
from lazycur._version import __version__

R = TypeVar("R")

_ROOM_ABOVE_TOL = 2  # an estimate within tol is not enough if its interval reaches further
_NOTICEABLE = 0.3  # of a squared error; about what the default ``within`` allows
_LEAST_TOL = 1 / 16  # of the rounding level: one unit in the last place


class _Monitor:
    """Records how the error falls, and shows it beside the reads."""

    #: A weak reference, since the session calls back: a cycle would keep the source's file open.
    session: Session

    def __init__(self, display: Display, expected: float, advice: RankAdvice) -> None:
        self._display, self._expected, self._advice = display, expected, advice
        self.history: list[tuple[float, float]] = []

    def show(self) -> None:
        session, error = self.session, self.history[-1][1] if self.history else None
        self._advice.watch(session.reads, error)
        expected = session.expected or self._expected
        self._display.show(
            Progress(session.reads, expected, error, session.note, session.pass_number)
        )

    def note(self, error: float) -> None:
        passes = self.session.reads.fraction
        self.history = [*(point for point in self.history if point[0] < passes), (passes, error)]
        self.show()


class Run:
    """A reader, a seed, and a record of how the error fell."""

    def __init__(
        self,
        resources: Resources,
        seed: int,
        journal: Journal | None,
        display: Display,
        expected: float,
        rescaling: bool,
        advice: RankAdvice,
        remembers: bool,
    ) -> None:
        self._resources, self._seed, self._advice = resources, seed, advice
        self._monitor = _Monitor(display, expected, advice)
        oracle = resources.oracle
        self.session = session_for(
            oracle._source,
            oracle._ledger,
            resources.memory,
            budget=resources.budget,
            executor=executor_for(oracle._source),
            journal=journal,
            rescaling=rescaling,
            remembers=remembers,
            on_read=self._monitor.show,
        )
        self._monitor.session = weakref.proxy(self.session)
        workspace = Workspace(resources.memory, resources.workdir)
        self.reader = Reader(self.session, workspace, on_estimate=self._monitor.note)

    def attempt(self, work: Callable[[Reader, np.random.Generator], R]) -> R:
        """Do the work; again from the start if the entries turn out to need another scale."""
        while True:
            try:
                return work(self.reader, np.random.default_rng(self._seed))
            except Rescale:
                continue

    def report(
        self, goal: Goal, diagnostics: Diagnostics, rank: int, route: Route, core: str | None = None
    ) -> Report:
        """Return the result's report, having warned of whatever it falls short in."""
        session, oracle = self.session, self._resources.oracle
        assert diagnostics.error is not None
        if session.entries_seen and session.gaps_seen == session.entries_seen:
            raise ValueError("every entry that was read is missing; check variable= and missing=")
        rounding = rounding_level(oracle.dtype)
        error = allowing_for_rounding(diagnostics.error, rounding / 2)
        status, complaint = _status(goal, diagnostics, rank, rounding)
        lost_rank = status is Status.RANK_DEFICIENT and error.value > PERHAPS_ROUNDING * rounding
        if lost_rank and goal.skeleton and self.reader.symmetric:
            complaint = (
                f"with the same rows as columns, the CUR reaches only rank {rank}, and the error "
                f"is {error}; raise n_columns=, or use svd"
            )
        if not session.peak:
            error = diagnostics.error if error.exact else replace(error, high=1.0)
            status = Status.RANK_DEFICIENT
            complaint = (
                None
                if error.exact
                else (
                    f"only zeros were seen in {session.reads}; if the matrix holds anything, it is "
                    "elsewhere. Use verify to be sure, or method='pass' to read it all"
                )
            )
        report = self.account(diagnostics.method or route.method.name, status, error)
        if complaint:
            warn_caller(complaint + self._advice.after(error))
        # Zeros in a share p of the entries add up to about p to the squared error.
        if diagnostics.unfilled > _NOTICEABLE * error.value**2:
            warn_caller(
                f"{diagnostics.unfilled:.2%} of the entries are gaps that could not be filled, as "
                "their rows or columns had no values in the strips that were read first, and the "
                f"error is {error}; raise memory=, to read more strips together"
            )
        candidates = dict(zip(CANDIDATES, diagnostics.candidates or (), strict=False))
        return replace(
            report,
            core=core,
            missing_rows=diagnostics.missing_rows,
            missing_columns=diagnostics.missing_columns,
            diagnostics={**diagnostics.figures, **candidates},
            reason=f"{route.reason} {diagnostics.reason}".strip(),
        )

    def account(self, method: str, status: Status, error: ErrorEstimate) -> Report:
        """Return a report of what the run read, and of how it ended."""
        session, oracle = self.session, self._resources.oracle
        self._monitor.note(error.value)
        return Report(
            method,
            status,
            error,
            session.reads,
            oracle._source.labels(),
            missing_fraction=session.gaps_seen / max(session.entries_seen, 1),
            history=tuple(self._monitor.history),
            coverage=session.coverage.passes(),
            chunks=oracle.chunks,
            reading=oracle._source.reading,
        )


def _status(
    goal: Goal, diagnostics: Diagnostics, rank: int, rounding: float
) -> tuple[Status, str | None]:
    """Return the status, and what to warn of."""
    assert diagnostics.error is not None
    error, tol = diagnostics.error, goal.tol
    sure = tol is not None and error.value <= tol and error.high <= _ROOM_ABOVE_TOL * tol
    if sure and tol is not None and tol >= _LEAST_TOL * rounding:
        return Status.CONVERGED, None
    reached = f"the error is {error} at rank {rank}"
    if tol is None and error.best:
        reached += f" (the best is about {error.best:.3g}, so within={goal.within:g} may not hold)"
    if diagnostics.cut_short is Status.BUDGET_EXHAUSTED:
        return (
            diagnostics.cut_short,
            f"the budget ended the search early, and {reached}; raise budget=",
        )
    if tol is None:
        if diagnostics.cut_short and diagnostics.streamed and goal.skeleton:
            return (
                Status.STALLED,
                f"the rows and columns that a pass by tiles kept miss part of the matrix, and "
                f"{reached}; raise memory= until whole strips fit, or use svd",
            )
        if diagnostics.cut_short and diagnostics.streamed:
            return (
                Status.STALLED,
                f"one pass in this memory cannot tell weak components from noise, and {reached}; "
                "raise memory=, or give svd passes=",
            )
        if diagnostics.cut_short:
            return (
                Status.STALLED,
                f"reading more stopped helping, and {reached}; method='pass' reads it all",
            )
        return (Status.RANK_REACHED if rank == goal.rank else Status.RANK_DEFICIENT), None
    if error.value <= PERHAPS_ROUNDING * rounding:
        return (
            Status.STALLED,
            f"tol={tol:g} is out of reach: {reached}, which is rounding error; raise tol",
        )
    if rank == goal.rank:
        return Status.RANK_REACHED, f"tol={tol:g} was not met: {reached}; raise rank or tol"
    if diagnostics.streamed:
        return (
            Status.STALLED,
            f"tol={tol:g} is out of reach of one pass in this memory: {reached}; raise memory= or "
            "tol, or give a rank",
        )
    return (
        Status.STALLED,
        f"tol={tol:g} is out of reach: {reached}, and more work stopped helping; raise tol, "
        "or give a rank",
    )


def _fingerprint(resources: Resources) -> str:
    """Tell a source from others without reading it. The journal compares some values too."""
    oracle, source = resources.oracle, resources.oracle._source
    declared = (source.psd, source.symmetric, source.missing)
    facts = (oracle.shape, oracle.chunks, oracle.dtype, *declared)
    return hashlib.sha256(f"{facts} {source.identity()}".encode()).hexdigest()


def _is_numerical_failure(error: ValueError) -> bool:
    """Tell how NumPy and SciPy report an overflow, or LAPACK's failure to converge on one."""
    raw = type(error) in (ValueError, np.linalg.LinAlgError)
    return raw and bool(
        re.search("not contain infs or NaNs|did not converge|contain NaN", str(error))
    )


@contextmanager
def running(
    resources: Resources,
    expected: float,
    progress: ProgressOption,
    rng: SeedLike = 0,
    request: Request | None = None,
    rescaling: bool = False,
    settings: Mapping[str, str] | None = None,
) -> Iterator[Run]:
    """Set up a run.

    With a ``request`` it rescales, remembers a function's entries, and keeps a checkpoint in any
    workdir. Other work has a checkpoint if it gives the ``settings`` that it depends on.
    """
    display = Display(progress)
    seed = int(np.random.default_rng(rng).integers(2**63))
    journal, finished = None, False
    if request is not None:
        settings = {
            "rank, tol or number of rows and columns": repr(request.goal),
            "method": repr(request.method),
            "core": repr(request.core),
        }
    if settings is not None and resources.workdir is not None:
        settings = {
            "version of lazycur": __version__,
            "source": _fingerprint(resources),
            **settings,
            "memory or budget": repr((resources.memory, resources.budget)),
        }
        versioned = resources.oracle._source.versioned
        journal = Journal(resources.workdir, settings, seed, rng is not None, versioned)
        seed = journal.seed
    try:
        with single_threaded_blas():
            advice, decomposes = RankAdvice(resources, request), request is not None
            rescaling |= decomposes
            yield Run(resources, seed, journal, display, expected, rescaling, advice, decomposes)
        finished = True
    except ValueError as error:
        if not _is_numerical_failure(error):
            raise
        raise ValueError(
            f"the linear algebra failed ({error}), most likely because the entries span too many "
            "orders of magnitude; if the largest are a fill value, give it to as_oracle as missing="
        ) from error
    finally:
        display.close()
        if journal:
            journal.close(finished)
