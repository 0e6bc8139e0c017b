"""What the estimators are given: lazy sources, and random states."""

import math
import os
import warnings
from typing import Any

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from lazycur._oracle.constructors import as_oracle
from lazycur._oracle.label_types import label_values
from lazycur._oracle.labels import AxisLabels, Coordinate
from lazycur._oracle.oracle import Oracle
from lazycur._oracle.sources.file_lists import is_list_of_files
from lazycur._results.alignment import require_same_lines
from lazycur._results.reopening import opened_like

_LAZY_MODULES = ("dask", "h5py", "xarray", "zarr", "anndata", "netCDF4", "h5netcdf")
FLOATS = (np.float64, np.float32)


def lazy_oracle(estimator: Any, X: Any, reset: bool) -> Oracle | None:
    """Return the oracle of an input that must not be loaded. Check any input's column labels."""
    oracle, columns = None, None
    if (
        isinstance(X, Oracle | np.memmap | str | os.PathLike)
        or type(X).__module__.startswith(_LAZY_MODULES)
        or is_list_of_files(X)
    ):
        model = None if reset else getattr(estimator, "model_", None)
        oracle = opened_like(X, model._report, model._fitted.layer) if model else as_oracle(X)
        stand_in = np.broadcast_to(0.0, (1, oracle.shape[1]))
        columns = oracle._source.labels().columns
        with warnings.catch_warnings():
            if columns.coords:  # they are compared below
                warnings.filterwarnings("ignore", "X does not have valid feature names")
            validate_data(estimator, stand_in, reset=reset, skip_check_array=True)
    elif reset or not hasattr(estimator, "feature_names_in_"):  # or else scikit-learn compares them
        columns = _column_names(X)
    fitted = vars(estimator).get("_column_labels")
    if reset:
        estimator._column_labels = columns
    elif columns and fitted and math.prod(columns.shape) == math.prod(fitted.shape):
        require_same_lines(columns, fitted, "X")
    return oracle


def _column_names(frame: Any) -> AxisLabels | None:
    """Return the labels of a data frame's columns, if they are names."""
    names = list(getattr(frame, "column_names", getattr(frame, "columns", ())))
    if not names or not all(isinstance(name, str) for name in names):
        return None
    coordinate = Coordinate(("column",), label_values(names), {})
    return AxisLabels(coordinate.dims, (len(names),), {"column": coordinate})


def with_labels(checked: Any, X: Any) -> Oracle:
    """Return the oracle of an input that scikit-learn has checked, with its frame's labels."""
    if isinstance(checked, np.ndarray) and hasattr(X, "iloc"):
        return as_oracle(type(X)(checked, X.index, X.columns, copy=False))
    return as_oracle(X if isinstance(checked, np.ndarray) and _column_names(X) else checked)


def seeded(random_state: Any) -> np.random.Generator:
    """Seed a generator by scikit-learn's rules, in which None means NumPy's global state."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(check_random_state(random_state).randint(np.iinfo(np.int32).max))
