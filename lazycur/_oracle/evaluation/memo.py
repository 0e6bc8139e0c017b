"""What a run has evaluated, and how to answer new jobs with as few evaluations as possible."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lazycur._oracle.evaluation.calls import calls_for
from lazycur._oracle.evaluation.pieces import Entries, Match, Rectangle, shared
from lazycur._oracle.indices import as_array, length
from lazycur._oracle.jobs import Job
from lazycur._oracle.source import LARGEST_CALL, Source
from lazycur._types import Array

#: A job of no more than a test tile joins others, so that many are looked up in one search.
_SMALL_JOB = 64 * 64
#: The default ``batch`` for several threads or workers, so that one job gives them all work.
_SHARED_CALL = LARGEST_CALL // 16
#: The share that a run reads of a matrix too large for the memo before it starts to keep entries.
#: Looking them up can triple a cheap kernel's time, and would save few evaluations until then.
_FEW_REPEATS = 0.01


class _Copy(NamedTuple):
    target: Array
    match: Match
    origin: Array
    conjugated: bool


@dataclass
class Answer:
    """How some jobs get their values: by calls of the function, and then by copies."""

    blocks: list[Array]  #: one for each job, still to be filled
    #: Each has as its ``tag`` the block that it fills, and its place there.
    calls: list[Job] = field(default_factory=list)
    copies: list[_Copy] = field(default_factory=list)

    def complete(self) -> list[Array]:
        """Return the blocks, once the calls are made and all earlier answers are complete."""
        for target, (wanted, held), origin, conjugated in self.copies:
            target[wanted] = origin[held].conj() if conjugated else origin[held]
        return self.blocks


def groups_of(jobs: Iterable[Job]) -> Iterator[list[Job]]:
    """Yield large blocks alone, and runs of small jobs together."""
    group: list[Job] = []
    size = 0
    for job in jobs:
        alone = job.size > _SMALL_JOB and not job.pointwise
        if group and (alone or size + job.size > LARGEST_CALL):
            yield group
            group, size = [], 0
        if alone:
            yield [job]
        else:
            group.append(job)
            size += job.size
    if group:
        yield group


class Memo:
    """Keeps the entries of a function until ``capacity`` bytes are full, and never drops any.

    Dropping the oldest would leave nothing for a second pass, which starts where the first did.
    If the whole matrix fits, everything is kept, even where overlapping blocks exceed ``capacity``.
    """

    def __init__(self, source: Source, capacity: int) -> None:
        self._source, self.capacity = source, capacity
        usual = _SHARED_CALL if source.threads > 1 or source.on_cluster else LARGEST_CALL
        self._batch = min(source.batch or usual, LARGEST_CALL)
        #: Whether every job must come through here, as only the memo carries out these options.
        self.is_required = bool(source.batch or source.on_cluster or source.symmetric)
        #: Whether all that it would do is to cut jobs up for threads or workers.
        self.only_shares = not (capacity or source.batch or source.symmetric)
        #: Whether the whole matrix fits.
        self.holds_all = source.held_bytes(source.grid.size) <= capacity
        self._pieces: list[Rectangle | Entries] = []
        self._size = 0
        self.entries = 0  #: the distinct ones held

    def is_used(self, share_read: float) -> bool:
        """Tell whether the next jobs should go through the memo.

        While little has been read, rows, columns and test tiles seldom cross, and only a few
        percent of the evaluations are repeats.
        """
        worthwhile = share_read >= _FEW_REPEATS and self._size < self.capacity
        return self.is_required or self.holds_all or worthwhile

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """Forget the answers planned inside, if an error means that they are never completed."""
        count, size, entries = len(self._pieces), self._size, self.entries
        try:
            yield
        except BaseException:
            self._pieces, self._size, self.entries = self._pieces[:count], size, entries
            raise

    def answer(self, jobs: list[Job]) -> Answer:
        """Plan the calls and copies for a group of jobs. Answers must be completed in order."""
        if len(jobs) == 1 and not jobs[0].pointwise:
            return self._answer_block(jobs[0])
        return self._answer_entries(jobs)

    def _answer_block(self, job: Job) -> Answer:
        rows, columns, symmetric = job.rows, job.columns, self._source.symmetric
        values = np.empty(_shape(job), self._source.dtype)
        answer, known = Answer([values]), np.zeros(values.shape, bool)
        ways = [(rows, columns, values, known), (columns, rows, values.T, known.T)]
        for mirrored, (down, across, target, marks) in enumerate(ways[: 1 + symmetric]):
            for piece in self._pieces:
                if match := piece.meet_block(down, across):
                    marks[match[0]] = True
                    answer.copies.append(_Copy(target, match, piece.values, bool(mirrored)))
        if symmetric:  # where the block crosses the diagonal, its lower triangle mirrors the upper
            i, j = map(as_array, shared(rows, columns))
            lower, upper = np.tril_indices(len(i), -1)
            known[i[lower], j[upper]] = True
            match = (i[lower], j[upper]), (i[upper], j[lower])
            answer.copies.append(_Copy(values, match, values, True))
        self._add_calls(answer, job, values, known)
        self._keep(Rectangle(rows, columns, values), answer)
        return answer

    def _answer_entries(self, jobs: list[Job]) -> Answer:
        symmetric = self._source.symmetric
        i, j = map(np.concatenate, zip(*map(_pairs, jobs), strict=True))
        values, known = np.empty(len(i), self._source.dtype), np.zeros(len(i), bool)
        answer, wanted = Answer([]), Entries(i, j, values)
        for mirrored, entries in enumerate([wanted, wanted.T] if symmetric else [wanted]):
            for piece in self._pieces:
                if match := piece.meet_entries(entries):
                    known[match[0]] = True
                    answer.copies.append(_Copy(values, match, piece.values, bool(mirrored)))
        # An entry that is wanted several times is evaluated where it first appears.
        swapped = symmetric & (i > j)
        keys = np.where(swapped, j, i) * self._source.grid.shape[1] + np.where(swapped, i, j)
        _, firsts, key_of = np.unique(keys, return_index=True, return_inverse=True)
        first = firsts[key_of]
        repeats = np.flatnonzero(first != np.arange(len(i)))
        known[repeats] = True
        for mirrored in (False, True):
            at = repeats[(swapped[repeats] != swapped[first[repeats]]) == mirrored]
            answer.copies.append(_Copy(values, (at, first[at]), values, mirrored))
        self._add_calls(answer, Job(i, j, pointwise=True), values, known)
        edges = np.cumsum([job.size for job in jobs[:-1]], dtype=int)
        for job, block in zip(jobs, np.split(values, edges), strict=True):
            answer.blocks.append(block if job.pointwise else block.reshape(_shape(job)))
        self._keep(wanted, answer)
        return answer

    def _add_calls(self, answer: Answer, job: Job, block: Array, known: Array) -> None:
        marks = known if known.any() else None
        calls = calls_for(job, marks, self._batch)
        answer.calls += [replace(call, tag=(block, call.tag)) for call in calls]

    def _keep(self, piece: Rectangle | Entries, answer: Answer) -> None:
        if answer.calls and (self.holds_all or self._size < self.capacity):
            self._pieces.append(piece)
            self._size += piece.size
            new = sum(call.size for call in answer.calls) * (1 + self._source.symmetric)
            self.entries = min(self.entries + new, self._source.grid.size)


def _shape(job: Job) -> tuple[int, int]:
    return length(job.rows), length(job.columns)


def _pairs(job: Job) -> tuple[Array, Array]:
    i, j = as_array(job.rows), as_array(job.columns)
    return (i, j) if job.pointwise else (np.repeat(i, len(j)), np.tile(j, len(i)))
