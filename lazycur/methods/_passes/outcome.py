"""What the passes, or a sample, hand back."""

from dataclasses import dataclass

import numpy as np

from lazycur._goal import Factorisation, Goal
from lazycur._linalg.columns import Moments
from lazycur._linalg.dense import energy, rank_for
from lazycur._linalg.tall import Tall
from lazycur._types import Array, DType
from lazycur.methods._passes.treatment import Treatment


@dataclass(frozen=True)
class Decomposition:
    """The SVD of the treated source. Everything is in the units that the reader gives."""

    found: Factorisation
    statistics: Tall  #: each variable's mean and divisor, side by side
    energy: float  #: of the treated matrix
    samples: float  #: the number that are not missing throughout
    #: An estimate of the largest relative error in the values, where they have not settled.
    unsettled: float | None = None


def statistics_of(treatment: Treatment, moments: Moments, dtype: DType) -> Array:
    """Return the means and the divisors. A divisor of 0 marks a variable that is not scaled."""
    divisors = np.where(moments.varying(dtype) & treatment.scale, moments.deviations, 0)
    return np.column_stack([treatment.means(moments), divisors])


def rank_of(goal: Goal, s: Array, beyond: float) -> int:
    """Return the rank that a goal asks for, given leading singular values and the energy beyond."""
    rank = min(goal.rank or len(s), len(s))
    if goal.tol is None:
        return rank
    allowed = goal.tol**2 * (energy(s) + beyond) - beyond
    return min(rank, rank_for(s, allowed))
