"""NetCDF-4. h5netcdf says what is in a file, and h5py reads the numbers.

h5netcdf's own reads work out a variable's shape anew each time, and load the whole of one that is
shorter than its unlimited dimension. netCDF4's cannot run beside another thread's.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from posixpath import join
from typing import Any

from lazycur._oracle.sources.conventions import default_fill
from lazycur._oracle.sources.hdf5_array import Hdf5Array, Location, location_in, open_array
from lazycur._oracle.sources.netcdf import Group, NetcdfContainer, Variable

#: The format's prefix for a variable that has a dimension's name and is not its coordinate.
_RENAMED = "_nc4_non_coord_"
_FILE_MARKS = ("_NCProperties", "_nc3_strict")
_VARIABLE_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")
_MEMBERS_INSPECTED = 16  # files from before 2016 have marks only on their variables


def netcdf_path(hdf5_path: str) -> str:
    """Return the path that NetCDF gives to an HDF5 node."""
    return hdf5_path.replace(_RENAMED, "")


def _is_netcdf(file: Any) -> bool:
    if any(mark in file.attrs for mark in _FILE_MARKS):
        return True
    members = (file.get(name) for name in islice(file, _MEMBERS_INSPECTED))
    return any(m is not None and mark in m.attrs for m in members for mark in _VARIABLE_MARKS)


def _attributes(node: Any) -> Mapping[str, Any]:
    attrs = {}
    for name in node.attrs:
        with suppress(OSError, TypeError, UnicodeError):  # of a type that h5py cannot read
            attrs[name] = node.attrs[name]
    return attrs


def _variable(group: Any, stored: Any, name: str, location: Location | None) -> Variable:
    variable = group.variables[name]
    dataset = stored[_RENAMED + name if _RENAMED + name in stored else name]
    attrs, dims = _attributes(variable), variable.dimensions
    named = len(dims) == dataset.ndim and not any(dim.startswith("phony_dim_") for dim in dims)
    fill = attrs.get("_FillValue", default_fill(dataset.dtype))
    if fill is None:
        fill = "" if dataset.dtype.kind in "OS" else 0
    location = location_in(stored.file, location, dataset)
    # h5netcdf finds a dimension by its name, so a nearer group's can pass for the right one.
    sizes = zip(variable.shape, dataset.shape, dataset.maxshape, strict=True) if named else ()
    shape = tuple(max(full, own) if most is None else own for full, own, most in sizes)
    array = Hdf5Array(dataset, location, shape if named else None, fill)
    return Variable(dims if named else None, attrs, array, open_array)


def _group(root: Any, file: Any, path: str, location: Location | None) -> Group:
    # Each member holds the root, since h5netcdf's groups refer to it only weakly.
    group = root[path] if path else root
    variables = {
        name: partial(_member, root, file, path, name, location) for name in group.variables
    }
    groups = {
        name: partial(_group, root, file, f"{path}/{name}", location) for name in group.groups
    }
    return Group(_attributes(group), tuple(group.dimensions), {**variables, **groups})


def _member(root: Any, file: Any, path: str, name: str, location: Location | None) -> Variable:
    return _variable(root[path] if path else root, file[path or "/"], name, location)


def container_of(
    file: Any, location: Location | None, within: str, variable: str | None
) -> NetcdfContainer | None:
    """Return an h5py file as NetCDF, or None if the part that is wanted is only plain HDF5.

    Without h5netcdf all of it is.
    """
    if not _is_netcdf(file):
        return None
    try:
        import h5netcdf

        root = h5netcdf.File(file, "r", phony_dims="access")
        container = NetcdfContainer(
            _group(root, file, "", location), str(location or file.filename)
        )
        within = netcdf_path(within)
        if not isinstance(container.node(join(within, variable or "")), Variable):
            list(container.candidates(within))  # h5netcdf checks a group only as it opens it
        return container if container.node(within) is not None else None
    except (ImportError, TypeError):  # h5netcdf is absent, or too old to take an open file
        return None
    except (KeyError, ValueError):  # another program has added what NetCDF forbids
        return None
