"""A result as a NetCDF file."""

from pathlib import Path
from typing import Any

import numpy as np

from lazycur._errors import import_extra
from lazycur._oracle.label_types import label_values
from lazycur._results.base import Result

#: The attributes of a coordinate that hold for any choice of its values too.
_MEANING = ("units", "calendar", "standard_name", "long_name", "positive")


def _storable(coordinate: Any) -> Any:
    """Return a coordinate in a type that NetCDF has: times in UTC, and text for pandas's others."""
    values = np.asarray(coordinate.values)
    if getattr(coordinate.dtype, "tz", None):
        values = coordinate.to_index().tz_convert(None).to_numpy()
    elif values.dtype == object and not all(hasattr(time, "calendar") for time in values.flat):
        values = label_values(values)
    attrs = {name: value for name, value in coordinate.attrs.items() if name != "bounds"}
    return coordinate.dims, values, attrs


def write_netcdf(result: Result, path: Path) -> None:
    """Write `to_xarray`'s data set. Complex values get a last dimension for their two parts."""
    xarray, dataset = import_extra("xarray", "xarray", "writing NetCDF"), result.to_xarray()
    stacked = [dim for dim, index in dataset.indexes.items() if index.nlevels > 1]
    dataset = dataset.reset_index([dim for dim in stacked if dim in dataset.dims])
    variables = {}
    for name, array in dataset.data_vars.items():
        variables[name] = values = array.variable
        if values.dtype.kind == "c":
            parts = xarray.Variable.concat([values.real, values.imag], "complex")
            variables[name] = parts.transpose(..., "complex")
    coords = {name: _storable(coordinate) for name, coordinate in dataset.coords.items()}
    for name, (_, _, attrs) in coords.items():
        if (whole := name.removeprefix("chosen_")) != name and whole in coords and not attrs:
            attrs.update({key: value for key, value in coords[whole][2].items() if key in _MEANING})
    # CF allows a coordinate no missing values, and xarray would declare NaN as one.
    encoding = {name: {"_FillValue": None} for name in coords}
    xarray.Dataset(variables, coords, dataset.attrs).to_netcdf(path, encoding=encoding)
