"""The optimal core."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Selection
from lazycur._oracle.reader import Reader
from lazycur._skeleton.bases import Bases
from lazycur._sketching.passes import error_by_subtraction, project_both
from lazycur.cores._base import CoreMethod, Fitted


@dataclass(frozen=True)
class Projection(CoreMethod):
    """The best core of the rank: ``pinv(C) @ A @ pinv(R)``, truncated (CUR-F). One pass.

    The pass also gives the exact error, unless that is too small to show beside the matrix's norm.
    """

    name: ClassVar[str] = "projection"

    def _cost(self, reader: Reader, n_rows: int, n_columns: int, rank: int) -> Cost:
        return Cost.fixed(reader.grid.size)

    def _fit(
        self, reader: Reader, selection: Selection, rank: int, rng: np.random.Generator
    ) -> Fitted:
        bases = Bases.of(selection.skeleton.columns, selection.skeleton.rows, reader.allocate)
        middle, total = project_both(reader, bases.left, bases.right)
        core, s = bases.core(middle, rank)
        return Fitted(core, error_by_subtraction(total, s, reader))
