"""One run's reading: the budget, the cache, the counts, and the jobs under way."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lazycur._errors import BudgetError
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.threads import cores
from lazycur._oracle.cache import ChunkCache
from lazycur._oracle.coverage import Coverage
from lazycur._oracle.executors import Executor, Local, Started
from lazycur._oracle.jobs import Job, Order, Outcome, scale_for
from lazycur._oracle.journal import Journal
from lazycur._oracle.reads import Ledger, Reads
from lazycur._oracle.source import Source
from lazycur._types import Array
from lazycur._units import format_passes, round_up

_CACHE_SHARE = 1 / 8  # of memory
_IN_FLIGHT_SHARE = 1 / 16  # a job holds its chunks, their assembly and a residual
_MOST_IN_FLIGHT = 64 << 20  # bytes; more would hide no more latency


class Rescale(Exception):
    """The entries are too large or too small to square. The run starts over with a new scale."""


@dataclass(frozen=True)
class View:
    """How a reader wants its blocks."""

    transposed: bool = False
    keep_gaps: bool = False  #: missing entries come as NaN, and do not end the method
    fill: LowRank | None = None  #: stands in for missing entries; in the source's orientation


@dataclass
class _Pending:
    job: Job
    order: Order
    cost: float
    started: Started | None  #: None where the journal had the outcome
    replayed: Outcome | None


class Session:
    """Carries out jobs in order, and accounts for them."""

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
        self.source, self.ledger, self.memory = source, ledger, memory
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
        self._budget = budget
        self._journal, self._on_read = journal, on_read
        self._executor = executor or Local(source)
        self.cache = ChunkCache(min(int(memory * _CACHE_SHARE), 1 << 30))
        # Fourth powers of safe magnitudes, summed over a large matrix, still fit in a double.
        single = np.finfo(source.dtype).bits == 32
        self._safe = math.inf if not rescaling else 2.0**30 if single else 2.0**200

    @property
    def remaining(self) -> float:
        """The entries that the budget still pays for."""
        return self._budget * self.source.grid.size * (1 + 1e-12) - self.spent

    @property
    def combines(self) -> bool:
        """Whether to give jobs in parts: on a cluster, once the parts are sure to share a scale."""
        return not self._executor.local and bool(self.peak)

    @property
    def cache_room(self) -> float:
        """The entries that the cache can hold."""
        if self.source.reads_blocks:
            return 0
        chunk = self.source.grid.chunk_size
        return self.cache.room_for(self.source.held_bytes(chunk)) * chunk

    def run(self, jobs: Iterable[Job], view: View) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        """Yield each job with its values, in order, while later jobs are already being read."""
        pending: deque[_Pending] = deque()
        room = min(self.memory * _IN_FLIGHT_SHARE, _MOST_IN_FLIGHT)
        queue = iter(jobs)
        upcoming, first = next(queue, None), True
        try:
            while upcoming is not None or pending:
                while upcoming is not None and self._has_room(pending, room):
                    job, upcoming = upcoming, next(queue, None)
                    pending.append(self._start(job, view, alone=first and upcoming is None))
                    first = False
                done = pending.popleft()
                yield done.job, self._finish(done)
        finally:
            for left in pending:
                self._abandon(left)

    def _has_room(self, pending: deque[_Pending], room: float) -> bool:
        setting_scale = not self.entries_seen and self._safe < math.inf
        if len(pending) >= (1 if setting_scale else self._executor.slots):
            return False
        held = self.source.held_bytes(sum(p.order.job.size for p in pending))
        fetching = self.source.held_bytes(math.ceil(sum(p.cost for p in pending)))
        if not self._executor.local:
            # The parts of a job wait their turn on the workers, and hold nothing until then.
            return held < self.memory / 2 or (len(pending) == 1 and bool(pending[0].job.parts))
        # Large jobs still fill the cores while one more is read, where memory allows.
        load = max(held, fetching)
        return load < room or (len(pending) <= cores() and load < self.memory / 8)

    def _start(self, job: Job, view: View, alone: bool) -> _Pending:
        order = self._order(job, view)
        cost = self._plan(order)
        if cost > self.remaining:
            needed = round_up((self.spent + cost) / self.source.grid.size)
            raise BudgetError(
                f"the next read would bring the total to {format_passes(needed)}, over the budget "
                f"of {format_passes(self._budget)}; raise budget="
            )
        self.spent += cost
        for rows in job.parts:
            order.parts.append(self._order(replace(job, rows=rows, parts=(), combine=None), view))
            self._plan(order.parts[-1])
        if self._journal and (outcome := self._journal.replay(order.job)):
            return _Pending(job, order, cost, None, outcome)
        return _Pending(job, order, cost, self._executor.start(order, alone), None)

    def _order(self, job: Job, view: View) -> Order:
        if view.transposed:
            job = replace(job, rows=job.columns, columns=job.rows)
        fill = view.fill and (view.fill.left[job.rows], view.fill.right[job.columns])
        return Order(
            self.source,
            job,
            view.transposed,
            view.keep_gaps,
            fill,
            self.scale if self.peak else None,
            self._safe,
            return_chunks=job.cache and self._executor.local,
        )

    def _plan(self, order: Order) -> float:
        """Work out which chunks the order must fetch, and return their cost in entries."""
        job, grid = order.job, self.source.grid
        if self.source.reads_blocks:
            return job.size
        order.pieces = grid.rows.locate(job.rows), grid.columns.locate(job.columns)
        for key in ((r.group, c.group) for r in order.pieces[0] for c in order.pieces[1]):
            if (block := self.cache.get(key)) is None:
                order.wanted.append(key)
            else:
                order.held[key] = block
        if not order.wanted:
            return 0
        row_groups, column_groups = np.transpose(order.wanted)
        return float((grid.rows.costs(row_groups) * grid.columns.costs(column_groups)).sum())

    def _finish(self, done: _Pending) -> tuple[Array, ...]:
        if done.started is None:
            assert done.replayed is not None
            outcome = done.replayed
        else:
            outcome = done.started.result()
            self._count(done, outcome)
            if self._journal:
                self._journal.record(done.order.job, outcome)
            if self._on_read:  # it may raise, so never while jobs are being abandoned
                self._on_read()
        self._mark(done.order)
        self.entries_seen += done.job.size
        self.gaps_seen += outcome.gaps
        self._check_scale(outcome.magnitude, outcome.scale)
        assert outcome.values is not None
        return outcome.values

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
            self._count(left, outcome)

    def _count(self, done: _Pending, outcome: Outcome) -> None:
        job = done.job
        entries = job.size if job.asked is None or self.source.reads_blocks else job.asked
        chunks = job.size if self.source.reads_blocks else len(done.order.wanted)
        reads = Reads(entries, chunks, round(done.cost * self.source.itemsize), outcome.calls)
        self.reads += reads
        self.ledger.add(reads)
        for key, block in outcome.fetched.items():
            self.cache.put(key, block)

    def _mark(self, order: Order) -> None:
        if order.job.pointwise:
            self.coverage.add_each(order.job.rows, order.job.columns)
        elif self.source.reads_blocks:
            self.coverage.add_block(order.job.rows, order.job.columns)
        elif order.wanted:
            self.coverage.add_each(*np.transpose(order.wanted))
