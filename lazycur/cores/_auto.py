"""The default core."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._estimation.holdout import SamplingWeights, draw_holdout, group_energies, holdout_cost
from lazycur._goal import Cost, Selection
from lazycur._linalg.qr import triangular_factor
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Core
from lazycur._skeleton.ridge import Sketch, fit_cross
from lazycur.cores._base import CoreMethod, Fitted


@dataclass(frozen=True)
class Auto(CoreMethod):
    """The method's own core, or else a regularised inverse of the intersection.

    The ridge is chosen by the error on test entries, from next to none up to one that gives the
    zero matrix, and the result is truncated last.
    """

    name: ClassVar[str] = "auto"

    def _cost(self, reader: Reader, n_rows: int, n_columns: int, rank: int) -> Cost:
        return holdout_cost(reader.grid)

    def _fit(
        self, reader: Reader, selection: Selection, rank: int, rng: np.random.Generator
    ) -> Fitted:
        rows, columns, C, R = skeleton = selection.skeleton
        sampling = (
            SamplingWeights(group_energies(C, reader.grid.rows)),
            SamplingWeights(group_energies(R, reader.grid.columns)),
        )
        holdout = draw_holdout(reader, rng, *sampling).outside(rows, columns, reader.shape)
        down, across = (Sketch(f, np.eye(f.shape[1]), triangular_factor(f)) for f in (C, R))
        left, s, right = fit_cross(down, across, skeleton.intersection(), holdout)
        return Fitted(Core(left[:, :rank] * s[:rank], right[:, :rank]))
