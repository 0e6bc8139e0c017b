"""Randomly pivoted Cholesky."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._checks import check_count
from lazycur._estimation.holdout import Holdout, holdout_cost
from lazycur._goal import Cost, Diagnostics, Factorisation, Goal, Selection
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.qr import basis_of
from lazycur._linalg.sampling import normalised
from lazycur._linalg.tall import Product
from lazycur._oracle.reader import Reader
from lazycur._results.report import Status
from lazycur._skeleton.truncation import closer, truncate_to_goal
from lazycur._sketching.passes import conjugated
from lazycur._types import Array
from lazycur.methods._base import Method
from lazycur.methods._psd.cholesky import Cholesky, require_psd

_THOROUGHNESS = 0.5  # the diagonal already shows where the residual is


@dataclass(frozen=True)
class RPCholesky(Method):
    """Randomly pivoted Cholesky, for positive semidefinite matrices: the diagonal and k columns.

    Each pivot is drawn in proportion to the residual's diagonal (Chen, Epperly, Tropp and Webber).
    Pivots are proposed in blocks and thinned by rejection, so they have exactly the distribution of
    the one-at-a-time algorithm, and the work is matrix products. The result is a `PsdCUR`.

    Parameters
    ----------
    block_size : int
        The most pivots proposed at once.
    """

    block_size: int = 128
    name: ClassVar[str] = "rpcholesky"
    _gives: ClassVar[tuple[str, ...]] = ("cur", "svd")
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("block_size", self.block_size)

    def _resolve(self, reader: Reader, goal: Goal) -> Method:
        require_psd(reader, self.name, goal.n_rows, goal.n_columns)
        return super()._resolve(reader, goal)

    def _counts(self, reader: Reader, goal: Goal) -> tuple[int, int]:
        count = goal.n_columns or goal.rows
        return count, count

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        grid, count = (
            reader.grid,
            self._counts(reader, goal if goal.skeleton else closer(goal, reader.shape))[0],
        )
        first = self._proposals(reader, count)
        cost = reader.diagonal_cost + grid.rows.worst_cost(first) * grid.columns.worst_cost(first)
        return Cost.fixed(cost + grid.cross_cost(0, count)).plus(holdout_cost(grid, _THOROUGHNESS))

    def _proposals(self, reader: Reader, wanted: int) -> int:
        """Return how many to propose: their submatrix must stay cheap beside their columns."""
        return max(1, min(self.block_size, 2 * wanted, reader.shape[0] // 50 + 1))

    def _factor(
        self, reader: Reader, goal: Goal, rng: np.random.Generator
    ) -> tuple[Cholesky, Holdout, Status | None]:
        asked = goal.n_columns or goal.n_rows
        most, tol = asked or goal.rank or reader.shape[0], None if asked else goal.tol
        cholesky, cut_short = Cholesky(reader, most if tol is None else 0), None
        test_at = goal.first_rank
        while len(cholesky.pivots) < most and cholesky.usable().any():
            held = len(cholesky.pivots)
            if not self._add_block(
                cholesky, (most if tol is None else min(most, test_at)) - held, rng
            ):
                cut_short = Status.BUDGET_EXHAUSTED
                break
            spare = reader.reserving(holdout_cost(reader.grid).least).remaining
            if tol is not None and len(cholesky.pivots) >= test_at:
                test_at += max(8, test_at // 3)
                if spare >= holdout_cost(reader.grid, _THOROUGHNESS).usual:
                    holdout = cholesky.draw_test(rng, _THOROUGHNESS)
                    if cholesky.error_of(holdout, len(cholesky.pivots), cholesky.root).high <= tol:
                        return cholesky, holdout, None
        return cholesky, cholesky.draw_test(rng, _THOROUGHNESS), cut_short

    def _add_block(self, cholesky: Cholesky, wanted: int, rng: np.random.Generator) -> bool:
        """Add up to ``wanted`` pivots; return whether the budget allowed any."""
        reader, residuals = cholesky.reader, cholesky.usable()
        proposed = rng.choice(
            len(residuals), self._proposals(reader, wanted), p=normalised(residuals)
        )
        indices, positions = np.unique(proposed, return_inverse=True)
        room = (
            reader.remaining - holdout_cost(reader.grid).least - reader.grid.cost(indices, indices)
        )
        if reader.grid.cross_cost(0, wanted) > room:
            wanted = int(room // reader.grid.cross_cost(0, 1))
        if wanted < 1:
            return False
        complement = cholesky.schur_complement(indices, reader.block(indices, indices))
        # The first proposal is always accepted, unless its residual proves to be rounding error.
        thresholds = rng.random(len(proposed)) * residuals[proposed]
        thresholds[0] = residuals[proposed[0]] / 4
        accepted, upper = _thin(
            complement, positions, np.maximum(thresholds, cholesky.floor[proposed]), wanted
        )
        if len(accepted):
            cholesky.extend(indices[accepted], upper)
        else:
            cholesky.residuals[proposed[0]] = 0
        return True

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        cholesky, holdout, cut_short = self._factor(reader, goal, rng)
        root, count = cholesky.root, len(cholesky.pivots)
        if goal.rank is not None and count > goal.rank:
            basis = basis_of(Product(cholesky.columns, root), goal.rank)
            root = root @ (basis.mix / np.linalg.norm(basis.mix, axis=0))
        elif goal.tol is not None and not (goal.n_columns or goal.n_rows):
            # The last block overshoots, and every prefix of it is a factorisation too.
            low = 0
            while low < count:
                middle = (low + count) // 2
                met = (
                    cholesky.error_of(holdout, middle, root[:middle, :middle]).high
                    <= 0.9 * goal.tol
                )
                low, count = (low, middle) if met else (middle + 1, count)
            root = root if count == len(root) else root[:count, :count]
        return cholesky.selection(root, holdout, cut_short)

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        cholesky, holdout, cut_short = self._factor(reader, closer(goal, reader.shape), rng)
        cholesky.error_of(holdout, len(cholesky.pivots), cholesky.root, cholesky.residuals)
        mix, coordinates = basis_of(Product(cholesky.columns, cholesky.root))
        vectors = cholesky.root @ mix
        eigenvalues = np.linalg.norm(coordinates, axis=1) ** 2
        factors = Singular(
            Product(cholesky.columns, vectors),
            eigenvalues,
            Product(conjugated(cholesky.columns), vectors.conj()),
        )
        factors, error = truncate_to_goal(factors, goal, holdout)
        return Factorisation(factors, Diagnostics(error, cut_short))


def _thin(complement: Array, positions: Array, thresholds: Array, most: int) -> tuple[Array, Array]:
    """Accept each proposal whose residual, after those accepted before, exceeds its threshold.

    Returns their positions, and the upper Cholesky factor of their submatrix.
    """
    factor = np.zeros((min(most, len(complement)), len(complement)), complement.dtype)
    residuals = complement.diagonal().real.copy()
    accepted: list[int] = []
    for position, threshold in zip(positions.tolist(), thresholds, strict=True):
        if residuals[position] > threshold and len(accepted) < len(factor):
            done = factor[: len(accepted)]
            row = (complement[position] - done[:, position].conj() @ done) / np.sqrt(
                residuals[position]
            )
            factor[len(accepted)] = row
            residuals -= (row * row.conj()).real
            residuals[position] = 0
            accepted.append(position)
    return np.array(accepted, np.intp), np.triu(factor[: len(accepted)][:, accepted])
