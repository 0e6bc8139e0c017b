"""The best selection that a few passes give."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._checks import check_count
from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import Cost, Diagnostics, Goal, Selection
from lazycur._linalg.dense import energy, row_energies, truncated_svd
from lazycur._linalg.qr import orthonormal, triangular_factor
from lazycur._linalg.tall import inner
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Skeleton
from lazycur._skeleton.bases import Bases
from lazycur._skeleton.selection import Candidates, shortlist
from lazycur._sketching.passes import (
    Image,
    coordinates_in,
    error_by_subtraction,
    gaussian_tall,
    multiply,
)
from lazycur._types import Array
from lazycur.methods._base import Method

_TARGET_PER_RANK = 2  # lines that span only k vectors well would be noisy in the next ones
# The sketch must resolve those vectors in a few passes, and tell apart the lines that are kept.
_SKETCH_PER_RANK, _SKETCH_PER_LINE, _OVERSAMPLING = 5, 2, 10
_CANCELLATION = 64  # times the precision: what subtracting two energies cannot resolve


@dataclass(frozen=True)
class Greedy(Method):
    """Finds the leading subspaces in full passes, then the columns and rows that best span them.

    Forward selection, improved by swaps, picks the columns that best span the 2 k leading singular
    vectors, scaled by their values. One more pass projects the matrix on those columns; the rows
    are picked to span that projection, which also gives the optimal core. With reading C and R,
    that is at most six passes.

    Parameters
    ----------
    passes : int
        For the subspaces; at least 3.
    """

    passes: int = 3
    name: ClassVar[str] = "greedy"
    _self_contained: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("passes", self.passes, least=3)

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        lines = reader.grid.cross_cost(goal.rows, goal.columns)
        passes = (self.passes + 1) * reader.grid.size
        return Cost.fixed(passes + lines).plus(holdout_cost(reader.grid))

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        rank, allocate = goal.first_rank, reader.allocate
        targets = _TARGET_PER_RANK * rank
        width = max(_SKETCH_PER_RANK * rank, _SKETCH_PER_LINE * max(goal.rows, goal.columns))
        width = min(width + _OVERSAMPLING, *reader.shape)
        side = reader if self.passes % 2 == 0 else reader.T
        image = multiply(side, gaussian_tall(side, side.shape[1], width, rng))
        # The last two passes see every row in a basis of the rows, and every column likewise.
        basis = row_basis = image.values
        for _ in range(self.passes - 1):
            row_basis, of_rows = basis, image
            basis, _ = orthonormal(image.values, allocate)
            image, side = coordinates_in(side, basis), side.T
        u, s, _ = truncated_svd(triangular_factor(image.values).T, targets, reader.dtype)
        columns = _pick(image, u * s, goal.n_columns or min(rank, len(s)), rng)
        C = reader.columns(columns)
        column_basis, column_mix = orthonormal(C, allocate)
        projection, energies = coordinates_in(reader, column_basis)
        u, s, _ = truncated_svd(inner(row_basis, projection), targets)
        rows = _pick(of_rows, u * s, goal.n_rows or min(rank, len(s)), rng)
        R = reader.rows(rows)
        bases = Bases(column_basis, column_mix, *orthonormal(R, allocate))
        core, s = bases.core(inner(bases.right, projection).T, rank)
        diagnostics = Diagnostics(error_by_subtraction(float(energies.sum()), s, reader))
        return Selection(Skeleton(rows, columns, C, R), core, "projection", diagnostics)


def _pick(image: Image, target: Array, count: int, rng: np.random.Generator) -> Array:
    """Choose among the lines whose coordinates are the rows of ``image``."""
    kept = shortlist(image.values, count, rng)
    coordinates = image.values[kept]
    outside = np.maximum(image.row_energies[kept] - row_energies(coordinates), 0)
    unresolved = _CANCELLATION * np.finfo(coordinates.dtype).eps * image.row_energies[kept]
    outside[outside < unresolved] = 0
    base_error = max(0.0, float(image.row_energies.sum()) - energy(target))
    candidates = Candidates(coordinates.T, outside)
    return kept[candidates.choose(target, count, rng, base_error, padded=True)]
