"""A matrix whose blocks between distant points are of low rank."""

import math
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from lazycur._checks import check_count
from lazycur._errors import warn_caller
from lazycur._hierarchical.blocks import Blocks
from lazycur._hierarchical.factorisation import Determinant, Factorisation
from lazycur._hierarchical.packing import arrays_of, header_of
from lazycur._hierarchical.solver import Approximation, Solver
from lazycur._hierarchical.tree import Side
from lazycur._linalg.dense import double
from lazycur._linalg.threads import single_threaded_blas
from lazycur._oracle.indices import as_array
from lazycur._oracle.limits import require_fit
from lazycur._oracle.source import dense, unmasked
from lazycur._results.layout import Layout
from lazycur._results.operator import Preconditioner
from lazycur._results.report import Report, Status
from lazycur._results.reported import _Reported
from lazycur._types import Array, DType, Index, SeedLike
from lazycur._units import format_bytes

GROUP = "hierarchical"  #: the kind in a saved header, and the group that holds the arrays
SHARED_FORMAT, SEPARATE_FORMAT = 2, 3  #: by whether the rows and the columns share their bases
#: Why a matrix that is not square has no solve, determinant or sample, and what to do.
NEEDS_SQUARE = (
    "{} needs a square matrix, and this is {} x {}; for least squares, give the hierarchical "
    "matrix to scipy.sparse.linalg.lsqr"
)
_FAR_LESS_ACCURATE = 10  # times tol


def _inward(side: Side, x: Array) -> Array:
    """Return vectors in the tree's order."""
    ordered = x.take(side.order, axis=0)
    return ordered.astype(double(ordered.dtype), copy=False)


def _outward(side: Side, x: Array, factor: float) -> Array:
    """Return vectors in the user's order, and times a factor that undoes the build's scale."""
    x = x.take(side.positions, axis=0)
    x *= factor
    return x


class Hierarchical(_Reported):
    """A compressed matrix, as a SciPy ``LinearOperator``. `hierarchical` makes one.

    Vectors go in and come out in the order of the source's indices. It works in double precision,
    whatever the source's type. It is factored when that is first needed, which reads nothing.
    Its ``method`` is the form that was chosen: ``"hss"``, ``"h2"`` or ``"dense"``.
    """

    shape: tuple[int, int]
    dtype: DType

    def __init__(
        self, held: Approximation, report: Report, accuracy: str, solver: Solver | None = None
    ) -> None:
        super().__init__(held.matrix.dtype, held.tree.shape, report)
        self._held, self._accuracy, self._solver = held, accuracy, solver

    def _solver_for(self, use: str) -> Solver:
        if self.shape[0] != self.shape[1]:
            raise ValueError(NEEDS_SQUARE.format(use, *self.shape))
        if self._solver is None and self._held.tree.one_set:
            self._solver = Solver(self._held)
        elif self._solver is None:  # no row goes with a column, so no box can be eliminated
            require_fit(
                3 * math.prod(self.shape) * self.dtype.itemsize,
                "the dense factorisation of a matrix between two sets of points",
                "give the hierarchical matrix to scipy.sparse.linalg.lsqr",
            )
            self._solver = Solver(self._held.densely())
        return self._solver

    @property
    def residual(self) -> float:
        """The ``norm(A @ x - b) / norm(b)`` to expect of `solve`, for the true A and a random b.

        Rows in very different units count as if they had been scaled to one size.
        """
        with single_threaded_blas():
            return self._solver_for("residual").typical_residual

    @property
    def rank(self) -> int:
        """The size of the largest skeleton, which bounds the rank of every compressed block."""
        return self._held.matrix.rank

    @property
    def nbytes(self) -> int:
        """The memory that it takes, with the factors that the first solve adds."""
        return self._held.nbytes

    def _times(self, columns: Array, adjoint: bool) -> Array:
        tree, times = self._held.tree, self._held.matrix.times
        x = _inward(tree.rows if adjoint else tree.columns, columns)
        with single_threaded_blas():  # the blocks are too small for its threads
            product = times(x.conj(), True).conj() if adjoint else times(x, False)
        return _outward(tree.columns if adjoint else tree.rows, product, 1 / self._held.scale)

    def solve(self, b: ArrayLike) -> Array:
        """Return the x of ``H @ x = b``, for one b or several columns, refined against H.

        Warns
        -----
        AccuracyWarning
            If the residual against the true matrix is expected to be over ten times ``tol``.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the matrix is singular, or is declared ``psd`` and is not positive definite.
        ValueError
            If it is not square.
        """
        solver, given = self._solver_for("solve"), dense(unmasked(b))
        if given.ndim not in (1, 2) or len(given) != self.shape[0]:
            raise ValueError(f"b must have {self.shape[0]} rows; its shape is {given.shape}")
        if given.dtype.kind not in "biufc" or not np.isfinite(given).all():
            raise ValueError("b must hold finite numbers; leave out the points that have no value")
        with single_threaded_blas():
            x, residuals = solver.solve(_inward(solver.side, given.reshape(len(given), -1)))
        residual = float(residuals.max(initial=0))
        # Zero would be as good a solution, unless a few rows in large units make up the residual.
        if not (residual < 1 or (self._held.balance and self.residual < 1)):
            raise solver.failure()
        self._warn_of(residual, "this solve leaves a relative residual of")
        return _outward(solver.side, x, self._held.scale).reshape(given.shape)

    def _warn_of(self, error: float, what: str) -> None:
        if error <= _FAR_LESS_ACCURATE * self._held.tol:
            return
        if self.status is Status.BUDGET_EXHAUSTED:
            remedy = "the budget cut the build short; raise budget="
        elif self._accuracy == "product":
            remedy = "tol bounds the error of products; build with accuracy='solve' for solves"
        elif self._held.balance and self.residual <= self._held.tol:
            remedy = "the rows are in very different units, and tol holds once they are balanced"
        else:
            remedy = "the matrix is too ill-conditioned for its precision; add a nugget="
        warn_caller(
            f"against the true matrix, {what} about {error:.1e}, far above "
            f"tol={self._held.tol:g}: {remedy}"
        )

    @property
    def preconditioner(self) -> LinearOperator:
        """An approximate inverse, for the ``M`` of SciPy's iterative solvers. It never iterates."""
        solver = self._solver_for("a preconditioner")
        with single_threaded_blas():
            factorisation = solver.preconditioner
        return Preconditioner(self, partial(self._inverse_times, solver.side, factorisation))

    def _inverse_times(
        self, side: Side, factorisation: Factorisation, b: Array, adjoint: bool
    ) -> Array:
        b = _inward(side, b)
        with single_threaded_blas():
            x = factorisation.solve(b.conj(), True).conj() if adjoint else factorisation.solve(b)
        return _outward(side, x, self._held.scale)

    def slogdet(self) -> Determinant:
        """Return the determinant as ``(sign, logabsdet)``, like ``numpy.linalg.slogdet``.

        It raises as `solve` does, and warns if the logarithm is expected to be off by over ten
        times ``tol`` for each row. For a likelihood, build with ``accuracy="solve"``.
        """
        solver = self._solver_for("slogdet")
        with single_threaded_blas():
            sign, logarithm = solver.accurate.determinant
            residual = solver.direct_residual
        if not residual < 1:
            raise solver.failure()
        # The first-order term, trace(E / H), is a sum of random signs. The second-order one is not.
        self._warn_of(residual**2 / 2, "the log-determinant's error for each row is")
        return Determinant(sign, logarithm - self.shape[0] * math.log(self._held.scale))

    def sample(self, size: int | None = None, rng: SeedLike = None) -> Array:
        """Draw Gaussian vectors of mean zero, with this matrix as their covariance.

        Parameters
        ----------
        size : int, optional
            How many to draw.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        array
            One vector in each row, ``(size, n)``; without ``size``, one vector. For a complex
            matrix they are circularly symmetric.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the matrix is not Hermitian positive definite.
        """
        solver = self._solver_for("sample")
        check_count("size", size, least=0, optional=True)
        generator, shape = np.random.default_rng(rng), (1 if size is None else size, self.shape[0])
        require_fit(math.prod(shape) * self.dtype.itemsize, "the draws", "draw them in parts")
        with single_threaded_blas():
            factorisation = solver.accurate
            if not factorisation.definite:
                raise np.linalg.LinAlgError(
                    "sample needs a covariance, and this matrix is not Hermitian positive "
                    "definite. If only rounding makes it unsymmetric, declare psd=True; if it is "
                    "nearly singular, add a nugget="
                )
            white = generator.standard_normal(shape)
            if self.dtype.kind == "c":
                white = (white + 1j * generator.standard_normal(shape)) / math.sqrt(2)
            draws = _outward(
                solver.side, factorisation.root_times(white.T), self._held.scale**-0.5
            ).T
        self._warn_of(solver.factored_error, "the draws' covariance has an error of")
        return draws[0] if size is None else draws

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._held.matrix)

    def _block(self, rows: Index, columns: Index) -> Array:
        tree = self._held.tree
        block = self._blocks.read(
            tree.rows.positions[as_array(rows)], tree.columns.positions[as_array(columns)]
        )
        block /= self._held.scale
        return block

    def _layout(self) -> Layout:
        matrix, facts = self._held.matrix, header_of(self._held) | {"accuracy": self._accuracy}
        version = SHARED_FORMAT if matrix.rows is matrix.columns else SEPARATE_FORMAT
        header = {"format": version, "kind": GROUP, GROUP: facts}
        arrays = {f"{GROUP}/{name}": values for name, values in arrays_of(self._held).items()}
        return Layout(header, None, None, arrays)

    def _title(self) -> str:
        return "Hierarchical matrix, {} x {} {}".format(*self.shape, self.dtype)

    def _facts(self) -> list[tuple[str, str]]:
        share = self.nbytes / (math.prod(self.shape) * self.dtype.itemsize)
        facts = [
            ("form", f"{self.method}, with ranks up to {self.rank}"),
            ("status", str(self.status)),
            ("error", str(self.error)),
            ("read", str(self.reads)),
            ("size", f"{format_bytes(self.nbytes)}, {100 * share:.3g}% of the dense matrix"),
        ]
        if self._accuracy == "solve":
            facts.insert(3, ("residual", f"{self.residual:.2g} expected of a solve"))
        return facts
