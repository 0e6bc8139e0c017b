"""Matching what a user gives, such as weights or new rows, to the lines of an axis.

Where both sides have labels, the labels decide, and a line whose label is not given is an error.
Where either side has none, the order decides. Masked entries become NaN.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

from lazycur._errors import import_extra
from lazycur._oracle.label_matching import comparable, same_labels
from lazycur._oracle.label_types import levels_of
from lazycur._oracle.labels import AxisLabels, Labels
from lazycur._oracle.source import as_csr, is_sparse, unmasked
from lazycur._results.labelling import labels_at
from lazycur._types import Array

#: The names that lazycur and xarray give to dimensions that have none.
_PLACEHOLDER = re.compile(r"row|column|dim_\d+")


class _Given(NamedTuple):
    """An array with named dimensions, from whichever library."""

    values: Any
    dims: tuple[str, ...]
    #: For each dimension, the coordinates that run along it alone.
    keys: Mapping[str, Mapping[str, Any]]
    #: The coordinates over several dimensions, as xarray holds them.
    grids: Mapping[str, Any]


def has_names(axis: AxisLabels) -> bool:
    """Tell whether an axis has any coordinate, or any dimension with a name of its own."""
    return bool(axis.coords) or not all(map(_PLACEHOLDER.fullmatch, axis.dims))


def line_values(values: Any, labels: Labels, side: Literal["rows", "columns"], name: str) -> Array:
    """Return one value for each row, or each column. They repeat along dimensions not given."""
    axis, other = labels if side == "rows" else labels[::-1]
    size, given = math.prod(axis.shape), _as_given(values)
    if given is None or not _comparable(given, axis):
        array = _plain(values if given is None else given.values)
        if array.shape == ((1, size) if side == "columns" else (size, 1)):  # as with keepdims
            array = array.ravel()
    else:
        spanning = [
            dim
            for dim, length in zip(given.dims, given.values.shape, strict=True)
            if length > 1 or _belongs(given, dim, axis)
        ]
        found = _positions(given, spanning, axis, other, name)
        array = _plain(given.values)[tuple(found.get(dim, 0) for dim in given.dims)]
    try:
        return array if array.shape == (size,) else np.broadcast_to(array, axis.shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}; it needs {size} values, or to broadcast to "
            f"{_sizes(axis)}"
        ) from None


def aligned_rows(values: Any, labels: Labels, name: str) -> Any:
    """Return rows with their columns in the source's order: dense or CSR, 1-D for a single row."""
    axis, given = labels.columns, _as_given(values)
    width = math.prod(axis.shape)
    if given is None or not _comparable(given, axis):
        rows = _plain(values if given is None else given.values)
        if len(axis.shape) > 1 and rows.shape[-len(axis.shape) :] == axis.shape:
            rows = rows.reshape(*rows.shape[: -len(axis.shape)], width)
        if rows.ndim not in (1, 2) or rows.shape[-1] != width:
            raise ValueError(
                f"{name} must have shape (count, {width}), not {rows.shape}; "
                "flatten each row's dimensions in C order"
            )
        return rows
    across, columns = _columns(given, labels, name)
    if hasattr(given.values, "iloc") and across == list(given.dims[1:]):
        return _plain(given.values.iloc[:, columns])  # the columns left out may hold text
    rows = _plain(given.values)
    order = [
        given.dims.index(dim) for dim in (*(d for d in given.dims if d not in across), *across)
    ]
    if scipy.sparse.issparse(rows):
        return as_csr(rows if order == [0, 1] else rows.T)[:, columns]
    leading = (-1,) if len(across) < rows.ndim else ()
    given_width = math.prod(rows.shape[given.dims.index(dim)] for dim in across)
    rows = rows.transpose(order).reshape(*leading, given_width)
    return rows if np.array_equal(columns, np.arange(given_width)) else rows[..., columns]


def require_same_lines(given: AxisLabels, axis: AxisLabels, name: str) -> None:
    """Refuse an axis of the right length whose labels show that its lines are in another order."""
    shared = [key for key in axis.coords if key in given.coords]
    # A MultiIndex is compared by its levels, in which an empty label equals another.
    shared = [key for key in shared if not set(levels_of(axis.coords[key])) & set(shared)]
    same_dims = set(given.dims) == set(axis.dims)
    if same_dims and (given.dims, given.shape) != (axis.dims, axis.shape):
        raise ValueError(
            f"{name} has the dimensions {_sizes(given)}, and {_sizes(axis)} were fitted; "
            "put them in that order"
        )
    pairs = [(key, key) for key in shared]
    if not shared and len(axis.dims) == len(given.dims) == 1:  # a table's columns need no name
        own = axis.dims[0], given.dims[0]
        named = all(key in side.coords for key, side in zip(own, (axis, given), strict=True))
        pairs = [own] if named and any(map(_PLACEHOLDER.fullmatch, own)) else []
    for key, their_key in pairs:
        lines = np.union1d(_lines({key: None}, axis), _lines({their_key: None}, given))
        ours, theirs = labels_at(axis, lines)[key], labels_at(given, lines)[their_key]
        if not same_labels(ours, theirs):
            raise ValueError(
                f"{name} differs in the coordinate {key!r} from what was fitted; select the same "
                "labels in the same order"
            )


def _columns(given: _Given, labels: Labels, name: str) -> tuple[list[str], Array]:
    """Return the dimensions that make a row, and where in it each of the source's columns is."""
    axis = labels.columns
    unknown = [dim for dim in given.dims if dim not in labels.rows.dims] or list(given.dims)
    across = [dim for dim in given.dims if _belongs(given, dim, axis)] or unknown[-1:]
    found = _positions(given, across, axis, labels.rows, name)
    shape = [given.values.shape[given.dims.index(dim)] for dim in across]
    columns = np.ravel_multi_index([found[dim] for dim in across], shape)
    if columns.size != math.prod(axis.shape):
        sizes = dict(zip(given.dims, given.values.shape, strict=True))
        raise ValueError(f"{name} has the dimensions {sizes}; each row needs {_sizes(axis)}")
    return across, columns.ravel()


def _sizes(axis: AxisLabels) -> dict[str, int]:
    return dict(zip(axis.dims, axis.shape, strict=True))


def _plain(values: Any) -> Any:
    """Return the numbers alone, with NaN for those that are masked or NA."""
    if is_sparse(values):
        return values if values.ndim == 1 else as_csr(values)
    if hasattr(values, "iloc"):
        kinds = {dtype.kind for dtype in np.atleast_1d(values.dtypes)}
        if np.asarray(values.iloc[:0]).dtype == object and kinds <= set("biuf"):
            return values.to_numpy(float, na_value=np.nan)
    array = np.ma.asarray(values) if isinstance(values, list | tuple) else np.asanyarray(values)
    return np.asarray(unmasked(array) if np.ma.is_masked(array) else array)


def _as_given(values: Any) -> _Given | None:
    """Recognise the arrays of xarray, pandas and AnnData, without importing them."""
    if type(values).__module__.startswith("xarray") and len(getattr(values, "data_vars", ())) == 1:
        (values,) = values.data_vars.values()
    if type(values).__module__.startswith("anndata") and hasattr(values, "var_names"):
        matrix = values.X.to_memory() if hasattr(values.X, "to_memory") else values.X
        return _Given(matrix, ("obs", "var"), {"obs": {}, "var": {"var": values.var_names}}, {})
    if hasattr(values, "iloc"):
        names = [index.name for index in values.axes]
        dims = tuple(
            f"axis {number}" if name is None or names.count(name) > 1 else str(name)
            for number, name in enumerate(names)
        )
        keys = {dim: _keys(dim, index) for dim, index in zip(dims, values.axes, strict=True)}
        return _Given(values, dims, keys, {})
    if not (hasattr(values, "dims") and hasattr(values, "isel") and hasattr(values, "shape")):
        return None
    keys, grids = {str(dim): {} for dim in values.dims}, {}
    for name, coordinate in getattr(values, "coords", {}).items():
        if coordinate.ndim == 1:
            keys[str(coordinate.dims[0])] |= _keys(str(name), coordinate.to_index())
        elif coordinate.ndim > 1:
            grids[str(name)] = coordinate
    return _Given(values, tuple(keys), keys, grids)


def _keys(name: str, index: Any) -> dict[str, Any]:
    """Return an index by its name, and a MultiIndex by the names of its levels too."""
    levels = index.names if index.nlevels > 1 else ()
    return {str(level): index.get_level_values(level) for level in levels if level} | {name: index}


def _belongs(given: _Given, dim: str, axis: AxisLabels) -> bool:
    """Tell whether a dimension runs along the axis, by its name or by its coordinates'."""
    return dim in axis.dims or any(key in axis.coords for key in given.keys[dim])


def _comparable(given: _Given, axis: AxisLabels) -> bool:
    """Tell whether both sides have names or labels to go by."""
    if not any(given.keys.values()) and all(map(_PLACEHOLDER.fullmatch, given.dims)):
        return bool(given.dims) and set(given.dims) <= set(axis.dims)
    return has_names(axis) or any(dim in axis.dims for dim in given.dims)


def _positions(
    given: _Given, dims: list[str], axis: AxisLabels, other: AxisLabels, name: str
) -> dict[str, Array]:
    """Return where each line lies along each of ``dims``, as arrays that broadcast to the axis."""
    found = {}
    for dim in dims:
        length, keys = given.values.shape[given.dims.index(dim)], given.keys[dim]
        if shared := _shared_keys(dim, keys, axis):
            found[dim] = _looked_up(shared, axis, name)
        elif dim in axis.dims:
            if length not in (1, _sizes(axis)[dim]):
                raise ValueError(
                    f"{name} has {length} values along {dim!r}, and no labels in common with the "
                    f"source to choose them by; it needs {_sizes(axis)[dim]}"
                )
            found[dim] = np.arange(length).reshape([length if d == dim else 1 for d in axis.dims])
        elif len(dims) == 1 and dim not in other.dims:
            found[dim] = _along_renamed(dim, keys.get(dim), length, axis, name)
        else:
            raise _foreign(dim, axis, name)
    _check_grids(given, found, axis, name)
    return found


def _foreign(dim: str, axis: AxisLabels, name: str) -> ValueError:
    return ValueError(
        f"{name} runs along {dim!r}, which is none of the dimensions {_sizes(axis)} that it is "
        "for; rename it, or give a plain array to have it taken in order"
    )


def _shared_keys(dim: str, keys: Mapping[str, Any], axis: AxisLabels) -> dict[str, Any]:
    """Return the coordinates that identify a position: the dimension's own, or else all shared."""
    shared = {key: index for key, index in keys.items() if key in axis.coords}
    simple = {key: index for key, index in shared.items() if index.nlevels == 1}
    return {dim: simple[dim]} if dim in simple else simple or shared


def _along_renamed(dim: str, index: Any, length: int, axis: AxisLabels, name: str) -> Array:
    """Return the positions along a dimension that has none of the axis's names."""
    size = math.prod(axis.shape)
    counts_only = index is None or index.tolist() == list(range(length))
    if index is not None and len(axis.dims) == 1:
        for key in sorted(axis.coords, key=lambda key: key not in axis.dims):
            ours, theirs = _indexes({key: index}, axis)
            if ours.isin(theirs).all():
                return _looked_up({key: index}, axis, name)
        if axis.dims[0] in axis.coords and not counts_only:
            return _looked_up({axis.dims[0]: index}, axis, name)
    if axis.coords and not counts_only:
        raise _foreign(dim, axis, name)
    if length != size:
        raise ValueError(
            f"{name} has {length} values along {dim!r}; it needs {size} values, or the "
            f"dimensions {_sizes(axis)}"
        )
    return np.arange(size).reshape(axis.shape)


def _lines(keys: Mapping[str, Any], axis: AxisLabels) -> Array:
    """Return a line for each place in the dimensions that some coordinates span, to broadcast."""
    spanned = {dim for key in keys for dim in axis.coords[key].dims}
    shape = [size if dim in spanned else 1 for dim, size in _sizes(axis).items()]
    return np.asarray(np.ravel_multi_index(tuple(np.indices(shape)), axis.shape))


def _indexes(keys: Mapping[str, Any], axis: AxisLabels) -> tuple[Any, Any]:
    """Return the source's labels and the given ones, as two pandas indexes that compare."""
    pandas = import_extra("pandas", "xarray", "matching labels")
    own = labels_at(axis, _lines(keys, axis).ravel())
    pairs = [comparable(own[key], index) for key, index in keys.items()]
    if len(pairs) == 1:
        return pandas.Index(pairs[0][0]), pandas.Index(pairs[0][1])
    ours, theirs = zip(*pairs, strict=True)
    return pandas.MultiIndex.from_arrays(ours), pandas.MultiIndex.from_arrays(theirs)


def _looked_up(keys: Mapping[str, Any], axis: AxisLabels, name: str) -> Array:
    """Return the position of each of the source's labels among the given ones."""
    ours, theirs = _indexes(keys, axis)
    shape, what = _lines(keys, axis).shape, ", ".join(map(repr, keys))
    if ours.equals(theirs):
        return np.arange(len(ours)).reshape(shape)
    if not (present := ours.isin(theirs)).all():
        raise ValueError(
            f"{name} does not match the source along {what}: it lacks {np.sum(~present):,} of the "
            f"{len(ours):,} labels, such as {ours[~present].tolist()[0]!r}; reindex it like the "
            "source, or give a plain array to have it taken in order"
        )
    wanted = np.flatnonzero(theirs.isin(ours))
    if (repeated := theirs[wanted].duplicated()).any():
        raise ValueError(
            f"{name} has the label {theirs[wanted][repeated].tolist()[0]!r} twice along {what}, "
            "so it cannot be matched to the source; put it in the source's order"
        )
    return np.asarray(wanted[theirs[wanted].get_indexer(ours)]).reshape(shape)


def _check_grids(given: _Given, found: Mapping[str, Array], axis: AxisLabels, name: str) -> None:
    """Refuse a curvilinear grid that is not the source's, though its dimensions may be."""
    for key, grid in given.grids.items():
        if key in axis.coords and all(dim in found for dim in grid.dims):
            lines = _lines({key: grid}, axis)
            at = tuple(np.broadcast_to(found[dim], axis.shape).flat[lines] for dim in grid.dims)
            ours, theirs = _indexes({key: grid.values[at].ravel()}, axis)
            if not ours.equals(theirs):
                raise ValueError(
                    f"{name} does not match the source in the coordinate {key!r}; put it on the "
                    "source's grid, or give a plain array to have it taken in order"
                )
