"""Telling which kind of source an object or a path is, without importing what it is not."""

import os
import sys
import zipfile
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

import numpy as np

from lazycur._oracle.source import Source, is_sparse
from lazycur._oracle.sources import hdf5, labelled, npz
from lazycur._oracle.sources.memory import ArraySource, as_array_source
from lazycur._oracle.sources.sliced import SlicedSource
from lazycur._oracle.sources.sparse import SparseSource
from lazycur._oracle.sources.stored import Metadata, Options

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_TO_ARRAY = {
    ".csv": "numpy.loadtxt(path, delimiter=',')",
    ".tsv": "numpy.loadtxt(path)",
    ".txt": "numpy.loadtxt(path)",
    ".parquet": "pandas.read_parquet(path).to_numpy()",
    ".xlsx": "pandas.read_excel(path).to_numpy()",
    ".mat": "scipy.io.loadmat(path)[name]",
    ".mtx": "scipy.io.mmread(path).toarray()",
    ".tif": "tifffile.imread(path)",
    ".tiff": "tifffile.imread(path)",
}


def _is_a(value: Any, module: str, *names: str) -> bool:
    """Test against classes of a module; nothing can be one unless the module is imported."""
    return module in sys.modules and isinstance(
        value, tuple(getattr(sys.modules[module], name) for name in names)
    )


def open_source(source: Any, options: Options) -> Source:
    """Return the source of anything that ``as_oracle`` takes."""
    is_url = isinstance(source, str) and "://" in source and not source.startswith("file://")
    if options.storage_options and not is_url:
        raise ValueError("storage_options is for URLs; drop it, or give a URL such as s3://...")
    if is_url:
        from lazycur._oracle.sources import zarr_store

        return zarr_store.from_url(source, options)
    if isinstance(source, str) and source.startswith("file://"):
        source = url2pathname(urlsplit(source).path)
    if isinstance(source, str | os.PathLike):
        return _open_path(Path(source).expanduser(), options)
    if _is_a(source, "xarray", "DataArray", "Dataset", "Variable"):
        return labelled.from_xarray(source, options, _open_labelled)
    if _is_a(source, "anndata", "AnnData"):
        return labelled.from_anndata(source, options, _open_labelled)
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
        head = file.read(2056)
    if any(head.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048)):
        return hdf5.from_path(path, options)
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        from lazycur._oracle.sources.netcdf3 import ClassicContainer

        return ClassicContainer(path).source(options)
    if head.startswith(b"\x93NUMPY"):
        return _open_array(np.load(path, mmap_mode="r"), Metadata(), options)
    if path.suffix.lower() != ".xlsx" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if all(name.endswith(".npy") for name in archive.namelist()):
                return npz.from_path(path, options)
        from lazycur._oracle.sources import zarr_store

        return zarr_store.from_zip(path, options)
    raise ValueError(
        f"{path} is not in a format that can be read in parts (zarr, HDF5, NetCDF, .npy, .npz); "
        + _conversion(path, head)
    )


def _conversion(path: Path, head: bytes) -> str:
    if head.startswith(b"CDF"):
        return "convert it with: nccopy -k netCDF-4 old.nc new.nc"
    if path.name in ("zarr.json", ".zarray", ".zgroup"):
        return "give the directory that holds it"
    suffixes = (suffix.lower() for suffix in reversed(path.suffixes))
    if reader := next((_TO_ARRAY[s] for s in suffixes if s in _TO_ARRAY), None):
        return f"convert it once with numpy.save('matrix.npy', {reader})"
    return "if it should be, it is damaged; otherwise convert it with numpy.save or zarr.save_array"
