"""The canonical core."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Selection
from lazycur._oracle.reader import Reader
from lazycur._skeleton.selection import canonical_core
from lazycur.cores._base import CoreMethod, Fitted


@dataclass(frozen=True)
class Intersection(CoreMethod):
    """The pseudo-inverse of the intersection, truncated at the rank: canonical CUR, or CUR-I.

    It reads nothing. After a sampling method the intersection is first scaled by the sampling
    weights. It interpolates, which suits smooth kernels and magnifies noise.
    """

    name: ClassVar[str] = "intersection"

    def _cost(self, reader: Reader, n_rows: int, n_columns: int, rank: int) -> Cost:
        return Cost.fixed(0)

    def _fit(
        self, reader: Reader, selection: Selection, rank: int, rng: np.random.Generator
    ) -> Fitted:
        return Fitted(canonical_core(selection.skeleton.intersection(), rank, selection.scales)[0])
