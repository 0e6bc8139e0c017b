"""Factoring the HSS form, which gives its solves, its determinant and its square root.

Subtracting the interpolated skeleton from a box's other rows and columns cuts them off from the
rest of the matrix. They are then eliminated within the box, and the Schur complement on the
skeleton goes up to the parent. No entry is read.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import get_lapack_funcs

from lazycur._hierarchical.balance import Balance
from lazycur._hierarchical.interpolation import Interpolation
from lazycur._hierarchical.nested import NestedMatrix, Symmetry
from lazycur._linalg.dense import adjoint, rounding_level
from lazycur._oracle.limits import require_fit
from lazycur._types import Array

_MOST_GROWTH = 1e5  # of an LU multiplier; refinement wins back the digits that this loses
_PIVOT_SEARCHES = 3


class Determinant(NamedTuple):
    """As from ``numpy.linalg.slogdet``."""

    sign: float | complex
    logabsdet: float


class _Pivot(NamedTuple):
    """The elimination of a block X from ``[[X, B], [C, D]]``."""

    inverse: Array  #: of X; for Cholesky, of its lower triangular factor
    upper: Array  #: X^-1 B
    lower: Array | None  #: C X^-1; None for Cholesky, where it is the adjoint of ``upper``

    def multipliers(self) -> Array:
        return adjoint(self.upper) if self.lower is None else self.lower

    def solve(self, b: Array) -> Array:
        x: Array = self.inverse @ b
        return adjoint(self.inverse) @ x if self.lower is None else x

    @property
    def T(self) -> "_Pivot":
        assert self.lower is not None
        return _Pivot(self.inverse.T, self.lower.T, self.upper.T)


class _Elimination(NamedTuple):
    """What became of the variables of one box."""

    eliminated: Array
    kept: Array  #: the skeleton, and then any whose elimination is left to the parent
    pivot: _Pivot
    complement: Array
    determinant: Determinant


class _Step(NamedTuple):
    """One box's part of the factorisation, by position."""

    basis: Interpolation
    eliminated: Array
    kept: Array
    pivot: _Pivot


class _Remainder(NamedTuple):
    """What a box hands to its parent."""

    positions: Array
    block: Array


@dataclass(frozen=True, eq=False)
class Factorisation:
    """A block Cholesky or LU factorisation, as steps from the leaves to the root."""

    symmetry: Symmetry
    definite: bool  #: whether it is Cholesky's
    steps: list[_Step]
    determinant: Determinant
    balance: Balance | None = None  #: with one, the steps are those of the balanced matrix

    def undoing(self, balance: Balance) -> "Factorisation":
        """Return the factorisation of a matrix, given this one of it in balance."""
        sign, logarithm = self.determinant
        determinant = Determinant(sign, logarithm - float(np.log(balance).sum()))
        return replace(self, determinant=determinant, balance=balance)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Apply the inverse to the columns of ``b``, or that of the unconjugated transpose."""
        if transposed and self.symmetry is Symmetry.HERMITIAN:
            return self.solve(b.conj()).conj()
        if b.shape[1:] == (1,):
            return self.solve(b[:, 0], transposed)[:, None]
        if self.balance:
            before, after = self.balance[:: -1 if transposed else 1]
            x = replace(self, balance=None).solve((before * b.T).T, transposed)
            return np.asarray((after * x.T).T)
        steps = self.steps
        if transposed:
            steps = [step._replace(pivot=step.pivot.T) for step in steps]
        x = b.astype(np.result_type(b, steps[0].pivot.inverse), order="C")
        for (skeleton, rest, coefficients), eliminated, kept, pivot in steps:
            x[rest] -= self.symmetry.mirror(coefficients) @ x[skeleton]
            part = x[eliminated]
            x[kept] -= pivot.multipliers() @ part
            x[eliminated] = pivot.solve(part)
        for (skeleton, rest, coefficients), eliminated, kept, pivot in reversed(steps):
            x[eliminated] -= pivot.upper @ x[kept]
            x[skeleton] -= coefficients @ x[rest]
        return x

    def root_times(self, z: Array) -> Array:
        """Return W z, for a W with ``W @ W.conj().T`` the matrix. It must be `definite`."""
        x = z.astype(np.result_type(z, self.steps[0].pivot.inverse), order="C")
        for (skeleton, rest, coefficients), eliminated, kept, pivot in reversed(self.steps):
            part = scipy.linalg.solve_triangular(
                pivot.inverse, x[eliminated], lower=True, check_finite=False
            )
            x[eliminated] = part
            x[kept] += pivot.multipliers() @ part
            x[rest] += adjoint(coefficients) @ x[skeleton]
        return x / self.balance.rows[:, None] if self.balance else x


def factor_bytes(matrix: NestedMatrix) -> int:
    """Return the memory that a factorisation adds; LU's, unless the matrix is Hermitian."""
    sides = 1 if matrix.symmetry is Symmetry.HERMITIAN else 2
    shapes = [basis.coefficients.shape for basis in matrix.rows.of.values()]
    shapes.append((0, int(matrix.rows.lengths[matrix.rows.sources(1)].sum())))
    return sum(rest * (rest + sides * rank) for rank, rest in shapes) * matrix.dtype.itemsize


def cholesky(matrix: NestedMatrix) -> Factorisation | None:
    """Factor a Hermitian matrix. Return None if it is not positive definite."""
    return _factorise(matrix, _eliminate_by_cholesky)


def lu(matrix: NestedMatrix) -> Factorisation | None:
    """Factor any matrix. Return None if that shows it to be singular."""
    return _factorise(matrix, _eliminate_by_lu)


def _factorise(
    matrix: NestedMatrix, eliminate: Callable[[Array, int], _Elimination | None]
) -> Factorisation | None:
    steps: list[_Step] = []
    remainders: dict[int, _Remainder] = {}
    sign, logarithm = matrix.dtype.type(1), 0.0
    for box in _children_first(matrix.leaves):
        positions, block = _assembled(matrix, box, remainders)
        basis = matrix.rows.of.get(box) or _empty_basis(matrix)
        rank, known = len(basis.skeleton), len(basis.skeleton) + len(basis.rest)
        order = np.concatenate([basis.skeleton, basis.rest, np.arange(known, len(block))])
        positions, block = positions[order], block.take(order, axis=0).take(order, axis=1)
        block[:, rank:known] -= block[:, :rank] @ basis.coefficients
        block[rank:known] -= matrix.symmetry.mirror(basis.coefficients) @ block[:rank]
        if len(block) == rank:
            remainders[box] = _Remainder(positions, block)
            continue
        done = eliminate(block, rank)
        if done is None or (box == 1 and len(done.kept)):
            return None
        remainders[box] = _Remainder(positions[done.kept], done.complement)
        placed = Interpolation(positions[:rank], positions[rank:known], basis.coefficients)
        steps.append(_Step(placed, positions[done.eliminated], positions[done.kept], done.pivot))
        sign, logarithm = sign * done.determinant.sign, logarithm + done.determinant.logabsdet
    if matrix.symmetry is Symmetry.HERMITIAN:  # its determinant is real
        sign = matrix.dtype.type(np.sign(sign.real))
    determinant = Determinant((sign / abs(sign)).item(), logarithm)
    return Factorisation(matrix.symmetry, eliminate is _eliminate_by_cholesky, steps, determinant)


def _children_first(leaves: int, box: int = 1) -> list[int]:
    """Return the boxes depth first, so that few Schur complements wait at any time."""
    if box >= leaves:
        return [box]
    return [*_children_first(leaves, 2 * box), *_children_first(leaves, 2 * box + 1), box]


def _empty_basis(matrix: NestedMatrix) -> Interpolation:
    none = np.empty(0, np.int64)
    return Interpolation(none, none, np.empty((0, 0), matrix.dtype))


def _assembled(matrix: NestedMatrix, box: int, remainders: dict[int, _Remainder]) -> _Remainder:
    """Return a box's variables and their block: both children's skeletons, then any put off."""
    if box >= matrix.leaves:
        span = matrix.rows.span(box)
        return _Remainder(np.arange(span.start, span.stop), matrix.diagonal[box - matrix.leaves])
    left, right = 2 * box, 2 * box + 1
    first, second = remainders.pop(left), remainders.pop(right)
    positions = np.concatenate([first.positions, second.positions])
    size, middle = len(positions), len(first.positions)
    require_fit(
        size * size * matrix.dtype.itemsize,
        f"a block of {size:,} x {size:,} in the factorisation",
        "raise tol, or solve by iteration with the products",
    )
    ranks = matrix.rows.lengths
    ours, theirs = slice(0, ranks[left]), slice(middle, middle + ranks[right])
    block = np.zeros((size, size), matrix.dtype)
    block[:middle, :middle], block[middle:, middle:] = first.block, second.block
    block[ours, theirs] = matrix.between(left, right)
    block[theirs, ours] = matrix.between(right, left)
    if ours.stop == middle:
        return _Remainder(positions, block)
    order = np.r_[ours, theirs, ours.stop : middle, theirs.stop : size]
    return _Remainder(positions[order], block[np.ix_(order, order)])


def _eliminate_by_cholesky(block: Array, rank: int) -> _Elimination | None:
    factor, invert = get_lapack_funcs(("potrf", "trtri"), (block,))
    triangle, failed = factor(block[rank:, rank:], lower=True)
    if failed:
        return None
    determinant = Determinant(1.0, 2 * float(np.log(triangle.diagonal().real).sum()))
    inverse, _ = invert(triangle, lower=True, overwrite_c=True)
    half = inverse @ block[rank:, :rank]
    return _Elimination(
        np.arange(rank, len(block)),
        np.arange(rank),
        _Pivot(inverse, adjoint(inverse) @ half, None),
        block[:rank, :rank] - adjoint(half) @ half,
        determinant,
    )


def _eliminate_by_lu(block: Array, rank: int) -> _Elimination | None:
    """Eliminate what can be eliminated stably, and put off the others.

    A regular matrix can have a singular block to eliminate, as any skew-symmetric one does where
    the block's size is odd. The parent has more variables to pivot among.
    """
    chosen = np.arange(rank, len(block))
    if done := _try_lu(block, chosen):
        return done
    rounding = rounding_level(block.dtype) * np.abs(block).max()
    if not rank or len(_independent(block[:, rank:], rounding)) < len(chosen):
        return None  # these columns are zero outside the box, so they are dependent outright
    least = np.abs(block[:, rank:]).max() / _MOST_GROWTH
    for _ in range(_PIVOT_SEARCHES):
        independent = _independent(block[np.ix_(chosen, chosen)], least)
        chosen = chosen[independent[: len(chosen) - 1]]
        if not len(chosen):
            break
        if done := _try_lu(block, chosen):
            return done
    nothing = _Pivot(block[:0, :0], block[:0], block[:, :0])
    return _Elimination(chosen[:0], np.arange(len(block)), nothing, block, Determinant(1.0, 0.0))


def _independent(block: Array, least: float) -> Array:
    """Return the columns that each add more than ``least`` to those before, the best first."""
    triangle, pivots = scipy.linalg.qr(block, mode="r", pivoting=True, check_finite=False)
    return np.asarray(pivots[: np.count_nonzero(np.abs(triangle.diagonal()) > least)])


def _try_lu(block: Array, chosen: Array) -> _Elimination | None:
    kept = np.delete(np.arange(len(block)), chosen)
    factor, invert = get_lapack_funcs(("getrf", "getri"), (block,))
    rows, others = block[chosen], block[kept]
    factors, swaps, failed = factor(rows[:, chosen])
    if failed:
        return None
    upper = scipy.linalg.lu_solve((factors, swaps), rows[:, kept], check_finite=False)
    lower = scipy.linalg.lu_solve((factors, swaps), others[:, chosen].T, 1, check_finite=False).T
    if not all(np.abs(part).max(initial=0) <= _MOST_GROWTH for part in (upper, lower)):
        return None
    pivots = factors.diagonal()
    sign = np.prod(np.sign(pivots)) * (-1) ** np.count_nonzero(swaps != np.arange(len(swaps)))
    determinant = Determinant(sign, float(np.log(np.abs(pivots)).sum()))
    inverse, _ = invert(factors, swaps, lwork=64 * len(chosen))
    complement = others[:, kept] - others[:, chosen] @ upper
    return _Elimination(chosen, kept, _Pivot(inverse, upper, lower), complement, determinant)
