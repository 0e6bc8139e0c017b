"""Drawing one value for each line of an axis, as its labels suit: a map, a curve or bars."""

from typing import Any, NamedTuple

import numpy as np

from lazycur._errors import import_extra
from lazycur._oracle.label_types import levels_of, restored
from lazycur._oracle.labels import AxisLabels
from lazycur._results.labelling import labels_at
from lazycur._types import Array

_MOST_BARS = 15
#: The colours span this percentile of the magnitudes, so that a few cells cannot wash out a map.
_COLOUR_PERCENTILE = 99.5
#: Stacked lines that fill less of their grid than one cell in so many are scattered points.
_MOST_CELLS_PER_LINE = 100
_HORIZONTAL = ("lon", "longitude", "x")
_MISSING = "#bdbdbd"


class _Scale(NamedTuple):
    """Where the lines are along one direction of a picture."""

    name: str
    places: Array
    counted: bool = False  #: whether the places are only positions


def literal(text: object) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def names_of(axis: AxisLabels) -> Array | None:
    """Return the lines' names, if that is what they are labelled by."""
    coordinate = axis.coords.get(axis.dims[0]) if len(axis.dims) == 1 else None
    if coordinate is None or coordinate.values.dtype.kind != "U" or levels_of(coordinate):
        return None
    return coordinate.values


def _scale(axis: AxisLabels, dim: str) -> _Scale:
    """Return a dimension's coordinate if it is one of numbers or times in order."""
    if coordinate := axis.coords.get(dim):
        values = restored(coordinate).values
        if not (isinstance(values, np.ndarray) and values.dtype.kind in "iufM"):
            values = coordinate.values
        if values.dtype.kind in "iufM" and not levels_of(coordinate):
            units = None if values.dtype.kind == "M" else coordinate.attrs.get("units")
            if (values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all():
                return _Scale(f"{dim} ({units})" if units else dim, values)
    return _Scale(dim, np.arange(axis.shape[axis.dims.index(dim)]), counted=True)


def _unstacked(axis: AxisLabels, values: Array) -> tuple[AxisLabels, Array]:
    """Put the lines of a stacked dimension back on their grid, where they are in one place each."""
    stacked = axis.coords.get(axis.dims[0]) if len(axis.dims) == 1 else None
    levels = levels_of(stacked) if stacked else []
    if len(levels) < 2 or not all(level in axis.coords for level in levels):
        return axis, values
    found = [np.unique(axis.coords[level].values, return_inverse=True) for level in levels]
    shape = tuple(len(distinct) for distinct, _ in found)
    if np.prod(shape, dtype=float) > _MOST_CELLS_PER_LINE * len(values):
        return axis, values
    grid = np.full(shape, np.nan)
    grid[tuple(at for _, at in found)] = values
    coords = {
        level: axis.coords[level]._replace(dims=(level,), values=distinct)
        for level, (distinct, _) in zip(levels, found, strict=True)
    }
    return AxisLabels(tuple(levels), shape, coords), grid.ravel()


def draw_along(ax: Any, axis: AxisLabels, values: Array, colour: str) -> str:
    """Draw the values. Return a note on any part of them that is left out."""
    notes = ["real part"] if values.dtype.kind == "c" else []
    axis, values = _unstacked(axis, values.real)
    long = [dim for dim, size in zip(axis.dims, axis.shape, strict=True) if size > 1]
    if len(long) > 1:
        notes += _draw_map(ax, axis, values.reshape(axis.shape), long[-2:])
    elif (names := names_of(axis)) is not None:
        largest = np.argsort(-np.nan_to_num(np.abs(values)), kind="stable")[:_MOST_BARS][::-1]
        ax.barh(np.arange(len(largest)), values[largest], color=colour)
        ax.set_yticks(np.arange(len(largest)), map(literal, names[largest]), size="x-small")
        notes += [f"largest {len(largest)} of {len(names):,}"] * (len(largest) < len(names))
    else:
        scale = _scale(axis, (long or axis.dims)[0])
        ax.axhline(0, color=_MISSING, linewidth=0.8)
        ax.plot(scale.places, values, color=colour, linewidth=1)
        ax.set(xlabel=literal(scale.name), xmargin=0)
        if scale.places.dtype.kind == "M":
            dates = import_extra("matplotlib.dates", "plot", "plotting")
            ticks = dates.AutoDateLocator(minticks=3, maxticks=8)  # more would touch in a panel
            ax.xaxis.set(major_locator=ticks, major_formatter=dates.ConciseDateFormatter(ticks))
    return literal(", ".join(notes))


def _draw_map(ax: Any, axis: AxisLabels, field: Array, dims: list[str]) -> list[str]:
    """Draw the plane of two dimensions in which a field is strongest, and say which that is."""
    from matplotlib import colormaps

    kept = tuple(axis.dims.index(dim) for dim in dims)
    energies = np.nansum(field**2, axis=kept, keepdims=True)
    at = np.unravel_index(energies.argmax(), energies.shape)
    plane = field[tuple(slice(None) if n in kept else i for n, i in enumerate(at))]
    labels = labels_at(axis, np.array([np.ravel_multi_index(at, axis.shape)]))
    if dims[0].lower() in _HORIZONTAL:
        dims, plane = dims[::-1], plane.T
    y, x = (_scale(axis, dim) for dim in dims)
    sizes = np.abs(plane[np.isfinite(plane)])
    limit = (np.percentile(sizes, _COLOUR_PERCENTILE) or sizes.max() or 1) if sizes.size else 1
    colours = colormaps["RdBu_r"].with_extremes(bad=_MISSING)
    mesh = ax.pcolormesh(
        x.places, y.places, plane, cmap=colours, vmin=-limit, vmax=limit, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, extend="both")
    ax.set(xlabel=literal(x.name), ylabel=literal(y.name))
    if y.counted:  # as an image
        ax.invert_yaxis()
    others = (dim for dim, size in zip(axis.dims, axis.shape, strict=True) if size > 1)
    return [f"{dim} = {labels[dim][0]}" for dim in others if dim not in dims]
