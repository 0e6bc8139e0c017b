"""The result of ``pca``."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lazycur._linalg.lowrank import Singular
from lazycur._linalg.tall import Tall, materialise
from lazycur._results.display import listing
from lazycur._results.labelling import DatasetBuilder
from lazycur._results.layout import Layout
from lazycur._results.modes import in_mode_order
from lazycur._results.new_rows import scores_of
from lazycur._results.report import Report
from lazycur._results.scoring import Preprocessing, Scorer
from lazycur._results.single_cell import write_pca
from lazycur._results.svd import SVD
from lazycur._types import Array


class Fitted(NamedTuple):
    """What a PCA holds beyond an SVD."""

    statistics: Tall  #: each column's mean and scale, side by side
    weights: Array
    norm: float  #: of the preprocessed matrix
    samples: float  #: the rows that are not missing throughout
    centered: bool
    layer: str | None  #: which matrix of an AnnData the source was


class PCA(SVD):
    """Principal components, with the preprocessing that they were fitted with.

    As an `SVD`, it is that of ``(A - mean) / scale * weights``: `error`, `toarray` and products
    refer to that matrix. `transform` and `inverse_transform` take and give raw rows.

    Signs are scikit-learn's: the entry of largest magnitude in each component is positive.
    """

    def __init__(self, factors: Singular, fitted: Fitted, report: Report) -> None:
        super().__init__(factors, report)
        self._fitted = fitted

    @property
    def components(self) -> Any:
        """The principal axes, or EOFs, ``(rank, n)``: a NumPy array, or dask if not held."""
        return self.Vh

    @cached_property
    def scores(self) -> Any:
        """The rows' coordinates, ``(m, rank)``: a NumPy array, or dask if not held."""
        return self.U * self.s

    @property
    def explained_variance(self) -> Array:
        """The variance of each column of `scores`, with ``ddof=1``."""
        return np.asarray(self.s**2 / max(self._fitted.samples - 1, 1))

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of the variance of the preprocessed matrix."""
        return np.asarray((self.s / (self._fitted.norm or 1)) ** 2)

    @cached_property
    def _preprocessing(self) -> Preprocessing:
        mean, scale = np.asarray(materialise(self._fitted.statistics)).T
        return Preprocessing(mean, scale.real, self._fitted.weights)

    def _shown(self, values: Array) -> Array:
        shown = values.copy()
        shown[self.missing_columns] = np.nan
        return shown

    @property
    def mean(self) -> Array:
        """What is subtracted from each column; zeros with ``center=False``."""
        return self._shown(self._preprocessing.mean)

    @property
    def scale(self) -> Array:
        """What each column is divided by: its standard deviation with ``ddof=0``, or else 1."""
        return self._shown(self._preprocessing.scale)

    @property
    def weights(self) -> Array:
        """What each column is then multiplied by."""
        return self._preprocessing.weights.copy()

    @cached_property
    def _scorer(self) -> Scorer:
        right = np.array(materialise(self._factors.right))
        ignored = np.union1d(self.missing_columns, np.flatnonzero(np.isnan(right).any(axis=1)))
        right[ignored] = 0
        # In units of a typical row's norm, so that nothing that is squared can overflow.
        fitted, preprocessing = self._fitted, self._preprocessing
        noise = self.error.value**2 / max(len(right) - len(ignored), 1)
        deviations = self.s / (fitted.norm or 1)
        unit = (fitted.norm or 1) / max(fitted.samples, 1) ** 0.5
        steps = np.column_stack([preprocessing.mean, preprocessing.factors])
        return Scorer(steps, right, deviations, noise, ignored, unit)

    def transform(self, new_rows: Any) -> Any:
        """Return the scores of raw rows, preprocessed as the fitted ones were.

        Parameters
        ----------
        new_rows
            An array, or anything that `as_oracle` takes, which is streamed. Labelled columns are
            matched to the model's by their labels. A gap counts as its expected value. Of an
            AnnData, the layer that the model was fitted on is taken. The fitted ``variable``,
            ``row_dims``, ``missing`` and ``decode`` apply, and other units give a warning.

        Returns
        -------
        array, DataArray or DataFrame
            Of shape ``(rows, rank)``. pandas and AnnData give a ``DataFrame``, and other sources
            with labelled rows a ``DataArray``.
        """
        return scores_of(new_rows, self._scorer, self._report, self._fitted.layer)

    def inverse_transform(self, scores: Any) -> Any:
        """Return the raw rows that scores stand for; a ``DataArray`` gives one, with the labels.

        Labelled scores are matched to the modes by their labels, and absent modes count as zero.
        """
        if hasattr(scores, "iloc"):
            return self._raw_rows(
                in_mode_order(scores.to_numpy(), list(scores.axes[-1]), self.rank)
            )
        if not hasattr(scores, "coords"):
            return self._raw_rows(scores)
        mode = DatasetBuilder(self.labels).name("mode")
        if mode not in scores.dims and mode in scores.coords:
            scores = scores.expand_dims(mode)
        mode = mode if mode in scores.dims else scores.dims[-1]
        scores = scores.transpose(..., mode)
        values = scores.values.reshape(-1, scores.shape[-1])
        if mode in scores.coords:
            values = in_mode_order(values, scores[mode].values.tolist(), self.rank)
        rows = self._raw_rows(values)
        columns = self.labels.columns
        builder = DatasetBuilder(self.labels._replace(rows=type(columns)((), ())))
        dims, shape = (*scores.dims[:-1], *columns.dims), (*scores.shape[:-1], *columns.shape)
        builder.add("values", dims, rows.reshape(shape))
        coords = {name: c for name, c in scores.coords.items() if mode not in c.dims}
        return builder.build({})[builder.name("values")].assign_coords(coords).rename(None)

    def _raw_rows(self, scores: Any) -> Array:
        rows = super().inverse_transform(np.asarray(scores))
        return self._preprocessing.undo(rows).astype(rows.dtype, copy=False)

    def to_anndata(self, adata: Any) -> None:
        """Fill ``obsm["X_pca"]``, ``varm["PCs"]`` and ``uns["pca"]`` in place, as scanpy does.

        Cells and genes are matched by name where the source had names. Genes that the model was
        not fitted on get loadings of zero. Other cells than the fitted ones are transformed, from
        the layer that was fitted, even if they have the same names.

        ``PCs`` includes any ``scale`` and ``weights``, so that scanpy's ``ingest`` puts new cells
        where `transform` does. With ``center=False`` the variances are about the scores' means.
        """
        write_pca(self, adata)

    def _layout(self) -> Layout:
        layout, fitted = super()._layout(), self._fitted
        facts = {"norm": fitted.norm, "samples": fitted.samples, "centered": fitted.centered}
        named = {"layer": fitted.layer} if fitted.layer else {}
        small = {**layout.small, **self._preprocessing._asdict()}
        return layout._replace(header={"kind": "pca", "pca": {**facts, **named}}, small=small)

    def _add_factors(self, builder: DatasetBuilder) -> None:
        mode, columns = builder.name("mode"), self.labels.columns
        builder.number(mode, self.rank)
        builder.add_right("components", self.components, mode)
        builder.add_left("scores", self.scores, mode)
        for name in ("s", "explained_variance", "explained_variance_ratio"):
            builder.add(name, (mode,), getattr(self, name))
        for name in Preprocessing._fields:
            builder.add(name, columns.dims, getattr(self, name).reshape(columns.shape))

    def _facts(self) -> list[tuple[str, str]]:
        ratios = self.explained_variance_ratio
        shares = listing((f"{ratio:.1%}" for ratio in ratios), self.rank)
        return [*super()._facts(), ("variance", f"{ratios.sum():.1%} in all: {shares}")]
