"""One run's reading: the budget, the cache, the counts, and the jobs under way."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lazycur._errors import BudgetError
from lazycur._linalg.buffers import recycling
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.neighbours import Pairs
from lazycur._linalg.threads import cores
from lazycur._oracle.cache import ChunkCache
from lazycur._oracle.coverage import Coverage
from lazycur._oracle.executors import Executor, Local
from lazycur._oracle.grid import Grid, Partition, Piece
from lazycur._oracle.indices import take
from lazycur._oracle.jobs import PARTS_AT_ONCE, Job, Order, Outcome, Started, scale_for
from lazycur._oracle.journal import Journal
from lazycur._oracle.nearness import near_entries
from lazycur._oracle.reads import Ledger, Lines, Reads
from lazycur._oracle.source import Source
from lazycur._types import Array, Index
from lazycur._units import format_passes, round_up

_CACHE_SHARE = 1 / 8  # of memory
IN_FLIGHT_SHARE = 1 / 16  # a job holds its chunks, their assembly and a residual
_MOST_IN_FLIGHT = 64 << 20  # bytes; more would hide no more latency
#: A pass that would add more bytes than this to a checkpoint logs its jobs in combined runs.
MOST_LOGGED = 1 << 30


class Rescale(Exception):
    """The entries are too large or too small to square. The run starts over with a new scale."""


class Submatrix(NamedTuple):
    """Whole strips of the source, to be read as a matrix of their own."""

    grid: Grid
    rows: Index  #: their positions in the source
    columns: Index


@dataclass(frozen=True)
class View:
    """How a reader wants its blocks."""

    transposed: bool = False
    keep_gaps: bool = False  #: missing entries come as NaN, and do not end the method
    fill: LowRank | None = None  #: stands in for missing entries; in the source's orientation
    part: Submatrix | None = None  #: in the source's orientation
    raw: bool = False  #: whether the values are for a function's memo, and so are not scaled
    many: bool = False  #: whether the jobs are enough to occupy all the workers as they are


class _Side:
    """A job's rows or columns. Jobs that share them share this, as long ones are slow to locate."""

    def __init__(self, asked: Index, axis: int, view: View, partition: Partition) -> None:
        self.asked, self._partition = asked, partition
        self.index = asked if view.part is None else take(view.part[1:][axis], asked)
        self._fill = view.fill and view.fill[axis]

    @cached_property
    def pieces(self) -> list[Piece]:
        return self._partition.locate(self.index)

    @cached_property
    def fill(self) -> Array:
        assert self._fill is not None
        return np.asarray(self._fill[self.asked])


class Sides:
    """The rows and the columns of the latest job."""

    def __init__(self, view: View, grid: Grid) -> None:
        self.view, self._grid = view, grid
        self._last: dict[int, _Side] = {}

    def of(self, job: Job) -> tuple[_Side, _Side]:
        """Return a job's sides, in the source's orientation."""
        asked = (job.columns, job.rows) if self.view.transposed else (job.rows, job.columns)
        for axis, index in enumerate(asked):
            if axis not in self._last or self._last[axis].asked is not index:
                self._last[axis] = _Side(index, axis, self.view, self._grid[axis])
        return self._last[0], self._last[1]


@dataclass
class _Pending:
    job: Job
    order: Order
    cost: float
    started: Started | None  #: None where the journal had the outcome
    replayed: Outcome | None

    @property
    def load(self) -> float:
        """The entries that it holds. A job in parts holds a few, and what they add up to."""
        return max(self.job.size, self.cost) * min(
            1, 2 * PARTS_AT_ONCE / (len(self.job.parts) or 1)
        )


class Session:
    """Carries out jobs in order, and accounts for them."""

    #: Whether jobs are reduced in this thread wherever they are read, and so cannot come in parts.
    reduces_here = False
    #: The most entries that any amount of reading can cost.
    most_cost = math.inf

    def __init__(
        self,
        source: Source,
        ledger: Ledger,
        memory: int,
        *,
        budget: float = math.inf,
        executor: Executor | None = None,
        journal: Journal | None = None,
        rescaling: bool = False,
        on_read: Callable[[], None] | None = None,
    ) -> None:
        first, held = source.preparation(memory)
        self._prepare: Callable[[], Reads] | None = partial(source.prepare, memory)
        self.source, self.ledger, self.memory = source, ledger, memory - held
        self.reads = Reads(pass_bytes=source.pass_bytes)
        self.coverage = Coverage(source.grid)
        #: A power of two that every value is multiplied by, which loses nothing.
        self.scale = 1.0
        #: The largest magnitude seen, before scaling.
        self.peak = 0.0
        self.entries_seen = self.gaps_seen = 0
        #: Entries paid for, with those of a resumed run's earlier attempts.
        self.spent = 0.0
        #: The passes that the run expects to read, once the data have changed that, and why.
        self.expected: float | None = None
        self.note: str | None = None
        #: The pass that is under way, counted from 1, or None outside a pass.
        self.pass_number: int | None = None
        self._budget = budget
        #: The entries that the source's preparation takes out of the budget, apart from ``spent``.
        self.overhead = first.bytes / source.pass_bytes * source.grid.size
        self._journal, self._on_read = journal, on_read
        self._executor = executor or Local(source)
        self.cache = ChunkCache(min(int(self.memory * _CACHE_SHARE), 1 << 30))
        self._watches_begun = ledger.watches_begun
        # Fourth powers of safe magnitudes, summed over a large matrix, still fit in a double.
        single = np.finfo(source.dtype).bits == 32
        self._safe = math.inf if not rescaling else 2.0**30 if single else 2.0**200

    @property
    def remaining(self) -> float:
        """The entries that the budget still pays for."""
        allowed = self._budget * self.source.grid.size * (1 + 1e-12)
        return math.inf if allowed >= self.most_cost else allowed - self.overhead - self.spent

    @property
    def workers(self) -> int:
        """The cluster's threads, or 0. A run that may resume must not depend on them, and has 0."""
        return 0 if self._journal or self.reduces_here else self._executor.workers

    def combines(self, returned: float) -> bool:
        """Tell whether to give jobs in parts, if one by one they would return so many bytes.

        That spares a cluster's client and a checkpoint. The parts must be sure to share a scale.
        """
        large_log = self._journal is not None and returned > MOST_LOGGED
        return (large_log or not self._executor.local) and bool(self.peak) and not self.reduces_here

    @property
    def cache_room(self) -> float:
        """The entries that the cache can hold."""
        if self.source.reads_blocks:
            return 0
        chunk = self.source.grid.chunk_size
        return self.cache.room_for(self.source.held_bytes(chunk)) * chunk

    @property
    def cached(self) -> int:
        """The entries that can be read again for nothing."""
        return self.cache.entries

    def logged_entries(self, entries: float) -> float:
        """Return how many of so many entries a checkpoint would hold as they were read."""
        return 0

    def run(self, jobs: Iterable[Job], view: View) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        """Yield each job with its values, in order, while later jobs are already being read."""
        if self._watches_begun != self.ledger.watches_begun:
            self.cache, self._watches_begun = (
                ChunkCache(self.cache.capacity),
                self.ledger.watches_begun,
            )
        pending: deque[_Pending] = deque()
        room = min(self.memory * IN_FLIGHT_SHARE, _MOST_IN_FLIGHT)
        queue, sides = iter(jobs), Sides(view, self.source.grid)
        upcoming, first = next(queue, None), True
        try:
            with recycling():
                while upcoming is not None or pending:
                    while upcoming is not None and self._has_room(pending, room, view.raw):
                        job, upcoming = upcoming, next(queue, None)
                        pending.append(self._start(job, sides, alone=first and upcoming is None))
                        first = False
                    yield pending[0].job, self._finish(pending.popleft(), view.raw)
        finally:
            for left in pending:
                self._abandon(left)

    def _has_room(self, pending: deque[_Pending], room: float, raw: bool) -> bool:
        setting_scale = not (self.entries_seen or raw) and self._safe < math.inf
        if len(pending) >= (1 if setting_scale else self._executor.slots):
            return False
        if not self._executor.local:  # the parts of a job hold nothing until their turn comes
            held = self.source.held_bytes(sum(p.job.size for p in pending if not p.job.parts))
            return held < self.memory / 2
        # Large jobs still fill the cores while one more is read, where memory allows.
        load = self.source.held_bytes(math.ceil(sum(p.load for p in pending)))
        return load < room or (len(pending) <= cores() and load < self.memory / 8)

    def _start(self, job: Job, sides: Sides, alone: bool) -> _Pending:
        order, cost = self._order(job, sides)
        if cost > self.remaining:
            needed = round_up((self.overhead + self.spent + cost) / self.source.grid.size)
            raise BudgetError(
                f"the next read would bring the total to {format_passes(needed)}, over the budget "
                f"of {format_passes(self._budget)}; raise budget="
            )
        if self._prepare:
            self._add(self._prepare())
            self._prepare = None
        self.spent += cost
        if self._journal and (outcome := self._journal.replay(order.job, self._spot_check(order))):
            return _Pending(job, order, cost, None, outcome)
        return _Pending(job, order, cost, self._executor.start(order, alone), None)

    def _spot_check(self, order: Order) -> Callable[[], Array] | None:
        """Return a cheaper way to check a logged job than to repeat it, if there is one."""
        return None

    def _order(self, job: Job, sides: Sides) -> tuple[Order, float]:
        """Return the order for a job, and its cost in entries."""
        view, (rows, columns) = sides.view, sides.of(job)
        order = Order(
            self.source,
            replace(job, rows=rows.index, columns=columns.index),
            view.transposed,
            view.keep_gaps,
            None if view.fill is None or job.parts else (rows.fill, columns.fill),
            1.0 if view.raw else self.scale if self.peak else None,
            math.inf if view.raw else self._safe,
            return_chunks=job.cache and self._executor.local,
        )
        if job.parts:
            parts, costs = zip(*(self._order(part, sides) for part in job.parts), strict=True)
            order.parts, order.wanted = list(parts), [key for part in parts for key in part.wanted]
            return order, sum(costs)
        if self.source.reads_blocks:
            return order, job.size
        order.pieces = rows.pieces, columns.pieces
        return order, self._plan(order)

    def _plan(self, order: Order) -> float:
        """Work out which chunks the order must fetch, and return their cost in entries."""
        grid = self.source.grid
        for key in ((r.group, c.group) for r in order.pieces[0] for c in order.pieces[1]):
            if (block := self.cache.get(key)) is None:
                order.wanted.append(key)
            else:
                order.held[key] = block
        if not order.wanted:
            return 0
        row_groups, column_groups = np.transpose(order.wanted)
        return float((grid.rows.costs(row_groups) * grid.columns.costs(column_groups)).sum())

    def _finish(self, done: _Pending, raw: bool) -> tuple[Array, ...]:
        if done.started is None:
            assert done.replayed is not None
            outcome = done.replayed
        else:
            outcome = done.started.result()
            self._count(done.order, done.cost, outcome)
            if self._journal:
                self._journal.record(done.order.job, outcome)
            if self._on_read:  # it may raise, so never while jobs are being abandoned
                self._on_read()
        self._mark(done.order)
        return (outcome.values or ()) if raw else self._checked(done.job, outcome)

    def _checked(self, job: Job, outcome: Outcome) -> tuple[Array, ...]:
        """Count a job's gaps, and return its values if their scale will do."""
        self.entries_seen += job.size
        self.gaps_seen += outcome.gaps
        self._check_scale(outcome.magnitude, outcome.scale)
        assert outcome.values is not None
        return outcome.values

    @cached_property
    def near_entries(self) -> Pairs | None:
        """The entries between a kernel's nearest points, found when first wanted."""
        return near_entries(self.source, self.memory)

    def known_diagonal(self) -> Array | None:
        """Return the diagonal, if the source has a way to it that reads no entries."""
        diagonal = self.source.known_diagonal()
        if diagonal is None:
            return None
        magnitude = float(np.abs(diagonal).max())
        scale = self.scale if self.peak else scale_for(magnitude, self._safe, diagonal.dtype)
        self._check_scale(magnitude, scale)
        return diagonal * self.scale

    def _check_scale(self, magnitude: float, used: float) -> None:
        """Let the first values that are not zero set the scale; start over if it fails later."""
        if not self.peak:
            self.scale = used
        self.peak = max(self.peak, magnitude)
        if self.peak * self.scale > self._safe:
            self.scale = scale_for(self.peak, self._safe, self.source.dtype)
        if magnitude and used != self.scale:
            raise Rescale

    def _abandon(self, left: _Pending) -> None:
        outcome = left.started.abandon() if left.started else None
        if outcome is None:
            self.spent -= left.cost
        else:
            self._count(left.order, left.cost, outcome)

    def _count(self, order: Order, cost: float, outcome: Outcome) -> None:
        job = order.job
        entries = job.size if job.asked is None or self.source.reads_blocks else job.asked
        chunks = job.size if self.source.reads_blocks else len(order.wanted)
        reads = Reads(entries, chunks, round(cost * self.source.itemsize), outcome.calls)
        self._add(reads, lambda: map(self.source.in_origin, (0, 1), (job.rows, job.columns)))
        for key, block in outcome.fetched.items():
            self.cache.put(key, block)

    def _add(self, reads: Reads, lines: Lines = tuple) -> None:
        self.reads += reads
        self.ledger.add(reads, lines)

    def _mark(self, order: Order) -> None:
        if order.job.pointwise:
            self.coverage.add_each(order.job.rows, order.job.columns)
        elif self.source.reads_blocks:
            self.coverage.add_block(order.job.rows, order.job.columns)
        elif order.wanted:
            self.coverage.add_each(*np.transpose(order.wanted))
