"""xarray's DataArray and Dataset, and AnnData objects: labels around an array of another kind."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lazycur._oracle.labels import Coordinate
from lazycur._oracle.source import Source
from lazycur._oracle.sources.container import is_matrix_like, label_values, the_candidate
from lazycur._oracle.sources.conventions import plain_attributes
from lazycur._oracle.sources.sliced import SlicedSource
from lazycur._oracle.sources.stored import Metadata, Options

#: Opens the array inside.
OpenArray = Callable[[Any, Metadata, Options], Source]

_THREADS = 8  # xarray locks the back ends that need it


def _coordinate(variable: Any) -> Coordinate:
    values = variable.values
    if values.dtype == object and values.size and hasattr(values.flat[0], "calendar"):
        import xarray

        variable = xarray.coders.CFDatetimeCoder().encode(variable.to_base_variable())
    dims = tuple(map(str, variable.dims))
    return Coordinate(dims, label_values(variable.values), plain_attributes(variable.attrs))


def _coordinates(array: Any) -> dict[str, Coordinate]:
    rows_or_columns = ((name, c) for name, c in array.coords.items() if 0 < c.ndim < array.ndim)
    return {str(name): _coordinate(c.variable) for name, c in rows_or_columns}


def from_xarray(data: Any, options: Options, open_array: OpenArray) -> Source:
    """Return the source of a DataArray, or of a variable of a Dataset."""
    if hasattr(data, "data_vars"):
        name = options.variable
        if name not in data.variables:
            bounds = {
                v.attrs.get("bounds", v.encoding.get("bounds")) for v in data.variables.values()
            }
            usable = [n for n, v in data.data_vars.items() if is_matrix_like(v) and n not in bounds]
            name = the_candidate(usable, name, "the data set")
        data = data[name]
    elif options.variable not in (None, getattr(data, "name", None)):
        the_candidate([str(data.name)], options.variable, "the DataArray")
    variable = getattr(data, "variable", data)
    coords = partial(_coordinates, data) if hasattr(data, "coords") else dict
    # Attributes that xarray has applied are no longer among these.
    metadata = Metadata(variable.attrs, variable.dims, coords)
    if variable.chunks is not None or variable._in_memory:
        return open_array(variable.data, metadata, options)
    preferred = variable.encoding.get("preferred_chunks") or {}
    sizes = [preferred.get(dim) for dim in variable.dims]
    chunks = [int(np.max(size)) for size in sizes if size] if all(sizes) else None
    what = f"xarray variable {getattr(data, 'name', None)}"
    return SlicedSource(variable, chunks, metadata, options, what, _THREADS)


def from_anndata(data: Any, options: Options, open_array: OpenArray) -> Source:
    """Return the source of an AnnData object's ``X``, or of one of its layers."""
    name = (options.variable or "X").removeprefix("layers/")
    if name != "X" and name not in data.layers:
        the_candidate(["X", *data.layers], options.variable, "the AnnData object")

    def coords() -> dict[str, Coordinate]:
        names = {"obs": data.obs_names, "var": data.var_names}
        return {dim: Coordinate((dim,), label_values(v), {}) for dim, v in names.items()}

    matrix = data.X if name == "X" else data.layers[name]
    return open_array(matrix, Metadata({}, ("obs", "var"), coords), options)
