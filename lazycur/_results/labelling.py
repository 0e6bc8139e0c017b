"""Results with their dimension names and coordinates."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from lazycur._errors import import_extra
from lazycur._oracle.labels import AxisLabels, Coordinate, Labels
from lazycur._types import Array


def _decoded(coordinate: Coordinate) -> Coordinate:
    """Turn times that a file holds as numbers into dates, where xarray is there to do it."""
    if " since " in coordinate.attrs.get("units", "") and coordinate.values.dtype.kind in "iuf":
        with suppress(ImportError, OverflowError, ValueError):  # then they stay numbers
            import xarray

            variable = xarray.Variable(coordinate.dims, coordinate.values, dict(coordinate.attrs))
            variable = xarray.coders.CFDatetimeCoder().decode(variable)
            return Coordinate(coordinate.dims, variable.values, variable.attrs)
    return coordinate


def labels_at(axis: AxisLabels, indices: Array) -> dict[str, Array]:
    """Return each coordinate at some rows or columns; a dimension without one gives positions."""
    positions = dict(zip(axis.dims, np.unravel_index(indices, axis.shape), strict=True))
    found = {
        name: _decoded(
            c._replace(values=c.values[tuple(positions[dim] for dim in c.dims)], dims=("at",))
        ).values
        for name, c in axis.coords.items()
    }
    return positions | found


class DatasetBuilder:
    """Gathers factors into an ``xarray.Dataset``, under names that the labels do not use."""

    def __init__(self, labels: Labels) -> None:
        self._xarray = import_extra("xarray", "xarray", "to_xarray")
        self._labels = labels
        self._variables: dict[str, Any] = {}
        self._coords: dict[str, Any] = {
            name: tuple(_decoded(c)) for axis in labels for name, c in axis.coords.items()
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

    def build(self, attrs: Mapping[str, Any]) -> Any:
        """Return the data set."""
        return self._xarray.Dataset(self._variables, self._coords, dict(attrs))
