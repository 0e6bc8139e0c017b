"""Solves, determinants and square roots, whichever form the matrix has."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.balance import Balance
from lazycur._hierarchical.bases import Bases
from lazycur._hierarchical.blocks import Blocks
from lazycur._hierarchical.factorisation import Factorisation, cholesky, factor_bytes, lu
from lazycur._hierarchical.iteration import RESTART, Refined, refine
from lazycur._hierarchical.nested import NestedMatrix, Symmetry
from lazycur._hierarchical.recompression import ROUNDING, recompressed
from lazycur._hierarchical.tree import Tree
from lazycur._linalg.dense import norm
from lazycur._types import Array

_LOOSEST_TARGET = 1e-9  # for the residual against the approximation
_TARGET_SHARE = 1e-3  # of tol, where that is less
_TYPICAL_COLUMNS = 4
_ITERATION_ENTRIES = 1 << 25  # in the vectors that an iteration keeps
#: Where the error moves a vector by this share of what the matrix does, the true matrix may well
#: take it to zero. For a null vector of the true matrix the share is 1.
_SWAMPED = 0.5
_MISSED = 10  # times tol; with such an error, a failure says nothing of the true matrix
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # an error below it may be the source's

_LESS_ERROR = "If it is only ill-conditioned, build it with accuracy='solve' or a smaller tol"
_SINGULAR = (
    "the matrix is singular, to within the error of its approximation. Repeated points and smooth "
    "kernels need a nugget= in from_kernel, and an operator with a null space needs that removed. "
    + _LESS_ERROR
)
_NOT_DEFINITE = (
    "the matrix is singular or not positive definite, to within the error of its approximation. "
    "Repeated points and smooth kernels need a nugget= in from_kernel; for an indefinite matrix, "
    "drop psd=True. " + _LESS_ERROR
)


@dataclass(frozen=True, eq=False)
class Approximation:
    """All that a build leaves. It stands for the source times ``scale``, in the tree's order."""

    tree: Tree
    matrix: NestedMatrix
    rough: NestedMatrix | None  #: an HSS form that preconditions an H2 ``matrix``
    sketch: Array  #: of the error, from rows that the build did not use
    norm: float  #: of ``matrix``, Frobenius
    allowed_error: float  #: what the compression was held to, in that norm
    tol: float
    psd: bool  #: as declared
    scale: float
    balance: Balance | None = None
    balanced_sketch: Array | None = None  #: of the error with its rows balanced

    @property
    def nbytes(self) -> int:
        """The memory taken, with the factors that the first solve adds."""
        arrays = [*self.matrix.diagonal, self.sketch, *(self.balance or ())]
        arrays += [] if self.balanced_sketch is None else [self.balanced_sketch]
        for axis in self.tree.axes:
            arrays += [self.tree[axis].order, self.tree[axis].points]
        held = sum(array.nbytes for array in arrays) + self.matrix.nbytes
        if self.rough is not None:
            return held + self.rough.nbytes + factor_bytes(self.rough)
        return held + (factor_bytes(self.matrix) if self.matrix.factorable else 0)

    def densely(self) -> "Approximation":
        """Return the same matrix as one block, in the user's order."""
        rows, columns = self.tree.rows.positions, self.tree.columns.positions
        tree, block = Tree.undivided(self.tree.shape), Blocks(self.matrix).read(rows, columns)
        whole = Bases(tree.rows.leaf_edges, {})
        matrix = NestedMatrix(Symmetry.NONE, [block], whole, whole, [])
        return replace(self, tree=tree, matrix=matrix, sketch=self.sketch[:, columns])


class Solution(NamedTuple):
    """Solutions, and for each the relative residual to expect against the true matrix."""

    x: Array
    residuals: Array


class _Units(NamedTuple):
    """What the rows of a system are multiplied by, and the sketch of the error in those units."""

    rows: Array | float
    sketch: Array

    def unseen(self, x: Array) -> Array:
        """Return about what the true matrix adds to the residual of each solution."""
        return np.asarray(np.linalg.norm(self.sketch @ x, axis=0))


class _Factored(NamedTuple):
    factorisation: Factorisation | None  #: None if the matrix has none
    error: float  #: the relative Frobenius error of what was factored, in any balance


class Solver:
    """Factors an approximation when that is first needed. Its draws are fixed, so it repeats."""

    def __init__(self, approximation: Approximation) -> None:
        self.approximation, self._matrix = approximation, approximation.matrix
        self._target = min(_LOOSEST_TARGET, _TARGET_SHARE * approximation.tol)
        self.side = approximation.tree.rows  #: the order of both b and x
        self._size, self._rough_converges = self.side.size, True
        self._as_given = self._balanced = _Units(1.0, approximation.sketch)
        if approximation.balance and approximation.balanced_sketch is not None:
            rows = approximation.balance.rows[:, None]
            self._balanced = _Units(rows, approximation.balanced_sketch)

    def _factored(self, matrix: NestedMatrix) -> Factorisation | None:
        found = cholesky(matrix) if matrix.symmetry is Symmetry.HERMITIAN else None
        return found if found or self.approximation.psd else lu(matrix)

    @cached_property
    def _rough(self) -> Factorisation | None:
        rough = self.approximation.rough
        return None if rough is None else self._factored(rough)

    @cached_property
    def _accurate(self) -> _Factored:
        """The factorisation at full accuracy."""
        held, matrix, added = self.approximation, self._matrix, 0.0
        if held.balance or not matrix.factorable:  # the source may be gone
            matrix, added = recompressed(held.tree, matrix, held.balance, held.allowed_error)
        size, sketch = held.norm, self._balanced.sketch
        if held.balance:
            size, sketch = math.sqrt(matrix.energy()), sketch * held.balance.columns
        error = math.hypot(added, norm(sketch))
        error = error / size if size else float(error > 0)
        with np.errstate(all="ignore"):  # a singular matrix overflows
            found = self._factored(matrix)
            if not found or _is_null(matrix, size, sketch, self._least_vector(found)):
                return _Factored(None, error)
        return _Factored(found.undoing(held.balance) if held.balance else found, error)

    def _least_vector(self, factorisation: Factorisation) -> Array:
        """Return about the least singular vector, by inverse iteration."""
        start = np.random.default_rng(0).standard_normal(self._size)
        left = factorisation.solve(start, transposed=True).conj()
        return factorisation.solve(left / norm(left))

    @property
    def solvable(self) -> bool:
        """Whether there is a factorisation to solve with."""
        return bool(self._rough or self._accurate.factorisation)

    def failure(self) -> np.linalg.LinAlgError:
        """Return the error for a matrix that cannot be solved with."""
        held, error = self.approximation, self.factored_error
        if error > max(_MISSED * held.tol, _SINGLE_ROUNDING):
            return np.linalg.LinAlgError(
                f"the approximation is too rough to solve with: the build ended far above "
                f"tol={held.tol:g}, at an error of about {error:.1e}. Check "
                "that points= are near wherever entries are large, raise any budget=, or use a "
                "dense solver"
            )
        return np.linalg.LinAlgError(_NOT_DEFINITE if held.psd else _SINGULAR)

    @property
    def accurate(self) -> Factorisation:
        """The factorisation at full accuracy."""
        if self._accurate.factorisation is None:
            raise self.failure()
        return self._accurate.factorisation

    @property
    def factored_error(self) -> float:
        """The relative Frobenius error of the form that `accurate` is the factorisation of."""
        return self._accurate.error

    @property
    def preconditioner(self) -> Factorisation:
        """The cheapest factorisation that serves."""
        return self._rough if self._rough and self._rough_converges else self.accurate

    def solve(self, b: Array) -> Solution:
        """Solve for the columns of ``b``."""
        (x, residuals), held = self._solve(b, self._as_given), self.approximation
        if held.balance:
            # A few small columns can hold most of x, and the sketch may lack the rows that their
            # errors are in. So the residual is at least that of an error spread over all columns.
            columns = held.balance.columns
            typical = norm(held.sketch * columns) / math.sqrt(self._size)
            sizes = [norm(u / columns) / (norm(v) or 1) for u, v in zip(x.T, b.T, strict=True)]
            residuals = np.maximum(residuals, typical * np.array(sizes))
        return Solution(x, residuals)

    def _solve(self, b: Array, units: _Units) -> Solution:
        x = np.empty(b.shape, np.result_type(b, self._matrix.dtype))
        residuals = np.empty(b.shape[1])
        kept = 2 * (2 if self._matrix.factorable else RESTART) * len(b)
        step = max(1, _ITERATION_ENTRIES // kept)
        for start in range(0, b.shape[1], step):
            part = slice(start, start + step)
            columns = b[:, part].astype(x.dtype)
            sizes = np.array([norm(column) or 1 for column in columns.T])
            found = self._refined(columns / sizes, units)
            x[:, part] = found.x * sizes
            residuals[part] = np.hypot(found.residuals, units.unseen(found.x))
        return Solution(x, residuals)

    def _refined(self, b: Array, units: _Units) -> Refined:
        factorisation = self.preconditioner
        iterate = partial(
            refine,
            lambda x: units.rows * self._matrix.times(x),
            lambda remainder: factorisation.solve(remainder / units.rows),
            target=self._target,
        )
        found = iterate(b)
        if factorisation is self._rough and not self._is_sound(found, iterate):
            self._rough_converges = False
            return self._refined(b, units)
        return found

    def _is_sound(self, found: Refined, iterate: Callable[[Array], Refined]) -> bool:
        """Tell whether an iteration converged, and not by way of a null vector."""
        held, unseen = self.approximation, self._as_given.unseen(found.x)
        if not (found.residuals <= np.maximum(unseen, held.tol)).all():
            return False
        # A random b has 1 / sqrt(n) of itself along any null vector, and no x can match that part.
        if unseen.max() * math.sqrt(len(found.x)) < _SWAMPED**2:
            return True
        worst = found.x[:, [unseen.argmax()]]
        return not _is_null(self._matrix, held.norm, held.sketch, iterate(worst / norm(worst)).x)

    def _typical(self) -> Array:
        return np.random.default_rng(0).standard_normal((self._size, _TYPICAL_COLUMNS))

    @cached_property
    def typical_residual(self) -> float:
        """The relative residual against the true matrix, in balance, for a random b."""
        return math.sqrt(np.mean(self._solve(self._typical(), self._balanced).residuals ** 2))

    @cached_property
    def direct_residual(self) -> float:
        """The same for the `accurate` factorisation alone, from which the determinant comes."""
        b, units = self._typical(), self._balanced
        x = self.accurate.solve(b / units.rows)
        seen = norm(units.rows * self._matrix.times(x) - b)
        return math.hypot(seen, norm(units.unseen(x))) / norm(b)


def _is_null(matrix: NestedMatrix, size: float, sketch: Array, vector: Array) -> bool:
    """Tell whether ``matrix @ vector`` is lost in error or rounding. ``size`` is the norm."""
    noise = max(norm(sketch @ vector) / _SWAMPED, ROUNDING * size * norm(vector))
    return not norm(matrix.times(vector)) > noise
