"""The labels of files that are joined along the rows, and the check that the rest agree."""

from collections.abc import Sequence

import numpy as np

from lazycur._errors import warn_caller
from lazycur._oracle.label_matching import same_labels
from lazycur._oracle.label_types import restored
from lazycur._oracle.labels import AxisLabels, Coordinate, Labels

#: The attributes that say what a value means. The others may differ between files.
_MEANING = ("units", "calendar")


def _meaning(coordinate: Coordinate) -> tuple[object, ...]:
    """Return what must be alike for two coordinates' stored values to be comparable."""
    attrs = coordinate.attrs
    marks = sorted(item for item in attrs.items() if item[0].startswith("lazycur_"))
    kind = coordinate.values.dtype.kind
    return coordinate.dims, kind in "iuf" or kind, *map(attrs.get, _MEANING), marks


def same(ours: Coordinate, theirs: Coordinate) -> bool:
    """Tell whether two coordinates hold the same labels in the same order."""
    if _meaning(ours) != _meaning(theirs):
        ours, theirs = restored(ours), restored(theirs)
    return ours.dims == theirs.dims and same_labels(ours.values, theirs.values)


def is_time(name: str, coordinate: Coordinate | None) -> bool:
    """Tell a time by its name, or by its coordinate if it has one."""
    if (by_name := name.lower() in ("time", "date")) or coordinate is None:
        return by_name
    return coordinate.values.dtype.kind == "M" or " since " in coordinate.attrs.get("units", "")


def _joined(pieces: Sequence[Coordinate], dim: str) -> Coordinate | None:
    """Return the pieces end to end, or None if they are not of one kind."""
    first = pieces[0]
    if all(_meaning(piece) == _meaning(first) for piece in pieces):
        values = np.concatenate([piece.values for piece in pieces], first.dims.index(dim))
        return first._replace(values=values)
    return _joined_times(pieces, dim)


def _joined_times(pieces: Sequence[Coordinate], dim: str) -> Coordinate | None:
    """Join times that each file counts from an epoch of its own."""
    times = [restored(piece) for piece in pieces]
    kinds = {(t.dims, t.values.dtype.kind, type(np.ravel(t.values)[0])) for t in times}
    dims, kind, _ = kinds.pop()
    if kinds or kind not in "MO" or not all(isinstance(t.values, np.ndarray) for t in times):
        return None
    values = np.concatenate([t.values for t in times], dims.index(dim))
    if kind == "M":
        return Coordinate(dims, values, times[0].attrs)
    import xarray  # it has decoded them

    encoded = xarray.coders.CFDatetimeCoder().encode(xarray.Variable(dims, values, times[0].attrs))
    return Coordinate(dims, encoded.values, encoded.attrs)


def _sizes(labels: Labels) -> dict[str, int]:
    """Return the length of every dimension but the one that is joined."""
    sizes = [size for axis in labels for size in zip(axis.dims, axis.shape, strict=True)]
    return dict(sizes[1:])


class JoinedLabels:
    """Takes each file's labels in turn, and keeps one copy of those that all must share."""

    def __init__(self, first: Labels, name: str) -> None:
        self._first, self._name = first, name
        self._dim = first.rows.dims[0]
        self._names: list[str] = []
        self._lengths: list[int] = []
        self._pieces: dict[str, list[Coordinate]] = {}
        self._shared: dict[str, tuple[Coordinate, str]] = {}

    def add(self, labels: Labels, name: str) -> None:
        """Refuse a file whose columns are not the others', and otherwise note its rows."""
        ours, theirs = _sizes(self._first), _sizes(labels)
        if list(theirs.items()) != list(ours.items()) or labels.rows.dims[0] != self._dim:
            raise ValueError(
                f"{name} has {theirs} for each {labels.rows.dims[0]!r}, and {self._name} has "
                f"{ours} for each {self._dim!r}; files are joined along the first of row_dims, "
                "so the other dimensions must have the same names, lengths and order"
            )
        for key, coordinate in {**labels.rows.coords, **labels.columns.coords}.items():
            if self._dim in coordinate.dims:
                self._pieces.setdefault(key, []).append(coordinate)
                continue
            shared, owner = self._shared.setdefault(key, (coordinate, name))
            if not same(shared, coordinate):
                raise ValueError(
                    f"{name} differs from {owner} in the coordinate {key!r}; files that are joined "
                    "need the same labels in the same order, so align them first, with "
                    "xarray.open_mfdataset or anndata.concat"
                )
        self._names.append(name)
        self._lengths.append(labels.rows.shape[0])

    def _check_repeats(self, key: str, joined: Coordinate) -> None:
        """Warn if two files have a label in common, or cover times that overlap."""
        files = np.repeat(np.arange(len(self._names)), self._lengths)
        order = np.argsort(joined.values, kind="stable")
        order = order[joined.values[order] == joined.values[order]]  # NaN and NaT label nothing
        values, files = joined.values[order], files[order]
        changes = np.flatnonzero(np.diff(files))
        faulty = changes[values[changes] == values[changes + 1]]
        fault = "are repeated"
        if not faulty.size and is_time(key, joined):
            last = np.zeros(len(self._names), int)
            np.maximum.at(last, files, np.arange(len(files)))
            faulty, fault = changes[last[files[changes]] > changes], "overlap"
        if faulty.size:
            at = int(faulty[0])
            label = restored(joined._replace(values=values[at + 1 : at + 2])).values[0]
            warn_caller(
                f"the labels of {key!r} {fault} in {self._names[files[at]]} and "
                f"{self._names[files[at + 1]]}, from {label}, and the files are joined along "
                f"{self._dim!r} as they are; leave out what is there twice with select(rows=...), "
                "or if the files differ in something else, stack them with xarray.concat",
                UserWarning,
            )

    def labels(self) -> Labels:
        """Return the labels of the whole."""
        coords = {key: coordinate for key, (coordinate, _) in self._shared.items()}
        for key, pieces in self._pieces.items():
            if len(pieces) == len(self._names) and (joined := _joined(pieces, self._dim)):
                coords[key] = joined
                stands_in = self._dim not in self._pieces and is_time(key, joined)
                # AnnData's cells are named afresh in each sample.
                if (key == self._dim != "obs" or stands_in) and joined.values.ndim == 1:
                    self._check_repeats(key, joined)
            else:
                warn_caller(
                    f"the coordinate {key!r} is absent from some of the files, or differs in type "
                    "or units, so the rows are not labelled by it",
                    UserWarning,
                )
        rows, columns = self._first
        shapes = (sum(self._lengths), *rows.shape[1:]), columns.shape
        return Labels(
            *(
                AxisLabels(dims, shape, {k: c for k, c in coords.items() if c.dims[0] in dims})
                for dims, shape in zip((rows.dims, columns.dims), shapes, strict=True)
            )
        )
