"""The matrix as an algorithm sees it during one run."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.neighbours import Pairs
from lazycur._linalg.tall import Tall, WritableTall, block_height
from lazycur._oracle.evaluation.session import session_for
from lazycur._oracle.grid import Grid
from lazycur._oracle.indices import compact, distinct_positions, length, outer, take
from lazycur._oracle.jobs import Combiner, Job, Reducer, joined
from lazycur._oracle.reads import Ledger
from lazycur._oracle.session import Session, Submatrix, View
from lazycur._oracle.source import LARGEST_CALL, Source
from lazycur._oracle.workspace import Workspace
from lazycur._types import Array, Index

T = TypeVar("T")

_DIRECT_MEMORY = 1 << 30  # for reads outside a run; an eighth of it is their cache
_JOB_BYTES = 4 << 20
_PAIRS_PER_BLOCK = 16  # of a source that serves only blocks; each entry costs this many


class Tile(NamedTuple):
    """Part of a request, small enough for one job."""

    rows: Index
    columns: Index
    row_positions: Index  #: within the rows requested
    column_positions: Index


def job_entries(by_entry: bool, itemsize: int, memory: int) -> int:
    """Return the entries that one job should fetch, chunk size permitting."""
    entries = int(min(_JOB_BYTES, memory / 64)) // itemsize
    return max(1, min(entries, LARGEST_CALL) if by_entry else entries)


def _pick(i: Array, j: Array, block: Array) -> tuple[Array]:
    return (block[i, j],)


class Reader:
    """Rows, columns, entries and streamed blocks, within the run's budget and memory.

    Indices given here are already checked: distinct and non-negative. Values are scaled so that
    squaring them is safe, and free of NaN unless the reader came from `with_gaps`.
    """

    def __init__(
        self,
        session: Session,
        workspace: Workspace,
        view: View = View(),  # noqa: B008 (it is frozen)
        on_estimate: Callable[[float], None] = lambda error: None,
        reserve: float = 0,
    ) -> None:
        self._session, self._workspace, self._view = session, workspace, view
        self._reserve = reserve
        source = session.source
        grid = source.grid if view.part is None else view.part.grid
        self.grid: Grid = grid.T if view.transposed else grid
        self.shape, self.dtype = self.grid.shape, source.dtype
        self.memory, self.density = session.memory, source.density
        self.computed, self.expensive = source.computed, source.expensive
        self.psd, self.symmetric = source.psd, source.symmetric
        #: Tells the progress display, and the result's history, the latest estimate of the error.
        self.report = on_estimate
        #: Entries paid for each scattered entry, at worst, where the grid is by entry.
        self.entry_cost = 1 if source.pointwise else _PAIRS_PER_BLOCK

    def _with(self, view: View) -> "Reader":
        return Reader(self._session, self._workspace, view, self.report, self._reserve)

    def reserving(self, entries: float) -> "Reader":
        """Return a reader that counts so many entries of the budget as spoken for."""
        reserve = self._reserve + entries
        return Reader(self._session, self._workspace, self._view, self.report, reserve)

    @property
    def T(self) -> "Reader":
        """The transpose, on the same account."""
        return self._with(replace(self._view, transposed=not self._view.transposed))

    def strips(self, groups: Array) -> "Reader":
        """Return a reader of the matrix that some of the source's strips of rows make."""
        rows, columns = self.grid
        grid, sides = (
            Grid(rows.of_groups(groups), columns),
            (rows.members(groups), slice(0, columns.size)),
        )
        part = Submatrix(grid.T, *sides[::-1]) if self._view.transposed else Submatrix(grid, *sides)
        return self._with(replace(self._view, part=part))

    def with_gaps(self) -> "Reader":
        """Return a reader that gives missing entries as NaN."""
        return self._with(replace(self._view, keep_gaps=True, fill=None))

    def filled(self, model: LowRank) -> "Reader":
        """Return a reader that takes missing entries from ``model``."""
        fill = model.T if self._view.transposed else model
        return self._with(replace(self._view, keep_gaps=False, fill=fill))

    @property
    def remaining(self) -> float:
        """The entries that the budget still pays for."""
        return self._session.remaining - self._reserve

    @property
    def most_cost(self) -> float:
        """The most entries that the whole run can cost: finite if none is ever read twice."""
        return self._session.most_cost

    @property
    def spent(self) -> int:
        """The entries paid for so far."""
        return round(self._session.spent)

    @property
    def cache_room(self) -> float:
        """The entries that the cache can hold."""
        return self._session.cache_room

    @property
    def cached(self) -> int:
        """The entries that can be read again for nothing."""
        return self._session.cached

    def logged_bytes(self, entries: float) -> int:
        """Return what reading so many entries adds to a checkpoint, besides their reductions."""
        return int(self._session.logged_entries(entries)) * self.dtype.itemsize

    def expect(self, entries: float, note: str | None = None) -> None:
        """Tell the progress display how much the whole run now expects to read, and why."""
        session = self._session
        session.expected = (session.overhead + entries) / session.source.grid.size
        session.note = note or session.note

    def announce_pass(self, number: int) -> None:
        """Tell the progress display which pass begins. One over a sample does not count."""
        if self._view.part is None:
            self._session.pass_number = number

    def start_over(self) -> None:
        """Note that the panels so far will be read again. Only a reader that sums them cares."""

    def allocate(self, shape: tuple[int, int], dtype: np.dtype[np.generic]) -> WritableTall:
        """Return a tall matrix of zeros, on disk if memory is short."""
        return self._workspace.allocate(shape, dtype)

    def require_disk(self, stored: float, logged: float) -> None:
        """Refuse work whose factors and checkpoint, of so many bytes, the disk cannot hold."""
        self._workspace.require_disk(stored, logged)

    def holding(self, size: float) -> AbstractContextManager[None]:
        """Set memory aside for a time, so that factors go to disk sooner."""
        return self._workspace.holding(size)

    def allocate_in_memory(self, shape: tuple[int, int]) -> Array | None:
        """Return a matrix of zeros with contiguous columns, or None if memory is short."""
        return self._workspace.allocate_in_memory(shape, self.dtype, by_column=True)

    @property
    def scale(self) -> float:
        """The power of two that the values have been multiplied by."""
        return self._session.scale

    @property
    def near_entries(self) -> Pairs | None:
        """The entries between a kernel's nearest points, if they are known."""
        pairs = self._session.near_entries if self._view.part is None else None
        return pairs.T if pairs and self._view.transposed else pairs

    @property
    def diagonal_cost(self) -> int:
        """The most that the diagonal costs."""
        grid = self.grid
        if self._session.source.knows_diagonal:
            return 0
        if grid.by_entry:
            return min(self.shape) * self.entry_cost
        crossed = (
            grid.rows.count + grid.columns.count
            if len(grid.rows.cuts) == len(grid.columns.cuts) == 1
            else min(self.shape)
        )
        return min(grid.size, crossed * grid.chunk_size)

    def map(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        """Run jobs concurrently, and yield each with its values in order."""
        return self._session.run(jobs, self._view)

    @property
    def workers(self) -> int:
        """The threads of a cluster that the work may be cut to suit, or 0."""
        return self._session.workers

    def combines(self, returned: float) -> bool:
        """Tell whether jobs that would return so many bytes are better combined where they run."""
        return self._session.combines(returned)

    def map_combined(
        self, jobs: Iterable[Job], count: int, combine: Combiner, where_read: bool = True
    ) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        """Run jobs that differ only in their rows, and yield each ``count`` of them as one.

        Their values are combined ``where_read``, as on a worker, or else here, to the same outcome.
        """
        if (where_read and not self._session.reduces_here) or count == 1:
            yield from self.map(joined(batch, combine) for batch in _batches(jobs, count))
            return
        jobs, same_jobs = itertools.tee(jobs)
        answers = self.map(jobs)
        for batch in _batches(same_jobs, count):
            values = (values for _, values in itertools.islice(answers, len(batch)))
            yield joined(batch, combine), combine(values) if len(batch) > 1 else next(values)

    def job_entries(self, sparse: bool = False) -> int:
        """Return the entries that one job should fetch."""
        entries = job_entries(self.grid.by_entry, self.dtype.itemsize, self.memory)
        return int(entries / self.density) if sparse else entries

    def tiles(
        self, rows: Index | None = None, columns: Index | None = None, sparse: bool = False
    ) -> Iterator[Tile]:
        """Split a block (default: the matrix) into tiles, no two of which share a chunk."""
        rows = slice(0, self.shape[0]) if rows is None else rows
        columns = slice(0, self.shape[1]) if columns is None else columns
        if not (length(rows) and length(columns)):
            return
        entries, grid = self.job_entries(sparse), self.grid
        # Wide before tall, but tall enough for matrix products to run at speed.
        least_height = max(grid.rows.largest, min(grid.rows.cost(rows), 256))
        column_runs = list(grid.columns.runs(columns, entries // least_height))
        width = max(grid.columns.cost(take(columns, run)) for run in column_runs)
        for row_run in grid.rows.runs(rows, entries // width):
            for column_run in column_runs:
                yield Tile(take(rows, row_run), take(columns, column_run), row_run, column_run)

    def scan(
        self, reducer: Callable[[Tile], Reducer], sparse: bool = False
    ) -> Iterator[tuple[Tile, tuple[Array, ...]]]:
        """Make one pass, reducing each tile by the function that ``reducer`` makes for it."""
        tiles = self.tiles(sparse=sparse)
        jobs = (Job(t.rows, t.columns, reducer(t), t, sparse=sparse) for t in tiles)
        return ((job.tag, values) for job, values in self.map(jobs))

    def _blocks(
        self, rows: Index, columns: Index, cache: bool = True
    ) -> Iterator[tuple[Tile, Array]]:
        jobs = (Job(t.rows, t.columns, tag=t, cache=cache) for t in self.tiles(rows, columns))
        return ((job.tag, block) for job, (block,) in self.map(jobs))

    def block(self, rows: Index, columns: Index, cache: bool = True) -> Array:
        """Return a submatrix that fits in memory; ``cache`` its chunks if they are wanted again."""
        out = np.empty((length(rows), length(columns)), self.dtype)
        for tile, block in self._blocks(rows, columns, cache):
            out[outer(tile.row_positions, tile.column_positions)] = block
        return out

    def blocks(self, requests: Iterable[tuple[Index, Index]]) -> Iterator[Array]:
        """Yield several submatrices in turn, while later ones are already being read."""
        if not self.grid.by_entry:  # two that shared a chunk would both fetch it
            yield from itertools.starmap(self.block, requests)
            return
        begun: deque[Array] = deque()

        def jobs() -> Iterator[Job]:
            for rows, columns in requests:
                begun.append(out := np.empty((length(rows), length(columns)), self.dtype))
                for tile in self.tiles(rows, columns):
                    place = outer(tile.row_positions, tile.column_positions)
                    yield Job(tile.rows, tile.columns, tag=(out, place), cache=True)

        for job, (block,) in self._session.run(jobs(), replace(self._view, many=True)):
            out, place = job.tag
            out[place] = block
            while begun[0] is not out:
                yield begun.popleft()
        yield from begun

    def columns(self, columns: Index, out: WritableTall | None = None) -> Tall:
        """Return whole columns, on disk if memory is short."""
        shape = (self.shape[0], length(columns))
        if out is None:
            out = self._workspace.allocate(shape, self.dtype, by_column=self._view.transposed)
        band, filled = None, 0
        for tile, block in self._blocks(slice(0, shape[0]), columns):
            if isinstance(out, np.ndarray):
                out[outer(tile.rows, tile.column_positions)] = block
                continue
            if band is None or not filled:  # a file takes whole rows
                band = np.empty((len(block), shape[1]), self.dtype)
            band[:, tile.column_positions] = block
            filled = (filled + block.shape[1]) % shape[1]
            if not filled:
                out[tile.rows] = band
        return out

    def unread_columns(self, columns: Index) -> "Unread":
        """Return whole columns as a view, whose reads are the source's but not this run's."""
        session, transposed = self._session, self._view.transposed
        return Unread(
            session.source, session.ledger, self.memory, transposed, columns, session.scale
        )

    def rows(self, rows: Index) -> Tall:
        """Return whole rows, transposed so as to be tall."""
        return self.T.columns(rows)

    def entries(self, i: Array, j: Array) -> Array:
        """Return the entries at ``(i[t], j[t])``. No chunk is fetched twice."""
        out = np.empty(len(i), self.dtype)
        for job, (values,) in self.map(self._entry_jobs(i, j)):
            out[job.tag] = values
        return out

    def _entry_jobs(self, i: Array, j: Array) -> Iterator[Job]:
        if self._session.source.pointwise:
            for start in range(0, len(i), LARGEST_CALL):
                part = slice(start, start + LARGEST_CALL)
                yield Job(i[part], j[part], tag=part, pointwise=True)
            return
        chunk = self.grid.rows.group_of(i), self.grid.columns.group_of(j)
        order = np.lexsort(chunk[::-1])
        if self.grid.by_entry:
            cuts = np.arange(_PAIRS_PER_BLOCK, len(i), _PAIRS_PER_BLOCK)
        else:
            cuts = 1 + np.flatnonzero(np.diff(chunk[0][order]) | np.diff(chunk[1][order]))
        for batch in np.split(order, cuts) if len(i) else ():
            rows, row_of = np.unique(i[batch], return_inverse=True)
            columns, column_of = np.unique(j[batch], return_inverse=True)
            pick = partial(_pick, row_of, column_of)
            yield Job(compact(rows), compact(columns), pick, batch, asked=len(batch))

    def stacked_blocks(self, i: Array, j: Array) -> Array:
        """Return the small blocks ``i[t]`` by ``j[t]``, for a grid by entry, repeats allowed."""
        shape = (len(i), i.shape[1], j.shape[1])
        if self._session.source.pointwise:
            rows, columns = np.broadcast_arrays(i[:, :, None], j[:, None, :])
            return self.entries(rows.ravel(), columns.ravel()).reshape(shape)
        out = np.empty(shape, self.dtype)
        distinct = (
            (np.unique(a, return_inverse=True), np.unique(b, return_inverse=True))
            for a, b in zip(i, j, strict=True)
        )
        jobs = (Job(a, b, tag=outer(a_of, b_of)) for (a, a_of), (b, b_of) in distinct)
        for tile, (job, (block,)) in enumerate(self.map(jobs)):
            out[tile] = block[job.tag]
        return out

    def diagonal(self) -> Array:
        """Return the diagonal."""
        known = self._session.known_diagonal()
        positions = np.arange(min(self.shape))
        return self.entries(positions, positions) if known is None else known


def direct_reader(source: Source, ledger: Ledger, memory: int) -> Reader:
    """Return a reader for use outside a run: no budget, no scaling, and NaN where missing."""
    memory = min(memory, _DIRECT_MEMORY)
    session = session_for(source, ledger, memory)
    return Reader(session, Workspace(memory, None), View(keep_gaps=True))


class Unread:
    """Columns of a source, read when their rows are asked for."""

    def __init__(
        self,
        source: Source,
        ledger: Ledger,
        memory: int,
        transposed: bool,
        columns: Index,
        scale: float,
    ) -> None:
        self._arguments = (source, ledger, memory, transposed, columns, scale)
        self._scale = scale
        reader = direct_reader(source, ledger, memory)
        self._reader, self._columns = reader.T if transposed else reader, columns
        rows = self._reader.grid.rows
        self.shape, self.dtype = (rows.size, length(columns)), source.dtype
        band = rows.cuts[0].largest * (rows.size // rows.shape[0])  # splits no chunk
        self.stored_height = band * max(1, block_height(length(columns)) // band)

    def __getitem__(self, rows: Index) -> Array:
        distinct, order = distinct_positions(rows)
        return self.block(distinct, self._columns)[order]

    def block(self, rows: Index, columns: Index) -> Array:
        """Return any block of the source."""
        block = self._reader.block(rows, columns)
        return block if self._scale == 1 else block * self._scale

    def __reduce__(self) -> tuple[Any, ...]:
        source, *others = self._arguments
        return Unread, (source.pickled(), *others)


def _batches(items: Iterable[T], count: int) -> Iterator[list[T]]:
    queue = iter(items)
    while batch := list(itertools.islice(queue, count)):
        yield batch
