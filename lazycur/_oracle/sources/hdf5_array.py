"""The numbers of one HDF5 data set, on this process or another."""

import importlib
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from lazycur._errors import ReadError, import_extra
from lazycur._oracle.source import Source
from lazycur._oracle.sources.conventions import as_values, value_type
from lazycur._oracle.sources.remote_file import RemoteFile
from lazycur._oracle.sources.sliced import PortableSource
from lazycur._oracle.sources.stored import Metadata, Options

Location = Path | RemoteFile

THREADS = 2  # h5py reads one at a time; the second thread does the algebra meanwhile
_BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}
# Writers do not always record a filter's name.
_FILTER_NAMES = {4: "szip", 307: "bzip2", 32001: "blosc", 32004: "lz4", 32015: "zstd"}


def open_file(location: Location | BinaryIO) -> Any:
    """Open a file to read. It stays open for as long as any of its nodes lives."""
    h5py = import_extra("h5py", "hdf5", "reading HDF5 and NetCDF-4 files")
    try:
        return h5py.File(location.open() if isinstance(location, RemoteFile) else location, "r")
    except ReadError:
        raise
    except OSError as error:
        busy = isinstance(error, BlockingIOError) or "already open" in str(error)
        remedy = (
            "it is open for writing, so close it" if busy else "if it is damaged, copy it again"
        )
        raise ReadError(f"could not open the HDF5 file {location} ({error}); {remedy}") from error


def location_of(file: Any) -> Path | None:
    """Return where another process finds the same contents as an open file, if anywhere."""
    on_disk = file.mode == "r" and file.driver != "core" and Path(file.filename).is_file()
    return Path(file.filename).resolve() if on_disk else None


def location_in(file: Any, location: Location | None, dataset: Any) -> Location | None:
    """Return where a data set found in a file is. A link may have led to another file."""
    return location if dataset.file == file else location_of(dataset.file)


def _filters(dataset: Any) -> dict[int, str]:
    properties = dataset.id.get_create_plist()
    filters = (properties.get_filter(number) for number in range(properties.get_nfilters()))
    return {code: name.decode(errors="replace") for code, _, _, name in filters}


class Hdf5Array:
    """A data set that pickles by its file and name, since h5py's handles do not.

    ``shape`` may exceed the data set's own, as an unlimited dimension of NetCDF does where another
    variable has grown further. The rest then holds ``fill``.
    """

    def __init__(
        self,
        dataset: Any,
        location: Location | None,
        shape: tuple[int, ...] | None = None,
        fill: Any = None,
    ) -> None:
        self._dataset, self._location, self._name = dataset, location, dataset.name
        self._extent, self._fill = dataset.shape or (), fill
        self.shape = self._extent if shape is None else shape
        self.dtype, self.chunks = value_type(dataset.dtype), dataset.chunks
        self.description = f"HDF5 data set {location or dataset.file.filename}{dataset.name}"
        self._ready = False

    @property
    def portable(self) -> bool:
        """Whether another process can open the file."""
        return self._location is not None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_dataset": None, "_ready": False} if self.portable else {})

    def _opened(self) -> Any:
        if not self._ready:
            if self._dataset is None and self._location is not None:
                self._dataset = open_file(self._location)[self._name]
            if self._dataset and set(_filters(self._dataset)) - _BUILT_IN_FILTERS:
                with suppress(ImportError):  # HDF5 may find the filter by itself
                    importlib.import_module("hdf5plugin")  # this registers its filters
            self._ready = True
        if not self._dataset:
            raise ReadError(f"the file of the {self.description} is closed; keep it open")
        return self._dataset

    def __getitem__(self, region: Any) -> Any:
        dataset = self._opened()
        try:
            values = as_values(dataset[region])
        except OSError:
            self._require_filters()
            raise
        return values if self.shape == self._extent else self._padded(values, region)

    def _padded(self, values: Any, region: Any) -> Any:
        shape = np.broadcast_to(False, self.shape)[region].shape
        if shape == values.shape:
            return values
        padded = np.full(shape, self._fill, values.dtype)
        padded[tuple(map(slice, values.shape))] = values
        return padded

    def _require_filters(self) -> None:
        h5py = importlib.import_module("h5py")
        for code, name in _filters(self._dataset).items():
            if not h5py.h5z.filter_avail(code):
                known = _FILTER_NAMES.get(code) or name.partition(";")[0] or "unnamed"
                raise ReadError(
                    f"the {self.description} is compressed with filter {code} ({known}), which is "
                    "not installed; install hdf5plugin, or for a filter that it lacks, put the "
                    "plugin in HDF5_PLUGIN_PATH"
                ) from None


def open_array(array: Hdf5Array, metadata: Metadata, options: Options) -> Source:
    """Return the source of a data set."""
    return PortableSource(array, array.chunks, metadata, options, array.description, THREADS)
