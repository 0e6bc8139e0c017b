"""Choosing features by a CUR."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from lazycur._api.cur import cur
from lazycur._checks import check_count
from lazycur._oracle.constructors import as_oracle
from lazycur._types import Array
from lazycur.methods import Method
from lazycur.sklearn._inputs import FLOATS, lazy_oracle, seeded


class ColumnSelector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """Keeps the features that best span the others: the columns of a CUR. It is unsupervised.

    The default method may choose among a sample of the features. Those rebuild the others nearly as
    well as the best would, but need not be the most important ones. ``method="pass"`` chooses among
    all of them if the data fit in a quarter of ``memory``, and ``"greedy"`` always does.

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
        That of the CUR that they come from. The default method keeps it within 1.15 times the error
        of the CUR from ``method="pass"``.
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
        oracle = lazy_oracle(self, X, reset=True) or as_oracle(
            validate_data(self, X, accept_sparse="csr", dtype=FLOATS, ensure_all_finite="allow-nan")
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
            rng=seeded(self.random_state),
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
        oracle = lazy_oracle(self, X, reset=False)
        return super().transform(X) if oracle is None else oracle.columns(self.get_support())

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.column_indices_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
