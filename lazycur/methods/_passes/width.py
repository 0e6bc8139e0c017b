"""How many directions a compressed panel, or a whole sweep, keeps."""

import sys
from dataclasses import dataclass

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.completion import SPARE_FACTORS
from lazycur._linalg.dense import energy, rank_for, rounding_level
from lazycur._types import Array

#: The share of the squared ``tol`` that a pass aims for, so that rounding cannot tip it over.
SHARE_OF_SQUARED_TOL = 0.99
#: Directions beyond the rank. They hold what is weak in each panel and strong in all together;
#: with so many, an incremental SVD loses under 1% of what the best catches, unless noise dominates.
_SPARE = 20
_NOISY = 1 / 2  # the share of the energy caught, below which noise dominates
_SHARE_OF_TOL = 0.9  # leaves the rest of ``tol`` for what later merges discard
_GROWTH = 4 / 3  # where all the directions at hand are too few, and say nothing of how many more


@dataclass(frozen=True)
class Width:
    """How many directions to keep: some more than the goal needs."""

    rank: int | None
    tol: float | None
    most: int = sys.maxsize  #: what memory allows a ``tol`` to ask for
    #: The width for a rank where noise dominates. There a component shows only in many panels
    #: together, and is lost unless the directions kept from each hold most of it.
    if_noisy: int = 0

    @property
    def first_rank(self) -> int:
        """The rank before anything is known."""
        return Goal(self.rank, self.tol).first_rank

    @property
    def first(self) -> int:
        """The width before anything is known."""
        return _padded(self.first_rank)

    @property
    def modelled(self) -> int | None:
        """The directions that a model of the gaps needs, where the rank is known."""
        return self.first_rank + SPARE_FACTORS if self.tol is None else None

    def rank_of(self, s: Array, discarded: float, dtype: np.dtype[np.generic]) -> int:
        """Return the rank that the goal needs, given singular values and the energy beyond them."""
        if self.tol is None:
            return self.first_rank
        tol = max(_SHARE_OF_TOL * self.tol, rounding_level(dtype))
        allowed = tol**2 * (energy(s) + discarded) - discarded
        rank = rank_for(s, allowed) if allowed >= 0 else int(_GROWTH * len(s))
        return min(rank, self.rank or rank)

    def needed(self, s: Array, discarded: float, dtype: np.dtype[np.generic]) -> int:
        """Return the width for such data."""
        if self.tol is None:
            caught = energy(s[: self.first_rank])
            noisy = caught < _NOISY * (energy(s) + discarded)
            return max(self.first, self.if_noisy if noisy else 0)
        return max(self.first, min(_padded(self.rank_of(s, discarded, dtype)), self.most))


def rank_of(goal: Goal, s: Array, beyond: float) -> int:
    """Return the rank that a goal asks for, given leading singular values and the energy beyond."""
    rank = min(goal.rank or len(s), len(s))
    if goal.tol is None:
        return rank
    allowed = goal.tol**2 * (energy(s) + beyond) - beyond
    return min(rank, rank_for(s, allowed))


def _padded(rank: int) -> int:
    return rank + max(_SPARE, rank // 2)
