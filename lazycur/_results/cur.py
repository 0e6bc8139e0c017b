"""The result of ``cur``."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lazycur._linalg.lowrank import LowRank, finalise, recompress
from lazycur._linalg.tall import Allocate, Product, Tall, materialise, per_row
from lazycur._linalg.threads import single_threaded_blas
from lazycur._oracle.limits import default_memory
from lazycur._oracle.workspace import Workspace
from lazycur._results.base import Result
from lazycur._results.display import listing
from lazycur._results.factors import blanked, public
from lazycur._results.labelling import DatasetBuilder, labels_at
from lazycur._results.layout import Layout
from lazycur._results.report import CANDIDATES, Report
from lazycur._results.svd import SVD
from lazycur._types import Array


class Core(NamedTuple):
    """The core ``left @ right.T``, never multiplied out.

    ``C @ left`` and ``R.T @ right`` are well behaved even where the core's own entries are huge.
    """

    left: Array
    right: Array

    @property
    def T(self) -> "Core":
        """The core of the transpose."""
        return Core(self.right, self.left)


class Skeleton(NamedTuple):
    """Chosen rows and columns, with their values."""

    row_indices: Array
    column_indices: Array
    columns: Tall  #: C
    rows: Tall  #: the transpose of R

    @property
    def T(self) -> "Skeleton":
        """The skeleton of the transpose."""
        return Skeleton(self.column_indices, self.row_indices, self.rows, self.columns)

    def intersection(self) -> Array:
        """Return the entries that C and R share."""
        return np.asarray(self.columns[self.row_indices])

    def with_core(self, core: Core) -> LowRank:
        """Return the approximation."""
        return LowRank(Product(self.columns, core.left), Product(self.rows, core.right))


class CUR(Result):
    """An approximation ``C @ U @ R`` by some of the source's own columns and rows.

    Where the source has scattered gaps, those in ``C`` and ``R`` are filled from the fit.
    """

    def __init__(self, skeleton: Skeleton, core: Core, report: Report) -> None:
        dtype = skeleton.columns.dtype
        self._skeleton = skeleton
        self._core = Core(core.left.astype(dtype), core.right.astype(dtype))
        super().__init__(skeleton.with_core(self._core), report)
        #: Where `svd` puts its factors; a run hands on its own.
        self._room: tuple[int, Any] = (default_memory(), None)

    @property
    def row_indices(self) -> Array:
        """The rows of the source that make ``R``."""
        return self._skeleton.row_indices

    @property
    def column_indices(self) -> Array:
        """The columns of the source that make ``C``."""
        return self._skeleton.column_indices

    @property
    def row_labels(self) -> dict[str, Array]:
        """The chosen rows' value of each coordinate, or their position along each dimension."""
        return labels_at(self.labels.rows, self.row_indices)

    @property
    def column_labels(self) -> dict[str, Array]:
        """The chosen columns' value of each coordinate, or their position along each dimension."""
        return labels_at(self.labels.columns, self.column_indices)

    @cached_property
    def C(self) -> Any:
        """The chosen columns, unscaled: a NumPy array, or dask if on disk or unread."""
        return public(self._skeleton.columns, self.missing_rows)

    @cached_property
    def R(self) -> Any:
        """The chosen rows, unscaled: a NumPy array, or dask if on disk or unread."""
        return public(self._skeleton.rows, self.missing_columns).T

    @property
    def U(self) -> Array:
        """The core, to look at. Products use its factors, as ``C @ U @ R`` can lose many digits."""
        return np.asarray(self._core.left @ self._core.right.T)

    @property
    def core(self) -> str | None:
        """The name of the core."""
        return self._report.core

    def svd(self) -> SVD:
        """Return the same approximation as an SVD."""
        allocate = Workspace(*self._room).allocate
        with single_threaded_blas():
            # Stored first, so that an unread factor is read once.
            (left, missing_rows), (right, missing_columns) = (
                _stored(f, allocate) for f in self._model
            )
            factors = finalise(recompress(LowRank(left, right)), allocate)
        report = replace(
            self._report,
            missing_rows=np.union1d(self.missing_rows, missing_rows),
            missing_columns=np.union1d(self.missing_columns, missing_columns),
        )
        return SVD(factors, report)

    def _scores(self, rows: Any) -> Array:
        return np.asarray(rows[:, self.column_indices] @ self._core.left)

    def _row_factors(self) -> Array:
        return np.asarray(
            np.asarray(materialise(self._skeleton.rows)) / len(self.row_indices) ** 0.5
        )

    def _layout(self) -> Layout:
        small = {
            "row_indices": self.row_indices,
            "column_indices": self.column_indices,
            "core_left": self._core.left,
            "core_right": self._core.right.T,
        }
        return Layout(
            {"kind": "cur"}, ("C", self._skeleton.columns), ("R", self._skeleton.rows), small
        )

    def _add_factors(self, builder: DatasetBuilder) -> None:
        row, column = builder.name("chosen_row"), builder.name("chosen_column")
        builder.add_left("C", self.C, column)
        builder.add("U", (column, row), self.U)
        builder.add_right("R", self.R, row)
        builder.add_chosen(row, self.row_indices, self.row_labels)
        builder.add_chosen(column, self.column_indices, self.column_labels)

    def _facts(self) -> list[tuple[str, str]]:
        facts = super()._facts()
        if CANDIDATES[0] in self.diagnostics:
            rows, columns = (f"{100 * self.diagnostics[name]:.3g}%" for name in CANDIDATES)
            facts.append(("chosen among", f"{rows} of the rows and {columns} of the columns"))
        for name, indices, axis in (
            ("rows", self.row_indices, self.labels.rows),
            ("columns", self.column_indices, self.labels.columns),
        ):
            facts.append((name, listing(indices, len(indices))))
            if axis.coords or len(axis.dims) > 1:
                labels = labels_at(axis, indices).items()
                facts += [(f"  {dim}", listing(_short(v), len(v))) for dim, v in labels]
        return facts


def _stored(factor: Tall, allocate: Allocate) -> tuple[Tall, Array]:
    """Return a factor's values, with zeros in the rows that turn out to be missing, and those."""
    stored = materialise(factor, allocate)
    missing = np.flatnonzero(per_row(lambda block: np.isnan(block).any(axis=1), stored))
    return blanked(stored, missing, 0), missing


def _short(labels: Array) -> Array:
    return np.datetime_as_string(labels, unit="auto") if labels.dtype.kind == "M" else labels
