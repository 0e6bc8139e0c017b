"""What the drivers add to methods that know nothing of tolerances or of missing entries."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lazycur._estimation.stopping import Decision, Round, StoppingRule
from lazycur._goal import Diagnostics, Found, Goal, with_diagnostics
from lazycur._linalg.dense import rounding_level
from lazycur._oracle.jobs import GapsFound
from lazycur._oracle.reader import Reader
from lazycur._results.report import Status
from lazycur._routing.choice import choose
from lazycur._run.symmetry import hermitian_mean
from lazycur.methods import Auto

# All the attempts together then cost three times the last, which overshoots by at most a half.
_GROWTH = 1.5


def growing_rank(
    reader: Reader, goal: Goal, attempt: Callable[[Goal], Found], cost: Callable[[Goal], float]
) -> Found:
    """Try higher and higher ranks until ``tol`` is met; failing that, return the best attempt."""
    assert goal.tol is not None
    most = goal.rank or min(reader.shape)
    rule = StoppingRule(goal.tol, rounding_level(reader.dtype), most)
    history: list[Round] = []
    rank, best = min(goal.first_rank, most), None
    while True:
        found = attempt(replace(goal, rank=rank, tol=None))
        error = found.diagnostics.error
        assert error is not None
        if best is None or all(error.value < earlier.error.value for earlier in history):
            best = found
        history.append(Round(rank, error))
        decision = rule.decide(history)
        if decision is Decision.CONVERGED:
            return found
        if decision is Decision.STALLED or rank == most:
            return best
        rank = min(most, math.ceil(_GROWTH * rank))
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
    model = choose(reader, simple, Auto()).method._factorise(reader, simple, rng)
    gaps = model.diagnostics
    fill = model.factors.product()
    found = attempt(reader.filled(hermitian_mean(fill) if reader.symmetric else fill), gaps)
    return with_diagnostics(
        found, missing_rows=gaps.missing_rows, missing_columns=gaps.missing_columns
    )
