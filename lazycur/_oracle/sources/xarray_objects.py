"""xarray's DataArray, Dataset and DataTree: labels around an array of another kind."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from lazycur._oracle.label_types import label_values, of_index
from lazycur._oracle.labels import Coordinate
from lazycur._oracle.source import Source
from lazycur._oracle.sources.container import is_matrix_like, the_candidate
from lazycur._oracle.sources.conventions import plain_attributes
from lazycur._oracle.sources.file_lists import is_url
from lazycur._oracle.sources.sliced import SlicedSource
from lazycur._oracle.sources.stored import Metadata, OpenArray, Options
from lazycur._oracle.sources.xarray_encoding import remaining_attributes, stored_chunks

_THREADS = 8  # xarray locks the back ends that need it


def _coordinate(name: Hashable, array: Any) -> Coordinate:
    variable, dims = array.variable, tuple(map(str, array.dims))
    attrs = plain_attributes(variable.attrs)
    if isinstance(variable.dtype, np.dtype) and variable.dtype != object:
        return Coordinate(dims, label_values(variable.values), attrs)
    if variable.size and hasattr(variable.values.flat[0], "calendar"):
        import xarray

        variable = xarray.coders.CFDatetimeCoder().encode(variable.to_base_variable())
        return Coordinate(dims, label_values(variable.values), plain_attributes(variable.attrs))
    if variable.ndim > 1:
        return Coordinate(dims, label_values(variable.values), attrs)
    index = variable.to_index()
    is_level = index.nlevels > 1 and name in index.names
    return of_index(index.get_level_values(name) if is_level else index, dims[0], attrs)


def _coordinates(array: Any) -> dict[str, Coordinate]:
    rows_or_columns = ((name, c) for name, c in array.coords.items() if 0 < c.ndim < array.ndim)
    return {str(name): _coordinate(name, c) for name, c in rows_or_columns}


def _matrices(data: Any) -> list[Any]:
    """Return the names of a data set's variables that could be decomposed."""
    bounds = {
        (v.attrs | v.encoding).get(key)
        for v in data.variables.values()
        for key in ("bounds", "climatology")
    }
    return [name for name, v in data.data_vars.items() if is_matrix_like(v) and name not in bounds]


def _in_tree(tree: Any, variable: str | None) -> Any:
    top, unknown = tree, variable
    if variable is not None:
        with suppress(KeyError):
            top, unknown = tree[variable], None
    if not hasattr(top, "subtree"):
        return top
    paths = [
        f"{node.relative_to(tree)}/{name}".removeprefix("./")
        for node in top.subtree
        for name in _matrices(node)
    ]
    return tree[the_candidate(paths, unknown, "the DataTree")]


def _chosen(data: Any, variable: str | None) -> Any:
    if hasattr(type(data), "subtree"):
        return _in_tree(data, variable)
    if hasattr(type(data), "data_vars"):
        known = variable in data.variables
        return data[variable if known else the_candidate(_matrices(data), variable, "the data set")]
    name = getattr(data, "name", None)
    if variable not in (None, name):
        the_candidate([str(name)], variable, "the DataArray")
    return data


def _in_memory(variable: Any) -> bool:
    """Tell, without reading any, whether a variable holds its values.

    Empty slices of an array in memory are views of one buffer. Those of a file are made anew.
    """
    nothing = (slice(0, 0),) * variable.ndim
    try:
        first, second = variable[nothing].data, variable[nothing].data
    except Exception:  # only a back end can fail at this, in whatever way
        return False
    if not isinstance(first, np.ndarray):  # a sparse array, or the like
        return True
    return first.base is not None and first.base is second.base


def from_xarray(data: Any, options: Options, open_array: OpenArray) -> Source:
    """Return the source of a DataArray, or of a variable of a Dataset or a DataTree."""
    origin = data.encoding.get("source")
    data = _chosen(data, options.variable)
    variable = getattr(data, "variable", data)
    coords: Mapping[Hashable, Any] = getattr(data, "coords", {})
    in_file = variable.chunks is None and variable.ndim > 1 and not _in_memory(variable)
    metadata = Metadata(
        remaining_attributes(variable),
        variable.dims,
        partial(_coordinates, data) if coords else dict,
        as_written=in_file and "chunks" not in variable.encoding,  # zarr's may be of derived data
    )
    if variable.chunks is None and not in_file:
        return open_array(variable.data, metadata, options)
    stored = stored_chunks(variable, [name for name, c in coords.items() if not c.ndim])
    if in_file:
        what = f"xarray variable {getattr(data, 'name', None)}"
        chunks = stored and stored.lengths
        source: Source = SlicedSource(variable, chunks, metadata, options, what, _THREADS)
    else:
        source = open_array(variable.data, metadata, options)
    source.expensive |= is_url(variable.encoding.get("source", origin))
    if stored:
        source.itemsize *= stored.read_per_entry(variable.chunks or [[n] for n in variable.shape])
    return source
