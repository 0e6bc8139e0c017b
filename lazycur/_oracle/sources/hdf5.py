"""HDF5 files, and with them NetCDF-4 and AnnData's ``.h5ad``."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lazycur._errors import ReadError, import_extra
from lazycur._oracle.source import Source
from lazycur._oracle.sources.compressed import CompressedSource
from lazycur._oracle.sources.container import Container, text
from lazycur._oracle.sources.conventions import NETCDF_FILL
from lazycur._oracle.sources.sliced import SlicedSource
from lazycur._oracle.sources.stored import Metadata, Options

_THREADS = 2  # h5py reads one at a time; the second thread does the algebra meanwhile


def _open(path: Path) -> Any:
    h5py = import_extra("h5py", "hdf5", "reading HDF5 and NetCDF-4 files")
    try:
        return h5py.File(path, "r")
    except OSError as error:
        raise ReadError(
            f"could not open {path} ({error}); if it is damaged, copy it again"
        ) from error


class _Reopened:
    """A data set by its file and name, since h5py's handles do not pickle."""

    def __init__(self, dataset: Any) -> None:
        self._path, self._name = Path(dataset.file.filename).resolve(), dataset.name

    @cached_property
    def _dataset(self) -> Any:
        return _open(self._path)[self._name]

    def __getitem__(self, region: Any) -> Any:
        return self._dataset[region]


def _portable(dataset: Any) -> _Reopened | None:
    file = dataset.file
    on_disk = file.mode == "r" and file.driver != "core" and Path(file.filename).is_file()
    return _Reopened(dataset) if on_disk else None


class Hdf5Source(SlicedSource):
    """An h5py data set."""

    def for_workers(self) -> Source | None:
        """Return a copy that opens the file again."""
        if (array := _portable(self.array)) is None:
            return None
        portable = copy.copy(self)
        portable.array, portable.read_coords = array, dict
        return portable


class Hdf5Container(Container):
    """The nodes under an h5py group."""

    def __init__(self, group: Any) -> None:
        super().__init__(f"{group.file.filename}{group.name}".rstrip("/"))
        self._group = group

    def node(self, path: str) -> Any | None:
        """Open a data set or a group."""
        node = self._group.get(path) if path.strip("/") else self._group
        bare_dimension = node is not None and "not a netCDF variable" in text(
            self.attrs(node).get("NAME")
        )
        return None if bare_dimension else node

    def children(self, path: str) -> list[str]:
        """List a group."""
        return list(self._group[path] if path else self._group)

    def attrs(self, node: Any) -> Mapping[str, Any]:
        """Return the attributes that h5py can read."""
        attrs = {}
        for name in node.attrs:
            with suppress(OSError, TypeError):
                attrs[name] = node.attrs[name]
        floats = getattr(node, "shape", None) and node.dtype.kind == "f"
        if floats and np.isclose(float(node.fillvalue), NETCDF_FILL):
            attrs.setdefault("_FillValue", node.fillvalue)
        return attrs

    def dims(self, array: Any) -> Sequence[str] | None:
        """Return the names of a data set's dimension scales, or its dimensions' labels."""
        names = [dim[0].name.rpartition("/")[2] if len(dim) else dim.label for dim in array.dims]
        return names if all(names) else None

    def dense_source(self, array: Any, metadata: Metadata, options: Options) -> Source:
        """Return the source of a data set."""
        what = f"HDF5 data set {array.file.filename}{array.name}"
        return Hdf5Source(array, array.chunks, metadata, options, what, _THREADS)

    def sparse_source(
        self, parts: list[Any], shape: Any, by_row: bool, metadata: Metadata, options: Options
    ) -> Source:
        """Return the source of a sparse matrix."""
        what = f"sparse matrix in {self.description}"
        return CompressedSource(parts, shape, by_row, metadata, options, what, _THREADS, _portable)


def from_object(node: Any, options: Options) -> Source:
    """Return the source of an open file, group or data set."""
    if not node:
        raise ValueError("this h5py object's file is closed; keep it open, or give its path")
    if hasattr(node, "shape") and options.variable is None:
        container = Hdf5Container(node.parent)
        metadata = container.metadata_beside(node.name.rpartition("/")[2], node)
        return container.dense_source(node, metadata, options)
    return Hdf5Container(node).source(options)


def from_path(path: Path, options: Options) -> Source:
    """Return the source in a file, which stays open for as long as the source lives."""
    return Hdf5Container(_open(path.resolve())).source(options)
