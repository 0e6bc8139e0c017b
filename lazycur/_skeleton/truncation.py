"""An SVD by recompressing a closer approximation than was asked for."""

import math
from dataclasses import replace

from lazycur._estimation.estimate import ControlVariate, estimate_error
from lazycur._estimation.holdout import Holdout
from lazycur._estimation.promise import best_from_fuller
from lazycur._goal import Goal
from lazycur._linalg.dense import energy, rank_for
from lazycur._linalg.lowrank import Singular
from lazycur._results.report import ErrorEstimate
from lazycur._skeleton.selection import least_that

_SPARE_RANK = 5  # and twice the rank; truncating so close a fit is nearly optimal
_SHARE_OF_TOL = 1 / 4  # errors add in squares, so the truncation keeps 97% of ``tol``


def closer(goal: Goal, shape: tuple[int, int]) -> Goal:
    """Return the goal for the approximation that is then truncated."""
    rank = goal.rank and min(2 * goal.rank + _SPARE_RANK, *shape)
    return Goal(rank, goal.tol and _SHARE_OF_TOL * goal.tol)


def truncate_to_goal(
    factors: Singular, goal: Goal, holdout: Holdout
) -> tuple[Singular, ErrorEstimate]:
    """Cut at the goal's rank, or at the least that meets its ``tol`` on the test."""
    left, right = holdout.gather(factors.product())
    whole = left @ right
    total = ControlVariate(energy(factors.s), whole)

    def error_at(rank: int) -> ErrorEstimate:
        discarded = left[:, :, rank:] @ right[:, rank:]
        control = ControlVariate(energy(factors.s[rank:]), discarded)
        return estimate_error(
            holdout, whole - discarded, total_control=total, residual_control=control
        )

    rank = min(len(factors.s), goal.rank or len(factors.s))
    if (tol := goal.tol) is not None:
        guess = rank_for(factors.s, (tol**2 - error_at(len(factors.s)).value ** 2) * total.energy)
        rank = least_that(lambda rank: error_at(rank).high <= tol, guess, rank)
    error, fuller = error_at(rank), error_at(len(factors.s))
    between = math.sqrt(energy(factors.s[rank:]) / total.energy) if total.energy else 0.0
    best = best_from_fuller(error.value, fuller.value, between)
    return factors.truncated(rank), replace(error, best=best)
