"""Telling which kind of source an object or a path is, without importing what it is not."""

import os
import sys
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

import numpy as np

from lazycur._errors import ReadError
from lazycur._oracle.retry import redact
from lazycur._oracle.source import Source, is_sparse
from lazycur._oracle.sources import frames, hdf5, netcdf_c, npz, refusals
from lazycur._oracle.sources.anndata_objects import from_anndata
from lazycur._oracle.sources.file_lists import OpenFiles, files_named, is_url
from lazycur._oracle.sources.internals import h5py_node
from lazycur._oracle.sources.joined import JoinedSource
from lazycur._oracle.sources.memory import ArraySource, as_array_source
from lazycur._oracle.sources.remote_file import RemoteFile, remote_file
from lazycur._oracle.sources.sliced import SlicedSource
from lazycur._oracle.sources.sparse import SparseSource
from lazycur._oracle.sources.stacking import stacking_coordinate
from lazycur._oracle.sources.stored import Metadata, Options, StoredSource
from lazycur._oracle.sources.valid_range import check_valid_range
from lazycur._oracle.sources.xarray_objects import from_xarray

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096, 8192)  # a user's block may come first
_HEAD_BYTES = _HDF5_OFFSETS[-1] + len(_HDF5_SIGNATURE)
FILE_SUFFIXES = (
    ".nc",
    ".nc4",
    ".cdf",
    ".h5",
    ".hdf5",
    ".hdf",
    ".he5",
    ".h5ad",
    ".mat",
    ".npy",
    ".npz",
    ".nc3",
)


def _is_a(value: Any, module: str, *names: str) -> bool:
    """Test against classes of a module; nothing can be one unless the module is imported."""
    classes = (getattr(sys.modules.get(module), name, None) for name in names)
    return isinstance(value, tuple(filter(None, classes)))


def _is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS)


def open_source(source: Any, options: Options) -> Source:
    """Return the source of anything that ``as_oracle`` takes."""
    refusals.check_request(source, options.variable)
    with refusals.naming_missing_filters(lambda: "this source"):
        files = files_named(source, options)
        if files and len(files) > 1:
            return JoinedSource(OpenFiles(files, _open_one_of_several, options))
        source = files[0] if files else source
        try:
            opened = _open(source, options)
        except ValueError:  # row_dims may name a scalar coordinate, which makes a map one row
            names = [os.fspath(source)] if isinstance(source, str | os.PathLike) else []
            asked = names and options.row_dims is not None
            if not (asked and stacking_coordinate(names, _open_one_of_several, options)):
                raise
            return JoinedSource(OpenFiles(names, _open_one_of_several, options))
    if isinstance(opened, StoredSource):
        check_valid_range(opened)
    return opened


def _open_one_of_several(name: str, options: Options) -> StoredSource:
    opened = _open(name, options)
    assert isinstance(opened, StoredSource)
    return opened


def _open(source: Any, options: Options) -> Source:
    if is_url(source):
        return _open_url(source, options)
    if options.storage_options:
        raise ValueError("storage_options is for URLs; drop it, or give a URL such as s3://...")
    if isinstance(source, str) and source.startswith("file://"):
        source = url2pathname(urlsplit(source).path)
    if hasattr(type(source), "seek") and hasattr(type(source), "read"):
        return _open_stream(source, options)
    if isinstance(source, str | os.PathLike):
        return _open_path(Path(source).expanduser(), options)
    if _is_a(source, "xarray", "DataArray", "Dataset", "DataTree", "Variable"):
        return from_xarray(source, options, _open_labelled)
    if _is_a(source, "anndata", "AnnData", "Raw"):
        return from_anndata(source, options, _open_labelled)
    if _is_a(source, "pandas", "DataFrame"):
        return frames.from_pandas(source, options, _open_labelled)
    if _is_a(source, "dask.dataframe", "DataFrame"):
        return frames.from_dask(source, options, _open_labelled)
    if _is_a(source, "polars", "DataFrame"):
        return frames.from_polars(source, options, _open_labelled)
    if _is_a(source, "pyarrow", "Table", "RecordBatch"):
        return frames.from_arrow(source, options, _open_labelled)
    if _is_a(source, "polars", "LazyFrame"):
        raise TypeError("a polars LazyFrame cannot be read in parts; call its collect() first")
    if _is_a(source, "netCDF4", "Dataset", "Variable"):
        return netcdf_c.from_object(source, options)
    if _is_a(source, "h5netcdf", "Group", "Variable"):
        return hdf5.from_object(h5py_node(source), options)
    if _is_a(source, "scipy.io", "netcdf_file", "netcdf_variable"):
        from lazycur._oracle.sources import netcdf3

        return netcdf3.from_object(source, options)
    return _open_array(source, Metadata(), options)


def _open_labelled(array: Any, metadata: Metadata, options: Options) -> Source:
    return _open_array(array, metadata, options.without_variable())


def _open_array(array: Any, metadata: Metadata, options: Options) -> Source:
    if _is_a(array, "anndata.abc", "CSRDataset", "CSCDataset"):
        array = array.group
    if _is_a(array, "h5py", "HLObject"):
        return hdf5.from_object(array, options)
    if _is_a(array, "zarr", "Array", "Group") or _is_a(array, "zarr.abc.store", "Store"):
        from lazycur._oracle.sources import zarr_store

        return zarr_store.from_object(array, options)
    if options.variable is not None:
        raise ValueError(
            "variable= picks an array from a group or a file; "
            f"a {type(array).__name__} is one array, so drop it"
        )
    if _is_a(array, "dask.array", "Array"):
        from lazycur._oracle.sources.dask_array import DaskSource

        return DaskSource(array, metadata, options)
    if is_sparse(array):
        return SparseSource(array, metadata, options)
    if isinstance(array, np.ndarray):
        return ArraySource(array, metadata, options)
    if isinstance(getattr(array, "dtype", None), np.dtype) and hasattr(array, "__getitem__"):
        # Of an unknown kind, and perhaps too large to convert.
        chunks = array.chunking() if hasattr(array, "chunking") else getattr(array, "chunks", None)
        known = chunks if isinstance(chunks, list | tuple) else None
        return SlicedSource(array, known, metadata, options, type(array).__name__)
    return as_array_source(array, options)


def _open_path(path: Path, options: Options) -> Source:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if path.is_dir():
        from lazycur._oracle.sources import zarr_store

        return zarr_store.from_directory(path, options)
    source = _open_file(path, options)
    status = path.stat()
    source.origin = f"{path.resolve()} {status.st_size} {status.st_mtime_ns} {options.variable}"
    return source


def _open_file(path: Path, options: Options) -> Source:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        from lazycur._oracle.sources import netcdf3

        return netcdf3.from_path(path, options)
    if head.startswith(b"CDF\x05"):
        return netcdf_c.from_path(path, options)
    if head.startswith(b"\x93NUMPY"):
        return _open_array(_mapped(path), Metadata(), options)
    if _is_hdf5(head):
        return hdf5.from_location(path.resolve(), options)
    if path.suffix.lower() != ".xlsx" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if all(name.endswith(".npy") for name in archive.namelist()):
                return npz.from_path(path, options)
        from lazycur._oracle.sources import zarr_store

        return zarr_store.from_zip(path, options)
    raise refusals.unreadable(path, head)


def _mapped(path: Path) -> Any:
    try:
        return np.load(path, mmap_mode="r")
    except (EOFError, ValueError) as error:
        if "Python objects" in str(error):
            raise ValueError(f"{path} holds Python objects; save an array of numbers") from error
        raise ValueError(f"{path} is damaged or cut short ({error}); copy it again") from error


def _open_stream(stream: Any, options: Options) -> Source:
    stream.seek(0)
    head = stream.read(_HEAD_BYTES)
    if not (isinstance(head, bytes) and _is_hdf5(head)):
        raise TypeError("an open file must be HDF5 or NetCDF-4, in binary mode; give its path")
    return hdf5.from_stream(stream, options)


def _open_url(url: str, options: Options) -> Source:
    """Open a zarr store or a single file. Its name says which to try first."""
    from lazycur._oracle.sources import zarr_keys, zarr_store

    secrets = zarr_keys.secrets_at(url, options.storage_options)
    find = partial(remote_file, storage_options=options.storage_options or {}, secrets=secrets)
    if PurePosixPath(urlsplit(url).path).suffix.lower() not in FILE_SUFFIXES:
        try:
            return zarr_store.from_url(url, options)
        except FileNotFoundError:
            with suppress(OSError):  # then the absence of a store is the better message
                if (file := find(url)) and _is_hdf5(head := file.read(0, _HEAD_BYTES)):
                    return _open_remote(file, options)
                if file and head.startswith(b"PK"):
                    raise _to_download(file, "a zip file") from None
            raise
    file = find(url)
    head = file.read(0, _HEAD_BYTES) if file else b""
    if file and _is_hdf5(head):
        return _open_remote(file, options)
    if not file or head.lstrip().startswith(b"<"):  # a folder's listing, perhaps
        with suppress(ReadError):
            if any(find(f"{url.rstrip('/')}/{name}") for name in zarr_keys.NODE_FILES):
                return zarr_store.from_url(url, options)
    if not file:
        raise FileNotFoundError(f"{redact(url, secrets)} does not exist; check the address")
    raise _to_download(file, "a classic NetCDF file" if head[:3] == b"CDF" else "none of these")


def _to_download(file: RemoteFile, kind: str) -> ValueError:
    return ValueError(
        f"only zarr, HDF5 and NetCDF-4 can be read in parts from a URL, and {file} is {kind}; "
        "download it, and give its path"
    )


def _open_remote(file: RemoteFile, options: Options) -> Source:
    source = hdf5.from_location(file, options)
    source.origin = f"{file} {file.version} {options.variable}"
    source.expensive = True
    return source
