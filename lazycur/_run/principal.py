"""Checking a request for accurate singular vectors, for ``pca`` and ``svd``."""

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from lazycur._checks import check_count
from lazycur._errors import warn_caller
from lazycur._goal import Goal
from lazycur._oracle.labels import AxisLabels
from lazycur._oracle.oracle import Oracle
from lazycur._results.alignment import line_values
from lazycur._results.report import no_indices
from lazycur._run.arguments import Request
from lazycur._types import Array
from lazycur.methods._passes.method import Principal
from lazycur.methods._passes.treatment import Treatment

_LATITUDE_NAMES = ("lat", "latitude", "lats", "nav_lat", "xlat", "tlat", "geolat")
_LATITUDE_UNITS = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")


def _latitudes(axis: AxisLabels) -> Array:
    """Return each column's latitude in radians, from the coordinate that CF or its name marks."""
    marked = [
        name
        for name, (_, _, attrs) in axis.coords.items()
        if attrs.get("standard_name") in ("latitude", "grid_latitude")
        or str(attrs.get("units")).lower() in _LATITUDE_UNITS
    ]
    found = marked or [name for name in axis.coords if name.lower() in _LATITUDE_NAMES]
    found = [name for name in found if name in axis.dims] or found
    if len(found) != 1:
        raise ValueError(
            f"weights='coslat' needs one latitude among the columns' coordinates, which are "
            f"{list(axis.coords)}; name it 'lat', or give the weights as an array"
        )
    dims, values, attrs = axis.coords[found[0]]
    angles = values.astype(float)
    angles = angles if str(attrs.get("units")).startswith("rad") else np.deg2rad(angles)
    if (np.abs(angles) > np.pi / 2 * (1 + 1e-6)).any():
        raise ValueError(
            f"the coordinate {found[0]!r} goes beyond the poles, so it is no latitude; give the "
            "weights as an array"
        )
    angles = angles.transpose([dims.index(dim) for dim in axis.dims if dim in dims])
    shape = [size if dim in dims else 1 for dim, size in zip(axis.dims, axis.shape, strict=True)]
    return np.broadcast_to(angles.reshape(shape), axis.shape).ravel()


def column_weights(weights: Any, oracle: Oracle) -> tuple[Array | None, Array]:
    """Return a finite weight for each column, and the columns for which none was known.

    A given weight that is NaN or masked becomes 0, and that of a column with no latitude 1.
    """
    if weights is None:
        return None, no_indices()
    labels = oracle._source.labels()
    if isinstance(weights, str):
        if weights != "coslat":
            raise ValueError(f"weights must be 'coslat' or one value a column, not {weights!r}")
        values = np.sqrt(np.maximum(np.cos(_latitudes(labels.columns)), 0))
    else:
        values = line_values(weights, labels, "columns", "weights")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"weights must be real numbers, not {values.dtype}")
    if (bad := np.isinf(values) | (values < 0)).any():
        raise ValueError(
            f"the weight of column {np.argmax(bad)} is {values[np.argmax(bad)]}; weights must be "
            "finite and not negative"
        )
    unknown = np.flatnonzero(np.isnan(values))
    values = np.nan_to_num(values.astype(float), nan=isinstance(weights, str))
    if not values.any():
        raise ValueError("every weight is 0 or NaN; give some column a positive weight")
    return np.asarray(values), unknown


def warn_of_unknown_weights(weights: Any, columns: Array) -> None:
    """Warn of columns that hold data and have no weight."""
    if not len(columns):
        return
    which = f"{len(columns):,} columns with data, from column {columns[0]} on,"
    warn_caller(
        f"{which} have no latitude, and were given the weight 1; give the weights as an array"
        if isinstance(weights, str)
        else f"{which} have the weight NaN, and were left out; give them 0 if that is meant",
        UserWarning,
    )


def pca_request(
    oracle: Oracle,
    rank: Any,
    center: Any,
    scale: Any,
    weights: Array | None,
    passes: int | None,
    lazy: bool,
    within: float,
) -> Request:
    """Check the arguments of ``pca``."""
    for name, flag in (("center", center), ("scale", scale)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(
                f"{name} must be True or False; to apply values of your own, use standardize"
            )
    goal = Goal(rank, lazy=lazy, within=within)
    if rank is None or (isinstance(rank, numbers.Real) and not isinstance(rank, numbers.Integral)):
        if rank is None or not 0 < float(rank) < 1:
            raise ValueError(
                f"rank must be a whole number of components, or a share of the variance between "
                f"0 and 1, not {rank}"
            )
        goal = replace(goal, rank=None, tol=math.sqrt(1 - float(rank)))
    check_count("passes", passes, optional=True)
    treatment = Treatment.of(bool(center), bool(scale), weights)
    method = Principal(treatment, passes, for_pca=True)
    return replace(Request.checked(oracle, goal, "auto"), method=method)


def svd_request(oracle: Oracle, goal: Goal, method: Any, passes: int | None) -> Request:
    """Check the arguments of ``svd``."""
    request = Request.checked(oracle, goal, method)
    if passes is None and not goal.lazy:
        return request
    check_count("passes", passes, optional=True)
    if request.method.name != "auto":
        raise ValueError(
            f"passes= and lazy=True choose their own method, not {request.method.name!r}; drop one"
        )
    if oracle._source.symmetric:  # its columns give its rows, so no factor need be left unread
        request = replace(request, goal=replace(request.goal, lazy=False))
        if passes is None:
            return request
    return replace(request, method=Principal(passes=passes))
