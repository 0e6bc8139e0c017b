"""One unit of reading: fetch a block, check it, and reduce it. It runs on a thread or a worker."""

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lazycur._linalg.buffers import recycling, temporary
from lazycur._linalg.dense import energy
from lazycur._linalg.threads import cores, in_order, pool, single_threaded_blas
from lazycur._oracle.assembly import assemble
from lazycur._oracle.grid import ChunkKey, Piece
from lazycur._oracle.indices import as_array, compact, length
from lazycur._oracle.source import Source, dense
from lazycur._types import Array, Block, DType, Index

#: Takes a block, which it must not write to unless the job says so, and what its job is ``given``.
#: It returns small arrays, and must pickle.
Reducer = Callable[..., tuple[Any, ...]]
#: Takes what a reducer made of each of some blocks, in turn, and returns the like for all together.
Combiner = Callable[[Iterable[tuple[Array, ...]]], tuple[Any, ...]]

#: The parts of a job that are under way at once: one is read while the other is reduced.
PARTS_AT_ONCE = 2
_INSPECTED_AT_ONCE = 1 << 17  # entries, so that their masks stay in the processor's cache
#: Huge entries are scaled to this power of two and not to 1, so that ordinary values beside a fill
#: value of 1e20 can still be squared in single precision.
_LARGE_EXPONENT = 16

# Many jobs wait for their chunks at once, but only as many compute as there are cores.
_computing = threading.Semaphore(cores())


@dataclass(frozen=True)
class Job:
    """A block to read, and what to keep of it."""

    rows: Index
    columns: Index
    reduce: Reducer | None = None  #: None keeps the block itself
    tag: Any = None  #: the caller's own; it never leaves the process
    pointwise: bool = False  #: the entries ``(rows[t], columns[t])``, not the block
    asked: int | None = None  #: entries wanted, where fewer than the block's
    sparse: bool = False  #: whether the reducer takes SciPy sparse blocks too
    cache: bool = True  #: False where the chunks will not be wanted again
    single: bool = False  #: whether the reducer takes small integers in single precision too
    scratch: bool = False  #: whether the reducer may overwrite a dense block
    given: tuple[Any, ...] = ()  #: the reducer's arguments after the block
    #: Jobs whose rows make up ``rows``. Each is reduced alone, and ``combine`` gets their values.
    parts: tuple["Job", ...] = ()
    combine: Combiner | None = None

    @cached_property
    def size(self) -> int:
        """The entries in the block."""
        return length(self.rows) * (1 if self.pointwise else length(self.columns))


def joined(jobs: list[Job], combine: Combiner) -> Job:
    """Return one job whose parts are these, which differ only in their rows."""
    if len(jobs) == 1:
        return jobs[0]
    rows = compact(np.concatenate([as_array(job.rows) for job in jobs]))
    return replace(jobs[0], rows=rows, given=(), parts=tuple(jobs), combine=combine)


class Outcome(NamedTuple):
    """What a job sends back."""

    values: tuple[Array, ...] | None  #: None if the entries were too large to work with
    magnitude: float  #: within a modest factor of the largest entry, before scaling
    scale: float
    gaps: int
    calls: int
    fetched: Mapping[ChunkKey, Block]


class Started(NamedTuple):
    """An order under way."""

    result: Callable[[], Outcome]
    abandon: Callable[[], Outcome | None]  #: stops it, or returns what it read all the same


def combined(combine: Combiner, outcomes: Iterable[Outcome]) -> Outcome:
    """Return the outcome of a job in parts, given theirs, which share a scale."""
    seen: list[Outcome] = []

    def values() -> Iterator[tuple[Array, ...]]:
        for outcome in outcomes:
            seen.append(outcome._replace(values=None))
            if outcome.values is None:
                raise OverflowError
            yield outcome.values
            del outcome

    try:
        with single_threaded_blas():
            whole = tuple(map(np.asarray, combine(values())))
    except OverflowError:  # the run starts over, with a scale that suits this magnitude
        whole = None
    return Outcome(
        whole,
        max(outcome.magnitude for outcome in seen),
        seen[0].scale,
        sum(outcome.gaps for outcome in seen),
        sum(outcome.calls for outcome in seen),
        {},
    )


def scale_for(magnitude: float, safe: float, dtype: DType) -> float:
    """Return 1, or else an even power of two that brings an unsafe magnitude into range."""
    if not magnitude or 1 / safe <= magnitude <= safe:
        return 1.0
    widest = np.finfo(dtype).maxexp - 2
    target = _LARGE_EXPONENT if magnitude > 1 else 0
    exponent = int(np.clip(target - math.frexp(magnitude)[1], -widest, widest))
    return float(2.0 ** (exponent - exponent % 2))


class GapsFound(Exception):
    """A method that needs every entry met a missing one."""


@dataclass
class Order:
    """A job as it is sent off: with its source, the chunks still to fetch and those at hand."""

    source: Source
    job: Job  #: in the source's orientation
    transposed: bool  #: whether the reducer wants the block's transpose
    keep_gaps: bool
    fill: tuple[Array, Array] | None  #: factors whose product stands in for missing entries
    scale: float | None  #: None, while only zeros have been seen, leaves it to this block
    safe: float  #: the largest scaled magnitude that can be squared
    return_chunks: bool = False
    pieces: tuple[list[Piece], list[Piece]] = field(default_factory=lambda: ([], []))
    wanted: list[ChunkKey] = field(default_factory=list)
    held: dict[ChunkKey, Block] = field(default_factory=dict)
    parts: list["Order"] = field(default_factory=list)  #: one for each of the job's
    block: Array | None = None  #: the job's values, where they need no reading
    cancelled: bool = False  #: set from another thread, to end a job in parts early

    def with_reducer(self, reduce: Reducer | None, source: Any) -> "Order":
        """Return the order with another reducer and source, and nothing that cannot travel."""
        job = replace(self.job, reduce=reduce, tag=None, parts=())
        parts = [part.with_reducer(reduce, source) for part in self.parts]
        return replace(self, source=source, job=job, parts=parts)

    def on_worker(self, raw: list[Any] | None, reduce: Reducer | None, source: Source) -> Outcome:
        """Carry out the order in another process, to which its reducer and source travel apart."""
        with single_threaded_blas(), recycling():
            return self.with_reducer(reduce, source).carry_out(raw)

    def _part_outcomes(self) -> Iterator[Outcome]:
        """Carry out the parts in turn, reading ahead if the source may be shared by threads."""
        parts = itertools.takewhile(lambda _: not self.cancelled, self.parts)
        if self.source.threads == 1:
            return (part.carry_out() for part in parts)
        threads = pool("parts", self.source.threads)
        return in_order((threads.submit(part.carry_out) for part in parts), PARTS_AT_ONCE)

    def carry_out(self, raw: list[Any] | None = None) -> Outcome:
        """Fetch, check and reduce."""
        if self.job.combine is not None:
            return combined(self.job.combine, self._part_outcomes())
        job, source = self.job, self.source
        fetched: dict[ChunkKey, Block] = {}
        calls = 1
        if self.block is not None:
            block = self.block
        elif job.pointwise and source.pointwise:
            block = source.read_entries(as_array(job.rows), as_array(job.columns))
        elif job.pointwise:
            block, calls = _read_in_blocks(source, as_array(job.rows), as_array(job.columns))
        elif source.reads_blocks:
            block = source.read_block(job.rows, job.columns)
        else:
            block, fetched, calls = self._from_chunks(raw)
        with _computing if job.reduce else nullcontext():
            block = block if job.sparse else dense(block)
            magnitude, gaps = self._inspect(block)
            scale = self.scale or scale_for(magnitude, self.safe, source.dtype)
            values = self._reduce(block, scale, gaps) if magnitude * scale <= self.safe else None
        return Outcome(values, magnitude, scale, gaps, calls, fetched)

    def _from_chunks(self, raw: list[Any] | None) -> tuple[Block, dict[ChunkKey, Block], int]:
        """Return the block, the chunks that the cache wants, and the number of requests."""
        source, job, wanted = self.source, self.job, self.wanted
        held, self.held = self.held, {}
        fetched: dict[ChunkKey, Block] = {}
        lent: Iterable[tuple[ChunkKey, Block]] = ()
        if raw is not None:
            fetched, calls = {k: source.finish(k, r) for k, r in zip(wanted, raw, strict=True)}, 1
        elif source.lends and not self.return_chunks:
            lent, calls = zip(wanted, source.lend_chunks(wanted), strict=True), len(wanted)
        else:
            fetched, calls = source.read_chunks(wanted)
        chunks = itertools.chain(held.items(), fetched.items(), lent)
        dtype = np.dtype(np.float32) if job.single and source.small_integers else source.dtype
        block = assemble(chunks, self.pieces, dtype, job.sparse)
        return block, fetched if self.return_chunks else {}, calls

    def _inspect(self, block: Block) -> tuple[float, int]:
        """Return the block's magnitude and its number of missing entries; refuse bad values."""
        values = block if isinstance(block, np.ndarray) else block.data
        with np.errstate(all="ignore"):
            total = energy(values)
        if math.isfinite(total) and total > float(np.finfo(values.dtype).tiny):
            return math.sqrt(total), 0  # the usual case, settled by one dot product
        flat, largest, gaps = values.ravel(order="K"), 0.0, 0
        for start in range(0, len(flat), _INSPECTED_AT_ONCE):
            magnitudes = np.abs(flat[start : start + _INSPECTED_AT_ONCE])
            largest = float(np.fmax.reduce(magnitudes, initial=largest))
            gaps += int(np.count_nonzero(np.isnan(magnitudes)))
        if math.isinf(largest) and np.isinf(values).any():
            self._refuse(block, np.isinf, "infinite", self.source.remedy)
        if gaps and self.source.missing == "raise":
            remedy = f"{self.source.remedy}, or pass missing='fit' to fit the other entries"
            self._refuse(block, np.isnan, "NaN", remedy)
        if gaps and not self.keep_gaps and self.fill is None:
            raise GapsFound
        return largest, gaps

    def _refuse(self, block: Block, test: np.ufunc, fault: str, remedy: str) -> None:
        if isinstance(block, np.ndarray):
            at = np.argwhere(test(block))[0]
        else:
            entries = block.tocoo()
            at = np.array(entries.coords)[:, np.argmax(test(entries.data))]
        i, j = as_array(self.job.rows)[at[0]], as_array(self.job.columns)[at[-1]]
        raise ValueError(f"entry ({i}, {j}) of the {self.source.describe()} is {fault}; {remedy}")

    def _reduce(self, block: Block, scale: float, gaps: int) -> tuple[Array, ...]:
        read = block
        if scale != 1:
            block = block * scale
        if gaps and self.fill is not None:
            block = _filled(block, *self.fill)
        assembled = len(self.pieces[0]) * len(self.pieces[1]) > 1
        if self.job.scratch and block is read and not assembled and isinstance(block, np.ndarray):
            block = block.copy(order="K")  # it may be the source's own memory, or the cache's
        if self.transposed:
            block = block.T
        if self.job.reduce is None:
            return (block,)
        return tuple(np.asarray(value) for value in self.job.reduce(block, *self.job.given))


def _read_in_blocks(source: Source, i: Array, j: Array) -> tuple[Array, int]:
    """Return distinct entries of a source that serves only blocks, and the calls that took.

    Neighbouring entries of one row make a run, and runs with the same columns make a block.
    """
    swapped = np.count_nonzero(np.diff(j)) < np.count_nonzero(np.diff(i))
    major, minor = (j, i) if swapped else (i, j)
    runs: dict[bytes, list[Array]] = {}
    for run in np.split(np.arange(len(i)), 1 + np.flatnonzero(np.diff(major))):
        runs.setdefault(minor[run].tobytes(), []).append(run)
    values = np.empty(len(i), source.dtype)
    for alike in runs.values():
        at = np.transpose(alike) if swapped else np.array(alike)
        values[at] = dense(source.read_block(i[at[:, 0]], j[at[0]]))
    return values, len(runs)


def _filled(block: Block, left: Array, right: Array) -> Block:
    if not isinstance(block, np.ndarray):
        block = block.tocoo(copy=True)
        at = np.isnan(block.data)
        block.data[at] = np.einsum("tk,tk->t", left[block.row[at]], right[block.col[at]])
        return block.tocsr()
    filled = temporary(block.shape, block.dtype)
    if block.ndim == 1:
        filled[:] = np.einsum("tk,tk->t", left, right)
    else:
        np.matmul(left, right.T, out=filled)
    np.copyto(filled, block, where=~np.isnan(block))
    return filled
