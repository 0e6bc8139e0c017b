"""HDF5 files: plain ones, AnnData's ``.h5ad`` and MATLAB's, and the way in to NetCDF-4."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from lazycur._oracle.source import Source
from lazycur._oracle.sources import netcdf_hdf5
from lazycur._oracle.sources.compressed import CompressedSource
from lazycur._oracle.sources.container import Container, SparseLayout
from lazycur._oracle.sources.conventions import default_fill, text, value_type, with_default_fill
from lazycur._oracle.sources.hdf5_array import (
    THREADS,
    Hdf5Array,
    Location,
    location_in,
    location_of,
    open_array,
    open_file,
)
from lazycur._oracle.sources.stored import Metadata, Options


class Hdf5Container(Container):
    """The nodes of an h5py file."""

    def __init__(self, file: Any, location: Location | None) -> None:
        super().__init__(str(location or file.filename))
        self._file, self._location = file, location

    def node(self, path: str) -> Any | None:
        """Open a data set or a group."""
        node = self._file.get(path.strip("/") or "/")
        if node is None or not (hasattr(node, "shape") or hasattr(node, "keys")):  # a named type
            return None
        bare_dimension = "not a netCDF variable" in text(self.attrs(node).get("NAME"))
        return None if bare_dimension else node

    def children(self, path: str) -> list[str]:
        """List a group, without the one in which MATLAB keeps the contents of cells."""
        return [name for name in self._file[path or "/"] if name not in ("#refs#", "#subsystem#")]

    def attrs(self, node: Any) -> Mapping[str, Any]:
        """Return the attributes that h5py can read."""
        attrs = {}
        for name in node.attrs:
            with suppress(OSError, TypeError):
                attrs[name] = node.attrs[name]
        fill = default_fill(node.dtype) if getattr(node, "shape", None) else None
        # Floats never have this fill value by chance. The greatest integer may be an image's.
        from_netcdf = fill is not None and (node.dtype.kind == "f" or "DIMENSION_LIST" in attrs)
        if from_netcdf and node.fillvalue == fill:
            return with_default_fill(attrs, node.dtype)
        return attrs

    def dims(self, array: Any) -> Sequence[str] | None:
        """Return the names of a data set's dimension scales, or its dimensions' labels."""
        names = [dim[0].name.rpartition("/")[2] if len(dim) else dim.label for dim in array.dims]
        return names if all(names) else None

    def is_matrix(self, array: Any) -> bool:
        """Tell whether a data set could be decomposed. MATLAB keeps text as integers."""
        numeric = value_type(array.dtype).kind in "biufc"
        is_text = text(self.attrs(array).get("MATLAB_class")) == "char"
        return len(array.shape or ()) >= 2 and numeric and not is_text

    def sparse_layout(self, group: Any) -> SparseLayout | None:
        """Return how a group holds a sparse matrix. MATLAB's is transposed, like its dense ones."""
        if "MATLAB_sparse" in group.attrs and "jc" in group:
            shape = (len(group["jc"]) - 1, int(group.attrs["MATLAB_sparse"]))
            return SparseLayout(("data", "ir", "jc"), shape, by_row=True)
        return super().sparse_layout(group)

    def _array(self, dataset: Any) -> Hdf5Array:
        return Hdf5Array(dataset, location_in(self._file, self._location, dataset))

    def dense_source(self, array: Any, metadata: Metadata, options: Options) -> Source:
        """Return the source of a data set."""
        return open_array(self._array(array), metadata, options)

    def sparse_source(
        self, parts: list[Any], shape: Any, by_row: bool, metadata: Metadata, options: Options
    ) -> Source:
        """Return the source of a sparse matrix."""
        arrays = [self._array(part) for part in parts]
        what = f"sparse matrix in {self.description}"
        return CompressedSource(arrays, shape, by_row, metadata, options, what, THREADS, _portable)


def _portable(array: Hdf5Array) -> Hdf5Array | None:
    return array if array.portable else None


def _source(file: Any, location: Location | None, within: str, options: Options) -> Source:
    if netcdf := netcdf_hdf5.container_of(file, location, within, options.variable):
        return netcdf.source(options, netcdf_hdf5.netcdf_path(within))
    return Hdf5Container(file, location).source(options, within)


def from_object(node: Any, options: Options) -> Source:
    """Return the source of an open file, group or data set."""
    if not node:
        raise ValueError("this h5py object's file is closed; keep it open, or give its path")
    if node.name is None:  # it has no link in its file
        return open_array(Hdf5Array(node, None), Metadata(dict(node.attrs)), options)
    return _source(node.file, location_of(node.file), node.name.strip("/"), options)


def from_location(location: Location, options: Options) -> Source:
    """Return the source in a file, which stays open for as long as the source lives."""
    return _source(open_file(location), location, "", options)


def from_stream(stream: Any, options: Options) -> Source:
    """Return the source in an open binary file."""
    return _source(open_file(stream), None, "", options)
