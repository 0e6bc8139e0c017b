"""``cur``."""

import math
import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lazycur._api.plan import core_for_mirrored_rows, core_to_fit, cost_after, make_plan
from lazycur._estimation.estimate import measure
from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import WITHIN, Diagnostics, Goal, Selection, with_diagnostics
from lazycur._linalg.sampling import spread
from lazycur._linalg.tall import Mapped, Picked, SideBySide, Tall, conjugate, materialise
from lazycur._oracle.reader import Reader
from lazycur._oracle.sources.function import KernelSource
from lazycur._oracle.workspace import Stored
from lazycur._results.cur import CUR, Core, Skeleton
from lazycur._results.psd import PsdCUR
from lazycur._results.report import Status
from lazycur._routing.handover import Route
from lazycur._run.arguments import Request, Resources
from lazycur._run.attempts import filling_gaps, growing_rank
from lazycur._run.progress import ProgressOption
from lazycur._run.run import Run, running
from lazycur._run.symmetry import hermitian_cur, is_mirrored, mirrored
from lazycur._types import Array, SeedLike
from lazycur.cores import CoreMethod, Intersection
from lazycur.cores._base import Fitted
from lazycur.methods import Method


def cur(
    source: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    within: float = WITHIN,
    n_columns: int | None = None,
    n_rows: int | None = None,
    method: str | Method = "auto",
    core: str | CoreMethod = "auto",
    lazy: bool = False,
    budget: float | str | None = None,
    memory: int | str | None = None,
    workdir: str | os.PathLike[str] | None = None,
    rng: SeedLike = None,
    progress: ProgressOption = None,
) -> CUR:
    """Approximate a matrix by some of its own columns and rows, ``C @ U @ R``.

    The default may choose them among a sample; the summary says how large. They then rebuild the
    matrix, but need not be its most important ones. ``method="pass"`` chooses among all if the
    matrix fits in a quarter of ``memory``, and ``"greedy"`` always does.

    Parameters
    ----------
    source
        An `Oracle`, or anything that `as_oracle` takes.
    rank : int, optional
        The rank of the approximation; with ``tol``, a cap.
    tol : float, optional
        The relative Frobenius error to reach. Give this, ``rank``, or both.
    within : float
        For a ``rank``, the default method reads until the error is at most this many times that of
        the CUR which a pass would give, and the energy caught at least ``1 / within`` of that
        CUR's. A larger value reads less. It does not bind the CUR of a matrix declared ``psd``.
    n_columns, n_rows : int, optional
        How many to keep; as many as the rank by default. More lower the error at the same rank.
    method : str or methods.Method
        How to choose them: a name, or an object from `lazycur.methods` that holds options.
    core : str or cores.CoreMethod
        How to compute ``U``: a name, or an object from `lazycur.cores`.
    lazy : bool
        Where C or R would cost a whole pass, leave it as a dask view of the source.
    budget : float or str, optional
        A hard cap on reading: passes (``0.05``, ``2``), or text (``"5%"``, ``"20GB"``).
    memory : int or str, optional
        A cap on working memory, cache included. By default a quarter of what the process may use.
    workdir : path, optional
        Keeps a checkpoint, so that repeating an interrupted call resumes it, and holds factors too
        large for ``memory``. Without it those go to the system's temporary directory.
    rng : int or numpy.random.Generator, optional
        The same seed and settings give the same indices, whatever the threads or workers.
    progress : bool or callable, optional
        By default a bar shows in a terminal or notebook once the work is long. A function is called
        with a `Progress`.

    Returns
    -------
    CUR
        A `PsdCUR` from the methods for positive semidefinite matrices.

    Raises
    ------
    BudgetError, MemoryLimitError
        Before the first read, naming the least that works.
    OSError
        Before the first read, if the disk has less free than `Plan` says that the run needs.

    Warns
    -----
    AccuracyWarning
        If ``tol`` or ``within`` is not met, or only zeros were seen.
    """
    resources = Resources.checked(source, budget, memory, workdir)
    goal = Goal(rank, tol, True, n_rows, n_columns, lazy, within)
    request = Request.checked(resources.oracle, goal, method, core)
    plan, route = make_plan(resources, request, to_run=True)
    with running(resources, plan.expected.fraction, progress, rng, request) as run:
        selection = run.attempt(partial(_decompose, request.goal, route.method, request.core))
        return _wrap(run, resources, request.goal, route, selection)


def _decompose(
    goal: Goal, method: Method, core: CoreMethod, reader: Reader, rng: np.random.Generator
) -> Selection:
    def attempt(reader: Reader, gaps: Diagnostics | None) -> Selection:
        once = partial(_once, reader, method, core, gaps, rng)
        if goal.tol is None or method._takes_tol:
            return once(goal)

        def cost(goal: Goal) -> float:
            return method._cost(reader, goal).plus(cost_after(reader, goal, method, core)).least

        return growing_rank(reader, goal, once, cost)

    return filling_gaps(reader, goal, rng, attempt)


def _once(
    reader: Reader,
    method: Method,
    core: CoreMethod,
    gaps: Diagnostics | None,
    rng: np.random.Generator,
    goal: Goal,
) -> Selection:
    reserved = cost_after(reader, goal, method, core)
    spare = reader.reserving(reserved.least)
    selection = method._select(spare, goal, rng)
    fitted = core_to_fit(method, core)
    if reader.symmetric and selection.trace_error is None and not is_mirrored(selection.skeleton):
        selection = _replacing_missing(spare, selection, gaps, rng) if gaps else selection
        selection = mirrored(selection, goal, rng)
        if gaps:  # the method may have filled them in its own way, and the core must not differ
            selection = _with_columns_read_again(reader, selection)
        selection = _with_core_for_mirrored(reader, selection, core, goal, rng)
    elif fitted is not None and not (fitted.name == selection.core_name == "projection"):
        selection = _replacing_missing(spare, selection, gaps, rng) if gaps else selection
        selection = _with_core(
            reader.reserving(holdout_cost(reader.grid).least), selection, fitted, goal, rng
        )
    if reader.symmetric and selection.trace_error is None:
        selection = hermitian_cur(reader, selection, goal, rng)
    assert selection.core is not None
    if selection.diagnostics.error is None or gaps:  # an error on filled entries would flatter it
        selection = with_diagnostics(
            selection, error=measure(reader, selection.skeleton.with_core(selection.core), rng)
        )
    return selection


def _with_columns_read_again(reader: Reader, selection: Selection) -> Selection:
    chosen = selection.skeleton.column_indices
    C = reader.columns(chosen)
    return replace(selection, skeleton=Skeleton(chosen, chosen, C, conjugate(C)))


def _with_core_for_mirrored(
    reader: Reader, selection: Selection, core: CoreMethod, goal: Goal, rng: np.random.Generator
) -> Selection:
    reader = reader.reserving(holdout_cost(reader.grid).least)
    core, count = core_for_mirrored_rows(reader, core), len(selection.skeleton.row_indices)
    if core._cost(reader, count, count, goal.rank or count).least > reader.remaining:
        core = Intersection()
        selection = with_diagnostics(selection, cut_short=Status.BUDGET_EXHAUSTED)
    return _with_core(reader, selection, core, goal, rng)


def _with_core(
    reader: Reader, selection: Selection, core: CoreMethod, goal: Goal, rng: np.random.Generator
) -> Selection:
    n_rows, n_columns = map(len, selection.skeleton[:2])
    rank = goal.rank or min(n_rows, n_columns)
    if not (n_rows and n_columns):
        found = Fitted(Core(np.zeros((n_columns, 0)), np.zeros((n_rows, 0))))
    elif (
        selection.core is not None
        and core._cost(reader, n_rows, n_columns, rank).least > reader.remaining
    ):
        # A search by tol has outgrown what was set aside, so the method's own core must do.
        return with_diagnostics(selection, cut_short=Status.BUDGET_EXHAUSTED)
    else:
        found = core._fit(reader, selection, rank, rng)
    return with_diagnostics(
        replace(selection, core=found.core, core_name=core.name, trace_error=None),
        error=found.error,
    )


def _replacing_missing(
    reader: Reader, selection: Selection, gaps: Diagnostics, rng: np.random.Generator
) -> Selection:
    """Swap chosen lines that are missing throughout, and so hold only filler, for random others."""
    selection = _replacing_columns(reader, selection, gaps.missing_columns, rng)
    return _replacing_columns(reader.T, selection.T, gaps.missing_rows, rng).T


def _replacing_columns(
    reader: Reader, selection: Selection, missing: Array, rng: np.random.Generator
) -> Selection:
    _, chosen, C, _ = selection.skeleton
    kept = np.flatnonzero(~np.isin(chosen, missing))
    if len(kept) == len(chosen):
        return selection
    others = np.setdiff1d(np.arange(reader.shape[1]), np.union1d(chosen, missing))
    added = others[spread(len(others), len(chosen) - len(kept), rng)]
    if reader.grid.columns.cost(added) * reader.shape[0] > reader.remaining:
        added = added[:0]
        selection = with_diagnostics(selection, cut_short=Status.BUDGET_EXHAUSTED)
    skeleton = selection.skeleton._replace(
        column_indices=np.concatenate([chosen[kept], added]),
        columns=SideBySide([Picked(C, kept), reader.columns(added)]),
    )
    if (scales := selection.scales) is not None:
        scales = scales[0], np.append(scales[1][kept], np.full(len(added), scales[1].mean()))
    return replace(selection, skeleton=skeleton, scales=scales)


def _wrap(run: Run, resources: Resources, goal: Goal, route: Route, selection: Selection) -> CUR:
    assert selection.core is not None
    scale, (row_indices, column_indices, C, R) = run.session.scale, selection.skeleton

    def as_in_source(factor: Tall) -> Tall:
        settled = isinstance(factor, np.ndarray | Stored)
        if scale != 1:
            factor = Mapped(factor, partial(np.multiply, 1 / scale))
        if (goal.lazy and not settled and not isinstance(factor, Picked)) or (
            settled and scale == 1
        ):
            return factor
        return materialise(factor, run.reader.allocate)

    core = Core(*(half * math.sqrt(scale) for half in selection.core))
    report = run.report(goal, selection.diagnostics, core.left.shape[1], route, selection.core_name)
    row_indices, column_indices = row_indices.astype(np.int64), column_indices.astype(np.int64)
    result: CUR
    if selection.trace_error is None:
        result = CUR(
            Skeleton(row_indices, column_indices, as_in_source(C), as_in_source(R)), core, report
        )
    else:
        source = resources.oracle._source
        points = (
            (source.y[column_indices], source.kernel) if isinstance(source, KernelSource) else ()
        )
        result = PsdCUR(
            column_indices, as_in_source(C), core.left, report, selection.trace_error, *points
        )
    result._room = (resources.memory, resources.workdir)
    return result
