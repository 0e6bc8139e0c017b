"""NetCDF's classic formats through SciPy, which maps them into memory and needs no extra."""

import warnings
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from lazycur._errors import ReadError
from lazycur._oracle.source import Source
from lazycur._oracle.sources import netcdf_c
from lazycur._oracle.sources.memory import ArraySource
from lazycur._oracle.sources.netcdf import Group, NetcdfContainer, Variable
from lazycur._oracle.sources.stored import Options


class _File(scipy.io.netcdf_file):  # type: ignore[misc]
    """SciPy makes each global attribute one of the object's, even over its own ``mode``."""

    def __setattr__(self, name: str, value: Any) -> None:
        from_file = isinstance(value, bytes | np.ndarray | np.generic)
        if not (from_file and not name.startswith("_") and hasattr(self, name)):
            super().__setattr__(name, value)


def _name(latin: str) -> str:
    """Return a name as the format defines it, in UTF-8; SciPy takes it for Latin-1."""
    with suppress(UnicodeError):
        return latin.encode("latin1").decode()
    return latin


def _attributes(owner: Any) -> dict[str, Any]:
    """Return the NetCDF attributes, which SciPy offers among the object's own."""
    kinds = bytes | str | int | float | np.ndarray | np.generic
    return {
        name: value
        for name, value in vars(owner).items()
        if isinstance(value, kinds) and name != "data"
    }


def _variable(variable: Any) -> Variable:
    values, dims = variable.data, variable.dimensions
    if not isinstance(values, np.ndarray) or not isinstance(dims, tuple):
        raise TypeError("an attribute named data or dimensions hides a variable from SciPy")
    return Variable(tuple(map(_name, dims)), _attributes(variable), values, ArraySource)


def _root(file: Any) -> Group:
    # Described at once, since closing the file empties it.
    variables = {_name(name): _variable(variable) for name, variable in file.variables.items()}
    members = {name: partial(variables.__getitem__, name) for name in variables}
    return Group({"coordinates": getattr(file, "coordinates", "")}, (), members)


def from_object(node: Any, options: Options) -> Source:
    """Return the source of SciPy's open file, or of one of its variables."""
    if isinstance(node, scipy.io.netcdf_file):
        return NetcdfContainer(_root(node), "the NetCDF file").source(options)
    root = Group({}, (), {"variable": partial(_variable, node)})
    return NetcdfContainer(root, "the NetCDF variable").source(options, "variable")


def from_path(path: Path, options: Options) -> Source:
    """Return the source in a file. One that SciPy cannot parse is left to netCDF4."""
    try:
        with warnings.catch_warnings():
            # SciPy warns on closing that the arrays keep the map alive, which is what we want.
            warnings.simplefilter("ignore", RuntimeWarning)
            with _File(path, mmap=True) as file:
                root = _root(file)
    except (IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        if find_spec("netCDF4") is not None:
            return netcdf_c.from_path(path, options)
        raise ReadError(
            f"SciPy cannot read the NetCDF file {path} ({error}); if it is damaged, copy it "
            "again, and otherwise install lazycur's 'netcdf' extra"
        ) from error
    return NetcdfContainer(root, str(path)).source(options)
