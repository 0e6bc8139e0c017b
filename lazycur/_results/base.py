"""What every low-rank result can do."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from lazycur._linalg.dense import norm
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.posterior import RowModel, row_batches
from lazycur._oracle.indices import as_array
from lazycur._oracle.labels import Labels, plain_labels
from lazycur._oracle.source import dense
from lazycur._results.alignment import aligned_rows
from lazycur._results.factors import among, as_dask, blanked, times, transposed_times
from lazycur._results.labelling import DatasetBuilder
from lazycur._results.new_rows import given_rows
from lazycur._results.report import Report
from lazycur._results.reported import _Reported
from lazycur._types import Array, DType, Index

_DASK_BLOCK_ENTRIES = 1 << 24


class Result(_Reported):
    """A low-rank approximation, as a SciPy ``LinearOperator``: the base of `CUR` and `SVD`.

    Rows and columns that are missing throughout are NaN wherever they come out. Where they go in,
    as in ``result @ x``, they add nothing.
    """

    shape: tuple[int, int]
    dtype: DType
    _in_place_of_blocks = "use products, smaller blocks, or to_dask()"

    def __init__(self, model: LowRank, report: Report) -> None:
        super().__init__(model.left.dtype, (model.left.shape[0], model.right.shape[0]), report)
        self._model = model

    @property
    def rank(self) -> int:
        """The rank of the approximation."""
        return self._model.rank

    @property
    def labels(self) -> Labels:
        """The source's dimension names and coordinates, as ``labels.rows`` and ``.columns``."""
        return self._report.labels

    @property
    def missing_rows(self) -> Array:
        """The rows in which every entry that was read is missing."""
        return self._report.missing_rows

    @property
    def missing_columns(self) -> Array:
        """The columns in which every entry that was read is missing."""
        return self._report.missing_columns

    @property
    def missing_fraction(self) -> float:
        """The share of the entries read that were missing."""
        return self._report.missing_fraction

    @property
    def diagnostics(self) -> Mapping[str, float]:
        """Figures particular to the method; its class in `lazycur.methods` lists them."""
        return self._report.diagnostics

    def _product(self, model: LowRank, x: Array, skipped: Array, undefined: Array) -> Array:
        if len(skipped):
            x = x.copy()
            x[skipped] = 0
        product = times(model.left, transposed_times(model.right, x))
        product[undefined] = np.nan
        return product

    def _times(self, columns: Array, adjoint: bool) -> Array:
        if adjoint:
            return self._product(
                self._model.T, columns.conj(), self.missing_rows, self.missing_columns
            ).conj()
        return self._product(self._model, columns, self.missing_columns, self.missing_rows)

    def _block(self, rows: Index, columns: Index) -> Array:
        block = self._model.block(rows, columns)
        if len(self.missing_rows) or len(self.missing_columns):
            block[among(as_array(rows), self.missing_rows)] = np.nan
            block[:, among(as_array(columns), self.missing_columns)] = np.nan
        return block

    def to_dask(self) -> Any:
        """Return the approximation as a dask array, each block computed from the factors."""
        import dask.array

        m, n = self.shape
        model = self._model
        if not self.rank:  # a factor needs a column to carry the missing rows' NaN
            model = LowRank(
                *(np.broadcast_to(np.zeros(1, self.dtype), (size, 1)) for size in (m, n))
            )
        side = int(_DASK_BLOCK_ENTRIES**0.5)
        most = _DASK_BLOCK_ENTRIES // model.rank
        left = as_dask(
            blanked(model.left, self.missing_rows), min(most, _DASK_BLOCK_ENTRIES // min(n, side))
        )
        right = as_dask(
            blanked(model.right, self.missing_columns),
            min(most, _DASK_BLOCK_ENTRIES // min(m, side)),
        )
        meta = np.empty((0, 0), self.dtype)
        return dask.array.blockwise(
            np.inner, "ij", left, "ik", right, "jk", concatenate=True, meta=meta
        )

    def transform(self, new_rows: ArrayLike) -> Array:
        """Return the scores of rows like the source's, of shape ``(len(new_rows), rank)``.

        An `SVD` projects them on ``Vh``. A `CUR` uses only their entries in the chosen columns. A
        gap counts as its expected value, given the rest of its row, and the source's ``missing``
        value marks one too. Rows with labels, as from xarray, AnnData or a data frame, are matched
        to the source's columns by those, and must have all of them.
        After `standardize`, the rows must be standardized alike; only a `PCA` does that itself.
        """
        given = given_rows(new_rows, self._report, "new_rows")
        rows = _as_matrix(given)
        if not scipy.sparse.issparse(rows) and len(self.missing_columns):
            rows = rows.copy()
            rows[:, self.missing_columns] = 0
        scores = self._scores(rows)
        if len(gappy := np.flatnonzero(np.isnan(scores).any(axis=1))):
            scores[gappy] = self._scores_with_gaps(rows[gappy])
        return scores[0] if given.ndim == 1 else scores

    def _scores(self, rows: Any) -> Array:
        raise NotImplementedError

    def _row_factors(self) -> Array:
        """Return W such that the source's rows are distributed about as ``W @ x``, for normal x."""
        raise NotImplementedError

    def _scores_with_gaps(self, rows: Any) -> Array:
        factors = np.nan_to_num(self._row_factors())
        unit, live = norm(factors) or 1.0, len(factors) - len(self.missing_columns)
        model = RowModel(np.zeros(len(factors)), factors / unit, self.error.value**2 / max(live, 1))
        scores = []
        for part in row_batches(rows.shape[0], self.shape[1]):
            block = (dense(rows[part]) / unit).astype(np.result_type(rows.dtype, factors))
            block[:, self.missing_columns] = np.nan
            scores.append(self._scores(model.fill(block) * unit))
            scores[-1][np.isnan(block).all(axis=1)] = np.nan
        return np.vstack(scores)

    def inverse_transform(self, scores: ArrayLike) -> Array:
        """Return the rows that scores from `transform` stand for."""
        given = aligned_rows(scores, plain_labels((self.shape[0], self.rank)), "scores")
        rows = times(self._model.right, _as_matrix(given).T).T
        rows[:, self.missing_columns] = np.nan
        return rows[0] if given.ndim == 1 else rows

    def to_xarray(self) -> Any:
        """Return the factors as an ``xarray.Dataset``, with the source's labels."""
        builder = DatasetBuilder(self.labels)
        self._add_factors(builder)
        facts = {"method": self.method, "status": str(self.status), "error": self.error.value}
        return builder.build(facts)

    def _add_factors(self, builder: DatasetBuilder) -> None:
        raise NotImplementedError

    def _title(self) -> str:
        m, n = self.shape
        return f"{type(self).__name__} of rank {self.rank}, {m} x {n} {self.dtype}"

    def _facts(self) -> list[tuple[str, str]]:
        core = f", core {self._report.core}" if self._report.core else ""
        method, error = self.method + core, self.error
        facts = [("method", method), ("status", str(self.status)), ("error", str(error))]
        if error.best:
            times = f"the error is {error.value / error.best:.2f} times that"
            facts.append(("best", f"about {error.best:.3g} at this rank; {times}"))
        facts.append(("read", str(self.reads)))
        if self.reason:
            facts.append(("reason", self.reason))
        if self.missing_fraction:
            lines = f"{len(self.missing_rows)} rows and {len(self.missing_columns)} columns"
            facts.append(
                ("missing", f"{self.missing_fraction:.1%} of what was read; {lines} throughout")
            )
        return facts


def _as_matrix(rows: Any) -> Any:
    if scipy.sparse.issparse(rows):
        return scipy.sparse.csr_array(rows.reshape(-1, rows.shape[-1]))
    return np.atleast_2d(rows)
