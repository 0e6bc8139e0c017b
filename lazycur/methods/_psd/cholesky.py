"""Partial Cholesky factorisations that hold only the columns and the residual's diagonal."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from lazycur._estimation.estimate import Known, estimate_error
from lazycur._estimation.holdout import Holdout, SamplingWeights, draw_holdout
from lazycur._goal import Diagnostics, Goal, Selection
from lazycur._linalg.dense import (
    adjoint,
    double,
    energy,
    kernel_slack,
    rounding_level,
    row_energies,
)
from lazycur._linalg.qr import invert_triangular
from lazycur._linalg.sampling import normalised
from lazycur._linalg.tall import Product, Tall, per_row
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Core
from lazycur._results.psd import symmetric_skeleton
from lazycur._results.report import ErrorEstimate, Status, no_indices
from lazycur._skeleton.store import ColumnStore
from lazycur._types import Array
from lazycur.methods._base import Method

_SHARE_OF_LARGEST = 1 / 16  # small diagonal entries inherit rounding error from the large ones
_NOISE_MARGIN = 8  # a pivot must stand this far above the noise that elimination has shown
_BOUND_MARGIN = 1.01  # for rounding in the residual's diagonal


@dataclass(frozen=True)
class _PsdMethod(Method):
    """A method whose rows are its columns."""

    _self_contained: ClassVar[bool] = True

    def _resolve(self, reader: Reader, goal: Goal) -> Method:
        if reader.shape[0] != reader.shape[1]:
            raise ValueError(
                f"method={self.name!r} is for positive semidefinite matrices, "
                f"and the shape is {reader.shape}; use 'cross'"
            )
        if goal.n_rows and goal.n_columns and goal.n_rows != goal.n_columns:
            raise ValueError(
                f"method={self.name!r} takes the same rows as columns; give only n_columns"
            )
        return super()._resolve(reader, goal)

    def _counts(self, reader: Reader, goal: Goal) -> tuple[int, int]:
        count = goal.n_columns or goal.rows
        return count, count


def _not_psd(evidence: str) -> ValueError:
    return ValueError(
        f"the matrix is not symmetric (Hermitian) positive semidefinite: {evidence}; "
        "mend the matrix, or drop psd=True and any method that needs it"
    )


class Cholesky:
    """The factor ``C @ root`` of the pivots so far. Signs of a false ``psd`` raise."""

    def __init__(self, reader: Reader, expected: int) -> None:
        self.reader, self.store = reader, ColumnStore(reader, expected)
        diagonal = reader.diagonal()
        self.diagonal = diagonal.real.astype(float)
        self._slack = kernel_slack(reader.dtype) * float(np.abs(diagonal).max())
        if (odd := np.abs(diagonal - np.abs(diagonal)) > self._slack).any():
            at = int(np.argmax(odd))
            raise _not_psd(f"diagonal entry ({at}, {at}) is {diagonal[at] / reader.scale}")
        self.pivots, self.root = no_indices(), np.zeros((0, 0), double(reader.dtype))
        self.residuals = np.maximum(self.diagonal, 0)
        sizes = self.residuals + _SHARE_OF_LARGEST * self.residuals.max()
        #: Residuals below this are rounding error.
        self.floor = rounding_level(reader.dtype) * sizes

    @property
    def columns(self) -> Tall:
        """C."""
        return self.store.get(self.pivots)

    def usable(self) -> Array:
        """Return the residual diagonal, with 0 where it is only rounding error."""
        return np.where(self.residuals > self.floor, self.residuals, 0)

    def check_block(self, indices: Array, block: Array) -> None:
        """Refuse a principal submatrix that is not Hermitian, or that contradicts the diagonal."""
        asymmetry = np.abs(block - adjoint(block))
        if asymmetry.max(initial=0) > self._slack:
            i, j = indices[list(np.unravel_index(asymmetry.argmax(), asymmetry.shape))]
            raise _not_psd(f"entries ({i}, {j}) and ({j}, {i}) disagree")
        if (wrong := np.abs(block.diagonal() - self.diagonal[indices]) > self._slack).any():
            at = indices[np.argmax(wrong)]
            raise ValueError(
                f"diagonal= disagrees with the kernel at entry ({at}, {at}); correct it, or drop it"
            )

    def schur_complement(self, indices: Array, block: Array) -> Array:
        """Return the residual's principal submatrix, given the matrix's."""
        self.check_block(indices, block)
        factor = self.columns[indices] @ self.root
        return np.asarray(block - factor @ adjoint(factor))

    def extend(self, pivots: Array, upper: Array) -> None:
        """Read more pivots, given the upper Cholesky factor of their Schur complement."""
        known = self.columns[pivots] @ self.root
        inverse = invert_triangular(upper)
        added = np.vstack([-self.root @ (adjoint(known) @ inverse), inverse])
        self.root = np.hstack(
            [np.vstack([self.root, np.zeros((len(pivots), self.root.shape[1]))]), added]
        )
        self.pivots = np.concatenate([self.pivots, pivots])
        self.check_block(pivots, self.columns[pivots][:, -len(pivots) :])
        self._set_residuals(self.residuals - per_row(row_energies, Product(self.columns, added)))
        self.residuals[self.pivots] = 0

    def _set_residuals(self, residuals: Array) -> None:
        """Take a new residual diagonal, which in a positive semidefinite matrix is not negative."""
        at = int(np.argmin(residuals))
        if residuals[at] < -self._slack:
            raise _not_psd(f"elimination leaves a negative diagonal entry at ({at}, {at})")
        # A negative one shows the true level of the noise, and pivots below that would magnify it.
        self.floor = np.maximum(self.floor, -_NOISE_MARGIN * residuals[at])
        self.residuals = np.maximum(residuals, 0)

    def draw_test(self, rng: np.random.Generator, thoroughness: float) -> Holdout:
        """Read test entries, aimed at where the matrix and the residual are large."""
        weights = normalised(self.residuals) + normalised(np.maximum(self.diagonal, 0))
        rows, columns = (SamplingWeights(side.totals(weights)) for side in self.reader.grid)
        return draw_holdout(self.reader, rng, rows, columns, thoroughness, complete=True)

    def error_of(self, holdout: Holdout, root: Array, residuals: Array) -> ErrorEstimate:
        """Estimate the error of a root on the first pivots, given its residual's diagonal.

        That diagonal counts exactly, and only the other entries are left to the test: a sample
        would miss the few entries that a nearly diagonal matrix leaves.
        """
        pivots = self.pivots[: len(root)]
        skeleton = symmetric_skeleton(pivots, self.store.get(pivots))
        predicted = holdout.predict(skeleton.with_core(Core(root, root.conj())))
        self._check_residual(holdout, predicted, residuals)
        weights = holdout.weights * (holdout.rows[:, :, None] != holdout.columns[:, None, :])
        off_diagonal = replace(holdout, weights=weights, size=holdout.size - len(residuals))
        diagonal = Known(residual=energy(residuals), total=energy(self.diagonal))
        error = estimate_error(off_diagonal, predicted, diagonal)
        self.reader.report(error.value)
        return error

    def _check_residual(self, holdout: Holdout, predicted: Array, residuals: Array) -> None:
        """Refuse a residual entry above the geometric mean of its two diagonal entries."""
        roots = np.sqrt(residuals)
        bounds = roots[holdout.rows][:, :, None] * roots[holdout.columns][:, None, :]
        excess = np.abs(holdout.values - predicted) - _BOUND_MARGIN * bounds
        if excess.max(initial=0) > 2 * self._slack:  # for the entry, and for its bound
            tile, down, across = np.unravel_index(excess.argmax(), excess.shape)
            i, j = holdout.rows[tile, down], holdout.columns[tile, across]
            raise _not_psd(f"entry ({i}, {j}) is larger than the residual's diagonal allows")

    def error_of_first(self, count: int, holdout: Holdout) -> ErrorEstimate:
        """Estimate the error of the first pivots, which are a factorisation too."""
        if count == len(self.pivots):
            return self.error_of(holdout, self.root, self.residuals)
        dropped = per_row(row_energies, Product(self.columns, self.root[:, count:]))
        return self.error_of(holdout, self.root[:count, :count], self.residuals + dropped)

    def selection(self, root: Array, holdout: Holdout, cut_short: Status | None) -> Selection:
        """Return the result with this root, whose rows are those of the first pivots."""
        pivots = self.pivots[: len(root)]
        if root is not self.root:
            explained = per_row(row_energies, Product(self.store.get(pivots), root))
            self._set_residuals(self.diagonal - explained)
        error, trace = self.error_of(holdout, root, self.residuals), float(self.diagonal.sum())
        return Selection(
            symmetric_skeleton(pivots, self.store.keep(pivots)),
            Core(root, root.conj()),
            "intersection",
            Diagnostics(error, cut_short),
            trace_error=float(self.residuals.sum()) / trace if trace > 0 else 0.0,
        )
