"""NetCDF through netCDF4: its open objects, and the classic files that SciPy cannot read."""

import math
import mmap
import threading
import weakref
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lazycur._errors import ReadError, import_extra
from lazycur._oracle.source import Source
from lazycur._oracle.sources.conventions import (
    RANGE_ATTRIBUTES,
    as_values,
    default_fill,
    value_type,
)
from lazycur._oracle.sources.netcdf import Group, NetcdfContainer, Variable
from lazycur._oracle.sources.sliced import PortableSource
from lazycur._oracle.sources.stored import Metadata, Options

_LOCK = threading.RLock()  # the C library is not safe to enter from two threads
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_APPLIED = (*_PACKING, *RANGE_ATTRIBUTES, "_FillValue", "missing_value")


class _File:
    """A file that closes once nothing refers to it.

    netCDF4's own objects refer to each other, and so would stay open until garbage is collected.
    """

    def __init__(self, path: Path) -> None:
        netcdf4 = import_extra("netCDF4", "netcdf", "reading this kind of NetCDF file")
        try:
            with _LOCK:
                self.path, self.dataset = path, netcdf4.Dataset(path)
        except OSError as error:
            message = f"the NetCDF file {path} is damaged ({error}); copy it again"
            raise ReadError(message) from error
        self.close = weakref.finalize(self, _close, self.dataset)


def _close(dataset: Any) -> None:
    with _LOCK:
        dataset.close()


class _Stored:
    """A variable's stored numbers, whatever its owner has asked netCDF4 to do to them."""

    def __init__(self, variable: Any, file: _File | None) -> None:
        self._variable, self._name = variable, variable.name
        self._file, self._path = file, file.path if file else None
        self.shape = tuple(variable.shape)
        ragged = type(variable.datatype).__name__ == "VLType"
        self.dtype = value_type(np.dtype(object if ragged else variable.dtype))
        unlimited = [axis for axis, dim in enumerate(variable.get_dims()) if dim.isunlimited()]
        self._last_unlimited = max(unlimited, default=0)

    @property
    def portable(self) -> bool:
        return self._path is not None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_variable": None, "_file": None} if self.portable else {})

    def __getitem__(self, region: Any) -> Any:
        with _LOCK:
            if self._variable is None and self._path is not None:
                self._file = _File(self._path)
                self._variable = self._file.dataset[self._name]
            variable = self._variable
            _require_open(variable, ReadError)
            mask, scale, strings = variable.mask, variable.scale, variable.chartostring
            variable.set_auto_maskandscale(False)
            variable.set_auto_chartostring(False)
            try:
                if self._may_be_garbled():
                    return self._in_steps(region)
                return as_values(variable[region])
            finally:
                variable.set_auto_mask(mask)
                variable.set_auto_scale(scale)
                variable.set_auto_chartostring(strings)

    def _may_be_garbled(self) -> bool:
        """Tell whether the variable may end short of an unlimited dimension other than its first.

        The C library misplaces the values of a read that crosses that end.
        """
        if not self._last_unlimited or self.dtype.kind not in "iuf" or not all(self.shape):
            return False
        fill: Any = getattr(self._variable, "_FillValue", default_fill(self.dtype))
        return np.array_equal(self._variable[(-1,) * len(self.shape)], fill, equal_nan=True)

    def _in_steps(self, region: Any) -> Any:
        """Read one position of the leading dimensions at a time."""
        slices = [slice(0, size) for size in self.shape] if region is ... else region
        values = np.empty([part.stop - part.start for part in slices], self.dtype)
        for step in np.ndindex(values.shape[: self._last_unlimited]):
            at = (part.start + offset for part, offset in zip(slices, step, strict=False))
            values[step] = self._variable[(*at, *slices[len(step) :])]
        return values


class _Joined:
    """A variable of an ``MFDataset``. netCDF4 unpacks it, since each file has its own packing."""

    portable = False

    def __init__(self, variable: Any, packed: bool) -> None:
        self._variable, self.shape = variable, tuple(variable.shape)
        self.dtype = np.dtype(float if packed else variable.dtype)

    def __getitem__(self, region: Any) -> Any:
        with _LOCK:
            return self._variable[region]


def _attributes(node: Any) -> dict[str, Any]:
    read = getattr(type(node), "getncattr", getattr)
    attrs = {}
    for name in node.ncattrs():
        try:
            attrs[name] = read(node, name)
        except (AttributeError, KeyError):  # of a type that netCDF4 cannot read
            continue
    return attrs


def _source(
    chunks: Any, description: str, array: Any, metadata: Metadata, options: Options
) -> Source:
    known = chunks if isinstance(chunks, list) else None
    return PortableSource(array, known, metadata, options, description)


def _variable(name: str, variable: Any, file: _File | None) -> Variable:
    attrs, what = _attributes(variable), f"NetCDF variable {name}"
    if hasattr(type(variable), "chunking"):
        open_array = partial(_source, variable.chunking(), what)
        return Variable(variable.dimensions, attrs, _Stored(variable, file), open_array)
    array = _Joined(variable, packed=any(key in attrs for key in _PACKING))
    said = {key: value for key, value in attrs.items() if key not in _APPLIED}
    return Variable(variable.dimensions, said, array, partial(_source, None, what))


def _group(group: Any, file: _File | None) -> Group:
    variables = {name: partial(_variable, name, v, file) for name, v in group.variables.items()}
    groups = {name: partial(_group, child, file) for name, child in (group.groups or {}).items()}
    return Group(_attributes(group), tuple(group.dimensions), {**variables, **groups})


def _root_of(node: Any) -> Any:
    group = node if hasattr(type(node), "groups") else node.group()
    return group if group.parent is None else _root_of(group.parent)


def _require_open(node: Any, error: type[Exception]) -> None:
    # The C library gives a closed file's number to the next, whose values would then be read.
    if not _root_of(node).isopen():
        raise error("this netCDF4 object's file is closed; keep it open, or give its path")


def from_object(node: Any, options: Options) -> Source:
    """Return the source of an open data set, group or variable."""
    _require_open(node, ValueError)
    is_group = hasattr(type(node), "groups")
    within = (node.path or "") if is_group else f"{node.group().path}/{node.name}"
    container = NetcdfContainer(_group(_root_of(node), None), "the NetCDF data set")
    return container.source(options, within.strip("/"))


def _is_complete(path: Path, file: Any) -> bool:
    """Tell whether a classic file has all its values. The C library reads lost ones as zeros."""
    sizes = [math.prod(v.shape) * v.dtype.itemsize for v in file.variables.values()]
    if sum(sizes) > path.stat().st_size:
        return False
    # Given a file in memory, it does refuse to read beyond the end.
    with path.open("rb") as raw, mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        try:
            checked = type(file)(path.name, memory=mapped)
        except OSError:  # it also reads beyond the end of a whole file that is mostly header
            return True
        with checked:
            checked.set_auto_maskandscale(False)
            try:
                for variable in checked.variables.values():
                    if all(variable.shape):
                        variable[(-1,) * variable.ndim]
            except (OSError, RuntimeError):
                return False
    return True


def from_path(path: Path, options: Options) -> Source:
    """Return the source in a classic file."""
    with _LOCK:
        file = _File(path.resolve())
        if not _is_complete(path, file.dataset):
            file.close()
            raise ReadError(f"the NetCDF file {path} is damaged: it is cut short; copy it again")
        return NetcdfContainer(_group(file.dataset, file), str(path)).source(options)
