"""Dimension names and coordinates, carried from a source to its results."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lazycur._types import Array


class Coordinate(NamedTuple):
    """Labels along some of the dimensions of one axis."""

    dims: tuple[str, ...]
    values: Array
    attrs: Mapping[str, Any]  #: plain JSON; holds ``units`` and ``calendar`` of encoded times


@dataclass(frozen=True, eq=False)
class AxisLabels:
    """What the rows, or the columns, of a matrix stand for.

    Attributes
    ----------
    dims : tuple of str
        The dimensions flattened into this axis, in C order.
    shape : tuple of int
        Their lengths.
    coords : mapping
        Each coordinate's ``(dims, values, attrs)``, by name.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: Mapping[str, Coordinate] = field(default_factory=dict)


class Labels(NamedTuple):
    """The labels of both axes."""

    rows: AxisLabels
    columns: AxisLabels


def plain_labels(shape: tuple[int, int]) -> Labels:
    """Return the labels of a matrix that has none of its own."""
    return Labels(AxisLabels(("row",), shape[:1]), AxisLabels(("column",), shape[1:]))
