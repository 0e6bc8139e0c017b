"""pandas data frames, whose index and columns are their labels."""

from functools import partial
from typing import Any

import numpy as np

from lazycur._oracle.label_types import level_names, of_index
from lazycur._oracle.labels import Coordinate
from lazycur._oracle.source import Source
from lazycur._oracle.sources.stored import Metadata, OpenArray, Options

_UNNAMED = ("row", "column")


def _coordinates(indexes: list[Any], dims: tuple[str, ...]) -> dict[str, Coordinate]:
    import pandas

    coords = {}
    for dim, index in zip(dims, indexes, strict=True):
        if dim in _UNNAMED and index.equals(pandas.RangeIndex(len(index))):
            continue
        coords[dim] = of_index(index, dim, {})
        for number, name in enumerate(level_names(index, dim) if index.nlevels > 1 else ()):
            if name not in coords and name not in dims:
                coords[name] = of_index(index.get_level_values(number), dim, {})
    return coords


def from_frame(frame: Any, options: Options, open_array: OpenArray) -> Source:
    """Return the source of a data frame."""
    if options.variable is not None:
        raise ValueError("a DataFrame is one matrix, so drop variable=; select its columns first")
    if others := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biufc"]:
        raise TypeError(
            f"the column {others[0]!r} of the DataFrame holds entries that are not numbers; "
            "keep the others with select_dtypes('number'), or make it the index"
        )
    values = frame.to_numpy()
    if values.dtype == object:  # its columns are nullable, or mix booleans and numbers
        is_complex = any(dtype.kind == "c" for dtype in frame.dtypes)
        values = frame.to_numpy(complex if is_complex else float, na_value=np.nan)
    dims = tuple(
        unnamed if index.name is None else str(index.name)
        for unnamed, index in zip(_UNNAMED, frame.axes, strict=True)
    )
    dims = dims if len(set(dims)) == 2 else _UNNAMED
    return open_array(values, Metadata({}, dims, partial(_coordinates, frame.axes, dims)), options)
