"""Saying why something cannot be a source, and what would do."""

import re
import zlib
from collections.abc import Callable, Collection, Generator, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lazycur._errors import ReadError

_TEXT_TABLES = (".csv", ".tsv", ".txt")
_BLANKS = r"\s+"
_TO_ARRAY = {
    ".parquet": "pandas.read_parquet(path).select_dtypes('number').to_numpy()",
    ".xlsx": "pandas.read_excel(path).select_dtypes('number').to_numpy()",
    ".mat": "scipy.io.loadmat(path)[name]",
    ".mtx": "scipy.io.mmread(path).toarray()",
    ".tif": "tifffile.imread(path)",
    ".tiff": "tifffile.imread(path)",
}
_BY_SIGNATURE = {
    b"version https://git-lfs": "it is a Git LFS pointer; fetch the data with git lfs pull",
    b"<!doctype html": "it is a web page, which a failed download may have left; fetch it again",
    b"<html": "it is a web page, which a failed download may have left; fetch it again",
    b"grib": "it is GRIB; open it with xarray.open_dataset(path, engine='cfgrib', chunks={})",
    b"\x0e\x03\x13\x01": "it is HDF4; convert it with h4toh5",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"bzh": "it is compressed with bzip2; unpack it first",
    b"pk\x03\x04": "it is a zip archive that is damaged or cut short; copy it again",
}
#: How HDF5, netCDF-C, numcodecs and zarr say that they lack the code to decompress something.
_NO_FILTER = re.compile(
    r"can't find plugin|can't open directory[^)]*plugin|required filter[^)]*not registered"
    r"|undefined filter|codec not available: [^)]*|Unknown codec: [^)]*"
    r"|codec '[^']*' is not available"
)
_JOIN = (
    "a source is one array, so join them first, with xarray.concat or "
    "dask.array.concatenate, which read nothing"
)


def check_request(source: Any, variable: Any) -> None:
    """Refuse several open sources, or several variables, in the place of one."""
    is_xarray = type(source).__module__.startswith("xarray")  # its names may be of any type
    if not (isinstance(variable, str | None) or (is_xarray and isinstance(variable, Hashable))):
        several = isinstance(variable, Collection) and not isinstance(variable, bytes)
        raise TypeError(
            f"variable= takes the name of one array, not {variable!r}; "
            + (
                "to decompose several together, join them first, with xarray's "
                "dataset[names].to_dataarray() or to_stacked_array"
                if several
                else "give it as a string"
            )
        )
    package = type(source).__module__.partition(".")[0]
    if isinstance(source, Mapping) and package in ("builtins", "collections", "numpy"):
        raise TypeError(f"a {type(source).__name__} is no matrix; give one of its arrays")
    if isinstance(source, Generator):
        raise TypeError(
            f"a generator is no matrix; if it yields files, give a list of them; if blocks, {_JOIN}"
        )
    if isinstance(source, list | tuple) and len(source):
        if all(hasattr(item, "data_vars") or hasattr(item, "obs_names") for item in source):
            raise TypeError(f"this is a list of {len(source)} data sets; {_JOIN}")
        if len({item.shape for item in source if hasattr(item, "shape")}) > 1:
            raise TypeError(f"this is a list of arrays of different shapes; {_JOIN}")


@contextmanager
def naming_missing_filters(what: Callable[[], str]) -> Iterator[None]:
    """Say so if a read fails for want of a compression filter, which is no damage."""
    try:
        yield
    except ReadError as error:
        if not (found := _NO_FILTER.search(str(error))):
            raise
        remedy = (
            "install the package that provides it, such as imagecodecs, and register its codecs"
            if "codec" in found[0]
            else "install hdf5plugin and import it, or put the plugin in HDF5_PLUGIN_PATH"
        )
        raise ReadError(
            f"{what()} needs a compression filter that is not installed ({found[0]}); {remedy}"
        ) from error.__cause__


def unreadable(path: Path, head: bytes) -> ValueError:
    """Return the error for a file in no format that is read, given its first bytes."""
    return ValueError(
        f"{path} is not in a format that can be read in parts (zarr, HDF5, NetCDF, .npy, .npz); "
        + _remedy(path, head)
    )


def _is_number(field: str) -> bool:
    with suppress(ValueError):
        float(field)
        return True
    return False


def _table_reader(head: bytes) -> str:
    """Return the expression that reads the numbers of a table in text, given its first bytes."""
    with suppress(zlib.error):
        head = zlib.decompressobj(wbits=31).decompress(head)  # if it is gzip
    lines = head.decode("utf-8-sig", "replace").splitlines()
    whole = lines if head.endswith(b"\n") or len(lines) < 3 else lines[:-1]  # it may be cut short
    rows = [line for line in whole if line.strip() and line[0] != "#"] or [""]
    delimiter = next((mark for mark in "\t;," if mark in rows[0]), None)
    table = [row.split(delimiter) for row in rows]
    if all(_is_number(field) for row in table for field in row) and head.isascii():
        return f"numpy.loadtxt(path, delimiter={delimiter!r})"
    options = [f"sep={delimiter or _BLANKS!r}"]
    if head.startswith(b"#"):
        options.append("comment='#'")
    if delimiter == ";" and re.search(r"\d,\d", "\n".join(rows)):
        options.append("decimal=','")
        table = [[field.replace(",", ".") for field in row] for row in table]
    # A header has text above a number, or begins with the empty heading of an index.
    headings = [top for top, *rest in zip(*table, strict=False) if any(map(_is_number, rest))]
    if all(map(_is_number, filter(None, headings))) and table[0][0]:
        options.append("header=None")
    elif not table[0][0].strip('"'):
        options.append("index_col=0")
    return f"pandas.read_csv(path, {', '.join(options)}).select_dtypes('number').to_numpy(float)"


def _remedy(path: Path, first_bytes: bytes) -> str:
    head = first_bytes.lstrip().lower()
    if not head:
        return "it is empty, so write or copy it again"
    if path.name in ("zarr.json", ".zarray", ".zgroup"):
        return "give the directory that holds it"
    known = [why for start, why in _BY_SIGNATURE.items() if head.startswith(start)]
    suffixes = [suffix.lower() for suffix in reversed(path.suffixes)]
    reader = next((_TO_ARRAY[s] for s in suffixes if s in _TO_ARRAY), None)
    if any(suffix in _TEXT_TABLES for suffix in suffixes):
        reader = _table_reader(first_bytes)
    if reader and not head.startswith(b"version https"):
        return f"convert it once with numpy.save('matrix.npy', {reader})"
    if known:
        return known[0]
    return "if it should be, it is damaged; otherwise convert it with numpy.save or zarr.save_array"
