"""Results with their dimension names and coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lazycur._errors import import_extra
from lazycur._oracle.label_types import levels_of, restored
from lazycur._oracle.labels import AxisLabels, Coordinate, Labels
from lazycur._types import Array


def labels_at(axis: AxisLabels, indices: Array) -> dict[str, Array]:
    """Return each coordinate at some rows or columns; a dimension without one gives positions."""
    positions = dict(zip(axis.dims, np.unravel_index(indices, axis.shape), strict=True))
    found = {}
    for name, (dims, values, attrs) in axis.coords.items():
        chosen = values[tuple(positions[dim] for dim in dims)]
        found[name] = np.asarray(restored(Coordinate(("at",), chosen, attrs)).values)
    for name, levels in _stacked(axis).items():
        columns = (_items(found[level]) for level in levels)
        found[name] = np.fromiter(zip(*columns, strict=True), object, len(indices))
    return positions | found


def _items(values: Array) -> list[Any]:
    """Return Python's own numbers and strings. It has no times as fine as NumPy's."""
    return list(values if values.dtype.kind in "mM" else values.tolist())


def _stacked(axis: AxisLabels) -> dict[str, list[str]]:
    """Return the levels of each dimension that has a MultiIndex."""
    coords = axis.coords
    return {
        name: levels
        for name, coordinate in coords.items()
        if (levels := levels_of(coordinate))
        and all(level in coords and coords[level].dims == (name,) for level in levels)
    }


class DatasetBuilder:
    """Gathers factors into an ``xarray.Dataset``, under names that the labels do not use."""

    def __init__(self, labels: Labels) -> None:
        self._xarray = import_extra("xarray", "xarray", "to_xarray")
        self._labels = labels
        self._variables: dict[str, Any] = {}
        self._coords: dict[str, Any] = {
            name: tuple(restored(c)) for axis in labels for name, c in axis.coords.items()
        }
        self._taken = {*self._coords, *labels.rows.dims, *labels.columns.dims}

    def name(self, wanted: str) -> str:
        """Return ``wanted``, with underscores added if the source uses it."""
        return self.name(f"{wanted}_") if wanted in self._taken else wanted

    def add(self, name: str, dims: tuple[str, ...], values: Any) -> None:
        """Add a small array."""
        self._variables[self.name(name)] = (dims, values)

    def add_left(self, name: str, factor: Any, dim: str) -> None:
        """Add a factor with one row for each of the matrix's, folded back to N-d."""
        rows = self._labels.rows
        self.add(name, (*rows.dims, dim), factor.reshape(*rows.shape, factor.shape[1]))

    def add_right(self, name: str, factor: Any, dim: str) -> None:
        """Add a factor with one column for each of the matrix's, folded back to N-d."""
        columns = self._labels.columns
        self.add(name, (dim, *columns.dims), factor.reshape(factor.shape[0], *columns.shape))

    def add_chosen(self, dim: str, indices: Array, labels: Mapping[str, Array]) -> None:
        """Label the chosen rows or columns."""
        self._coords[dim] = (dim, indices)
        for name, values in labels.items():
            self._coords.setdefault(self.name(f"chosen_{name}"), (dim, values))

    def number(self, dim: str, size: int) -> None:
        """Label a dimension by position."""
        self._coords[dim] = (dim, np.arange(size))

    def build(self, attrs: Mapping[str, Any]) -> Any:
        """Return the data set."""
        stacked = _stacked(self._labels.rows) | _stacked(self._labels.columns)
        indexed = {name for dim, levels in stacked.items() for name in (dim, *levels)}
        coords = {name: value for name, value in self._coords.items() if name not in indexed}
        dataset = self._xarray.Dataset(self._variables, coords, dict(attrs))
        for dim, levels in stacked.items():
            dataset = dataset.assign_coords(self._multiindex(dim, levels))
        return dataset

    def _multiindex(self, dim: str, levels: list[str]) -> Any:
        import pandas

        # Unlike xarray's set_index, this keeps a level's time zone.
        arrays = [self._coords[level][1] for level in levels]
        index = pandas.MultiIndex.from_arrays(arrays, names=levels)
        coords = self._xarray.Coordinates.from_pandas_multiindex(index, dim)
        for level in levels:
            coords[level].attrs.update(self._coords[level][2])
        return coords
