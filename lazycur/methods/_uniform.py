"""Uniform sampling."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Goal, Selection
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur.methods._base import Method


@dataclass(frozen=True)
class Uniform(Method):
    """Draws rows and columns uniformly, without replacement, and reads nothing else.

    It is enough for an incoherent matrix, given O(r log r) of each. On a chunked source each row
    or column costs its strip.
    """

    name: ClassVar[str] = "uniform"

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        return Cost.fixed(reader.grid.cross_cost(goal.rows, goal.columns))

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        rows = np.sort(rng.choice(reader.shape[0], goal.rows, replace=False))
        columns = np.sort(rng.choice(reader.shape[1], goal.columns, replace=False))
        return Selection(Skeleton(rows, columns, reader.columns(columns), reader.rows(rows)))
