"""Labels of any type as plain arrays, which a saved result can hold, and back again.

What NumPy's types cannot say goes into a coordinate's attributes, as text.
"""

import datetime
import json
import re
from contextlib import suppress
from typing import Any

import numpy as np

from lazycur._oracle.labels import Coordinate
from lazycur._types import Array

ZONE = "lazycur_time_zone"  #: the values are in UTC
PERIOD = "lazycur_period"  #: the frequency; the values are the periods' starts
INTERVAL = "lazycur_interval"  #: pandas's name of the type; the values are text
LEVELS = "lazycur_levels"  #: the coordinates that are a MultiIndex's levels, in JSON
_MARKS = (ZONE, PERIOD, INTERVAL, LEVELS)
# Saved results are not trusted, and pandas takes some other names of zones for paths.
_ZONE_NAME = re.compile(r"(?!dateutil)[\w+:-]+(/[\w+-]+)*")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def label_values(values: Any) -> Array:
    """Return labels as an array that holds no Python objects."""
    values = np.asarray(values)
    if values.dtype.kind in "OSTV":
        return np.array([_text(v) for v in values.ravel()], dtype=str).reshape(values.shape)
    return np.asarray(values, values.dtype.newbyteorder("="))


def _zone_name(times: Any) -> str:
    """Return a name that pandas takes for the zone of some times; failing that, their offset."""
    if name := getattr(times.tz, "key", None) or getattr(times.tz, "zone", None):
        return str(name)
    offsets = times.dropna().strftime("%z").unique()
    if times.tz == datetime.UTC or len(offsets) != 1:
        return "UTC"
    return f"{offsets[0][:3]}:{offsets[0][3:5]}"


def of_index(index: Any, dim: str, attrs: dict[str, str]) -> Coordinate:
    """Return the coordinate that stands for a pandas index. A MultiIndex needs its levels too."""
    import pandas

    if isinstance(index, pandas.MultiIndex):
        levels = json.dumps(level_names(index, dim))
        return Coordinate((dim,), label_values(index), attrs | {LEVELS: levels})
    if isinstance(index, pandas.CategoricalIndex):
        index = pandas.Index(index.to_numpy(), tupleize_cols=False)
    if index.dtype == object:
        is_date = index.inferred_type == "date"
        index = pandas.DatetimeIndex(index) if is_date else index.infer_objects()
    if isinstance(index, pandas.DatetimeIndex) and index.tz is not None:
        index, attrs = index.tz_convert(None), attrs | {ZONE: _zone_name(index)}
    elif isinstance(index, pandas.PeriodIndex):
        index, attrs = index.to_timestamp(), attrs | {PERIOD: index.freqstr}
    elif isinstance(index, pandas.IntervalIndex):
        attrs = attrs | {INTERVAL: str(index.dtype)}
    return Coordinate((dim,), label_values(index), attrs)


def level_names(index: Any, dim: str) -> list[str]:
    """Return the names of a MultiIndex's levels, with xarray's for those that have none."""
    return [
        f"{dim}_level_{number}" if name is None else str(name)
        for number, name in enumerate(index.names)
    ]


def levels_of(coordinate: Coordinate) -> list[str]:
    """Return the names of the coordinates that are this one's levels, if it is a MultiIndex."""
    with suppress(TypeError, ValueError):
        return list(map(str, json.loads(coordinate.attrs.get(LEVELS, "[]"))))
    return []


def restored(coordinate: Coordinate) -> Coordinate:
    """Return a coordinate with the values that it stands for, which may be a pandas index.

    Where the library that they need is absent, or does not take them, they stay as they are.
    """
    attrs = {name: value for name, value in coordinate.attrs.items() if name not in _MARKS}
    with suppress(ImportError, KeyError, OverflowError, TypeError, ValueError):
        if " since " in attrs.get("units", "") and coordinate.values.dtype.kind in "iuf":
            import xarray

            variable = xarray.Variable(coordinate.dims, coordinate.values, attrs)
            variable = xarray.coders.CFDatetimeCoder().decode(variable)
            times = variable.values
            if times.dtype == object:  # cftime has no NaT, and would give a gap the epoch's date
                times = np.where(np.isnan(coordinate.values), np.nan, times)
            return Coordinate(coordinate.dims, times, variable.attrs)
        if {ZONE, PERIOD, INTERVAL} & set(coordinate.attrs):
            return Coordinate(coordinate.dims, _index(coordinate), attrs)
    return coordinate._replace(attrs=attrs)


def _index(coordinate: Coordinate) -> Any:
    import pandas

    _, values, attrs = coordinate
    if ZONE in attrs:
        zone = attrs[ZONE] if _ZONE_NAME.fullmatch(attrs[ZONE]) else "UTC"
        return pandas.DatetimeIndex(values, tz="UTC").tz_convert(zone)
    if PERIOD in attrs:
        return pandas.DatetimeIndex(values).to_period(attrs[PERIOD])
    dtype = pandas.IntervalDtype(attrs[INTERVAL])
    ends = zip(*(label[1:-1].split(", ") for label in values.tolist()), strict=True)
    left, right = (pandas.Index(end).astype(dtype.subtype) for end in ends)
    return pandas.IntervalIndex.from_arrays(left, right, dtype.closed)
