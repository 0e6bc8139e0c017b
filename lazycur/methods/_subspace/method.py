"""Subspace sampling."""

import math
from dataclasses import dataclass, replace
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
from lazycur._oracle.indices import as_array
from lazycur._oracle.reader import Reader
from lazycur._results.report import ErrorEstimate
from lazycur._sketching.drawing import until_distinct
from lazycur._sketching.passes import conjugated, multiply
from lazycur._types import Array
from lazycur.methods._base import Method
from lazycur.methods._subspace.multipliers import (
    KINDS,
    Multiplier,
    draw_multiplier,
    multiplier_cost,
)

_ALGORITHMS = ("columns", "rows", "columns_rows", "rows_columns")


@dataclass(frozen=True)
class Subspace(Method):
    """Subspace sampling: Algorithms 3.1 to 3.4 of the thesis, with the refinement of section 3.5.

    The basis is that of ``A @ H``. The coefficients are fitted to ``F @ A``, or to all of A. It is
    sublinear if H and F are both sparse; a dense one costs a pass, and is applied as a matrix, not
    by a fast transform. The sum of the steps is truncated at the rank.

    ``diagnostics`` has the a posteriori bound of Corollary 3.1.2 for the first H: where ``eta`` is
    below 1, the spectral error of Algorithm 3.1 is at most ``bound_factor`` times the best. The
    unknown singular value in it is replaced by the upper end of the result's Frobenius error.

    Parameters
    ----------
    multiplier : str
        H: ``"subpermutation"``, which draws from as few strips as it can, ``"abridged_srht"``,
        ``"gaussian"``, ``"rademacher"``, ``"srht"`` or ``"srft"`` (Hartley's, for a real matrix).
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

    def _sizes(self, reader: Reader, goal: Goal) -> tuple[int, int]:
        width = min(self.width or 2 * goal.first_rank + 5, self.height or math.inf, reader.shape[1])
        height = self.height or width * (4 if self.second == "leverage" else 2)
        return int(width), int(min(height, reader.shape[0]))

    def _strips(self, reader: Reader, height: int) -> int:
        partition = reader.grid.rows
        return min(partition.count, math.ceil(height / partition.largest) + (partition.largest > 1))

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        reader = reader.T if self.algorithm.startswith("rows") else reader
        width, height = self._sizes(reader, goal)
        if "_" not in self.algorithm:
            fit = reader.grid.size
        elif self.second == "random":
            fit = multiplier_cost(reader.T, self.multiplier, height, self.depth)
        else:
            fit = reader.grid.cross_cost(
                self._strips(reader, height) if self.second == "leverage" else height, 0
            )
        step = multiplier_cost(reader, self.multiplier, width, self.depth) + fit
        return Cost.fixed((self.refinements + 1) * step).plus(holdout_cost(reader.grid))

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        if self.algorithm.startswith("rows"):
            mirrored = replace(
                self, algorithm="columns_rows" if "_" in self.algorithm else "columns"
            )
            return mirrored._factorise(reader.T, goal, rng).T
        width, height = self._sizes(reader, goal)
        nothing = (np.empty((size, 0), reader.dtype) for size in reader.shape)
        model, first = LowRank(*nothing), None
        for _ in range(self.refinements + 1):
            multiplier = draw_multiplier(reader, self.multiplier, width, self.depth, rng)
            sample, size = _residual_times(reader, model, multiplier)
            first = first or (_singular_values(sample), _singular_values(multiplier.values)[0])
            # A residual that is only rounding error must not be blown up into a basis.
            significant = int(
                np.sum(_singular_values(sample) > rounding_level(reader.dtype) * size)
            )
            basis, _ = orthonormal(sample, reader.allocate, significant)
            if basis.shape[1]:
                coefficients, _ = _residual_times(
                    reader.T, model.T, self._solver(reader, basis, height, rng)
                )
                parts = SideBySide([model.left, basis]), SideBySide([model.right, coefficients])
                model = LowRank(*(materialise(part, reader.allocate) for part in parts))
        factors = recompress(model, goal.rank)
        error = measure(reader, factors.product(), rng)
        assert first is not None
        return Factorisation(factors, Diagnostics(error, figures=_bound(*first, factors.s, error)))

    def _solver(
        self, reader: Reader, basis: Tall, height: int, rng: np.random.Generator
    ) -> Multiplier:
        """Return the transpose of ``pinv(F @ basis) @ F``."""
        if "_" not in self.algorithm:
            return Multiplier(slice(0, reader.shape[0]), conjugated(basis))
        if self.second == "random":
            support, values = draw_multiplier(reader.T, self.multiplier, height, self.depth, rng)
            reduced = inner(
                conjugated(values), basis if isinstance(support, slice) else basis[support]
            )
            return Multiplier(support, Product(values, _pseudo_inverse(reduced).T))
        if self.second == "pivoting":
            support = dominant_rows(
                basis, max(height, basis.shape[1]), 1.05, allocate=reader.allocate
            )
            scales = np.ones(len(support))
        else:
            partition = reader.grid.rows
            groups, scales = until_distinct(
                group_energies(basis, partition), self._strips(reader, height), rng
            )
            support, scales = (
                as_array(partition.members(groups)),
                np.repeat(scales, partition.sizes(groups)),
            )
        solver = _pseudo_inverse(basis[support] * scales[:, None]) * scales
        return Multiplier(support, solver.T.astype(reader.dtype))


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
