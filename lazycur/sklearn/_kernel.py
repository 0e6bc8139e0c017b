"""Features that approximate a kernel."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.metrics.pairwise import KERNEL_PARAMS, pairwise_kernels
from sklearn.utils.validation import check_is_fitted, validate_data

from lazycur._api.cur import cur
from lazycur._checks import check_count
from lazycur._linalg.sampling import spread
from lazycur._oracle.constructors import from_kernel
from lazycur._oracle.indices import as_array
from lazycur._oracle.oracle import Oracle
from lazycur._results.psd import PsdCUR
from lazycur._types import Array
from lazycur.methods import Method
from lazycur.sklearn._inputs import FLOATS, lazy_oracle, seeded

#: Of a lazy input, so many entries are transformed at a time.
_BAND_ENTRIES = 1 << 22
#: The rows of one band are often alike, so the candidates come from at least so many.
_LEAST_BANDS = 4
_UNIT_DIAGONAL = ("rbf", "laplacian", "chi2")
#: scikit-learn expands this kernel's squared distances, which cancels far from the origin.
_CANCELLING = "rbf"


def _about_a_point(kernel: Callable[[Any, Any], Array], X: Any, Y: Any) -> Array:
    """Evaluate a kernel of differences with the origin moved among the points."""
    if scipy.sparse.issparse(X) or scipy.sparse.issparse(Y):
        return kernel(X, Y)
    origin = (X if len(X) < len(Y) else Y).mean(axis=0)
    return kernel(X - origin, Y - origin)


class KernelFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Features whose inner products approximate a kernel; a replacement for ``Nystroem``.

    The landmarks are chosen by randomly pivoted Cholesky, not uniformly, so small clusters and
    outliers are not missed. The kernel must be positive semidefinite.

    Parameters
    ----------
    kernel, gamma, coef0, degree, kernel_params, n_components, random_state, n_jobs
        As for ``sklearn.kernel_approximation.Nystroem``, without ``"precomputed"``.
    method : {"rpcholesky", "spsd"} or methods.Method
    max_candidates : int
        Of a lazy input, the landmarks are chosen among about this many rows, from a few bands.

    Attributes
    ----------
    components_, component_indices_, normalization_
        As for ``Nystroem``. If the kernel's rank is below ``n_components`` there are fewer
        landmarks, and the last features are zero.
    trace_error_ : float
        The relative error in the trace, on the rows that were candidates.
    """

    def __init__(
        self,
        kernel: str | Callable[..., float] = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 100,
        random_state: Any = None,
        n_jobs: int | None = None,
        method: str | Method = "rpcholesky",
        max_candidates: int = 20_000,
    ) -> None:
        self.kernel, self.gamma, self.coef0, self.degree = kernel, gamma, coef0, degree
        self.kernel_params, self.n_components, self.random_state = (
            kernel_params,
            n_components,
            random_state,
        )
        self.n_jobs, self.method, self.max_candidates = n_jobs, method, max_candidates

    def _kernel(self) -> Callable[[Any, Any], Array]:
        named = {
            name: getattr(self, name)
            for name in ("gamma", "coef0", "degree")
            if getattr(self, name) is not None
        }
        if callable(self.kernel) and named:
            raise ValueError(
                "a callable kernel takes its parameters from kernel_params, not gamma, "
                "coef0 or degree"
            )
        if not callable(self.kernel) and self.kernel not in KERNEL_PARAMS:
            raise ValueError(
                f"kernel must be a callable or one of {sorted(KERNEL_PARAMS)}, not {self.kernel!r}"
            )
        parameters = (self.kernel_params or {}) | named
        kernel = partial(
            pairwise_kernels,
            metric=self.kernel,
            filter_params=True,
            n_jobs=self.n_jobs,
            **parameters,
        )
        return partial(_about_a_point, kernel) if self.kernel == _CANCELLING else kernel

    def _candidates(self, oracle: Oracle, rng: np.random.Generator) -> Array:
        bands = oracle._source.grid.rows
        count = max(-(-self.max_candidates // bands.largest), min(_LEAST_BANDS, bands.count // 2))
        rows = as_array(bands.members(spread(bands.count, count, rng)))
        return rows[spread(len(rows), self.max_candidates, rng)]

    def _fit(self, X: Any) -> PsdCUR:
        check_count("n_components", self.n_components)
        check_count("max_candidates", self.max_candidates)
        rng = seeded(self.random_state)
        if oracle := lazy_oracle(self, X, reset=True):
            rows = self._candidates(oracle, rng)
            points = oracle.rows(rows)
        else:
            points = validate_data(self, X, accept_sparse="csr", dtype=FLOATS)
            rows = np.arange(points.shape[0])
        if self.n_components > len(rows):
            warnings.warn(
                f"n_components exceeds the {len(rows)} samples, and is lowered to that",
                stacklevel=3,
            )
        self._n_features_out = min(self.n_components, len(rows))
        diagonal = 1.0 if self.kernel in _UNIT_DIAGONAL else None
        # In double precision, since distances computed in single are too rough to pivot on.
        matrix = from_kernel(
            self._kernel(),
            points.astype(float, copy=False),
            psd=True,
            diagonal=diagonal,
            dtype=float,
        )
        result = cur(matrix, self._n_features_out, method=self.method, rng=rng)
        if not isinstance(result, PsdCUR):
            raise ValueError(f"method must be 'rpcholesky' or 'spsd', not {self.method!r}")
        self.component_indices_, self.components_ = (
            rows[result.column_indices],
            points[result.column_indices],
        )
        self.normalization_ = np.pad(
            result._core.left.T, ((0, self._n_features_out - result.rank), (0, 0))
        )
        self.trace_error_ = result.trace_error
        return result

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the landmarks among the rows of X."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit, and return the features of X from the kernel's columns that fitting evaluated."""
        result = self._fit(X)
        if lazy_oracle(self, X, reset=False) or not isinstance(result.C, np.ndarray):
            return self.transform(X)
        return np.asarray(result.C @ self.normalization_.T, self.components_.dtype)

    def transform(self, X: Any) -> Array:
        """Return the features. A lazy input is read a band at a time."""
        check_is_fitted(self)
        if (oracle := lazy_oracle(self, X, reset=False)) is None:
            return self._features(
                validate_data(self, X, accept_sparse="csr", dtype=FLOATS, reset=False)
            )
        features = np.empty((oracle.shape[0], self._n_features_out), oracle.dtype)
        for band in oracle._source.grid.rows.runs(
            slice(0, oracle.shape[0]), _BAND_ENTRIES // oracle.shape[1]
        ):
            features[band] = self._features(oracle.rows(band))
        return features

    def _features(self, points: Any) -> Array:
        if not self.components_.shape[0]:
            return np.zeros((points.shape[0], self._n_features_out), points.dtype)
        values = self._kernel()(
            points.astype(float, copy=False), self.components_.astype(float, copy=False)
        )
        return np.asarray(values @ self.normalization_.T, points.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
