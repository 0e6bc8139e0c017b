"""Solves, determinants and square roots, whichever form the matrix has."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import starmap
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.bases import Bases
from lazycur._hierarchical.blocks import Blocks
from lazycur._hierarchical.compression import compress
from lazycur._hierarchical.factorisation import Factorisation, cholesky, factor_bytes, lu
from lazycur._hierarchical.iteration import RESTART, Refined, refine
from lazycur._hierarchical.nested import NestedMatrix, Symmetry
from lazycur._hierarchical.problem import Problem, Settings
from lazycur._hierarchical.tree import Tree
from lazycur._linalg.dense import norm
from lazycur._oracle.limits import process_memory
from lazycur._types import Array

_LOOSEST_TARGET = 1e-9  # for the residual against the approximation
_TARGET_SHARE = 1e-3  # of tol, where that is less
_TYPICAL_COLUMNS = 4
_ITERATION_ENTRIES = 1 << 25  # in the vectors that an iteration keeps
#: Where the error moves a vector by this share of what the matrix does, the true matrix may well
#: take it to zero. For a null vector of the true matrix the share is 1.
_SWAMPED = 0.5
_ROUNDING = 4 * float(np.finfo(float).eps)  # of an entry that is computed from the bases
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

    @property
    def nbytes(self) -> int:
        """The memory taken, with the factors that the first solve adds."""
        arrays = [*self.matrix.diagonal, self.sketch]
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


class Solver:
    """Factors an approximation when that is first needed. Its draws are fixed, so it repeats."""

    def __init__(self, approximation: Approximation) -> None:
        self.approximation, self._matrix = approximation, approximation.matrix
        self._target = min(_LOOSEST_TARGET, _TARGET_SHARE * approximation.tol)
        self.side = approximation.tree.rows  #: the order of both b and x
        self._size, self._rough_converges = self.side.size, True

    def _factored(self, matrix: NestedMatrix) -> Factorisation | None:
        found = cholesky(matrix) if matrix.symmetry is Symmetry.HERMITIAN else None
        return found if found or self.approximation.psd else lu(matrix)

    @cached_property
    def _rough(self) -> Factorisation | None:
        rough = self.approximation.rough
        return None if rough is None else self._factored(rough)

    @cached_property
    def _accurate(self) -> Factorisation | None:
        """The factorisation at full accuracy; None if the matrix has none."""
        matrix = self._matrix
        if not matrix.factorable:  # the source may be gone, so H2 is compressed from itself
            problem = Problem(
                partial(starmap, Blocks(matrix).read),
                self.approximation.tree,
                matrix.symmetry,
                matrix.diagonal,
                _ROUNDING,
            )
            settings = Settings(self.approximation.allowed_error, memory=process_memory() / 3)
            matrix = compress(problem, settings, np.random.default_rng(0)).matrix
        with np.errstate(all="ignore"):  # a singular matrix overflows
            found = self._factored(matrix)
            return found if found and not self._is_singular(matrix, found) else None

    def _is_singular(self, matrix: NestedMatrix, factorisation: Factorisation) -> bool:
        """Find the least singular vector by inverse iteration, and see if its image is noise."""
        start = np.random.default_rng(0).standard_normal(self._size)
        left = factorisation.solve(start, transposed=True).conj()
        return self._is_null(matrix, factorisation.solve(left / norm(left)))

    def _is_null(self, matrix: NestedMatrix, vector: Array) -> bool:
        held = self.approximation
        noise = max(norm(held.sketch @ vector) / _SWAMPED, _ROUNDING * held.norm * norm(vector))
        return not norm(matrix.times(vector)) > noise

    @property
    def solvable(self) -> bool:
        """Whether there is a factorisation to solve with."""
        return bool(self._rough or self._accurate)

    def failure(self) -> np.linalg.LinAlgError:
        """Return the error for a matrix that cannot be solved with."""
        held = self.approximation
        if (error := norm(held.sketch)) > max(_MISSED * held.tol, _SINGLE_ROUNDING) * held.norm:
            return np.linalg.LinAlgError(
                f"the approximation is too rough to solve with: the build ended far above "
                f"tol={held.tol:g}, at an error of about {error / (held.norm or error):.1e}. Check "
                "that points= are near wherever entries are large, raise any budget=, or use a "
                "dense solver"
            )
        return np.linalg.LinAlgError(_NOT_DEFINITE if held.psd else _SINGULAR)

    @property
    def accurate(self) -> Factorisation:
        """The factorisation at full accuracy."""
        if self._accurate is None:
            raise self.failure()
        return self._accurate

    @property
    def preconditioner(self) -> Factorisation:
        """The cheapest factorisation that serves."""
        return self._rough if self._rough and self._rough_converges else self.accurate

    def solve(self, b: Array) -> Solution:
        """Solve for the columns of ``b``."""
        x = np.empty(b.shape, np.result_type(b, self._matrix.dtype))
        residuals = np.empty(b.shape[1])
        kept = 2 * (2 if self._matrix.factorable else RESTART) * len(b)
        step = max(1, _ITERATION_ENTRIES // kept)
        for start in range(0, b.shape[1], step):
            part = slice(start, start + step)
            columns = b[:, part].astype(x.dtype)
            sizes = np.array([norm(column) or 1 for column in columns.T])
            found = self._refined(columns / sizes)
            unseen = np.linalg.norm(self.approximation.sketch @ found.x, axis=0)
            x[:, part], residuals[part] = found.x * sizes, np.hypot(found.residuals, unseen)
        return Solution(x, residuals)

    def _refined(self, b: Array) -> Refined:
        factorisation = self.preconditioner
        iterate = partial(refine, self._matrix.times, factorisation.solve, target=self._target)
        found = iterate(b)
        if factorisation is self._rough and not self._is_sound(found, iterate):
            self._rough_converges = False
            return self._refined(b)
        return found

    def _is_sound(self, found: Refined, iterate: Callable[[Array], Refined]) -> bool:
        """Tell whether an iteration converged, and not by way of a null vector."""
        unseen = np.linalg.norm(self.approximation.sketch @ found.x, axis=0)
        if not (found.residuals <= np.maximum(unseen, self.approximation.tol)).all():
            return False
        # A random b has 1 / sqrt(n) of itself along any null vector, and no x can match that part.
        if unseen.max() * math.sqrt(len(found.x)) < _SWAMPED**2:
            return True
        worst = found.x[:, [unseen.argmax()]]
        return not self._is_null(self._matrix, iterate(worst / norm(worst)).x)

    @cached_property
    def typical_residual(self) -> float:
        """The relative residual against the true matrix, for a random right-hand side."""
        b = np.random.default_rng(0).standard_normal((self._size, _TYPICAL_COLUMNS))
        return math.sqrt(np.mean(self.solve(b).residuals ** 2))
