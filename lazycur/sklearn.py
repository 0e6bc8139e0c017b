"""Estimators for scikit-learn. They take lazy sources too, and ``fit`` does not scan those."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse

from lazycur._api.cur import cur
from lazycur._checks import check_count
from lazycur._errors import import_extra
from lazycur._linalg.sampling import spread
from lazycur._oracle.constructors import as_oracle, from_kernel
from lazycur._oracle.indices import as_array
from lazycur._oracle.oracle import Oracle
from lazycur._results.alignment import require_same_lines
from lazycur._results.psd import PsdCUR
from lazycur._types import Array
from lazycur.methods import Method

import_extra("sklearn", "sklearn", "lazycur.sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.metrics.pairwise import KERNEL_PARAMS, pairwise_kernels  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["ColumnSelector", "KernelFeatures"]

_LAZY_MODULES = ("dask", "h5py", "xarray", "zarr", "anndata", "netCDF4", "h5netcdf")
_FLOATS = (np.float64, np.float32)
#: Of a lazy input, so many entries are transformed at a time.
_BAND_ENTRIES = 1 << 22
#: The rows of one band are often alike, so the candidates come from at least so many.
_LEAST_BANDS = 4
_UNIT_DIAGONAL = ("rbf", "laplacian", "chi2")
#: scikit-learn expands this kernel's squared distances, which cancels far from the origin.
_CANCELLING = "rbf"


def _lazy(estimator: Any, X: Any, reset: bool) -> Oracle | None:
    """Return the oracle of an input that must not be loaded, having checked its columns."""
    if not (
        isinstance(X, Oracle | np.memmap | str | os.PathLike)
        or type(X).__module__.startswith(_LAZY_MODULES)
    ):
        if reset:
            vars(estimator).pop("_column_labels", None)
        return None
    oracle = as_oracle(X)
    validate_data(
        estimator, np.broadcast_to(0.0, (1, oracle.shape[1])), reset=reset, skip_check_array=True
    )
    columns = oracle._source.labels().columns
    if reset:
        estimator._column_labels = columns
    elif hasattr(estimator, "_column_labels"):
        require_same_lines(columns, estimator._column_labels, "X")
    return oracle


def _generator(random_state: Any) -> np.random.Generator:
    """Seed a generator by scikit-learn's rules, in which None means NumPy's global state."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(check_random_state(random_state).randint(np.iinfo(np.int32).max))


def _about_a_point(kernel: Callable[[Any, Any], Array], X: Any, Y: Any) -> Array:
    """Evaluate a kernel of differences with the origin moved among the points."""
    if scipy.sparse.issparse(X) or scipy.sparse.issparse(Y):
        return kernel(X, Y)
    origin = (X if len(X) < len(Y) else Y).mean(axis=0)
    return kernel(X - origin, Y - origin)


class ColumnSelector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """Keeps the features that best span the others: the columns of a CUR. It is unsupervised.

    Parameters
    ----------
    n_features_to_select : int
        Capped at the number of features. If fewer span all the others, the first of the others
        make up the number, with a warning.
    method, budget, memory
        As for `lazycur.cur`.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    column_indices_ : array
        The features kept, the most useful first. ``transform`` keeps their original order.
    error_ : ErrorEstimate
        That of the CUR that they come from.
    """

    def __init__(
        self,
        n_features_to_select: int = 10,
        *,
        method: str | Method = "auto",
        budget: float | str | None = None,
        memory: int | str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_features_to_select = n_features_to_select
        self.method, self.budget, self.memory, self.random_state = (
            method,
            budget,
            memory,
            random_state,
        )

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the features of X: an array, or anything that `lazycur.as_oracle` takes."""
        check_count("n_features_to_select", self.n_features_to_select)
        oracle = _lazy(self, X, reset=True) or as_oracle(
            validate_data(
                self, X, accept_sparse="csr", dtype=_FLOATS, ensure_all_finite="allow-nan"
            )
        )
        count = min(self.n_features_to_select, oracle.shape[1])
        result = cur(
            oracle,
            min(count, oracle.shape[0]),
            n_columns=count,
            method=self.method,
            lazy=self.method == "auto",  # the columns' values are not wanted
            budget=self.budget,
            memory=self.memory,
            rng=_generator(self.random_state),
        )
        chosen, self.error_ = result.column_indices, result.error
        if len(chosen) < count:
            warnings.warn(
                f"{len(chosen)} features span all the others that were seen, so the last "
                f"{count - len(chosen)} of those kept add nothing; lower n_features_to_select",
                stacklevel=2,
            )
        unchosen = np.setdiff1d(np.arange(oracle.shape[1]), chosen)
        spare = unchosen[np.argsort(np.isin(unchosen, result.missing_columns), kind="stable")]
        self.column_indices_ = np.concatenate([chosen, spare[: count - len(chosen)]])
        return self

    def transform(self, X: Any) -> Any:
        """Return the chosen features. Of a lazy input, only those columns are read."""
        check_is_fitted(self)
        oracle = _lazy(self, X, reset=False)
        return super().transform(X) if oracle is None else oracle.columns(self.get_support())

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.column_indices_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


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
        rng = _generator(self.random_state)
        if oracle := _lazy(self, X, reset=True):
            rows = self._candidates(oracle, rng)
            points = oracle.rows(rows)
        else:
            points = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS)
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
        if _lazy(self, X, reset=False) or not isinstance(result.C, np.ndarray):
            return self.transform(X)
        return np.asarray(result.C @ self.normalization_.T, self.components_.dtype)

    def transform(self, X: Any) -> Array:
        """Return the features. A lazy input is read a band at a time."""
        check_is_fitted(self)
        if (oracle := _lazy(self, X, reset=False)) is None:
            return self._features(
                validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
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
