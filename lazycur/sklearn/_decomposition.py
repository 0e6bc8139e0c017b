"""``PCA`` and ``TruncatedSVD``, with the attributes of scikit-learn's."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from lazycur._api.pca import pca
from lazycur._checks import check_count
from lazycur._linalg.columns import Moments
from lazycur._oracle.oracle import Oracle
from lazycur._run.arguments import Resources
from lazycur._run.run import running
from lazycur._types import Array
from lazycur.sklearn._inputs import FLOATS, lazy_oracle, seeded, with_labels


class _Projection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """An estimator around a result of `lazycur.pca`."""

    passes: int | None
    memory: int | str | None
    random_state: Any

    def _checked(self, X: Any, reset: bool) -> Any:
        """Return the oracle of a lazy input, and otherwise an array."""
        return lazy_oracle(self, X, reset) or validate_data(
            self, X, accept_sparse="csr", dtype=FLOATS, ensure_all_finite="allow-nan", reset=reset
        )

    def _decompose(self, oracle: Oracle, rank: int | float, **options: Any) -> None:
        is_count = isinstance(rank, numbers.Integral)
        if is_count and not 1 <= rank <= min(oracle.shape):
            m, n = oracle.shape
            raise ValueError(
                f"n_components={rank} must be between 1 and the lesser of n_samples={m} and "
                f"n_features={n}"
            )
        rng = seeded(self.random_state)
        self.model_ = pca(oracle, rank, passes=self.passes, memory=self.memory, rng=rng, **options)
        self._n_features_out = int(rank) if is_count else self.model_.rank
        self.components_ = self._padded(np.asarray(self.model_.components).T).T
        self.singular_values_ = self._padded(self.model_.s)

    def _padded(self, values: Any) -> Array:
        """Add zeros along the last axis for the components that data of a lower rank lack."""
        values = np.asarray(values)
        lacking = self._n_features_out - values.shape[-1]
        return np.pad(values, [*[(0, 0)] * (values.ndim - 1), (0, lacking)])

    def _output(self, scores: Any) -> Array:
        """Return the model's scores as the estimator gives them."""
        return self._padded(scores)

    def _scores(self, output: Array) -> Array:
        """Undo `_output`."""
        return output[:, : self.model_.rank]

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit, and return the scores that fitting found."""
        return self._output(self.fit(X).model_.scores)

    def transform(self, X: Any) -> Array:
        """Return the scores of X. A lazy input is read a band at a time."""
        check_is_fitted(self)
        rows = self._checked(X, reset=False)
        scores = np.asarray(self.model_.transform(rows), rows.dtype)
        return self._output(scores.reshape(rows.shape[0], self.model_.rank))

    def inverse_transform(self, X: Any) -> Array:
        """Return the rows that scores stand for."""
        check_is_fitted(self)
        output = check_array(X, dtype=FLOATS, ensure_all_finite="allow-nan")
        if output.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {output.shape[1]} columns, and there are {self._n_features_out} components"
            )
        return np.asarray(self.model_.inverse_transform(self._scores(output)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class PCA(_Projection):
    """Principal components of an array, a sparse matrix or a store, which may have gaps.

    Parameters
    ----------
    n_components : int or float, optional
        Their number, or a share of the variance to explain. By default all are kept.
    whiten : bool
        Whether to give the scores a variance of 1.
    scale, weights, passes, lazy, budget, memory
        As for `lazycur.pca`.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_
        As for ``sklearn.decomposition.PCA``. Beyond the rank of the data they are zero.
    mean_, n_components_, n_samples_, noise_variance_
        Likewise.
    model_ : lazycur.PCA
        The result, with its error, reads and labels.
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        scale: bool = False,
        weights: Any = None,
        passes: int | None = None,
        lazy: bool = False,
        budget: float | str | None = None,
        memory: int | str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components, self.whiten = n_components, whiten
        self.scale, self.weights = scale, weights
        self.passes, self.lazy = passes, lazy
        self.budget, self.memory = budget, memory
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X: an array, or anything that `lazycur.as_oracle` takes."""
        oracle = with_labels(self._checked(X, reset=True), X)
        most = min(oracle.shape)
        self._decompose(
            oracle,
            most if self.n_components is None else self.n_components,
            scale=self.scale,
            weights=self.weights,
            lazy=self.lazy,
            budget=self.budget,
        )
        model = self.model_
        self.mean_ = model.mean.astype(model.dtype)
        self.n_components_, self.n_samples_ = self._n_features_out, oracle.shape[0]
        self.explained_variance_ = self._padded(model.explained_variance)
        self.explained_variance_ratio_ = self._padded(model.explained_variance_ratio)
        left_out = (model.error.value * model._fitted.norm) ** 2 / max(model._fitted.samples - 1, 1)
        others = most - self.n_components_
        self.noise_variance_ = left_out / others if others else 0.0
        return self

    def _divisors(self, dtype: Any) -> Array:
        whitened = (self.explained_variance_ > 0) & self.whiten
        return np.where(whitened, np.sqrt(self.explained_variance_), 1).astype(dtype)

    def _output(self, scores: Any) -> Array:
        return np.asarray(super()._output(scores) / self._divisors(scores.dtype))

    def _scores(self, output: Array) -> Array:
        return super()._scores(output * self._divisors(output.dtype))


def _total_variance(oracle: Oracle, memory: int | str | None) -> float:
    """Add up the columns' variances, in one pass."""
    total = Moments.empty(oracle.shape[1], oracle.dtype)
    with running(Resources.checked(oracle, None, memory, None), 1.0, None) as run:
        for tile, found in run.reader.with_gaps().scan(lambda _: Moments.of, sparse=True):
            merged = Moments(*(part[tile.columns] for part in total)).plus(Moments(*found))
            for part, values in zip(total, merged, strict=True):
                part[tile.columns] = values
    return float(np.sum(total.deviations**2))


class TruncatedSVD(_Projection):
    """The leading singular vectors of an array, a sparse matrix or a store, without centring.

    Parameters
    ----------
    n_components : int
    passes, memory
        As for `lazycur.pca`. The columns' variances take one pass more.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_
        As for ``sklearn.decomposition.TruncatedSVD``. Beyond the rank of the data they are zero.
    model_ : lazycur.PCA
        The result, with its error, reads and labels.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        passes: int | None = None,
        memory: int | str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components, self.passes = n_components, passes
        self.memory, self.random_state = memory, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X: an array, or anything that `lazycur.as_oracle` takes."""
        check_count("n_components", self.n_components)
        oracle = with_labels(self._checked(X, reset=True), X)
        self._decompose(oracle, self.n_components, center=False)
        self.explained_variance_ = self._padded(np.nanvar(self.model_.scores, axis=0))
        total = _total_variance(oracle, self.memory)
        self.explained_variance_ratio_ = self.explained_variance_ / (total or 1)
        return self
