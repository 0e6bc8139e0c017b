"""Some lines of one axis: which they are, how they are grouped, and what they are called."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lazycur._oracle.grid import Partition
from lazycur._oracle.indices import as_array, checked_index, compact, length, take
from lazycur._oracle.label_matching import same_labels
from lazycur._oracle.label_types import LEVELS, restored
from lazycur._oracle.labels import AxisLabels, Coordinate
from lazycur._types import Array, Index


class _Interleaved(Partition):
    """An axis whose groups are listed line by line, since they are not ranges.

    It has two dimensions, as an unfolded axis with such groups has, and the first is cut wherever
    no group is split.
    """

    def __init__(self, groups: Array) -> None:
        self._groups, self._sizes = groups, np.bincount(groups)
        self._lines = np.argsort(groups, kind="stable")
        self._starts = np.r_[0, np.cumsum(self._sizes)]
        self._offsets = np.empty_like(groups)
        self._offsets[self._lines] = np.arange(len(groups)) - self._starts[groups[self._lines]]
        reach = np.maximum.accumulate(self._lines[self._starts[1:] - 1][groups])
        ends = 1 + np.flatnonzero(reach == np.arange(len(groups)))
        super().__init__([len(groups), 1], [np.diff(ends, prepend=0).tolist(), 1])
        self.count, self.largest = len(self._sizes), int(self._sizes.max())

    def place(self, positions: Array) -> tuple[Array, Array]:
        return self._groups[positions], self._offsets[positions]

    def sizes(self, groups: Array | None = None) -> Array:
        return self._sizes.copy() if groups is None else self._sizes[np.asarray(groups, np.int64)]

    def members(self, groups: Sequence[int] | Array) -> Index:
        parts = [self._lines[self._starts[group] : self._starts[group + 1]] for group in groups]
        return compact(np.concatenate([self._lines[:0], *parts]))


class Subset:
    """Chosen lines of an axis, grouped by the chunks that hold them."""

    def __init__(self, base: Partition, chosen: Index) -> None:
        self.chosen, self._base = chosen, base
        self.whole = isinstance(chosen, slice) and length(chosen) == base.size
        #: The lines that are fetched for each chosen one, over a pass.
        self.read_per_line = 1.0
        self._base_groups: Array | None = None
        if self.whole:
            self.partition = base
        elif base.largest == 1 and base.weights is None:
            self.partition = Partition([length(chosen)], [1])
        else:
            self.partition = self._grouped()

    def _grouped(self) -> Partition:
        held_by = self._base.group_of(as_array(self.chosen))
        touched, firsts, numbers = np.unique(held_by, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        self._base_groups, groups = touched[order], np.argsort(order)[numbers]
        if (np.diff(groups) >= 0).all():
            partition = Partition([len(groups)], [np.bincount(groups).tolist()])
        else:
            partition = _Interleaved(groups)
        costs = self._base.costs(self._base_groups)
        self.read_per_line = float(costs.sum() / len(groups))
        partition.weigh(costs)
        return partition

    def base_group(self, group: int) -> int:
        """Return the base's group that holds one of this axis's."""
        if self._base_groups is None:
            return int(as_array(take(self.chosen, slice(group, group + 1)))[0])
        return int(self._base_groups[group])

    def offsets(self, group: int) -> Index | None:
        """Return where a group's lines are in the base's group; None if they are all of it."""
        if self._base_groups is None:
            return None
        lines = as_array(take(self.chosen, self.partition.members([group])))
        return compact(self._base.place(lines)[1])

    def labels(self, axis: AxisLabels) -> AxisLabels:
        """Return the chosen lines' labels, in the base's dimensions if they fill a box of those."""
        if self.whole:
            return axis
        if len(axis.dims) == 1 and not axis.coords:
            return AxisLabels(axis.dims, (length(self.chosen),))
        positions = np.unravel_index(as_array(self.chosen), axis.shape)
        if box := _as_box(positions):
            along = dict(zip(axis.dims, box, strict=True))
            coords = {
                name: c._replace(values=c.values[np.ix_(*(along[dim] for dim in c.dims))])
                for name, c in axis.coords.items()
            }
            return AxisLabels(axis.dims, tuple(map(len, box)), coords)
        return _stacked(axis, as_array(self.chosen), dict(zip(axis.dims, positions, strict=True)))


def _as_box(positions: tuple[Array, ...]) -> list[Array] | None:
    """Return the positions along each dimension whose product, in C order, is these lines."""
    if len(positions) == 1:
        return list(positions)
    box = [along[np.sort(np.unique(along, return_index=True)[1])] for along in positions]
    if math.prod(map(len, box)) != len(positions[0]):
        return None
    product = (along.ravel() for along in np.meshgrid(*box, indexing="ij"))
    return box if all(map(np.array_equal, product, positions)) else None


def _stacked(axis: AxisLabels, chosen: Array, positions: dict[str, Array]) -> AxisLabels:
    """Return labels along one dimension, with a MultiIndex of the base's, as xarray stacks."""
    dim = "_".join(axis.dims)
    coords = {name: Coordinate((dim,), along, {}) for name, along in positions.items()}
    for name, (dims, values, attrs) in axis.coords.items():
        coords[name] = Coordinate((dim,), values[tuple(positions[d] for d in dims)], attrs)
    coords[dim] = Coordinate((dim,), chosen, {LEVELS: json.dumps(axis.dims)})
    return AxisLabels((dim,), (len(chosen),), coords)


def is_mask_with_axes(index: Any) -> bool:
    """Tell a mask that must be compared with the axis's labels: it has its own, or is N-d."""
    has_axes = hasattr(index, "dims") or hasattr(index, "iloc") or np.ndim(index) > 1
    return has_axes and np.asarray(index).dtype == bool


def flat_mask(mask: Any, axis: AxisLabels, line: str) -> Array:
    """Return one value for each line, given a mask over some or all of the axis's dimensions."""
    sizes = dict(zip(axis.dims, axis.shape, strict=True))
    if hasattr(mask, "iloc") and mask.ndim == 1 and len(axis.dims) == 1:
        if mask.index.tolist() != list(range(len(mask))):
            _require_same_order(mask.index, axis, axis.dims[0], line)
    elif hasattr(mask, "dims") and set(mask.dims) <= set(sizes):
        for dim, index in getattr(mask, "indexes", {}).items():
            _require_same_order(index, axis, dim, line)
        if all(length == sizes[dim] for dim, length in mask.sizes.items()):
            return np.asarray(getattr(mask, "variable", mask).set_dims(sizes)).ravel()
        raise IndexError(f"a mask of {line}s needs the sizes {sizes}, not {dict(mask.sizes)}")
    elif hasattr(mask, "dims") and axis.coords:
        raise IndexError(
            f"the mask runs along {mask.dims}, and the {line}s along {axis.dims}; rename it, or "
            "give a plain array to have it taken in order"
        )
    values = np.asarray(mask)
    if values.ndim > 1 and values.shape != axis.shape:
        raise IndexError(f"a mask of {line}s needs the shape {axis.shape}, not {values.shape}")
    return values.ravel()


def _require_same_order(index: Any, axis: AxisLabels, name: str, line: str) -> None:
    if name not in axis.coords or LEVELS in axis.coords[name].attrs:
        return
    if not same_labels(restored(axis.coords[name]).values, index):
        raise ValueError(
            f"the mask of {line}s differs from the source in the coordinate {name!r}; reindex it "
            "like the source, or give a plain array to have it taken in order"
        )


def chosen_lines(index: Any, size: int, line: str) -> Index:
    """Return the positions that a slice, a flat mask or some integers choose. None chooses all."""
    chosen = checked_index(slice(None) if index is None else index, size, line)
    if not length(chosen):
        raise ValueError(f"the selection holds no {line}; a matrix needs at least one")
    return chosen if isinstance(chosen, slice) else compact(chosen)
