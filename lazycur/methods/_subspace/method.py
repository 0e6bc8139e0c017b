"""Subspace sampling."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from lazycur._checks import check_choice, check_count
from lazycur._estimation.estimate import measure
from lazycur._estimation.holdout import group_energies, holdout_cost
from lazycur._goal import Cost, Diagnostics, Factorisation, Goal
from lazycur._linalg.dense import adjoint, norm, rounding_level, svd, truncated_svd
from lazycur._linalg.lowrank import LowRank, recompress
from lazycur._linalg.maxvol import dominant_rows
from lazycur._linalg.qr import orthonormal, triangular_factor
from lazycur._linalg.tall import Product, SideBySide, Tall, inner, materialise
from lazycur._oracle.grid import Partition
from lazycur._oracle.indices import as_array
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate
from lazycur._sketching.drawing import (
    Drawn,
    affordable_strips,
    spread_cost,
    stratified,
    until_distinct,
)
from lazycur._sketching.passes import conjugated, multiply
from lazycur._types import Array
from lazycur.methods._base import Method
from lazycur.methods._subspace.multipliers import (
    KINDS,
    Family,
    Multiplier,
    draw_multiplier,
    multiplier_cost,
)

_ALGORITHMS = ("columns", "rows", "columns_rows", "rows_columns")
_OVERSAMPLING = 5  # columns of H beyond twice the rank, which low ranks need
# Rows of F for each column of H. A square F magnifies the tail; random rows need more than chosen.
_HEIGHT_PER_WIDTH = {"leverage": 4, "pivoting": 2, "random": 2}
_SWAP_TOL = 1.05  # as in `maxvol`


@dataclass(frozen=True)
class Subspace(Method):
    """Subspace sampling: Algorithms 3.1 to 3.4 of the thesis, with the refinement of section 3.5.

    The basis is that of ``A @ H``. The coefficients are fitted to ``F @ A``, or to all of A. It is
    sublinear if H and F are both sparse; a dense one costs a pass, and is applied as a matrix, not
    by a fast transform. The sum of the steps is truncated at the rank.

    Departures: rows are drawn by leverage until ``height`` are distinct, where Lemma 3.1 makes
    exactly that many draws; and ``"pivoting"`` uses `maxvol` for the rank-revealing LU. On a
    chunked source, a subpermutation and the draws by leverage each take 2 k evenly spread strips,
    or as many as the ``budget`` pays for.

    ``diagnostics`` has the a posteriori bound of Corollary 3.1.2 for the first H: where ``eta`` is
    below 1, the spectral error of Algorithm 3.1 is at most ``bound_factor`` times the best. The
    unknown singular value in it is replaced by the upper end of the result's Frobenius error.

    Parameters
    ----------
    multiplier : str
        H: ``"subpermutation"``, ``"abridged_srht"``, ``"gaussian"``, ``"rademacher"``, ``"srht"``
        or ``"srft"`` (Hartley's, for a real matrix).
    algorithm : {"columns_rows", "rows_columns", "columns", "rows"}
        3.3, 3.4, and the one-sided 3.1 and 3.2, whose fit takes a pass.
    second : {"leverage", "pivoting", "random"}
        F: rows, or whole strips, drawn by the basis's leverage; rows of maximal volume in it; or a
        multiplier like H. The first two are the constructions of section 3.3.2.
    width : int, optional
        Columns of H; ``2 * rank + 5`` by default.
    height : int, optional
        Rows of F; by default 4 times the width, or twice for ``"pivoting"`` and ``"random"``.
    refinements : int
        Further steps, each on the residual with new multipliers.
    depth : int
        Each column of an abridged SRHT has ``2**depth`` non-zeros.
    """

    multiplier: Literal[
        "subpermutation", "abridged_srht", "gaussian", "rademacher", "srht", "srft"
    ] = "subpermutation"
    algorithm: Literal["columns_rows", "rows_columns", "columns", "rows"] = "columns_rows"
    second: Literal["leverage", "pivoting", "random"] = "leverage"
    width: int | None = None
    height: int | None = None
    refinements: int = 0
    depth: int = 3
    name: ClassVar[str] = "subspace"
    _gives: ClassVar[tuple[str, ...]] = ("svd",)
    _self_contained: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("multiplier", self.multiplier, KINDS)
        check_choice("algorithm", self.algorithm, _ALGORITHMS)
        check_choice("second", self.second, ("leverage", "pivoting", "random"))
        check_count("width", self.width, optional=True)
        check_count("height", self.height, least=self.width or 1, optional=True)
        check_count("refinements", self.refinements, least=0)
        check_count("depth", self.depth, least=0)

    @property
    def _two_sided(self) -> bool:
        return self.algorithm in ("columns_rows", "rows_columns")

    def _sizes(self, reader: Reader, goal: Goal) -> tuple[int, int]:
        """Return the width of H and the height of F."""
        m, n = reader.shape
        width = min(self.width or 2 * goal.first_rank + _OVERSAMPLING, self.height or n, n)
        return width, min(self.height or width * _HEIGHT_PER_WIDTH[self.second], m)

    def _entries(self, reader: Reader, goal: Goal, strips: int) -> int:
        """Return the most that the steps read, with their samples spread over so many strips."""
        grid, family = reader.grid, Family(self.multiplier, self.depth, strips)
        width, height = self._sizes(reader, goal)
        if not self._two_sided:
            fit = grid.size
        elif self.second == "random":
            fit = multiplier_cost(reader.T, family, height)
        elif self.second == "pivoting":
            fit = grid.cross_cost(height, 0)
        else:
            fit = grid.cross_cost(_leverage_draws(grid.rows, height, strips), 0)
        return (self.refinements + 1) * (multiplier_cost(reader, family, width) + fit)

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        reader = reader.T if self.algorithm.startswith("rows") else reader
        steps = spread_cost(partial(self._entries, reader, goal), goal.first_rank)
        return steps.plus(holdout_cost(reader.grid))

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        if self.algorithm.startswith("rows"):
            mirrored = replace(self, algorithm="columns_rows" if self._two_sided else "columns")
            return mirrored._factorise(reader.T, goal, rng).T
        width, height = self._sizes(reader, goal)
        before_test = reader.reserving(holdout_cost(reader.grid).least)
        entries = partial(self._entries, reader, goal)
        strips = affordable_strips(entries, goal.first_rank, before_test)
        family = Family(self.multiplier, self.depth, strips)
        model = LowRank(*(np.empty((size, 0), reader.dtype) for size in reader.shape))
        for step in range(self.refinements + 1):
            multiplier = draw_multiplier(reader, family, width, rng)
            sample, size = _residual_times(reader, model, multiplier)
            spectrum = _singular_values(sample)
            if not step:
                bound = partial(_bound, spectrum, _singular_values(multiplier.values)[0])
            # A residual that is only rounding error must not be blown up into a basis.
            significant = int(np.sum(spectrum > rounding_level(reader.dtype) * size))
            basis, _ = orthonormal(sample, reader.allocate, significant)
            if basis.shape[1]:
                solver = self._solver(reader, basis, family, height, rng)
                coefficients, _ = _residual_times(reader.T, model.T, solver)
                parts = SideBySide([model.left, basis]), SideBySide([model.right, coefficients])
                model = LowRank(*(materialise(part, reader.allocate) for part in parts))
        factors = recompress(model, goal.rank)
        error = measure(reader, factors.product(), rng)
        return Factorisation(factors, Diagnostics(error, figures=bound(factors.s, error)))

    def _solver(
        self, reader: Reader, basis: Tall, family: Family, height: int, rng: np.random.Generator
    ) -> Multiplier:
        """Draw F, and return the transpose of ``pinv(F @ basis) @ F``."""
        if not self._two_sided:
            return Multiplier(slice(0, reader.shape[0]), conjugated(basis))
        if self.second == "random":
            support, values = draw_multiplier(reader.T, family, height, rng)
            supported = basis if isinstance(support, slice) else basis[support]
            reduced = inner(conjugated(values), supported)
            return Multiplier(support, Product(values, _pseudo_inverse(reduced).T))
        if self.second == "pivoting":
            count = max(height, basis.shape[1])
            rows = dominant_rows(basis, count, _SWAP_TOL, allocate=reader.allocate)
            scales = np.ones(len(rows))
        else:
            rows, scales = _by_leverage(basis, reader.grid.rows, height, family.strips, rng)
        solver = _pseudo_inverse(basis[rows] * scales[:, None]) * scales
        return Multiplier(rows, solver.T.astype(reader.dtype))


def _leverage_draws(partition: Partition, height: int, strips: int) -> int:
    """Return how many strips to draw: enough to hold F though one is short, and to be spread."""
    holding = math.ceil(height / partition.largest) + (partition.largest > 1)
    return min(partition.count, max(holding, min(strips, height)))


def _by_leverage(
    basis: Tall, partition: Partition, height: int, strips: int, rng: np.random.Generator
) -> Drawn:
    """Draw the rows of F, singly or in whole strips, with their scales."""
    count = _leverage_draws(partition, height, strips)
    draw = stratified if partition.largest > 1 and count < partition.count else until_distinct
    groups, scales = draw(group_energies(basis, partition), count, rng)
    return Drawn(as_array(partition.members(groups)), np.repeat(scales, partition.sizes(groups)))


def _pseudo_inverse(a: Array) -> Array:
    u, s, vh = truncated_svd(a)
    return np.asarray(adjoint(vh) / s @ adjoint(u))


def _singular_values(tall: Tall) -> Array:
    return svd(triangular_factor(tall))[1]


def _residual_times(reader: Reader, model: LowRank, multiplier: Multiplier) -> tuple[Tall, float]:
    """Return ``(A - model) @ H``, and the norm of ``A @ H``."""
    support, values = multiplier
    product = multiply(reader, values, support).values
    size = norm(triangular_factor(product))
    if not model.rank:
        return product, size
    known = inner(
        conjugated(model.right if isinstance(support, slice) else model.right[support]), values
    )
    both = Product(SideBySide([product, model.left]), np.vstack([np.eye(values.shape[1]), -known]))
    return materialise(both, reader.allocate), size


def _bound(
    of_sample: Array, multiplier_norm: float, s: Array, error: ErrorEstimate
) -> dict[str, float]:
    """Evaluate Corollary 3.1.2, for the multiplier scaled to norm 1."""
    if not 0 < len(s) <= len(of_sample) or error.high >= 1 or not of_sample[len(s) - 1]:
        return {"eta": math.inf, "bound_factor": math.inf}
    tail = error.high * norm(s) / (1 - error.high)
    inverse_norm = float(multiplier_norm / of_sample[len(s) - 1])
    eta = 2 * tail * inverse_norm
    factor = math.hypot(1, (s[0] + tail) * inverse_norm / (1 - eta)) if eta < 1 else math.inf
    return {"eta": eta, "bound_factor": factor}
