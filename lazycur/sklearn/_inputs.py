"""What the estimators are given: lazy sources, and random states."""

import os
from typing import Any

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from lazycur._oracle.constructors import as_oracle
from lazycur._oracle.oracle import Oracle
from lazycur._oracle.sources.file_lists import is_list_of_files
from lazycur._results.alignment import require_same_lines

_LAZY_MODULES = ("dask", "h5py", "xarray", "zarr", "anndata", "netCDF4", "h5netcdf")
FLOATS = (np.float64, np.float32)


def lazy_oracle(estimator: Any, X: Any, reset: bool) -> Oracle | None:
    """Return the oracle of an input that must not be loaded, having checked its columns."""
    if not (
        isinstance(X, Oracle | np.memmap | str | os.PathLike)
        or type(X).__module__.startswith(_LAZY_MODULES)
        or is_list_of_files(X)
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


def seeded(random_state: Any) -> np.random.Generator:
    """Seed a generator by scikit-learn's rules, in which None means NumPy's global state."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(check_random_state(random_state).randint(np.iinfo(np.int32).max))
