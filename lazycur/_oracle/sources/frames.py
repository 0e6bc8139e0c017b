"""Data frames of pandas, dask, polars and Arrow, labelled by their column names and any index."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from lazycur._oracle.label_types import label_values, level_names, of_index
from lazycur._oracle.labels import Coordinate
from lazycur._oracle.reads import Reads
from lazycur._oracle.source import Source, working_dtype
from lazycur._oracle.sources.stored import Metadata, OpenArray, Options
from lazycur._types import Array, DType

_UNNAMED = ("row", "column")


def _coordinates(indexes: Sequence[Any], dims: tuple[str, ...]) -> dict[str, Coordinate]:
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


def _metadata(*indexes: Any) -> Metadata:
    """Return the labels of a frame with these pandas indexes for its rows and columns."""
    dims = tuple(
        unnamed if index.name is None else str(index.name)
        for unnamed, index in zip(_UNNAMED, indexes, strict=True)
    )
    dims = dims if len(set(dims)) == 2 else _UNNAMED
    return Metadata({}, dims, partial(_coordinates, indexes, dims))


def _check(options: Options, numeric: Iterable[tuple[Any, bool]], remedy: str) -> None:
    """Refuse a frame that is not one matrix, given whether each named column holds numbers."""
    if options.variable is not None:
        raise ValueError("a DataFrame is one matrix, so drop variable=; select its columns first")
    if others := [name for name, holds_numbers in numeric if not holds_numbers]:
        raise TypeError(
            f"the column {others[0]!r} of the DataFrame holds entries that are not numbers; "
            f"keep the others with {remedy}"
        )


def _check_pandas(frame: Any, options: Options) -> None:
    numeric = ((name, dtype.kind in "biufc") for name, dtype in frame.dtypes.items())
    _check(options, numeric, "select_dtypes('number'), or make it the index")


def _common_type(dtypes: Iterable[Any]) -> DType:
    """Return a type for all the columns. A nullable one needs floating point, for NaN."""
    plain = {d if isinstance(d, np.dtype) and d.kind != "O" else np.dtype(float) for d in dtypes}
    return np.result_type(*plain or [float])


def _values(frame: Any, dtype: DType) -> Array:
    gaps = {"na_value": np.nan} if dtype.kind in "fc" else {}
    return np.asarray(frame.to_numpy(dtype, **gaps))


def from_pandas(frame: Any, options: Options, open_array: OpenArray) -> Source:
    """Return the source of a pandas DataFrame."""
    _check_pandas(frame, options)
    values = frame.to_numpy()
    if values.dtype == object:  # its columns are nullable, or mix booleans and numbers
        values = _values(frame, _common_type(frame.dtypes))
    return open_array(values, _metadata(*frame.axes), options)


def from_dask(frame: Any, options: Options, open_array: OpenArray) -> Source:
    """Return the source of a dask DataFrame, with a chunk for each partition.

    dask does not know how long the partitions are, so finding the shape takes one pass.
    """
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    _check_pandas(frame, options)
    # The other ways to shuffle keep state, and give a partition only when all are asked for.
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        partitions = frame.to_delayed()
    indexes = dask.compute(*(partition.index for partition in partitions))
    # The declared types are only a guess: an integer column may have NaN in a later partition.
    dtype = working_dtype(_common_type(frame.dtypes))
    name = f"values-{dask.base.tokenize(frame)}"
    convert = partial(_values, dtype=dtype)
    tasks = {(name, i, 0): (convert, partition.key) for i, partition in enumerate(partitions)}
    array = dask.array.Array(
        HighLevelGraph.from_collections(name, tasks, dependencies=partitions),
        name,
        (tuple(map(len, indexes)), (len(frame.columns),)),
        dtype,
    )
    index = indexes[0].append(list(indexes[1:]))
    source = open_array(array, _metadata(index, frame.columns), options)
    source.probe = source.opening = Reads(source.grid.size, len(partitions), source.pass_bytes, 1)
    return source


def from_polars(frame: Any, options: Options, open_array: OpenArray) -> Source:
    """Return the source of a polars DataFrame."""
    import polars

    types = frame.schema.items()
    numeric = ((name, t.is_numeric() or t in (polars.Boolean, polars.Null)) for name, t in types)
    _check(options, numeric, "select(polars.selectors.numeric())")
    return _from_columns(frame.columns, frame.get_columns(), options, open_array)


def from_arrow(table: Any, options: Options, open_array: OpenArray) -> Source:
    """Return the source of an Arrow table or record batch."""
    from pyarrow import types

    if table.schema.pandas_metadata:  # some of its columns may stand for an index
        with suppress(ImportError):
            return from_pandas(table.to_pandas(), options, open_array)
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null)
    numeric = ((field.name, any(test(field.type) for test in tests)) for field in table.schema)
    _check(options, numeric, "select or drop_columns")
    return _from_columns(table.column_names, table.columns, options, open_array)


def _from_columns(
    names: Sequence[str], columns: Sequence[Any], options: Options, open_array: OpenArray
) -> Source:
    """Return the source of named columns that convert to NumPy, with None or NaN for a null."""
    arrays = [np.asarray(column) for column in columns]
    values = np.array(arrays, _common_type(array.dtype for array in arrays), ndmin=2).T
    coords = {"column": Coordinate(("column",), label_values(names), {})}
    return open_array(values, Metadata({}, _UNNAMED, coords.copy), options)
