"""Several files as one matrix, joined along the rows."""

import copy
import hashlib
import itertools
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from lazycur._errors import warn_caller
from lazycur._oracle.grid import ChunkKey, Cuts, Grid, Partition
from lazycur._oracle.indices import as_array, compact
from lazycur._oracle.jobs import Job
from lazycur._oracle.labels import Labels, plain_labels
from lazycur._oracle.limits import default_memory
from lazycur._oracle.reader import direct_reader
from lazycur._oracle.reading import unit_name
from lazycur._oracle.reads import Ledger
from lazycur._oracle.source import Source, dense
from lazycur._oracle.sources.file_lists import OpenFiles, is_url
from lazycur._oracle.sources.joined_labels import JoinedLabels, is_time
from lazycur._oracle.sources.memory import is_mapped
from lazycur._oracle.sources.stored import StoredSource
from lazycur._oracle.sources.unfolding import page_chunks
from lazycur._types import Array, Block, DType


class _File(NamedTuple):
    """What is remembered of a file while it is closed."""

    grid: Grid
    by_entry: bool  #: if so, ``grid`` is that of its pages, and any other would do
    dtype: DType
    itemsize: float
    density: float
    threads: int
    versioned: bool
    portable: bool
    expensive: bool


def _described(source: StoredSource, name: str) -> _File:
    grid, unfolding = source.grid, source.unfolding
    if source.reads_blocks:  # scattered entries would keep opening one file after another
        grid = unfolding.grid(page_chunks(unfolding.shape, source.dtype.itemsize))
    return _File(
        grid,
        source.reads_blocks,
        source.dtype,
        source.itemsize,
        source.density,
        source.threads,
        source.versioned,
        not is_url(name) or source.for_workers() is not None,
        source.expensive,
    )


def _check_meanings(meanings: dict[str, dict[str, str]]) -> None:
    """Refuse values in several units, and warn of several variables.

    ``meanings`` has the first file that declares each value of ``units``, ``name`` and the like.
    """
    for what, first_files in meanings.items():
        found = " and ".join(f"{value!r} in {name}" for value, name in [*first_files.items()][:2])
        if len(first_files) > 1 and what == "units":
            raise ValueError(
                f"the variable's units are {found}; convert the files to one unit, or if these are "
                "two names of the same, open the files with xarray.open_mfdataset"
            )
        if len(first_files) > 1:
            warn_caller(
                f"the files seem to hold different variables, which are joined as one: the {what} "
                f"is {found}; check the list or the pattern",
                UserWarning,
            )


def _fixed_coordinates(source: StoredSource) -> dict[str, str]:
    """Return the scalar coordinates of a series in time, such as its level."""
    dim, scalars = source.unfolding.names[source.unfolding.row_axes[0]], source.read_scalars()
    if not scalars or not is_time(dim, source.read_coords().get(dim)):
        return {}
    return {name: str(c.values.item()) for name, c in scalars.items() if not is_time(name, c)}


def _check_distinct(files: OpenFiles) -> None:
    places = [name if is_url(name) else os.path.realpath(name) for name in files.names]
    place, count = Counter(places).most_common(1)[0]
    if count > 1:
        warn_caller(
            f"{files.name(places.index(place))} is among the files {count} times, so its rows are "
            "repeated; check the list or the patterns",
            UserWarning,
        )


def _edges(cuts: Cuts) -> Array:
    return np.asarray(cuts.start(np.arange(cuts.count + 1)))


def _common_chunks(files: Sequence[_File]) -> list[list[int]]:
    """Return the finest chunks that split no file's, for each dimension but the joined one."""
    grids = [file.grid for file in files if not file.by_entry] or [files[0].grid]
    dimensions = zip(*((*g.rows.cuts[1:], *g.columns.cuts) for g in grids), strict=True)
    return [np.diff(reduce(np.intersect1d, map(_edges, cuts))).tolist() for cuts in dimensions]


def _joined_grid(files: Sequence[_File]) -> Grid:
    rows, columns = files[0].grid
    down = [length for file in files for length in file.grid.rows.cuts[0].lengths()]
    chunks, split = [down, *_common_chunks(files)], len(rows.shape)
    return Grid(
        Partition((sum(down), *rows.shape[1:]), chunks[:split]),
        Partition(columns.shape, chunks[split:]),
    )


class JoinedSource(Source):
    """Keeps the files' own chunks. Where they differ, a chunk is some whole ones of a file's."""

    def __init__(self, files: OpenFiles) -> None:
        self._files, found = files, []
        meanings: dict[str, dict[str, str]] = defaultdict(dict, units={})
        labels = JoinedLabels(files.source(0).labels(), files.name(0))
        for number, name in enumerate(files.names):
            source = files.source(number)
            labels.add(source.labels(), files.name(number))
            found.append(_described(source, name))
            for what, value in (_fixed_coordinates(source) | source.meaning).items():
                if value:
                    meanings[what].setdefault(
                        unit_name(value) if what == "units" else value, files.name(number)
                    )
        _check_meanings(meanings)
        _check_distinct(files)
        self._labels, self.probe = labels.labels(), files.probe
        super().__init__(_joined_grid(found), np.result_type(*{file.dtype for file in found}))
        self.layer, self.reading = files.source(0).layer, files.source(0).reading
        heights = [file.grid.rows.size for file in found]
        self._first_rows = np.cumsum([0, *heights])
        self._first_groups = self.grid.rows.group_of(self._first_rows[:-1])
        counts = np.diff(self._first_groups, append=self.grid.rows.count)
        itemsizes = [file.itemsize for file in found]
        self.itemsize = float(np.average(itemsizes, weights=heights))
        self.grid.rows.weigh(self.grid.rows.sizes() * np.repeat(itemsizes, counts))
        self._own_chunks = [
            not file.by_entry
            and (file.grid.rows.count, file.grid.columns.count) == (count, self.grid.columns.count)
            for file, count in zip(found, counts, strict=True)
        ]
        self.density = max(file.density for file in found)
        self.threads = min(file.threads for file in found)
        self.versioned = all(file.versioned for file in found)
        self.expensive = any(file.expensive for file in found)
        self._portable = all(file.portable for file in found)

    def _file_of(self, key: ChunkKey) -> int:
        return int(np.searchsorted(self._first_groups, key[0], side="right")) - 1

    def read_chunks(self, keys: Sequence[ChunkKey]) -> tuple[dict[ChunkKey, Block], int]:
        """Read chunks, from one file at a time."""
        blocks, calls = {}, 0
        for number, group in itertools.groupby(sorted(keys), self._file_of):
            read = self._read_own if self._own_chunks[number] else self._read_assembled
            found, made = read(number, wanted := list(group))
            for key, block in zip(wanted, found, strict=True):
                block = dense(block) if self.density == 1 else block
                blocks[key] = block.astype(self.dtype, copy=is_mapped(block))
            calls += made
        return blocks, calls

    def _read_own(self, number: int, keys: list[ChunkKey]) -> tuple[list[Block], int]:
        own = [(down - int(self._first_groups[number]), across) for down, across in keys]
        blocks, calls = self._files.source(number).read_chunks(own)
        return [blocks[key] for key in own], calls

    def _read_assembled(self, number: int, keys: list[ChunkKey]) -> tuple[list[Block], int]:
        source, first = self._files.source(number), int(self._first_rows[number])
        ledger, blocks = Ledger(source.pass_bytes), []
        reader = direct_reader(source, ledger, default_memory())
        for down, across in keys:
            rows, columns = self.grid.rows.members([down]), self.grid.columns.members([across])
            job = Job(compact(as_array(rows) - first), columns, sparse=True, cache=False)
            blocks += [block for _, (block,) in reader.map([job])]
        return blocks, ledger.total.calls

    def refuse_absent_chunks(self) -> None:
        """Make an absent chunk of any of the stores an error."""
        self._files = self._files.strict()

    def for_workers(self) -> Source | None:
        """Return a copy without the labels. It opens the files that it is asked to read."""
        if not self._portable:
            return None
        portable = copy.copy(self)
        portable._labels = plain_labels(self.grid.shape)
        return portable

    def pickled(self) -> Source:
        """Keep the labels, which a copy for workers lacks."""
        return self

    def labels(self) -> Labels:
        """Return the labels, which were read as the files were checked."""
        return self._labels

    def identity(self) -> str:
        """Tell these files, in this order, from others and from their earlier versions."""
        digest = hashlib.sha256()
        for number in range(len(self._files.names)):
            digest.update(f"{self._files.source(number).identity()}\n".encode())
        return digest.hexdigest()

    def describe(self) -> str:
        """Say what this is."""
        count = len(self._files.names)
        return f"{count} joined files, {self._files.name(0)} to {self._files.name(count - 1)}"
