"""Randomly pivoted Cholesky."""

import bisect
import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from lazycur._checks import check_count
from lazycur._estimation.holdout import Holdout, holdout_cost
from lazycur._estimation.stopping import PATIENCE, Decision, Round, StoppingRule
from lazycur._goal import Cost, Diagnostics, Factorisation, Goal, Selection
from lazycur._linalg.dense import energy, rounding_level
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.qr import basis_of
from lazycur._linalg.sampling import normalised
from lazycur._linalg.tall import Product
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate, Status
from lazycur._skeleton.truncation import closer, truncate_to_goal
from lazycur._sketching.passes import conjugated
from lazycur._types import Array
from lazycur.methods._psd.cholesky import Cholesky, _PsdMethod

_THOROUGHNESS = 0.5  # the diagonal already shows where the residual is
_LEAST_STEP, _GROWTH = 8, 1 / 3  # pivots between tests: enough that they cost more than a test
_ROWS_PER_PROPOSAL = 50  # so that the proposals' submatrix costs 2% of their columns
_PROPOSALS_PER_PIVOT = 2  # about half are rejected
_STALE = 1 / 4  # a residual that proves below this share of its record was rounding error
_PREFIX_MARGIN = 0.9  # of tol: one test judges many prefixes, and so flatters the one it picks


class _Factored(NamedTuple):
    """A finished factorisation, with its last test."""

    cholesky: Cholesky
    holdout: Holdout
    cut_short: Status | None = None
    too_few: int = -1  #: the most pivots that an earlier test found wanting


@dataclass(frozen=True)
class RPCholesky(_PsdMethod):
    """Randomly pivoted Cholesky, for positive semidefinite matrices: the diagonal and k columns.

    Each pivot is drawn in proportion to the residual's diagonal (Chen, Epperly, Tropp and Webber).
    Pivots are proposed in blocks and thinned by rejection, so they have exactly the distribution of
    the one-at-a-time algorithm, and the work is matrix products. The result is a `PsdCUR`.

    The residual's diagonal is known exactly, so only the entries off it are estimated. A ``tol`` is
    pursued however slowly the error falls, for as long as the columns fit in ``memory``.

    Parameters
    ----------
    block_size : int
        The most pivots proposed at once.
    """

    block_size: int = 128
    name: ClassVar[str] = "rpcholesky"
    _gives: ClassVar[tuple[str, ...]] = ("cur", "svd")
    _takes_tol: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("block_size", self.block_size)

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        grid = reader.grid
        count, _ = self._counts(reader, goal if goal.skeleton else closer(goal, reader.shape))
        first = self._proposals(reader, count)
        cost = reader.diagonal_cost + grid.rows.worst_cost(first) * grid.columns.worst_cost(first)
        return Cost.fixed(cost + grid.cross_cost(0, count)).plus(holdout_cost(grid, _THOROUGHNESS))

    def _proposals(self, reader: Reader, wanted: int) -> int:
        cheap = reader.shape[0] // _ROWS_PER_PROPOSAL + 1
        return max(1, min(self.block_size, _PROPOSALS_PER_PIVOT * wanted, cheap))

    def _factor(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> _Factored:
        if goal.tol is not None and not (goal.n_columns or goal.n_rows):
            return self._factor_to_tol(reader, goal, goal.tol, rng)
        count, _ = self._counts(reader, goal)
        cholesky = Cholesky(reader, count)
        cut_short = self._pivot_up_to(cholesky, count, rng)
        return _Factored(cholesky, cholesky.draw_test(rng, _THOROUGHNESS), cut_short)

    def _factor_to_tol(
        self, reader: Reader, goal: Goal, tol: float, rng: np.random.Generator
    ) -> _Factored:
        size, test = reader.shape[0], holdout_cost(reader.grid, _THOROUGHNESS)
        cholesky, count, most = Cholesky(reader, 0), goal.first_rank, goal.rank or size
        history: list[Round] = []
        while True:
            cut_short = self._pivot_up_to(cholesky, count, rng)
            last = cut_short or count == most or not cholesky.usable().any()
            if last or test.usual + test.least <= reader.remaining:
                holdout, rank = cholesky.draw_test(rng, _THOROUGHNESS), len(cholesky.pivots)
                too_few = history[-1].rank if history else -1
                history.append(Round(rank, cholesky.error_of_first(rank, holdout)))
                # Every pivot lowers the trace, so any plateau ends; only memory bars crossing it.
                fits = rank * size * reader.dtype.itemsize <= reader.memory
                patience = math.inf if fits else PATIENCE
                rule = StoppingRule(tol, rounding_level(reader.dtype), most, patience)
                if last or rule.decide(history) is not Decision.CONTINUE:
                    return _Factored(cholesky, holdout, cut_short, too_few)
            count = min(most, count + max(_LEAST_STEP, int(_GROWTH * count)))

    def _pivot_up_to(
        self, cholesky: Cholesky, count: int, rng: np.random.Generator
    ) -> Status | None:
        """Propose and thin until there are ``count`` pivots or no residual; say if cut short."""
        reader = cholesky.reader.reserving(holdout_cost(cholesky.reader.grid).least)
        while (wanted := count - len(cholesky.pivots)) and (residuals := cholesky.usable()).any():
            proposals = self._proposals(reader, wanted)
            proposed = rng.choice(len(residuals), proposals, p=normalised(residuals))
            indices, positions = np.unique(proposed, return_inverse=True)
            room = reader.remaining - reader.grid.cost(indices, indices)
            if reader.grid.cross_cost(0, wanted) > room:
                wanted = int(room // reader.grid.cross_cost(0, 1))
            if wanted < 1:
                return Status.BUDGET_EXHAUSTED
            complement = cholesky.schur_complement(indices, reader.block(indices, indices))
            thresholds = rng.random(proposals) * residuals[proposed]
            thresholds[0] = _STALE * residuals[proposed[0]]  # no earlier pivot has lowered it
            thresholds = np.maximum(thresholds, cholesky.floor[proposed])
            accepted, upper = _thin(complement, positions, thresholds, wanted)
            if len(accepted):
                cholesky.extend(indices[accepted], upper)
            else:
                cholesky.residuals[proposed[0]] = 0
        return None

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        cholesky, holdout, cut_short, too_few = self._factor(reader, goal, rng)
        root, count = cholesky.root, len(cholesky.pivots)
        if goal.rank is not None and count > goal.rank:
            basis = basis_of(Product(cholesky.columns, root), goal.rank)
            root = root @ (basis.mix / np.linalg.norm(basis.mix, axis=0))
        elif (tol := goal.tol) is not None and not (goal.n_columns or goal.n_rows):

            def meets_tol(count: int) -> bool:
                return cholesky.error_of_first(count, holdout).high <= _PREFIX_MARGIN * tol

            # The last step overshoots.
            needed = bisect.bisect_left(range(count), True, too_few + 1, key=meets_tol)
            root = root[:needed, :needed] if needed < count else root
        return cholesky.selection(root, holdout, cut_short)

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        cholesky, holdout, cut_short, _ = self._factor(reader, closer(goal, reader.shape), rng)
        untruncated = cholesky.error_of_first(len(cholesky.pivots), holdout)
        mix, coordinates = basis_of(Product(cholesky.columns, cholesky.root))
        vectors, eigenvalues = cholesky.root @ mix, np.linalg.norm(coordinates, axis=1) ** 2
        right = Product(conjugated(cholesky.columns), vectors.conj())
        factors = Singular(Product(cholesky.columns, vectors), eigenvalues, right)
        if goal.tol is not None and untruncated.low < goal.tol:
            goal = replace(goal, tol=goal.tol * math.sqrt(1 - (untruncated.low / goal.tol) ** 2))
        factors, error = truncate_to_goal(factors, goal, holdout)
        least = _least_error(untruncated.low, eigenvalues, len(factors.s))
        if error.value < least:  # the test has missed the few entries that hold the error
            error = ErrorEstimate(least, least, max(error.high, least + untruncated.high))
        return Factorisation(factors, Diagnostics(error, cut_short))


def _least_error(untruncated: float, eigenvalues: Array, rank: int) -> float:
    """Bound the error at a rank from below: the squares of semidefinite parts at least add up."""
    discarded = energy(eigenvalues[rank:]) / (energy(eigenvalues) or 1)
    return math.sqrt(untruncated**2 + (1 - untruncated**2) * discarded)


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
            row = complement[position] - done[:, position].conj() @ done
            row /= np.sqrt(residuals[position])
            factor[len(accepted)] = row
            residuals -= (row * row.conj()).real
            residuals[position] = 0
            accepted.append(position)
    return np.array(accepted, np.intp), np.triu(factor[: len(accepted)][:, accepted])
