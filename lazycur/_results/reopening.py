"""Opening new data in the way that a result's own were opened."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from lazycur._oracle.constructors import as_oracle
from lazycur._oracle.oracle import Oracle
from lazycur._oracle.reading import Reading
from lazycur._results.alignment import has_names
from lazycur._results.report import Report

Opener = Callable[..., Oracle]


def opened_like(source: Any, report: Report, layer: str | None = None) -> Oracle:
    """Open a source with the fitted variable, sentinel and row dimensions; check its units."""
    reading = report.reading
    if isinstance(source, Oracle):
        oracle = source
    else:
        opener: Opener = partial(as_oracle, source, missing=reading.sentinel, decode=reading.decode)
        if layer is not None:
            oracle = _with_layer(opener, source, layer)
        else:
            oracle = _with_variable(opener, reading)
        oracle = _with_row_dims(
            partial(opener, variable=oracle._source.reading.variable), oracle, report
        )
    reading.check_units(oracle._source.reading.units)
    return oracle


def _with_variable(opener: Opener, reading: Reading) -> Oracle:
    if reading.variable is not None:
        with suppress(ValueError):  # the source may be one array, or hold only one
            return opener(variable=reading.variable)
    oracle = opener()
    reading.check_variable(getattr(oracle._source, "meaning", {}).get("name"))
    return oracle


def _with_layer(opener: Opener, source: Any, layer: str) -> Oracle:
    """Open, of an AnnData, the matrix that the model was fitted on."""
    if not hasattr(source, "obs"):
        oracle = opener()
        is_whole = isinstance(source, str | os.PathLike | list | tuple)
        if not is_whole or oracle._source.layer != "X" or layer == "X":
            return oracle
    try:
        return opener(variable=layer)
    except ValueError as error:
        raise ValueError(
            f"the model was fitted on {layer!r}, which cannot be opened here; add it, or give "
            f"transform another matrix through as_oracle ({error})"
        ) from error


def _with_row_dims(opener: Opener, oracle: Oracle, report: Report) -> Oracle:
    """Open a source again with other rows, if its columns are then the model's."""
    (rows, columns), fitted = oracle._source.labels(), report.labels.columns
    dims = (*rows.dims, *columns.dims)
    if has_names(fitted) and set(fitted.dims) < set(dims) and {*fitted.dims} - {"row", "column"}:
        others = tuple(dim for dim in dims if dim not in fitted.dims)
        return oracle if others == rows.dims else opener(row_dims=others)
    if has_names(fitted) and fitted.dims == dims:  # one map, whose time may be a scalar
        with suppress(ValueError):
            return opener(row_dims=report.labels.rows.dims)
    if report.reading.row_dims is not None:
        with suppress(ValueError):
            again = opener(row_dims=report.reading.row_dims)
            return again if again.shape[1] == math.prod(fitted.shape) else oracle
    return oracle
