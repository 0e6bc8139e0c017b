"""What the drivers add to methods that know nothing of tolerances or of missing entries."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lazycur._goal import Diagnostics, Found, Goal, with_diagnostics
from lazycur._oracle.jobs import GapsFound
from lazycur._oracle.reader import Reader
from lazycur._results.report import Status
from lazycur.methods import Auto


def growing_rank(
    reader: Reader, goal: Goal, attempt: Callable[[Goal], Found], cost: Callable[[Goal], float]
) -> Found:
    """Try ranks half as large again each time, until ``tol`` is met or there is no point."""
    assert goal.tol is not None
    most = goal.rank or min(reader.shape)
    rank, best, least, idle = min(goal.first_rank, most), None, math.inf, 0
    while True:
        found = attempt(replace(goal, rank=rank, tol=None))
        assert found.diagnostics.error is not None
        error = found.diagnostics.error
        idle = 0 if error.value < 0.98 * least else idle + 1
        if best is None or error.value < least:
            best, least = found, error.value
        if error.high <= goal.tol:
            return found
        if rank == most or idle == 3:
            return best
        rank = min(most, math.ceil(1.5 * rank))
        if cost(replace(goal, rank=rank, tol=None)) > reader.remaining:
            return with_diagnostics(best, cut_short=Status.BUDGET_EXHAUSTED)


def filling_gaps(
    reader: Reader,
    goal: Goal,
    rng: np.random.Generator,
    attempt: Callable[[Reader, Diagnostics | None], Found],
) -> Found:
    """Run an attempt; if it meets a missing entry, fit a model and run it on the filled matrix.

    The second time it is also given what the model found out about missing rows and columns.
    """
    try:
        return attempt(reader, None)
    except GapsFound:
        pass  # outside the handler, whose traceback holds the attempt's arrays
    simple = Goal(goal.rank, goal.tol)
    model = Auto()._resolve(reader, simple)._factorise(reader, simple, rng)
    gaps = model.diagnostics
    found = attempt(reader.filled(model.factors.product()), gaps)
    return with_diagnostics(
        found, missing_rows=gaps.missing_rows, missing_columns=gaps.missing_columns
    )
