"""AnnData objects, their ``raw`` and their views, in memory or backed by a file."""

from functools import partial
from typing import Any

import numpy as np

from lazycur._oracle.label_types import label_values
from lazycur._oracle.labels import Coordinate
from lazycur._oracle.source import Source
from lazycur._oracle.sources.compressed import CompressedSource
from lazycur._oracle.sources.container import the_candidate
from lazycur._oracle.sources.internals import anndata_subset
from lazycur._oracle.sources.sliced import SlicedSource
from lazycur._oracle.sources.stored import Metadata, OpenArray, Options
from lazycur._oracle.sources.subsets import dense_subset


def _names(obs: Any, var: Any) -> dict[str, Coordinate]:
    names = {"obs": obs, "var": var}
    return {dim: Coordinate((dim,), label_values(index), {}) for dim, index in names.items()}


def _matrix(data: Any, variable: str | None) -> tuple[str, Any]:
    """Return ``X`` or a layer, after its name. With no ``X``, the only layer is meant."""
    layers = [name for name in getattr(data, "layers", ()) if name is not None]
    name = variable and variable.strip("/").removeprefix("layers/")
    if name in layers and variable != "X":
        return f"layers/{name}", data.layers[name]
    has_x = not getattr(data, "isbacked", False) or "X" in data.file
    matrix = data.X if has_x else None
    if matrix is not None and name in (None, "X"):
        return "X", matrix
    raw = ["raw/X"] if getattr(data, "raw", None) is not None else []
    names = layers if matrix is None else ["X", *layers, *raw]
    name = the_candidate(names, variable, "the AnnData object")
    return f"layers/{name}", data.layers[name]


def from_anndata(data: Any, options: Options, open_array: OpenArray) -> Source:
    """Return the source of an AnnData object's ``X``, of one of its layers, or of its ``raw``."""
    variable = options.variable
    wants_raw = variable in ("raw", "raw/X") and variable not in getattr(data, "layers", ())
    if wants_raw and getattr(data, "raw", None) is not None:
        data, variable = data.raw, None
    # A view's own X would be read whole from the file.
    whole, *selection = anndata_subset(data)
    layer, matrix = _matrix(whole, variable)
    layer = layer if hasattr(data, "layers") else "raw/X"
    names = partial(_names, data.obs_names, data.var_names)
    metadata = Metadata({}, ("obs", "var"), names, layer=layer)
    if whole is data or not _on_disk(matrix):
        return open_array(_matrix(data, variable)[1], metadata, options)
    base = open_array(matrix, Metadata(), Options())
    rows, columns = (
        np.atleast_1d(np.arange(size)[index]).ravel()
        for size, index in zip(matrix.shape, selection, strict=True)
    )
    if isinstance(base, CompressedSource):
        return base.subset(rows, columns, metadata, options)
    array = base.array if isinstance(base, SlicedSource) else matrix
    return dense_subset(array, rows, columns, metadata, options, base)


def _on_disk(matrix: Any) -> bool:
    """Tell h5py's and zarr's arrays, and AnnData's sparse ones in them, from those in memory."""
    return hasattr(matrix, "attrs") or hasattr(matrix, "group")
